use super::frontier::unresolved;
use super::proposal::Fate;
use super::*;
use crate::internal::example_draws;
use crate::transport::Points;

/// Draws of a scale y with an sd of 3, and of a standard Gaussian z, with this log ratio to standard Gaussians.
fn weighed(log_ratio: impl Fn(f64, f64) -> f64) -> (Weighed, Vec<f64>) {
    let noise = example_draws(8000, 2);
    let scale: Vec<f64> = noise.column(0).iter().map(|y| 3.0 * y).collect();
    let log_base_ratios: Vec<f64> = scale.iter().map(|y| y * y * (0.5 - 1.0 / 18.0) - 3_f64.ln()).collect();
    let log_weights: Vec<f64> = (0..8000).map(|i| log_ratio(scale[i], noise[(i, 1)]) - log_base_ratios[i]).collect();
    let (none, shares) = (Points::new(vec![Vec::new()], Vec::new()), Weights::new(&log_weights).shares);
    let fates = vec![Fate::Weighed; 8000];
    (Weighed { log_weights, watched: vec![scale], log_base_ratios, fates, given: none.clone(), mapped: none }, shares)
}

fn mass_beyond(log_ratio: impl Fn(f64, f64) -> f64) -> f64 {
    let (fresh, shares) = weighed(log_ratio);
    unresolved(&fresh, 0, &shares)
}

/// Φ(−2.5), which is lost in the next two tests.
const LOST: f64 = 0.0062;

#[test]
fn a_conditional_whose_mean_runs_off_shows_the_mass_that_it_loses() {
    let found = mass_beyond(|y, z| if y < -2.5 { 6.0 * z - 18.0 } else { 0.0 });
    assert!((0.5 * LOST..2.0 * LOST).contains(&found), "{found}");
}

#[test]
fn so_does_one_that_is_far_too_narrow() {
    let found = mass_beyond(|y, z| if y < -2.5 { z * z / 2.0 - 5.0 } else { 0.0 });
    assert!((0.5 * LOST..2.0 * LOST).contains(&found), "{found}");
}

#[test]
fn a_tail_that_is_truly_short_loses_nothing() {
    assert!(mass_beyond(|y, z| 0.01 * z - (-4.0 * (y + 1.5)).exp().min(50.0)) < 1e-6);
}

#[test]
fn scatter_that_is_the_same_everywhere_loses_nothing() {
    assert!(mass_beyond(|_, z| z) < 1e-4);
}

#[test]
fn a_heavy_tail_counts_only_if_its_weights_are_large() {
    let quantiles = |scale: f64| Vec::from_iter((0..4000).map(|i| (scale * 4000.0 / (f64::from(i) + 0.5)).ln_1p()));
    for (scale, is_heavy) in [(1.0, true), (1e-5, false)] {
        let logs = quantiles(scale);
        assert!((pareto_k(&logs) - 1.0).abs() < 0.1);
        assert_eq!(Weights::new(&logs).are_too_heavy(pareto_k(&logs)), is_heavy);
    }
}

//! How much of a standard Gaussian variable's tail its draws lack.
//!
//! A sampler enters a funnel's neck too seldom well before it stops, and one lone excursion may go far into it. So the
//! mass beyond the outermost draw can be a small part of what is lacking.

use statrs::distribution::{ContinuousCDF, Normal};

/// A tail is thin if it has less than this part of its mass. Controls make up for smaller differences.
const THIN: f64 = 0.5;

/// The most mass that the draws lack beyond any point at which their tail is thin, by less than this `chance`.
///
/// Each of the `draws` is its distance outwards and its weight, and they are worth so many `effective` ones.
pub(crate) fn shortfall(mut draws: Vec<(f64, f64)>, effective: f64, chance: f64) -> f64 {
    let total: f64 = draws.iter().map(|&(_, weight)| weight).sum();
    draws.retain(|&(distance, _)| distance > 0.0);
    draws.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
    let (mut share, mut most) = (0.0_f64, 0.0_f64);
    for (distance, weight) in draws {
        let mass = Normal::standard().sf(distance);
        // Chernoff's bound for a Poisson count.
        let surprise = mass - share + share * (share.max(f64::MIN_POSITIVE) / mass).ln();
        if share < THIN * mass && (-effective * surprise).exp() < chance {
            most = most.max(mass - share);
        }
        share += weight / total;
    }
    most
}

#[test]
fn a_lone_excursion_hides_no_shortfall() {
    let quantile = |k: usize| (Normal::standard().inverse_cdf(1.0 - (k as f64 + 0.5) / 1000.0), 1.0);
    assert_eq!(shortfall((0..1000).map(quantile).collect(), 1000.0, 0.02), 0.0);
    let thinned: Vec<_> = [0].into_iter().chain(50..1000).map(quantile).collect();
    assert!((shortfall(thinned.clone(), 1000.0, 0.02) - 0.049).abs() < 0.001);
    assert_eq!(shortfall(thinned, 20.0, 0.02), 0.0, "so few effective draws miss that much by chance");
}

//! What must hold of every stage. A new one joins `fitted_stages`.

use super::affine::Affine;
use super::triangular::{Governors, Plan, Style, Triangular};
use super::*;
use crate::internal::example_draws;
use crate::sparse::FOLDS;

/// A density in two dimensions: `place` takes a standard Gaussian pair to a draw.
struct Target {
    place: fn([f64; 2]) -> [f64; 2],
    log_density: fn([f64; 2]) -> f64,
}

/// A curved funnel, whose second coordinate is skewed.
const CURVED: Target = Target {
    place: |[u, v]| [3.0 + 2.0 * u, 0.3 * u * u + (0.4 * u).exp() * (v.asinh() + 0.3).sinh()],
    log_density: |[a, b]| {
        let u = (a - 3.0) / 2.0;
        let w = (b - 0.3 * u * u) * (-0.4 * u).exp();
        let v = (w.asinh() - 0.3).sinh();
        -(u * u + v * v) / 2.0 - 0.4 * u + (v.hypot(1.0) / w.hypot(1.0)).ln()
    },
};

/// The same with no skew.
const FUNNEL: Target = Target {
    place: |[u, v]| [u, 0.3 * u * u + (0.4 * u).exp() * v],
    log_density: |[a, b]| -(a * a + ((b - 0.3 * a * a) * (-0.4 * a).exp()).powi(2)) / 2.0 - 0.4 * a,
};

const COLLINEAR: Target = Target {
    place: |[u, v]| [u, 5.0 - 2.0 * u + 0.02 * v],
    log_density: |[a, b]| -(a * a + ((b - 5.0 + 2.0 * a) / 0.02).powi(2)) / 2.0,
};

impl Target {
    fn at(&self, draws: Vec<Vec<f64>>) -> Points {
        let slope = |k: usize, i: usize| {
            let moved = |step: f64| (self.log_density)([0, 1].map(|j| draws[j][i] + step * f64::from(j == k)));
            (moved(1e-6) - moved(-1e-6)) / 2e-6
        };
        let scores = [0, 1].map(|k| (0..draws[0].len()).map(|i| slope(k, i)).collect()).into();
        Points::new(draws, scores)
    }

    fn sample(&self, count: usize) -> Points {
        let noise = example_draws(count, 2);
        self.at([0, 1].map(|k| noise.row_iter().map(|row| (self.place)([row[0], row[1]])[k]).collect()).into())
    }
}

/// Each kind of stage alone, and whole maps, with the target that each was fitted to.
fn fitted_stages() -> Vec<(&'static str, Box<dyn Stage>, Target)> {
    let context = Context::default();
    let layout = Layout::new(2000, None);
    let affine = Affine::fit(&mut COLLINEAR.sample(2000), &layout, &context).unwrap();
    let Points { draws, scores, .. } = CURVED.sample(2000);
    let columns = [draws, scores].map(|all| all.iter().map(|own| layout.arrange(own)).collect());
    let plan = Plan::new(&layout, columns, Governors::default(), &context).unwrap();
    let triangular = |style| Triangular::fit(&layout, plan.clone(), style, f64::INFINITY, &context).unwrap().unwrap().0;
    let block = Block::eliminate(&FUNNEL.sample(2000), &layout, 1.0, &context).unwrap().unwrap().block;
    let whitening = Affine::whiten(&mut COLLINEAR.sample(2000), &context).unwrap().0;
    let whole = |target: &Target| Transport::fit(target.sample(2000), None, 1.0, &context).unwrap().map;
    vec![
        ("affine", Box::new(affine), COLLINEAR),
        ("whitening", Box::new(whitening), COLLINEAR),
        ("block", Box::new(block), FUNNEL),
        ("triangular", Box::new(triangular(Style::quick(1.0))), CURVED),
        ("triangular with no knee", Box::new(triangular(Style::thorough(1.0, 6.0))), CURVED),
        ("the map of a funnel", Box::new(whole(&CURVED)), CURVED),
        ("the map of a ridge", Box::new(whole(&COLLINEAR)), COLLINEAR),
    ]
}

fn mapped(stage: &dyn Stage, mut points: Points, folds: &[usize]) -> Points {
    stage.forward(&mut points, folds, &Context::default()).unwrap();
    points
}

fn mixed_folds(count: usize) -> Vec<usize> {
    (0..count).map(|i| i % FOLDS).collect()
}

#[test]
fn the_inverse_undoes_the_forward_step() {
    for (name, stage, target) in fitted_stages() {
        let (points, folds) = (target.sample(300), mixed_folds(300));
        let mut back = mapped(&*stage, points.clone(), &folds).draws;
        assert_ne!(back, points.draws, "{name}");
        stage.inverse(&mut back, &folds, &Context::default()).unwrap();
        for (back, x) in back.iter().flatten().zip(points.draws.iter().flatten()) {
            assert!((back - x).abs() < 2e-5 * (1.0 + x.abs()), "{name}: {back} for {x}");
        }
    }
}

#[test]
fn the_new_scores_are_the_slopes_of_the_new_log_density() {
    // The long step may cross a kink in the guard that keeps a conditional monotone. The short one has more rounding.
    const STEPS: [f64; 2] = [0.01, 0.001];
    for (name, stage, target) in fitted_stages() {
        let folds = mixed_folds(200);
        let new = mapped(&*stage, target.sample(200), &folds);
        let log_densities = |k: usize, step: f64| {
            let mut draws = new.draws.clone();
            draws[k].iter_mut().for_each(|y| *y += step);
            stage.inverse(&mut draws, &folds, &Context::default()).unwrap();
            let jacobians = mapped(&*stage, target.at(draws.clone()), &folds).log_jacobians;
            (0..200).map(|i| (target.log_density)([draws[0][i], draws[1][i]]) - jacobians[i]).collect::<Vec<_>>()
        };
        for k in 0..2 {
            let ends = STEPS.map(|step| (log_densities(k, step), log_densities(k, -step), step));
            for (i, score) in new.scores[k].iter().enumerate() {
                let slopes = ends.each_ref().map(|(above, below, step)| (above[i] - below[i]) / (2.0 * step));
                let agrees = |slope: &f64| (slope - score).abs() < 5e-3 * (1.0 + score.abs());
                assert!(slopes.iter().any(agrees), "{name}: {score} for {slopes:?}");
            }
        }
    }
}

#[test]
fn the_density_of_a_stage_integrates_to_one() {
    const SIDE: usize = 300;
    const STEP: f64 = 16.0 / SIDE as f64;
    for (name, stage, target) in fitted_stages() {
        // A grid in the target's own Gaussian variables follows its ridge and its neck. A map's tails may be far wider
        // than the target's there, so the grid widens outwards.
        let place = |[u, v]: [f64; 2]| (target.place)([u, v.sinh()]);
        let node = |i: usize| [i / SIDE, i % SIDE].map(|k| (k as f64 + 0.5) * STEP - 8.0);
        let area = |[u, v]: [f64; 2]| {
            let side = |du: f64, dv: f64| {
                let (to, from) = (place([u + du, v + dv]), place([u - du, v - dv]));
                [0, 1].map(|k| (to[k] - from[k]) * STEP / 2e-5)
            };
            let (a, b) = (side(1e-5, 0.0), side(0.0, 1e-5));
            (a[0] * b[1] - a[1] * b[0]).abs()
        };
        let grid = [0, 1].map(|k| (0..SIDE * SIDE).map(|i| place(node(i))[k]).collect());
        let new = mapped(&*stage, target.at(grid.into()), &vec![2; SIDE * SIDE]);
        let density = |i: usize| {
            (new.log_jacobians[i] - (new.draws[0][i].powi(2) + new.draws[1][i].powi(2)) / 2.0).exp()
                / std::f64::consts::TAU
        };
        let total: f64 = (0..SIDE * SIDE).map(|i| density(i) * area(node(i))).sum();
        assert!((total - 1.0).abs() < 1e-3, "{name}: {total}");
    }
}

#[test]
fn the_kept_map_gives_the_variables_of_the_fit() {
    let transport = Transport::fit(CURVED.sample(2000), None, 1.0, &Context::default()).unwrap();
    let again = mapped(&transport.map, CURVED.sample(2000), &transport.layout.fold_of_each_draw());
    for (variable, again) in transport.variables.iter().zip(&again.draws) {
        assert_eq!(&transport.layout.in_order(&variable.y), again);
    }
}

#[test]
fn a_ridge_too_thin_for_single_precision_is_mapped_to_a_gaussian() {
    let noise = example_draws(1000, 2);
    let (u, v) = (noise.column(0), noise.column(1));
    let columns = |pair: [nalgebra::DVector<f64>; 2]| pair.map(|own| own.as_slice().to_vec()).into();
    let points = Points::new(columns([u.into(), u + v * 1e-8]), columns([v * 1e8 - u, v * -1e8]));
    let transport = Transport::fit(points, None, 1.0, &Context::default()).unwrap();
    assert!(transport.variables.iter().all(|variable| variable.noise < 1e-9));
}

//! Linear models whose marginal posteriors are known in closed form.

use nalgebra::{DMatrix, DVector};

use super::*;
use crate::internal::example_draws;

const SCALE_SD: f64 = 0.4;
const STEP: f64 = 1e-5;

/// y ~ N(X w, σ²) with w = M(θ) u and a standard Gaussian u. The first scale is log σ, and each has a Gaussian prior.
struct Model {
    name: &'static str,
    scales: usize,
    factor: fn(&[f64]) -> DMatrix<f64>,
    design: DMatrix<f64>,
    /// Whether the coordinates are w, and not u. They come after the scales.
    is_centred: bool,
}

fn diagonal(size: usize, entry: impl Fn(usize) -> f64) -> DMatrix<f64> {
    DMatrix::from_diagonal(&DVector::from_fn(size, |k, _| entry(k)))
}

fn models() -> Vec<Model> {
    let steps = |size: usize| DMatrix::from_fn(size, size, |i, j| f64::from(j <= i));
    let pairs = DMatrix::from_fn(24, 16, |i, j| if i / 3 == j / 2 { [1.0, (i % 3) as f64][j % 2] } else { 0.0 });
    let model = |name, scales, factor, design, is_centred| Model { name, scales, factor, design, is_centred };
    vec![
        model("a walk by its steps", 2, |t| diagonal(12, |_| t[1].exp()), steps(12), false),
        model("a centred hierarchy", 2, |t| diagonal(12, |_| t[1].exp()), DMatrix::identity(12, 12), true),
        model(
            "a centred walk",
            2,
            |t| DMatrix::from_fn(15, 15, |i, j| f64::from(j <= i) * t[1].exp()),
            DMatrix::identity(15, 15),
            true,
        ),
        model("local scales", 8, |t| diagonal(6, |k| (t[1] + t[2 + k]).exp()), example_draws(10, 6), false),
        model("a smooth process", 3, |t| diagonal(6, |k| spectrum(t, k as f64)), example_draws(10, 6), false),
        model("correlated pairs", 4, correlated_pairs, pairs, false),
    ]
}

/// The root of a squared-exponential kernel's spectral density.
fn spectrum(t: &[f64], frequency: f64) -> f64 {
    (t[1] + t[2] / 2.0 - (t[2].exp() * frequency / 4.0).powi(2)).exp()
}

fn correlated_pairs(t: &[f64]) -> DMatrix<f64> {
    let factor = [[t[1].exp(), 0.0], [t[2].exp() * t[3].tanh(), t[2].exp() / t[3].cosh()]];
    DMatrix::from_fn(16, 16, |i, j| if i / 2 == j / 2 { factor[i % 2][j % 2] } else { 0.0 })
}

fn slope(function: impl Fn(&[f64]) -> f64, x: &[f64], k: usize) -> f64 {
    let at = |step: f64| function(&Vec::from_iter(x.iter().enumerate().map(|(j, x)| x + step * f64::from(j == k))));
    (at(STEP) - at(-STEP)) / (2.0 * STEP)
}

impl Model {
    fn outcomes(&self) -> DVector<f64> {
        DVector::from_fn(self.design.nrows(), |i, _| 1.5 * (i as f64).sin())
    }

    fn log_prior(scales: &[f64]) -> f64 {
        -scales.iter().map(|scale| (scale / SCALE_SD).powi(2)).sum::<f64>() / 2.0
    }

    fn log_density(&self, x: &[f64]) -> f64 {
        let (scales, effects) = x.split_at(self.scales);
        let (factor, effects) = ((self.factor)(scales), DVector::from_column_slice(effects));
        let (u, w, log_determinant) = match self.is_centred {
            true => (factor.solve_lower_triangular(&effects).unwrap(), effects, factor.diagonal().map(f64::ln).sum()),
            false => (effects.clone(), &factor * effects, 0.0),
        };
        let errors = (self.outcomes() - &self.design * w) / scales[0].exp();
        let squares = u.norm_squared() + errors.norm_squared();
        Self::log_prior(scales) - squares / 2.0 - log_determinant - errors.len() as f64 * scales[0]
    }

    fn log_marginal(&self, scales: &[f64]) -> f64 {
        let (loadings, y) = (&self.design * (self.factor)(scales), self.outcomes());
        let factor =
            (&loadings * loadings.transpose() + diagonal(y.len(), |_| (2.0 * scales[0]).exp())).cholesky().unwrap();
        Self::log_prior(scales) - (y.dot(&factor.solve(&y)) + factor.ln_determinant()) / 2.0
    }

    /// A point for each row of `noise`: its first entries give the scales, and the rest an exact draw of the effects.
    fn points(&self, noise: &DMatrix<f64>) -> Points {
        let draw = |i: usize| {
            let scales: Vec<f64> = (0..self.scales).map(|j| SCALE_SD * noise[(i, j)]).collect();
            let (factor, sd) = ((self.factor)(&scales), scales[0].exp());
            let loadings = &self.design * &factor / sd;
            let precision = (loadings.tr_mul(&loadings) + diagonal(factor.ncols(), |_| 1.0)).cholesky().unwrap();
            let own = noise.row(i).columns_range(self.scales..).transpose();
            let u = precision.solve(&(loadings.tr_mul(&self.outcomes()) / sd + precision.l() * own));
            [&scales, if self.is_centred { factor * u } else { u }.as_slice()].concat()
        };
        let draws: Vec<Vec<f64>> = (0..noise.nrows()).map(draw).collect();
        let column = |entry: &dyn Fn(&[f64]) -> f64| draws.iter().map(|x| entry(x)).collect();
        let scores = (0..noise.ncols()).map(|k| column(&|x| slope(|x| self.log_density(x), x, k))).collect();
        Points::new((0..noise.ncols()).map(|k| column(&|x| x[k])).collect(), scores)
    }

    fn noise(&self, count: usize) -> DMatrix<f64> {
        example_draws(count, self.scales + self.design.ncols())
    }

    fn block(&self) -> Block {
        let found = Block::eliminate(&self.points(&self.noise(800)), &Layout::new(800, None), 1.0, &Context::default());
        found.unwrap().unwrap_or_else(|| panic!("{} has a block", self.name)).block
    }
}

fn row(columns: &[Vec<f64>], i: usize) -> Vec<f64> {
    columns.iter().map(|column| column[i]).collect()
}

fn mapped(block: &Block, mut points: Points) -> Points {
    let folds = vec![1; points.log_jacobians.len()];
    block.forward(&mut points, &folds, &Context::default()).unwrap();
    points
}

/// Changes every coefficient by up to this `share`, and raises the floors so that they act.
fn spoil(block: &mut Block, share: f64) {
    let mut rng = fastrand::Rng::with_seed(1);
    for Natural { precision, shift } in &mut block.folds {
        precision.iter_mut().chain(shift).for_each(|own| *own *= 1.0 + share * (2.0 * rng.f64() - 1.0));
    }
    block.floors.fill(1.0);
}

#[test]
fn the_scales_get_their_marginal_scores_even_four_sds_beyond_the_draws() {
    for model in models() {
        let block = model.block();
        assert_eq!(
            block.outline.effects,
            Vec::from_iter(model.scales..model.scales + model.design.ncols()),
            "{}",
            model.name
        );
        // The draws reach about 3.3 sds. Each scale in turn goes to 7.5, either way.
        let mut noise = model.noise(4 * model.scales);
        (0..2 * model.scales).for_each(|i| noise[(i, i / 2)] = [-7.5, 7.5][i % 2]);
        let new = mapped(&block, model.points(&noise));
        for i in 0..noise.nrows() {
            let (draw, scores) = (row(&new.draws, i), row(&new.scores, i));
            for (k, score) in scores.into_iter().enumerate() {
                let exact = if k < model.scales {
                    slope(|t| model.log_marginal(t), &draw[..model.scales], k)
                } else {
                    -draw[k]
                };
                assert!((score - exact).abs() < 2e-3 * (1.0 + exact.abs()), "{}: {score} for {exact}", model.name);
            }
        }
    }
}

#[test]
fn a_spoiled_block_still_gives_the_slopes_of_the_new_log_density() {
    for model in models() {
        let mut block = model.block();
        spoil(&mut block, 0.01);
        let log_density = |y: &[f64]| {
            let mut draws: Vec<Vec<f64>> = y.iter().map(|&y| vec![y]).collect();
            block.inverse(&mut draws, &[1], &Context::default()).unwrap();
            model.log_density(&row(&draws, 0)) - mapped(&block, Points::new(draws.clone(), draws)).log_jacobians[0]
        };
        let new = mapped(&block, model.points(&model.noise(3)));
        for i in 0..3 {
            for (k, score) in row(&new.scores, i).into_iter().enumerate() {
                let exact = slope(log_density, &row(&new.draws, i), k);
                assert!((score - exact).abs() < 1e-4 * (1.0 + exact.abs()), "{}: {score} for {exact}", model.name);
            }
        }
    }
}

#[test]
fn steins_identity_holds_under_a_poor_fit() {
    const DRAWS: usize = 4000;
    // With no data, the scales' prior is their posterior, so all of each draw is exact.
    let model = Model { design: DMatrix::zeros(0, 15), ..models().swap_remove(2) };
    let mut block = model.block();
    spoil(&mut block, 0.3);
    let new = mapped(&block, model.points(&model.noise(DRAWS)));
    let misfit = |k: usize| mean_square(&Vec::from_iter(new.draws[k].iter().zip(&new.scores[k]).map(|(y, s)| y + s)));
    assert!((2..17).map(misfit).sum::<f64>() > 1.0);
    for (k, score) in new.scores.iter().enumerate() {
        for j in [1, k] {
            // The control of the bounded field tanh yⱼ, along coordinate k.
            let control =
                |i: usize| score[i] * new.draws[j][i].tanh() + f64::from(j == k) / new.draws[j][i].cosh().powi(2);
            let Spread { mean, sd } = Spread::of(&Vec::from_iter((0..DRAWS).map(control)));
            assert!(mean.abs() < 4.0 * sd / (DRAWS as f64).sqrt(), "{k}, {j}: {mean} ± {sd}");
        }
    }
}

#[test]
fn a_chain_has_a_nearly_linear_factor() {
    let neighbours = |k: usize| (k, (k.saturating_sub(1)..=(k + 1).min(999)).collect());
    let pattern = pattern::Pattern::new(&Vec::from_iter(0..1000), (0..1000).map(neighbours).collect());
    let order = pattern.dissection_order();
    assert_eq!(BTreeSet::from_iter(&order).len(), 1000);
    let envelope = envelope_of(&entries(&pattern, &order, 1000), 1000);
    // A dense factor has 500,000 entries, and takes 170 million multiply-adds.
    assert!(envelope.len() < 15_000 && envelope.work() < 100_000.0);
}

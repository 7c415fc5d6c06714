//! Reading the multipliers D(θ) off the scales' own scores.
//!
//! If the data see the effects only through D u, raising a scale is the same to them as stretching the effects. So
//!
//! sⱼ = Σₖ (∂ log Dₖ/∂θⱼ) uₖ tₖ + f(θⱼ),
//!
//! where t is an effect's score without its prior, and f is the score of the scale's own prior. This holds exactly, for
//! any likelihood. It is a linear regression, and its residual says whether a coordinate is such a scale.

use std::collections::BTreeSet;

use super::columns::{LeastSquares, REDUNDANT, Spread, add, as_column, matrix, mean, mean_square, times};
use super::multipliers::{Index, Link, Multipliers, Prior, Scaled};
use super::screen::Screen;
use crate::context::Context;
use crate::error::Result;
use crate::linalg::{Cholesky, Matrix, add_product, gram, product};
use crate::simd::extremes;

/// The variance that may be left of a scale's standardised score, whose marginal part has a variance of at least one.
pub(super) const TOLERANCE: f64 = 0.01;
/// Of the polynomial that stands for f.
const PRIOR_DEGREE: usize = 14;
/// The softplus terms in a lengthscale. Each costs a coefficient for every effect.
const KNOTS: usize = 7;
/// They span at most so many interquartile ranges to each side of the median, as a thousand Gaussian draws do.
const KNOTS_REACH: f64 = 2.4;
/// The logarithm of a lengthscale has a smaller sd.
const WIDEST_NATURAL: f64 = 3.0;
/// A form with fewer coefficients holds further beyond the draws. It is taken unless it leaves this many times more.
const SIMPLICITY: f64 = 2.0;
/// Slopes that differ by less than this share are one slope, and those below this share of the largest are zero.
const SAME_SLOPE: f64 = 0.03;

/// Chebyshev polynomials for f, of a standardised scale whose tails are drawn in.
pub(super) fn prior_basis(scale: &[f64]) -> Vec<Vec<f64>> {
    let drawn_in: Vec<f64> = scale.iter().map(|x| x.asinh()).collect();
    let (least, most) = extremes(&drawn_in);
    let x: Vec<f64> = drawn_in.iter().map(|x| (2.0 * x - least - most) / (most - least + f64::MIN_POSITIVE)).collect();
    let mut basis = vec![vec![1.0; x.len()], x];
    for degree in 2..=PRIOR_DEGREE {
        basis.push((0..scale.len()).map(|i| 2.0 * basis[1][i] * basis[degree - 1][i] - basis[degree - 2][i]).collect());
    }
    basis
}

/// The columns that span u t for any [`Prior`], from a standardised effect and its score. The product comes last.
pub(super) fn stretch_basis(x: &[f64], score: &[f64]) -> [Vec<f64>; 4] {
    [x.to_vec(), score.to_vec(), times(x, x), times(x, score)]
}

/// The prior that these coefficients of the [`stretch_basis`] imply, if it is one.
pub(super) fn implied_prior([linear, score, square, slope]: [f64; 4], Spread { mean, sd }: Spread) -> Option<Prior> {
    let (origin, precision) = (-score / slope, square / slope);
    let shift = -linear / slope - 2.0 * precision * origin;
    let prior = Prior { origin: mean + origin * sd, precision: precision / (sd * sd), shift: shift / sd };
    (precision > -TOLERANCE && shift.is_finite()).then_some(prior)
}

/// The multipliers that are known so far.
pub(super) struct Symmetries {
    multipliers: Multipliers,
    /// The coordinates whose scores they explain.
    explained: BTreeSet<usize>,
    /// Those that they do not.
    refuted: BTreeSet<usize>,
    stretches: Option<Stretches>,
}

/// The columns of the regression: for each effect u t, or a basis for it while its prior is not known.
struct Stretches {
    design: Matrix,
    gram: Matrix,
    /// For each column.
    effects: Vec<usize>,
    /// That of the screen.
    extended_for: Vec<usize>,
}

/// A regression of a scale's score.
struct Explanation {
    coefficients: Vec<f64>,
    variance_left: f64,
}

impl Symmetries {
    /// From the `multipliers` of the scales that belong to one effect each, which are `explained`.
    pub fn new(multipliers: Multipliers, explained: BTreeSet<usize>) -> Self {
        Self { multipliers, explained, refuted: BTreeSet::new(), stretches: None }
    }

    /// Each has a geometric mean of one on the `screen`.
    pub fn multipliers(&self, screen: &Screen) -> Multipliers {
        let mut multipliers = self.multipliers.clone();
        let indices = multipliers.index_values(&screen.points.draws);
        multipliers.effects.values_mut().for_each(|scaled| scaled.level -= mean(&scaled.logarithm(&indices)));
        multipliers
    }

    /// Takes in the one of the `candidates` that is most exactly a scale of this kind. Returns whether there was one.
    pub fn extend(&mut self, screen: &Screen, candidates: &[usize], context: &Context) -> Result<bool> {
        let is_open = |k: &usize| {
            !(self.explained.contains(k) || self.refuted.contains(k) || self.multipliers.effects.contains_key(k))
        };
        let open: BTreeSet<usize> =
            candidates.iter().copied().chain(self.multipliers.scales()).filter(is_open).collect();
        let mut found = Vec::new();
        for &scale in &open {
            found.extend(self.as_power(screen, scale, context)?.map(|(left, multipliers)| (left, scale, multipliers)));
        }
        for &scale in open.iter().take(if found.is_empty() { open.len() } else { 0 }) {
            found.extend(self.as_curve(screen, scale, context)?.map(|(left, multipliers)| (left, scale, multipliers)));
        }
        let Some((_, scale, multipliers)) = found.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)) else {
            self.refuted.extend(open);
            return Ok(false);
        };
        self.explained.insert(scale);
        *self = Self::new(multipliers, std::mem::take(&mut self.explained));
        Ok(true)
    }

    /// u t
    fn stretch(screen: &Screen, effect: usize, prior: Prior) -> Vec<f64> {
        let x = &screen.points.draws[effect];
        let scores = prior.likelihood_scores(x, &screen.points.scores[effect]);
        x.iter().zip(scores).map(|(x, score)| (x - prior.origin) * score).collect()
    }

    /// A scale's standardised score, less what the multipliers already explain of it.
    fn unexplained(multipliers: &Multipliers, screen: &Screen, scale: usize) -> Vec<f64> {
        let mut score = screen.score(scale).to_vec();
        for (&effect, scaled) in &multipliers.effects {
            for &(index, weight) in &scaled.weights {
                let index = &multipliers.indices[index];
                for (_, slope) in index.slopes.iter().filter(|(coordinate, _)| *coordinate == scale) {
                    let part = times(&Self::stretch(screen, effect, scaled.prior), &index.rates(&screen.points.draws));
                    add(&mut score, -weight * slope * screen.spreads[scale].sd, &part);
                }
            }
        }
        score
    }

    fn all_stretches(&self, screen: &Screen) -> Stretches {
        let (mut columns, mut effects) = (Vec::new(), Vec::new());
        for k in (0..screen.dimension()).filter(|k| !self.explained.contains(k)) {
            match self.multipliers.effects.get(&k) {
                Some(scaled) => columns.push(Self::stretch(screen, k, scaled.prior)),
                None => columns.extend(stretch_basis(screen.standardised.col_as_slice(k), screen.score(k))),
            }
            effects.resize(columns.len(), k);
        }
        let design = matrix(&columns);
        Stretches { gram: gram(design.as_ref()), design, effects, extended_for: screen.extended_for.clone() }
    }

    /// The variance left and the new multipliers, if each holds a power of exp(`scale`).
    fn as_power(&mut self, screen: &Screen, scale: usize, context: &Context) -> Result<Option<(f64, Multipliers)>> {
        let columns = 4 * (screen.dimension() - self.explained.len()) - 3 * self.multipliers.effects.len();
        if 3 * (columns + PRIOR_DEGREE) > 2 * screen.len() {
            return Ok(None);
        }
        let known = self
            .stretches
            .take()
            .filter(|known| known.extended_for == screen.extended_for && known.design.nrows() == screen.len());
        let stretches = known.unwrap_or_else(|| self.all_stretches(screen));
        let response = Self::unexplained(&self.multipliers, screen, scale);
        let stretches = self.stretches.insert(stretches);
        let effects = &stretches.effects;
        let is_slope = |j: usize| effects.get(j + 1) != Some(&effects[j]);
        let ridge = |j: usize, variance: f64| match (effects[j] == scale, is_slope(j)) {
            (true, _) => f64::INFINITY,
            (_, true) => variance,
            _ => 0.0,
        };
        let Some(Explanation { coefficients, variance_left }) =
            stretches.explain(screen, scale, &response, ridge, context)?
        else {
            return Ok(None);
        };

        let mut multipliers = self.multipliers.clone();
        let Spread { mean, sd } = screen.spreads[scale];
        let index =
            multipliers.push(Index { link: Link::Identity, offset: -mean / sd, slopes: vec![(scale, 1.0 / sd)] });
        let slopes = (0..effects.len()).filter(|&j| is_slope(j)).map(|j| (coefficients[j], j));
        let mut is_scale = self.multipliers.scales().contains(&scale);
        for (slope, j) in pooled(slopes.collect()) {
            let prior = match multipliers.effects.get(&effects[j]) {
                Some(scaled) => Some(scaled.prior),
                None => implied_prior([j - 3, j - 2, j - 1, j].map(|j| coefficients[j]), screen.spreads[effects[j]]),
            };
            if let Some(prior) = prior.filter(|_| !self.multipliers.scales().contains(&effects[j])) {
                let new = Scaled { prior, level: 0.0, weights: Vec::new() };
                multipliers.effects.entry(effects[j]).or_insert(new).weights.push((index, slope));
                is_scale = true;
            }
        }
        // The regression may have leaned on columns that no multiplier stands for, such as another scale's score.
        let prior = LeastSquares::new(matrix(&prior_basis(screen.standardised.col_as_slice(scale))), context)?;
        let left_by = |own: &Multipliers| mean_square(&prior.residual(&Self::unexplained(own, screen, scale)));
        // Collinear effects leave their origins open here, and the block's precision would then be wrong.
        let mut rounded = multipliers.clone();
        rounded.effects.values_mut().for_each(|scaled| scaled.prior = scaled.prior.rounded());
        let [left, rounded_left] = [&multipliers, &rounded].map(left_by);
        let is_rounded = rounded_left < SIMPLICITY * left.max(variance_left);
        let (left, multipliers) = if is_rounded { (rounded_left, rounded) } else { (left, multipliers) };
        Ok((is_scale && left < TOLERANCE).then_some((variance_left.max(left), multipliers)))
    }

    /// The same if the known multipliers are any smooth functions of `scale`, as they are of a lengthscale.
    fn as_curve(&self, screen: &Screen, scale: usize, context: &Context) -> Result<Option<(f64, Multipliers)>> {
        let count = self.multipliers.effects.len();
        let knots = KNOTS.min((screen.len() / 2 / count.max(1)).saturating_sub(1));
        if count == 0 || knots == 0 {
            return Ok(None);
        }
        let index = |link: Link, origin: f64, width: f64| Index {
            link,
            offset: -origin / width,
            slopes: vec![(scale, 1.0 / width)],
        };
        let Spread { mean, sd } = screen.spreads[scale];
        // A squared-exponential kernel's spectral density is exp(−ℓ²ω²/2), and samplers draw log ℓ.
        let is_natural = sd < WIDEST_NATURAL;
        let natural = [Link::Identity, Link::Exponential].map(|link| index(link, mean, 0.5));
        let natural = if is_natural { self.with_indices(screen, scale, natural.into(), context)? } else { None };
        // Each knot has a coefficient for every effect, which the few draws of a long tail cannot determine.
        let mut sorted = screen.points.draws[scale].clone();
        sorted.sort_by(f64::total_cmp);
        let [low, middle, high] = [1, 2, 3].map(|quarters| sorted[quarters * sorted.len() / 4]);
        let reach = KNOTS_REACH * (high - low);
        let (least, most) = (sorted[0].max(middle - reach), sorted[sorted.len() - 1].min(middle + reach));
        if knots < 2 || least == most {
            return Ok(natural);
        }
        let width = (most - least) / (knots - 1) as f64;
        let bends = (0..knots).map(|knot| index(Link::Softplus, least + knot as f64 * width, width));
        let any =
            self.with_indices(screen, scale, bends.chain([index(Link::Identity, least, width)]).collect(), context)?;
        Ok(natural.filter(|own| any.as_ref().is_none_or(|other| own.0 < SIMPLICITY * other.0)).or(any))
    }

    /// The same if each multiplier's logarithm gains a sum of these `indices` of `scale`, which share their slope.
    fn with_indices(
        &self,
        screen: &Screen,
        scale: usize,
        indices: Vec<Index>,
        context: &Context,
    ) -> Result<Option<(f64, Multipliers)>> {
        let (scaled, unit) = (&self.multipliers.effects, indices[0].slopes[0].1 * screen.spreads[scale].sd);
        let rates: Vec<Vec<f64>> = indices.iter().map(|index| index.rates(&screen.points.draws)).collect();
        let (mut columns, mut effects) = (Vec::new(), Vec::new());
        for (&effect, own) in scaled {
            let stretch = Self::stretch(screen, effect, own.prior);
            columns.extend(rates.iter().map(|rate| times(rate, &stretch)));
            effects.resize(columns.len(), effect);
        }
        let design = matrix(&columns);
        let stretches = Stretches { gram: gram(design.as_ref()), design, effects, extended_for: Vec::new() };
        let found = stretches.explain(
            screen,
            scale,
            &Self::unexplained(&self.multipliers, screen, scale),
            |_, variance| variance,
            context,
        )?;
        Ok(found.map(|Explanation { coefficients, variance_left }| {
            let mut multipliers = self.multipliers.clone();
            let positions: Vec<usize> = indices.into_iter().map(|index| multipliers.push(index)).collect();
            for (scaled, coefficients) in multipliers.effects.values_mut().zip(coefficients.chunks(positions.len())) {
                scaled.weights.extend(positions.iter().zip(coefficients).map(|(&index, own)| (index, own / unit)));
            }
            (variance_left, multipliers)
        }))
    }
}

impl Stretches {
    /// The regression of the `response` on these columns and the prior of `scale`, if it is within the tolerance.
    ///
    /// An effect that the data hardly see has no slope to speak of. So each column gets a `ridge`, from its position and
    /// the variance that is left without one. An infinite ridge leaves the column out.
    fn explain(
        &self,
        screen: &Screen,
        scale: usize,
        response: &[f64],
        ridge: impl Fn(usize, f64) -> f64,
        context: &Context,
    ) -> Result<Option<Explanation>> {
        let prior = matrix(&prior_basis(screen.standardised.col_as_slice(scale)));
        let prior = LeastSquares::new(prior, context)?;
        let response = prior.residual(response);
        let prior = prior.into_basis();
        let overlaps = product(prior.transpose(), self.design.as_ref());
        let mut projected = self.gram.clone();
        add_product(projected.as_mut(), -1.0, overlaps.transpose(), overlaps.as_ref());
        let sums = product(self.design.transpose(), as_column(&response));
        let solve = |variance: f64| {
            let mut gram = projected.clone();
            for j in 0..gram.nrows() {
                // The projection leaves rounding errors on the scale of the whole column.
                gram[(j, j)] += ridge(j, variance).min(1e100) + REDUNDANT * self.gram[(j, j)];
            }
            let coefficients = Cholesky::new(gram, REDUNDANT, context)?.solve(sums.as_ref());
            let mut residual = matrix(&[&response]);
            add_product(residual.as_mut(), -1.0, self.design.as_ref(), coefficients.as_ref());
            add_product(
                residual.as_mut(),
                1.0,
                prior.as_ref(),
                product(overlaps.as_ref(), coefficients.as_ref()).as_ref(),
            );
            let freedom = 1.0 - (sums.nrows() + prior.ncols()) as f64 / screen.len() as f64;
            let variance_left = mean_square(residual.col_as_slice(0)) / freedom;
            Ok(Explanation { coefficients: coefficients.col_as_slice(0).to_vec(), variance_left })
        };
        let free = solve(0.0)?.variance_left;
        let is_known = self.design.ncols() > 0 && mean_square(&response) < TOLERANCE;
        if free < TOLERANCE * mean_square(&response).min(1.0) || (is_known && free < TOLERANCE) {
            solve(free).map(Some)
        } else {
            Ok(None)
        }
    }
}

/// The `slopes` that are not nearly zero, each replaced by the median of those that nearly equal it.
fn pooled(mut slopes: Vec<(f64, usize)>) -> Vec<(f64, usize)> {
    let largest = slopes.iter().map(|(slope, _)| slope.abs()).fold(TOLERANCE, f64::max);
    slopes.retain(|(slope, _)| slope.abs() > SAME_SLOPE * largest);
    slopes.sort_by(|a, b| a.0.total_cmp(&b.0));
    let runs = slopes.chunk_by(|a, b| b.0 - a.0 < SAME_SLOPE * a.0.abs());
    runs.flat_map(|run| run.iter().map(|&(_, position)| (run[run.len() / 2].0, position))).collect()
}

//! The first stage: it standardises every coordinate, and replaces one that others nearly determine by its residual.
//!
//! Single precision would lose that residual, which is all that such a coordinate adds. Whitening the other coordinates
//! too would mix the scales into their effects, and hide the sparsity that the later stages live on. So that is
//! done only where those stages have failed.

use nalgebra::DMatrix;
use rayon::prelude::*;

use super::{Points, Stage};
use crate::context::Context;
use crate::data::centre_and_spread;
use crate::error::Result;
use crate::simd::dot;
use crate::sparse::{Column, Formula, Gram, Layout, Product, inner_products, strongest};

/// A coordinate is replaced if others leave less than this share of its variance. Least squares in single precision
/// resolves about 1e-5, and the weak directions of several coordinates compound.
const COLLINEAR: f64 = 2e-3;
/// For a Gaussian, a standardised coordinate's score has the variance 1/(1 − R²). Those below this take no part.
const LEAST_INFLATION: f64 = 0.1 / COLLINEAR;
/// The search costs the cube of the coordinates that do.
const MOST_SEARCHED: usize = 128;
/// The spare draws and scores, and the rival map's variables, may take a sixth of the budget.
const WHITENING_COPIES: usize = 24;
/// Each regression resolves five digits of the variance, and `f64` draws can hold twenty.
const REFINEMENTS: usize = 4;
/// The squared z-score that lets a coordinate into another's regression.
const LEAST_EVIDENCE: f64 = 20.0;

/// x ↦ (x − `centre` − Σ slope × other) / `spread`, for the coordinate `own`.
struct Shear {
    own: usize,
    centre: f64,
    spread: f64,
    /// Other coordinates, each with its slope.
    slopes: Vec<(usize, f64)>,
}

pub(super) struct Affine(Vec<Shear>);

impl Affine {
    /// Fits the stage, and takes the `points` through it.
    pub fn fit(points: &mut Points, layout: &Layout, context: &Context) -> Result<Self> {
        let standardising = |own: usize| Shear::fit(own, Vec::new(), &points.draws);
        let mut shears: Vec<Shear> = (0..points.draws.len()).into_par_iter().map(standardising).collect();
        shears.iter().for_each(|shear| shear.forward(points));

        let (mut basis, collinear) = split_by_pivots(points, layout);
        let mut columns: Vec<Column> = basis.iter().map(|&k| first_tier(&points.draws[k], layout)).collect();
        for own in collinear {
            context.advance(0.0)?;
            for _ in 0..REFINEMENTS {
                let slopes = regression(&first_tier(&points.draws[own], layout), &columns, layout);
                let shear = Shear::fit(own, slopes.map(|(k, slope)| (basis[k], slope)).collect(), &points.draws);
                if shear.spread > 0.5 {
                    break;
                }
                shear.forward(points);
                shears.push(shear);
            }
            basis.push(own);
            columns.push(first_tier(&points.draws[own], layout));
        }
        Ok(Self(shears))
    }

    /// Whether the `points` have few enough coordinates for a dense regression, and there is room for a copy of them.
    pub fn can_whiten(points: &Points, context: &Context) -> bool {
        let (len, dimension) = (points.log_jacobians.len(), points.draws.len());
        (2..=MOST_SEARCHED.min(len / 4)).contains(&dimension)
            && (WHITENING_COPIES * len * dimension) as f64 <= context.capacity()
    }

    /// Whitens the `points` by the Gaussian that fits their scores best, and returns its Fisher divergence too.
    ///
    /// The draws' own covariance would leave every pair a little correlated, which no sparse stage could undo.
    pub fn whiten(points: &mut Points, context: &Context) -> Result<(Self, f64)> {
        let (len, dimension) = (points.log_jacobians.len() as f64, points.draws.len());
        let mut shears = Vec::new();
        for own in 0..dimension {
            context.advance(0.0)?;
            // Centring first keeps the digits of a coordinate that is far from zero.
            for others in [0..0, 0..own] {
                let slopes = others.map(|k| (k, dot(&points.draws[k], &points.draws[own]) / len)).collect();
                shears.push(Shear::fit(own, slopes, &points.draws));
                shears[shears.len() - 1].forward(points);
            }
        }
        let slope = |j: usize, k: usize| dot(&points.draws[j], &points.scores[k]) / len;
        let precision = DMatrix::from_fn(dimension, dimension, |j, k| -f64::midpoint(slope(j, k), slope(k, j)));
        let Some(factor) = precision.cholesky().map(|own| own.unpack()) else {
            return Ok((Self(shears), f64::INFINITY));
        };
        for own in 0..dimension {
            let slopes = (own + 1..dimension).map(|k| (k, -factor[(k, own)] / factor[(own, own)])).collect();
            shears.push(Shear { own, centre: 0.0, spread: factor[(own, own)].recip(), slopes });
            shears[shears.len() - 1].forward(points);
        }
        let misfit = |(y, score): (&Vec<f64>, &Vec<f64>)| {
            let sum: Vec<f64> = y.iter().zip(score).map(|(y, score)| y + score).collect();
            centre_and_spread(&sum).1.unwrap_or(0.0).powi(2)
        };
        Ok((Self(shears), points.draws.iter().zip(&points.scores).map(misfit).sum()))
    }

    /// Pairs of a coordinate and another that it was regressed on.
    pub fn dependencies(&self) -> impl Iterator<Item = (usize, usize)> {
        self.0.iter().flat_map(|shear| shear.slopes.iter().map(|&(other, _)| (shear.own, other)))
    }
}

impl Stage for Affine {
    fn forward(&self, points: &mut Points, _: &[usize], context: &Context) -> Result<()> {
        self.0.iter().for_each(|shear| shear.forward(points));
        context.advance(0.0)
    }

    fn inverse(&self, draws: &mut [Vec<f64>], _: &[usize], context: &Context) -> Result<()> {
        for Shear { own, centre, spread, slopes } in self.0.iter().rev() {
            let mut column: Vec<f64> = draws[*own].iter().map(|y| y * spread + centre).collect();
            slopes.iter().for_each(|&(other, slope)| add(&mut column, slope, &draws[other]));
            draws[*own] = column;
        }
        context.advance(0.0)
    }
}

impl Shear {
    /// With the centre and the spread of what these `slopes` leave.
    fn fit(own: usize, slopes: Vec<(usize, f64)>, draws: &[Vec<f64>]) -> Self {
        let mut residual = draws[own].clone();
        slopes.iter().for_each(|&(other, slope)| add(&mut residual, -slope, &draws[other]));
        let (centre, spread) = centre_and_spread(&residual);
        Self { own, centre, spread: spread.unwrap_or(1.0), slopes }
    }

    fn forward(&self, Points { draws, scores, log_jacobians }: &mut Points) {
        let (mut x, mut score) = (std::mem::take(&mut draws[self.own]), std::mem::take(&mut scores[self.own]));
        for &(other, slope) in &self.slopes {
            add(&mut x, -slope, &draws[other]);
            add(&mut scores[other], slope, &score);
        }
        let (inverse, log_spread) = (self.spread.recip(), self.spread.ln());
        x.iter_mut().for_each(|x| *x = (*x - self.centre) * inverse);
        score.iter_mut().for_each(|score| *score *= self.spread);
        log_jacobians.iter_mut().for_each(|sum| *sum -= log_spread);
        (draws[self.own], scores[self.own]) = (x, score);
    }
}

fn add(sum: &mut [f64], factor: f64, column: &[f64]) {
    sum.iter_mut().zip(column).for_each(|(sum, entry)| *sum += factor * entry);
}

/// Weighted.
fn first_tier(column: &[f64], layout: &Layout) -> Column {
    layout.weighted(&layout.arrange(column)[..layout.first().len])
}

/// Of the standardised coordinates that may be collinear: those that stay, and those that they nearly determine.
///
/// Taking the least determined one next, as a pivoted Cholesky factor does, leaves the former well conditioned.
fn split_by_pivots(points: &Points, layout: &Layout) -> (Vec<usize>, Vec<usize>) {
    let inflation = |(own, score): (usize, &Vec<f64>)| (dot(score, score) / score.len() as f64, own);
    let inflated = points.scores.iter().enumerate().map(inflation).filter(|&(own, _)| own > LEAST_INFLATION);
    // With more, the draws would be collinear by chance.
    let searched = strongest(inflated.collect(), MOST_SEARCHED.min(layout.first().effective as usize / 4));
    let columns: Vec<Column> = searched.iter().map(|&k| first_tier(&points.draws[k], layout)).collect();
    let columns: Vec<&[f32]> = columns.iter().map(|column| &**column).collect();
    let count = searched.len();
    let mut left = DMatrix::from_vec(count, count, inner_products(&columns, &columns, layout.first().len));
    let norms = left.diagonal();
    let (mut kept, mut open) = (Vec::new(), (0..count).collect::<Vec<_>>());
    loop {
        let share = |k: usize| left[(k, k)] / norms[k];
        let best =
            open.iter().copied().filter(|&k| share(k) > COLLINEAR).max_by(|&a, &b| share(a).total_cmp(&share(b)));
        let Some(pivot) = best else { return (kept, open.into_iter().map(|k| searched[k]).collect()) };
        let column = left.column(pivot).into_owned();
        left.ger(-column[pivot].recip(), &column, &column, 1.0);
        open.retain(|&k| k != pivot);
        kept.push(searched[pivot]);
    }
}

/// The `columns` that clearly explain `response`, each with its slope.
fn regression(response: &[f32], columns: &[Column], layout: &Layout) -> impl Iterator<Item = (usize, f64)> + use<> {
    let all = [&*layout.roots].into_iter().chain(columns.iter().map(|column| &**column)).chain([response]);
    let formulas: Vec<Formula<'_>> = all.map(|column| Product::of(column).into()).collect();
    let tier = layout.first();
    let fit = Gram::of(&formulas, tier.len).select(1, LEAST_EVIDENCE / tier.effective, formulas.len());
    fit.terms.into_iter().zip(fit.coefficients).filter_map(|(term, slope)| Some((term.checked_sub(1)?, slope)))
}

//! An interpolant's residuals on held-out blocks, with no further factorisation.
//!
//! With M = K⁻¹ − K⁻¹P (PᵀK⁻¹P)⁻¹ PᵀK⁻¹ and a = M f, the fit without block k misses it by Mₖₖ⁻¹ aₖ.

use std::ops::Range;

use super::folds::{HeldOutBlock, leave_out};
use super::{FOLDS, Factored, Fit, FoldFits, Interpolant, Knots, WIDE_ENOUGH, tally_folds};
use crate::context::Context;
use crate::controls::Design;
use crate::data::{Distinct, RowSelection, Sample};
use crate::error::Result;
use crate::error_bar::{Batches, Tally};
use crate::linalg::{Cholesky, Matrix, PackedCholesky, add_gram, row_to_vec};
use crate::split::{blocks, even_parts, in_waves};

/// The most knots in a fold. Large problems get more folds, to bound the memory.
pub(super) fn fold_len(knots: usize) -> usize {
    knots.div_ceil(FOLDS).min(600)
}

pub(super) fn folds_of(knots: usize) -> Vec<Range<usize>> {
    even_parts(knots, knots.div_ceil(fold_len(knots))).collect()
}

impl Factored {
    /// The fit of each interpolant through the `knots`. `design` is the basis and then the knots' kernel columns.
    pub fn held_out(
        &self,
        knots: &Knots,
        interpolants: &[Interpolant],
        sample: &Sample<'_>,
        batches: &Batches,
        design: &Design<'_>,
        context: &Context,
    ) -> Result<Vec<Fit>> {
        let misses = self.misses(knots, interpolants, &folds_of(knots.len()), context)?;
        self.fits(knots, interpolants, misses, (sample, batches), design, context)
    }

    /// The same, given each one's `misses`.
    pub(super) fn fits(
        &self,
        knots: &Knots,
        interpolants: &[Interpolant],
        misses: Vec<Matrix>,
        (sample, batches): (&Sample<'_>, &Batches),
        design: &Design<'_>,
        context: &Context,
    ) -> Result<Vec<Fit>> {
        let Some(distinct) = &knots.distinct else {
            return self.beyond_the_knots(knots, interpolants, &misses, (sample, batches), design, context);
        };
        let fit = |(interpolant, misses): (&Interpolant, Matrix)| {
            let estimates = (interpolant.means(), &interpolant.weights[..]);
            knots.fit(estimates, (&folds_of(knots.len()), misses), (sample, batches), distinct, context)
        };
        interpolants.iter().zip(misses).map(fit).collect()
    }

    /// For each interpolant, f minus the whole fit without that knot's fold, at every knot.
    pub(super) fn misses(
        &self,
        knots: &Knots,
        interpolants: &[Interpolant],
        folds: &[Range<usize>],
        context: &Context,
    ) -> Result<Vec<Matrix>> {
        let widths: Vec<usize> = interpolants.iter().map(|own| own.basis.nrows()).collect();
        let miss_fold = |fold: &Range<usize>, blocks: Vec<HeldOutBlock>| {
            let miss = |(block, interpolant): (&HeldOutBlock, &Interpolant)| {
                block.misses(interpolant.kernel.get(fold.clone(), ..), knots.values.get(fold.clone(), ..))
            };
            blocks.iter().zip(interpolants).map(miss).collect::<Vec<_>>()
        };
        let mut misses = vec![Matrix::zeros(knots.len(), knots.values.ncols()); interpolants.len()];
        let by_fold = self.map_blocks(&self.corrections(context)?, &widths, folds, miss_fold, context)?;
        for (fold, parts) in folds.iter().zip(by_fold) {
            misses.iter_mut().zip(parts).for_each(|(all, part)| all.get_mut(fold.clone(), ..).copy_from(part));
        }
        Ok(misses)
    }

    /// L⁻ᵀQ, whose outer product is what the basis takes from K⁻¹.
    pub(super) fn corrections(&self, context: &Context) -> Result<Matrix> {
        let mut corrections = self.q.clone();
        self.cholesky.backward(corrections.as_mut(), context).map(|()| corrections)
    }

    /// Calls `map` with each fold and its blocks of M, one for each of these `widths` of the basis.
    pub(super) fn map_blocks<T: Send>(
        &self,
        corrections: &Matrix,
        widths: &[usize],
        folds: &[Range<usize>],
        map: impl Fn(&Range<usize>, Vec<HeldOutBlock>) -> T + Sync,
        context: &Context,
    ) -> Result<Vec<T>> {
        let map_fold = |fold: &Range<usize>| {
            let inverse = self.cholesky.inverse_block(fold.clone(), context)?;
            let factor = |&width: &usize| {
                let mut block = inverse.clone();
                add_gram(block.as_mut(), -1.0, corrections.get(fold.clone(), ..width).transpose());
                Cholesky::new(block, 0.0, context).map(HeldOutBlock)
            };
            Ok(map(fold, widths.iter().map(factor).collect::<Result<_>>()?))
        };
        let len = corrections.nrows();
        let concurrency = context.concurrency(PackedCholesky::storage(len), (len * fold_len(len)) as f64);
        let mut mapped = Vec::new();
        in_waves(folds, concurrency, map_fold, |_, own| mapped.push(own)).map(|()| mapped)
    }

    /// When only some draws are knots, the estimate averages f − u over all of them.
    fn beyond_the_knots(
        &self,
        knots: &Knots,
        interpolants: &[Interpolant],
        misses: &[Matrix],
        (sample, batches): (&Sample<'_>, &Batches),
        design: &Design<'_>,
        context: &Context,
    ) -> Result<Vec<Fit>> {
        let (width, folds) = (knots.basis.ncols(), folds_of(knots.len()));
        let positions = &knots.positions;
        let count = sample.integrands();
        let start_of = |knot: usize| if knot == 0 { 0 } else { positions.get(knot).copied().unwrap_or(sample.len()) };
        let no_fits = |fold: &Range<usize>| FoldFits {
            draws: start_of(fold.start)..start_of(fold.end),
            coefficients: Vec::new(),
        };
        let mut fits: Vec<FoldFits> = folds.iter().map(no_fits).collect();
        let mut fold_intercepts = vec![Vec::new(); interpolants.len()];
        for ((interpolant, misses), intercepts) in interpolants.iter().zip(misses).zip(&mut fold_intercepts) {
            for some in blocks(0..folds.len(), (WIDE_ENOUGH / count).max(1)) {
                // Giving a fold the values that the others predict for it is the same as leaving it out.
                let value = |i: usize, column: usize| {
                    let is_left_out = folds[some.start + column / count].contains(&i);
                    knots.values[(i, column % count)] - if is_left_out { misses[(i, column % count)] } else { 0.0 }
                };
                let values = Matrix::from_fn(knots.len(), some.len() * count, value);
                let solved = self.solve(values.as_ref(), &[interpolant.basis.nrows()], context)?[0].coefficients(width);
                for (fit, columns) in fits[some].iter_mut().zip(blocks(0..solved.ncols(), count)) {
                    let mut without = solved.get(.., columns).to_owned();
                    intercepts.push(row_to_vec(without.as_ref(), 0));
                    without.row_mut(0).copy_from(interpolant.basis.row(0));
                    fit.coefficients.extend([interpolant.coefficients(width), without]);
                }
            }
        }
        let tallies = tally_folds(sample, batches, design, &fits, context)?;
        // At draws that are not knots every control has mean zero, so only the knots' share follows the intercept. That
        // share is about twice as large in the tails, which move the intercept most.
        let share = (2.0 * knots.len() as f64 / sample.len() as f64).min(1.0);
        let fit = |((interpolant, pair), without): ((&Interpolant, &[Tally]), Vec<Vec<f64>>)| {
            let whole = interpolant.means();
            let fit = Fit::shifted(&whole, &pair[0].means(batches), pair[1].clone(), batches);
            let moved = |own: &Vec<f64>| (0..own.len()).map(|j| fit.mean[j] + share * (own[j] - whole[j])).collect();
            Fit { fold_means: without.iter().map(moved).collect(), ..fit }
        };
        Ok(interpolants.iter().zip(tallies.chunks(2)).zip(fold_intercepts).map(fit).collect())
    }
}

impl Knots {
    /// The fit with these estimates and `weights`, when every draw is a knot.
    pub(super) fn fit(
        &self,
        (mean, weights): (Vec<f64>, &[f64]),
        (folds, mut misses): (&[Range<usize>], Matrix),
        (sample, batches): (&Sample<'_>, &Batches),
        distinct: &Distinct,
        context: &Context,
    ) -> Result<Fit> {
        let fold_means = leave_out(&mean, weights, folds, &mut misses);
        let residuals = |positions: Range<usize>, rows: &RowSelection<'_>| {
            let values = sample.values(rows);
            let groups = &distinct.groups[positions];
            let noise = |i: usize, j: usize| values[(i, j)] - self.values[(groups[i], j)];
            Matrix::from_fn(rows.len(), values.ncols(), |i, j| noise(i, j) + misses[(groups[i], j)])
        };
        Ok(Fit { mean, held_out: Some(Tally::of(sample, batches, misses.ncols(), residuals, context)?), fold_means })
    }
}

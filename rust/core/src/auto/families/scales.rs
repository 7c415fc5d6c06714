//! Polynomials and kernels in a block's few scales, with their marginal scores.
//!
//! Elimination has taken the effects out of each integrand, and left its conditional mean. That is a smooth function in a
//! few dimensions, where dense fits follow the tails far better than a sparse expansion does.

use super::kernels::Kernels;
use super::polynomials::{LargePolynomials, SmallPolynomials};
use crate::auto::contest::{Contest, Query};
use crate::auto::settings::Sizes;
use crate::auto::turn::{ControlFamily, Turn, invite};
use crate::context::Context;
use crate::data::{ColumnSummary, Problem, Sample, Space};
use crate::error::Result;
use crate::linalg::Matrix;
use crate::report::{Names, Notes};

/// The fits have this share of the usual columns and knots, and so cost about as much as the map.
const SIZE: f64 = 1.0 / 8.0;
/// An integrand that has gained so much is not its table's weak cell.
pub(crate) const AMPLE_GAIN: f64 = 1000.0;

pub(in crate::auto) struct Scales;

impl ControlFamily for Scales {
    fn name(&self) -> &'static str {
        "scales"
    }

    fn applies(&self, contest: &Contest<'_>) -> bool {
        !contest.conditional_means.is_empty()
    }

    fn has_candidates(&self) -> bool {
        false
    }

    fn enter(&self, contest: &mut Contest<'_>, turn: &Turn<'_>, context: &Context) -> Result<()> {
        let Query { problem, geometry, sample, batches, .. } = contest.query;
        let Some(strands) = &geometry.strands else { return Ok(()) };
        let strand = strands.first(problem, context)?;
        let Some([draws, scores]) = strand.marginal().filter(|_| strand.has_few_scales()) else { return Ok(()) };
        let is_weak = |&j: &usize| AMPLE_GAIN * contest.least_risk(j) > contest.plain_loss(j);
        // The conditional mean of an indicator or a count may have steps, on which these few fits are far worse than none.
        let is_continuous = |&j: &usize| 2 * distinct_values(sample, j) > geometry.survey.distinct_draws;
        let open: Vec<usize> = contest.unsettled().iter().copied().filter(is_weak).filter(is_continuous).collect();
        if open.is_empty() {
            return Ok(());
        }
        let mut values = Matrix::zeros(sample.len(), open.len());
        for (k, &j) in open.iter().enumerate() {
            values.col_as_slice_mut(k).copy_from_slice(&strand.entries(&contest.conditional_means[j]));
        }
        let sample = &sample.with_summarised(&values, vec![ColumnSummary::STANDARD; open.len()].into());
        let space = Space::new(draws, scores, (0..draws.ncols()).collect());
        let (names, notes) = (Names(None), Notes::default());
        let problem = &Problem { sample: sample.clone(), space, noisy_scores: false, names, mapping: None, notes };
        let geometry = geometry.of_scales(problem, context)?;
        // Its fits would set the steps between those modes aside, and the others do not.
        if geometry.survey.modes > 1 {
            return Ok(());
        }
        let shrunk = |count: usize| (SIZE * count as f64) as usize;
        let Sizes { columns, knots, .. } = turn.sizes;
        let sizes = Sizes { columns: shrunk(columns), knots: shrunk(knots), long_kernels: 3, ..turn.sizes };
        let mut own = Contest::new(Query { problem, geometry, sample, batches, products: &[] }, &[], context)?;
        invite(
            &[&SmallPolynomials, &LargePolynomials::InFewDimensions, &LargePolynomials::InMany, &Kernels],
            |_| true,
            &mut own,
            sizes,
            context,
        )?;
        contest.absorb(own, &open, "in the block's scales");
        Ok(())
    }
}

fn distinct_values(sample: &Sample<'_>, integrand: usize) -> usize {
    let mut values = sample.picked(&[integrand]).values(&sample.all_rows()).col_as_slice(0).to_vec();
    values.sort_unstable_by(f64::total_cmp);
    values.dedup();
    values.len()
}

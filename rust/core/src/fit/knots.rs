//! The distinct draws that an interpolant passes through.

use crate::context::Context;
use crate::controls::Design;
use crate::data::{Distinct, RowSelection, Sample, Space};
use crate::error::Result;
use crate::kernel::Points;
use crate::linalg::Matrix;
use crate::report::Warning;

#[derive(Clone)]
pub(crate) struct Knots {
    /// Where each knot is in the sample.
    pub positions: Vec<usize>,
    /// Which knot each draw is, if every draw is one.
    pub distinct: Option<Distinct>,
    pub points: Points,
    /// The columns that are fitted exactly: the constant and the polynomials.
    pub basis: Matrix,
    pub values: Matrix,
    pub(super) noise: Noise,
}

/// What differs between the repeats of a draw.
#[derive(Clone, Copy, Default)]
pub(super) struct Noise {
    in_scores: bool,
    in_values: bool,
}

impl Knots {
    /// Every distinct draw. Where repeats differ in their scores or values, the knot gets their mean.
    pub fn all(
        sample: &Sample<'_>,
        space: &Space<'_>,
        basis: &Design<'_>,
        distinct: Distinct,
        context: &Context,
    ) -> Result<Self> {
        let firsts = sample.subset(&distinct.firsts);
        let draws = space.read(&firsts.all_rows()).0;
        let ratios = space.ratios_at(&firsts.all_rows());
        let (scores, scores_differ) = distinct.average(sample, |rows| Ok(space.read(rows).1), context)?;
        let (values, values_differ) =
            distinct.average(sample, |rows: &RowSelection<'_>| Ok(sample.values(rows)), context)?;
        Ok(Self {
            positions: distinct.firsts.clone(),
            points: Points::new(draws.as_ref(), scores.as_ref()).times(ratios),
            basis: distinct.average(sample, |rows| basis.read(rows), context)?.0,
            distinct: Some(distinct),
            values,
            noise: Noise { in_scores: scores_differ, in_values: values_differ },
        })
    }

    /// Every distinct draw if there are at most `count`, and otherwise that many from all over the sample.
    pub fn at_most(
        count: usize,
        sample: &Sample<'_>,
        space: &Space<'_>,
        basis: &Design<'_>,
        context: &Context,
    ) -> Result<Self> {
        if let Some(distinct) = Distinct::of(sample, space, count, context)? {
            return Self::all(sample, space, basis, distinct, context);
        }
        Self::at(Distinct::spread(sample, space, count, context)?, sample, space, basis)
    }

    /// The same, but with more of them in the tails. The interpolant then serves as a control on all draws.
    pub fn outward(
        count: usize,
        sample: &Sample<'_>,
        space: &Space<'_>,
        basis: &Design<'_>,
        context: &Context,
    ) -> Result<Self> {
        // With few draws to spare, those of the tails are better left out, where they show how the fit extrapolates.
        if sample.len() < 2 * count {
            return Self::at_most(count, sample, space, basis, context);
        }
        if !sample.is_long()
            && let Some(distinct) = Distinct::of(sample, space, count, context)?
        {
            return Self::all(sample, space, basis, distinct, context);
        }
        Self::at(Distinct::outward(sample, space, count, context)?, sample, space, basis)
    }

    fn at(positions: Vec<usize>, sample: &Sample<'_>, space: &Space<'_>, basis: &Design<'_>) -> Result<Self> {
        let chosen = sample.subset(&positions);
        let rows = chosen.all_rows();
        let points = space.points(&rows);
        let basis = basis.read(&rows)?;
        let values = sample.values(&rows);
        Ok(Self { positions, distinct: None, points, basis, values, noise: Noise::default() })
    }

    /// The same knots, with the integrands of another `sample` of the same draws.
    pub(super) fn with_values_of(&self, sample: &Sample<'_>, context: &Context) -> Result<Self> {
        let (values, in_values) = match &self.distinct {
            Some(distinct) => distinct.average(sample, |rows| Ok(sample.values(rows)), context)?,
            None => (sample.values(&sample.subset(&self.positions).all_rows()), false),
        };
        Ok(Self { values, noise: Noise { in_values, ..self.noise }, ..self.clone() })
    }

    pub fn warning(&self) -> Option<Warning> {
        let noisy = match self.noise {
            Noise { in_scores: true, in_values: true } => "`scores` and `values`",
            Noise { in_scores: true, .. } => "`scores`",
            Noise { in_values: true, .. } => "`values`",
            _ => return None,
        };
        Some(Warning::reliability(format!(
            "The same draw occurs with different {noisy}. They were treated as noisy, and averaged for the kernel fit. \
             For stochastic gradients pass noisy_scores=True. Otherwise check that the rows of all arguments line up."
        )))
    }

    pub fn len(&self) -> usize {
        self.positions.len()
    }
}

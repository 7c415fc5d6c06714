//! Centred indicators of separated modes.
//!
//! Scores say nothing about how mass is shared between modes. With these columns in a fit, each mode keeps the
//! weight that the draws gave it, and the Stein controls are not bent to explain the step between modes.

use super::Controls;
use crate::context::Context;
use crate::data::{Rows, Sample, Space, block_height};
use crate::error::Result;
use crate::linalg::{Matrix, ViewMut, column_mut, product};
use crate::split::blocks;

/// A hyperplane that splits one stratum. The draws beyond it form the next new stratum.
pub(crate) struct Cut {
    pub stratum: usize,
    pub direction: Matrix,
    pub threshold: f64,
}

pub(crate) struct Strata<'a> {
    space: Space<'a>,
    cuts: Vec<Cut>,
    /// The share of the weight in each stratum.
    pub shares: Vec<f64>,
}

impl<'a> Strata<'a> {
    pub fn new(space: Space<'a>, cuts: Vec<Cut>, sample: &Sample<'_>, context: &Context) -> Result<Self> {
        let mut strata = Self { space, cuts, shares: vec![1.0] };
        if strata.cuts.is_empty() {
            return Ok(strata);
        }
        let mut totals = vec![0.0; strata.cuts.len() + 1];
        for positions in blocks(0..sample.len(), block_height(strata.space.dimension())) {
            let rows = sample.rows(positions);
            let weights = sample.weights(&rows);
            for (i, label) in strata.labels(&rows).into_iter().enumerate() {
                totals[label] += weights.as_ref().map_or(1.0, |weights| weights[i]);
            }
            context.advance(0.0)?;
        }
        strata.shares = totals.iter().map(|total| total / totals.iter().sum::<f64>()).collect();
        Ok(strata)
    }

    fn labels(&self, rows: &Rows<'_>) -> Vec<usize> {
        let (draws, mut labels) = (self.space.read(rows).0, vec![0; rows.len()]);
        for (index, cut) in self.cuts.iter().enumerate() {
            let projected = product(draws.as_ref(), cut.direction.as_ref());
            for (label, &along) in labels.iter_mut().zip(projected.col_as_slice(0)) {
                if *label == cut.stratum && along > cut.threshold {
                    *label = index + 1;
                }
            }
        }
        labels
    }
}

impl Controls for Strata<'_> {
    fn count(&self) -> usize {
        self.cuts.len()
    }

    fn fill(&self, rows: &Rows<'_>, mut out: ViewMut<'_>) -> Result<()> {
        let labels = self.labels(rows);
        for (stratum, share) in self.shares.iter().enumerate().skip(1) {
            for (entry, &label) in column_mut(out.as_mut(), stratum - 1).iter_mut().zip(&labels) {
                *entry = f64::from(label == stratum) - share;
            }
        }
        Ok(())
    }
}

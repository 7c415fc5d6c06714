//! Checked inputs of a Stein estimator.

use super::redundancy::Redundancy;
use super::sample::Sample;
use super::space::Space;
use super::summary::Summary;
use super::table::Table;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::report::{Notes, Warning};

/// What the sampler produced.
#[derive(Clone, Copy)]
pub struct Inputs<'a> {
    /// The draws, on a scale where the density has no boundary.
    pub draws: &'a dyn Table,
    /// The gradient of the log density at each draw.
    pub scores: &'a dyn Table,
    /// The integrands; the draws themselves if `None`.
    pub values: Option<&'a dyn Table>,
    /// The number of rows in each chain.
    pub chains: &'a [usize],
    /// The logarithm of each draw's importance weight, up to a constant.
    pub log_weights: Option<&'a [f64]>,
}

/// Inputs whose shapes agree and whose entries are finite.
pub struct Problem<'a> {
    pub(crate) sample: Sample<'a>,
    /// The coordinates that are neither constant nor copies, as given.
    pub(crate) space: Space<'a>,
    /// What was noticed on the way, for the report.
    pub(crate) notes: Notes,
}

impl<'a> Problem<'a> {
    /// Reads every input once.
    pub fn new(inputs: Inputs<'a>, context: &Context) -> Result<Self> {
        let Inputs { draws, scores, values, chains, log_weights } = inputs;
        if scores.shape() != draws.shape() || values.is_some_and(|values| values.shape().0 != draws.shape().0) {
            return Err(Error::Input(format!(
                "`draws` has shape {:?}. Give `scores` that shape, and `values` as many rows.",
                draws.shape()
            )));
        }
        let (of_draws, warning) = Sample::new((draws, "draws"), chains, log_weights, context)?;
        Summary::of(scores, "scores", chains, None, context)?;
        let redundancy = Redundancy::of(&of_draws);
        let sample = match values {
            Some(values) => Sample::new((values, "values"), chains, log_weights, context)?.0,
            None => of_draws,
        };

        let mut notes = Notes::default();
        notes.warnings.extend(warning);
        notes.warnings.extend(redundancy.describe().map(Warning::reliability));
        notes.add("dropped_coordinates", redundancy.dropped());
        Ok(Self { sample, space: Space::new(draws, scores, redundancy.kept), notes })
    }

    /// Refuses draws that never move, on which no control can be built.
    pub(crate) fn require_movement(&self) -> Result<()> {
        if self.space.dimension() > 0 {
            return Ok(());
        }
        Err(Error::Input(
            "`draws` repeats a single point, but at least 2 distinct draws are needed. Check the sampler.".into(),
        ))
    }
}

//! Checked inputs of a Stein estimator.

use std::sync::Arc;

use super::column_summary::ColumnSummary;
use super::distinct::Distinct;
use super::redundancy::Redundancy;
use super::sample::Sample;
use super::space::Space;
use super::table::Table;
use super::thinning::{LONG, rows_of_subsamples};
use super::weights::LogWeights;
use super::weights::density_ratios;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::report::{Names, Notes, Warning};

/// What the sampler produced, borrowed.
#[derive(Clone, Copy)]
#[must_use]
pub struct Inputs<'a> {
    draws: &'a dyn Table,
    scores: &'a dyn Table,
    values: Option<&'a dyn Table>,
    chains: Option<&'a [usize]>,
    log_weights: Option<LogWeights<'a>>,
    log_surrogate_ratios: Option<&'a [f64]>,
    noisy_scores: bool,
    coordinate_names: Option<&'a [String]>,
    mapping: Option<&'a Mapping>,
}

/// What is known of fresh draws from the map that they were drawn from.
#[derive(Debug, Clone)]
pub struct Mapping {
    /// If they are given in its variables: the columns that many others depended on, from the last eliminated.
    pub shared: Vec<usize>,
    /// The share of the posterior that the draws may lack.
    pub unreached: f64,
    /// Whether the chains may have separated modes. Otherwise a gap is only that before a few draws from far out.
    pub may_have_modes: bool,
}

impl<'a> Inputs<'a> {
    /// One chain of `draws`, on a scale where the density has no boundary, and the gradient of the log density at
    /// each. The integrands are the draws themselves.
    pub fn new(draws: &'a dyn Table, scores: &'a dyn Table) -> Self {
        Self {
            draws,
            scores,
            values: None,
            chains: None,
            log_weights: None,
            log_surrogate_ratios: None,
            noisy_scores: false,
            coordinate_names: None,
            mapping: None,
        }
    }

    /// With these integrands, one in each column.
    pub fn with_values(self, values: &'a dyn Table) -> Self {
        Self { values: Some(values), ..self }
    }

    /// With the rows split into chains of these lengths.
    pub fn with_chains(self, lengths: &'a [usize]) -> Self {
        Self { chains: Some(lengths), ..self }
    }

    /// With the logarithm of each draw's importance weight, up to a constant. Not for [`ControlFunctionals`].
    ///
    /// [`ControlFunctionals`]: crate::ControlFunctionals
    pub fn with_log_weights(self, log_weights: &'a [f64]) -> Self {
        Self { log_weights: Some(LogWeights::Held(log_weights)), ..self }
    }

    /// The same for one column, if the workers hold it beside all other tables.
    #[doc(hidden)]
    pub fn with_remote_log_weights(self, logs: &'a dyn Table) -> Self {
        Self { log_weights: logs.remote().map(|remote| LogWeights::Remote(logs, remote)), ..self }
    }

    /// With scores that are those of a surrogate density q, not of the target p, and log q − log p at each draw, up to
    /// a constant. Every control is then multiplied by q/p (Han and Liu, 2018).
    pub fn with_log_surrogate_ratios(self, log_surrogate_ratios: &'a [f64]) -> Self {
        Self { log_surrogate_ratios: Some(log_surrogate_ratios), ..self }
    }

    /// With a name for each column of the draws, which warnings then use.
    pub fn with_coordinate_names(self, names: &'a [String]) -> Self {
        Self { coordinate_names: Some(names), ..self }
    }

    /// With scores that are only unbiased estimates, as from minibatches of data.
    pub fn with_noisy_scores(self) -> Self {
        Self { noisy_scores: true, ..self }
    }

    /// With fresh draws from a map.
    #[doc(hidden)]
    pub fn with_mapping(self, mapping: &'a Mapping) -> Self {
        Self { mapping: Some(mapping), ..self }
    }

    pub(crate) fn without_values(self) -> Self {
        Self { values: None, ..self }
    }

    /// Those of the weights, unless workers hold them, and those of the surrogate's ratios.
    pub(crate) fn held_logs(self) -> [Option<&'a [f64]>; 2] {
        let weights = if let Some(LogWeights::Held(logs)) = self.log_weights { Some(logs) } else { None };
        [weights, self.log_surrogate_ratios]
    }
}

/// Inputs whose shapes agree and whose entries are finite. Any number of methods may share one.
pub struct Problem<'a> {
    pub(crate) sample: Sample<'a>,
    /// The coordinates that are neither constant nor copies, as given.
    pub(crate) space: Space<'a>,
    pub(crate) noisy_scores: bool,
    pub(crate) names: Names<'a>,
    pub(crate) mapping: Option<&'a Mapping>,
    /// What was noticed on the way, for the report.
    pub(crate) notes: Notes,
}

impl<'a> Problem<'a> {
    /// Reads every input once.
    pub fn new(inputs: Inputs<'a>, context: &Context) -> Result<Self> {
        let Inputs {
            draws,
            scores,
            values,
            chains,
            log_weights,
            log_surrogate_ratios,
            noisy_scores,
            coordinate_names,
            mapping,
        } = inputs;
        if coordinate_names.is_some_and(|names| names.len() != draws.shape().1) {
            return Err(Error::Input("`coordinate_names` needs one name for each column of `draws`.".into()));
        }
        let names = Names(coordinate_names);
        require_matching_shapes(draws, scores, values)?;
        let whole = [draws.shape().0];
        let chains = chains.unwrap_or(&whole);
        let is_long = draws.shape().0 > LONG
            && chains.iter().try_fold(0, |sum: usize, &len| sum.checked_add(len)) == Some(draws.shape().0);
        draws
            .remote()
            .filter(|_| is_long)
            .inspect(|remote| remote.expect(&rows_of_subsamples(chains, draws.shape().1)));
        // Workers then read all tables in one pass.
        let is_weighted = log_weights.is_some();
        ColumnSummary::announce(draws, "draws", chains, is_weighted);
        ColumnSummary::announce(scores, "scores", chains, false);
        ColumnSummary::announce(draws, "draws", chains, false);
        values.inspect(|&values| ColumnSummary::announce(values, "values", chains, is_weighted));

        let (of_draws, warning) = Sample::new((draws, "draws"), chains, log_weights, context)?;
        ColumnSummary::of(scores, "scores", chains, None, context)?;
        if is_weighted {
            // Controls are computed at every draw, whatever its weight.
            ColumnSummary::of(draws, "draws", chains, None, context)?;
        }
        let redundancy = Redundancy::of(&of_draws);
        let sample = match values {
            Some(values) => of_draws.with_integrands(values, context)?,
            None => of_draws,
        };

        let mut notes = Notes::default();
        notes.warnings.extend(warning);
        notes.warnings.extend(redundancy.describe(names).map(Warning::reliability));
        notes.add("dropped_coordinates", redundancy.dropped());
        let mut space = Space::new(draws, scores, redundancy.kept);
        space.ratios =
            log_surrogate_ratios.map(|logs| density_ratios(logs, chains, &mut notes)).transpose()?.map(Arc::from);
        let mapping = mapping.filter(|mapping| mapping.shared.iter().all(|&column| column < space.dimension()));
        Ok(Self { sample, space, noisy_scores, names, mapping, notes })
    }

    /// The groups of equal draws, within and across chains. The kernel methods find them by themselves.
    ///
    /// ```
    /// use zerovar::{Context, Inputs, Problem, RowMajor};
    ///
    /// let draws = [0.5, 0.5, -1.0, 0.5];
    /// let scores = [-0.5, -0.5, 1.0, -0.5];
    /// let draws = RowMajor::new(&draws, 1)?;
    /// let scores = RowMajor::new(&scores, 1)?;
    /// let context = Context::default();
    /// let distinct = Problem::new(Inputs::new(&draws, &scores), &context)?.distinct(&context)?;
    /// assert_eq!((distinct.firsts, distinct.groups), (vec![0, 2], vec![0, 0, 1, 0]));
    /// # Ok::<(), zerovar::Error>(())
    /// ```
    pub fn distinct(&self, context: &Context) -> Result<Distinct> {
        let len = self.sample.len();
        let each = self.space.dimension() as f64 + 12.0;
        context.admit(len as f64 * each, format!("Grouping {len} draws"), "fewer draws")?;
        Distinct::all(&self.sample, &self.space, context)
    }

    /// The draws, weighted so that they follow the density whose scores were given.
    pub(crate) fn sample_of_the_scores(&self) -> Sample<'a> {
        self.space.ratios.as_ref().map_or_else(|| self.sample.clone(), |ratios| self.sample.reweighted(ratios))
    }

    /// Whether they are the gradients of the draws' own density, with no noise.
    pub(crate) fn has_exact_scores(&self) -> bool {
        !self.noisy_scores && self.space.ratios.is_none()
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

pub(crate) fn require_matching_shapes(draws: &dyn Table, scores: &dyn Table, values: Option<&dyn Table>) -> Result<()> {
    if scores.shape() == draws.shape() && values.is_none_or(|values| values.shape().0 == draws.shape().0) {
        return Ok(());
    }
    let shape = draws.shape();
    Err(Error::Input(format!("`draws` has shape {shape:?}. Give `scores` that shape, and `values` as many rows.")))
}

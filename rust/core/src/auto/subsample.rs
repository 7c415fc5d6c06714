//! Stein elimination for a long chain that workers hold.
//!
//! It needs its draws in one place, so it runs on the subsample that was fetched. On a hierarchical posterior that
//! can still beat a polynomial on all draws, and each integrand takes the more precise of the two.

use super::families::FAMILIES;
use super::options::Auto;
use crate::context::Context;
use crate::data::thinning::grid_len;
use crate::data::{OwnedInputs, Problem, copy_rows};
use crate::error::{Error, Result};
use crate::linalg::Matrix;
use crate::report::{Estimate, Notes, Warning};

/// Further apart than so many errors, or with less than this share of the variance, the subsample has missed something.
const MOST_ERRORS: f64 = 4.0;
const LEAST_VARIANCE: f64 = 0.75;
/// The share of the memory budget that the copy may take, unless that is fewer draws than this.
const MEMORY_SHARE: f64 = 0.25;
const LEAST_DRAWS: usize = 1024;

/// Evenly spaced draws, in memory.
pub(crate) struct Subsample {
    inputs: OwnedInputs,
    values: Matrix,
}

impl Subsample {
    /// `None` unless the chain is long, and is held elsewhere.
    pub fn of(whole: &Problem<'_>, context: &Context) -> Result<Option<Self>> {
        if !(whole.sample.is_long() && whole.sample.workers().is_some()) {
            return Ok(None);
        }
        let dimension = whole.space.given_dimension();
        let width = (2 * dimension + whole.sample.integrands()) as f64;
        let affordable = ((MEMORY_SHARE * context.capacity() / width) as usize).max(LEAST_DRAWS);
        let some = whole.sample.thinned(grid_len(dimension).min(affordable));
        let work = format!("A subsample of {} draws", some.len());
        context.admit(some.len() as f64 * width, work, "fewer `values` at a time")?;
        let inputs = OwnedInputs::of(whole, &some, context)?;
        Ok(Some(Self { inputs, values: copy_rows(some.table(), &some, context)? }))
    }

    pub fn len(&self) -> usize {
        self.values.nrows()
    }

    /// Calls `method` on these draws. The large fits of `auto` are left to the whole chain.
    pub fn run<T>(
        &self,
        auto: &Auto,
        method: impl FnOnce(&Auto, &Problem<'_>) -> Result<T>,
        context: &Context,
    ) -> Result<T> {
        let inputs = self.inputs.borrowed().with_values(&self.values);
        let mut auto = auto.clone();
        auto.without.extend(FAMILIES.iter().filter(|family| family.has_candidates()).map(|own| own.name().into()));
        method(&auto, &Problem::new(inputs, context)?)
    }

    /// Runs `method` on all draws, and on the subsample if there is one.
    pub fn beside(
        auto: &Auto,
        problem: &Problem<'_>,
        method: impl Fn(&Auto, &Problem<'_>) -> Result<Estimate>,
        context: &Context,
    ) -> Result<Estimate> {
        let mut whole = method(auto, problem)?;
        let mut improve = || {
            let Some(subsample) = Subsample::of(problem, context)? else { return Ok(()) };
            let some = subsample.run(auto, &method, context)?;
            let unreliable = Unreliable::of(&whole, &some);
            let improved = unreliable.improve(&mut whole, &some);
            subsample.describe(&mut whole, &some, improved);
            Ok(())
        };
        match improve() {
            // The weights, or the memory, may leave too little of the subsample.
            Ok(()) | Err(Error::Input(_) | Error::Memory { .. }) => Ok(whole),
            Err(error) => Err(error),
        }
    }

    /// Says in `whole` what this subsample's estimate `some` found, and that it gave so many `improved` figures.
    pub fn describe(&self, whole: &mut Estimate, some: &Estimate, improved: usize) {
        if improved > 0 {
            whole.method +=
                &format!("; Stein elimination on {} of the draws gave {improved} of the figures", self.len());
        }
        whole.notes.add("subsample", self.len());
        whole.notes.merge(Notes { diagnostics: some.notes.diagnostics.clone(), warnings: Vec::new() });
    }

    /// Adds the warnings of `some` that are news to `whole`, for a result that has figures of the subsample alone.
    pub fn pass_on_warnings(&self, whole: &mut Notes, some: &Notes) {
        for warning in &some.warnings {
            let is_known = |own: &Warning| {
                own.message == warning.message && warning.integrands.iter().all(|j| own.integrands.contains(j))
            };
            if !whole.warnings.iter().any(is_known) {
                let message = format!("{} This was seen in a subsample of {} draws.", warning.message, self.len());
                whole.warnings.push(Warning { message, ..warning.clone() });
            }
        }
    }
}

/// For each integrand, whether the subsample's error bar is not to be believed.
pub(crate) struct Unreliable(Vec<bool>);

impl Unreliable {
    /// From the warnings of both runs, and from the spread that each saw.
    pub fn of(whole: &Estimate, some: &Estimate) -> Self {
        let variance = |own: &Estimate, j: usize| own.mcse[j].powi(2) * own.ess[j];
        let lacks_spread = |j: usize| variance(some, j) < LEAST_VARIANCE * variance(whole, j);
        let mut flags: Vec<bool> = (0..whole.mean.len()).map(lacks_spread).collect();
        let [whole, some] = [whole, some].map(|estimate| &estimate.notes.warnings);
        for warning in whole.iter().chain(some) {
            warning.integrands.iter().for_each(|&j| flags[j] = true);
            // What both say of all integrands, such as that a coordinate is constant, is nothing against the subsample.
            let is_shared = whole.contains(warning) && some.contains(warning);
            if warning.about_scores || (warning.integrands.is_empty() && !is_shared) {
                flags.fill(true);
            }
        }
        Self(flags)
    }

    /// Gives `whole` the subsample's estimates `some`, where those are sound and more precise. Says how many it gave.
    pub fn improve(&self, whole: &mut Estimate, some: &Estimate) -> usize {
        let mut improved = 0;
        for j in (0..whole.mean.len()).filter(|&j| !self.0[j]) {
            let agrees = (some.mean[j] - whole.mean[j]).abs() <= MOST_ERRORS * some.mcse[j].hypot(whole.mcse[j]);
            if agrees && 0.0 < some.mcse[j] && some.mcse[j] < whole.mcse[j] {
                let gain = (whole.mcse[j] / some.mcse[j]).powi(2);
                (whole.mean[j], whole.mcse[j]) = (some.mean[j], some.mcse[j]);
                whole.variance_reduction[j] *= gain;
                whole.ess[j] *= gain;
                whole.batch_sums.get_mut(j).into_iter().for_each(|own| *own = some.batch_sums_of(j));
                improved += 1;
            }
        }
        improved
    }
}

//! What is learned of the draws, whatever the integrands: the coordinates, the modes, the transport and the fits.

use std::sync::OnceLock;

use super::choices::Choices;
use super::factorisations::Factorisations;
use super::survey::Survey;
use crate::check::separate_modes;
use crate::context::Context;
use crate::controls::{Cut, Strata};
use crate::data::{Frame, Problem, Space, Warps};
use crate::elimination::Strands;
use crate::error::Result;

/// In more dimensions kernels seldom lead, so a second set of them is not worth its time.
const MOST_WARPED: usize = 20;

/// What the families build on. It borrows nothing, so every call must bring the same draws, scores and weights.
pub(crate) struct Geometry {
    pub survey: Survey,
    /// With the least Gaussian coordinates first.
    whitened: Frame,
    /// The same after drawing in long tails, if there are any. Only kernels ask for it.
    warped: OnceLock<Option<(Frame, Warps)>>,
    cuts: Vec<Cut>,
    shares: Vec<f64>,
    /// For Stein elimination, if it applies.
    pub strands: Option<Strands>,
    /// Whether it would apply with more memory.
    pub lacks_memory: bool,
    /// That of a block's scales alone.
    of_scales: OnceLock<Box<Self>>,
    pub(super) choices: Choices,
    pub(super) factorisations: Factorisations,
}

impl Geometry {
    /// `terms` is a multiple of the usual number in a sparse fit.
    pub fn new(problem: &Problem<'_>, whitened: Space<'_>, terms: f64, context: &Context) -> Result<Self> {
        let space = whitened.ranked(&problem.sample);
        let may_have_modes = problem.mapping.is_none_or(|mapping| mapping.may_have_modes);
        let strata = may_have_modes.then(|| separate_modes(&space, &problem.sample, context)).transpose()?;
        let (cuts, shares) = strata.map(|Strata { cuts, shares, .. }| (cuts, shares)).unwrap_or_default();
        let survey = Survey::with_modes(problem, 1 + cuts.len(), context)?;
        let applies = admits_transport(problem, &survey)
            && problem.sample.workers().is_none()
            && Strands::is_possible(survey.distinct_draws);
        let strands = applies.then(|| Strands::new(problem, terms, context)).flatten();
        let lacks_memory = applies && strands.is_none();
        Ok(Self {
            survey,
            whitened: space.frame(),
            warped: OnceLock::new(),
            cuts,
            shares,
            strands,
            lacks_memory,
            of_scales: OnceLock::new(),
            choices: Choices::default(),
            factorisations: Factorisations::new(),
        })
    }

    pub fn whitened<'a>(&self, problem: &Problem<'a>) -> Space<'a> {
        problem.space.in_frame(&self.whitened)
    }

    pub fn warped<'a>(&self, problem: &Problem<'a>) -> Option<Space<'a>> {
        // The fit runs on rayon's threads, which must not wait for a lock that one of their own tasks holds.
        if self.warped.get().is_none() {
            let may_warp = admits_transport(problem, &self.survey) && self.survey.dimension <= MOST_WARPED;
            let space = may_warp.then(|| problem.space.warped(&problem.sample)).flatten();
            self.warped.get_or_init(|| space.map(|space| (space.frame(), space.warps())));
        }
        let (frame, warps) = self.warped.get()?.as_ref()?;
        Some(problem.space.in_frame(frame).with_warps(warps.clone()))
    }

    /// For the problem of a block's `scales`, which must be the same in every call.
    pub fn of_scales(&self, scales: &Problem<'_>, context: &Context) -> Result<&Self> {
        if let Some(known) = self.of_scales.get() {
            return Ok(known);
        }
        let new = Self::new(scales, scales.space.whitened(&scales.sample), 1.0, context)?;
        Ok(self.of_scales.get_or_init(|| Box::new(new)))
    }

    pub fn strata<'a>(&self, problem: &Problem<'a>) -> Strata<'a> {
        Strata { space: self.whitened(problem), cuts: self.cuts.clone(), shares: self.shares.clone() }
    }
}

/// A nonlinear map would weigh modes by their shapes, follow noise in the scores, and ignore density ratios.
fn admits_transport(problem: &Problem<'_>, survey: &Survey) -> bool {
    survey.modes == 1 && problem.has_exact_scores()
}

//! Probabilities, quantiles and densities, with controls that cancel the jump of an indicator.
//!
//! Each question becomes a series, with an entry for every draw, whose mean is the answer. The contest takes it from
//! there, as it would any integrand.

mod calibration;
mod events;
mod gaussian;
mod level_sets;
mod surrogate;
mod windows;

use events::Events;
use level_sets::LevelSets;
use rayon::prelude::*;

use super::sketch::Sketch;
use super::strand::{Strand, waves};
use super::totals::Reduced;
use crate::context::Context;
use crate::error::Result;
use crate::error_bar::{SmoothingBias, Variance};
use crate::sparse::Column;

/// What is asked of an integrand's distribution. The integrand should be roughly standard Gaussian.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Question {
    /// The quantile for `prob`, which is near `guess`.
    Quantile {
        prob: f64,
        guess: f64,
    },
    /// The probability of an interval, whose ends may be infinite.
    Between {
        low: f64,
        high: f64,
    },
    Density {
        at: f64,
    },
}

/// The errors of an answer that its series cannot show, as standard errors in its own units.
#[derive(Clone, Copy, Default)]
pub(crate) struct Unseen {
    smoothing: SmoothingBias,
    tails: f64,
    missed: f64,
    solver: f64,
    rounding: f64,
}

impl Unseen {
    /// Those of this answer plus `factor` times an `other`. Biases may all point one way.
    fn plus(self, factor: f64, other: Self) -> Self {
        let sum = |part: fn(&Self) -> f64| part(&self) + factor.abs() * part(&other);
        Self {
            smoothing: self.smoothing.plus(factor, other.smoothing),
            tails: sum(|own| own.tails),
            missed: sum(|own| own.missed),
            solver: sum(|own| own.solver),
            rounding: sum(|own| own.rounding),
        }
    }

    fn times(self, factor: f64) -> Self {
        Self::default().plus(factor, self)
    }

    /// With no noise.
    pub fn variance(self) -> Variance {
        let [tails, missed, solver, rounding] = [self.tails, self.missed, self.solver, self.rounding].map(|sd| sd * sd);
        Variance { smoothing: self.smoothing.squared(), tails, missed, solver, rounding, ..Variance::default() }
    }
}

/// A series for an answer with only a block's effects taken out, which is nearly a smooth function of its scales.
pub(crate) struct GivenScales {
    /// For each draw of the whole sample.
    pub entries: Vec<f64>,
    /// If it is a quantile's, which is linearised: the relative error of that slope.
    slope_error: Option<f64>,
}

impl GivenScales {
    /// The standard error from moving the answer by a further `step`. The distribution function bends as a Gaussian's does.
    pub fn error_of(&self, step: f64) -> f64 {
        self.slope_error.map_or(0.0, |relative| step.abs() * relative.hypot(step))
    }
}

/// One strand's answer to one question.
struct Answer {
    reduced: Reduced,
    unseen: Unseen,
    /// The share of the plain indicator's variance that is left.
    share_left: f64,
    given_scales: Option<GivenScales>,
}

/// The answer to one question, over the strands so far.
pub(crate) struct AnswerSeries {
    /// For each draw of the whole sample.
    pub entries: Vec<f64>,
    pub unseen: Unseen,
    /// The share of the plain indicator's variance that is left.
    pub share_left: f64,
    pub given_scales: Option<GivenScales>,
    /// Unless some strand had no answer.
    pub is_known: bool,
}

impl AnswerSeries {
    pub fn new(draws: usize) -> Self {
        Self {
            entries: vec![0.0; draws],
            unseen: Unseen::default(),
            share_left: 0.0,
            given_scales: None,
            is_known: true,
        }
    }

    fn add(&mut self, strand: &Strand, answer: Option<Answer>) {
        let is_finite = |own: &Answer| own.reduced.is_finite() && own.unseen.variance().total().is_finite();
        let Some(Answer { reduced, unseen, share_left, given_scales }) = answer.filter(is_finite) else {
            return self.is_known = false;
        };
        let layout = strand.layout();
        for ((&position, &slot), residual) in strand.positions.iter().zip(&layout.slots).zip(reduced.residuals) {
            let weight = f64::from(layout.roots[slot]).powi(2);
            self.entries[position] = reduced.mean + if weight > 0.0 { residual / weight } else { 0.0 };
        }
        self.unseen = self.unseen.plus(strand.share(), unseen);
        self.given_scales = given_scales.filter(|own| own.entries.iter().all(|entry| entry.is_finite()));
        self.share_left += strand.share() * share_left;
    }
}

/// The questions about one integrand, with a series for each.
pub(crate) struct Inquiry {
    pub questions: Vec<Question>,
    pub answers: Vec<AnswerSeries>,
}

impl Strand {
    /// Fills in this strand's part of every answer. `read` gives the integrands of some `inquiries` at its draws.
    pub fn answer(
        &self,
        inquiries: &mut [Inquiry],
        read: &(dyn Fn(&[usize]) -> Vec<Vec<f64>> + Sync),
        context: &Context,
    ) -> Result<()> {
        let layout = self.layout();
        let all: Vec<usize> = (0..inquiries.len()).collect();
        let mut left = inquiries;
        let mut batches = Vec::new();
        for batch in waves(&all).flatten() {
            let own;
            (own, left) = left.split_at_mut(batch.len());
            batches.push((batch, own));
        }
        let answer_all = |(batch, inquiries): (&[usize], &mut [Inquiry])| {
            let values: Vec<Column> = read(batch).iter().map(|values| layout.arrange(values)).collect();
            let targets: Vec<Column> = values.iter().map(|values| layout.weighted(values)).collect();
            for ((inquiry, values), sketch) in inquiries.iter_mut().zip(&values).zip(Sketch::all(self, &targets)) {
                let must_turn = matches!(inquiry.questions[0], Question::Density { .. });
                let mut events = Events::new(self, LevelSets::new(self, values, &sketch, must_turn));
                for (&question, series) in inquiry.questions.iter().zip(&mut inquiry.answers) {
                    context.advance(layout.flops())?;
                    series.add(self, events.answer(question));
                }
            }
            Ok(())
        };
        batches.into_par_iter().with_max_len(1).try_for_each(answer_all)
    }
}

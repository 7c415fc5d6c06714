//! Probabilities, quantiles and densities, with controls that cancel the jump of an indicator.

mod calibration;
mod gaussian;
mod surrogate;

use gaussian::Kink;
use rayon::prelude::*;
use surrogate::Surrogate;

use super::expansion::{Aim, Expansion, Form};
use super::pass::{Pass, waves};
use super::scope::{Axis, Scope};
use super::sketch::Sketch;
use super::totals::{Reduced, Totals};
use crate::context::Context;
use crate::error::Result;
use crate::simd::{inner_product, lanewise};
use crate::sparse::{Basis, Column, Formula, Product};

struct Tuning {
    /// If the strongest axis has less than this share of an integrand's linear part, the axes are turned to face it.
    /// That leaves less to expand, but costs sparsity.
    least_concentration: f32,
    /// A surrogate that misses more than this share of the variance cancels too little of the jump.
    most_misfit: f64,
    /// The reach of the averaging of a mismatch, at 4,000 draws. It is halved, so many times at most, while that moves
    /// the mean by this many standard errors.
    width: f64,
    halvings: usize,
    clear_move: f64,
    /// A calibration follows the noise over about this reach, so a wider one would understate the error.
    calibrated_width: f64,
    /// The step over which a distribution function is differentiated, with and without a surrogate.
    fine_step: f64,
    coarse_step: f64,
    /// A quantile moves by at most this in one Newton step.
    longest_step: f64,
}

const TUNING: Tuning = Tuning {
    least_concentration: 0.8,
    most_misfit: 0.15,
    width: 1.0,
    halvings: 4,
    clear_move: 3.0,
    calibrated_width: 0.45,
    fine_step: 0.02,
    coarse_step: 0.25,
    longest_step: 0.5,
};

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

/// One integrand's questions, whose answers are numbered from `first`.
pub(crate) struct Questions {
    pub first: usize,
    pub list: Vec<Question>,
}

impl Pass {
    /// Adds the answers to `totals`; NaN where there is none. `read` gives some integrands at this pass's draws.
    pub fn add_answers(
        &self,
        questions: &[Questions],
        read: &(dyn Fn(&[usize]) -> Vec<Vec<f64>> + Sync),
        totals: &mut Totals<'_>,
        context: &Context,
    ) -> Result<()> {
        let asked: Vec<usize> = (0..questions.len()).filter(|&j| !questions[j].list.is_empty()).collect();
        let layout = self.layout();
        totals.begin(self);
        for wave in waves(&asked) {
            let totals = std::sync::Mutex::new(&mut *totals);
            let answer_all = |batch: &[usize]| {
                let values: Vec<Column> = read(batch).iter().map(|values| layout.arrange(values)).collect();
                let targets: Vec<Column> = values.iter().map(|values| layout.weighted(values)).collect();
                for (index, sketch) in Sketch::all(self, &targets).iter().enumerate() {
                    let Questions { first, list } = &questions[batch[index]];
                    let must_turn = matches!(list[0], Question::Density { .. });
                    let mut levels = Levels::new(self, (&values[index], &targets[index]), sketch, must_turn);
                    for (offset, &question) in list.iter().enumerate() {
                        context.advance(layout.flops())?;
                        let answer = levels.answer(question);
                        // Each answer has sums of its own, so their order does not matter.
                        totals.lock().unwrap_or_else(std::sync::PoisonError::into_inner).add(first + offset, answer);
                    }
                }
                Ok(())
            };
            wave.into_par_iter().with_max_len(1).try_for_each(answer_all)?;
        }
        Ok(())
    }
}

/// The level sets of one integrand.
struct Levels<'a> {
    pass: &'a Pass,
    values: &'a [f32],
    scope: Scope<'a>,
    /// The axis along which the integrand rises most, and then the others that it is linear in.
    linear: Vec<usize>,
    surrogate: Option<Surrogate>,
    /// For its events.
    aim: Aim,
}

impl<'a> Levels<'a> {
    fn new(pass: &'a Pass, (values, target): (&'a [f32], &[f32]), sketch: &Sketch, must_turn: bool) -> Self {
        let (mut scope, mut directions) = Scope::around(&pass.transport, &[sketch]);
        let direction = directions.swap_remove(0);
        let (own_aim, aim) = (pass.aim(sketch), pass.event_aim(sketch));
        let Some((&(axis, slope), rest)) = direction.split_first() else {
            return Self { pass, values, scope, linear: Vec::new(), surrogate: None, aim };
        };
        let turns = must_turn || slope * slope < TUNING.least_concentration;
        if turns {
            scope.turn_to(&direction);
        } else {
            scope.turn_to(&[(axis, slope.signum())]);
            let norm = rest.iter().map(|(_, slope)| slope * slope).sum::<f32>().sqrt();
            scope.add_index(&rest.iter().map(|&(axis, slope)| (axis, slope / norm)).collect::<Vec<_>>());
        }
        let linear: Vec<usize> =
            direction.iter().take(if turns { 1 } else { usize::MAX }).map(|&(axis, _)| axis).collect();
        let expanded = Expansion::fit(&scope, target, Form::Values, &linear, own_aim);
        let variance = inner_product(target, target) / scope.layout.last().weight - scope.layout.mean(values).powi(2);
        let is_close = |surrogate: &Surrogate| surrogate.misfit < TUNING.most_misfit * variance;
        let surrogate = Surrogate::new(&scope, axis, &expanded, values).filter(is_close);
        Self { pass, values, scope, linear, surrogate, aim }
    }

    fn answer(&mut self, question: Question) -> Reduced {
        match question {
            Question::Quantile { prob, guess } => self.quantile(prob, guess),
            Question::Between { low, high } => {
                let mut event =
                    if high.is_finite() { self.below(high, self.width(high)) } else { self.scope.layout.roots.clone() };
                if low.is_finite() {
                    Formula::from(Product::of(&self.below(low, self.width(low)))).add_to(-1.0, &mut event);
                }
                self.expand(&event, [low, high])
            }
            Question::Density { at } => {
                let width = self.width(at);
                let step = TUNING.fine_step;
                let mut rise = self.below(at + step, width);
                Formula::from(Product::of(&self.below(at - step, width))).add_to(-1.0, &mut rise);
                let reduced = Reduced::new(self.scope.layout, &rise, None);
                let density = if self.surrogate.is_some() { reduced.mean / (2.0 * step) } else { f64::NAN };
                reduced.linearised(density, 0.5 / step)
            }
        }
    }

    /// Solves P̂(f ≤ q) = `prob`, by one Newton step without the expansion and one with it.
    fn quantile(&mut self, prob: f64, guess: f64) -> Reduced {
        let width = self.width(guess);
        let step = if self.surrogate.is_some() { TUNING.fine_step } else { TUNING.coarse_step };
        let layout = self.scope.layout;
        let share = |event: &Column| inner_product(event, &layout.roots) / layout.last().weight;
        let [low, high] = [-step, step].map(|step| share(&self.below(guess + step, width)));
        let mut density = (high - low) / (2.0 * step);
        let mut level = guess;
        if self.surrogate.is_some() {
            level += ((prob - f64::midpoint(low, high)) / density).clamp(-TUNING.longest_step, TUNING.longest_step);
        }
        let event = self.below(level, width);
        let reduced = self.expand(&event, [f64::NEG_INFINITY, level]);
        let shortfall = prob - reduced.mean;
        if self.surrogate.is_some() {
            // The secant over the step itself, unless that is so short that rounding would decide it.
            let ahead = (shortfall / density).abs().clamp(step / 4.0, TUNING.longest_step).copysign(shortfall);
            density = (share(&self.below(level + ahead, width)) - share(&event)) / ahead;
        }
        let last_step = shortfall / density;
        let is_solved = density > 0.0 && last_step.abs() < TUNING.longest_step;
        reduced.linearised(if is_solved { level + last_step } else { f64::NAN }, -density.recip())
    }

    /// A weighted series whose mean is P(f ≤ `level`), and which has no jump if there is a surrogate.
    fn below(&self, level: f64, width: f64) -> Column {
        let (level, values, roots) = (level as f32, self.values, &*self.scope.layout.roots);
        let Some(surrogate) = &self.surrogate else {
            let mut event = Column::zeros(values.len());
            let out = &mut *event;
            lanewise!(out.len(), |at| at
                .set(out, at.splat(level).if_below(at.get(values), at.splat(0.0), at.get(roots))));
            return event;
        };
        let level = surrogate.own_level(level);
        let mut event = surrogate.reduced_event(&self.scope, level, &surrogate.crossings(level));
        surrogate.add_mismatch(roots, (level, width as f32), &mut event);
        event
    }

    /// The widest averaging of the mismatch that a narrower one does not contradict (Lepski, 1991).
    fn width(&self, level: f64) -> f64 {
        let layout = self.scope.layout;
        let tier = layout.last();
        let mut width = TUNING.width * (4000.0 / self.pass.all_draws as f64).powf(0.125);
        let Some(surrogate) = &self.surrogate else { return width };
        if surrogate.is_calibrated() {
            width = width.min(TUNING.calibrated_width);
        }
        let mismatch = |width: f64| {
            let mut mismatch = Column::zeros(tier.len);
            surrogate.add_mismatch(&layout.roots, (surrogate.own_level(level as f32), width as f32), &mut mismatch);
            mismatch
        };
        let mut wide = mismatch(width);
        for _ in 0..TUNING.halvings {
            let narrow = mismatch(width / 2.0);
            Formula::from(Product::of(&narrow)).add_to(-1.0, &mut wide);
            let noise = inner_product(&wide, &wide) * tier.weight / tier.effective;
            if inner_product(&wide, &layout.roots).powi(2) <= TUNING.clear_move.powi(2) * noise {
                break;
            }
            (wide, width) = (narrow, width / 2.0);
        }
        width
    }

    /// Takes smooth controls off an `event`, and those with a kink at each of its finite ends.
    fn expand(&mut self, event: &[f32], [low, high]: [f64; 2]) -> Reduced {
        let known = self.scope.axes.len();
        for level in [low, high].into_iter().filter(|level| level.is_finite()) {
            let Some(surrogate) = &self.surrogate else { break };
            let crossing = self.scope.layout.mean(&surrogate.crossings(surrogate.own_level(level as f32))) as f32;
            let kinked = self.kinked_axes(crossing);
            self.scope.axes.extend(kinked);
        }
        let layout = self.scope.layout;
        let prob = inner_product(event, &layout.roots) / layout.last().weight;
        let aim = Aim { variance: Some((prob * (1.0 - prob)).max(0.0)), ..self.aim };
        let expanded = Expansion::fit(&self.scope, event, Form::Controls, &self.linear, aim);
        let reduced = Reduced::new(layout, event, Some((&expanded.held_out(&self.scope), expanded.trust)));
        self.scope.axes.truncate(known);
        let is_in = |slot: usize| f64::from((low..=high).contains(&self.values[slot].into()));
        Reduced { doubt: self.pass.doubt(reduced.mean, is_in), ..reduced }
    }

    /// G(y; c) and (y − c) G(y; c), standardised. As factors of a field, they follow what the jump's control leaves.
    fn kinked_axes(&self, crossing: f32) -> [Axis<'a>; 2] {
        let layout = self.scope.layout;
        let Axis { y, score, .. } = &self.scope.axes[self.linear[0]];
        let mut columns = [(); 2].map(|()| [(); 2].map(|()| Column::zeros(layout.len())));
        let [[first, first_slope], [second, second_slope]] =
            columns.each_mut().map(|pair| pair.each_mut().map(|column| &mut **column));
        lanewise!(layout.len(), |at| {
            let kink = Kink::new(at.get(y), at.splat(crossing));
            let slope = at.get(y).mul_add(kink.value, kink.jump);
            let distance = at.get(y) - crossing;
            at.set(first, kink.value);
            at.set(first_slope, slope);
            at.set(second, distance * kink.value);
            at.set(second_slope, distance.mul_add(slope, kink.value));
        });
        columns.map(|[mut value, mut slope]| {
            let mean = layout.mean(&value);
            let weighted = layout.weighted(&value);
            let variance = inner_product(&weighted, &weighted) / layout.last().weight - mean * mean;
            let factor = variance.max(1e-12).sqrt().recip() as f32;
            let (values, slopes) = (&mut *value, &mut *slope);
            lanewise!(values.len(), |at| {
                at.set(values, (at.get(values) - mean as f32) * factor);
                at.set(slopes, at.get(slopes) * factor);
            });
            let axis = Axis::new(value.clone(), Column::clone(score), f64::INFINITY, vec![(self.linear[0], 1.0)]);
            axis.with_basis(Basis::new(value, slope))
        })
    }
}

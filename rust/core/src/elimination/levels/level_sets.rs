//! The axes in which one integrand's level sets are simplest, its surrogate there, and the controls of its events.

use super::calibration::{Calibration, Ranks, is_worthwhile};
use super::gaussian::Kink;
use super::surrogate::Surrogate;
use crate::elimination::expansion::{Aim, Expansion, Form};
use crate::elimination::facing::{Facing, LEAST_FOR_EVENTS};
use crate::elimination::scope::{Axis, Part, Scope};
use crate::elimination::sketch::Sketch;
use crate::elimination::strand::Strand;
use crate::elimination::totals::Reduced;
use crate::simd::lanewise;
use crate::sparse::{Basis, Column, Layout};

/// If the strongest axis has less than this share of an integrand's linear part, the axes are turned to face it. That
/// leaves less to expand, but costs sparsity.
const LEAST_CONCENTRATION: f32 = 0.8;
/// A surrogate that misses more than this share of the variance cancels too little of the jump.
const MOST_MISFIT: f64 = 0.15;
/// With less, the surrogate is a function of the integrand already, and the windows follow what structure is left.
const LEAST_MISFIT: f64 = 2e-4;
/// A smooth value's polynomial leaves less.
const IRREGULAR_MISFIT: f64 = 3e-5;
/// With less, no two of some thousands of draws change places.
const CALIBRATED_MISFIT: f64 = 1e-7;
/// Each calibration gains about a digit, until the surrogate puts the draws in the integrand's order.
const MOST_CALIBRATIONS: usize = 3;

pub(super) struct LevelSets<'a> {
    pub values: &'a [f32],
    pub fit: SurrogateFit<'a>,
    pub ranks: Ranks,
    pub follower: Option<Follower>,
    /// Whether the integrand has structure of its own that a polynomial could not follow.
    pub is_irregular: bool,
}

/// A surrogate that follows the integrand well enough to be used.
pub(super) struct Follower {
    pub surrogate: Surrogate,
    /// From the integrand's levels to the surrogate's.
    pub calibration: Calibration,
    /// Whether the surrogate was fitted to that, and not to the integrand itself.
    pub is_calibrated: bool,
}

/// The attempt to follow one function of the draws.
pub(super) struct SurrogateFit<'a> {
    pub scope: Scope<'a>,
    /// The axis along which the function rises most, and then the others that it is linear in.
    linear: Vec<usize>,
    /// Until it becomes the [`Follower`].
    surrogate: Option<Surrogate>,
    /// For its events.
    aim: Aim,
}

impl<'a> LevelSets<'a> {
    pub fn new(strand: &'a Strand, values: &'a [f32], sketch: &Sketch, must_turn: bool) -> Self {
        let layout = strand.layout();
        let (mut best, ranks) = (SurrogateFit::new(strand, values, sketch, must_turn), Ranks::of(values, layout));
        let (mut misfit, mut is_calibrated) = (best.misfit(values), false);
        let is_irregular = misfit > IRREGULAR_MISFIT
            && best.surrogate.as_ref().is_some_and(|own| is_worthwhile(values, &own.values, layout));
        if let Some(surrogate) = best.surrogate.as_ref().filter(|_| is_irregular && misfit > LEAST_MISFIT) {
            let scores = ranks.normal_scores();
            let mut target = scores.apply_to(values);
            misfit = misfit.max(share_missed(&target, &scores.apply_to(&surrogate.values), layout));
            for round in 0..MOST_CALIBRATIONS {
                let sketch = Sketch::all(strand, &[layout.weighted(&target)]).swap_remove(0);
                let fit = SurrogateFit::new(strand, &target, &sketch, true);
                let Some(surrogate) = &fit.surrogate else { break };
                target = ranks.calibration(&surrogate.values).apply_to(values);
                let (before, now) = (misfit, fit.misfit(&target));
                if now < before {
                    (misfit, best, is_calibrated) = (now, fit, true);
                }
                // The normal scores have noise of their own, which the next round is rid of.
                if (round > 0 && now > before / 2.0) || now < CALIBRATED_MISFIT {
                    break;
                }
            }
        }
        let surrogate = best.surrogate.take().filter(|_| misfit <= MOST_MISFIT);
        let follow =
            |own: Surrogate| Follower { calibration: ranks.calibration(&own.values), surrogate: own, is_calibrated };
        Self { values, follower: surrogate.map(follow), fit: best, ranks, is_irregular }
    }
}

/// The share of the variance of `values` that `fitted` misses.
fn share_missed(values: &[f32], fitted: &[f32], layout: &Layout) -> f64 {
    let mut misses = Column::copy_of(values);
    misses.add(-1.0, fitted);
    let share = layout.variance(&layout.weighted(&misses)) / layout.variance(&layout.weighted(values));
    if share.is_nan() { f64::INFINITY } else { share }
}

impl<'a> SurrogateFit<'a> {
    fn new(strand: &'a Strand, values: &[f32], sketch: &Sketch, must_turn: bool) -> Self {
        if let Some(Facing { scope, linear }) = Facing::new(&strand.transport, sketch, LEAST_FOR_EVENTS) {
            return Self::along(strand, scope, linear, values, sketch);
        }
        let (mut scope, mut directions) = Scope::around(&strand.transport, &[sketch]);
        let direction = directions.swap_remove(0);
        let Some((&(axis, slope), rest)) = direction.split_first() else {
            return Self { scope, linear: Vec::new(), surrogate: None, aim: strand.event_aim(sketch) };
        };
        let turns = must_turn || slope * slope < LEAST_CONCENTRATION;
        if turns {
            scope.turn_to(&direction);
        } else {
            scope.turn_to(&[(axis, slope.signum())]);
            let norm = rest.iter().map(|(_, slope)| slope * slope).sum::<f32>().sqrt();
            scope.add_index(&rest.iter().map(|&(axis, slope)| (axis, slope / norm)).collect::<Vec<_>>());
        }
        let linear: Vec<usize> =
            direction.iter().take(if turns { 1 } else { usize::MAX }).map(|&(axis, _)| axis).collect();
        Self::along(strand, scope, linear, values, sketch)
    }

    fn along(strand: &Strand, scope: Scope<'a>, linear: Vec<usize>, values: &[f32], sketch: &Sketch) -> Self {
        let (axis, aim) = (linear[0], strand.event_aim(sketch));
        let target = scope.layout.weighted(values);
        let expanded = Expansion::fit(&scope, &target, Form::Values, &linear, strand.aim(sketch));
        let surrogate = Surrogate::new(&scope, axis, &expanded);
        drop(expanded);
        Self { scope, linear, surrogate, aim }
    }

    fn misfit(&self, values: &[f32]) -> f64 {
        self.surrogate.as_ref().map_or(f64::INFINITY, |own| share_missed(values, &own.values, self.scope.layout))
    }

    /// Takes smooth controls off a weighted `series`, and those with a kink at each of these places on the first axis.
    pub fn expand(&mut self, series: &[f32], kinks: &[f32], plain_variance: f64) -> Reduced {
        let known = self.scope.axes.len();
        for &kink in kinks {
            let kinked = self.kinked_axes(kink);
            self.scope.axes.extend(kinked);
        }
        let aim = Aim { variance: Some(plain_variance), ..self.aim };
        let expanded = Expansion::fit(&self.scope, series, Form::Controls, &self.linear, aim);
        let (mut reduced, conditional) = self.scope.reduce(series, &expanded);
        reduced.conditional =
            (self.scope.axes[..known].iter().any(|axis| axis.part == Part::Effect)).then_some(conditional);
        drop(expanded);
        self.scope.axes.truncate(known);
        reduced
    }

    /// G(y; c) and (y − c) G(y; c), standardised. As factors of a field, they follow what the jump's control leaves.
    fn kinked_axes(&self, crossing: f32) -> [Axis<'a>; 2] {
        let layout = self.scope.layout;
        let Axis { y, score, part, .. } = &self.scope.axes[self.linear[0]];
        let mut columns = [(); 2].map(|()| [(); 2].map(|()| Column::spare(layout.len())));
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
            let factor = layout.variance(&layout.weighted(&value)).max(1e-12).sqrt().recip() as f32;
            let (values, slopes) = (&mut *value, &mut *slope);
            lanewise!(values.len(), |at| {
                at.set(values, (at.get(values) - mean as f32) * factor);
                at.set(slopes, at.get(slopes) * factor);
            });
            let axis = Axis::new(value.clone(), Column::clone(score), f64::INFINITY, vec![(self.linear[0], 1.0)]);
            axis.with_basis(Basis::new(value, slope)).in_part(*part)
        })
    }
}

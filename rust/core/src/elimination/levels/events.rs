//! One integrand's distribution function at a level, its derivative and its inverse, each with its unseen errors.

use std::cell::OnceCell;

use statrs::distribution::{Continuous, ContinuousCDF, Normal};

use super::level_sets::{Follower, LevelSets};
use super::surrogate::{Crossings, Rim, Surrogate};
use super::windows::{Ladder, Mismatch, Window};
use super::{Answer, GivenScales, Question, Unseen};
use crate::elimination::strand::Strand;
use crate::elimination::totals::Reduced;
use crate::error_bar::UNSEEN_DRAWS;
use crate::simd::{dot, lanewise};
use crate::sparse::{Column, Layout};

struct Tuning {
    /// The reach of the widest window at 4,000 draws. It falls as their eighth root, and its bias as their root.
    width: f64,
    /// The step of the differences that give the surrogate's density. Rounding and their own bias balance near it.
    step: f64,
    /// Single precision leaves this error in a probability, and this one in a level.
    probability_rounding: f64,
    level_rounding: f64,
    /// A quantile moves by at most this in one of so many Newton steps.
    longest_step: f64,
    most_steps: usize,
    /// They end at a step whose error is below this share of the noise.
    negligible_step: f64,
    /// With so many effective draws beyond a level, the residuals show all but 1/e of its error.
    few_beyond: f64,
    /// With so many in an event, the fits bend to them as far as to hide half of its variance.
    bent_draws: f64,
    /// A tail's probability that may be off by more than this share is off by a factor, which no error bar expresses.
    most_extrapolation: f64,
    /// The fewest draws to each side of a quantile whose distance gives its density.
    least_spacing: f64,
}

const TUNING: Tuning = Tuning {
    width: 1.0,
    step: 0.04,
    probability_rounding: 2e-7,
    level_rounding: 3e-6,
    longest_step: 0.5,
    most_steps: 6,
    negligible_step: 0.2,
    few_beyond: 8.0,
    bent_draws: 12.0,
    most_extrapolation: 0.5,
    least_spacing: 4.0,
};

/// A weighted series whose mean is a probability or a density.
struct Series {
    entries: Column,
    unseen: Unseen,
    /// Where on the surrogate's axis its control's kink lies on average, if it is an event and has one.
    kink: Option<f32>,
}

/// The derivative of a quantile by its probability.
struct Sparsity {
    value: f64,
    relative_error: f64,
}

pub(super) struct Events<'a> {
    strand: &'a Strand,
    layout: &'a Layout,
    sets: LevelSets<'a>,
    /// The lower and the upper one.
    rims: [OnceCell<Rim>; 2],
}

impl<'a> Events<'a> {
    pub fn new(strand: &'a Strand, sets: LevelSets<'a>) -> Self {
        Self { strand, layout: strand.layout(), sets, rims: Default::default() }
    }

    pub fn answer(&mut self, question: Question) -> Option<Answer> {
        match question {
            _ if self.sets.ranks.slots.len() < 2 => None,
            Question::Quantile { prob, guess } => self.quantile(prob, guess),
            Question::Between { low, high } => self.probability(low, high),
            Question::Density { at } => {
                let Series { entries, unseen, .. } = self.density(&self.near(at)?)?;
                let plain_variance = self.layout.weighted_mean(&entries).abs() / self.widest();
                let share_left = self.layout.variance(&entries) / plain_variance;
                Some(Answer {
                    reduced: Reduced::new(self.layout, &entries, None),
                    unseen,
                    share_left,
                    given_scales: None,
                })
            }
        }
    }

    fn probability(&mut self, low: f64, high: f64) -> Option<Answer> {
        let mut entries = if high.is_finite() { Column::zeros(self.layout.len()) } else { self.layout.roots.clone() };
        let (mut unseen, mut kinks) = (Unseen::default(), Vec::new());
        for (sign, level) in [(-1.0, low), (1.0, high)].into_iter().filter(|(_, level)| level.is_finite()) {
            let below = self.below(level, self.near(level).as_ref());
            entries.add(sign, &below.entries);
            unseen = unseen.plus(sign, below.unseen);
            kinks.extend(below.kink);
        }
        Some(self.expanded(&entries, unseen, &kinks, [low, high]))
    }

    /// Solves P̂(f ≤ q) = `prob` by Newton's method. The last step is part of the series.
    fn quantile(&mut self, prob: f64, guess: f64) -> Option<Answer> {
        let (mut level, mut steps) = (self.start(prob, guess), 0);
        let (below, sparsity) = loop {
            // The series are computed in single precision, at exactly this level.
            level = f64::from(level as f32);
            let near = self.near(level);
            let below = self.below(level, near.as_ref());
            let found = Some(self.layout.weighted_mean(&below.entries)).filter(|found| found.is_finite())?;
            let noise = (self.layout.variance(&below.entries) / self.layout.last().effective).sqrt();
            let reach = (prob - found).abs().max(2.0 * noise);
            steps += 1;
            let smooth = near.and_then(|near| self.smooth_sparsity(&near, reach));
            let spaced = self.spacing(level, reach);
            let sparsity = smooth.filter(|own| own.relative_error < spaced.relative_error).unwrap_or(spaced);
            let error = (prob - found).abs() * sparsity.relative_error;
            let is_close = error < TUNING.negligible_step * noise.max(TUNING.probability_rounding);
            // A plain indicator's expansion may still move it as far as the whole of its noise.
            if is_close || below.kink.is_none() || steps == TUNING.most_steps {
                break (below, sparsity);
            }
            level += probit_step(found, prob, Normal::standard().pdf(probit(found)) * sparsity.value);
        };
        let kinks = Vec::from_iter(below.kink);
        let Answer { reduced, unseen, share_left, given_scales } =
            self.expanded(&below.entries, below.unseen, &kinks, [f64::NEG_INFINITY, level]);
        let last_step = (prob - reduced.mean) * sparsity.value;
        let noise = dot(&reduced.residuals, &reduced.residuals).sqrt() / self.layout.last().weight * sparsity.value;
        // The distribution function bends as the Gaussian's does.
        let relative_error = sparsity.relative_error.hypot(last_step * level.hypot(1.0) / 2.0);
        let solver = last_step.hypot(noise) * relative_error * self.strand.share().sqrt();
        let unseen = Unseen { solver, ..unseen.times(-sparsity.value) };
        let reduced = reduced.linearised(level + last_step, -sparsity.value);
        let given_scales = given_scales.map(|GivenScales { entries, .. }| GivenScales {
            entries: entries.into_iter().map(|found| level + (prob - found) * sparsity.value).collect(),
            slope_error: Some(relative_error),
        });
        (last_step.abs() < TUNING.longest_step).then_some(Answer { reduced, unseen, share_left, given_scales })
    }

    /// A level that is nearer to the quantile than the plain `guess`, if that comes cheaply. It saves a step's windows.
    fn start(&self, prob: f64, guess: f64) -> f64 {
        let Some(Follower { surrogate, .. }) = self.sets.follower.as_ref().filter(|_| !self.sets.is_irregular) else {
            return guess;
        };
        let series = surrogate.reduced_event_of(self.sets.values, &self.sets.fit.scope, &surrogate.crossings(guess));
        // The guess rests on the draws of all strands.
        let is_better = self.layout.variance(&series) < prob * (1.0 - prob) * self.strand.share() / 2.0;
        // The integrand is roughly standard Gaussian.
        if is_better { guess + probit_step(self.layout.weighted_mean(&series), prob, 1.0) } else { guess }
    }

    /// From the density, if that is known well, and holds over this `reach` in probability.
    fn smooth_sparsity(&self, near: &Near<'_>, reach: f64) -> Option<Sparsity> {
        let Mismatch { window, series: mut entries, bias } = near.mismatch_of_densities();
        entries.add(window.slope * near.density_at(window.level) / near.density, &near.rise);
        let density = self.layout.weighted_mean(&entries);
        // One central difference is off by about the square of its step.
        let variance = self.layout.variance(&entries) / self.layout.last().effective
            + bias.squared()
            + (density * TUNING.step.powi(2)).powi(2);
        // The slope may change from one window to the next.
        let relative_error = (variance.sqrt() / density).hypot((reach / density / window.width).min(1.0).powi(2));
        (density > 2.0 * variance.sqrt()).then_some(Sparsity { value: density.recip(), relative_error })
    }

    /// From the draws within this `reach` of `level`, in probability. It holds across gaps and flat stretches.
    fn spacing(&self, level: f64, reach: f64) -> Sparsity {
        let (ordered, draws) = (&self.sets.ranks.ordered, self.layout.last().effective);
        let (middle, reach) = (ordered.level_of(level), reach.max(TUNING.least_spacing / draws));
        let [low, high] = [(middle - reach).max(0.0), (middle + reach).min(1.0)];
        let sides = [level - ordered.at_level(low), ordered.at_level(high) - level];
        let value = (sides[0] + sides[1]) / (high - low);
        let imbalance = (sides[1] - sides[0]) / (sides[0] + sides[1] + f64::MIN_POSITIVE);
        Sparsity { value, relative_error: (draws * (high - low)).sqrt().recip().hypot(imbalance) }
    }

    /// With further controls taken off the `entries` for the event that the integrand lies between two `limits`.
    fn expanded(&mut self, entries: &[f32], unseen: Unseen, kinks: &[f32], [low, high]: [f64; 2]) -> Answer {
        let prob = self.layout.weighted_mean(entries);
        let plain_variance = (prob * (1.0 - prob)).max(0.0);
        // Too few draws would show whether the controls fit a rarer event.
        let rare = TUNING.few_beyond / 2.0;
        let reduced = match plain_variance * self.layout.last().effective > rare {
            true => self.sets.fit.expand(entries, kinks, plain_variance),
            false => Reduced::new(self.layout, entries, None),
        };
        let is_in = |slot: usize| match &reduced.conditional {
            Some(chances) => f64::from(chances[slot] / self.layout.roots[slot]),
            None => f64::from((low..=high).contains(&self.sets.values[slot].into())),
        };
        let source =
            |slot: usize| if reduced.conditional.is_some() { is_in(slot) } else { self.sets.values[slot].into() };
        let (tier, left) = (self.layout.last(), dot(&reduced.residuals, &reduced.residuals));
        let bending = left.sqrt() / tier.weight * TUNING.bent_draws / (plain_variance * tier.effective).max(rare);
        let tails = unseen.tails.hypot(bending * self.strand.share().sqrt());
        let unseen = Unseen { tails, missed: self.strand.missed(reduced.mean, is_in, source), ..unseen };
        let share_left = left / tier.weight / plain_variance;
        let conditional = reduced.conditional.as_ref().filter(|_| self.strand.has_few_scales());
        let given_scales = conditional.map(|own| GivenScales { entries: self.strand.entries(own), slope_error: None });
        Answer { reduced, unseen, share_left, given_scales }
    }

    fn widest(&self) -> f64 {
        TUNING.width * (4000.0 / self.strand.all_draws as f64).powf(0.125)
    }

    /// `None` if no surrogate reaches this `level`.
    fn near(&self, level: f64) -> Option<Near<'_>> {
        let (Follower { surrogate, calibration, is_calibrated }, width) = (self.sets.follower.as_ref()?, self.widest());
        let line = |level: f64| if *is_calibrated { calibration.apply(level) } else { level };
        let slope = (line(level + width) - line(level - width)) / (2.0 * width);
        let widest = (slope > 0.0).then_some(Window::new(line(level), slope, width))?;
        let scatter = self.sets.ranks.scatter(&surrogate.values, level);
        let ladder = Ladder::new(self.layout, [self.sets.values, &surrogate.values], level, scatter, widest);
        let own_level = ladder.narrowest().level;
        // The calibration is level beyond the draws.
        let exact_level = f64::from(scatter.map_or(own_level, |_| calibration.apply(level)) as f32);
        let crossings = surrogate.crossings(own_level);
        let rise = surrogate.rise(&self.sets.fit.scope, &crossings, TUNING.step);
        let density = self.layout.weighted_mean(&rise);
        Some(Near { surrogate, ladder, level, exact_level, crossings, rise, density })
    }

    /// P(f ≤ `level`), with no jump if the surrogate can cancel it.
    fn below(&self, level: f64, near: Option<&Near<'_>>) -> Series {
        let mut plain = Column::spare(self.layout.len());
        let (out, values, roots) = (&mut *plain, self.sets.values, &*self.layout.roots);
        lanewise!(out.len(), |at| at
            .set(out, at.splat(level as f32).if_below(at.get(values), at.splat(0.0), at.get(roots))));
        let unseen_draws = UNSEEN_DRAWS / self.layout.last().effective * self.strand.share();
        let plain = Series { entries: plain, unseen: Unseen { tails: unseen_draws, ..Unseen::default() }, kink: None };
        let Some(near) = near else { return plain };

        let Mismatch { window, series, bias } = near.ladder.for_probability(near.density, near.exact_level);
        let crossings = near.surrogate.crossings_from(&near.crossings, window.level);
        let mut entries = near.surrogate.reduced_event(&self.sets.fit.scope, &crossings);
        entries.add(1.0, &series);
        let prob = self.layout.weighted_mean(&entries);
        let Some(extrapolation) = self.extrapolation(near, window, prob) else { return plain };
        // No window averages out a kink or a ripple that is known to be there.
        let unseen_mismatch =
            if window.width > 0.0 && !self.sets.is_irregular { 0.0 } else { near.ladder.unseen_mismatch(near.density) };
        let unseen = Unseen {
            smoothing: bias,
            tails: (extrapolation * prob.min(1.0 - prob)).hypot(unseen_mismatch * self.strand.share().sqrt()),
            rounding: TUNING.probability_rounding.hypot(TUNING.level_rounding * near.density),
            ..Unseen::default()
        };
        let kinked = Series { entries, unseen, kink: Some(self.layout.mean(&crossings.places) as f32) };
        let risk = |own: &Series| {
            self.layout.variance(&own.entries) / self.layout.last().effective + own.unseen.variance().total()
        };
        if risk(&kinked) < risk(&plain) { kinked } else { plain }
    }

    fn density(&self, near: &Near<'_>) -> Option<Series> {
        let (scope, Mismatch { window, series, bias }) = (&self.sets.fit.scope, near.mismatch_of_densities());
        // Richardson's extrapolation leaves a bias of the fourth order, which is below the rounding.
        let crossings = near.surrogate.crossings_from(&near.crossings, window.level);
        let rise = |times: f64| near.surrogate.rise(scope, &crossings, times * TUNING.step);
        let is_known = window.level == near.ladder.narrowest().level;
        let (fine, coarse) = (if is_known { near.rise.clone() } else { rise(1.0) }, rise(2.0));
        let own = self.layout.weighted_mean(&fine);
        let mut entries = series;
        entries.add(window.slope * 4.0 / 3.0, &fine);
        entries.add(-window.slope / 3.0, &coarse);
        let density = self.layout.weighted_mean(&entries);
        let extrapolation = self.extrapolation(near, window, Normal::standard().cdf(window.level))?;
        let unseen = Unseen {
            smoothing: bias.at_least(near.density.abs() * self.roughness(near, window)?),
            tails: extrapolation * density.abs(),
            rounding: window.slope * (TUNING.probability_rounding / TUNING.step)
                + TUNING.level_rounding * density.abs(),
            ..Unseen::default()
        };
        // A surrogate that turns back before this level gives no density there, but a negative number.
        (own.min(density) > 0.0).then_some(Series { entries, unseen, kink: None })
    }

    /// How far a calibration's slope in the middle of a `window` is from the window's own, if the value is irregular.
    ///
    /// `None` in a tail whose draws are too sparse to show that.
    fn roughness(&self, near: &Near<'_>, window: Window) -> Option<f64> {
        let Some(Follower { calibration, .. }) = self.sets.follower.as_ref().filter(|_| self.sets.is_irregular) else {
            return Some(0.0);
        };
        let (level, reach) = (self.sets.ranks.ordered.level_of(near.level), window.width / 4.0);
        let slope = (calibration.apply(near.level + reach) - calibration.apply(near.level - reach)) / (2.0 * reach);
        let beyond = level.min(1.0 - level) * self.layout.last().effective;
        (beyond > TUNING.few_beyond).then_some((slope - window.slope).abs())
    }

    /// The share by which the tail beyond a level with this `prob` may be wrong, for want of draws to show its misfit.
    ///
    /// A score that is off by m over a distance Δ changes a density by the factor exp(mΔ), and a surrogate that is off
    /// by r changes a Gaussian tail at c by exp(rc). Both are measured at the rim of the draws, and taken to grow.
    /// Further out the surrogate also levels off, which no draw at the rim shows.
    fn extrapolation(&self, near: &Near<'_>, window: Window, prob: f64) -> Option<f64> {
        let (tail, is_upper) = (prob.min(1.0 - prob), prob > 0.5);
        if tail.is_nan() || tail <= TUNING.probability_rounding {
            return None;
        }
        let rim = self.rims[usize::from(is_upper)]
            .get_or_init(|| near.surrogate.rim(&self.sets.fit.scope, self.sets.values, &self.sets.ranks, is_upper));
        let depth = (-Normal::standard().inverse_cdf(tail)).max(1.0);
        let distance = ((near.level - rim.level) * window.slope * if is_upper { 1.0 } else { -1.0 }).max(0.0);
        let miss = |&slot: &usize| {
            let line = window.level + window.slope * (f64::from(self.sets.values[slot]) - near.level);
            (f64::from(near.surrogate.values[slot]) - line).powi(2)
        };
        let misfit = (rim.slots.iter().map(miss).sum::<f64>() / rim.slots.len() as f64).sqrt();
        let beyond = tail * self.layout.last().effective / self.strand.share();
        let share = (rim.score_misfit * (distance + depth.recip())).hypot(misfit * depth) * (1.0 + distance);
        let share = share.hypot(near.surrogate.levelling(self.layout, &near.crossings) * depth);
        let share = share * (-beyond / TUNING.few_beyond).exp();
        (share < TUNING.most_extrapolation).then_some(share)
    }
}

fn probit(share: f64) -> f64 {
    Normal::standard().inverse_cdf(share.clamp(1e-9, 1.0 - 1e-9))
}

/// The move of a level that takes its probability `from` one share `to` another, at this `rate` for each unit of probit.
///
/// On that scale the distribution function is nearly straight, even in a tail.
fn probit_step(from: f64, to: f64, rate: f64) -> f64 {
    ((probit(to) - probit(from)) * rate).clamp(-TUNING.longest_step, TUNING.longest_step)
}

/// The surrogate about one `level` of the integrand.
struct Near<'a> {
    surrogate: &'a Surrogate,
    ladder: Ladder<'a>,
    level: f64,
    /// The surrogate's level at which the two events differ least.
    exact_level: f64,
    /// At the narrowest window's level.
    crossings: Crossings,
    /// A series for the surrogate's density there, and its mean.
    rise: Column,
    density: f64,
}

impl Near<'_> {
    /// The surrogate's, at a nearby `level` of its own. It is roughly standard Gaussian.
    fn density_at(&self, level: f64) -> f64 {
        self.density * ((self.ladder.narrowest().level.powi(2) - level.powi(2)) / 2.0).exp()
    }

    fn mismatch_of_densities(&self) -> Mismatch {
        self.ladder.for_density(|level| self.density_at(level))
    }
}

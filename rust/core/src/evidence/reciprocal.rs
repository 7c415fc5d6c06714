//! Reciprocal importance sampling: 1/Z = E\[q/p̃\] over the chains, with no call of the model (Gelfand and Dey, 1994).
//!
//! A map is too dense at the draws that it was fitted on. So each half of the chains takes the map of the other.

use super::series::Run;
use super::tails::{Tail, Watched};
use super::{LogEvidence, split};
use crate::auto::{Auto, Effort, Prepared};
use crate::context::Context;
use crate::data::{Inputs, Problem, RowMajor, Sample, centre_and_spread, describe_row, exponentials};
use crate::elimination::Subject;
use crate::error::{Error, Result};
use crate::error_bar::Variance;
use crate::fresh::{Base, Weights, fit_map, mapped, pareto_k, require_consistency, wave_len};
use crate::linalg::Matrix;
use crate::report::{Estimate, Notes, Warning};
use crate::split::blocks;
use crate::transport::{Points, Transport};

/// The draws on which the log densities are compared with the scores.
const COMPARED: usize = 1000;
/// Controls are sought in at most so many variables, if those have this share of the map's misfit.
const MOST_CONTROLLED: usize = 8;
const CONTROLLED_SHARE: f64 = 0.3;
/// Log-normal ratios with this sd have a Pareto k near 0.5 in thousands of draws. A map that is so poor also has mass
/// where the posterior has none, which no draw shows.
const MOST_SD: f64 = 1.0;
/// The two halves' estimates differ by more than so many standard errors once in 400 times.
const DISAGREEMENT: f64 = 3.0;

pub(super) fn estimate(
    auto: &Auto,
    problem: &Problem<'_>,
    log_densities: &[f64],
    context: &Context,
) -> Result<Estimate> {
    require_finite(problem, log_densities)?;
    let prepared = Prepared::new(problem, auto, context)?;
    let modes = prepared.geometry.as_ref().map_or(1, |geometry| geometry.survey.modes);
    let is_sound = prepared.check.passed() && modes == 1;
    let [early, late] = &split(&problem.sample, 0.5);
    let half = |[fitted, held_out]: [&Sample<'_>; 2]| {
        let transport = &fit_map(problem, fitted, auto.effort.terms(), context)?;
        let some = held_out.thinned(COMPARED);
        if is_sound {
            let logs = (&at_rows(log_densities, &some)[..], "`log_densities`");
            require_consistency((problem, transport), &Points::of(problem, &some, context)?, logs, context)?;
        }
        // In so few variables, a larger fit gains little for much more time.
        let auto = Auto { effort: Effort::Low, ..Auto::default() };
        let has_scores = is_sound && problem.has_exact_scores();
        let ratios = Ratios::new((problem, transport), log_densities, context)?;
        Half::new(has_scores.then_some(&auto), (problem, &ratios), [fitted, held_out], context)
    };
    let halves = [half([early, late])?, half([late, early])?];

    let mut notes = Notes::default();
    notes.add("log_ratio_sd", halves[0].sd.max(halves[1].sd));
    notes.add("pareto_k", halves[0].pareto_k.max(halves[1].pareto_k));
    notes.warnings.extend(prepared.check.warning());
    notes.warnings.extend((modes > 1).then(|| {
        Warning::reliability(format!(
            "The draws have {modes} separated modes, and one map cannot follow them. The marginal likelihood may be off \
             by far more than its error bar. {WITH_A_MODEL}"
        ))
    }));
    notes.warnings.extend(doubts(problem, &halves));
    halves.iter().flat_map(|half| &half.warnings).for_each(|warning| notes.warn_once(warning.clone()));
    Ok(combined(&halves).report("reciprocal importance sampling with the map", log_densities, notes))
}

const WITH_A_MODEL: &str = "Pass `model`, which allows bridge sampling.";

fn require_finite(problem: &Problem<'_>, log_densities: &[f64]) -> Result<()> {
    let len = problem.sample.len();
    if log_densities.len() != len {
        let given = log_densities.len();
        return Err(Error::Input(format!(
            "`log_densities` has {given} entries. Give one for each of the {len} draws."
        )));
    }
    let Some(row) = log_densities.iter().position(|log| !log.is_finite()) else { return Ok(()) };
    Err(Error::Input(format!(
        "`log_densities` is {} at {}, where the sampler cannot have been. Check that it belongs to these draws.",
        log_densities[row],
        describe_row(row, &problem.sample.chains)
    )))
}

/// The entries of a `column` for all draws that belong to a `sample`.
fn at_rows(column: &[f64], sample: &Sample<'_>) -> Vec<f64> {
    let rows = sample.all_rows();
    (0..rows.len()).map(|i| column[rows.get(i)]).collect()
}

/// What one map makes of all draws.
struct Ratios {
    /// log q − log p̃
    logs: Vec<f64>,
    watched: Vec<Watched>,
    /// So many of those come first that controls are sought in.
    controlled: usize,
}

impl Ratios {
    fn new((problem, transport): (&Problem<'_>, &Transport), log_densities: &[f64], context: &Context) -> Result<Self> {
        let (Base { watched, scales, .. }, len) = (Base::of(transport), log_densities.len());
        context.admit((len * (2 * watched.len() + 8)) as f64, format!("Mapping {len} draws"), "fewer draws")?;
        let noise = |variables: &[usize]| variables.iter().map(|&k| transport.variables[k].noise).sum::<f64>();
        let count = if transport.order.len() <= MOST_CONTROLLED { watched.len() } else { scales };
        let can_help = noise(&watched[..count]) > CONTROLLED_SHARE * noise(&transport.order);
        let watched = watched.into_iter().map(|variable| Watched { variable, y: Vec::new(), scores: Vec::new() });
        let mut all =
            Self { logs: Vec::new(), watched: watched.collect(), controlled: if can_help { count } else { 0 } };
        for rows in blocks(0..len, wave_len(transport.order.len())) {
            context.set_progress(rows.start as f64 / len as f64);
            let points = Points::of(problem, &problem.sample.subset(&rows.clone().collect::<Vec<_>>()), context)?;
            let (points, logs) = mapped(transport, &points, context)?;
            all.logs.extend(logs.iter().zip(&log_densities[rows]).map(|(q, p)| q - p));
            for Watched { variable, y, scores } in &mut all.watched {
                // Where the map overflowed, the ratio is zero and its variables say nothing.
                let usable = |number: &f64| if (*number as f32).is_finite() { *number } else { 0.0 };
                y.extend(points.draws[*variable].iter().map(usable));
                scores.extend(points.scores[*variable].iter().map(usable));
            }
        }
        Ok(all)
    }

    /// The mean of a `series` along the `held_out` draws, with Stein controls in the first watched variables.
    fn controlled_mean(
        &self,
        auto: &Auto,
        series: &[f64],
        held_out: &Sample<'_>,
        context: &Context,
    ) -> Result<Estimate> {
        let rows = held_out.all_rows();
        let table = |of: fn(&Watched) -> &[f64]| {
            Matrix::from_fn(rows.len(), self.controlled, |i, j| of(&self.watched[j])[rows.get(i)])
        };
        let (draws, scores, values) = (table(|own| &own.y), table(|own| &own.scores), RowMajor::new(series, 1)?);
        let run = Run::of(held_out);
        let inputs = Inputs::new(&draws, &scores).with_values(&values).with_chains(&run.chains);
        let inputs = run.log_weights.as_deref().into_iter().fold(inputs, Inputs::with_log_weights);
        auto.estimate(&Problem::new(inputs, context)?, context)
    }
}

/// The estimate from one half of the draws.
struct Half {
    evidence: LogEvidence,
    /// Of the log ratios.
    sd: f64,
    pareto_k: f64,
    is_poor: bool,
    tails: Vec<Tail>,
    warnings: Vec<Warning>,
}

impl Half {
    /// Controls are tried if there is an `auto` for them.
    fn new(
        auto: Option<&Auto>,
        (problem, ratios): (&Problem<'_>, &Ratios),
        [fitted, held_out]: [&Sample<'_>; 2],
        context: &Context,
    ) -> Result<Self> {
        let logs = at_rows(&ratios.logs, held_out);
        let weights = Weights::new(&logs);
        if weights.effective == 0.0 {
            return Err(Error::Numerical(format!("The map gives no density to half of the draws. {WITH_A_MODEL}")));
        }
        let series = exponentials(&logs, weights.log_mean);
        let average = Run::of(held_out).average(&series, context)?;
        let (plain, plain_variance) = (-weights.log_mean - average.mean.ln(), average.log_variance());
        let mut evidence = LogEvidence {
            estimate: plain,
            variance: plain_variance,
            plain,
            plain_variance,
            effective: average.effective,
        };

        let normalised: Vec<f64> = ratios.logs.iter().map(|log| (log + plain).max(-FLOOR)).collect();
        let [(_, seen), (centre, sd)] = [fitted, held_out].map(|part| centre_and_spread(&at_rows(&normalised, part)));
        let (seen, sd, pareto_k) = (seen.unwrap_or(0.0), sd.unwrap_or(0.0), pareto_k(&logs));
        let is_poor = sd > MOST_SD || weights.are_too_heavy(pareto_k);
        if let Some(auto) = auto.filter(|_| ratios.controlled > 0 && !is_poor) {
            let Estimate { mean, mcse, .. } = ratios.controlled_mean(auto, &series, held_out, context)?;
            let noise = (mcse[0] / mean[0]).powi(2);
            if mean[0] > 0.0 && noise < plain_variance.total() {
                evidence.estimate = -weights.log_mean - mean[0].ln();
                evidence.variance = Variance { noise, ..Variance::default() };
            }
        }

        // What the coefficients' noise adds to one half's ratios, it adds to the other's too, so that part counts twice.
        // It raises their variance on new draws by as much as it lowers that on the fitted ones.
        let factor = 1.0 + ((1.0 - (seen / sd).powi(2)) / 2.0).max(0.0);
        (evidence.variance, evidence.plain_variance) = (evidence.variance.times(factor), plain_variance.times(factor));
        let tails = Tail::all(&ratios.watched, &normalised, &Run::of(&problem.sample), context)?;
        // Log-normal ratios have a mean of one if their logarithms' is −sd²/2. Too few draws fall short of it.
        let unseen = if is_poor { (centre + sd * sd / 2.0).powi(2) } else { 0.0 };
        let missed = tails.iter().map(|tail| tail.bias.powi(2)).sum::<f64>() + unseen;
        let evidence = evidence.widened(Variance { missed, ..Variance::default() });
        Ok(Self { evidence, sd, pareto_k, is_poor, tails, warnings: average.warnings })
    }
}

/// A ratio below the exponential of minus this adds nothing to their mean, and would only inflate their logarithms' sd.
const FLOOR: f64 = 10.0;

/// With weights by their precision, since one map may have failed. Their noise averages out, and their biases do not.
fn combined(halves: &[Half; 2]) -> LogEvidence {
    let [first, second] = halves.each_ref().map(|half| half.evidence);
    let totals = [first, second].map(|half| half.variance.total() + f64::MIN_POSITIVE);
    let share = totals[1] / (totals[0] + totals[1]);
    let mix = |first: f64, second: f64| share * first + (1.0 - share) * second;
    let join = |first: Variance, second: Variance| Variance {
        missed: mix(first.missed.sqrt(), second.missed.sqrt()).powi(2),
        ..first.times(share * share) + second.times((1.0 - share).powi(2))
    };
    let gap = first.estimate - second.estimate;
    let is_disputed = gap * gap > DISAGREEMENT.powi(2) * (totals[0] + totals[1]);
    let both = LogEvidence {
        estimate: mix(first.estimate, second.estimate),
        variance: join(first.variance, second.variance),
        plain: mix(first.plain, second.plain),
        plain_variance: join(first.plain_variance, second.plain_variance),
        effective: first.effective + second.effective,
    };
    both.widened(Variance { disagreement: if is_disputed { gap * gap / 4.0 } else { 0.0 }, ..Variance::default() })
}

/// About the map of the more precise half.
fn doubts(problem: &Problem<'_>, halves: &[Half; 2]) -> Vec<Warning> {
    let half = &halves[usize::from(halves[1].evidence.variance.total() < halves[0].evidence.variance.total())];
    let poor = Warning::reliability(format!(
        "The map fits this posterior poorly: the logarithms of its ratios to the posterior have an sd of {:.2}, and the \
         ratios have Pareto k = {:.2}. The marginal likelihood may be off by more than its error bar. {WITH_A_MODEL}",
        half.sd, half.pareto_k
    ));
    let describe = |tail: &Tail| {
        let subject = Subject::of(problem, tail.variable);
        subject.warning(format!(
            "The scores put {:.1}% of the posterior {} every draw of {}, as in the neck of a funnel or beyond a bound. The error \
             bar was widened, but the marginal likelihood may be off by more. {WITH_A_MODEL}",
            100.0 * tail.mass,
            if tail.is_lower == subject.rises { "below" } else { "above" },
            subject.name
        ))
    };
    let longest = half.tails.iter().filter(|tail| tail.is_long).max_by(|a, b| a.mass.total_cmp(&b.mass));
    half.is_poor.then_some(poor).into_iter().chain(longest.map(describe)).collect()
}

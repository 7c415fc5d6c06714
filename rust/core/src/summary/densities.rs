//! Marginal densities: the derivative of the reduced distribution function, beside a kernel estimate.

use nalgebra::{Matrix2, Vector2};

use super::answers::{Questions, ask};
use super::figure::Figure;
use super::kernel_estimate::kernel_estimate;
use super::link::Link;
use super::marginals::{Marginal, survey};
use crate::auto::Prepared;
use crate::context::Context;
use crate::elimination::Question;
use crate::error::Result;
use crate::error_bar::Contrast;
use crate::report::{Notes, Warning};

/// The points of a grid that the caller did not give.
pub(super) const POINTS: usize = 129;
/// Points count as neighbours within this share of the distance between the quartiles.
const NEIGHBOURHOOD: f64 = 0.15;

/// One integrand's density.
pub(super) struct Curve {
    pub points: Vec<f64>,
    /// NaN if it has no density.
    pub figures: Vec<Figure>,
    link: Option<Link>,
    neighbourhood: f64,
}

/// `at` the same points for all integrands, or else on a grid over each one's draws, where it integrates to one.
pub(super) fn densities(
    prepared: &Prepared<'_>,
    at: Option<&[f64]>,
    notes: &mut Notes,
    context: &Context,
) -> Result<Vec<Curve>> {
    let mut curves = survey(&prepared.problem.sample, |_, column| Curve::plain(column, at), context)?;
    let answers = ask(prepared, &curves.iter().map(Curve::questions).collect::<Vec<_>>(), context)?;
    for (curve, answers) in curves.iter_mut().zip(answers) {
        let Some(link) = curve.link else { continue };
        for ((figure, &point), answer) in curve.figures.iter_mut().zip(&curve.points).zip(answers) {
            if let Some(answer) = answer {
                // The controls resolve spikes that are far too narrow for the kernel, and so show its bias.
                let variance = answer.mcse.powi(2) + figure.mcse.powi(2);
                let bias = Contrast { difference: answer.estimate - figure.plain, variance }.excess();
                // What biases their own window biases the kernel's wider one too.
                let bias = bias.sqrt().max(answer.smoothing);
                *figure = Figure::plain(figure.plain, figure.mcse.hypot(bias), figure.plain_ess);
                figure.improve(answer);
            }
            *figure = figure.map(|density, mcse| (density.max(0.0) * link.slope(point), mcse * link.slope(point)));
        }
        if at.is_none() {
            curve.steady(|figure| (&mut figure.estimate, figure.mcse));
            curve.steady(|figure| (&mut figure.plain, figure.plain_mcse));
            curve.normalise();
        }
    }
    let message = "Values that are discrete or constant have no density. Use probability() for them.";
    let without = (0..curves.len()).filter(|&j| curves[j].link.is_none()).collect();
    notes.warnings.extend(Warning::reliability(message).about(without));
    Ok(curves)
}

impl Curve {
    /// The kernel estimate, on the scale of the link.
    fn plain(column: &Marginal<'_>, at: Option<&[f64]>) -> Self {
        let range = [column.ordered.least(), column.ordered.most()];
        let has_atoms = column.ordered.is_integer()
            || column.ordered.ties_within(range[0], range[1]).most_visits > 2 + column.values.len() / 20;
        let link = column.link.filter(|_| !has_atoms);
        let grid = |k: usize| {
            let share = k as f64 / (POINTS - 1) as f64;
            let between = |[low, high]: [f64; 2]| low * (1.0 - share) + high * share;
            link.map_or(between(range), |link| link.invert(between(range.map(|end| link.apply(end)))))
        };
        let points: Vec<f64> = at.map_or_else(|| (0..POINTS).map(grid).collect(), Vec::from);
        let figures = match link {
            Some(link) => kernel_estimate(column, link, &points, at.is_none()),
            None => vec![Figure::plain(f64::NAN, f64::NAN, f64::NAN); points.len()],
        };
        let neighbourhood = NEIGHBOURHOOD * (column.ordered.quantile(0.75) - column.ordered.quantile(0.25));
        Self { points, figures, link, neighbourhood }
    }

    /// Near a bound the link spreads a few draws over many points. Those move, within their error, to the line through
    /// their neighbours that are clearly more precise. `part` picks a height and its error.
    fn steady(&mut self, part: fn(&mut Figure) -> (&mut f64, f64)) {
        let before: Vec<(f64, f64)> = self.figures.iter_mut().map(part).map(|(height, mcse)| (*height, mcse)).collect();
        for ((height, mcse), point) in self.figures.iter_mut().map(part).zip(&self.points) {
            let mut normal = Matrix2::new(1.0, 0.0, 0.0, 1.0);
            let mut moves = Vector2::zeros();
            for (&(other, error), at) in before.iter().zip(&self.points) {
                let distance = (at - point) / self.neighbourhood;
                if distance.abs() < 1.0 && error > 0.0 && 2.0 * error < (other / *height).min(1.0) * mcse {
                    let row = Vector2::new(1.0, distance) * (mcse / error);
                    normal += row * row.transpose();
                    moves += row * ((other - *height) / error);
                }
            }
            let in_errors = normal.cholesky().map_or(0.0, |factor| factor.solve(&moves)[0]);
            if in_errors.is_normal() {
                *height = (*height + mcse * in_errors.clamp(-2.0, 2.0)).max(0.0);
            }
        }
    }

    fn questions(&self) -> Questions {
        let question = |&point: &f64| Some(Question::Density { at: self.link?.apply(point) });
        Questions { link: self.link, list: self.points.iter().filter_map(question).collect() }
    }

    /// By the trapezoid rule. What that changes counts as error.
    fn normalise(&mut self) {
        let area = |height: fn(&Figure) -> f64| {
            let pieces = self.points.windows(2).zip(self.figures.windows(2));
            pieces.map(|(x, y)| (x[1] - x[0]) * f64::midpoint(height(&y[0]), height(&y[1]))).sum::<f64>()
        };
        let (own, plain) = (area(|figure| figure.estimate), area(|figure| figure.plain));
        for figure in &mut self.figures {
            figure.mcse = figure.mcse.hypot(figure.estimate * (own.recip() - 1.0));
            figure.estimate /= own;
            figure.plain /= plain;
        }
    }
}

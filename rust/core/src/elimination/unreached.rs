//! What to tell the user of a tail that the chains did not enter.

use super::edges::Edge;
use crate::data::{Problem, Sample, read, read_columns};
use crate::report::Warning;

/// The evenly spaced draws that stand for the bulk.
const TYPICAL_DRAWS: usize = 64;
/// In a neck, this share of the scores and two more are so many times their usual size: either many, or a few by far.
/// Chance does that to 5% and to 0.01% of them.
const NARROWINGS: [(f64, f64); 2] = [(0.15, 1.7), (0.002, 3.5)];

/// Whether other coordinates are far narrower at the draws of this `rim` than in the bulk. That is what stops a sampler.
pub(super) fn narrows(problem: &Problem<'_>, rim: &Sample<'_>) -> bool {
    let sizes = |sample: &Sample<'_>| {
        let [_, mut scores] = problem.space.given_axes(&sample.all_rows(), 0..problem.space.dimension());
        let median_size = |j: usize| {
            let column = scores.col_as_slice_mut(j);
            column.select_nth_unstable_by(column.len() / 2, |a, b| a.abs().total_cmp(&b.abs())).1.abs()
        };
        (0..problem.space.dimension()).map(median_size).collect::<Vec<f64>>()
    };
    let (at_rim, usual) = (sizes(rim), sizes(&problem.sample.thinned(TYPICAL_DRAWS)));
    NARROWINGS.iter().any(|&(share, factor)| {
        let count = at_rim.iter().zip(&usual).filter(|&(own, usual)| *own > factor * usual).count();
        count as f64 >= 2.0 + (share * usual.len() as f64).floor()
    })
}

pub(super) fn neck_warning(problem: &Problem<'_>, neck: &Edge) -> Warning {
    warning(problem, neck, |name, is_lower| {
        let advice = match is_lower {
            true => "If it is a scale whose effects are centred, write them in non-centred form.",
            false => {
                "If it is a scale whose effects are non-centred, the data pin them down, so centre them. If it is a \
                 precision, write its effects in non-centred form."
            }
        };
        format!(
            "The draws lack at least {:.1}% of the posterior, in the {} tail of {name}, as in the neck of a funnel that \
             the sampler cannot enter. The error bars were widened, but all figures may be biased. `refine` can fill it \
             with fresh draws from the model. {advice} A higher target acceptance rate may help too.",
            100.0 * neck.missing,
            if is_lower { "lower" } else { "upper" },
        )
    })
}

pub(super) fn bound_warning(problem: &Problem<'_>, bound: &Edge) -> Warning {
    warning(problem, bound, |name, is_lower| {
        format!(
            "The scores put at least {:.1}% of the posterior {} every draw of {name}, as at a bound where the density \
             does not vanish. The error bars were widened. If there is such a bound, pass draws on an unconstrained \
             scale, with their scores there.",
            100.0 * bound.missing,
            if is_lower { "below" } else { "above" },
        )
    })
}

/// The `message` takes the name that the user knows, and whether the edge is that one's lower.
fn warning(problem: &Problem<'_>, edge: &Edge, message: impl Fn(&str, bool) -> String) -> Warning {
    let subject = Subject::of(problem, problem.space.axes[edge.axis].column);
    subject.warning(message(&subject.name, edge.is_lower == subject.rises))
}

/// What to call a coordinate: the integrand that is a monotone function of it, if there is one. The user knows that one.
pub(crate) struct Subject {
    pub name: String,
    /// Whether it rises with the coordinate.
    pub rises: bool,
    integrand: Option<usize>,
}

impl Subject {
    pub fn of(problem: &Problem<'_>, column: usize) -> Self {
        let some = problem.sample.thinned(TYPICAL_DRAWS);
        let rows = some.all_rows();
        let (draws, values) = (read_columns(problem.space.tables()[0], &rows, &[column]), read(some.table(), &rows));
        let mut order: Vec<usize> = (0..rows.len()).collect();
        order.sort_by(|&a, &b| draws[(a, 0)].total_cmp(&draws[(b, 0)]));
        order.dedup_by_key(|row| draws[(*row, 0)]);
        let moves = |j: usize, sign: f64| {
            order.windows(2).all(|pair| sign * (values[(pair[1], j)] - values[(pair[0], j)]) > 0.0)
        };
        let first_with = |sign: f64| Some(((0..values.ncols()).find(|&j| moves(j, sign))?, sign));
        match [1.0, -1.0].into_iter().find_map(first_with) {
            Some((j, sign)) => {
                Self { name: format!("column {j} of the values"), rises: sign > 0.0, integrand: Some(j) }
            }
            None => Self { name: format!("coordinate {}", problem.names.of(column)), rises: true, integrand: None },
        }
    }

    /// With a `message` that uses its name.
    pub fn warning(&self, message: String) -> Warning {
        Warning { subject: self.integrand, ..Warning::reliability(message) }
    }
}

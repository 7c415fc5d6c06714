//! Why an identity failed: each likely mistake is undone in turn, to see which makes the identity hold.

use super::identities::{Evidence, Identity};
use crate::context::Context;
use crate::error::Result;
use crate::simd::dot;

/// A repaired identity counts as holding above this p-value.
const HOLDS: f64 = 1e-4;

/// The likely reason that scores fail Stein's identities.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Cause {
    /// They belong to other rows.
    RowsOutOfStep,
    /// They are gradients of the negative log density.
    FlippedSign,
    /// They belong to other coordinates.
    ColumnsOutOfOrder,
    /// The draws drift, or the chains disagree.
    NotConverged,
    /// The density does not vanish at an edge of the draws.
    Boundary,
    /// Their mean is not zero.
    MissingJacobian,
    /// They are too large or too small.
    WrongScale,
    /// None of the above explains it.
    OtherDensity,
}

impl Cause {
    /// A few words for the cause.
    pub fn name(self) -> &'static str {
        self.words().0
    }

    pub(super) fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::RowsOutOfStep => (
                "rows out of step",
                "Give each draw its own score: drop the same warm-up rows from both, and thin both alike.",
            ),
            Self::FlippedSign => (
                "flipped sign",
                "Pass the gradient of the log density, not of the potential energy: negate the scores.",
            ),
            Self::ColumnsOutOfOrder => ("columns out of order", "Put the columns of `scores` in the order of `draws`."),
            Self::NotConverged => {
                ("a chain that has not converged", "Discard the warm-up, or run the chains for longer.")
            }
            Self::Boundary => (
                "a boundary",
                "The density must vanish at the edges: pass draws on an unconstrained scale, with their scores there.",
            ),
            Self::MissingJacobian => (
                "a missing Jacobian",
                "Include the log Jacobian of each transform, and every term of the prior, in the density.",
            ),
            Self::WrongScale => (
                "wrong scale",
                "Differentiate the whole log density, Jacobian included and not averaged or tempered, in the draws' own units.",
            ),
            Self::OtherDensity => (
                "scores of another density, or a biased sampler",
                "Compare the scores with finite differences of the log density that was sampled.",
            ),
        }
    }
}

/// The cause for each of the `failed` coordinates of standardised evidence.
pub(super) fn diagnose(evidence: &Evidence<'_>, failed: &[usize], context: &Context) -> Result<Vec<Cause>> {
    let related = |draw: usize, score: usize| dot(evidence.psi.col_as_slice(draw), evidence.scores.col_as_slice(score));
    let norms: Vec<f64> = evidence.scores.col_iter().map(|column| column.norm_l2().max(f64::MIN_POSITIVE)).collect();
    let holds = |identity: Identity| Ok(evidence.p_values(&[identity], context)?[0] > HOLDS);
    // The score that opposes each draw most strongly, which should be its own.
    let partner = |draw: usize| {
        let strength = |score: &usize| related(draw, *score) / norms[*score];
        (0..evidence.dimension()).min_by(|a, b| strength(a).total_cmp(&strength(b))).unwrap_or(draw)
    };
    let is_related = |draw, score| holds(Identity::Unrelated { draw, score }).map(|holds: bool| !holds);

    let cause = |&j: &usize| {
        let (is_centred, is_paired, partner) =
            (holds(Identity::Centred(j))?, holds(Identity::own(j, 1.0))?, partner(j));
        let factor = -evidence.slope.col(j).sum() / related(j, j);
        let swapped = evidence.ratio_of_scales(j, partner);
        Ok(if !is_paired && factor < 0.0 && is_centred && holds(Identity::own(j, -1.0))? && is_related(j, j)? {
            Cause::FlippedSign
        } else if !is_paired
            && partner != j
            && is_related(j, partner)?
            && holds(Identity::Paired { draw: j, score: partner, factor: swapped })?
        {
            Cause::ColumnsOutOfOrder
        } else if drifts(evidence, j) {
            Cause::NotConverged
        } else if has_edge(evidence.draws.col_as_slice(j)) {
            Cause::Boundary
        } else if !is_centred {
            Cause::MissingJacobian
        } else if !is_paired && !is_related(j, j)? {
            Cause::RowsOutOfStep
        } else if !is_paired {
            if factor < 0.0 { Cause::FlippedSign } else { Cause::WrongScale }
        } else {
            Cause::OtherDensity
        })
    };
    failed.iter().map(cause).collect()
}

/// Whether the start of some chain, or a whole chain, lies away from the other draws.
fn drifts(evidence: &Evidence<'_>, coordinate: usize) -> bool {
    let draws = evidence.draws.col_as_slice(coordinate);
    let (mut rest, mut openings, mut endings) = (draws, Vec::new(), Vec::new());
    for &len in &evidence.sample.chains {
        let (chain, later) = rest.split_at(len);
        openings.push(&chain[..len.div_ceil(50)]);
        endings.push(&chain[len / 2..]);
        rest = later;
    }
    let mean = |part: &[f64]| part.iter().sum::<f64>() / part.len() as f64;
    let variance = |part: &[f64]| dot(part, part) / part.len() as f64 - mean(part).powi(2);
    let spread = (endings.iter().map(|part| variance(part)).sum::<f64>() / endings.len() as f64).max(0.0).sqrt();
    let centre = endings.iter().map(|part| mean(part)).sum::<f64>() / endings.len() as f64;
    let starts_away = openings.iter().any(|part| (mean(part) - centre).abs() > 4.0 * spread);
    starts_away || endings.iter().any(|part| (mean(part) - centre).abs() > spread)
}

/// Whether the draws are nearly as dense at one of their ends as in their middle.
fn has_edge(draws: &[f64]) -> bool {
    let mut sorted = draws.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted.dedup();
    let (len, outer) = (sorted.len(), (sorted.len() / 50).max(8));
    if len < 4 * outer {
        return false;
    }
    let middle_spacing = (sorted[3 * len / 4] - sorted[len / 4]) / (len / 2) as f64;
    let edge_width = (sorted[outer] - sorted[0]).min(sorted[len - 1] - sorted[len - 1 - outer]);
    edge_width < 3.0 * middle_spacing * outer as f64
}

//! Why an identity failed: each likely mistake is undone in turn, to see which makes the identity hold.

use super::identities::{Identity, IdentityTests};
use crate::context::Context;
use crate::error::Result;
use crate::simd::dot;

/// A repaired identity counts as holding above this p-value.
const HOLDS: f64 = 1e-4;
/// Causes are found one coordinate at a time; beyond this many the commonest one stands for the rest.
const MOST_DIAGNOSED: usize = 32;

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
    /// They are those of a Gaussian, and the draws are not, as when the density jumps.
    Jump,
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
            Self::Jump => (
                "a jump in the density",
                "The scores are exactly a Gaussian's, and the draws are not. A gradient cannot show a step in the log \
                 density, so smooth the step or give each side its own parameters.",
            ),
        }
    }
}

/// Pairs of a cause and a coordinate that explain the `failed` coordinates.
pub(super) fn diagnose(tests: &IdentityTests<'_>, failed: &[usize], context: &Context) -> Result<Vec<(Cause, usize)>> {
    let doctor = Diagnosis { tests, context };
    let everywhere = 0..tests.dimension();
    if failed.is_empty() {
        return Ok(Vec::new());
    }
    if doctor.holds(Identity::Trace { factor: -1.0 })?
        && !doctor.holds(Identity::Trace { factor: 1.0 })?
        && doctor.all_hold(-1.0)?
    {
        return Ok(everywhere.map(|j| (Cause::FlippedSign, j)).collect());
    }
    let mut faults = Vec::new();
    for &j in failed.iter().take(MOST_DIAGNOSED) {
        let cause = doctor.cause(j)?;
        faults.push((cause, j));
        faults.extend((cause == Cause::ColumnsOutOfOrder).then(|| (cause, doctor.partner(j))));
    }
    // These break the other coordinates' identities in arbitrary ways.
    for decisive in [Cause::NotConverged, Cause::ColumnsOutOfOrder] {
        if faults.iter().any(|fault| fault.0 == decisive) {
            faults.retain(|fault| fault.0 == decisive);
        }
    }
    if faults.iter().any(|fault| fault.0 != Cause::OtherDensity) {
        faults.retain(|fault| fault.0 != Cause::OtherDensity);
    }
    let commonest =
        faults.iter().map(|fault| fault.0).max_by_key(|&cause| faults.iter().filter(|fault| fault.0 == cause).count());
    faults.extend(commonest.iter().flat_map(|&cause| failed.iter().skip(MOST_DIAGNOSED).map(move |&j| (cause, j))));
    Ok(faults)
}

struct Diagnosis<'a> {
    tests: &'a IdentityTests<'a>,
    context: &'a Context,
}

impl Diagnosis<'_> {
    fn cause(&self, j: usize) -> Result<Cause> {
        let tests = self.tests;
        let partner = self.partner(j);
        let is_centred = self.holds(Identity::Centred(j))?;
        let is_paired = self.holds(Identity::own(j, 1.0))?;
        let is_related = |score: usize| self.holds(Identity::Unrelated { draw: j, score }).map(|holds| !holds);
        let points_outwards = self.agreement(j, j) > 0.0 && is_related(j)?;
        let swapped = Identity::Paired { draw: j, score: partner, factor: tests.ratio_of_scales(j, partner) };
        Ok(if !is_paired && partner != j && is_related(partner)? && self.holds(swapped)? {
            Cause::ColumnsOutOfOrder
        } else if !is_paired && is_centred && points_outwards && self.holds(Identity::own(j, -1.0))? {
            Cause::FlippedSign
        } else if drifts(tests, j) {
            Cause::NotConverged
        } else if has_edge(tests.draws.col_as_slice(j)) {
            Cause::Boundary
        } else if !is_centred {
            Cause::MissingJacobian
        } else if is_paired {
            Cause::OtherDensity
        } else if points_outwards {
            Cause::FlippedSign
        } else if is_related(j)? || tests.scores.col(j).norm_max() == 0.0 {
            Cause::WrongScale
        } else {
            Cause::RowsOutOfStep
        })
    }

    fn holds(&self, identity: Identity) -> Result<bool> {
        Ok(self.tests.p_values(&[identity], self.context)?[0] > HOLDS)
    }

    /// Whether every coordinate's own identity holds once the scores are multiplied by `factor`.
    fn all_hold(&self, factor: f64) -> Result<bool> {
        let identities: Vec<_> = (0..self.tests.dimension()).map(|j| Identity::own(j, factor)).collect();
        Ok(self.tests.p_values(&identities, self.context)?.iter().all(|&p| p > HOLDS / identities.len() as f64))
    }

    /// A multiple of the correlation between a draw's ψ and a score.
    fn agreement(&self, draw: usize, score: usize) -> f64 {
        let scores = self.tests.scores.col_as_slice(score);
        dot(self.tests.psi.col_as_slice(draw), scores) / dot(scores, scores).sqrt().max(f64::MIN_POSITIVE)
    }

    /// The score that opposes a draw most strongly, which should be its own.
    fn partner(&self, draw: usize) -> usize {
        let agreements = (0..self.tests.dimension()).map(|score| (self.agreement(draw, score), score));
        agreements.min_by(|a, b| a.0.total_cmp(&b.0)).map_or(draw, |(_, score)| score)
    }
}

/// Whether the start of some chain, or a whole chain, lies away from the other draws.
fn drifts(tests: &IdentityTests<'_>, coordinate: usize) -> bool {
    let draws = tests.draws.col_as_slice(coordinate);
    let chains = tests.sample.chain_ranges();
    let halves = chains
        .into_iter()
        .map(|chain| (&draws[chain.clone()][..chain.len().div_ceil(50)], &draws[chain.clone()][chain.len() / 2..]));
    let (openings, endings): (Vec<_>, Vec<_>) = halves.unzip();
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
    let len = sorted.len();
    let outer = (sorted.len() / 50).max(8);
    if len < 4 * outer {
        return false;
    }
    let middle_spacing = (sorted[3 * len / 4] - sorted[len / 4]) / (len / 2) as f64;
    let edge_width = (sorted[outer] - sorted[0]).min(sorted[len - 1] - sorted[len - 1 - outer]);
    edge_width < 3.0 * middle_spacing * outer as f64
}

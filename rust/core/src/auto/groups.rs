//! Candidates that share their work, and what that costs.

use super::candidates::{Candidate, Family};
use crate::data::Sample;
use crate::data::thinning::grid_len;
use crate::fit::{FOLDS, Factored, FoldFactors, Interpolator, Projection, Regression};
use crate::kernel::SteinKernel;

/// The number of draws to fit so many columns on, if not all. More would hardly improve the coefficients, so the rest are
/// only averaged over.
pub(super) fn part_to_fit(sample: &Sample<'_>, width: usize, dimension: usize) -> Option<usize> {
    /// A narrower fit costs less than applying it.
    const WIDE: usize = 256;
    const DRAWS_PER_COLUMN: usize = 32;
    if sample.is_long() {
        return Some(grid_len(dimension));
    }
    let count = (DRAWS_PER_COLUMN * width.max(4 * WIDE)).max(sample.len() / 4);
    (width >= WIDE && sample.len() > 2 * count).then_some(count)
}

/// Candidates that one set of sums or one factorisation serves.
pub(super) struct Group {
    /// The first has the largest polynomial.
    pub members: Vec<Candidate>,
    /// Where each is in the list that was grouped.
    pub indices: Vec<usize>,
    /// Whether they are polynomials that suit a [`Projection`].
    pub is_projected: bool,
}

/// Memory is in numbers.
pub(super) struct Cost {
    /// While the fits are made.
    pub working: f64,
    /// Of the factorisation, if it can serve other values.
    pub kept: Option<f64>,
    pub flops: f64,
}

impl Group {
    /// For so many `draws` in so many coordinates. The group with the largest polynomial comes first.
    pub fn all(candidates: &[Candidate], draws: usize, dimension: usize) -> Vec<Self> {
        let mut largest_first: Vec<_> = candidates.iter().copied().enumerate().collect();
        largest_first.sort_by(|a, b| b.1.degree.count(dimension).total_cmp(&a.1.degree.count(dimension)));
        let mut groups: Vec<Self> = Vec::new();
        for (index, candidate) in largest_first {
            let is_projected =
                candidate.family == Family::Polynomial && Projection::suits(draws, candidate.degree.count(dimension));
            match groups.iter_mut().find(|group| group.is_projected == is_projected && group.serves(&candidate)) {
                Some(group) => {
                    group.members.push(candidate);
                    group.indices.push(index);
                }
                None => groups.push(Self { members: vec![candidate], indices: vec![index], is_projected }),
            }
        }
        groups
    }

    fn serves(&self, candidate: &Candidate) -> bool {
        let first = self.members[0];
        (first.family, first.is_warped) == (candidate.family, candidate.is_warped)
            && match first.family {
                Family::Polynomial => candidate.degree.is_prefix_of(first.degree),
                Family::Interpolation { .. } => {
                    candidate.degree.is_prefix_of(first.degree) && candidate.ridge == first.ridge
                }
                Family::Lasso | Family::Spectral | Family::LowRank { .. } => candidate.degree == first.degree,
            }
    }

    fn ridges(&self) -> usize {
        let is_first = |&k: &usize| self.members[..k].iter().all(|earlier| earlier.ridge != self.members[k].ridge);
        (0..self.members.len()).filter(is_first).count()
    }

    pub fn cost(&self, sample: &Sample<'_>, dimension: usize) -> Cost {
        let (first, len, integrands) = (self.members[0], sample.len(), sample.integrands());
        let (members, ridges) = (self.members.len(), self.ridges());
        let (basis, entry) = (1.0 + first.degree.count(dimension), SteinKernel::entry_flops(dimension));
        let regression = |width: f64, row_flops: f64| {
            let products = width * integrands as f64;
            let further = (members - 1) as f64 * 2.0 * products * len as f64
                + ((ridges - 1) * (FOLDS + 1)) as f64 * width.powi(3) / 3.0;
            let only_averaged = part_to_fit(sample, width as usize, dimension).map_or(0, |part| len - part);
            Cost {
                working: Regression::storage(width, integrands, true) + 2.0 * members as f64 * products,
                kept: Some(FoldFactors::storage(width, ridges)),
                flops: Regression::flops(sample, width, row_flops, true) + further
                    - only_averaged as f64 * width * width,
            }
        };
        match first.family {
            Family::Polynomial if self.is_projected => {
                let kept = Projection::storage(len, basis, members, ridges);
                let flops = (members + 1) as f64 * len as f64 * basis * (basis + 2.0 * integrands as f64);
                Cost { working: kept + 2.0 * basis * basis + (4 * len * integrands) as f64, kept: Some(kept), flops }
            }
            Family::Polynomial => regression(basis, 10.0 * basis),
            Family::Lasso | Family::Spectral => Cost { kept: None, ..regression(basis, 10.0 * basis) },
            Family::LowRank { rank, .. } => {
                let rank = rank.min(len) as f64;
                regression(basis + rank, entry * rank)
            }
            Family::Interpolation { draws: most, .. } => {
                let (knots, columns) = (most.min(len), basis + (members * integrands) as f64);
                let kept = Interpolator::storage(knots, dimension, basis, members);
                let blocks = (members * knots * knots.div_ceil(FOLDS)) as f64;
                let mut cost = Cost {
                    working: Factored::storage(knots, dimension, columns, true) + blocks,
                    kept: Some(kept),
                    flops: Factored::flops(knots, columns, true),
                };
                if knots < len {
                    cost.working += (2 * FOLDS * knots * integrands * members) as f64;
                    cost.flops += (len * knots) as f64 * (entry + 4.0 * integrands as f64);
                }
                cost
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::controls::Degree;

    #[test]
    fn nested_polynomials_share_a_group_unless_only_one_is_wide() {
        let degrees = [Degree::full(2), Degree::full(4), Degree::full(3).with_hubs(1), Degree::full(3)];
        let candidates = degrees.map(|degree| Candidate::new(Family::Polynomial, degree, 0.0));
        let indices = |draws| Group::all(&candidates, draws, 10).into_iter().map(|own| own.indices).collect::<Vec<_>>();
        assert_eq!(indices(100_000), [vec![1, 3, 0], vec![2]]);
        assert_eq!(indices(4000), [vec![1], vec![3, 0], vec![2]]);
    }
}

//! The terms that an effect's conditional tries all at once, if it is tied to all the effects that are left.
//!
//! A lengthscale turns the stiff directions of its effects, so every slope varies with it. Hundreds of terms then cancel
//! each other, and none of them shows alone. Unlike a fitted precision matrix, the conditionals are valid at any draw.

use super::order::Governors;
use super::shape::Role;
use super::terms::{Input, Term};
use crate::sparse::Monomial;

/// In the scales.
const HIGHEST_DEGREE: usize = 4;
/// The most terms for the slopes. A round costs their square.
const MOST_SLOPES: usize = 450;

pub(super) struct Pool {
    /// The coordinates that the `terms` number.
    pub candidates: Vec<usize>,
    pub terms: Vec<Term>,
}

impl Governors {
    /// Whether the slopes of every tied effect can vary with the scales.
    pub fn has_room_for_pool(&self) -> bool {
        (1 + self.shared_scales.len()) * self.tied.len() <= MOST_SLOPES
    }

    /// If `own` is tied. Its mean is linear in the later effects, with slopes and a log sd that are polynomials in the scales.
    pub(super) fn pool(&self, own: usize) -> Option<Pool> {
        let later = &self.tied[self.tied.iter().position(|&k| k == own)? + 1..];
        let scales = self.shared_scales.len();
        let monomials = monomials(scales);
        let up_to = |degree: usize| &monomials[..monomials.partition_point(|own| own.degree() <= degree)];
        let factors = (0..=HIGHEST_DEGREE).map(up_to).rfind(|factors| factors.len() * later.len() <= MOST_SLOPES)?;
        let effects = (scales..scales + later.len()).map(|k| Input::Linear(k).variable());
        let slopes = factors.iter().flat_map(|factor| effects.clone().filter_map(|effect| factor.times(effect)));
        let alone = monomials[1..].iter().copied().take(MOST_SLOPES / 4);
        let means = alone.clone().chain(slopes).map(|monomial| Term { role: Role::Mean, monomial });
        let terms = means.chain(alone.map(|monomial| Term { role: Role::Scale, monomial })).collect();
        Some(Pool { candidates: [&self.shared_scales, later].concat(), terms })
    }
}

/// Those of the first so many candidates, by increasing degree.
fn monomials(scales: usize) -> Vec<Monomial> {
    let mut all = vec![Monomial::ONE];
    for _ in 0..HIGHEST_DEGREE {
        let raised = |&own: &Monomial| (0..scales).filter_map(move |k| own.times(Input::Warped(k).variable()));
        all.extend(all.iter().flat_map(raised).collect::<Vec<_>>());
        all.sort_unstable_by_key(|&own| (own.degree(), own));
        all.dedup();
    }
    all
}

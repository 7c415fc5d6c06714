//! The part of the dense fits that does not depend on the values, kept while memory allows.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::candidates::Candidate;
use crate::fit::{FoldFactors, Interpolator, Projection};
use crate::kernel::Points;

pub(super) enum Factorisation {
    /// With the centres of any kernel columns.
    Folds(FoldFactors, Option<Points>),
    Projection(Projection),
    Interpolation(Box<Interpolator>),
}

struct Kept<T> {
    /// The first has the largest polynomial.
    members: Vec<Candidate>,
    numbers: f64,
    factorisation: Arc<T>,
}

/// Those of one posterior's draws. One that is missing is made again, so what is kept never changes a result.
pub(super) struct Factorisations<T = Factorisation>(Mutex<Vec<Kept<T>>>);

impl<T> Factorisations<T> {
    pub fn new() -> Self {
        Self(Mutex::default())
    }

    /// One that serves all of `members`, and whose design is that of the first.
    pub fn find(&self, members: &[Candidate]) -> Option<Arc<T>> {
        let serves = |kept: &&Kept<T>| {
            kept.members[0].degree == members[0].degree && members.iter().all(|own| kept.members.contains(own))
        };
        self.list().iter().find(serves).map(|kept| kept.factorisation.clone())
    }

    pub fn keep(&self, members: &[Candidate], numbers: f64, factorisation: T) {
        self.list().push(Kept { members: members.into(), numbers, factorisation: Arc::new(factorisation) });
    }

    /// Drops the latest until at most so many `numbers` are held, and says how many are.
    pub fn trim(&self, numbers: f64) -> f64 {
        let mut list = self.list();
        loop {
            let held: f64 = list.iter().map(|kept| kept.numbers).sum();
            if held <= numbers || list.pop().is_none() {
                return held;
            }
        }
    }

    /// Drops those that were made for exactly these `members`.
    pub fn forget(&self, members: &[Candidate]) {
        self.list().retain(|kept| kept.members != members);
    }

    fn list(&self) -> MutexGuard<'_, Vec<Kept<T>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::auto::candidates::Family;
    use crate::controls::Degree;

    fn polynomial(order: usize, ridge: f64) -> Candidate {
        Candidate::new(Family::Polynomial, Degree::full(order), ridge)
    }

    #[test]
    fn one_serves_any_of_its_members_that_have_its_design() {
        let kept = Factorisations::new();
        kept.keep(&[polynomial(3, 0.0), polynomial(3, 0.1), polynomial(2, 0.0)], 1.0, "cubic");
        assert!(kept.find(&[polynomial(3, 0.1), polynomial(2, 0.0)]).is_some());
        assert!(kept.find(&[polynomial(2, 0.0)]).is_none());
        assert!(kept.find(&[polynomial(3, 0.0), polynomial(2, 0.1)]).is_none());
    }

    #[test]
    fn trimming_keeps_the_earliest() {
        let kept = Factorisations::new();
        (1..=3).for_each(|order| kept.keep(&[polynomial(order, 0.0)], 10.0, order));
        assert_eq!(kept.trim(25.0), 20.0);
        assert_eq!([2, 3].map(|order| kept.find(&[polynomial(order, 0.0)]).is_some()), [true, false]);
        assert_eq!(kept.trim(-1.0), 0.0);
    }
}

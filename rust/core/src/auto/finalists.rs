//! The few candidates that are worth their cost, by their losses on the probes.

use super::candidates::Candidate;
use super::groups::Group;

struct Tuning {
    /// A further pass must lower some integrand's loss this many times.
    least_gain: f64,
    /// A further candidate that needs no pass of its own must lower one so many times.
    least_gain_within: f64,
}

const TUNING: Tuning = Tuning { least_gain: 2.0, least_gain_within: 1.5 };

/// A candidate's held-out losses.
#[derive(Clone)]
pub(super) struct Losses {
    pub candidate: Candidate,
    /// For each integrand.
    pub each: Vec<f64>,
}

impl Losses {
    pub fn log_total(&self) -> f64 {
        self.each.iter().map(|loss| loss.ln()).sum()
    }
}

/// Each integrand's least loss among the candidates that have been chosen.
pub(super) struct Best(pub Vec<f64>);

impl Best {
    /// Chooses this one too if it clearly lowers some loss, and says whether it did.
    pub fn admit(&mut self, losses: &Losses) -> bool {
        let helps = self.gain_with(&[losses]) >= TUNING.least_gain_within;
        if helps {
            self.add(losses);
        }
        helps
    }

    fn add(&mut self, losses: &Losses) {
        self.0 = self.with(&[losses]).collect();
    }

    fn with(&self, more: &[&Losses]) -> impl Iterator<Item = f64> {
        self.0.iter().enumerate().map(|(j, &best)| more.iter().map(|own| own.each[j]).fold(best, f64::min))
    }

    fn log_loss_with(&self, more: &[&Losses]) -> f64 {
        self.with(more).map(f64::ln).sum()
    }

    /// For the integrand that gains most.
    fn gain_with(&self, more: &[&Losses]) -> f64 {
        self.with(more).zip(&self.0).map(|(new, old)| old / new).fold(1.0, f64::max)
    }
}

/// The candidates of at most `most` groups, each of which takes a pass over a long chain.
///
/// The `losses` are from so many `draws`, and the first are the plain average's.
pub(super) fn finalists(losses: &[Losses], draws: usize, dimension: usize, most: usize) -> Vec<Candidate> {
    let candidates: Vec<Candidate> = losses.iter().map(|own| own.candidate).collect();
    let of_group = |group: Group| group.indices.iter().map(|&k| &losses[k]).collect();
    let groups: Vec<Vec<&Losses>> = Group::all(&candidates, draws, dimension).into_iter().map(of_group).collect();
    let mut best = Best(losses[0].each.clone());
    let mut chosen = Vec::new();
    for pass in 0..most {
        let leading = groups.iter().min_by(|a, b| best.log_loss_with(a).total_cmp(&best.log_loss_with(b)));
        let Some(group) = leading.filter(|group| pass == 0 || best.gain_with(group) >= TUNING.least_gain) else {
            break;
        };
        let mut members = group.clone();
        members.sort_by(|a, b| best.log_loss_with(&[a]).total_cmp(&best.log_loss_with(&[b])));
        for (rank, member) in members.into_iter().enumerate() {
            // The largest polynomial has the most to gain from more draws.
            let is_largest = member.candidate.degree == group[0].candidate.degree;
            if rank == 0 || is_largest || best.admit(member) {
                best.add(member);
                chosen.push(member.candidate);
            }
        }
    }
    candidates.into_iter().filter(|candidate| chosen.contains(candidate)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::auto::candidates::Family;
    use crate::controls::Degree;

    fn chosen(losses: [[f64; 2]; 5], most: usize) -> Vec<Degree> {
        let degrees =
            [Degree::full(0), Degree::full(1), Degree::full(2), Degree::full(3), Degree::full(4).with_hubs(0)];
        let of = |(degree, each): (Degree, [f64; 2])| Losses {
            candidate: Candidate::new(Family::Polynomial, degree, 0.0),
            each: each.into(),
        };
        let losses: Vec<_> = degrees.into_iter().zip(losses).map(of).collect();
        finalists(&losses, 1 << 15, 5, most).into_iter().map(|own| own.degree).collect()
    }

    #[test]
    fn a_second_pass_must_halve_some_loss() {
        let with_last = |last| [[1.0, 1.0], [0.5, 0.5], [0.1, 0.1], [0.01, 0.01], last];
        assert_eq!(chosen(with_last([0.007, 0.9]), 3), [Degree::full(3)]);
        assert_eq!(chosen(with_last([0.004, 0.9]), 3), [Degree::full(3), Degree::full(4).with_hubs(0)]);
        assert_eq!(chosen(with_last([0.004, 0.9]), 1), [Degree::full(3)]);
    }

    #[test]
    fn the_largest_polynomial_stays_beside_a_smaller_leader() {
        let losses = [[1.0, 1.0], [0.5, 0.5], [0.1, 0.1], [0.2, 0.2], [1.0, 1.0]];
        assert_eq!(chosen(losses, 3), [Degree::full(2), Degree::full(3)]);
    }
}

//! The few candidates that are worth a pass over a long chain, from a contest on some of its draws.

use super::candidates::Candidate;
use super::fitting::sets_that_share_work;

struct Tuning {
    /// A further pass must lower some integrand's loss this many times.
    least_gain: f64,
    /// A further candidate of the same set must lower one so many times.
    least_gain_within: f64,
}

const TUNING: Tuning = Tuning { least_gain: 2.0, least_gain_within: 1.5 };

/// At most `most` sets of `candidates` that share their work. `losses` has one entry for each integrand and candidate,
/// and the first candidate is the plain average.
pub(super) fn finalists(
    candidates: &[Candidate],
    losses: &[Vec<f64>],
    dimension: usize,
    most: usize,
) -> Vec<Candidate> {
    let sets = sets_that_share_work(candidates, dimension);
    let mut standing = Standing { losses, best: losses.iter().map(|own| own[0]).collect() };
    let mut chosen = Vec::new();
    while chosen.len() < most {
        let Some(set) = sets.iter().min_by(|a, b| standing.log_loss_with(a).total_cmp(&standing.log_loss_with(b)))
        else {
            break;
        };
        if !chosen.is_empty() && standing.gain_with(set) < TUNING.least_gain {
            break;
        }
        let mut members = set.clone();
        members.sort_by(|&a, &b| standing.log_loss_with(&[a]).total_cmp(&standing.log_loss_with(&[b])));
        let leader = members[0];
        members.retain(|&k| {
            // The largest polynomial has the most to gain from more draws.
            let is_largest = candidates[k].degree == candidates[set[0]].degree;
            let is_kept = k == leader || is_largest || standing.gain_with(&[k]) >= TUNING.least_gain_within;
            if is_kept {
                standing.best = standing.best_with(&[k]).collect();
            }
            is_kept
        });
        chosen.push(members);
    }
    let mut chosen = chosen.concat();
    chosen.sort_unstable();
    chosen.dedup();
    chosen.into_iter().map(|k| candidates[k]).collect()
}

struct Standing<'a> {
    losses: &'a [Vec<f64>],
    /// Each integrand's least loss among the candidates that have been chosen.
    best: Vec<f64>,
}

impl Standing<'_> {
    fn best_with(&self, more: &[usize]) -> impl Iterator<Item = f64> {
        self.losses.iter().zip(&self.best).map(|(own, &best)| more.iter().map(|&k| own[k]).fold(best, f64::min))
    }

    fn log_loss_with(&self, more: &[usize]) -> f64 {
        self.best_with(more).map(f64::ln).sum()
    }

    /// For the integrand that gains most.
    fn gain_with(&self, more: &[usize]) -> f64 {
        self.best_with(more).zip(&self.best).map(|(new, old)| old / new).fold(1.0, f64::max)
    }
}

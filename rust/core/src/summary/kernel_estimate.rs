//! The plain density: a kernel estimate (Rosenblatt, 1956), whose error bar counts its bias.

use super::figure::Figure;
use super::link::Link;
use super::marginals::Marginal;
use crate::error_bar::{Contrast, HALF_JUMP, KERNEL, LEAST_WINDOW_DRAWS, Rung, SmoothingBias};

/// The widest reach on the scale of the link, for one effective draw. It falls as their ninth root.
const REACH: f64 = 3.5;
/// A chain that moves one sd in an effective draw's time stays in a window for about this share of it, for each unit
/// of reach. Beyond that, only its rejected moves repeat a draw there.
const STAY: f64 = 0.6;
/// Each is half as wide as the one before.
const MOST_WINDOWS: usize = 10;

fn kernel(u: f64) -> f64 {
    KERNEL.iter().rev().fold(0.0, |sum, coefficient| sum * u * u + coefficient)
}

/// The integral over the kernel's reach.
fn integral(term: impl Fn(f64) -> f64) -> f64 {
    const NODES: usize = 32;
    (0..NODES).map(|k| term((k as f64 + 0.5) / NODES as f64)).sum::<f64>() * 2.0 / NODES as f64
}

/// On the scale of the `link`. The points of a curve share one reach, which keeps it smooth. Others have their own.
pub(super) fn kernel_estimate(marginal: &Marginal<'_>, link: Link, points: &[f64], is_curve: bool) -> Vec<Figure> {
    let weight = |row: usize| marginal.weights.map_or(1.0, |weights| weights[row]);
    let mut draws: Vec<(f64, f64)> =
        marginal.values.iter().enumerate().map(|(row, &x)| (link.apply(x), weight(row))).collect();
    let run_weight = |run: &[(f64, f64)]| run.iter().map(|(_, weight)| weight).sum::<f64>();
    let squared_runs: f64 = draws.chunk_by(|a, b| a.0 == b.0).map(|run| run_weight(run).powi(2)).sum();
    draws.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let total: f64 = draws.iter().map(|(_, weight)| weight).sum();
    let effective = marginal.effective_draws();
    let reach_of = |rung: usize| REACH * effective.powf(-1.0 / 9.0) / f64::from(1 << rung);
    let effective_within =
        |reach: f64| (squared_runs / total.powi(2) + STAY * reach / effective).recip().max(effective);
    let overlaps: [f64; MOST_WINDOWS] =
        std::array::from_fn(|halvings| integral(|u| kernel(u) * kernel(u / f64::from(1 << halvings))));
    let jump_norm = integral(|u| (HALF_JUMP * u * kernel(u)).powi(2));

    let ladder = |&point: &f64| {
        let level = link.apply(point);
        let (mut rungs, mut heights) = (Vec::new(), Vec::new());
        for reach in (0..MOST_WINDOWS).map(reach_of) {
            let [first, end] = [-reach, reach].map(|offset| draws.partition_point(|draw| draw.0 < level + offset));
            let (mut mass, mut even, mut odd) = (0.0, 0.0, 0.0);
            for &(own, weight) in &draws[first..end] {
                let u = (own - level) / reach;
                (mass, even, odd) = (mass + weight, even + weight * kernel(u), odd + weight * u * kernel(u));
            }
            let [estimate, half_jump] = [even, HALF_JUMP * odd].map(|sum| sum / (reach * total));
            // Where no draw is near, the density may still be that of one draw.
            let one_draw = (effective_within(reach) * reach).recip();
            let height = estimate.max(mass / (2.0 * reach * total)) + one_draw;
            let half_jump = Contrast { difference: half_jump, variance: height * jump_norm * one_draw };
            rungs.push(Rung { estimate, variance: height * overlaps[0] * one_draw, half_jump, known_bias: 0.0 });
            heights.push(height);
            if rungs.len() > 1 && mass / total * effective_within(reach) < 2.0 * LEAST_WINDOW_DRAWS {
                break;
            }
        }
        let between = |wide: usize, narrow: usize| {
            let per_height =
                (overlaps[0] - 2.0 * overlaps[narrow - wide]) / reach_of(wide) + overlaps[0] / reach_of(narrow);
            heights[wide].max(heights[narrow]) * per_height / effective_within(reach_of(narrow))
        };
        let figure = |(rung, bias): (&Rung, SmoothingBias)| {
            Figure::plain(rung.estimate, (rung.variance + bias.squared()).sqrt(), effective)
        };
        rungs.iter().zip(SmoothingBias::of_each(&rungs, between)).map(figure).collect::<Vec<Figure>>()
    };
    let ladders: Vec<Vec<Figure>> = points.iter().map(ladder).collect();
    let at = |ladder: &[Figure], rung: usize| ladder[rung.min(ladder.len() - 1)];
    let best_of = |ladders: &[Vec<Figure>]| {
        let risk = |rung: usize| ladders.iter().map(|ladder| at(ladder, rung).mcse.powi(2)).sum::<f64>();
        let best = (0..MOST_WINDOWS).min_by(|&a, &b| risk(a).total_cmp(&risk(b))).unwrap_or(0);
        ladders.iter().map(|ladder| at(ladder, best)).collect::<Vec<_>>()
    };
    ladders.chunks(if is_curve { points.len() } else { 1 }).flat_map(best_of).collect()
}

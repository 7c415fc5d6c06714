//! How far along a scale the map's conditionals hold, and the mass beyond that.
//!
//! Where they fail, as deeper in a neck than the map was fitted, nearly every draw gets a tiny weight. The weights then
//! look healthy, and the mass there is lost. But if the conditionals held, log p − log q would be a smooth function of the
//! scale alone. So its scatter between neighbours along the scale shows the failure, and needs no scores.

use super::pareto::median;
use super::proposal::{Fate, Weighed};

/// Only draws whose other watched variables are within this bound count, so that no other tail is blamed on this one.
const USUAL: f64 = 2.5;
/// The neighbours whose median is taken.
const WINDOW: usize = 9;
/// The median square of a standard Gaussian.
const MEDIAN_SQUARE: f64 = 0.455;
/// The scatter, as a variance, from which a few dozen draws no longer find their mass.
const DEGENERATE: f64 = 6.0;
/// A conditional that is far too narrow loses its mass too, but adds only 0.15 to that. So a lesser scatter counts where
/// the log ratios have fallen this far. With no scatter, such a fall is the posterior's own.
const FAINT: f64 = 0.05;
const FALL: f64 = 2.0;
/// Either must also be this many times the scatter in the bulk.
const OVER_BULK: f64 = 3.0;
/// The mass beyond a point is taken to be this share of that in a shell of this width before it. That is so for a tail
/// that falls by e^2.5 in each unit, as a Gaussian's does at about two sds.
const SHARE_OF_SHELL: f64 = 0.4;
const SHELL: f64 = 0.5;

#[derive(Clone, Copy)]
struct Point {
    y: f64,
    /// log p − log q, for a Gaussian base.
    log_ratio: f64,
    /// Its squared distance from the line through its two neighbours, scaled to have their variance as its median.
    scatter: f64,
}

/// The mass that may lie beyond where the map holds, on both sides of the watched variable of this `rank`.
pub(super) fn unresolved(fresh: &Weighed, rank: usize, shares: &[f64]) -> f64 {
    mass_from_frontier(fresh, (rank, shares), DEGENERATE, SHELL).map_or(1.0, |mass| SHARE_OF_SHELL * mass)
}

/// The mass from where the conditionals start to slip at all. They may lose some of it too gradually for any fall to show.
pub(super) fn slipping(fresh: &Weighed, rank: usize, shares: &[f64]) -> f64 {
    mass_from_frontier(fresh, (rank, shares), FAINT, 0.0).unwrap_or(1.0)
}

/// From a `shell` before the points where the scatter exceeds the `limit`. `None` if there are too few draws to tell.
fn mass_from_frontier(fresh: &Weighed, (rank, shares): (usize, &[f64]), limit: f64, shell: f64) -> Option<f64> {
    let (points, scale) = (along(fresh, rank), &fresh.watched[rank]);
    if points.len() < 2 * WINDOW {
        return None;
    }
    let middle = points.partition_point(|point| point.y < 0.0);
    let central = points.iter().filter(|point| point.y.abs() < 1.0).map(|point| point.scatter);
    let least = OVER_BULK * median(central.chain([0.0]).collect());
    let below: Vec<Point> = points[..middle].iter().rev().copied().collect();
    let lower = frontier(&below, least, limit).map_or(f64::NEG_INFINITY, |y| y + shell);
    let upper = frontier(&points[middle..], least, limit).map_or(f64::INFINITY, |y| y - shell);
    let near = scale.iter().zip(shares).filter(|&(y, _)| !(lower..upper).contains(y));
    Some(near.fold(0.0, |sum, (_, share)| sum + share))
}

/// In increasing order.
fn along(fresh: &Weighed, rank: usize) -> Vec<Point> {
    let is_usual = |&i: &usize| {
        let mut others = fresh.watched.iter().enumerate().filter(|&(own, _)| own != rank);
        fresh.fates[i] != Fate::Rejected && others.all(|(_, column)| column[i].abs() < USUAL)
    };
    let pair = |i: usize| (fresh.watched[rank][i], fresh.log_weights[i] + fresh.log_base_ratios[i]);
    let mut pairs: Vec<(f64, f64)> = (0..fresh.fates.len()).filter(is_usual).map(pair).collect();
    pairs.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let point = |three: &[(f64, f64)]| {
        let [(left, before), (y, log_ratio), (right, after)] = [three[0], three[1], three[2]];
        let share = if right > left { (y - left) / (right - left) } else { 0.5 };
        let gap = log_ratio - (1.0 - share) * before - share * after;
        let scatter = gap * gap / (1.0 + share * share + (1.0 - share).powi(2)) / MEDIAN_SQUARE;
        Point { y, log_ratio, scatter: if scatter.is_nan() { f64::INFINITY } else { scatter } }
    };
    pairs.windows(3).map(point).collect()
}

/// Where the map starts to fail, among `points` that run outwards. A scatter must exceed the `least` to count,
/// and the `limit` unless the log ratios have fallen.
fn frontier(points: &[Point], least: f64, limit: f64) -> Option<f64> {
    let mut highest = f64::NEG_INFINITY;
    let fails = |window: &[Point]| {
        let typical = |of: fn(&Point) -> f64| median(window.iter().map(of).collect());
        let level = typical(|point| point.log_ratio);
        highest = highest.max(level);
        typical(|point| point.scatter) > least.max(if level < highest - FALL { FAINT } else { limit })
    };
    let failures: Vec<bool> = points.windows(WINDOW).map(fails).collect();
    // Chance makes a few windows fail in the bulk. Where the map has failed, nearly all of the next ones do too.
    let lasts = |&at: &usize| {
        let next = &failures[at..failures.len().min(at + 3 * WINDOW)];
        failures[at] && 4 * next.iter().filter(|&&fails| fails).count() >= 3 * next.len()
    };
    (0..failures.len()).find(lasts).map(|at| points[at + WINDOW / 2].y)
}

//! Control variates for fresh draws, whose density is known.
//!
//! If g is the base's density and φ the standard Gaussian's, then (φ/g) H has a known mean under g for every Hermite
//! polynomial H. These take out the variance that the base's heavy tails add (Owen and Zhou, 2000), and the part of the
//! map's misfit that lies in the watched variables.

use crate::context::Context;
use crate::error::Result;
use crate::fresh::Weighed;
use crate::linalg::{Cholesky, Matrix, add_gram, add_product, product};
use crate::split::blocks;

/// The highest degree in one variable, and in a product of two scales.
const DEGREE: usize = 4;
/// The draws that each coefficient needs.
const DRAWS_PER_TERM: usize = 25;
/// The rows that are held at once.
const HEIGHT: usize = 2048;

/// A Hermite polynomial of one of the watched variables.
#[derive(Clone, Copy)]
struct Factor {
    rank: usize,
    degree: usize,
}

/// The products of two factors, with those that matter most first. The first `scales` watched variables interact.
fn terms(watched: usize, scales: usize) -> Vec<[Factor; 2]> {
    let one = Factor { rank: 0, degree: 0 };
    let factors =
        |ranks: std::ops::Range<usize>| ranks.flat_map(|rank| (1..=DEGREE).map(move |degree| Factor { rank, degree }));
    let pairs = factors(0..scales).flat_map(|first| factors(0..first.rank).map(move |second| [first, second]));
    let mut pairs: Vec<[Factor; 2]> = pairs.filter(|[first, second]| first.degree + second.degree <= DEGREE).collect();
    pairs.sort_by_key(|[first, second]| first.degree + second.degree);
    let alone = |ranks| factors(ranks).map(move |factor| [factor, one]);
    [[one; 2]].into_iter().chain(alone(0..scales)).chain(pairs).chain(alone(scales..watched)).collect()
}

fn hermite(y: f64, degree: usize) -> f64 {
    (0..degree).fold([0.0, 1.0], |[before, last], n| [last, y * last - n as f64 * before])[1]
}

/// A `series` along the `fresh` draws, less its controls. Each half gets its coefficients from the other.
pub(super) fn controlled(series: &[f64], fresh: &Weighed, scales: usize, context: &Context) -> Result<Vec<f64>> {
    let mut terms = terms(fresh.watched.len(), scales);
    terms.truncate(series.len() / (2 * DRAWS_PER_TERM));
    // The intercept comes first.
    let design = |rows: &std::ops::Range<usize>| {
        let ratios: Vec<f64> = fresh.log_base_ratios[rows.clone()].iter().map(|ratio| (-ratio).exp()).collect();
        Matrix::from_fn(rows.len(), 1 + terms.len(), |i, j| {
            let Some(j) = j.checked_sub(1) else { return 1.0 };
            let of = |factor: &Factor| hermite(fresh.watched[factor.rank][rows.start + i], factor.degree);
            ratios[i] * terms[j].iter().map(of).product::<f64>() - f64::from(j == 0)
        })
    };
    let halves = [0..series.len() / 2, series.len() / 2..series.len()];
    let mut left = series.to_vec();
    for (fitted, held_out) in halves.iter().zip(halves.iter().rev()) {
        let (mut gram, mut sums) = (Matrix::zeros(1 + terms.len(), 1 + terms.len()), Matrix::zeros(1 + terms.len(), 1));
        for rows in blocks(fitted.clone(), HEIGHT) {
            context.advance(0.0)?;
            let (design, response) = (design(&rows), Matrix::from_fn(rows.len(), 1, |i, _| series[rows.start + i]));
            add_gram(gram.as_mut(), 1.0, design.as_ref());
            add_product(sums.as_mut(), 1.0, design.transpose(), response.as_ref());
        }
        let mut coefficients = Cholesky::new(gram, 1e-10, context)?.solve(sums.as_ref());
        coefficients[(0, 0)] = 0.0;
        for rows in blocks(held_out.clone(), HEIGHT) {
            let controls = product(design(&rows).as_ref(), coefficients.as_ref());
            left[rows].iter_mut().zip(controls.col_as_slice(0)).for_each(|(entry, control)| *entry -= control);
        }
    }
    Ok(left)
}

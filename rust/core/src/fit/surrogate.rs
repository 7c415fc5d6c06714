//! A smooth surrogate of the log density, fitted to its values, for the gradient-free Stein operator.
//!
//! Each block of draws gets the surrogate that was fitted to the other blocks. One that had seen a draw would match the
//! density there however wrong its gradient was, and the density ratio could not make up for that.

use super::{FOLDS, Model, Nested, NormalEquations, Penalty, Regression, control_means};
use crate::context::Context;
use crate::controls::{Controls, Design};
use crate::data::{Distinct, Inputs, Problem, RowSelection, Sample, Space, Table, block_height, evenness};
use crate::error::{Error, Result};
use crate::error_bar::Batches;
use crate::linalg::{Matrix, View, ViewMut, add_product, column_mut, product};
use crate::split::{blocks, even_parts, evenly_spaced};

const MOST_DRAWS: usize = 6000;
const MOST_TERMS: usize = 600;
const DRAWS_PER_TERM: usize = 4;
const HIGHEST_POWER: usize = 6;
const HIGHEST_CROSS_ORDER: usize = 4;
/// Squared lengthscales of the radial terms, over the dimension.
const SCALES: [f64; 2] = [2.0, 10.0];
const RIDGES: [f64; 3] = [1e-12, 1e-8, 1e-4];
/// Below this share of draws that the ratios would leave as weights, the next best surrogate is tried.
const GOOD_EVENNESS: f64 = 0.8;

/// Monomials, then terms 1/√(1 + |x − z|²/ℓ²). They are columns of a regression, but do not have mean zero.
struct Terms<'a> {
    space: &'a Space<'a>,
    /// The coordinates that each multiplies.
    monomials: &'a [Vec<usize>],
    centres: Matrix,
    squared_lengthscale: f64,
    /// Taken off each column. Held-out residuals leave out the intercept, so it must not vary from fit to fit.
    means: Vec<f64>,
}

impl Terms<'_> {
    fn centred(self, sample: &Sample<'_>, context: &Context) -> Result<Self> {
        Ok(Self { means: control_means(sample, &Design(vec![&self]), context)?, ..self })
    }

    fn radial(&self, draws: View<'_>) -> Matrix {
        let norms = |points: View<'_>| points.row_iter().map(|point| point.squared_norm_l2()).collect::<Vec<_>>();
        let own = norms(draws);
        let of_centres = norms(self.centres.as_ref());
        let products = product(draws, self.centres.transpose());
        let distance = |i: usize, k: usize| (own[i] + of_centres[k] - 2.0 * products[(i, k)]).max(0.0);
        Matrix::from_fn(own.len(), of_centres.len(), |i, k| {
            (1.0 + distance(i, k) / self.squared_lengthscale).sqrt().recip()
        })
    }

    /// The gradient of the sum of the terms times `coefficients`, at each of `rows`.
    fn gradients(&self, rows: &RowSelection<'_>, coefficients: &[f64]) -> Matrix {
        let draws = self.space.read(rows).0;
        let mut gradients = Matrix::zeros(draws.nrows(), draws.ncols());
        for (monomial, &coefficient) in self.monomials.iter().zip(coefficients) {
            for (position, &j) in monomial.iter().enumerate() {
                let mut slopes = vec![coefficient; draws.nrows()];
                multiply(&mut slopes, &draws, &[&monomial[..position], &monomial[position + 1..]].concat());
                gradients.col_as_slice_mut(j).iter_mut().zip(slopes).for_each(|(sum, slope)| *sum += slope);
            }
        }
        // The gradient of a radial term φ is φ³ (z − x)/ℓ².
        let radial = self.radial(draws.as_ref());
        let rest = coefficients.get(self.monomials.len()..).unwrap_or_default();
        let pulls = Matrix::from_fn(draws.nrows(), rest.len(), |i, k| {
            rest[k] * radial[(i, k)].powi(3) / self.squared_lengthscale
        });
        add_product(gradients.as_mut(), 1.0, pulls.as_ref(), self.centres.subrows(0, rest.len()));
        let totals: Vec<f64> = pulls.row_iter().map(|row| row.sum()).collect();
        gradients - Matrix::from_fn(draws.nrows(), draws.ncols(), |i, j| totals[i] * draws[(i, j)])
    }
}

fn multiply(entries: &mut [f64], draws: &Matrix, coordinates: &[usize]) {
    for &j in coordinates {
        entries.iter_mut().zip(draws.col_as_slice(j)).for_each(|(entry, x)| *entry *= x);
    }
}

impl Controls for Terms<'_> {
    fn count(&self) -> usize {
        self.monomials.len() + self.centres.nrows()
    }

    fn fill(&self, rows: &RowSelection<'_>, mut out: ViewMut<'_>) -> Result<()> {
        let draws = self.space.read(rows).0;
        let (mut polynomial, mut radial) = out.as_mut().split_at_col_mut(self.monomials.len());
        polynomial.fill(1.0);
        for (k, monomial) in self.monomials.iter().enumerate() {
            multiply(column_mut(polynomial.as_mut(), k), &draws, monomial);
        }
        radial.copy_from(self.radial(draws.as_ref()));
        for (k, mean) in self.means.iter().enumerate() {
            column_mut(out.as_mut(), k).iter_mut().for_each(|entry| *entry -= mean);
        }
        Ok(())
    }
}

/// As many groups of monomials as fit in `room`, the most useful first; and where each group from the squares on ends.
fn monomials(dimension: usize, room: usize) -> (Vec<Vec<usize>>, Vec<usize>) {
    let powers = |order: usize| (0..dimension).map(|j| vec![j; order]).collect::<Vec<_>>();
    let cross_terms = |order: usize| {
        let mut terms = powers(1);
        for _ in 1..order {
            let longer = |term: Vec<usize>| (term[term.len() - 1]..dimension).map(move |j| [&term[..], &[j]].concat());
            terms = terms.into_iter().flat_map(longer).take(room + dimension + 1).collect();
        }
        terms.retain(|term| term[0] != term[order - 1]);
        terms
    };
    let later = (3..=HIGHEST_POWER).map(powers).chain((3..=HIGHEST_CROSS_ORDER).map(cross_terms));
    let mut all = [powers(1), powers(2)].concat();
    let mut ends = vec![all.len()];
    for group in std::iter::once(cross_terms(2)).chain(later) {
        if !group.is_empty() && all.len() + group.len() <= room {
            all.extend(group);
            ends.push(all.len());
        }
    }
    (all, ends)
}

/// log q − log p at each draw, and the scores of q as one row after another, for a surrogate q of the density p.
pub fn fit_surrogate(
    (draws, log_density): (&dyn Table, &dyn Table),
    chains: &[usize],
    context: &Context,
) -> Result<(Vec<f64>, Vec<f64>)> {
    let problem = Problem::new(Inputs::new(draws, draws).with_values(log_density).with_chains(chains), context)?;
    problem.require_movement()?;
    let sample = &problem.sample;
    let space = problem.space.decorrelated(&problem.sample);
    let (len, width) = draws.shape();
    let dimension = space.dimension();
    let positions = Distinct::spread(sample, &space, MOST_DRAWS.max(8 * dimension), context)?;
    if positions.len() < 3 * dimension + FOLDS {
        return Err(Error::Input(format!(
            "`draws` has {} distinct draws, but a surrogate in {dimension} coordinates needs at least {}. Draw more, or \
             pass a `surrogate`.",
            positions.len(),
            3 * dimension + FOLDS
        )));
    }
    let chosen = sample.subset(&positions);
    let room = (positions.len() / DRAWS_PER_TERM).min(MOST_TERMS);
    let numbers = Regression::storage(room.max(2 * dimension) as f64 + 1.0, 1, true) + (2 * len * (width + 1)) as f64;
    context.admit(numbers, format!("A surrogate for {len} draws of {width} coordinates"), "fewer draws")?;
    let (monomials, ends) = monomials(dimension, room);
    let trials = trials(&monomials, &ends, room, &chosen, &space, context)?;
    // One draw in a tail, where the fit to the others rises far above the density, can take all of the weight.
    let mut best = (0.0, None);
    for (terms, model) in ranked(&trials, &chosen, context)? {
        let (log_ratios, scores) = cross_fitted(terms, model, sample, &positions, context)?;
        let evenness = evenness(&log_ratios);
        if evenness > best.0 && log_ratios.iter().chain(&scores).all(|entry| entry.is_finite()) {
            best = (evenness, Some((log_ratios, scores)));
        }
        if best.0 > GOOD_EVENNESS {
            break;
        }
    }
    best.1.ok_or_else(|| Error::overflow("The surrogate of `log_density`"))
}

/// The log ratios and scores of all of `sample`, from fits to the draws at `positions` in the other blocks.
fn cross_fitted(
    terms: &Terms<'_>,
    model: Model,
    sample: &Sample<'_>,
    positions: &[usize],
    context: &Context,
) -> Result<(Vec<f64>, Vec<f64>)> {
    let space = terms.space;
    let chosen = sample.subset(positions);
    let len = sample.len();
    let nested = Nested::one(Penalty::Columns { free: 1 }, model.width, model.ridge);
    let width = space.given_dimension();
    let design = Design(vec![terms]);
    let folds = even_parts(chosen.len(), FOLDS).collect::<Vec<_>>();
    let sums = NormalEquations::by_fold(&chosen, &design, None, &folds, context)?;
    let mut log_ratios = Vec::with_capacity(len);
    let mut scores = vec![0.0; len * width];
    let scale = sample.summaries[0].scale;
    for (k, fold) in folds.iter().enumerate() {
        let coefficients =
            nested.solve(&NormalEquations::total(&sums, Some(k)), None, context)?.swap_remove(0).coefficients;
        let own = log_ratios.len()..positions.get(fold.end).copied().unwrap_or(len);
        for block in blocks(own, block_height(design.width())) {
            let rows = sample.rows(block.clone());
            let fitted = product(design.read(&rows)?.subcols(0, coefficients.nrows()), coefficients.as_ref());
            log_ratios.extend(((fitted - sample.values(&rows)) * scale).col_as_slice(0));
            let gradients = terms.gradients(&rows, &coefficients.col_as_slice(0)[1..]) * scale;
            let out = &mut scores[block.start * width..block.end * width];
            ViewMut::from_row_major_slice_mut(out, block.len(), width)
                .copy_from(space.given_gradients(gradients.as_ref()));
            context.advance(0.0)?;
        }
    }
    Ok((log_ratios, scores))
}

/// Terms, and the numbers of them that are tried.
type Trial<'a> = (Terms<'a>, Vec<usize>);

/// Polynomials alone, and a smaller one with radial terms.
fn trials<'a>(
    monomials: &'a [Vec<usize>],
    ends: &[usize],
    room: usize,
    sample: &Sample<'_>,
    space: &'a Space<'a>,
    context: &Context,
) -> Result<Vec<Trial<'a>>> {
    let dimension = space.dimension();
    let alone =
        Terms { space, monomials, centres: Matrix::zeros(0, dimension), squared_lengthscale: 1.0, means: Vec::new() };
    let mut trials = vec![(alone.centred(sample, context)?, ends.to_vec())];
    // Beside radial terms, anything above a quadratic extrapolates wildly.
    if let Some(&end) = ends.iter().take(if dimension > 1 { 2 } else { 1 }).rfind(|&&end| 2 * end <= room) {
        let centres = space.read(&sample.subset(&evenly_spaced(sample.len(), room - end)).all_rows()).0;
        for squared_lengthscale in SCALES.map(|scale| scale * dimension as f64) {
            let monomials = &monomials[..end];
            let centres = centres.clone();
            let terms = Terms { space, monomials, centres, squared_lengthscale, means: Vec::new() };
            trials.push((terms.centred(sample, context)?, vec![room]));
        }
    }
    Ok(trials)
}

/// The models by how well they predict held-out blocks, each number of terms with its best ridge.
fn ranked<'a, 'b>(
    trials: &'b [Trial<'a>],
    sample: &Sample<'_>,
    context: &Context,
) -> Result<Vec<(&'b Terms<'a>, Model)>> {
    let batches = Batches::about(sample, 1);
    let mut all = Vec::new();
    for (terms, widths) in trials {
        let models = widths.iter().flat_map(|width| RIDGES.map(|ridge| Model { width: 1 + width, ridge })).collect();
        let nested = Nested { penalty: Penalty::Columns { free: 1 }, models };
        let results =
            Regression { sample, design: &Design(vec![terms]), nested: &nested }.run(Some(&batches), context)?;
        let losses: Vec<_> = results.iter().map(|result| result.fit.held_out().loss(0)).zip(nested.models).collect();
        for by_ridge in losses.chunks(RIDGES.len()) {
            // A later model has to be clearly better, since it extrapolates worse than held-out draws can show.
            let handicap = 1.1_f64.powi(all.len() as i32);
            let best = by_ridge.iter().min_by(|a, b| a.0.total_cmp(&b.0));
            all.extend(best.map(|&(loss, model)| (handicap * loss.max(1e-24), terms, model)));
        }
    }
    all.sort_by(|a, b| a.0.total_cmp(&b.0));
    Ok(all.into_iter().map(|(_, terms, model)| (terms, model)).collect())
}

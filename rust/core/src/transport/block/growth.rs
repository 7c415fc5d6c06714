//! Improving the dictionary on a few rows: by stepwise selection of features, and by Gauss–Newton on the scales' units.

use std::collections::BTreeSet;

use rayon::prelude::*;

use super::columns::{LeastSquares, add, matrix, mean_square, times};
use super::features::{Dictionary, Factors, Feature, Scale};
use super::frame::{Fitted, Frame, Row};
use super::sweep::Sweep;
use crate::context::Context;
use crate::error::Result;
use crate::linalg::{Matrix, add_product, product, scale_rows};
use crate::sparse::strongest;

/// The share of the rows' misfit that a feature must remove, in the geometric mean.
pub(super) const LEAST_GAIN: f64 = 0.04;
/// The same for a new scale. Any likelihood that is not Gaussian makes each coordinate look a little like one.
pub(super) const LEAST_GAIN_OF_SCALE: f64 = 0.1;
/// The features that one round tries, and the most in all. Correlated intercepts and slopes need about a dozen.
const TRIED: usize = 12;
const MOST_FEATURES: usize = 32;
/// However wide the rows, there is room for the constant, a noise scale and one more to try.
pub(super) const LEAST_ROOM: usize = 3;
/// The most that one step may change a unit's logarithm, or an origin in its unit.
const LONGEST_STEP: f64 = 0.7;
const MOST_ADJUSTMENTS: usize = 10;

/// The rows on which a dictionary is judged.
pub(super) struct Trial<'a> {
    pub frame: &'a Frame<'a>,
    pub rows: &'a [Row],
    /// Of a row's design.
    pub most_columns: usize,
    pub context: &'a Context,
}

/// The mean over the rows.
pub(super) fn mean_criterion(fits: &[Fitted]) -> f64 {
    fits.iter().map(Fitted::criterion).sum::<f64>() / fits.len() as f64
}

impl Trial<'_> {
    pub fn fit(&self, dictionary: &Dictionary) -> Result<Vec<Fitted>> {
        let features = dictionary.columns(&self.frame.points.draws);
        self.rows.par_iter().map(|row| self.frame.fit(row, &features, self.context)).collect()
    }

    /// One round of selection, from the present `fits`. It may take one of the `suspects` as a new scale.
    pub fn select(&self, present: &Dictionary, fits: &[Fitted], suspects: Vec<Scale>) -> Result<Dictionary> {
        let mut tried = present.clone();
        tried.scales.extend(suspects);
        let width = self.rows.iter().map(|row| row.neighbours.len() + 1).max().unwrap_or(1);
        let most = (self.most_columns / width).max(LEAST_ROOM).min(self.frame.len() / 2 / width).min(MOST_FEATURES);
        let room = most.saturating_sub(present.features.len()).min(TRIED);
        tried.features.extend(self.promising(&tried, fits, room)?);

        let columns = tried.columns(&self.frame.points.draws);
        let start = |row: &Row| {
            let (design, response) = (self.frame.design(row, &columns), self.frame.response(row.own, &row.roots));
            let mut sweep = Sweep::new(&design, &response, self.frame.total(row), row.neighbours.len() + 1);
            (0..present.features.len()).try_for_each(|group| sweep.toggle(group, self.context)).map(|()| sweep)
        };
        let mut sweeps: Vec<Sweep> = self.rows.par_iter().map(start).collect::<Result<_>>()?;
        let mut is_in: Vec<bool> = (0..columns.len()).map(|group| group < present.features.len()).collect();
        let new_scale =
            |group: usize| tried.features[group].powers().iter().map(|own| own.coordinate).find(|&k| !present.has(k));
        let mut admitted = None;
        // Rounding could make the selection cycle.
        for _ in 0..2 * columns.len() {
            let mut margins = Vec::new();
            for (group, &is_taken) in is_in.iter().enumerate().skip(1) {
                let least = match (is_taken, new_scale(group), admitted) {
                    (true, ..) => -0.9 * LEAST_GAIN,
                    (_, Some(_), None) => LEAST_GAIN_OF_SCALE,
                    (_, Some(scale), Some(other)) if scale != other => continue,
                    _ => LEAST_GAIN,
                };
                // Where the draws cannot tell, a plain feature is the likelier one to hold beyond them.
                let least = least + if tried.features[group].is_plain() { 0.0 } else { least.signum() * LEAST_GAIN };
                let gain = sweeps.iter().map(|sweep| sweep.gain(group, self.context)).sum::<Result<f64>>()?;
                margins.push((gain / sweeps.len() as f64 - least, group));
            }
            margins.retain(|&(margin, _)| margin > 0.0);
            let Some(&group) = strongest(margins, 1).first() else { break };
            sweeps.par_iter_mut().try_for_each(|sweep| sweep.toggle(group, self.context))?;
            is_in[group] ^= true;
            admitted = admitted.or(new_scale(group));
        }
        tried.features =
            tried.features.into_iter().zip(is_in).filter_map(|(own, is_in)| is_in.then_some(own)).collect();
        tried.drop_unused_scales();
        Ok(tried)
    }

    /// The `count` neighbours of the features that would help most, if the effects did not depend on the scales.
    fn promising(&self, dictionary: &Dictionary, fits: &[Fitted], count: usize) -> Result<Vec<Feature>> {
        let mut candidates = BTreeSet::new();
        for feature in &dictionary.features {
            candidates.extend(dictionary.scales.iter().flat_map(|scale| feature.neighbours(scale.coordinate)));
        }
        candidates.retain(|feature| !dictionary.features.contains(feature));
        if candidates.is_empty() || count == 0 {
            return Ok(Vec::new());
        }
        let constant = &self.frame.features[..1];
        let basis = |row: &Row| Ok(LeastSquares::new(self.frame.design(row, constant), self.context)?.into_basis());
        let bases: Vec<Matrix> = self.rows.par_iter().map(basis).collect::<Result<_>>()?;
        let mut leverages = vec![f64::MIN_POSITIVE; self.frame.len()];
        for basis in &bases {
            let columns = (0..basis.ncols()).map(|j| basis.col_as_slice(j));
            columns.for_each(|column| add(&mut leverages, 1.0 / basis.ncols() as f64, &times(column, column)));
        }
        let roots: Vec<f64> = leverages.into_iter().map(f64::sqrt).collect();
        let factors = Factors::new(dictionary, &self.frame.points.draws);
        let weighted = |feature: &Feature| times(&factors.column(feature), &roots);
        let known = matrix(&dictionary.features.iter().map(weighted).collect::<Vec<_>>());
        let known = LeastSquares::new(known, self.context)?.into_basis();
        let mut new = matrix(&candidates.iter().map(weighted).collect::<Vec<_>>());
        let floors: Vec<f64> = new.col_iter().map(|column| 1e-12 * column.squared_norm_l2()).collect();
        let overlaps = product(known.transpose(), new.as_ref());
        add_product(new.as_mut(), -1.0, known.as_ref(), overlaps.as_ref());

        let mut hints = vec![0.0; candidates.len()];
        for (mut basis, fitted) in bases.into_iter().zip(fits) {
            let size = mean_square(&fitted.residual).sqrt() + f64::MIN_POSITIVE;
            let pulls: Vec<f64> = fitted.residual.iter().zip(&roots).map(|(left, root)| left / size / root).collect();
            scale_rows(basis.as_mut(), &pulls);
            let sums = product(basis.transpose(), new.as_ref());
            hints.iter_mut().zip(sums.col_iter()).for_each(|(hint, sums)| *hint += sums.squared_norm_l2());
        }
        let hints = (0..hints.len()).map(|j| hints[j] / (new.col(j).squared_norm_l2() + floors[j]));
        Ok(strongest(hints.zip(candidates).filter(|(hint, _)| hint.is_finite()).collect(), count))
    }

    /// Adjusts until that stalls, if the first step gains at least `least`.
    pub fn settle(
        &self,
        mut dictionary: Dictionary,
        mut fits: Vec<Fitted>,
        mut least: f64,
    ) -> Result<(Dictionary, Vec<Fitted>)> {
        for _ in 0..MOST_ADJUSTMENTS {
            let Some(adjusted) = self.adjust(&dictionary, &fits, least.max(2.0 * LEAST_GAIN))? else { break };
            ((dictionary, fits), least) = (adjusted, 0.0);
        }
        Ok((dictionary, fits))
    }

    /// The dictionary after a step in its scales' units and origins, with its fits, if that gains at least `least`.
    fn adjust(&self, present: &Dictionary, fits: &[Fitted], least: f64) -> Result<Option<(Dictionary, Vec<Fitted>)>> {
        const NUDGE: f64 = 1e-6;
        let count = 2 * present.scales.len();
        if count == 0 {
            return Ok(None);
        }
        let draws = &self.frame.points.draws;
        let features = present.columns(draws);
        let relative_change = |parameter: usize| -> Vec<Vec<f64>> {
            let step: Vec<f64> = (0..count).map(|j| if j == parameter { NUDGE } else { 0.0 }).collect();
            let ratio = |(new, old): (&f64, &f64)| if *old == 0.0 { 0.0 } else { (new / old - 1.0) / NUDGE };
            let nudged = moved(present, &step).columns(draws);
            nudged.iter().zip(&features).map(|(new, old)| new.iter().zip(old).map(ratio).collect()).collect()
        };
        let changes: Vec<Vec<Vec<f64>>> = (0..count).map(relative_change).collect();

        // The rows are stacked, each in units of its own misfit, with the coefficients projected out.
        let (mut slopes, mut residuals) = (vec![Vec::new(); count], Vec::new());
        for Fitted { regression, coefficients, residual, .. } in fits {
            let width = coefficients.len() / features.len();
            let mut parts = vec![vec![0.0; residual.len()]; features.len()];
            for (j, &coefficient) in coefficients.iter().enumerate() {
                add(&mut parts[j / width], coefficient, regression.design.col_as_slice(j));
            }
            let size = mean_square(residual).sqrt() + f64::MIN_POSITIVE;
            residuals.extend(residual.iter().map(|left| left / size));
            for (slopes, changes) in slopes.iter_mut().zip(&changes) {
                let mut slope = vec![0.0; residual.len()];
                parts.iter().zip(changes).for_each(|(part, change)| add(&mut slope, 1.0 / size, &times(part, change)));
                slopes.extend(regression.residual(&slope));
            }
        }
        let linearised = LeastSquares::new(matrix(&slopes), self.context)?;
        let step = linearised.coefficients(&residuals);
        let promised = (mean_square(&residuals) / mean_square(&linearised.less(&residuals, &step))).ln();
        let lengths: &[f64] = if promised > least { &[1.0, 0.3] } else { &[] };
        for length in lengths {
            let step: Vec<f64> = step.iter().map(|own| length * own.clamp(-LONGEST_STEP, LONGEST_STEP)).collect();
            let dictionary = moved(present, &step);
            let new = self.fit(&dictionary)?;
            if mean_criterion(&new) < mean_criterion(fits) - LEAST_GAIN {
                return Ok(Some((dictionary, new)));
            }
        }
        Ok(None)
    }
}

/// The `step` has two entries for each scale: for the logarithm of its unit, and for its origin in that unit.
fn moved(dictionary: &Dictionary, step: &[f64]) -> Dictionary {
    let mut moved = dictionary.clone();
    for (scale, step) in moved.scales.iter_mut().zip(step.chunks(2)) {
        scale.origin += step[1] / scale.unit;
        scale.unit *= step[0].exp();
    }
    moved
}

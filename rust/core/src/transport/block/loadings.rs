//! How a linear combination of a block's effects loads on the new variables, at each draw.
//!
//! Since u = L⁻ᵀ(y + L⁻¹b), the combination cᵀu is aᵀy + aᵀL⁻¹b, with a = L⁻¹c. So given the scales it is Gaussian, and
//! moves with the new variables along one direction. Polynomials would need hundreds of terms to follow that direction.

use super::columns::{Spread, matrix};
use super::envelope::Envelope;
use super::{Block, gaussian};
use crate::context::Context;
use crate::error::Result;
use crate::linalg::{Cholesky, Matrix, gram};
use crate::simd::lanewise;
use crate::sparse::{Column, Formula, Layout, Product, inner_products};
use crate::split::blocks;
use crate::transport::Points;

/// A column of which less than this share is new would get a coefficient that cancels beyond single precision.
const REDUNDANT: f64 = 1e-8;

pub(crate) struct Loadings {
    /// The coordinates, in the order of their elimination.
    pub effects: Vec<usize>,
    /// The draws of the other coordinates, and their scores with the effects integrated out.
    pub marginal: [Matrix; 2],
    /// Whether those scores are exact. Otherwise what the block misses is noise in them.
    pub is_exact: bool,
    envelope: Envelope,
    /// The entries of L, and L⁻¹b.
    factor: Vec<Column>,
    centre: Vec<Column>,
    /// The place of each effect that has a multiplier, with that multiplier.
    multipliers: Vec<(usize, Column)>,
    /// Weighted and orthonormal. They span a constant, the scales, each D u and each u.
    basis: Vec<Column>,
    /// From the coefficients of the basis to those of what it spans.
    triangle: Cholesky,
}

/// A combination of the effects, which is `mean` + `sd` Σ `direction` y. All three are functions of the scales.
pub(crate) struct Conditioned {
    pub mean: Column,
    pub sd: Column,
    /// A unit vector at each draw, with a column for each effect.
    pub direction: Vec<Column>,
}

impl Loadings {
    /// The `f64` numbers that they take for each draw, while they are made.
    pub(super) fn size(block: &Block, dimension: usize) -> f64 {
        (block.envelope.len() / 2 + 8 * dimension) as f64
    }

    /// At the `points` that the `block` was fitted on, and the `mapped` ones.
    pub(super) fn new(
        block: &Block,
        [points, mapped]: [&Points; 2],
        is_exact: bool,
        layout: &Layout,
        context: &Context,
    ) -> Result<Self> {
        let effects: Vec<usize> = block.effects.iter().map(|effect| effect.coordinate).collect();
        let mut factor = vec![Column::zeros(layout.len()); block.envelope.len() + effects.len()];
        let draws = block.mixing.applied(points).subset(&layout.draws).draws;
        for (fold, tiers) in layout.folds.iter().enumerate() {
            for slots in tiers.iter().flat_map(|slots| blocks(slots.clone(), super::BATCH)) {
                context.advance(0.0)?;
                let batch: Vec<Vec<f64>> = draws.iter().map(|column| column[slots.clone()].into()).collect();
                gaussian::factorise(block, fold, &batch, |k, start, entries| {
                    let out = factor[k][slots.start + start..].iter_mut();
                    out.zip(entries).for_each(|(out, &entry)| *out = entry as f32);
                });
            }
        }
        let centre = factor.split_off(block.envelope.len());

        let indices = block.multipliers.index_values(&draws);
        let single = |column: &[f64]| Column::copy_of(&Vec::from_iter(column.iter().map(|&entry| entry as f32)));
        let scales = (0..draws.len()).filter(|k| !effects.contains(k));
        let marginal =
            [&mapped.draws, &mapped.scores].map(|all| matrix(&Vec::from_iter(scales.clone().map(|k| &all[k]))));
        let mut design = vec![vec![1.0; layout.len()]];
        design.extend(scales.map(|k| Spread::of(&draws[k]).standardised(&draws[k])));
        let (mut multipliers, mut plain) = (Vec::new(), Vec::new());
        for (place, effect) in block.effects.iter().enumerate() {
            plain.push(Vec::from_iter(draws[effect.coordinate].iter().map(|x| x - effect.prior.origin)));
            if let Some(scaled) = block.multipliers.effects.get(&effect.coordinate) {
                let multiplier = scaled.multiplier(&indices);
                design.push(super::columns::times(&multiplier, &plain[place]));
                multipliers.push((place, single(&multiplier)));
            }
        }
        design.append(&mut plain);
        let mut design = matrix(&design);
        crate::linalg::scale_rows(design.as_mut(), &Vec::from_iter(layout.roots.iter().map(|&root| f64::from(root))));
        let triangle = Cholesky::new(gram(design.as_ref()), REDUNDANT, context)?;
        triangle.forward(design.as_mut().transpose_mut());
        let basis = (0..design.ncols()).map(|j| single(design.col_as_slice(j))).collect();
        Ok(Self {
            effects,
            marginal,
            is_exact,
            envelope: block.envelope.clone(),
            factor,
            centre,
            multipliers,
            basis,
            triangle,
        })
    }

    /// The coefficients of each D u and then of each u, in the regression of a weighted `target`.
    pub fn combination(&self, target: &[f32]) -> Vec<f64> {
        let basis: Vec<&[f32]> = self.basis.iter().map(|column| &**column).collect();
        let mut sums = matrix(&[inner_products(&basis, &[target], target.len())]);
        self.triangle.backward(sums.as_mut());
        sums.col_as_slice(0)[basis.len() - self.multipliers.len() - self.effects.len()..].into()
    }

    /// `None` if the `combination` overflows or vanishes at some draw.
    pub fn condition(&self, combination: &[f64]) -> Option<Conditioned> {
        let len = self.centre[0].len();
        let (scaled, plain) = combination.split_at(self.multipliers.len());
        let mut direction: Vec<Column> = plain.iter().map(|_| Column::spare(len)).collect();
        direction.iter_mut().zip(plain).for_each(|(column, &slope)| column.fill(slope as f32));
        self.multipliers.iter().zip(scaled).for_each(|((place, factor), &slope)| direction[*place].add(slope, factor));
        let (mut mean, mut sd) = (Column::zeros(len), Column::zeros(len));
        for row in 0..direction.len() {
            let (earlier, [own, ..]) = direction.split_at_mut(row) else { break };
            for column in self.envelope.columns(row) {
                let entry = Product::of(&self.factor[self.envelope.slot(row, column)]);
                Formula::from(entry.times(&earlier[column])).add_to(-1.0, own);
            }
            let (own, mean, sd) = (&mut **own, &mut *mean, &mut *sd);
            let (pivot, centre) = (&*self.factor[self.envelope.slot(row, row)], &*self.centre[row]);
            lanewise!(len, |at| {
                let loading = at.get(own) / at.get(pivot);
                at.set(own, loading);
                at.set(mean, loading.mul_add(at.get(centre), at.get(mean)));
                at.set(sd, loading.mul_add(loading, at.get(sd)));
            });
        }
        // Squares that are nearly subnormal would not add up to one.
        if !(mean.is_moderate() && sd.iter().all(|square| (1e-30..1e15).contains(square))) {
            return None;
        }
        sd.iter_mut().for_each(|entry| *entry = entry.sqrt());
        for column in &mut direction {
            let (column, sd) = (&mut **column, &*sd);
            lanewise!(len, |at| at.set(column, at.get(column) / at.get(sd)));
        }
        Some(Conditioned { mean, sd, direction })
    }
}

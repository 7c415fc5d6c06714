//! The sums that least squares needs of the draws. Those of any two sets of draws add up.

use std::ops::Range;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::precision::SingleColumns;
use crate::context::Context;
use crate::controls::{Design, Recipe};
use crate::data::workers::{HeldRows, Reduction, appended};
use crate::data::{Sample, block_height};
use crate::error::{Error, Result};
use crate::linalg::{
    Matrix, Orthogonaliser, ReborrowMut, add_gram, add_product, add_single_gram, scale_rows, with_scratch,
};
use crate::split::{blocks, in_waves};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct NormalEquations {
    /// The lower triangle of XᵀWX, for the design X.
    #[serde(with = "crate::stored")]
    pub gram: Matrix,
    /// XᵀWF, for the integrands F.
    #[serde(with = "crate::stored")]
    pub cross: Matrix,
}

impl NormalEquations {
    pub fn zeros(width: usize, integrands: usize) -> Self {
        Self { gram: Matrix::zeros(width, width), cross: Matrix::zeros(width, integrands) }
    }

    /// The sums over each of `folds`, with the design's columns mapped by `mapping` if there is one.
    pub fn by_fold(
        sample: &Sample<'_>,
        design: &Design<'_>,
        mapping: Option<&Orthogonaliser>,
        folds: &[Range<usize>],
        context: &Context,
    ) -> Result<Vec<Self>> {
        if let Some(workers) = sample.workers()
            && let Some(recipes) = design.recipes()
        {
            let job = EquationsByFold { recipes, mapping: mapping.cloned(), folds: folds.into() };
            let sums = workers.order(&job, folds[0].start..folds[folds.len() - 1].end).run()?;
            return Ok(sums.into_iter().map(|(_, own)| own).collect());
        }
        Self::summed_here(sample, design, mapping, None, folds, context)
    }

    /// The same with no mapping, and with the columns from `first` on in single precision if that loses nothing.
    pub fn by_fold_with_kernel(
        sample: &Sample<'_>,
        design: &Design<'_>,
        first: usize,
        folds: &[Range<usize>],
        context: &Context,
    ) -> Result<Vec<Self>> {
        if let Some(singles) = SingleColumns::of(sample, design, first, context)?
            && let Ok(sums) = Self::summed_here(sample, design, None, Some(&singles), folds, context)
            && SingleColumns::have_served(&sums, context)?
        {
            return Ok(sums);
        }
        Self::by_fold(sample, design, None, folds, context)
    }

    fn summed_here(
        sample: &Sample<'_>,
        design: &Design<'_>,
        mapping: Option<&Orthogonaliser>,
        singles: Option<&SingleColumns>,
        folds: &[Range<usize>],
        context: &Context,
    ) -> Result<Vec<Self>> {
        let width = design.width();
        let integrands = sample.integrands();
        let height = block_height(width.max(integrands));
        // A few integrands ride along in the Gram matrix, which saves a second pass over each block.
        let riders = if integrands <= width / 4 && singles.is_none() { integrands } else { 0 };
        let sum_part = |(_, part): &(usize, Range<usize>)| {
            let mut gram = Matrix::zeros(width + riders, width + riders);
            let mut cross = Matrix::zeros(width, integrands);
            let mut storage = Matrix::zeros(height.min(part.len()), width + integrands);
            for positions in blocks(part.clone(), height) {
                let rows = sample.rows(positions);
                let mut block = storage.get_mut(..rows.len(), ..);
                let (mut columns, mut values) = block.rb_mut().split_at_col_mut(width);
                design.fill(&rows, columns.rb_mut())?;
                mapping.iter().for_each(|mapping| mapping.apply(columns.rb_mut()));
                values.copy_from(sample.values(&rows));
                if let Some(weights) = sample.weights(&rows) {
                    scale_rows(block.rb_mut(), &weights.iter().map(|weight| weight.sqrt()).collect::<Vec<_>>());
                }
                let (columns, values) = block.as_ref().split_at_col(width);
                match singles {
                    None => add_gram(gram.as_mut(), 1.0, block.as_ref().get(.., ..width + riders)),
                    Some(&SingleColumns { first, ref norms }) => {
                        add_product(gram.get_mut(.., ..first), 1.0, columns.transpose(), columns.get(.., ..first));
                        add_single_gram(gram.get_mut(first.., first..), columns.get(.., first..), norms);
                    }
                }
                add_product(cross.get_mut(.., riders..), 1.0, columns.transpose(), values.get(.., riders..));
                context
                    .advance(rows.len() as f64 * (design.row_flops() + (width * (width + 2 * integrands)) as f64))?;
            }
            cross.get_mut(.., ..riders).copy_from(gram.get(width.., ..width).transpose());
            gram.truncate(width, width);
            Ok(Self { gram, cross })
        };

        let part_len = height * sample.len().div_ceil(64 * height).max(4);
        let parts =
            folds.iter().enumerate().flat_map(|(k, fold)| blocks(fold.clone(), part_len).map(move |part| (k, part)));
        let each = ((width + height) * (width + integrands)) as f64;
        let concurrency = context.concurrency(each * folds.len() as f64, each);
        let mut sums: Vec<Self> = Vec::new();
        in_waves(&parts.collect::<Vec<_>>(), concurrency, sum_part, |&(k, _), part| match sums.get_mut(k) {
            Some(fold) => fold.add(&part),
            None => sums.push(part),
        })?;
        sums.iter().try_for_each(Self::require_finite)?;
        Ok(sums)
    }

    /// Only XᵀWF, over each of `folds`.
    pub fn crosses(
        sample: &Sample<'_>,
        design: &Design<'_>,
        folds: &[Range<usize>],
        context: &Context,
    ) -> Result<Vec<Matrix>> {
        let (width, integrands) = (design.width(), sample.integrands());
        let sum_fold = |fold: &Range<usize>| {
            let mut cross = Matrix::zeros(width, integrands);
            for positions in blocks(fold.clone(), block_height(width.max(integrands))) {
                let rows = sample.rows(positions);
                let mut values = sample.values(&rows);
                sample.weights(&rows).iter().for_each(|weights| scale_rows(values.as_mut(), weights));
                with_scratch(rows.len(), width, |mut columns| {
                    design.fill(&rows, columns.rb_mut())?;
                    add_product(cross.as_mut(), 1.0, columns.as_ref().transpose(), values.as_ref());
                    context.advance(rows.len() as f64 * (design.row_flops() + (2 * width * integrands) as f64))
                })?;
            }
            Ok(cross)
        };
        folds.par_iter().map(sum_fold).collect()
    }

    pub fn require_finite(&self) -> Result<()> {
        let is_finite = self.gram.diagonal().column_vector().iter().all(|entry| *entry < 1e300);
        if is_finite { Ok(()) } else { Err(Error::overflow("A control variate")) }
    }

    /// The sums over every fold but `skipped`. Subtracting that fold instead would lose the digits of the rest.
    pub fn total(folds: &[Self], skipped: Option<usize>) -> Self {
        let mut total = Self::zeros(folds[0].cross.nrows(), folds[0].cross.ncols());
        folds.iter().enumerate().filter(|&(k, _)| Some(k) != skipped).for_each(|(_, fold)| total.add(fold));
        total
    }

    pub fn add(&mut self, other: &Self) {
        for j in 0..self.gram.ncols() {
            let own = &mut self.gram.col_as_slice_mut(j)[j..];
            own.iter_mut().zip(&other.gram.col_as_slice(j)[j..]).for_each(|(own, other)| *own += other);
        }
        self.cross += &other.cross;
    }
}

/// The job of [`NormalEquations::by_fold`].
#[derive(Serialize, Deserialize)]
pub(crate) struct EquationsByFold {
    recipes: Vec<Recipe>,
    mapping: Option<Orthogonaliser>,
    folds: Vec<Range<usize>>,
}

impl Reduction for EquationsByFold {
    const NAME: &'static str = "equations";
    const NEEDS_POINTS: bool = true;
    /// Those of each fold that was touched, with its index.
    type Sums = Vec<(usize, NormalEquations)>;

    fn of_chunk(self, chunk: &HeldRows<'_>, context: &Context) -> Result<Self::Sums> {
        let folds = self.folds.iter().map(|fold| chunk.positions(fold)).enumerate();
        let (indices, folds): (Vec<_>, Vec<_>) = folds.filter(|(_, fold)| !fold.is_empty()).unzip();
        let mapping = self.mapping.as_ref();
        let sum = |design: &Design<'_>| NormalEquations::by_fold(&chunk.sample, design, mapping, &folds, context);
        Ok(indices.into_iter().zip(Recipe::follow(&self.recipes, chunk.draws, chunk.scores, sum)?).collect())
    }

    fn merged(early: Self::Sums, late: Self::Sums) -> Self::Sums {
        appended(early, late, |own, other| own.add(&other))
    }
}

/// The weighted mean of each of a few controls.
pub(crate) fn control_means(sample: &Sample<'_>, design: &Design<'_>, context: &Context) -> Result<Vec<f64>> {
    let sums = NormalEquations::by_fold(sample, design, None, std::slice::from_ref(&(0..sample.len())), context)?;
    let totals = sums[0].gram.col_as_slice(0);
    Ok(totals[1..].iter().map(|total| total / totals[0]).collect())
}

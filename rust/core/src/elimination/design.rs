//! The columns of a growing fit's terms, with their inner products in each fold.
//!
//! A round adds a few terms to many, or more draws to some. Only the products that are new are computed.

use std::ops::Range;

use crate::simd::add_inner_products;
use crate::sparse::{Column, FOLDS, Formula, Gram, Layout, Tier, add_columns};

pub(super) struct Design<'s> {
    layout: &'s Layout,
    /// The slots that the columns and their products cover so far.
    len: usize,
    formulas: Vec<Formula<'s>>,
    columns: Vec<Column>,
    /// For each fold, the lower triangle of the products, one row after another.
    triangles: [Vec<f64>; FOLDS],
}

impl<'s> Design<'s> {
    /// With one term, and no slots yet.
    pub fn new(layout: &'s Layout, first: Formula<'s>) -> Self {
        let triangles = std::array::from_fn(|_| vec![0.0]);
        Self { layout, len: 0, formulas: vec![first], columns: vec![Column::spare(layout.len())], triangles }
    }

    pub fn column(&self, term: usize) -> &[f32] {
        &self.columns[term][..self.len]
    }

    /// Takes in the slots up to the end of a `tier`.
    pub fn reach(&mut self, tier: Tier) {
        if tier.len > self.len {
            let slots = std::mem::replace(&mut self.len, tier.len)..tier.len;
            self.compute(0, slots, None);
        }
    }

    /// The slots so far of `target`, less each term times its coefficient.
    pub fn residual(&self, target: &[f32], coefficients: &[f64]) -> Column {
        let mut residual = Column::copy_of(&target[..self.len]);
        let terms = coefficients.iter().zip(&self.columns).map(|(coefficient, column)| (-coefficient, &**column));
        add_columns(terms, &mut residual);
        residual
    }

    /// Of the terms, then these `candidates`, and then the `response`. [`Self::keep`] must follow before another trial.
    pub fn trial(&mut self, candidates: impl IntoIterator<Item = Formula<'s>>, response: &[f32]) -> Gram {
        let known = self.formulas.len();
        self.formulas.extend(candidates);
        self.columns.resize_with(self.formulas.len(), || Column::spare(self.layout.len()));
        self.compute(known, 0..self.len, Some(response));
        let mut total = self.triangles[0].clone();
        for triangle in &self.triangles[1..] {
            total.iter_mut().zip(triangle).for_each(|(sum, entry)| *sum += entry);
        }
        Gram::of_triangle(self.columns.len() + 1, &total)
    }

    /// Each fold's part of the latest trial.
    pub fn folds(&self) -> [Gram; FOLDS] {
        self.triangles.each_ref().map(|triangle| Gram::of_triangle(self.columns.len() + 1, triangle))
    }

    /// Ends a trial. The first `known` terms stay, and those of the candidates whose increasing places are `chosen`.
    pub fn keep(&mut self, known: usize, chosen: &[usize]) {
        for triangle in &mut self.triangles {
            for (rank, &term) in chosen.iter().enumerate() {
                let (from, to) = (row_start(term), row_start(known + rank));
                triangle.copy_within(from..from + known, to);
                for (place, other) in (known..).zip(&chosen[..=rank]) {
                    triangle[to + place] = triangle[from + other];
                }
            }
            triangle.truncate(row_start(known + chosen.len()));
        }
        for (place, &term) in (known..).zip(chosen) {
            self.formulas.swap(place, term);
            self.columns.swap(place, term);
        }
        self.formulas.truncate(known + chosen.len());
        self.columns.truncate(self.formulas.len());
    }

    /// The sum of all terms but the first, each times its coefficient in the slot's fold.
    pub fn sum_by_fold(&self, coefficients: &[[f64; FOLDS]]) -> Column {
        let mut sum = Column::zeros(self.len);
        for (fold, runs) in self.layout.folds.iter().enumerate() {
            for run in runs {
                let terms = coefficients.iter().zip(&self.columns).skip(1);
                add_columns(terms.map(|(own, column)| (own[fold], &column[run.clone()])), &mut sum[run.clone()]);
            }
        }
        sum
    }

    /// Fills these `slots` of the columns from `first` on. Adds their products there, and those of any `response`.
    fn compute(&mut self, first: usize, slots: Range<usize>, response: Option<&[f32]>) {
        for (formula, column) in self.formulas.iter().zip(&mut self.columns).skip(first) {
            formula.write(slots.clone(), &mut column[slots.clone()]);
        }
        let all: Vec<&[f32]> = self.columns.iter().map(|column| &**column).chain(response).collect();
        let mut sums = vec![0.0; (all.len() - first) * all.len()];
        for (triangle, runs) in self.triangles.iter_mut().zip(&self.layout.folds) {
            sums.fill(0.0);
            for run in runs.iter().filter(|run| slots.contains(&run.start)) {
                add_inner_products(&mut sums, &all[first..], &all, run.clone(), true);
            }
            triangle.resize(row_start(all.len()), 0.0);
            for (term, sums) in (first..).zip(sums.chunks(all.len())) {
                let row = &mut triangle[row_start(term)..row_start(term + 1)];
                row.iter_mut().zip(sums).for_each(|(entry, sum)| *entry += sum);
            }
        }
    }
}

fn row_start(row: usize) -> usize {
    row * (row + 1) / 2
}

#[test]
fn products_that_grew_by_terms_and_by_tiers_are_those_computed_at_once() {
    let (layout, mut rng) = (Layout::new(3000, None), fastrand::Rng::with_seed(3));
    let mut random = |_| layout.weighted(&layout.arrange(&(0..3000).map(|_| rng.f64() - 0.5).collect::<Vec<_>>()));
    let columns: Vec<Column> = (0..14).map(&mut random).collect();
    let formula = |k: usize| Formula::from(crate::sparse::Product::of(&columns[k]));
    let mut design = Design::new(&layout, formula(0));
    for (tier, tried, known, chosen) in [(0, 1..7, 1, &[2, 3, 6][..]), (1, 7..12, 4, &[5, 8])] {
        design.reach(layout.tiers[tier]);
        design.trial(tried.map(formula), &columns[13]);
        design.keep(known, chosen);
    }
    design.reach(layout.last());
    design.trial([formula(12)], &columns[13]);
    let at_once = Gram::by_fold(&[0, 2, 3, 6, 8, 11, 12, 13].map(formula), &layout);
    for (grown, expected) in design.folds().iter().zip(&at_once) {
        let [grown, expected] = [grown, expected].map(|gram| gram.select(7, 0.0, 7).coefficients);
        assert!(grown.iter().zip(&expected).all(|(a, b)| (a - b).abs() < 1e-6), "{grown:?} {expected:?}");
    }
}

//! Integrands that are made of the caller's, wherever those are held.

use serde::{Deserialize, Serialize};

use super::column_summary::ColumnSummary;
use super::sample::Sample;
use super::table::{RowSelection, Table};
use super::workers::{Remote, Request};
use crate::error::Result;
use crate::linalg::{ViewMut, column_mut};

/// A function of the standardised integrands z.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Derivation {
    Product(Pair),
    /// 1{z ≤ `limit`}
    AtMost {
        integrand: usize,
        limit: f64,
    },
}

/// zₐz_b − Σ `less`ₖ zₖ²
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Pair {
    pub factors: [usize; 2],
    pub less: [f64; 2],
}

impl Derivation {
    /// The integrands that it reads.
    pub fn factors(&self) -> [usize; 2] {
        match *self {
            Self::Product(pair) => pair.factors,
            Self::AtMost { integrand, .. } => [integrand; 2],
        }
    }
}

/// All that a worker needs to make the same integrands.
#[derive(Serialize, Deserialize)]
pub(crate) struct Derivations {
    summaries: Vec<ColumnSummary>,
    list: Vec<Derivation>,
}

/// The integrands of a sample, and then those of some derivations.
pub(crate) struct Made<'a> {
    sample: Sample<'a>,
    derivations: Vec<Derivation>,
}

impl<'a> Made<'a> {
    pub fn new(sample: &Sample<'a>, derivations: Vec<Derivation>) -> Self {
        Self { sample: sample.clone(), derivations }
    }

    /// On a worker's chunk of the `values`.
    pub fn following(values: &'a dyn Table, Derivations { summaries, list }: Derivations) -> Self {
        Self { sample: Sample::part(values, &summaries, None), derivations: list }
    }

    fn workers(&self) -> &dyn Remote {
        self.sample.table().remote().expect("a table is only asked for sums if it is remote")
    }

    fn with_derivations(&self, request: Request) -> Request {
        request.with_made(Derivations { summaries: self.sample.summaries.to_vec(), list: self.derivations.clone() })
    }
}

impl Table for Made<'_> {
    fn shape(&self) -> (usize, usize) {
        (self.sample.len(), self.sample.integrands() + self.derivations.len())
    }

    fn copy(&self, rows: &RowSelection<'_>, first_column: usize, out: ViewMut<'_>) {
        let count = self.sample.integrands();
        let own = count.saturating_sub(first_column).min(out.ncols());
        let (simple, mut made) = out.split_at_col_mut(own);
        if own > 0 {
            self.sample.table().copy(rows, first_column, simple);
        }
        let derivations = &self.derivations[first_column.saturating_sub(count)..][..made.ncols()];
        let mut needed: Vec<usize> = derivations.iter().flat_map(Derivation::factors).collect();
        needed.sort_unstable();
        needed.dedup();
        let values = self.sample.picked(&needed).values(rows);
        for (k, derivation) in derivations.iter().enumerate() {
            let column_of = |factor: usize| values.col_as_slice(needed.partition_point(|&own| own < factor));
            let [a, b] = derivation.factors().map(column_of);
            let entries = column_mut(made.as_mut(), k).iter_mut().zip(a).zip(b);
            match *derivation {
                Derivation::Product(Pair { less, .. }) => {
                    entries.for_each(|((out, a), b)| *out = a * b - less[0] * a * a - less[1] * b * b)
                }
                Derivation::AtMost { limit, .. } => entries.for_each(|((out, &a), _)| *out = f64::from(a <= limit)),
            }
        }
    }

    fn remote(&self) -> Option<&dyn Remote> {
        self.sample.table().remote().map(|_| self as &dyn Remote)
    }
}

impl Remote for Made<'_> {
    fn expect(&self, rows: &[usize]) {
        self.workers().expect(rows);
    }

    fn announce(&self, request: Request) {
        self.workers().announce(self.with_derivations(request));
    }

    fn reduce(&self, request: Request) -> Result<Vec<u8>> {
        self.workers().reduce(self.with_derivations(request))
    }
}

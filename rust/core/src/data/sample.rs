//! The integrands' values on all draws or on some, with their weights and chains.

use std::ops::Range;
use std::sync::Arc;

use super::column_summary::ColumnSummary;
use super::made::Made;
use super::table::{RowSelection, Table, read, read_columns};
use super::thinning::{LONG, spaced};
use super::weights::{LogWeights, Weights};
use super::workers::Workers;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::linalg::Matrix;
use crate::report::Warning;

/// The fewest draws from which an error bar is computed.
pub(crate) const LEAST_DRAWS: usize = 4;

/// Draws in order. A *position* counts within the sample; a *row* counts within the caller's tables.
#[derive(Clone)]
pub(crate) struct Sample<'a> {
    table: &'a dyn Table,
    weights: Option<Weights<'a>>,
    /// The row at each position, unless the sample has all rows.
    listed: Option<Arc<[usize]>>,
    /// The table's column for each integrand, unless the sample has all columns.
    picked: Option<Arc<[usize]>>,
    /// The number of last integrands that the caller did not give, but that are made of the others.
    made: usize,
    /// Of each integrand, over all rows.
    pub summaries: Arc<[ColumnSummary]>,
    /// The number of draws from each chain that has any.
    pub chains: Vec<usize>,
}

impl<'a> Sample<'a> {
    pub fn new(
        (values, name): (&'a dyn Table, &str),
        chains: &[usize],
        log_weights: Option<LogWeights<'a>>,
        context: &Context,
    ) -> Result<(Self, Option<Warning>)> {
        require_shape(values, name)?;
        let len = values.shape().0;
        let total = chains.iter().try_fold(0, |total: usize, &chain| total.checked_add(chain));
        if total != Some(len) || chains.contains(&0) || log_weights.is_some_and(|w| w.len() != len) {
            return Err(Error::Input(format!(
                "`{name}` has {len} rows. Give chain lengths that are positive and add up to that, and as many \
                 `log_weights`, if any."
            )));
        }
        let (weights, warning) = log_weights.map(|logs| Weights::new(logs, chains)).transpose()?.unzip();
        let summaries = ColumnSummary::of(values, name, chains, weights.as_ref(), context)?.into();
        let sample =
            Self { table: values, weights, listed: None, picked: None, made: 0, summaries, chains: chains.into() };
        Ok((sample, warning.flatten()))
    }

    /// Consecutive rows of a larger sample, whose `summaries` and `weights` are known.
    pub fn part(table: &'a dyn Table, summaries: &[ColumnSummary], weights: Option<&[f64]>) -> Self {
        let weights = weights.map(|weights| Weights::Held(weights.into()));
        let chains = vec![table.shape().0];
        Self { table, weights, listed: None, picked: None, made: 0, summaries: summaries.into(), chains }
    }

    /// Those who can make a pass over the whole sample, if it is elsewhere. Subsets are small, and are fetched.
    pub fn workers(&self) -> Option<Workers<'_>> {
        let remote = self.table.remote().filter(|_| self.listed.is_none() && self.picked.is_none())?;
        // Weights that are held here, as those of a surrogate are, cannot be sent.
        let shift = self.weights.as_ref().map_or(Some(None), |weights| weights.shift().map(Some))?;
        Some(Workers { remote, summaries: &self.summaries, shift })
    }

    pub fn is_weighted(&self) -> bool {
        self.weights.is_some()
    }

    /// With each row's weight multiplied by its entry of `factors`. The summaries stay.
    pub fn reweighted(&self, factors: &Arc<[f64]>) -> Self {
        let all = RowSelection::Run(0..factors.len());
        let times = |weights: &Weights<'_>| weights.at(&all).iter().zip(factors.iter()).map(|(a, b)| a * b).collect();
        let weights = Weights::Held(self.weights.as_ref().map_or_else(|| factors.clone(), times));
        Self { weights: Some(weights), ..self.clone() }
    }

    /// The integrands as the caller gave them.
    pub fn table(&self) -> &'a dyn Table {
        self.table
    }

    /// The same draws and weights, with the integrands in `table`. It has all rows, as this sample must.
    pub fn with_integrands<'b>(&self, table: &'b dyn Table, context: &Context) -> Result<Sample<'b>>
    where
        'a: 'b,
    {
        require_shape(table, "values")?;
        let summaries = ColumnSummary::of(table, "values", &self.chains, self.weights.as_ref(), context)?.into();
        let Self { weights, chains, .. } = self.clone();
        Ok(Sample { table, weights, listed: None, picked: None, made: 0, summaries, chains })
    }

    /// With further integrands after these, which are `made` of them.
    pub fn with_made<'b>(&self, made: &'b Made<'b>, context: &Context) -> Result<Sample<'b>>
    where
        'a: 'b,
    {
        Ok(Sample { made: made.shape().1 - self.integrands(), ..self.with_integrands(made, context)? })
    }

    /// Other values of the same integrands, in the same units.
    pub fn with_values(&self, table: &'a dyn Table) -> Self {
        Self { table, ..self.clone() }
    }

    pub fn len(&self) -> usize {
        self.listed.as_ref().map_or(self.table.shape().0, |rows| rows.len())
    }

    pub fn is_long(&self) -> bool {
        self.len() > LONG
    }

    pub fn integrands(&self) -> usize {
        self.summaries.len()
    }

    /// The number of integrands that the caller gave.
    pub fn watched(&self) -> usize {
        self.integrands() - self.made
    }

    pub fn rows(&self, positions: Range<usize>) -> RowSelection<'_> {
        match &self.listed {
            Some(rows) => RowSelection::Listed(&rows[positions]),
            None => RowSelection::Run(positions),
        }
    }

    /// The positions of each chain's draws.
    pub fn chain_ranges(&self) -> Vec<Range<usize>> {
        let next = |start: &mut usize, len: &usize| Some(std::mem::replace(start, *start + len)..*start);
        self.chains.iter().scan(0, next).collect()
    }

    pub fn all_rows(&self) -> RowSelection<'_> {
        self.rows(0..self.len())
    }

    /// The standardised integrands. Every fit works in these units.
    pub fn values(&self, rows: &RowSelection<'_>) -> Matrix {
        let mut values = match &self.picked {
            Some(columns) => read_columns(self.table, rows, columns),
            None => read(self.table, rows),
        };
        self.summaries.iter().enumerate().for_each(|(j, summary)| summary.standardise(values.col_as_slice_mut(j)));
        // A draw with no weight may hold anything.
        let weights = self.weights(rows).unwrap_or_default();
        (0..weights.len()).filter(|&i| weights[i] == 0.0).for_each(|i| values.row_mut(i).fill(0.0));
        values
    }

    /// The weights, unless all are one.
    pub fn weights(&self, rows: &RowSelection<'_>) -> Option<Vec<f64>> {
        self.weights.as_ref().map(|weights| weights.at(rows))
    }

    /// The sums of the weights and of their squares, between each two of these positions.
    pub fn weight_sums(&self, edges: &[usize]) -> Vec<[f64; 2]> {
        let whole = self.weights.as_ref().filter(|_| self.listed.is_none());
        let sums_of = |edges: &[usize]| match self.weights(&self.rows(edges[0]..edges[1])) {
            Some(weights) => [weights.iter().sum(), crate::simd::dot(&weights, &weights)],
            None => [(edges[1] - edges[0]) as f64; 2],
        };
        whole.and_then(|weights| weights.remote_sums(edges)).unwrap_or_else(|| edges.windows(2).map(sums_of).collect())
    }

    /// If workers hold the weights, lets those sums share their next pass.
    pub fn announce_weight_sums(&self, edges: &[usize]) {
        self.weights.iter().for_each(|weights| weights.announce_sums(edges));
    }

    /// The draws at these increasing positions.
    pub fn subset(&self, positions: &[usize]) -> Self {
        let all = self.all_rows();
        let before = |edge: usize| positions.partition_point(|&position| position < edge);
        let count_in_chain = |chain: Range<usize>| before(chain.end) - before(chain.start);
        let listed: Arc<[usize]> = positions.iter().map(|&position| all.get(position)).collect();
        self.table.remote().inspect(|remote| remote.expect(&listed));
        Self {
            chains: self.chain_ranges().into_iter().map(count_in_chain).filter(|&count| count > 0).collect(),
            listed: Some(listed),
            ..self.clone()
        }
    }

    /// Only these increasing `integrands`.
    pub fn picked(&self, integrands: &[usize]) -> Self {
        if integrands.len() == self.integrands() {
            return self.clone();
        }
        let picked = integrands.iter().map(|&j| self.picked.as_ref().map_or(j, |columns| columns[j])).collect();
        Self {
            picked: Some(picked),
            made: 0,
            summaries: integrands.iter().map(|&j| self.summaries[j]).collect(),
            ..self.clone()
        }
    }

    /// The integrands as the caller gave them, in every row.
    pub fn read_given(&self) -> Matrix {
        let rows = RowSelection::Run(0..self.table.shape().0);
        self.picked.as_ref().map_or_else(|| read(self.table, &rows), |columns| read_columns(self.table, &rows, columns))
    }

    /// The same draws and weights, with the integrands in `table`, which have these `summaries`.
    pub fn with_summarised<'b>(&self, table: &'b dyn Table, summaries: Arc<[ColumnSummary]>) -> Sample<'b>
    where
        'a: 'b,
    {
        let Self { weights, listed, chains, .. } = self.clone();
        Sample { table, summaries, weights, listed, picked: None, made: 0, chains }
    }

    /// Integrand `j` alone, whose values are in `column`.
    pub fn integrand<'b>(&self, column: &'b dyn Table, j: usize) -> Sample<'b>
    where
        'a: 'b,
    {
        self.with_summarised(column, Arc::new([self.summaries[j]]))
    }

    /// At most `count` evenly spaced draws.
    pub fn thinned(&self, count: usize) -> Self {
        if count >= self.len() { self.clone() } else { self.subset(&spaced(self.len(), count)) }
    }

    /// The draws to fit on, and the others to average over.
    pub fn split(&self, fit_rows: &[usize]) -> Result<(Self, Self)> {
        let refuse = |cause: String| Err(Error::Input(format!("`fit_rows` {cause}.")));
        let mut is_fitted = vec![false; self.len()];
        for &row in fit_rows {
            match is_fitted.get_mut(row) {
                None => return refuse(format!("has row {row}. Choose rows from 0 to {}", self.len() - 1)),
                Some(true) => return refuse(format!("has row {row} twice. List each row once")),
                Some(slot) => *slot = true,
            }
        }
        let (fitted, others): (Vec<_>, Vec<_>) = (0..self.len()).partition(|&row| is_fitted[row]);
        let fitted = self.subset(&fitted);
        let others = self.subset(&others);
        let weighted = |part: &Self| match part.weights(&part.all_rows()) {
            Some(weights) => weights.iter().filter(|&&weight| weight > 1e-100).count(),
            None => part.len(),
        };
        if weighted(&fitted) < 2 || weighted(&others) < LEAST_DRAWS {
            return refuse(format!(
                "leaves {} draws to fit on and {} to average over, but at least 2 and {LEAST_DRAWS} are needed. \
                 Move the split",
                weighted(&fitted),
                weighted(&others)
            ));
        }
        Ok((fitted, others))
    }
}

fn require_shape(table: &dyn Table, name: &str) -> Result<()> {
    let (len, width) = table.shape();
    if len >= LEAST_DRAWS && width > 0 {
        return Ok(());
    }
    Err(Error::Input(format!(
        "`{name}` has {len} rows and {width} columns, but at least {LEAST_DRAWS} draws of one are needed."
    )))
}

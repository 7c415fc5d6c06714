//! An estimator's arrays, as views that other threads may read while the arrays stay borrowed.

use numpy::PyReadonlyArray1;
use pyo3::prelude::*;
use zerovar::internal::Mapping;
use zerovar::{Context, Inputs, Problem, Result, Series, Table};

use crate::chunked::{Chunked, ChunkedTable};
use crate::runner::{Caller, Limits};
use crate::tables::{Blocks, Stacked};

pub type Numbers<'py> = Option<PyReadonlyArray1<'py, f64>>;

pub fn slice_of<'a>(numbers: &'a Numbers<'_>) -> PyResult<Option<&'a [f64]>> {
    Ok(numbers.as_ref().map(|numbers| numbers.as_slice()).transpose()?)
}

#[derive(FromPyObject)]
enum Source<'py> {
    Here(Blocks<'py>),
    Elsewhere(Chunked),
}

enum Located<'a> {
    Here(Stacked<'a>),
    Elsewhere(&'a Chunked),
}

impl Source<'_> {
    fn locate(&self) -> PyResult<Located<'_>> {
        match self {
            Self::Here(blocks) => blocks.table().map(Located::Here),
            Self::Elsewhere(chunked) => Ok(Located::Elsewhere(chunked)),
        }
    }
}

impl<'a> Located<'a> {
    fn open(self, caller: &Caller) -> Box<dyn Table + 'a> {
        match self {
            Self::Here(table) => Box::new(table),
            Self::Elsewhere(chunked) => Box::new(ChunkedTable { chunked, caller: caller.clone() }),
        }
    }
}

/// `zerovar._input.data.Data`
#[derive(FromPyObject)]
pub struct Data<'py> {
    draws: Source<'py>,
    scores: Source<'py>,
    values: Option<Source<'py>>,
    chains: Vec<usize>,
    log_weights: Numbers<'py>,
    chunked_log_weights: Option<Chunked>,
    log_surrogate_ratios: Numbers<'py>,
    noisy_scores: bool,
    coordinate_names: Option<Vec<String>>,
    #[pyo3(from_py_with = read_mapping)]
    mapping: Option<Mapping>,
}

/// `zerovar._input.fresh.Mapped`
#[derive(FromPyObject)]
struct Mapped {
    shared: Vec<usize>,
    unreached: f64,
    may_have_modes: bool,
}

fn read_mapping(given: &Bound<'_, PyAny>) -> PyResult<Option<Mapping>> {
    let read = |Mapped { shared, unreached, may_have_modes }| Mapping { shared, unreached, may_have_modes };
    Ok(given.extract::<Option<Mapped>>()?.map(read))
}

/// A [`Data`] that other threads may read, with tables of the type `T`.
struct Borrowed<'a, T> {
    draws: T,
    scores: T,
    values: Option<T>,
    chunked_log_weights: Option<T>,
    details: Details<'a>,
}

struct Details<'a> {
    chains: &'a [usize],
    log_weights: Option<&'a [f64]>,
    log_surrogate_ratios: Option<&'a [f64]>,
    noisy_scores: bool,
    coordinate_names: Option<&'a [String]>,
    mapping: Option<&'a Mapping>,
}

impl Data<'_> {
    fn borrow(&self) -> PyResult<Borrowed<'_, Located<'_>>> {
        Ok(Borrowed {
            draws: self.draws.locate()?,
            scores: self.scores.locate()?,
            values: self.values.as_ref().map(Source::locate).transpose()?,
            chunked_log_weights: self.chunked_log_weights.as_ref().map(Located::Elsewhere),
            details: Details {
                chains: &self.chains,
                log_weights: slice_of(&self.log_weights)?,
                log_surrogate_ratios: slice_of(&self.log_surrogate_ratios)?,
                noisy_scores: self.noisy_scores,
                coordinate_names: self.coordinate_names.as_deref(),
                mapping: self.mapping.as_ref(),
            },
        })
    }
}

impl<'a> Borrowed<'a, Located<'a>> {
    fn open(self, caller: &Caller) -> Borrowed<'a, Box<dyn Table + 'a>> {
        let values = self.values.map(|values| values.open(caller));
        Borrowed {
            draws: self.draws.open(caller),
            scores: self.scores.open(caller),
            values,
            chunked_log_weights: self.chunked_log_weights.map(|logs| logs.open(caller)),
            details: self.details,
        }
    }
}

impl Borrowed<'_, Box<dyn Table + '_>> {
    fn inputs(&self) -> Inputs<'_> {
        let Details { chains, log_weights, log_surrogate_ratios, noisy_scores, coordinate_names, mapping } =
            self.details;
        let inputs = Inputs::new(self.draws.as_ref(), self.scores.as_ref()).with_chains(chains);
        let inputs = self.values.as_deref().into_iter().fold(inputs, Inputs::with_values);
        let inputs = log_weights.into_iter().fold(inputs, Inputs::with_log_weights);
        let inputs = self.chunked_log_weights.as_deref().into_iter().fold(inputs, Inputs::with_remote_log_weights);
        let inputs = log_surrogate_ratios.into_iter().fold(inputs, Inputs::with_log_surrogate_ratios);
        let inputs = coordinate_names.into_iter().fold(inputs, Inputs::with_coordinate_names);
        let inputs = mapping.into_iter().fold(inputs, Inputs::with_mapping);
        if noisy_scores { inputs.with_noisy_scores() } else { inputs }
    }
}

/// Checks each of `all` and runs `work` on them, off the calling thread.
pub fn solve_all<T: Send>(
    all: &[Data<'_>],
    limits: &Limits<'_>,
    work: impl FnOnce(&[Problem<'_>], &Context) -> Result<T> + Send,
) -> PyResult<T> {
    let borrowed = all.iter().map(Data::borrow).collect::<PyResult<Vec<_>>>()?;
    limits.run_with_caller(|context, caller| {
        let opened: Vec<_> = borrowed.into_iter().map(|own| own.open(caller)).collect();
        let problems = opened.iter().map(|own| Problem::new(own.inputs(), context)).collect::<Result<Vec<_>>>()?;
        work(&problems, context)
    })
}

/// Runs `work` on inputs that it checks itself, and lets it call Python.
pub fn solve_with_caller<T: Send>(
    data: &Data<'_>,
    limits: &Limits<'_>,
    work: impl FnOnce(Inputs<'_>, &Caller, &Context) -> Result<T> + Send,
) -> PyResult<T> {
    let borrowed = data.borrow()?;
    limits.run_with_caller(|context, caller| work(borrowed.open(caller).inputs(), caller, context))
}

pub fn solve<T: Send>(
    data: Data<'_>,
    limits: &Limits<'_>,
    work: impl FnOnce(&Problem<'_>, &Context) -> Result<T> + Send,
) -> PyResult<T> {
    solve_all(&[data], limits, |problems, context| work(&problems[0], context))
}

/// `zerovar._markov.linear.Series`
#[derive(FromPyObject)]
pub struct SeriesData<'py> {
    values: Blocks<'py>,
    chains: Vec<usize>,
    log_weights: Numbers<'py>,
}

impl SeriesData<'_> {
    pub fn with<T>(&self, work: impl FnOnce(Series<'_>) -> PyResult<T>) -> PyResult<T> {
        let values = self.values.table()?;
        let series = Series::new(&values).with_chains(&self.chains);
        work(slice_of(&self.log_weights)?.into_iter().fold(series, Series::with_log_weights))
    }
}

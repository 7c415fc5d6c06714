//! Python's options as the core's. Python has checked their types and ranges.

use pyo3::prelude::*;
use zerovar::internal::{
    Candidate, Coefficients, ControlFunctionals, Degree, Error, Family, Kernel, KernelChoice, Objective, Operator,
    ProposalControl, Result, Shrinkage, Solver, Splitting, SteinKernel, VarianceMethod, Zvcv,
};

fn unknown<T>(argument: &str, given: impl std::fmt::Debug) -> Result<T> {
    Err(Error::Input(format!("`{argument}` cannot be {given:?}.")))
}

pub fn operator(stein_order: usize) -> Result<Operator> {
    match stein_order {
        1 => Ok(Operator::First),
        2 => Ok(Operator::Second),
        _ => unknown("stein_order", stein_order),
    }
}

pub fn variance_method(name: &str) -> Result<VarianceMethod> {
    match name {
        "geyer" => Ok(VarianceMethod::Geyer),
        "batch_means" => Ok(VarianceMethod::BatchMeans),
        "spectral" => Ok(VarianceMethod::Spectral),
        _ => unknown("method", name),
    }
}

/// The name of a kernel's class, its lengthscale (None for the median rule) and its other parameter.
#[derive(FromPyObject)]
pub struct KernelSpec(String, Option<f64>, f64);

impl KernelSpec {
    pub fn build(&self) -> Result<KernelChoice> {
        let (lengthscale, other) = (self.1.unwrap_or(1.0), self.2);
        let kernel = match self.0.as_str() {
            "Gaussian" => Kernel::Gaussian { lengthscale },
            "RationalQuadratic" => Kernel::RationalQuadratic { lengthscale },
            "InverseMultiquadric" => Kernel::InverseMultiquadric { lengthscale },
            "Matern" => Kernel::Matern { lengthscale, nu: other },
            "Product" => Kernel::Product { a: other, b: lengthscale },
            "SeparableProduct" => Kernel::SeparableProduct { a: other, b: lengthscale },
            name => return unknown("kernel", name),
        };
        Ok(if self.1.is_some() { KernelChoice::Given(kernel) } else { KernelChoice::MedianRule(kernel) })
    }
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct ZvcvOptions {
    order: usize,
    coordinates: Option<Vec<usize>>,
    coefficients: CoefficientOptions,
}

impl ZvcvOptions {
    pub fn build(self) -> Result<Zvcv> {
        Ok(Zvcv { order: self.order, coordinates: self.coordinates, coefficients: self.coefficients.build()? })
    }
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct CoefficientOptions {
    objective: String,
    penalty: Option<String>,
    fit_rows: Option<Vec<usize>>,
    cross_fit: bool,
    mcse: bool,
}

impl CoefficientOptions {
    pub fn build(self) -> Result<Coefficients> {
        let objective = match self.objective.as_str() {
            "least_squares" => Objective::LeastSquares,
            "batch_means" => Objective::BatchMeans,
            "spectral" => Objective::Spectral,
            "reversible" => Objective::Reversible,
            name => return unknown("objective", name),
        };
        let penalty = match self.penalty.as_deref() {
            None => None,
            Some("ridge") => Some(Shrinkage::Ridge),
            Some("lasso") => Some(Shrinkage::Lasso),
            Some("elastic_net") => Some(Shrinkage::ElasticNet),
            Some(name) => return unknown("penalty", name),
        };
        let whole = if self.cross_fit { Splitting::CrossFit } else { Splitting::None };
        Ok(Coefficients {
            objective,
            penalty,
            splitting: self.fit_rows.map_or(whole, Splitting::FitRows),
            mcse: self.mcse,
        })
    }
}

pub fn proposal_control(name: &str) -> Result<ProposalControl> {
    match name {
        "barker" => Ok(ProposalControl::Barker),
        "accept" => Ok(ProposalControl::Accept),
        "waste_recycling" => Ok(ProposalControl::WasteRecycling),
        "independent" => Ok(ProposalControl::Independent),
        _ => unknown("kind", name),
    }
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct KernelOptions {
    kernel: Option<KernelSpec>,
    stein_order: usize,
    order: usize,
    coordinates: Option<Vec<usize>>,
    whiten: bool,
    ridge: Option<f64>,
    solver: String,
    rank: Option<usize>,
    fit_rows: Option<Vec<usize>>,
    one_in_denominator: bool,
    mcse: bool,
}

impl KernelOptions {
    pub fn build(self) -> Result<ControlFunctionals> {
        let Self {
            kernel,
            stein_order,
            order,
            coordinates,
            whiten,
            ridge,
            solver,
            rank,
            fit_rows,
            one_in_denominator,
            mcse,
        } = self;
        let solver = match solver.as_str() {
            "auto" => Solver::Auto,
            "exact" => Solver::Exact,
            "iterative" => Solver::Iterative,
            "low_rank" => Solver::LowRank,
            name => return unknown("solver", name),
        };
        let (kernel, operator) = (kernel.map_or(Ok(KernelChoice::Tuned), |spec| spec.build())?, operator(stein_order)?);
        Ok(ControlFunctionals {
            kernel,
            operator,
            order,
            coordinates,
            whiten,
            ridge,
            solver,
            rank,
            fit_rows,
            one_in_denominator,
            mcse,
        })
    }
}

/// `zerovar._planning.Candidate`
#[derive(FromPyObject)]
pub struct CandidateSpec {
    family: String,
    order: usize,
    hubs: Option<usize>,
    ridge: f64,
    lengthscale: f64,
    size: usize,
}

impl CandidateSpec {
    pub fn build(&self) -> Result<Candidate> {
        let kernel = SteinKernel::new(Kernel::RationalQuadratic { lengthscale: self.lengthscale }, Operator::First);
        let family = match self.family.as_str() {
            "polynomial" => Family::Polynomial,
            "sparse" => Family::Sparse,
            "interpolation" => Family::Interpolation(kernel?, self.size),
            "low_rank" => Family::LowRank(kernel?, self.size),
            name => return unknown("family", name),
        };
        Ok(Candidate {
            family,
            degree: Degree { order: self.order, hubs: self.hubs.unwrap_or(usize::MAX) },
            ridge: self.ridge,
        })
    }
}

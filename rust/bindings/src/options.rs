//! Python's options as the core's. Python has checked their types and ranges.

use pyo3::prelude::*;
use zerovar::internal::{ProposalControl, VectorCf};
use zerovar::nalgebra::DMatrix;
use zerovar::{
    Auto, Coefficients, ControlFunctionals, Effort, Error, Kernel, KernelChoice, Objective, Operator, Result,
    Shrinkage, Solver, Splitting, VarianceMethod, Zvcv,
};

use crate::cache::Cache;

pub fn unknown<T>(argument: &str, given: impl std::fmt::Debug) -> Result<T> {
    Err(Error::Input(format!("`{argument}` cannot be {given:?}.")))
}

pub fn operator(stein_order: usize) -> Result<Operator> {
    match stein_order {
        1 => Ok(Operator::First),
        2 => Ok(Operator::Second),
        _ => unknown("stein_order", stein_order),
    }
}

fn solver(name: &str) -> Result<Solver> {
    match name {
        "auto" => Ok(Solver::Auto),
        "exact" => Ok(Solver::Exact),
        "iterative" => Ok(Solver::Iterative),
        "low_rank" => Ok(Solver::LowRank),
        "minibatch" => Ok(Solver::Minibatch),
        _ => unknown("solver", name),
    }
}

pub fn kernel_choice(spec: Option<KernelSpec>) -> Result<KernelChoice> {
    spec.map_or(Ok(KernelChoice::Tuned), |spec| spec.build())
}

pub fn variance_method(name: &str) -> Result<VarianceMethod> {
    match name {
        "geyer" => Ok(VarianceMethod::Geyer),
        "batch_means" => Ok(VarianceMethod::BatchMeans),
        "spectral" => Ok(VarianceMethod::Spectral),
        _ => unknown("method", name),
    }
}

/// `zerovar._stein.kernels.KernelSpec`
#[derive(FromPyObject)]
pub struct KernelSpec {
    kind: String,
    /// `None` for the median rule.
    lengthscale: Option<f64>,
    other: f64,
}

impl KernelSpec {
    pub fn build(&self) -> Result<KernelChoice> {
        let lengthscale = self.lengthscale.unwrap_or(1.0);
        let other = self.other;
        let kernel = match self.kind.as_str() {
            "Gaussian" => Kernel::Gaussian { lengthscale },
            "RationalQuadratic" => Kernel::RationalQuadratic { lengthscale },
            "InverseMultiquadric" => Kernel::InverseMultiquadric { lengthscale },
            "Matern" => Kernel::Matern { lengthscale, nu: other },
            "Product" => Kernel::Product { a: other, b: lengthscale },
            "SeparableProduct" => Kernel::SeparableProduct { a: other, b: lengthscale },
            name => return unknown("kernel", name),
        };
        Ok(if self.lengthscale.is_some() { KernelChoice::Given(kernel) } else { KernelChoice::MedianRule(kernel) })
    }
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct ZvcvOptions {
    order: usize,
    coordinates: Option<Vec<usize>>,
    coefficients: CoefficientOptions,
    solver: String,
    epochs: Option<usize>,
}

impl ZvcvOptions {
    pub fn build(self) -> Result<Zvcv> {
        let mut built = Zvcv::default();
        (built.order, built.coordinates, built.coefficients) =
            (self.order, self.coordinates, self.coefficients.build()?);
        (built.solver, built.epochs) = (solver(&self.solver)?, self.epochs);
        Ok(built)
    }
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct CoefficientOptions {
    objective: String,
    penalty: Option<String>,
    l1_ratio: f64,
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
        let mut built = Coefficients::default();
        built.l1_ratio = self.l1_ratio;
        (built.objective, built.penalty, built.mcse) = (objective, penalty, self.mcse);
        built.splitting = self.fit_rows.map_or(whole, Splitting::FitRows);
        Ok(built)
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
    epochs: Option<usize>,
    fit_rows: Option<Vec<usize>>,
    one_in_denominator: bool,
    mcse: bool,
}

impl KernelOptions {
    pub fn build(self) -> Result<ControlFunctionals> {
        let mut built = ControlFunctionals::secf(self.order);
        (built.kernel, built.operator) = (kernel_choice(self.kernel)?, operator(self.stein_order)?);
        (built.coordinates, built.whiten, built.ridge) = (self.coordinates, self.whiten, self.ridge);
        (built.solver, built.rank, built.epochs) = (solver(&self.solver)?, self.rank, self.epochs);
        (built.fit_rows, built.one_in_denominator, built.mcse) = (self.fit_rows, self.one_in_denominator, self.mcse);
        Ok(built)
    }
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct VectorOptions {
    /// The rows of a square matrix.
    task_covariance: Option<Vec<Vec<f64>>>,
    kernel: Option<KernelSpec>,
    stein_order: usize,
    whiten: bool,
    ridge: Option<f64>,
}

impl VectorOptions {
    pub fn build(self) -> Result<VectorCf> {
        let covariance = self.task_covariance.map(|rows| DMatrix::from_fn(rows.len(), rows.len(), |t, u| rows[t][u]));
        let kernel = kernel_choice(self.kernel)?;
        let operator = operator(self.stein_order)?;
        Ok(VectorCf { covariance, kernel, operator, whiten: self.whiten, ridge: self.ridge })
    }
}

/// `zerovar._stein.estimate.AutoOptions`
#[derive(FromPyObject)]
pub struct AutoOptions {
    effort: String,
    sampling_seconds: Option<f64>,
    without: Vec<String>,
    ample_gain: Option<f64>,
    cache: Option<Cache>,
}

impl AutoOptions {
    pub fn build(self) -> Result<Auto> {
        let mut built = Auto::default();
        built.sampling_seconds = self.sampling_seconds;
        built.without = self.without;
        built.ample_gain = self.ample_gain;
        built.cache = self.cache.map(|cache| cache.0);
        built.effort = match self.effort.as_str() {
            "low" => Effort::Low,
            "medium" => Effort::Medium,
            "high" => Effort::High,
            name => return unknown("effort", name),
        };
        Ok(built)
    }
}

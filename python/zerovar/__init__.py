"""Control variates for MCMC: posterior expectations with far less Monte Carlo error."""

from zerovar._core import __version__
from zerovar._derived.evidence import log_evidence
from zerovar._derived.intervals import hdi
from zerovar._derived.log_mean import log_mean
from zerovar._derived.marginal_likelihood import log_bayes_factor, log_marginal_likelihood
from zerovar._derived.moments import correlation, covariance, sd, variance
from zerovar._derived.plots import plot_intervals, plot_reduction, plot_running
from zerovar._derived.predictive import predictive
from zerovar._derived.probability import probability
from zerovar._derived.refine import refine
from zerovar._derived.summary import density, quantile, summary
from zerovar._derived.summary_plots import plot_density, plot_forest
from zerovar._input.chains import Chains
from zerovar._input.model import Model
from zerovar._markov.finite_chains import partition_ph, solve_poisson
from zerovar._markov.linear import control_variates, jump_process, poisson
from zerovar._markov.mcse import mcse
from zerovar._markov.metropolis import metropolis
from zerovar._markov.one_step import gaussian_gibbs_ph, gaussian_metropolis_ph, gibbs_ph, metropolis_ph
from zerovar._result.estimate import Estimate
from zerovar._result.summary import Summary
from zerovar._runtime import moved as _moved
from zerovar._runtime.errors import InputError, ReliabilityWarning, ScoreWarning
from zerovar._sources.files.stan import read_stan
from zerovar._sources.samplers.blackjax import from_blackjax
from zerovar._sources.samplers.constrained import from_constrained
from zerovar._sources.samplers.gradient import from_gradient
from zerovar._sources.samplers.log_density import from_log_density
from zerovar._sources.samplers.numpyro import from_numpyro
from zerovar._sources.samplers.nutpie import from_nutpie
from zerovar._sources.samplers.pymc import from_pymc
from zerovar._stein.accumulator import Accumulator
from zerovar._stein.control_functionals import cf, secf
from zerovar._stein.estimate import estimate
from zerovar._stein.kernels import (
    Gaussian,
    InverseMultiquadric,
    Matern,
    Product,
    RationalQuadratic,
    SeparableProduct,
    stein_gram,
)
from zerovar._stein.neural import neural
from zerovar._stein.prepared import prepare
from zerovar._stein.score_check import ScoreCheck, check_scores
from zerovar._stein.vector_cf import vector_cf
from zerovar._stein.zvcv import zvcv

__all__ = [
    "Accumulator",
    "Chains",
    "Estimate",
    "Gaussian",
    "InputError",
    "InverseMultiquadric",
    "Matern",
    "Model",
    "Product",
    "RationalQuadratic",
    "ReliabilityWarning",
    "ScoreCheck",
    "ScoreWarning",
    "SeparableProduct",
    "Summary",
    "__version__",
    "cf",
    "check_scores",
    "control_variates",
    "correlation",
    "covariance",
    "density",
    "estimate",
    "from_blackjax",
    "from_constrained",
    "from_gradient",
    "from_log_density",
    "from_numpyro",
    "from_nutpie",
    "from_pymc",
    "gaussian_gibbs_ph",
    "gaussian_metropolis_ph",
    "gibbs_ph",
    "hdi",
    "jump_process",
    "log_bayes_factor",
    "log_evidence",
    "log_marginal_likelihood",
    "log_mean",
    "mcse",
    "metropolis",
    "metropolis_ph",
    "neural",
    "partition_ph",
    "plot_density",
    "plot_forest",
    "plot_intervals",
    "plot_reduction",
    "plot_running",
    "poisson",
    "predictive",
    "prepare",
    "probability",
    "quantile",
    "read_stan",
    "refine",
    "sd",
    "secf",
    "solve_poisson",
    "stein_gram",
    "summary",
    "variance",
    "vector_cf",
    "zvcv",
]

_moved.keep_released_paths(globals())

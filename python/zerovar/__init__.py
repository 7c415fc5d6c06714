"""Control variates for MCMC: posterior expectations with far less Monte Carlo error."""

from zerovar._accumulator import Accumulator
from zerovar._adapters.blackjax import from_blackjax
from zerovar._adapters.constrained import from_constrained
from zerovar._adapters.gradient import from_gradient
from zerovar._adapters.log_density import from_log_density
from zerovar._adapters.numpyro import from_numpyro
from zerovar._adapters.nutpie import from_nutpie
from zerovar._adapters.pymc import from_pymc
from zerovar._chains import Chains
from zerovar._control_functionals import cf, secf
from zerovar._core import __version__
from zerovar._errors import InputError, ReliabilityWarning, ScoreWarning
from zerovar._estimate import estimate
from zerovar._evidence import log_evidence
from zerovar._files.stan import read_stan
from zerovar._finite_chains import partition_ph, solve_poisson
from zerovar._kernels import (
    Gaussian,
    InverseMultiquadric,
    Matern,
    Product,
    RationalQuadratic,
    SeparableProduct,
    stein_gram,
)
from zerovar._linear import control_variates, jump_process, poisson
from zerovar._mcse import mcse
from zerovar._metropolis import metropolis
from zerovar._neural import neural
from zerovar._one_step import gaussian_gibbs_ph, gaussian_metropolis_ph, gibbs_ph, metropolis_ph
from zerovar._plots import plot_intervals, plot_reduction, plot_running
from zerovar._result import Estimate
from zerovar._score_check import ScoreCheck, check_scores
from zerovar._summaries import probability, sd, variance
from zerovar._vector_cf import vector_cf
from zerovar._zvcv import zvcv

__all__ = [
    "Accumulator",
    "Chains",
    "Estimate",
    "Gaussian",
    "InputError",
    "InverseMultiquadric",
    "Matern",
    "Product",
    "RationalQuadratic",
    "ReliabilityWarning",
    "ScoreCheck",
    "ScoreWarning",
    "SeparableProduct",
    "__version__",
    "cf",
    "check_scores",
    "control_variates",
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
    "jump_process",
    "log_evidence",
    "mcse",
    "metropolis",
    "metropolis_ph",
    "neural",
    "partition_ph",
    "plot_intervals",
    "plot_reduction",
    "plot_running",
    "poisson",
    "probability",
    "read_stan",
    "sd",
    "secf",
    "solve_poisson",
    "stein_gram",
    "variance",
    "vector_cf",
    "zvcv",
]

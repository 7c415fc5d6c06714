"""Control variates for MCMC: posterior expectations with far less Monte Carlo error."""

from zerovar._adapters.blackjax import from_blackjax
from zerovar._adapters.constrained import from_constrained
from zerovar._adapters.gradient import from_gradient
from zerovar._adapters.numpyro import from_numpyro
from zerovar._adapters.nutpie import from_nutpie
from zerovar._adapters.pymc import from_pymc
from zerovar._chains import Chains
from zerovar._control_functionals import cf, secf
from zerovar._core import __version__
from zerovar._errors import InputError, ReliabilityWarning, ScoreWarning
from zerovar._estimate import estimate
from zerovar._files.stan import read_stan
from zerovar._kernels import (
    Gaussian,
    InverseMultiquadric,
    Matern,
    Product,
    RationalQuadratic,
    SeparableProduct,
    stein_gram,
)
from zerovar._mcse import mcse
from zerovar._plots import plot_intervals, plot_reduction, plot_running
from zerovar._result import Estimate
from zerovar._score_check import ScoreCheck, check_scores
from zerovar._summaries import probability, sd, variance
from zerovar._zvcv import zvcv

__all__ = [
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
    "estimate",
    "from_blackjax",
    "from_constrained",
    "from_gradient",
    "from_numpyro",
    "from_nutpie",
    "from_pymc",
    "mcse",
    "plot_intervals",
    "plot_reduction",
    "plot_running",
    "probability",
    "read_stan",
    "sd",
    "secf",
    "stein_gram",
    "variance",
    "zvcv",
]

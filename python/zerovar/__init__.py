"""Control variates for MCMC: posterior expectations with far less Monte Carlo error."""

from zerovar._adapters.blackjax import from_blackjax
from zerovar._adapters.constrained import from_constrained
from zerovar._adapters.gradient import from_gradient
from zerovar._adapters.numpyro import from_numpyro
from zerovar._adapters.nutpie import from_nutpie
from zerovar._adapters.pymc import from_pymc
from zerovar._chains import Chains
from zerovar._errors import InputError, ReliabilityWarning, ScoreWarning
from zerovar._files.stan import read_stan
from zerovar._plots import plot_intervals, plot_reduction, plot_running
from zerovar._result import Estimate
from zerovar._summaries import probability, sd, variance

__all__ = [
    "Chains",
    "Estimate",
    "InputError",
    "ReliabilityWarning",
    "ScoreWarning",
    "from_blackjax",
    "from_constrained",
    "from_gradient",
    "from_numpyro",
    "from_nutpie",
    "from_pymc",
    "plot_intervals",
    "plot_reduction",
    "plot_running",
    "probability",
    "read_stan",
    "sd",
    "variance",
]

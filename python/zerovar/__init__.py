"""Control variates for MCMC: posterior expectations with far less Monte Carlo error."""

from zerovar._chains import Chains
from zerovar._errors import InputError, ReliabilityWarning, ScoreWarning
from zerovar._result import Estimate

__all__ = ["Chains", "Estimate", "InputError", "ReliabilityWarning", "ScoreWarning"]

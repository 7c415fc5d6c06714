"""A sampler's output, as one argument."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Chains:
    """Draws, their scores and named integrands, which together stand in for an estimator's first three arguments.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(size=(4, 100, 2))
    >>> chains = zv.Chains(x, -x, {"square": x**2})
    >>> zv.zvcv(chains)["square"].mean.round(6)
    array([1., 1.])
    """

    __module__ = "zerovar"

    #: Unconstrained draws, (chains, n, d) or a list of (n, d) arrays.
    draws: Any
    #: Gradients of the log density at the draws, Jacobian included.
    scores: Any
    #: The default integrands, each with the draws' leading axes. The draws themselves if None.
    values: Mapping[str, Any] | None = None

"""The model behind some chains, as functions that can be evaluated at new points."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from zerovar._input.arrays import Floats
from zerovar._runtime.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A posterior's log density, scores and values, as functions of (n, d) unconstrained points.

    `refine` and `log_marginal_likelihood` call them, and nothing else does. The adapters attach one as `Chains.model`.
    With θ = g(x), the log density is log p(y | θ) + log p(θ) + log |g′(x)| (Gelman and others, *Bayesian Data
    Analysis*, 2013, section 1.8). It may be NaN or −inf where the model rejects a point.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> model = zv.Model(lambda x: -(x**2).sum(1) / 2, lambda x: -x, lambda x: {"square": x**2})
    >>> model.log_density(np.ones((3, 2)))
    array([-1., -1., -1.])
    """

    __module__ = "zerovar"

    #: To (n,). Only a marginal likelihood needs its constants.
    log_density: Callable[[Any], Any]
    #: To (n, d): the gradient of `log_density`.
    scores: Callable[[Any], Any] | None = None
    #: To an array or a dict of arrays, each with the leading axis n.
    values: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        for name in "log_density", "scores", "values":
            given = getattr(self, name)
            if not callable(given) and (given is not None or name == "log_density"):
                raise InputError(f"`{name}` is {type(given).__name__}. Pass a function of (n, d) points.")

    def _density_and_scores(self, points: Floats) -> tuple[Any, Any]:
        """Both at once, which an adapter's model computes together. It has `scores`."""
        assert self.scores is not None
        return self.log_density(points), self.scores(points)

    def _check_constants(self) -> tuple[str, ...]:
        """Refuses a density that has no marginal likelihood, and returns any doubts about its constants."""
        return ()

    def __repr__(self) -> str:
        parts = [name for name in ("log_density", "scores", "values") if getattr(self, name) is not None]
        return f"<Model: {', '.join(parts)}>"


@dataclass(frozen=True)
class Record:
    """The log densities that a sampler stored, with the Jacobian, in the draws' layout."""

    log_densities: Any
    #: If they may lack constants, why; and the name under which the user can state that they do not.
    doubt: str | None = None
    name: str | None = None

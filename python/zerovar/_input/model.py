"""The model behind some chains, as functions that can be evaluated at new points."""

import importlib
import importlib.util
import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from zerovar._input.arrays import Floats
from zerovar._input.labels import cause_of
from zerovar._runtime.errors import InputError

_PARTS = ("log_density", "scores", "values")


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A posterior's log density, scores and values, as functions of (n, d) unconstrained points.

    `refine` and `log_marginal_likelihood` call them, and nothing else does. The adapters attach one as `Chains.model`.
    With θ = g(x), the log density is log p(y | θ) + log p(θ) + log |g′(x)| (Gelman and others, *Bayesian Data
    Analysis*, 2013, section 1.8). It may be NaN or −inf where the model rejects a point.

    A pickle holds the functions as bytes, by cloudpickle if that is installed, and loads them on first use. So it opens
    without the sampler. Functions that cannot be pickled come back as stand-ins that raise an `InputError`.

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
        for name in _PARTS:
            given = getattr(self, name)
            if not callable(given) and (given is not None or name == "log_density"):
                raise InputError(f"`{name}` is {type(given).__name__}. Pass a function of (n, d) points.")

    def _density_and_scores(self, points: Floats) -> tuple[Any, Any]:
        """Both at once, which an adapter's model computes together. It has `scores`."""
        assert self.scores is not None
        if (source := self._source()) and self.scores == source.scores:
            return source.density_and_scores(points)
        return self.log_density(points), self.scores(points)

    def _check_constants(self) -> tuple[str, ...]:
        """Refuses a density that has no marginal likelihood, and returns any doubts about its constants."""
        return source.check_constants() if (source := self._source()) else ()

    def _source(self) -> "Evaluator | None":
        """Found from the function, so that a model whose `log_density` was replaced loses it."""
        owner = getattr(self.log_density, "__self__", None)
        return owner if isinstance(owner, Evaluator) and self.log_density == owner.log_density else None

    def __getstate__(self) -> dict[str, Any]:
        parts = [name for name in _PARTS if getattr(self, name) is not None]
        source = self._source()
        if isinstance(source, _Pickled) and all(getattr(self, name) == getattr(source, name) for name in parts):
            return {"parts": parts, **source.state}
        # The sampler's record can then be judged where the functions cannot be loaded.
        try:
            state: dict[str, Any] = {"doubts": self._check_constants()}
        except InputError as error:
            state = {"refusal": str(error)}
        pickler = importlib.import_module("cloudpickle") if importlib.util.find_spec("cloudpickle") else pickle
        try:
            state["functions"] = pickler.dumps([getattr(self, name) for name in _PARTS])
        except Exception as error:  # an object may raise anything to refuse
            state["failure"] = cause_of(error)
        return {"parts": parts, **state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        source = _Pickled({key: own for key, own in state.items() if key != "parts"})
        vars(self).update({name: getattr(source, name) if name in state["parts"] else None for name in _PARTS})

    def __copy__(self) -> "Model":
        return self

    def __deepcopy__(self, _: Any) -> "Model":
        return self

    def __repr__(self) -> str:
        return f"<Model: {', '.join(name for name in _PARTS if getattr(self, name) is not None)}>"


class Evaluator(ABC):
    """One object behind a `Model`'s functions. It computes the density with the scores, and knows its constants."""

    @abstractmethod
    def density_and_scores(self, points: Any) -> tuple[Any, Any]: ...

    @abstractmethod
    def values(self, points: Any) -> Any: ...

    @abstractmethod
    def check_constants(self) -> tuple[str, ...]: ...

    def log_density(self, points: Any) -> Any:
        return self.density_and_scores(points)[0]

    def scores(self, points: Any) -> Any:
        return self.density_and_scores(points)[1]

    def as_model(self) -> Model:
        return Model(self.log_density, self.scores, self.values)


class _Pickled(Evaluator):
    """Its `state` has the "functions" as bytes, or the "failure" to pickle them; and the "doubts", or a "refusal"."""

    def __init__(self, state: dict[str, Any]) -> None:
        self.state = state

    def __reduce__(self) -> tuple[Any, ...]:
        return _Pickled, (self.state,)

    @cached_property
    def _loaded(self) -> Any:
        if failure := self.state.get("failure"):
            raise InputError(
                f"`model` was left out when it was pickled ({failure}). Pass it again as model=. To keep it in a "
                "pickle, install cloudpickle or define its functions at the top of a module."
            )
        try:
            return Model(*pickle.loads(self.state["functions"]))
        except Exception as error:
            raise InputError(
                f"`model` cannot be loaded from its pickle ({cause_of(error)}). Install the versions of Python and of "
                "the sampler that wrote it, or pass the model again as model=."
            ) from None

    def density_and_scores(self, points: Any) -> Any:
        return self._loaded._density_and_scores(points)

    def log_density(self, points: Any) -> Any:
        return self._loaded.log_density(points)

    def scores(self, points: Any) -> Any:
        return self._loaded.scores(points)

    def values(self, points: Any) -> Any:
        return self._loaded.values(points)

    def check_constants(self) -> tuple[str, ...]:
        if "refusal" in self.state:
            raise InputError(self.state["refusal"])
        return tuple(self.state["doubts"])


@dataclass(frozen=True)
class Record:
    """The log densities that a sampler stored, with the Jacobian, in the draws' layout."""

    log_densities: Any
    #: If they may lack constants, why; and the name under which the user can state that they do not.
    doubt: str | None = None
    name: str | None = None

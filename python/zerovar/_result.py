"""The one result type."""

import math
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from zerovar._arrays import Floats
from zerovar._errors import InputError, ReliabilityWarning, ScoreWarning, warn
from zerovar._integrands import Integrands
from zerovar._table import as_html, as_text, printable

_COLUMNS = ("mean", "mcse", "plain_mean", "plain_mcse", "variance_reduction", "ess")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate:
    """Estimated expectations with their Monte Carlo standard errors, beside those of the plain average.

    The arrays have the trailing shape of `values`. With named values they are flat, in the order of `names`, and
    ``result["beta"]`` is the `Estimate` of one variable in its own shape. After ``mcse=False``, `mcse`,
    `plain_mcse`, `variance_reduction` and `ess` are NaN.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(size=(500, 2))
    >>> result = zv.zvcv(x, -x, {"square": x**2, "wave": np.cos(x[:, 0])})
    >>> result.names
    ['square[0]', 'square[1]', 'wave']
    >>> result["square"].mean.round(6)
    array([1., 1.])
    """

    __module__ = "zerovar"

    mean: Floats
    #: The Monte Carlo standard error of `mean`.
    mcse: Floats
    plain_mean: Floats
    plain_mcse: Floats
    #: (plain_mcse / mcse)², and 1 for a constant integrand.
    variance_reduction: Floats
    #: The number of independent draws whose plain average would be as accurate as `mean`.
    ess: Floats
    names: list[str]
    #: What was used, in words.
    method: str
    #: Details of the fit, which depend on the method.
    diagnostics: dict[str, Any]
    _variables: dict[str, tuple[int, ...]] = field(default_factory=dict)

    def interval(self, prob: float = 0.95) -> tuple[Floats, Floats]:
        """The lower and upper ends of mean ± z · mcse, which holds the expectation with probability `prob`.

        This is about Monte Carlo error. It is not a credible interval for the parameter.
        """
        if not (isinstance(prob, float | np.floating) and 0 < prob < 1):
            raise InputError(f"`prob` is {prob!r}, but must lie strictly between 0 and 1. For 95%, pass 0.95.")
        if np.isnan(self.mcse).all():
            raise InputError("This result has no error bar. Compute it again without mcse=False.")
        half_width = -NormalDist().inv_cdf((1 - float(prob)) / 2) * self.mcse
        return self.mean - half_width, self.mean + half_width

    def __getitem__(self, name: str) -> "Estimate":
        start = 0
        for variable, shape in self._variables.items():
            if variable == name:
                return self._part(name, start, shape)
            start += math.prod(shape)
        if name in self.names:
            return self._part(name, self.names.index(name), ())
        raise KeyError(f"{name!r} is not among the variables {list(self._variables)}")

    def __contains__(self, name: object) -> bool:
        return name in self._variables or name in self.names

    def _part(self, name: str, start: int, shape: tuple[int, ...]) -> "Estimate":
        span = slice(start, start + math.prod(shape))
        columns = {column: np.ravel(getattr(self, column))[span].reshape(shape)[()] for column in _COLUMNS}
        return replace(self, **columns, names=self.names[span], _variables={name: shape})

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)


def build_estimate(report: dict[str, Any], integrands: Integrands) -> Estimate:
    """Label what the core returned, and issue its warnings."""
    diagnostics = dict(report["diagnostics"])
    diagnostics["constant"] = [integrands.names[column] for column in report["constant"]]
    diagnostics["warnings"] = []
    for about_scores, message, columns in report["warnings"]:
        if columns:
            listed = ", ".join(printable(integrands.names[column]) for column in columns[:5])
            message += f" Affected: {listed}" + (f" and {len(columns) - 5} more." if len(columns) > 5 else ".")
        diagnostics["warnings"].append(message)
        warn(message, ScoreWarning if about_scores else ReliabilityWarning)
    return Estimate(
        **{column: np.reshape(report[column], integrands.shape)[()] for column in _COLUMNS},
        names=integrands.names,
        method=report["method"],
        diagnostics=diagnostics,
        _variables=integrands.variables,
    )

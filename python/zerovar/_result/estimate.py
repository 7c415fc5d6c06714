"""The one result type."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from zerovar._input.arrays import Floats
from zerovar._input.labels import Axes, axes_of, listing
from zerovar._result.table import EstimateTable
from zerovar._runtime.errors import InputError
from zerovar._runtime.optional import require
from zerovar._runtime.options import share

if TYPE_CHECKING:
    import pandas
    import xarray

COLUMNS = ("mean", "mcse", "plain_mean", "plain_mcse", "variance_reduction", "ess")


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
    # Later fields have plain defaults, which a pickle that lacks them falls back on.
    _axes: dict[str, Axes] | None = None
    #: What `mean` estimates, for headings.
    _quantity: str = "mean"
    _draw_count: int | None = None
    #: The name and the labels of an axis that stands before those of the values, as a quantile's probabilities do.
    _leading: tuple[str, Sequence[Any]] | None = None
    #: A row for each name, as in `batch_sums`, if the method keeps them.
    _batch_sums: Floats | None = None

    #: A result has no one axis to iterate over.
    __iter__ = None

    def interval(self, prob: float = 0.95) -> tuple[Floats, Floats]:
        """The lower and upper ends of mean ± z · mcse, which holds the expectation with probability `prob`.

        This is about Monte Carlo error. It is not a credible interval for the parameter.
        """
        half_width = normal_quantile(prob) * self.mcse
        if np.isnan(self.mcse).all():
            raise InputError("This result has no error bar. Compute it again without mcse=False.")
        return self.mean - half_width, self.mean + half_width

    def to_pandas(self) -> "pandas.DataFrame":
        """A data frame with a row for each name, and the six arrays as its columns.

        Examples
        --------
        >>> import numpy as np, zerovar as zv
        >>> x = np.random.default_rng(0).normal(size=(500, 2))
        >>> float(zv.zvcv(x, -x, {"square": x**2}).to_pandas().loc["square[1]", "mean"].round(6))
        1.0
        """
        pandas = require("pandas", "to_pandas")
        columns = {column: np.ravel(getattr(self, column)) for column in COLUMNS}
        return pandas.DataFrame(columns, index=pandas.Index(self.names, name="name"))

    def to_xarray(self) -> "xarray.Dataset":
        """A dataset of the variables, with the model's dimensions and coordinates, and the six arrays along "summary".

        That is the layout of ArviZ's summaries. A density's points follow the arrays, as "at".

        Examples
        --------
        >>> import numpy as np, zerovar as zv
        >>> x = np.random.default_rng(0).normal(size=(500, 2))
        >>> chains = zv.Chains(x, -x, {"square": x**2}, dims={"square": ["side"]}, coords={"side": ["left", "right"]})
        >>> float(zv.zvcv(chains).to_xarray()["square"].sel(summary="mean", side="left").round(6))
        1.0
        """
        points = {"at": np.ravel(self.diagnostics["at"])} if "at" in self.diagnostics else {}
        return self._dataset({column: np.ravel(getattr(self, column)) for column in COLUMNS} | points)

    def _dataset(self, columns: dict[str, Floats]) -> "xarray.Dataset":
        xarray = require("xarray", "to_xarray")
        leading = [("summary", list(columns)), *([self._leading] if self._leading else [])]
        table = np.reshape(list(columns.values()), (*(len(labels) for _, labels in leading), -1))
        variables, coords, start = {}, {}, 0
        for name, shape in self._variables.items():
            axes = leading + ((self._axes or {}).get(name) or axes_of(name, shape, {}, {}))
            block = table[..., start : start + math.prod(shape)].reshape(*table.shape[:-1], *shape)
            variables[name] = ([dim for dim, _ in axes], block)
            coords.update({dim: _one_axis(labels) for dim, labels in axes})
            start += math.prod(shape)
        if clashes := [name for name in variables if name in coords]:
            raise InputError(f"xarray cannot hold a variable named as a dimension. Rename {listing(clashes)}.")
        return xarray.Dataset(variables, coords, attrs={"quantity": self._quantity, "method": self.method})

    def __getitem__(self, name: str) -> "Estimate":
        start = 0
        for variable, shape in self._variables.items():
            if variable == name:
                return self._part(name, start, shape)
            start += math.prod(shape)
        if name in (elements := self._elements()):
            return self._part(name, elements.index(name), ())
        raise KeyError(f"{name!r} is not among the variables {list(self._variables)}")

    def __contains__(self, name: object) -> bool:
        return name in self._variables or name in self._elements()

    def _elements(self) -> list[str]:
        """The integrands' own names, without what a leading axis adds to them."""
        if not self._leading:
            return self.names
        return [name.partition("(")[2][:-1] for name in self.names[: len(self.names) // max(len(self._leading[1]), 1)]]

    def _part(self, name: str, start: int, shape: tuple[int, ...]) -> "Estimate":
        leading = (len(self._leading[1]),) if self._leading else ()
        chosen = np.arange(len(self.names)).reshape(*leading, -1)[..., start : start + math.prod(shape)].ravel()
        columns = shaped({column: np.ravel(getattr(self, column))[chosen] for column in COLUMNS}, leading + shape)
        diagnostics = self.diagnostics
        if "at" in diagnostics:
            diagnostics = diagnostics | {"at": np.ravel(diagnostics["at"])[chosen].reshape(leading + shape)}
        names = [self.names[index] for index in chosen]
        sums = None if self._batch_sums is None else self._batch_sums[chosen]
        return replace(
            self, **columns, names=names, diagnostics=diagnostics, _variables={name: shape}, _batch_sums=sums
        )

    def _table(self) -> EstimateTable:
        columns = {column: np.ravel(getattr(self, column)) for column in COLUMNS}
        described = self.method, self.diagnostics, self._quantity, self._draw_count
        return EstimateTable(self.names, self._elements(), columns, *described)

    def __repr__(self) -> str:
        return self._table().as_text()

    def _repr_html_(self) -> str:
        return self._table().as_html()


def normal_quantile(prob: float) -> float:
    """The z for which a normal variable lies within z standard deviations of its mean with probability `prob`."""
    return -NormalDist().inv_cdf((1 - share(prob, "prob")) / 2)


def shaped(columns: dict[str, Floats], shape: tuple[int, ...]) -> dict[str, Any]:
    """Flat columns in the shape that an `Estimate` holds, which for no axes is a NumPy scalar."""
    return {name: column.reshape(shape)[()] for name, column in columns.items()}


def _one_axis(labels: Any) -> Any:
    """Labels in a form that xarray takes as one axis, even if each is a tuple."""
    if isinstance(labels[0], tuple):
        return np.fromiter(labels, dtype=object, count=len(labels))
    return list(labels)

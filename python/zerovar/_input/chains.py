"""A sampler's output, as one argument."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from zerovar._input.arrays import (
    Floats,
    Layout,
    as_numbers,
    finite_array,
    layout_of,
    one_for_each_draw,
    stacked,
    table_of,
)
from zerovar._input.fresh import Fresh
from zerovar._input.labels import axes_of, element_names, elements_among, listing
from zerovar._input.model import Model, Record
from zerovar._input.model_values import Derived, Named, NamedValues, Points, Selected, element_of
from zerovar._input.ratios import doubt_of_weights, mismatch
from zerovar._runtime.errors import InputError, warn
from zerovar._runtime.options import integer, positive


@dataclass(frozen=True, eq=False, repr=False)
class Chains:
    """Draws, their scores and named integrands, which together stand in for an estimator's first three arguments.

    `read_stan` and the `from_*` functions make one. An element of `values` that is NaN or infinite in some draw gets
    NaN in the result, with a warning, and leaves the others alone.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(size=(4, 100, 2))
    >>> chains = zv.Chains(x, -x, {"square": x**2}, dims={"square": ["side"]}, coords={"side": ["left", "right"]})
    >>> result = zv.zvcv(chains)
    >>> result.names, result["square"].mean.round(6)
    (['square[left]', 'square[right]'], array([1., 1.]))
    """

    __module__ = "zerovar"

    #: Unconstrained draws, (chains, n, d) or a list of (n, d) arrays.
    draws: Any
    #: Gradients of the log density at the draws, Jacobian included.
    scores: Any
    #: The default integrands, each with the draws' leading axes. The draws themselves if None.
    values: Mapping[str, Any] | None = None
    _: KW_ONLY
    #: A name for each of the d columns of `draws`.
    parameter_names: Sequence[str] | None = None
    #: For variables in `values`, the names of their own axes.
    dims: Mapping[str, Sequence[str]] = field(default_factory=dict)
    #: For those axes, a label for each position.
    coords: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    #: The logarithm of each draw's importance weight, up to a constant. `scores` are then those of the target.
    log_weights: Any = None
    #: If `scores` are those of a surrogate density q, not of the target p: log q − log p at each draw.
    log_surrogate_ratios: Any = None
    #: The significant digits to which the numbers were rounded. No error bar is smaller than that rounding.
    digits: int | None = None
    #: Seconds of sampling after warm-up, with the chains side by side.
    sampling_time: float | None = None
    #: Seconds spent on scores that the sampler had not stored, which count towards the control variates' cost.
    score_time: float = 0.0
    #: Doubts about the run, such as divergences, which results repeat under their table.
    warnings: Sequence[str] = ()
    #: What `refine` and `log_marginal_likelihood` evaluate at new points.
    model: Model | None = None
    _record: Record | None = None
    _fresh: Fresh | None = None
    #: The columns of `draws` that are angles, and for each whether the density is known to be continuous at ±π.
    _angles: Mapping[int, bool] | None = None
    #: A fit's own scores. They are those of the density that was sampled for as long as `scores` is this very object.
    _sampled_scores: Any = None

    def __post_init__(self) -> None:
        if self.digits is not None:
            integer(self.digits, "digits", 1, 17)
        if self.sampling_time is not None:
            positive(self.sampling_time, "sampling_time", or_zero=True)
        positive(self.score_time, "score_time", or_zero=True)
        if self.model is not None and not isinstance(self.model, Model):
            raise InputError(
                f"`model` is {type(self.model).__name__}. Pass a zerovar.Model, or give a sampler's own model to its "
                "adapter, as in from_pymc(trace, model)."
            )

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of one draw of each variable in `values`."""
        rows = self._rows()
        return {name: table_of(array, f"values[{name!r}]", rows, lazy=True)[1] for name, array in self._named().items()}

    def select(self, *names: str) -> "Chains":
        """The same chains with only these variables, such as "beta", or elements, such as "beta[1]", as integrands.

        Examples
        --------
        >>> import numpy as np, zerovar as zv
        >>> x = np.random.default_rng(0).normal(size=(100, 2))
        >>> zv.Chains(x, -x, {"x": x, "square": x**2, "cube": x**3}).select("cube", "x[1]").shapes
        {'cube': (2,), 'x[1]': ()}
        """
        if not names or not all(isinstance(name, str) for name in names):
            raise InputError('`select` needs one or more names, as in select("alpha", "beta").')
        named = self._named()
        flat = [own for name in names for own in ([name] if name in named else elements_among(named, name) or [name])]
        places = {name: (name, ()) if name in named else self._place(name) for name in flat}
        values = {name: self._element(*place) for name, place in places.items()}
        return self._with_values(values, lambda earlier: Selected(earlier, places))

    def derive(self, **functions: Callable[[dict[str, Any]], Any]) -> "Chains":
        """The same chains with further values, each a function of the values so far.

        A function gets a dict of arrays by name, on the model's own scale and with their leading axes, and returns
        an array with the same leading axes. If the chains differ in length, it is called once for each. `refine`
        calls it again, on the model's values at fresh draws.

        Examples
        --------
        >>> import numpy as np, zerovar as zv
        >>> x = np.random.default_rng(0).normal(size=(4, 100, 2))
        >>> chains = zv.Chains(x, -x, {"a": np.exp(x[..., 0]), "b": np.exp(x[..., 1])})
        >>> chains.derive(ratio=lambda v: v["a"] / v["b"]).shapes
        {'a': (), 'b': (), 'ratio': ()}
        """
        named, rows = dict(self._named()), self._rows()
        if not functions or not all(map(callable, functions.values())):
            raise InputError('`derive` needs functions by name, as in derive(ratio=lambda v: v["a"] / v["b"]).')
        is_even = len(set(rows.lengths)) == 1
        for name, function in functions.items():
            if name in named:
                raise InputError(f"There is a variable {name!r} already. Give the derived one another name.")
            if is_even:
                named[name] = _call(function, name, named)
            else:
                chains = ({key: array[chain] for key, array in named.items()} for chain in range(len(rows.lengths)))
                named[name] = [_call(function, name, chain) for chain in chains]
            table_of(named[name], name, rows, lazy=True)
        calls = {name: partial(_call, function, name) for name, function in functions.items()}
        return self._with_values(named, lambda earlier: Derived(earlier, calls, named, rows))

    def reweight(self, log_ratios: Any, ratio_scores: Any) -> "Chains":
        """The same draws as chains for the target × exp(`log_ratios`), such as the posterior under another prior.

        The log weights grow by `log_ratios`, and the scores by `ratio_scores`, which is their gradient with respect to
        the unconstrained draws. A ratio of two densities has no Jacobian. It refuses a gradient that clearly does not
        belong to the ratios, and warns if the weights' Pareto k is above 0.7, or less for under 2,200 draws
        (Vehtari, Simpson, Gelman, Yao and Gabry, 2024). Dask arrays are loaded.

        Examples
        --------
        >>> import numpy as np, zerovar as zv
        >>> x = np.random.default_rng(0).normal(size=(4, 250, 1))
        >>> shifted = zv.Chains(x, -x).reweight(0.01 * x[..., 0], np.full_like(x, 0.01))
        >>> print(zv.estimate(shifted).mean.round(6))
        [0.01]
        """
        rows, draws, _ = layout_of(self.draws, "draws")
        scores, shape = table_of(self.scores, "scores", rows)
        gradient = stacked(table_of(ratio_scores, "ratio_scores", rows)[0])
        if not gradient.shape[1] == draws[0].shape[1] == scores[0].shape[1]:
            raise InputError(
                f"`ratio_scores` has {gradient.shape[1]} columns, `scores` {scores[0].shape[1]} and `draws` "
                f"{draws[0].shape[1]}. Pass one derivative for each coordinate, with zeros where nothing changes."
            )
        ratios = one_for_each_draw(log_ratios, "log_ratios", rows)
        if (ratios == -np.inf).any():
            raise InputError(
                "`log_ratios` is -inf in some draws, which gives the target a bound where Stein's identities fail. "
                "Sample the model that has this bound."
            )
        ratios, gradient = finite_array(ratios, "log_ratios"), finite_array(gradient, "ratio_scores")
        earlier, surrogate = (
            np.zeros(rows.total) if (given := getattr(self, name)) is None else one_for_each_draw(given, name, rows)
            for name in ("log_weights", "log_surrogate_ratios")
        )
        self._check_gradient(stacked(draws), stacked(scores), ratios, gradient, earlier + surrogate)
        if doubt := doubt_of_weights(earlier + ratios):
            warn(doubt)
        # Nothing that describes the old target's density may come along, so each field is named.
        return Chains(
            self.draws,
            rows.arranged((stacked(scores) + gradient).reshape(-1, *shape)),
            self.values,
            parameter_names=self.parameter_names,
            dims=self.dims,
            coords=self.coords,
            log_weights=rows.arranged(earlier + ratios),
            log_surrogate_ratios=self.log_surrogate_ratios,
            digits=self.digits,
            sampling_time=self.sampling_time,
            score_time=self.score_time,
            warnings=(*self.warnings, doubt) if doubt else self.warnings,
            # The ratios need not be continuous where the circle closes.
            _angles=self._angles and dict.fromkeys(self._angles, False),
        )

    def _check_gradient(self, draws: Floats, scores: Floats, ratios: Floats, gradient: Floats, logs: Floats) -> None:
        if not np.isfinite(logs.max()):
            raise InputError("`log_weights` has NaN or +inf, or is -inf everywhere. Check its formula.")
        weights = np.exp(logs - logs.max())
        kept = slice(None) if weights.all() else weights > 0
        arrays = draws[kept], scores[kept], ratios[kept], gradient[kept]
        if (wrong := mismatch(*arrays, weights[kept] / weights[kept].mean())) is not None:
            names = self.parameter_names
            if names is None or len(names) != draws.shape[1]:
                names = [f"x[{k}]" for k in range(draws.shape[1])]
            where = f", most clearly in {listing(names[k] for k in wrong)}" if wrong else ""
            raise InputError(
                f"`ratio_scores` is not the gradient of `log_ratios`{where}. Differentiate the "
                "ratios with respect to the unconstrained draws, in their order, and add no Jacobian. If it is "
                "right, the chains' own scores are in doubt: see check_scores."
            )

    def _with_values(self, values: Mapping[str, Any], follow: Callable[[NamedValues], NamedValues]) -> "Chains":
        """`follow` does to the model's values what was done to these."""
        model = self.model
        if model is not None and self.values is None:
            model = replace(model, values=follow(Points(self.shapes["x"])))
        elif model is not None and model.values is not None:
            model = replace(model, values=follow(Named(model.values)))
        return replace(self, values=values, model=model, _fresh=self._fresh and self._fresh.followed(follow))

    def _place(self, name: str) -> tuple[str, tuple[int, ...]]:
        """The variable that has this element, and its index there."""
        for variable, shape in self.shapes.items():
            if not name.startswith(f"{variable}["):
                continue
            labels = element_names(variable, axes_of(variable, shape, self.dims, self.coords))
            if name in labels:
                return variable, tuple(map(int, np.unravel_index(labels.index(name), shape)))
            raise InputError(f"There is no element {name!r}. Choose from {listing(labels)}.")
        raise InputError(f"There is no variable {name!r}. Choose from {listing(self._named(), most=20)}.")

    def _element(self, variable: str, index: tuple[int, ...]) -> Any:
        array = self._named()[variable]
        if not index:
            return array
        if isinstance(array, list | tuple) and self._rows().by_chain:
            return [element_of(chain, index) for chain in array]
        return element_of(array, index)

    def _named(self) -> Mapping[str, Any]:
        if self.values is None:
            return {"x": self.draws}
        return self.values if isinstance(self.values, Mapping) else {"f": self.values}

    def _rows(self) -> Layout:
        return layout_of(self.draws, "draws", lazy=True)[0]

    def __repr__(self) -> str:
        try:
            rows, table, _ = layout_of(self.draws, "draws", lazy=True)
        except InputError as error:
            return f"<Chains: {error}>"
        return f"<Chains: {rows}, d = {table[0].shape[1]}; values: {listing(self._named(), most=10)}>"


def _call(function: Callable[[dict[str, Any]], Any], name: str, values: Mapping[str, Any]) -> Any:
    arrays = {key: as_numbers(array, f"values[{key!r}]", lazy=True) for key, array in values.items()}
    for key, array in arrays.items():
        if isinstance(array, np.ndarray):
            arrays[key] = array.view()
            arrays[key].flags.writeable = False
    try:
        return function(arrays)
    except KeyError as error:
        raise InputError(f"`{name}` asked for {error}. The values are {listing(arrays, most=20)}.") from error

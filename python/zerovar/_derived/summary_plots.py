"""Plots of the posterior itself. They need matplotlib."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from zerovar._derived.axes import MOST_LABELS, PLAIN, REDUCED, add_legend, label_of, labelled_rows, new_panels
from zerovar._derived.summary import density
from zerovar._input.labels import listing
from zerovar._result.estimate import Estimate, normal_quantile
from zerovar._result.summary import Summary
from zerovar._runtime.errors import InputError
from zerovar._runtime.optional import require
from zerovar._runtime.options import flag

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Beyond so many curves, the colours would repeat.
_MOST_CURVES = 10
_PANELS_ACROSS = 3


def plot_forest(result: Summary, *, prob: float = 0.95, plain: bool = True, ax: "Axes | None" = None) -> "Axes":
    """Draw each name's mean, its quantiles and any credible interval, the plain ones above those with control variates.

    The pale boxes show the Monte Carlo error of each, as intervals with probability `prob` (Flegal, Haran and Jones,
    2008). ``plain=False`` leaves out the plain figures, for a paper. All rows share one axis, so choose like
    parameters with `var_names`.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(size=(500, 2))
    >>> [label.get_text() for label in zv.plot_forest(zv.summary(x, -x), plain=False).get_yticklabels()]
    ['x[0]', 'x[1]']
    """
    if not isinstance(result, Summary):
        raise InputError(f"`result` is of type {type(result).__name__}. Pass what zerovar.summary returned.")
    z = normal_quantile(prob)
    layers = [("plain_", -0.18, PLAIN, "plain")] * flag(plain, "plain")
    layers.append(("", 0.18 * plain, REDUCED, "control variates"))
    ax, rows, _ = labelled_rows(ax, result.names)
    size = 1.0 if len(rows) <= MOST_LABELS else 0.3
    for prefix, shift, colour, label in layers:
        estimates, errors = (result._figures(prefix + field) for field in ("mean", "mcse"))
        del estimates["sd"]
        for heading, centres in estimates.items():
            half = z * errors[heading]
            ax.barh(rows + shift, 2 * half, 0.32, centres - half, color=colour, alpha=0.35, lw=0, snap=False)
            if heading not in result._ci_headings():
                marker = "o" if heading == "mean" else "|"
                ax.plot(centres, rows + shift, marker, color=colour, ms=(5 if heading == "mean" else 7) * size)
        ends = np.array(list(estimates.values()))
        span = np.fmin.reduce(ends), np.fmax.reduce(ends)
        ax.hlines(rows + shift, *span, color=colour, lw=1.2 * size, label=label)
        if bounds := [estimates[heading] for heading in result._ci_headings()]:
            ax.hlines(rows + shift, *bounds, color=colour, lw=2.6 * size)
    ax.use_sticky_edges = False
    ax.autoscale(axis="x")
    parts = ["mean (dot)"]
    if result.probs:
        parts.append(f"quantiles {', '.join(f'{100 * level:g}%' for level in result.probs)} (ticks)")
    if result.ci_prob:
        parts.append(f"{100 * result.ci_prob:g}% {result.ci_kind.upper()} (bar)")
    ax.set_xlabel(", ".join(parts) + f"\nshaded: {100 * prob:g}% Monte Carlo intervals" * plain)
    if plain:
        add_legend(ax)
    return ax


def plot_density(
    draws: Any,
    scores: Any = None,
    values: Any = None,
    *,
    name: str | Sequence[str] | None = None,
    prob: float = 0.95,
    plain: bool = True,
    ax: "Axes | None" = None,
    **options: Any,
) -> Any:
    """Draw marginal densities beside the plain kernel estimates, each with its pointwise band ± z · mcse.

    It takes the result of `density`, or else that function's arguments, and returns the axes.

    Parameters
    ----------
    name
        An element, the first by default, or a variable, whose elements share the axes. A list of those gets a panel
        each, which are returned as an array; or, if `ax` is given, they all share that.
    plain
        False leaves out the kernel estimates (Rosenblatt, 1956), for a paper.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(size=(500, 2))
    >>> curves = zv.density(x, -x, {"scale": np.exp(x / 3), "shift": x[:, 0]})
    >>> [ax.get_xlabel() for ax in zv.plot_density(curves, name=["scale", "shift"], plain=False)]
    ['scale', 'shift']
    """
    z, plain = normal_quantile(prob), flag(plain, "plain")
    require("matplotlib", "Plotting")
    chosen: dict[str, Any] = {} if name is None else {"var_names": name}
    result = draws if isinstance(draws, Estimate) else density(draws, scores, values, **chosen | options)
    if "at" not in result.diagnostics:
        raise InputError("`draws` is a result, but not of densities. Pass what zerovar.density returned.")
    is_list = isinstance(name, Iterable) and not isinstance(name, str)
    names: list[Any] = result._elements()[:1] if name is None else list(name) if is_list else [name]
    panels = [names] if ax else [[own] for own in names]
    curves = [_curves(result, panel) for panel in panels or [[]]]
    axes = [ax] if ax else new_panels(len(panels), _PANELS_ACROSS)
    for own_ax, panel, own_curves in zip(axes, panels, curves, strict=True):
        _draw_densities(own_ax, own_curves, z, plain)
        own_ax.set_xlabel(label_of(", ".join(panel)), parse_math=False, usetex=False)
    for own_ax in axes[::_PANELS_ACROSS]:
        own_ax.set_ylabel("density" + f" (bands are {100 * prob:g}% intervals)" * (plain and len(axes) == 1))
    return np.array(axes) if is_list and not ax else axes[0]


def _curves(result: Estimate, names: list[Any]) -> dict[str, Estimate]:
    """The elements of these `names`."""
    if not names or not all(isinstance(name, str) and name in result for name in names):
        raise InputError(f"`name` is {names!r}. Choose variables or elements, of {listing(result._elements(), 20)}.")
    elements = [element for name in names for element in result[name]._elements()]
    if len(elements) > _MOST_CURVES:
        raise InputError(
            f"`name` puts {len(elements)} densities on one axes, where {_MOST_CURVES} can be told apart. List some "
            "elements, or use plot_forest."
        )
    if without := [element for element in elements if np.isnan(result[element].mean).all()]:
        raise InputError(f"`name` includes {listing(without)}. Choose only elements that have a density.")
    return {element: result[element] for element in elements}


def _draw_densities(ax: "Axes", curves: dict[str, Estimate], z: float, plain: bool) -> None:
    is_alone, highest, lines = len(curves) == 1, 0.0, []
    for index, own in enumerate(curves.values()):
        order = np.argsort(np.ravel(own.diagnostics["at"]))
        points, colour = np.ravel(own.diagnostics["at"])[order], REDUCED if is_alone else f"C{index}"
        layers = [("plain_", PLAIN if is_alone else colour, "-" if is_alone else ":")] * plain + [("", colour, "-")]
        for prefix, shade, style in layers:
            height, error = (np.ravel(getattr(own, prefix + field))[order] for field in ("mean", "mcse"))
            lines += ax.plot(points, height, style, color=shade, lw=1.3)
            band = np.maximum(height - z * error, 0), height + z * error
            ax.fill_between(points, *band, color=shade, alpha=0.25 if style == "-" else 0.1, lw=0)
            highest = max(highest, np.max(height))
    # Near a bound the bands can be many times as high as the curves.
    ax.set_ylim(0, min(ax.get_ylim()[1], 1.5 * highest) or None)
    if not is_alone:
        handles = lines[plain :: 1 + plain] + lines[:plain]
        # Matplotlib leaves out a label that starts with an underscore.
        labels = [f" {label_of(name)}" for name in curves] + [" kernel estimate"] * plain
        for text in ax.legend(handles, labels, frameon=False, fontsize="small").get_texts():
            text.set(parse_math=False, usetex=False)
    elif plain:
        for line, label in zip(lines, ["kernel estimate", "control variates"], strict=True):
            line.set_label(label)
        add_legend(ax)

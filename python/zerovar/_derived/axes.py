"""What all plots share: colours, labels and axes."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from zerovar._input.labels import printable, shortened, shortened_apart
from zerovar._runtime.optional import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
PLAIN, REDUCED = "#E69F00", "#0072B2"
MOST_LABELS = 50
_LONGEST_LABEL = 40


def new_axes(height: float) -> "Axes":
    ax: Axes = require("matplotlib.pyplot", "Plotting").subplots(figsize=(7.5, height), layout="constrained")[1]
    return ax


def new_panels(count: int, most_across: int) -> list["Axes"]:
    if count == 1:
        return [new_axes(height=4)]
    across = min(count, most_across)
    down = math.ceil(count / across)
    figure = require("matplotlib.pyplot", "Plotting").figure(figsize=(3.8 * across, 3 * down), layout="constrained")
    return [figure.add_subplot(down, across, place + 1) for place in range(count)]


def labelled_rows(ax: "Axes | None", names: Sequence[str]) -> tuple["Axes", Any, Any]:
    """Axes with a row for each name from the top, the rows' positions, and those that have room for a label."""
    rows = np.arange(len(names))
    labelled = rows[:: math.ceil(len(rows) / MOST_LABELS)]
    ax = ax or new_axes(height=1.3 + 0.28 * max(len(labelled), 3))
    labels = shortened_apart([printable(names[row]) for row in labelled], _LONGEST_LABEL)
    ax.set_yticks(labelled, labels, parse_math=False, usetex=False)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    return ax, rows, labelled


def label_of(name: str) -> str:
    return shortened(printable(name), _LONGEST_LABEL)


def add_legend(ax: "Axes") -> None:
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)

"""Curves between estimated points, with the error of the points and that of the interpolation."""

import itertools

import numpy as np

from zerovar._input.arrays import Floats

_NODES = 5
#: The weights of central differences of orders 2, 4 and 6.
_DIFFERENCES = np.array([[0, 0, -30, 0, 30, 0, 0], [0, 5, -40, 0, 40, -5, 0], [-1, 9, -45, 0, 45, -9, 1]]) / 60


def interpolated(nodes: Floats, heights: Floats, errors: Floats, at: Floats) -> tuple[Floats, Floats]:
    """The quartic through the nearest of the increasing `nodes`, and its error.

    That is the nodes' errors, however they are correlated, and what the furthest node adds to the cubic through the
    others. Where a straight line has the smaller error, as across a jump or among noisy nodes, the line is used.
    """
    at = np.clip(at, nodes[0], nodes[-1])
    left = np.clip(np.searchsorted(nodes, at) - 1, 0, len(nodes) - 2)
    window = np.clip(left - 2, 0, len(nodes) - _NODES - 1)[:, None] + np.arange(_NODES + 1)
    is_other = (window != left[:, None]) & (window != left[:, None] + 1)
    nearest = np.take_along_axis(window, np.lexsort((abs(nodes[window] - at[:, None]), is_other)), axis=1)

    def through(count: int) -> tuple[Floats, Floats]:
        own = nearest[:, :count]
        weights = np.ones(own.shape)
        for k in range(count):
            others = np.arange(count) != k
            weights[:, others] *= (at - nodes[own[:, k]])[:, None] / (nodes[own[:, others]] - nodes[own[:, [k]]])
        return (weights * heights[own]).sum(axis=1), (abs(weights) * errors[own]).sum(axis=1)

    (line, of_line), (cubic, _), (quartic, of_quartic) = through(2), through(_NODES - 1), through(_NODES)
    of_line, of_quartic = np.hypot(of_line, line - quartic), np.hypot(of_quartic, quartic - cubic)
    return np.where(of_line < of_quartic, line, quartic), np.minimum(of_line, of_quartic)


def slopes(step: float, heights: Floats, errors: Floats, fading: float) -> tuple[Floats, Floats]:
    """At evenly spaced nodes, the surer of two central differences, and its error.

    That is the nodes' errors, whose correlation falls as exp(−`fading` · distance), and what the next order adds.
    """
    # The outermost nodes have too few neighbours to show more than a size.
    best = np.gradient(heights, step)
    least = abs(best) + errors / step
    offsets = np.arange(-3, 4)
    nodes = np.arange(len(heights))[:, None] + offsets
    around, noise = (own.take(nodes, mode="clip") / step for own in (heights, errors))
    correlations = np.exp(-fading * step * abs(offsets - offsets[:, None]))
    for weights, finer in itertools.pairwise(_DIFFERENCES):
        is_inside = ((nodes >= 0) & (nodes < len(heights)))[:, finer != 0].all(axis=1)
        variance = ((noise * weights) @ correlations * (noise * weights)).sum(axis=1)
        error = np.hypot(np.sqrt(variance), around @ (finer - weights))
        is_better = is_inside & (error < least)
        best, least = np.where(is_better, around @ weights, best), np.where(is_better, error, least)
    return best, least

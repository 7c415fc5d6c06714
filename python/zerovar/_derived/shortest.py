"""The shortest interval of one value, from its estimated quantiles and density.

An interval is placed by the share p of the mass below it. Its ends are Q(p) and Q(p + prob), and the shortest has equal
densities at both, or touches a bound. Places are handled as the log odds of p against the mass above the interval.
"""

import math
from dataclasses import dataclass

import numpy as np

from zerovar._derived.interpolation import interpolated, slopes
from zerovar._derived.tails import lower_tail
from zerovar._input.arrays import Floats

_Z = 1.96
#: Of the log odds, between the places at which quantiles are estimated, and those at which they are compared.
_NODE_STEP, _FINE_STEP = 0.5, 0.02
#: Two quantiles in one tail are correlated by the root of the ratio of their tails' masses.
_FADING = 0.5
#: A place is ruled out if its interval is longer than the best by so many errors.
_CLEARLY_LONGER = 2.5
#: A bound is taken to lie within the distance from the outermost draw to the sixth effective one. That distance is
#: Gamma(6) in units of the gap to the bound, so with this share of it as the error, 97 intervals in 100 cover.
_EDGE_DRAWS, _EDGE_SHARE = 6, 0.4
#: Most bounds are one of these. The outermost draw is further from its bound than so many errors in one run of 700.
_USUAL_BOUNDS, _FARTHEST_BOUND = (0.0, 1.0), 5.0
#: A density that is less precise than this gives way to a smooth tail's, by at most so many errors.
_ROUGH_DENSITY, _MOST_MOVE = 0.01, 2.5
#: The log odds of the innermost place whose quantile belongs to a tail.
_TAIL_END = 1.5
#: A valley must be so many errors, and this share, below a peak on each side.
_VALLEY_ERRORS, _VALLEY_DEPTH = 3.0, 0.05
#: So much of each tail is not searched for modes, since a few draws there can look like one.
_TAIL_MASS = 0.02


@dataclass(frozen=True)
class Curve:
    """Estimates and their errors, at increasing points."""

    points: Floats
    heights: Floats
    errors: Floats

    def at(self, points: Floats) -> tuple[Floats, Floats]:
        return interpolated(self.points, self.heights, self.errors, points)


@dataclass(frozen=True)
class Interval:
    """Both arrays are (lower, upper)."""

    ends: Floats
    errors: Floats


class Places:
    """Where an interval of mass `prob` may sit, out to half a draw from either edge."""

    def __init__(self, prob: float, draw_count: int) -> None:
        self.prob = prob
        count = math.ceil(max(math.log(2 * draw_count * (1 - prob)), 2) / _NODE_STEP)
        self.nodes: Floats = _NODE_STEP * np.arange(-count, count + 1, dtype=np.float64)
        self.fine = np.linspace(self.nodes[0], self.nodes[-1], round(2 * count * _NODE_STEP / _FINE_STEP) + 1)

    def below(self, places: Floats) -> Floats:
        return np.asarray((1 - self.prob) / (1 + np.exp(-places)))

    def levels(self) -> Floats:
        """The probabilities of the lower and of the upper ends, at the nodes."""
        return np.add.outer([0, self.prob], self.below(self.nodes))

    def curves(self, quantiles: Floats, errors: Floats) -> list[Curve]:
        """The lower and the upper end by place, from the quantiles at `levels`."""
        return [Curve(self.nodes, *end) for end in zip(quantiles, errors, strict=True)]


class Sample:
    """One value's draws in order, which are worth `ess` independent ones."""

    def __init__(self, values: Floats, weights: Floats, ess: float) -> None:
        order = np.argsort(values)
        order = order[weights[order] > 0]
        self.values, self.ess = values[order].astype(np.float64), ess
        self.levels = np.cumsum(weights[order]) / weights[order].sum()

    def quantile(self, levels: Floats) -> Floats:
        return self.values[np.minimum(np.searchsorted(self.levels, levels), len(self.values) - 1)]

    def with_usual_bounds(self, interval: Interval) -> Interval:
        """An end at the outermost draw moves on to a usual bound, if the gap to that is like the draws' own."""
        ends, errors, edges = interval.ends, interval.errors, self.values[[0, -1]]
        for bound in _USUAL_BOUNDS:
            gaps = (bound - edges) * [-1, 1]
            is_near = (ends == edges) & (gaps > 0) & (gaps < _FARTHEST_BOUND * self.edge_errors())
            ends, errors = np.where(is_near, bound, ends), np.where(is_near, np.maximum(errors, gaps / _Z), errors)
        return Interval(ends, errors)

    def edge_errors(self) -> Floats:
        """How far a bound may lie beyond the least draw, and beyond the largest."""
        share = min(_EDGE_DRAWS / self.ess, 0.5)
        inner = self.quantile(np.array([self.levels[0] + share, self.levels[-2] - share]))
        return _EDGE_SHARE * abs(inner - self.values[[0, -1]])


def plain_interval(places: Places, sample: Sample, ends: list[Curve]) -> Interval:
    """The shortest window of draws (Chen and Shao, 1999). `ends` are the plain quantiles at the nodes.

    Widths at two places differ by noise whose variance grows with the distance, so the place has a cube-root error
    (Kim and Pollard, 1990). The places within one sd of the least width span its 95% interval.
    """
    below = np.concatenate([[0], sample.levels[:-1]])
    below = below[below <= 1 - places.prob]
    windows = np.array([sample.values[: len(below)], sample.quantile(below + places.prob)])
    best = int(np.argmin(windows[1] - windows[0]))
    place = np.log(below[best]) - np.log(1 - places.prob - below[best])
    shares = places.below(places.fine)
    path = np.array([np.interp(places.fine, end.points, end.heights) for end in ends])
    noise = np.concatenate([[0], np.cumsum((np.diff(path) ** 2).sum(axis=0) / np.diff(shares))]) / sample.ess
    widths = path[1] - path[0]
    allowed = np.sqrt(abs(noise - np.interp(place, places.fine, noise)))
    is_open = widths - np.interp(place, places.fine, widths) <= allowed
    errors = np.array([np.interp(place, end.points, end.errors) for end in ends])
    reach = abs(path[:, is_open] - windows[:, [best]]).max(axis=1, initial=0) / _Z
    return _interval(sample, windows[:, best], errors, reach)


def reduced_interval(places: Places, sample: Sample, ends: list[Curve], density: Curve) -> Interval:
    """Where the density is equal at both `ends`, by the `density` or by the ends' own slopes, whichever is surer."""
    tails = _with_tail(places, ends[0], 1), _with_tail(places, ends[1], -1)
    ends, guesses = [end for end, _ in tails], np.array([densities for _, densities in tails])
    path, errors = np.array([end.at(places.fine) for end in ends]).swapaxes(0, 1)
    heights, of_heights = np.array([density.at(end) for end in path]).swapaxes(0, 1)
    moves = np.clip(np.nan_to_num(guesses - heights), -_MOST_MOVE * of_heights, _MOST_MOVE * of_heights)
    heights = np.where(of_heights > _ROUGH_DENSITY * heights, heights + moves, heights)
    tilts = np.interp(path, density.points, np.gradient(density.heights, density.points))
    by_density = heights[0] - heights[1], np.hypot(of_heights, tilts * errors).sum(axis=0)
    (lower, of_lower), (upper, of_upper) = (slopes(_NODE_STEP, end.heights, end.errors, _FADING) for end in ends)
    by_slopes = Curve(places.nodes, upper - lower, of_lower + of_upper).at(places.fine)
    found = [_placed(places, sample, ends, (path, errors), excess) for excess in (by_density, by_slopes)]
    return sample.with_usual_bounds(min(found, key=lambda own: own.errors.sum()))


def _with_tail(places: Places, end: Curve, sign: int) -> tuple[Curve, Floats]:
    """An `end` whose noisy outer nodes follow a smooth tail, and that tail's density at the fine places, or NaN.

    The errors stay, so nothing more is claimed. `sign` is 1 for the lower end, and −1 for the upper.
    """
    outer, heights = places.nodes <= _TAIL_END, sign * end.heights[::sign]
    tail = lower_tail(places.below(places.nodes[outer]), heights[outer], end.errors[::sign][outer])
    if tail is None:
        return end, np.full(len(places.fine), np.nan)
    heights[outer] = tail.quantiles
    densities = np.exp(np.interp(places.fine, places.nodes[outer], tail.log_densities, right=np.nan))
    return Curve(end.points, sign * heights[::sign], end.errors), densities[::sign]


def _placed(
    places: Places, sample: Sample, ends: list[Curve], finely: tuple[Floats, Floats], rising: tuple[Floats, Floats]
) -> Interval:
    """At the root of `rising`, which has the sign of the widths' slope. It and the ends come `finely`, with errors.

    The error counts every place that neither that sign nor the widths themselves rule out.
    """
    (path, errors), (excess, of_excess) = finely, rising
    widths, of_widths = path[1] - path[0], np.hypot(*errors)

    last = len(excess) - 1
    rises = np.flatnonzero((excess[:-1] < 0) & (excess[1:] >= 0))
    roots = rises - excess[rises] / (excess[rises + 1] - excess[rises])
    candidates = np.concatenate([roots, [0] * int(excess[0] >= 0), [last] * int(excess[last] < 0)])

    def read(curve: Floats, where: Floats) -> Floats:
        return np.asarray(np.interp(where, np.arange(last + 1), curve))

    # Of noisy places in the tails, one would otherwise win by chance.
    best = candidates[np.argmin(read(widths + of_widths, candidates))]
    is_open = abs(excess) <= _Z * of_excess
    is_open[[0, last]] |= [excess[0] > 0, excess[last] < 0]
    is_open[rises] = True
    # Two quantiles share their error, but for the part of their tail that lies between them.
    tails = places.below(np.array([places.fine, -places.fine]))
    at_best = [np.array([[read(end, best)] for end in each]) for each in (tails, errors)]
    apart = np.sqrt(abs(tails - at_best[0]) / np.maximum(tails, at_best[0])) * (errors + at_best[1])
    # Beyond a stretch that is ruled out, a place is not open merely because the far tails are unknown.
    closed = np.cumsum(~is_open)
    is_cut_off = closed != closed[int(best)]
    allowed = np.where(is_cut_off, np.minimum(np.hypot(*apart), 2 * read(of_widths, best)), np.hypot(*apart))
    is_open &= widths - read(widths, best) <= _CLEARLY_LONGER * allowed
    is_open &= abs(np.arange(last + 1) - best) > 1
    # Within a step of the root, the error follows from the slope.
    nearby = np.fmin(_Z * read(of_excess, best) / read(abs(np.gradient(excess)), best), 2)
    others = np.concatenate([np.flatnonzero(is_open), [best - nearby, best + nearby]])
    found, own = (np.array([read(end, best) for end in each]) for each in (path, errors))
    reach = np.array([abs(read(end, others) - read(end, best)).max() for end in path]) / _Z
    if best not in (0, last):
        return _interval(sample, found, own, reach)
    # The outermost node is a little short of the bound. The other end goes on by as much, which counts as error.
    side, outer = (0, [0, 1]) if best == 0 else (1, [-1, -2])
    shares = places.below(places.nodes[outer]) - side * (1 - places.prob)
    step = shares[0] * np.diff(ends[1 - side].heights[outer])[0] / np.diff(shares)[0]
    found[side], found[1 - side] = sample.values[-side], found[1 - side] - step
    own[1 - side] = math.hypot(own[1 - side], step)
    return _interval(sample, found, own, reach)


def _interval(sample: Sample, ends: Floats, errors: Floats, reach: Floats) -> Interval:
    """With the `errors` of the quantiles, and the `reach` of the ends as the place moves."""
    is_edge = ends == sample.values[[0, -1]]
    errors = np.where(is_edge, sample.edge_errors(), errors)
    return Interval(ends, np.hypot(errors, reach))


def has_several_modes(density: Curve, kernel_estimate: Floats, sample: Sample) -> bool:
    """Whether the density has a clear valley, where the smoother kernel estimate dips too."""
    low, high = sample.quantile(np.array([_TAIL_MASS, 1 - _TAIL_MASS]))
    inside = (low < density.points) & (density.points < high)
    heights, margins, smooth = density.heights[inside], _VALLEY_ERRORS * density.errors[inside], kernel_estimate[inside]
    is_clear = heights + margins < (1 - _VALLEY_DEPTH) * _lower_peak(heights - margins)
    return bool((is_clear & (smooth < (1 - _VALLEY_DEPTH) * _lower_peak(smooth))).any())


def _lower_peak(heights: Floats) -> Floats:
    """Of the highest points on either side of each."""
    return np.asarray(np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1]))

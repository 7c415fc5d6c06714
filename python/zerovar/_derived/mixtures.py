"""Quantiles of a likelihood averaged over the draws, which solve E[F(q | θ)] = p.

Levels are handled as log odds, in which such an average is nearly straight, so that few evaluations are needed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zerovar._input.arrays import Floats
from zerovar._input.likelihoods import Likelihood
from zerovar._runtime.errors import InputError

#: The draws from which a start is guessed, and on which it is then solved.
_GUESSED_ROWS, _STARTED_ROWS = 8, 256
#: The entries in one call of SciPy, whose temporary arrays then stay in the cache.
_CHUNK = 2**16
#: In errors of the plain level, how near each root is solved before a last step, whose length counts as error.
_PLAIN_TOLERANCE, _ANCHOR_TOLERANCE, _REDUCED_TOLERANCE = 0.2, 0.1, 0.001
#: What SciPy's distribution functions hold, in log odds.
_ROUNDING = 1e-12
#: Enough to grow a step across the range of floats, and then to halve it to their spacing.
_MOST_STEPS = 2500
_LONGEST_MOVE = 4.0
#: With this share of an indicator's variance, the average of F is a staircase, and one secant may be far too steep.
_ROUGH = 0.3
#: A discrete quantile's bar covers the values within the first of these many errors, and is zero only beyond the last.
_Z, _FAR_Z = 1.96, 5.0


@dataclass(frozen=True)
class _Search:
    """For each point: where it stands, the log odds there, and the distance that raises those by one."""

    at: Floats
    odds: Floats
    step: Floats

    def root(self, target: Floats | float) -> Floats:
        return np.asarray(self.at + np.clip(target - self.odds, -1, 1) * self.step)


class _Steps:
    """A discrete F and its step at one whole number for each point. A search seldom leaves that step."""

    def __init__(self, rows: int, count: int) -> None:
        self.wholes = np.full(count, np.nan)
        self.levels, self.masses = np.empty((rows, count), order="F"), np.empty((rows, count), order="F")


@dataclass(frozen=True)
class Mixture:
    likelihood: Likelihood
    points: NDArray[np.intp]
    #: One for each of the `rows`, with sum one.
    weights: Floats
    rows: Any
    steps: _Steps | None = None

    def thinned(self, count: int) -> "Mixture":
        rows = np.searchsorted(np.cumsum(self.weights), (np.arange(count) + 0.5) / count)
        return replace(self, weights=np.full(count, 1 / count), rows=rows).afresh()

    def afresh(self) -> "Mixture":
        """For one search, whose steps it remembers."""
        return replace(self, steps=_Steps(len(self.weights), len(self.points)) if self.likelihood.is_discrete else None)

    def evaluate(self, at: Floats, columns: NDArray[np.intp], out: Floats) -> Floats:
        """Puts F(at | θ) in these `columns` of `out`, and returns the log odds of its average.

        Between whole numbers a discrete F is continued by a line, so that its quantile is the ceiling of the root.
        """
        width, levels = max(_CHUNK // len(out), 1), np.empty(len(columns))
        for start in range(0, len(columns), width):
            own = slice(start, start + width)
            if self.steps:
                self._move_to(self.steps, np.ceil(at[own]), columns[own])
                below = np.ceil(at[own]) - at[own]
                series = self.steps.levels[:, columns[own]] - below * self.steps.masses[:, columns[own]]
            else:
                series = self.likelihood.call("cdf", self.rows, self.points[columns[own]], at[own])
            out[:, columns[own]], levels[own] = series, self.weights @ series
        return _log_odds(levels)

    def _move_to(self, steps: _Steps, wholes: Floats, columns: NDArray[np.intp]) -> None:
        is_new = steps.wholes[columns] != wholes
        if len(columns := columns[is_new]):
            steps.wholes[columns] = wholes[is_new]
            for method, table in ("cdf", steps.levels), ("pmf", steps.masses):
                table[:, columns] = self.likelihood.call(method, self.rows, self.points[columns], wholes[is_new])

    def mass_at(self, wholes: Floats) -> Floats:
        """The average probability of a whole number at each point."""
        steps = self.steps or _Steps(len(self.weights), len(self.points))
        self._move_to(steps, wholes, np.arange(len(wholes)))
        return np.asarray(self.weights @ steps.masses)

    def solve(self, target: Floats | float, start: _Search, tolerance: Floats | float, out: Floats) -> _Search:
        """By secants, kept within a bracket. `out` gets F at the last place that each point was evaluated."""
        at, odds, step = start.at.copy(), start.odds.copy(), start.step.copy()
        low, high = np.full(len(at), -np.inf), np.full(len(at), np.inf)
        for count in range(_MOST_STEPS):
            miss = odds - target
            low, high = np.where(miss < 0, at, low), np.where(miss > 0, at, high)
            move = at - np.clip(miss, -_LONGEST_MOVE, _LONGEST_MOVE) * step
            middle = low / 2 + high / 2
            is_slow = count >= 8 and count % 2
            move = np.where(np.isfinite(middle) & (is_slow | (move <= low) | (move >= high)), middle, move)
            if not len(live := np.flatnonzero((abs(miss) > tolerance) & (low < move) & (move < high))):
                break
            there = self.evaluate(move[live], live, out)
            secant = (move[live] - at[live]) / (there - odds[live])
            step[live] = np.where((secant > 0) & (secant < 4 * step[live]), secant, 4 * step[live])
            at[live], odds[live] = move[live], there
        return _Search(at, odds, step)

    def stand_in(self) -> Floats:
        """F(q | θ) at about the upper quartile, which varies with the draw even where the mean is fixed or infinite."""
        few, series = self.thinned(_GUESSED_ROWS), np.empty((len(self.weights), len(self.points)))
        quartiles = np.median(self.likelihood.call("ppf", few.rows, self.points, 0.75), axis=0)
        self.evaluate(np.broadcast_to(quartiles, self.points.shape), np.arange(len(self.points)), series)
        return series

    def search_from(self, at: Floats, step: Floats, out: Floats) -> _Search:
        return _Search(at, self.evaluate(at, np.arange(len(at)), out), step)


class Quantile:
    """The plain quantile at each point, and the `series` F(q | θ) near it, whose mean the controls then estimate."""

    def __init__(self, mixture: Mixture, prob: float, series: Floats, correction: Callable[[Floats], Floats]) -> None:
        """`correction` guesses how far the controls will move the mean of each column."""
        mixture = mixture.afresh()
        self._mixture, self._prob, self._target, self.series = mixture, prob, _log_odds(np.float64(prob)), series
        start = self._start()
        search = mixture.search_from(start.root(self._target), start.step, series)
        noise = _spread(series, mixture.weights) * np.linalg.norm(mixture.weights) / (prob * (1 - prob))
        self._noise = np.clip(noise, _ROUNDING, 0.5)
        search = mixture.solve(self._target, search, _PLAIN_TOLERANCE * self._noise, series)
        is_rough = _spread(series, mixture.weights) ** 2 > _ROUGH * prob * (1 - prob)
        self._plain = replace(search, step=self._widest_step(search, is_rough))
        # The nearer to the true quantile the series is taken, the less of the way is left to plain averages.
        shift = np.clip(np.nan_to_num(correction(series) / (prob * (1 - prob))), -4 * self._noise, 4 * self._noise)
        self._anchor = mixture.solve(self._target - shift, self._plain, _ANCHOR_TOLERANCE * self._noise, series)

    def _widest_step(self, search: _Search, is_rough: NDArray[np.bool_]) -> Floats:
        """The error bar needs the slope across its own width, which the solver's last secant may be far short of."""
        unit, steps = np.maximum(self._noise, 1e6 * _ROUNDING), []
        for errors in 2, 4 * is_rough, -2 * is_rough, -4 * is_rough:
            far = self._mixture.solve(search.odds + errors * unit, search, unit / 2, np.empty_like(self.series))
            step = (far.at - search.at) / (far.odds - search.odds)
            steps.append(np.where(np.isfinite(step), step, 0))
        return np.where((widest := np.max(steps, axis=0)) > 0, widest, search.step)

    def _start(self) -> _Search:
        few, some = (self._mixture.thinned(count) for count in (_GUESSED_ROWS, _STARTED_ROWS))
        levels = self._prob, self._prob + 0.1 * min(self._prob, 1 - self._prob)
        own, further = (few.likelihood.call("ppf", few.rows, few.points, level) for level in levels)
        shape = _GUESSED_ROWS, len(few.points)
        at = np.median(np.broadcast_to(own, shape), axis=0)
        if not np.isfinite(at).all():
            raise InputError(
                f"`{few.likelihood.argument}` has no finite quantile at {self._prob}. Check its parameters."
            )
        step = np.median(np.broadcast_to(10 * (further - own) + abs(own - at), shape), axis=0)
        step = np.maximum(step, 1.0 if few.likelihood.is_discrete else 4 * np.spacing(abs(at)))
        scratch = np.empty((_STARTED_ROWS, len(at)))
        return some.solve(self._target, some.search_from(at, step, scratch), 0.003, scratch)

    def figures(self, mean: Floats, mcse: Floats, plain_mean: Floats, plain_mcse: Floats) -> tuple[Floats, Floats]:
        """From those of the `series`: the quantiles' four, and the gain before a discrete one is rounded.

        The controls' correction is carried from where the series was taken to the root. What the series gains on the
        way has only its plain average, whose error is counted.
        """
        mixture, plain, odds_slope = self._mixture, self._plain, 1 / (self._prob * (1 - self._prob))
        target = _log_odds(self._prob - (mean - plain_mean))
        is_plain = (mean == plain_mean) | ~np.isfinite(target)
        target, moved = np.where(is_plain, self._anchor.odds, target), self.series.copy()
        found = mixture.solve(target, self._anchor, _REDUCED_TOLERANCE * self._noise, moved)
        moved -= self.series
        per_sd = np.fmax(plain_mcse / _spread(self.series, mixture.weights), np.linalg.norm(mixture.weights))
        # Where the series' own plain average is several errors off, that of its neighbour will be too.
        per_sd *= np.fmax(abs(mean - plain_mean) / plain_mcse, 1)
        carried = np.nan_to_num(_spread(moved, mixture.weights) * per_sd)
        errors = np.hypot(np.hypot(mcse, carried) * odds_slope, np.fmin(abs(found.odds - target), 1))
        plain_errors = np.hypot(plain_mcse * odds_slope, np.fmin(abs(plain.odds - self._target), 1))
        errors = np.hypot([np.where(is_plain, plain_errors, errors), plain_errors], _ROUNDING)
        roots = np.array([np.where(is_plain, plain.root(self._target), found.root(target)), plain.root(self._target)])
        gain = (errors[1] / errors[0]) ** 2
        if mixture.likelihood.is_discrete:
            # The slope jumps at whole numbers, and that on the root's own side decides whether it may cross one.
            masses = np.array([mixture.mass_at(np.ceil(root)) for root in roots])
            roots, errors = _whole(roots, errors * np.maximum(plain.step, np.fmin(1 / (odds_slope * masses), 1e300)))
        else:
            errors = np.hypot(errors * plain.step, np.spacing(roots))
        return np.array([roots[0], errors[0], roots[1], errors[1]]), gain


def _whole(roots: Floats, errors: Floats) -> tuple[Floats, Floats]:
    whole = np.ceil(roots) + 0.0
    reaches = [abs(np.ceil(roots + z * errors) - whole) / abs(z) for z in (-_FAR_Z, -_Z, _Z, _FAR_Z)]
    return whole, np.max(reaches, axis=0)


def _spread(series: Floats, weights: Floats) -> Floats:
    return np.asarray(np.sqrt(weights @ (series - weights @ series) ** 2))


def _log_odds(levels: Any) -> Floats:
    levels = np.clip(levels, 0, 1)
    return np.asarray(np.log(levels) - np.log1p(-levels))

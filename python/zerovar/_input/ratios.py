"""Checks of the log ratios that move chains to another target, and of their gradient."""

import math

import numpy as np

from zerovar import _core
from zerovar._input.arrays import Floats

_BATCHES = 32
#: In standard errors. Correct gradients reach about five on real chains, since the terms are many and skewed.
_MOST_ERRORS = 6.5
#: A mismatch below this share of the ratios' sd, for each sd of a coordinate, may be single precision's rounding.
_LEAST_MISMATCH = 1e-4
#: Up to here the identities are also tested along the draws' covariance, which costs the square of the coordinates.
_MOST_CORRELATED = 300
#: The entries in each of the temporary arrays.
_BLOCK = 2**20
#: The draws among which neighbours are sought; their least distance in sds, so that rounding is small beside a step;
#: and the share of a step by which it may be off all the same.
_PROBED, _LEAST_STEP, _SLACK = 1000, 0.1, 0.1


def mismatch(draws: Floats, scores: Floats, ratios: Floats, gradient: Floats, weights: Floats) -> list[int] | None:
    """None if `gradient` may be that of `ratios`. Otherwise the coordinates that are clearly at fault, if any are.

    For any smooth ρ, E[∂ρ/∂x + ρ s] = 0 (Stein, 1972), and likewise for xρ. ρ is what is left of the ratios beyond the
    separable quadratic that `gradient` suggests. That leaves little noise, and the test ignores the ratios' scale.
    """
    rows, dimension = draws.shape
    width = dimension if dimension <= _MOST_CORRELATED else max(_BLOCK // rows, 1)
    blocks = [slice(start, start + width) for start in range(0, dimension, width)]
    with np.errstate(all="ignore"):  # a coordinate that never moved gives NaN, which fails no test
        is_off_path = _is_off_path(draws, ratios, gradient)
        if rows < 2 * _BATCHES:
            return [] if is_off_path else None
        left = ratios - sum(_Quadratic(draws[:, own], gradient[:, own]).heights() for own in blocks)
        left = (left - np.average(left, weights=weights))[:, None]
        floor = _LEAST_MISMATCH * ratios.std()
        errors, pooled = [], np.zeros((rows, 1))
        for own in blocks:
            fit = _Quadratic(draws[:, own], gradient[:, own])
            first = (fit.slopes_left + left * (scores[:, own] * fit.spread)) * weights[:, None]
            second = fit.standard * first + left * weights[:, None] * (fit.spread > 0)
            along = [first @ (fit.standard.T @ fit.standard / rows)] if len(blocks) == 1 else []
            errors.append(np.fmax.reduce([_in_errors(terms, floor) for terms in (first, second, *along)]))
            # A wrong factor or sign shows a little in every coordinate, and most along the quadratic's own gradient.
            pooled[:, 0] += first @ fit.level + second @ fit.tilt
        is_off = is_off_path or _in_errors(pooled, floor * ratios.std())[0] > _MOST_ERRORS
    worst = np.nan_to_num(np.concatenate(errors))
    clear = [int(column) for column in np.argsort(-worst) if worst[column] > _MOST_ERRORS]
    return clear if clear or is_off else None


class _Quadratic:
    """A line through each standardised coordinate's slopes."""

    def __init__(self, draws: Floats, gradient: Floats) -> None:
        self.spread = draws.std(axis=0, dtype=np.float64)
        self.standard = np.nan_to_num((draws - draws.mean(axis=0, dtype=np.float64)) / self.spread)
        slopes = gradient * self.spread
        self.level, self.tilt = slopes.mean(axis=0), (slopes * self.standard).mean(axis=0)
        self.slopes_left = slopes - self.level - self.tilt * self.standard

    def heights(self) -> Floats:
        return np.asarray(self.standard @ self.level + self.standard**2 @ self.tilt / 2)


def _is_off_path(draws: Floats, ratios: Floats, gradient: Floats) -> bool:
    """Whether most steps to a neighbour change the ratios by more than the gradients at their ends can explain.

    Where few coordinates matter this is far sharper than the identities, and no heavy tail blunts it.
    """
    rows = np.arange(0, len(draws), math.ceil(len(draws) / _PROBED))
    columns = np.flatnonzero(gradient.any(axis=0) | ~gradient.any())
    points = draws[np.ix_(rows, columns)].astype(np.float64)
    spread = points.std(axis=0)
    points, slopes = np.nan_to_num((points - points.mean(axis=0)) / spread), gradient[np.ix_(rows, columns)] * spread
    squares = (points**2).sum(axis=1)
    distances = squares + squares[:, None] - 2 * points @ points.T
    nearest = np.where(distances < _LEAST_STEP**2, np.inf, distances).argmin(axis=1)
    steps, rises = points[nearest] - points, ratios[rows][nearest] - ratios[rows]
    off = np.abs(rises - (steps * (slopes[nearest] + slopes)).sum(axis=1) / 2)
    bend = np.linalg.norm(slopes[nearest] - slopes, axis=1) * np.linalg.norm(steps, axis=1) / 2
    rounding = 4 * np.finfo(np.float32).eps * np.abs(ratios[rows])
    return bool((off > bend + _SLACK * np.abs(rises) + rounding).mean() > 0.5)


def _in_errors(terms: Floats, floor: float) -> Floats:
    """How far each column's mean lies beyond `floor`, by the larger of its error from batches and from single draws."""
    batches = np.array([batch.mean(axis=0) for batch in np.array_split(terms, _BATCHES)])
    variance = np.maximum(batches.var(axis=0, ddof=1) / _BATCHES, terms.var(axis=0) / len(terms))
    return np.asarray((np.abs(terms.mean(axis=0)) - floor) / np.sqrt(variance))


def pareto_k(log_weights: Floats) -> float:
    """The shape of a generalised Pareto fit to the largest weights, or NaN if they are too few or tied.

    The fit is Zhang and Stephens' (2009), with the tail and the prior of Vehtari and others (2024).
    """
    return _core.pareto_k(np.ascontiguousarray(log_weights, dtype=np.float64))


def doubt_of_weights(log_weights: Floats) -> str | None:
    """A warning if Pareto's k is beyond the limit of Vehtari and others (2024) for so many draws."""
    limit = min(1 - 1 / math.log10(max(len(log_weights), 100)), 0.7)
    if not (shape := pareto_k(log_weights)) > limit:
        return None
    return (
        f"The weights from `log_ratios` have Pareto k = {shape:.2f}, above {limit:.2f}: the new target reaches where "
        "the chains hardly went, so the figures and their error bars may be far off. Make a smaller change, or "
        "sample the new target."
    )

"""Which control variates `estimate` tries. The core fits, scores and averages whatever list it is given."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

#: Pairs of ℓ²/d and ridge. Long lengthscales suit near-Gaussian targets, and short ones skewed targets.
_KERNELS = [(2, 1e-11), (2, 1e-5), (8, 1e-11), (8, 1e-5), (32, 1e-7), (128, 1e-11), (128, 1e-5)]
_LOW_RANK_RIDGES = (1e-13, 1e-9, 1e-5)
#: In more dimensions a radial kernel adds nothing to the polynomials.
_MOST_KERNEL_DIMENSIONS = 100
_HIGHEST_ORDER = 8
#: The order of polynomial beside a kernel, or without cross terms.
_HIGHEST_SIDE_ORDER = 4
#: A fit with less than this share of a pilot run's weight cannot win.
_NEGLIGIBLE_WEIGHT = 1e-4


@dataclass(frozen=True)
class Candidate:
    family: Literal["polynomial", "interpolation", "low_rank"]
    order: int
    cross_terms: bool
    ridge: float
    lengthscale: float = 1.0
    #: The most draws that are interpolated, or the number of kernel columns.
    size: int = 0

    def terms(self, dimension: int) -> int:
        """The number of controls in its polynomial."""
        return math.comb(dimension + self.order, self.order) - 1 if self.cross_terms else dimension * self.order


@dataclass(frozen=True)
class Effort:
    """The sizes that decide the time and the memory."""

    #: Columns in a least-squares fit.
    columns: int
    #: Distinct draws in an exact kernel fit.
    knots: int

    def halved(self) -> "Effort":
        return Effort(self.columns // 2, self.knots // 2)


EFFORTS = {"low": Effort(300, 1000), "medium": Effort(1050, 4000), "high": Effort(3100, 8000)}


@dataclass(frozen=True)
class Survey:
    """What the core saw in the draws."""

    dimension: int
    distinct_draws: int
    #: The highest order of polynomial that the tails allow.
    highest_order: int


#: Gives each candidate's mean weight in a trial on so many draws.
Pilot: TypeAlias = Callable[[list[Candidate], int], list[float]]


def plan(survey: Survey, effort: Effort, pilot: Pilot) -> list[Candidate]:
    """The candidates to fit on all draws. Their cost grows linearly once the distinct draws exceed `effort.knots`."""
    polynomials = _polynomials(survey, effort)
    if survey.dimension > _MOST_KERNEL_DIMENSIONS:
        return polynomials
    knots = min(survey.distinct_draws, effort.knots)
    # As many factorisations as cost the same as two of the largest size.
    affordable = int(2 * (effort.knots / knots) ** 3)
    if affordable >= len(_KERNELS):
        return polynomials + _interpolations(survey, knots, effort)

    trial_draws = min(knots, effort.knots // 4)
    trials = _interpolations(survey, trial_draws, effort)
    weights = dict(zip(trials, pilot(trials, trial_draws), strict=True))
    best = _best_groups(weights, affordable)
    chosen = [fit for fit in _interpolations(survey, knots, effort) if _group(fit) in best]
    if survey.distinct_draws <= effort.knots:
        return polynomials + chosen

    candidates = polynomials + chosen + _low_ranks(chosen, survey, effort)
    second_trial_draws = 5 * effort.knots
    if survey.distinct_draws < 5 * second_trial_draws:
        return candidates
    return _survivors(candidates, pilot(candidates, second_trial_draws), survey)


def _degrees(survey: Survey, most_terms: float, most_plain_terms: float) -> list[Candidate]:
    """Polynomials that are valid and small enough. Those without cross terms have a limit of their own."""
    full = [Candidate("polynomial", order, True, 0.0) for order in range(2, _HIGHEST_ORDER + 1)]
    plain = [Candidate("polynomial", order, False, 0.0) for order in range(1, _HIGHEST_SIDE_ORDER + 1)]
    return [
        degree
        for degree in (plain if survey.dimension > 1 else plain[:1]) + full
        if degree.order <= survey.highest_order
        and degree.terms(survey.dimension) < (most_plain_terms if degree in plain[:2] else most_terms)
    ]


def _polynomials(survey: Survey, effort: Effort) -> list[Candidate]:
    supported = 0.7 * survey.distinct_draws
    degrees = _degrees(survey, min(supported, effort.columns), min(supported, 2 * effort.columns))
    if not degrees:
        # Too few draws to determine even the linear terms, unless a ridge does.
        ridges = (1e-2, 1.0) if survey.dimension < 4 * effort.columns else ()
        return [Candidate("polynomial", 1, False, ridge) for ridge in ridges]
    return [
        replace(degree, ridge=ridge)
        for degree in degrees
        for ridge in ((1e-13, 1e-5, 1e-2) if degree.terms(survey.dimension) < 500 else (1e-13, 1e-2))
    ]


def _interpolations(survey: Survey, knots: int, effort: Effort) -> list[Candidate]:
    most_terms = min(knots, effort.columns) / 2
    degrees = [degree for degree in _degrees(survey, most_terms, most_terms) if degree.order <= _HIGHEST_SIDE_ORDER]
    # Without cross terms, only the quadratic is worth a solve, and only if the full one is out of reach.
    highest_plain = 1 if any(degree.cross_terms for degree in degrees) else 2
    return [
        Candidate("interpolation", degree.order, degree.cross_terms, ridge, math.sqrt(scale * survey.dimension), knots)
        for scale, ridge in _KERNELS
        for degree in degrees
        if degree.cross_terms or degree.order <= highest_plain
    ]


def _low_ranks(interpolations: list[Candidate], survey: Survey, effort: Effort) -> list[Candidate]:
    """A low-rank fit for each lengthscale, with the largest polynomial that leaves most columns to the kernel."""
    small = [fit for fit in interpolations if fit.terms(survey.dimension) < effort.columns / 3]
    by_lengthscale = {fit.lengthscale: fit for fit in sorted(small, key=lambda fit: fit.terms(survey.dimension))}
    return [
        replace(fit, family="low_rank", ridge=ridge, size=effort.columns - fit.terms(survey.dimension))
        for fit in by_lengthscale.values()
        for ridge in _LOW_RANK_RIDGES
    ]


def _group(fit: Candidate) -> tuple[str, float, float]:
    """What candidates that share their costly work have in common."""
    return fit.family, fit.lengthscale, fit.ridge if fit.family == "interpolation" else 0.0


def _best_groups(weights: dict[Candidate, float], count: int) -> list[tuple[str, float, float]]:
    """The groups with most weight. Each lengthscale gets one before any gets two, since the error bar rests on fits
    that differ."""
    totals: dict[tuple[str, float, float], float] = defaultdict(float)
    for fit, weight in weights.items():
        totals[_group(fit)] += weight
    ranked = sorted(totals, key=lambda group: -totals[group])
    repeats = {group: sum(other[:2] == group[:2] for other in ranked[:rank]) for rank, group in enumerate(ranked)}
    return sorted(ranked, key=repeats.__getitem__)[:count]


def _survivors(candidates: list[Candidate], weights: list[float], survey: Survey) -> list[Candidate]:
    """Drops the costly groups that had no chance in a pilot run. Small polynomials cost next to nothing."""
    winners = [fit for fit, weight in zip(candidates, weights, strict=True) if weight > _NEGLIGIBLE_WEIGHT]
    groups = {_group(fit) for fit in winners}
    most_terms = max([100, *(fit.terms(survey.dimension) for fit in winners if fit.family == "polynomial")])
    return [
        fit
        for fit in candidates
        if (fit.terms(survey.dimension) <= most_terms if fit.family == "polynomial" else _group(fit) in groups)
    ]

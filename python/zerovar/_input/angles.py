"""Angles, along which only periodic controls have mean zero.

The circle is cut where the draws are sparsest, and the arc is stretched over the whole line by a logit. Any control in
the new coordinate is then periodic in the angle, and vanishes at the cut. That holds for a coordinate that is no angle
too, so a wrong guess costs gain but adds no bias.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from zerovar._input.arrays import Floats, Table, is_lazy

#: For the column of each angle, where its first arc starts and how long that is.
Arcs: TypeAlias = dict[int, tuple[float, float]]

_TURN = 2 * np.pi
#: The draws from which angles are recognised, and cuts are chosen.
_PROBED_ROWS = 512
_COLUMNS_AT_ONCE = 256
#: The places that may be cut, from −π on. So few make the choice all but independent of any one draw.
_CUTS = np.linspace(-np.pi, np.pi, 32, endpoint=False)
#: Of the von Mises kernel that smooths the draws.
_CONCENTRATION = 8.0
#: Draws wrap if the density at ±π exceeds this multiple of the least, and this share of the peak.
_WRAPS_OVER_LEAST, _WRAPS_OF_PEAK = 2.0, 0.002
#: An angle whose draws span less leaves no mass on the far side, and needs no cut.
_LEAST_SPAN = 2.5
#: Draws that were reduced to one turn span most of it. If they wrap, so many lie so near each of its ends.
_MOST_OF_A_TURN, _CROWD, _NEAR_END = 5.3, 8, 0.3
#: The outermost draws on each side, whose scores are averaged.
_TIPS = 3
#: The fall in a sum of squares, in units of the residual variance, that is not put down to chance.
_SIGNIFICANT = 30.0
#: The outermost fifth of the draws have less than this share of the scores' mean square, if those die away.
_FADED = 0.5
_TINY = 1e-12


def unrolled(draws: Table, scores: Table, known: Mapping[int, bool]) -> tuple[Table, Table]:
    """The tables with every angle on the line. `known` is as for `arcs_of`."""
    if not (arcs := arcs_of(draws, scores, known)):
        return draws, scores
    draws, scores = ([block.astype(np.float64) + 0 for block in table] for table in (draws, scores))
    with np.errstate(invalid="ignore"):  # the core names the row of a draw that is not finite
        for x, s in zip(draws, scores, strict=True):
            for column, (start, length) in arcs.items():
                x[:, column], s[:, column] = _stretched(x[:, column], s[:, column], start, length)
    return draws, scores


def rolled_up(logits: Floats, cut: float, start: float) -> tuple[Floats, Floats]:
    """The angles in the turn from `start`, and how far round they are from the one `cut` of their circle."""
    shares = np.exp(-np.logaddexp(0, -logits))
    return start + (cut + _TURN * shares - start) % _TURN, shares


def arcs_of(draws: Table, scores: Table, known: Mapping[int, bool]) -> Arcs:
    """`known` has the columns that the model declares, and for each whether the density is continuous at ±π.

    Others are recognised by their scores, unless the draws are Dask's.
    """
    angles = {column: is_smooth for column, is_smooth in known.items() if column < draws[0].shape[1]}
    if not angles and is_lazy(draws, scores):
        return {}
    some = _probed(draws)
    if not is_lazy(draws, scores):
        angles = dict.fromkeys(_periodic_columns(some, _probed(scores)), True) | angles
    return {column: _arcs(some[:, column], is_smooth=is_smooth) for column, is_smooth in angles.items()}


def _probed(table: Table) -> Floats:
    step = -(-sum(map(len, table)) // _PROBED_ROWS)
    return np.asarray(np.concatenate([block[::step] for block in table]), dtype=np.float64)


def _arcs(angles: Floats, *, is_smooth: bool) -> tuple[float, float]:
    """Where the first arc starts, and its length. If that is less than a turn, the rest is a second arc."""
    density = np.exp(_CONCENTRATION * np.cos(angles[np.isfinite(angles), None] - _CUTS)).sum(axis=0)
    if density[0] <= max(_WRAPS_OVER_LEAST * density.min(), _WRAPS_OF_PEAK * density.max()):
        return -np.pi, _TURN
    sparsest = float(_CUTS[density.argmin()])
    # A jump at ±π needs a cut of its own. Alone, that one would split the draws into two modes.
    return (sparsest, _TURN) if is_smooth else (-np.pi, sparsest + np.pi)


def _stretched(angles: Any, scores: Any, start: float, length: float) -> tuple[Any, Any]:
    """The logit of the way along each draw's arc, from `start`, and its score. A second arc runs the other way."""
    along = (angles - start) % _TURN
    lengths = np.where(along <= length, length, length - _TURN)
    share = np.clip(np.where(along <= length, along, along - _TURN) / lengths, _TINY, 1 - _TINY)
    return np.log(share / (1 - share)), lengths * share * (1 - share) * scores + 1 - 2 * share


def _periodic_columns(draws: Floats, scores: Floats) -> list[int]:
    """Those whose score follows a sinusoid in the draw, to which other curves add nothing."""
    if len(draws) < 4 * _SIGNIFICANT:
        return []
    with np.errstate(all="ignore"):
        tried = np.flatnonzero(np.isfinite(draws.var(axis=0) + scores.var(axis=0)) & (np.ptp(draws, 0) > _LEAST_SPAN))
    groups = (tried[start : start + _COLUMNS_AT_ONCE] for start in range(0, len(tried), _COLUMNS_AT_ONCE))
    return [int(column) for own in groups for column in own[_are_periodic(draws.T[own], scores.T[own])]]


def _are_periodic(x: Floats, s: Floats) -> Any:
    """For each row. The more plainly the draws lie on a circle, the less is asked of the scores."""
    along = x + np.pi * (x.min(axis=1, keepdims=True) < 0)
    at_ends = np.minimum((along < _NEAR_END).sum(axis=1), (along > _TURN - _NEAR_END).sum(axis=1))
    is_reduced = (along.min(axis=1) > -1e-5) & (along.max(axis=1) < _TURN + 1e-5) & (np.ptp(x, 1) > _MOST_OF_A_TURN)
    # Within less than a turn, two harmonics would fit any score.
    goes_round = is_reduced | (np.ptp(np.quantile(x, [0.05, 0.95], axis=1), axis=0) > _TURN)
    z = (x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True)
    waves = [np.sin(x), np.cos(x), np.sin(2 * x), np.cos(2 * x)]
    # The last is the score of a heavy tail, which turns back as a sinusoid does.
    rivals = [z, z * z, z * z * z, z / (1 + z * z)]
    of_waves, of_rivals = _residual_squares(waves + rivals, s), _residual_squares(rivals, s)
    left = np.where(goes_round, of_waves[:, 3], of_waves[:, 1])
    # The floor is for scores that are exact but for the rounding of float32.
    chance = _SIGNIFICANT * np.maximum(left / x.shape[1], _TINY * (1 + s.var(axis=1)))
    # On a line the scores pull inwards hardest at the ends. On a circle they are equal there.
    ordered = np.take_along_axis(s, x.argsort(axis=1), axis=1)
    at_tips, in_tails = ((ordered[:, :k] - ordered[:, -k:]).mean(axis=1) for k in (_TIPS, x.shape[1] // 5))
    rival = np.where(is_reduced & (at_tips < in_tails / 2), of_rivals[:, 0], of_rivals[:, -1])
    is_wave = (left - of_waves[:, -1] < chance) & ((rival - left > chance) | (is_reduced & (at_ends >= _CROWD)))
    return is_wave & (is_reduced | ~_fade(x, s))


def _fade(x: Floats, s: Floats) -> Any:
    """Whether each row's scores die away outwards. Those of a funnel's effect do, after one swing like a wave's."""
    outwards = np.take_along_axis(s, abs(x - np.median(x, axis=1, keepdims=True)).argsort(axis=1), axis=1) ** 2
    return outwards[:, -(x.shape[1] // 5) :].mean(axis=1) < _FADED * outwards.mean(axis=1)


def _residual_squares(columns: list[Floats], target: Floats) -> Floats:
    """For each row of `target`, what a constant and the first 1, 2, … of the `columns` leave of it."""
    triangles: Any = np.linalg.qr(np.stack([np.ones_like(target), *columns, target], axis=-1), mode="r")
    return np.cumsum(triangles[:, :1:-1, -1] ** 2, axis=1)[:, ::-1]

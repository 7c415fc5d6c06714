"""Whether a model's density is continuous where an angle passes from π to −π."""

from collections.abc import Sequence

import numpy as np

from zerovar._input.arrays import Floats
from zerovar._sources.record import Density, uncertainty

#: How far on each side of the seam the density is evaluated. float32 can still tell the two apart.
_GAP = 1e-5


def continuity(density: Density, points: Floats, angles: Sequence[int]) -> dict[int, bool]:
    """For each column in `angles`, as seen at the first and last of the `points`."""
    found: dict[int, bool] = {}
    for start in range(0, len(angles), 64):
        columns = list(angles[start : start + 64])
        own = np.arange(len(columns))
        probes = np.tile(points[[0, -1], None], (len(columns), 1, 2, 1))
        probes[own, :, :, columns] = [np.pi - _GAP, _GAP - np.pi]
        logs, scores = (np.asarray(part, np.float64) for part in density(probes.reshape(-1, points.shape[1])))
        slopes = np.abs(scores.reshape(probes.shape)[own, :, :, columns]).max(axis=-1).ravel()
        with np.errstate(invalid="ignore"):  # a density of zero counts as a jump
            is_level = np.abs(logs[::2] - logs[1::2]) <= 4 * _GAP * slopes + uncertainty(logs[::2], logs[1::2])
        found |= dict(zip(columns, is_level.reshape(-1, 2).all(axis=1).tolist(), strict=True))
    return found

"""A recomputed log density is held to the precision of its record, however large it is."""

import numpy as np
import pytest
from zerovar._sources.record import matches_record

Z = np.random.default_rng(0).normal(size=2000)
EXACT = -283_456.7 - Z**2 / 2


def printed(digits):
    return lambda numbers: np.array([float(f"{number:.{digits}g}") for number in numbers])


@pytest.mark.parametrize(
    ("kept", "change"),
    [
        (np.float64, 1e-4),
        (np.float32, 0.1),
        (lambda own: own.astype("f4").astype("f8"), 0.1),
        (printed(6), 0.1),
        (printed(9), 1e-3),
    ],
)
def test_rounding_passes_and_a_change_beyond_it_does_not(kept, change):
    assert matches_record(EXACT, kept(EXACT), has_offset=False)
    assert matches_record(EXACT + 17.3, kept(-EXACT))
    assert not matches_record(EXACT + 17.3, kept(EXACT), has_offset=False)
    assert not matches_record(EXACT + change * Z, kept(EXACT))


def test_draws_with_no_record_are_skipped_but_none_that_cannot_be_computed():
    assert matches_record(EXACT, np.where(Z > 0, EXACT, np.nan))
    assert not matches_record(np.where(Z < 3, EXACT, -np.inf), EXACT)

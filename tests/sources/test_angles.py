"""Draws on a circle, from sources that do not say which columns are angles."""

import subprocess
import sys
from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zerovar as zv
from hierarchies import funnel
from scipy import integrate, special


def headings(seed, direction, concentration, *, start=-np.pi):
    """A von Mises angle, and a Gaussian about its cosine: draws, scores and the mean of the second."""
    rng = np.random.default_rng(seed)
    angle, noise = rng.vonmises(direction, concentration, (2, 400)), rng.normal(size=(2, 400))
    x = np.stack([(angle - start) % (2 * np.pi) + start, np.cos(angle) + noise], axis=-1)
    scores = np.stack([-concentration * np.sin(angle - direction) - noise * np.sin(angle), -noise], axis=-1)
    return x, scores, np.cos(direction) * special.i1(concentration) / special.i0(concentration)


def mean_under(log_density, function):
    mass, total = (
        integrate.quad(lambda t, f=f: f(t) * np.exp(log_density(t)), -np.pi, np.pi)[0] for f in (lambda t: 1, function)
    )
    return total / mass


@pytest.mark.parametrize("seed", range(3))
def test_an_angles_own_moments_are_within_their_bars(seed):
    x = np.random.default_rng(seed).vonmises(-0.5, 2.0, 1000)
    result = zv.estimate(zv.from_gradient(x, lambda t: -2 * np.sin(t + 0.5), values={"t": x, "square": x**2}))
    truth = [mean_under(lambda t: 2 * np.cos(t + 0.5), power) for power in (lambda t: t, np.square)]
    assert np.all(np.abs(result.mean - truth) < 4 * result.mcse)


@pytest.mark.parametrize(("direction", "start"), [(3.0, -np.pi), (0.2, 0.0)])
def test_the_others_keep_their_gain_when_an_angle_wraps(direction, start):
    x, scores, truth = headings(0, direction, 6.0, start=start)
    result = zv.estimate(zv.Chains(x, scores, {"level": x[..., 1]}))
    assert abs(result.mean[0] - truth) < 4 * result.mcse[0] < 0.1 * result.plain_mcse[0]


def test_an_angle_that_wandered_over_many_turns_and_a_function_that_sees_it_as_given():
    x, scores, truth = headings(1, 1.0, 3.0)
    x[..., 0] += 2 * np.pi * np.random.default_rng(2).integers(-3, 4, size=(2, 400))
    result = zv.estimate(zv.Chains(x, scores), values=lambda draws: np.cos(draws[:, 0]))
    assert abs(result.mean - truth) < 4 * result.mcse < result.plain_mcse


def tilted(t):
    """A log density that jumps at ±π, where it is highest."""
    return -3 * np.cos(t) + 0.3 * t


def across_the_seam(seed, count, as_given=np.asarray):
    grid = np.linspace(-np.pi, np.pi, 100_001)
    masses = np.exp(tilted(grid))
    x = np.interp(np.random.default_rng(seed).random((count, 1)), np.cumsum(masses) / masses.sum(), grid)
    return zv.Chains(as_given(x), as_given(3 * np.sin(x) + 0.3), {"cos": np.cos(x), "sin": np.sin(x)})


@pytest.mark.parametrize("as_given", [np.asarray, da.from_array])
def test_a_declared_angle_whose_density_jumps_at_the_seam(as_given):
    result = zv.estimate(replace(across_the_seam(0, 4000, as_given), _angles={0: False}), effort="low")
    assert np.all(np.abs(result.mean - [mean_under(tilted, wave) for wave in (np.cos, np.sin)]) < 4 * result.mcse)


@pytest.mark.filterwarnings("ignore::zerovar.ScoreWarning", "ignore::zerovar.ReliabilityWarning")
def test_the_seams_own_cut_gives_cover_and_gain_over_many_runs():
    """One run's gain turns on where the other cut falls, so the errors are pooled."""
    truth, runs = (
        [mean_under(tilted, wave) for wave in (np.cos, np.sin)],
        [across_the_seam(k, 1000) for k in range(100)],
    )

    def cover_and_gain(is_smooth):
        results = [zv.zvcv(replace(chains, _angles={0: is_smooth}), order=3) for chains in runs]
        errors, bars, plain = np.array([[r.mean - truth, r.mcse, r.plain_mean - truth] for r in results]).swapaxes(0, 1)
        return (np.abs(errors) < 1.96 * bars).mean(axis=0), (plain**2).sum(axis=0) / (errors**2).sum(axis=0)

    cover, gain = cover_and_gain(is_smooth=False)
    assert cover.min() >= 0.9 and gain[0] > 3
    assert cover_and_gain(is_smooth=True)[0].max() < 0.5


def test_coordinates_on_a_line_are_left_as_they_are():
    rng = np.random.default_rng(0)
    scale, z, t = np.geomspace(0.3, 3, 10), rng.normal(size=(600, 10)), rng.standard_t(5, size=(600, 10))
    x, scores = np.c_[z * scale, t * scale], np.c_[-z / scale, -6 * t / (5 + t**2) / scale]
    np.testing.assert_array_equal(zv.zvcv(zv.Chains(x, scores), order=1).mean, zv.zvcv(x, scores, order=1).mean)


def test_the_command_finds_an_angle_in_a_table(tmp_path):
    x, scores, truth = headings(3, -3.0, 6.0)
    names = ["angle", "level", "score_angle", "score_level"]
    pd.DataFrame(np.c_[x, scores].reshape(-1, 4), columns=names).to_csv(tmp_path / "draws.csv", index=False)
    subprocess.run([sys.executable, "-m", "zerovar", "draws.csv", "-o", "out.csv"], cwd=tmp_path, check=True)
    row = pd.read_csv(tmp_path / "out.csv", index_col=0).loc["level"]
    assert abs(row["mean"] - truth) < 4 * row["mcse"] < 0.1 * row["plain_mcse"]


@pytest.mark.parametrize("unit", [0.3, 1, 3])
def test_the_effects_of_a_funnel_are_no_angles(unit):
    x, s = funnel(5, 2000, 20)
    as_chains = zv.estimate(zv.Chains(unit * x, s / unit, {"log sd": x[:, 0]}), effort="low")
    assert as_chains.mean == zv.estimate(unit * x, s / unit, x[:, 0], effort="low").mean

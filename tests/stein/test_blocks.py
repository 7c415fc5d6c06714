import numpy as np
import pytest
import zerovar as zv
from exact_hierarchies import Hierarchy
from numpy.testing import assert_array_equal
from scipy import optimize, special, stats
from targets import coverage, gains

STEPS = 30
LEVELS = np.tril(np.ones((STEPS, STEPS)))
SEEN = np.cumsum(np.sin(np.arange(STEPS) ** 2) / 2) + np.cos(np.arange(STEPS) ** 3)


def given_the_scale(log_sd):
    """The log marginal density of the walk's log sd, and its steps' conditional means and sds in the eigenbasis."""
    values, vectors = np.linalg.eigh(LEVELS.T @ LEVELS)
    sd = np.exp(log_sd)[:, None]
    precision, pull = 1 + sd**2 * values, sd * (SEEN @ LEVELS @ vectors)
    log_density = (pull**2 / precision - np.log(precision)).sum(1) / 2 - (log_sd + 1) ** 2 * 2
    return log_density, pull / precision, precision**-0.5, vectors


GRID = np.linspace(-4, 2, 20_001)
MASSES = special.softmax(given_the_scale(GRID)[0])


def walk(seed, n):
    """Exact draws of a random walk's log sd and its standardised steps, seen with unit noise."""
    rng = np.random.default_rng(seed)
    log_sd = np.interp(rng.random(n), MASSES.cumsum() - MASSES / 2, GRID)
    _, means, sds, vectors = given_the_scale(log_sd)
    steps, sd = rng.normal(means, sds) @ vectors.T, np.exp(log_sd)[:, None]
    pulls = sd * (SEEN - sd * steps @ LEVELS.T) @ LEVELS
    return np.c_[log_sd, steps], np.c_[(pulls * steps).sum(1) - 4 * (log_sd + 1), pulls - steps]


def test_a_walk_gains_on_its_scale_and_its_levels_with_bars_that_hold():
    _, means, _, vectors = given_the_scale(GRID)
    truth = MASSES @ (np.exp(GRID)[:, None] * np.c_[np.ones(len(GRID)), (means @ vectors.T @ LEVELS.T)[:, ::10]])
    results = []
    for seed in range(15):
        x, s = walk(seed, 1000)
        values = np.exp(x[:, :1]) * np.c_[np.ones(len(x)), x[:, 1:].cumsum(1)[:, ::10]]
        results.append(zv.estimate(x, s, values, effort="low"))
    assert gains(results, truth).min() > 100
    assert coverage(results, truth) >= 0.9


def test_the_sds_and_quantiles_of_a_walks_levels_gain_with_bars_that_hold():
    grid, masses = GRID[::10], MASSES[::10] / MASSES[::10].sum()
    _, means, sds, vectors = given_the_scale(grid)
    loadings, scale = (LEVELS @ vectors)[9::10].T, np.exp(grid)[:, None]
    means, sds = scale * means @ loadings, scale * np.sqrt(sds**2 @ loadings**2)
    sd = np.sqrt(masses @ (sds**2 + means**2) - (masses @ means) ** 2)

    def excess(level, k):
        return masses @ special.ndtr((level - means[:, k]) / sds[:, k]) - 0.1

    quantile = [optimize.brentq(excess, -20, 20, (k,)) for k in range(3)]
    tables = []
    for seed in range(12):
        x, s = walk(seed, 1000)
        tables.append(zv.summary(x, s, np.exp(x[:, :1]) * x[:, 1:].cumsum(1)[:, 9::10], probs=[0.1], effort="low"))
    for results, truth in ([table.sd for table in tables], sd), ([table.quantiles for table in tables], quantile):
        assert gains(results, truth).min() > 1000
        assert coverage(results, truth) >= 0.9


def test_a_wave_in_the_scale_is_left_to_dense_fits_in_the_scale_alone():
    results = [zv.estimate(x, s, np.cos(12 * x[:, 0])) for x, s in (walk(seed, 1000) for seed in range(10))]
    truth = MASSES @ np.cos(12 * GRID)
    assert all("in the block's scales" in result.method for result in results)
    assert gains(results, truth) > 100
    assert coverage(results, truth) >= 0.9


def test_the_block_is_named_in_any_order_and_any_units():
    x, s = walk(0, 1000)
    rng = np.random.default_rng(0)
    order, units = rng.permutation(STEPS + 1), 10 ** rng.uniform(-3, 3, STEPS + 1)
    names = np.array(["log sd", *(f"step {k}" for k in range(STEPS))])[order].tolist()
    chains = zv.Chains(((x + 3) * units)[:, order], (s / units)[:, order], np.exp(x[:, 0]), parameter_names=names)
    result = zv.estimate(chains, effort="low")
    assert result.diagnostics["block_scales"] == ["log sd"]
    assert result.diagnostics["block_coordinates"] == [name for name in names if name != "log sd"]
    assert result.variance_reduction > 1000


@pytest.mark.parametrize("effects", [1, 8])
def test_the_quantiles_of_a_coordinate_that_moves_and_scales_the_others(effects):
    rng = np.random.default_rng(effects)
    first, z, curvature = rng.normal(size=(1500, 1)), rng.normal(size=(1500, effects)), rng.normal(0, 0.5, effects)
    sd = np.exp(first / 2)
    own = ((z**2 - 1) / 2 + 2 * curvature * first * z / sd).sum(1, keepdims=True) - first
    x, s = np.c_[first, curvature * first**2 + sd * z], np.c_[own, -z / sd]
    result = zv.quantile(x, s, first[:, 0], probs=[0.1, 0.5], effort="low")
    assert (abs(result.mean - stats.norm.ppf([0.1, 0.5])) < 0.05 * result.plain_mcse).all()


def test_a_posterior_with_no_scales_has_no_block():
    x = np.log(np.random.default_rng(0).gamma(3.0, size=(1000, 12)))
    assert "block_scales" not in zv.estimate(x, 3 - np.exp(x), effort="low").diagnostics


def test_the_threads_do_not_change_a_block():
    x, s = walk(1, 1000)
    one, three = (zv.estimate(x, s, x[:, :3], effort="low", threads=threads) for threads in (1, 3))
    assert "block_scales" in one.diagnostics
    assert_array_equal(one.mean, three.mean)


PLACES = np.linspace(-1, 1, 12)
READINGS, NOISE, QUARTIC = np.sin(3 * PLACES), 0.05, 0.01
LOG_LENGTHS = np.linspace(-2, 2, 201)


def kernel_factor(log_length):
    distance = abs(PLACES[:, None] - PLACES) * np.exp(-log_length)[:, None, None]
    return np.linalg.cholesky((1 + distance) * np.exp(-distance))


def under_gaussian_noise(log_length, z):
    """The log marginal density, and the raw effects and the standardised errors that these standard `z` stand for."""
    factor = kernel_factor(log_length) / NOISE
    root = np.linalg.cholesky(np.eye(len(PLACES)) + factor.mT @ factor)
    pull = np.linalg.solve(root, factor.mT @ READINGS[:, None] / NOISE)
    raw = np.linalg.solve(root.mT, pull + z)
    log_density = (pull**2).sum((1, 2)) / 2 - np.linalg.slogdet(root)[1] - 2 * log_length**2
    return log_density, raw, READINGS[:, None] / NOISE - factor @ raw


def test_a_process_that_is_written_by_its_kernels_factor_gains_on_its_lengthscale():
    """The noise has a quartic term, so no block is exact. The draws are, by rejection from those without it."""
    rng = np.random.default_rng(0)
    log_density, _, errors = under_gaussian_noise(LOG_LENGTHS, rng.normal(size=(len(PLACES), 5000)))
    accepted = np.exp(-QUARTIC * (errors**4).sum(1)).mean(1)
    proposed, levels = (
        own.cumsum() - own / 2 for own in special.softmax([log_density, log_density + np.log(accepted)], 1)
    )
    results = []
    for _ in range(8):
        log_length = np.interp(rng.random(4000), proposed, LOG_LENGTHS)
        _, raw, errors = under_gaussian_noise(log_length, rng.normal(size=(4000, len(PLACES), 1)))
        pulls = (errors + 4 * QUARTIC * errors**3) / NOISE
        slope = (kernel_factor(log_length + 1e-6) - kernel_factor(log_length - 1e-6)) / 2e-6
        of_length = (pulls * (slope @ raw)).sum((1, 2)) - 4 * log_length
        x, s = np.c_[log_length, raw[..., 0]], np.c_[of_length, (kernel_factor(log_length).mT @ pulls - raw)[..., 0]]
        kept = rng.random(4000) < np.exp(-QUARTIC * (errors**4).sum((1, 2)))
        results.append(zv.quantile(x[kept], s[kept], log_length[kept], probs=[0.1, 0.5], effort="low"))
    truth = np.interp([0.1, 0.5], levels, LOG_LENGTHS)
    assert stats.gmean(gains(results, truth)) > 13
    assert coverage(results, truth) >= 0.8


def test_the_means_of_a_count_hierarchy_are_not_led_astray_by_its_neck():
    hierarchy = Hierarchy.simulated("poisson", 25, 0.25, 8, seed=2)
    with pytest.warns(zv.ReliabilityWarning, match="neck"):
        results = [zv.estimate(*run, hierarchy.values(run[0])["tau"]) for run in hierarchy.sample(3)]
    assert max(abs(result.mean - hierarchy.table[0, 1]) for result in results) < 0.4 * hierarchy.table[1, 1]


def non_centred(x, s):
    tau, offsets, pulls = np.exp(x[..., 1:2]), x[..., 2:] - x[..., :1], s[..., 2:]
    shared = s[..., :2] + np.stack([pulls.sum(-1), (pulls * offsets + 1).sum(-1)], -1)
    return np.concatenate([x[..., :2], offsets / tau], -1), np.concatenate([shared, pulls * tau], -1)


def test_a_block_that_the_sparse_map_corrects_leaves_no_bias():
    hierarchy = Hierarchy.simulated("binomial", 60, 0.8, 20, seed=1)
    results = [zv.estimate(*non_centred(x, s), x[..., 0]) for x, s in hierarchy.sample(6, draws=500)]
    assert all("block_scales" in result.diagnostics for result in results)
    errors = [(result.mean - hierarchy.table[0, 0]) / result.mcse for result in results]
    assert np.sum(np.square(errors)) < stats.chi2.ppf(0.95, len(errors))


def test_the_quantiles_of_gaussian_effects_gain_though_the_chains_stop_short_of_the_scales_tail():
    hierarchy = Hierarchy.simulated("gaussian", 60, 0.3, 10, seed=3)
    means, log_taus, logs = hierarchy.grid
    prior, size, seen = np.exp(-2 * log_taus)[:, None], hierarchy.sizes[0], hierarchy.data[0]

    def excess(level, prob):
        z = (level * (prior + size) - prior * means - size * seen) / np.sqrt(prior + size)
        return (special.softmax(logs) * special.ndtr(z)).sum() - prob

    truth = [optimize.brentq(excess, -9, 9, (prob,)) for prob in (0.05, 0.5)]
    results = [zv.quantile(x, s, x[..., 2], probs=[0.05, 0.5]) for x, s in hierarchy.sample(4)]
    # The last run is the one that stops short, though not so far that a neck is named.
    assert results[-1].variance_reduction[0] > 10_000
    assert coverage(results, truth) >= 0.85


def test_a_neck_moves_a_scales_upper_quantile_and_its_bar_allows_for_that():
    hierarchy = Hierarchy.simulated("gaussian", 20, 0.6, 5, seed=3)
    with pytest.warns(zv.ReliabilityWarning, match="neck"):
        results = [zv.quantile(x, s, np.exp(x[..., 1]), probs=[0.95]) for x, s in hierarchy.sample(8)]
    assert max(abs(result.mean - hierarchy.table[4, 1]) / result.mcse for result in results) < 4


def test_a_coordinate_gains_whose_children_follow_it_along_a_curve_that_is_no_polynomial():
    results = []
    for rng in map(np.random.default_rng, range(4)):
        first, shifts, noise = rng.normal(size=(2000, 1)), np.linspace(-1, 1, 8), rng.gamma(20, size=(2000, 8))
        own = -first - ((20 - noise) / np.hypot(1, first + shifts)).sum(1, keepdims=True)
        x, s = np.c_[first, np.arcsinh(first + shifts) + np.log(noise)], np.c_[own, 20 - noise]
        results.append(zv.quantile(x, s, first[:, 0], probs=[0.1, 0.5]))
    assert stats.gmean([result.variance_reduction for result in results], axis=None) > 40
    assert coverage(results, stats.norm.ppf([0.1, 0.5])) >= 0.85


def correlated_slopes(seed, groups=60, n=2000):
    """Exact draws and scores of a correlation's atanh and of raw intercepts and slopes, and the atanh's mean."""
    rng = np.random.default_rng(seed)
    designs = [np.c_[np.ones(size), rng.normal(size=size)] for size in 1 + rng.geometric(1 / 5, groups)]
    information = np.array([own.T @ own for own in designs])
    pulls = np.array([own.T @ (own @ rng.normal(0, 0.7, 2) + rng.normal(size=len(own))) for own in designs])[..., None]

    def factor(z):
        return np.stack([1 + 0 * z, 0 * z, np.tanh(z), 1 / np.cosh(z)], -1).reshape(-1, 1, 2, 2)

    def given(z):
        root = np.linalg.cholesky(np.eye(2) + factor(z).mT @ information @ factor(z))
        centre = np.linalg.solve(root, factor(z).mT @ pulls)
        return (centre**2).sum((1, 2, 3)) / 2 - np.linalg.slogdet(root)[1].sum(1) - 2 * z**2, root, centre

    grid = np.linspace(-2, 2, 2001)
    masses = special.softmax(given(grid)[0])
    z = np.interp(rng.random(n), masses.cumsum() - masses / 2, grid)
    _, root, centre = given(z)
    raw = np.linalg.solve(root.mT, centre + rng.normal(size=centre.shape))
    left = pulls - information @ factor(z) @ raw
    of_z = (left * ((factor(z + 1e-6) - factor(z - 1e-6)) / 2e-6 @ raw)).sum((1, 2, 3)) - 4 * z
    return np.c_[z, raw.reshape(n, -1)], np.c_[of_z, (factor(z).mT @ left - raw).reshape(n, -1)], masses @ grid


def test_a_correlation_near_zero_ties_even_the_groups_with_few_data():
    draws, scores, truths = zip(*map(correlated_slopes, range(3)), strict=True)
    results = [zv.estimate(x, s, x[:, 0]) for x, s in zip(draws, scores, strict=True)]
    assert min(result.variance_reduction for result in results) > 500
    assert coverage(results, truths) == 1

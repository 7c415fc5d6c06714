import numpy as np
import pytest
import zerovar as zv
from exact_hierarchies import Hierarchy, with_excursion
from hierarchies import SD_MEAN, centred, funnel, time_series
from numpy.testing import assert_array_equal
from scipy import stats
from targets import coverage, gains


def test_a_hierarchy_gains_on_its_scale_and_its_effects_with_bars_that_hold():
    results = []
    for seed in range(25):
        x, s = centred(seed, 1000, 60)
        results.append(zv.estimate(x, s, np.c_[np.exp(-x[:, 1] / 2), x[:, 0], x[:, 2:6]]))
    truth = [SD_MEAN, 0, 0, 0, 0, 0]
    assert gains(results, truth).min() > 100
    assert coverage(results, truth) >= 0.9
    assert all("Stein elimination" in result.method for result in results)


def test_the_structure_is_given_by_name():
    x, s = centred(0, 1000, 40)
    names = ["mean", "log precision", *(f"effect {k}" for k in range(40))]
    found = zv.estimate(zv.Chains(x, s, parameter_names=names)).diagnostics
    assert sorted(found["shared_coordinates"]) == ["log precision", "mean"]
    assert (found["local_coordinates"], found["most_parents"]) == (40, 2)


@pytest.mark.parametrize(("target", "scale"), [(centred, 1), (time_series, 0)])
def test_the_order_of_the_columns_does_not_matter(target, scale):
    ratios = []
    for seed in range(6):
        x, s = target(seed, 1000, 50)
        values, order = np.c_[x[:, scale], x[:, 10:13]], np.random.default_rng(seed).permutation(x.shape[1])
        given, shuffled = (zv.estimate(x[:, own], s[:, own], values) for own in (slice(None), order))
        assert stats.gmean(given.variance_reduction) > 100
        ratios.append(shuffled.mcse / given.mcse)
    assert 0.7 < stats.gmean(np.ravel(ratios)) < 1.4


@pytest.mark.parametrize("target", [centred, time_series])
def test_many_coordinates_need_no_dense_fit(target):
    x, s = target(1, 1500, 600)
    result = zv.estimate(x, s, x[:, 2::40])
    assert np.median(result.variance_reduction) > 100
    fits = dict(zip(result.diagnostics["candidates"], result.diagnostics["candidate_weights"], strict=True))
    assert sorted(fits) == ["Stein elimination", "plain average"]
    assert (abs(result.mean) < 4 * result.mcse).all()


def test_a_long_chain_gets_a_transport_for_each_subsample():
    x, s = centred(2, 30_000, 30)
    result = zv.estimate(x, s, np.exp(-x[:, 1] / 2), effort="low")
    assert "Stein elimination" in result.method
    assert abs(result.mean - SD_MEAN) < 3 * result.mcse < 0.1 * result.plain_mcse
    assert result.diagnostics["transports"] == 3


def test_importance_weights_reach_the_transport():
    x, s = centred(3, 3000, 30)
    # Tilting by exp(mean / 2) moves the mean and every effect by one half.
    s[:, 0] += 0.5
    result = zv.estimate(x, s, x[:, [0, 5]], log_weights=x[:, 0] / 2)
    assert (abs(result.mean - 0.5) < 4 * result.mcse).all()
    assert result.variance_reduction.min() > 100


def test_the_threads_do_not_change_the_result():
    x, s = time_series(4, 1000, 40)
    one, three = (zv.summary(x, s, x[:, :20], threads=threads).to_pandas() for threads in (1, 3))
    assert_array_equal(one, three)


def test_a_neck_that_was_never_entered_is_named():
    x, s = funnel(5, 4000, 20, neck=-2.2)
    chains = zv.Chains(x, s, {"log sd": x[:, 0]}, parameter_names=["log_sd__", *map(str, range(20))])
    with pytest.warns(zv.ReliabilityWarning, match="lower tail of log sd, as in the neck.*in non-centred"):
        result = zv.estimate(chains)
    assert abs(result.mean) < 2 * result.mcse
    with pytest.warns(zv.ReliabilityWarning, match="lower tail of coordinate log_sd__,"):
        zv.estimate(chains, values=x[:, 1] > 0, effort="low")
    with pytest.warns(zv.ReliabilityWarning, match="upper tail of precision,.*If it is a precision"):
        zv.quantile(chains, values={"effect": x[:, 1], "precision": np.exp(-2 * x[:, 0])}, probs=0.5, effort="low")


def test_a_neck_is_named_and_covered_in_a_chain_of_several_strands():
    x, s = funnel(7, 16_000, 12, neck=-2.1)
    with pytest.warns(zv.ReliabilityWarning, match="lower tail of log sd, as in the neck"):
        table = zv.summary(x, s, {"log sd": x[:, 0]}, probs=[0.01, 0.05, 0.5])
    assert abs(table.mean.mean) < 2 * table.mean.mcse
    assert abs(table.sd.mean - 1) < 2 * table.sd.mcse
    # The first lies beyond every draw.
    assert (abs(table.quantiles.mean.ravel() - [-2.32635, -1.64485, 0]) < 3 * table.quantiles.mcse.ravel()).all()


@pytest.mark.filterwarnings("ignore::zerovar.ReliabilityWarning")
def test_a_lone_excursion_does_not_hide_a_neck():
    neck, misses, named = Hierarchy.simulated("poisson", 16, 0.25, 6, seed=21), [], []
    for x in (with_excursion(x) for x, _ in neck.sample(8)):
        scores = neck.scores(x.reshape(-1, x.shape[-1])).reshape(x.shape)
        result = zv.estimate(x, scores, {"tau": neck.values(x)["tau"]})
        misses.append((result.mean - neck.table[0, 1]) / result.mcse)
        named.append(any("lower tail of tau, as in the neck" in own for own in result.diagnostics["warnings"]))
    assert np.mean(np.square(misses)) < 4
    assert sum(named) >= 3


def test_a_neck_does_not_widen_the_bars_of_what_is_independent_of_it():
    x, s = funnel(0, 2000, 20, neck=-2)
    others = np.log(np.random.default_rng(1).gamma(8.0, size=(2000, 9)))
    with pytest.warns(zv.ReliabilityWarning, match="neck"):
        result = zv.estimate(np.c_[x, others], np.c_[s, 8 - np.exp(others)], others, effort="low")
    assert np.median(result.variance_reduction) > 100


def test_a_gaussian_that_is_thin_in_many_oblique_directions_gains_on_its_quantiles():
    rng = np.random.default_rng(0)
    factor = np.linalg.qr(rng.normal(size=(25, 25)))[0] * np.geomspace(1, 1e-5, 25)
    z = rng.normal(size=(1000, 25))
    result = zv.quantile(z @ factor.T, -z @ np.linalg.inv(factor), z @ factor[0], probs=[0.1, 0.5], effort="low")
    errors = abs(result.mean - np.linalg.norm(factor[0]) * np.array([-1.2815516, 0]))
    assert (errors < 0.05 * result.plain_mcse).all()
    assert (errors < 3 * result.mcse).all()


def test_a_funnel_that_was_entered_is_not():
    for seed in range(5):
        x, s = funnel(seed, 4000, 20)
        result = zv.estimate(x, s, x[:, 0])
        assert abs(result.mean) < 4 * result.mcse


@pytest.mark.filterwarnings("ignore:.*more columns than draws")
def test_thousands_of_effects_with_no_neighbours_but_their_hubs():
    x, s = centred(0, 1000, 4200)
    result = zv.estimate(x, s, x[:, :3])
    assert sorted(result.diagnostics["shared_coordinates"]) == ["x[0]", "x[1]"]
    assert result.variance_reduction.min() > 20

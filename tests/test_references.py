"""Agreement with the numbers of the R package ZVCV and of South and Sutton's chapter."""

import json

import numpy as np
import pytest
import zerovar as zv
from numpy.testing import assert_allclose

KERNELS = {
    "gaussian": zv.Gaussian,
    "RQ": zv.RationalQuadratic,
    "matern": zv.Matern,
    "product": zv.Product,
    "prodsim": zv.SeparableProduct,
}

# These samples are too small, or too slow, to pass the checks; only their arithmetic is at issue.
pytestmark = pytest.mark.filterwarnings("ignore::zerovar.ScoreWarning", "ignore::zerovar.ReliabilityWarning")


@pytest.fixture(scope="module")
def cases(shared):
    return json.loads((shared / "reference/zvcv/cases.json").read_text())


@pytest.fixture(scope="module")
def data(cases):
    return tuple(np.array(cases[key]) for key in ("x", "score", "f"))


def test_zvcv_matches(cases, data):
    options = {
        "order1": {"order": 1},
        "order2": {"order": 2},
        "order3": {"order": 3},
        "order2_weighted": {"log_weights": cases["log_weights"]},
        "order2_split": {"fit_rows": cases["fit_rows"]},
        "order3_first_two_coordinates": {"order": 3, "coordinates": [0, 1]},
    }
    assert options.keys() == cases["zvcv"].keys()
    for name, expected in cases["zvcv"].items():
        assert_allclose(zv.zvcv(*data, **options[name]).mean, expected, rtol=0, atol=1e-8, err_msg=name)


def test_kernel_methods_match(cases, data):
    assert {case["kernel"] for case in cases["kernels"]} == KERNELS.keys()
    for case in cases["kernels"]:
        kernel, order = KERNELS[case["kernel"]](*np.atleast_1d(case["sigma"])), case["stein_order"]
        fixed, split = {"kernel": kernel, "stein_order": order, "whiten": False}, {"fit_rows": cases["fit_rows"]}
        cf = zv.cf(*data, **fixed)
        got = {
            "gram_first_8": zv.stein_gram(data[0][:8], data[1][:8], kernel, stein_order=order),
            "cf": cf.mean,
            "cf_ksd": cf.diagnostics["ksd"],
            "cf_bound_const": cf.diagnostics["norm"],
            "cf_one_in_denominator": zv.cf(*data, **fixed, one_in_denominator=True).mean,
            "cf_split": zv.cf(*data, **fixed, **split).mean,
            "secf_order1": zv.secf(*data, **fixed).mean,
            "secf_order2": zv.secf(*data, **fixed, order=2).mean,
            "secf_order1_split": zv.secf(*data, **fixed, **split).mean,
        }
        assert got.keys() == case.keys() - {"kernel", "sigma", "stein_order", "condition_number"}
        tolerance = 1e-6 if case["kernel"] == "matern" else 1e-8
        for name, value in got.items():
            assert_allclose(value, case[name], rtol=0, atol=tolerance, err_msg=f"{kernel} {order} {name}")


def test_median_rule_matches(cases, data):
    result = zv.cf(*data, kernel=zv.Gaussian(), whiten=False)
    assert result.diagnostics["lengthscale"] == pytest.approx(cases["median_lengthscale"], abs=1e-12)


def test_the_chapters_gaussian_example(shared):
    chain = np.loadtxt(shared / "reference/chapter/gaussian_chain.csv", delimiter=",", skiprows=1)
    data = chain[:, :2], chain[:, 2:], chain[:, 0]
    cf = zv.cf(*data, kernel=zv.Gaussian(), whiten=False)
    assert cf.plain_mean == pytest.approx(-0.03997147, abs=1e-8)
    assert cf.mean == pytest.approx(0.06374077, abs=1e-6)
    assert cf.diagnostics["lengthscale"] == pytest.approx(1.302302, abs=1e-6)
    assert (cf.diagnostics["distinct_draws"], cf.diagnostics["jitter"]) == (53, 0)
    exact = [zv.zvcv(*data, order=1), zv.zvcv(*data, order=2), zv.secf(*data, kernel=zv.Gaussian(), whiten=False)]
    assert_allclose([result.mean for result in exact], 0, atol=1e-10)


def test_the_chapters_gaussian_example_without_kernels(shared):
    chain, moves = (
        np.loadtxt(shared / f"reference/chapter/gaussian_{name}.csv", delimiter=",", skiprows=1)
        for name in ("chain", "proposals")
    )
    x, f, covariance = chain[:, :2], chain[:, 0], [[1, 0.99 * 10**0.5], [0.99 * 10**0.5, 10]]
    assert zv.poisson(f, x, zv.gaussian_gibbs_ph(x, [0, 0], covariance)).mean == pytest.approx(0, abs=1e-12)
    assert zv.control_variates(f, chain[:, 2:], objective="batch_means").mean == pytest.approx(0, abs=1e-8)
    for kind, expected in (("accept", -0.04693029), ("waste_recycling", -0.04261975)):
        result = zv.metropolis(f, moves[:, 0], np.log(moves[:, 2]), moves[:, 3], kind=kind)
        assert result.mean == pytest.approx(expected, abs=1e-8)


def test_the_chapters_variable_selection(shared):
    h, chances = np.hsplit(np.loadtxt(shared / "reference/chapter/bvs_chain.csv", delimiter=",", skiprows=1), 2)
    ph = zv.gibbs_ph(h, chances, probabilities=0.2)
    one, two = (zv.poisson(h[:, 0], h[:, :k], ph[:, :k]) for k in (1, 2))
    assert_allclose([one.plain_mean, one.mean, two.mean], [0.275, 0.2668885, 0.2663682], atol=1e-7)
    assert abs(two.mean - 0.26633101) < 3 * two.mcse

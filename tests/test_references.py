"""Agreement with the numbers of the R package ZVCV and of South and Sutton's chapter."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import zerovar as zv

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

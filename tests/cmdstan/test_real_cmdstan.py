"""A model of our own, compiled and sampled by a real CmdStan. `make test-cmdstan` runs these."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zerovar as zv
from numpy.testing import assert_allclose

if not os.environ.get("ZEROVAR_REQUIRE_CMDSTAN"):
    pytest.skip("needs CmdStan: see `make test-cmdstan`", allow_module_level=True)

import cmdstanpy

DATA = {"J": 20, "y": np.random.default_rng(0).normal(0, 1.5, 20), "counts": [2, 3, 5]}


def true_means():
    scales = np.exp(np.linspace(-2, 2, 2001))
    variances = scales**2 + 0.25
    logs = -2 * np.log(scales) ** 2 - 10 * np.log(variances) - DATA["y"] @ DATA["y"] / variances / 2
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    effect = DATA["y"][0] * weights @ (scales**2 / variances)
    return {
        "scale": weights @ scales,
        "effect[1]": effect,
        "shares[3]": 0.5,
        "squared_correlation": 1 / 12,
        "grid[1,2]": 3,
    }


def check(frame):
    for name, truth in true_means().items():
        assert abs(frame["mean"][name] - truth) < 4 * frame["mcse_mean"][name], name
        assert frame["mcse_mean"][name] < frame["sd"][name] / 300, name


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stan")
    os.environ["XDG_CACHE_HOME"] = str(folder)
    return cmdstanpy.CmdStanModel(stan_file=shutil.copy(Path(__file__).with_name("conjugate.stan"), folder))


def sample(model, folder, **options):
    return model.sample(DATA, chains=2, seed=1, output_dir=folder, show_progress=False, adapt_delta=0.9, **options)


def test_a_fit_with_diagnostic_files_goes_straight_to_a_summary(model, tmp_path):
    fit = sample(model, tmp_path, save_diagnostics=True)
    check(zv.summary(fit).to_pandas())
    check(zv.summary(tmp_path / "*.csv").to_pandas())


@pytest.mark.parametrize(("digits", "tolerance"), [(6, 1e-2), (18, 1e-9)])
def test_computed_scores_are_the_saved_ones(model, tmp_path, digits, tolerance):
    fit = sample(model, tmp_path / "saved", save_diagnostics=True, sig_figs=digits)
    computed = zv.read_stan(sample(model, tmp_path / "plain", sig_figs=digits), model=model, data=DATA)
    saved = zv.read_stan(fit)
    assert computed.parameter_names == saved.parameter_names
    assert_allclose([computed.draws, computed.scores], [saved.draws, saved.scores], atol=tolerance)
    check(zv.summary(computed).to_pandas())


def test_other_data_are_refused(model, tmp_path):
    fit = sample(model, tmp_path)
    with pytest.raises(zv.InputError, match="not the log density of `model`"):
        zv.read_stan(fit, model=model, data=DATA | {"y": DATA["y"] + np.eye(20)[0] / 10})
    with pytest.raises(zv.InputError, match="not the parameters of `model`"):
        zv.read_stan(fit, model=model, data=DATA | {"J": 2, "y": [0, 1]})
    with pytest.raises(zv.InputError, match="cannot be evaluated"):
        zv.read_stan(fit, model=model)


def test_data_in_rs_dump_format(model, tmp_path):
    numbers = ", ".join(map(repr, DATA["y"].tolist()))
    (data := tmp_path / "data.R").write_text(f"J <- 20\ny <- c({numbers})\ncounts <- c(2, 3, 5)\n")
    fit = sample(model, tmp_path)
    assert_allclose(*(zv.read_stan(fit, model=model, data=own).scores for own in (data, DATA)), rtol=1e-12)


def test_the_command_computes_the_scores(model, tmp_path):
    _, data, out = sample(model, tmp_path), tmp_path / "data.json", tmp_path / "table.csv"
    data.write_text(json.dumps(DATA, default=list))
    options = ["--model", model.stan_file, "--data", data, "--summary", "-o", out]
    subprocess.run([sys.executable, "-m", "zerovar", tmp_path / "conjugate*.csv", *options], check=True)
    check(pd.read_csv(out, index_col="name"))

"""A model with all that a user's build can have: an include path, a C++ header, stanc's options and awkward data."""

import json
import os
import subprocess
import sys
import tempfile

import numpy as np
import pytest
import zerovar as zv
from numpy.testing import assert_allclose

if not os.environ.get("ZEROVAR_REQUIRE_CMDSTAN"):
    pytest.skip("needs CmdStan: see `make test-cmdstan`", allow_module_level=True)

import cmdstanpy

MODEL = """
functions {
  #include centre.stan
  real penalty(real x);
}
data {
  int N;
  vector[N] y;
  array[3] int<lower=0, upper=1> is_on;
  tuple(real, array[2] int) pair;
  complex turn;
}
parameters {
  real mu;
  real shifted;
  real<lower=1000> far;
  array[2] sum_to_zero_vector[6] wide;
  sum_to_zero_matrix[3, 4] grid;
  tuple(real, sum_to_zero_vector[3]) mixed;
}
model {
  y ~ normal(mu, 1);
  target += -penalty(shifted - centre() - sum(is_on) - pair.1 - pair.2[2] - get_imag(turn));
  far - 1000 ~ gamma(20, 4);
  for (k in 1:2) wide[k] ~ normal(0, 500);
  to_vector(grid) ~ normal(0, 5000);
  mixed.1 ~ normal(0, 1);
  mixed.2 ~ normal(0, 5000);
}
"""
HEADER = """
#include <ostream>
#include "weight.hpp"
namespace built_model_namespace {
template <typename T> auto penalty(const T& x, std::ostream*) { return WEIGHT * x * x; }
}
"""
DATA = {"N": 5, "y": np.arange(5.0), "is_on": np.array([True, False, True]), "pair": (0.5, [1, 4]), "turn": 1 + 8j}
#: The centre, and what the data add to it.
SHIFT = 1 + 2 + 0.5 + 4 + 8


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("built")
    files = {
        "model/built.stan": MODEL,
        "model/cpp/penalty.hpp": HEADER,
        "model/cpp/weight.hpp": "#define WEIGHT 0.5\n",
        "shared code/centre.stan": "real centre() { return 1; }\n",
    }
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


@pytest.fixture(scope="module")
def model(root):
    options = {"include-paths": [str(root / "shared code")], "O1": True}
    return cmdstanpy.CmdStanModel(
        root / "model/built.stan", stanc_options=options, user_header=root / "model/cpp/penalty.hpp"
    )


@pytest.fixture(autouse=True)
def spaces_in_every_folder(root, model, monkeypatch):
    (root / "my temp").mkdir(exist_ok=True)
    monkeypatch.setenv("XDG_CACHE_HOME", str(root / "my cache"))
    monkeypatch.setenv("TMPDIR", str(root / "my temp"))
    monkeypatch.setattr(tempfile, "tempdir", None)


def sample(model, folder, data=DATA, digits=6, **options):
    sizes = {"chains": 1, "iter_warmup": 300, "iter_sampling": 300}
    return model.sample(data, seed=1, sig_figs=digits, output_dir=folder, show_progress=False, **sizes, **options)


@pytest.mark.parametrize("digits", [6, 18])
def test_computed_scores_are_the_saved_ones(model, tmp_path, digits):
    saved = zv.read_stan(sample(model, tmp_path / "saved", digits=digits, save_diagnostics=True))
    computed = zv.read_stan(sample(model, tmp_path / "plain", digits=digits), model=model, data=DATA)
    for ours, theirs in (computed.draws, saved.draws), (computed.scores, saved.scores):
        assert_allclose(ours / theirs.std(axis=1), theirs / theirs.std(axis=1), atol=0.02 if digits == 6 else 1e-9)
    assert zv.zvcv(computed, order=1)["shifted"].mean == pytest.approx(SHIFT, abs=1e-4)


def test_the_command_takes_the_flags_from_the_run(model, tmp_path):
    _, data = sample(model, tmp_path), tmp_path / "data.json"
    cmdstanpy.write_stan_json(data, DATA)
    command = [sys.executable, "-m", "zerovar", tmp_path / "built*.csv", "--model", model.stan_file, "--data", data]
    done = subprocess.run([*command, "-v", "shifted", "-m", "zvcv", "--order", "1", "-f", "json"], capture_output=True)
    assert json.loads(done.stdout)["estimates"][0]["mean"] == pytest.approx(SHIFT, abs=1e-4)


@pytest.mark.parametrize("digits", [6, 8])
def test_a_small_change_in_large_data_is_refused(model, tmp_path, digits):
    data = DATA | {"N": 250_000, "y": np.random.default_rng(0).normal(0.3, 1, 250_000)}
    fit = sample(model, tmp_path, data, digits, max_treedepth=4)
    assert zv.read_stan(fit, model=model, data=data).draws.shape[1] == 300
    # The mean moves by a fifth of its sd, while the sum of squares about it stays, and so does lp__ there.
    deviations = data["y"] - data["y"].mean()
    deviations[np.flatnonzero(abs(deviations + 1) < 0.01)[:50]] *= -1
    changed = data["y"].mean() + deviations
    with pytest.raises(zv.InputError, match="not the log density of `model`"):
        zv.read_stan(fit, model=model, data=data | {"y": changed})


@pytest.mark.parametrize(
    ("name", "old", "new"), [("shared code/centre.stan", "1", "2"), ("model/cpp/weight.hpp", "0.5", "0.6")]
)
def test_the_cache_follows_every_file_that_is_compiled(root, model, tmp_path, monkeypatch, name, old, new):
    fit, text = sample(model, tmp_path), (root / name).read_text()
    zv.read_stan(fit, model=model, data=DATA)
    try:
        (root / name).write_text(text.replace(old, new))
        with pytest.raises(zv.InputError, match="not the log density of `model`"):
            zv.read_stan(fit, model=model, data=DATA)
    finally:
        (root / name).write_text(text)
    monkeypatch.setenv("MAKE", "no-such-make")
    assert zv.read_stan(fit, model=model, data=DATA).draws.shape[1] == 300


def test_a_header_that_is_in_doubt_is_asked_for(root, model, tmp_path, monkeypatch):
    fit = sample(model, tmp_path)
    (tmp_path / "rival.hpp").write_text(HEADER)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(zv.InputError, match=r"defines penalty.*rival\.hpp.*USER_HEADER"):
        zv.read_stan(fit, model=model, data=DATA)
    monkeypatch.setenv("USER_HEADER", str(root / "model/cpp/penalty.hpp"))
    assert zv.read_stan(fit, model=model, data=DATA).draws.shape[1] == 300


def test_a_unit_vector_is_refused_by_name(model, tmp_path):
    (other := tmp_path / "other.stan").write_text("parameters { real a; array[2] unit_vector[3] direction; }")
    with pytest.raises(zv.InputError, match=r"unit_vector direction\b.*diagnostic files"):
        zv.read_stan(sample(model, tmp_path), model=other)

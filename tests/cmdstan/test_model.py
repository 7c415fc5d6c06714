"""The model that a real CmdStan run's chains keep."""

import os
import shutil
from pathlib import Path

import closed_forms
import numpy as np
import pytest
import zerovar as zv
from model_checks import check_at_draws, check_evidence, check_far_away, check_refined, check_unit_mass, table_of

if not os.environ.get("ZEROVAR_REQUIRE_CMDSTAN"):
    pytest.skip("needs CmdStan: see `make test-cmdstan`", allow_module_level=True)

import cmdstanpy

PARTS = ("positive", "bounded", "simplex", "covariance", "Cholesky", "correlation", "ordered", "cut", "non-centred")

pytestmark = pytest.mark.filterwarnings("ignore:.*transitions diverged")


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("known")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(folder))
        yield cmdstanpy.CmdStanModel(stan_file=shutil.copy(Path(__file__).with_name("known.stan"), folder))


def data_for(*parts, observations=4, y=()):
    seen = {"counts": closed_forms.COUNTS, "successes": closed_forms.SUCCESSES, "choices": closed_forms.CHOICES + 1}
    seen = {name: own[:observations] for name, own in (seen | {"pairs": closed_forms.PAIRS}).items()}
    return seen | {"on": [int(part in parts) for part in PARTS], "N": observations, "J": len(y), "y": y}


def sample(model, data, **options):
    return model.sample(data, seed=1, show_progress=False, **options)


@pytest.mark.parametrize("is_saved", [False, True])
def test_it_gives_back_the_chains(model, is_saved):
    data = data_for(*PARTS, y=closed_forms.Y)
    fit = sample(model, data, chains=1, iter_sampling=100, sig_figs=18, save_diagnostics=is_saved)
    chains = zv.read_stan(fit, model=model, data=data)
    check_at_draws(chains.select(*(name for name in chains.values if name != "replicated")))
    check_far_away(chains)
    assert (chains._record.doubt is not None) == is_saved

    points = np.repeat(chains.draws[0, :1], 2000, axis=0)
    first, again, other = (chains.model.values(own)["replicated"] for own in (points, points, points[1:]))
    np.testing.assert_allclose(first[:, 0], np.tile(chains.values["effect"][0, 0], (2000, 1)))
    assert np.std(first[:, 1] - first[:, 0]) == pytest.approx(1, abs=0.03)
    assert (first == again).all() and (first[0, 1] != other[0, 1]).all()


@pytest.mark.parametrize("part", PARTS[:-1])
def test_a_prior_integrates_to_one(model, part):
    data = data_for(part, observations=0)
    chains = zv.read_stan(sample(model, data, chains=1, iter_warmup=100, iter_sampling=20), model=model, data=data)
    check_unit_mass(chains)
    assert chains.model._check_constants() == ()


def test_beside_diagnostic_files_the_model_is_read_at_once_and_compiled_later(model, tmp_path, monkeypatch):
    data, source = data_for("positive"), Path(model.stan_file)
    fit = sample(model, data, chains=1, iter_sampling=100, sig_figs=6, save_diagnostics=True)
    with monkeypatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path / "unused"))
        chains = zv.read_stan(fit, model=source, data=data)
        other = zv.read_stan(fit, model=source, data=data | {"counts": data["counts"] + [1, 0, 0, 0]})
        assert not (tmp_path / "unused").exists()
    text = source.read_text()
    try:
        source.write_text("no longer Stan")
        np.testing.assert_allclose(chains.model.scores([[0.0]]), [[3 + data["counts"].sum() - 2 - 4]])
        broken = zv.read_stan(fit, model=source, data=data)
    finally:
        source.write_text(text)
    assert list(chains.model.values([[0.0]])) == ["rate"]
    with pytest.raises(zv.InputError, match="not the files' lp__"):
        other.model.scores([[0.0]])
    with pytest.raises(zv.InputError, match="did not compile"):
        broken.model.scores([[0.0]])


@pytest.mark.parametrize("part", PARTS[:4])
def test_conjugate_models_give_their_closed_forms(model, part):
    data, truth = data_for(part), closed_forms.log_evidences()[part]
    fit = sample(model, data, chains=2, iter_sampling=500, save_diagnostics=True)
    check_evidence(zv.read_stan(fit, model=model, data=data), truth)
    with pytest.raises(zv.InputError, match=r"lp__ omits the constants.*log_densities=\"lp__\""):
        zv.log_marginal_likelihood(fit)
    computed = zv.read_stan(sample(model, data, chains=2, iter_sampling=500), model=model, data=data)
    check_evidence(computed, truth, evaluations=0)


def test_a_centred_model_with_divergences_gives_the_table_of_its_twin(model):
    centred, twin = (
        zv.read_stan(sample(model, data, chains=2), model=model, data=data).select("tau", "effect[1]")
        for data in (data_for(y=closed_forms.Y), data_for("non-centred", y=closed_forms.Y))
    )
    (figures, errors), (of_twin, of_twins_errors) = check_refined(centred, closed_forms.hierarchy()[1]), table_of(twin)
    assert np.all(np.abs(figures - of_twin) < 4 * np.hypot(errors, of_twins_errors))

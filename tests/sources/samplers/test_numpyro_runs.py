"""Runs whose draws are not simply the model's sites, and data too large for float32's energies."""

import numpy as np
import pytest
import zerovar as zv
from recipes import need
from scipy import special

numpyro, jax = need("numpyro"), need("jax")
dist, infer = numpyro.distributions, numpyro.infer


def run(kernel, *, fields=(), start=None, draws=200, **options):
    mcmc = infer.MCMC(kernel, num_warmup=100, num_samples=draws, progress_bar=False, **options)
    mcmc.run(jax.random.key(0), extra_fields=fields, init_params=start)
    return mcmc


def test_postprocessed_draws_are_never_taken_for_unconstrained_ones():
    kernel = infer.NUTS(potential_fn=lambda z: z["rate"] ** 2 / 2)
    options = {"postprocess_fn": lambda z: {"rate": abs(z["rate"])}, "start": {"rate": 0.1}}
    mcmc = run(kernel, fields=("z_grad", "z.rate"), **options)
    chains = zv.from_numpyro(mcmc)
    np.testing.assert_allclose(chains.scores, -chains.draws, atol=1e-6)
    np.testing.assert_array_equal(chains.values["rate"], abs(chains.draws[..., 0]))
    del mcmc._states["z.rate"]
    with pytest.raises(zv.InputError, match=r"postprocess_fn.*'z\.rate'"):
        zv.from_numpyro(mcmc)


def test_a_postprocess_fn_that_only_constrains_is_undone():
    kernel = infer.NUTS(lambda: numpyro.sample("rate", dist.LogNormal(1, 1)))
    mcmc = run(kernel, fields=("z_grad",), postprocess_fn=lambda z: {"rate": jax.numpy.exp(z["rate"])})
    chains = zv.from_numpyro(mcmc)
    np.testing.assert_allclose(chains.scores, 1 - chains.draws, atol=1e-5)
    # The same run, as it would have been kept with no constraining.
    mcmc.postprocess_fn, mcmc._states["z"] = lambda z: z, {"rate": chains.draws[..., 0]}
    np.testing.assert_array_equal(zv.from_numpyro(mcmc).draws, chains.draws)


def test_an_angle_that_wraps():
    def model():
        numpyro.sample("east", dist.Normal(jax.numpy.cos(numpyro.sample("heading", dist.VonMises(3.0, 5.0)))))

    with pytest.warns(zv.ReliabilityWarning, match="heading pile up.*CircularReparam"):
        zv.from_numpyro(run(infer.NUTS(model, target_accept_prob=0.95), fields=("z_grad",)))
    unwrapped = numpyro.handlers.reparam(model, {"heading": infer.reparam.CircularReparam()})
    east = zv.estimate(zv.from_numpyro(run(infer.NUTS(unwrapped), draws=500)).select("east"))
    assert abs(east.mean - np.cos(3) * special.i1(5) / special.i0(5)) < 4 * east.mcse < 0.4 * east.plain_mcse


def test_a_change_that_float32s_energy_hides_is_refused():
    data = {"y": np.random.default_rng(0).normal(0, 1, 100_000)}
    mcmc = run(infer.NUTS(lambda: numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal())), obs=data["y"])))
    assert zv.zvcv(mcmc, order=1).mean == pytest.approx(data["y"].mean(), abs=1e-6)
    # The sum of squares stays, while the mean moves by a fiftieth of its sd.
    data["y"] = np.where(np.arange(100_000) == data["y"].argmin(), -data["y"], data["y"])
    with pytest.raises(zv.InputError, match="not the one that was sampled"):
        zv.from_numpyro(mcmc)


def test_terms_far_larger_than_their_sum_are_no_change():
    counts = np.random.default_rng(0).poisson(3000, 100)

    def model():
        numpyro.sample("y", dist.Poisson(jax.numpy.exp(numpyro.sample("mu", dist.Normal(8, 1)))), obs=counts)

    chains = zv.from_numpyro(run(infer.NUTS(model), fields=("potential_energy",)))
    mu = chains.draws.astype(float)
    np.testing.assert_allclose(chains.scores, counts.sum() - 100 * np.exp(mu) + 8 - mu, atol=0.5)

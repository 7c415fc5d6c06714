"""Posteriors with a block of effects that scales, lengthscales or correlations govern, in the form of `models.py`."""

import numpy as np
from models import exponential_scale, gauss


def sines(x, count, reach=1.4):
    """The basis of a Hilbert-space Gaussian process on [-1, 1], and its frequencies."""
    frequency = np.arange(1, count + 1) * np.pi / (2 * reach)
    return np.sin(frequency * (x[:, None] + reach)) / reach**0.5, frequency


def bumps(x, count):
    return np.exp(-np.square((x[:, None] - np.linspace(-1, 1, count)) * count / 2.5))


def half_cauchy(log_scale, jnp):
    return (log_scale - jnp.logaddexp(0, 2 * log_scale)).sum()


def bernoulli(y, logit, jnp):
    return (y * logit - jnp.logaddexp(0, logit)).sum()


def surface(rng, jnp):
    """Two additive Gaussian processes with squared-exponential kernels, each in 16 basis functions."""
    x = rng.uniform(-1, 1, (2, 120))
    (first, frequency), (second, _) = sines(x[0], 16), sines(x[1], 16)
    y = np.sin(4 * x[0]) + np.cos(6 * x[1]) * x[1] + rng.normal(0, 0.6, 120)

    def density(raw, base, log_scale, log_length):
        scale, length = jnp.exp(log_scale), jnp.exp(log_length)[:, None]
        weights = (
            raw.reshape(2, 16) * scale[:2, None] * jnp.sqrt(2.5 * length) * jnp.exp(-((length * frequency) ** 2) / 4)
        )
        curve = base + first @ weights[0] + second @ weights[1]
        prior = gauss(raw) + gauss(base, 2.0) + exponential_scale(log_scale) + gauss(log_length + 1.2, 0.4)
        values = {"curve": curve[:12], "scale": scale, "length": length[:, 0]}
        return prior + gauss(y - curve, scale[2] * jnp.ones(120)), values

    return {"raw": 32, "base": 1, "log_scale": 3, "log_length": 2}, density


def prevalence(rng, jnp):
    """Binary outcomes whose log odds are a Matérn process in 15 basis functions."""
    x = rng.uniform(-1, 1, 500)
    basis, frequency = sines(x, 15)
    y = rng.logistic(size=500) < 1.5 * np.sin(4 * x) - 0.3

    def density(raw, base, log_scale, log_length):
        scale, length = jnp.exp(log_scale), jnp.exp(log_length)
        logit = base + basis @ (raw * scale * jnp.sqrt(length) * (1 + (length * frequency) ** 2 / 5) ** -1.5)
        prior = gauss(raw) + gauss(base, 2.0) + exponential_scale(log_scale, 2) + gauss(log_length + 0.8, 0.5)
        return prior + bernoulli(y, logit, jnp), {"logit": logit[:12], "scale": scale, "length": length}

    return {"raw": 15, "base": 1, "log_scale": 1, "log_length": 1}, density


def penalised(rng, jnp):
    """A centred P-spline: 24 coefficients whose second differences are Gaussian."""
    x = rng.uniform(-1, 1, 200)
    basis, y = bumps(x, 24), np.sin(9 * x) * (1 + x) + rng.normal(0, 0.3, 200)

    def density(weight, log_scale):
        scale, curve = jnp.exp(log_scale), basis @ weight
        prior = gauss(jnp.diff(weight, 2), scale[0] * jnp.ones(22)) + gauss(weight, 5.0) + exponential_scale(log_scale)
        return prior + gauss(y - curve, scale[1] * jnp.ones(200)), {"curve": curve[:12], "scale": scale}

    return {"weight": 24, "log_scale": 2}, density


def horseshoe(rng, jnp):
    """A regularised horseshoe on 20 correlated predictors, of which three matter."""
    x = rng.normal(size=(60, 20)) + 0.5 * rng.normal(size=(60, 1))
    y = x[:, :3] @ [1.0, -0.7, 0.4] + rng.normal(size=60)

    def density(raw, log_local, log_global, log_slab, log_noise):
        free = jnp.exp(log_local + log_global) * 0.1
        beta = raw * free / jnp.sqrt(1 + free**2 / jnp.exp(log_slab))
        prior = gauss(raw) + half_cauchy(log_local, jnp) + half_cauchy(log_global, jnp) + exponential_scale(log_noise)
        prior -= (3 * log_slab + 3 * jnp.exp(-log_slab)).sum()
        values = {"beta": beta, "log_global": log_global, "noise": jnp.exp(log_noise)}
        return prior + gauss(y - x @ beta, jnp.exp(log_noise) * jnp.ones(60)), values

    return {"raw": 20, "log_local": 20, "log_global": 1, "log_slab": 1, "log_noise": 1}, density


def lasso(rng, jnp):
    """A logistic Bayesian lasso: 15 coefficients, each with an exponential variance of its own."""
    x = rng.normal(size=(250, 15))
    y = rng.logistic(size=250) < x[:, :4] @ [1.0, -0.7, 0.5, 0.3]

    def density(raw, log_variance, base, log_scale):
        beta = raw * jnp.exp(log_scale + log_variance / 2)
        prior = gauss(raw) + exponential_scale(log_variance) + exponential_scale(log_scale) + gauss(base, 2.0)
        return prior + bernoulli(y, base + x @ beta, jnp), {"beta": beta, "scale": jnp.exp(log_scale)}

    return {"raw": 15, "log_variance": 15, "base": 1, "log_scale": 1}, density


def curves(rng, jnp):
    """Three non-centred, correlated effects in each of 20 groups, with a Cholesky factor as Stan builds it."""
    design = np.vander(np.linspace(-1, 1, 9), 3, increasing=True)
    effects = rng.multivariate_normal([1, 0.5, 0], [[0.5, 0.2, 0], [0.2, 0.4, -0.1], [0, -0.1, 0.4]], 20)
    y = effects @ design.T + rng.normal(0, 0.5, (20, 9))

    def density(raw, beta, log_scale, z):
        scale, r, c, u = jnp.exp(log_scale), jnp.tanh(z), 1 / jnp.cosh(z), raw.reshape(3, 20)
        mixed = jnp.stack([u[0], r[0] * u[0] + c[0] * u[1], r[1] * u[0] + c[1] * (r[2] * u[1] + c[2] * u[2])], 1)
        effect = beta + scale[:3] * mixed
        prior = gauss(raw) + gauss(beta, 3.0) + exponential_scale(log_scale) + 4 * jnp.log(c).sum()
        values = {"effect": effect[:4].ravel(), "beta": beta, "scale": scale, "partial": r}
        return prior + gauss(y - effect @ design.T, scale[3] * jnp.ones((20, 9))), values

    return {"raw": 60, "beta": 3, "log_scale": 4, "z": 3}, density


def persistence(rng, jnp):
    """An autoregression of 50 steps, written by its innovations and seen with a known noise."""
    lags = np.subtract.outer(np.arange(50), np.arange(50))
    y = np.tril(0.7 ** abs(lags)) @ rng.normal(size=50) + rng.normal(0, 0.5, 50)

    def density(raw, base, log_scale, z):
        memory = 1 / (1 + jnp.exp(-z))
        level = base + jnp.exp(log_scale) * jnp.tril(memory ** abs(lags)) @ raw
        prior = gauss(raw) + gauss(base, 1.0) + exponential_scale(log_scale) + gauss(z, 1.0)
        return prior + gauss(y - level, 0.5), {"level": level[::5], "scale": jnp.exp(log_scale), "memory": memory}

    return {"raw": 50, "base": 1, "log_scale": 1, "z": 1}, density


def wards(rng, jnp):
    """Centred Poisson rates in 40 wards."""
    y = rng.poisson(np.exp(2 + rng.normal(0, 0.35, 40)))

    def density(rate, centre, log_scale):
        prior = gauss(rate - centre, jnp.exp(log_scale) * jnp.ones(40)) + gauss(centre, 3.0)
        values = {"rate": rate[:10], "centre": centre, "scale": jnp.exp(log_scale)}
        return prior + exponential_scale(log_scale) + (y * rate - jnp.exp(rate)).sum(), values

    return {"rate": 40, "centre": 1, "log_scale": 1}, density


def latent(rng, jnp):
    """Counts at 18 places, whose log rates are a Gaussian process that is written by its kernel's Cholesky factor."""
    x = np.sort(rng.uniform(-1, 1, 18))
    y, distance = rng.poisson(np.exp(2 + np.sin(3 * x))), 3**0.5 * abs(x[:, None] - x)

    def density(raw, base, log_scale, log_length):
        scale, length = jnp.exp(log_scale), jnp.exp(log_length)
        kernel = (1 + distance / length) * jnp.exp(-distance / length) + 1e-6 * np.eye(18)
        rate = base + scale * jnp.linalg.cholesky(kernel) @ raw
        prior = gauss(raw) + gauss(base - 2, 1.0) + exponential_scale(log_scale) + gauss(log_length + 0.3, 0.4)
        return prior + (y * rate - jnp.exp(rate)).sum(), {"rate": rate[::2], "scale": scale, "length": length}

    return {"raw": 18, "base": 1, "log_scale": 1, "log_length": 1}, density


def clinics(rng, jnp):
    """Centred, correlated log odds of two outcomes in each of 40 clinics, with few patients in each."""
    patients = rng.integers(4, 16, (40, 2))
    y = rng.binomial(patients, 1 / (1 + np.exp(-rng.multivariate_normal([-1, 0.5], [[2, 0.8], [0.8, 1.5]], 40))))

    def density(first, second, base, log_scale, z):
        scale, r = jnp.exp(log_scale), jnp.tanh(z)
        rest = scale[1] / jnp.cosh(z) * jnp.ones(40)
        prior = gauss(first, scale[0] * jnp.ones(40)) + gauss(second - r * scale[1] / scale[0] * first, rest)
        prior += gauss(base, 2.0) + exponential_scale(log_scale, 2) - 4 * jnp.log(jnp.cosh(z)).sum()
        logit = base + jnp.stack([first, second], 1)
        values = {"logit": logit[:5].ravel(), "base": base, "scale": scale, "correlation": r}
        return prior + (y * logit - patients * jnp.logaddexp(0, logit)).sum(), values

    return {"first": 40, "second": 40, "base": 2, "log_scale": 2, "z": 1}, density


def trials(rng, jnp):
    """Non-centred, correlated intercepts and slopes behind 16 binary outcomes in each of 30 groups."""
    x = rng.normal(size=(30, 16))
    effects = rng.multivariate_normal([0.3, 0.8], [[1, 0.3], [0.3, 0.5]], 30)
    y = rng.logistic(size=x.shape) < effects[:, :1] + effects[:, 1:] * x

    def density(u, v, beta, log_scale, z):
        scale, r = jnp.exp(log_scale), jnp.tanh(z)
        level, slope = beta[0] + scale[0] * u, beta[1] + scale[1] * (r * u + v / jnp.cosh(z))
        prior = gauss(u) + gauss(v) + gauss(beta, 3.0) + exponential_scale(log_scale) - 4 * jnp.log(jnp.cosh(z)).sum()
        values = {"level": level[:5], "slope": slope[:5], "beta": beta, "scale": scale, "correlation": r}
        return prior + bernoulli(y, level[:, None] + slope[:, None] * x, jnp), values

    return {"u": 30, "v": 30, "beta": 2, "log_scale": 2, "z": 1}, density


def surveys(rng, jnp):
    """Overdispersed counts in 36 years: a centred effect for each, about a quadratic trend."""
    design = np.vander(np.linspace(-1.5, 1.5, 36), 3, increasing=True)
    y = rng.poisson(np.exp(design @ [3.0, 0.8, -0.2] + rng.normal(0, 0.25, 36)))

    def density(effect, beta, log_scale):
        rate = design @ beta + effect
        prior = gauss(effect, jnp.exp(log_scale) * jnp.ones(36)) + gauss(beta, 5.0) + exponential_scale(log_scale)
        return prior + (y * rate - jnp.exp(rate)).sum(), {"rate": rate[::4], "beta": beta, "scale": jnp.exp(log_scale)}

    return {"effect": 36, "beta": 3, "log_scale": 1}, density


def spread(rng, jnp):
    """A smooth mean and a smooth log sd, each a penalised spline in 10 non-centred basis functions."""
    x = rng.uniform(-1, 1, 150)
    basis, y = bumps(x, 10), np.sin(4 * x) + rng.normal(size=150) * np.exp(np.cos(3 * x) - 1)

    def density(raw, base, log_scale):
        curves = base[:, None] + jnp.exp(log_scale)[:, None] * raw.reshape(2, 10) @ basis.T
        prior = gauss(raw) + gauss(base, 2.0) + exponential_scale(log_scale)
        values = {"curves": curves[:, :5].ravel(), "base": base, "scale": jnp.exp(log_scale)}
        return prior + gauss(y - curves[0], jnp.exp(curves[1])), values

    return {"raw": 20, "base": 2, "log_scale": 2}, density


def gardens(rng, jnp):
    """Correlated log rates of two insects in each of 35 gardens, with so few counts that both scales may be zero."""
    y = rng.poisson(np.exp(rng.multivariate_normal([0.8, 0.2], [[0.2, -0.05], [-0.05, 0.25]], 35)))

    def density(u, v, base, log_scale, z):
        scale, r = jnp.exp(log_scale), jnp.tanh(z)
        rate = base + scale * jnp.stack([u, r * u + v / jnp.cosh(z)], 1)
        prior = gauss(u) + gauss(v) + gauss(base, 2.0) + exponential_scale(log_scale) - 4 * jnp.log(jnp.cosh(z)).sum()
        values = {"rate": rate[:4].ravel(), "base": base, "scale": scale, "correlation": r}
        return prior + (y * rate - jnp.exp(rate)).sum(), values

    return {"u": 35, "v": 35, "base": 2, "log_scale": 2, "z": 1}, density


def votes(rng, jnp):
    """The votes of 60 members on 16 bills: each member's position is multiplied by each bill's slope."""
    y = rng.logistic(size=(60, 16)) < rng.normal(size=(60, 1)) * rng.lognormal(0.2, 0.4, 16) + rng.normal(0, 1, 16)

    def density(position, log_slope, ease, log_scale):
        scale = jnp.exp(log_scale)
        prior = gauss(position, scale[0] * jnp.ones(60)) + gauss(log_slope, scale[1] * jnp.ones(16))
        prior += gauss(ease, scale[2] * jnp.ones(16)) + gauss(log_scale + np.array([0, 0.7, 0]), 0.4)
        values = {"position": position[:4], "slope": jnp.exp(log_slope[:4]), "ease": ease[:4], "scale": scale}
        return prior + bernoulli(y, position[:, None] * jnp.exp(log_slope) + ease, jnp), values

    return {"position": 60, "log_slope": 16, "ease": 16, "log_scale": 3}, density


MODELS = {
    model.__name__: model
    for model in (
        *(surface, penalised, horseshoe, curves, persistence),  # Gaussian given their scales
        *(prevalence, lasso, wards, latent, clinics, trials, surveys, spread, gardens, votes),
    )
}

"""What every adapter's model must do."""

import pickle
import warnings

import numpy as np
import zerovar as zv
from numpy.testing import assert_allclose
from scipy import special, stats


def check_at_draws(chains, tolerance=1e-8, absent=()):
    """It gives back the chains' scores, record and values, also from a pickle."""
    rows = slice(3, None, 7)
    points, close = np.asarray(chains.draws[-1][rows]), {"rtol": tolerance, "atol": tolerance}
    for model in chains.model, pickle.loads(pickle.dumps(chains)).model:
        logs, scores = model._density_and_scores(points)
        assert_allclose(scores, chains.scores[-1][rows], **close)
        if chains._record is not None and chains._record.doubt is None:
            assert_allclose(logs, chains._record.log_densities[-1][rows], **close)
        values = model.values(points)
        assert list(values) == [name for name in chains.values if name not in absent]
        for name, array in values.items():
            assert_allclose(array, chains.values[name][-1][rows], **close, err_msg=name)


def check_far_away(chains):
    """Wild points raise nothing, and leave the others alone."""
    points = np.repeat(np.asarray(chains.draws[0][:1], float), 9, axis=0)
    points[1::2] = np.array([1e300, -1e300, np.nan, -800])[:, None]
    logs = chains.model.log_density(points)
    assert not (logs[1::2] > logs[0]).any()
    assert np.isfinite(logs[0]) and np.ptp(logs[::2]) < 1e-9
    assert all(np.isfinite(own[::2]).all() for own in chains.model.values(points).values())


def log_mass(log_density, d, count=6000):
    """The logarithm of the integral and its standard error, by adaptive importance sampling from a Student's t."""
    rng, mean, shape = np.random.default_rng(0), np.zeros(d), np.eye(d)
    for size in count // 5, count // 5, count:
        proposal = stats.multivariate_t(mean, shape, df=4)
        points = proposal.rvs(size, rng).reshape(size, d)
        logs = np.nan_to_num(log_density(points) - proposal.logpdf(points), nan=-np.inf)
        weights = special.softmax(logs)
        mean, shape = weights @ points, np.atleast_2d(np.cov(points.T, aweights=weights))
    return special.logsumexp(logs) - np.log(count), np.sqrt((weights**2).sum() - 1 / count)


def check_unit_mass(chains):
    mass, error = log_mass(chains.model.log_density, np.shape(chains.draws)[-1])
    assert abs(mass) < 4 * error < 0.1, (mass, error)


def check_evidence(chains, truth, **options):
    result = zv.log_marginal_likelihood(chains, **options)
    assert abs(result.mean - truth) < 4 * result.mcse < 0.1, (result, truth)


def check_refined(chains, exact):
    """For chains that diverged, with the rows of the `exact` table as values. Returns the figures and their errors."""
    assert any("diverged" in doubt for doubt in chains.warnings)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains missed")
        refined = zv.refine(chains)
    figures, errors = table_of(refined)
    assert refined.log_weights is not None
    assert np.all(np.abs(figures - exact) < 4 * errors) and errors.max() < 0.02, (figures, errors, exact)
    return figures, errors


def table_of(chains):
    return np.split(zv.summary(chains, effort="low").to_pandas().iloc[:, :10].to_numpy(float), 2, axis=1)

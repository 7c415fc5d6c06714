"""Centred hierarchies with exact tables and marginal likelihoods, and a sampler that sticks in their necks.

The columns are the mean, a coordinate for the scale, and the effects.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import zerovar as zv
from scipy import special, stats
from scipy.interpolate import CubicSpline

PROBS = (0.05, 0.5, 0.95)
MEAN_SD = 3.0


@dataclass(frozen=True)
class Hierarchy:
    """effect ~ N(mean, tau) and mean ~ N(0, 3), behind Gaussian, binomial or Poisson data of these `sizes`.

    The second coordinate is log tau, with a half-normal prior on tau; or, if the prior `is_vague`, the logarithm of a
    precision that is Gamma(0.001, 0.001).
    """

    family: str
    data: np.ndarray
    sizes: np.ndarray
    is_vague: bool = False

    @staticmethod
    def simulated(family, groups, tau, size, *, is_vague=False, seed=0):
        rng = np.random.default_rng(seed)
        sizes, effects = rng.integers(size // 2 + 1, 3 * size // 2 + 1, groups), rng.normal(-0.5, tau, groups)
        data = {
            "gaussian": lambda: rng.normal(effects, sizes**-0.5),
            "binomial": lambda: rng.binomial(sizes, special.expit(effects)),
            "poisson": lambda: rng.poisson(sizes * np.exp(effects)),
        }[family]()
        return Hierarchy(family, data.astype(float), sizes.astype(float), is_vague)

    def likelihood(self, effects, data=None, sizes=None):
        """Its logarithm, less a constant for the counts, and its slope."""
        data, sizes = (self.data, self.sizes) if data is None else (data, sizes)
        if self.family == "gaussian":
            return -sizes * (data - effects) ** 2 / 2, sizes * (data - effects)
        if self.family == "binomial":
            return data * effects - sizes * np.logaddexp(0, effects), data - sizes * special.expit(effects)
        rates = sizes * np.exp(effects)
        return data * effects - rates, data - rates

    def log_tau(self, coordinate):
        return -coordinate / 2 if self.is_vague else coordinate

    def scale_prior(self, u):
        """Its log density with the Jacobian, and its slope."""
        if self.is_vague:
            return 0.001 * (u + np.log(0.001) - np.exp(u)) - special.gammaln(0.001), 0.001 * (1 - np.exp(u))
        return u - np.exp(2 * u) / 2 + np.log(2 / np.pi) / 2, 1 - np.exp(2 * u)

    def log_density(self, x):
        log_tau = self.log_tau(x[:, 1:2])
        z = (x[:, 2:] - x[:, :1]) * np.exp(-log_tau)
        groups = (self.likelihood(x[:, 2:])[0] - z * z / 2 - log_tau - np.log(2 * np.pi) / 2).sum(1)
        return groups + self.scale_prior(x[:, 1])[0] - (x[:, 0] / MEAN_SD) ** 2 / 2 - np.log(2 * np.pi * MEAN_SD**2) / 2

    def scores(self, x):
        inverse = np.exp(-self.log_tau(x[:, 1:2]))
        z = (x[:, 2:] - x[:, :1]) * inverse
        of_scale = self.scale_prior(x[:, 1])[1] + self.log_tau(1.0) * (z * z - 1).sum(1)
        of_mean = (z * inverse).sum(1) - x[:, 0] / MEAN_SD**2
        return np.column_stack([of_mean, of_scale, self.likelihood(x[:, 2:])[1] - z * inverse])

    def values(self, x):
        return {"mean": x[..., 0], "tau": np.exp(self.log_tau(x[..., 1])), "first": x[..., 2]}

    @property
    def model(self):
        return zv.Model(self.log_density, self.scores, self.values)

    def _groups(self, mean, tau, which=slice(None)):
        """The log marginal likelihood of some groups, by Gauss–Hermite quadrature about each one's mode."""
        kinds, counts = np.unique(np.c_[self.data, self.sizes][which], axis=0, return_counts=True)
        data, sizes = kinds.T[..., None]
        mean, (nodes, weights) = mean[:, None, None], special.roots_hermitenorm(15)
        mode = mean + 0 * data
        for _ in range(12):
            slope, nudged = (self.likelihood(mode + step, data, sizes)[1] for step in (0, 1e-5))
            precision = tau**-2 + (slope - nudged) / 1e-5
            mode = mode + np.clip((slope - (mode - mean) / tau**2) / precision, -1, 1)
        effects = mode + nodes / np.sqrt(precision)
        logs = self.likelihood(effects, data, sizes)[0] + (nodes**2 - ((effects - mean) / tau) ** 2) / 2
        return special.logsumexp(logs - np.log(2 * np.pi * precision * tau**2) / 2, -1, weights) @ counts

    def _log_joint(self, means, scales, which=slice(None)):
        rows = [self._groups(means, np.exp(self.log_tau(u)), which) + self.scale_prior(u)[0] for u in scales]
        return np.array(rows) + stats.norm.logpdf(means, 0, MEAN_SD)

    @cached_property
    def grid(self):
        """Means, scales, and the log density of each pair with the effects integrated out."""
        ends = np.array([[-4.0, 3.0], [-4.0, 11.0] if self.is_vague else [-16.0, 2.0]])
        for _ in range(2):
            axes = [np.linspace(*own, 36) for own in ends]
            logs = self._log_joint(*axes)
            for k, own in enumerate(axes):
                kept = own[logs.max(k) > logs.max() - 20]
                ends[k] = kept[0] - (own[1] - own[0]), kept[-1] + (own[1] - own[0])
        means, scales = np.linspace(*ends[0], 181), np.linspace(*ends[1], 241)
        return means, scales, self._log_joint(means, scales)

    @property
    def log_evidence(self):
        means, scales, logs = self.grid
        return special.logsumexp(logs) + np.log((means[1] - means[0]) * (scales[1] - scales[0]))

    @cached_property
    def table(self):
        """The mean, sd and quantiles, in rows, of the mean and of tau."""
        means, scales, logs = self.grid
        columns = []
        for k, (axis, to_value) in enumerate([(means, lambda x: x), (scales, lambda u: np.exp(self.log_tau(u)))]):
            fine = np.linspace(axis[0], axis[-1], 40_001)
            mass = special.softmax(CubicSpline(axis, special.logsumexp(logs, k))(fine))
            order = np.argsort(values := to_value(fine))
            mean, levels = mass @ values, mass[order].cumsum() - mass[order] / 2
            columns.append([mean, np.sqrt(mass @ (values - mean) ** 2), *np.interp(PROBS, levels, values[order])])
        return np.transpose(columns)

    def sample(self, runs, seed=0, draws=1000, steps=12):
        """Draws and scores of some `runs` of four chains, by Hamiltonian Monte Carlo with one step size throughout."""
        rng = np.random.default_rng(seed)
        # The data's own guess starts each chain outside the neck, and sets the masses.
        tau = max(self.table[0, 1], self.table[1, 1] * 2)
        spread = np.r_[
            self.table[1, 0], min(0.5, self.table[1, 1] / tau) / abs(self.log_tau(1.0)), [tau] * len(self.data)
        ]
        spread[2:] = (tau**-2 + self.sizes / 4) ** -0.5
        x = np.r_[self.table[0, 0], np.log(tau) / self.log_tau(1.0), [self.table[0, 0]] * len(self.data)]
        x = x + spread * rng.normal(size=(4 * runs, len(x)))
        step, log_density, scores, kept = 0.1, self.log_density(x), self.scores(x), []
        for iteration in range(-400, draws):
            sizes = step * rng.uniform(0.5, 1.5, (len(x), 1)) * spread
            momentum = rng.normal(size=x.shape)
            new, moved, pull = x, momentum, scores
            with np.errstate(all="ignore"):
                for _ in range(steps):
                    moved = moved + sizes * pull / 2
                    pull = self.scores(new := new + sizes * moved)
                    moved = moved + sizes * pull / 2
                proposed = self.log_density(new)
                gain = proposed - log_density + ((momentum**2).sum(1) - (moved**2).sum(1)) / 2
            accepted = np.log(rng.random(len(x))) < gain
            x, scores = np.where(accepted[:, None], new, x), np.where(accepted[:, None], pull, scores)
            log_density = np.where(accepted, proposed, log_density)
            if iteration < 0:
                step *= np.exp(0.1 * (accepted.mean() - 0.85))
            else:
                kept.append([x, scores])
        return np.transpose(kept, (2, 1, 0, 3)).reshape(runs, 4, 2, draws, -1).swapaxes(1, 2)


def with_excursion(x):
    """These chains, with a few draws of the first moved ever deeper into the neck, where effects shrink with tau."""
    x, rows, depths = x.copy(), slice(400, 600, 50), np.linspace(-4, -7, 4)[:, None]
    mean, log_tau, effects = np.split(x[0, rows], [1, 2], axis=1)
    x[0, rows] = np.c_[mean, depths, mean + (effects - mean) * np.exp(depths - log_tau)]
    return x

"""The error of the log marginal likelihood against the draws, beside bridge sampling. It needs JAX and BlackJAX.

The truths are by quadrature. Each figure is a root mean square over the runs. A shorter run is the start of a long one.
"""

import numpy as np
import zerovar as zv
from refining import CHAINS, Hierarchy, sampler
from scipy import optimize, special, stats

RUNS, LENGTHS = 8, (250, 1000, 4000)
HIERARCHIES = {
    "40 well-informed binomial groups": Hierarchy.simulated("binomial", 40, 0.8, 40, seed=7),
    "25 Poisson groups with a neck": Hierarchy.simulated("poisson", 25, 0.25, 8, seed=2),
}


def gaussian_bridge(draws, log_density, rng):
    """Meng and Wong's (1996) optimal bridge between each chain's second half, and a Gaussian fitted to the first."""
    early, late = (half.reshape(-1, draws.shape[-1]) for half in np.split(draws, 2, axis=1))
    gaussian = stats.multivariate_normal(early.mean(0), np.cov(early.T))
    own, fresh = (log_density(x) - gaussian.logpdf(x) for x in (late, gaussian.rvs(len(late), random_state=rng)))

    def imbalance(log_evidence):
        return special.expit(fresh - log_evidence).sum() - special.expit(log_evidence - own).sum()

    return optimize.brentq(imbalance, own.min() - 50, own.max() + 50)


if __name__ == "__main__":
    for name, hierarchy in HIERARCHIES.items():
        sample, rng = sampler(hierarchy, draws=max(LENGTHS)), np.random.default_rng(0)
        fits = [sample(seed) for seed in range(RUNS)]
        for length in LENGTHS:
            rows = []
            for draws, scores in (fit[:, :, :length] for fit in fits):
                stored = hierarchy.log_density(draws.reshape(CHAINS * length, -1)).reshape(CHAINS, length)
                sources = {"log_densities": stored}, {"model": hierarchy.model}
                try:
                    results = [zv.log_marginal_likelihood(draws, scores, **source) for source in sources]
                except zv.InputError:  # the map can fail on a chain that sticks in a neck
                    continue
                errors = [result.mean - hierarchy.log_evidence for result in results]
                rows.append(
                    [
                        *errors,
                        gaussian_bridge(draws, hierarchy.log_density, rng) - hierarchy.log_evidence,
                        *(abs(error) < 1.96 * result.mcse for error, result in zip(errors, results, strict=True)),
                        *(bool(result.diagnostics["warnings"]) for result in results),
                    ]
                )
            errors, shares = np.split(np.array(rows), [3], axis=1)
            print(
                f"{name}, {CHAINS * length} draws:",
                "stored {:.2g}  model {:.2g}  bridge {:.2g} ".format(*np.sqrt((errors**2).mean(0))),
                "cover {:.2f} and {:.2f}  warned {:.2f} and {:.2f}".format(*shares.mean(0)),
                f" refused {RUNS - len(rows)} of {RUNS}",
                flush=True,
            )

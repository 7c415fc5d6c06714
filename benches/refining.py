"""`refine` on centred hierarchies whose tables are known by quadrature. It needs JAX and BlackJAX.

usage: refining.py [gains] [rivals]

gains   the plain figure's mean squared error over that of the refined table, for the mean and the scale
rivals  the error of the table's weakest cell, in posterior sds, against processor time with the warm-up
"""

import sys
import time
import warnings
from pathlib import Path

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import zerovar as zv
from measuring import run_parts

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from exact_hierarchies import MEAN_SD, PROBS, Hierarchy

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
SHOWN, CHAINS, DRAWS = ["mean", "tau"], 4, 1000
#: Each with its number of runs.
HIERARCHIES = {
    "12 binomial groups": (Hierarchy.simulated("binomial", 12, 0.3, 30), 8),
    "25 Poisson groups": (Hierarchy.simulated("poisson", 25, 0.25, 8, seed=2), 8),
    "20 binomial groups, Gamma prior": (Hierarchy.simulated("binomial", 20, 0.3, 40, is_vague=True, seed=3), 8),
    "1,000 Poisson groups": (Hierarchy.simulated("poisson", 1000, 0.2, 5, seed=5), 4),
}


def sampler(hierarchy, *, is_centred=True, draws=DRAWS):
    """A function from a seed to the draws and scores of default NUTS, each chain with its own warm-up."""
    data, sizes = hierarchy.data, hierarchy.sizes

    def log_density(x):
        log_tau = hierarchy.log_tau(x[1])
        effects = x[2:] if is_centred else x[0] + jnp.exp(log_tau) * x[2:]
        levels = -(((effects - x[0]) * jnp.exp(-log_tau)) ** 2) / 2 - is_centred * log_tau
        fit = data * effects - sizes * (jnp.exp(effects) if hierarchy.family == "poisson" else jax.nn.softplus(effects))
        of_scale = 0.001 * (x[1] - jnp.exp(x[1])) if hierarchy.is_vague else x[1] - jnp.exp(2 * x[1]) / 2
        return (levels + fit).sum() + of_scale - (x[0] / MEAN_SD) ** 2 / 2

    @jax.jit
    def chain(key):
        keys = jax.random.split(key, 3)
        start = jax.random.uniform(keys[0], (2 + len(data),), minval=-1)
        state, settings = blackjax.window_adaptation(blackjax.nuts, log_density).run(keys[1], start, 1000)[0]

        def step(state, key):
            state = blackjax.nuts(log_density, **settings).step(key, state)[0]
            return state, (state.position, state.logdensity_grad)

        return jax.lax.scan(step, state, jax.random.split(keys[2], draws))[1]

    compiled = chain.lower(jax.random.key(0)).compile()
    return lambda seed: np.stack([compiled(key) for key in jax.random.split(jax.random.key(seed), CHAINS)], axis=1)


def cells(table, field="mean"):
    return np.array([getattr(table.mean, field), getattr(table.sd, field), *getattr(table.quantiles, field)])


def plain_cells(hierarchy, draws):
    values = np.stack([hierarchy.values(draws)[name].ravel() for name in SHOWN], axis=1)
    return np.array([values.mean(0), values.std(0), *np.quantile(values, PROBS, axis=0)])


def squared_errors(hierarchy, tables):
    return ((np.array(tables) - hierarchy.table) ** 2).mean(0) / hierarchy.table[1] ** 2


def with_time(job, *arguments, **options):
    started = time.process_time()
    return job(*arguments, **options), time.process_time() - started


def gains():
    for name, (hierarchy, runs) in HIERARCHIES.items():
        sample, tables, costs = sampler(hierarchy), [], []
        for seed in range(runs):
            run, fit = with_time(sample, seed)
            refined, refining = with_time(zv.refine, *run, model=hierarchy.model)
            tables.append(zv.summary(refined, var_names=SHOWN))
            costs.append([fit, refining, tables[-1].diagnostics.get("evaluations", 0) / (CHAINS * DRAWS)])
        found, bars, plain = ([cells(table, field) for table in tables] for field in ("mean", "mcse", "plain_mean"))
        ours, usual = squared_errors(hierarchy, found), squared_errors(hierarchy, plain)
        print(
            f"{name}: gain {np.exp(np.log(usual / ours).mean()):.2g}  weakest {usual.max() / ours.max():.2g}",
            f"cover {(abs(found - hierarchy.table) < 1.96 * np.array(bars)).mean():.2f}",
            "fit {:.1f} s  refine {:.1f} s  evaluations for each draw {:.1f}".format(*np.median(costs, 0)),
            f"kept the chains {sum('fresh_draws' not in table.diagnostics for table in tables)} of {runs}",
            sep="  ",
            flush=True,
        )


def rivals():
    hierarchy, runs = HIERARCHIES["25 Poisson groups"][0], 6

    def plain(draws, scores):
        return plain_cells(hierarchy, draws)

    def controlled(draws, scores):
        return cells(zv.summary(draws, scores, hierarchy.values(draws), var_names=SHOWN))

    def refined(draws, scores):
        return cells(zv.summary(zv.refine(draws, scores, model=hierarchy.model), var_names=SHOWN))

    for form, options, tables in [
        ("centred", {}, [plain, controlled, refined]),
        ("centred, 20 times as long", {"draws": 20 * DRAWS}, [plain]),
        ("non-centred", {"is_centred": False}, [plain, controlled]),
        ("non-centred, 20 times as long", {"is_centred": False, "draws": 20 * DRAWS}, [plain]),
    ]:
        sample = sampler(hierarchy, **options)
        fits, fitting = zip(*(with_time(sample, seed) for seed in range(runs)), strict=True)
        for table in tables:
            found, seconds = zip(*(with_time(table, *fit) for fit in fits), strict=True)
            error, seconds = squared_errors(hierarchy, found).max() ** 0.5, np.median(np.add(fitting, seconds))
            print(f"{form}, {table.__name__}: error {error:.2g}  {seconds:.1f} s", flush=True)


if __name__ == "__main__":
    run_parts(gains, rivals)

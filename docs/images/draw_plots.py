"""Draw the pictures in docs/results.md and publishing.md, most from NUTS on the eight schools model (Rubin, 1981).

Run, with the `samplers` dependency group: python docs/images/draw_plots.py
"""

import re
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import zerovar as zv

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def eight_schools():
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", 8):
        theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("z", dist.Normal()))
        numpyro.sample("effect", dist.Normal(theta, ERRORS), obs=EFFECTS)


def predictive_picture():
    """From the page's own recipe."""
    page, names = Path(__file__).parents[1] / "publishing.md", {}
    section = page.read_text(encoding="utf-8").split("### Predictions in NumPyro")[1].split("###")[0]
    exec("\n".join(re.findall(r"```python\n(.*?)```", section, re.DOTALL)), names)
    return names["ax"]


if __name__ == "__main__":
    numpyro.enable_x64()
    kernel = numpyro.infer.NUTS(eight_schools, target_accept_prob=0.95)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    chains = zv.from_numpyro(mcmc).select("mu", "tau", "theta")
    result = zv.estimate(chains)
    plots = {
        "forest": zv.plot_forest(zv.summary(chains)),
        "density": zv.plot_density(chains, name="tau"),
        "densities": zv.plot_density(zv.density(chains), name=["mu", "tau", "theta"], plain=False)[0],
        "predictive": predictive_picture(),
        "intervals": zv.plot_intervals(result),
        "reduction": zv.plot_reduction(result),
        "running": zv.plot_running(chains, name="mu"),
    }
    for name, ax in plots.items():
        ax.figure.savefig(Path(__file__).with_name(f"{name}.png"), dpi=100)

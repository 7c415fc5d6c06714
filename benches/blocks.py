"""The summary's gain on posteriors with a dense block, as the geometric mean of plain over reported variance.

usage: blocks.py [NAME...]

`agree` is the share of cells in which two runs differ by less than 1.96 of their standard errors.
"""

import sys
import time
import warnings

import dense_models
import models
import numpy as np
import zerovar as zv
from scipy.stats import gmean

RUNS = 2


def show(name, runs):
    """Each of `runs` holds the arguments of one summary."""
    started = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        tables = [zv.summary(*run) for run in runs]
    seconds = (time.process_time() - started) / len(runs)
    columns = list(zip(*((table.mean, table.sd, table.quantiles) for table in tables), strict=True))
    gains = [np.concatenate([np.ravel(own.variance_reduction) for own in column]) for column in columns]
    means, sds, quantiles = (gmean(own[np.isfinite(own) & (own > 0)]) for own in gains)
    line = f"{name:12} means {means:9.3g}  sds {sds:9.3g}  quantiles {quantiles:9.3g}  {seconds:.1f} s"
    if len(runs) == 2:
        gaps = np.concatenate([np.ravel(abs(a.mean - b.mean) / np.hypot(a.mcse, b.mcse)) for a, b in columns])
        line += f"  agree {np.mean(gaps < 1.96):.2f}"
    print(line, flush=True)


def runs(name):
    """They are sampled on first use, and kept."""
    path = models.CACHE / f"dense-{name}.npz"
    if not path.exists():
        models.CACHE.mkdir(exist_ok=True)
        draws, scores, values = zip(*map(models.sampler(dense_models.MODELS[name]), range(RUNS)), strict=True)
        np.savez(path, draws=draws, scores=scores, values=[np.concatenate(list(own.values()), -1) for own in values])
    with np.load(path) as kept:
        return list(zip(kept["draws"], kept["scores"], kept["values"], strict=True))


if __name__ == "__main__":
    for name in sys.argv[1:] or dense_models.MODELS:
        show(name, runs(name))

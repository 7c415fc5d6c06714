"""The summary's gain, cover and cost on the posteriors of models.py. It writes headline.png beside the sampled runs.

usage: headline.py [MODEL...]    with names, it only prints their rows

gain   the plain figure's variance over zerovar's, between runs; a geometric mean over shared or over local parameters
cover  the share of 95% intervals that hold the mean of the other runs, allowing for that mean's own error
bias   the root mean square of the mean distance from the plain figure, in its standard errors; about 1 if there is none
cost   processor time over that of drawing the sample, warm-up aside
"""

import sys
import time
import warnings

import matplotlib.pyplot as plt
import models
import numpy as np
import zerovar as zv

PARTS = ("mean", "sd", "quantiles")


def processor_time(job):
    started = time.process_time()
    return job(), time.process_time() - started


def geometric_mean(values):
    return float(np.exp(np.log(values).mean()))


def measure(name):
    """The gains as (shared, local) for each part of the table, and the other figures by their headings."""
    runs, sampling = models.runs(name)
    with warnings.catch_warnings(action="ignore"):
        tables, seconds = zip(*(processor_time(lambda run=run: zv.summary(*run)) for run in runs), strict=True)
        for_means = [processor_time(lambda run=run: zv.estimate(*run))[1] for run in runs[:3]]
    sizes = [values.shape[-1] for values in runs[0][2].values()]
    is_shared = np.repeat(np.array(sizes) <= models.MOST_SHARED, sizes)
    gains, covered, biases = {}, [], []
    for part in PARTS:
        estimate, mcse, plain = (
            np.array([getattr(getattr(table, part), field) for table in tables]).reshape(len(runs), -1, sum(sizes))
            for field in ("mean", "mcse", "plain_mean")
        )
        gain = plain.var(0) / estimate.var(0)
        gains[part] = geometric_mean(gain[:, is_shared]), geometric_mean(gain[:, ~is_shared])
        others = (estimate.sum(0) - estimate) / (len(runs) - 1)
        covered.append(abs(estimate - others) < 1.96 * mcse * np.sqrt(len(runs) / (len(runs) - 1)))
        moves = (plain - estimate)[:, (plain != estimate).any(0)]
        biases.append(moves.mean(0) ** 2 / moves.var(0, ddof=1) * len(runs))
    return gains, {
        "d": str(runs[0][0].shape[-1]),
        "cover": f"{np.concatenate(covered, axis=1).mean():.2f}",
        "bias": f"{np.hstack(biases).mean() ** 0.5:.1f}",
        "cost of means": f"{np.median(for_means) / sampling:.1f}",
        "cost of table": f"{np.median(seconds) / sampling:.1f}",
    }


def rounded(gain):
    return f"{float(f'{gain:.2g}'):,g}"


def draw(gains):
    figure, panels = plt.subplots(1, 3, figsize=(9, 3.2), sharex=True, sharey=True, layout="constrained")
    for panel, part in zip(panels, PARTS, strict=True):
        for k, (label, marker) in enumerate([("scales and other shared parameters", "o"), ("local effects", "s")]):
            panel.semilogx([own[part][k] for own in gains.values()], list(gains), marker, label=label)
        panel.axvline(1, color="grey", linewidth=0.8)
        panel.grid(alpha=0.3)
        panel.set_title(part.removesuffix("s") + "s")
    panels[0].invert_yaxis()
    figure.supxlabel("times the draws that the plain figure would need", fontsize="medium")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(models.CACHE / "headline.png", dpi=110)


if __name__ == "__main__":
    gains = {}
    for name in sys.argv[1:] or models.MODELS:
        gains[name], others = measure(name)
        if len(gains) == 1:
            print("| model |", " | ".join([*PARTS, *others]), "|")
        cells = ["; ".join(map(rounded, pair)) for pair in gains[name].values()]
        print(f"| {name} |", " | ".join([*cells, *others.values()]), "|", flush=True)
    print("medians:", {part: [*map(rounded, np.median([own[part] for own in gains.values()], 0))] for part in PARTS})
    if not sys.argv[1:]:
        draw(gains)

"""Draws docs/images/map.png: the worked example of docs/how-it-works.md, before and after its exact map."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

if __name__ == "__main__":
    v, y = np.random.default_rng(0).normal(size=(2, 1500))
    figure, axes = plt.subplots(1, 3, figsize=(9, 2.8), layout="constrained")
    panels = [(np.exp(v) * y, "effect θ", "The draws"), (y, "y = θ / exp(v)", "After the map")]
    for panel, (height, label, title) in zip(axes, panels, strict=False):
        panel.scatter(v, height, s=3, color="C0", linewidths=0)
        panel.set(xlabel="log scale v", ylabel=label, title=title)
    axes[0].set_ylim(-15, 15)
    axes[2].scatter(v, y * y - 1 - v, s=3, color="C1", linewidths=0, label="before")
    axes[2].plot([-3.5, 3.5], [3.5, -3.5], color="C0", label="after")
    axes[2].set(xlabel="log scale v", ylabel="score along v", title="The scale's score")
    axes[2].legend(frameon=False, markerscale=3)
    figure.savefig(Path(__file__).parents[1] / "docs/images/map.png", dpi=110)

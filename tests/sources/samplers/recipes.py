"""What the tests of real samplers share."""

import functools
import importlib
import os
import re
from pathlib import Path

import numpy as np
import pytest

PAGE = Path(__file__).resolve().parents[3] / "docs" / "samplers.md"
MEANS = {"rate": 1.5, "weights": [0.2, 0.3, 0.5], "square": 3.0}

# Compiling C for these tiny models takes far longer than running them in Python.
os.environ.setdefault("PYTENSOR_FLAGS", "cxx=")


def need(package):
    """Import a sampler. Without it the tests skip, unless ZEROVAR_REQUIRE_SAMPLERS says that they must run."""
    if os.environ.get("ZEROVAR_REQUIRE_SAMPLERS"):
        return importlib.import_module(package)
    return pytest.importorskip(package, reason=f"{package} is in the `samplers` dependency group")


def recipe(heading, block=0, page="samplers"):
    """A block of code under a heading of a docs page."""
    section = PAGE.with_stem(page).read_text(encoding="utf-8").split(f"## {heading}\n")[1]
    return re.findall(r"```python\n(.*?)```", section, re.DOTALL)[block]


@functools.cache
def run_recipe(heading):
    """The names that the recipe defines."""
    names = {"__name__": "recipe"}
    exec(recipe(heading), names)
    return names


def check_means(result, names=("rate", "weights")):
    for name in names:
        part = result[name]
        assert np.all(np.abs(part.mean - MEANS[name]) < 4 * part.mcse + 1e-12), part
        assert np.all(part.variance_reduction > 30), part

"""The manual: its examples give right answers, and its links lead somewhere. `samplers` runs the samplers' recipes."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from targets import LOG_GAMMA_MEAN

ROOT = Path(__file__).parents[1]
TRUTHS = {
    "evidence": {"result": -np.log(2) / 2},
    "further": {"tasks": np.exp(-2) + np.array([0, 0.1]), "free": LOG_GAMMA_MEAN},
    "gradient-free": {"result": 1.5 - np.euler_gamma},
    "large": {"streamed": LOG_GAMMA_MEAN, "chunked": LOG_GAMMA_MEAN},
    "results": {"result": [3, 6], "variance": [3, 6]},
}


@pytest.mark.parametrize("page", TRUTHS)
def test_the_examples(page):
    plt.switch_backend("agg")
    text, found = (ROOT / f"docs/{page}.md").read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), found)
    plt.close("all")
    for name, truth in TRUTHS[page].items():
        assert np.all(abs(found[name].mean - truth) < 4 * found[name].mcse)
        assert np.all(found[name].mcse < found[name].plain_mcse)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_links():
    for page in ROOT / "README.md", *ROOT.glob("docs/*.md"):
        for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            assert not anchor or anchor in anchors(target), (page.name, path, anchor)

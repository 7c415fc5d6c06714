"""The manual: its examples give right answers, and its links lead somewhere. `samplers` runs the samplers' recipes."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import zerovar as zv
from scipy import stats
from targets import LOG_GAMMA_MEAN

ROOT = Path(__file__).parents[1]
TRUTHS = {
    "further": {"tasks": np.exp(-2) + np.array([0, 0.1]), "free": LOG_GAMMA_MEAN, "evidence": -np.log(2) / 2},
    "gradient-free": {"result": 1.5 - np.euler_gamma},
    "large": {"streamed": LOG_GAMMA_MEAN, "chunked": LOG_GAMMA_MEAN},
    "results": {"result": [3, 6], "variance": [3, 6]},
}


@pytest.mark.parametrize("page", TRUTHS)
def test_the_examples(page):
    plt.switch_backend("agg")
    found = run_examples(page)
    plt.close("all")
    for name, truth in TRUTHS[page].items():
        assert np.all(abs(found[name].mean - truth) < 4 * found[name].mcse)
        assert np.all(found[name].mcse < found[name].plain_mcse)


def run_examples(page):
    text, found = (ROOT / f"docs/{page}.md").read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), found)
    return found


def test_the_example_of_refine():
    with pytest.warns(zv.ReliabilityWarning, match="The chains missed"):
        scale = run_examples("refine")["table"].mean["scale"]
    assert abs(scale.mean - np.exp(0.5)) < 4 * scale.mcse < 0.01 < abs(scale.plain_mean - np.exp(0.5))


def test_the_examples_of_bayes_factors():
    found = run_examples("bayes-factors")
    counts, exposure = found["counts"], found["exposure"]
    # The total count is negative binomial, and is shared out by a multinomial that no model changes.
    exact = [stats.nbinom.pmf(counts.sum(), shape, 1 / (1 + exposure.sum())) for shape in (1, 2, 4)]
    np.testing.assert_allclose(found["probabilities"], exact / np.sum(exact), atol=1e-3)
    assert found["ratio"] == pytest.approx(found["direct"], rel=2e-3)


def test_the_examples_of_publishing_that_need_no_sampler():
    plt.switch_backend("agg")
    text, found = (ROOT / "docs/publishing.md").read_text(encoding="utf-8"), {}
    text = re.sub(r"^### .*?(?=^## |\Z)", "", text, flags=re.DOTALL | re.MULTILINE)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), found)
    plt.close("all")
    law, ends = stats.gamma(12), [found["lower"], found["upper"]]
    assert np.diff(law.cdf(ends)) == pytest.approx(0.89, abs=1e-3)
    assert law.pdf(ends[0]) == pytest.approx(law.pdf(ends[1]), rel=0.02)
    np.testing.assert_allclose(found["new"].mean.mean, [1 / 11, 6, 12, 24], rtol=1e-3)
    assert found["shifted"].mean == pytest.approx(12 / 1.01, rel=1e-4)
    assert "Mean & From" in re.sub(" +", " ", found["latex"])


def test_the_readmes_first_example_prints_what_it_shows(capsys):
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    code, shown = (re.search(rf"```{kind}\n(.*?)```", text, re.DOTALL)[1] for kind in ("python", "text"))
    exec(code, {})
    printed = capsys.readouterr().out
    # The last digits depend on the processor's instructions.
    number = r"-?\d[\d,]*\.?\d*(?:e-?\d+)?"
    assert re.sub(number, "", printed).split() == re.sub(number, "", shown).split()
    figures = [[float(value) for value in re.findall(r"(-?[\d.]+)\(", own)] for own in (printed, shown)]
    assert len(figures[0]) >= 10
    np.testing.assert_allclose(*figures, atol=0.01)


def test_the_reference_has_every_public_name():
    listed = re.findall(r"::: zerovar\.(\w+)", (ROOT / "docs/reference.md").read_text(encoding="utf-8"))
    assert sorted([*listed, "__version__"]) == sorted(zv.__all__)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_links():
    for page in *ROOT.glob("*.md"), *ROOT.glob("docs/*.md"):
        for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            assert not anchor or anchor in anchors(target), (page.name, path, anchor)

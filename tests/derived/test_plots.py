import matplotlib.pyplot as plt
import numpy as np
import pytest
import zerovar as zv

X = np.random.default_rng(0).normal(size=(2, 200, 2))
VALUES = {"wave": np.sin(X), r"$\notacommand{$": np.exp(X[..., 0] / 2)}


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_intervals_are_in_plain_standard_errors():
    result = zv.zvcv(X, -X, VALUES)
    ax = zv.plot_intervals(result, prob=0.9)
    plain, reduced = (np.array(bars.lines[2][0].get_segments())[..., 0] for bars in ax.containers)
    centre = (result.plain_mean - result.mean) / result.plain_mcse
    np.testing.assert_allclose(plain, centre[:, None] + [-1.644854, 1.644854], atol=1e-5)
    np.testing.assert_allclose(reduced[:, 1], 1.644854 / np.sqrt(result.variance_reduction), rtol=1e-5)


def test_bars_end_at_the_reduction():
    result, given = zv.zvcv(X, -X, VALUES), plt.subplots()[1]
    assert zv.plot_reduction(result, ax=given) is given
    np.testing.assert_allclose([bar.get_x() + bar.get_width() for bar in given.patches], result.variance_reduction)


def test_the_running_estimate_uses_the_start_of_every_chain():
    name = list(VALUES)[1]
    ax = zv.plot_running(X, -X, VALUES, name=name, steps=4, method=zv.zvcv, order=1)
    ax.figure.canvas.draw()
    plain, reduced = (line.get_xydata() for line in ax.lines)
    assert list(plain[:, 0]) == [400, 200, 100, 50]
    for (count, mean), (_, estimate) in zip(plain, reduced, strict=True):
        x, f = X[:, : int(count) // 2], VALUES[name][:, : int(count) // 2]
        assert (mean, estimate) == pytest.approx((f.mean(), zv.zvcv(x, -x, f, order=1).mean))


@pytest.mark.parametrize("plot", [zv.plot_intervals, zv.plot_reduction])
@pytest.mark.parametrize(("count", "step"), [(1, 1), (300, 7)])
def test_awkward_results_are_drawn(plot, count, step):
    odd = {"fixed": np.ones((2, 200)), "bad": np.full((2, 200), np.nan), "exact": X[..., :1].repeat(count, axis=2)}
    with pytest.warns(zv.ReliabilityWarning):
        result = zv.zvcv(zv.Chains(X, -X, VALUES | odd))
    ax = plot(result)
    ax.figure.canvas.draw()
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels == result.names[::step]


@pytest.fixture(scope="module")
def curves():
    return zv.density(X, -X, VALUES | {"_many": X[..., :1] + np.arange(11)}, effort="low")


def test_a_forest_without_the_plain_figures():
    table = zv.summary(X, -X, probs=[0.5], ci_prob=0.8, effort="low")
    ax = zv.plot_forest(table, plain=False)
    assert [line.get_xydata().T.tolist() for line in ax.lines] == [
        [own.tolist(), [0, 1]] for own in (table.mean.mean, table.quantiles.mean[0])
    ]
    np.testing.assert_array_equal(np.array(ax.collections[-1].get_segments())[..., 0], table.ci.mean.T)
    assert ax.get_legend() is None
    assert "80% ETI" in ax.get_xlabel()


def test_several_densities_get_panels_or_share_the_given_axes(curves):
    names = [*VALUES, "_many[0]"]
    panels = zv.plot_density(curves, name=names, plain=False)
    assert [len(ax.lines) for ax in panels] == [2, 1, 1]
    np.testing.assert_array_equal(panels[0].lines[1].get_ydata(), curves["wave[1]"].mean)
    given = plt.subplots()[1]
    assert zv.plot_density(curves, name=names, ax=given) is given
    for figure in given.figure, panels[0].figure:
        figure.canvas.draw()
    labels = [text.get_text().strip() for text in given.get_legend().get_texts()]
    assert labels == ["wave[0]", "wave[1]", *names[1:], "kernel estimate"]


@pytest.mark.parametrize(("name", "cause"), [("_many", "11 densities"), ([], "Choose"), (["wave", 3], "Choose")])
def test_densities_that_cannot_be_drawn(curves, name, cause):
    with pytest.raises(zv.InputError, match=cause):
        zv.plot_density(curves, name=name)


def test_bad_arguments():
    with pytest.raises(zv.InputError, match="no error bar"):
        zv.plot_intervals(zv.zvcv(X, -X, mcse=False))
    with pytest.raises(zv.InputError, match="of type ndarray"):
        zv.plot_reduction(X)
    with pytest.raises(zv.InputError, match=r"wave\[0\], wave\[1\]"):
        zv.plot_running(X, -X, VALUES, name="wave")

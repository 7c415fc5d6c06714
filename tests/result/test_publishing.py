"""Digits, and tables for papers."""

import re
from dataclasses import replace

import numpy as np
import pytest
import zerovar as zv
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from targets import log_gamma
from zerovar._result.digits import about, concise, supported

X, S = log_gamma(0, 4, 250, 1)
AWKWARD = ["a_b[1]", "_x_|*y*", "[link](http://a.b)", "<b>&amp;$x$", r"\input{x}%#~^^M", "`a`--\n", "σ_Λ"]


@pytest.fixture(scope="module")
def table():
    return zv.summary(zv.Chains(X, S, {"rate": np.exp(X[..., 0]), "fixed": np.ones((4, 250))}, sampling_time=2.0))


@pytest.fixture(scope="module")
def awkward():
    return zv.summary(X, S, dict.fromkeys(AWKWARD, X[..., 0]), effort="low")


def cells(markdown):
    lines = [line for line in markdown.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines[:1] + lines[2:]]


@pytest.mark.parametrize(
    ("value", "error", "sd", "printed", "published"),
    [
        (0.42136, 0.0007, 1, "0.4214(7)", "0.42"),
        (0.42135, 0.00013, 1, "0.42135(13)", "0.421"),
        (-0.00001, 0.03, 1, "0.00(3)", "0.0"),
        (123456.0, 300.0, 1e4, "1.235(3)e5", "123000"),
        (1.5e-9, 4e-11, 1e-9, "1.50(4)e-9", "1.5e-9"),
        (2.0, 1e-14, 1, "2.000000(1)", "2.000000"),
        (-1e-14, 0.99e-14, 1, "0.000000(1)", "0.000000"),
        (1e-23, 1e-23, 2e-9, "0.000000(1)e-9", "0.000000e-9"),
        (1.234e-6, 3e-9, 1e4, "1.234(3)e-6", "1.23e-6"),
        (1e9 + 1.6449, 1e-5, 1, "1000000001.64(1)", "1000000001.64"),
        (1 / 3, 1e-30, 1e-20, "0.333333333333333(1)", "0.333333333333333"),
        (7.0, 0.0, 0, "7", "7"),
        (np.nan, np.nan, np.nan, "-", "-"),
    ],
)
def test_digits_follow_the_error(value, error, sd, printed, published):
    assert concise(value, error, sd) == printed
    assert supported(value, error, sd) == (published, True)


def test_a_figure_with_no_sure_digit_is_marked():
    assert supported(340.0, 60.0, 200.0) == ("300", False)


@given(st.floats(-1e300, 1e300), st.floats(1e-300, 1e300), st.floats(0, 1e300))
def test_what_is_printed_reads_back_within_its_brackets(value, error, sd):
    digits, brackets, power = re.fullmatch(r"(-?[\d.]+)\((\d\d?)\)(e-?\d+|)", concise(value, error, sd)).groups()
    unit = float(f"1{power}") * 10.0 ** -len(digits.partition(".")[2])
    assert abs(float(digits + power) - value) <= 0.7 * unit
    assert int(brackets) * unit >= 0.79 * error


def test_large_gains_are_words():
    gains = [2.04, 202, 49_400, 999_000, 3.2e8, 1.7e9, 1e28, np.nan]
    expected = ["2", "200", "49,000", "1 million", "320 million", "1.7 billion", "over a trillion", "-"]
    assert list(map(about, gains)) == expected


@pytest.mark.parametrize(
    ("least", "line"),
    [
        (31, "cost: 3 s, against 60 s to sample those draws for the least gain: worth it"),
        (2, "cost: 3 s, against 2 s to sample those draws for the least gain: not worth it"),
        (1, "cost: 3 s: not worth it for the least gain"),
    ],
)
def test_a_summarys_cost_is_weighed_for_its_weakest_cell(table, least, line):
    mean = replace(table.mean, diagnostics=table.diagnostics | {"control_variate_time": 3.0})
    sd = replace(table.sd, variance_reduction=np.array([least, 1.0]))
    assert line in repr(replace(table, mean=mean, sd=sd)).splitlines()


def test_every_published_digit_is_right(table):
    header, rate, fixed = cells(table.to_markdown())
    assert header == ["name", "mean", "sd", "q5", "q50", "q95", "ess_bulk", "ess_tail", "r_hat"]
    assert fixed[:3] == ["fixed", "1", "0"]
    for text, truth in zip(rate[1:6], [2, 2**0.5, *stats.gamma(2).ppf(table.probs)], strict=True):
        decimals = len(text.partition(".")[2])
        assert decimals >= 1
        assert abs(float(text) - truth) < 1.5 * 10.0**-decimals


def test_digits_that_were_asked_for_are_given_and_doubted(table):
    assert cells(table.to_markdown(digits=1, columns={"sd": "SD", "mean": "M"}))[:2] == [
        ["name", "SD", "M"],
        ["rate", "1.4", "2.0"],
    ]
    assert "last digit" not in table.to_markdown(digits=1)
    assert "more than one: q95 of rate." in table.to_markdown(digits=12, columns=["q95", "mcse_q95"])
    assert table.to_latex(digits=12, columns="q95").splitlines()[-1].startswith("% Monte Carlo error may")
    for options in {"digits": -1}, {"digits": 2.0}, {"columns": ["median"]}, {"columns": []}, {"columns": 3}:
        with pytest.raises(zv.InputError, match=f"`{next(iter(options))}`"):
            table.to_latex(**options)


def test_names_stay_text_in_markdown(awkward):
    assert [row[0] for row in cells(awkward.to_markdown())[1:]] == [
        "a_b[1]",
        r"\_x\_\|\*y\*",
        r"[link]&#40;http\://a.b)",
        r"&lt;b&gt;&amp;amp;\$x\$",
        r"\\input\{x\}%#\~\^\^M",
        r"\`a\`--\\n",
        "σ_Λ",
    ]


def test_names_stay_text_in_latex(awkward):
    assert [line.split(" & ")[0].strip() for line in awkward.to_latex().splitlines()[4:11]] == [
        r"a\_b{[}1{]}",
        r"\_x\_\textbar{}{*}y{*}",
        "{[}link{]}(http://a.b)",
        r"\textless{}b\textgreater{}\&amp;\$x\$",
        r"\textbackslash{}input\{x\}\%\#\textasciitilde{}\textasciicircum{}\textasciicircum{}M",
        r"\textasciigrave{}a\textasciigrave{}-{}-\textbackslash{}n",
        r"$\sigma$\_$\Lambda$",
    ]


def test_the_sentence_gives_the_worst_figures(table):
    row = table.to_pandas().loc["rate"]
    share, r_hat, ess = re.search(r"was (.*)% .* at most (\S+) .* least (.*)\.$", table.to_sentence()).groups()
    assert float(share) == pytest.approx(100 * row.filter(like="mcse").max() / row["sd"], rel=0.05)
    assert 0 <= float(r_hat) - row["r_hat"] < 0.001
    assert int(ess.replace(",", "")) == int(row["ess_bulk"])


def test_warnings_follow_the_table_into_the_paper():
    with pytest.warns(zv.ScoreWarning):
        table = zv.summary(X, -S)
    assert "without control variates" in table.to_sentence()
    for text in table.to_markdown(), table.to_latex(), table.to_sentence():
        assert "flipped sign" in text

"""Choosing values by name, in the command and with `var_names`."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
import zerovar as zv
from zerovar._command.main import main

X = np.random.default_rng(0).normal(size=200)
ODD = ["slope[1,I(dose/ref[2]),high]", "poly(x, 2)", "a,b", "open[1,2", "shut],x", "f(u,v)[1]", "f(u,v)[2]"]
NAMES = ["a", "b", *ODD, "theta[1]", "theta[2]", "theta_raw[1]", "z.1.1", "z.2.1", "z.mean"]
#: The mean of each is its position.
VALUES = {name: X + position for position, name in enumerate(NAMES)}


@pytest.mark.parametrize(
    ("option", "chosen"),
    [
        *((name, [name]) for name in ODD),
        (f"b,{ODD[0]},{ODD[1]},a", ["b", *ODD[:2], "a"]),
        ("theta,a", ["theta[1]", "theta[2]", "a"]),
        ("f(u,v)", ODD[-2:]),
        ("z", ["z.1.1", "z.2.1"]),
    ],
)
def test_the_command_takes_any_name_and_whole_variables(tmp_path, capsys, option, chosen):
    pd.DataFrame(VALUES | {"score_a": -X}).to_csv(tmp_path / "draws.csv", index=False)
    assert main([str(tmp_path / "draws.csv"), "-v", option, "-m", "zvcv", "-f", "json"]) == 0
    rows = json.loads(capsys.readouterr().out)["estimates"]
    assert [(row["name"], round(row["mean"], 6)) for row in rows] == [(name, NAMES.index(name)) for name in chosen]


@pytest.mark.parametrize(
    "function",
    [
        zv.estimate,
        partial(zv.quantile, probs=0.3),
        zv.covariance,
        zv.zvcv,
        zv.cf,
        zv.secf,
        zv.sd,
        zv.variance,
        zv.log_mean,
        zv.density,
    ],
)
def test_var_names_gives_the_result_of_those_values_alone(function):
    chains = zv.Chains(X, -X, VALUES)
    alone = function(X, -X, {"theta[2]": VALUES["theta[2]"], "b": VALUES["b"]})
    for result in function(chains, var_names=["theta", "~theta[1]", "b"]), function(chains.select("theta[2]", "b")):
        assert result.names == alone.names
        np.testing.assert_allclose(result.mean, alone.mean, rtol=1e-9)


def test_no_two_printed_rows_have_the_same_name():
    names = [f"dose|participant[{arm},second follow-up]" for arm in ("control", "treated")]
    rows = str(zv.summary(X, -X, dict.fromkeys([*names, "a" * 50], X), probs=[])).splitlines()[1:4]
    assert [row[: len(name)] for row, name in zip(rows, names, strict=False)] == names
    assert "…" in rows[2]

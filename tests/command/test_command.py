import csv
import io
import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import zerovar as zv
from stan_writer import write_run
from zerovar._command.main import main

X = np.random.default_rng(0).normal(size=(2, 50, 2))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for chain in 1, 2:
        write_run(tmp_path, f"fit_{chain}", seed=chain, extra={"w.1": np.sin, "w.2": np.cos})
    np.savez("run.npz", draws=X, scores=-X)
    return tmp_path


@pytest.fixture
def run(capsys):
    def run(arguments):
        try:
            status = main(arguments.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_table_is_that_of_the_library(run):
    status, out, err = run("fit_1.csv fit_2.csv")
    expected = repr(zv.estimate(zv.read_stan("fit_*.csv")))
    assert (status, err) == (0, "")
    assert out.partition("cost:")[0] == expected.partition("cost:")[0]
    assert [line.split()[0] for line in out.splitlines()[:5]] == ["name", "mu", "sigma", "w[1]", "w[2]"]


def test_selection_method_and_files(run):
    status, out, _ = run("fit_*.csv -v w[2],mu -m zvcv --order 1 --memory 1G --threads 1 -o out.json --plot out.svg")
    expected = zv.zvcv(zv.read_stan("fit_*.csv"), order=1)
    estimates = json.loads(Path("out.json").read_text())["estimates"]
    assert [row["name"] for row in estimates] == ["w[2]", "mu"]
    assert estimates[0]["mean"] == pytest.approx(expected["w[2]"].mean)
    assert estimates[0]["mcse"] == pytest.approx(expected["w[2]"].mcse)
    assert "<svg" in Path("out.svg").read_text()
    assert status == 0
    assert out.startswith("name")


@pytest.mark.parametrize("kind", ["reduction", "running"])
def test_other_plots(run, kind):
    assert run(f"fit_*.csv -m zvcv --order 1 --plot out.png --plot-kind {kind}")[0] == 0
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_npz_and_standard_deviations(run):
    np.savez("more.npz", x=X, score=-X, double=2 * X[..., 0], seed=1)
    _, out, err = run("more.npz --statistic sd -m zvcv -f csv")
    (row,) = csv.DictReader(io.StringIO(out))
    assert (row["name"], float(row["sd"])) == ("double", pytest.approx(2))
    assert "not used" in err
    assert "seed" in err


def test_names_stay_text(run):
    names = ["=1+1", "@cmd", "-2", "007", "a;=b", "\x1b[2J", "größe"]
    np.savez("names.npz", draws=X, scores=-X, **dict.fromkeys(names, X[..., 0]))
    _, out, _ = run("names.npz -m zvcv -o out.csv")
    with open("out.csv", encoding="utf-8-sig", newline="") as file:
        written = [row["name"] for row in csv.DictReader(file)]
    assert written == ["'=1+1", "'@cmd", "'-2", "'007", "a;=b", r"'\x1b[2J", "größe"]
    assert "\x1b" not in out


def test_json_has_null_and_the_warning_for_a_spoiled_quantity(run, folder):
    write_run(folder, "nan_1", extra={"bad": lambda mu: mu * np.nan})
    status, out, err = run("nan_1.csv -m zvcv -f json")
    document = json.loads(out)
    assert [row["mean"] for row in document["estimates"]] == [pytest.approx(3), pytest.approx(4), None]
    assert (status, err) == (0, f"zerovar: warning: {document['warnings'][0]}\n")


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("", 2, "required"),
        ("run.npz --order 2", 2, "--order needs"),
        ("run.npz --ci-kind hdi", 2, "--ci-kind needs --summary"),
        ("run.npz --summary --ci-prob 89", 2, "such as 0.89"),
        ("run.npz -o table.tex", 2, "latex needs --summary"),
        ("run.npz --memory lots", 2, "not a size"),
        ("run.npz -o out.xlsx", 2, "must end in"),
        ("missing.csv", 1, "no such file"),
        ("run.npz fit_1.csv", 1, "one kind"),
        ("run.npz --scores fit_1.csv", 1, "--scores is for"),
        ("run.npz --memory 100", 1, "budget"),
        ("fit_1.csv -v nu", 1, "no variable 'nu'"),
        ("fit_1.csv -v w[0]", 1, "Choose from w[1], w[2]"),
        ("run.npz -o run.npz -f csv", 1, "not be overwritten"),
        ("fit_1.csv -o fit-diagnostic_1.csv", 1, "not be overwritten"),
        ("-o fit_1.csv fit_2.csv", 1, "not be overwritten"),
        ("run.npz -o no/out.csv", 1, "folder does not exist"),
        ("run.npz -o a.png -f csv --plot a.png", 1, "cannot share"),
    ],
)
def test_errors_change_no_file(run, folder, arguments, status, cause):
    before = contents(folder)
    found, out, err = run(arguments)
    assert (found, out) == (status, "")
    assert cause in err.splitlines()[-1]
    assert contents(folder) == before


def test_bad_archives(run):
    np.savez("keys.npz", samples=X)
    np.savez("shapes.npz", draws=X, scores=X[:, 1:])
    np.savez("objects.npz", draws=np.array([{}]), scores=X)
    np.savez("weights.npz", draws=X, scores=-X, log_weights=X[..., 0])
    Path("cut.npz").write_bytes(Path("run.npz").read_bytes()[:500])
    with zipfile.ZipFile("huge.npz", "w") as archive, archive.open("draws.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (10**15,)})
    causes = {"keys": "holds samples", "shapes": "`scores` has", "objects": "cannot be read", "cut": "cannot be read"}
    for name, cause in (causes | {"weights": "no log_weights", "huge": "budget"}).items():
        status, _, err = run(f"{name}.npz")
        assert status == 1
        assert err.startswith(f"zerovar: error: {name}.npz: ")
        assert cause in err


def test_a_link_to_an_input_is_not_overwritten(run):
    os.link("run.npz", "out.csv")
    assert "not be overwritten" in run("run.npz -o out.csv")[2]


def test_a_failed_write_leaves_the_old_files(run, folder, monkeypatch):
    Path("out.csv").write_text("old")
    before, calls = contents(folder), []

    def fsync(descriptor):
        calls.append(descriptor)
        if len(calls) == 2:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    status, _, err = run("run.npz -m zvcv -o out.csv --plot out.svg")
    assert status == 1
    assert "out.svg: cannot be written (No space left" in err
    assert contents(folder) == before


def test_help_version_and_docs_agree(run):
    assert run("--version")[1].startswith("zerovar ")
    status, out, _ = run("--help")
    page = (Path(__file__).resolve().parents[2] / "docs" / "command.md").read_text(encoding="utf-8")
    options = {word.strip(",;") for word in out.split() if word.startswith("--")}
    assert status == 0
    assert len(options) > 10
    assert [option for option in options if f"`{option}" not in page] == []


def test_as_a_process_whose_reader_has_gone():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "zerovar", "run.npz", "-m", "zvcv"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_the_summary_is_the_same_in_every_format(run):
    expected = zv.summary(X, -X, probs=[0.25, 0.75]).to_pandas()
    arguments = "run.npz --summary --probs 0.25,0.75 --format"
    status, table, _ = run(f"{arguments} table")
    assert status == 0
    assert table.split()[:5] == ["name", "mean", "sd", "q25", "q75"]
    rows = list(csv.DictReader(io.StringIO(run(f"{arguments} csv")[1])))
    for column in ("mean", "sd", "q25", "mcse_q75", "r_hat"):
        np.testing.assert_allclose([float(row[column]) for row in rows], expected[column])
    assert str(float(rows[1]["q75"])) in json.dumps(json.loads(run(f"{arguments} json")[1]))


def test_probabilities_outside_the_unit_interval_are_refused(run):
    status, _, error = run("run.npz --summary --probs 5,95")
    assert status != 0
    assert "not a list of probabilities" in error


@pytest.mark.filterwarnings("ignore::zerovar.ReliabilityWarning")
def test_intervals_and_tables_to_publish(run):
    expected = zv.summary(X, -X, ci_prob=0.5, ci_kind="hdi")
    assert run("run.npz --summary --ci-prob 0.5 --ci-kind hdi -o table.tex")[0] == 0
    assert Path("table.tex").read_text() == expected.to_latex()
    assert run("run.npz --summary --ci-kind eti -f markdown")[1] == zv.summary(X, -X, ci_prob=0.89).to_markdown()


def test_the_marginal_likelihood_needs_a_column_that_is_stated_to_be_whole(run, folder):
    x = np.random.default_rng(1).normal(size=(2, 200, 1))
    np.savez("whole.npz", draws=x, scores=-x, logp=-(x[..., 0] ** 2) / 2)
    table = np.c_[x.ravel(), -x.ravel(), -(x.ravel() ** 2) / 2]
    np.savetxt("whole.csv", table, delimiter=",", header="a,score_a,lp__", comments="")
    for given in "whole.npz --log-density logp", "whole.csv --log-density lp__":
        status, out, _ = run(f"{given} --marginal-likelihood -f json")
        assert status == 0
        assert json.loads(out)["estimates"][0]["log_marginal_likelihood"] == pytest.approx(np.log(2 * np.pi) / 2, 1e-5)
    for wrong, words in [("--marginal-likelihood", "every constant"), ("--refine", "needs --model")]:
        status, _, err = run(f"fit_1.csv {wrong}")
        assert status == 2 and words in err

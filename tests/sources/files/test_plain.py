import io

import numpy as np
import pandas as pd
import pytest
import zerovar as zv
from zerovar._sources.files.plain import read_plain
from zerovar._sources.files.rows import RowReader

X = np.random.default_rng(0).normal(size=(30, 2)).round(5)
FRAME = pd.DataFrame({"a": X[:, 0], "größe": X[:, 1], "score_größe": -X[:, 1], "score_a": -X[:, 0]})
CLEAN = FRAME.to_csv(index=False)
GERMAN = FRAME.to_csv(index=False, sep=";", decimal=",")


def read(folder, content, scores=None, decimal=None):
    paths = []
    for name, data in ("draws.csv", content), ("scores.csv", scores):
        paths.append(None if data is None else [folder / name])
        if data is not None:
            (folder / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    return read_plain(*paths, RowReader(None, None), decimal)


def savetxt(table, **options):
    text = io.StringIO()
    np.savetxt(text, table, **options)
    return text.getvalue()


VARIANTS = {
    "clean": CLEAN,
    "no last line end": CLEAN.rstrip(),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "Excel's Unicode text": GERMAN.replace(";", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "delimiter line": "sep=;\n" + GERMAN,
    "title": "Run 3, second attempt\n\n" + CLEAN,
    "padded title": "Run 3;;;\n;;;\n" + GERMAN,
    "blank rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "pandas' index": FRAME.to_csv(),
    "R's write.table": FRAME.set_axis(map(str, range(1, 31))).to_csv(sep=" ", index_label=False, quoting=2),
    "savetxt": savetxt(FRAME, header=" ".join(FRAME)),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_give_the_clean_result(tmp_path, variant):
    chains = read(tmp_path, VARIANTS[variant])
    np.testing.assert_array_equal([chains.draws, chains.scores], [[X], [-X]])
    assert chains.parameter_names == list(chains.values) == ["a", "größe"]
    assert chains.digits == 6


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a;score_a\n1,234;2,500\n3,100;-4,000\n", "line 2: '1,234' is ambiguous.*--decimal"),
        ("a;score_a\n0,5;0,25\n1.234;0,1\n", "line 3: '1.234' in column 'a' is ambiguous"),
        (FRAME.to_csv(index=False, sep=";", decimal=",").replace(";", ","), "8 cells.*semicolons"),
        ("0,5\n1,25\n2,75\n", "commas are ambiguous"),
        (CLEAN.encode("cp1252"), "code page is ambiguous"),
        ("a,a,score_a\n0.5,1,2\n", "two columns are named 'a'"),
        ("a,b\n0.5,1\n", "no scores.*--scores"),
        ("a,score_b\n0.5,1\n", "no column for 'b'"),
        ("a,score_a\n0.5,1\n0.2,inf\n", "the score of 'a' is inf in draw 2"),
        ("chain,a,score_a\n0.5,1,2\n", "must number the chains"),
        ("a,score_a\n", "no row of numbers"),
        ("", "no rows"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_messages(tmp_path, content, cause):
    with pytest.raises(zv.InputError, match=rf"draws\.csv.*{cause}"):
        read(tmp_path, content)


def test_the_decimal_mark_settles_an_ambiguity(tmp_path):
    chains = read(tmp_path, "a;score_a\n1,234;2,500\n3,100;-4,000\n", decimal=",")
    np.testing.assert_array_equal(chains.draws.ravel(), [1.234, 3.1])


def test_interleaved_chains_and_further_columns(tmp_path):
    frame = FRAME.assign(chain=[2, 1] * 15, draw=np.arange(30) // 2, square=X[:, 0] ** 2, remark="fine")
    with pytest.warns(zv.ReliabilityWarning, match="left out: remark"):
        chains = read(tmp_path, frame.to_csv(index=False))
    np.testing.assert_array_equal(chains.draws, [X[1::2], X[::2]])
    assert list(chains.values) == ["a", "größe", "square"]


@pytest.mark.parametrize(
    ("draws", "scores"),
    [
        (FRAME.iloc[:, :2].to_csv(), FRAME.iloc[:, 2:].to_csv()),
        (FRAME.iloc[:, :2].to_csv(), (-FRAME[["größe", "a"]]).to_csv()),
        (savetxt(X), savetxt(-X, delimiter=",")),
        (pd.DataFrame(X).to_csv(), pd.DataFrame(-X).to_csv(index=False)),
        ("Draws\n" + savetxt(X, delimiter=","), savetxt(-X)),
    ],
    ids=["prefixed", "same names", "no header", "numbered header", "title alone"],
)
def test_scores_in_their_own_file(tmp_path, draws, scores):
    chains = read(tmp_path, draws, scores)
    order = np.argsort(chains.parameter_names)
    np.testing.assert_array_equal([chains.draws[0][:, order], chains.scores[0][:, order]], [X, -X])


def test_one_column_with_decimal_commas(tmp_path):
    chains = read(tmp_path, "a\n0,5\n-1,25\n", "a\n-0,5\n1,25\n")
    np.testing.assert_array_equal(chains.draws.ravel(), [0.5, -1.25])


@pytest.mark.parametrize(
    ("scores", "cause"),
    [
        (savetxt(-X[1:]), "it has 29 rows"),
        (savetxt(-X[:, :1]), "it has 1 columns"),
        (savetxt(-X, header="a c"), "c has no partner"),
    ],
    ids=["rows", "columns", "names"],
)
def test_scores_that_do_not_match(tmp_path, scores, cause):
    with pytest.raises(zv.InputError, match=rf"scores\.csv: {cause}"):
        read(tmp_path, savetxt(X, header="a b"), scores)


def test_a_cut_off_row_is_dropped(tmp_path):
    with pytest.warns(zv.ReliabilityWarning, match="line 31: the last row is cut off"):
        np.testing.assert_array_equal(read(tmp_path, CLEAN[:-15]).draws, [X[:-1]])


@pytest.mark.parametrize("delimiter", [",", ";"])
def test_quoted_cells_may_hold_line_breaks(tmp_path, delimiter):
    frame = FRAME.rename(columns=lambda name: name.replace("größe", "größe\n(cm)"))
    frame.insert(1, "note", f'a "b"\n1{delimiter}2{delimiter}3\n\nc')
    with pytest.warns(zv.ReliabilityWarning, match="without numbers were left out: note") as caught:
        chains = read(tmp_path, frame.to_csv(index=False, sep=delimiter, lineterminator="\r\n"))
    assert (len(caught), chains.parameter_names) == (1, ["a", "größe\n(cm)"])
    np.testing.assert_array_equal([chains.draws[0], -chains.scores[0]], [X, X])


@pytest.mark.parametrize("line", [1, 7])
def test_a_quote_that_is_never_closed_is_named(tmp_path, line):
    lines = CLEAN.splitlines()
    lines[line - 1] = lines[line - 1].replace(",", ',"', 1)
    with pytest.raises(zv.InputError, match=f"line {line}: a quote .*not closed"):
        read(tmp_path, "\n".join(lines))

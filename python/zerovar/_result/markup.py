"""Rows of text as Markdown and as LaTeX, in which users' names stay text."""

import html
import re
import unicodedata

from zerovar._input.labels import printable
from zerovar._result.table import text_width

#: An underscore inside a word starts no emphasis, and brackets alone make no link.
_MARKDOWN_SIGNS = re.compile(r"[\\`*|~$^@{}]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")
_LATEX_SIGNS = {
    **{sign: "\\" + sign for sign in "#$%&_{}"},
    # A row that starts with one of these would be read as an option of the line break before it.
    **{sign: "{" + sign + "}" for sign in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
}
#: pdfLaTeX has Greek letters only in formulas, and has no command for those that look Latin.
_GREEK = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)) | {"ς": r"$\varsigma$"}
_NUMBER = re.compile(r"(-?[\d.]+)(?:e([-+]?\d+))?")


def markdown_table(rows: list[list[str]], notes: list[str]) -> str:
    """The first row is the header. Beyond it, every column but the first holds numbers."""
    header, *body = ([_markdown_text(cell) for cell in row] for row in rows)
    header, *body = _padded([header, *body])
    rule = [":".ljust(text_width(header[0]), "-"), *(":".rjust(text_width(cell), "-") for cell in header[1:])]
    table = "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *body])
    return "\n\n".join([table, *map(_markdown_text, notes)]) + "\n"


def latex_table(rows: list[list[str]], notes: list[str]) -> str:
    """Likewise, as a tabular that needs no package. The notes are comments."""
    cells = [[_latex_text(name), *map(_latex_number, numbers)] for name, *numbers in rows[1:]]
    header, *body = (" & ".join(row) + r" \\" for row in _padded([list(map(_latex_text, rows[0])), *cells]))
    start = r"\begin{tabular}{l" + "r" * (len(rows[0]) - 1) + "}"
    lines = [start, r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}"]
    # TeX turns ^^M into a line's end, which must not let a name out of its comment.
    return "\n".join([*lines, *("% " + printable(note).replace("^", "^ ") for note in notes)]) + "\n"


def _padded(rows: list[list[str]]) -> list[list[str]]:
    widths = [max(3, *map(text_width, column)) for column in zip(*rows, strict=True)]

    def padded(column: int, cell: str) -> str:
        spaces = " " * (widths[column] - text_width(cell))
        return spaces + cell if column else cell + spaces

    return [[padded(column, cell) for column, cell in enumerate(row)] for row in rows]


def _markdown_text(text: str) -> str:
    # Notebooks take \( and \[ for the start of a formula, so a link is broken by an entity instead.
    return _MARKDOWN_SIGNS.sub(r"\\\g<0>", html.escape(printable(text), quote=False)).replace("](", "]&#40;")


def _latex_text(text: str) -> str:
    escaped = "".join(_LATEX_SIGNS.get(char) or _greek(char) for char in printable(text))
    return re.sub(r"([-,])(?=\1)", r"\1{}", escaped)  # or they would join in a dash or a quote


def _greek(char: str) -> str:
    if char in _GREEK or not ("α" <= char <= "ω" or "Α" <= char <= "Ω"):
        return _GREEK.get(char, char)
    name = unicodedata.name(char).split()[-1].replace("LAMDA", "LAMBDA")
    return f"$\\{name.lower() if char.islower() else name.title()}$"


def _latex_number(text: str) -> str:
    if not (match := _NUMBER.fullmatch(text)):
        return {"-": "--", "inf": r"$\infty$", "-inf": r"$-\infty$"}[text]
    mantissa, power = match.groups()
    return rf"${mantissa} \times 10^{{{int(power)}}}$" if power else f"${text}$" if text.startswith("-") else text

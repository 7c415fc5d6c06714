"""As much of a Stan program's text as shows its priors. The text is stanc's canonical form."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

_BLOCK = re.compile(
    r"(functions|(?:transformed\s+)?data|(?:transformed\s+)?parameters|model|generated\s+quantities)\s*\{"
)
_NO_CODE = re.compile(r'"[^"]*"|//[^\n]*|/\*.*?\*/', re.DOTALL)
_OPENING, _CLOSING = "([{", ")]}"


@dataclass(frozen=True)
class Parameter:
    name: str
    #: Such as "vector", "simplex" or "tuple".
    kind: str
    #: As written, with no spaces. Empty if there is none.
    lower: str
    upper: str


@dataclass(frozen=True)
class Term:
    """`variate ~ family(arguments) T[truncation]`, or a call of the family's _lpdf or _lpmf."""

    variate: str
    family: str
    arguments: tuple[str, ...]
    truncation: tuple[str, ...] = ()


def blocks_of(source: str) -> dict[str, str]:
    """The body of each block, without comments and strings."""
    text, blocks, end = _NO_CODE.sub(" ", source), {}, 0
    while match := _BLOCK.search(text, end):
        end = _closing(text, match.end() - 1)
        blocks[" ".join(match[1].split())] = text[match.end() : end]
    return blocks


def statements_of(body: str) -> list[str]:
    """The simple ones, out of their loops and branches."""
    statements = []
    for part in body.split(";"):
        while head := re.match(r"\s*(?:[{}]|else\b|(?:for|while|if|profile)\s*(\())", part):
            part = part[_closing(part, head.start(1)) + 1 if head[1] else head.end() :]
        statements += [" ".join(part.split())] * bool(part.strip())
    return statements


def parameters_of(body: str) -> Iterator[Parameter]:
    for statement in statements_of(body):
        if array := re.match(r"array\s*\[", statement):
            statement = statement[_closing(statement, array.end() - 1) + 1 :].lstrip()
        kind, names = re.split(r"\W", statement)[0], re.findall(r"\w+", re.split(r"[\])>]", statement)[-1])
        limits = re.match(r"\w+\s*<(.*)>", statement)
        bounds = dict(own.partition("=")[::2] for own in _split(limits[1])) if limits else {}
        for name in names[1:] if names[0] == kind else names:
            yield Parameter(name, kind, bounds.get("lower", ""), bounds.get("upper", ""))


def terms_of(statement: str, suffixes: str = "lu?p[dm]f") -> list[Term]:
    """Its `~`, and its calls of the functions that have these `suffixes`."""
    terms = []
    if (tilde := re.match(r"([^~]*)~\s*(\w+)\s*\(", statement)) and re.fullmatch(suffixes, "lpdf"):
        end = _closing(statement, tilde.end() - 1)
        limits = re.match(r"\s*T\s*\[(.*)\]", statement[end + 1 :])
        arguments, truncation = _split(statement[tilde.end() : end]), _split(limits[1]) if limits else ()
        terms.append(Term(tilde[1].replace(" ", ""), tilde[2], tuple(filter(None, arguments)), truncation))
    for call in re.finditer(rf"\b(\w+)_(?:{suffixes})\s*\(", statement):
        variate, *rest = _split(statement[call.end() : _closing(statement, call.end() - 1)], ",|")
        terms.append(Term(variate, call[1], tuple(filter(None, rest))))
    return terms


def without_terms(statement: str) -> str:
    """What is left once the calls of densities and of distribution functions are taken out."""
    while call := re.search(r"\b\w+_(?:lu?p[dm]f|lc?cdf)\s*\(", statement):
        statement = statement[: call.start()] + statement[_closing(statement, call.end() - 1) + 1 :]
    return statement


def assignment_of(statement: str) -> tuple[str, str] | None:
    """The variable that is assigned, which may be `target`, and the right-hand side."""
    match = re.search(r"(?<![=!<>])(?<!lower)(?<!upper)(?<!offset)(?<!multiplier)=(?!=)", statement)
    if match is None or "~" in statement:
        return None
    left = statement[: match.start()].rstrip("+-*/. ")
    while (shorter := re.sub(r"(\[[^][]*\]|\.\d+)\s*$", "", left)) != left:
        left = shorter
    return (re.findall(r"\w+", left) or [""])[-1], statement[match.end() :]


def names_in(text: str) -> set[str]:
    return set(re.findall(r"\b[A-Za-z]\w*", text))


def _closing(text: str, start: int) -> int:
    """The position of the bracket that closes the one at `start`."""
    depth = 0
    for position in range(start, len(text)):
        depth += (text[position] in _OPENING) - (text[position] in _CLOSING)
        if not depth:
            return position
    return len(text)


def _split(text: str, marks: str = ",") -> tuple[str, ...]:
    """At the `marks` outside brackets, with no spaces."""
    parts, depth = [""], 0
    for character in text.replace(" ", ""):
        depth += (character in _OPENING) - (character in _CLOSING)
        if character in marks and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return tuple(parts)

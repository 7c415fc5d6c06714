"""Names for the elements of variables, and users' text made safe to show."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from zerovar._runtime.errors import InputError

#: A variable's axes: the name of each, and its labels.
Axes: TypeAlias = list[tuple[str, Sequence[Any]]]


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that a name cannot drive the terminal."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def cause_of(error: Exception) -> str:
    """The kind of another library's error and its first line, for a message."""
    return f"{type(error).__name__}: {printable(next(iter(str(error).strip().splitlines()), '')[:200])}"


def shortened(text: str, most: int) -> str:
    """`text` with its middle left out, if it has more than `most` characters."""
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-(most // 2) :]}"


def shortened_apart(texts: Sequence[str], most: int) -> list[str]:
    """Each text `shortened`, but for those that would then read alike, which stay whole."""
    short = [shortened(text, most) for text in texts]
    while clashes := {
        own for own, count in Counter(dict(zip(texts, short, strict=True)).values()).items() if count > 1
    }:
        short = [text if own in clashes else own for text, own in zip(texts, short, strict=True)]
    return short


def listing(names: Iterable[object], most: int = 5) -> str:
    """The first few names, for a message."""
    names = list(names)
    shown = ", ".join(printable(str(name)) for name in names[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def default_dims(variable: str, ndim: int) -> list[str]:
    """ArviZ's names for axes that the model left unnamed."""
    return [f"{variable}_dim_{axis}" for axis in range(ndim)]


def axes_of(
    variable: str, shape: tuple[int, ...], dims: Mapping[str, Sequence[str]], coords: Mapping[str, Sequence[Any]]
) -> Axes:
    """The variable's axes, numbered from 0 where `coords` is silent."""
    names = dims.get(variable, default_dims(variable, len(shape)))
    names = [names] if isinstance(names, str) else names
    if len(names) != len(shape):
        raise InputError(f"`dims` names {len(names)} axes of {variable!r}, whose shape is {shape}. Name each once.")
    axes: Axes = []
    for name, length in zip(names, shape, strict=True):
        labels = _plain(coords[name]) if name in coords else range(length)
        if len(labels) != length:
            raise InputError(
                f"`coords` has {len(labels)} labels for {name!r}, but that axis of {variable!r} has length {length}. "
                "Give one label for each position."
            )
        axes.append((name, labels))
    return axes


def element_names(variable: str, axes: Axes) -> list[str]:
    """`variable[i,j]` for each element, in C order."""
    if not axes:
        return [variable]
    texts = [[str(label) for label in labels] for _, labels in axes]
    # Labels that repeat cannot tell elements apart, so positions stand in for them.
    texts = [axis if len(set(axis)) == len(axis) else [str(i) for i in range(len(axis))] for axis in texts]
    return [f"{variable}[{','.join(index)}]" for index in itertools.product(*texts)]


def elements_among(names: Iterable[str], variable: str) -> list[str]:
    """The names that a flat table gives the elements of `variable`, such as theta[1] or Stan's theta.1."""
    pattern = re.compile(rf"{re.escape(variable)}(\[.*\]|(\.[0-9]+)+)", re.DOTALL)
    return [name for name in names if pattern.fullmatch(str(name))]


def _plain(labels: Any) -> list[Any]:
    """Labels as Python or NumPy scalars, so that a pickled result opens without pandas or xarray."""
    if not hasattr(labels, "dtype"):
        return list(labels)
    array = np.asarray(labels)
    if array.dtype.kind == "M":
        days = array.astype("datetime64[D]")
        return list(days if (days == array).all() else array)
    return list(array) if array.dtype.kind == "m" else list(array.tolist())

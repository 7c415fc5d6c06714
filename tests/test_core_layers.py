"""The core's modules point one way, as import-linter sees to for Python's."""

import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "rust/core/src"
#: Each uses only those in earlier rows.
LAYERS = [
    "error report",
    "context split stored",
    "simd",
    "linalg",
    "kernel sparse",
    "data",
    "controls error_bar transitions",
    "fit transport",
    "check elimination remote",
    "estimators",
    "auto streaming",
    "summary",
    "fresh",
    "evidence",
    "posterior",
]
_PATH = re.compile(r"(?<![\w:])(?<!\(in )(crate|super)((?:::super)*)::(\{[^;]*\}|\w+(?:::\w+)*)")


def module_of(file, root):
    parts = file.relative_to(root).with_suffix("").parts
    return parts[:-1] if parts[-1] == "mod" else parts


def paths_in(text, module):
    """What a module's code names by a path from `crate` or `super`. Its tests may name anything."""
    code = re.sub(r"//.*", "", re.split(r"#\[cfg\(test\)\]\s*mod \w+ \{", text)[0])
    for start, further, rest in _PATH.findall(code):
        base = () if start == "crate" else module[: -1 - further.count("super")]
        for item in re.sub(r"::\{[^{}]*\}", "", rest[1:-1]).split(",") if rest[0] == "{" else [rest]:
            if item.strip():
                yield (*base, *item.split()[0].split("::"))


def uses(root):
    files = [file for file in root.rglob("*.rs") if file.stem not in ("lib", "tests")]
    return {module_of(file, root): set(paths_in(file.read_text(), module_of(file, root))) for file in files}


def upward_uses(root, layers):
    """A name that lib.rs exports counts as above every module."""
    level = {name: row for row, names in enumerate(layers) for name in names.split()}
    found = uses(root)
    assert {module[0] for module in found} <= set(level), "give the new module its place in LAYERS"
    pairs = {(module[0], path[0]) for module, paths in found.items() for path in paths if path[0] != module[0]}
    return sorted((user, used) for user, used in pairs if level.get(used, len(layers)) >= level[user])


def order_of_files(root, folder):
    """Each after those that it uses. If there is no such order, CycleError names a circle."""
    found = {module: paths for module, paths in uses(root).items() if module[0] == folder}

    def file_of(path):
        return max((module for module in found if path[: len(module)] == module), key=len)

    graph = {module: {file_of(path) for path in paths if path[0] == folder} for module, paths in found.items()}
    for module in found:
        graph.get(module[:-1], set()).add(module)
    return list(TopologicalSorter({module: used - {module} for module, used in graph.items()}).static_order())


def test_each_module_uses_only_those_below_it():
    assert upward_uses(SOURCE, LAYERS) == []


def test_the_defaults_files_form_no_circle():
    order = order_of_files(SOURCE, "auto")
    assert order.index(("auto", "contest")) < order.index(("auto", "families")) < order.index(("auto", "prepared"))


@pytest.mark.parametrize("line", ["use super::{Thing, b::Other};", "fn f() { crate::top::b::g(); }"])
def test_a_circle_would_be_seen(tmp_path, line):
    (tmp_path / "top").mkdir()
    files = {"low": "use crate::{top::Thing};", "top/mod": "mod a;\nmod b;", "top/a": line, "top/b": "use super::a::A;"}
    for name, text in files.items():
        (tmp_path / f"{name}.rs").write_text(text)
    assert upward_uses(tmp_path, ["low", "top"]) == [("low", "top")]
    with pytest.raises(CycleError):
        order_of_files(tmp_path, "top")


def test_the_guides_family_is_the_one_that_is_compiled():
    guide = (SOURCE.parents[2] / "CONTRIBUTING.md").read_text().split("## Adding a family")[1]
    assert guide.split("```rust\n")[1].split("```")[0] in (SOURCE / "auto/families/damped.rs").read_text()

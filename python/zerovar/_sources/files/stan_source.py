"""A Stan model as C++, translated with the options and the header that the user built it with."""

import itertools
import os
import re
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from zerovar._input.labels import listing, printable
from zerovar._runtime.errors import InputError
from zerovar._sources.files.stan_install import CmdStan, last_words

#: The entries of a folder and its subfolders among which a user header is sought.
_MOST_SEARCHED = 5000
_HEADER_SUFFIXES = (".hpp", ".h", ".hh", ".hxx")
#: These change how a program runs, but not what it computes.
_PARALLELISM = ("STAN_THREADS", "STAN_MPI", "STAN_OPENCL", "OPENCL_DEVICE_ID", "OPENCL_PLATFORM_ID")


@dataclass(frozen=True)
class Translation:
    """All that stanc made of the model and of every file that it includes."""

    code: str
    header: Path | None
    #: As NAME=value.
    make_options: list[str]
    #: The Stan code in canonical form, with its included files. Empty if stanc could not print it.
    source: str = ""

    def declared_as(self, kind: str) -> list[str]:
        """The parameters with a constraint such as "unit_vector", named as `parse_name` names them."""
        body = self.code.partition("unconstrain_array_impl(")[2].partition("transform_inits_impl(")[0]
        names = []
        for expression in re.findall(rf"write_free_{kind}\(([^;]*)\);", body):
            slots = reversed(re.findall(r"std::get<(\d+)>", expression))
            variable = re.findall(r"(?<![\w:])[A-Za-z]\w*(?![\w:])", expression)[0].removeprefix("_stan_")
            names.append(variable + "".join(f":{int(slot) + 1}" for slot in slots))
        return list(dict.fromkeys(names))


def translate(model: Any, settings: Mapping[str, str], cmdstan: CmdStan) -> Translation:
    """`settings` are those at the top of the run's file, where CmdStan records stanc's flags."""
    source = _source_of(model)
    # CmdStanPy 1 keeps all of a model's options, and CmdStanPy 2 only those of stanc.
    options = getattr(model, "stanc_options", None) or getattr(model, "_stanc_options", None) or {}
    make_options = dict(getattr(model, "cpp_options", None) or {})
    recorded = dict(flag.partition("=")[::2] for flag in re.split(r"(?:^|\s+)--", settings.get("stancflags", "")))
    paths = (own.get("include-paths") or [] for own in (options, recorded))
    listed = [path for own in paths for path in (own.split(",") if isinstance(own, str) else own)]
    # make runs in CmdStan's folder.
    folders = list(dict.fromkeys([*(cmdstan.folder / path for path in listed), source.parent]))
    flags = [f"--include-paths={','.join(folder.as_posix() for folder in folders)}"]
    flags += [f"--{level}" for level in ("O", "O0", "O1", "Oexperimental") if level in (options or recorded)][-1:]

    given = getattr(model, "user_header", None) or make_options.pop("USER_HEADER", None)
    code, failure = _stanc(source, [*flags, "--name=scored_model"], cmdstan)
    header = None
    if undefined := re.search(r"(?:Function \W?(\w+)\W? is )?declared without specifying a definition", failure):
        # A header may define its functions in the model's namespace.
        name = settings.get("model") or options.get("name") or f"{source.stem}_model"
        code, failure = _stanc(source, [*flags, "--allow-undefined", f"--name={name}"], cmdstan)
        header = _named_header(given, cmdstan) or _found_header(undefined[1] or "", folders[::-1])
    if failure:
        raise InputError(f"`model` did not compile ({failure}). Check that CmdStan itself builds it.")
    kept = [f"{key}={value}" for key, value in make_options.items() if key not in _PARALLELISM]
    return Translation(
        code, header, kept, _stanc(source, [flags[0], "--allow-undefined", "--print-canonical"], cmdstan)[0]
    )


def _source_of(model: Any) -> Path:
    """The .stan file of a CmdStanModel, or the one at or beside a path."""
    given = getattr(model, "stan_file", None) or getattr(model, "exe_file", model)
    path = Path(given) if isinstance(given, str | os.PathLike) else None
    if path is None or not (source := path.with_suffix(".stan")).is_file():
        raise InputError(
            f"`model` is {printable(str(given))}, which has no .stan file. Pass that file, or a CmdStanModel."
        )
    return source.resolve()


def _stanc(source: Path, flags: list[str], cmdstan: CmdStan) -> tuple[str, str]:
    """The code, or else the failure."""
    with tempfile.TemporaryDirectory() as name:
        # Under a fixed name, the code does not depend on where the model lies.
        Path(name, "model.stan").write_bytes(source.read_bytes())
        stanc = cmdstan.folder / "bin" / f"stanc{cmdstan.suffix}"
        done = cmdstan.run([stanc, *flags, "--o=model.hpp", "model.stan"], Path(name))
        if done.returncode:
            return "", last_words(done)
        return Path(name, "model.hpp").read_text("utf-8", "surrogateescape"), ""


def _named_header(given: Any, cmdstan: CmdStan) -> Path | None:
    local = re.findall(r"^\s*USER_HEADER\s*[:?]?=\s*([^#\s]+)", cmdstan.text_of("make/local"), re.MULTILINE)
    if not (name := given or os.environ.get("USER_HEADER") or (local and local[-1])):
        return None
    if not (path := Path(name) if Path(name).is_file() else cmdstan.folder / name).is_file():
        raise InputError(
            f"The user header of `model` is {printable(str(name))}, which is no file. Correct USER_HEADER."
        )
    return path.resolve()


def _found_header(function: str, folders: list[Path]) -> Path:
    """CmdStan's default, or else the outermost header that defines the `function`. No run records which it was."""
    if (default := folders[0] / "user_header.hpp").is_file():
        return default
    entries = [*(itertools.islice(folder.rglob("*"), _MOST_SEARCHED) for folder in folders), Path.cwd().iterdir()]
    headers = {path.resolve() for own in entries for path in own if path.suffix in _HEADER_SUFFIXES and path.is_file()}
    texts = {path: path.read_text(errors="replace") for path in sorted(headers)}
    texts = {path: text for path, text in texts.items() if "Code generated by" not in text[:100]}
    includes = {
        path: {Path(own).name for own in re.findall(r'#\s*include\s*["<](.+?)[">]', texts[path])} for path in texts
    }
    found = [path for path, text in texts.items() if re.search(rf"\b{function}\s*\(", text)]
    for inner in found:
        found += [path for path in texts if inner.name in includes[path] and path not in found]
    outermost = [path for path in found if not any(path.name in includes[other] for other in found if other != path)]
    if len(outermost) != 1:
        seen = f"each of {listing(outermost)} does" if outermost else "none near the model does"
        raise InputError(
            f"`model` needs a C++ header that defines {function or 'its functions'}, and {seen}. Set the variable "
            "USER_HEADER to the one that it was built with."
        )
    return outermost[0]

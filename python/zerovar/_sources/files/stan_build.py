"""The program that scores a Stan model's draws. It is compiled once, and kept in the user's cache."""

import contextlib
import hashlib
import json
import os
import re
import shutil
import tempfile
from pathlib import Path

from zerovar._input.labels import printable
from zerovar._runtime.errors import InputError
from zerovar._sources.files.stan_install import CmdStan, last_words
from zerovar._sources.files.stan_source import Translation

_MAIN = Path(__file__).with_name("stan_scores.cpp")
#: A simplex that was written with six digits does not sum to one as closely as Stan asks.
_TOLERANCE = "#define STAN_MATH_CONSTRAINT_TOLERANCE 1e-3\n"
#: The one file has the header and the main function, and is translated already.
_MAKE_OPTIONS = ("CMDSTAN_MAIN=", "STANCFLAGS=", "USER_HEADER=", "PRECOMPILED_HEADERS=false")
_COMPILER_VARIABLES = ("CXX", "CXXFLAGS", "CPPFLAGS", "LDFLAGS", "LDLIBS")


def built(translation: Translation, cmdstan: CmdStan) -> Path:
    header = f'#include "{translation.header.as_posix()}"\n' if translation.header else ""
    code = _TOLERANCE + header + translation.code + _MAIN.read_text()
    parts = [code, str(cmdstan.folder), cmdstan.text_of("makefile"), cmdstan.text_of("make/local")]
    parts += translation.make_options + [os.environ.get(name, "") for name in _COMPILER_VARIABLES]
    key = hashlib.sha256("\0".join(parts).encode(errors="replace")).hexdigest()[:24]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "zerovar").resolve()
    listed = cache / f"stan-{key}.json"

    def place(headers: list[str]) -> Path:
        """A header includes others, so the name follows all that the compiler read."""
        contents = b"\0".join(Path(path).read_bytes() for path in headers)
        return cache / f"stan-{key}-{hashlib.sha256(contents).hexdigest()[:16]}{cmdstan.suffix}"

    with contextlib.suppress(OSError, ValueError):
        if (kept := place(json.loads(listed.read_text()))).is_file():
            return kept
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as staging, _folder_for_make(cache, cmdstan.folder) as name:
            program, headers = _compile(code, translation, cmdstan, Path(name))
            Path(shutil.copy(program, staging)).replace(kept := place(headers))
            (staged := Path(staging, "headers")).write_text(json.dumps(headers))
            staged.replace(listed)
    except OSError as error:
        raise InputError(
            f"The program for `model` cannot be kept in {printable(str(cache))} ({error.strerror}). Set the variable "
            "XDG_CACHE_HOME to a folder that you can write to."
        ) from None
    return kept


def _folder_for_make(*others: Path) -> "tempfile.TemporaryDirectory[str]":
    """make and its shell split or expand a path at a space and at most punctuation."""
    for parent in Path(tempfile.gettempdir()), *others, Path("/tmp"), Path("/var/tmp"):
        if re.fullmatch(r"([A-Za-z]:)?[\w/.+-]+", parent.resolve().as_posix()):
            with contextlib.suppress(OSError):
                return tempfile.TemporaryDirectory(dir=parent.resolve())
    raise InputError("Compiling `model` needs a folder with no space in its path. Set the variable TMPDIR to one.")


def _compile(code: str, translation: Translation, cmdstan: CmdStan, folder: Path) -> tuple[Path, list[str]]:
    """The program, and the files that the user's header brought in."""
    (folder / "model.hpp").write_text(code, "utf-8", "surrogateescape")
    program, read = folder / f"model{cmdstan.suffix}", folder / "headers"
    (rules := folder / "rules").write_text(f"override CXXFLAGS_PROGRAM += -MMD -MF {read.as_posix()}\n")
    options = ["-f", "makefile", "-f", rules.as_posix(), *translation.make_options, *_MAKE_OPTIONS]
    done = cmdstan.run([cmdstan.make(), *options, program.as_posix()], cmdstan.folder)
    if done.returncode:
        raise InputError(f"`model` did not compile ({last_words(done)}). Check that CmdStan itself builds it.")
    words = re.split(r"(?<!\\)\s+", read.read_text().replace("\\\n", " ").partition(": ")[2].strip())
    paths = (Path(re.sub(r"\\([ #])", r"\1", word).replace("$$", "$")) for word in words)
    # CmdStan's own are relative to its folder.
    return program, [str(path) for path in paths if path.is_absolute() and not path.is_relative_to(folder)]

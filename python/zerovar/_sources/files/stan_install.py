"""The user's CmdStan, found and run as CmdStanPy does."""

import contextlib
import importlib.util
import os
import platform
import re
import shutil
import subprocess
from pathlib import Path
from typing import Any

from zerovar._input.labels import printable
from zerovar._runtime.errors import InputError
from zerovar._runtime.optional import require

#: Earlier models cannot unconstrain an array of parameters.
_LEAST_VERSION = (2, 33)


class CmdStan:
    def __init__(self) -> None:
        found = os.environ.get("CMDSTAN")
        if not found and (cmdstanpy := optional_cmdstanpy()):
            with contextlib.suppress(ValueError):
                found = cmdstanpy.cmdstan_path()
        if not found or not Path(found, "makefile").is_file():
            raise InputError("Computing the scores of `model` needs CmdStan. Set the variable CMDSTAN to its folder.")
        self.folder, self._is_windows = Path(found).resolve(), platform.system() == "Windows"
        self.suffix = ".exe" * self._is_windows
        version = re.search(r"^CMDSTAN_VERSION\s*:?=\s*(\d+)\.(\d+)", self.text_of("makefile"), re.MULTILINE)
        if version and tuple(map(int, version.groups())) < _LEAST_VERSION:
            raise InputError(
                f"Computing the scores of `model` needs CmdStan {'.'.join(map(str, _LEAST_VERSION))} or later, but "
                f"{printable(str(self.folder))} is {'.'.join(version.groups())}. Set the variable CMDSTAN to a newer "
                "one, or sample with diagnostic files."
            )

    def text_of(self, name: str) -> str:
        return path.read_text(errors="replace") if (path := self.folder / name).is_file() else ""

    def make(self) -> str:
        if os.environ.get("MAKE") or not self._is_windows:
            return os.environ.get("MAKE") or "make"
        # RTools 4.0 has the first, and later ones the second. CmdStanPy may have installed either, off the PATH.
        names = ("mingw32-make", "make")
        if not any(map(shutil.which, names)) and (cmdstanpy := optional_cmdstanpy()):
            with contextlib.suppress(ValueError):
                cmdstanpy.utils.cxx_toolchain_path()
        return next(filter(shutil.which, names), "make")

    def environment(self) -> dict[str, str]:
        """Windows finds a program's TBB library only on the PATH."""
        tbb = os.environ.get("STAN_TBB") or self.folder / "stan" / "lib" / "stan_math" / "lib" / "tbb"
        return dict(os.environ) | ({"PATH": f"{os.environ.get('PATH', '')};{tbb}"} if self._is_windows else {})

    def run(self, command: list[Any], folder: Path | None = None) -> "subprocess.CompletedProcess[str]":
        try:
            return subprocess.run(
                command, capture_output=True, text=True, errors="replace", cwd=folder, env=self.environment()
            )
        except OSError as error:
            raise InputError(
                f"{command[0]} could not be run ({error.strerror}). Check that CmdStan is built."
            ) from None


def optional_cmdstanpy() -> Any:
    return require("cmdstanpy", "Computing Stan's scores") if importlib.util.find_spec("cmdstanpy") else None


def last_words(done: "subprocess.CompletedProcess[str]") -> str:
    """A compiler's first error, or else the end of what was written."""
    first = re.search(r"^.*\berror: .*$", done.stderr, re.MULTILINE)
    return printable(" ".join((first[0] if first else done.stderr).split())[-400:] or f"exit status {done.returncode}")

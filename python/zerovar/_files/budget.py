"""The memory that reading may use."""

from numbers import Real
from pathlib import Path

from zerovar._errors import InputError
from zerovar._files.paths import fault

DEFAULT_MEMORY = 4 * 2**30
#: A float64, and its copy while the blocks are joined.
_BYTES_PER_NUMBER = 16


class Budget:
    """Counts the numbers that files hold, and refuses once they would not fit."""

    def __init__(self, memory: float | None) -> None:
        if memory is not None and (isinstance(memory, bool) or not (isinstance(memory, Real) and memory > 0)):
            raise InputError(f"`memory` is {memory!r}. Pass a positive number of bytes, such as 8e9.")
        self._memory = DEFAULT_MEMORY if memory is None else memory
        self._numbers: dict[Path, int] = {}

    def claim(self, path: Path, numbers: int) -> None:
        """Record how many numbers `path` gives, in place of any earlier estimate."""
        self._numbers[path] = numbers
        needed = _BYTES_PER_NUMBER * sum(self._numbers.values())
        if needed > self._memory:
            raise fault(
                path,
                f"reading needs at least {needed / 1e6:,.1f} MB, but the budget is {self._memory / 1e6:,.1f} MB. "
                "Read fewer variables or files, or raise `memory` (--memory in the command).",
            )

"""The memory budget."""

import os
import re
from pathlib import Path

from zerovar._runtime.errors import InputError
from zerovar._runtime.options import positive

#: Where the system does not say how much memory it has.
_ASSUMED_MEMORY = 8e9
_SIZE = re.compile(r"\s*(\d+\.?\d*)\s*([kmgt]?)(i?)b\s*", re.IGNORECASE)


def budget_in_bytes(memory: float | str | None) -> float:
    """A number of bytes, a size such as "2 GB", or by default half of what this process could still take."""
    if memory is None:
        return room_in_bytes() / 2
    if not isinstance(memory, str):
        return positive(memory, "memory")
    if not (match := _SIZE.fullmatch(memory)):
        raise InputError(f"`memory` is {memory!r}, but must be a number of bytes or a size such as '2 GB'.")
    amount, prefix, binary = match.groups()
    return positive(float(amount) * (1024 if binary else 1000) ** " kmgt".index(prefix.lower() or " "), "memory")


def room_in_bytes(root: Path = Path("/")) -> float:
    """The least of the machine's available memory and the room under this process's and its container's limits."""
    available = _field(root / "proc/meminfo", "MemAvailable")
    in_use = _field(root / "proc/self/status", "RssAnon") or 0.0
    rooms = [limit - in_use for limit in _container_limits(root)] + _rooms_under_ulimit(root)
    return max(min([available or _physical_memory(), *rooms]), 0.0)


def _rooms_under_ulimit(root: Path) -> list[float]:
    """Of `ulimit -v` and `ulimit -d`, which count what is mapped, whether or not it is touched."""
    limits, rooms = _read(root / "proc/self/limits"), []
    for name, field in ("address space", "VmSize"), ("data size", "VmData"):
        if match := re.search(rf"^Max {name}\s+(\d+)", limits, re.MULTILINE):
            rooms.append(float(match[1]) - (_field(root / "proc/self/status", field) or 0.0))
    return rooms


def _container_limits(root: Path) -> list[float]:
    """The limits of this process's control groups, of either version, and of all their ancestors."""
    files = []
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = Path(group.lstrip("/"))
        files += [root / "sys/fs/cgroup" / mount / folder / name for folder in (own, *own.parents)]
    return [float(text) for file in files if (text := _read(file).strip()).isdigit()]


def _field(file: Path, name: str) -> float | None:
    match = re.search(rf"^{name}:\s*(\d+) kB", _read(file), re.MULTILINE)
    return 1024.0 * int(match[1]) if match else None


def _physical_memory() -> float:
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY


def _read(file: Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""

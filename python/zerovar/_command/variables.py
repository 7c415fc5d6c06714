"""The names that --variables chooses, among those that the files have."""

import re
from collections.abc import Sequence

from zerovar._input.chains import Chains
from zerovar._input.labels import printable


def with_variables(chains: Chains, pieces: Sequence[str]) -> Chains:
    """The option was split at commas, so the longest run of `pieces` that spells a known name is taken as that one."""
    columns = list(chains.shapes)
    stems = [stem for name in columns if (stem := name.rpartition("[")[0])]
    known = {_key(spelling): name for name in stems + columns for spelling in (printable(name), name)}
    names, start = [], 0
    while start < len(pieces):
        runs = ((stop, _key(",".join(pieces[start:stop]))) for stop in range(len(pieces), start, -1))
        stop, name = next(((stop, known[key]) for stop, key in runs if key in known), (start + 1, pieces[start]))
        names.append(pieces[start] if stop == start + 1 and pieces[start] in columns else name)
        start = stop
    return chains.select(*names)


def _key(name: str) -> str:
    return re.sub(r"\s*,\s*", ",", name.strip())

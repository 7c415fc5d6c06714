"""The arguments that every call into the core takes."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

from zerovar._arrays import Floats, Table
from zerovar._inputs import Inputs
from zerovar._memory import budget_in_bytes
from zerovar._options import flag, integer
from zerovar._progress import Progress


@dataclass(frozen=True)
class Data:
    draws: Table
    scores: Table
    #: None for the draws themselves, which saves a pass over them.
    values: Table | None
    chains: tuple[int, ...]
    log_weights: Floats | None

    @staticmethod
    def of(inputs: Inputs) -> "Data":
        values = None if inputs.integrands.table is inputs.draws else inputs.integrands.table
        return Data(inputs.draws, inputs.scores, values, inputs.rows.lengths, inputs.log_weights)


@dataclass(frozen=True)
class Limits:
    #: Zero for RAYON_NUM_THREADS, or else every core.
    threads: int
    memory: float
    seed: int
    report: Callable[[float], None]


@contextmanager
def running(threads: int | None, memory: float | str | None, progress: bool | None, seed: int = 0) -> Iterator[Limits]:
    """Check the options of a long call, and remove its progress bar however it ends."""
    count = 0 if threads is None else integer(threads, "threads", 1, 1024)
    with closing(Progress(None if progress is None else flag(progress, "progress"))) as bar:
        yield Limits(count, budget_in_bytes(memory), integer(seed, "seed", 0, 2**64 - 1), bar.show)

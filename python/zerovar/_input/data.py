"""A Stein estimator's arrays, as the core takes them."""

from collections.abc import Sequence
from dataclasses import dataclass

from zerovar._input.arrays import Floats, Table, is_lazy
from zerovar._input.chunked import ChunkedTable, chunked_tables
from zerovar._input.fresh import Mapped
from zerovar._input.inputs import Inputs
from zerovar._input.labels import printable
from zerovar._runtime.errors import InputError
from zerovar._runtime.options import flag


@dataclass(frozen=True)
class Data:
    draws: Table | ChunkedTable
    scores: Table | ChunkedTable
    #: None for the draws themselves, which saves a pass over them.
    values: Table | ChunkedTable | None
    chains: tuple[int, ...]
    log_weights: Floats | None
    chunked_log_weights: ChunkedTable | None
    log_surrogate_ratios: Floats | None
    noisy_scores: bool
    #: For messages about the draws' columns.
    coordinate_names: list[str] | None
    mapping: Mapped | None

    @staticmethod
    def of(inputs: Inputs, is_noisy: object = False, /, **in_memory_only: bool) -> "Data":
        """`in_memory_only` says of each option, by its name, whether it was given a value that needs all draws here."""
        values = [] if inputs.integrands.table is inputs.draws else [inputs.integrands.table]
        given = [inputs.draws, inputs.scores, *values]
        if is_lazy(*given) and (refused := [name for name, is_given in in_memory_only.items() if is_given]):
            raise InputError(
                f"This `{refused[0]}` needs all draws in one place, but they are Dask arrays. Leave it out, or load "
                "them with compute()."
            )
        logs = inputs.lazy_log_weights if inputs.log_weights is None else [inputs.log_weights[:, None]]
        chunked = chunked_tables(given, logs) if is_lazy(*given) else []
        tables: Sequence[Table | ChunkedTable] = chunked or given
        names = inputs.integrands.coordinate_names
        return Data(
            draws=tables[0],
            scores=tables[1],
            values=tables[2] if values else None,
            chains=inputs.rows.lengths,
            log_weights=None if chunked else inputs.log_weights,
            chunked_log_weights=chunked[-1] if chunked and logs else None,
            log_surrogate_ratios=inputs.log_surrogate_ratios,
            noisy_scores=flag(is_noisy, "noisy_scores"),
            coordinate_names=None if names is None else [printable(str(name)) for name in names],
            mapping=inputs.integrands.mapped,
        )

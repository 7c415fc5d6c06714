"""What a model shows of the constants in its log density, which only a marginal likelihood needs."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from zerovar._input.labels import listing
from zerovar._input.model import Record
from zerovar._runtime.errors import InputError


@dataclass
class Constants:
    #: What the library's own log density lacks.
    missing: float = 0.0
    #: The parameters whose priors have no finite mass.
    improper: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def check(self) -> tuple[str, ...]:
        if self.improper:
            raise InputError(self._refusal())
        return tuple(self.doubts)

    def record(self, log_densities: Any, name: str) -> Record:
        """Of the library's own log densities, an array or a list of chains, which the sampler calls `name`."""
        if isinstance(log_densities, list):
            whole: Any = [np.asarray(chain, np.float64) + self.missing for chain in log_densities]
        else:
            whole = np.asarray(log_densities, np.float64) + self.missing
        doubt = self._refusal() if self.improper else " ".join(self.doubts)
        return Record(whole, doubt, name) if doubt else Record(whole)

    def doubt_terms(self, names: list[str], kind: str) -> None:
        """For terms that the user added to the log density."""
        if names:
            self.doubts.append(
                f"The model has the {kind} {listing(names)}. The marginal likelihood is right only if that term has "
                "its constants, and leaves the prior's mass at one."
            )

    def _refusal(self) -> str:
        return (
            f"The prior of {listing(self.improper)} is improper, so the model has no marginal likelihood. Give it a "
            "proper prior, and sample again."
        )

"""Which control variates `estimate` tries."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Candidate:
    family: str
    order: int
    cross_terms: bool
    ridge: float
    lengthscale: float = 1.0
    size: int = 0


def plan(d: int, distinct: int, highest: int) -> list[Candidate]:
    degrees = [(q, True) for q in range(1, min(6, highest) + 1) if q == 1 or math.comb(d + q, q) < min(0.7 * distinct, 1100)]
    degrees += [(2, False)] * (2 * d < 0.7 * distinct)
    out = [Candidate("polynomial", q, c, r) for q, c in degrees for r in (1e-13, 1e-5, 1e-2)]
    bases = [(q, c) for q, c in degrees if q <= 2 and (math.comb(d + q, q) if c else 2 * d) < distinct / 2]
    out += [Candidate("interpolation", q, c, r, math.sqrt(k * d), 1000) for k in (2, 8, 32) for r in (1e-11, 1e-7, 1e-3) for q, c in bases]
    return out

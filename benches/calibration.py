"""Cover of every column, on the random targets of tests/random_targets.py.

usage: calibration.py [CASES [FIRST_SEED [EFFORT]]]

Cover is the share of 95% intervals that hold the truth, and wild the share that miss by over 5 mcse, both in calls with
no warning. Gain is the median of the reported variance reduction.
"""

import sys
from pathlib import Path

import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from random_targets import draw_case, figures

if __name__ == "__main__":
    count, first, effort = sys.argv[1:] + ["462", "1000", "medium"][len(sys.argv) - 1 :]
    cases = map(draw_case, range(int(first), int(first) + int(count)))
    rows = pd.DataFrame(case.labels | own._asdict() for case in cases for own in figures(case, effort=effort))
    silent = rows[~rows.warned].assign(cover=lambda own: own.miss < 1.96, wild=lambda own: own.miss > 5)
    for by in "value", "posterior", "sampling", "column":
        table = silent.groupby(by).agg({"cover": "mean", "wild": "mean", "miss": "max", "gain": "median"})
        print(table.assign(warned=rows.groupby(by).warned.mean()).to_string(float_format="%.3g"), end="\n\n")
    print(silent.nlargest(20, "miss").drop(columns=["warned", "cover", "wild"]).to_string(float_format="%.3g"))

"""Dask's query planner is chosen when dask.array is imported, so this needs a process of its own."""

import os
import subprocess
import sys

PROGRAM = """
import dask.array as da, numpy as np, pytest, zerovar as zv

x = da.from_array(np.random.default_rng(0).normal(size=(2, 200, 2)), chunks=(1, 70, 2))
np.testing.assert_allclose(zv.zvcv(zv.Chains(x, -x, {"x": x, "square": x**2})).mean, [0, 0, 1, 1], atol=1e-12)
huge = da.zeros((10**12, 10), chunks=(10**10, 10))
with pytest.raises(zv.InputError, match="query-planning"):
    zv.estimate(huge, huge)
"""


def test_planned_arrays_are_loaded_if_they_fit():
    subprocess.run([sys.executable, "-c", PROGRAM], env=os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}, check=True)

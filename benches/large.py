"""Draws that are never all in memory: a stream, and a Zarr store on a Dask cluster. Name parts to run only those."""

import logging
import pickle
import tempfile
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
import zerovar as zv
from dask.distributed import Client, LocalCluster
from distributed.diagnostics.plugin import SchedulerPlugin
from measuring import TRUTH, log_gamma, run_parts, timed, timed_with_memory

DIMENSION = 10
DRAWS, CHUNK = 15_000_000, 250_000
WORKER_BYTES = 10**9


def stream():
    block = log_gamma(1000, DIMENSION)
    for name, options in ("order 2", {}), ("and 300 columns", {"warm_up": log_gamma(2000, DIMENSION, seed=1)}):
        accumulator = zv.Accumulator(**options)
        for total in 10**5, 10**6, 10**7:
            blocks = range(len(accumulator) // 1000 + 2, total // 1000 + 2)
            seconds = sum(timed(partial(accumulator.push, *log_gamma(1000, DIMENSION, seed=k)))[0] for k in blocks)
            reading, result = timed(accumulator.estimate)
            print(
                f"{name}, {total:.0e} draws: {1e3 * seconds / len(blocks):.1f} µs a draw, {reading:.2f} s to read,",
                f"{len(pickle.dumps(accumulator)) / 1e6:.1f} MB of state, {accuracy(result)}",
                flush=True,
            )
    one = partial(zv.Accumulator().push, block[0][:1], block[1][:1])
    print(f"pushing one draw: {1e3 * timed(one, repeats=100)[0]:.2f} ms")


def accuracy(result):
    errors = result.mean - TRUTH
    return f"rms error {np.sqrt(np.mean(errors**2)):.1e}, mcse {result.mcse.mean():.1e}"


class Visits(SchedulerPlugin):
    """Counts the chunks that passes have read."""

    count = 0

    def transition(self, key, start, finish, *args, **kwargs):
        self.count += (start, finish) == ("processing", "memory") and str(key).startswith("_sums_of")


def megabytes_sent(client):
    """By all workers so far, to each other and to the client."""
    return sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values()) / 1e6


def peak_megabytes():
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(memory_limit=WORKER_BYTES, silence_logs=logging.ERROR, **options) as workers,
        Client(workers) as client,
    ):
        gamma = da.random.default_rng(0).gamma(2.0, size=(DRAWS, DIMENSION), chunks=(CHUNK, -1))
        arrays = {"x": (("draw", "axis"), da.log(gamma)), "score": (("draw", "axis"), 2 - gamma)}
        uncompressed = {name: {"compressors": None} for name in arrays}
        xr.Dataset(arrays).to_zarr(folder, consolidated=False, encoding=uncompressed)
        trace, visits, chunks = xr.open_zarr(folder, consolidated=False), Visits(), DRAWS // CHUNK
        workers.scheduler.add_plugin(visits)
        print(f"{trace.nbytes / 1e9:.1f} GB in {chunks} chunks, and two workers of {WORKER_BYTES / 1e9:.1f} GB")
        print(f"Dask's own mean: {timed(lambda: trace.mean('draw').compute())[0]:.1f} s")
        methods = {
            "zvcv": zv.zvcv,
            "estimate": zv.estimate,
            "summary": lambda *arrays: zv.summary(*arrays).mean,
            "estimate, one worker": zv.estimate,
        }
        for name, method in methods.items():
            if name.endswith("one worker"):
                client.retire_workers(list(client.nthreads())[1:], close_workers=True)
            visits.count, sent_before = 0, megabytes_sent(client)
            seconds, megabytes, result = timed_with_memory(partial(method, trace.x, trace.score))
            sent = megabytes_sent(client) - sent_before
            print(
                f"{name}: {seconds:.0f} s, or {seconds * 1e9 / DRAWS / 3600:.1f} h for 1e9 draws; {accuracy(result)}\n",
                f" {visits.count / chunks:.1f} passes, {sent / chunks:.2f} MB sent a chunk;",
                f"client {megabytes:.0f} MB, workers {max(client.run(peak_megabytes).values()):.0f} MB",
                flush=True,
            )


if __name__ == "__main__":
    run_parts(stream, cluster)

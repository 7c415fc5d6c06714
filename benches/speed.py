"""The time of everyday calls, and their share of the machine's matrix-product peak.

usage: speed.py [named | everyday | sketch | interruption]...
"""

import os
import signal
import sys
import threading
import time
from functools import partial
from pathlib import Path

import zerovar as zv
from measuring import log_gamma, peak_flops, run_parts, timed

KERNEL = zv.Gaussian(3.0)
secf = partial(zv.secf, kernel=KERNEL, whiten=False, mcse=False)


def named():
    """Only the operations of the dominant step are counted, so each share is a lower bound."""
    peak = peak_flops()
    for name, n, call, flops in [
        ("stein_gram", 5000, partial(zv.stein_gram, kernel=KERNEL), 5000**2 / 2 * 9 * 10),
        ("secf, exact", 1000, partial(secf, solver="exact"), 1000**3 / 3),
        ("secf, exact", 10_000, partial(secf, solver="exact"), 10_000**3 / 3),
        ("zvcv, order 2", 10**6, partial(zv.zvcv, mcse=False), 10**6 * 66 * (66 + 2 * 10)),
        ("secf, rank 500", 200_000, partial(secf, rank=500), 200_000 * 511 * (511 + 2 * 10)),
    ]:
        seconds, _ = timed(partial(call, *log_gamma(n, 10)), repeats=3)
        print(f"{name:15} n = {n:9,} {seconds:7.3f} s {flops / seconds / peak:5.0%} of peak", flush=True)


def everyday():
    peak_flops()
    for shape in [(1, 1000, 10), (4, 1000, 10), (4, 1000, 1000)]:
        seconds, _ = timed(partial(zv.estimate, *log_gamma(*shape)), repeats=3)
        print(f"estimate on {shape}: {seconds:.2f} s", flush=True)


def sketch():
    """Against the NumPy sketch of the default estimator in ../shared."""
    sys.path.append(str(Path(__file__).resolve().parents[2] / "shared/bench"))
    from sketch import estimate

    x, s = log_gamma(1000, 10)
    theirs, _ = timed(partial(estimate, x, s, x), repeats=3)
    time.sleep(0.5)
    ours, _ = timed(partial(zv.estimate, x, s), repeats=3)
    print(f"sketch {theirs:.2f} s, estimate {ours:.2f} s, ratio {theirs / ours:.1f}")


def interruption():
    """The longest wait from Ctrl-C to KeyboardInterrupt, over several moments in each call."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    for name, shape, call in [
        ("exact", (20_000, 10), partial(secf, solver="exact")),
        ("iterative", (30_000, 10), partial(secf, solver="iterative")),
        ("low_rank", (10**6, 10), partial(secf, rank=1000)),
        ("estimate", (10**6, 10), zv.estimate),
        ("estimate, d = 1,000", (4000, 1000), zv.estimate),
    ]:
        data, waits = log_gamma(*shape), []
        for delay in (0.1, 0.7, 1.9, 3.7):
            timer, start = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)), time.perf_counter()
            timer.start()
            try:
                call(*data)
                timer.cancel()
            except KeyboardInterrupt:
                waits.append(time.perf_counter() - start - delay)
        print(f"{name:20} stops within {max(waits):.2f} s", flush=True)


if __name__ == "__main__":
    run_parts(named, everyday, sketch, interruption)

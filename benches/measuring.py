"""What the benchmarks share: a target with known means, and ways to measure a call. Memory is read as Linux has it."""

import ctypes
import re
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import special

#: The mean of each coordinate of `log_gamma`.
TRUTH = special.digamma(2.0)
FIELDS = ("mean", "mcse", "plain_mean")


def log_gamma(*shape, seed=0):
    """Draws and scores of independent log-Gamma(2) coordinates: smooth, but far from Gaussian."""
    x = np.log(np.random.default_rng(seed).gamma(2.0, size=shape))
    return x, 2 - np.exp(x)


def timed(job, repeats=1):
    """The least time in seconds, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return min(times), result


def processor_seconds(job):
    start = time.process_time()
    job()
    return time.process_time() - start


def timed_with_memory(job):
    """Seconds, megabytes at the peak beyond what was in use before, and the result."""

    def megabytes(field):
        return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6

    ctypes.CDLL(None).malloc_trim(0)  # or memory that an earlier job freed would be reused unseen
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = megabytes("VmRSS")
    seconds, result = timed(job)
    return seconds, megabytes("VmHWM") - before, result


def peak_flops():
    """Prints the time of NumPy's 4,000³ matrix product, and returns its operations per second."""
    matrix = np.random.default_rng(0).normal(size=(4000, 4000))
    seconds, _ = timed(lambda: matrix @ matrix, repeats=3)
    print(f"4,000³ matrix product: {seconds:.2f} s, {128 / seconds:.0f} GFLOP/s", flush=True)
    time.sleep(0.5)  # lets the BLAS threads go idle
    return 128e9 / seconds


def run_parts(*parts):
    """Runs the functions named on the command line, or all."""
    by_name = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or by_name:
        by_name[name]()


def compare(title, problems, methods, truth):
    """Runs each method on each problem, and prints its gain, cover, width, time and share of runs with a warning.

    Gain is the plain average's mean squared error over the method's, for each integrand or as a geometric mean.
    """
    print(title, flush=True)
    for name, method in methods.items():
        with warnings.catch_warnings(action="ignore"):
            seconds, results = timed(lambda method=method: [method(*problem) for problem in problems])
        mean, mcse, plain = (np.array([getattr(own, field) for own in results]) for field in FIELDS)
        errors = (mean - truth).reshape(len(results), -1)
        gains = ((plain - truth).reshape(errors.shape) ** 2).mean(0) / (errors**2).mean(0)
        shown = gains if len(gains) <= 4 else [np.exp(np.log(gains).mean())]
        bars = mcse.reshape(errors.shape)
        print(
            f"  {name:34} gain {', '.join(f'{gain:.3g}' for gain in shown):28}",
            f"cover {(abs(errors) < 1.96 * bars).mean():.2f}",
            f"width {np.median(bars / np.sqrt((errors**2).mean(0))):.1f}",
            f"{seconds / len(results):.2g} s",
            f"warned {np.mean([bool(own.diagnostics['warnings']) for own in results]):.2f}",
            flush=True,
        )

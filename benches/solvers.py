"""The three kernel solvers at scale: time, memory and iterations.

usage: solvers.py [low_rank | exact | iterative | agreement | refusal | preconditioner | columns]...

"""

import time
import warnings
from functools import partial

import numpy as np
import zerovar as zv
from measuring import TRUTH, log_gamma, peak_flops, run_parts, timed, timed_with_memory

secf = partial(zv.secf, kernel=zv.Gaussian(3.0), whiten=False, mcse=False)


def measure(n, d, **options):
    seconds, megabytes, result = timed_with_memory(partial(secf, *log_gamma(n, d), **options))
    error = np.sqrt(np.mean((result.mean - TRUTH) ** 2))
    print(f"n = {n:,}, d = {d}, {options}: {seconds:.1f} s, {megabytes:.0f} MB, error {error:.1e}", flush=True)
    return seconds, result


def low_rank():
    peak = peak_flops()
    for n, mcse in [(10**5, False), (10**6, False), (10**5, True), (10**6, True), (10**7, False)]:
        seconds, _ = measure(n, 10, rank=1000, mcse=mcse)
        print(f"  {n * 1011**2 / seconds / peak:.0%} of peak, counting the normal equations alone")


def exact():
    measure(30_000, 10, solver="exact")


def iterative():
    _, result = measure(50_000, 10, solver="iterative", memory="2 GB")
    print({name: result.diagnostics[name] for name in ("rank", "ridge", "iterations", "residual")})


def agreement():
    _, iterative = measure(20_000, 10, solver="iterative", ridge=1e-3)
    _, expected = measure(20_000, 10, solver="exact", ridge=1e-3)
    print(f"{iterative.diagnostics['iterations']} iterations, {abs(iterative.mean - expected.mean).max():.0e} apart")


def refusal():
    start = time.perf_counter()
    try:
        measure(40_000, 10, solver="iterative", rank=500, ridge=1e-6)
    except zv.InputError as error:
        print(f"after {time.perf_counter() - start:.0f} s: {error}")


def preconditioner():
    """Rank 0 is block conjugate gradients with only the diagonal scaled out."""
    warnings.simplefilter("ignore", zv.ReliabilityWarning)
    solve = partial(secf, *log_gamma(5000, 3), ridge=1e-6)
    expected = solve(solver="exact").mean
    for rank in (0, 1250):
        seconds, result = timed(partial(solve, solver="iterative", rank=rank))
        iterations, residual = result.diagnostics["iterations"], result.diagnostics["residual"]
        print(
            f"rank {rank:4}: {iterations:4} iterations, {seconds:5.1f} s, residual {residual:.0e},",
            f"{abs(result.mean - expected).max():.0e} from exact",
            flush=True,
        )


def uniform_columns(x, s, rank, lengthscale):
    """The low-rank fit in NumPy, with the first draws as centres and a rational quadratic kernel."""
    y, t = x[:rank], s[:rank]
    z = (x * x).sum(1)[:, None] + (y * y).sum(1) - 2 * x @ y.T
    cross = (x * s).sum(1)[:, None] + (y * t).sum(1) - s @ y.T - x @ t.T
    k = 1 / (1 + z / lengthscale**2)
    slope = k / lengthscale**2
    design = np.c_[np.ones(len(x)), s, k * (s @ t.T + 2 * slope * (x.shape[1] + cross) - 8 * z * slope**2)]
    normal = design.T @ design
    return np.linalg.solve(normal + 1e-13 * np.diag(normal.diagonal()), design.T @ x)[0]


def columns():
    """The squared error with uniform columns, over that with the pivoted ones that zerovar uses."""
    for d in (2, 4, 10):
        lengthscale, errors = np.sqrt(2.0 * d), []
        for seed in range(20):
            x, s = log_gamma(20_000, d, seed=seed)
            pivoted = secf(x, s, kernel=zv.RationalQuadratic(lengthscale), rank=300).mean
            errors.append((np.array([uniform_columns(x, s, 300, lengthscale), pivoted]) - TRUTH) ** 2)
        uniform, pivoted = np.mean(errors, axis=(0, 2))
        print(f"d = {d:2}: uniform over pivoted {uniform / pivoted:.2f}", flush=True)


if __name__ == "__main__":
    run_parts(low_rank, exact, iterative, agreement, refusal, preconditioner, columns)

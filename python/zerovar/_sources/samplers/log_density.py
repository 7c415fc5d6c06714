"""Any sampler's draws, with no gradients at all: the gradient-free Stein operator."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from zerovar import _core
from zerovar._input.arrays import Floats, Layout, one_for_each_draw, table_of
from zerovar._input.chains import Chains
from zerovar._input.model import Record
from zerovar._runtime.errors import InputError
from zerovar._runtime.running import running
from zerovar._sources.samplers.gradient import check_finite, laid_out, named_columns, read_draws, read_names


def from_log_density(
    draws: Any,
    log_density: Any,
    *,
    surrogate: Callable[[Any], tuple[Any, Any]] | None = None,
    names: Sequence[str] | None = None,
    values: Mapping[str, Any] | None = None,
    threads: int | None = None,
    memory: float | str | None = None,
    progress: bool | None = None,
) -> Chains:
    """Stein control variates from the values of the log density, for `estimate`, `zvcv`, `cf` and `secf`.

    If u has mean zero under a surrogate density q, then (q/p) u has mean zero under the target p, and needs only the
    scores of q (Han and Liu, 2018). The gain is the larger the closer q is to p. The estimators warn if the ratios
    q/p are too uneven, and report their ``diagnostics["ratio_evenness"]``, which is 1 when q = p.

    Parameters
    ----------
    draws
        (n,), (n, d) or (chains, n, d), or a list of chains, on an unconstrained scale. For emcee,
        ``sampler.get_chain(discard=...).swapaxes(0, 1)``.
    log_density
        log p at each draw, up to a constant. For emcee, ``sampler.get_log_prob(discard=...).T``.
    surrogate
        From all draws, stacked as (n, d), to the pair of log q, up to a constant, and its gradient. Its tails should
        be no heavier than the target's. By default polynomials and radial functions are fitted to `log_density`, and
        each block of draws gets the fit to the others.
    names, values
        As for `from_gradient`.
    threads, memory, progress
        As for `estimate`.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.log(np.random.default_rng(0).gamma(2.0, size=2000))  # E[x] = 0.42278...
    >>> result = zv.estimate(zv.from_log_density(x, 2 * x - np.exp(x)))
    >>> print(result.mean.round(2), result.plain_mean.round(2))
    [0.42] [0.43]
    """
    started, (rows, points, shape) = time.perf_counter(), read_draws(draws)
    names = read_names(names, points.shape[1])
    if callable(log_density):
        raise InputError("`log_density` is a function. Pass its value at each draw, which the sampler has stored.")
    known = one_for_each_draw(log_density, "log_density", rows)
    check_finite(known[:, None], "`log_density` is", "Remove draws that lie outside the support, such as the first.")
    if surrogate is None:
        with running(threads, memory, progress) as limits:
            log_surrogate_ratios, scores = _core.fit_surrogate([points], [known[:, None]], rows.lengths, limits)
    else:
        log_surrogate, scores = _evaluate(surrogate, points, shape)
        log_surrogate_ratios = log_surrogate - known
    return Chains(
        laid_out(points, rows, shape),
        laid_out(scores.reshape(points.shape), rows, shape),
        named_columns(points, rows, shape, names) if values is None else values,
        parameter_names=names,
        log_surrogate_ratios=laid_out(log_surrogate_ratios, rows, ()),
        score_time=time.perf_counter() - started,
        _record=Record(laid_out(known, rows, ()), "from_log_density takes it only up to a constant.", "log_density"),
    )


def _evaluate(surrogate: Any, points: Floats, shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    pair = surrogate(points.reshape(-1, *shape).copy()) if callable(surrogate) else None
    if not (isinstance(pair, tuple | list) and len(pair) == 2):
        raise InputError("`surrogate` must be a function that returns two arrays: its log density, and the gradient.")
    rows = Layout((len(points),), by_chain=False)
    log_surrogate = one_for_each_draw(pair[0], "surrogate(draws)[0]", rows)
    scores = table_of(pair[1], "surrogate(draws)[1]", rows)[0][0].astype(np.float64)
    if scores.shape != points.shape:
        raise InputError(
            f"`surrogate` gave gradients of shape {scores.shape}. Return one derivative for each coordinate."
        )
    check_finite(np.c_[log_surrogate, scores], "`surrogate` gave", "Make its density positive at every draw.")
    return log_surrogate, scores

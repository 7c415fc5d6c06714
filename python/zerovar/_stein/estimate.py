"""The default estimator."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, cast

from zerovar import _core
from zerovar._input.data import Data
from zerovar._input.inputs import Inputs, loaded_if_small
from zerovar._result.building import build_estimate
from zerovar._result.estimate import Estimate
from zerovar._runtime.options import flag, one_of
from zerovar._runtime.running import running
from zerovar._sources.dispatch import budget_left, read_arguments
from zerovar._stein.prepared import cache_of

Effort: TypeAlias = Literal["low", "medium", "high"]


class _Unasked(str):
    """Equal to its text, but told by its type from the same text that a caller passes."""


USUAL_EFFORT = cast(Effort, _Unasked("medium"))


@dataclass(frozen=True)
class AutoOptions:
    """Which families the core tries, and how hard. Each family sizes its own candidates."""

    effort: str
    #: The names of the families that are left out.
    without: tuple[str, ...] = ()
    #: The gain from which an integrand gets no costly kernel fit, if there is one.
    ample_gain: float | None = None
    #: Where the core keeps what it learns, if the chains are prepared.
    cache: _core.Cache | None = None
    #: The sampler's time, if the core may spend a part of it on a higher effort.
    sampling_seconds: float | None = None

    @staticmethod
    def of(effort: object, inputs: Inputs) -> "AutoOptions":
        source = inputs.integrands.source
        seconds = source.sampling_time if source and isinstance(effort, _Unasked) else None
        name = one_of(effort, "effort", ("low", "medium", "high"))
        return AutoOptions(name, cache=cache_of(source), sampling_seconds=seconds)


def estimate(
    draws: Any,
    scores: Any = None,
    values: Any = None,
    *,
    var_names: str | Sequence[str] | None = None,
    log_weights: Any = None,
    noisy_scores: bool = False,
    effort: Effort = USUAL_EFFORT,
    threads: int | None = None,
    memory: float | str | None = None,
    progress: bool | None = None,
    seed: int = 0,
) -> Estimate:
    """Posterior expectations with control variates, and with nothing to tune.

    It fits Stein elimination, which finds a hierarchical posterior's structure in its scores, and Stein polynomials and
    kernels (see `zvcv` and `secf`) where those can win. It returns Σ wₖ μₖ, where the weight of estimate μₖ falls as
    the cube of its loss on held-out blocks of draws. South and Sutton, *Control Variates for MCMC*, review the last
    two. If the scores fail `check_scores`, it warns and returns the plain average.

    Parameters
    ----------
    draws
        (n,), (n, d) or (chains, n, d), a list of (n, d) chains, a data frame, or a dict of arrays. They must be on an
        unconstrained scale. Memory-mapped float arrays are read in place, and Dask arrays by Dask's workers. A
        sampler's own fit, the paths of Stan's files, or a `Chains` stands in for the first three arguments.
    scores
        The gradient of the log density at each draw, Jacobian included, in the same shape. Labelled columns are
        matched by their labels.
    values
        The integrands: an array with the draws' leading axes and any trailing shape, a dict of such arrays, or a
        function that is called once with all chains stacked as (n, d) and returns either. That function sees the
        unconstrained draws; `Chains.derive` gives one the named values. The draws by default.
    var_names
        As for `summary`.
    log_weights
        The logarithm of each draw's importance weight, up to a constant. The scores are then those of the target.
    noisy_scores
        True if the scores are only unbiased estimates, as from SGLD. Every fit is then cross-fitted, and weighed by
        its long-run variance.
    effort
        Trades time for accuracy. It matters from about a thousand draws. If none is passed, a fit that gains little
        gets "high" where that is expected to take under half of its `Chains.sampling_time`. `diagnostics["effort"]`
        says which was used.
    threads
        By default RAYON_NUM_THREADS, or else every core. It does not change the result.
    memory
        The budget beyond the inputs: bytes, or a size such as "2 GB". By default half of what is available, within
        any container limit.
    progress
        Whether calls longer than a second show a progress bar. By default they do on a terminal or in a notebook.
    seed
        For the random choice of kernel columns, which large samples need.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.log(np.random.default_rng(0).gamma(2.0, size=200))  # E[x] = 0.42278...
    >>> result = zv.estimate(x, 2.0 - np.exp(x))
    >>> print(result.mean.round(3), result.plain_mean.round(3))
    0.423 0.401
    """
    inputs = read_arguments(draws, scores, values, log_weights, var_names=var_names, memory=memory, lazy=True)
    inputs = loaded_if_small(inputs)
    # The spectral fits that noisy scores call for read the draws in order.
    data = Data.of(inputs, noisy_scores, noisy_scores=flag(noisy_scores, "noisy_scores"))
    options = AutoOptions.of(effort, inputs)
    with running(threads, budget_left(memory, inputs), progress, seed) as limits:
        report = _core.estimate(data, options, limits)
    return build_estimate(report, inputs.integrands)

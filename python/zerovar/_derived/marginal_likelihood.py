"""The marginal likelihood from one fit, and Bayes factors."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from zerovar import _core
from zerovar._derived.evaluation import Evaluation, Unrolling, points_of
from zerovar._derived.refine import sampled_chains
from zerovar._input.arrays import Floats, one_for_each_draw, stacked
from zerovar._input.chains import Chains
from zerovar._input.data import Data
from zerovar._input.fresh import fresh_of
from zerovar._input.inputs import Inputs, read_inputs
from zerovar._input.labels import listing
from zerovar._input.model import Model
from zerovar._result.building import named_diagnostics
from zerovar._result.estimate import COLUMNS, Estimate, shaped
from zerovar._result.table import LOG_BAYES_FACTOR, LOG_MARGINAL_LIKELIHOOD
from zerovar._runtime.errors import InputError, warn
from zerovar._runtime.options import optional_integer
from zerovar._runtime.running import running
from zerovar._sources.dispatch import as_chains, with_model
from zerovar._sources.record import uncertainty
from zerovar._sources.samplers.log_density import from_log_density
from zerovar._stein.estimate import AutoOptions, Effort

#: The draws at which a model is compared with log densities that were passed beside it.
_COMPARED = 8
#: The name that `log_evidence` gives the same quantity.
_OF_LADDERS = "log_evidence"


def log_marginal_likelihood(
    draws: Any,
    scores: Any = None,
    log_densities: Any = None,
    *,
    model: Any = None,
    evaluations: int | None = None,
    effort: Effort = "medium",
    threads: int | None = None,
    memory: float | str | None = None,
    progress: bool | None = None,
    seed: int = 0,
) -> Estimate:
    """log Z, for the marginal likelihood Z = ∫ p(y | θ) p(θ) dθ, from the draws of one fit.

    The map of Stein elimination is a normalised density q near the posterior p̃/Z. So the stored log densities give
    1/Z = E[q/p̃] (Gelfand and Dey, 1994), where each half of the chains takes the map of the other. A model allows
    bridge sampling between the chains and fresh draws from q (Meng and Wong, 1996), which is more precise, and holds in
    a funnel's neck. It warns of a poor map, heavy-tailed ratios, a tail that the chains missed and separated modes.

    **The log density must hold every constant** of the prior and the likelihood, and the prior must be proper. A value
    that lacks one looks just as precise. The adapters see to that, or refuse.

    Parameters
    ----------
    log_densities
        log p̃ at each draw, Jacobian included, or the name of a value that holds it. With these, `scores` may be left
        out. For Stan's files alone, "lp__" states that this column is whole. By default they are the sampler's record.
    model
        A `Model`, which needs no scores, or the PyMC or Bambi model of a trace. Unless `log_densities` are given, it is
        by default the one that the adapter attached.
    evaluations
        The points at which the model is evaluated: by default 3.5 for each draw. With 0 the record alone is used.
    draws, scores, effort, threads, memory, progress, seed
        As for `estimate`. Dask arrays are loaded.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.log(np.random.default_rng(0).gamma(4.0, size=(4, 500, 1)))  # Z is Γ(4), which is 6
    >>> result = zv.log_marginal_likelihood(x, 4 - np.exp(x), (4 * x - np.exp(x))[..., 0])
    >>> print(np.exp(result.mean).round(2))
    6.0
    """
    if scores is None and log_densities is not None and not isinstance(draws := _as_fit(draws, model), Chains):
        draws = from_log_density(draws, log_densities, threads=threads, memory=memory, progress=progress)
    chains = with_model(draws, scores, model)
    if fresh := fresh_of(chains):
        if log_densities is not None and not isinstance(log_densities, str):
            raise InputError("`log_densities` was given, but `draws` are refined. Pass the chains that were sampled.")
        chains = replace(sampled_chains(fresh), model=chains.model)
    inputs, points = read_inputs(chains, None, None), points_of(chains)
    unrolling = Unrolling.of(chains, points)
    if not unrolling.is_invertible:
        raise InputError(
            "`draws` has an angle whose density may jump where its circle closes, which no map follows. Give the "
            "adapter the model, or sample the angle on an unconstrained scale."
        )
    is_stated = model is None and log_densities is not None
    doubts = list(chains.model._check_constants()) if chains.model and not is_stated else []
    source: Any
    if chains.model and not is_stated and optional_integer(evaluations, "evaluations", 0) != 0:
        source = Evaluation(chains.model, points.shape[1], unrolling, evaluations)
        if log_densities is not None:
            doubts += _differences(chains.model, points, _stored(chains, inputs, log_densities))
    elif evaluations:
        raise InputError("`evaluations` was given, but there is no `model` to evaluate. Pass one, or leave it out.")
    else:
        source = _stored(chains, inputs, log_densities) + unrolling.log_jacobians(stacked(inputs.draws))
    with running(threads, memory, progress, seed) as limits:
        report = _core.log_marginal_likelihood(Data.of(inputs), source, AutoOptions.of(effort, inputs), limits)

    untimed = replace(inputs.integrands, spoiled=(), source=replace(chains, sampling_time=None))
    diagnostics = named_diagnostics(report, untimed)
    for doubt in doubts:
        diagnostics["warnings"].append(doubt)
        warn(doubt)
    return _scalar(LOG_MARGINAL_LIKELIHOOD, {name: report[name][0] for name in COLUMNS}, report["method"], diagnostics)


def log_bayes_factor(first: Any, second: Any) -> Estimate:
    """log Z₁ − log Z₂, the log Bayes factor for the `first` model over the `second` (Kass and Raftery, 1995).

    Each is a fit, or a result of `log_marginal_likelihood` or `log_evidence`. They must be of the same data, on
    the same scale, and from independent runs: the mcse is √(e₁² + e₂²). The printed result gives the factor itself too.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(size=(2, 1000))
    >>> narrow = zv.log_marginal_likelihood(x[0], -x[0], -x[0] ** 2 / 2)
    >>> wide = zv.log_marginal_likelihood(3 * x[1], -x[1] / 3, -x[1] ** 2 / 2)
    >>> print(np.exp(zv.log_bayes_factor(wide, narrow).mean).round(3))
    3.0
    """
    pair = {"first": _evidence_of(first, "first"), "second": _evidence_of(second, "second")}
    one, other = pair.values()
    mcse, plain_mcse = math.hypot(one.mcse, other.mcse), math.hypot(one.plain_mcse, other.plain_mcse)
    columns = {
        "mean": one.mean - other.mean,
        "mcse": mcse,
        "plain_mean": one.plain_mean - other.plain_mean,
        "plain_mcse": plain_mcse,
        "variance_reduction": (plain_mcse / mcse) ** 2 if mcse else 1.0,
        "ess": np.minimum(one.ess, other.ess),
    }
    diagnostics = {
        "log_marginal_likelihoods": np.array([one.mean, other.mean]),
        "constant": [],
        "warnings": [
            f"In the {name} model: {own}" for name, part in pair.items() for own in part.diagnostics["warnings"]
        ],
    }
    return _scalar(LOG_BAYES_FACTOR, columns, "; ".join(dict.fromkeys([one.method, other.method])), diagnostics)


def _as_fit(draws: Any, model: Any) -> Any:
    """`Chains` if the `draws` are a sampler's fit."""
    return as_chains(draws) if model is None or isinstance(model, Model) else with_model(draws, None, model)


def _evidence_of(given: Any, name: str) -> Estimate:
    if isinstance(given, Estimate) and given.names in ([LOG_MARGINAL_LIKELIHOOD], [_OF_LADDERS]):
        return given
    if isinstance(given, Estimate) or not isinstance(chains := as_chains(given), Chains):
        raise InputError(f"`{name}` is neither a fit nor a marginal likelihood. Pass log_marginal_likelihood's result.")
    return log_marginal_likelihood(chains)


def _stored(chains: Chains, inputs: Inputs, given: Any) -> Floats:
    """The log densities that were `given` or named, or else the sampler's record if it is whole."""
    record = chains._record
    if isinstance(given, str):
        named = dict(chains._named()) | ({record.name: record.log_densities} if record and record.name else {})
        if given not in named:
            raise InputError(f"`log_densities` is {given!r}. Pass an array, or one of {listing(reversed(named))}.")
        given = named[given]
    elif given is None:
        if record is None:
            raise InputError(
                "`log_densities` is needed, since these draws have no record of them. Pass the log density at each "
                "draw with all of its constants, or a `model`."
            )
        if record.doubt:
            statement = f'log_densities="{record.name}"' if record.name else "them as `log_densities`"
            raise InputError(
                f"{record.doubt} If the priors are proper and the stored log densities whole, say so by passing "
                f"{statement}."
            )
        given = record.log_densities
    return one_for_each_draw(given, "log_densities", inputs.rows)


def _differences(model: Model, points: Floats, stored: Floats) -> list[str]:
    """A warning if the `model` does not give the log densities that were `stored`."""
    rows = np.linspace(0, len(points) - 1, _COMPARED).astype(int)
    plain = Evaluation(replace(model, scores=None), points.shape[1], Unrolling({}, {}), None)
    computed = plain.evaluate(points[rows].ravel(), False)[0]
    gaps = computed - stored[rows]
    if not np.median(np.abs(gaps) - uncertainty(computed, stored[rows])) > 0:
        return []
    return [
        f"`model` and `log_densities` differ by about {np.median(gaps):.6g}, so one of them lacks a constant. The "
        "result is that of `model`."
    ]


def _scalar(name: str, columns: dict[str, Any], method: str, diagnostics: dict[str, Any]) -> Estimate:
    arrays = shaped({column: np.array([number], dtype=np.float64) for column, number in columns.items()}, ())
    return Estimate(
        **arrays, names=[name], method=method, diagnostics=diagnostics, _variables={name: ()}, _quantity=name
    )

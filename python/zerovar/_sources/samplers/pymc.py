"""A PyMC trace as `Chains`, with scores computed from the model."""

import sys
import time
from typing import Any

import numpy as np

from zerovar._input.arrays import Floats
from zerovar._input.chains import Chains
from zerovar._input.labels import listing, printable
from zerovar._runtime.errors import InputError
from zerovar._runtime.optional import require
from zerovar._sources.record import matches_record, relative_rounding, warn_of_no_record
from zerovar._sources.samplers.bambi import as_sampled, is_bambi, pymc_model
from zerovar._sources.samplers.batched import Batched
from zerovar._sources.samplers.common import discrete_error, explained, flat_names
from zerovar._sources.samplers.gradient import check_finite
from zerovar._sources.samplers.pymc_density import PymcDensity
from zerovar._sources.samplers.pymc_labels import in_model_order
from zerovar._sources.samplers.pymc_model import with_pymc_model
from zerovar._sources.samplers.seams import continuity
from zerovar._sources.samplers.traces import Trace

#: Statistics of other step methods. Beside one of those, NUTS records the log density of a half-updated draw.
_OTHER_STEPS = ("accept", "accepted", "nstep_in")
#: What to pass in place of a trace that another library made, by a word in that library's name.
_OTHER_SOURCES = {
    "numpyro": "Pass the numpyro.infer.MCMC itself, which can be pickled",
    "stan": "Pass the fit or its CSV files to read_stan",
    "blackjax": "Pass the sampler's states to from_blackjax",
    "emcee": "Pass its draws to from_gradient or from_log_density",
    "nutpie": "Sample with store_gradient=True and store_unconstrained=True",
}


def from_pymc(trace: Any, model: Any = None, *, progress: bool | None = None) -> Chains:
    """Transform the draws of `pymc.sample`, and evaluate the gradient of the model's log density at each.

    The integrands are the free variables and the deterministics, with their dimensions and coordinates. Inside
    ``with model:`` the model need not be passed. It must still hold the data that it was sampled with, so its log
    density is compared with the trace's record. For a Bambi fit pass Bambi's own model, and the results are on Bambi's
    scale. The chains keep the model, with the data that it has now. `progress` is as in `from_gradient`.

    Examples
    --------
    >>> import pymc as pm, zerovar as zv  # doctest: +SKIP
    >>> with pm.Model():  # doctest: +SKIP
    ...     rate = pm.Gamma("rate", 3, 2)
    ...     chains = zv.from_pymc(pm.sample(500, tune=500, chains=2, cores=1, random_seed=1, progressbar=False))
    >>> float(zv.estimate(chains)["rate"].mean.round(3))  # doctest: +SKIP
    1.5
    """
    read = Trace(trace)
    with explained("Computing the scores of `model`", "Pass the model that was sampled, with the data that it had."):
        built, variables = _model_and_variables(read, model)
        if discrete := [variable.name for variable in built.free_RVs if not variable.dtype.startswith("float")]:
            raise discrete_error(discrete)
        started = time.perf_counter()
        parameters, rounding = _unconstrained(built, read, variables)
        points = np.hstack([array.reshape(len(array), -1) for array in parameters.values()])
        density = PymcDensity(built, [array.shape[1:] for array in parameters.values()], points)
        log_densities, scores = density(points, progress)
        # Rounding moves each coordinate by an amount that its score turns into log density.
        slack = 4 * rounding * (np.abs(scores) * (1 + np.abs(points))).sum(axis=1)
        doubts = _check_same_model(read, log_densities, slack)
        check_finite(scores, "The gradient is", "Check that `model` is the one that was sampled.")
        is_angle = np.repeat([_is_angle(built, own) for own in built.free_RVs], density.sizes)
        angles = continuity(density, points, np.flatnonzero(is_angle).tolist())
    chains = read.chains(
        read.layout.arranged(points),
        read.layout.arranged(scores.astype(np.float64)),
        doubts,
        parameter_names=flat_names({name: array[None] for name, array in parameters.items()}),
        score_time=time.perf_counter() - started,
        _angles=angles,
    )
    logs = read.layout.arranged(log_densities.astype(np.float64))
    return with_pymc_model(chains, read, model if is_bambi(model) else built, density, logs)


def model_in_context() -> Any:
    return pymc.Model.get_context(error_if_none=False) if (pymc := sys.modules.get("pymc")) else None


def _model_and_variables(trace: Trace, model: Any) -> tuple[Any, dict[str, Any]]:
    """The PyMC model, and the trace's xarray variables as it sampled them."""
    if is_bambi(model):
        built = pymc_model(model)
        ordered = {name: in_model_order(built, name, own, must_be_whole=False) for name, own in trace.variables.items()}
        return built, as_sampled(model, ordered)
    if trace.attribute("modeling_interface") == "bambi":
        raise InputError("Bambi changed this trace after sampling. Pass its own model: from_pymc(trace, bambi_model).")
    model = model_in_context() if model is None else model
    if model is not None and isinstance(model, require("pymc", "from_pymc").Model):
        return model, trace.variables
    library = str(trace.attribute("inference_library"))
    way_out = next((advice for word, advice in _OTHER_SOURCES.items() if word in library.lower()), None)
    # PyMC can sample with other libraries, and then records its own tuning.
    if way_out and model is None and trace.attribute("tuning_steps") is None:
        unless = " Or, for a PyMC model, pass it to from_nutpie." * ("nutpie" in library)
        raise InputError(f"This trace is from {printable(library)}, and holds no gradients. {way_out}.{unless}")
    raise InputError("`model` is needed for the gradients. Call from_pymc(trace, model), or work inside `with model:`.")


def _unconstrained(model: Any, trace: Trace, posterior: dict[str, Any]) -> tuple[dict[str, Any], float]:
    """The rows of each value variable, in the order of the model's free variables, and their relative rounding."""

    def rows(name: str, array: Any) -> Any:
        return trace.rows(in_model_order(model, name, array))

    variables = {model.rvs_to_values[variable].name: variable for variable in model.free_RVs}
    known = {name: rows(name, posterior[name]) for name in variables if name in posterior}
    for name in variables.keys() - known.keys():
        stored = trace.matched(name, "unconstrained_posterior")
        if stored is not None and np.isfinite(own := rows(name, stored)).all():
            known[name] = own
    given = dict(known)
    if wanted := {name: variable for name, variable in variables.items() if name not in known}:
        if missing := [variable.name for variable in model.free_RVs if variable.name not in posterior]:
            raise InputError(
                f"The trace has no draws of {listing(missing)}. Pass its own model, and keep all var_names."
            )
        given = {variable.name: rows(variable.name, posterior[variable.name]) for variable in model.free_RVs}
    if gaps := [name for name, array in given.items() if np.isnan(array).any()]:
        raise InputError(f"{listing(gaps)} is NaN in draws that other variables have. Remove those draws as a whole.")
    if wanted:
        known |= zip(wanted, _forward(model, list(wanted.values()), list(given.values())), strict=True)
    if lost := [name for name in wanted if not np.isfinite(known[name]).all()]:
        raise InputError(
            f"Draws of {listing(lost)} lie on or outside their bounds. If they were rounded there, sample with "
            "idata_kwargs={'include_transformed': True}."
        )
    rounding = max(relative_rounding(array) for array in given.values() if array.size)
    return {name: known[name] for name in variables}, rounding


def _forward(model: Any, wanted: list[Any], arrays: list[Any]) -> list[Any]:
    """The transforms of the `wanted` variables. A bound may be another variable, so all of them are inputs."""
    outputs = [model.rvs_to_transforms[own].forward(own, *own.owner.inputs) for own in wanted]
    inputs = [variable.type() for variable in model.free_RVs]
    outputs = require("pytensor", "from_pymc").graph.clone_replace(
        outputs, dict(zip(model.free_RVs, inputs, strict=True))
    )
    try:
        return Batched(inputs, outputs)(arrays)
    except (TypeError, ValueError) as error:
        raise _other_model(f"the shapes differ: {str(error).strip().splitlines()[0]}") from None


def _is_angle(model: Any, variable: Any) -> bool:
    transform = model.rvs_to_transforms[variable]
    if transform is None:
        return getattr(variable.owner.op, "name", None) == "vonmises"
    return getattr(transform, "name", None) == "circular"


def _check_same_model(trace: Trace, log_densities: Floats, slack: Floats) -> tuple[str, ...]:
    """Catches data that was set after sampling. Returns the warning if that cannot be told."""
    record = next((own for name in ("lp", "logp") if (own := trace.matched(name)) is not None), None)
    is_usable = record is not None and record.ndim == 2 and all(trace.matched(own) is None for own in _OTHER_STEPS)
    if not is_usable or np.isnan(recorded := trace.rows(record)).all():
        return warn_of_no_record("The trace")
    if not matches_record(log_densities, recorded, slack):
        raise _other_model("its log density differs from the one recorded for the same chain and draw")
    return ()


def _other_model(evidence: str) -> InputError:
    return InputError(
        f"`model` is not the one that was sampled ({evidence}). Pass that one, and undo any pymc.set_data first."
    )

"""A NumPyro run as `Chains`."""

import operator
import time
from dataclasses import replace
from typing import Any

import numpy as np

from zerovar._input.chains import Chains
from zerovar._input.labels import default_dims, listing
from zerovar._runtime.errors import InputError, warn
from zerovar._runtime.optional import require
from zerovar._sources.constants import Constants
from zerovar._sources.record import ROUNDINGS, arithmetic_noise, effect_of_rounding, matches_record, warn_of_no_record
from zerovar._sources.samplers.attached import Landmarks, Unusable
from zerovar._sources.samplers.common import assemble, discrete_error, explained, flat_names, flatten
from zerovar._sources.samplers.jax_model import JaxModel
from zerovar._sources.samplers.numpyro_constants import constants_of
from zerovar._sources.samplers.pytrees import check_continuous, flat, map_draws, named_leaves, on_rows
from zerovar._sources.samplers.seams import continuity

#: So many draws so near one side of ±π, with none at the other, are no chance.
_CROWD, _NEAR_SEAM = 12, 0.15


def from_numpyro(mcmc: Any) -> Chains:
    """Take the draws of a `numpyro.infer.MCMC` that has run, with its sample and deterministic sites as integrands.

    The scores are minus the gradient of the potential energy. They are computed from the model, unless the run had
    ``extra_fields=("z_grad", "z.<site>", ...)`` with every latent site. The model must still have the data that it
    was sampled with, so its potential energy is compared with the run's record. Plates name the dimensions.

    Examples
    --------
    >>> import jax, numpyro, zerovar as zv  # doctest: +SKIP
    >>> def model():
    ...     numpyro.sample("rate", numpyro.distributions.Gamma(3, 2))
    >>> mcmc = numpyro.infer.MCMC(
    ...     numpyro.infer.NUTS(model), num_warmup=200, num_samples=500, progress_bar=False
    ... )  # doctest: +SKIP
    >>> mcmc.run(jax.random.key(0))  # doctest: +SKIP
    >>> float(zv.estimate(zv.from_numpyro(mcmc))["rate"].mean.round(3))  # doctest: +SKIP
    1.5
    """
    if not hasattr(mcmc, "get_extra_fields") or getattr(mcmc, "_states", None) is None:
        raise InputError("`mcmc` must be a numpyro.infer.MCMC whose run method has been called. Pass that object.")
    jax = require("jax", "from_numpyro")
    samples = jax.device_get(mcmc.get_samples(group_by_chain=True))
    fields = mcmc.get_extra_fields(group_by_chain=True)
    model = getattr(mcmc.sampler, "model", None) or getattr(mcmc.sampler, "_model", None)
    if type(mcmc.sampler).__name__ == "HMCECS":
        raise InputError("HMCECS samples with subsets of the data, so its gradients are not exact. Use NUTS.")
    started = time.perf_counter()
    with explained("Computing the scores of `mcmc`", 'Run it again with extra_fields=("z_grad", "z.<site>", ...).'):
        own = None if model is None else _Model(model, mcmc)
        draws, dims = _draws(mcmc, own, samples, fields)
        if "z_grad" in fields:
            energies, gradients, doubts = fields.get("potential_energy"), fields["z_grad"], tuple[str, ...]()
        else:
            energies, gradients, doubts = _gradients(mcmc, own, draws, fields)
        angles = _angles(mcmc, own, draws)
        doubts += _halted_at_the_seam(own, samples)
    parameters = named_leaves(draws)
    chains = assemble(
        flatten(parameters),
        -flat(gradients),
        named_leaves(samples),
        fields.get("diverging"),
        doubts,
        parameter_names=flat_names(parameters),
        dims=dims,
        score_time=time.perf_counter() - started,
        _angles=angles,
    )
    return _with_model(chains, mcmc, own, draws, None if energies is None else -np.asarray(energies))


def _with_model(chains: Chains, mcmc: Any, model: "_Model | None", draws: Any, log_densities: Any) -> Chains:
    last = np.ravel(getattr(mcmc.last_state, "potential_energy", ()))
    if log_densities is None and len(last) == len(chains.draws):
        landmarks = Landmarks.last_of(chains, -last)
    else:
        landmarks = Landmarks.of(chains, log_densities)
    try:
        with explained("Reading the model of `mcmc`", "Pass a zerovar.Model as model=."):
            constants = Constants() if model is None else constants_of(model.first_sites(mcmc.sampler, draws))
            if model is not None:  # the user may write to NumPy's arrays
                model.args, model.kwargs = _copied((model.args, model.kwargs))
            constrain = mcmc.sampler.postprocess_fn(*((model.args, model.kwargs) if model else ((), {})))
            density = _Potential(mcmc, model).negated
            evaluator = JaxModel(landmarks, constants, draws, density, mcmc.postprocess_fn or constrain, "x")
    except InputError as error:
        return replace(chains, model=Unusable(str(error)).as_model())
    record = None if log_densities is None else constants.record(log_densities, "potential_energy")
    return replace(chains, model=evaluator.as_model(), _record=record)


class _Model:
    """A model with the arguments of its run."""

    def __init__(self, model: Any, mcmc: Any) -> None:
        self._model = model
        # NumPyro has no public way to ask for these.
        self.args, self.kwargs = mcmc._args, mcmc._kwargs
        #: The trace at the first draw, if reading the draws took one.
        self.traced: Any = None
        #: The latent sites that are angles, once the draws have been read.
        self.circular_sites: list[str] = []

    @property
    def _numpyro(self) -> Any:
        return require("numpyro", "from_numpyro")

    def first_sites(self, sampler: Any, draws: Any) -> Any:
        first = {name: array[0, 0] for name, array in draws.items()}
        return self.traced or self.sites(sampler.postprocess_fn(self.args, self.kwargs)(first))

    def sites(self, point: dict[str, Any]) -> Any:
        handlers = self._numpyro.handlers
        # A scan indexes its sites' values with a tracer, which NumPy's arrays refuse.
        point = {name: require("jax", "from_numpyro").numpy.asarray(value) for name, value in point.items()}
        fixed = handlers.substitute(handlers.seed(self._model, 0), data=point)
        return handlers.trace(fixed).get_trace(*self.args, **self.kwargs)

    def unconstrain(self, point: dict[str, Any]) -> dict[str, Any]:
        # The model is traced at each point, since one site's support may depend on another's value.
        sites, bijection = self.sites(point), self._numpyro.distributions.biject_to
        return {name: bijection(sites[name]["fn"].support).inv(value) for name, value in point.items()}

    def potential(self, *, is_forward: bool) -> Any:
        return self._numpyro.infer.util.initialize_model(
            require("jax", "from_numpyro").random.key(0),
            self._model,
            model_args=self.args,
            model_kwargs=self.kwargs,
            forward_mode_differentiation=is_forward,
            validate_grad=False,
        ).potential_fn


def _copied(given: Any) -> Any:
    if type(given) in (tuple, list):
        return type(given)(map(_copied, given))
    if type(given) is dict:
        return {key: _copied(item) for key, item in given.items()}
    return given.copy() if isinstance(given, np.ndarray) else given


class _Potential:
    """From one unconstrained point to the potential energy and its gradient. It does not keep the run."""

    def __init__(self, mcmc: Any, model: _Model | None) -> None:
        self._is_forward = bool(getattr(mcmc.sampler, "_forward_mode_differentiation", False))
        if model is None:
            self._energy = mcmc.sampler._potential_fn
        elif generator := getattr(mcmc.sampler, "_potential_fn_gen", None):
            self._energy = generator(*model.args, **model.kwargs)
        else:
            self._energy = model.potential(is_forward=self._is_forward)

    def __call__(self, point: Any) -> tuple[Any, Any]:
        jax, energy = require("jax", "from_numpyro"), self._energy
        return (energy(point), jax.jacfwd(energy)(point)) if self._is_forward else jax.value_and_grad(energy)(point)

    def negated(self, point: Any) -> Any:
        """The log density and the scores."""
        return require("jax", "from_numpyro").tree.map(operator.neg, self(point))


def _gradients(mcmc: Any, model: _Model | None, draws: Any, fields: dict[str, Any]) -> tuple[Any, Any, tuple[str, ...]]:
    """The potential and its gradient at each draw, once it is shown to be the one that was sampled; and any warning."""
    jax, last, potential = require("jax", "from_numpyro"), mcmc.last_state, _Potential(mcmc, model)
    # Each chain's last state is always kept, with its point as it was sampled.
    if np.size(getattr(last, "potential_energy", ())) != len(jax.tree.leaves(draws)[0]):
        energies, gradients = map_draws(potential, draws)
        return energies, gradients, warn_of_no_record("The run")
    both = jax.tree.map(lambda every, own: np.concatenate([every, own], axis=1), draws, _last(mcmc, last.z))
    energies, gradients = map_draws(potential, both)
    points, slopes = flat(both), flat(gradients)
    rounding = effect_of_rounding(points, slopes)[:, :-1]

    # Another compilation rounds the data's constant terms differently, so a constant gap is left to the gradient.
    has_gradient = getattr(last, "z_grad", None) is not None

    def has_its_energies(noise: float) -> bool:
        return matches_record(energies[:, -1], last.potential_energy, noise, has_offset=has_gradient) and (
            "potential_energy" not in fields
            or matches_record(energies[:, :-1], fields["potential_energy"], rounding + noise)
        )

    is_same = has_its_energies(0.0) or has_its_energies(
        arithmetic_noise(on_rows(potential, draws), points[0, -1], energies.dtype)
    )
    if is_same and has_gradient:
        is_same = _has_last_gradient(points[:, -1:], slopes, flat(_last(mcmc, last.z_grad)))
    if not is_same:
        raise InputError(
            "The model of `mcmc` is not the one that was sampled: its potential energy differs from the recorded one. "
            'Restore the data that it had, or run it with extra_fields=("z_grad",).'
        )
    return energies[:, :-1], jax.tree.map(lambda leaf: leaf[:, :-1], gradients), ()


def _has_last_gradient(points: Any, gradients: Any, recorded: Any) -> bool:
    """In float32, a gradient shows a change in large data that the energy is too coarse for."""
    spread, eps = gradients.std(axis=(0, 1), dtype=np.float64), np.finfo(gradients.dtype).eps
    # A score's variance is the mean curvature, which turns the rounding of a point into that of its gradient.
    allowed = np.sqrt(ROUNDINGS * eps) * (spread + np.abs(recorded)) + ROUNDINGS * eps * spread**2 * (1 + abs(points))
    return bool((np.abs(gradients[:, -1:] - recorded) <= allowed + ROUNDINGS * eps).all())


def _angles(mcmc: Any, model: _Model | None, draws: Any) -> dict[int, bool]:
    """The columns of the sites that CircularReparam made."""
    leaves = named_leaves(draws)
    is_angle = np.repeat([name.endswith("_unwrapped") for name in leaves], [own[0, 0].size for own in leaves.values()])
    if not is_angle.any():
        return {}
    return continuity(on_rows(_Potential(mcmc, model), draws), flat(draws)[0], np.flatnonzero(is_angle).tolist())


def _halted_at_the_seam(model: _Model | None, samples: Any) -> tuple[str, ...]:
    """Without CircularReparam an angle has walls at ±π, so a chain may see only the part on one side of them."""
    halted = []
    for name in model.circular_sites if model else ():
        crowds = [(side * samples[name] > np.pi - _NEAR_SEAM).sum(axis=1) for side in (1, -1)]
        halted += [name] * bool(((np.maximum(*crowds) >= _CROWD) & (np.minimum(*crowds) == 0)).any())
    if not halted:
        return ()
    message = (
        f"The draws of the angle {listing(halted)} pile up at ±π, which the sampler could not pass, so they miss part "
        "of the posterior and the error bars leave that out. Sample with numpyro.infer.reparam.CircularReparam."
    )
    warn(message)
    return (message,)


def _last(mcmc: Any, tree: Any) -> Any:
    """A part of the last state, with the leading axes (chains, 1)."""
    index = (None, None) if mcmc.num_chains == 1 else (slice(None), None)
    return require("jax", "from_numpyro").tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def _draws(mcmc: Any, model: _Model | None, samples: Any, fields: dict[str, Any]) -> tuple[Any, dict[str, list[str]]]:
    """The unconstrained draws, and the dimensions of the sites."""
    last = getattr(mcmc.last_state, "z", None)
    latent = list(last) if isinstance(last, dict) else []
    stored = {name: fields[f"z.{name}"] for name in latent if f"z.{name}" in fields}
    is_stored = 0 < len(stored) == len(latent)
    if model is not None and mcmc.postprocess_fn is None:
        return _from_model(model, samples, latent, stored if is_stored else None)
    if is_stored or mcmc.postprocess_fn is None:
        draws, dims = stored if is_stored else samples, {}
    else:
        draws, dims = _before_postprocessing(mcmc, model, samples, latent)
    check_continuous(draws)
    return draws, dims


def _before_postprocessing(mcmc: Any, model: _Model | None, samples: Any, latent: list[str]) -> Any:
    """As `_draws`, if the user's postprocess_fn left the sites as they were, or constrained them as the model does."""
    jax = require("jax", "from_numpyro")

    def agree(one: Any, other: Any) -> bool:
        shapes = [jax.tree.map(np.shape, tree) for tree in (one, other)]
        return shapes[0] == shapes[1] and np.allclose(flat(one), flat(other), rtol=1e-4, atol=1e-5)

    def sites(tree: Any) -> Any:
        return {name: tree[name] for name in latent} if latent else tree

    if not latent or (isinstance(samples, dict) and set(latent) <= set(samples)):
        # Points on both sides of the draws show up functions such as abs, which leave their own results alone.
        last = _last(mcmc, mcmc.last_state.z)
        probes = jax.tree.map(lambda leaf: np.concatenate([leaf, -leaf, leaf + 10, leaf - 10], axis=1), last)
        if agree(sites(map_draws(mcmc.postprocess_fn, probes)), probes):
            return sites(samples), {}
        functions = mcmc.postprocess_fn, mcmc.sampler.postprocess_fn(mcmc._args, mcmc._kwargs)
        if model and agree(*(sites(map_draws(function, probes)) for function in functions)):
            return _from_model(model, samples, latent, None)
    wanted = ("z_grad", *(f"z.{name}" for name in latent))
    way_out = f"with extra_fields={wanted}" if latent else "without it, and pass its results as values="
    raise InputError(
        "The `postprocess_fn` of `mcmc` changed the draws, so the unconstrained ones that the scores belong to are "
        f"lost. Run it again {way_out}."
    )


def _from_model(model: _Model, samples: Any, latent: list[str], stored: Any) -> tuple[Any, dict[str, list[str]]]:
    if missing := [name for name in latent if name not in samples]:
        raise InputError(f"The run did not keep the sites {missing}. Run it again without '~z.' in extra_fields.")
    constrained = {name: samples[name] for name in latent}
    first = {name: array[0, 0] for name, array in constrained.items()}
    sites = model.traced = model.sites(first)
    if discrete := [name for name in latent if sites[name]["fn"].support.is_discrete]:
        raise discrete_error(discrete)
    supports = {name: sites[name]["fn"].support for name in latent}
    circle = require("numpyro", "from_numpyro").distributions.constraints.circular
    model.circular_sites = [name for name, own in supports.items() if getattr(own, "base_constraint", own) is circle]
    dims = {name: _dims(name, sites[name], samples[name].ndim - 2, sites) for name in samples if name in sites}
    if stored:
        return stored, dims
    draws = map_draws(model.unconstrain, constrained)
    if lost := [name for name in latent if not np.isfinite(draws[name]).all()]:
        wanted = ("z_grad", *(f"z.{name}" for name in latent))
        raise InputError(f"Draws of {lost} were rounded onto a bound. Run again with extra_fields={wanted}.")
    return draws, dims


def _dims(name: str, site: Any, ndim: int, sites: Any) -> list[str]:
    dims = default_dims(name, ndim)
    if site["type"] == "sample":  # a deterministic site's shape need not follow its plates
        for plate in site["cond_indep_stack"]:
            axis = ndim - site["fn"].event_dim + plate.dim
            is_variable = sites.get(plate.name, {}).get("type") in ("sample", "deterministic")
            if axis >= 0 and np.shape(site["value"])[axis] == plate.size and not is_variable:
                dims[axis] = plate.name
    return dims

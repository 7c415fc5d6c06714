"""Where a PyMC model's log density is not that of proper, normalised priors."""

import math
import warnings
from typing import Any

import numpy as np

from zerovar._input.labels import listing
from zerovar._runtime.optional import require
from zerovar._sources.constants import Constants
from zerovar._sources.samplers.pymc_density import ancestors

_IMPROPER = {"FlatRV", "HalfFlatRV"}
#: PyMC gives these densities only up to a constant.
_UNNORMALISED = {"CARRV", "ICARRV"}


def constants_of(model: Any) -> Constants:
    constants, cut_off, unnormalised = Constants(), [], []
    for variable in dict.fromkeys(model.basic_RVs):
        # A random walk or a mixture has other distributions inside it.
        others = [own for own in model.basic_RVs if own is not variable]
        parts = [own for own in ancestors([variable], others) if own.owner and own not in others]
        kinds = {type(own.owner.op).__name__ for own in parts}
        if kinds & _UNNORMALISED:
            unnormalised.append(variable.name)
        if variable not in model.free_RVs:
            continue
        if kinds & _IMPROPER and not _is_bounded(variable, model.rvs_to_transforms[variable]):
            constants.improper.append(variable.name)
        elif kinds & _IMPROPER or (lost := _cut_off(model, variable)) is None:
            cut_off.append(variable.name)
        else:
            constants.missing += lost + _lkj_error(variable)
    if cut_off:
        constants.doubts.append(
            f"The prior of {listing(cut_off)} is restricted, by a transform or as a scale, and PyMC does not "
            "renormalise it. So the marginal likelihood lacks the logarithm of the mass that is left. Use a "
            "distribution that has this support, such as pymc.Truncated, or the same prior for all ordered elements."
        )
    if unnormalised:
        constants.doubts.append(
            f"PyMC's density of {listing(unnormalised)} lacks its constant, and so does the marginal likelihood. "
            "Compare only models that share this term."
        )
    constants.doubt_terms([own.name for own in model.potentials], "Potential")
    return constants


def _is_bounded(variable: Any, transform: Any) -> bool:
    """Whether a transform gives a flat prior a finite range."""
    if hasattr(transform, "args_fn"):
        return all(bound is not None for bound in transform.args_fn(*variable.owner.inputs))
    return getattr(transform, "name", None) in ("logodds", "simplex", "circular")


def _cut_off(model: Any, variable: Any) -> float | None:
    """Minus the logarithm of the prior's mass that the transform reaches. None if that is unknown."""
    transform, natural = model.rvs_to_transforms[variable], _default_transform(variable)
    if type(variable.owner.op).__name__ == "_LKJCholeskyCovRV" and not _is_positive(variable.owner.inputs[-1]):
        return None
    # The transforms of pymc.dims come with their distributions.
    if transform is None or type(transform).__module__.startswith("pymc.dims"):
        return 0.0
    *first, last = getattr(transform, "transform_list", [transform])
    if last.name != "ordered":
        return 0.0 if not first and _has_range(last, natural) else None
    if getattr(last, "positive", False):
        is_whole = not first and getattr(natural, "name", None) == "log"
    else:
        is_whole = not first or (len(first) == 1 and _has_range(first[0], natural))
    if not is_whole or not _is_exchangeable(variable):
        return None
    # Each of the n! orders of exchangeable elements has the same mass.
    *batch, n = _value(variable.shape)
    return float(math.prod(batch) * math.lgamma(n + 1))


def _default_transform(variable: Any) -> Any:
    transforms = require("pymc.distributions.transforms", "from_pymc")
    with warnings.catch_warnings():  # a mixture warns again, if it has none
        warnings.simplefilter("ignore")
        return transforms._default_transform(variable.owner.op, variable)


def _is_positive(distribution: Any) -> bool:
    return _default_transform(distribution) is not None


def _has_range(transform: Any, natural: Any) -> bool:
    """Whether it reaches all of the support, as the distribution's `natural` transform does."""
    if natural is None:
        return False
    if hasattr(transform, "args_fn"):
        # PyMC makes the function that gives the bounds anew for each variable.
        return getattr(transform.args_fn, "__qualname__", "") == getattr(natural, "args_fn", id).__qualname__
    return type(transform) is type(natural) or (transform.name, natural.name) == ("log_exp_m1", "log")


def _is_exchangeable(variable: Any) -> bool:
    """Whether the elements along the last axis are independent, with the same parameters."""
    op = variable.owner.op
    if getattr(op, "ndim_supp", None) != 0 or not hasattr(op, "dist_params") or not _is_plain(op):
        return False
    vectors = (own for own in op.dist_params(variable.owner) if own.ndim and not own.type.broadcastable[-1])
    return all(_is_constant(own) and not np.ptp(_value(own), axis=-1).any() for own in vectors)


def _is_plain(op: Any) -> bool:
    """Not built of other distributions, whose parameters would be hidden."""
    return isinstance(op, require("pytensor.tensor.random.op", "from_pymc").RandomVariable)


def _lkj_error(variable: Any) -> float:
    """PyMC 5 adds the logarithm of the LKJ density's integral, which it should subtract."""
    kind, inputs = type(variable.owner.op).__name__, variable.owner.inputs
    if kind not in ("_LKJCholeskyCovRV", "LKJCorrRV"):
        return 0.0
    n, eta = inputs[1:3] if kind == "_LKJCholeskyCovRV" else inputs[2:4]
    if not _is_constant(eta):  # which PyMC 5 does not allow
        return 0.0
    n, eta = int(_value(n).item()), float(_value(eta).item())
    # Lewandowski, Kurowicka and Joe (2009), section 3.3.
    log_integral = sum(
        k / 2 * math.log(math.pi) + math.lgamma(eta + (n - 1 - k) / 2) - math.lgamma(eta + (n - 1) / 2)
        for k in range(1, n)
    )
    added = require("pymc.distributions.multivariate", "from_pymc")._lkj_normalizing_constant(eta, n)
    return -log_integral - float(_value(added))


def _is_constant(expression: Any) -> bool:
    generator = require("pytensor.tensor.random.type", "from_pymc").RandomType
    return not any(isinstance(own.type, generator) for own in ancestors([expression]))


def _value(expression: Any) -> Any:
    """With no compiler."""
    pytensor = require("pytensor", "from_pymc")
    with pytensor.config.change_flags(cxx=""):
        mode = pytensor.compile.mode.Mode(pytensor.link.basic.PerformLinker(), "fast_compile")
        return np.asarray(pytensor.function([], pytensor.tensor.as_tensor(expression), mode=mode)())

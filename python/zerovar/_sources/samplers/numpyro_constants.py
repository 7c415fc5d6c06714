"""Where a NumPyro model's log density is not that of proper, normalised priors."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from zerovar._input.labels import listing
from zerovar._runtime.optional import require
from zerovar._sources.constants import Constants

#: The constraints that leave a flat prior a finite mass.
_BOUNDED = {"_Interval", "_UnitInterval", "_OpenInterval", "_Circular", "_Simplex", "_CorrCholesky", "_CorrMatrix"}


def constants_of(sites: Mapping[str, Any]) -> Constants:
    """From a trace of the model."""
    distributions = require("numpyro", "from_numpyro").distributions
    constants, unnormalised, factors = Constants(), list[str](), list[str]()
    # CircularReparam writes a proper prior as a flat one and a factor.
    angles = [name.removesuffix("_unwrapped") for name in sites if name.endswith("_unwrapped")]
    of_angles = {f"{name}_{part}" for name in angles if f"{name}_factor" in sites for part in ("unwrapped", "factor")}
    for name, site in sites.items():
        if site["type"] != "sample" or name in of_angles:
            continue
        layers = list(_layers(site["fn"], "base_dist"))
        if isinstance(layers[-1], distributions.Unit):
            factors.append(name)
        elif not site["is_observed"] and isinstance(layers[-1], distributions.ImproperUniform):
            *_, support = _layers(layers[-1].support, "base_constraint")
            (unnormalised if type(support).__name__ in _BOUNDED else constants.improper).append(name)
        elif _is_scaled(site) or not (site["is_observed"] or all(np.all(getattr(own, "_mask", 1)) for own in layers)):
            unnormalised.append(name)
    if unnormalised:
        constants.doubts.append(
            f"The density of {listing(unnormalised)} is flat, masked or scaled, so it need not integrate to one. "
            "Unless other sites make up for that, the marginal likelihood is off by a constant, or does not exist."
        )
    constants.doubt_terms(factors, "factor")
    return constants


def _layers(outermost: Any, attribute: str) -> Iterator[Any]:
    while outermost is not None:
        yield outermost
        outermost = getattr(outermost, attribute, None)


def _is_scaled(site: Any) -> bool:
    return site.get("scale") is not None and bool(np.any(np.asarray(site["scale"]) != 1))

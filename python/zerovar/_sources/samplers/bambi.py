"""What Bambi does to a PyMC trace after sampling, undone."""

from typing import Any, NamedTuple

import numpy as np

from zerovar._runtime.errors import InputError


class Centring(NamedTuple):
    intercept: str
    slopes: list[str]
    #: Of the slopes' predictors.
    means: Any


def is_bambi(model: Any) -> bool:
    return hasattr(model, "formula") and hasattr(model, "backend")


def pymc_model(model: Any) -> Any:
    if model.backend is None:
        model.build()
    return model.backend.model


def as_sampled(model: Any, posterior: dict[str, Any]) -> dict[str, Any]:
    """The `posterior`'s xarray variables with the non-centred offsets, and with intercepts for centred predictors."""
    sampled = dict(posterior)
    free = {variable.name for variable in pymc_model(model).free_RVs}
    for component in model.backend.distributional_components.values():
        terms = component.component
        for term in terms.group_specific_terms.values():
            name = _name_of(term)
            scale = f"{name}_{term.hyperprior_alias.get('sigma', 'sigma')}"
            if f"{name}_offset" in free - set(posterior) and {name, scale} <= set(posterior):
                sampled[f"{name}_offset"] = posterior[name] / posterior[scale]
    for name, slopes, means in centrings(model):
        if missing := [own for own in (name, *slopes) if own not in posterior]:
            raise InputError(f"The trace has no draws of {missing}. Pass all of it, with the model that made it.")
        sampled[name] = posterior[name] + _at_the_means(posterior[name], [posterior[own] for own in slopes], means)
    return sampled


def centrings(model: Any) -> list[Centring]:
    """One for each intercept that Bambi sampled with centred predictors."""
    found = []
    for component in model.backend.distributional_components.values():
        terms = component.component
        if terms.intercept_term and terms.common_terms and model.center_predictors:
            slopes = [_name_of(term) for term in terms.common_terms.values()]
            means = np.asarray(component.design_matrix_without_intercept).mean(axis=0)
            found.append(Centring(_name_of(terms.intercept_term), slopes, means))
    return found


def as_reported(sampled: dict[str, Any], shifts: list[Centring]) -> dict[str, Any]:
    """Rows of the PyMC model's variables, with Bambi's intercepts. A response's axis comes last in each."""
    reported = dict(sampled)
    for name, slopes, means in shifts:
        if all(own in sampled for own in (name, *slopes)):
            rows, *response = sampled[name].shape
            columns = np.concatenate([sampled[own].reshape(rows, -1, *response) for own in slopes], axis=1)
            reported[name] = sampled[name] - np.moveaxis(columns, 1, -1) @ means
    return reported


def _name_of(term: Any) -> str:
    return str(term.alias or term.name)


def _at_the_means(intercept: Any, slopes: list[Any], means: Any) -> Any:
    """Σ slope × mean of its predictor, in the shape of the intercept, which has an axis if the response does."""
    columns = [slope.transpose(*intercept.dims, ...).to_numpy().reshape(*intercept.shape, -1) for slope in slopes]
    return np.concatenate(columns, axis=-1) @ means

"""A trace's elements, matched to a PyMC model's by their labels."""

from typing import Any

import numpy as np

from zerovar._input.labels import default_dims, listing
from zerovar._runtime.errors import InputError


def in_model_order(model: Any, name: str, array: Any, *, must_be_whole: bool = True) -> Any:
    """An xarray variable with its axes and labels as the model has them. Unknown labels keep their order."""
    own = [dim for dim in array.dims if dim not in ("chain", "draw")]
    declared = model.named_vars_to_dims.get(name) or ()
    expected = default_dims(name, len(own))
    if len(declared) == len(own):
        expected = [dim or default for dim, default in zip(declared, expected, strict=True)]
    if set(own) == set(expected):
        array, own = array.transpose(..., *expected), expected
    for dim, in_model in zip(own, expected, strict=True):
        if (index := array.indexes.get(dim)) is None or not index.is_unique:
            continue
        given = next((known for key in (dim, in_model) if (known := model.coords.get(key)) is not None), None)
        labels = list(range(len(index)) if given is None else given)
        places = index.get_indexer(labels)
        if sorted(places) == list(range(len(index))):
            array = array.isel({dim: places})
        elif must_be_whole and len(index) < len(labels) and (places >= 0).sum() == len(index):
            missing = listing(label for label, place in zip(labels, places, strict=True) if place < 0)
            raise InputError(
                f"The trace has {name} without {missing} of {dim!r}, but the scores need every element. Pass the "
                "whole trace, with any pymc.set_data undone, and choose rows with `var_names`."
            )
    return array


def places_in_model(model: Any, name: str, array: Any) -> Any:
    """For each element of one draw of an xarray variable, its flat position in the model's own variable."""
    one = array.isel(chain=0, draw=0, drop=True)
    positions = in_model_order(model, name, one.copy(data=np.arange(one.size).reshape(one.shape)), must_be_whole=False)
    return np.argsort(positions.to_numpy(), axis=None).reshape(one.shape)

"""Reading and setting a model's values without any check, by keys like `sensor.noise_std` and `mode[1].share`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import jax
import numpy as np

from jtpmbm._model.model import POPULATIONS, Model


def _split(key: str) -> tuple[str, int | None, str]:
    where, name = key.split(".")
    section, _, index = where.rstrip("]").partition("[")
    return section, int(index) if index else None, name


def value_of(model: Model, key: str) -> Any:
    """None also where the part has no such value."""
    section, index, name = _split(key)
    return getattr(getattr(model, section) if index is None else getattr(model, section)[index], name, None)


def set_values(model: Model, values: Mapping[str, Any]) -> Model:
    for key, value in values.items():
        section, index, name = _split(key)
        old = getattr(model, section)
        if index is None:
            new = replace(old, **{name: value})
        else:
            new = (*old[:index], replace(old[index], **{name: value}), *old[index + 1 :])
        model = replace(model, **{section: new})
    return model


def parameter_count(model: Model) -> int:
    """Return how many of the model's numbers can vary by themselves.

    A value that several parts share, like the speed of new objects, counts once. The modes' shares add up to 1, and so
    does each one's switching.
    """
    sums = len(model.mode) + 1 if model.mode else 0
    return sum(map(len, {tuple(np.ravel(leaf)) for leaf in jax.tree.leaves(model)})) - sums


def form_of(model: Model) -> object:
    """Equal for models that differ in their numbers alone."""
    return jax.tree.structure(model), [np.shape(leaf) for leaf in jax.tree.leaves(model)]


def component_keys(model: Model) -> list[str]:
    return [f"{name}[{i}]" for name in POPULATIONS for i in range(len(getattr(model, name)))]


def with_components(model: Model, components: Sequence) -> Model:
    rest = iter(components)
    parts: dict[str, Any] = {name: tuple(islice(rest, len(getattr(model, name)))) for name in POPULATIONS}
    return replace(model, **parts)

"""The M-step of the fit. Each part of the model brings its own, and does nothing where the model lacks that part."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np

from jtpmbm._fitting.births import improve_births
from jtpmbm._fitting.clutter import improve_clutter
from jtpmbm._fitting.division import improve_division
from jtpmbm._fitting.edge import improve_edge
from jtpmbm._fitting.extent import improve_extent
from jtpmbm._fitting.features import improve_features
from jtpmbm._fitting.given import Given
from jtpmbm._fitting.motions import settled
from jtpmbm._fitting.noise import improve_flow, improve_noise, improve_switching
from jtpmbm._fitting.timing import improve_reports, improve_timing
from jtpmbm._fitting.values import form_of
from jtpmbm._inference.beliefs.growing import Web
from jtpmbm._model.model import Model
from jtpmbm._model.part import Scale

MStep: TypeAlias = Callable[[Model, Web, Given, Scale], Model]
"""From a model, the beliefs under it, what the user has fixed and the data's scale, to a better model."""

# The clutter comes first, since it needs the very model that the beliefs are under.
_M_STEPS: tuple[MStep, ...] = (
    improve_clutter,
    improve_timing,
    improve_reports,
    improve_features,
    improve_births,
    improve_noise,
    improve_switching,
    improve_division,
    improve_edge,
    improve_extent,
    improve_flow,
)


def _mean(*values: np.ndarray) -> np.ndarray:
    """Values that are fixed stay exactly as they are."""
    return values[0] if np.ptp(values, axis=0).max() == 0 else np.mean(values, axis=0)


def _maximised_on(model: Model, web: Web, given: Given, scale: Scale) -> Model:
    for step in _M_STEPS:
        model = step(model, web, given, scale)
    return settled(model) if given.motion_is_open and not model._is_filtered else model


def maximised(model: Model, webs: Sequence[Web], given: Given, scale: Scale) -> Model:
    """Return a model that explains these beliefs better. For several, it is the mean of what each suggests."""
    first, *others = (_maximised_on(model, web, given, scale) for web in webs)
    if not others:
        return first
    return jax.tree.map(_mean, first, *(other for other in others if form_of(other) == form_of(first)))

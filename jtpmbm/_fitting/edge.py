"""The M-step for objects that enter across the edge of the field of view."""

from dataclasses import replace

import numpy as np

from jtpmbm._fitting.given import Given
from jtpmbm._inference.beliefs.growing import Web
from jtpmbm._model.birth import UniformBirth
from jtpmbm._model.model import Model
from jtpmbm._model.part import Scale

USUAL_EXIT = 0.2
_IMAGINED = 1  # object that enters at the present width, and one that appears elsewhere


def first_edge(scale: Scale) -> dict[str, float]:
    """An object that crosses the edge is first seen within a step or two of it."""
    return {"width": 2 * scale.step, "birth_share": 0.5, "exit_probability": USUAL_EXIT}


def improve_edge(model: Model, web: Web, given: Given, scale: Scale) -> Model:
    """Return the model after one step of EM on the believed births. The exits belong to the M-step of the timing."""
    if (edge := model.edge) is None:
        return model
    origins = web.graph.origins
    region = model.clutter.region
    born = web.scene.births.hypotheses.at(origins.hypothesis)
    uniform = [i for i, birth in enumerate(model.birth) if isinstance(birth, UniformBirth)]
    weight = web.newborn[origins.head] * web.beliefs.born.share * np.isin(born.component, uniform)
    weight = np.bincount(born.detection, weight, len(web.scene.row))
    position = web.scene.position
    entered = edge.birth_share * edge._entries(position, region)
    entered = entered * (weight / edge._birth_ratio(position, region))[:, None, None]
    width = ((entered * edge._depths(position, region)).sum() + _IMAGINED * edge.width) / (entered.sum() + _IMAGINED)
    share = (entered.sum() + _IMAGINED) / (weight.sum() + 2 * _IMAGINED)
    return replace(model, edge=given.set(edge, "edge", width=width, birth_share=share))

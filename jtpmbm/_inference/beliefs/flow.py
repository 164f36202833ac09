"""The velocity of each detection's neighbours, read from the beliefs."""

import numpy as np
from scipy.spatial import KDTree

from jtpmbm._base.arrays.sparse import sparse_product
from jtpmbm._base.gaussian.blocks import vector_blocks
from jtpmbm._inference.beliefs import growing
from jtpmbm._inference.beliefs.growing import Web
from jtpmbm._model.link_noise import LinkNoise
from jtpmbm._model.model import Model
from jtpmbm._posterior.building import with_divisions
from jtpmbm._posterior.carriage import model_carriage
from jtpmbm._posterior.pruning import Pruning
from jtpmbm._posterior.scene import Scene

_NEIGHBOURS = 8  # fewer are noisy, and more are too far away
_AT_REST = 0.5  # imagined neighbours, which draw a mean of few toward zero
_FLOW_OFFERS = growing.LATER_OFFER, growing.LATER_OFFER, None, None  # a round that looks for links reads the flow anew
FLOW_ROUNDS = growing.ROUNDS + len(_FLOW_OFFERS)


def neighbours_velocity(web: Web) -> np.ndarray:
    """Return the mean velocity of each detection's neighbours.

    A detection's own links are left out, so that they cannot confirm themselves.

    A mother's step is that to the midpoint of her daughters.
    """
    layout = web.scene.layout
    count = int(web.scene.detections)
    start, end, chance = web.all_links
    elapsed = layout.time_of(end) - layout.time_of(start)
    size = len(layout.row)
    leaving = np.bincount(start, chance, size)
    chance = chance / np.maximum(leaving, 1)[start]
    steps = np.c_[(layout.position[end] - layout.position[start]) / elapsed[:, None], np.ones(len(start))]
    # The sums of each detection's steps and their weight. The row after the last real one is padding, and so empty.
    sums = sparse_product(chance, start, np.arange(len(start)), (size, len(start)))(steps)
    velocity = np.zeros_like(layout.position)
    if count:
        reach = 2 * np.linalg.norm(np.ptp(layout.position[:count], axis=0)) + 1
        points = np.c_[layout.position[:count], 2 * reach * layout.scan[:count]]
        near = KDTree(points).query(points, _NEIGHBOURS + 1, distance_upper_bound=reach)[1]
        around = sums[np.where(near == np.arange(count)[:, None], count, near)].sum(1)
        velocity[:count] = around[:, :-1] / (around[:, -1:] + _AT_REST)
    return velocity


def with_velocity(scene: Scene, model: Model, velocity: np.ndarray, pruning: Pruning) -> Scene:
    """The scene in which the detections' neighbours have this velocity."""
    scene = scene._on_layout(scene.layout._replace(flow=velocity))
    return with_divisions(
        scene._replace(steps=scene.steps._replace(flow=model_carriage(scene.layout, model))), model, pruning
    )


def _loosened(scene: Scene, model: Model) -> Scene:
    """While the flow is unknown, it is a further noise of each link."""
    assert model.flow is not None
    step = model.flow.share * model.flow.velocity_std * scene.layout.period
    variance = vector_blocks(np.full((scene.steps.modes or 1, model.dimensions), step**2), scene.steps.sensing.blocks)
    link_noise = (scene.steps.link_noise or LinkNoise((), (), None))._replace(jitter=variance)
    return scene._replace(steps=scene.steps._replace(link_noise=link_noise))


def believe_with_flow(scene: Scene, model: Model, pruning: Pruning) -> Web:
    """The beliefs under a model with a flow. Their scene has the flow that its own links show."""
    web = growing.believe(_loosened(scene, model), model).web
    for least in _FLOW_OFFERS:
        if least:
            scene = with_velocity(scene, model, neighbours_velocity(web), pruning)
        web = growing.web_of(scene, *growing.survivors(web, least), web)
    return web

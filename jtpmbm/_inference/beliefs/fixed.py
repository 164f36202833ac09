"""The beliefs on a graph that stays as it is, as pure functions of the scene and the model."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jtpmbm._base.arrays.edge import public
from jtpmbm._base.arrays.sparse import segment_sum
from jtpmbm._base.arrays.types import Array, Scalar, Scalars
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.options import whole
from jtpmbm._inference.beliefs.graph import Graph, padded
from jtpmbm._inference.beliefs.growing import believe
from jtpmbm._inference.beliefs.propagation import Messages, beliefs_on
from jtpmbm._inference.beliefs.register import Register, on_pool_of, register_of
from jtpmbm._inference.beliefs.searching import searched_beliefs
from jtpmbm._model.model import Model
from jtpmbm._model.schema import checked
from jtpmbm._posterior.capacity import capacity
from jtpmbm._posterior.checking import checked_scene
from jtpmbm._posterior.layout import NONE, pad
from jtpmbm._posterior.repruning import with_model
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.weights import log_empty


class LinkGraph(NamedTuple):
    """The links of a scene that are worth weighing, and where the beliefs about them start. Its fields are private."""

    graph: Graph
    messages: Messages
    register: Register


class LinkBeliefs(NamedTuple):
    """Approximate posterior probabilities of links, of objects and ghosts together.

    Attributes:
        start, end: (link,) the scene's detections at both ends; -1 in the padding, which may lie anywhere.
        probability: (link,) 0 in the padding.
        log_normaliser: Bethe's estimate of the log of the sum of all hypotheses' weights.
    """

    start: Int[Array, "*batch link"]
    end: Int[Array, "*batch link"]
    probability: Float[Array, "*batch link"]
    log_normaliser: Scalars


def link_graph(scene: Scene, model: Model, size: int | None = None) -> LinkGraph:
    """Search the scene for the links that this model makes plausible. It runs on the host, outside `jit`.

    Args:
        size: to which all arrays are padded, so that several graphs share one compilation. By default a power of two.
    """
    if not isinstance(scene, Scene) or np.ndim(scene.row) != 1:
        raise InputError("link_graph takes one Scene")
    scene = jax.tree.map(np.asarray, scene)
    model = checked(model)
    scene = jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, scene)
    weighed, graph, found, _ = believe(with_model(scene, model), model).web
    needed = max(map(len, jax.tree.leaves(graph))) + 1
    size = capacity(needed) if size is None else whole("size", size, 1)
    if size < needed:
        raise InputError(f"this scene's graph needs a size of {needed:,}, not {size:,}")
    forward, backward, state = found.messages
    messages = Messages(pad(forward, size, 0.0), pad(backward, size, 0.0), pad(state, size, scene.births.state[-1]))
    return LinkGraph(padded(graph, size), messages, register_of(weighed, graph.origins, size))


@partial(jax.jit, static_argnames="rounds")
@public
def beliefs(scene: Scene, graph: LinkGraph | None = None, rounds: int = 4) -> LinkBeliefs:
    """The beliefs about the graph's links after so many further rounds, differentiably. See `with_model`.

    Without a graph it searches for the links itself, in fixed shapes. It then keeps six for each detection, and none
    that spans more than six scans.
    """
    scene = checked_scene(scene)
    if graph is None:
        scene._refuse_untraceable("beliefs without a graph")
        links, beliefs = searched_beliefs(scene)
    else:
        links = graph.graph
        beliefs = beliefs_on(
            scene, on_pool_of(scene, links, graph.register), whole("rounds", rounds, 1), graph.messages
        )
    start, end, *_ = links.candidates
    link = links.link
    listed = (link == np.arange(len(link))) & (start != NONE)
    probability = jnp.minimum(segment_sum(beliefs.candidate, link, len(link)), 1) * listed
    return LinkBeliefs(
        jnp.where(listed, start, NONE), jnp.where(listed, end, NONE), probability, beliefs.log_normaliser
    )


@partial(jax.jit, static_argnames="rounds")
@public
def bethe_log_evidence(model: Model, scene: Scene, graph: LinkGraph, rounds: int = 4) -> Scalar:
    """The beliefs' estimate of log p(detections | model), differentiable in the model. It has no error bar."""
    scene = with_model(scene, model)
    return beliefs(scene, graph, rounds).log_normaliser + log_empty(scene, model)

"""Finding the head that stands for a birth hypothesis, in a scene that was pruned afresh since its graph was made."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import Array, Ints
from jtpmbm._inference.beliefs.graph import Graph, Heads, Origins, head_keys
from jtpmbm._posterior.layout import pad
from jtpmbm._posterior.scene import Scene

_AGES, _COMPONENTS = 1 << 12, 1 << 8  # that are told apart
_NO_KEY = np.iinfo(np.int32).max


class Register(NamedTuple):
    """The origins of a graph by their keys, which rise."""

    key: Int[Array, " origin"]
    head: Int[Array, " origin"]
    stride: Int[Array, ""]  # the keys for each detection, mode and kind; 1 where their hypotheses share a head


def _keys(scene: Scene, stride: Ints) -> Ints:
    """Return one for each hypothesis of the scene's pool, and -1 in its padding."""
    pool = scene.births.hypotheses
    own = pool.component * _AGES + (scene.scan[pool.detection] - pool.scan) % _AGES
    key = head_keys(scene, Heads(pool.detection, pool.mode, scene.births.ghost)) * stride + own % stride
    return namespace(key).where(pool.detection < scene.detections, key, -1)


def register_of(scene: Scene, origins: Origins, size: int) -> Register:
    """Return it padded to this size. Only tiny scenes have a head for each hypothesis, so the keys stay small."""
    kinds = head_keys(scene, origins.heads)
    stride = np.asarray(1 if len(np.unique(kinds)) == len(kinds) else _AGES * _COMPONENTS, np.int32)
    key, example = np.unique(_keys(scene, stride)[origins.hypothesis], return_index=True)
    return Register(pad(key, size, _NO_KEY), pad(origins.head[example], size, size - 1), stride)


def on_pool_of(scene: Scene, graph: Graph, register: Register) -> Graph:
    """Return a padded graph whose origins stand for this scene's birth hypotheses.

    One that the graph lacks goes to a head of its detection, mode and kind, or else to the padding.
    """
    xp = namespace(scene, register)
    wanted = _keys(scene, register.stride)
    above = xp.searchsorted(register.key, wanted)
    head = xp.full(len(wanted), len(register.head) - 1)
    for place in (xp.maximum(above - 1, 0), above):
        head = xp.where(register.key[place] // register.stride == wanted // register.stride, register.head[place], head)
    return graph._replace(origins=Origins(graph.origins.heads, xp.arange(len(head)), head))

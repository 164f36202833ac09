"""All global hypotheses of a tiny scene, with their weights."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from jax import lax

from jtpmbm._base.arrays.promotion import in_precision
from jtpmbm._base.checks.errors import InputError
from jtpmbm._posterior.association import from_next
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.weights import log_weight

_MOST_DETECTIONS = 9
_MOST_STATES = 200_000


def _successors(scan: list[int], chosen: tuple[int, ...] = ()) -> Iterator[tuple[int, ...]]:
    if len(chosen) == len(scan):
        yield chosen
        return
    later = (i for i, its_scan in enumerate(scan) if its_scan > scan[len(chosen)] and i not in chosen)
    for successor in (NONE, *later):
        yield from _successors(scan, (*chosen, successor))


def enumerated(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """Return each hypothesis's `next` array and log weight.

    Under modes, it recurs for every choice of its links' modes.
    """
    scene._refuse_extent("enumeration")
    count = int(scene.layout.detections)
    modes = scene.steps.modes or 1
    if count > _MOST_DETECTIONS:
        raise InputError(f"a scene of {count} detections is too large to enumerate; the limit is {_MOST_DETECTIONS}")
    hypotheses = list(_successors(scene.scan[:count].tolist()))
    if sum(modes ** (count - links.count(NONE)) for links in hypotheses) > _MOST_STATES:
        raise InputError(f"a scene of {count} detections and {modes} modes is too large to enumerate; give fewer")
    states = [
        (links, link_modes)
        for links in hypotheses
        for link_modes in product(*(range(1 if to == NONE else modes) for to in links))
    ]
    following, mode = np.full((2, len(states), len(scene.row)), NONE, np.int32)
    following[:, :count], mode[:, :count] = zip(*states, strict=True)
    with in_precision():
        return following, np.asarray(lax.map(lambda state: log_weight(scene, from_next(*state)), (following, mode)))

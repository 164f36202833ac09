"""Giving a scene the rough link probabilities that tell its moves where to look."""

import numpy as np

from jtpmbm._base.arrays.numerics import is_traced, namespace
from jtpmbm._base.checks.errors import InputError
from jtpmbm._inference.beliefs.fixed import LinkBeliefs
from jtpmbm._inference.estimates.counts import LinkCounts
from jtpmbm._posterior.choices import RoughLinks, summed
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene

BELIEVED_SHARE = 0.2
"""How much the beliefs count beside samples. They are often wrong, but know links that short chains have not met."""


def _of_beliefs(scene: Scene, links: LinkBeliefs) -> RoughLinks:
    if is_traced(scene, links):
        return RoughLinks(*links[:3])
    start, end, probability = map(np.asarray, links[:3])
    scan = np.asarray(scene.scan)
    inside = (start >= 0) & (start < end) & (end < scene.detections) & (probability >= 0) & (probability <= 1)
    if not (inside | (start == NONE)).all() or (scan[start] == scan[end])[start != NONE].any():
        raise InputError("these beliefs are not about links of this scene")
    return RoughLinks(start, end, probability)


def _of_samples(scene: Scene, counts: LinkCounts) -> RoughLinks:
    if not isinstance(counts, LinkCounts) or np.shape(counts.count)[-2] != len(scene.row):
        raise InputError("sampled must be the links of one or more chains on this scene")
    xp = namespace(counts)
    start = xp.where(counts.successor == NONE, NONE, np.arange(len(scene.row), dtype=np.int32)[:, None])
    return RoughLinks(
        start.ravel(), counts.successor.ravel(), counts.count.ravel() / xp.maximum(counts.samples.sum(), 1)
    )


def guided(scene: Scene, links: LinkBeliefs, sampled: LinkCounts | None = None) -> Scene:
    """The scene, in which `mixture`, `mh` and `step` also make informed moves, on the links that are in doubt.

    The moves stay exact whatever these links are.

    Args:
        links: the beliefs.
        sampled: the `links` of a short `run`, or of several, stacked. They correct the beliefs where objects are close.
    """
    rough = _of_beliefs(scene, links)
    if sampled is not None:
        parts = (BELIEVED_SHARE, rough), (1 - BELIEVED_SHARE, _of_samples(scene, sampled))
        rough = summed([part._replace(probability=share * part.probability) for share, part in parts])
    return scene._guided_by(rough)

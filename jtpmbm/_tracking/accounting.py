"""Where each detection went: to a track, a ghost, an echo or clutter."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from jtpmbm._base.arrays.grouping import renumber
from jtpmbm._base.arrays.types import (
    Array,
)
from jtpmbm._inference.estimates.linking import likeliest_links
from jtpmbm._inference.estimates.trajectories import Estimate, Smoother
from jtpmbm._model.detections import AXES
from jtpmbm._posterior.association import decode, first_detections, from_next
from jtpmbm._posterior.building import log_false_positions, log_unechoed
from jtpmbm._posterior.gathering import in_row_order
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.lineage import founders_of
from jtpmbm._tracking.methods.problem import Problem

FATES = ("track", "clutter", "echo", "ghost")
TRACK, CLUTTER, ECHO, GHOST = range(4)
_FAINTEST = 1e-6


class Accounts(NamedTuple):
    """For each detection, as the stored hypotheses have it."""

    ghost: np.ndarray  # the probability that it is a ghost's
    of_objects: np.ndarray  # the share of its links that are an object's
    existence: Sequence[Array] = ()  # in each of them, the probability that it is an object's
    excess: csr_array | None = None  # (detection, detection) over that, of the share of each link that they hold


def ghost_shares(smoother: Smoother, hypotheses: Sequence[Array]) -> Accounts:
    scene = smoother.scene
    ghost = np.zeros(len(scene.row))
    size = len(scene.row)
    if not (smoother.model.ghost or scene.patches):
        lone = -np.expm1(np.minimum(scene.log_clutter - scene.log_lone, 0))
        blocks = (founders_of(scene, decode(scene, code)) for code in hypotheses)
        return Accounts(
            ghost, 1 + ghost, [np.where(np.bincount(block)[block] > 1, 1, lone).astype(np.float32) for block in blocks]
        )
    parts = []
    existence = []
    for code, weighed in zip(hypotheses, map(smoother.weigh, hypotheses), strict=True):
        following = weighed.association.next if scene.patches is None else in_row_order(code, scene.row)
        start = np.flatnonzero(following != NONE)
        first = first_detections(weighed.association)
        parts.append((start, following[start], weighed.existence[first[start]]))
        existence.append(weighed.existence[first].astype(np.float32))
        ghost += weighed.ghostly[first] / len(hypotheses)
    start, end, real = map(np.concatenate, zip(*parts, strict=True))
    held = np.bincount(start, minlength=size)
    link, which = np.unique(start * size + end, return_inverse=True)
    of_objects = np.where(held > 0, np.bincount(start, real, size) / np.maximum(held, 1), 1 - ghost)
    excess = np.bincount(which, real) / np.bincount(which) - of_objects[link // size]
    return Accounts(ghost, of_objects, existence, csr_array((excess, np.divmod(link, size)), (size, size)))


def scaled(links: csr_array, share: np.ndarray, excess: csr_array | None = None) -> csr_array:
    """The chains count the links of objects, ghosts and false clusters together. This is a share of each."""
    weighted = csr_array(links.multiply(share[:, None]))
    weighted = weighted if excess is None else csr_array((weighted + links.multiply(excess)).minimum(links))
    weighted.data[weighted.data < _FAINTEST] = 0
    weighted.eliminate_zeros()
    return weighted


def track_probabilities(estimate: Estimate, of_objects: Iterable[Array]) -> np.ndarray:
    """Return, for each point, the probability that most of its track's detections are of objects.

    `of_objects` has, for each of some equally likely hypotheses, the probability that each detection is an object's.
    """
    held = np.flatnonzero(estimate.detection != NONE)
    size = estimate.track.max(initial=-1) + 1
    track = estimate.track[held]
    detection = estimate.detection[held]
    count = np.bincount(track, minlength=size)
    medians = []
    for chance in of_objects:
        ordered = np.r_[chance[detection][np.lexsort((chance[detection], track))], 0.0]
        medians.append(ordered[np.cumsum(count) - count // 2 - 1])
    return np.where(count[estimate.track] > 0, np.mean(medians, 0)[estimate.track], estimate.existence)


def fates(problem: Problem, estimate: Estimate, shares: Accounts, owner: Array) -> np.ndarray:
    """Return each detection's place in `FATES`, or NONE in the padding.

    Outside the tracks it is the likeliest of the others.

    A detection shares the fate of its `owner`.
    """
    scene = problem.scene
    plain = np.exp(log_unechoed(scene.steps, problem.model) - log_false_positions(scene))
    fate = CLUTTER + np.argmax([(1 - shares.ghost) * plain, (1 - shares.ghost) * (1 - plain), shares.ghost], axis=0)
    fate[estimate.detection] = TRACK
    return np.where(scene.row == NONE, NONE, fate[owner])


def ghosts_table(
    problem: Problem, fate: np.ndarray, shares: Accounts, links: csr_array, hypotheses: Sequence[Array]
) -> pd.DataFrame:
    """The ghosts' detections, joined by their likeliest `links`."""
    scene = problem.scene
    ghostly = np.flatnonzero(fate == GHOST)
    following = likeliest_links(scaled(links, fate == GHOST), hypotheses) if len(ghostly) else np.full_like(fate, NONE)
    first = first_detections(from_next(following))
    ghostly = ghostly[np.argsort(first[ghostly], kind="stable")]
    return pd.DataFrame(
        {
            "ghost_id": renumber(first[ghostly]) + 1,
            **problem.recording.when(scene.scan[ghostly], scene.row[ghostly]),
            **dict(zip(AXES, (scene.layout.position[ghostly] + scene.layout.origin).T, strict=False)),
            "row": scene.row[ghostly],
            "probability": shares.ghost[ghostly],
        }
    )

"""Where each detection went: to a track, a ghost, an echo or clutter."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from jtpmbm._arrays.grouping import renumber
from jtpmbm._arrays.types import (
    Array,
)
from jtpmbm._estimates.linking import likeliest_links
from jtpmbm._estimates.trajectories import Estimate, Smoother
from jtpmbm._hypotheses.association import first_detections, from_next
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import log_false_positions, log_unechoed
from jtpmbm._methods.problem import Problem
from jtpmbm._model.detections import AXES

FATES = ("track", "clutter", "echo", "ghost")
TRACK, CLUTTER, ECHO, GHOST = range(4)
_FAINTEST = 1e-6


class Shares(NamedTuple):
    """For each detection, as the stored hypotheses have it."""

    ghost: np.ndarray  # the probability that it is a ghost's
    of_objects: np.ndarray  # the share of its links that are an object's


def ghost_shares(smoother: Smoother, hypotheses: Sequence[Array]) -> Shares:
    ghost, held, real = np.zeros((3, len(smoother.scene.row)))
    if not smoother.model.ghost:
        return Shares(ghost, 1 + real)
    for weighed in map(smoother.weigh, hypotheses):
        linked, first = weighed.association.next != NONE, first_detections(weighed.association)
        ghost, held, real = ghost + weighed.ghostly[first], held + linked, real + linked * weighed.existence[first]
    return Shares(ghost / len(hypotheses), np.where(held > 0, real / np.maximum(held, 1), 1 - ghost / len(hypotheses)))


def scaled(links: csr_array, share: np.ndarray) -> csr_array:
    """The chains count the links of objects and of ghosts together. This is a share of each detection's."""
    weighted = csr_array(links.multiply(share[:, None]))
    weighted.data[weighted.data < _FAINTEST] = 0
    weighted.eliminate_zeros()
    return weighted


def fates(problem: Problem, estimate: Estimate, shares: Shares) -> np.ndarray:
    """(detection,) a place in `FATES`, or NONE in the padding. Outside the tracks it is the likeliest of the others."""
    scene = problem.scene
    plain = np.exp(log_unechoed(scene.steps, problem.model) - log_false_positions(scene))
    fate = CLUTTER + np.argmax([(1 - shares.ghost) * plain, (1 - shares.ghost) * (1 - plain), shares.ghost], axis=0)
    fate[estimate.detection] = TRACK
    return np.where(scene.row == NONE, NONE, fate)


def ghosts_table(
    problem: Problem, fate: np.ndarray, shares: Shares, links: csr_array, hypotheses: Sequence[Array]
) -> pd.DataFrame:
    """The ghosts' detections, joined by their likeliest `links`."""
    scene, own = problem.scene, np.flatnonzero(fate == GHOST)
    following = likeliest_links(scaled(links, fate == GHOST), hypotheses) if len(own) else np.full_like(fate, NONE)
    first = first_detections(from_next(following))
    own = own[np.argsort(first[own], kind="stable")]
    return pd.DataFrame(
        {
            "ghost_id": renumber(first[own]) + 1,
            **problem.recording.when(scene.scan[own], scene.row[own]),
            **dict(zip(AXES, (scene.layout.position[own] + scene.layout.origin).T, strict=False)),
            "row": scene.row[own],
            "probability": shares.ghost[own],
        }
    )

"""The association in which each detection belongs to the track that most samples give it to.

It serves the general path. There the likeliest links need not make a possible track: where two distant objects share
a bearing, a link into that detection from one of them and a link out of it to the other are both likely.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array, csr_array

from jtpmbm._base.arrays.assignment import match
from jtpmbm._base.arrays.types import Array
from jtpmbm._posterior.association import first_detections, from_next, successors
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene


def _tracks_of(following: np.ndarray) -> np.ndarray:
    """Return the first detection of each detection's track, or NONE where it stands alone."""
    association = from_next(following)
    return np.where((association.previous == NONE) & (following == NONE), NONE, first_detections(association))


def _renamed(track: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return the tracks under the names of the reference's tracks that they overlap most, one to one, or NONE."""
    both = (track != NONE) & (reference != NONE)
    name = np.full(len(track), NONE)
    pairs, overlap = np.unique(np.c_[track[both], reference[both]], axis=0, return_counts=True)
    chosen = pairs[match(pairs[:, 0], pairs[:, 1], 1.0 * overlap)]
    name[chosen[:, 0]] = chosen[:, 1]
    return name[track]


def central_sample(links: csr_array, samples: Sequence[Array]) -> np.ndarray:
    """Return the `next` array of the sample whose links are expected to differ least from the true ones."""

    def agreement(following: np.ndarray) -> float:
        start = np.flatnonzero(following != NONE)
        return float((links[start, following[start]] - 0.5).sum()) if len(start) else 0.0

    return max((np.asarray(successors(code)) for code in samples), key=agreement)


def voted_links(scene: Scene, central: np.ndarray, samples: Sequence[Array]) -> np.ndarray:
    """Return the `next` array of the central sample's tracks, each with the detections that are voted into it."""
    reference = _tracks_of(central)
    size = len(central)
    names = np.array([_renamed(_tracks_of(np.asarray(successors(code))), reference) for code in samples])
    sample, detection = np.nonzero(names != NONE)
    votes = coo_array((np.ones(len(sample)), (detection, names[sample, detection])), (size, size)).tocsr().tocoo()
    # A place is a track at a scan. Filling it must outvote its staying empty and the detection's being free.
    place = np.unique(np.c_[votes.col, scene.scan[votes.row]], axis=0, return_inverse=True)[1].ravel()
    empty, free = (len(samples) - np.bincount(key, votes.data)[key] for key in (place, votes.row))
    chosen = match(votes.row, place, 2 * votes.data - empty - free)
    chosen = chosen[np.argsort(place[chosen])]
    member = votes.row[chosen]
    following = np.full(size, NONE, np.int32)
    linked = np.flatnonzero(np.diff(votes.col[chosen]) == 0)
    following[member[linked]] = member[linked + 1]
    return following

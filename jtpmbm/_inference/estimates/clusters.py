"""One way of clustering the detections, from all samples, and the samples' tracks through those clusters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jtpmbm._base.arrays.grouping import largest
from jtpmbm._base.arrays.types import Array
from jtpmbm._posterior.association import (
    code_of,
    decode,
    first_detections,
    modes_in,
    options_in,
    owners,
    successors,
    without_long_gaps,
)
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene


class ClusterLinks(NamedTuple):
    """Links of objects from one cluster to the next."""

    probability: csr_array  # (cluster, cluster)
    holds: csr_array  # (cluster, detection)

    def between(self, wanted: Array) -> csr_array:
        """Return, for the wanted detections, the probability that two are in consecutive clusters of one object."""
        holds = csr_array(self.holds.multiply(wanted[None]))
        return csr_array(holds.T @ self.probability @ holds)


def cluster_links(code: Array, existence: Array) -> ClusterLinks:
    """Return those of one hypothesis, in which each detection is an object's with this probability."""
    following = successors(code)
    size = len(code)
    start = np.flatnonzero(following != NONE)
    return ClusterLinks(
        probability=csr_array((existence[start].astype(float), (start, following[start])), (size, size)),
        holds=csr_array((np.ones(size), (owners(options_in(code)), np.arange(size))), (size, size)),
    )


def usual_leads(scene: Scene, samples: Sequence[Array]) -> np.ndarray:
    """Return an `Association.lead`. Each patch has the clusters of the sample that agrees best with the others there.

    A cluster's lead is the detection that is a lead most often.
    """
    owner = np.array([owners(options_in(code)) for code in samples])
    size = len(scene.row)
    detection = np.arange(size)
    patch = np.asarray(scene._patches.patch)
    # Whoever leads it, a cluster is known by the sum of its detections' random numbers.
    marks = np.random.default_rng(0).random(size)
    name = np.array([np.bincount(owner_of, marks, size)[owner_of] for owner_of in owner])
    support = [np.bincount(patch, np.log((name == names).mean(0))) for names in name]
    cluster = owner[np.argmax(support, 0)[patch], detection]
    leading = largest(cluster, (owner == detection).sum(0))
    lead = leading[np.searchsorted(cluster[leading], cluster)]
    return np.where(lead == detection, NONE, lead).astype(np.int32)


def through_clusters(scene: Scene, code: Array, lead: Array) -> np.ndarray:
    """Return the code, in the scene gathered by `lead`, of the tracks nearest to the hypothesis's own.

    Each of their clusters gives way to the one that shares most detections with it. Of two rivals for that, the one
    that shares fewer is missed.
    """
    association = decode(scene, code)
    size = len(code)
    block = first_detections(association)
    owner = owners(options_in(code))
    held = np.flatnonzero(association.next[block] != NONE)
    (old, new), shared = np.unique([owner[held], owners(lead)[held]], axis=1, return_counts=True)
    kept = largest(old, shared)
    kept = kept[largest(new[kept], shared[kept])]
    old, new = (leads[kept][np.lexsort((old[kept], block[old[kept]]))] for leads in (old, new))
    link = np.flatnonzero(np.diff(block[old]) == 0)
    following = np.full(size, NONE, np.int32)
    mode = np.zeros(size, np.int32)
    following[new[link]], mode[new[link]] = new[link + 1], modes_in(code)[old[link]]
    return without_long_gaps(scene, code_of(following, mode))

"""The one association that is made of the likeliest links."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from jtpmbm._assignment import match
from jtpmbm._hypotheses.association import modes_in
from jtpmbm._hypotheses.layout import NONE

_RAREST_END = 1e-3  # An end that no sample holds is still possible, so that no link is forced.


def likeliest_links(links: csr_array) -> np.ndarray:
    """The `next` array with the largest product of the probabilities of each detection's successor and predecessor.

    Having none counts as an outcome. So a link without a rival needs one half, and a track that surely goes on is not
    cut merely because it has several ways to do so.
    """
    found, following = links.tocoo(), np.full(links.shape[0], NONE, np.int32)
    last, first = (np.log(np.maximum(1 - links.sum(axis), _RAREST_END)) for axis in (1, 0))
    chosen = match(found.row, found.col, 2 * np.log(found.data) - last[found.row] - first[found.col])
    following[found.row[chosen]] = found.col[chosen]
    return following


def commonest(choices: np.ndarray, options: int) -> np.ndarray:
    """For each column of (sample, column), the option that most samples chose; 0 where all have NONE."""
    return np.argmax([(choices == option).sum(0) for option in range(options)], axis=0)


def likeliest_modes(samples: Sequence[np.ndarray], modes: int) -> np.ndarray:
    """(detection,) from the samples' codes."""
    return commonest(np.array([modes_in(code).astype(np.int8) for code in samples]), modes).astype(np.int32)

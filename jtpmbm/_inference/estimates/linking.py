"""The one association that is made of the likeliest links."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from jtpmbm._base.arrays.assignment import match
from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import (
    Array,
    Floats,
    Ints,
)
from jtpmbm._posterior.association import from_next, modes_in, successors
from jtpmbm._posterior.layout import NONE

_FAINTEST_LINK = 0.02
# One end stands for all the ways of going on, each of which is unlikely too. So an end below this probability counts
# with so many further powers.
_UNLIKELY_END, _END_POWER = 0.1, 3
# No two links above one half conflict. Those clearly above it are taken, whatever weak ones that forces elsewhere.
_FIRM, _FIRM_GAIN = 0.6, 30.0
_RAREST = 1e-6  # stands in for the probability of what no sample holds


def edges_of(start: Ints, end: Ints, probability: Floats, unlinked: Floats, lone: Floats) -> tuple[Ints, Ints, Floats]:
    """Return the ends and the gain of each link, and then of an edge from each detection to itself, for standing alone.

    `unlinked` has the probabilities of nothing following each detection, and of nothing preceding it.
    """
    xp = namespace(probability)
    log_ends, log_alone = (xp.log(xp.maximum(unlinked * share, _RAREST)) for share in (1 - lone, lone))
    last, first = log_ends + _END_POWER * xp.minimum(log_ends - np.log(_UNLIKELY_END), 0)
    detection = xp.arange(len(last), dtype=start.dtype)
    start = xp.concatenate([start, detection])
    end = xp.concatenate([end, detection])
    log_link = xp.where(probability >= _FAINTEST_LINK, 2 * xp.log(xp.maximum(probability, _RAREST)), -np.inf)
    return start, end, xp.concatenate([log_link, log_alone.sum(0)]) - last[start] - first[end]


def with_firm_links(gain: Floats, probability: Floats) -> Floats:
    """Return the gains of `edges_of`, raised for the links that a consensus must have."""
    return gain + _FIRM_GAIN * namespace(probability).pad(probability > _FIRM, (0, len(gain) - len(probability)))


def matched_links(
    links: csr_array, lone: np.ndarray, rng: np.random.Generator | None = None, firm: bool = False
) -> np.ndarray:
    """Return the `next` array that maximises the product of the chances of what precedes and follows each detection.

    That is a link, the track's beginning or end, or nothing on either side. So a link without a rival needs one half,
    and a track is not cut where it surely goes on, however many ways it has.

    Args:
        lone: (2, detection) the probability that it stands alone, given that nothing follows, or nothing precedes it.
        rng: if given, it perturbs the probabilities, which makes the result a rough draw from them.
        firm: whether every link that is clearly more likely than not must be taken.
    """
    entries = links.multiply(links >= _FAINTEST_LINK).tocoo()
    unlinked = np.maximum(1 - np.array([links.sum(1), links.sum(0)]), 0)
    start, end, gain = map(np.asarray, edges_of(entries.row, entries.col, entries.data, unlinked, lone))
    gain = np.asarray(with_firm_links(gain, entries.data)) if firm else gain
    chosen = match(start, end, gain if rng is None else gain + 2 * rng.gumbel(-np.euler_gamma, size=len(gain)))
    following = np.full(links.shape[0], NONE, np.int32)
    following[start[chosen]] = np.where(start == end, NONE, end)[chosen]
    return following


def likeliest_links(links: csr_array, samples: Sequence[Array]) -> np.ndarray:
    """Return `matched_links`, where the samples tell the ends of tracks from lone detections."""
    associations = (from_next(successors(code)) for code in samples)
    unlinked = np.array([(each.next, each.previous) for each in associations]) == NONE
    lone = unlinked.all(1).sum(0)
    either = unlinked.sum(0)
    return matched_links(links, np.where(either > 0, lone / np.maximum(either, 1), 1.0), firm=True)


def commonest(choices: np.ndarray, options: int) -> np.ndarray:
    """Return, for each column of (sample, column), the option that most samples chose; 0 where all have NONE."""
    return np.argmax([(choices == option).sum(0) for option in range(options)], axis=0)


def likeliest_modes(samples: Sequence[Array], modes: int) -> np.ndarray:
    """Return the mode that most samples give each detection's link."""
    return commonest(np.array([modes_in(code).astype(np.int8) for code in samples]), modes).astype(np.int32)

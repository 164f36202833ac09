"""Global nearest neighbour: scan after scan, the best assignment of its detections to the open tracks is final.

A track that has one detection has a head for each mode and kind in which it may have been born. A longer one keeps
only the likeliest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jtpmbm._base.arrays.assignment import match
from jtpmbm._base.arrays.grouping import largest, renumber
from jtpmbm._base.arrays.numerics import floored_log, namespace
from jtpmbm._base.arrays.types import Array, Floats, Index, Ints
from jtpmbm._inference.beliefs import factors
from jtpmbm._inference.beliefs.graph import Candidates, Origins, mode_count, origins_of
from jtpmbm._posterior.association import code_of, without_long_gaps
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene

_NEAREST = 8  # detections of a scan, which a head tries


class Open(NamedTuple):
    """The heads of the tracks that may go on."""

    detection: Array
    mode: Array
    ghost: Array
    state: Array
    log_share: Array  # of all that its track may be, clutter included
    existence: Array  # of its track

    def at(self, index: Array) -> "Open":
        return Open(*(values[index] for values in self))


def new_tracks(scene: Scene, origins: Origins) -> Open:
    born = factors.born(scene, origins)
    detection = origins.heads.detection
    log_alone = _log_alone(scene)[detection]
    existence = namespace(log_alone).exp(scene.log_birth[detection] - log_alone)
    return Open(*origins.heads, born.state, born.log_weight - log_alone, existence)


def _log_alone(scene: Scene) -> Array:
    return namespace(scene.log_birth).logaddexp(scene.log_birth, scene.log_clutter)


def _log_unseen(scene: Scene, heads: Open, scan: Index) -> Array:
    """Return the log probability that each head's track has no further detection up to and with this scan."""
    xp = namespace(heads)
    timing = scene.steps.timing
    last = heads.detection
    hidden = timing.log_alive(scene.scan[last], scan) + timing.log_unseen(last, scan + 0 * last)
    silent = xp.minimum(xp.exp(timing.log_end(last)) + xp.exp(hidden), 1)
    return floored_log(1 - heads.existence + heads.existence * silent)


def link_gains(scene: Scene, heads: Open, scan: Index, head: Ints, links: Candidates) -> Floats:
    """Return what each link of these heads gains in log weight, against a miss and its end standing alone."""
    log_weight = factors.log_continued(heads.state, factors.moves(scene, links), head, np.arange(len(head)))
    log_weight = log_weight + scene.steps.log_switch(heads.mode[head], links.mode) + heads.log_share[head]
    return log_weight - _log_unseen(scene, heads, scan)[head] - _log_alone(scene)[links.end]


def continued(scene: Scene, heads: Open, head: Ints, links: Candidates) -> Open:
    """Return the heads at the ends of these links."""
    state = factors.along(heads.state, factors.moves(scene, links), head, np.arange(len(head)))
    zeros = namespace(state).zeros(len(head), state.dtype)
    return Open(links.end, links.mode, links.ghost, state, zeros, zeros + 1)


def _tried(scene: Scene, heads: Open, scan: int) -> tuple[np.ndarray, Candidates]:
    """Return the links from the heads to this scan's nearest detections, in every mode, and the head of each."""
    low, high = scene.layout.first[scan : scan + 2]
    aim = factors.expected_positions(scene, heads.state, heads.detection, heads.mode, scan + 0 * heads.detection)
    near = KDTree(scene.layout.position[low:high]).query(aim, np.arange(min(_NEAREST, high - low)) + 1)[1]
    head, place, mode = np.indices((*near.shape, mode_count(scene))).reshape(3, -1)
    return head, Candidates(heads.detection[head], low + near[head, place], mode, heads.ghost[head])


def _assigned(scene: Scene, heads: Open, scan: int) -> tuple[Candidates, Open]:
    """Return the links that the best assignment makes to this scan, and the heads at their ends."""
    head, links = _tried(scene, heads, scan)
    gain = link_gains(scene, heads, scan, head, links)
    best = largest(renumber(links.start * len(scene.row) + links.end), gain)
    best = best[match(*(np.asarray(values[best]) for values in (links.start, links.end, gain)))]
    made = links.at(best)
    return made, continued(scene, heads, head[best], made)


@np.errstate(under="ignore")
def greedy_code(scene: Scene, go_on: Callable[[float], bool] = lambda _: True) -> np.ndarray:
    """Return the hypothesis that this gives. `go_on` is told the share of the work that is done, and may stop it."""
    layout = scene.layout
    code = np.full(len(scene.row), NONE, np.int32)
    new = new_tracks(scene, origins_of(scene))
    heads = new.at(np.zeros(0, int))
    first_new = np.searchsorted(new.detection, layout.first)
    for scan in np.unique(scene.scan[: scene.detections]).tolist():
        heads = heads.at((code[heads.detection] == NONE) & (layout.reach[scene.scan[heads.detection]] >= scan))
        born = np.arange(first_new[scan], first_new[scan + 1])
        parts = [heads]
        if len(heads.detection):
            made, onward = _assigned(scene, heads, scan)
            code[made.start] = code_of(made.end, made.mode)
            born = born[~np.isin(new.detection[born], made.end)]
            parts.append(onward)
        heads = Open(*map(np.concatenate, zip(*parts, new.at(born), strict=True)))
        if not go_on((scan + 1) / int(layout.scans)):
            break
    return without_long_gaps(scene, code)

"""The region over which clutter and new objects are first taken to be spread.

Its volume sets the chance that two detections lie near each other, so it must be that of the space in use. Empty space
beside a far row, or between two scenes, would make every detection look like an object's.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jtpmbm._fitting.scale import find_scale, lines_up
from jtpmbm._model.detections import Detections
from jtpmbm._model.part import Scale

_CORE = 0.05  # the share of the detections on either side of an axis that may be far from the rest
_SCENE, _CROWD = 3, 8  # detections a scan: fewer may be single objects, and more cannot be one that stands still
_BEYOND_CHANCE = 20  # detections that a gap between two scenes lacks, were they spread evenly
_NARROWEST = 3.0  # axis of a region, in bends
_WORTH_PARTING = 1.5  # how many times smaller the volume must get


class Space(NamedTuple):
    """Where the detections lie, but for a few far ones."""

    region: np.ndarray  # (axis, 2)
    used_share: float | None = None  # of that, if it holds several scenes

    def widened(self, scale: Scale) -> "Space":
        """Return the space with room for the sensor's error on every axis."""
        lacking = np.maximum(_NARROWEST * scale.bend - np.diff(self.region), 0)
        return self._replace(region=self.region + lacking * np.array([-0.5, 0.5]))

    def scale_of(self, recordings: Sequence[Detections]) -> Scale:
        """Return the scale of some of its detections, which `find_scale` weighs against chance in the used volume."""
        shrunk = self.region * (self.used_share or 1) ** (1 / len(self.region))
        return find_scale([part.in_plain_scans() for part in recordings], shrunk)


def bounding_region(position: np.ndarray) -> np.ndarray:
    """Widened by the gap that a uniform sample leaves at each end. No axis is left without width."""
    low = position.min(0)
    high = position.max(0)
    margin = np.maximum((high - low) / max(len(position) - 1, 1), 1e-4 * (high - low).max() or 1.0)
    return np.c_[low - margin, high + margin]


def _per_scan(detections: Detections, members: np.ndarray) -> float:
    return len(members) / len(np.unique(detections.scan[members]))


def _is_a_scene(detections: Detections, members: np.ndarray) -> bool:
    """Whether these are more than the scatter of an object that stands still, which in its own box is like clutter."""
    if _per_scan(detections, members) >= _CROWD:
        return True
    part = replace(detections, position=detections.position[members], scan=detections.scan[members])
    return lines_up(part, bounding_region(part.position))


def _adjoining(position: np.ndarray, reach: float) -> np.ndarray:
    """Return whether steps no longer than `reach` lead from the middle to each position, on every axis."""
    order = np.argsort(position, axis=0)
    stretch = np.cumsum(np.diff(np.take_along_axis(position, order, 0), axis=0, prepend=-np.inf) > reach, axis=0)
    central = np.take_along_axis(stretch == stretch[len(order) // 2], np.argsort(order, axis=0), 0)
    return np.asarray(central.all(1))


def _without_far_ones(detections: Detections, members: np.ndarray) -> np.ndarray:
    """Objects at the fringe of the scene are not far, though a few rows that scatter there are."""
    position = detections.position[members]
    spare = max(int(_CORE * len(members)), 1) * (len(members) > 2)
    low, high = np.sort(position, axis=0)[[spare, -1 - spare]]
    reach = (high - low).max()
    near = ((position >= low - reach) & (position <= high + reach)).all(1)
    if near.all() or not near.any() or not _is_a_scene(detections, members[near]):
        return members
    fringe = _adjoining(position, reach) & ~near
    return members[near | fringe] if fringe.sum() > 2 and _is_a_scene(detections, members[fringe]) else members[near]


def _scenes(detections: Detections, members: np.ndarray) -> list[np.ndarray]:
    """Return these detections, parted again and again at the widest gap that has a scene on both sides."""
    members = _without_far_ones(detections, members)
    ordered = np.sort(detections.position[members], axis=0)
    gaps = np.diff(ordered, axis=0)
    if not gaps.any():
        return [members]
    place, axis = np.unravel_index(gaps.argmax(), gaps.shape)
    below = detections.position[members, axis] <= ordered[place, axis]
    sides = members[below], members[~below]
    if len(members) * gaps.max() < _BEYOND_CHANCE * np.ptp(ordered[:, axis]):
        return [members]
    if not all(_per_scan(detections, side) >= _SCENE and _is_a_scene(detections, side) for side in sides):
        return [members]
    return [scene for side in sides for scene in _scenes(detections, side)]


def _as_one(recordings: Sequence[Detections]) -> tuple[Detections, np.ndarray]:
    """Return the positions and scans of all recordings as those of one, and a number for each scan's group."""
    plain = [part.in_plain_scans() if part.stamp is not None else part for part in recordings]
    before = np.cumsum([0, *(len(part.time) for part in plain)])
    whole = replace(
        plain[0],
        position=np.concatenate([part.position for part in plain]),
        scan=np.concatenate([part.scan + first for part, first in zip(plain, before, strict=False)]),
        time=np.arange(before[-1]) * plain[0].period,
    )
    return whole, np.concatenate([part.bounds()[0] + first for part, first in zip(plain, before, strict=False)])


def near_positions(recordings: Sequence[Detections]) -> np.ndarray:
    """Return the positions of all detections but a few far ones."""
    whole = _as_one(recordings)[0]
    return whole.position[_without_far_ones(whole, np.arange(len(whole.scan)))]


def in_use(recordings: Sequence[Detections]) -> Space:
    """Return the space that these recordings use. Where groups lie in different places, a typical one counts."""
    whole, group = _as_one(recordings)
    near = _without_far_ones(whole, np.arange(len(whole.scan)))
    scenes = _scenes(whole, near)
    region = bounding_region(whole.position[near])
    shares = np.array([np.isin(group, group[whole.scan[scene]]).mean() for scene in scenes])
    sides = np.array([np.diff(bounding_region(whole.position[scene]))[:, 0] for scene in scenes])
    everything = np.diff(region)[:, 0]
    # Lanes or channels side by side are no separate scenes, so for this choice each is as wide as it is long.
    if _WORTH_PARTING * (shares @ np.minimum(sides.max(1, keepdims=True), everything).prod(1)) > everything.prod():
        return Space(region)
    return Space(region, float(shares @ (sides / everything).prod(1)))

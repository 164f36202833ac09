"""The sizes of steps and bends in a recording, before anything is linked."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from jtpmbm._model.detections import Detections
from jtpmbm._model.part import Scale

# The size of the grid search, which need only find each scale to within a factor of two.
_ANCHORS, _NEIGHBOURS, _SCALES = 1500, 8, 14
_SHARES = np.array([0.01, 0.03, 0.1, 0.25, 0.5, 0.8])
_BEYOND_CHANCE, _FEWEST_STEPS = 14.0, 12  # in nats; and across a region, which an object's own scatter is not


def typical_speed(scale: Scale) -> float:
    return scale.step / scale.period


def _triples(detections: Detections, volume: float, count: int) -> np.ndarray:
    """Return, for each anchor and neighbour, the step, its error as a prediction of the next, and the density at both
    scans.
    """
    filled, scan = np.unique(detections.scan, return_inverse=True)
    position = detections.position - detections.position.min(0)
    time = detections.time[filled] / detections.period
    reach = 4 * np.linalg.norm(np.ptp(position, axis=0)) + 1e-100
    tree = KDTree(np.c_[position, 2 * reach * scan])
    anchor = tree.indices[scan[tree.indices] < max(len(filled) - 2, 1)]
    anchor = anchor[np.lexsort((*position[anchor].T, scan[anchor]))][:: -(-len(anchor) // count)]
    first, second, third = (np.minimum(scan[anchor, None] + i, len(filled) - 1) for i in range(3))
    step, near = tree.query(np.c_[position[anchor], 2 * reach * second], _NEIGHBOURS, distance_upper_bound=reach)
    middle = position[np.minimum(near, len(position) - 1)]
    before = time[second] - time[first]
    after = time[third] - time[second]
    ahead = middle + (middle - position[anchor, None]) * (after / before)[..., None]
    asked = np.dstack([ahead, 2 * reach * (third + 0 * near)])
    bend = tree.query(asked, distance_upper_bound=reach)[0] if len(filled) > 2 else step
    density = np.bincount(scan) / volume
    parts = step / np.sqrt((1 + before**2) / 2), bend / np.sqrt((1 + after**2) / 2), density[second], density[third]
    return np.array(np.broadcast_arrays(*parts))


def _odds(distance: np.ndarray, density: np.ndarray, scales: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return, for each scale, anchor and neighbour, the odds that a detection so near is the object's."""
    scales = scales[:, None, None]
    # Along an axis that is narrower than the scale, chance lines detections up as well as an object does.
    sharpness = np.maximum(width / (2.5066 * scales[..., None]), 1).prod(-1) / width.prod()
    return np.exp(-((distance / scales) ** 2) / 2) * sharpness / density


def _step_odds(triples: np.ndarray, steps: np.ndarray, bends: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return the odds of each step and bend, for each anchor and neighbour.

    The object may be missed at the third scan, so a good step counts by itself.
    """
    return _odds(triples[0], triples[2], steps, width)[:, None] * (
        0.8 * _odds(triples[1], triples[3], bends, width) + 0.2
    )


def _has_steps(detections: Detections) -> bool:
    return bool(len(detections.scan) and np.ptp(detections.scan))


def _grid(recordings: Sequence[Detections], shortest_step: float) -> float:
    """The shortest step, if all coordinates differ by whole numbers of it, and otherwise 0."""
    units = np.concatenate([part.position - part.position[0] for part in recordings]) / shortest_step
    gaps = np.diff(np.sort(units, axis=0), axis=0)
    return shortest_step if np.abs(gaps - gaps.round()).max() < 0.05 else 0.0


def _clearest(recordings: Sequence[Detections], region: np.ndarray) -> tuple[Scale, float]:
    """Return the scale, and the log of how much likelier it makes the detections than chance does."""
    width = np.diff(region)[:, 0]
    period = recordings[0].period
    usable = list(filter(_has_steps, recordings))
    if not usable:
        return Scale(step=width.max() / 100, bend=width.max() / 100, share=0.1, period=period), 0.0
    triples = np.concatenate([_triples(part, width.prod(), -(-_ANCHORS // len(usable))) for part in usable], axis=1)
    # An exact repeat, from a doubled frame or a rounded position, is an object's, but says nothing of the scale.
    moved = triples[0, :, 0] > 1e-7 * width.max()
    if moved.mean() < 0.02:
        return Scale(step=width.max() / 1000, bend=width.max() / 1000, share=_SHARES[-1], period=period), 0.0
    nearest = triples[0, moved & np.isfinite(triples[0, :, 0]), 0] / len(width) ** 0.5
    triples = triples[:, moved]
    span = tuple(np.quantile(nearest, [0.15, 0.99]).tolist()) if len(nearest) else None

    def scales(distance: np.ndarray, least: float) -> np.ndarray:
        finite = np.r_[distance[np.isfinite(distance) & (distance > least)], width.max() / 100]
        return np.geomspace(np.quantile(finite, 0.002), np.quantile(finite, 0.7), _SCALES)

    steps = scales(triples[0], 1e-7 * width.max())
    bends = scales(triples[1], 1e-4 * float(np.median(steps)))
    ratio = _step_odds(triples, steps, bends, width).sum(-1)
    gain = np.log1p(_SHARES[:, None, None, None] * (ratio - 1)).sum(-1)
    share, i, j = np.unravel_index(np.where(bends <= 2 * steps[:, None], gain, -np.inf).argmax(), gain.shape)
    repeats = float(1 - moved.mean())
    linked = repeats + (1 - repeats) * _SHARES[share]
    rounding = _grid(usable, nearest.min() * len(width) ** 0.5) / 12**0.5 if span and repeats > 0.01 else 0.0
    bend = float(min(bends[j], 2 * steps[i]))
    scale = Scale(
        step=float(steps[i]),
        bend=bend,
        share=float(linked),
        period=period,
        repeats=repeats,
        rounding=rounding,
        nearest=span,
    )
    return scale, float(gain[share, i, j])


def find_scale(recordings: Sequence[Detections], region: np.ndarray) -> Scale:
    """The scales at which detections of three scans in a row line up most clearly beyond chance."""
    return _clearest(recordings, region)[0]


def lines_up(detections: Detections, region: np.ndarray) -> bool:
    """Whether the detections show objects that take steps far smaller than this region."""
    scale, gain = _clearest([detections], region)
    return gain > _BEYOND_CHANCE and _FEWEST_STEPS * scale.step < np.diff(region).max()

"""The divisions that a scene allows, each with the factors of its weight that depend on its three detections alone.

A detection may be the mother of its likeliest few pairs among the nearest detections of the next scans. That rule
depends on the data and the model only, like the rest of the pruning, so one posterior remains.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jtpmbm._base.arrays.numerics import floored_log, namespace
from jtpmbm._base.arrays.sparse import take
from jtpmbm._base.arrays.types import Array, Floats, Indices, Ints
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.limits import DIVISIONS, check_limit
from jtpmbm._model.division import Division, room_ranks
from jtpmbm._model.measuring import feature_values
from jtpmbm._model.model import Model
from jtpmbm._posterior.layout import NONE, pad, places_of
from jtpmbm._posterior.pruning import Pruning
from jtpmbm._posterior.steps import Steps

_NEAREST = 8, 4, 2  # detections that may be a daughter's first, in each of the scans after the mother's last
_PAIRS = 16  # that a mother keeps
_BESIDE = 4  # detections of its own scan, with which a detection may trade places
_AT_ONCE = 1 << 14  # pairs that are weighed in one go
_IMPOSSIBLE = -1e30


class Divisions(NamedTuple):
    """A division is known by its mother's last detection, and by its *option*: its place among hers."""

    rule: Division
    after: Int[Array, "detection near"]  # near detections of the scans that follow, or NONE
    before: Int[Array, "detection near"]  # and of the scans before
    beside: Int[Array, "detection beside"]  # and of its own scan
    room: Float[Array, " detection"]  # see `room_ranks`
    places: Int[Array, "detection option 2"]  # of the daughters' first detections in `after`
    daughters: Int[Array, "detection option 2"]  # those detections, the lower first; NONE where there are fewer options
    log_weight: Float[Array, "detection option"]  # apart from the mother's age
    log_step: Float[Array, "detection near"]  # a rough weight of an ordinary link to each of `after`


def option_of(daughters: Int[Array, "detection option 2"], mother: Indices, pair: Int[Array, "... 2"]) -> Ints:
    """The option that has these daughters, the lower first; NONE if she has no such option."""
    xp = namespace(daughters, mother, pair)
    options = daughters[mother]
    same = (options[..., 0] == pair[..., :1]) & (options[..., 1] == pair[..., 1:]) & (options[..., 0] != NONE)
    return xp.where(same, np.arange(options.shape[-2], dtype=np.int32), NONE).max(-1)


def moved_by(steps: Steps, start: Indices, end: Indices) -> tuple[Float[Array, "... axis"], Floats]:
    """The move from one detection to a later one, less what the flow explains; and the periods that it takes."""
    layout = steps.layout
    move = layout.position[end] - layout.position[start]
    elapsed = layout.time_of(end) - layout.time_of(start)
    if steps.flow is not None:
        move = move - steps.flow.shift(layout, start, layout.scan[end]).reshape(move.shape)
    return move, namespace(elapsed).maximum(elapsed / layout.period, 1e-6)


def _log_timings(steps: Steps, longest: int) -> np.ndarray:
    """Return, as (scan, gap, gap), the log probability of a mother's daughters being first seen so many scans after her
    last detection.

    She may have been missed for some scans before she divided.
    """
    timing = steps.timing
    scans = int(steps.layout.scans)
    scan, *gaps = np.ix_(np.arange(scans), *[np.arange(longest + 1)] * 2)
    total = np.full((scans, longest + 1, longest + 1), _IMPOSSIBLE)
    for wait in range(longest):
        last = np.minimum(scan + wait, scans - 1)
        log_weight: Any = timing.log_alive(scan, last) + timing.misses.log_unseen(scan, last, None)
        for seen in (np.minimum(scan + gap, scans - 1) for gap in gaps):
            log_weight = log_weight + timing.log_alive(last, seen) + timing.misses.log_run(last, seen, None)
        total = np.logaddexp(total, np.where(wait < np.minimum(*gaps), log_weight, _IMPOSSIBLE))
    return total


class _Offspring(NamedTuple):
    """What a division's weight needs of one link to a daughter."""

    daughter: Array
    move: Array
    periods: Array
    gap: Array
    log_ratio: Array


class _Scales:
    """Weighs divisions. What belongs to one daughter is found once for all the pairs that she is in."""

    def __init__(self, steps: Steps, model: Model, after: Array, room: Array) -> None:
        assert model.division is not None
        self.rule = model.division
        self.steps = steps
        self.near = after.shape[1]
        layout = steps.layout
        mother = np.arange(len(after)).repeat(self.near)
        daughter = after.ravel()
        columns = layout.readings()[1] if model.feature else {}
        sharings = (feature._sharing(value, columns["time"]) for feature, value in feature_values(model, columns))
        self.sharings = [sharing for sharing in sharings if sharing is not None]
        # What favours a link favours a daughter too, unless a feature says how it is shared out.
        log_ratio = steps.log_link_ratio(mother, daughter) - sum(
            sharing.links(mother, daughter) for sharing in self.sharings
        )
        log_ratio = np.zeros(len(mother)) + log_ratio + self.rule._log_roomy(room[mother]) / 2
        gap = (layout.scan[daughter] - layout.scan[mother]) * (daughter != NONE)
        self.links = _Offspring(daughter, *moved_by(steps, mother, daughter), gap, log_ratio)
        self.log_timing = _log_timings(steps, int(gap.max(initial=0)))

    def log_weights(self, mother: Array, places: Array) -> np.ndarray:
        """Return the log weights of divisions of these mothers (n, 1), with the daughters at these places (n, option,
        2).
        """
        links = (mother * self.near + places[..., i] for i in (0, 1))
        one, other = (_Offspring(*(take(column, link) for column in self.links)) for link in links)
        log_weight = self.rule._log_centre((one.move + other.move) / 2, (one.periods + other.periods) / 2)
        log_weight += self.rule._log_apart(one.move - other.move) + one.log_ratio + other.log_ratio
        log_weight += self.log_timing[self.steps.layout.scan[mother], one.gap, other.gap]
        log_weight += sum(sharing(mother, one.daughter, other.daughter) for sharing in self.sharings)
        if (verdicts := self.steps.layout.verdicts) is not None:
            log_weight += verdicts.claims.log_division(mother)
        return np.asarray(np.maximum(log_weight, _IMPOSSIBLE))

    def log_steps(self) -> np.ndarray:
        """An ordinary step is taken to be like that to the daughters' midpoint."""
        daughter, move, periods, *_ = self.links
        log_link = self.steps.log_link(np.arange(len(daughter)) // self.near, daughter)
        log_step = np.where(daughter == NONE, 0.0, log_link + self.rule._log_centre(move, periods))
        return np.maximum(log_step, floored_log(0.0)).reshape(-1, self.near)


def reweighed(divisions: Divisions, steps: Steps, model: Model) -> Divisions:
    """Return the same options under other values of the model."""
    scales = _Scales(steps, model, divisions.after, divisions.room)
    mother = np.arange(len(divisions.after))
    log_weight = scales.log_weights(mother[:, None], divisions.places)
    log_weight[divisions.daughters[..., 0] == NONE] = _IMPOSSIBLE
    return divisions._replace(rule=scales.rule, log_weight=log_weight, log_step=scales.log_steps())


class _Search:
    """The detections near each one, in its own scan or another."""

    def __init__(self, steps: Steps) -> None:
        self.layout = steps.layout
        self.detection = np.arange(int(steps.layout.detections))
        self.position, self.scan = self.layout.position[self.detection], self.layout.scan[self.detection]
        self.flow = steps.flow
        self.reach = 4 * np.linalg.norm(np.ptp(self.position, axis=0)) + 1 if len(self.detection) else 1.0
        self.tree = KDTree(np.c_[self.position, 2 * self.reach * self.scan], balanced_tree=False)

    def near(self, gap: int, count: int) -> np.ndarray:
        """Return each detection's nearest ones in the scan so many later, as far as a link could join the two."""
        layout = self.layout
        scan = np.clip(self.scan + gap, 0, self.layout.scans - 1)
        aim = self.position + (
            self.flow.shift(layout, self.detection, scan).reshape(self.position.shape) if self.flow else 0
        )
        ranks = range(1 + (gap == 0), count + 1 + (gap == 0))
        neighbours = self.tree.query(
            np.c_[aim, 2 * self.reach * (self.scan + gap)], ranks, distance_upper_bound=self.reach
        )
        joined = np.maximum(scan, self.scan) <= layout.reach[np.minimum(scan, self.scan)]
        return np.where((neighbours[1] < len(self.detection)) & joined[:, None], neighbours[1], NONE).astype(np.int32)


def choose_divisions(steps: Steps, model: Model, pruning: Pruning) -> Divisions:
    """Return the scene's possible divisions. Without pruning, any two later detections may be daughters."""
    layout = steps.layout
    search = _Search(steps)
    counts = list(_NEAREST)
    options = _PAIRS
    if steps.sensing.extra is not None:
        raise InputError("division cannot be used with a sensor that measures more than the position")
    if pruning.end_probability == 0:
        counts = [max(int(np.diff(layout.first).max()), 2)] * max(int(layout.scans) - 1, 1)
        options = sum(counts) * (sum(counts) - 1) // 2
    check_limit(
        options * len(search.detection), DIVISIONS, "possible divisions", "use more pruning, or split the recording"
    )
    size = len(layout.row)
    after, before = (
        pad(np.concatenate([search.near(sign * gap, count) for gap, count in enumerate(counts, 1)], 1), size, NONE)
        for sign in (1, -1)
    )
    mothers, given = layout.verdicts.divisions if layout.verdicts else (search.detection[:0], np.zeros((0, 2), int))
    after[mothers] = np.pad(given, [(0, 0), (0, after.shape[1] - 2)], constant_values=NONE)
    room = pad(room_ranks(search.position, search.scan), size, 0.5)
    pairs = np.transpose(np.triu_indices(after.shape[1], 1))
    scales = _Scales(steps, model, after, room)
    stride = max(_AT_ONCE // len(pairs), 1)
    places = np.zeros((size, options, 2), np.int32)
    log_weight = np.full((size, options), _IMPOSSIBLE)
    for low in range(0, len(search.detection), stride):
        mother = search.detection[low : low + stride]
        # The sampler gives a daughter a mother among those before her, so one of the two must have this one there.
        listed = (before[after[mother]] == mother[:, None, None]).any(-1)
        listed[np.isin(mother, mothers)] = True  # a division that corrections accept is there from the start
        log_pair = scales.log_weights(mother[:, None], pairs[None])
        log_pair = np.where(listed[:, pairs[:, 0]] | listed[:, pairs[:, 1]], log_pair, _IMPOSSIBLE)
        best = np.sort(np.argpartition(-log_pair, options - 1, axis=1)[:, :options])
        places[mother] = pairs[best]
        log_weight[mother] = np.take_along_axis(log_pair, best, 1)
    one, other = (np.take_along_axis(after, places[..., i], 1) for i in (0, 1))
    daughters = np.stack([np.minimum(one, other), np.maximum(one, other)], -1)
    daughters[log_weight <= _IMPOSSIBLE / 2] = NONE
    beside = pad(search.near(0, _BESIDE), size, NONE)
    return Divisions(scales.rule, after, before, beside, room, places, daughters, log_weight, scales.log_steps())


def in_rows(daughters: Array, row: Array, mother: Array, option: Array) -> np.ndarray:
    """Return the table's rows of the mother and of her daughters, which hold in any scene of that table."""
    return np.asarray(row[np.r_[[mother], daughters[mother, option].T]])


def from_rows(daughters: Array, row: Array, rows: Array) -> tuple[np.ndarray, np.ndarray]:
    """The way back, to the mothers and their options. An option is NONE where the scene does not allow it."""
    mother, *pair = places_of(row)[rows]
    return mother, np.asarray(option_of(daughters, mother, np.sort(np.transpose(pair), 1)))

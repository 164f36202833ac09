"""The smoothed trajectories of one global hypothesis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jtpmbm._base.arrays.grouping import largest, ranges
from jtpmbm._base.arrays.types import (
    Array,
    Scalars,
)
from jtpmbm._base.checks.limits import TRACK_POINTS, check_limit
from jtpmbm._base.gaussian.dense import dense_covariance, dense_mean, marginal
from jtpmbm._base.gaussian.messages import pack
from jtpmbm._inference.estimates.bernoullis import Bernoullis, Pmfs, bernoullis
from jtpmbm._inference.estimates.gaussian_sum import smoothed_states
from jtpmbm._inference.estimates.smoothing import Entries, smooth_tracks
from jtpmbm._model.link_noise import LinkNoise
from jtpmbm._model.model import Model
from jtpmbm._posterior.association import decode
from jtpmbm._posterior.births import BirthHypotheses, birth_prior
from jtpmbm._posterior.forms import on_device
from jtpmbm._posterior.gathering import gathered
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.weighing import Weighed, weigh_blocks


class Lives(NamedTuple):
    """Objects with a definite birth and end."""

    block: np.ndarray  # (detection,) its object, or NONE; with a row for each hypothesis if pooled
    existence: np.ndarray  # (object,)
    birth: BirthHypotheses
    end: Array  # (object,) its last scan
    mode: Array  # like `block`: until the next detection, or NONE for going on as before


class Points(NamedTuple):
    """One entry for each track and scan of its life, sorted so. Positions are relative to the scene's origin."""

    track: np.ndarray
    scan: Array
    detection: Array
    existence: np.ndarray
    mode: np.ndarray  # in which it goes on from here
    state: np.ndarray  # packed, without the bias


class Estimate(NamedTuple):
    """`Points` with the state as dense moments."""

    track: np.ndarray
    scan: Array
    detection: Array
    existence: np.ndarray
    mode: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray


def as_estimate(points: Points) -> Estimate:
    return Estimate(*points[:-1], dense_mean(points.state), dense_covariance(points.state))


def trimmed(estimate: Estimate, firm: Array) -> Estimate:
    """Return each track from its first firm point to its last."""
    track = estimate.track
    before = np.maximum.accumulate(np.where(firm, track, -1))
    after = np.minimum.accumulate(np.where(firm, track, len(track))[::-1])[::-1]
    return Estimate._make(values[(before == track) & (after == track)] for values in estimate)


def onward_modes(entries: Entries) -> np.ndarray:
    """A track's last point keeps the mode that it arrived in."""
    return np.where(np.roll(entries.restart, -1), entries.mode, np.roll(entries.mode, -1))


def pooled(lives: Sequence[Lives]) -> Lives:
    """The objects of several hypotheses, numbered one after the other."""
    block, existence, birth, end, mode = zip(*lives, strict=True)
    before = np.cumsum([0, *map(len, end)])[:-1, None]
    return Lives(
        block=np.where(np.array(block) == NONE, NONE, block + before),
        existence=np.concatenate(existence),
        birth=BirthHypotheses(*map(np.concatenate, zip(*birth, strict=True))),
        end=np.concatenate(end),
        mode=np.array(mode),
    )


def quantile(pmfs: Pmfs, level: np.ndarray) -> np.ndarray:
    """Return, for each block, the entry at which its distribution function reaches the block's level."""
    block = np.arange(len(level))
    low = np.searchsorted(pmfs.block, block)
    high = np.searchsorted(pmfs.block, block, "right")
    return np.clip(np.searchsorted(np.cumsum(pmfs.probability), block + level), low, high - 1)


def _summarise(pmfs: Pmfs, count: int, likeliest: bool) -> np.ndarray:
    """Return, for each block, the likeliest entry of its likeliest scan, or of its median scan."""
    cell = np.cumsum((np.diff(pmfs.block, prepend=-1) != 0) | (np.diff(pmfs.scan, prepend=-1) != 0)) - 1
    mass = np.bincount(cell, pmfs.probability)[cell]
    chosen = largest(pmfs.block, mass) if likeliest else quantile(pmfs, np.full(count, 0.5))
    return largest(cell, pmfs.probability)[cell[chosen]]


def _spread_link_noise(
    link_noise: LinkNoise | None, track: np.ndarray, detection: np.ndarray, mode: np.ndarray
) -> np.ndarray:
    """Return each link's further noise, spread evenly over its steps."""
    if link_noise is None:
        return np.zeros((len(track), 0))
    seen = np.flatnonzero(detection != NONE)
    start, end = (ends[np.diff(track[seen]) == 0] for ends in (seen[:-1], seen[1:]))
    variance = link_noise.variance(detection[start], detection[end], mode[end]) / (end - start)[:, None, None]
    link, at = ranges(start + 1, end + 1)
    spread = np.zeros((len(track), *variance.shape[1:]))
    spread[at] = variance[link]
    return spread


def flow_at(scene: Scene, track: np.ndarray, scan: Array, detection: Array) -> np.ndarray:
    """Return, for tracks laid end to end, the velocity of the flow from each point on, and none before the first
    detection.
    """
    assert scene.steps.flow is not None
    latest = np.maximum.accumulate(np.where(detection != NONE, np.arange(len(track)), 0))
    seen = (track[latest] == track) & (detection[latest] != NONE)
    return np.asarray((scene.steps.flow.local[detection[latest]] + scene.steps.flow.shared[scan]) * seen[:, None, None])


@dataclass(frozen=True)
class Smoother:
    """Turns a scene's associations, given by their codes, into trajectories.

    Attributes:
        compiled: if not, its loops run in NumPy, which is quicker only for a few hypotheses with short tracks.
    """

    scene: Scene
    model: Model
    compiled: bool = True

    @cached_property
    def placed(self) -> Scene:
        return on_device(self.scene) if self.compiled else self.scene

    def gathered(self, lead: Array | None) -> "Smoother":
        """The smoother for the hypotheses with these leads, which is itself unless objects have an extent."""
        return self if lead is None else replace(self, scene=gathered(self.scene, lead))

    def weigh(self, code: Array) -> Weighed:
        return weigh_blocks(self.scene, self.placed, decode(self.scene, code))

    def bernoullis(self, code: Array, least_existence: Scalars) -> Bernoullis:
        return bernoullis(self.scene, self.weigh(code), least_existence)

    def lives(self, blocks: Bernoullis, start: np.ndarray, end: np.ndarray) -> Lives:
        """Return the objects' lives, with these entries of the start and end pmfs."""
        birth = self.scene.births.hypotheses.at(blocks.birth[start])._replace(scan=blocks.start.scan[start])
        return Lives(
            block=blocks.block, existence=blocks.existence, birth=birth, end=blocks.end.scan[end], mode=blocks.mode
        )

    def typical_lives(self, blocks: Bernoullis, likeliest: bool = True) -> Lives:
        """Return lives from the likeliest start to the likeliest end, or from the median start to the median end."""
        return self.lives(
            blocks, *(_summarise(pmfs, len(blocks.existence), likeliest) for pmfs in (blocks.start, blocks.end))
        )

    def drawn_lives(self, weighed: Weighed, rng: np.random.Generator) -> Lives:
        """A draw of which objects exist, and of when each starts and ends."""
        blocks = bernoullis(self.scene, weighed, rng.random(len(weighed.existence)))
        return self.lives(
            blocks, *(quantile(pmfs, rng.random(len(blocks.existence))) for pmfs in (blocks.start, blocks.end))
        )

    def entries(self, lives: Lives) -> Entries:
        layout = self.scene.layout
        born = lives.birth.scan
        members = np.nonzero(lives.block != NONE)
        if layout.own_times is None:
            track, scan = ranges(born, lives.end + 1)
            at = (np.flatnonzero(scan == born[track]) - born)[lives.block[members]] + layout.scan[members[-1]]
        else:
            order = np.argsort(lives.block[members], kind="stable")
            track = lives.block[members][order]
            scan = np.asarray(layout.scan)[members[-1][order]]
            at = np.argsort(order)
        restart = scan == born[track]
        detection, mode, changed = np.full((3, len(scan)), NONE)
        detection[at] = members[-1]
        changed[at] = lives.mode[members]
        time = layout.time[scan] if layout.own_times is None else layout.own_times.stamp[detection]
        state = np.zeros((len(scan), *self.scene.births.state.shape[1:]))
        if self.scene.steps.filtering is None:
            state[restart] = pack(birth_prior(self.scene.steps, self.model, lives.birth)[0])
        # An object arrives in the mode of its birth, and from each detection on in the mode of that.
        mode[1:] = changed[:-1]
        mode[restart] = lives.birth.mode * bool(self.model.mode)
        mode = mode[np.maximum.accumulate(np.where(mode != NONE, np.arange(len(scan)), 0))]
        elapsed = np.diff(time, prepend=0) * ~restart
        shift = np.zeros((len(scan), 0))
        if self.scene.steps.flow is not None:
            shift = np.roll(flow_at(self.scene, track, scan, detection), 1, 0) * elapsed[:, None, None]
        return Entries(
            scan=scan,
            detection=detection,
            restart=restart,
            mode=mode,
            elapsed=elapsed,
            added_variance=_spread_link_noise(self.scene.steps.link_noise, track, detection, mode),
            shift=shift,
            state=state,
        )

    def points(self, lives: Lives) -> Points:
        if self.scene.layout.own_times is None:
            count = int((lives.end + 1 - lives.birth.scan).sum())
            check_limit(count, TRACK_POINTS, "points on tracks", "lower motion.survival_probability")
        entries = self.entries(lives)
        track = np.cumsum(entries.restart) - 1
        if self.scene.steps.filtering is None:
            state = marginal(smooth_tracks(self.placed.steps, entries), self.model.state_size)
        else:
            state = smoothed_states(self.scene.steps, self.model, entries, lives.birth)
        return Points(
            track=track,
            scan=entries.scan,
            detection=entries.detection,
            existence=lives.existence[track],
            mode=onward_modes(entries),
            state=state,
        )

    def points_of_each(self, lives: Sequence[Lives]) -> list[Points]:
        """Return what `points` does for each of these lives, in one pass."""
        whole = self.points(pooled(lives))
        first = np.cumsum([0, *(len(life.end) for life in lives)])
        parts = zip(*(np.split(values, np.searchsorted(whole.track, first[1:-1])) for values in whole), strict=True)
        return [Points(track - low, *rest) for low, (track, *rest) in zip(first[:-1], parts, strict=True)]

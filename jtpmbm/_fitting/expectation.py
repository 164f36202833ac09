"""The stochastic E-step: move the chains on under the present model, and draw the objects' lives."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import entr

from jtpmbm._arrays.types import (
    Array,
)
from jtpmbm._chains.focus import ATTENTIVE, usual_pasts
from jtpmbm._chains.plan import Plan
from jtpmbm._chains.record import Record
from jtpmbm._chains.runner import Chain, Job, run_chains
from jtpmbm._chains.twins import zipped
from jtpmbm._estimates.smoothing import Entries
from jtpmbm._estimates.trajectories import Lives, Smoother, pooled
from jtpmbm._fitting.values import form_of
from jtpmbm._hypotheses.association import first_detections, last_detections, successors, without_long_gaps
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.pruning import Pruning
from jtpmbm._hypotheses.scene import Scene, build_scene, log_echo_pairs, log_false_positions, rebuilt
from jtpmbm._hypotheses.weighing import Weighed
from jtpmbm._hypotheses.weights import log_empty
from jtpmbm._model.birth import GaussianBirth
from jtpmbm._model.detections import Detections
from jtpmbm._model.measuring import each_source
from jtpmbm._model.model import Model
from jtpmbm._samplers.kernel import ANY
from jtpmbm._samplers.sweep.passes import sweep_kernel

CHAINS = 2
_STALE, _SHORT = 8.0, 4  # a loss in log weight against standing alone; and detections
_DRIFT, _SLIGHT = 0.35, 0.01  # of a logarithm, before the scene is laid out anew; and what counts as about 0
_PRUNING = Pruning(start_probability=3e-3, undetected_weight=1e-5, end_probability=1e-4)


class Draw(NamedTuple):
    """Of one recording, from all of its chains."""

    scene: Scene
    pruned_for: Model  # the one that its layout and births were chosen for
    usual: np.ndarray  # of the attention for the next draw
    codes: Sequence[Array]
    lives: Lives  # pooled
    entries: Entries
    log_joint: float  # of the drawn hypotheses, on average
    entropy: float  # of the links, roughly
    support: np.ndarray  # (chain, detection) the share of the other chain's samples that hold its link
    spans: np.ndarray  # (block, 4) of objects and ghosts: its first and last detection, whether a ghost, its main mode
    false: np.ndarray  # the detections of neither
    is_echo: np.ndarray  # for each of those
    echo_offset: Array  # (echo, axis) from the detection that caused it

    def row_links(self, chain: int = 0) -> set[tuple[int, int]]:
        """Between rows of the table."""
        start, row = np.flatnonzero(self.codes[chain] != NONE), self.scene.row
        return set(zip(row[start].tolist(), row[successors(self.codes[chain])[start]].tolist(), strict=True))

    @property
    def object_links(self) -> tuple[np.ndarray, np.ndarray]:
        """The detections at both ends of the objects' links, in all chains."""
        following = successors(np.array(self.codes))
        chain, start = np.nonzero((self.lives.block != NONE) & (following != NONE))
        return start, following[chain, start]

    @property
    def links(self) -> float:
        """How many a chain holds."""
        return float(np.mean([(code != NONE).sum() for code in self.codes]))


def unsettled(draws: Sequence[Draw]) -> list[Draw]:
    """So that the next draw attends to all."""
    return [draw._replace(usual=np.full_like(draw.usual, ANY)) for draw in draws]


def _reordering(before: Draw, scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """A new model may order a scan's detections differently. Each old one's new place, and each new one's old."""
    old, new = (np.argsort(each.row, kind="stable") for each in (before.scene, scene))
    place, source = np.empty_like(old), np.empty_like(old)
    place[old], source[new] = new, old
    return place, source


def _usual_carried_over(before: Draw, scene: Scene) -> np.ndarray:
    place, source = _reordering(before, scene)
    return np.where(before.usual < 0, before.usual, place[before.usual])[source].astype(np.int32)


def _carried_over(before: Draw, scene: Scene) -> list[np.ndarray]:
    place, source = _reordering(before, scene)
    moved = (np.where(own == NONE, NONE, own - successors(own) + place[successors(own)]) for own in before.codes)
    return [zipped(scene, without_long_gaps(scene, own[source])) for own in moved]


def _without_stale_tracks(smoother: Smoother, code: np.ndarray) -> np.ndarray:
    """A sweep seldom visits an unlikely beginning, so a short track that only an earlier model allowed would linger."""
    weighed = smoother.weigh(code)
    block = first_detections(weighed.association)
    gain = np.bincount(block, np.maximum(weighed.log_block, -1e30) - smoother.scene.log_lone, len(block))
    return np.where((gain < -_STALE)[block] & (np.bincount(block)[block] <= _SHORT), NONE, code).astype(np.int32)


def _entropy(links: Any) -> float:
    """Bethe's approximation for a matching, from the probabilities of its links."""
    alone = np.clip(1 - np.r_[links.sum(0), links.sum(1)], 0, 1)
    return float(entr(links.data).sum() - entr(np.clip(1 - links.data, 0, 1)).sum() + entr(alone).sum())


def _others(
    scene: Scene, weighed: Weighed, block: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw which of the blocks that are not objects are ghosts. Returns one chain's `spans` and `false`."""
    previous, following = weighed.association
    first = (previous == NONE) & (scene.row != NONE)
    ghost = (block == NONE) & (
        (following != NONE) | (rng.random(len(block)) * (1 - weighed.existence) < weighed.ghostly)
    )
    uses = np.zeros((len(block), scene.steps.modes + 1))
    if (mode := weighed.association.mode) is not None:
        np.add.at(uses, (first_detections(weighed.association), mode), mode != NONE)
    spans = np.c_[np.arange(len(block)), last_detections(weighed.association), ghost, uses.argmax(1)]
    return spans[first & (ghost | (block != NONE))], np.flatnonzero(first & ~ghost & (block == NONE))


def _echoes(scene: Scene, model: Model, false: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, Array]:
    """Draw which of the false detections are echoes, and of what."""
    pairs, position = scene.layout.echoes, scene.layout.position
    if pairs is None:
        return np.zeros(len(false), bool), position[:0]
    share = np.exp(log_echo_pairs(scene.layout, model) - log_false_positions(scene)[pairs.echo]) * (
        scene.row[pairs.echo] != NONE
    )
    below = np.r_[0, np.cumsum(share)]
    drawn = np.searchsorted(below, below[np.searchsorted(pairs.echo, false)] + rng.random(len(false))) - 1
    is_echo = np.r_[pairs.echo, NONE][drawn] == false
    return is_echo, position[false[is_echo]] - position[pairs.source[drawn[is_echo]]]


def _bounds(model: Model) -> np.ndarray:
    """The logarithms of the numbers that decide what is pruned."""
    sensors = [each.sensor for each in each_source(model)]
    falling = [model.motion.survival_probability, *(np.mean(each.detection_probability) for each in sensors)]
    own = [1 - each for each in falling] + [each.reappearance_probability for each in sensors]
    own += [np.sqrt(each.weight) for each in model.components]
    logs = [np.log(each + _SLIGHT) for each in own if each is not None]
    return np.r_[logs, () if model.clutter.echo_std is None else np.log(np.ravel(model.clutter.echo_std))]


def _prunes_alike(model: Model, other: Model) -> bool:
    """Births at given places may move, and the intervals of own times set the longest gap."""
    if model.reports is not None or form_of(model) != form_of(other):
        return False
    places = [
        (own.position, its.position)
        for own, its in zip(model.components, other.components, strict=True)
        if isinstance(own, GaussianBirth) and isinstance(its, GaussianBirth)
    ]
    return all(np.array_equal(*pair) for pair in places) and np.allclose(_bounds(model), _bounds(other), 0, _DRIFT)


def _draw(detections: Detections, model: Model, before: Draw | None, plan: Plan, rng: np.random.Generator) -> Draw:
    """The plan must be focused. Unless it is annealed, it goes on with the attention of the draw before."""
    kept = before if before and _prunes_alike(model, before.pruned_for) else None
    scene = rebuilt(kept.scene, model) if kept else build_scene(detections, model, _PRUNING)
    smoother, starts = Smoother(scene, model), [np.full_like(scene.row, NONE)] * CHAINS
    if before:
        starts = [_without_stale_tracks(smoother, each) for each in _carried_over(before, scene)]
    records = [Record.starting_at(each) for each in starts]
    if before and plan.anneal_from == 1:
        records = [replace(each, usual=_usual_carried_over(before, scene)) for each in records]
    chains = [Chain(rng.integers(1 << 32, size=2, dtype=np.uint32), ATTENTIVE, each) for each in records]
    run_chains(sweep_kernel, plan, [Job(scene, chains)])
    codes = [chain.record.stored[-1] for chain in chains]
    weighed = [smoother.weigh(each) for each in codes]
    lives = pooled([smoother.drawn_lives(each, rng) for each in weighed])
    log_weight = np.mean([each.log_weight for each in weighed])
    links = [chain.record.links / chain.record.kept for chain in chains]
    support = [other[np.arange(len(code)), successors(code)] for code, other in zip(codes, links[::-1], strict=True)]
    others = (_others(scene, *chain, rng) for chain in zip(weighed, lives.block, strict=True))
    spans, false = map(np.concatenate, zip(*others, strict=True))
    is_echo, echo_offset = _echoes(scene, model, false, rng)
    return Draw(
        scene=scene,
        codes=codes,
        lives=lives,
        entries=smoother.entries(lives),
        pruned_for=kept.pruned_for if kept else model,
        usual=usual_pasts(records, plan.kept.start - 1 if plan.reviews else 0),
        log_joint=float(log_weight + log_empty(scene, model)),
        entropy=_entropy(sum(links) / CHAINS),
        support=np.array(support),
        spans=spans,
        false=false,
        is_echo=is_echo,
        echo_offset=echo_offset,
    )


def draw_all(
    recordings: Sequence[Detections], model: Model, before: Sequence[Draw], plan: Plan, rng: np.random.Generator
) -> list[Draw]:
    return [_draw(each, model, before[i] if before else None, plan, rng) for i, each in enumerate(recordings)]

"""Effort that follows doubt: less for links that stay the same, and none for parts that are known well.

A *part* is a set of detections that the links of all kept states, in all chains, never lead out of. Given that, its
posterior is independent of the rest, so it can sleep while the others are swept.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components

from jtpmbm._base.arrays.devices import Map
from jtpmbm._inference.chains.diagnostics import are_rough, stuck_chains
from jtpmbm._inference.chains.links import Links, link_probabilities
from jtpmbm._inference.chains.plan import Plan
from jtpmbm._inference.chains.record import Record
from jtpmbm._inference.samplers.kernel import ANY, ASLEEP, Effort
from jtpmbm._posterior.association import decode, from_next, successors
from jtpmbm._posterior.forms import on_device
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.weighing import weigh_blocks

ADAPTIVE = Effort(usual=np.full(1, ANY, np.int32), chance=np.ones(1, np.float32))
"""As a chain's settings, this stands for the effort in its record. A kernel takes it for full effort."""

_LEAST_CHANCE, _FEWEST_LOOKS = 1 / 16, 1000  # for a settled head; and for so many of them in a sweep
_AT_AN_END = 0.25  # the least chance there
_FORGOTTEN = 0.65  # the share of the burn-in so far in which changes no longer count
_IDLE = 0.25  # the cost of a sweep in which all sleep
_RATHER_THAN_WARN = 2.5  # times the allowance
_ALWAYS = np.iinfo(np.int16).max


def effort(scene: Scene, record: Record) -> Effort:
    if (usual := record.usual) is None:
        return Effort(usual=np.full_like(scene.row, ANY), chance=np.ones(len(scene.row), np.float32))
    chance = np.clip(_FEWEST_LOOKS / max(int(scene.detections), 1), _LEAST_CHANCE, 1)
    ends = usual >= 0
    ends[usual[ends]] = False
    return Effort(usual=usual, chance=np.where(ends, np.float32(max(chance, _AT_AN_END)), np.float32(chance)))


def usual_pasts(records: Sequence[Record], since: int = 0) -> np.ndarray:
    """A successor is settled if all chains have held it since that review."""
    following = successors(records[0].current)
    previous = from_next(following).previous
    doubted = np.zeros(len(previous), bool)
    for record in records:
        assert record.stirred is not None
        doubted |= (record.stirred >= since) | (successors(record.current) != following)
    return np.where(doubted, ANY, previous).astype(np.int32)


def _parts(records: Sequence[Record], links: Links, aim: float) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each detection was ever linked, and whether its part has a link whose error is too large."""
    assert links.error is not None
    present = records[0].links_in(np.array([record.current for record in records]))
    seen = sum((record.links for record in records), present)
    part = connected_components(seen, directed=False)[1]
    errors = links.error.tocoo()
    return np.bincount(part)[part] > 1, np.isin(part, part[errors.row[errors.data > aim]])


def _work(plan: Plan, awake_for: np.ndarray, detections: int) -> float:
    """Return the work of all extensions, in sweeps."""
    shares = [(awake_for > batch).sum() / detections for batch in plan.batch_of(np.array(plan.stages[:-1]))]
    return float(np.diff(plan.stages) @ np.minimum(_IDLE + np.array(shares), 1))


def _sleepers(scene: Scene, placed: Scene, asleep: np.ndarray, record: Record) -> tuple[float, int]:
    association = decode(scene, record.current)
    previous = association.previous
    following = association.next
    gain = weigh_blocks(scene, placed, association).log_block - scene.log_lone
    return float(gain[asleep].sum()), int((asleep & (previous == NONE) & (following != NONE)).sum())


def _extend(plan: Plan, scene: Scene, records: Sequence[Record], map_over: Map) -> np.ndarray | None:
    """Which detections sleep in one more stage, or None if there is to be none. What was never linked stays free."""
    assert plan.link_error is not None
    stuck = stuck_chains(plan, records)
    batches = len(records[0].batches)
    links = link_probabilities([record for i, record in enumerate(records) if i not in stuck])
    linked, rough = _parts(records, links, plan.link_error)
    allowance = plan.allowance * (_RATHER_THAN_WARN if are_rough(links) else 1)
    before = np.full(len(linked), _ALWAYS, np.int16) if records[0].awake_for is None else records[0].awake_for
    awake_for = np.where(linked & ~rough, np.minimum(before, batches), before)
    asleep = awake_for < _ALWAYS
    longer = plan.extended(plan.extensions + 1)
    if not (rough & ~asleep).any() or _work(longer, awake_for * linked, int(scene.detections)) > allowance:
        return None
    for record, sleeping in zip(
        records, map_over(partial(_sleepers, scene, on_device(scene), asleep), records), strict=True
    ):
        record.awake_for = awake_for
        record.extensions = longer.extensions
        record.asleep = sleeping
    return asleep


def review(plan: Plan, scene: Scene, records: Sequence[Record], map_over: Map) -> None:
    """Decide what the chains sweep next, at one of the plan's `reviews`.

    Where that ends the kept states, it also decides whether more follow.
    """
    state = records[0].seen
    earlier = [reviewed for reviewed in plan.reviews if reviewed < state]
    if not earlier and state < plan.kept.stop:
        return
    recent = _FORGOTTEN * min(state, plan.kept.start)
    usual = usual_pasts(
        records, max([*earlier[:1], *(reviewed for reviewed in earlier if reviewed <= recent)], default=0)
    )
    asleep = _extend(plan, scene, records, map_over) if state == plan.kept.stop else None
    if asleep is not None:
        usual[asleep] = ASLEEP
    for record in records:
        record.usual, record.asleep = usual, (0.0, 0) if asleep is None else record.asleep

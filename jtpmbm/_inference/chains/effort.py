"""Reviews of the chains, after which they spend no effort on parts that are known well.

A *part* is a set of detections that the links of all kept states, in all chains, never lead out of. Given that, its
posterior is independent of the rest, so it can sleep while the others are swept.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components

from jtpmbm._base.arrays.devices import Map
from jtpmbm._inference.chains.diagnostics import are_rough, stuck_chains
from jtpmbm._inference.chains.lessons import learned
from jtpmbm._inference.chains.links import Links, link_probabilities
from jtpmbm._inference.chains.plan import Plan
from jtpmbm._inference.chains.record import Record
from jtpmbm._posterior.association import decode
from jtpmbm._posterior.forms import on_device
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.weighing import weigh_blocks

_IDLE = 0.25  # the cost of a sweep in which all sleep
_RATHER_THAN_WARN = 2.5  # times the allowance
_ALWAYS = np.iinfo(np.int16).max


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
    lesson = learned(scene, records[: plan.teachers])
    asleep = _extend(plan, scene, records, map_over) if records[0].seen == plan.kept.stop else None
    for record in records:
        record.lesson, record.recent = lesson, None
        record.sleeping, record.asleep = asleep, (0.0, 0) if asleep is None else record.asleep

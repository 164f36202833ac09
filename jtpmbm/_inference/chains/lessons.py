"""What the burn-in teaches the sweeps about where to look. It is fixed afterwards, so the kept states are exact."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.sparse import csr_array

from jtpmbm._base.arrays.types import Index
from jtpmbm._inference.chains.guiding import BELIEVED_SHARE
from jtpmbm._inference.chains.record import Batch, Lesson, Record
from jtpmbm._inference.samplers.kernel import Effort, Kinds
from jtpmbm._posterior.choices import Choices, RoughLinks, choices_of
from jtpmbm._posterior.scene import Scene

ADAPTIVE = Effort(Kinds._make(map(np.float32, Kinds())), asleep=np.zeros(1, bool))
"""As a chain's settings, this stands for the `effort` in its record. A kernel takes it for full effort."""

_LEAST_BLIND, _FEWEST_BLIND = 1 / 16, 150  # of the heads; and in a sweep
_START_POWER = 1.5  # of that share, for lone detections, which are many and mostly clutter
_LOOK = 0.05  # what each link adds to the doubt there, since blind looks cost as much where all is clear
_RIPPLES, _WORTHWHILE = 1, 0.2  # their place among the moves, and the share of them that should be accepted
_NEWS = 0.35  # how much the states since the last review count, against all before
_FORGOTTEN = 1e-5  # a probability


def effort(scene: Scene, record: Record) -> Effort:
    """Under own times, ripples would mostly deal out the detections of one object to twins, so there are none."""
    blind = record.lesson.blind
    start = max(blind**_START_POWER, _LEAST_BLIND)
    kinds = Kinds._make(
        map(np.float32, Kinds(start=start, blind=blind, ripple=record.lesson.ripple * (scene.companions is None)))
    )
    return Effort(kinds, np.zeros(len(record.current), bool) if record.sleeping is None else record.sleeping)


def _expected_links(lesson: Lesson, size: int) -> csr_array:
    if lesson.believed is None or lesson.sampled is None:
        return next((links for links in lesson[:2] if links is not None), csr_array((size, size)))
    return BELIEVED_SHARE * lesson.believed + (1 - BELIEVED_SHARE) * lesson.sampled


def learned_choices(lesson: Lesson, size: int, detections: Index) -> Choices:
    links = _expected_links(lesson, size).tocoo()
    return choices_of(size, detections, RoughLinks(links.row, links.col, links.data))


def learned(scene: Scene, records: Sequence[Record]) -> Lesson:
    """The more of the doubt lies on links that were not expected, the more heads look blindly.

    The fewer ripples are accepted, the fewer are made.
    """
    lesson = records[0].lesson
    if not (batches := [record.recent for record in records if record.recent]):
        return lesson
    pooled = reduce(Batch.after, batches)
    news = pooled.links / pooled.states
    unexpected = news.sum() - news.multiply(_expected_links(lesson, len(scene.row)) > 0).sum()
    blind = np.sqrt(max(unexpected, 0) / (news.data @ (1 + _LOOK - news.data) + 1))
    sampled = news if lesson.sampled is None else (1 - _NEWS) * lesson.sampled + _NEWS * news
    least = max(_LEAST_BLIND, _FEWEST_BLIND / max(int(scene.detections), 1))
    proposed, accepted = np.sum([record.moves[:2, _RIPPLES] for record in records], 0)
    return Lesson(
        believed=lesson.believed,
        sampled=csr_array(sampled.multiply(sampled > _FORGOTTEN)),
        blind=float(min(max(blind, least), 1)),
        ripple=float(min(np.sqrt((accepted + 1) / (_WORTHWHILE * proposed + 1)), 1)),
    )

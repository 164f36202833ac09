"""What is remembered of a chain. Its size does not grow with the number of iterations."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int
from scipy.sparse import coo_array, csr_array

from jtpmbm._base.arrays.grouping import groups
from jtpmbm._base.arrays.types import (
    Array,
    Ints,
)
from jtpmbm._base.checks.errors import InputError
from jtpmbm._inference.chains.plan import Plan
from jtpmbm._inference.samplers.kernel import RoundInfo
from jtpmbm._posterior.association import options_in, successors
from jtpmbm._posterior.gathering import in_row_order
from jtpmbm._posterior.layout import NONE


class States(NamedTuple):
    """Consecutive states of a chain, and what the round that left each of them saw."""

    code: Int[Array, "... detection"]
    tracks: Ints
    info: RoundInfo


def count_links(codes: Array) -> csr_array:
    """Return in how many of these hypotheses each link is present, as (detection, detection)."""
    following = successors(codes)
    samples, size = codes.shape
    # Most links last for many samples, so count runs.
    changed = np.ones(following.shape, bool)
    np.not_equal(following[1:], following[:-1], out=changed[1:])
    changed[0] = changed[1:].any(0) | (following[0] != NONE)
    source, start = np.divmod(np.flatnonzero(changed.T), samples)
    length = (np.roll(start, -1) - start - 1) % samples + 1
    target = following[start, source]
    linked = target != NONE
    return coo_array(
        (length[linked].astype(np.int32), (source[linked].astype(np.int32), target[linked])), shape=(size, size)
    ).tocsr()


def count_divisions(codes: Array, options: int) -> csr_array:
    """Return in how many of these hypotheses each division is present, as (detection, option)."""
    sample, mother = np.nonzero(codes < NONE)
    ones = np.ones(len(mother), np.int32)
    option = options_in(codes[sample, mother])
    return coo_array((ones, (mother, option)), shape=(codes.shape[1], options)).tocsr()


class Batch(NamedTuple):
    """Of consecutive states."""

    links: csr_array  # in how many each is present
    states: int

    def after(self, earlier: "Batch | None") -> "Batch":
        return Batch(self.links + earlier.links, self.states + earlier.states) if earlier else self


class Lesson(NamedTuple):
    """Rough link probabilities, from which the sweeps take their `Choices`."""

    believed: csr_array | None = None
    sampled: csr_array | None = None  # in the burn-in, and mostly of late
    blind: float = 1.0  # the share of the heads that should look beyond these links
    ripple: float = 1.0  # a factor on the usual number of ripples


def by_rows(links: csr_array, divisor: np.ndarray | float) -> csr_array:
    """Divided exactly: multiplying by the reciprocal, as sparse division does, could give a little over 1."""
    of_entries = np.repeat(divisor, np.diff(links.indptr)) if np.ndim(divisor) else divisor
    return csr_array((links.data / of_entries, links.indices, links.indptr), shape=links.shape)


@dataclass
class Record:
    """Associations are stored as their codes.

    Attributes:
        lesson: what all chains have learned so far, under a focused plan.
        recent: its links since the last review of the burn-in.
        sleeping: the detections that are not swept at present, or None if all are.
        awake_for: for each detection, in how many batches its links are counted; None while that is all.
        asleep: the log weight over clutter, and the number, of the tracks that are not swept at present.
        extensions: of the plan.
        daughters: the scene's, where objects divide. The links to them are counted with the others.
        row: the scene's, where objects have an extent. A cluster's detections are counted as linked in this order.
        divisions: (detection, option) in how many of the kept states each is present.
    """

    current: Array  # where the next round starts
    best: Array
    batches: dict[int, Batch] = field(default_factory=dict)
    best_log_weight: float = -np.inf
    seen: int = 0  # states so far, the start included
    stored: list[Array] = field(default_factory=list)
    trace: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))  # state, log weight, tracks
    moves: np.ndarray = field(default_factory=lambda: np.zeros((3, 1), np.int64))  # the counts of `RoundInfo`
    lesson: Lesson = field(default_factory=Lesson)
    recent: Batch | None = None
    sleeping: np.ndarray | None = None
    awake_for: np.ndarray | None = None
    asleep: tuple[float, int] = (0.0, 0)
    extensions: int = 0
    daughters: Array | None = None
    row: Array | None = None
    divisions: csr_array | None = None

    @classmethod
    def starting_at(cls, code: Array) -> "Record":
        return cls(code, code)

    def links_in(self, codes: Array) -> csr_array:
        """`count_links`, with those within clusters, and those from a mother to her daughters."""
        links = count_links(codes if self.row is None else np.array([in_row_order(code, self.row) for code in codes]))
        if self.daughters is None:
            return links
        counts = count_divisions(codes, self.daughters.shape[1]).tocoo()
        ends = counts.row.repeat(2), self.daughters[counts.row, counts.col].ravel()
        return csr_array(links + coo_array((counts.data.repeat(2), ends), shape=links.shape))

    @property
    def kept(self) -> int:
        return sum(batch.states for batch in self.batches.values())

    @property
    def links(self) -> csr_array:
        """The number of kept states in which each link is present."""
        return sum(
            (batch.links for batch in self.batches.values()), csr_array((len(self.current),) * 2, dtype=np.int32)
        )

    @property
    def counted(self) -> tuple[Any, Any]:
        """How many states and how many batches hold the counts: for each detection, or one number for all."""
        if self.awake_for is None:
            return self.kept, len(self.batches)
        batches = np.minimum(self.awake_for, len(self.batches))
        return np.cumsum([0, *(batch.states for batch in self.batches.values())])[batches], batches

    def _with_sleepers(self, code: Array, of: Array) -> np.ndarray:
        return np.array(code) if self.sleeping is None else np.where(self.sleeping, of, code)

    @property
    def awake(self) -> np.ndarray:
        """The part of `current` that is swept."""
        return self._with_sleepers(self.current, np.array(NONE, np.int32))

    def add(self, plan: Plan, states: States, current: np.ndarray) -> None:
        """The states and `current` are of what is awake."""
        log_weight = states.info.start_log_weight + self.asleep[0]
        number = self.seen + np.arange(len(states.code))
        if np.isnan(log_weight).any():
            raise InputError("the weights overflow on these detections; check the model's units and its matrices")
        if log_weight.max() > self.best_log_weight:
            self.best = self._with_sleepers(states.code[log_weight.argmax()], self.current)
            self.best_log_weight = float(log_weight.max())
        kept = np.flatnonzero((number >= plan.kept.start) & (number < plan.kept.stop))
        for members in groups(batch := plan.batch_of(number[kept])):
            batch_number = int(batch[members[0]])
            links = self.links_in(states.code[kept[members]])
            self.batches[batch_number] = Batch(links, len(members)).after(self.batches.get(batch_number))
        if self.daughters is not None and len(kept):
            counts = count_divisions(states.code[kept], self.daughters.shape[1])
            self.divisions = counts if self.divisions is None else counts + self.divisions
        for state, place in plan.stored.items():
            if number[0] <= state <= number[-1]:
                code = states.code[state - self.seen]
                self.stored[place : place + 1] = [self._with_sleepers(code, [*self.stored, code][place])]
        if plan.focused and number[0] < plan.kept.start - 1:
            self.recent = Batch(count_links(states.code), len(number)).after(self.recent)
        trace = np.c_[number, log_weight, states.tracks + self.asleep[1]]
        self.trace = np.r_[self.trace, trace[number % plan.trace_stride == 0]]
        self.moves = self.moves + np.array(states.info[1:])[:, number < plan.rounds].sum(1, dtype=np.int64)
        self.current, self.seen = self._with_sleepers(current, self.current), self.seen + len(number)

"""What is remembered of a chain. Its size does not grow with the number of iterations."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy.sparse import coo_array, csr_array

from jtpmbm._arrays.grouping import groups
from jtpmbm._arrays.types import (
    Array,
    Ints,
)
from jtpmbm._chains.plan import Plan
from jtpmbm._checks.errors import InputError
from jtpmbm._hypotheses.association import successors
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._samplers.kernel import Info


class States(NamedTuple):
    """Consecutive states of a chain, and what the round that left each of them saw."""

    code: Int[Array, "... detection"]
    tracks: Ints
    info: Info


def count_links(codes: Array) -> csr_array:
    """(detection, detection): in how many of the associations (sample, detection) each link is present."""
    following, (samples, size) = successors(codes), codes.shape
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


class Batch(NamedTuple):
    """Of consecutive kept states."""

    links: csr_array  # in how many each is present
    states: int


@dataclass
class Record:
    """Associations are stored as their codes."""

    current: Array  # where the next round starts
    best: Array
    batches: dict[int, Batch] = field(default_factory=dict)
    best_log_weight: float = -np.inf
    seen: int = 0  # states so far, the start included
    stored: list[Array] = field(default_factory=list)
    trace: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))  # state, log weight, tracks
    moves: np.ndarray = field(default_factory=lambda: np.zeros((3, 1), np.int64))  # the counts of `Info`

    @classmethod
    def starting_at(cls, code: Array) -> "Record":
        return cls(code, code)

    @property
    def kept(self) -> int:
        return sum(batch.states for batch in self.batches.values())

    @property
    def links(self) -> csr_array:
        """In how many of the kept states each is present."""
        return sum(
            (batch.links for batch in self.batches.values()), csr_array((len(self.current),) * 2, dtype=np.int32)
        )

    def add(self, plan: Plan, states: States, current: np.ndarray) -> None:
        log_weight, number = states.info.log_weight, self.seen + np.arange(len(states.code))
        if np.isnan(log_weight).any():
            raise InputError("the weights overflow on these detections; check the model's units and its matrices")
        if log_weight.max() > self.best_log_weight:
            self.best, self.best_log_weight = states.code[log_weight.argmax()].copy(), float(log_weight.max())
        kept = np.flatnonzero((number >= plan.kept.start) & (number < plan.kept.stop))
        for members in groups(batch := plan.batch_of(number[kept])):
            own, links, count = int(batch[members[0]]), count_links(states.code[kept[members]]), len(members)
            old = self.batches.get(own)
            self.batches[own] = Batch(links + old.links, count + old.states) if old else Batch(links, count)
        self.stored += list(states.code[np.isin(number, plan.stored)])
        self.trace = np.r_[self.trace, np.c_[number, log_weight, states.tracks][number % plan.trace_stride == 0]]
        self.moves = self.moves + np.array(states.info[1:])[:, number < plan.rounds].sum(1, dtype=np.int64)
        self.current, self.seen = current, self.seen + len(number)

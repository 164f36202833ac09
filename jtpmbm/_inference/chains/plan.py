"""The course of a chain: burn-in, kept samples, and cooling toward the best hypothesis."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import (
    Stacked,
)
from jtpmbm._inference.samplers.kernel import Round

BURN_IN = 0.4  # of all rounds, by default
_GROWING, _ANNEALED = 0.25, 0.8  # of the burn-in
_SHARING = (0.6, 0.7, 0.8, 0.9)  # of the burn-in
_COOLING = 0.05
_BATCHES = 4
_LAST_INVERSE_TEMPERATURE = 8.0
_LONGEST_TRACE = 8192
_GROWTH = 1.5  # of the kept states, in an extension
_FIRST_REVIEW = 2
_REVIEWS, _SHORTEST_REVIEW = 10, 4  # of the effort in the burn-in, and the rounds between two


@dataclass(frozen=True)
class Plan:
    """A round is one call of the kernel, and state n is the association after n rounds.

    Attributes:
        iterations: in the sampler's own unit, in all.
        per_round: iterations in a round.
        samples: how many whole associations to store, at most.
        anneal_from: the factor on log weights at the start. At 1, the chain is neither annealed nor cooled.
        growing: how many of the first rounds are spent on growing tracks.
        sharing: whether chains take over each other's far better parts in the burn-in.
        focused: whether the sweeps learn in the burn-in where to look.
        burn_in, cooling: in rounds; by default, shares of all.
        link_error: if given, more states are kept until no link has a larger Monte Carlo error.
        allowance: but no more work than that of so many sweeps is added for it.
        extensions: how often that has been done. `iterations` is without them.
        teachers: from how many of the chains a focused plan learns; by default from all.
    """

    iterations: int
    per_round: int = 1
    samples: int = 1
    anneal_from: float = 1.0
    growing: int = 0
    sharing: bool = False
    focused: bool = False
    burn_in: int | None = None
    cooling: int | None = None
    link_error: float | None = None
    allowance: float = 0.0
    extensions: int = 0
    teachers: int | None = None

    def grown(self) -> "Plan":
        """Return the plan with growing rounds, if the chain is annealed."""
        return replace(self, growing=int(_GROWING * (self.kept.start - 1))) if self.anneal_from < 1 else self

    def storing(self, samples: int) -> "Plan":
        """A plan whose length is open keeps at least as many states."""
        lacking = max(samples - len(self.first_kept), 0) if self.link_error else 0
        return replace(self, samples=samples, iterations=self.iterations + lacking)

    def share_done(self, rounds: int) -> float:
        """Return the share of the work after so many rounds.

        Where the length is open, this nears 1 as the extensions go on.
        """
        if self.link_error is None or rounds >= self.rounds:
            return rounds / self.rounds
        return rounds / (rounds + self._first_rounds / 2)

    def extended(self, times: int) -> "Plan":
        return replace(self, extensions=times)

    @property
    def _first_rounds(self) -> int:
        return -(-self.iterations // self.per_round)

    @property
    def first_kept(self) -> range:
        """The kept states before any extension."""
        rounds = self._first_rounds
        cooling = int(_COOLING * rounds) if self.cooling is None else self.cooling
        burn_in = int(BURN_IN * rounds) if self.burn_in is None else self.burn_in
        return range(burn_in + 1, rounds - cooling * (self.anneal_from < 1) + 1)

    @property
    def stages(self) -> list[int]:
        """Where the kept states stop: at first, and after each extension."""
        first = self.first_kept
        return [first.start + math.ceil(len(first) * _GROWTH**i) for i in range(self.extensions + 1)]

    @property
    def kept(self) -> range:
        """The states that count as samples of the posterior."""
        return range(self.first_kept.start, self.stages[-1])

    @property
    def rounds(self) -> int:
        return self._first_rounds + self.kept.stop - self.first_kept.stop

    @property
    def all_iterations(self) -> int:
        return self.iterations + (self.rounds - self._first_rounds) * self.per_round

    @property
    def stored(self) -> dict[int, int]:
        """The states that are stored whole, and their places. Those of an extension take the oldest ones' places."""
        first = self.first_kept
        places = min(self.samples, len(self.first_kept))
        states: list[int] = []
        for low, high in pairwise([first.start, *self.stages]):
            count = math.ceil(places * (high - low) / (high - first.start))
            states += [low - 1 + i * (high - low) // count for i in range(1, count + 1)]
        return {state: i % places for i, state in enumerate(states)}

    @property
    def reviews(self) -> list[int]:
        """The states at which the effort is set anew. After the burn-in, only what sleeps changes."""
        burn_in = self.kept.start - 1
        step = max(burn_in // _REVIEWS, _SHORTEST_REVIEW)
        in_burn_in = [_FIRST_REVIEW, *range(burn_in, step, -step)[::-1]] if burn_in >= 2 * step else []
        return [*in_burn_in, *(self.stages if self.link_error else ())] if self.focused else []

    @property
    def shared(self) -> list[int]:
        """The states at which chains may take over each other's parts."""
        return sorted({int(share * (self.kept.start - 1)) for share in _SHARING} - {0}) if self.sharing else []

    @property
    def settled(self) -> range:
        """The states of the burn-in after the annealing. At their end, a chain that lags behind most may start anew."""
        burn_in = self.kept.start - 1
        return range(int(_ANNEALED * burn_in) + 1, burn_in) if self.sharing else range(0)

    def batch_of(self, state: np.ndarray) -> np.ndarray:
        """The kept states fall into batches, whose differences show the Monte Carlo error."""
        first = np.minimum((state - self.kept.start) * _BATCHES // len(self.first_kept), _BATCHES - 1)
        return first + np.searchsorted(self.stages, state, "right")

    @property
    def trace_stride(self) -> int:
        return -(-self._first_rounds // _LONGEST_TRACE)

    def schedule(self, rounds: Any) -> Stacked[Round]:
        """Return the inverse temperature and the work of these rounds, counted from 0."""
        xp = namespace(rounds)
        # Where an extension may follow, the state after the last kept one must be fit to be kept too.
        burn_in = self.kept.start - 1
        last = self.kept.stop - (self.link_error is None)
        annealed = (rounds + 1) / (_ANNEALED * burn_in + 1)
        inverse_temperature = xp.where(annealed < 1, self.anneal_from + (1 - self.anneal_from) * annealed, 1.0)
        cooled = xp.clip((rounds + 1 - last) / max(self.rounds - last, 1), 0, 1)
        iterations = xp.clip(self.all_iterations - rounds * self.per_round, 0, self.per_round)
        progress = xp.minimum(rounds / self.rounds, 1.0)
        return Round(
            inverse_temperature=inverse_temperature * _LAST_INVERSE_TEMPERATURE**cooled,
            iterations=iterations.astype(np.int32),
            progress=progress,
            growing=rounds < self.growing,
        )

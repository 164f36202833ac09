"""The course of a chain: burn-in, kept samples, and cooling toward the best hypothesis."""

from dataclasses import dataclass, replace

import numpy as np

from jtpmbm._arrays.types import (
    Stacked,
)
from jtpmbm._samplers.kernel import Round

_BURN_IN = 0.4
_GROWING, _ANNEALED = 0.25, 0.8  # of the burn-in
_SHARING = (0.6, 0.7, 0.8, 0.9)  # of the burn-in
_COOLING = 0.05
_BATCHES = 4
_LAST_INVERSE_TEMPERATURE = 8.0
_LONGEST_TRACE = 8192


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
    """

    iterations: int
    per_round: int = 1
    samples: int = 1
    anneal_from: float = 1.0
    growing: int = 0
    sharing: bool = False

    def growing_over(self, scans: int) -> "Plan":
        """With growing rounds, if the chain is annealed and tracks can be longer than its burn-in."""
        burn_in = self.kept.start - 1
        return replace(self, growing=int(_GROWING * burn_in)) if self.anneal_from < 1 and scans > burn_in else self

    @property
    def rounds(self) -> int:
        return -(-self.iterations // self.per_round)

    @property
    def kept(self) -> range:
        """The states that count as samples of the posterior."""
        cooling = int(_COOLING * self.rounds) if self.anneal_from < 1 else 0
        return range(int(_BURN_IN * self.rounds) + 1, self.rounds - cooling + 1)

    @property
    def stored(self) -> np.ndarray:
        """The states that are stored whole."""
        kept, count = self.kept, min(self.samples, len(self.kept))
        return kept.start - 1 + np.arange(1, count + 1) * len(kept) // count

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
        return (state - self.kept.start) * _BATCHES // len(self.kept)

    @property
    def trace_stride(self) -> int:
        return -(-self.rounds // _LONGEST_TRACE)

    def schedule(self, rounds: np.ndarray) -> Stacked[Round]:
        """For these rounds, counted from 0."""
        burn_in, last = self.kept.start - 1, self.kept.stop - 1
        inverse_temperature = self.anneal_from + (1 - self.anneal_from) * np.minimum(
            (rounds + 1) / (_ANNEALED * burn_in + 1), 1.0
        )
        cooled = np.clip((rounds + 1 - last) / max(self.rounds - last, 1), 0, 1)
        iterations = np.clip(self.iterations - rounds * self.per_round, 0, self.per_round)
        progress = np.minimum(rounds / self.rounds, 1.0)
        return Round(
            inverse_temperature=inverse_temperature * _LAST_INVERSE_TEMPERATURE**cooled,
            iterations=iterations.astype(np.int32),
            progress=progress,
            growing=rounds < self.growing,
        )

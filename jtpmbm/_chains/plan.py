"""The course of a chain: burn-in, kept samples, and cooling toward the best hypothesis."""

from dataclasses import dataclass

import numpy as np

from jtpmbm._samplers.kernel import Round

_BURN_IN = 0.4
_ANNEALED = 0.8  # of the burn-in
_COOLING = 0.05
_LAST_HEAT = 8.0
_LONGEST_TRACE = 8192


@dataclass(frozen=True)
class Plan:
    """A round is one call of the kernel, and state n is the association after n rounds.

    Attributes:
        iterations: in the sampler's own unit, in all.
        per_round: iterations in a round.
        samples: how many whole associations to store, at most.
        first_heat: the factor on log weights at the start. At 1, the chain is neither annealed nor cooled.
    """

    iterations: int
    per_round: int = 1
    samples: int = 1
    first_heat: float = 1.0

    @property
    def rounds(self) -> int:
        return -(-self.iterations // self.per_round)

    @property
    def kept(self) -> range:
        """The states that count as samples of the posterior."""
        cooling = int(_COOLING * self.rounds) if self.first_heat < 1 else 0
        return range(int(_BURN_IN * self.rounds) + 1, self.rounds - cooling + 1)

    @property
    def stored(self) -> np.ndarray:
        """The states that are stored whole."""
        kept, count = self.kept, min(self.samples, len(self.kept))
        return kept.start - 1 + np.arange(1, count + 1) * len(kept) // count

    @property
    def trace_stride(self) -> int:
        return -(-self.rounds // _LONGEST_TRACE)

    def orders(self, rounds: np.ndarray) -> Round:
        """For these rounds, counted from 0."""
        burn_in, last = self.kept.start - 1, self.kept.stop - 1
        heat = self.first_heat + (1 - self.first_heat) * np.minimum((rounds + 1) / (_ANNEALED * burn_in + 1), 1.0)
        cooled = np.clip((rounds + 1 - last) / max(self.rounds - last, 1), 0, 1)
        iterations = np.clip(self.iterations - rounds * self.per_round, 0, self.per_round)
        return Round(heat * _LAST_HEAT**cooled, iterations.astype(np.int32), np.minimum(rounds / self.rounds, 1.0))

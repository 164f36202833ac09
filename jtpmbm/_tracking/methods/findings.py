"""What a method hands over, whichever it is."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from scipy.sparse import csr_array

from jtpmbm._base.arrays.types import (
    Array,
)
from jtpmbm._inference.estimates.believed import Kinds
from jtpmbm._inference.estimates.trajectories import Lives


@dataclass(frozen=True)
class Findings:
    """Associations are given by their codes.

    Attributes:
        hypotheses: for the posterior, besides the best.
        links: (detection, detection) probabilities. Given by samplers, for objects and ghosts together.
        link_errors: their Monte Carlo standard errors, where those are known.
        divisions: (detection, option) probabilities, where objects divide.
        kinds: in place of `links`, from a method that tells objects from ghosts without any samples.
        samples: equally weighted draws for the consensus. Without any, the estimate is the best hypothesis.
        sampled_chains: that those come from, equally many from each, and one chain after another.
        lives: for methods whose hypotheses say when each object starts and ends.
        summary: the method's own entries in summary.json.
    """

    best: Array
    seconds: float
    iterations: int
    chains: int = 1
    device: str = "cpu"
    cut_short: bool = False
    hypotheses: Sequence[Array] = ()
    links: csr_array | None = None
    link_errors: csr_array | None = None
    divisions: csr_array | None = None
    kinds: Kinds | None = None
    samples: Sequence[Array] = ()
    sampled_chains: int = 1
    lives: Lives | None = None
    traces: pd.DataFrame | None = None
    summary: dict[str, Any] = field(default_factory=dict)
    doubts: Sequence[str] = ()

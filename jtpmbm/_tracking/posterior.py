"""The trajectory PMBM posterior, truncated to the hypotheses that a run stored."""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import softmax

from jtpmbm._base.arrays.grouping import groups
from jtpmbm._base.arrays.types import (
    Array,
)
from jtpmbm._base.checks import limits
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.options import number, whole
from jtpmbm._inference.estimates import estimators
from jtpmbm._inference.estimates.bernoullis import Pmfs
from jtpmbm._inference.estimates.draws import draw_trajectories
from jtpmbm._inference.estimates.trajectories import Smoother, as_estimate
from jtpmbm._inference.estimates.undetected import Undetected, undetected
from jtpmbm._io.reading.states import optional_rows
from jtpmbm._posterior.association import decode, first_detections, from_next, successors, to_tracks
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.pruning import Pruning
from jtpmbm._posterior.theta import to_theta
from jtpmbm._tracking.clusters import extent_columns
from jtpmbm._tracking.families import parent_ids
from jtpmbm._tracking.methods.findings import Findings
from jtpmbm._tracking.methods.problem import Problem
from jtpmbm._tracking.tables import states_table, tracks_table


class Bernoulli(NamedTuple):
    """One possible object. `start` and `end` are pmfs given that it exists, indexed by frame or time."""

    rows: list[int]
    existence: float
    start: pd.Series
    end: pd.Series


class Posterior:
    """The distinct stored hypotheses, the best first, and the undetected trajectories. Get it from `Result.posterior`.

    Under a model with modes, a hypothesis includes its links' modes, so several may have the same tracks.

    Attributes:
        log_weights: of the hypotheses, as in summary.json.
        weights: those, normalised over the stored hypotheses, as in the paper. In a large scene the best takes all.
        frequencies: the share of the stored samples at each hypothesis, which is what estimates probabilities.
            For a method that does not sample, the weights.
    """

    def __init__(self, problem: Problem, findings: Findings) -> None:
        if findings.lives is not None:
            raise InputError(f"the method {problem.settings.method} has another posterior than the trajectory PMBM")
        self._problem = problem
        self._smoother = Smoother(problem.scene, problem.model)
        distinct, which = np.unique([findings.best, *findings.hypotheses], axis=0, return_inverse=True)
        log_weights = np.array([self._smoother.weigh(code).log_weight for code in distinct])
        order = np.argsort(-log_weights, kind="stable")
        self._codes = distinct[order]
        self.log_weights = log_weights[order]
        self.weights: np.ndarray = softmax(self.log_weights)
        visits = np.bincount(which.ravel()[1:], minlength=len(order))[order]
        self.frequencies: np.ndarray = visits / visits.sum() if findings.samples else self.weights

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return f"<Posterior: {len(self)} hypotheses, the best with weight {self.weights[0]:.3g}>"

    def _code(self, hypothesis: int) -> Array:
        return self._codes[whole("hypothesis", hypothesis, 0, len(self) - 1)]

    def tracks(self, hypothesis: int = 0) -> list[list[int]]:
        """The rows in each block of two or more detections."""
        return to_tracks(self._problem.scene, decode(self._problem.scene, self._code(hypothesis)))

    def theta(self, hypothesis: int = 0) -> list[np.ndarray]:
        """The paper's theta_k for every scan."""
        if self._problem.model.extent is not None:
            raise InputError("theta gives an object one detection a scan, so a model with [extent] has none")
        return to_theta(self._problem.scene, from_next(successors(self._code(hypothesis))))

    def _series(self, pmfs: Pmfs) -> list[pd.Series]:
        detections = self._problem.recording.detections
        merged = pd.Series(pmfs.probability).groupby([pmfs.block, pmfs.scan]).sum()
        block, scan = (merged.index.get_level_values(i).to_numpy(int) for i in (0, 1))
        values = merged.to_numpy()
        return [
            pd.Series(
                values[at], pd.Index(self._problem.recording.zoned(detections.label[scan[at]]), name=detections.clock)
            )
            for at in groups(block)
        ]

    def bernoullis(self, hypothesis: int = 0, least_existence: float = 0.0) -> list[Bernoulli]:
        """Return a hypothesis's blocks, lone detections included, that are objects with more than this probability."""
        bernoullis = self._smoother.bernoullis(self._code(hypothesis), number("least_existence", least_existence, 0, 1))
        block = bernoullis.block[first_detections(decode(self._problem.scene, self._code(hypothesis)))]
        held = np.flatnonzero(block != NONE)
        rows = [self._problem.scene.row[held[members]].tolist() for members in groups(block[held])]
        return list(
            map(
                Bernoulli,
                rows,
                bernoullis.existence.tolist(),
                self._series(bernoullis.start),
                self._series(bernoullis.end),
            )
        )

    @cached_property
    def _undetected(self) -> Undetected:
        return undetected(self._problem.scene, self._problem.model, self._problem.settings.pruning or Pruning())

    def undetected(self) -> pd.DataFrame:
        """The Poisson intensity of trajectories that were never detected: a mean number, `weight`, for each
        `component` of `model.birth + model.initial`, `start` and `end`. Their states follow that birth and the motion.
        """
        undetected = self._undetected
        recording = self._problem.recording
        start, end = (
            recording.zoned(recording.detections.label[scans]) for scans in (undetected.start, undetected.end)
        )
        return pd.DataFrame(undetected._replace(start=start, end=end)._asdict())

    def _all_existence(self) -> list[np.ndarray]:
        return [weighed.existence[weighed.existence > 0] for weighed in map(self._smoother.weigh, self._codes)]

    def cardinality(self) -> np.ndarray:
        """Entry n is the probability of n trajectories that were ever detected, under `weights`."""
        return estimators.cardinality(self.weights, self._all_existence())

    def estimate(self, estimator: int = 1, threshold: float = 0.5) -> pd.DataFrame:
        """Smoothed tracks as in tracks.csv, by one of the three estimators that the paper cites.

        Args:
            estimator: 1 reports the best hypothesis's Bernoullis whose existence is above `threshold`. 2 finds the
                likeliest number of trajectories, and then the likeliest set of so many. 3 finds the likeliest set.
        """
        estimator = whole("estimator", estimator, 1, 3)
        threshold = number("threshold", threshold, 0, 1)
        best, count = estimators.choose(estimator, self.weights, self._all_existence(), threshold)
        following = self._codes[best]
        smoother = self._smoother
        problem = self._problem
        least = np.ones(len(following))
        least[np.argsort(-(weighed := smoother.weigh(following)).existence, kind="stable")[:count]] = 0
        lives = smoother.typical_lives(smoother.bernoullis(following, least))
        of_leads = smoother.gathered(weighed.association.lead)
        estimate = as_estimate(of_leads.points(lives))
        sizes = None if problem.model.extent is None else extent_columns(of_leads.scene, estimate)
        table = tracks_table(problem.recording, problem.model, problem.scene, estimate, sizes)
        if problem.divide or problem.model.division:
            table["parent_id"] = optional_rows(parent_ids(problem.scene, estimate, weighed.association))
        return table

    def sample(self, seed: int = 0, draws: int | None = None) -> pd.DataFrame:
        """One draw of the whole set of trajectories, with those that were never detected. It uses `frequencies`.

        Args:
            draws: make so many in one pass. The table then has a column `draw`, from 0, and each has its own tracks.
        """
        if self._problem.model._is_filtered:
            raise InputError(
                "a filter gives no draws of whole trajectories; use `tracks`, `frequencies` and `estimate`"
            )
        rng = np.random.default_rng(whole("seed", seed, 0))
        problem = self._problem
        weighed = cache(lambda hypothesis: self._smoother.weigh(self._codes[hypothesis]))
        count = 1 if draws is None else whole("draws", draws, 1, limits.TRACK_POINTS)
        limits.check_limit(count * len(problem.scene.row), limits.PAIRS, "draws times detections", "make fewer at once")
        chosen = np.zeros(count, int)
        lives = []
        for i in range(count):
            chosen[i] = rng.choice(len(self), p=self.frequencies)
            lives.append(self._smoother.drawn_lives(weighed(chosen[i]), rng))
        tables = []
        # Where objects have an extent, each hypothesis has its own clusters. Otherwise one pass serves all draws.
        for members in groups(chosen * (problem.model.extent is not None)):
            smoother = self._smoother.gathered(weighed(chosen[members[0]]).association.lead)
            drawn, draw = draw_trajectories(rng, smoother, [lives[i] for i in members], self._undetected)
            track = pd.Series(draw).groupby(draw).cumcount().to_numpy()[drawn.track]
            tables.append(states_table(problem.recording, problem.model, problem.scene, drawn._replace(track=track)))
            tables[-1].insert(0, "draw", members[draw[drawn.track]])
        table = pd.concat(tables).sort_values("draw", kind="stable", ignore_index=True)
        return table.drop(columns="draw") if draws is None else table

    def _detections_at(self, rows: ArrayLike) -> np.ndarray:
        row = self._problem.scene.row
        rows = np.asarray(rows)
        if rows.size and rows.dtype.kind not in "iu":
            raise InputError(f"rows must be whole numbers, not {rows.dtype}")
        detection = pd.Index(row[row != NONE]).get_indexer(rows.ravel())
        if (detection < 0).any():
            raise InputError(f"row {rows.ravel()[detection < 0][0]} is not a detection")
        return detection.reshape(rows.shape)

    def same_object(self, rows: ArrayLike, other_rows: ArrayLike) -> np.ndarray:
        """The probability that the detections in these rows are of one object, however far apart. The two broadcast.

        It uses `frequencies`, so its error follows the number of stored samples.
        """
        first = self._detections_at(rows)
        second = self._detections_at(other_rows)
        try:
            total = np.zeros(np.broadcast_shapes(first.shape, second.shape))
        except ValueError:
            raise InputError(f"rows of the shapes {first.shape} and {second.shape} cannot be paired") from None
        for code, frequency in zip(self._codes, self.frequencies, strict=True):
            weighed = self._smoother.weigh(code)
            block = first_detections(weighed.association)
            total += frequency * (block[first] == block[second]) * weighed.existence[block[first]]
        return np.minimum(total, 1)

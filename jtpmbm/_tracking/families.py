"""The lineage in a result's tables."""

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csr_array

from jtpmbm._inference.estimates.trajectories import Estimate
from jtpmbm._io.reading.states import optional_rows
from jtpmbm._posterior.association import Association
from jtpmbm._posterior.divisions import in_rows
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.lineage import parents_of
from jtpmbm._posterior.scene import Scene
from jtpmbm._tracking.methods.problem import Problem

_FAINTEST = 0.01  # division that is listed


def _track_ids(scene: Scene, estimate: Estimate) -> np.ndarray:
    """Return each detection's `track_id`, or NONE where it is in no track."""
    track_id = np.full(len(scene.row), NONE)
    track_id[estimate.detection] = estimate.track + 1
    track_id[NONE] = NONE
    return track_id


def parent_ids(scene: Scene, estimate: Estimate, association: Association) -> np.ndarray:
    """Return, for each of the estimate's points, the `track_id` of its track's mother, or NONE."""
    parent = parents_of(scene, association)
    track_id = _track_ids(scene, estimate)
    daughter = np.flatnonzero(parent != association.previous)
    of_track = np.full(len(estimate.track) + 1, NONE)
    of_track[track_id[daughter]] = track_id[parent[daughter]]
    return np.asarray(of_track[estimate.track + 1])


def divisions_table(
    problem: Problem, probability: csr_array | None, estimate: Estimate, association: Association
) -> pd.DataFrame:
    """Return the divisions in the tracks, with the mother's `track_id`, and all others that are not too unlikely."""
    scene = problem.scene
    mother = np.zeros(0, int)
    rows = np.zeros((3, 0), int)
    chance = np.zeros(0)
    track_id = np.zeros(0, int)
    if probability is not None:
        taken = association._divisions[:, None] == np.arange(probability.shape[1])
        mother, option = coo_array((probability.toarray() >= _FAINTEST) | taken).coords
        rows = in_rows(scene._divisions.daughters, scene.row, mother, option)
        chance = probability.toarray()[mother, option]
        track_id = np.where(taken[mother, option], _track_ids(scene, estimate)[mother], NONE)
    table = pd.DataFrame(
        {
            "track_id": optional_rows(track_id),
            **problem.recording.when(scene.scan[mother], rows[0]),
            "mother_row": rows[0],
            "daughter_row": rows[1:].min(0),
            "sister_row": rows[1:].max(0),
            "probability": np.minimum(chance, 1),
        }
    )
    return table.sort_values(["mother_row", "daughter_row", "sister_row"], ignore_index=True)

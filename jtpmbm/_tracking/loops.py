"""The two ends of a user's own loop: an association to start from, and tracks from the one that it ends at."""

import jax
import numpy as np
import pandas as pd

from jtpmbm._base.arrays.loops import in_turn
from jtpmbm._base.arrays.promotion import as_jax
from jtpmbm._base.checks.errors import InputError, log
from jtpmbm._inference.beliefs.traced_greedy import traced_greedy
from jtpmbm._inference.chains.progress import asking
from jtpmbm._inference.estimates.trajectories import Smoother, as_estimate
from jtpmbm._io.reading.columns import Columns
from jtpmbm._io.reading.corrections import with_corrections
from jtpmbm._io.reading.sources import TableLike
from jtpmbm._model.combinations import KERNELS
from jtpmbm._model.toml import ModelLike, read_model
from jtpmbm._posterior.association import Association, decode, encode, is_valid, with_modes
from jtpmbm._posterior.capacity import Capacity
from jtpmbm._posterior.checking import checked_scene
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene
from jtpmbm._tracking.accounting import ghost_shares, track_probabilities
from jtpmbm._tracking.methods.problem import Problem
from jtpmbm._tracking.methods.settings import PruningLike, Settings
from jtpmbm._tracking.methods.starts import starting_point, usual_start
from jtpmbm._tracking.reading import read_under
from jtpmbm._tracking.tables import tracks_table


def _problem(
    detections: TableLike,
    model: ModelLike,
    pruning: PruningLike | None,
    columns: Columns,
    group: str | None,
    capacity: Capacity | None = None,
    corrections: TableLike | None = None,
) -> Problem:
    model = read_model(model)
    KERNELS.admit(model)
    settings = Settings(pruning=pruning, capacity=capacity)
    return Problem(with_corrections(read_under(model, detections, columns, group), corrections), model, settings)


def make_scene(
    detections: TableLike,
    model: ModelLike,
    *,
    pruning: PruningLike = "default",
    columns: Columns = None,
    group: str | None = None,
    capacity: Capacity | None = None,
    corrections: TableLike | None = None,
) -> Scene:
    """The arrays that every kernel takes, from the arguments of `track`.

    Args:
        capacity: pins their shapes, and it is an error if the data do not fit. By default they follow the data.
        corrections: as for `track`. Start from `all_clutter` or `greedy_start`, which have the accepted links. Log
            weights then hold a large constant for each of those.
    """
    problem = _problem(detections, model, pruning, columns, group, capacity, corrections)
    log.info("%s", problem.recording.describe())
    return as_jax(problem.scene)


_traced_greedy = jax.jit(in_turn(traced_greedy))


def greedy_start(
    detections: TableLike | Scene,
    model: ModelLike | None = None,
    *,
    pruning: PruningLike | None = None,
    columns: Columns = None,
    group: str | None = None,
    capacity: Capacity | None = None,
    corrections: TableLike | None = None,
) -> Association:
    """Return the association of global nearest neighbour, for a scene alone or for the arguments of `make_scene`.

    For a scene it is a pure function. From a table under a nonlinear model or an extent, it draws from the beliefs.
    """
    if isinstance(detections, Scene):
        scene = checked_scene(detections)
        scene._refuse_untraceable("greedy_start of a scene")
        return _traced_greedy(scene)
    if model is None:
        raise InputError("greedy_start takes a Scene, or a table and a model")
    problem = _problem(detections, model, pruning, columns, group, capacity, corrections)
    return decode(problem.scene, np.asarray(starting_point(problem, usual_start(problem.model, "greedy"), asking())))


def smoothed_tracks(
    detections: TableLike,
    model: ModelLike,
    association: Association,
    *,
    pruning: PruningLike = "default",
    columns: Columns = None,
    group: str | None = None,
    capacity: Capacity | None = None,
    corrections: TableLike | None = None,
) -> pd.DataFrame:
    """The table of tracks, as `score` takes it, for an association of the scene made from the same arguments."""
    problem = _problem(detections, model, pruning, columns, group, capacity, corrections)
    scene = problem.scene
    smoother = Smoother(problem.scene, problem.model)
    if not isinstance(association, Association) or np.ndim(association.next) != 1:
        raise InputError("give one Association: take a member of a batch, and of a State its association")
    # Stacking scenes may have added padding.
    code, added = np.split(np.asarray(encode(with_modes(scene, association))), [len(scene.row)])
    if len(code) < len(scene.row) or (added != NONE).any() or not is_valid(scene, decode(scene, code).next):
        raise InputError("the association is not one of this scene")
    smoother = smoother.gathered(decode(scene, code).lead)
    code = np.maximum(code, NONE)
    estimate = as_estimate(smoother.points(smoother.typical_lives(smoother.bernoullis(code, 0.5))))
    real = track_probabilities(estimate, ghost_shares(smoother, [code]).existence)
    return tracks_table(problem.recording, problem.model, scene, estimate).assign(track_probability=real)

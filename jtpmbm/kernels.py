"""The padded arrays and jitted pure functions under `track`, for those who write their own loop.

They compute in float64 inside `with jax.enable_x64(True):`, and otherwise in float32.
"""

from jtpmbm._checks.errors import log as _log
from jtpmbm._files.columns import Columns as _Columns
from jtpmbm._files.recording import read_under as _read_under
from jtpmbm._files.sources import TableLike as _TableLike
from jtpmbm._files.toml import ModelLike as _ModelLike
from jtpmbm._files.toml import read_model as _read_model
from jtpmbm._filters.density import Density, empty_density
from jtpmbm._filters.online import MurtyFilter
from jtpmbm._filters.prediction import predict, transition
from jtpmbm._filters.updating import update, weigh
from jtpmbm._hypotheses.association import Association, all_clutter, from_tracks, to_tracks
from jtpmbm._hypotheses.scene import Scene, stack_scenes, with_model
from jtpmbm._hypotheses.scene import build_scene as _build_scene
from jtpmbm._hypotheses.theta import from_theta, to_theta
from jtpmbm._hypotheses.weights import block_log_weights, log_joint, log_likelihood_gradient, log_weight
from jtpmbm._methods.settings import PruningLike as _PruningLike
from jtpmbm._methods.settings import as_pruning as _as_pruning
from jtpmbm._samplers.kernel import Info
from jtpmbm._samplers.paper.checking import check_move
from jtpmbm._samplers.paper.gibbs import gibbs
from jtpmbm._samplers.paper.mh_kernel import mh
from jtpmbm._samplers.paper.mixture import ChainState
from jtpmbm._samplers.sweep.passes import sweep
from jtpmbm._tracking.checking import check_model
from jtpmbm._tuning.objective import MoveStatistics, mixing_rate

__all__ = [
    "Association",
    "ChainState",
    "Density",
    "Info",
    "MoveStatistics",
    "MurtyFilter",
    "Scene",
    "all_clutter",
    "block_log_weights",
    "check_model",
    "check_move",
    "empty_density",
    "from_theta",
    "from_tracks",
    "gibbs",
    "log_joint",
    "log_likelihood_gradient",
    "log_weight",
    "make_scene",
    "mh",
    "mixing_rate",
    "predict",
    "stack_scenes",
    "sweep",
    "to_theta",
    "to_tracks",
    "transition",
    "update",
    "weigh",
    "with_model",
]


def make_scene(
    detections: _TableLike,
    model: _ModelLike,
    *,
    pruning: _PruningLike = "default",
    columns: _Columns = None,
    group: str | None = None,
) -> Scene:
    """The arrays that every kernel takes, from the arguments of `track`. Capacities are chosen to hold all data."""
    model = _read_model(model)
    recording = _read_under(model, detections, columns, group)
    _log.info("%s", recording.describe())
    return _build_scene(recording.detections, model, _as_pruning(pruning))

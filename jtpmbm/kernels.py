"""The padded arrays and jitted pure functions under `track`, for those who write their own loop.

They compute in float64 inside `with jax.enable_x64(True):`, and otherwise in float32.
"""

from jtpmbm._arrays.fusing import scan
from jtpmbm._beliefs.fixed import LinkBeliefs, LinkGraph, beliefs, bethe_log_evidence, guided, link_graph
from jtpmbm._filters.density import Density, empty_density
from jtpmbm._filters.online import MurtyFilter
from jtpmbm._filters.prediction import predict, transition
from jtpmbm._filters.updating import update, weigh
from jtpmbm._fitting.unconstrained import Unconstrained
from jtpmbm._hypotheses.association import Association, all_clutter, from_tracks, to_tracks
from jtpmbm._hypotheses.capacity import Capacity
from jtpmbm._hypotheses.forms import stack_scenes
from jtpmbm._hypotheses.repruning import with_model
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.theta import from_theta, to_theta
from jtpmbm._hypotheses.weights import block_log_weights, log_joint, log_likelihood_gradient, log_weight
from jtpmbm._samplers.kernel import Info
from jtpmbm._samplers.paper.checking import check_move
from jtpmbm._samplers.paper.local_moves import Draws, LocalMove, Relink
from jtpmbm._samplers.paper.mh_kernel import mh
from jtpmbm._samplers.paper.mixture import ChainState, schedule
from jtpmbm._samplers.paper.state import State, init
from jtpmbm._samplers.paper.stepping import StepInfo, step
from jtpmbm._samplers.single import gibbs, parallel_sweep, sweep
from jtpmbm._traced.scoring import Gospa
from jtpmbm._traced.simulation import Drawn
from jtpmbm._traced.slots import Trajectories
from jtpmbm._tracking.checking import check_model
from jtpmbm._tracking.loops import greedy_start, make_scene, smoothed_tracks
from jtpmbm._tracking.on_device import gospa, padded_scene, simulate, smooth
from jtpmbm._tuning.gradient import search_gradient
from jtpmbm._tuning.objective import MoveStatistics, mixing_rate

__all__ = [
    "Association",
    "Capacity",
    "ChainState",
    "Density",
    "Drawn",
    "Draws",
    "Gospa",
    "Info",
    "LinkBeliefs",
    "LinkGraph",
    "LocalMove",
    "MoveStatistics",
    "MurtyFilter",
    "Relink",
    "Scene",
    "State",
    "StepInfo",
    "Trajectories",
    "Unconstrained",
    "all_clutter",
    "beliefs",
    "bethe_log_evidence",
    "block_log_weights",
    "check_model",
    "check_move",
    "empty_density",
    "from_theta",
    "from_tracks",
    "gibbs",
    "gospa",
    "greedy_start",
    "guided",
    "init",
    "link_graph",
    "log_joint",
    "log_likelihood_gradient",
    "log_weight",
    "make_scene",
    "mh",
    "mixing_rate",
    "padded_scene",
    "parallel_sweep",
    "predict",
    "scan",
    "schedule",
    "search_gradient",
    "simulate",
    "smooth",
    "smoothed_tracks",
    "stack_scenes",
    "step",
    "sweep",
    "to_theta",
    "to_tracks",
    "transition",
    "update",
    "weigh",
    "with_model",
]

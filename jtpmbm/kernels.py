"""The padded arrays and jitted pure functions under `track`, for those who write their own loop.

They compute in float64 inside `with jax.enable_x64(True):`, and otherwise in float32.
"""

from jtpmbm._base.arrays.fusing import scan
from jtpmbm._fitting.unconstrained import Unconstrained
from jtpmbm._inference.beliefs.fixed import LinkBeliefs, LinkGraph, beliefs, bethe_log_evidence, link_graph
from jtpmbm._inference.chains.batching import batched
from jtpmbm._inference.chains.guiding import guided
from jtpmbm._inference.chains.whole import ChainResult, run
from jtpmbm._inference.estimates.counts import LinkCounts, effective_samples, pooled_links, r_hat
from jtpmbm._inference.estimates.matching import believed_start, consensus
from jtpmbm._inference.estimates.medians import median_tracks
from jtpmbm._inference.filters.density import Density, empty_density
from jtpmbm._inference.filters.fixed import FilterCapacity, FilterInfo, FilterState
from jtpmbm._inference.filters.online import MurtyFilter
from jtpmbm._inference.filters.prediction import predict, transition
from jtpmbm._inference.filters.updating import update, weigh
from jtpmbm._inference.samplers.kernel import Info
from jtpmbm._inference.samplers.mixed import mixture
from jtpmbm._inference.samplers.paper.as_local import paper_moves
from jtpmbm._inference.samplers.paper.checking import check_move
from jtpmbm._inference.samplers.paper.local_moves import Draws, LocalMove, Relink
from jtpmbm._inference.samplers.paper.mh_kernel import mh
from jtpmbm._inference.samplers.paper.mixture import ChainState, schedule
from jtpmbm._inference.samplers.paper.state import State, init
from jtpmbm._inference.samplers.paper.stepping import StepInfo, step
from jtpmbm._inference.samplers.single import gibbs, parallel_sweep, sweep
from jtpmbm._posterior.association import Association, all_clutter, from_tracks, to_tracks
from jtpmbm._posterior.capacity import Capacity
from jtpmbm._posterior.forms import stack_scenes
from jtpmbm._posterior.repruning import with_model
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.theta import from_padded_theta, from_theta, padded_theta, to_theta
from jtpmbm._posterior.weights import block_log_weights, log_joint, log_likelihood_gradient, log_weight
from jtpmbm._scenes.scores.in_slots import Gospa
from jtpmbm._scenes.simulation.traced import Drawn
from jtpmbm._scenes.slots import Trajectories
from jtpmbm._studies.tuning.gradient import search_gradient
from jtpmbm._studies.tuning.objective import samples_per_work
from jtpmbm._tracking.checking import check_model
from jtpmbm._tracking.filtering import FilterResult, empty_filter, filter_step, run_filter
from jtpmbm._tracking.loops import greedy_start, make_scene, smoothed_tracks
from jtpmbm._tracking.on_device import gospa, padded_scene, scenario_model, simulate, smooth, trajectories

__all__ = [
    "Association",
    "Capacity",
    "ChainResult",
    "ChainState",
    "Density",
    "Drawn",
    "Draws",
    "FilterCapacity",
    "FilterInfo",
    "FilterResult",
    "FilterState",
    "Gospa",
    "Info",
    "LinkBeliefs",
    "LinkCounts",
    "LinkGraph",
    "LocalMove",
    "MurtyFilter",
    "Relink",
    "Scene",
    "State",
    "StepInfo",
    "Trajectories",
    "Unconstrained",
    "all_clutter",
    "batched",
    "beliefs",
    "believed_start",
    "bethe_log_evidence",
    "block_log_weights",
    "check_model",
    "check_move",
    "consensus",
    "effective_samples",
    "empty_density",
    "empty_filter",
    "filter_step",
    "from_padded_theta",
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
    "median_tracks",
    "mh",
    "mixture",
    "padded_scene",
    "padded_theta",
    "paper_moves",
    "parallel_sweep",
    "pooled_links",
    "predict",
    "r_hat",
    "run",
    "run_filter",
    "samples_per_work",
    "scan",
    "scenario_model",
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
    "trajectories",
    "transition",
    "update",
    "weigh",
    "with_model",
]

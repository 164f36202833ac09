"""The samplers as a user calls them: one round at a time, with the log weight that it ends at."""

import jax
import jax.numpy as jnp
from jax import lax

from jtpmbm._base.arrays.edge import public
from jtpmbm._base.arrays.loops import native, on_cpu
from jtpmbm._base.arrays.types import Key, Scalar, Stream
from jtpmbm._inference.samplers.kernel import Info, Kernel, Round
from jtpmbm._inference.samplers.paper.gibbs import gibbs_kernel
from jtpmbm._inference.samplers.parallel import backward
from jtpmbm._inference.samplers.parallel.kernel import parallel_kernel
from jtpmbm._inference.samplers.sweep import tails
from jtpmbm._inference.samplers.sweep.passes import sweep_kernel
from jtpmbm._inference.samplers.whole import with_clusters
from jtpmbm._posterior.association import Association, with_modes
from jtpmbm._posterior.checking import checked_pair
from jtpmbm._posterior.forms import member_in_shared_pool
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.weights import log_weight


def quick_log_weight(scene: Scene, association: Association) -> Scalar:
    """`log_weight` without a gradient, from a pass that meets only the births of tracks."""
    if not scene.steps.has_tails or association.lead is not None:
        return log_weight(scene, association)
    stream = jnp.zeros(2, jnp.uint32)
    association = with_modes(scene, association)
    if not on_cpu() and scene.widths is not None and not scene.widths.beyond_a_sweep:
        return backward.backward_pass(scene, association, stream).log_block.sum()
    log_gain = native(_log_gain, member_of=member_in_shared_pool)(lax.stop_gradient(scene), association, stream)
    return log_gain + jnp.where(scene.row == NONE, 0.0, scene.log_lone).sum()


def _log_gain(scene: Scene, association: Association, stream: Stream) -> Scalar:
    return tails.backward_pass(scene, association, stream).log_gain


def _once(kernel: Kernel, key: Key, scene: Scene, association: Association, heat: Scalar) -> tuple[Association, Info]:
    scene, association = checked_pair(scene, association)
    round = Round(inverse_temperature=heat, iterations=1, progress=1.0)
    moved, info = with_clusters(kernel, scene)(key, scene, association, round, None)
    return moved, info.ending_at(quick_log_weight(scene, moved))


@jax.jit
@public
def sweep(key: Key, scene: Scene, association: Association, heat: Scalar = 1.0) -> tuple[Association, Info]:
    """One sweep over all scans. It leaves the posterior invariant when `heat`, the factor on log weights, is 1."""
    return _once(sweep_kernel, key, scene, association, heat)


@jax.jit
@public
def parallel_sweep(key: Key, scene: Scene, association: Association, heat: Scalar = 1.0) -> tuple[Association, Info]:
    """Make one sweep in which all heads of a scan move at once. It is for many chains under `vmap` on a GPU.

    Raises:
        InputError: if a scan has 256 detections or more, or the scene has over 64 objects at a time.
    """
    return _once(parallel_kernel, key, scene, association, heat)


@jax.jit
@public
def gibbs(key: Key, scene: Scene, association: Association, heat: Scalar = 1.0) -> tuple[Association, Info]:
    """One iteration of the paper's blocked Gibbs sampler. `heat` is the factor on log weights."""
    return _once(gibbs_kernel, key, scene, association, heat)

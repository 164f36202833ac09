"""The parallel sweep: the sweep's move and weights, in two loops over the scans whose every step has a fixed shape."""

import jax
import jax.numpy as jnp

from jtpmbm._base.arrays.draws import streams, uniform
from jtpmbm._base.arrays.loops import lockstep, on_cpu
from jtpmbm._base.arrays.types import Floats, Key, Scalar, Stream
from jtpmbm._base.checks.errors import InputError
from jtpmbm._inference.samplers.accept import accepts
from jtpmbm._inference.samplers.kernel import Round, RoundInfo
from jtpmbm._inference.samplers.modes import mode_pair, swapped
from jtpmbm._inference.samplers.parallel.backward import backward_pass
from jtpmbm._inference.samplers.parallel.forward import forward_pass
from jtpmbm._inference.samplers.sweep.state import Fixed
from jtpmbm._inference.samplers.sweep.tails import Tails
from jtpmbm._posterior.association import Association, first_detections, with_modes
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.origins import prior_births
from jtpmbm._posterior.scene import Scene


def check_size(scene: Scene) -> None:
    scene._refuse_filter("a sweep")
    if reason := scene._widths.beyond_a_sweep:
        raise InputError(f"the scene is too large for parallel-sweep, since {reason}; use the method sweep")


def _tails(
    scene: Scene, association: Association, inverse_temperature: Scalar, seeds: Stream
) -> tuple[Association, Tails, Floats]:
    """Return the tails, and the given association's log weight.

    Each track may first swap two modes throughout, as in `redraw_modes`.
    """
    if not scene.steps.modes:
        backward = backward_pass(scene, association, seeds[0])
        return association, backward.tails, backward.log_block.sum()
    first = first_detections(association)
    given = association._modes
    # The pair belongs to the track, by its first detection, which the swap leaves alone.
    modes = jnp.stack([given, swapped(given, mode_pair(scene, seeds[1:3], first))])
    both = jax.vmap(lambda mode: backward_pass(scene, association._replace(mode=mode), seeds[0]))(modes)
    log_odds = inverse_temperature * (both.log_block[1] - both.log_block[0])
    swap = jnp.int32(accepts(uniform(seeds[3], first), log_odds[first]))
    mode, tails = jax.tree.map(
        lambda leaf: leaf[swap, jnp.arange(len(swap))] if leaf.ndim > 1 else leaf[0], (modes, both.tails)
    )
    return association._replace(mode=mode), tails, both.log_block[0].sum()


def parallel_kernel(
    key: Key, scene: Scene, association: Association, round: Round, _: None
) -> tuple[Association, RoundInfo]:
    check_size(scene)
    seeds = streams(key, 16)
    given = with_modes(scene, association)
    inverse_temperature = jnp.asarray(round.inverse_temperature, scene.log_lone.dtype)
    unrolled = not on_cpu()
    with lockstep(True):
        start, tails, log_weight = _tails(scene, given, inverse_temperature, seeds[:4])
        fixed = Fixed(
            scene=scene,
            tails=tails._replace(birth=jnp.where(tails.birth == NONE, prior_births(scene, seeds[4]), tails.birth)),
            inverse_temperature=inverse_temperature,
            growing=jnp.asarray(round.growing),
            first_look=-jnp.log(uniform(seeds[5], jnp.arange(len(scene.row), dtype=jnp.int32))),
            birth_stream=seeds[4],
            move_streams=seeds[6:13],
            candidate_streams=seeds[13:],
        )
        moves = forward_pass(fixed, start, unrolled)
    return moves.association, RoundInfo(
        start_log_weight=log_weight,
        proposals=jnp.sum(moves.proposals, dtype=jnp.int32)[None],
        acceptances=jnp.sum(moves.acceptances, dtype=jnp.int32)[None],
        links_changed=(moves.association.next != given.next).sum(dtype=jnp.int32)[None],
    )

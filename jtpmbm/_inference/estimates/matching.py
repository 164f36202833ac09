"""One association from the probabilities of links, in fixed shapes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from jtpmbm._base.arrays.edge import public
from jtpmbm._base.arrays.promotion import in_force
from jtpmbm._base.arrays.sparse import segment_max, segment_sum
from jtpmbm._base.arrays.types import Array, Floats, Ints, Key
from jtpmbm._base.checks.errors import InputError
from jtpmbm._inference.beliefs.fixed import LinkBeliefs, beliefs
from jtpmbm._inference.estimates.counts import LinkCounts, pooled_links
from jtpmbm._inference.estimates.linking import edges_of, with_firm_links
from jtpmbm._inference.samplers.modes import redraw_modes
from jtpmbm._posterior.association import Association, first_detections, from_next, with_modes
from jtpmbm._posterior.checking import checked_scene
from jtpmbm._posterior.honouring import with_accepted
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.weights import block_log_weights

_LEAST_RAISE = 0.05  # of a bid, which is also how far each choice may be from the best
_HOPELESS = 8.0  # what a track loses in log weight against its detections standing alone
_MODE_PASSES = 3


def _auctioned(size: int, start: Ints, end: Ints, gain: Floats) -> Int[Array, " detection"]:
    """Return each start's end, or NONE, with nearly the largest sum of gains (Bertsekas, 1988).

    In each turn every start without an end bids for its best one, as much as makes that no better than its next best.
    """
    edge = jnp.arange(len(gain), dtype=jnp.int32)

    def best_of(group: Ints, value: Floats) -> Ints:
        """For each group, its edge of the largest positive value, or NONE."""
        is_best = (value > 0) & (value == segment_max(value, group, size, 0)[group])
        return segment_max(jnp.where(is_best, edge, NONE), group, size)

    def turn(state: tuple[Any, ...]) -> tuple[Any, ...]:
        buyer, price, _ = state
        is_idle = from_next(buyer).previous[start] == NONE
        value = jnp.where(is_idle, gain - price[end], 0)
        bids = best_of(start, value)[start] == edge
        second = segment_max(jnp.where(bids, 0, value), start, size, 0)
        bid = jnp.where(bids, gain - second[start] + _LEAST_RAISE, 0)
        won = best_of(end, bid)
        return jnp.where(won == NONE, buyer, start[won]), jnp.where(won == NONE, price, bid[won]), bids.any()

    unsold = jnp.full(size, NONE, jnp.int32), jnp.zeros(size, gain.dtype), jnp.bool(True)
    return from_next(lax.while_loop(lambda state: state[2], turn, unsold)[0]).previous


def _as_lists(scene: Scene, links: LinkCounts | LinkBeliefs) -> tuple[Ints, Ints, Floats, Floats]:
    """Return each link's ends and probability, and the probabilities that go with `LinkCounts.unlinked`."""
    size = len(scene.row)
    if isinstance(links, LinkBeliefs) and np.ndim(links.start) == 1:
        start, end, probability = in_force(links[:3])
        unlinked = jnp.maximum(1 - jnp.stack([segment_sum(probability, side, size) for side in (start, end)]), 0)
        # A detection is taken to stand alone as often as its links allow.
        return start, end, probability, jnp.concatenate([unlinked, unlinked.min(0, keepdims=True)])
    if not isinstance(links, LinkCounts):
        raise InputError("links must be the LinkCounts of chains, or the LinkBeliefs of one scene")
    links = pooled_links(links) if np.ndim(links.samples) else links
    if len(links.successor) != size:
        raise InputError("these links are not of this scene")
    start = jnp.indices(links.successor.shape, jnp.int32)[0].ravel()
    return start, links.successor.ravel(), links.probability.ravel(), links.unlinked / jnp.maximum(links.samples, 1)


def _matched(scene: Scene, links: LinkCounts | LinkBeliefs, key: Key | None) -> Association:
    """`matched_links`, in fixed shapes."""
    size = len(scene.row)
    start, end, probability, states = _as_lists(scene, links)
    unlinked = states[:2]
    lone = states[2] / jnp.maximum(unlinked, 1e-30)
    start, end, gain = edges_of(start % size, end % size, probability, unlinked, lone)
    if key is None and isinstance(links, LinkCounts):
        gain = with_firm_links(gain, probability)
    if key is not None:
        gain += 2 * (jax.random.gumbel(key, gain.shape, gain.dtype) - np.euler_gamma)
    following = _auctioned(size, start, end, jnp.where(start == size - 1, 0, gain))
    following = jnp.where(following == jnp.arange(size), NONE, following)
    return with_modes(scene, from_next(with_accepted(scene, following)))


def in_likely_modes(key: Key, scene: Scene, association: Association) -> Association:
    """Return the association with its modes redrawn a few times, if there are any."""
    if not scene.steps.modes:
        return association
    keys = jax.random.split(key, _MODE_PASSES)
    return lax.scan(lambda links, key: (redraw_modes(key, scene, links, 1.0), None), association, keys)[0]


@jax.jit
@public
def consensus(scene: Scene, links: Any) -> Association:
    """The association of the likeliest links, from the `links` of one chain or of several, or from beliefs.

    A link without a rival needs a probability of one half. A track is not cut where it surely goes on, however many
    ways it has.
    """
    scene = checked_scene(scene)
    scene._refuse_extent("consensus")
    return in_likely_modes(jax.random.key(0), scene, _matched(scene, links, None))


@jax.jit
@public
def believed_start(key: Key, scene: Scene, links: LinkBeliefs | None = None) -> Association:
    """A rough draw from the beliefs, by default those of `beliefs(scene)`. Such starts differ where in doubt."""
    scene = checked_scene(scene)
    links_key, modes_key = jax.random.split(key)
    drawn = in_likely_modes(modes_key, scene, _matched(scene, beliefs(scene) if links is None else links, links_key))
    # A draw may hold a piece of track that cannot have been born. Sweeps seldom visit those, so it would linger.
    block = first_detections(drawn)
    log_gain = jnp.maximum(block_log_weights(scene, drawn), -1e30) - scene.log_lone
    hopeless = segment_sum(log_gain, block, len(block))[block] < -_HOPELESS
    return with_modes(scene, from_next(jnp.where(hopeless, NONE, drawn.next), drawn.mode))

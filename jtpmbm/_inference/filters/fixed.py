"""The trajectory PMBM filter in fixed capacities, one scan at a time. Detections are numbered as they come."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jtpmbm._base.arrays.loops import put_all
from jtpmbm._base.arrays.numerics import floored_log
from jtpmbm._base.arrays.promotion import in_force
from jtpmbm._base.arrays.types import Array, Flags, Floats, Index, Ints, Scalar, Stacked
from jtpmbm._base.checks.options import whole
from jtpmbm._inference.filters.density import Density, Mixture, empty_density
from jtpmbm._inference.filters.prediction import predict, transition
from jtpmbm._inference.filters.pruning import log_alive, log_gone, log_total, may_exist, pruned
from jtpmbm._inference.filters.ranking import Ranked, ranked
from jtpmbm._inference.filters.updating import Weights, update, weigh
from jtpmbm._model.model import Model
from jtpmbm._posterior.layout import NONE, pad
from jtpmbm._posterior.pruning import Pruning, gate_size


@dataclass(frozen=True)
class FilterCapacity:
    """The most that a filter may hold. Under `jit` it is static.

    Attributes:
        hypotheses: global ones. Only the likeliest are kept, which is no overflow.
        tracks: the Bernoullis that may be alive in one of those, the doubtful ones included.
        local: the distinct local hypotheses in all of them.
        components: the Gaussians of those, and of the undetected trajectories.
    """

    hypotheses: int = 100
    tracks: int = 32
    local: int = 512
    components: int = 2048

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            whole(f"FilterCapacity.{name}", value, 1, 1 << 20)


class FilterState(NamedTuple):
    """A trajectory PMBM, for the latest state of each trajectory.

    Attributes:
        density: the undetected trajectories and the local hypotheses, each of which has the weight 1.
        log_weights: (hypothesis,) of the global ones, falling and normalised; -inf where there are fewer.
        log_normaliser: the log of the sum of their weights, on the scale of `log_weight`.
        table: (hypothesis, track) their local hypotheses, or -1.
        first, last: (local,) the numbers of each one's first and last detection.
        needed: the most tracks, local hypotheses and components that any scan has asked for.
    """

    density: Density
    log_weights: Float[Array, "*batch global"]
    log_normaliser: Floats
    table: Int[Array, "*batch global track"]
    first: Int[Array, "*batch local"]
    last: Int[Array, "*batch local"]
    needed: Int[Array, "*batch 3"]

    @property
    def overflow(self) -> Flags:
        """Whether the capacity has left anything out. `needed` then says which of its fields is too small."""
        room = self.table.shape[-1], self.last.shape[-1], self.density.mixture.owner.shape[-1]
        return jnp.any(self.needed > np.array(room), -1)


class FilterInfo(NamedTuple):
    """What one scan did. The first four describe the tracks of the likeliest global hypothesis, in no order.

    Attributes:
        track: (track,) the number of its first detection, or -1.
        existence: (track,) the probability that it is an object that is alive now.
        state: (track, state) its mean, given that.
        covariance: (track, state, state).
        parent: (hypothesis,) the global hypothesis of the scan before that each one continues.
        previous: (hypothesis, slot) in each, the number of each detection's predecessor, or -1.
    """

    track: Ints
    existence: Floats
    state: Floats
    covariance: Floats
    parent: Ints
    previous: Ints


def empty_state(model: Model, capacity: FilterCapacity) -> FilterState:
    empty = empty_density(model)
    fills = {"owner": capacity.local, "log_weight": -np.inf}
    mixture = Mixture(
        **{name: pad(field, capacity.components, fills.get(name, 0)) for name, field in empty.mixture._asdict().items()}
    )
    never = np.full(capacity.local, -np.inf)
    nobody = np.full(capacity.local, NONE, np.int32)
    state = FilterState(
        density=empty._replace(mixture=mixture, log_ended=never, log_absent=np.zeros(capacity.local)),
        log_weights=pad(np.zeros(1), capacity.hypotheses, -np.inf),
        log_normaliser=np.zeros(()),
        table=np.full((capacity.hypotheses, capacity.tracks), NONE, np.int32),
        first=nobody,
        last=nobody,
        needed=np.zeros(3, np.int32),
    )
    return in_force(state)


def _next_hypotheses(
    state: FilterState, density: Density, weights: Weights, mask: Bool[Array, " slot"], least_weight: Scalar
) -> Ranked:
    """Return the new global hypotheses, with the weights that they have beside their normalised parents."""
    log_alone = jnp.logaddexp(weights.born, weights.clutter)
    log_missed = jnp.maximum(jnp.logaddexp(weights.missed, log_gone(density)), floored_log(0.0))
    gain = jnp.where(mask, weights.detected - log_alone - log_missed[:, None], -jnp.inf)
    # A link that loses so much against none is in no hypothesis that is kept.
    gain = jnp.pad(
        jnp.where(gain > floored_log(least_weight), gain, -jnp.inf), [(0, 1), (0, 0)], constant_values=-jnp.inf
    )
    log_unlinked = (
        state.log_weights + jnp.append(log_missed, 0.0)[state.table].sum(1) + jnp.where(mask, log_alone, 0).sum()
    )
    best = ranked(log_unlinked, gain[state.table], len(state.table))
    is_kept = best.log_weight >= jax.nn.logsumexp(best.log_weight) + floored_log(least_weight)
    return best._replace(
        log_weight=jnp.where(is_kept | (best.log_weight == best.log_weight[0]), best.log_weight, -jnp.inf)
    )


def _children(state: FilterState, best: Ranked, is_new: Bool[Array, " slot"]) -> tuple[Ints, Ints, Ints, Index]:
    """Return each new local hypothesis's parent and detection, a wide table of them, and how many there are."""
    room = len(state.last)
    slots = len(is_new)
    old = state.table[best.parent]
    is_free = is_new & ~(best.choice[..., None] == jnp.arange(slots)).any(1)
    # Each distinct pair of a parent and a detection, either of which may be NONE, is one local hypothesis.
    of_old = jnp.where(old == NONE, 0, (old + 1) * (slots + 1) + best.choice + 1)
    key = (
        jnp.c_[of_old, jnp.where(is_free, jnp.arange(slots, dtype=jnp.int32) + 1, 0)]
        * (best.log_weight > -jnp.inf)[:, None]
    )
    is_used = jnp.zeros((room + 1) * (slots + 1), bool).at[key].set(True).at[0].set(False)
    place = jnp.cumsum(is_used, dtype=jnp.int32) - 1
    table = jnp.where((key > 0) & (place[key] < room), place[key], NONE)
    parent, choice = jnp.divmod(put_all(jnp.zeros(room, jnp.int32), table, key), slots + 1)
    return parent - 1, choice - 1, table, place[-1] + 1


def _tidied(density: Density) -> Density:
    """Return it with its living components first, and with the weight 1 for each local hypothesis."""
    mixture = density.mixture
    log_whole = jnp.nan_to_num(log_total(density), neginf=0.0)
    log_weight = mixture.log_weight - jnp.append(log_whole, 0.0)[mixture.owner]
    lives = log_weight > -jnp.inf
    kept = jnp.nonzero(lives, size=len(lives))[0]
    is_real = jnp.arange(len(lives)) < lives.sum()
    mixture = jax.tree.map(lambda leaf: leaf[kept], mixture)._replace(
        owner=jnp.where(is_real, mixture.owner[kept], len(log_whole)),
        log_weight=jnp.where(is_real, log_weight[kept], -jnp.inf),
    )
    return density._replace(
        mixture=mixture, log_ended=density.log_ended - log_whole, log_absent=density.log_absent - log_whole
    )


def _moments(density: Density, local: Int[Array, " track"], size: int) -> tuple[Floats, Floats, Floats]:
    """Return the probability of being alive, the mean and the covariance of these local hypotheses."""
    mixture = density.mixture
    weight = jnp.where((mixture.owner == local[:, None]) & (local[:, None] != NONE), jnp.exp(mixture.log_weight), 0.0)
    alive = weight.sum(1)
    share = weight / jnp.maximum(alive, 1e-30)[:, None]
    mean = share @ mixture.mean[:, :size]
    own = mixture.mean[:, :size] - jnp.where(
        weight.any(0)[:, None], mean[jnp.argmax(weight, 0)], mixture.mean[:, :size]
    )
    spread = mixture.covariance[:, :size, :size] + own[:, :, None] * own[:, None]
    return alive, mean, jnp.tensordot(share, spread, 1)


def filtered_scan(
    state: FilterState,
    model: Model,
    positions: Floats,
    mask: Bool[Array, " slot"],
    least_weight: Scalar,
    pruning: Pruning,
) -> tuple[FilterState, FilterInfo]:
    slots = len(mask)
    positions = jnp.where(mask[:, None], positions, jnp.asarray(model.clutter.region).mean(1))
    number = state.density.scans * slots + jnp.arange(slots, dtype=jnp.int32)

    # Proposition 2, and then Proposition 1 for the local hypotheses that the likeliest global ones need.
    density = predict(state.density, model, transition(model))
    weights = weigh(density, model, positions, gate_size(model, pruning))
    best = _next_hypotheses(state, density, weights, mask, least_weight)
    parent, choice, table, locals_needed = _children(state, best, mask & may_exist(weights, pruning))
    density, components_needed = update(density, model, positions, parent, choice, len(state.density.mixture.owner))
    density = _tidied(pruned(density, pruning))._replace(detections=state.density.detections)

    # Trajectories that have ended leave the table, and only their weight stays.
    lives = jnp.append(log_alive(density) > -jnp.inf, False)[table]
    rank = jnp.cumsum(lives, 1, dtype=jnp.int32) - 1
    hypothesis = jnp.arange(len(table))[:, None]
    tracks = state.table.shape[1]
    table = jnp.full_like(state.table, NONE).at[hypothesis, jnp.where(lives, rank, tracks)].set(table, mode="drop")

    log_sum = jax.nn.logsumexp(best.log_weight)
    needed = jnp.stack([rank.max() + 1, locals_needed, components_needed]).astype(jnp.int32)
    after = FilterState(
        density=density,
        log_weights=best.log_weight - log_sum,
        log_normaliser=state.log_normaliser + log_sum,
        table=table,
        first=jnp.where(parent == NONE, number[choice], state.first[parent]),
        last=jnp.where(choice == NONE, state.last[parent], number[choice]),
        needed=jnp.maximum(state.needed, needed),
    )
    linked = jnp.where(best.choice == NONE, slots, best.choice)
    previous = jnp.full((len(table), slots), NONE, jnp.int32)
    previous = previous.at[hypothesis, linked].set(state.last[state.table[best.parent]], mode="drop")
    track = jnp.where(table[0] == NONE, NONE, after.first[table[0]])
    return after, FilterInfo(track, *_moments(density, table[0], model.state_size), best.parent, previous)


def traced_back(history: Stacked[FilterInfo], hypothesis: Index) -> Int[Array, "real_scan slot"]:
    """Return each detection's predecessor under one of the last scan's global hypotheses."""

    def back(hypothesis: Index, info: FilterInfo) -> tuple[Index, Ints]:
        return info.parent[hypothesis], info.previous[hypothesis]

    return lax.scan(back, jnp.int32(hypothesis), history, reverse=True)[1]

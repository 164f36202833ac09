"""The likelihood of the drawn tracks' positions, summed over their modes, and its gradient.

The sum is that of the interacting multiple model filter, which is exact for one mode and for modes that never switch.
Tracks are cut into pieces and laid into lanes of one shape, so all lanes move at once and few programs are compiled.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jtpmbm._arrays.loops import computed_once
from jtpmbm._arrays.types import (
    Array,
    Floats,
    Ints,
    Scalar,
)
from jtpmbm._fitting.expectation import CHAINS, Draw
from jtpmbm._gaussian.blocks import matrix_blocks, vector_blocks
from jtpmbm._gaussian.matrix import Matrix
from jtpmbm._gaussian.messages import Gaussian, Linear, pack, predict, unpack, update
from jtpmbm._hypotheses.layout import NONE, Layout, pad
from jtpmbm._hypotheses.sensing import Sensing
from jtpmbm._hypotheses.steps import layout_jolts, model_sensing
from jtpmbm._model.dynamics import dynamics
from jtpmbm._model.jolts import Jolts, jolted
from jtpmbm._model.matrices import (
    birth_covariances,
    birth_mixture,
    block_count,
    full_size,
    is_kinematic,
)
from jtpmbm._model.model import Model
from jtpmbm._model.modes import filled_modes
from jtpmbm._model.motions.constant_velocity import ConstantVelocity
from jtpmbm._model.motions.motion import Dynamics
from jtpmbm._model.motions.random_walk import RandomWalk
from jtpmbm._storage.programs import call_stored

_LENGTH, _LANES = 32, 64
_SURE = 12  # of the lanes


class Links(NamedTuple):
    """An entry for each link of the drawn objects, each track's in order."""

    start: Float[Array, "link axis"]
    end: Float[Array, "link axis"]
    detections: Int[Array, "link 2"]  # at its start and its end
    scan: Int[Array, " link"]  # of its start
    gap: Int[Array, " link"]
    elapsed: Float[Array, " link"]
    first: Bool[Array, " link"]  # whether a track begins with it
    mean: Float[Array, "link _state"]  # of its track's birth component
    mode: Int[Array, " link"]  # as drawn
    source: Int[Array, " link"]  # the detection that it leaves, counted on through all chains of all draws
    weight: Float[Array, " link"]  # for how many links it stands


class Terms(NamedTuple):
    """All that the likelihood takes from a model."""

    dynamics: Dynamics
    jolts: Jolts | None
    sensing: Sensing
    share: Float[Array, " mode"]  # not normalised
    switching: Float[Array, "mode mode"]
    birth: Float[Array, "mode state state block"]  # the covariance


class _Lanes(NamedTuple):
    """The last of the leading axes is the lane, and any before it the place in the lane."""

    start: Float[Array, "... own block"]
    end: Float[Array, "... own block"]
    detections: Int[Array, "... 2"]
    scan: Ints
    gap: Ints
    elapsed: Floats
    first: Bool[Array, "..."]
    mean: Float[Array, "... state block"]  # of the state at birth
    mode: Ints  # NONE where it is summed over
    weight: Floats  # for how many links it stands; 0 in the padding


class Value(NamedTuple):
    log_likelihood: float
    gradient: Any  # shaped like the `Terms`
    mode: np.ndarray  # (link,) the likeliest, given the track so far


def drawn_links(model: Model, draws: Sequence[Draw]) -> Links:
    parts, before = [], 0
    for draw in draws:
        layout, entries = draw.scene.layout, draw.entries
        at = np.flatnonzero(entries.detection != NONE)
        track = (np.cumsum(entries.restart) - 1)[at]
        linked = np.flatnonzero(np.diff(track) == 0)
        (a, b), track = (entries.detection[at[linked + i]] for i in (0, 1)), track[linked]
        chain = np.searchsorted(np.maximum.accumulate(draw.lives.block.max(1)), track)
        own = Links(
            start=layout.position[a],
            end=layout.position[b],
            detections=np.c_[a, b],
            scan=layout.scan[a],
            gap=layout.scan[b] - layout.scan[a],
            elapsed=layout.time_of(b) - layout.time_of(a),
            first=np.diff(track, prepend=-1) != 0,
            mean=birth_mixture(model).mean[draw.lives.birth.component[track], : model.state_size],
            mode=entries.mode[at[linked + 1]],
            source=before + chain * len(layout.row) + a,
            weight=np.full(len(a), 1 / CHAINS),
        )
        parts.append(own)
        before += draw.lives.block.size
    return Links(*map(np.concatenate, zip(*parts, strict=True)))


def piece_starts(links: Links) -> np.ndarray:
    return links.first | (np.arange(len(links.first)) % _LENGTH == 0)


def thinned(links: Links, rng: np.random.Generator) -> Links:
    """As many pieces as fill the lanes once. Those with the sharpest bends all stay, since rare modes lie in them."""
    piece = np.arange(len(links.scan)) // _LENGTH
    if piece[-1] < _LANES:
        return links
    step = links.end - links.start
    bend = np.linalg.norm(step - np.roll(step, 1, 0) * ~links.first[:, None], axis=1)
    order = np.argsort(-np.maximum.reduceat(bend, np.arange(0, len(bend), _LENGTH)), kind="stable")
    stride, weight = (len(order) - _SURE) / (_LANES - _SURE), np.zeros(len(order))
    weight[order[:_SURE]] = 1
    weight[order[_SURE + ((np.arange(_LANES - _SURE) + rng.random()) * stride).astype(int)]] = stride
    return Links(*(values[weight[piece] > 0] for values in links._replace(weight=links.weight * weight[piece])))


def _canonical(model: Model) -> Model:
    """The same motion in one of few shapes: with a velocity, and with one mode or at least three."""
    modes = filled_modes(model)
    if len(modes) == 2:
        modes = [replace(mode, switching=np.r_[mode.switching, 0]) for mode in (*modes, replace(modes[0], share=0.0))]
    plain = is_kinematic(model) and all(each.covariance is None for each in model.components)
    motion = model.motion
    if plain and isinstance(motion, RandomWalk):
        motion = ConstantVelocity(0.0, motion.survival_probability)
    return replace(model, motion=motion, mode=tuple(modes))


def terms(model: Model, layout: Layout) -> Terms:
    model = _canonical(model)
    weight = birth_mixture(model).weight
    return Terms(
        dynamics=dynamics(model, layout.intervals, len(layout.gaps)),
        jolts=layout_jolts(layout, model),
        sensing=replace(model_sensing(layout, replace(model, feature=())), log_ratio=None),
        share=np.array([mode.share for mode in model.mode]),
        switching=np.array([mode.switching for mode in model.mode]),
        birth=matrix_blocks(np.average(birth_covariances(model), 0, weight), block_count(model)),
    )


def lanes(model: Model, links: Links, drawn_modes: bool = False) -> list[_Lanes]:
    """With `drawn_modes`, the likelihood is that of the positions and those modes together."""
    blocks, count, canonical = block_count(model), len(links.scan), _canonical(model)
    mean, shared = np.zeros((count, full_size(canonical))), min(links.mean.shape[1], canonical.state_size)
    mean[:, :shared] = links.mean[:, :shared]
    flat = _Lanes(
        start=vector_blocks(links.start, blocks),
        end=vector_blocks(links.end, blocks),
        detections=links.detections,
        scan=links.scan,
        gap=links.gap,
        elapsed=links.elapsed,
        first=piece_starts(links),
        mean=vector_blocks(mean, blocks),
        mode=links.mode if drawn_modes else np.full(count, NONE),
        weight=links.weight,
    )
    size, fills = (
        -(-count // (_LENGTH * _LANES)) * _LENGTH * _LANES,
        {"gap": 1, "elapsed": 1, "first": True, "mode": NONE},
    )
    padded = (pad(values, size, fills.get(name, 0)) for name, values in flat._asdict().items())
    shaped = (each.reshape(-1, _LANES, _LENGTH, *each.shape[1:]).swapaxes(1, 2).copy() for each in padded)
    with jax.enable_x64(True):
        return jax.device_put(list(map(_Lanes, *shaped)))


_Filtered = tuple[Float[Array, "mode lane entry block"], Float[Array, "mode lane"]]


def _born(own: Terms, link: _Lanes) -> Float[Array, "mode lane entry block"]:
    """The state at a piece's first position, which could have been anywhere."""
    lift, locator = own.sensing.lift, own.sensing.locator(link.detections[:, 0])
    rest = Linear(Matrix.eye(len(lift), len(lift)) - lift @ locator.matrix, lift.sandwich(locator.noise))
    mean, covariance = predict(Gaussian(Matrix.column(link.mean), Matrix.of(own.birth[:, None])), rest)
    packed = pack(Gaussian(mean + lift @ Matrix.column(link.start), covariance))
    return jnp.broadcast_to(packed, (len(own.share), *packed.shape[-3:]))


def _followed(own: Terms, state: Gaussian, link: _Lanes, modes: Ints) -> tuple[Gaussian, Float[Array, "mode lane"]]:
    """The state at the link's end, and the log likelihood of its detection."""
    start, end = link.detections[:, 0], link.detections[:, 1]
    moving = jolted(own.dynamics.transition(link.scan, link.gap, link.elapsed, modes), own.jolts, start, end, modes)
    return update(predict(state, moving), own.sensing.sensor(end), own.sensing.measured(end, Matrix.column(link.end)))


def _mixed(
    packed: Float[Array, "mode lane entry block"], flow: Float[Array, "mode mode lane"]
) -> Float[Array, "mode lane entry block"]:
    """For each next mode, the moments of the mixture with the weights (mode, next mode, lane)."""

    def averaged(entry: Floats) -> Floats:
        return (entry * flow[..., None]).sum(0)

    each = unpack(packed[:, None])
    mean = jax.tree.map(averaged, each.mean)
    about = (each.mean - mean).symmetric_product((each.mean - mean).T, each.covariance)
    return pack(Gaussian(mean, Matrix.symmetric(len(about), lambda i, j: averaged(about[i, j]))))


def _filter(own: Terms, links: _Lanes) -> tuple[Scalar, Int[Array, " laid"]]:
    modes, share = jnp.arange(len(own.share))[:, None], own.share[:, None] / own.share.sum()
    switching = (own.switching / own.switching.sum(1, keepdims=True))[..., None]

    def step(carry: _Filtered, link: _Lanes) -> tuple[_Filtered, tuple[Float[Array, " lane"], Int[Array, " lane"]]]:
        packed = jnp.where(link.first[:, None, None], _born(own, link), carry[0])
        if len(modes) == 1:
            state, log_likelihood = _followed(own, unpack(packed), link, modes)
            return (pack(state), carry[1]), (log_likelihood[0], jnp.zeros_like(link.mode))
        flow = jnp.where(link.first, share, carry[1])[:, None] * switching + 1e-100
        chance = flow.sum(0)
        mixed = computed_once(_mixed(packed, computed_once(flow / chance, link.gap[0])), link.gap[0])
        state, log_likelihood = _followed(own, unpack(mixed), link, modes)
        log_weight = jnp.where((link.mode == NONE) | (link.mode == modes), log_likelihood + jnp.log(chance), -jnp.inf)
        log_total = jax.nn.logsumexp(log_weight, 0)
        return (pack(state), jnp.exp(log_weight - log_total)), (log_total, log_weight.argmax(0))

    size, blocks = own.birth.shape[-2:]
    nothing = jnp.zeros((len(modes), _LANES, size * (size + 3) // 2, blocks)), jnp.zeros((len(modes), _LANES))
    # Taking each step again on the way back is as fast as storing its parts, and compiles sooner.
    log_totals, likeliest = lax.scan(jax.checkpoint(step, prevent_cse=False), nothing, links)[1]
    return jnp.where(links.weight > 0, links.weight * log_totals, 0.0).sum(), likeliest.T.ravel()


@jax.jit
def _with_gradient(own: Terms, links: _Lanes) -> tuple[Scalar, Int[Array, " laid"], list[Array]]:
    (value, likeliest), gradient = jax.value_and_grad(_filter, has_aux=True, allow_int=True)(own, links)
    return (
        value,
        likeliest,
        [jnp.zeros(each.shape) if each.dtype == jax.dtypes.float0 else each for each in jax.tree.leaves(gradient)],
    )


def evaluate(own: Terms, laid: Sequence[_Lanes]) -> Value:
    with jax.enable_x64(True):
        values, modes, gradients = zip(
            *jax.device_get([call_stored(_with_gradient, own, each) for each in laid]), strict=True
        )
    gradient = jax.tree.unflatten(jax.tree.structure(own), map(sum, zip(*gradients, strict=True)))
    return Value(float(sum(values)), gradient, np.concatenate(modes))

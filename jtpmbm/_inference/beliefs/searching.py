"""The search for links in fixed shapes. Each detection has a few *places* for them, which the best offers take."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from jtpmbm._base.arrays.loops import branch, select, select_rows
from jtpmbm._base.arrays.sparse import segment_max
from jtpmbm._base.arrays.types import Array, Floats, Index, Ints, Scalar
from jtpmbm._base.gaussian.messages import pack, unpack
from jtpmbm._inference.beliefs import factors
from jtpmbm._inference.beliefs.graph import Candidates, Graph, Heads, Origins, mode_count
from jtpmbm._inference.beliefs.growing import HOPELESS, OFFERS, SEARCH_BIRTHS, SEARCH_ROUNDS
from jtpmbm._inference.beliefs.propagation import Beliefs, Messages, propagated
from jtpmbm._posterior.births import BirthHypotheses, BirthPriors, located
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.neighbours import leaf_at
from jtpmbm._posterior.scene import Scene

_PLACES = 6
_GAPS = 6  # the scans that a head looks at


def _kinds(scene: Scene) -> tuple[Ints, Array]:
    """Return the mode of each kind of head, and whether it is a ghost's."""
    mode, ghost = np.indices((mode_count(scene), 1 if scene.steps.timing.ghosts is None else 2), np.int32).reshape(
        2, -1
    )
    return mode, ghost == 1


def origins_of_every_kind(scene: Scene) -> Origins:
    """Return one origin for each detection and kind, whether or not it has any birth hypothesis."""
    mode, ghost = _kinds(scene)
    size = len(scene.row)
    pool = scene.births.hypotheses
    heads = Heads(jnp.repeat(jnp.arange(size, dtype=jnp.int32), len(mode)), jnp.tile(mode, size), jnp.tile(ghost, size))
    kind = pool.mode * (len(mode) // mode_count(scene)) + scene.births.ghost
    return Origins(heads, jnp.arange(len(kind)), pool.detection * len(mode) + kind)


def _graph(scene: Scene, origins: Origins, end: Int[Array, "detection place"]) -> Graph:
    """Return the graph of these links, with a candidate for each detection, place and kind."""
    mode, ghost = _kinds(scene)
    kinds = len(mode)
    detection, place, kind = jnp.indices((*end.shape, kinds), jnp.int32).reshape(3, -1)
    ends = end[detection, place]
    candidates = Candidates(
        jnp.where(ends == NONE, NONE, detection), ends, jnp.asarray(mode)[kind], jnp.asarray(ghost)[kind]
    )
    link = jnp.arange(len(kind), dtype=jnp.int32) - kind
    heads = Graph(origins, candidates, link, link, link).heads
    head, place, mode = jnp.indices((len(heads.detection), _PLACES, mode_count(scene)), jnp.int32).reshape(3, -1)
    onward = (heads.detection[head] % len(end) * _PLACES + place) * kinds
    return Graph(origins, candidates, link, head, onward + mode * (kinds // mode_count(scene)) + heads.ghost[head])


def _born_anywhere(scene: Scene, origins: Origins) -> factors.Born:
    """Return origins that are common enough anywhere for tracks to form in pieces all at once."""
    assert scene.priors is not None
    mean, covariance, _ = scene.priors
    offset = mean - mean.mean(0)
    spread = covariance + (offset[:, :, None] * offset[:, None])[:, None]
    anywhere = BirthPriors(mean.mean(0)[None], spread.mean(0)[None], jnp.ones(1, bool))
    detection, mode, _ = origins.heads
    state = located(scene.steps, anywhere, BirthHypotheses(detection, 0 * mode, scene.scan[detection], mode))[0]
    usual = factors.born(scene, origins)
    log_ready = scene.log_clutter[detection] + np.log(SEARCH_BIRTHS / len(_kinds(scene)[0]))
    ready = usual._replace(log_weight=log_ready, state=pack(state))
    return usual._replace(
        log_weight=jnp.maximum(log_ready, usual.log_weight),
        state=select_rows(log_ready > usual.log_weight, ready.state, usual.state),
    )


def _offers(scene: Scene, graph: Graph, beliefs: Beliefs) -> tuple[Ints, Floats, Ints]:
    """Return, as (detection, offer), detections near where its likeliest head is going, and their rough probabilities.

    Also return that head.
    """
    layout = scene.layout
    size = len(scene.row)
    heads = graph.heads
    # A head that nothing continues yet has paid for its end, and would get that back.
    hope = beliefs.head + beliefs.last * jnp.expm1(jnp.minimum(-factors.log_ends(scene, graph), 20))
    is_best = hope == jax.ops.segment_max(hope, heads.detection, size)[heads.detection]
    leader = segment_max(jnp.where(is_best, jnp.arange(len(hope), dtype=jnp.int32), NONE), heads.detection, size)
    state = jnp.concatenate([beliefs.born.state, beliefs.messages.state])

    def look(detection: Index, gap: Index) -> tuple[Ints, Floats]:
        head = leader[detection]
        scan = jnp.minimum(scene.scan[detection] + gap, layout.scans - 1)
        predicted = scene.steps.ahead(unpack(state[head]), detection, scan, heads.mode[head])
        mean = scene.steps.expected(predicted(detection), detection).mean
        centre = jnp.concatenate([mean[i, 0] for i in range(len(mean))])
        low = layout.first[scan]
        high = layout.first[scan + 1]
        end = layout.neighbours.nearest[leaf_at(layout.neighbours, low, high, centre, len(scene._widths.scan))]
        log_weight = scene.steps.update(predicted(end), end)[1] + scene.steps.log_link(detection, end)
        exists = (end != NONE) & (low < high) & (scan == scene.scan[detection] + gap) & (scene.row[detection] != NONE)
        odds = jnp.where(exists, jnp.exp(jnp.minimum(log_weight - beliefs.log_arrival[end], 20)), 0.0)
        return end, jnp.minimum(hope[head], 1) * odds

    gaps = jnp.arange(1, _GAPS + 1, dtype=jnp.int32)
    end, odds = jax.vmap(jax.vmap(look, (None, 0)), (0, None))(jnp.arange(size, dtype=jnp.int32), gaps)
    return end.reshape(size, -1), (odds / (1 + odds)).reshape(size, -1), leader


def _renewed(scene: Scene, graph: Graph, beliefs: Beliefs, least: Scalar) -> tuple[Ints, Messages]:
    """Return the ends of each detection's likeliest links, old or new, and their messages."""
    size = len(scene.row)
    kinds = len(_kinds(scene)[0])
    held = graph.candidates.end.reshape(size, _PLACES, kinds)[..., 0]
    chance = beliefs.candidate.reshape(size, _PLACES, kinds).sum(-1)
    offered, hope, leader = _offers(scene, graph, beliefs)
    is_new = ~(offered[..., None] == held[:, None]).any(-1)
    # A link that has been weighed and is still likely keeps its place.
    worth = jnp.c_[jnp.where(chance > HOPELESS, 10 * chance, 0), jnp.where(is_new & (hope > least), hope, 0)]
    worth, place = lax.top_k(worth.astype(jnp.float32), _PLACES)
    end = jnp.where(worth > 0, jnp.take_along_axis(jnp.c_[held, offered], place, 1), NONE)

    stays = jnp.repeat(((place < _PLACES) & (worth > 0)).ravel(), kinds)
    old = ((jnp.arange(size)[:, None] * _PLACES + place)[..., None] * kinds + jnp.arange(kinds)).ravel()
    moves = factors.moves(scene, _graph(scene, graph.origins, end).candidates)
    state = jnp.concatenate([beliefs.born.state, beliefs.messages.state])
    fresh = factors.along(state, moves, jnp.repeat(leader, _PLACES * kinds), jnp.arange(len(old)))
    silent = jnp.zeros(len(old), fresh.dtype)
    kept = jax.tree.map(lambda leaf: leaf[old], beliefs.messages)
    return end, select_rows(stays, kept, Messages(silent, silent, fresh))


def searched_beliefs(scene: Scene) -> tuple[Graph, Beliefs]:
    """Return the links that the search ends with, and the beliefs about them. Its rounds are those of the host's."""
    origins = origins_of_every_kind(scene)
    usual = factors.born(scene, origins)
    ready = _born_anywhere(scene, origins)
    timing = scene.steps.timing

    def one_round(links: tuple[Ints, Messages], number: Index) -> tuple[tuple[Ints, Messages], None]:
        searching = number <= SEARCH_ROUNDS
        log_chi = jnp.where(searching, jnp.maximum(timing.log_chi, np.log(SEARCH_BIRTHS)), timing.log_chi)
        weighed = scene._replace(steps=scene.steps._replace(timing=timing._replace(log_chi=log_chi)))
        graph = _graph(scene, origins, links[0])
        beliefs = propagated(weighed, graph, select(searching, ready, usual), links[1])
        least = jnp.array([offer or 0.0 for offer in OFFERS], log_chi.dtype)[number]
        return branch(
            least > 0, lambda: _renewed(weighed, graph, beliefs, least), lambda: (links[0], beliefs.messages)
        ), None

    end = jnp.full((len(scene.row), _PLACES), NONE, jnp.int32)
    silent = jnp.zeros(end.size * len(_kinds(scene)[0]), scene.log_lone.dtype)
    nothing = Messages(silent, silent, jnp.repeat(usual.state, _PLACES, 0))
    unlinked: tuple[Ints, Messages] = end, nothing
    found, messages = lax.scan(one_round, unlinked, jnp.arange(len(OFFERS), dtype=jnp.int32))[0]
    graph = _graph(scene, origins, found)
    return graph, propagated(scene, graph, usual, messages)

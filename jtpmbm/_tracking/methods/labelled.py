"""The methods tmbm01-murty and tmbm01-gibbs."""

import time
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from jtpmbm._base.arrays.draws import key_of
from jtpmbm._base.arrays.loops import select
from jtpmbm._base.arrays.promotion import in_precision
from jtpmbm._base.arrays.types import (
    Array,
    Index,
    Stream,
)
from jtpmbm._inference.chains.progress import GoOn
from jtpmbm._inference.chains.record import count_links
from jtpmbm._inference.chains.runner import chain_seed
from jtpmbm._inference.estimates.trajectories import Lives
from jtpmbm._inference.filters import labelled_gibbs
from jtpmbm._inference.filters.online import LabelledFilter, Labels
from jtpmbm._model.matrices import birth_mixture
from jtpmbm._posterior.association import first_detections, from_next
from jtpmbm._posterior.births import BirthHypotheses
from jtpmbm._posterior.layout import NONE, coarse_capacity, pad
from jtpmbm._posterior.waiting.scanning import birth_periods
from jtpmbm._tracking.methods.filters import Baseline, clock_after_set_up, filtered
from jtpmbm._tracking.methods.findings import Findings
from jtpmbm._tracking.methods.online import HYPOTHESES, LEAST_START_WEIGHT, LEAST_WEIGHT, in_scene, murty
from jtpmbm._tracking.methods.problem import Problem

_ITERATIONS = 5000
_CHUNK = 32

_Both = tuple[labelled_gibbs.Labelling, labelled_gibbs.Labelling]  # a chain's present state, and its best
_Running = tuple[_Both, Int[Array, "round detection"]]


def _lives(following: Array, labels: Labels) -> Lives:
    """Return the lives of the objects that were ever detected."""
    seen = np.flatnonzero(labels.first != NONE)
    seen = seen[np.argsort(labels.first[seen])]
    block = np.full(len(following), NONE)
    block[labels.first[seen]] = np.arange(len(seen))
    return Lives(
        block=block[first_detections(from_next(following))],
        existence=np.ones(len(seen)),
        birth=BirthHypotheses(
            detection=labels.first[seen],
            component=labels.component[seen],
            scan=labels.scan[seen],
            mode=np.zeros_like(seen),
        ),
        end=labels.end[seen],
        mode=np.zeros_like(block),
    )


@jax.jit
def _gibbs_chunk(seed: Stream, first: Index, count: Index, state: _Both, *fixed: Any) -> _Running:
    def step(i: Index, carry: _Running) -> _Running:
        (lives, best), seen = carry
        lives = labelled_gibbs.iterate(jax.random.fold_in(key_of(seed), first + i), *fixed, lives)
        return (lives, select(lives.log_gain > best.log_gain, lives, best)), jnp.asarray(seen).at[i].set(lives.next)

    return lax.fori_loop(0, count, step, (state, jnp.zeros((_CHUNK, len(state[0].next)), jnp.int32)))


def _labelled_gibbs(problem: Problem, following: np.ndarray, labels: Labels, go_on: GoOn) -> Findings:
    scene = problem.scene
    settings = problem.settings
    size = coarse_capacity(len(labels.scan))
    mixture = birth_mixture(problem.model)
    iterations = settings.iterations or _ITERATIONS
    chains = settings.chains or 1
    periods = birth_periods(scene.layout, labels.scan)
    _, kind, copies = np.unique(
        labels.scan * len(mixture.weight) + labels.component, return_inverse=True, return_counts=True
    )
    existence = mixture.weight[labels.component] * periods / copies[kind]
    born = np.searchsorted(labels.scan, np.arange(len(scene.layout.time))).astype(np.int32)
    births = labelled_gibbs.LabelBirths(
        scan=pad(labels.scan, size, 0),
        component=pad(labels.component, size, 0),
        log_odds=pad(np.log(existence / (1 - existence)), size, 0),
        first=born,
    )
    used = np.isin(np.arange(len(following)), np.r_[following, labels.first])
    start = labelled_gibbs.Labelling(
        next=following,
        used=used,
        first=pad(labels.first, size, NONE),
        end=pad(labels.end, size, 0),
        log_gain=np.float64(0),
    )
    seeds = [chain_seed(settings.seed, i) for i in range(chains)]
    states = [(start, start)] * chains
    links = 0
    kept = 0
    done = 0
    with in_precision():
        fixed = jax.device_put((scene, problem.model, births))
        _gibbs_chunk(seeds[0], 0, 0, states[0], *fixed)
        began = time.perf_counter()
        while done < iterations:
            count = min(_CHUNK, iterations - done)
            moved = [_gibbs_chunk(seed, done, count, state, *fixed) for seed, state in zip(seeds, states, strict=True)]
            states, samples = map(list, zip(*jax.device_get(moved), strict=True))
            if done <= iterations // 2:  # still burning in: only the latest chunk counts
                links = 0
                kept = 0
            links = links + sum(count_links(chain[:count]) for chain in samples)
            kept = kept + chains * count
            done += count
            if not go_on("sampling", done / iterations):
                break
    best = max((state[1] for state in states), key=lambda lives: lives.log_gain)
    labels = labels._replace(first=best.first[: len(labels.scan)], end=best.end[: len(labels.scan)])
    lives = _lives(best.next, labels)
    return Findings(
        best=in_scene(problem, best.next),
        seconds=time.perf_counter() - began,
        iterations=done,
        chains=chains,
        cut_short=done < iterations,
        links=links / kept,
        lives=lives,
    )


def _filter(problem: Problem, least_weight: float, go_on: GoOn) -> tuple[Findings, np.ndarray, Labels]:
    began = clock_after_set_up(problem)
    filter, whole = murty(problem, LabelledFilter, problem.settings.hypotheses or HYPOTHESES, least_weight, go_on)
    findings = filtered(problem, filter, began, whole)
    labels = filter.labels()
    following = pad(filter.successors(), len(problem.scene.row), NONE)
    return replace(findings, lives=_lives(following, labels)), following, labels


def _murty(problem: Problem, go_on: GoOn) -> Findings:
    return _filter(problem, LEAST_WEIGHT, go_on)[0]


def _gibbs(problem: Problem, go_on: GoOn) -> Findings:
    findings, following, labels = _filter(problem, LEAST_START_WEIGHT, go_on)
    return findings if findings.cut_short else _labelled_gibbs(problem, following, labels, go_on)


TMBM01_MURTY = Baseline(name="tmbm01-murty", options=("hypotheses",), solve=_murty)
TMBM01_GIBBS = Baseline(
    name="tmbm01-gibbs",
    options=("chains", "iterations", "hypotheses"),
    solve=_gibbs,
)

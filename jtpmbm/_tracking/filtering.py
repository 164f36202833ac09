"""The comparison trackers, run on a problem."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jtpmbm._arrays.loops import select
from jtpmbm._arrays.numerics import Array
from jtpmbm._chains.progress import GoOn
from jtpmbm._chains.record import count_links
from jtpmbm._chains.runner import chain_seed, round_key
from jtpmbm._checks import limits
from jtpmbm._checks.errors import InputError
from jtpmbm._estimates.trajectories import Lives
from jtpmbm._filters import labelled_gibbs
from jtpmbm._filters.online import LabelledFilter, Labels, MurtyFilter
from jtpmbm._filters.window import WindowFilter
from jtpmbm._hypotheses.association import first_detections, from_next, without_long_gaps
from jtpmbm._hypotheses.births import Ways, birth_periods
from jtpmbm._hypotheses.layout import NONE, coarse_capacity, pad
from jtpmbm._hypotheses.pruning import Pruning
from jtpmbm._model.matrices import birth_mixture
from jtpmbm._model.model import Model, Scans
from jtpmbm._tracking.findings import Findings
from jtpmbm._tracking.problem import Problem
from jtpmbm._tracking.settings import LABELLED_METHODS

_HYPOTHESES = 1000
_WINDOW, _LEAVES = 7, 2000
_GIBBS_ITERATIONS, _GIBBS_CHUNK = 5000, 32
_STORED = 100


def _scan_by_scan(problem: Problem, filter: MurtyFilter | WindowFilter, go_on: GoOn) -> bool:
    """Feed it the detections in the scene's order, and say whether it got them all."""
    layout = problem.scene.layout
    for scan in range(layout.scans):
        points = layout.position[layout.first[scan] : layout.first[scan + 1]] + layout.origin
        filter.step(points, float(layout.time[scan] - layout.time[scan - 1]) if scan else None)
        if not go_on("filtering", (scan + 1) / layout.scans):
            return bool(scan + 1 == layout.scans)
    return True


def _online(problem: Problem) -> tuple[Model, Pruning]:
    """A filter that only gives a chain its start may ignore modes, since the chain then samples them."""
    model = replace(problem.model, scans=Scans(period=problem.recording.detections.period), mode=())
    return model, problem.settings.pruning or Pruning.paper()


def _murty(problem: Problem, kind: Any, hypotheses: int, least_weight: float, go_on: GoOn) -> tuple[Any, bool]:
    advice = "keep fewer hypotheses, or use the method sweep"
    limits.check_limit(
        hypotheses * len(problem.recording.detections.row), limits.PAIRS, "hypotheses times detections", advice
    )
    model, pruning = _online(problem)
    filter = kind(model, hypotheses, pruning, 0.0 if pruning == Pruning.off() else least_weight)
    return filter, _scan_by_scan(problem, filter, go_on)


def _in_scene(problem: Problem, following: np.ndarray) -> np.ndarray:
    return without_long_gaps(problem.scene, pad(following, len(problem.scene.row), NONE))


def murty_start(problem: Problem, hypotheses: int, go_on: GoOn) -> np.ndarray:
    """The best hypothesis of the filter. With one hypothesis, that is greedy global nearest neighbour."""
    return _in_scene(problem, _murty(problem, MurtyFilter, hypotheses, 1e-4, go_on)[0].successors())


def _lives(following: np.ndarray, labels: Labels) -> Lives:
    """Of the objects that were ever detected."""
    seen = np.flatnonzero(labels.first != NONE)
    seen, block = seen[np.argsort(labels.first[seen])], np.full(len(following), NONE)
    block[labels.first[seen]] = np.arange(len(seen))
    ways = Ways(labels.first[seen], labels.component[seen], labels.scan[seen], 0 * seen)
    return Lives(block[first_detections(from_next(following))], np.ones(len(seen)), ways, labels.end[seen], 0 * block)


@jax.jit
def _gibbs_chunk(seed: Array, first: Array, count: Array, state: Any, *fixed: Any) -> tuple[Any, Array]:
    def step(i: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        (lives, best), seen = carry
        lives = labelled_gibbs.iterate(round_key(seed, first + i), *fixed, lives)
        return (lives, select(lives.log_gain > best.log_gain, lives, best)), seen.at[i].set(lives.next)

    return lax.fori_loop(0, count, step, (state, jnp.zeros((_GIBBS_CHUNK, len(state[0].next)), jnp.int32)))


def _labelled_gibbs(problem: Problem, following: np.ndarray, labels: Labels, go_on: GoOn) -> Findings:
    scene, settings, size = problem.scene, problem.settings, coarse_capacity(len(labels.scan))
    mixture, iterations, chains = (
        birth_mixture(problem.model),
        settings.iterations or _GIBBS_ITERATIONS,
        settings.chains or 1,
    )
    periods = birth_periods(scene.layout, labels.scan)
    _, kind, copies = np.unique(
        labels.scan * len(mixture.weight) + labels.component, return_inverse=True, return_counts=True
    )
    existence = mixture.weight[labels.component] * periods / copies[kind]
    born = np.searchsorted(labels.scan, np.arange(len(scene.layout.time))).astype(np.int32)
    columns = [pad(values, size, 0) for values in (labels.scan, labels.component, np.log(existence / (1 - existence)))]
    births = labelled_gibbs.Births(*[*columns, born])
    used = np.isin(np.arange(len(following)), np.r_[following, labels.first])
    start = labelled_gibbs.Lives(
        following, used, pad(labels.first, size, NONE), pad(labels.end, size, 0), np.float64(0)
    )
    seeds = [chain_seed(settings.seed, i) for i in range(chains)]
    states, links, kept, done = [(start, start)] * chains, 0, 0, 0
    with jax.enable_x64(True):
        fixed = jax.device_put((scene, problem.model, births))
        _gibbs_chunk(seeds[0], 0, 0, states[0], *fixed)
        began = time.perf_counter()
        while done < iterations:
            count = min(_GIBBS_CHUNK, iterations - done)
            moved = [_gibbs_chunk(seed, done, count, state, *fixed) for seed, state in zip(seeds, states, strict=True)]
            states, samples = map(list, zip(*jax.device_get(moved), strict=True))
            if done <= iterations // 2:  # still burning in: only the latest chunk counts
                links, kept = 0, 0
            links, kept = links + sum(count_links(each[:count]) for each in samples), kept + chains * count
            done += count
            if not go_on("sampling", done / iterations):
                break
    best = max((state[1] for state in states), key=lambda lives: lives.log_gain)
    labels = labels._replace(first=best.first[: len(labels.scan)], end=best.end[: len(labels.scan)])
    lives = _lives(best.next, labels)
    return Findings(
        _in_scene(problem, best.next),
        time.perf_counter() - began,
        done,
        chains,
        done < iterations,
        links=links / kept,
        lives=lives,
    )


def run_filter(problem: Problem, go_on: GoOn) -> Findings:
    settings, scene, began = problem.settings, problem.scene, time.perf_counter()
    hypotheses, scans = settings.hypotheses or _HYPOTHESES, int(scene.layout.scans)
    if settings.method == "tmbm01-gibbs" and problem.model.sensor.occlusion_probability is not None:
        raise InputError("the method tmbm01-gibbs cannot use sensor.occlusion_probability; give a model without it")
    if settings.method in LABELLED_METHODS and problem.model.ghost:
        raise InputError(f"the method {settings.method} cannot use ghosts; give a model without [[ghost]]")
    if settings.method == "tpmbm-dd":
        model, pruning = _online(problem)
        window = WindowFilter(model, settings.window or _WINDOW, settings.hypotheses or _LEAVES, pruning)
        whole = _scan_by_scan(problem, window, go_on)
        return Findings(
            _in_scene(problem, window.successors()), time.perf_counter() - began, scans, cut_short=not whole
        )
    kind = MurtyFilter if settings.method == "tpmbm-murty" else LabelledFilter
    filter, whole = _murty(problem, kind, hypotheses, 1e-4 if settings.method == "tmbm01-gibbs" else 1e-5, go_on)
    following = pad(filter.successors(), len(scene.row), NONE)
    if settings.method == "tmbm01-gibbs" and whole:
        return _labelled_gibbs(problem, following, filter.labels(), go_on)
    findings = partial(Findings, _in_scene(problem, following), time.perf_counter() - began, scans, cut_short=not whole)
    if kind is LabelledFilter:
        return findings(lives=_lives(following, filter.labels()))
    count = min(len(filter.log_weights), settings.samples or _STORED)
    return findings(hypotheses=[_in_scene(problem, filter.successors(i)) for i in range(count)])

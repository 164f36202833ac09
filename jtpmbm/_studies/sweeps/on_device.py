"""Runs that are pure functions from padded detections to smoothed tracks, so that many are one program.

That is one chain of a given length, with the best hypothesis as its estimate, in a given capacity. The scenes are the
host's, so all methods of an experiment still meet the same ones.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jtpmbm._base.arrays.devices import chosen
from jtpmbm._base.arrays.draws import key_of
from jtpmbm._base.arrays.promotion import in_precision, usual_promotion
from jtpmbm._base.arrays.types import Array, Stream
from jtpmbm._inference.beliefs.fixed import beliefs
from jtpmbm._inference.beliefs.traced_greedy import traced_greedy
from jtpmbm._inference.chains.batching import batched
from jtpmbm._inference.chains.guiding import guided
from jtpmbm._inference.chains.lessons import ADAPTIVE
from jtpmbm._inference.chains.plan import Plan
from jtpmbm._inference.chains.runner import chain_seed, stack
from jtpmbm._inference.chains.whole import follow_plan
from jtpmbm._inference.estimates.in_slots import smoothed
from jtpmbm._inference.estimates.matching import believed_start
from jtpmbm._inference.samplers.kernel import Kernel
from jtpmbm._inference.samplers.paper.informed import INFORMED
from jtpmbm._model.combinations import TRACED_SCENE, traits_of
from jtpmbm._model.detections import AXES
from jtpmbm._model.model import Model, Scans
from jtpmbm._posterior.association import Association, all_clutter
from jtpmbm._posterior.capacity import Capacity
from jtpmbm._posterior.layout import NONE, pad
from jtpmbm._posterior.pruning import Pruning
from jtpmbm._posterior.traced_scene import scan_times, traceable_model, traced_scene
from jtpmbm._scenes.slots import Trajectories
from jtpmbm._tracking.methods.method import Method
from jtpmbm._tracking.methods.problem import Problem
from jtpmbm._tracking.methods.sampler import Sampler

_STARTS: dict[str, Callable[..., Association]] = {
    "clutter": lambda key, scene, links: all_clutter(scene),
    "greedy": lambda key, scene, links: traced_greedy(scene),
    "beliefs": believed_start,
}


class DeviceForm(NamedTuple):
    """All that such a program depends on, beside the shapes of the model."""

    kernel: Kernel
    plan: Plan
    start: str
    informed: bool
    capacity: Capacity
    pruning: Pruning
    double: bool


def device_form(method: Method, problem: Problem) -> DeviceForm | None:
    """Return the program of this run, or None if it is not such a run."""
    settings = problem.settings
    detections = problem.recording.detections
    model = problem.model
    if not isinstance(method, Sampler) or settings.capacity is None or settings.moves:
        return None
    start = settings.start or method.start(settings)
    is_one_chain = settings.chains == 1 and settings.iterations and settings.estimator == "best"
    is_plain = TRACED_SCENE.takes(*traits_of(model, detections)) and detections.group is None
    is_plain &= not (model.sensor.columns or model.sensor._weighs_links)
    is_even = np.array_equal(detections.time, scan_times(model, settings.capacity.scans))
    if not (is_one_chain and is_plain and is_even and detections.clock == "frame" and start in _STARTS):
        return None
    informed = INFORMED[0] in method.move_names(settings)
    plan = method.plan_for(problem, 1)
    pruning = settings.pruning or Pruning()
    return DeviceForm(
        method.kernel(settings), plan, start, informed, settings.capacity, pruning, settings.precision != "float32"
    )


def _tracked(form: DeviceForm, seed: Stream, model: Model, points: tuple[Any, Any, Any], settings: Any) -> Any:
    scene, overflow = traced_scene(model, *points, form.capacity, form.pruning)
    key = key_of(seed)
    links: Any = beliefs(scene) if form.informed or form.start == "beliefs" else None
    start = _STARTS[form.start](jax.random.fold_in(key, 1 << 31), scene, links)
    scene = guided(scene, links) if form.informed else scene
    chain = follow_plan(key, scene, start, form.kernel, settings, form.plan)
    tracks = smoothed(scene, chain.best, form.capacity)
    return tracks._replace(overflow=tracks.overflow | overflow), chain.best_log_weight


@cache
def _program(form: DeviceForm) -> Callable[..., Any]:
    return batched(usual_promotion()(partial(_tracked, form)))


def _arguments(method: Sampler, problem: Problem, capacity: Capacity) -> tuple[Any, ...]:
    detections = problem.recording.detections
    room = capacity.detections + 1
    columns = detections.position, detections.scan, np.ones(len(detections.scan), bool)
    points = tuple(pad(column[:room], room, 0) for column in columns)
    settings = method.chain_settings(problem.settings)[0]
    model = traceable_model(replace(problem.model, scans=Scans(period=problem.model.scans.period)))
    return chain_seed(problem.settings.seed, 0), model, points, None if settings is ADAPTIVE else settings


def _table(tracks: Trajectories, frames: Array) -> pd.DataFrame:
    scan, slot = np.nonzero(tracks.track != NONE)
    positions = dict(zip(AXES, tracks.position[scan, slot].T, strict=False))
    return pd.DataFrame({"track_id": tracks.track[scan, slot], "frame": frames[scan], **positions})


def tracked_together(
    method: Sampler, form: DeviceForm, problems: Sequence[Problem], worker: int
) -> Iterator[tuple[pd.DataFrame, float] | None]:
    """Yield each problem's tracks and their log weight, or None where it overflows the capacity."""
    devices = chosen(len(problems), method.gpu_pays_from(problems[0]))
    with in_precision(form.double), jax.default_device(devices[worker % len(devices)]):
        arguments = stack([_arguments(method, problem, form.capacity) for problem in problems])
        results = jax.device_get(_program(form)(*arguments))
    for i, problem in enumerate(problems):
        tracks, log_weight = jax.tree.map(itemgetter(i), results)
        yield None if tracks.overflow else (_table(tracks, problem.recording.detections.label), float(log_weight))

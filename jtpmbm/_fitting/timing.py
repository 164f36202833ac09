"""The M-step for when objects are detected: the probabilities of detection, occlusion and survival."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jtpmbm._base.arrays.grouping import resampled
from jtpmbm._base.arrays.types import Array
from jtpmbm._fitting.climbing import Likelihoods, climbed, probability_prior
from jtpmbm._fitting.edge import USUAL_EXIT
from jtpmbm._fitting.given import Given
from jtpmbm._inference.beliefs.growing import Web
from jtpmbm._model.model import Model
from jtpmbm._model.part import Scale
from jtpmbm._posterior.births import BirthHypotheses
from jtpmbm._posterior.layout import Layout
from jtpmbm._posterior.waiting.reporting import Reporting
from jtpmbm._posterior.waiting.timing import model_timing

# The fit starts at these probabilities, and its priors are centred on them. Their bounds keep every event possible.
USUAL_DETECTION, USUAL_SURVIVAL, USUAL_GHOST_SURVIVAL = 0.8, 0.95, 0.5
OCCLUSION = {"occlusion_probability": 0.03, "reappearance_probability": 0.15}
_DETECTION = probability_prior(USUAL_DETECTION, 0.1, 0.999)
_SURVIVAL = {
    "motion.survival_probability": probability_prior(USUAL_SURVIVAL, 0.5, 0.9999),
    "edge.exit_probability": probability_prior(USUAL_EXIT, 1e-4, 0.95),
}
# A hidden object is rare, and stays hidden for a while. Otherwise the two states could trade places.
_MISSES = {
    "sensor.occlusion_probability": probability_prior(OCCLUSION["occlusion_probability"], 1e-4, 0.3),
    "sensor.reappearance_probability": probability_prior(OCCLUSION["reappearance_probability"], 0.03, 0.5),
}
_GHOST_SURVIVAL = {"clutter.ghost_survival_probability": probability_prior(USUAL_GHOST_SURVIVAL, 0.1, 0.9)}
_FILTERED_STEPS = 2  # in a round on the general path, where the beliefs cost far more
_UNIT = 0.02  # to which an event's weight is rounded, so that the many unlikely ones cost little
_IMAGINED_LINKS = 3  # with the prior's intervals, so that no interval is impossible


class Events(NamedTuple):
    """The links, ends and births that the beliefs expect of the objects, or of the ghosts."""

    layout: Layout
    ghost: bool
    start: Array
    end: Array
    last: np.ndarray
    births: BirthHypotheses
    weight: np.ndarray  # of each link, then of each end, then of each birth

    def likelihoods(self, models: Sequence[Model]) -> Likelihoods:
        """Return the events' likelihoods. A birth's is given their number, which has an M-step of its own."""
        rows = []
        detection, component, scan, _ = self.births
        for model in models:
            timing = model_timing(self.layout, model)
            links = timing.log_link(self.start, self.end)
            ends = timing.log_end(self.last)
            if self.ghost and timing.ghosts:
                elapsed = self.layout.time_of(self.end) - self.layout.time_of(self.start)
                links = links + timing.ghosts.log_survival * elapsed
                ends = ends + timing.ghosts.log_end[self.last]
            births = (
                timing.log_first_wait(model, component, scan, detection) - np.log(timing.exposures(model))[component]
            )
            rows.append(np.r_[links, ends, births])
        # The products of the events' own gradients estimate the information (Berndt, Hall, Hall and Hausman, 1974).
        return Likelihoods(rows @ self.weight, rows * np.sqrt(self.weight))


def events_of(web: Web, ghost: bool = False) -> Events:
    graph = web.graph
    beliefs = web.beliefs
    heads = web.graph.heads
    alike = heads.ghost == ghost
    link, links = resampled(np.bincount(graph.link, beliefs.candidate * alike[graph.births :]), _UNIT)
    last, ends = resampled(np.bincount(heads.detection, beliefs.last * alike), _UNIT)
    born, births = resampled((web.newborn * alike[: graph.births])[graph.origins.head] * beliefs.born.share, _UNIT)
    hypotheses = web.scene.births.hypotheses.at(graph.origins.hypothesis[born])
    return Events(
        web.scene.layout, ghost, *graph.candidates.at(link)[:2], last, hypotheses, _UNIT * np.r_[links, ends, births]
    )


def timing_step(model: Model, events: Events, given: Given) -> Model:
    """Return the model after one step on these events. Those of ghosts have no say in the sensor's values."""
    sources = [f"source[{i}]" for i in range(len(model.source))]
    shared = ["sensor"] * (not sources or any(source.detection_probability is None for source in model.source))
    misses = _MISSES | {f"{where}.detection_probability": _DETECTION for where in shared + sources}
    priors = _GHOST_SURVIVAL if events.ghost else _SURVIVAL | (misses if model.reports is None else {})
    model = climbed(model, {key: prior for key, prior in priors.items() if given.free(key)}, events.likelihoods).model
    objects = model.motion.survival_probability
    ghosts = model.clutter.ghost_survival_probability
    if ghosts is not None and ghosts > objects:
        clutter = given.set(model.clutter, "clutter", ghost_survival_probability=objects)
        motion = given.set(model.motion, "motion", survival_probability=clutter.ghost_survival_probability)
        return replace(model, clutter=clutter, motion=motion)
    return model


def improve_timing(model: Model, web: Web, given: Given, scale: Scale) -> Model:
    """Return the model after a step on the objects' events, and one on the ghosts'."""
    events = events_of(web)
    for _ in range(_FILTERED_STEPS if model._is_filtered else 1):
        model = timing_step(model, events, given)
    return timing_step(model, events_of(web, ghost=True), given) if model.ghost else model


def first_intervals(octaves: int, period: float, shortest: float) -> np.ndarray:
    """Return the prior shares of the intervals between own times. The further from a period, the rarer they are."""
    share = 0.4 ** np.abs(np.arange(octaves) - np.floor(np.log2(period / shortest)))
    return share / share.sum()


def improve_reports(model: Model, web: Web, given: Given, scale: Scale) -> Model:
    """Return the model with the expected shares of the intervals between own times, if it has those."""
    if model.reports is None:
        return model
    layout = web.scene.layout
    waits = web.scene.steps.timing.waits
    start, end, *_ = web.graph.candidates
    assert isinstance(waits, Reporting)
    counts = _IMAGINED_LINKS * first_intervals(len(model.reports.share), float(layout.period), float(waits.edges[0]))
    counts += np.bincount(waits.octave(layout.time_of(end) - layout.time_of(start)), web.beliefs.candidate, len(counts))
    return replace(model, reports=given.set(model.reports, "reports", share=counts / counts.sum()))

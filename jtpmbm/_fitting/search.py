"""The whole fit: from a first guess, through the rounds and the choice of form, to the model."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from jtpmbm._arrays.devices import on_host, single_blas_thread
from jtpmbm._chains.progress import GoOn
from jtpmbm._checks.errors import log, warn
from jtpmbm._checks.notes import noting
from jtpmbm._fitting.describe import describe
from jtpmbm._fitting.flat import with_flat_axes
from jtpmbm._fitting.forms import STAGES
from jtpmbm._fitting.given import Given
from jtpmbm._fitting.guess import first_model, with_first_modes
from jtpmbm._fitting.rounds import Fitter, State
from jtpmbm._fitting.sampled import FitChains, sampled_rounds
from jtpmbm._fitting.scale import bounding_region, find_scale
from jtpmbm._fitting.stretches import end_to_end, stretches
from jtpmbm._model.detections import Detections
from jtpmbm._model.measuring import measure, read_columns
from jtpmbm._model.model import Model
from jtpmbm._model.schema import checked

ROUNDS = 20  # for one form of model
_USUAL_STEPS = 40  # of a whole fit, for its progress
# Of all recordings: to choose the form; and for the last rounds of a single motion, whose rounds cost far less.
_SEARCH_DETECTIONS, _LAST_DETECTIONS = 3000, 12_000
_FEWEST_OF_ONE = 1500  # detections of each recording
_FEWEST_LINKS = 30  # which give a noise to about 15%
_NARROWEST = 3.0  # axis of the region, in bends


class Learned(NamedTuple):
    model: Model
    chains: FitChains | None = None  # if the fit ran any, and on the whole of its only recording


def _parts(recordings: Sequence[Detections], detections: int) -> list[Detections]:
    most = max(detections // len(recordings), _FEWEST_OF_ONE)
    return [part for whole in recordings for part in stretches(whole, most)]


def _search(fitter: Fitter, parts: Sequence[Detections], wider: Detections) -> tuple[Fitter, State]:
    """Return the best state, and a fitter with the detections that it is of.

    The form is chosen on the `parts`, which are the fitter's detections. `wider` has more of the recordings.
    """
    first = first_model(parts, fitter.given, fitter.bounds, fitter.scale)
    if measure(first, parts[0].position, read_columns(first, parts[0])).extra is not None:
        fitter = replace(fitter, given=replace(fitter.given, measures_velocity=True))
    starts = [with_first_modes(first, parts, fitter.given, fitter.scale), *filter(None, [fitter.given.model])]
    state = max(map(fitter.start, starts), key=lambda start: start.evidence)
    for stage in STAGES:
        state = stage(fitter, state) if fitter.go_on() else state
    if not state.model.mode and len(wider.row) > len(fitter.detections.row) and fitter.go_on():
        fitter = replace(fitter, detections=wider)
        state = fitter.converged(fitter.afresh(state.model))
    return fitter, state


def _with_one_detection(detections: Detections) -> Detections:
    """In place of none, so that there is something to guess a model from."""
    stamp, index = None if detections.stamp is None else np.zeros(1), np.zeros(1, int)
    return replace(detections, position=np.zeros((1, detections.position.shape[1])), scan=index, row=index, stamp=stamp)


@on_host()
@single_blas_thread()
@noting(lambda *_: None)
@np.errstate(under="ignore")
def learned_model(recordings: Sequence[Detections], given: Given, rounds: int | None, go_on: GoOn) -> Learned:
    """Return the model with the most evidence that the fit finds for these recordings, which must have one period."""
    recordings = [part for part in recordings if len(part.row)] or [_with_one_detection(recordings[0])]
    position = np.concatenate([part.position for part in recordings])
    flat = np.ptp(position, axis=0) == 0
    flat &= not (flat.all() or given.speaks_of_axes)
    recordings = [replace(whole, position=whole.position[:, ~flat]) for whole in recordings]
    parts = _parts(recordings, _SEARCH_DETECTIONS)
    scale = find_scale([part.in_plain_scans() for part in parts], bounding_region(position[:, ~flat]))
    bounds, steps = bounding_region(position[:, ~flat], _NARROWEST * scale.bend), count()

    def step() -> bool:
        done = next(steps)
        return go_on("fitting", done / (done + _USUAL_STEPS / 2))

    fitter = Fitter(end_to_end(parts), given, scale, bounds, rounds or ROUNDS, step)
    fitter, state = _search(fitter, parts, end_to_end(_parts(recordings, _LAST_DETECTIONS)))
    if state.web.links < _FEWEST_LINKS:
        links = state.web.links
        warn(f"only {links:.0f} links were found to learn from, so the fitted model is little more than a guess")
    model, chains = state.model, None
    if given.may_sample and state.web.doubt > 1 and step():
        model, chains = sampled_rounds(fitter, model)
    if not step():
        warn("the fit was cut short, so the model is rough")
    if parts[0].clock == "time":
        model = replace(model, scans=replace(model.scans, period=scale.period))
    model = with_flat_axes(model, flat, position[0]) if flat.any() else checked(model)
    log.info("%s", describe(model, scale.period, parts[0].clock))
    return Learned(model, chains if fitter.detections is recordings[0] else None)

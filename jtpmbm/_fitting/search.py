"""The whole fit: from a first guess, through the rounds and the choice of form, to the model."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from jtpmbm._base.arrays.devices import on_host, single_blas_thread
from jtpmbm._base.checks.errors import log, warn
from jtpmbm._base.checks.notes import noting
from jtpmbm._fitting.describe import describe
from jtpmbm._fitting.division import with_ages
from jtpmbm._fitting.extent import (
    centres,
    signs_of_extent,
    with_extent_of,
    with_first_extent,
    with_plain_clusters,
    without_extent,
)
from jtpmbm._fitting.filtered import filtered_fit
from jtpmbm._fitting.flat import with_flat_axes
from jtpmbm._fitting.forms import STAGES
from jtpmbm._fitting.given import Given
from jtpmbm._fitting.guess import first_model, with_first_modes
from jtpmbm._fitting.offsets import found_offsets, with_offsets
from jtpmbm._fitting.region import in_use, near_positions
from jtpmbm._fitting.rounds import FitState, Fitter
from jtpmbm._fitting.sampled import FitChains, sampled_rounds
from jtpmbm._fitting.stretches import end_to_end, stretches, without_pauses
from jtpmbm._inference.chains.progress import GoOn
from jtpmbm._model.detections import Detections
from jtpmbm._model.measuring import measure, read_columns
from jtpmbm._model.model import Model
from jtpmbm._model.offsets import corrected
from jtpmbm._model.part import Scale
from jtpmbm._model.schema import checked

ROUNDS = 20  # for one form of model
_USUAL_STEPS = 40  # of a whole fit, for its progress
# Of all recordings: to choose the form; and for the last rounds of a single motion, whose rounds cost far less.
_SEARCH_DETECTIONS, _LAST_DETECTIONS = 3000, 12_000
_FEWEST_OF_ONE = 1500  # detections of each recording
_FEWEST_LINKS = 30  # which give a noise to about 15%
# A second track that escorts an object, mostly hidden, foretells where its pieces lie better than an extent does. But
# real objects seldom do that. So an extent that led before any occlusion may trail by this, for each further detection.
_ESCORT = 2.5


class Learned(NamedTuple):
    model: Model
    chains: FitChains | None = None  # if the fit ran any, and on the whole of its only recording


def _parts(recordings: Sequence[Detections], detections: int) -> list[Detections]:
    most = max(detections // len(recordings), _FEWEST_OF_ONE)
    return [part for whole in recordings for part in stretches(whole, most)]


class _Found(NamedTuple):
    """The end of a search."""

    fitter: Fitter  # with the detections that the state is of
    state: FitState
    first_evidence: float  # after the first stage

    def on(self, as_reported: Detections) -> FitState:
        """The state on these detections. Of two searches, one may have ended on a wider part of the recordings."""
        if len(self.fitter.detections.row) == len(as_reported.row):
            return self.state
        return self.fitter.on(corrected(as_reported, self.state.model), self.state.model).afresh(self.state.model)


def _search(fitter: Fitter, parts: Sequence[Detections], wider: Detections, least_evidence: float = -np.inf) -> _Found:
    """Return the best state, or that after the first stage if it falls short of `least_evidence`.

    The form is chosen on the `parts`, which are the fitter's detections. `wider` has more of the recordings.
    """
    first = first_model(parts, fitter.given, fitter.space, fitter.scale)
    if any(source._offsets for source in first.source):
        parts = [corrected(part, first) for part in parts]
        wider = corrected(wider, first)
        first = first_model(parts, fitter.given, fitter.space, fitter.scale)
        fitter = replace(fitter, detections=end_to_end(parts))
    if first.extent is not None:  # an object's steps are those of its clusters' centres
        plain = with_plain_clusters(fitter.detections, first, fitter.given, fitter.scale.step)
        parts = [centres(part, plain) for part in parts]
        scale = fitter.space.scale_of(parts)
        fitter = replace(fitter.on(fitter.detections, plain), scale=scale)
        first = with_extent_of(plain, first_model(parts, fitter.given, fitter.space, scale))
    if measure(first, parts[0].position, read_columns(first, parts[0])).extra is not None:
        fitter = replace(fitter, given=replace(fitter.given, measures_velocity=True))
    starts = [with_first_modes(first, parts, fitter.given, fitter.scale), *filter(None, [fitter.given.model])]
    state = max(map(fitter.start, starts), key=lambda start: start.evidence)
    state = fitter.converged(state, least_evidence) if fitter.go_on() else state
    if (first_evidence := state.evidence) <= least_evidence:
        return _Found(fitter, state, first_evidence)
    for stage in STAGES:
        state = stage(fitter, state) if fitter.go_on() else state
    # Divisions are few, and a cell's age needs a long stretch.
    if (
        (state.model.division or not state.model.mode)
        and len(wider.row) > len(fitter.detections.row)
        and fitter.go_on()
    ):
        fitter = fitter.on(wider, state.model)
        state = fitter.afresh(state.model)
        state = state._replace(model=fitter.improved(state)) if state.model.mode else fitter.converged(state)
    return _Found(fitter, state, first_evidence)


def _as_reported(outcome: _Found, fitter: Fitter, wider: Detections) -> Detections:
    """The detections that a search ended on, before any offsets were taken out."""
    return wider if len(outcome.fitter.detections.row) == len(wider.row) else fitter.detections


def _search_with_offsets(fitter: Fitter, parts: Sequence[Detections], wider: Detections) -> _Found:
    """`_search`, and once more with any offsets that its tracks show, since the first was misled by them."""
    outcome = _search(fitter, parts, wider)
    as_reported = _as_reported(outcome, fitter, wider)
    state = outcome.state
    if not (fitter.go_on() and (offsets := found_offsets(as_reported, state.model, state.web, fitter.given))):
        return outcome
    rival = _search(replace(fitter, given=with_offsets(fitter.given, offsets)), parts, wider)
    evidence = rival.on(as_reported).evidence
    log.debug("offsets %s: evidence %.1f against %.1f", offsets, evidence, state.evidence)
    return rival if evidence > state.evidence else outcome


def _search_with_extent(fitter: Fitter, parts: Sequence[Detections], wider: Detections) -> _Found:
    """`_search_with_offsets`, and once more with an extent if one was asked for or the beliefs show a sign of one."""
    given = fitter.given
    if given.model or not (given.extended or (given.may_add_extent and not given.cell_parts)):
        return _search_with_offsets(fitter, parts, wider)
    outcome = _search_with_offsets(replace(fitter, given=without_extent(given)), parts, wider)
    model = outcome.state.model
    signs = signs_of_extent(outcome.state.web, outcome.state.model, fitter.scale.step)
    log.debug("extent: %s", signs)
    if not (given.extended or (max(signs).gain > 0 and fitter.go_on())):
        return outcome
    offsets = {
        f"source[{i}].{name}": offset
        for i, source in enumerate(model.source)
        for name, offset in source._offsets.items()
    }
    fitter = replace(fitter, given=with_first_extent(with_offsets(given, offsets), signs, model.dimensions))
    if given.extended:
        return _search(fitter, parts, wider)
    rival = _search(fitter, parts, wider, least_evidence=outcome.first_evidence)
    log.debug("extent: first evidence %.1f against %.1f", rival.first_evidence, outcome.first_evidence)
    if rival.first_evidence <= outcome.first_evidence:
        return outcome
    same = rival.on(_as_reported(outcome, fitter, wider))
    log.debug("extent: merit %.1f against %.1f", same.merit, outcome.state.merit)
    return rival if same.merit + _ESCORT * same.web.further > outcome.state.merit else outcome


def _with_one_detection(detections: Detections) -> Detections:
    """Return one detection in place of none, so that there is something to guess a model from."""
    stamp = None if detections.stamp is None else np.zeros(1)
    index = np.zeros(1, int)
    return replace(detections, position=np.zeros((1, detections.position.shape[1])), scan=index, row=index, stamp=stamp)


def _announced(model: Model, scale: Scale, clock: str, links: float, whole: bool) -> Model:
    """The checked model, once it is described and any doubts about it are told."""
    if links < _FEWEST_LINKS:
        warn(f"only {links:.0f} links were found to learn from, so the fitted model is little more than a guess")
    if not whole:
        warn("the fit was cut short, so the model is rough")
    model = checked(replace(model, scans=replace(model.scans, period=scale.period)) if clock == "time" else model)
    log.info("%s", describe(model, scale.period, clock))
    return model


@on_host()
@single_blas_thread()
@noting(lambda *_: None)
@np.errstate(under="ignore")
def learned_model(recordings: Sequence[Detections], given: Given, rounds: int | None, go_on: GoOn) -> Learned:
    """Return the model with the most evidence that the fit finds for these recordings, which must have one period."""
    filled = [whole for whole in recordings if len(whole.row)] or [_with_one_detection(recordings[0])]
    recordings = [part for whole in filled for part in without_pauses(whole)]
    steps = count()

    def step() -> bool:
        done = next(steps)
        return go_on("fitting", done / (done + _USUAL_STEPS / 2))

    if given.is_filtered:
        model, scale, links = filtered_fit(_parts(recordings, _SEARCH_DETECTIONS), given, rounds, step)
        return Learned(_announced(model, scale, recordings[0].clock, links, step()))
    position = near_positions(recordings)
    flat = np.ptp(position, axis=0) == 0
    flat &= not (flat.all() or given.speaks_of_axes)
    recordings = [replace(whole, position=whole.position[:, ~flat]) for whole in recordings]
    space = in_use(recordings)
    parts = _parts(recordings, _SEARCH_DETECTIONS)
    scale = space.scale_of(parts)
    fitter = Fitter(end_to_end(parts), given, scale, space.widened(scale), rounds or ROUNDS, step)
    fitter, state, _ = _search_with_extent(fitter, parts, end_to_end(_parts(recordings, _LAST_DETECTIONS)))
    if given.divide and state.model.division is None:
        log.info("the detections are likelier without any division, so no track gets a mother")
    model = with_ages(state.model, state.web, given)
    chains = None
    if given.may_sample and state.web.doubt > 1 and model.extent is None and step():
        model, chains = sampled_rounds(fitter, model)
    model = with_flat_axes(model, flat, position[0]) if flat.any() else model
    model = _announced(model, scale, parts[0].clock, state.web.links, step())
    on_all = fitter.detections is recordings[0] and len(recordings[0].row) == len(filled[0].row)
    return Learned(model, chains if on_all else None)

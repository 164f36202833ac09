"""Stochastic EM: sample associations under the model, and maximise the model on the samples, in turn."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import count, islice

import jax
import numpy as np

from jtpmbm._arrays.devices import on_host, single_blas_thread
from jtpmbm._chains.progress import GoOn, Progress, asking
from jtpmbm._checks.errors import InputError, log, warn
from jtpmbm._checks.options import whole
from jtpmbm._files.columns import Columns
from jtpmbm._files.recording import Recording, read_recording
from jtpmbm._files.sources import TableLike
from jtpmbm._files.toml import ModelLike
from jtpmbm._fitting.columns import with_columns
from jtpmbm._fitting.describe import describe
from jtpmbm._fitting.flat import with_flat_axes
from jtpmbm._fitting.given import Given, read_given
from jtpmbm._fitting.guess import first_model, loose_model
from jtpmbm._fitting.rounds import Choice, Fitter, State
from jtpmbm._fitting.scale import bounding_region, find_scale
from jtpmbm._fitting.values import form_of
from jtpmbm._model.detections import Detections
from jtpmbm._model.measuring import measure, read_columns
from jtpmbm._model.model import Model
from jtpmbm._model.schema import checked

ROUNDS = 20
_CONVERGED = 0.005  # what a round gains for each link, in log weight
_FEWEST_ROUNDS, _AVERAGED_LINKS = 2, 20_000  # of a stretch; and in all rounds that are averaged
_MOST_DETECTIONS, _WINDOWS, _FEWEST_SCANS = 12_000, 3, 12
_SCANS_A_DETECTION = 4  # that cost as much
_FEWEST_LINKS = 30
_NARROWEST = 3.0  # axis of the region, in bends


def _windows(detections: Detections, most: int) -> list[Detections]:
    """A long recording is fitted on a few stretches of it."""
    order, size = np.sort(detections.scan), max(len(detections.scan), len(detections.time) / _SCANS_A_DETECTION)
    length = max(_FEWEST_SCANS, int(len(detections.time) * most / _WINDOWS / size))
    if not len(order) or size <= most or _WINDOWS * length >= len(detections.time):
        return [detections]
    lows = np.minimum(order[:: -(-len(order) // _WINDOWS)], len(detections.time) - length)
    return [detections.of_scans(np.arange(low, low + length)) for low in lows]


def _comparable(recordings: Sequence[Recording]) -> list[Detections]:
    """With one period, to which the fitted rates refer."""
    first = recordings[0]
    for other in recordings[1:]:
        for what, kind in (
            ("their number of coordinates", lambda each: each.detections.position.shape[1]),
            ("having frames or times", lambda each: each.detections.clock),
            ("having scans, or a time for each detection", lambda each: each.detections.width),
            ("the centre of their latitudes and longitudes", lambda each: each.projection),
        ):
            if kind(other) != kind(first):
                raise InputError(
                    f"{first.table.source} and {other.table.source} cannot share a model: they differ in {what}"
                )
    return [replace(each.detections, period=first.detections.period) for each in recordings]


def _averaged(models: Sequence[Model]) -> Model:
    alike = [model for model in models if form_of(model) == form_of(models[-1])]
    return jax.tree.map(
        lambda *values: values[0] if np.ptp(values, axis=0).max() == 0 else np.mean(values, axis=0), *alike
    )


def _rounds(fitter: Fitter, start: State, rounds: int) -> Iterator[State]:
    """The state at this start and after each round, with one choice of form half way, and with fresh draws."""
    yield (state := fitter.start(start))
    for round in range(rounds):
        state = fitter.improve(state, Choice(modes=bool(state.model.mode)) if round == rounds // 2 else None)
        yield (state := fitter.draw(state, judged=round == rounds - 1))


def _last(states: Iterator[State], step: Callable[[], bool]) -> State:
    state = next(states)
    while step() and (following := next(states, None)):
        state = following
    return state


def _both_starts(fitter: Fitter, tight: Model, loose: Model, rounds: int, step: Callable[[], bool]) -> list[State]:
    """The loose one goes first, and the tight one only if it is needed.

    That one gives up half way or later, once the other makes more of the same tracks. But if the other has linked by
    chance, it gets to choose its form first.
    """
    starts = zip(fitter.rng.spawn(2), (tight, loose), strict=True)
    later, first = (_rounds(replace(fitter, rng=rng), State(model), rounds) for rng, model in starts)
    leader = _last(first, step)
    if not step() or (not fitter.given.model and fitter.needs_no_rival(leader)):
        return [leader]
    trailing = _last(islice(later, rounds // 2 + 1 + bool(np.isfinite(leader.reach))), step)
    evidence = fitter.evidence(leader)
    while step() and not fitter.outdoes(leader, evidence, trailing) and (following := next(later, None)):
        trailing = following
    return [leader, trailing]


def _opening(fitter: Fitter, first: Model, rounds: int, step: Callable[[], bool]) -> tuple[State, bool]:
    """Each start gets so many rounds. Returns the one with the most evidence, and whether wide modes misled another."""
    given = fitter.given
    loose = given.model or loose_model(first, fitter.data, given, fitter.scale)

    def best(states: Sequence[State]) -> State:
        if len(states) == 1 or not step():
            return states[0]
        evidence = [fitter.evidence(state) for state in states]
        log.debug("evidence: %s", evidence)
        return states[int(np.argmax(evidence))]

    if loose:
        opened = _both_starts(fitter, first, loose, rounds, step)
    else:
        opened = [_last(_rounds(fitter, State(first), rounds), step)]
    state = best(opened)
    rivals: list[Callable[[State], State | None]] = [partial(fitter.with_turning, each) for each in opened]
    for rival in [*rivals, fitter.without_leaps, fitter.for_leftovers] if rounds and given.may_add_modes else ():
        if step() and (start := rival(state)):
            state = best([state, _last(_rounds(fitter, start, rounds), step)])
    return state, not state.model.mode and any(np.isfinite(each.reach) for each in opened)


def _refined(fitter: Fitter, state: State, rounds: int, may_end: bool, step: Callable[[], bool]) -> State:
    """The rounds after the opening. The form is chosen twice more, and the rounds after that are averaged.

    If the fit `may_end`, each of these three stretches ends once it has converged.
    """
    round, choices, history = rounds // 4, [rounds // 2, 2 * rounds // 3], [state.model]
    opening, earliest, height = round, round + _FEWEST_ROUNDS, -np.inf
    while round < rounds:
        if not step():
            warn("the fit was cut short, so the model is rough")
            break
        state = fitter.draw(state) if round > opening else state
        level = state.height - height < _CONVERGED * state.links
        height, converged = state.height, may_end and round >= earliest and level
        if converged and round > choices[-1]:
            break
        round = min(each for each in choices if each >= round) if converged else round
        choice = Choice(final=round == choices[-1]) if round in choices else None
        state = fitter.improve(state, choice)
        if choice and may_end:
            averaged = max(_FEWEST_ROUNDS, int(_AVERAGED_LINKS / max(state.links, 1)))
            earliest = round + 1 + (averaged if choice.final else _FEWEST_ROUNDS)
        if round == opening < choices[-1]:
            state = fitter.with_echoes(state)
        history, round = [state.model] if round <= choices[-1] else [*history, state.model], round + 1
    return state._replace(model=_averaged(history))


def _run(fitter: Fitter, rounds: int | None, go_on: GoOn) -> State:
    """The starts get a quarter of the rounds each. Unless their number is given, the fit ends once it has converged."""
    first, own, most, done = (
        first_model(fitter.data, fitter.given, fitter.bounds, fitter.scale),
        fitter.data[0],
        rounds or ROUNDS,
        count(),
    )
    if measure(first, own.position, read_columns(first, own)).extra is not None:
        fitter = replace(fitter, given=replace(fitter.given, measures_velocity=True))

    def step() -> bool:
        return go_on("fitting", min(next(done) / (1.5 * most), 0.99))

    state, wary = _opening(fitter, first, most // 4, step)
    return _refined(replace(fitter, wary=wary), state, most, rounds is None, step)


@on_host()
@single_blas_thread()
def fitted(
    recordings: Sequence[Recording],
    given: Given,
    seed: int,
    rounds: int | None = None,
    go_on: GoOn = lambda *_: True,
) -> Model:
    whole_data, given = _comparable(recordings), with_columns(given, recordings)
    data = [part for each in whole_data for part in _windows(each, max(_MOST_DETECTIONS // len(whole_data), 3000))]
    position = np.concatenate([each.position for each in whole_data])
    if not len(position):
        position = np.zeros((1, position.shape[1]))
        data = [
            replace(
                data[0],
                position=position,
                scan=np.zeros(1, int),
                row=np.zeros(1, int),
                stamp=None if data[0].stamp is None else np.zeros(1),
            )
        ]
    flat = np.ptp(position, axis=0) == 0
    # Turning is from x toward y, so two axes that remain must be those.
    flat &= not (flat.all() or given.speaks_of_axes or (flat[:2].any() and (~flat).sum() == 2))
    data = [replace(each, position=each.position[:, ~flat]) for each in data]
    scale = find_scale([each.in_plain_scans() for each in data], bounding_region(position[:, ~flat]))
    bounds = bounding_region(position[:, ~flat], _NARROWEST * scale.bend)
    model, draws, *_ = _run(Fitter(data, given, scale, bounds, np.random.default_rng(seed)), rounds, go_on)
    if (links := int(sum(draw.links for draw in draws))) < _FEWEST_LINKS:
        warn(f"only {links} links were found to learn from, so the fitted model is little more than a guess")
    if data[0].clock == "time":
        model = replace(model, scans=replace(model.scans, period=scale.period))
    model = with_flat_axes(model, flat, position[0]) if flat.any() else checked(model)
    log.info("%s", describe(model, scale.period, data[0].clock))
    return model


def read_for(source: TableLike, columns: Columns, given: Given, group: str | None = None) -> Recording:
    several = bool(given.values["source"]) or (False if given.model or given.one_motion else None)
    recording = read_recording(source, columns, given.scans, given.values, group=group, several=several)
    log.info("%s", recording.describe())
    return recording


def fit(
    *recordings: TableLike,
    model: ModelLike | None = None,
    fixed: Collection[str] | str | None = None,
    columns: Columns = None,
    features: Collection[str] | str | None = None,
    group: str | None = None,
    seed: int = 0,
    rounds: int | None = None,
    progress: Progress = None,
) -> Model:
    """Learn a model from one or more tables of detections, without any truth.

    Args:
        model: part of a model, whose values stay fixed; or a whole one, which is a start and gives the form.
        fixed: exactly which of the given keys or sections stay, like ["sensor.noise_std", "birth"].
        columns: where they cannot be detected.
        features, group: as for `track`.
        rounds: of sampling and maximising; by default until the fit has converged, and at most 20.
        progress: called with a stage and the share of it that is done. If it returns False, the fit stops.
    """
    if not recordings:
        raise InputError("fit needs at least one table of detections")
    given, seed, rounds = (
        read_given(model, fixed, features=features),
        whole("seed", seed, 0),
        None if rounds is None else whole("rounds", rounds, 1, 100_000),
    )
    first = read_for(recordings[0], columns, given, group)
    alike = replace(given, scans=with_columns(given, [first]).scans) if recordings[1:] else given
    others = (read_for(each, columns, alike, group) for each in recordings[1:])
    return fitted([first, *others], given, seed, rounds, asking(progress))

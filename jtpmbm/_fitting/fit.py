"""Stochastic EM: sample associations under the model, and maximise the model on the samples, in turn."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import jax
import numpy as np

from jtpmbm._chains.plan import Plan
from jtpmbm._detections import Detections
from jtpmbm._errors import InputError, log, warn
from jtpmbm._files.columns import Columns
from jtpmbm._files.recording import Recording, read_recording
from jtpmbm._files.sources import TableLike
from jtpmbm._files.toml import ModelLike
from jtpmbm._fitting.clutter import fit_clutter
from jtpmbm._fitting.counts import fit_counts
from jtpmbm._fitting.describe import describe
from jtpmbm._fitting.expectation import Draw, draw_all
from jtpmbm._fitting.ghosts import with_ghosts
from jtpmbm._fitting.given import Given, read_given
from jtpmbm._fitting.guess import bounding_region, find_scale, first_model
from jtpmbm._fitting.noise import fit_noise
from jtpmbm._fitting.places import fit_births, fit_clutter_map
from jtpmbm._model.model import Model
from jtpmbm._model.schema import checked
from jtpmbm._options import whole
from jtpmbm._progress import GoOn, Progress, asking

ROUNDS = 20
_MOST_DETECTIONS, _WINDOWS, _FEWEST_SCANS = 12_000, 3, 12
_SCANS_A_DETECTION = 4  # that cost as much
_FEWEST_LINKS = 30


def _windows(detections: Detections, most: int) -> list[Detections]:
    """A long recording is fitted on a few stretches of it."""
    order, size = np.sort(detections.scan), max(len(detections.scan), len(detections.time) / _SCANS_A_DETECTION)
    length = max(_FEWEST_SCANS, int(len(detections.time) * most / _WINDOWS / size))
    if not len(order) or size <= most or _WINDOWS * length >= len(detections.time):
        return [detections]
    stretches = []
    for low in np.minimum(order[:: -(-len(order) // _WINDOWS)], len(detections.time) - length):
        own, scans = (detections.scan >= low) & (detections.scan < low + length), slice(low, low + length)
        parts = {"position": detections.position[own], "scan": detections.scan[own] - low, "row": detections.row[own]}
        stretches.append(
            replace(
                detections, **parts, time=detections.time[scans] - detections.time[low], label=detections.label[scans]
            )
        )
    return stretches


def _comparable(recordings: Sequence[Recording]) -> list[Detections]:
    """With one period, to which the fitted rates refer."""
    first = recordings[0]
    for other in recordings[1:]:
        for what, kind in (
            ("their number of coordinates", lambda each: each.detections.position.shape[1]),
            ("having frames or times", lambda each: each.detections.clock),
            ("the centre of their latitudes and longitudes", lambda each: each.projection),
        ):
            if kind(other) != kind(first):
                raise InputError(
                    f"{first.table.source} and {other.table.source} cannot share a model: they differ in {what}"
                )
    return [replace(each.detections, period=first.detections.period) for each in recordings]


def _averaged(models: Sequence[Model]) -> Model:
    form = jax.tree.structure(models[-1]), jax.tree.map(np.shape, models[-1])
    alike = [model for model in models if (jax.tree.structure(model), jax.tree.map(np.shape, model)) == form]
    return jax.tree.map(
        lambda *values: values[0] if np.ptp(values, axis=0).max() == 0 else np.mean(values, axis=0), *alike
    )


def fitted(
    recordings: Sequence[Recording],
    given: Given,
    seed: int,
    rounds: int = ROUNDS,
    go_on: GoOn = lambda *_: True,
) -> Model:
    """The form of the model is chosen three times on the way. The rounds after that are averaged."""
    whole_data, rng = _comparable(recordings), np.random.default_rng(seed)
    data = [part for each in whole_data for part in _windows(each, max(_MOST_DETECTIONS // len(whole_data), 3000))]
    position = np.concatenate([each.position for each in whole_data])
    if not len(position):
        position = np.zeros((1, position.shape[1]))
        data = [replace(data[0], position=position, scan=np.zeros(1, int), row=np.zeros(1, int))]
    bounds = bounding_region(position)
    scale = find_scale(data, bounds)
    starts = [first_model(data, given, bounds, scale), *([given.model] if given.model else [])]
    sweeps = int(np.clip(60_000 / sum(len(each.scan) for each in data), 12, 60))

    def improved(model: Model, draws: Sequence[Draw], choosing: bool, final: bool) -> Model:
        model = fit_counts(fit_clutter(model, draws, given, scale, choosing), draws, given, choosing, final)
        model = fit_noise(fit_births(model, draws, given, scale, False), draws, given, scale, choosing)
        if choosing:
            model = with_ghosts(fit_clutter_map(model, draws, given, scale, bounds), draws, given)
            model = fit_births(model, draws, given, scale, True)
        return checked(model)

    tried = [(model, draw_all(data, model, [], Plan(5 * sweeps, first_heat=0.5), rng)) for model in starts]
    model, draws = max(tried, key=lambda pair: sum(draw.log_joint for draw in pair[1]))
    choices, history = {rounds // 4, rounds // 2, 2 * rounds // 3}, [model]
    for round in range(rounds):
        if not go_on("fitting", round / rounds):
            warn("the fit was cut short, so the model is rough")
            break
        draws = draw_all(data, model, draws, Plan(sweeps), rng) if round else draws
        model = improved(model, draws, round in choices, round == max(choices))
        history = [model] if round <= max(choices) else [*history, model]
        log.debug("%s %s", sum(draw.log_joint for draw in draws), describe(model, scale.period, "frame"))
    if (links := sum((draw.following[0] >= 0).sum() for draw in draws)) < _FEWEST_LINKS:
        warn(f"only {links} links were found to learn from, so the fitted model is little more than a guess")
    model = _averaged(history)
    if data[0].clock == "time":
        model = replace(model, scans=replace(model.scans, period=scale.period))
    model = checked(model)
    log.info("%s", describe(model, scale.period, data[0].clock))
    return model


def read_for(source: TableLike, columns: Columns, given: Given) -> Recording:
    region = given.values["clutter"].get("region")
    return read_recording(source, columns, given.scans, len(region) if isinstance(region, list) else None)


def fit(
    *recordings: TableLike,
    model: ModelLike | None = None,
    fixed: Collection[str] | str | None = None,
    columns: Columns = None,
    seed: int = 0,
    rounds: int | None = None,
    progress: Progress = None,
) -> Model:
    """Learn a model from one or more tables of detections, without any truth.

    Args:
        model: part of a model, whose values stay fixed; or a whole one, which is a start and gives the form.
        fixed: exactly which of the given keys or sections stay, like ["sensor.noise_std", "birth"].
        columns: where they cannot be detected.
        rounds: of sampling and maximising; by default 20.
        progress: called with a stage and the share of it that is done. If it returns False, the fit stops.
    """
    if not recordings:
        raise InputError("fit needs at least one table of detections")
    given, seed, rounds = (
        read_given(model, fixed),
        whole("seed", seed, 0),
        whole("rounds", ROUNDS if rounds is None else rounds, 1, 100_000),
    )
    return fitted([read_for(each, columns, given) for each in recordings], given, seed, rounds, asking(progress))

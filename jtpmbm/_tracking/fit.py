"""Learning a model from tables of detections."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.options import whole
from jtpmbm._fitting.given import Given, read_given
from jtpmbm._fitting.search import Learned, learned_model
from jtpmbm._inference.chains.progress import GoOn, Progress, asking
from jtpmbm._io.reading.columns import Columns
from jtpmbm._io.reading.corrections import with_corrections
from jtpmbm._io.reading.recording import Recording
from jtpmbm._io.reading.sources import TableLike
from jtpmbm._model.combinations import check_combination
from jtpmbm._model.detections import Detections
from jtpmbm._model.model import Model
from jtpmbm._model.toml import ModelLike
from jtpmbm._tracking.parts import with_columns
from jtpmbm._tracking.reading import read_for


def _comparable(recordings: Sequence[Recording]) -> list[Detections]:
    """Return the recordings' detections with one period, to which the fitted rates refer."""
    first = recordings[0]
    for other in recordings[1:]:
        for what, kind in (
            ("their number of coordinates", lambda recording: recording.detections.position.shape[1]),
            ("having frames or times", lambda recording: recording.detections.clock),
            ("having scans, or a time for each detection", lambda recording: recording.detections.width),
            ("the centre of their latitudes and longitudes", lambda recording: recording.projection),
        ):
            if kind(other) != kind(first):
                raise InputError(
                    f"{first.table.source} and {other.table.source} cannot share a model: they differ in {what}"
                )
    return [replace(recording.detections, period=first.detections.period) for recording in recordings]


def fitted(
    recordings: Sequence[Recording], given: Given, rounds: int | None = None, go_on: GoOn = lambda *_: True
) -> Learned:
    """Return the model for these recordings, with a part for each of their columns that it can use."""
    check_combination(given.traits(recordings[0].detections))
    return learned_model(_comparable(recordings), with_columns(given, recordings), rounds, go_on)


def fit(
    *recordings: TableLike,
    model: ModelLike | None = None,
    fixed: Collection[str] | str | None = None,
    columns: Columns = None,
    features: Collection[str] | str | None = None,
    group: str | None = None,
    divide: bool = False,
    corrections: TableLike | None = None,
    rounds: int | None = None,
    progress: Progress = None,
) -> Model:
    """Learn a model from one or more tables of detections, without any truth.

    Args:
        model: part of a model, whose values stay fixed; or a whole one, which is a start and gives the form.
        fixed: exactly which of the given keys or sections stay, like ["sensor.noise_std", "birth"].
        columns: where they cannot be detected.
        features, group, divide, corrections: as for `track`. Corrections need a single table of detections.
        rounds: the most rounds of EM for each form of model that is tried; by default 20.
        progress: called with a stage and the share of it that is done. If it returns False, the fit stops.
    """
    if not recordings:
        raise InputError("fit needs at least one table of detections")
    given = read_given(model, fixed, features=features, divide=divide)
    rounds = None if rounds is None else whole("rounds", rounds, 1, 100_000)
    if corrections is not None and recordings[1:]:
        raise InputError("corrections name rows, so they can be used with only one table of detections")
    first = with_corrections(read_for(recordings[0], columns, given, group), corrections, given.divide)
    alike = replace(given, scans=with_columns(given, [first]).scans) if recordings[1:] else given
    others = (read_for(source, columns, alike, group) for source in recordings[1:])
    return fitted([first, *others], given, rounds, asking(progress)).model

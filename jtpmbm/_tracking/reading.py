"""Reading a table of detections for a model, or for as much of one as was given."""

from dataclasses import replace

from jtpmbm._base.checks.errors import log
from jtpmbm._fitting.clocks import prefers_own_times
from jtpmbm._fitting.given import Given
from jtpmbm._io.reading.columns import Columns
from jtpmbm._io.reading.former import former_scans
from jtpmbm._io.reading.recording import Recording, read_recording
from jtpmbm._io.reading.sources import TableLike
from jtpmbm._model.model import Model, Scans
from jtpmbm._model.schema import to_dict


def read_for(
    source: TableLike, columns: Columns, given: Given, group: str | None = None, stored: Scans | None = None
) -> Recording:
    """`stored` are the scans of an earlier release's checkpoint, which is to be resumed."""
    several = bool(given.values["source"]) or (False if given.model or given.one_motion else None)
    scans = replace(given.scans, own_times=False) if given.is_filtered else given.scans
    scans = scans if stored is None else former_scans(scans, stored)
    recording = read_recording(
        source,
        columns,
        scans,
        given.values,
        group=group,
        several=several,
        judge=prefers_own_times,
        former=stored is not None,
    )
    log.info("%s", recording.describe())
    return recording


def read_under(model: Model | None, source: TableLike, columns: Columns = None, group: str | None = None) -> Recording:
    if model is None:
        return read_recording(source, columns, group=group, judge=prefers_own_times)
    scans = replace(model.scans, own_times=False) if model._is_filtered else model.scans
    return read_recording(
        source, columns, scans, to_dict(model), group=group, several=bool(model.source), judge=prefers_own_times
    )

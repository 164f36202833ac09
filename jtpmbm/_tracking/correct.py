"""Applying a person's corrections to a result's folder."""

from pathlib import Path
from typing import Any

from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.storage.atomic import check_writable
from jtpmbm._base.storage.text import PathLike
from jtpmbm._io.reading.sources import TableLike
from jtpmbm._tracking.folder import check_spares_corrections
from jtpmbm._tracking.rerun import read_rerun
from jtpmbm._tracking.result import Result
from jtpmbm._tracking.track import track


def correct(folder: PathLike, corrections: TableLike, *, output: PathLike | None = None, **options: Any) -> Result:
    """Track the detections of an output folder again, given these corrections and those that it was made with.

    The run has the folder's model and options, and goes on from its result. Tracks keep their numbers.

    Args:
        corrections: as for `track`.
        output: the folder to save the new result in; by default the same.
        options: those of `track` that are to differ, and any that were your own functions.
    """
    rerun = read_rerun(folder)
    output = folder if output is None else output
    check_writable(output)
    if isinstance(corrections, str | Path):
        check_spares_corrections(output, corrections)
    if lacking := [name for name in rerun.functions if name not in options]:
        raise InputError(f"{folder} was made with your own {' and '.join(lacking)}; pass that to jtpmbm.correct")
    options = {"model": Path(folder, "model.toml")} | rerun.options | options
    result = track(rerun.detections, corrections=corrections, start=folder, **options)
    result.save(output, options["export"])
    return result

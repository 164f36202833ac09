"""Keeping a checkpoint of a run, and telling whether one that is found belongs to it."""

import hashlib
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jtpmbm._base.checks.errors import InputError, log, warn
from jtpmbm._base.storage.atomic import check_writable, write_file
from jtpmbm._base.storage.text import PathLike, read_bytes
from jtpmbm._fitting.given import Given
from jtpmbm._inference.chains.checkpoint import Checkpoint, OtherRunError, checkpoint_bytes, parse_checkpoint
from jtpmbm._inference.chains.plan import Plan
from jtpmbm._inference.chains.record import Record
from jtpmbm._io.reading.recording import Recording
from jtpmbm._model.dotted import dotted_model
from jtpmbm._model.measuring import read_columns
from jtpmbm._model.model import Model, Scans
from jtpmbm._model.schema import from_dict, to_dict
from jtpmbm._tracking.methods.problem import Problem
from jtpmbm._tracking.methods.settings import Settings

_NOTES = "fitted_from", "reading"  # say how a run came about, and not which it is
_INTERVAL, _MOST_SHARE = 20.0, 0.02  # seconds; and of the time, for writing


def _identity(problem: Problem) -> dict[str, Any]:
    detections = problem.recording.detections
    digest = hashlib.sha256()
    read = [
        column
        for name, column in read_columns(problem.model, detections).items()
        if name != "time" or detections.stamp is not None
    ]
    read += [] if detections.group is None else [detections.group.index]
    if detections.link_log_ratio is not None and len(detections.row) > 1:
        row = detections.row[np.argsort(detections.scan, kind="stable")]
        read.append(detections.link_log_ratio(row[: len(row) // 2], row[len(row) - len(row) // 2 :]))
    read += detections.corrections or ()
    for values in (detections.row, detections.scan, detections.position, detections.time, *read):
        digest.update(np.asarray(values, "<f8").tobytes())
    settings = {name: value for name, value in problem.settings.describe().items() if name != "estimator"}
    return {"detections": digest.hexdigest(), "model": to_dict(problem.model), **settings}


class Checkpoints:
    def __init__(self, path: PathLike, given: Given) -> None:
        self.path = Path(path)
        self.due = time.monotonic() + _INTERVAL
        self.fitted_from = None if given.model else dotted_model(given.values)
        if self.fitted_from is not None and given.features != ():
            self.fitted_from["features"] = list(given.features or ["none"])
        if self.fitted_from is not None and given.cell_parts:
            self.fitted_from["parts"] = list(given.cell_parts)
        check_writable(self.path.parent)
        self.found: Checkpoint | None = parse_checkpoint(read_bytes(path), str(path)) if os.path.exists(path) else None

    @property
    def former_scans(self) -> Scans | None:
        """Those of the run that was found, if it read its table by the rules of an earlier release."""
        if self.found is None or "reading" in self.found.about:
            return None
        return Scans(**self.found.about["model"].get("scans", {}))

    def fitted_model(self, recording: Recording, settings: Settings) -> Model | None:
        """The model of the run that was found, if it was fitted for this one. Another release would fit another."""
        if self.found is None or self.fitted_from is None:
            return None
        model = from_dict(self.found.about["model"])
        about = self.found.about
        # A file that does not say what the fit was given must at least hold all that is given now.
        held = dotted_model(about["model"])
        fits = about.get("fitted_from", {key: held.get(key) for key in self.fitted_from}) == self.fitted_from
        return model if fits and not self._changes(Problem(recording, model, settings)) else None

    def _changes(self, problem: Problem) -> list[str]:
        ours = _identity(problem)
        theirs = self.found.about if self.found else {}
        return [name for name in ours | theirs if name not in _NOTES and ours.get(name) != theirs.get(name)]

    def resume(self, problem: Problem, moves: Sequence[str]) -> tuple[Plan, list[Record]] | None:
        """The method has these moves. An earlier release had no ripples, and may have lacked the last ones."""
        if self.found is None:
            return None
        if changed := self._changes(problem):
            raise OtherRunError(
                f"{self.path} is of a run that differs in: {', '.join(changed)}; remove it to start again"
            )
        plan = self.found.plan
        records = self.found.records(problem.scene.row, problem.scene.divisions)
        for record in records:
            if "ripple" in moves and self.found.format < 3:
                record.moves = np.insert(record.moves, moves.index("ripple"), 0, 1)
            record.moves = np.pad(record.moves, [(0, 0), (0, len(moves) - record.moves.shape[1])])
        log.info("resuming from %s after %d iterations", self.path, (records[0].seen - 1) * plan.per_round)
        return plan, records

    def save(self, problem: Problem, plan: Plan, records: Sequence[Record], now: bool) -> None:
        if (began := time.monotonic()) > self.due or now:
            try:
                about = _identity(problem) | {"fitted_from": self.fitted_from}
                about |= {} if self.former_scans else {"reading": 2}
                write_file(self.path, checkpoint_bytes(about, plan, records, problem.scene.row))
            except InputError as error:
                warn(f"{error}; going on without a new checkpoint")
            self.due = began + max(_INTERVAL, (time.monotonic() - began) / _MOST_SHARE)

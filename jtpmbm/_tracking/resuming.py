"""Keeping a checkpoint of a run, and telling whether one that is found belongs to it."""

import hashlib
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jtpmbm._chains.checkpoint import Checkpoint, OtherRunError, checkpoint_bytes, parse_checkpoint
from jtpmbm._chains.plan import Plan
from jtpmbm._chains.record import Record
from jtpmbm._errors import InputError, log, warn
from jtpmbm._files.atomic import check_writable, write_file
from jtpmbm._files.text import PathLike, read_bytes
from jtpmbm._model.schema import to_dict
from jtpmbm._tracking.problem import Problem

_INTERVAL = 20.0  # seconds


def _identity(problem: Problem) -> dict[str, Any]:
    detections, digest = problem.recording.detections, hashlib.sha256()
    for values in (detections.row, detections.scan, detections.position, detections.time):
        digest.update(np.asarray(values, "<f8").tobytes())
    settings = {name: value for name, value in problem.settings.describe().items() if name != "estimator"}
    return {"detections": digest.hexdigest(), "model": to_dict(problem.model), **settings}


class Checkpoints:
    def __init__(self, path: PathLike) -> None:
        self.path, self.written = Path(path), time.monotonic()
        check_writable(self.path.parent)
        self.found: Checkpoint | None = parse_checkpoint(read_bytes(path), str(path)) if os.path.exists(path) else None

    def resume(self, problem: Problem) -> tuple[Plan, list[Record]] | None:
        if self.found is None:
            return None
        ours, theirs = _identity(problem), self.found.about
        if changed := [name for name in ours | theirs if ours.get(name) != theirs.get(name)]:
            raise OtherRunError(
                f"{self.path} is of a run that differs in: {', '.join(changed)}; remove it to start again"
            )
        plan, records = self.found.plan, self.found.records(problem.scene.row)
        log.info("resuming from %s after %d iterations", self.path, (records[0].seen - 1) * plan.per_round)
        return plan, records

    def save(self, problem: Problem, plan: Plan, records: Sequence[Record], now: bool) -> None:
        if now or time.monotonic() - self.written > _INTERVAL:
            try:
                write_file(self.path, checkpoint_bytes(_identity(problem), plan, records, problem.scene.row))
            except InputError as error:
                warn(f"{error}; going on without a new checkpoint")
            self.written = time.monotonic()

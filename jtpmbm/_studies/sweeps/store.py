"""A sweep's folder. Each finished run is a file of its own, so any number of processes can fill it without locks."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jtpmbm._base.checks.errors import warn
from jtpmbm._base.storage.atomic import check_writable, remove_leftovers, write_file
from jtpmbm._base.storage.formats import check_format
from jtpmbm._base.storage.text import PathLike, read_bytes
from jtpmbm._studies.sweeps.experiment import Run

FORMAT = 1


class Store:
    """Without a folder, outcomes are kept in memory."""

    def __init__(self, folder: PathLike | None) -> None:
        self.folder = None if folder is None else Path(folder, "runs")
        self.outcomes: dict[str, dict[str, Any]] = {}
        self.changed: set[str] = set()  # the functions whose code was another when stored runs were made
        if self.folder:
            check_writable(self.folder)

    def load(self, runs: Sequence[Run]) -> int:
        """Read what there is of these runs, and say how many other runs the folder holds."""
        remove_leftovers(self.folder.glob(".*") if self.folder else ())
        paths = list(self.folder.glob("*.json")) if self.folder else []
        keys = {key: run for run in runs for key in (run.former_key, run.key)} if paths else {}
        # A run that was done again under its present key wins over its former self.
        known = sorted((path for path in paths if path.stem in keys), key=lambda path: path.stem != keys[path.stem].key)
        for path in (path for path in known if keys[path.stem].key not in self.outcomes):
            data = read_bytes(path)
            try:
                stored = json.loads(data)
                version = stored["format"]
                outcome = stored.get("outcome")
            except (ValueError, KeyError, TypeError):
                warn(f"{path} is damaged, so that run is done again")
                continue
            check_format(version, FORMAT, path)
            run = keys[path.stem]
            self.outcomes[run.key], now, before = outcome, run.code, run.formerly(run.code)
            codes = stored.get("code", {}).items()
            self.changed |= {name for name, code in codes if code not in (now.get(name, code), before.get(name))}
        return sum(path.stem not in keys for path in paths)

    def add(self, run: Run, outcome: dict[str, Any]) -> None:
        if self.folder:
            about = run.case.labels | {"seed": run.seed, "options": run.variant.plain, "score": run.case.metric}
            stored = {"format": FORMAT, "run": about, "code": run.code, "outcome": outcome}
            write_file(self.folder / f"{run.key}.json", json.dumps(stored, default=str))
        self.outcomes[run.key] = outcome

"""The command that repeats a run with corrections."""

import os
import shlex
import subprocess
from collections.abc import Sequence

from jtpmbm._base.storage.paths import shown_path
from jtpmbm._io.report.rerun import FILE, FOLDER, MODEL, Command
from jtpmbm._tracking.methods.problem import Problem


def rerun_command(problem: Problem, exports: Sequence[str]) -> Command:
    """Return the command for a shell, or for Python where a shell cannot say what was given."""
    recording = problem.recording
    settings = problem.settings
    options = {
        "corrections": FILE,
        "start": None if settings.method == "beliefs" else FOLDER,
        "method": None if settings.method == "sweep" else settings.method,
        "columns": ",".join(f"{part}={name}" for part, name in recording.table.given.items()),
        "group": recording.columns.get("group"),
    }
    options = {name: value for name, value in options.items() if value}
    if not os.path.exists(recording.table.source) or recording.detections.link_log_ratio or settings.moves:
        arguments = ", ".join(f"{name}={value if value == FOLDER else repr(value)}" for name, value in options.items())
        return Command(f"jtpmbm.track(detections, {MODEL}, {arguments}).save({FOLDER})", "python")
    options |= {"export": ",".join(exports)} if exports else {}
    words = ["jtpmbm", "track", shown_path(recording.table.source), "--model", MODEL]
    words += [*(word for name, value in options.items() for word in (f"--{name}", str(value))), "-o", FOLDER]
    return (
        Command(subprocess.list2cmdline(words), "windows") if os.name == "nt" else Command(shlex.join(words), "posix")
    )

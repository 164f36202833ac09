"""The command line's entry point."""

import gc
import os
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import jax
from cyclopts import App, CycloptsError, Parameter

from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.storage.atomic import check_writable
from jtpmbm._base.storage.compilations import our_folder, tidy
from jtpmbm._cli import studies, tracking
from jtpmbm._cli.terminal import INTERRUPTED, say

_BAD_INPUT = 2
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def _keep_compilations() -> None:
    """Keep compilations between runs, in a folder of our own. Only the command line may change JAX's settings."""
    cache = jax.config.values["jax_compilation_cache_dir"]
    if not jax.config.values["jax_enable_compilation_cache"] or cache == "":
        return
    with suppress(InputError, RuntimeError):
        folder = our_folder(cache or str(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jtpmbm")))
        if cache is None:
            check_writable(folder)
        jax.config.update("jax_compilation_cache_dir", folder)
        tidy(Path(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _app() -> App:
    app = App(
        name="jtpmbm",
        help="Turn noisy point detections into smoothed tracks, with a probability for every link.",
        version=lambda: version("jtpmbm"),
        default_parameter=Parameter(negative=()),
        help_format="plaintext",
        result_action="return_value",
    )
    commands: list[Callable[..., int | None]] = [tracking.demo, tracking.track, tracking.correct, tracking.score]
    for place, command in enumerate([*commands, studies.simulate, studies.fit, studies.tune, studies.sweep]):
        app.command(sort_key=place)(command)  # type: ignore[type-var]
    return app


def run(arguments: Sequence[str]) -> int:
    """The exit code of one command."""
    try:
        return _app()(list(arguments), exit_on_error=False, print_error=False) or 0
    except (InputError, CycloptsError) as error:
        say(f"error: {error}")
        return _BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED


def main() -> None:
    _keep_compilations()
    # The libraries' objects live until the end. Searching them for garbage, now and at exit, costs about a second.
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    code = run(sys.argv[1:])
    if code == INTERRUPTED and any(thread.name.startswith("ThreadPool") for thread in threading.enumerate()):
        sys.stdout.flush()
        os._exit(code)  # Python would wait for the thread that compiles
    gc.freeze()
    sys.exit(code)

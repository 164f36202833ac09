"""What the benchmarks share: running the command, and printing tables."""

import argparse
import importlib
import os
import signal
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import jtpmbm

HERE = Path(__file__).parent


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    gigabytes: float


def parser(description: str | None) -> argparse.ArgumentParser:
    """With the options that every script takes. Also keeps compilations between runs, and silences warnings."""
    jax.config.update("jax_compilation_cache_dir", "out/compilations")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    warnings.simplefilter("ignore", jtpmbm.TrackingWarning)
    made = argparse.ArgumentParser(description=description)
    made.add_argument("-o", "--output", type=Path, default=Path("out", Path(sys.argv[0]).stem))
    made.add_argument("--data", type=Path, default=HERE.parent.parent / "shared" / "data", help="the reference data")
    return made


def yardstick(options: argparse.Namespace, name: str) -> Any:
    """One of the modules that lie beside the reference data."""
    sys.path.insert(0, str(options.data.parent / "yardstick"))  # before our own scripts, whose names it may share
    return importlib.import_module(name)


def command(
    *arguments: object,
    cache: Path = Path("out/compilations"),
    interrupt: float | None = None,
    checkout: Path | None = None,
) -> Cost:
    """Run jtpmbm as a user would, with this compilation cache, and with Ctrl-C after so many seconds.

    Without arguments it is only imported. `checkout` is a folder with another version of the package.
    """
    began, environment = time.perf_counter(), os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    environment |= {"PYTHONPATH": str(checkout)} if checkout else {}
    line = [sys.executable, "-P", *(("-m", "jtpmbm", *map(str, arguments)) if arguments else ("-c", "import jtpmbm"))]
    with subprocess.Popen(line, env=environment, stdout=subprocess.DEVNULL) as process:
        if interrupt is not None:
            time.sleep(interrupt)
            os.kill(process.pid, signal.SIGINT)
        _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) != (0 if interrupt is None else 130):
        raise SystemExit(f"{' '.join(line)} failed")
    memory = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return Cost(time.perf_counter() - began, usage.ru_utime + usage.ru_stime, memory)


def links_of(tracks: pd.DataFrame) -> set[tuple[int, int]]:
    """The pairs of rows that are consecutive detections of one track. The table must be in order of time."""
    held = tracks.dropna(subset="row")
    pairs = zip(held["row"], held.groupby("track_id")["row"].shift(-1).fillna(-1), strict=True)
    return {pair for pair in pairs if pair[1] >= 0}


def truth_of(folder: Path) -> pd.DataFrame:
    """From a reference case's origin.csv, which has each row's object, or -1."""
    origin = pd.read_csv(folder / "origin.csv").iloc[:, 0]
    return pd.DataFrame({"track_id": origin, "row": origin.index})[origin >= 0]


def link_f1(truth: pd.DataFrame, tracks: pd.DataFrame) -> float:
    true, found = links_of(truth), links_of(tracks)
    return 2 * len(true & found) / (len(true) + len(found))


def stated_links(truth: pd.DataFrame, links: pd.DataFrame) -> pd.DataFrame:
    """The links that are in doubt, and whether each is true."""
    links, true = links.query("0.05 <= probability <= 0.95"), links_of(truth)
    return links.assign(true=[link in true for link in zip(links["from_row"], links["to_row"], strict=True)])


def reliability(links: pd.DataFrame) -> pd.DataFrame:
    bins = links.groupby(pd.cut(links["probability"], np.linspace(0.05, 0.95, 10), include_lowest=True), observed=True)
    return bins.agg(probability=("probability", "mean"), true=("true", "mean"), links=("true", "size"))


def calibration_error(links: pd.DataFrame) -> float:
    table = reliability(links)
    return float(np.average(abs(table["probability"] - table["true"]), weights=table["links"]))


def show(title: str, rows: Any) -> None:
    table = pd.DataFrame(rows).to_string(index=False, float_format=lambda value: f"{value:.5g}", na_rep="")
    print(f"\n{title}\n{table}", flush=True)


def run_parts(arguments: argparse.ArgumentParser, *parts: Callable[[argparse.Namespace], None]) -> None:
    """Run those of a script's parts that the command line names."""
    by_name = {part.__name__: part for part in parts}
    arguments.add_argument("parts", nargs="*", help=f"of {', '.join(by_name)}; by default all")
    options = arguments.parse_args()
    for name in options.parts or by_name:
        by_name[name](options)

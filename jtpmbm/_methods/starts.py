"""Where the chains begin."""

import os
from collections.abc import Sequence
from itertools import cycle, islice
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jtpmbm._arrays.devices import on_host
from jtpmbm._arrays.grouping import groups
from jtpmbm._arrays.promotion import in_precision
from jtpmbm._arrays.types import (
    Array,
)
from jtpmbm._chains.effort import ADAPTIVE
from jtpmbm._chains.plan import Plan
from jtpmbm._chains.progress import GoOn
from jtpmbm._chains.record import Record
from jtpmbm._chains.runner import Chain, Job, chain_seed, run_chains
from jtpmbm._checks.errors import InputError, warn
from jtpmbm._estimates.believed import believed_starts
from jtpmbm._files.identities import track_numbers
from jtpmbm._files.numbers import read_numbers
from jtpmbm._files.sources import read_table
from jtpmbm._files.toml import naming
from jtpmbm._filters.online import MurtyFilter
from jtpmbm._hypotheses.association import (
    Association,
    all_clutter,
    decode,
    encode,
    from_tracks,
    is_valid,
    with_modes,
    without_long_gaps,
)
from jtpmbm._hypotheses.gathering import gathered
from jtpmbm._hypotheses.honouring import honouring
from jtpmbm._hypotheses.scene import correctable
from jtpmbm._methods.online import HYPOTHESES, LEAST_START_WEIGHT, in_scene, murty
from jtpmbm._methods.problem import Problem, beyond_a_filter
from jtpmbm._samplers.modes import redraw_modes
from jtpmbm._samplers.sweep.passes import sweep_kernel

NAMED_STARTS = ("beliefs", "clutter", "greedy", "murty")
_MODE_PASSES, _SWEEPS = 10, 150
_LEAST_DOUBT = 1 / 16  # since the beliefs may be sure and wrong
_QUICK_DETECTIONS = 10_000  # whose beliefs take about a second, so that a stop can wait for them
_MOST_DRAWS = 64  # further chains share these, since each takes a matching on the host


def _tracks_in(source: Any) -> list[list[int]]:
    table = read_table(source, None, "the table")
    if "row" not in table.found:
        raise InputError(f"{table.source} has no column `row` to say which detections its tracks hold")
    (row,), track = read_numbers(table, [table.column("row")]), track_numbers(table)
    held = np.flatnonzero(~np.isnan(row) & (track >= 0))
    return [row[held[members]].tolist() for members in groups(track[held])]


def _given(problem: Problem, start: Any) -> Array:
    if isinstance(start, Association):
        if np.shape(start.next) != problem.scene.row.shape or not is_valid(problem.scene, np.asarray(start.next)):
            raise InputError("the association is not one of this scene")
        return np.asarray(encode(with_modes(problem.scene, start)))
    if isinstance(start, str | os.PathLike):
        if not os.path.exists(start):
            raise InputError(f"{start} is neither a folder or file of tracks, nor one of {', '.join(NAMED_STARTS)}")
        start = _tracks_in(Path(start, "tracks.csv") if os.path.isdir(start) else start)
    elif hasattr(start, "columns"):
        start = _tracks_in(start)
    try:
        return np.asarray(encode(from_tracks(problem.scene, start)))
    except TypeError:
        raise InputError("it must be a name, a result, a table of tracks, or a list of lists of rows") from None


def _in_likely_modes(problem: Problem, code: Array) -> Array:
    """Tracks come without modes, and the first moves would tear up those that the first mode does not suit."""
    if not problem.model.mode:
        return code
    association, redraw = decode(problem.scene, code), jax.jit(redraw_modes)
    scene, lead = (
        (problem.scene if association.lead is None else gathered(problem.scene, association.lead)),
        association.lead,
    )
    with in_precision():
        for key in jax.random.split(jax.random.key(problem.settings.seed), _MODE_PASSES):
            association = redraw(key, scene, association._replace(lead=None), 1.0)
        return np.asarray(encode(association._replace(lead=lead)))


def _swept(problem: Problem) -> Array:
    """Return the best hypothesis of a short run of sweeps, in place of a filter's result."""
    chain = Chain(chain_seed(problem.settings.seed, 0), ADAPTIVE, Record.starting_at(all_clutter(problem.scene).next))
    run_chains(sweep_kernel, Plan(iterations=_SWEEPS, anneal_from=0.5), [Job(correctable(problem.scene), [chain])])
    return chain.record.best


class Starts(NamedTuple):
    """Where the chains begin.

    Attributes:
        codes: of one or more hypotheses, which the chains take in turn.
        doubt: at most 1, which stands for a crowded scene and for a start that says nothing of it.
        whole: false if a stop may have made them other than an unbroken run's.
    """

    codes: list[Array]
    doubt: float = 1.0
    whole: bool = True


def _rounded(doubt: float) -> float:
    """Return the doubt as a power of two, so that similar scenes get the same plan."""
    return float(2 ** np.ceil(np.log2(np.clip(doubt, _LEAST_DOUBT, 1))))


def _believed(problem: Problem, chains: int, go_on: GoOn) -> Starts:
    quick = problem.scene.detections <= _QUICK_DETECTIONS
    web, _, finished = problem.beliefs(lambda stage, done: go_on(stage, done) or bool(quick))
    seeds = [chain_seed(problem.settings.seed, i) for i in range(min(chains, _MOST_DRAWS))]
    return Starts(believed_starts(web, problem.scene, problem.model, seeds), _rounded(web.doubt), finished)


@on_host()
def starting_points(problem: Problem, start: Any, chains: int, go_on: GoOn) -> Starts:
    if isinstance(start, str) and start == "beliefs":
        return _believed(problem, chains, go_on)
    if problem.earlier is not None:
        return Starts(
            [honouring(problem.scene, problem.earlier.code_in(problem.scene))], _rounded(problem.earlier.doubt)
        )
    code = starting_point(problem, start, go_on)
    return Starts([honouring(problem.scene, code)], whole=go_on("compiling", 0.0) or not (code >= 0).any())


def records_at(starts: Sequence[Array], chains: int) -> list[Record]:
    return [Record.starting_at(np.asarray(code)) for code in islice(cycle(starts), chains)]


@on_host()
def starting_point(problem: Problem, start: Any, go_on: GoOn) -> Array:
    """Return the code of a start that all chains share."""
    if isinstance(start, str) and start == "clutter":
        return all_clutter(problem.scene).next
    if isinstance(start, str) and start in NAMED_STARTS:
        if problem.model._is_filtered:
            return _believed(problem, 1, go_on).codes[0]
        if beyond_a_filter(problem.recording.detections, problem.model):
            return _swept(problem)
        # With one hypothesis, the filter is greedy global nearest neighbour.
        hypotheses = 1 if start == "greedy" else problem.settings.hypotheses or HYPOTHESES
        filter, _ = murty(problem, MurtyFilter, hypotheses, LEAST_START_WEIGHT, go_on)
        return _in_likely_modes(problem, in_scene(problem, filter.successors()))
    with naming("start"):
        given = _given(problem, start)
    possible = without_long_gaps(problem.scene, given)
    if cut := (possible != given).sum():
        warn(f"start: {cut} links span more misses or more space than the model allows, and were cut")
    return _in_likely_modes(problem, honouring(problem.scene, possible))

"""Where the chains begin."""

import os
from collections.abc import Set
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.sparse import csr_array

from jtpmbm._base.arrays.devices import on_host
from jtpmbm._base.arrays.grouping import groups
from jtpmbm._base.arrays.promotion import in_precision
from jtpmbm._base.arrays.types import (
    Array,
)
from jtpmbm._base.checks.errors import InputError, naming, warn
from jtpmbm._inference.beliefs.greedy import greedy_code
from jtpmbm._inference.chains.progress import GoOn
from jtpmbm._inference.chains.record import Lesson, Record
from jtpmbm._inference.chains.runner import chain_seed
from jtpmbm._inference.estimates.believed import believed_starts
from jtpmbm._inference.filters.online import MurtyFilter
from jtpmbm._inference.samplers.modes import redraw_modes
from jtpmbm._io.reading.identities import track_numbers
from jtpmbm._io.reading.numbers import read_numbers
from jtpmbm._io.reading.sources import read_table
from jtpmbm._model.combinations import START_REACH, Trait, traits_of
from jtpmbm._model.model import Model
from jtpmbm._posterior.association import (
    Association,
    all_clutter,
    decode,
    encode,
    from_tracks,
    is_valid,
    with_modes,
    without_long_gaps,
)
from jtpmbm._posterior.gathering import gathered
from jtpmbm._posterior.honouring import honouring
from jtpmbm._posterior.layout import NONE
from jtpmbm._tracking.methods.online import HYPOTHESES, LEAST_START_WEIGHT, in_scene, murty
from jtpmbm._tracking.methods.problem import Problem

NAMED_STARTS = ("beliefs", "clutter", "greedy", "murty")
_MODE_PASSES = 10
_LEAST_DOUBT = 1 / 16  # since the beliefs may be sure and wrong
_QUICK_DETECTIONS = 10_000  # whose beliefs take about a second, so that a stop can wait for them
_MOST_DRAWS = 64  # further chains share these, since each takes a matching on the host


def _tracks_in(source: Any) -> list[list[int]]:
    table = read_table(source, None, "the table")
    if "row" not in table.found:
        raise InputError(f"{table.source} has no column `row` to say which detections its tracks hold")
    (row,) = read_numbers(table, [table.column("row")])
    track = track_numbers(table)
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
    association = decode(problem.scene, code)
    redraw = jax.jit(redraw_modes)
    scene = problem.scene if association.lead is None else gathered(problem.scene, association.lead)
    lead = association.lead
    with in_precision():
        for key in jax.random.split(jax.random.key(problem.settings.seed), _MODE_PASSES):
            association = redraw(key, scene, association._replace(lead=None), 1.0)
        return np.asarray(encode(association._replace(lead=lead)))


def _filtered(problem: Problem, go_on: GoOn) -> Array:
    """Return the best hypothesis of the paper's filter, which takes one group at a time and knows no corrections."""
    layout = problem.scene.layout
    following = np.full(int(problem.scene.detections), NONE)
    for opening in np.unique(layout.opening[: layout.scans]).tolist():
        scans = range(opening, int(layout.closing[opening]) + 1)
        hypotheses = problem.settings.hypotheses or HYPOTHESES
        filter, whole = murty(problem, MurtyFilter, hypotheses, LEAST_START_WEIGHT, go_on, scans)
        found = filter.successors()
        first = layout.first[opening]
        following[first : first + len(found)] = np.where(found == NONE, NONE, first + found)
        if not whole:
            break
    return _in_likely_modes(problem, in_scene(problem, following))


def usual_start(model: Model, preferred: str) -> str:
    """Return a method's own start, or the beliefs for the models that a scan-by-scan start would lead astray.

    No move merges two tracks that share scans, and from any other start such pairs grow along an extent. On the
    general path, the first few detections of a track seldom say where it is.
    """
    return "beliefs" if model.extent or model._is_filtered else preferred


def check_start(start: Any, traits: Set[Trait]) -> None:
    """Refuse a start by a filter that cannot follow a problem with these traits."""
    if isinstance(start, str) and start in START_REACH:
        START_REACH[start].check(traits)


class Starts(NamedTuple):
    """Where the chains begin.

    Attributes:
        codes: of one or more hypotheses, which the chains take in turn.
        doubt: at most 1, which stands for a crowded scene and for a start that says nothing of it.
        whole: false if a stop may have made them other than an unbroken run's.
        believed: the beliefs' link probabilities, if they gave the start.
    """

    codes: list[Array]
    doubt: float = 1.0
    whole: bool = True
    believed: csr_array | None = None


def _rounded(doubt: float) -> float:
    """Return the doubt as a power of two, so that similar scenes get the same plan."""
    return float(2 ** np.ceil(np.log2(np.clip(doubt, _LEAST_DOUBT, 1))))


def _believed(problem: Problem, chains: int, go_on: GoOn) -> Starts:
    quick = problem.scene.detections <= _QUICK_DETECTIONS
    web, _, finished = problem.beliefs(lambda stage, done: go_on(stage, done) or bool(quick))
    seeds = [chain_seed(problem.settings.seed, i) for i in range(min(chains, _MOST_DRAWS))]
    codes = believed_starts(web, problem.scene, problem.model, seeds)
    return Starts(codes, _rounded(web.doubt), finished, problem.believed_links)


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


def records_at(starts: Starts, chains: int) -> list[Record]:
    codes = map(np.asarray, islice(cycle(starts.codes), chains))
    return [Record(code, code, lesson=Lesson(starts.believed)) for code in codes]


@on_host()
def starting_point(problem: Problem, start: Any, go_on: GoOn) -> Array:
    """Return the code of a start that all chains share."""
    if isinstance(start, str) and start == "clutter":
        return all_clutter(problem.scene).next
    check_start(start, traits_of(problem.model, problem.recording.detections))
    if isinstance(start, str) and start == "beliefs":
        return _believed(problem, 1, go_on).codes[0]
    if isinstance(start, str) and start == "greedy":
        return honouring(problem.scene, greedy_code(problem.scene, partial(go_on, "filtering")))
    if isinstance(start, str) and start == "murty":
        return _filtered(problem, go_on)
    with naming("start"):
        given = _given(problem, start)
    possible = without_long_gaps(problem.scene, given)
    if cut := (possible != given).sum():
        warn(f"start: {cut} links span more misses or more space than the model allows, and were cut")
    return _in_likely_modes(problem, honouring(problem.scene, possible))

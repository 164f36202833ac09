"""The chains' records in a file, from which a run goes on as if it had never stopped.

The file is an .npz archive without pickles. Links are stored between the table's rows, not between places in the
padded arrays, so the file does not depend on how those are laid out.

Format 2 counts the informed moves of `mh` after the blind ones, and format 3 the ripples after the sweep. Earlier files
open with counts of zero for them. They hold no `Lesson`, so their chains look blindly until they have learned one.
"""

import io
import json
import zipfile
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from jtpmbm._base.arrays.types import Array
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.storage.formats import check_format
from jtpmbm._inference.chains.plan import Plan
from jtpmbm._inference.chains.record import Batch, Lesson, Record
from jtpmbm._posterior.association import code_of, modes_in, options_in, successors, with_options
from jtpmbm._posterior.divisions import Divisions, from_rows, in_rows
from jtpmbm._posterior.layout import NONE, places_of

FORMAT = 3
_ASLEEP = -3  # in the array "usual" of the earlier formats
_PLAN_FIELDS = {"first_heat": "anneal_from"}  # by their keys in the file, where those differ


class OtherRunError(InputError):
    """The checkpoint is not of this run, or is damaged."""


class Checkpoint(NamedTuple):
    about: dict[str, Any]  # plain values that say which run this is
    plan: Plan
    chains: list[dict[str, Any]]
    arrays: dict[str, np.ndarray]
    format: int

    def records(self, row: Array, divisions: Divisions | None = None) -> list[Record]:
        """Return the chains' records, for a scene whose detections have these rows."""
        place = places_of(row)

        def divided(name: str) -> tuple[np.ndarray, ...]:
            """The mothers, their options, and the number that goes with each."""
            assert divisions is not None
            mother, option = from_rows(divisions.daughters, row, self.arrays[name][:3])
            return tuple(column[option != NONE] for column in (mother, option, self.arrays[name][3]))

        def links(name: str) -> csr_array:
            ends, values = np.split(self.arrays[name], [2])
            return coo_array((values[0], tuple(place[ends.astype(int)])), shape=(len(row),) * 2).tocsr()

        def each_detection(name: str, padding: int) -> np.ndarray | None:
            if name not in self.arrays:
                return None
            values = np.full(len(row), padding, self.arrays[name].dtype)
            values[place[self.arrays["rows"]]] = self.arrays[name]
            return values

        usual = each_detection("usual", NONE)
        sleeping = each_detection("sleeping", False) if usual is None else usual == _ASLEEP
        believed, sampled = (links(name) if name in self.arrays else None for name in ("believed", "sampled"))
        lesson = Lesson(believed, sampled, *(self.chains[0].get(name, 1.0) for name in ("blind", "ripple")))

        def restore(i: int, numbers: dict[str, Any]) -> Record:
            following: Array = np.full((len(self.arrays[f"{i}.next"]), len(row)), NONE, np.int32)
            following[:, place[self.arrays["rows"]]] = place[self.arrays[f"{i}.next"]]
            if f"{i}.mode" in self.arrays:
                mode = np.zeros_like(following)
                mode[:, place[self.arrays["rows"]]] = self.arrays[f"{i}.mode"]
                following = code_of(following, mode)
            if f"{i}.leads" in self.arrays:
                code, further, lead = self.arrays[f"{i}.leads"]
                following[code, place[further]] = with_options(following[code, place[further]], place[lead])
            counts = None
            if divisions is not None:
                mother, option, code = divided(f"{i}.mothers")
                following[code, mother] = with_options(following[code, mother], option)
                if f"{i}.divisions" in self.arrays:
                    mother, option, count = divided(f"{i}.divisions")
                    counts = coo_array((count, (mother, option)), shape=divisions.log_weight.shape).tocsr()
            # Where a file has no batches, all of its kept states are one.
            sizes = numbers.get("batches", {"": numbers["kept"]} if numbers["kept"] else {})
            return Record(
                current=following[0],
                best=following[1],
                batches={int(name or 0): Batch(links(f"{i}.links{name}"), states) for name, states in sizes.items()},
                best_log_weight=numbers["best_log_weight"],
                seen=numbers["seen"],
                stored=list(following[2:]),
                trace=self.arrays[f"{i}.trace"],
                moves=self.arrays[f"{i}.moves"],
                lesson=lesson,
                recent=Batch(links(f"{i}.recent"), numbers["recent"]) if numbers.get("recent") else None,
                sleeping=sleeping,
                awake_for=each_detection("awake_for", np.iinfo(np.int16).max),
                asleep=tuple(numbers.get("asleep", (0.0, 0))),
                extensions=numbers.get("extensions", 0),
                divisions=counts,
            )

        return [restore(i, numbers) for i, numbers in enumerate(self.chains)]


def _between_rows(links: csr_array, row: Array) -> np.ndarray:
    entries = links.tocoo()
    return np.array([row[entries.row], row[entries.col], entries.data])


def checkpoint_bytes(about: dict[str, Any], plan: Plan, records: Sequence[Record], row: Array) -> bytes:
    numbers = [
        {name: getattr(record, name) for name in ("best_log_weight", "seen", "kept", "asleep", "extensions")}
        | {"batches": {name: batch.states for name, batch in record.batches.items()}}
        | {"blind": record.lesson.blind, "ripple": record.lesson.ripple}
        | {"recent": record.recent and record.recent.states}
        for record in records
    ]
    keys = {name: key for key, name in _PLAN_FIELDS.items()}
    planned = {keys.get(name, name): value for name, value in vars(plan).items()}
    header = json.dumps({"format": FORMAT, "about": about, "plan": planned, "chains": numbers})
    arrays: dict[str, Any] = {"header": np.frombuffer(header.encode(), np.uint8), "rows": row[row >= 0]}
    for kind, links in zip(("believed", "sampled"), records[0].lesson[:2], strict=True):
        if links is not None and plan.focused:
            arrays[kind] = _between_rows(links, row)
    if records[0].sleeping is not None:
        arrays["sleeping"] = records[0].sleeping[row >= 0]
    if records[0].awake_for is not None:
        arrays["awake_for"] = records[0].awake_for[row >= 0]
    for i, record in enumerate(records):
        if record.recent is not None:
            arrays[f"{i}.recent"] = _between_rows(record.recent.links, row)
        codes = np.array([record.current, record.best, *record.stored])[:, row >= 0]
        arrays[f"{i}.next"] = row[successors(codes)]
        if (mode := modes_in(codes)).max(initial=0) > 0:
            arrays[f"{i}.mode"] = mode.astype(np.int8)
        if record.row is not None:
            code, further = np.nonzero(codes < NONE)
            arrays[f"{i}.leads"] = np.array([code, row[further], row[options_in(codes[code, further])]])
        if record.daughters is not None:
            code, mother = np.nonzero(codes < NONE)
            arrays[f"{i}.mothers"] = np.r_[
                in_rows(record.daughters, row, mother, options_in(codes[code, mother])), [code]
            ]
            if record.divisions is not None:
                counts = record.divisions.tocoo()
                arrays[f"{i}.divisions"] = np.r_[in_rows(record.daughters, row, counts.row, counts.col), [counts.data]]
        for name, batch in record.batches.items():
            arrays[f"{i}.links{name}"] = _between_rows(batch.links, row)
        arrays[f"{i}.trace"] = record.trace
        arrays[f"{i}.moves"] = record.moves
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def parse_checkpoint(data: bytes, source: str) -> Checkpoint:
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays["header"].tobytes())
        check_format(header["format"], FORMAT, source)
        plan = Plan(**{_PLAN_FIELDS.get(key, key): value for key, value in dict(header["plan"]).items()})
        return Checkpoint(
            about=header["about"], plan=plan, chains=header["chains"], arrays=arrays, format=header["format"]
        )
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, EOFError, OSError, NotImplementedError, zipfile.BadZipFile):
        raise OtherRunError(f"{source} is damaged or is not a checkpoint; remove it to start again") from None

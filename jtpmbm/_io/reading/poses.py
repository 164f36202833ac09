"""Tables with several points in a row, laid out with a row for each individual and one position in it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jtpmbm._base.checks import limits
from jtpmbm._base.checks.errors import InputError, log, warn
from jtpmbm._io.reading.codes import coded
from jtpmbm._io.reading.columns import CHOICES, position_form, row_points
from jtpmbm._io.reading.frames import frame_cells, own_frame, with_index
from jtpmbm._io.reading.individuals import Individuals, has_a_row_a_frame, individuals_of
from jtpmbm._io.reading.names import Point, derived_vectors, halved_points, named_points, pieces, split_name
from jtpmbm._io.reading.numbers import read_numbers
from jtpmbm._io.reading.table import Table, Wide

_CONFIDENCES = ("likelihood", "score", "confidence", "conf", "p")
_SEEN = 0.5  # of the confidence in an individual's surest part. A detector guesses at a hidden one.


def _as_two_objects(table: Table) -> Table:
    """x1, y1, x2 and y2 are the corners of a box, unless each frame has one row and they cannot be."""
    parts = ("left", "top", "right", "bottom")
    if position_form(table.found) != "corners" or table.given.keys() & set(parts) or len(table) < 2:
        return table
    columns = [table.column(part) for part in parts]
    if [table.bare[i] for i in columns] != ["x1", "y1", "x2", "y2"] or not has_a_row_a_frame(table):
        return table
    left, top, right, bottom = read_numbers(table, columns, gaps=True)
    if ((right < left) | (bottom < top) | (np.isnan(left) != np.isnan(right))).any():
        return replace(table, given={**table.given, "pairs": "objects"})
    warn(
        f"{table.source}: x1, y1, x2 and y2 are taken as one box; if they are two objects, pass --columns pairs=objects"
    )
    return table


def _body_parts(table: Table, fields: Sequence[str]) -> list[Point]:
    """The points that give an individual's position. Their columns count among the fields."""
    plain = [fields.index(axis) for axis in "xyz" if axis in fields]
    parts = named_points(fields) or [Point((), plain)]
    if len(parts[0].columns) < 2:
        raise InputError(f"{table.source}: its individuals have no point in common; give all the same columns")
    if "body_part" not in table.given:
        return parts
    wanted = "".join(pieces(table.given["body_part"]))
    if not (chosen := [part for part in parts if "".join(part.label) == wanted]):
        known = ", ".join("_".join(part.label) for part in parts) or "none"
        raise InputError(f"{table.source} has no body part {table.given['body_part']!r}; it has {known}")
    return chosen[:1]


def _numbers(table: Table, individuals: Individuals, fields: Sequence[Sequence[int]]) -> np.ndarray:
    """Return the numbers of these fields, with a line for each row and individual."""
    columns = individuals.columns[:, np.array(fields)]
    values = np.array(read_numbers(table, columns.ravel().tolist(), gaps=True)).T
    return values.reshape(len(table) * len(columns), *columns.shape[1:])


def _confidences(table: Table, individuals: Individuals, parts: Sequence[Point]) -> np.ndarray | None:
    """Return the confidence of each part in each row and individual, if all parts have one."""
    place = {pieces(field): i for i, field in enumerate(individuals.fields)}
    for word in _CONFIDENCES:
        if all((*part.label, word) in place for part in parts):
            return _numbers(table, individuals, [[place[*part.label, word]] for part in parts])[..., 0]
    return None


def _require_whole(table: Table, individuals: Individuals, parts: Sequence[Point], position: np.ndarray) -> None:
    halved = np.isnan(position) & ~np.isnan(position).all(-1, keepdims=True)
    for row, part, axis in np.argwhere(halved)[:1]:
        row, individual = divmod(row, len(individuals.names))
        raise table.error(row, individuals.columns[individual, parts[part].columns[axis]], "is not a number")


def _centres(position: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the parts that are seen, and its error for those that are not, as of a sample from all parts."""
    count, parts, axes = seen.sum(1), *position.shape[1:]
    centre = np.where(seen[..., None], position, 0).sum(1) / np.where(count, count, np.nan)[:, None]
    squares = np.where(seen[..., None], position - centre[:, None], 0) ** 2
    variance = np.median(squares.sum((1, 2))[count > 1] / (count[count > 1] - 1)) / axes if (count > 1).any() else 0.0
    return centre, np.sqrt(variance * (1 / np.maximum(count, 1) - 1 / parts))


def _measured(table: Table, individuals: Individuals, parts: Sequence[Point]) -> dict[str, np.ndarray]:
    """Return each individual's position in each row, and its uncertainty and score where the table tells them."""
    position = _numbers(table, individuals, [part.columns for part in parts])
    _require_whole(table, individuals, parts, position)
    seen = ~np.isnan(position[..., 0])
    confidence = _confidences(table, individuals, parts)
    seen &= ~coded(position.reshape(-1, position.shape[-1])).reshape(seen.shape)
    further = {}
    if confidence is not None:
        seen &= ~((confidence <= 0) & np.isin(position, (0, -1)).all(-1))  # fillers for a part that was not found
        further["score"] = pd.DataFrame(np.where(seen, confidence, np.nan)).mean(axis=1).to_numpy()
        surest = np.fmax.reduce(np.where(seen, confidence, np.nan), axis=1, keepdims=True)
        seen &= ~((confidence < _SEEN * surest) & (surest > 0))
    centre, error = _centres(position, seen)
    further |= {"uncertainty": error} if error[seen.any(1)].any() else {}
    return dict(zip("xyz", centre.T, strict=False)) | further


def _lengthened(frame: pd.DataFrame, individuals: Individuals, fields: Sequence[int]) -> pd.DataFrame:
    """The columns that all individuals share, then the individual, and then these of its fields."""
    shared = np.setdiff1d(np.arange(frame.shape[1]), individuals.columns)
    frame = frame.reset_index(drop=True)
    names = [individuals.fields[i] for i in fields]
    individual_frames = [
        frame.iloc[:, columns[list(fields)]].set_axis(names, axis=1) for columns in individuals.columns
    ]
    stacked = pd.concat(individual_frames).sort_index(kind="stable")
    stacked.insert(0, "individual", np.tile(np.array(individuals.names, object), len(frame)), allow_duplicates=True)
    return pd.concat([part.reset_index(drop=True) for part in (frame.iloc[stacked.index, shared], stacked)], axis=1)


def _account(table: Table, individuals: Individuals, parts: Sequence[Point]) -> str:
    count = len(individuals.names)
    shown = ", ".join(individuals.names[:5])
    who = f"{count} individuals ({shown}{', ...' * (count > 5)})" if count > 1 else "one individual"
    if len(parts) > 1:
        where = f", at the centre of {len(parts)} body parts; --columns body_part={'_'.join(parts[0].label)} takes one"
    else:
        where = f", at the body part {'_'.join(parts[0].label)}" if parts[0].label else ""
    return f"{table.source}: each row holds {who}{where}"


def unfolded(table: Table) -> Table:
    """Return the table with a row for each individual of each of its rows. Any ordinary one is left as it is."""
    table = _as_two_objects(table)
    if not (points := row_points(table.names, table.given)):
        if chosen := table.given.keys() & set(CHOICES):
            raise InputError(
                f"columns: {min(chosen)} is for named points like x1, y1 or snout.x, snout.y, in place of x"
            )
        return table
    if halved := halved_points(table.names):
        warn(f"{table.source}: column {halved[0]} lacks its other coordinate, so that point is not used")
    if derived := derived_vectors(table.names):
        warn(f"{table.source}: column {derived[0]} is taken as a velocity, bound or error; if a point, rename it")
    individuals = individuals_of(table, points)
    count = len(individuals.names)
    parts = _body_parts(table, individuals.fields)
    limits.check_limit(len(table) * count, limits.DETECTIONS, f"individuals in {table.source}", "split the recording")
    added = _measured(table, individuals, parts)
    log.info("%s", _account(table, individuals, parts))

    cells = own_frame(replace(table, frame=None))
    frame = table.frame
    if count > 1:
        fields = [i for i, field in enumerate(individuals.fields) if field not in added]
        cells = _lengthened(cells, individuals, fields)
        frame = None if frame is None else _lengthened(with_index(frame), individuals, fields).assign(**added)
    names = [f"input_{name}" if split_name(name)[0] in added else name for name in cells.columns]
    given = {part: table.names[table.column(part)] for part in table.given.keys() - set(CHOICES)}
    units = dict(zip(table.names, table.units, strict=False))
    return replace(
        table,
        names=[*names, *added],
        cells=[*frame_cells(cells), *added.values()],
        given={axis: axis for axis in ("x", "y", "z", "score") if axis in added} | given,
        line=None if table.line is None else np.repeat(table.line, count),
        file=None if table.file is None else np.repeat(table.file, count),
        units=[units.get(name, "") for name in (*names, *added)],
        frame=frame,
        stored=table.stored if count == 1 else None,
        wide=Wide(table, individuals.columns),
    )

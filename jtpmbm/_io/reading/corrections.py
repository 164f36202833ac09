"""From a person's answers, the new ones and those that an earlier result was made with, to one set of corrections."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from jtpmbm._base.checks.errors import warn
from jtpmbm._io.reading.answers import (
    CLUTTER,
    DIVIDES,
    NO_ROW,
    ROWS,
    UNDIVIDED,
    WITHDRAWN,
    YES,
    after,
    answers_table,
    read_answers,
    refuse,
)
from jtpmbm._io.reading.recording import Recording
from jtpmbm._io.reading.sources import TableLike
from jtpmbm._io.reading.table import Table
from jtpmbm._model.detections import Claim, Corrections

_CLAIMS = {YES: Claim.ENDS, CLUTTER: Claim.CLUTTER, DIVIDES: Claim.DIVIDES, UNDIVIDED: Claim.UNDIVIDED}


def _is_link(answers: pd.DataFrame) -> pd.Series:
    return (answers[ROWS] != NO_ROW).all(axis=1)


def _contradictions(answers: pd.DataFrame, divide: bool) -> Iterator[tuple[pd.Index, str]]:
    """Yield sets of answers that cannot all be true, each with the reason."""
    said = answers["linked"]
    accepted = answers[_is_link(answers) & (said == YES)]
    # A link, a beginning and being clutter each settle what comes before a row.
    arrivals = pd.concat([answers["to_row"][said == YES], answers["from_row"][said == CLUTTER]])
    arrivals = arrivals[arrivals != NO_ROW]
    for row, rivals in arrivals[arrivals.duplicated(keep=False)].groupby(lambda entry: arrivals[entry]):
        if rivals.index.isin(accepted.index).all():
            yield rivals.index, f"row {row} cannot follow more than one detection"
        else:
            yield rivals.index, f"they disagree on what comes before row {row}"
    leaving = accepted.groupby("from_row").groups
    for row, entries in leaving.items():
        if len(entries) > 1 + divide:
            limit = "two daughters" if divide else "one next detection, unless objects may divide"
            yield entries, f"row {row} cannot have more than {limit}"
    most_links = {YES: 0, CLUTTER: 0, UNDIVIDED: 1}
    for entry, row in answers["from_row"][answers["to_row"] == NO_ROW].items():
        if len(leaving.get(row, ())) > most_links.get(said[entry], np.inf):
            yield pd.Index([*leaving[row], entry]), f"they disagree on what follows row {row}"


def _checked(table: Table, recording: Recording, divide: bool) -> pd.DataFrame:
    answers = read_answers(table, recording)
    for entries, reason in _contradictions(answers, divide):
        refuse(table, entries.to_numpy(), reason)
    for entry in answers.index[(answers["linked"] == DIVIDES) & (not divide)]:
        refuse(table, [entry], f"row {answers['from_row'][entry]} cannot divide, unless objects may divide")
    return answers


def _merged(applied: pd.DataFrame, new: pd.DataFrame, source: str, divide: bool) -> pd.DataFrame:
    """Return both sets of answers. Where they disagree the later answer holds, and one without a time is the latest."""
    new = after(new, applied)
    answers = pd.concat([applied, new]).sort_values("answered", kind="stable", ignore_index=True)
    answers = answers.drop_duplicates(ROWS, keep="last")
    while contradiction := next(_contradictions(answers, divide), None):
        oldest = contradiction[0].min()
        answers.loc[oldest, ["linked", "answered"]] = WITHDRAWN, answers["answered"][contradiction[0].max()]
    held = answers[answers["linked"] != WITHDRAWN]
    if lacking := _unmatched(held, new):
        warn(f"{source} lacks {lacking} answers that the earlier result was made with, and they still hold")
    if overruled := _unmatched(new[new["linked"] != WITHDRAWN], held):
        warn(f"{source}: {overruled} answers are not used, since later ones have replaced them")
    return answers


def _unmatched(answers: pd.DataFrame, others: pd.DataFrame) -> int:
    """Return how many of the answers are not among the others."""
    return len(answers) - len(answers.merge(others, on=[*ROWS, "linked"]))


def _corrections(answers: pd.DataFrame) -> Corrections | None:
    answers = answers[answers["linked"] != WITHDRAWN]
    links = answers[_is_link(answers)]
    single = answers[~_is_link(answers)]
    claim = np.where(single["from_row"] == NO_ROW, Claim.BEGINS, [_CLAIMS[word] for word in single["linked"]])
    corrections = Corrections(
        start=links["from_row"].to_numpy(int),
        end=links["to_row"].to_numpy(int),
        linked=(links["linked"] == YES).to_numpy(bool),
        row=single[ROWS].max(axis=1).to_numpy(int),
        claim=claim.astype(int),
    )
    return corrections if len(answers) else None


def with_corrections(
    recording: Recording, source: TableLike | None, divide: bool = False, applied: TableLike | None = None
) -> Recording:
    """Return the recording with these corrections, on top of those that were `applied` to an earlier result."""
    if source is None:
        return recording
    table = answers_table(source)
    answers = _checked(table, recording, divide)
    if applied is not None:
        answers = _merged(_checked(answers_table(applied), recording, divide), answers, table.source, divide)
    detections = replace(recording.detections, corrections=_corrections(answers))
    return replace(recording, detections=detections, answers=answers if len(answers) else None)

"""What 50 answers from the truth mend: to the report's first questions, and about links picked at random."""

import shutil
from pathlib import Path

import pandas as pd
from measure import command, links_of, parser, show, truth_of

from jtpmbm._io.report.questions import questions

CASES, ANSWERS = ("switching-sim", "ais-scans", "school"), 50


def errors(folder: Path, true: set[tuple[int, int]]) -> int:
    """False links and missing ones."""
    return len(links_of(pd.read_csv(folder / "tracks.csv")) ^ true)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("names", nargs="*", default=CASES)
    options, rows = arguments.parse_args(), []
    for name in options.names:
        case, first = options.data / "linking" / name, options.output / name / "first"
        true = links_of(truth_of(case))
        shutil.rmtree(cache := first.with_name("compilations"), ignore_errors=True)
        cold, warm = (command("track", case / "detections.csv", "-o", first, cache=cache) for _ in range(2))
        tracks, links = (pd.read_csv(first / f"{table}.csv") for table in ("tracks", "links"))
        made = pd.DataFrame(sorted(links_of(tracks)), columns=["from_row", "to_row"]).astype(int)
        row = {"case": name, "errors": errors(first, true), "first run": cold.cpu_seconds, "again": warm.cpu_seconds}
        asked = {"report": questions(tracks, links)[:ANSWERS], "random": made.sample(ANSWERS, random_state=0)}
        for way, chosen in asked.items():
            pairs, folder = chosen[["from_row", "to_row"]], first.with_name(way)
            answers = pairs.assign(linked=[int(pair in true) for pair in pairs.itertuples(index=False)])
            answers.to_csv(told := folder.with_suffix(".csv"), index=False)
            shutil.rmtree(folder, ignore_errors=True)
            given = "--model", first / "model.toml", "--start", first, "--corrections", told
            seconds = command("track", case / "detections.csv", *given, "-o", folder, cache=cache).cpu_seconds
            row |= {f"mended: {way}": row["errors"] - errors(folder, true), f"rerun: {way}": seconds}
        rows.append(row)
    show("Errors of links, and CPU seconds. Only the first run has an empty cache.", rows)


if __name__ == "__main__":
    main()

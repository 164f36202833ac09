"""The commands that track and score."""

import json as json_format
import time
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

import jtpmbm
from jtpmbm._base.checks.errors import warn
from jtpmbm._base.storage.atomic import check_spares, check_writable, write_file
from jtpmbm._base.storage.outputs import name_aside, write_outputs
from jtpmbm._cli.terminal import Terminal, terminal
from jtpmbm._inference.chains.checkpoint import OtherRunError
from jtpmbm._io.plots.overview import png_bytes
from jtpmbm._io.reading.csv_text import csv_text
from jtpmbm._tracking.folder import check_spares_corrections, check_spares_input
from jtpmbm._tracking.methods.table import METHODS

_OUTPUT = Parameter(name=["--output", "-o"])
Output = Annotated[Path, _OUTPUT]

# What starting Python and importing took. The user's time limit counts from before that.
_START_SECONDS = time.process_time()


def _outcome(result: jtpmbm.Result, output: Path) -> str:
    counts = "{tracks} tracks from {detections} detections in {scans} scans".format(**result.summary)
    fates = "{track} detections went to tracks, {clutter} to clutter, {echo} to echoes and {ghost} to ghosts"
    counts += ", with {divisions} divisions".format(**result.summary) if result.divisions is not None else ""
    counts += f"{', cut short' * result.summary['cut_short']}; see {output / 'report.html'}"
    lines = [counts, fates.format(**result.summary["detections_by_fate"])]
    if changes := result.summary.get("changed_tracks"):
        lines.append("{changed} tracks have changed, {new} are new and {gone} are gone".format(**changes))
    return "\n".join(lines)


def _score_text(result: jtpmbm.Score) -> str:
    width = max(map(len, figures := result.to_dict())) + 1
    return "\n".join(
        f"{name:<{width}}{value:12{'d' if isinstance(value, int) else '.3f'}}" for name, value in figures.items()
    )


def _loading_plots(progress: Terminal, stage: str, done: float) -> bool:
    """Import them once the input is accepted, so that neither a refusal nor a stop waits for that."""
    if stage != "reading":
        import_module("matplotlib.figure")
    return progress(stage, done)


def track(
    detections: Path,
    /,
    *,
    model: Path | None = None,
    output: Output = Path("out"),
    method: str = "sweep",
    estimator: str = "consensus",
    chains: int | None = None,
    iterations: int | None = None,
    seed: int = 0,
    columns: str | None = None,
    features: str | None = None,
    group: str | None = None,
    divide: bool = False,
    corrections: Path | None = None,
    export: str = "",
    time_limit: float | None = None,
    pruning: str | None = None,
    precision: str | None = None,
    start: str | None = None,
    move_probabilities: str | None = None,
    tries: int | None = None,
    hypotheses: int | None = None,
    window: int | None = None,
    work: int | None = None,
    link_error: float | None = None,
    device: str = "auto",
) -> int:
    """Link detections into smoothed tracks, with a probability for every link.

    Ctrl-C writes the best result so far. The same command then resumes the run.

    Args:
        detections: A table with frame or time, x, and y and z where present: CSV, xlsx, Parquet, MOT, COCO, ISBI
            XML, poses from SLEAP or DeepLabCut, or a folder with a file for each image, as YOLO writes.
        model: A model file. What it leaves out, or all without it, is learned from the detections.
        output: The folder for tracks.csv, links.csv, report.html and the rest.
        method: sweep; beliefs, which is quicker but approximate; parallel-sweep, mh, mh-paper, gibbs, tpmbm-murty,
            tpmbm-dd, tmbm01-murty or tmbm01-gibbs.
        estimator: consensus of the samples, or the best hypothesis.
        chains: How many Markov chains; by default 4.
        iterations: Sweeps, Gibbs iterations or MH moves for each chain; by default chosen from the size and the doubt.
        seed: The same seed gives the same result.
        columns: Columns that cannot be detected, by name or from 1, like frame=shot,x=2,y=3. For poses,
            body_part=snout tracks that part, and not the centre.
        features: Columns that persist along a track, like area,brightness; or none, to use positions alone.
        group: A column whose values are separate recordings, like wells or videos. No link crosses them.
        divide: Objects may divide, as cells do. Tracks then get a parent_id, and each division a probability.
        corrections: A table with from_row, to_row and linked, as the report saves it. The result keeps to it.
        export: Further files, any of mot,isbi,napari,ctc,geff,xlsx.
        time_limit: Seconds after which to stop and write the best result so far.
        pruning: default, paper or off.
        precision: float64 or float32, for sampling.
        start: Where chains begin: beliefs, clutter (no links at all), greedy, murty, or another run's output folder.
        move_probabilities: For mh: U,M,S,W for update, merge, split and switch, and four more for their informed
            forms if those are wanted; high, medium or low; or tune's file.
        tries: For mh: above 1, multiple-try Metropolis.
        hypotheses: How many a filter keeps.
        window: In scans: tpmbm-dd decides after so many, and tpmbm-murty merges hypotheses that agree on so many.
        work: For mh, in place of --iterations, in units of weighing one track.
        link_error: For sweep, in place of --iterations: go on until no link has a larger Monte Carlo error.
        device: cpu, gpu, or auto, which takes a GPU only for enough chains of parallel-sweep or mh.
    """
    check_writable(output)
    check_spares_input(output, detections)
    if corrections is not None:
        check_spares_corrections(output, corrections)
    if time_limit is not None and time_limit > 0:
        time_limit = max(time_limit - _START_SECONDS, 0.0)
    checkpoint = output / "checkpoint.npz"
    with terminal() as progress:
        run = partial(
            jtpmbm.track, detections, model, method=method, estimator=estimator, chains=chains, iterations=iterations,
            seed=seed, columns=columns, time_limit=time_limit, pruning=pruning, precision=precision, start=start,
            move_probabilities=move_probabilities, tries=tries, hypotheses=hypotheses, window=window, work=work,
            features=features, group=group, divide=divide, link_error=link_error, device=device,
            corrections=corrections, export=export, checkpoint=checkpoint, progress=partial(_loading_plots, progress),
        )  # fmt: skip
        try:
            result = run()
        except OtherRunError as error:
            aside = checkpoint.replace(name_aside(checkpoint))
            warn(f"{str(error).partition('; remove')[0]}; it is kept as {aside.name}, and this run starts afresh")
            result = run()
        progress("writing", 0.0)
        result.save(output, export)
        if not result.summary["cut_short"] and METHODS[method].resumable:
            checkpoint.unlink(missing_ok=True)
    print(_outcome(result, output))
    return progress.exit_code


def correct(folder: Path, corrections: Path, /, *, output: Annotated[Path | None, _OUTPUT] = None) -> int:
    """Apply the corrections that you saved from a report to the result in its folder.

    The run has the folder's detections, model and options. Corrections that were applied before still hold.

    Args:
        folder: A result's, with its report.html.
        corrections: The file that the report saved, or any table of corrections.
        output: The folder for the new result; by default the same.
    """
    with terminal() as progress:
        result = jtpmbm.correct(folder, corrections, output=output, progress=partial(_loading_plots, progress))
    print(_outcome(result, output or folder))
    return progress.exit_code


def score(
    truth: Path,
    tracks: Path,
    /,
    *,
    cutoff: float = 10.0,
    order: float = 1.0,
    switch: float = 2.0,
    norm: float | None = None,
    json: bool = False,
    per_scan: Path | None = None,
    columns: str | None = None,
) -> None:
    """Compare tracks with a truth by the trajectory GOSPA metric. Lower is better.

    If both tables have a column parent_id, their divisions are compared too.

    Args:
        truth: A table with track_id, frame or time, and the coordinates.
        tracks: Another such table, like the tracks.csv that track writes.
        cutoff: The distance beyond which a point counts as missed, and its partner as false.
        order: The power in which errors are summed. The four parts are given in this power.
        switch: The cost of a change of identity, as a distance.
        norm: The p-norm of distances; by default the order.
        json: Print JSON.
        per_scan: Write the parts at each scan to this CSV file.
        columns: The truth's columns that cannot be detected, like track_id=label,frame=image.
    """
    with terminal(stoppable=False):
        result = jtpmbm.score(truth, tracks, cutoff=cutoff, order=order, switch=switch, norm=norm, columns=columns)
        if per_scan:
            check_spares(per_scan, truth, tracks)
            write_file(per_scan, csv_text(result.per_scan))
    print(json_format.dumps(result.to_dict()) if json else _score_text(result))


def demo(*, output: Output = Path("out/demo")) -> int:
    """Simulate the paper's six crossing objects in clutter, track them, and score the tracks.

    Args:
        output: The folder for the scene and the results.
    """
    check_writable(output)
    with terminal() as progress:
        scene = jtpmbm.simulate("crossing")
        scene.save(output)
        result = jtpmbm.track(output / "detections.csv", scene.model, progress=progress)
        result.save(output)
        write_outputs(output, {"tracks.png": png_bytes(result.plot(scene.truth))})
        score = jtpmbm.score(scene.truth, result.tracks)
    print(f"{_outcome(result, output)}\n\ntrajectory GOSPA against the truth\n{_score_text(score)}")
    return progress.exit_code

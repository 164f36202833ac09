"""Tracking in one call."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jtpmbm._base.arrays.devices import wishing
from jtpmbm._base.checks.errors import InputError, warn, witnessing
from jtpmbm._base.checks.notes import noting
from jtpmbm._base.storage.text import PathLike
from jtpmbm._fitting.search import Learned
from jtpmbm._inference.chains.progress import Progress, asking
from jtpmbm._inference.samplers.paper.user_moves import Move
from jtpmbm._io.reading.columns import Columns
from jtpmbm._io.reading.corrections import with_corrections
from jtpmbm._io.reading.sources import TableLike
from jtpmbm._model.toml import ModelLike
from jtpmbm._posterior.capacity import Capacity
from jtpmbm._tracking.assemble import assemble
from jtpmbm._tracking.fit import fitted
from jtpmbm._tracking.folder import check_exportable, checked_exports
from jtpmbm._tracking.methods.earlier import Earlier, earlier_in
from jtpmbm._tracking.methods.resuming import Checkpoints
from jtpmbm._tracking.methods.settings import PruningLike
from jtpmbm._tracking.methods.starts import check_start
from jtpmbm._tracking.methods.table import configure, method_named, suited
from jtpmbm._tracking.numbering import following_on
from jtpmbm._tracking.reading import read_for
from jtpmbm._tracking.rerun import applied_in
from jtpmbm._tracking.result import Result


def _earlier(start: Any) -> tuple[Earlier | None, TableLike | None]:
    """Return the result from which a corrected run goes on, and the corrections that it was made with."""
    if isinstance(start, Result):
        return start._as_earlier(), start._applied
    return earlier_in(start), applied_in(start)


def track(
    detections: TableLike,
    model: ModelLike | None = None,
    *,
    method: str = "sweep",
    estimator: str = "consensus",
    chains: int | None = None,
    iterations: int | None = None,
    seed: int = 0,
    columns: Columns = None,
    features: Collection[str] | str | None = None,
    group: str | None = None,
    divide: bool = False,
    corrections: TableLike | None = None,
    link_log_ratio: Callable[[np.ndarray, np.ndarray], Any] | None = None,
    pruning: PruningLike | None = None,
    capacity: Capacity | Mapping[str, int] | None = None,
    precision: str | None = None,
    start: Any = None,
    anneal_from: float | None = None,
    samples: int | None = None,
    move_probabilities: Any = None,
    moves: Mapping[str, Move] | None = None,
    tries: int | None = None,
    hypotheses: int | None = None,
    window: int | None = None,
    work: int | None = None,
    link_error: float | None = None,
    device: str = "auto",
    export: Collection[str] | str = (),
    time_limit: float | None = None,
    checkpoint: PathLike | None = None,
    progress: Progress = None,
) -> Result:
    """Link detections into smoothed tracks, with a probability for every link. None means the method's default.

    Args:
        detections: a file, a DataFrame, or a list with a (detection, axis) array for each scan.
        model: a `Model`, a model file, or its values as a dictionary. What it leaves out is fitted first.
        method: "sweep"; "beliefs", which is quicker but whose probabilities are approximate; "parallel-sweep", "mh",
            "mh-paper", "gibbs", "tpmbm-murty", "tpmbm-dd", "tmbm01-murty" or "tmbm01-gibbs"; "mixture", of the sweep
            and all moves; or "sweep-and-moves", which runs your `moves` between the sweeps.
        estimator: "consensus" of the samples, or the "best" hypothesis.
        iterations: for each chain, burn-in included: sweeps, Gibbs iterations or Metropolis-Hastings moves.
        columns: where they cannot be detected, as {"frame": "image", "x": "east", "y": "north"}.
        features: columns that persist along a track, like ["area"], beside those that are recognised; or "none".
        group: a column whose values are separate recordings under one model, like wells. No link crosses them.
        divide: objects may divide, as cells do. How is learned, unless the model says so.
        corrections: a table with `from_row`, `to_row` and `linked`, of links that are known to be right (1) or
            wrong (0), and of tracks that end or begin, false detections and divisions. The result is the posterior
            given them, and given those of a result in `start`, whose tracks keep their numbers.
        link_log_ratio: a function from the rows at the starts and at the ends of possible links, as two arrays, to
            the log of the factor by which you favour each, as from their appearance.
        pruning: "default", "paper", "off" or a `Pruning`.
        capacity: a `kernels.Capacity`, which pins the shapes so that all recordings that fit share one compilation.
        precision: "float64" or "float32", for sampling.
        start: "beliefs", "clutter", "greedy", "murty", a `Result`, an output folder, a table of tracks, or lists of
            rows.
        anneal_from: the factor on log weights at which burn-in begins; 1 for no annealing.
        samples: how many hypotheses to store, for the consensus and the posterior.
        move_probabilities: for "mh": one number for each move, a row of those for each chain, or a function from a
            `kernels.ChainState` to them. The informed moves come last, and take part only if they have numbers. For
            "mixture": six for the sweep before those. For "sweep-and-moves": the shares of the work.
        moves: for those three: your own, by name. See `kernels.mh`.
        tries: for "mh": above 1, multiple-try Metropolis.
        hypotheses: how many a filter keeps.
        window: in scans. "tpmbm-dd" decides after so many, and "tpmbm-murty" merges hypotheses that agree on so many.
        work: for the methods that take `moves`, in place of `iterations`: for each chain, in weighed tracks.
        link_error: for "sweep", in place of `iterations`: go on until no link's probability has a larger Monte Carlo
            error. By default the aim is 0.05, or less on a small scene, with a limit on the work.
        device: "cpu", "gpu", or "auto": `jax.default_device` if it is set, else a GPU only for enough chains.
        export: what you will ask of `Result.save`. One that cannot hold these detections is refused before the run.
        time_limit: seconds from the call, after which the best result so far is returned.
        checkpoint: a file to keep the chains in. If it is there, the run resumes from it. It is yours to remove.
        progress: called with a stage and the share of it that is done. If it returns False, the run stops.
    """
    go_on = asking(progress, time_limit)
    exports = checked_exports(export)
    earlier, applied = (None, None) if corrections is None else _earlier(start)
    start = start.best if isinstance(start, Result) else start
    if earlier is not None and "start" not in method_named(method).options:
        start = None  # it then gives only the numbers of its tracks, and its corrections
    chosen, settings, complaint = configure(
        method, estimator=estimator, seed=seed, pruning=pruning, chains=chains, iterations=iterations,
        precision=precision, start=start, anneal_from=anneal_from, samples=samples, moves=moves, tries=tries,
        move_probabilities=move_probabilities, hypotheses=hypotheses, window=window, work=work,
        link_error=link_error, capacity=capacity,
    )  # fmt: skip
    if complaint:
        warn(complaint)
    chosen.check(settings)
    with wishing(device), witnessing() as cautions:
        go_on("reading", 0.0)
        given = chosen.read_given(model, features, divide)
        checkpoints = Checkpoints(checkpoint, given) if checkpoint is not None and chosen.resumable else None
        with noting(go_on):
            recording = read_for(detections, columns, given, group, checkpoints.former_scans if checkpoints else None)
            recording = with_corrections(recording, corrections, given.divide, applied)
        check_exportable(recording, exports)
        if link_log_ratio is not None:
            if not callable(link_log_ratio):
                raise InputError("link_log_ratio must be a function of two arrays of rows")
            recording = replace(recording, detections=replace(recording.detections, link_log_ratio=link_log_ratio))
        traits = given.traits(recording.detections)
        chosen.reach.check(traits)
        check_start(settings.start, traits)
        known = given.model or (checkpoints and checkpoints.fitted_model(recording, settings))
        learned = Learned(known) if known else fitted([recording], given, go_on=go_on)
        chosen, settings = suited(chosen, settings, learned.model, len(recording.detections.row))
        problem = replace(
            chosen.problem(recording, learned.model, settings),
            fit_chains=learned.chains,
            divide=given.divide,
            earlier=earlier,
        )
        if not known and not go_on("fitting", 1.0):
            checkpoints = None  # an unbroken run would have had another model
        with noting(go_on):
            problem.scene  # noqa: B018
        findings = chosen.run(problem, go_on, checkpoints)
        go_on("smoothing", 0.0)
        result = replace(assemble(problem, findings, go_on=go_on), _cautions=tuple(cautions))
    if earlier is not None:
        result = following_on(result, earlier.tracks)
    for doubt in result.summary["warnings"]:
        warn(doubt)
    return result

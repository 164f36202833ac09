"""The commands that simulate, learn and experiment."""

from pathlib import Path

import jtpmbm
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.storage.atomic import check_spares, check_writable, write_file
from jtpmbm._cli.terminal import terminal
from jtpmbm._cli.tracking import Output
from jtpmbm._io.plots.overview import png_bytes


def _check_output(path: Path, *sources: Path | None) -> None:
    if path.is_dir():
        raise InputError(f"the output {path} is a folder; name a file")
    check_writable(path.parent)
    check_spares(path, *sources)


def simulate(scenario: str, /, *, seed: int = 0, output: Output = Path("out")) -> None:
    """Draw a scene with a known truth.

    Args:
        scenario: A model file; crossing (the paper's), sparse (heavy clutter), swarm (dense diffusion) or crowd
            (100,000 detections); or one of sample-cells, sample-boxes and sample-radar.
        seed: The same seed gives the same scene.
        output: The folder for detections.csv, truth.csv and model.toml.
    """
    check_writable(output)
    with terminal(stoppable=False):
        scene = jtpmbm.simulate(scenario, seed=seed)
        scene.save(output)
    print(f"{scene.truth['track_id'].nunique()} objects and {len(scene.detections)} detections in {output}")


def fit(
    *detections: Path,
    model: Path | None = None,
    output: Output = Path("out/model.toml"),
    fixed: str | None = None,
    columns: str | None = None,
    features: str | None = None,
    group: str | None = None,
    divide: bool = False,
    corrections: Path | None = None,
    rounds: int | None = None,
) -> int:
    """Learn a model from detections, without any truth.

    Args:
        detections: One table, or several that share the model.
        model: Part of a model, whose values stay fixed; or a whole one, which is only the start.
        output: The model file to write.
        fixed: Exactly which of the given keys or sections stay, like sensor.noise_std,birth.
        columns: Columns that cannot be detected, like frame=shot,x=2,y=3.
        features: Columns that persist along a track, like area,brightness; or none, to use positions alone.
        group: A column whose values are separate recordings, like wells or videos.
        divide: Objects may divide, as cells do.
        corrections: A table of links that are known to be right or wrong, as for track.
        rounds: The most rounds of EM for each form of model that is tried; by default 20.
    """
    _check_output(output, *detections, model, corrections)
    with terminal() as progress:
        fitted = jtpmbm.fit(
            *detections,
            model=model,
            fixed=fixed,
            columns=columns,
            features=features,
            group=group,
            divide=divide,
            corrections=corrections,
            rounds=rounds,
            progress=progress,
        )
        jtpmbm.write_model(fitted, output)
    print(f"wrote {output}")
    return progress.exit_code


def tune(
    *detections: Path,
    model: Path | None = None,
    output: Output = Path("out/tuning.json"),
    chains: int = 8,
    rounds: int = 20,
    method: str = "mh",
    objective: str = "effective_samples",
    held_out: tuple[Path, ...] = (),
    work: int | None = None,
    iterations: int | None = None,
    knots: int = 1,
    informed: bool = False,
    plot: Path | None = None,
    columns: str | None = None,
    seed: int = 0,
    device: str = "auto",
) -> int:
    """Learn the move probabilities of a method, without any truth.

    Args:
        detections: One table, or a family of them.
        model: A model file. What it leaves out is learned first.
        output: The JSON file to write, which track takes as --move-probabilities.
        chains: For each table and round, each with its own probabilities.
        rounds: Of running the chains and improving the probabilities.
        method: mh for the paper's moves, or mixture for all moves.
        objective: To maximise at equal work: the links' effective_samples, or the log_weight that a chain reaches.
        held_out: A further table, on which the gain is measured afterwards. Repeat it for several.
        work: Of each chain, in units of weighing one track; by default 100 for each detection.
        iterations: About so many moves for each chain, in place of --work.
        knots: Above 1, learn a schedule with so many rows.
        informed: Weigh the informed moves too, against the blind ones.
        plot: A PNG file to write, of the objective over the simplex.
        columns: Columns that cannot be detected, like frame=shot,x=2,y=3.
        seed: The same seed gives the same probabilities.
        device: cpu, gpu, or auto, which takes a GPU only for enough chains.
    """
    for path in filter(None, (output, plot)):
        _check_output(path, *detections, *held_out, model)
    with terminal() as progress:
        tuned = jtpmbm.tune(
            *detections, model=model, chains=chains, rounds=rounds, iterations=iterations, columns=columns, seed=seed,
            objective=objective, work=work, knots=knots, informed=informed, device=device, progress=progress,
            method=method, held_out=held_out,
        )  # fmt: skip
        tuned.save(output)
        if plot:
            write_file(plot, png_bytes(tuned.plot()))
    print(", ".join(f"{name} {value:.3f}" for name, value in zip(tuned.moves, tuned.move_probabilities, strict=True)))
    if tuned.gain:
        print("On the tables that were held out, the objective gains {:.2f} ± {:.2f}.".format(*tuned.gain))
    return progress.exit_code


def sweep(
    experiment: Path,
    /,
    *,
    output: Output | None = None,
    shard: str | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    batch: int | None = None,
    memory: float | None = None,
    retry: bool = False,
    device: str | None = None,
) -> int:
    """Run a grid of scenarios, model values, methods and seeds, and score every run.

    Runs that the folder already holds are not done again.

    Args:
        experiment: A TOML file; experiments/smoke.toml is an example.
        output: The folder for results.csv and the tables; by default out/ and the experiment's name.
        shard: I/N does one of N shares, for a job array. Give all shares the same folder.
        scheduler: The address of a Dask scheduler, whose workers then do the runs.
        workers: Local threads; by default one for each core.
        batch: The most scenes that are sampled together; by default 4,096, or 1 without a GPU.
        memory: The gigabytes that a batch may take; by default 2, or half of a GPU's.
        retry: Do the runs that failed again.
        device: cpu, gpu or auto, in place of the experiment's.
    """
    with terminal() as progress:
        study = jtpmbm.sweep(
            experiment, output or Path("out", experiment.stem), shard=shard, scheduler=scheduler, workers=workers,
            batch=batch, memory=memory, retry=retry, device=device, progress=progress,
        )  # fmt: skip
    print(study)
    return progress.exit_code

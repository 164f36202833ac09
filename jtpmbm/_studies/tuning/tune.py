"""Tuning p(c) for one recording or a family."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jtpmbm._base.arrays.devices import wishing
from jtpmbm._base.arrays.promotion import in_precision
from jtpmbm._base.checks.errors import InputError, warn
from jtpmbm._base.checks.options import one_of, whole
from jtpmbm._base.storage.atomic import write_file
from jtpmbm._base.storage.text import PathLike
from jtpmbm._fitting.given import read_given
from jtpmbm._inference.chains.progress import GoOn, Progress, asking
from jtpmbm._inference.samplers.mixed import usual_shares
from jtpmbm._inference.samplers.paper.informed import INFORMED
from jtpmbm._inference.samplers.paper.mixture import PAPER_MIXTURES, any_state
from jtpmbm._inference.samplers.paper.moves import MOVES
from jtpmbm._io.plots.simplex import by_share, simplex
from jtpmbm._io.reading.columns import Columns
from jtpmbm._io.reading.sources import TableLike
from jtpmbm._io.simulating import Simulation
from jtpmbm._model.combinations import TUNE
from jtpmbm._model.toml import ModelLike
from jtpmbm._studies.tuning.climbing import climbed, gains, with_interval
from jtpmbm._studies.tuning.outcomes import OUTCOMES, TUNABLE, Course
from jtpmbm._tracking.fit import fitted
from jtpmbm._tracking.methods.mh import MH
from jtpmbm._tracking.methods.mixed import MIXED, MIXTURE, share_names
from jtpmbm._tracking.methods.mixtures import TUNING_FORMAT
from jtpmbm._tracking.methods.problem import Problem
from jtpmbm._tracking.methods.settings import Settings
from jtpmbm._tracking.reading import read_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_KNOTS = 16


@dataclass(frozen=True)
class Tuning:
    """Learned move probabilities. They are fixed beforehand, so a run that uses them does not adapt.

    Attributes:
        move_probabilities: for `track`, in the order of `moves`. Of a schedule, the mean of its rows.
        history: the probabilities and the `objective` after each round.
        schedule: its rows, for `kernels.schedule`, if one was learned.
        trials: probabilities that were tried, and the `objective` there.
        contributions: for each move, its `probability`, and the mean `slope` of the objective in its logit along the
            way, with a 95% `interval`.
        gain: in the objective over the method's default, on the recordings that were held out, and half the width of
            its 95% interval. For effective samples it is the logarithm of a factor.
    """

    move_probabilities: list[float]
    moves: list[str]
    history: pd.DataFrame = field(repr=False, compare=False)
    schedule: list[list[float]] | None = None
    trials: pd.DataFrame | None = field(default=None, repr=False, compare=False)
    contributions: pd.DataFrame | None = field(default=None, repr=False, compare=False)
    gain: tuple[float, float] | None = None

    def save(self, path: PathLike) -> None:
        """Write a JSON file, which `track` takes as its move probabilities."""
        values = {"format": TUNING_FORMAT, "move_probabilities": self.move_probabilities, "moves": self.moves}
        write_file(path, json.dumps(values | ({"schedule": self.schedule} if self.schedule else {}), indent=2) + "\n")

    def plot(self) -> "Figure":
        """The objective over the simplex, and the way that tuning took."""
        return (by_share if self.moves[0] == "sweep" else simplex)(
            self.moves, self.history if self.trials is None else self.trials, self.history
        )


def _problems(
    sources: Sequence[Any], model: ModelLike | None, columns: Columns, settings: Settings, go_on: GoOn
) -> list[Problem]:
    simulated = [model is None and isinstance(source, Simulation) for source in sources]
    given = [read_given(source.model if has else model) for source, has in zip(sources, simulated, strict=True)]
    for asked in given:
        TUNE.check(asked.traits())
    tables = [source.detections if isinstance(source, Simulation) else source for source in sources]
    recordings = [read_for(table, columns, asked) for table, asked in zip(tables, given, strict=True)]
    lacking = [recording for recording, asked in zip(recordings, given, strict=True) if asked.model is None]
    shared: Any = fitted(lacking, read_given(model), go_on=go_on).model if lacking else None
    return [
        Problem(one, TUNE.admit(asked.model or shared), settings) for one, asked in zip(recordings, given, strict=True)
    ]


def _repertoire(settings: Settings, informed: bool) -> tuple[list[str], np.ndarray]:
    """Return the names of the moves that take part, and their probabilities where none are tuned."""
    users = len(settings.moves or ())
    if settings.method == MIXTURE.name:
        return share_names(settings), usual_shares(users)
    if settings.method == MIXED.name:
        return MIXED.move_names(settings), MIXED.chain_settings(settings)[0]
    names = [*MOVES, *(settings.moves or ()), *INFORMED * informed]
    blind = np.r_[PAPER_MIXTURES["high"], [0.01] * users]
    return names, MH.chain_settings(settings)[0][0](any_state()) if informed else blind / blind.sum()


def tune(
    *recordings: TableLike | Simulation,
    model: ModelLike | None = None,
    objective: str = "effective_samples",
    held_out: Sequence[TableLike | Simulation] = (),
    moves: Mapping[str, Any] | None = None,
    chains: int = 8,
    rounds: int = 20,
    iterations: int | None = None,
    work: int | None = None,
    knots: int = 1,
    informed: bool = False,
    method: str = "mh",
    columns: Columns = None,
    seed: int = 0,
    device: str = "auto",
    progress: Progress = None,
) -> Tuning:
    """Learn the move probabilities of a method for one recording or a family, without any truth.

    Args:
        recordings: tables of detections, or simulations, which bring their own model.
        model: for all of them. What it leaves out is fitted first.
        objective: to maximise at equal work: the logarithm of the links' "effective_samples" for each unit of it, or
            the best "log_weight" that a chain reaches.
        held_out: further recordings, on which the gain is measured afterwards.
        moves: your own, by name, as for `track`.
        chains: the trials for each recording and round, each with its own probabilities. For effective samples, a
            trial runs four chains.
        work: of each chain, as for `track`; by default 100 for each detection. Tune for the length that you will run.
        iterations: about so many moves for each chain and round, in place of `work`.
        knots: above 1, learn a schedule with so many rows.
        informed: for "mh", weigh the informed moves too, against the blind ones.
        method: "mh" for the paper's moves, "mixture" for all moves, or "sweep-and-moves" for the shares of the sweep
            and of your `moves`.
        device: "cpu", "gpu", or "auto": `jax.default_device` if it is set, else a GPU only for enough chains.
        progress: called with a stage and the share of it that is done. If it returns False, tuning stops.
    """
    if not recordings:
        raise InputError("tune needs at least one table of detections")
    method = one_of("method", method, TUNABLE)
    objective = one_of("objective", objective, OUTCOMES)
    settings = Settings(method=method, moves=moves, seed=seed, chains=chains, iterations=iterations, work=work)
    knots = whole("knots", knots, 1, _MOST_KNOTS)
    if method != MH.name and (informed or iterations):
        raise InputError(f"informed and iterations are for {MH.name}, not {method}")
    if method == MIXED.name and knots > 1:
        raise InputError(f"knots are for {MH.name} and {MIXTURE.name}, not {method}")
    if not isinstance(held_out, list | tuple):
        raise InputError("held_out must be a list of recordings")
    names, usual = _repertoire(settings, bool(informed))
    usual = np.tile(usual, (knots, 1))
    settings = replace(settings, move_probabilities=[1.0] * len(names))  # whose number says which moves take part
    rounds = whole("rounds", rounds, 1, 100_000)
    go_on = asking(progress)
    history = []
    gain = None
    with wishing(device):
        courses = list(map(Course, _problems([*recordings, *held_out], model, columns, settings, go_on)))
        start = usual if method == MIXTURE.name else np.ones_like(usual)
        with in_precision():
            steps = climbed(courses[: len(recordings)], objective, start, chains + chains % 2, rounds)
            for round, step in enumerate(steps, 1):
                history.append([*step.rows.mean(0).tolist(), step.objective])
                if not go_on("tuning", round / rounds) and round < rounds:
                    warn("tuning was cut short, so the probabilities are rough")
                    break
            if held_out and round == rounds:
                mean, interval = with_interval(gains(courses[len(recordings) :], objective, step.rows, usual))
                gain = float(mean), float(interval)
    past, trials = (pd.DataFrame(rows, columns=[*names, "objective"]) for rows in (history, step.trials))
    if trials["objective"].nunique() == 1:
        warn("every chain did equally well, so there is nothing to tune on; give less work, or harder detections")
    tuned = history[-1][:-1]
    contributions = pd.DataFrame(
        np.column_stack([tuned, *with_interval(step.slopes)]), names, ["probability", "slope", "interval"]
    )
    return Tuning(tuned, names, past, step.rows.tolist() if knots > 1 else None, trials, contributions, gain)

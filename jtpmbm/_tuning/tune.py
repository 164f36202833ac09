"""Tuning p(c): measure the moves under the present mixture, and climb the objective with optax, in turn."""

import json
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jtpmbm._arrays.loops import on_cpu
from jtpmbm._arrays.types import (
    Array,
    Scalar,
)
from jtpmbm._chains.progress import GoOn, Progress, asking
from jtpmbm._chains.runner import cores
from jtpmbm._checks.errors import InputError, warn
from jtpmbm._checks.options import whole
from jtpmbm._files.columns import Columns
from jtpmbm._files.sources import TableLike
from jtpmbm._files.toml import ModelLike
from jtpmbm._fitting.fit import fitted, read_for
from jtpmbm._fitting.given import read_given
from jtpmbm._hypotheses.scene import Scene, build_scene
from jtpmbm._methods.mh import MH, TUNING_FORMAT, metropolis
from jtpmbm._methods.settings import Settings
from jtpmbm._samplers.paper.user_moves import Move
from jtpmbm._simulation.simulate import Simulation
from jtpmbm._storage.atomic import write_file
from jtpmbm._storage.text import PathLike
from jtpmbm._tuning.measuring import Probe
from jtpmbm._tuning.objective import MoveStatistics, mixing_rate

_PerMove = Float[Array, " move"]

_LEAST = 0.01  # of each move, which keeps every state within reach and every move measured
_STEPS, _LEARNING_RATE = 10, 0.03


@dataclass(frozen=True)
class Tuning:
    """Learned move probabilities. They are fixed numbers, so a run that uses them does not adapt.

    Attributes:
        move_probabilities: for `track`, in the order of `moves`.
        history: the probabilities and the `objective` after each round.
    """

    move_probabilities: list[float]
    moves: list[str]
    history: pd.DataFrame = field(repr=False, compare=False)

    def save(self, path: PathLike) -> None:
        """Write a JSON file, which `track` takes as its move probabilities."""
        values = {"format": TUNING_FORMAT, "move_probabilities": self.move_probabilities, "moves": self.moves}
        write_file(path, json.dumps(values, indent=2) + "\n")


def _scenes(sources: Sequence[Any], model: ModelLike | None, columns: Columns, seed: int, go_on: GoOn) -> list[Scene]:
    own = [model is None and isinstance(each, Simulation) for each in sources]
    given = [read_given(each.model if has else model) for each, has in zip(sources, own, strict=True)]
    tables = [each.detections if isinstance(each, Simulation) else each for each in sources]
    recordings = [read_for(table, columns, each) for table, each in zip(tables, given, strict=True)]
    lacking = [recording for recording, each in zip(recordings, given, strict=True) if each.model is None]
    shared = fitted(lacking, read_given(model), seed, go_on=go_on) if lacking else None
    return [build_scene(one.detections, each.model or shared) for one, each in zip(recordings, given, strict=True)]  # type: ignore[arg-type]


def _probabilities(logits: _PerMove) -> _PerMove:
    return _LEAST + (1 - _LEAST * len(logits)) * jax.nn.softmax(logits)


def tune(
    *recordings: TableLike | Simulation,
    model: ModelLike | None = None,
    objective: Callable[[_PerMove, MoveStatistics], Scalar] = mixing_rate,
    moves: Mapping[str, Move] | None = None,
    chains: int = 8,
    rounds: int = 20,
    iterations: int = 10_000,
    columns: Columns = None,
    seed: int = 0,
    progress: Progress = None,
) -> Tuning:
    """Learn the move probabilities of the method "mh" for one recording or a family, without any truth.

    Args:
        recordings: tables of detections, or simulations, which bring their own model.
        model: for all of them. What it leaves out is fitted first.
        objective: to maximise; a differentiable function of the probabilities and the `kernels.MoveStatistics`.
        moves: your own, by name, as for `track`.
        chains: for each recording.
        iterations: moves for each chain and round.
        progress: called with a stage and the share of it that is done. If it returns False, tuning stops.
    """
    import optax

    if not recordings:
        raise InputError("tune needs at least one table of detections")
    settings, go_on = (
        Settings(method=MH.name, moves=moves, seed=seed, chains=chains, iterations=iterations),
        asking(progress),
    )
    names, rounds = MH.move_names(settings), whole("rounds", rounds, 1, 100_000)
    kernel, groups = metropolis(settings), np.gcd(chains, cores()) if on_cpu() else 1
    probes = [Probe(kernel, each, chains, groups, seed) for each in _scenes(recordings, model, columns, seed, go_on)]
    if not any(probe.doubt.any() for probe in probes):
        warn("no link is in doubt in these detections, so there is little to tune on")
    optimiser = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, rounds * _STEPS, 0.1))

    @jax.jit
    def climb(logits: _PerMove, state: Any, statistics: MoveStatistics) -> tuple[_PerMove, Any, Scalar]:
        loss, slope = jax.value_and_grad(lambda logits: -objective(_probabilities(logits), statistics))(logits)
        step, state = optimiser.update(slope, state)
        return optax.apply_updates(logits, step), state, -loss

    history: list[list[float]] = []
    with jax.enable_x64(True), ThreadPoolExecutor(groups) as pool:
        state = optimiser.init(logits := jnp.zeros(len(names)))
        for round in range(rounds):
            for probe in probes:
                probe.advance(np.asarray(_probabilities(logits)), iterations, pool.map)
            statistics = jax.tree.map(lambda *each: np.concatenate(each, -1), *(probe.statistics for probe in probes))
            for _ in range(_STEPS):
                logits, state, value = climb(logits, state, statistics)
            if not np.isfinite(logits).all():
                raise InputError("the objective or its gradient is not finite")
            history.append([*_probabilities(logits).tolist(), float(value)])
            if not go_on("tuning", (round + 1) / rounds) and round + 1 < rounds:
                warn("tuning was cut short, so the probabilities are rough")
                break
    return Tuning(history[-1][:-1], names, pd.DataFrame(history, columns=[*names, "objective"]))

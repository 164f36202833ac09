"""The methods mh and mh-paper, and the forms in which their move probabilities can be given."""

import json
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jtpmbm._chains.plan import Plan
from jtpmbm._checks.errors import InputError, warn
from jtpmbm._methods.problem import Problem
from jtpmbm._methods.sampler import CHAINS, SAMPLING, Sampler
from jtpmbm._methods.settings import Settings
from jtpmbm._samplers.paper.mh_kernel import Metropolis
from jtpmbm._samplers.paper.mixture import PAPER_MIXTURES, ChainState, as_rule, evaluate, schedule
from jtpmbm._samplers.paper.moves import MOVES
from jtpmbm._storage.formats import check_format
from jtpmbm._storage.text import PathLike, decode, read_bytes

TUNING_FORMAT = 1
USUAL_WORK = 3  # of a move


def _tuned(path: PathLike) -> Any:
    text = decode(read_bytes(path), str(path))[0]
    try:
        values = dict(json.loads(text))
    except (ValueError, TypeError):
        values = {}
    check_format(values.get("format", TUNING_FORMAT), TUNING_FORMAT, path)
    if "move_probabilities" not in values:
        raise InputError(f"{path} is not JSON with move_probabilities, as tune writes it")
    return {"schedule": values["schedule"]} if values.get("schedule") else values["move_probabilities"]


def _mixtures(given: Any, names: Sequence[str]) -> np.ndarray:
    """(mixture, move), normalised."""
    if isinstance(given, str):
        given = PAPER_MIXTURES.get(given) or given.split(",")
    if isinstance(given, dict):
        given = [given[name] for name in names] if set(given) == set(names) else ()
    try:
        values = np.atleast_2d(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.zeros((1, 0))
    if values.shape[1:] != (len(names),) or not (
        np.isfinite(values).all() and values.min() >= 0 and values.sum(1).all()
    ):
        raise InputError(
            f"move_probabilities must be {len(names)} numbers, for {', '.join(names)}; none negative, not all 0"
        )
    if (values[:, 1:3] == 0).any():
        warn(
            "without both merge and split, no track can be formed or undone, so the chains sample part of the posterior"
        )
    return values / values.sum(1, keepdims=True)


def _move_names(settings: Settings) -> list[str]:
    return [*MOVES, *(settings.moves or ())]


def _chain_settings(settings: Settings) -> list[Any]:
    given, names = settings.move_probabilities, _move_names(settings)
    tries = np.int32(settings.tries or 1)
    if isinstance(given, os.PathLike) or (isinstance(given, str) and given.endswith(".json")):
        given = _tuned(given)
    if isinstance(given, dict) and given.keys() == {"schedule"}:
        given = schedule(_mixtures(given["schedule"], names))
    if callable(given):
        probabilities = evaluate(given, ChainState(*map(jax.numpy.asarray, (0.0, 0, 0, 0.0))))
        if np.isnan(probabilities).any():
            raise InputError(
                "the function for move_probabilities must give numbers that are not negative, and not all 0"
            )
        return [(as_rule(given), tries)] * (settings.chains or CHAINS)
    default = [*PAPER_MIXTURES["high"], *[0.01] * (len(names) - len(MOVES))]
    mixtures = _mixtures(default if given is None else given, names)
    chains = settings.chains or (CHAINS if len(mixtures) == 1 else len(mixtures))
    if len(mixtures) not in (1, chains):
        raise InputError(f"move_probabilities has {len(mixtures)} rows for {chains} chains")
    return [(as_rule(mixture), tries) for mixture in np.broadcast_to(mixtures, (chains, len(names)))]


def _plan(anneal_from: float, problem: Problem, size: float, doubt: float) -> Plan:
    iterations = problem.settings.work or problem.settings.iterations or int(max(1_000_000, 100 * size))
    per_round = max(1, min(int(max(size / 2, 25)) * (USUAL_WORK if problem.settings.work else 1), iterations // 100))
    return Plan(iterations=iterations, per_round=per_round, anneal_from=problem.settings.anneal_from or anneal_from)


def metropolis(settings: Settings) -> Metropolis:
    return Metropolis(
        multiple=(settings.tries or 1) > 1,
        moves=tuple((settings.moves or {}).values()),
        by_work=settings.work is not None,
    )


def _gpu_pays_from(problem: Problem) -> int | None:
    return 350 if metropolis(problem.settings).has_fixed_shapes(problem.scene) else None


MH = Sampler(
    name="mh",
    options=(*SAMPLING, "move_probabilities", "moves", "tries", "work"),
    start="greedy",
    kernel=metropolis,
    plan=partial(_plan, 0.6),
    move_names=_move_names,
    chain_settings=_chain_settings,
    gpu_pays_from=_gpu_pays_from,
)
MH_PAPER = replace(
    MH,
    name="mh-paper",
    options=(*SAMPLING, "move_probabilities"),
    kernel=lambda _: Metropolis(uncorrected=True),
    plan=partial(_plan, 1.0),
)

"""The samplers, run on a problem."""

import json
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jtpmbm._chains.diagnostics import diagnose, stuck_chains
from jtpmbm._chains.links import link_probabilities
from jtpmbm._chains.plan import Plan
from jtpmbm._chains.record import Record
from jtpmbm._chains.runner import Chain, Job, chain_seed
from jtpmbm._checks.errors import InputError, warn
from jtpmbm._samplers.kernel import Kernel
from jtpmbm._samplers.paper.gibbs import gibbs_kernel
from jtpmbm._samplers.paper.mh import Metropolis
from jtpmbm._samplers.paper.mixture import PAPER_MIXTURES, ChainState, as_rule, evaluate
from jtpmbm._samplers.paper.moves import MOVES
from jtpmbm._samplers.sweep.passes import sweep_kernel
from jtpmbm._storage.formats import check_format
from jtpmbm._storage.text import PathLike, decode, read_bytes
from jtpmbm._tracking.findings import Findings
from jtpmbm._tracking.problem import Problem
from jtpmbm._tracking.settings import Settings

TUNING_FORMAT = 1
_CHAINS = 4
_FIRST_HEAT = {"sweep": 0.5, "mh": 0.6, "mh-paper": 1.0, "gibbs": 1.0}


def move_names(settings: Settings) -> list[str]:
    if settings.method in ("mh", "mh-paper"):
        return [*MOVES, *(settings.moves or {} if settings.method == "mh" else ())]
    return ["exchange" if settings.method == "sweep" else "update"]


def kernel_for(settings: Settings) -> Kernel:
    if settings.method == "mh":
        return Metropolis(False, (settings.tries or 1) > 1, tuple((settings.moves or {}).values()))
    kernels: dict[str, Kernel] = {"sweep": sweep_kernel, "gibbs": gibbs_kernel, "mh-paper": Metropolis(printed=True)}
    return kernels[settings.method]


def _tuned(path: PathLike) -> Any:
    text = decode(read_bytes(path), str(path))[0]
    try:
        values = dict(json.loads(text))
    except (ValueError, TypeError):
        values = {}
    check_format(values.get("format", TUNING_FORMAT), TUNING_FORMAT, path)
    if "move_probabilities" not in values:
        raise InputError(f"{path} is not JSON with move_probabilities, as tune writes it")
    return values["move_probabilities"]


def _mixtures(given: Any, names: Sequence[str]) -> np.ndarray:
    """(mixture, move), normalised."""
    if isinstance(given, os.PathLike) or (isinstance(given, str) and given.endswith(".json")):
        given = _tuned(given)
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


def chain_settings(settings: Settings) -> list[Any]:
    """What the kernel takes, for each chain."""
    given, names = settings.move_probabilities, move_names(settings)
    if settings.method not in ("mh", "mh-paper"):
        return [None] * (settings.chains or _CHAINS)
    tries = np.int32(settings.tries or 1)
    if callable(given):
        probabilities = evaluate(given, ChainState(*map(jax.numpy.asarray, (0.0, 0, 0, 0.0))))
        if np.isnan(probabilities).any():
            raise InputError(
                "the function for move_probabilities must give numbers that are not negative, and not all 0"
            )
        return [(as_rule(given), tries)] * (settings.chains or _CHAINS)
    default = [*PAPER_MIXTURES["high"], *[0.01] * (len(names) - len(MOVES))]
    mixtures = _mixtures(default if given is None else given, names)
    chains = settings.chains or (_CHAINS if len(mixtures) == 1 else len(mixtures))
    if len(mixtures) not in (1, chains):
        raise InputError(f"move_probabilities has {len(mixtures)} rows for {chains} chains")
    return [(as_rule(mixture), tries) for mixture in np.broadcast_to(mixtures, (chains, len(names)))]


def plan_for(problem: Problem, chains: int) -> Plan:
    """The default length is the same amount of work for every scene, until that would be too few sweeps."""
    settings, detections = problem.settings, problem.recording.detections
    # Sizes are rounded, so that similar scenes get the same plan and can be batched.
    size = 2 ** (np.ceil(2 * np.log2(len(detections.row) + len(detections.time) / 8 + 1)) / 2)
    samples = -(-(settings.samples or int(np.clip(3400 / size**0.5, 16, 96))) // chains)
    if settings.method in ("mh", "mh-paper"):
        iterations = settings.iterations or int(max(1_000_000, 100 * size))
        per_round = max(1, min(int(max(size / 2, 25)), iterations // 100))
    else:
        cost = size * (2 if problem.model.mode else 1)
        iterations, per_round = (
            settings.iterations or int(np.clip((1.8e6 if settings.method == "sweep" else 3e6) / cost, 150, 20_000)),
            1,
        )
    plan = Plan(iterations, per_round, samples, settings.anneal_from or _FIRST_HEAT[settings.method])
    if settings.method != "sweep":
        return plan
    return replace(plan, sharing=plan.first_heat < 1).growing_over(len(detections.time))


def _traces(plan: Plan, records: Sequence[Record]) -> pd.DataFrame:
    state, log_weight, tracks = np.concatenate([record.trace for record in records]).T
    return pd.DataFrame(
        {
            "chain": np.repeat(np.arange(len(records)), len(records[0].trace)),
            "iteration": np.minimum(state.astype(np.int64) * plan.per_round, plan.iterations),
            "log_weight": log_weight,
            "tracks": tracks.astype(np.int64),
            "kept": (state >= plan.kept.start) & (state < plan.kept.stop),
        }
    )


def job_for(problem: Problem, settings: Sequence[Any], records: Sequence[Record]) -> Job:
    chains = zip(settings, records, strict=True)
    return Job(problem.scene, [Chain(chain_seed(problem.settings.seed, i), *chain) for i, chain in enumerate(chains)])


def chain_findings(problem: Problem, plan: Plan, records: Sequence[Record], seconds: float) -> Findings:
    """If the run stopped before any sample was kept, the chains' present states stand in for them."""
    stuck = stuck_chains(plan, records)
    sound = [record for i, record in enumerate(records) if i not in stuck]
    links = link_probabilities(sound)
    diagnostics, doubt = diagnose(plan, records, links)
    samples = [sample for record in sound for sample in record.stored] or [record.current for record in sound]
    counts = np.sum([record.moves for record in records], axis=0).T.tolist()
    names = ("proposals", "acceptances", "links_changed")
    moves = {
        move: dict(zip(names, own, strict=True)) for move, own in zip(move_names(problem.settings), counts, strict=True)
    }
    cut_short = records[0].seen <= plan.rounds
    return Findings(
        best=max(records, key=lambda record: record.best_log_weight).best,
        seconds=seconds,
        iterations=min((records[0].seen - 1) * plan.per_round, plan.iterations),
        chains=len(records),
        cut_short=cut_short,
        hypotheses=samples,
        links=links.probability,
        link_errors=links.error,
        samples=samples,
        traces=_traces(plan, records),
        summary={"diagnostics": diagnostics, "moves": moves},
        doubts=[doubt] if doubt and not cut_short else [],
    )

"""What runs achieve on one recording at equal work, each with its own move probabilities."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jtpmbm._base.arrays.devices import Pool, chosen, cores
from jtpmbm._inference.chains.effort import ADAPTIVE
from jtpmbm._inference.chains.plan import Plan
from jtpmbm._inference.chains.progress import asking
from jtpmbm._inference.chains.record import Record
from jtpmbm._inference.chains.runner import Chain, Job, chain_seed, run_chains
from jtpmbm._inference.samplers.paper.mixture import schedule
from jtpmbm._inference.samplers.paper.tally import USUAL_WORK
from jtpmbm._inference.samplers.sweep.passes import sweep_kernel
from jtpmbm._posterior.association import all_clutter
from jtpmbm._posterior.scene import Scene
from jtpmbm._tracking.methods.mh import MH
from jtpmbm._tracking.methods.mixed import MIXED
from jtpmbm._tracking.methods.problem import Problem

OUTCOMES = ("log_weight", "effective_samples")
_SWEEPS = 300
_WORK, _LEAST_WORK = 100, 10_000  # by default: for each detection, and in all


def pilots(scene: Scene, seed: int, count: int, samples: int = 1) -> tuple[list[Record], Any]:
    """Short chains of the sweep sampler, and their link probabilities."""
    chains = [Chain(chain_seed(seed, i), ADAPTIVE, Record.starting_at(all_clutter(scene).next)) for i in range(count)]
    run_chains(sweep_kernel, Plan(_SWEEPS, samples=samples, anneal_from=0.5), [Job(scene._replace(guide=None), chains)])
    records = [chain.record for chain in chains]
    return records, sum(record.links / record.kept for record in records) / count


class Course:
    """The start and the plan that `track` would use."""

    def __init__(self, problem: Problem) -> None:
        given = problem.settings
        usual = max(_WORK * len(problem.recording.detections.row), _LEAST_WORK)
        work = given.work or (USUAL_WORK * given.iterations if given.iterations else usual)
        self.problem = replace(problem, settings=replace(given, iterations=None, work=work))
        self.method = MIXED if given.method == MIXED.name else MH
        self.start = self.method.starting_points(self.problem, 1, asking()).codes[0]

    def _plan(self, problem: Problem) -> Plan:
        return replace(self.method.plan_for(problem, 1), samples=1, sharing=False)

    @cached_property
    def _links(self) -> Any:
        return pilots(self.problem.scene, self.problem.settings.seed, 4)[1]

    def _log_effective_samples(self, record: Record) -> float:
        """Return the log of how many independent samples would give link probabilities with this chain's error."""
        error = record.links / record.kept - self._links
        variance = self._links.sum() - self._links.power(2).sum()
        return float(np.log(variance + 1e-9) - np.log(error.power(2).sum() + 1e-9))

    def _run_mixed(self, chain: Chain) -> None:
        """Run one chain of sweeps and moves. Its share of sweeps sets how many it can make."""
        problem = replace(self.problem, settings=replace(self.problem.settings, move_probabilities=chain.settings))
        run_chains(MIXED.kernel(problem.settings), self._plan(problem), [Job(self.problem.scene, [chain])], threads=1)

    def outcomes(self, name: str, seeds: np.ndarray, schedules: Sequence[Any]) -> np.ndarray:
        problem = self.problem
        mixed = self.method is MIXED
        settings = [rows[0] if mixed else (schedule(rows), np.int32(1)) for rows in schedules]
        chains = [
            Chain(seed, setting, Record.starting_at(self.start)) for seed, setting in zip(seeds, settings, strict=True)
        ]
        if mixed:
            with Pool(cores()) as pool:
                list(pool.map(self._run_mixed, chains))
        else:
            devices = chosen(len(chains), MH.gpu_pays_from(problem))
            run_chains(
                MH.kernel(problem.settings), self._plan(problem), [Job(MH.scene(problem), chains)], devices=devices
            )
        records = (chain.record for chain in chains)
        return np.array(
            [
                record.best_log_weight if name == "log_weight" else self._log_effective_samples(record)
                for record in records
            ]
        )

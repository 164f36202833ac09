"""The methods that run Markov chains over associations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jtpmbm._base.arrays.devices import chosen
from jtpmbm._inference.chains.diagnostics import statistics_library
from jtpmbm._inference.chains.plan import Plan
from jtpmbm._inference.chains.progress import GoOn
from jtpmbm._inference.chains.record import Record
from jtpmbm._inference.chains.runner import Chain, Job, chain_seed, run_chains
from jtpmbm._inference.samplers.kernel import Kernel
from jtpmbm._posterior.scene import Scene
from jtpmbm._tracking.methods.findings import Findings
from jtpmbm._tracking.methods.method import Method
from jtpmbm._tracking.methods.problem import Problem
from jtpmbm._tracking.methods.resuming import Checkpoints
from jtpmbm._tracking.methods.samples import chain_findings
from jtpmbm._tracking.methods.settings import Settings
from jtpmbm._tracking.methods.starts import Starts, records_at, starting_points, usual_start

CHAINS = 4
_ENDING_SECONDS, _FEWEST_ENDING_ROUNDS = 1.0, 5  # which a stop can wait for; and which keep any samples
SAMPLING = ("chains", "iterations", "precision", "start", "hypotheses", "anneal_from", "samples")


def passes_for(work: float, problem: Problem, size: float) -> int:
    """Return as many passes over the scene as make this much work, until that would be too few."""
    return problem.settings.iterations or int(np.clip(work / (size * (2 if problem.model.mode else 1)), 150, 20_000))


def _no_settings(settings: Settings) -> list[Any]:
    return [None] * (settings.chains or CHAINS)


@dataclass(frozen=True, kw_only=True)
class Sampler(Method):
    """A kernel, and how its chains are run.

    Attributes:
        start: the default one, for these settings.
        scene: as the kernel needs it.
        plan: a chain's course, from the problem, its size in detections, and the doubt that its start leaves.
        chain_settings: what the kernel takes, for each chain.
        gpu_pays_from: so many chains for each core; None if the kernel has no form for a GPU on this problem.
        fixed_shapes: it has that form on a CPU too.
        informed: its sweeps rely on the beliefs, from whatever start.
    """

    resumable = True

    options: tuple[str, ...] = SAMPLING
    start: Callable[[Settings], str]
    scene: Callable[[Problem], Scene] = lambda problem: problem.scene
    kernel: Callable[[Settings], Kernel]
    plan: Callable[[Problem, float, float], Plan]
    move_names: Callable[[Settings], list[str]]
    chain_settings: Callable[[Settings], list[Any]] = _no_settings
    gpu_pays_from: Callable[[Problem], int | None] = lambda _: None
    fixed_shapes: bool = False
    informed: bool = False

    def check(self, settings: Settings) -> None:
        self.chain_settings(settings)

    def _counted_moves(self, problem: Problem) -> list[str]:
        own_times = problem.recording.detections.stamp is not None
        further = {"division": problem.model.division, "twins": own_times, "regrouping": problem.model.extent}
        return [*self.move_names(problem.settings), *(name for name, present in further.items() if present)]

    def plan_for(self, problem: Problem, chains: int, doubt: float = 1.0) -> Plan:
        detections = problem.recording.detections
        # Sizes are rounded, so that similar scenes get the same plan and can be batched.
        size = 2 ** (np.ceil(2 * np.log2(len(detections.row) + len(detections.time) / 8 + 1)) / 2)
        samples = problem.settings.samples or int(np.clip(3400 * (doubt / size) ** 0.5, 16, 96))
        return self.plan(problem, size, doubt).storing(-(-samples // chains))

    def starting_points(self, problem: Problem, chains: int, go_on: GoOn) -> Starts:
        if self.start(problem.settings) == "beliefs" and problem.fit_chains and problem.continues_fit:
            return Starts(problem.fit_chains.in_scene(problem.scene))
        usual = usual_start(problem.model, self.start(problem.settings))
        start = usual if problem.settings.start is None else problem.settings.start
        starts = starting_points(problem, start, chains, go_on)
        return starts._replace(believed=problem.believed_links) if self.informed else starts

    def run_together(
        self,
        problems: Sequence[Problem],
        plan: Plan,
        records: Sequence[Sequence[Record]],
        chain_settings: Sequence[Any],
        go_on: Callable[[int], bool],
        worker: int | None = None,
        wanted: Callable[[], bool] = lambda: True,
    ) -> list[Findings]:
        """Problems of one shape that differ in no setting but the seed.

        One of several workers, known by its number, keeps to one thread and one device.
        """
        settings = problems[0].settings
        jobs = []
        for problem, its in zip(problems, records, strict=True):
            seeds = [chain_seed(problem.settings.seed, i) for i in range(len(chain_settings))]
            jobs.append(Job(self.scene(problem), list(map(Chain, seeds, chain_settings, its))))
        double = settings.precision != "float32"
        devices = chosen(len(jobs) * len(chain_settings), self.gpu_pays_from(problems[0]))
        threads = None
        if worker is not None:
            devices = [devices[worker % len(devices)]]
            threads = 1
        seconds = run_chains(
            self.kernel(settings), plan, jobs, double=double, devices=devices, threads=threads,
            fixed_shapes=self.fixed_shapes, go_on=go_on, wanted=wanted,
        )  # fmt: skip
        all_findings = (
            chain_findings(self._counted_moves(problems[0]), plan, its, seconds / len(jobs)) for its in records
        )
        return [replace(findings, device=devices[0].platform) for findings in all_findings]

    def run(self, problem: Problem, go_on: GoOn, checkpoints: Checkpoints | None = None) -> Findings:
        chain_settings = self.chain_settings(problem.settings)
        resumed = checkpoints and checkpoints.resume(problem, self._counted_moves(problem))
        whole_start = True
        if resumed:
            plan, records = resumed
        else:
            starts = self.starting_points(problem, len(chain_settings), go_on)
            plan = self.plan_for(problem, len(chain_settings), starts.doubt)
            records = records_at(starts, len(chain_settings))
            whole_start = starts.whole

        def wanted() -> bool:
            return go_on("sampling", plan.extended(records[-1].extensions).share_done(max(records[-1].seen - 1, 0)))

        def between_chunks(rounds: int) -> bool:
            going = wanted()
            if checkpoints and whole_start and rounds < plan.extended(records[0].extensions).rounds:
                checkpoints.save(problem, plan, records, now=not going)
            return going

        go_on("compiling", 0.0)
        statistics_library()  # now, so that a stop need not wait for it
        before = records[0].seen
        findings = self.run_together([problem], plan, [records], chain_settings, between_chunks, wanted=wanted)[0]
        if not findings.cut_short or records[0].kept or records[0].seen == before or findings.chains < len(records):
            return findings
        return self._brought_to_an_end(problem, plan, records, findings, findings.seconds / (records[0].seen - before))

    def _brought_to_an_end(
        self, problem: Problem, plan: Plan, records: Sequence[Record], stopped: Findings, round_seconds: float
    ) -> Findings:
        """A burn-in's states are no samples of the posterior. So short chains go on from the best of them.

        The stopped chains stay as they are, and can be resumed.
        """
        rounds = min(records[0].seen, int(_ENDING_SECONDS / round_seconds))
        if rounds < _FEWEST_ENDING_ROUNDS:
            return stopped
        ending = Plan(rounds * plan.per_round, plan.per_round, plan.samples)
        copies = [Record(record.best, record.best, lesson=record.lesson) for record in records]
        settings = problem.settings
        findings = self.run_together([problem], ending, [copies], self.chain_settings(settings), lambda _: True)[0]
        best = max([*records, *copies], key=lambda record: record.best_log_weight).best
        names = "hypotheses", "links", "link_errors", "divisions", "samples", "sampled_chains"
        estimates = {name: getattr(findings, name) for name in names}
        return replace(stopped, best=best, seconds=stopped.seconds + findings.seconds, **estimates)

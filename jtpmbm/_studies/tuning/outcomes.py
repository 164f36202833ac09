"""What runs achieve on one recording at equal work, each with its own move probabilities."""

from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jtpmbm._base.arrays.devices import Pool, chosen, cores
from jtpmbm._base.arrays.draws import key_of
from jtpmbm._base.arrays.loops import on_cpu
from jtpmbm._base.arrays.promotion import usual_promotion
from jtpmbm._base.arrays.types import Stacked, Stream
from jtpmbm._inference.chains.batching import batched
from jtpmbm._inference.chains.lessons import ADAPTIVE, learned_choices
from jtpmbm._inference.chains.plan import Plan
from jtpmbm._inference.chains.progress import asking
from jtpmbm._inference.chains.record import Record
from jtpmbm._inference.chains.runner import Chain, Job, chain_seed, run_chains, stack
from jtpmbm._inference.samplers.mixed import Mixture
from jtpmbm._inference.samplers.paper.mh_kernel import Metropolis
from jtpmbm._inference.samplers.paper.mixture import schedule
from jtpmbm._inference.samplers.paper.tally import USUAL_WORK
from jtpmbm._inference.samplers.sweep.passes import sweep_kernel
from jtpmbm._posterior.association import Association, all_clutter, decode
from jtpmbm._posterior.forms import for_kernels
from jtpmbm._posterior.scene import Scene
from jtpmbm._studies.tuning.objective import rate_of
from jtpmbm._tracking.methods.mh import MH
from jtpmbm._tracking.methods.mixed import MIXED, MIXTURE, as_mixture
from jtpmbm._tracking.methods.problem import Problem
from jtpmbm._tracking.methods.starts import Starts, records_at

OUTCOMES = ("effective_samples", "log_weight")
TUNABLE = {method.name: method for method in (MH, MIXTURE, MIXED)}
_SWEEPS, _STARTS, _CHAINS = 300, 8, 4  # so many chains give a start each, and a trial takes so many of those
_WORK, _LEAST_WORK = 100, 10_000  # by default: for each detection, and in all
_BOUNDS = 1e-12, 1e3  # of the samples for a unit of work, which is 0 or not finite where no link is in doubt


@cache
def _log_rates(kernel: Mixture | Metropolis) -> Any:
    @usual_promotion()
    def log_rate(seed: Stream, rows: Any, scene: Scene, starts: Stacked[Association], work: Any) -> Any:
        first, second = jax.random.split(key_of(seed))
        taken = jax.random.permutation(first, _STARTS)[:_CHAINS]
        rate = rate_of(kernel, second, scene, jax.tree.map(lambda leaf: leaf[taken], starts), schedule(rows), work)
        return jnp.log(jnp.clip(jnp.nan_to_num(rate), *_BOUNDS))

    return batched(log_rate, (0, 0, None, None, None))


class Course:
    """One recording, and the method whose p(c) is tried on it."""

    def __init__(self, problem: Problem) -> None:
        given = problem.settings
        usual = max(_WORK * len(problem.recording.detections.row), _LEAST_WORK)
        work = given.work or (USUAL_WORK * given.iterations if given.iterations else usual)
        self.problem = replace(problem, settings=replace(given, iterations=None, work=work))
        self.method = TUNABLE[given.method]

    @cached_property
    def _pilots(self) -> list[Record]:
        """Chains that each end at an independent sample of the posterior, and learn on the way where to look."""
        problem = self.problem
        start = all_clutter(problem.scene).next
        records = records_at(Starts([start], believed=problem.believed_links), _STARTS)
        chains = [Chain(chain_seed(problem.settings.seed, i), ADAPTIVE, record) for i, record in enumerate(records)]
        plan = Plan(_SWEEPS, anneal_from=0.5, focused=True, burn_in=_SWEEPS // 2, cooling=0).grown()
        run_chains(sweep_kernel, plan, [Job(problem.scene, chains)])
        return records

    @cached_property
    def _samples(self) -> Stacked[Association]:
        return stack([decode(self.problem.scene, record.stored[0]) for record in self._pilots])

    @cached_property
    def _scene(self) -> Scene:
        """As `track` has it after the burn-in."""
        scene = self.method.scene(self.problem)
        if self.method is not MIXTURE:
            return scene
        return scene._replace(choices=learned_choices(self._pilots[0].lesson, len(scene.row), scene.detections))

    @cached_property
    def _start(self) -> Any:
        """That of `track`."""
        return self.method.starting_points(self.problem, 1, asking()).codes[0]

    def _log_rates(self, seeds: np.ndarray, schedules: np.ndarray) -> np.ndarray:
        problem = self.problem
        moves = tuple((problem.settings.moves or {}).values())
        kernel = Metropolis(moves=moves) if self.method is MH else Mixture(moves)
        rows = as_mixture(schedules) if self.method is MIXED else schedules
        given = self._scene, self._samples, np.float64(problem.settings.work)
        with jax.default_device(chosen(len(seeds) * _CHAINS, self.method.gpu_pays_from(problem))[0]):
            return np.asarray(_log_rates(kernel)(seeds, rows, for_kernels(given[0], not on_cpu()), *given[1:]))

    def _run(self, problem: Problem, chains: list[Chain], **options: Any) -> None:
        plan = replace(self.method.plan_for(problem, 1), samples=1, sharing=False, focused=False)
        run_chains(
            self.method.kernel(problem.settings), plan, [Job(self.method.scene(self.problem), chains)], **options
        )

    def _best_log_weights(self, seeds: np.ndarray, schedules: np.ndarray) -> np.ndarray:
        given = [rows[0] if self.method is MIXED else schedule(rows) for rows in schedules]
        problems = [replace(self.problem, settings=replace(self.problem.settings, move_probabilities=p)) for p in given]
        chains = [
            Chain(seed, self.method.chain_settings(problem.settings)[0], Record.starting_at(self._start))
            for seed, problem in zip(seeds, problems, strict=True)
        ]
        if self.method is MH:
            self._run(self.problem, chains, devices=chosen(len(chains), MH.gpu_pays_from(self.problem)))
        else:  # A chain's share of sweeps sets how many it can make.
            with Pool(cores()) as pool:
                list(pool.map(lambda problem, chain: self._run(problem, [chain], threads=1), problems, chains))
        return np.array([chain.record.best_log_weight for chain in chains])

    def outcomes(self, name: str, seeds: np.ndarray, schedules: np.ndarray) -> np.ndarray:
        """Return the objective for each seed and its (knot, move) probabilities."""
        return (self._best_log_weights if name == "log_weight" else self._log_rates)(seeds, schedules)

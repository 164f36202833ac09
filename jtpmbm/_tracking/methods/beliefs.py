"""The method beliefs: belief propagation alone, with no random numbers and nothing to compile."""

import time
from collections.abc import Collection
from dataclasses import dataclass, replace

from scipy.sparse import csr_array

from jtpmbm._base.checks.errors import log
from jtpmbm._fitting.given import Given
from jtpmbm._inference.chains.progress import GoOn
from jtpmbm._inference.estimates.believed import believed_hypothesis, believed_kinds
from jtpmbm._model.toml import ModelLike
from jtpmbm._tracking.methods.filters import clock_after_set_up
from jtpmbm._tracking.methods.findings import Findings
from jtpmbm._tracking.methods.method import Method
from jtpmbm._tracking.methods.problem import Problem
from jtpmbm._tracking.methods.resuming import Checkpoints


@dataclass(frozen=True, kw_only=True)
class BeliefPropagation(Method):
    def read_given(
        self, model: ModelLike | None, features: Collection[str] | str | None = None, divide: bool = False
    ) -> Given:
        return replace(super().read_given(model, features, divide), may_sample=False)

    def run(self, problem: Problem, go_on: GoOn, checkpoints: Checkpoints | None = None) -> Findings:
        began = clock_after_set_up(problem)
        web, rounds, finished = problem.beliefs(go_on)
        log.info("these probabilities are approximate, and tend to be too sure; the default method samples exact ones")
        return Findings(
            best=believed_hypothesis(web, problem.scene),
            seconds=time.perf_counter() - began,
            iterations=rounds,
            cut_short=not finished,
            divisions=None if web.beliefs.divided is None else csr_array(web.divisions),
            kinds=believed_kinds(web, problem.scene),
            summary={"approximate": True, "log_normaliser": float(web.beliefs.log_normaliser)},
        )


BELIEFS = BeliefPropagation(name="beliefs", options=())

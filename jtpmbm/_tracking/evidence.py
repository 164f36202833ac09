"""The evidence for a model."""

from typing import NamedTuple

import jax
import numpy as np

from jtpmbm._base.arrays.devices import Pool, cores, on_host
from jtpmbm._base.arrays.promotion import in_precision
from jtpmbm._base.checks import limits
from jtpmbm._base.checks.errors import InputError, warn
from jtpmbm._base.checks.options import whole
from jtpmbm._inference.chains.progress import GoOn, Progress, asking
from jtpmbm._inference.chains.slices import AbandonedError
from jtpmbm._inference.evidence.modes import log_weight_of_links
from jtpmbm._inference.evidence.pulling import Itinerary, integrated
from jtpmbm._io.reading.columns import Columns
from jtpmbm._io.reading.sources import TableLike
from jtpmbm._model.toml import ModelLike, read_model
from jtpmbm._posterior.forms import for_kernels
from jtpmbm._posterior.weights import log_empty
from jtpmbm._tracking.methods.beliefs import BELIEFS
from jtpmbm._tracking.methods.problem import Problem
from jtpmbm._tracking.methods.settings import PruningLike, Settings
from jtpmbm._tracking.methods.sweep import SWEEP
from jtpmbm._tracking.reading import read_under

_WORK, _SWEEP_BOUNDS = 2e6, (300, 40_000)  # detections times sweeps, for each chain
_FEWEST_NODES, _MORE_NODES = 8, 6


class Evidence(NamedTuple):
    """An estimate of log p(detections | model).

    Attributes:
        value: that logarithm. It depends on the units of the coordinates, so compare it on one table only.
        error: its standard error, from the spread between the chains. It is infinite where the value is the
            beliefs' estimate: with an extent or a filter, or after a stop.
        log_normaliser: the log of the sum of all hypotheses' weights, with the same error.
    """

    value: float
    error: float
    log_normaliser: float


def _believed(problem: Problem, go_on: GoOn, when: str) -> Evidence:
    """Return the beliefs' estimate, with a warning that says `when` it stands in for the chains'."""
    warn(f"{when} the evidence is the beliefs' estimate, which is rough and has no known error")
    log_normaliser = float(problem.beliefs(go_on).web.beliefs.log_normaliser)
    return Evidence(log_normaliser + float(log_empty(problem.scene, problem.model)), np.inf, log_normaliser)


@on_host()
def _sampled(problem: Problem, chains: int, sweeps: int, go_on: GoOn) -> Evidence:
    """Return the mean of the chains' estimates. A stop raises `AbandonedError`, since part of an integral is none."""
    scene = problem.scene
    findings = SWEEP.run(problem, go_on)
    finished = list[float]()
    if findings.cut_short:
        raise AbandonedError

    def done(share: float) -> None:
        finished.append(share)
        if not go_on("integrating", min(sum(finished) / chains, 1.0)):
            raise AbandonedError

    def estimate(chain: int, rng: np.random.Generator) -> float:
        done(0.0)
        itinerary = Itinerary(nodes=_FEWEST_NODES + chain // 2 % _MORE_NODES, tightening=chain % 2 == 0, sweeps=sweeps)
        start = findings.samples[chain * len(findings.samples) // chains]
        target, log_ratio = integrated(placed, start, itinerary, rng, done)
        return log_weight_of_links(scene, target, rng) + log_ratio

    with in_precision():
        placed = jax.device_put(for_kernels(scene))
    with Pool(cores()) as pool:
        estimates = list(pool.map(estimate, range(chains), np.random.default_rng(problem.settings.seed).spawn(chains)))
    if not findings.summary["diagnostics"]["chains_agree"]:
        warn("the chains mix slowly on these detections, so the evidence may be too low by more than its error")
    mean = float(np.mean(estimates))
    error = float(np.std(estimates, ddof=1) / chains**0.5)
    return Evidence(value=mean + float(log_empty(scene, problem.model)), error=error, log_normaliser=mean)


def log_evidence(
    detections: TableLike,
    model: ModelLike,
    *,
    chains: int = 12,
    iterations: int | None = None,
    seed: int = 0,
    columns: Columns = None,
    group: str | None = None,
    pruning: PruningLike | None = None,
    progress: Progress = None,
) -> Evidence:
    """How likely the detections are under a whole model, whatever their association. Compare models by it.

    Args:
        chains: at least 4. Each gives an estimate of its own.
        iterations: the sweeps of each; by default more for a smaller scene. Four times as many halve the error.
        progress: called with a stage and the share of it that is done. If it returns False, the work stops, and
            the result is a rough estimate with an infinite error.
    """
    chains = whole("chains", chains, 4, limits.CHAINS)
    model = read_model(model)
    if model.flow is not None:
        raise InputError("a model with [flow] has no evidence, since the flow is read from the detections themselves")
    method = BELIEFS if model._is_filtered else SWEEP
    problem = method.problem(read_under(model, detections, columns, group), model, Settings(seed=seed, pruning=pruning))
    go_on = asking(progress)
    usual = int(np.clip(_WORK / max(int(problem.scene.detections), 1), *_SWEEP_BOUNDS))
    sweeps = usual if iterations is None else whole("iterations", iterations, 1, limits.ITERATIONS)
    if model.extent is not None or model._is_filtered:
        return _believed(problem, go_on, "with [extent], [filter] or a nonlinear model")
    try:
        return _sampled(problem, chains, sweeps, go_on)
    except AbandonedError:
        return _believed(problem, go_on, "after a stop")

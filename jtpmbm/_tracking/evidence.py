"""The evidence for a model."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jtpmbm._arrays.devices import Pool, cores, on_host
from jtpmbm._arrays.promotion import in_precision
from jtpmbm._checks import limits
from jtpmbm._checks.errors import InputError, warn
from jtpmbm._checks.options import whole
from jtpmbm._evidence.modes import log_weight_of_links
from jtpmbm._evidence.pulling import Itinerary, integrated
from jtpmbm._files.columns import Columns
from jtpmbm._files.recording import read_under
from jtpmbm._files.sources import TableLike
from jtpmbm._files.toml import ModelLike, read_model
from jtpmbm._hypotheses.scene import for_kernels
from jtpmbm._hypotheses.weights import log_empty
from jtpmbm._methods.beliefs import BELIEFS
from jtpmbm._methods.settings import PruningLike, Settings
from jtpmbm._methods.sweep import SWEEP

_WORK, _SWEEP_BOUNDS = 2e6, (300, 40_000)  # detections times sweeps, for each chain
_FEWEST_NODES, _MORE_NODES = 8, 6


class Evidence(NamedTuple):
    """An estimate of log p(detections | model).

    Attributes:
        value: that logarithm. It depends on the units of the coordinates, so compare it on one table only.
        error: its standard error, from the spread between the chains. It is infinite with an extent or a filter.
        log_normaliser: the log of the sum of all hypotheses' weights, with the same error.
    """

    value: float
    error: float
    log_normaliser: float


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
    progress: Callable[[str, float], object] | None = None,
) -> Evidence:
    """How likely the detections are under a whole model, whatever their association. Compare models by it.

    Args:
        chains: at least 4. Each gives an estimate of its own.
        iterations: the sweeps of each; by default more for a smaller scene. Four times as many halve the error.
        progress: is told the stage and the share of it that is done.
    """
    chains, model = whole("chains", chains, 4, limits.CHAINS), read_model(model)
    if model.flow is not None:
        raise InputError("a model with [flow] has no evidence, since the flow is read from the detections themselves")
    method = BELIEFS if model._is_filtered else SWEEP
    problem = method.problem(read_under(model, detections, columns, group), model, Settings(seed=seed, pruning=pruning))
    scene, finished, tell = problem.scene, list[float](), progress or (lambda *_: None)
    usual = int(np.clip(_WORK / max(int(scene.detections), 1), *_SWEEP_BOUNDS))
    sweeps = usual if iterations is None else whole("iterations", iterations, 1, limits.ITERATIONS)

    def go_on(stage: str, share: float) -> bool:
        tell(stage, share)
        return True

    def done(share: float) -> None:
        finished.append(share)
        tell("integrating", min(sum(finished) / chains, 1.0))

    def estimate(chain: int, rng: np.random.Generator) -> float:
        itinerary = Itinerary(nodes=_FEWEST_NODES + chain // 2 % _MORE_NODES, tightening=chain % 2 == 0, sweeps=sweeps)
        start = findings.samples[chain * len(findings.samples) // chains]
        target, log_ratio = integrated(placed, start, itinerary, rng, done)
        return log_weight_of_links(scene, target, rng) + log_ratio

    if model.extent is not None or model._is_filtered:
        warn(
            "with [extent], [filter] or a nonlinear model the evidence is the beliefs' estimate, "
            "which is rough and has no known error"
        )
        log_normaliser = float(problem.beliefs(go_on).web.beliefs.log_normaliser)
        return Evidence(log_normaliser + float(log_empty(scene, model)), np.inf, log_normaliser)
    with on_host():
        findings = SWEEP.run(problem, go_on)
        with in_precision():
            placed = jax.device_put(for_kernels(scene))
        with Pool(cores()) as pool:
            estimates = list(pool.map(estimate, range(chains), np.random.default_rng(seed).spawn(chains)))
    if not findings.summary["diagnostics"]["chains_agree"]:
        warn("the chains mix slowly on these detections, so the evidence may be too low by more than its error")
    mean, error = float(np.mean(estimates)), float(np.std(estimates, ddof=1) / chains**0.5)
    return Evidence(value=mean + float(log_empty(scene, model)), error=error, log_normaliser=mean)

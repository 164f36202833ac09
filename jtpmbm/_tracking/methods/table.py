"""The methods by name. A new one is a file with its record, and an entry here."""

from dataclasses import replace
from typing import Any, NamedTuple

from jtpmbm._base.checks import limits
from jtpmbm._base.checks.errors import log, warn
from jtpmbm._base.checks.options import one_of
from jtpmbm._model.model import Model
from jtpmbm._tracking.methods.beliefs import BELIEFS
from jtpmbm._tracking.methods.filters import TPMBM_DD, TPMBM_MURTY
from jtpmbm._tracking.methods.gibbs import GIBBS
from jtpmbm._tracking.methods.labelled import TMBM01_GIBBS, TMBM01_MURTY
from jtpmbm._tracking.methods.method import Method
from jtpmbm._tracking.methods.mh import MH, MH_PAPER
from jtpmbm._tracking.methods.mixed import MIXED, MIXTURE
from jtpmbm._tracking.methods.settings import Settings
from jtpmbm._tracking.methods.sweep import PARALLEL_SWEEP, SWEEP

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        SWEEP,
        BELIEFS,
        PARALLEL_SWEEP,
        MIXTURE,
        MIXED,
        MH,
        MH_PAPER,
        GIBBS,
        TPMBM_MURTY,
        TPMBM_DD,
        TMBM01_MURTY,
        TMBM01_GIBBS,
    )
}
GPU_METHODS = PARALLEL_SWEEP.name, MH.name, MH_PAPER.name


class Configured(NamedTuple):
    method: Method
    settings: Settings  # without those that the method does not take
    complaint: str | None  # about those


def method_named(name: object) -> Method:
    return METHODS[one_of("method", name, METHODS)]


def configure(method: str, **options: Any) -> Configured:
    chosen = method_named(method)
    settings = Settings(method=method, **options)
    idle: dict[str, Any] = dict.fromkeys(name for name in settings.given_options if name not in chosen.options)
    complaint = f"the method {method} does not use {' or '.join(idle)}" if idle else None
    return Configured(method=chosen, settings=replace(settings, **idle), complaint=complaint)


def suited(method: Method, settings: Settings, model: Model, detections: int) -> tuple[Method, Settings]:
    """Return mh in place of the default method on the general path. A sweep stands for a move at each detection."""
    if method is not SWEEP or not model._is_filtered:
        return method, settings
    log.info("sampling by mh, since a sweep cannot use [filter] or a nonlinear model")
    if settings.link_error is not None:
        warn("link_error is not used with [filter] or a nonlinear model")
    moves = settings.iterations and min(settings.iterations * max(detections, 1), limits.ITERATIONS)
    return MH, replace(settings, method=MH.name, iterations=moves, link_error=None)

"""Offline multi-object tracking by MCMC over the trajectory PMBM posterior.

The names here and in `jtpmbm.kernels` are the public API. Everything else may change.
"""

from jtpmbm._base.checks.importing import without_collection as _without_collection

with _without_collection():
    from jtpmbm._base.checks.errors import InputError, TrackingWarning
    from jtpmbm._io.scoring import Score, score
    from jtpmbm._io.simulating import Simulation, simulate
    from jtpmbm._model.birth import GaussianBirth, UniformBirth
    from jtpmbm._model.clutter import Clutter
    from jtpmbm._model.division import Division
    from jtpmbm._model.edge import Edge
    from jtpmbm._model.extent import Extent
    from jtpmbm._model.features.classes import ClassFeature
    from jtpmbm._model.features.continuous import ContinuousFeature
    from jtpmbm._model.features.score import ScoreFeature
    from jtpmbm._model.filters.extended import ExtendedFilter
    from jtpmbm._model.filters.filter import Filter
    from jtpmbm._model.flow import Flow
    from jtpmbm._model.model import Model, Scans
    from jtpmbm._model.motions.constant_velocity import ConstantVelocity
    from jtpmbm._model.motions.linear import LinearMotion
    from jtpmbm._model.motions.mode import Mode
    from jtpmbm._model.motions.motion import Motion
    from jtpmbm._model.motions.nonlinear import CoordinatedTurn, NonlinearMotion
    from jtpmbm._model.motions.random_walk import RandomWalk
    from jtpmbm._model.part import Scale
    from jtpmbm._model.reports import Reports
    from jtpmbm._model.sensors.bearing import BearingSensor
    from jtpmbm._model.sensors.linear import LinearSensor
    from jtpmbm._model.sensors.nonlinear import NonlinearSensor
    from jtpmbm._model.sensors.position import PositionSensor
    from jtpmbm._model.sensors.range_bearing import RangeBearingSensor
    from jtpmbm._model.sensors.sensor import Measurement, Sensor
    from jtpmbm._model.source import Source
    from jtpmbm._model.toml import read_model, write_model
    from jtpmbm._posterior.pruning import Pruning
    from jtpmbm._studies.sweeps.study import sweep
    from jtpmbm._studies.sweeps.tables import SweepResult
    from jtpmbm._studies.tuning.tune import Tuning, tune
    from jtpmbm._tracking.correct import correct
    from jtpmbm._tracking.evidence import Evidence, log_evidence
    from jtpmbm._tracking.fit import fit
    from jtpmbm._tracking.posterior import Posterior
    from jtpmbm._tracking.result import Result
    from jtpmbm._tracking.track import track

__all__ = [
    "BearingSensor",
    "ClassFeature",
    "Clutter",
    "ConstantVelocity",
    "ContinuousFeature",
    "CoordinatedTurn",
    "Division",
    "Edge",
    "Evidence",
    "ExtendedFilter",
    "Extent",
    "Filter",
    "Flow",
    "GaussianBirth",
    "InputError",
    "LinearMotion",
    "LinearSensor",
    "Measurement",
    "Mode",
    "Model",
    "Motion",
    "NonlinearMotion",
    "NonlinearSensor",
    "PositionSensor",
    "Posterior",
    "Pruning",
    "RandomWalk",
    "RangeBearingSensor",
    "Reports",
    "Result",
    "Scale",
    "Scans",
    "Score",
    "ScoreFeature",
    "Sensor",
    "Simulation",
    "Source",
    "SweepResult",
    "TrackingWarning",
    "Tuning",
    "UniformBirth",
    "correct",
    "fit",
    "log_evidence",
    "read_model",
    "score",
    "simulate",
    "sweep",
    "track",
    "tune",
    "write_model",
]

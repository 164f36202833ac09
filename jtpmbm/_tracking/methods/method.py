"""What every method offers."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import ClassVar

from jtpmbm._base.checks.errors import InputError
from jtpmbm._fitting.given import Given, read_given
from jtpmbm._inference.chains.progress import GoOn
from jtpmbm._io.reading.recording import Recording
from jtpmbm._model.combinations import METHOD_REACH, Reach, Trait
from jtpmbm._model.model import Model
from jtpmbm._model.sensors.nonlinear import NonlinearSensor
from jtpmbm._model.toml import ModelLike
from jtpmbm._tracking.methods.findings import Findings
from jtpmbm._tracking.methods.problem import Problem
from jtpmbm._tracking.methods.resuming import Checkpoints
from jtpmbm._tracking.methods.settings import Settings


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A way of solving a problem.

    Attributes:
        options: the settings that it takes, besides the estimator, the seed, the pruning and the capacity.
        study_options: its defaults in a study, where they differ.
    """

    resumable: ClassVar[bool] = False

    name: str
    options: tuple[str, ...]
    study_options: tuple[tuple[str, int], ...] = ()

    @property
    def reach(self) -> Reach:
        return METHOD_REACH[self.name]

    def read_given(
        self, model: ModelLike | None, features: Collection[str] | str | None = None, divide: bool = False
    ) -> Given:
        """The model or its part, and what a fit may add to it."""
        textbook = not self.reach.takes(Trait.GHOSTS, Trait.OCCLUSION)
        one_motion = not self.reach.takes(Trait.MODES)
        given = read_given(model, textbook=textbook, one_motion=one_motion, features=features, divide=divide)
        self.reach.check(given.traits())
        return replace(given, may_add_extent=self.reach.takes(Trait.EXTENT))

    def problem(self, recording: Recording, model: Model, settings: Settings) -> Problem:
        if recording.placeless and not isinstance(model.sensor, NonlinearSensor):
            raise InputError(f'{recording.table.source} has bearings alone, which need sensor.kind = "bearing"')
        return Problem(recording, self.reach.admit(model, recording.detections), settings)

    def check(self, settings: Settings) -> None:  # noqa: B027
        """Raise now whatever a run would raise about these settings."""

    @abstractmethod
    def run(self, problem: Problem, go_on: GoOn, checkpoints: Checkpoints | None = None) -> Findings:
        """Run the method on the problem. Only a `resumable` method is given checkpoints."""

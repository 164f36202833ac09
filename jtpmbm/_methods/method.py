"""What every method offers."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from jtpmbm._chains.progress import GoOn
from jtpmbm._checks.errors import InputError
from jtpmbm._files.recording import Recording
from jtpmbm._files.toml import ModelLike
from jtpmbm._fitting.given import Given, read_given
from jtpmbm._methods.findings import Findings
from jtpmbm._methods.problem import Problem, beyond_a_filter
from jtpmbm._methods.resuming import Checkpoints
from jtpmbm._methods.settings import Settings
from jtpmbm._model.consistency import as_points, refuse_cell_parts, refuse_filtered
from jtpmbm._model.link_noise import with_one_motion
from jtpmbm._model.model import Model
from jtpmbm._model.sensors.nonlinear import NonlinearSensor


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A way of solving a problem.

    Attributes:
        options: the settings that it takes, besides the estimator, the seed, the pruning and the capacity.
        study_options: its defaults in a study, where they differ.
        takes_modes: if not, it warns and follows the model's one motion.
        takes_ghosts, takes_occlusion: if not, it refuses them, and a fit for it keeps to the textbook model.
        takes_cells: if not, it refuses [division], [flow] and [edge].
        takes_filters: if not, it refuses [filter] and nonlinear models.
        online: it takes one sensor's scans in turn, and so no groups, own times or user's link ratios.
    """

    resumable: ClassVar[bool] = False

    name: str
    options: tuple[str, ...]
    study_options: tuple[tuple[str, int], ...] = ()
    takes_modes: bool = True
    takes_ghosts: bool = True
    takes_occlusion: bool = True
    takes_cells: bool = False
    takes_filters: bool = False
    online: bool = False

    def _check_cells(self, parts: Sequence[str]) -> None:
        refuse_cell_parts(() if self.takes_cells else parts, f"the method {self.name}")

    def read_given(
        self, model: ModelLike | None, features: Collection[str] | str | None = None, divide: bool = False
    ) -> Given:
        """The model or its part, and what a fit may add to it."""
        textbook = not (self.takes_ghosts and self.takes_occlusion)
        given = read_given(model, textbook=textbook, one_motion=not self.takes_modes, features=features, divide=divide)
        self._check_cells(given.cell_parts)
        return replace(given, may_add_extent=not (self.online or textbook))

    def problem(self, recording: Recording, model: Model, settings: Settings) -> Problem:
        who = f"the method {self.name}"
        self._check_cells(model._cell_parts)
        if not self.takes_filters:
            refuse_filtered(model, who)
        if not self.takes_occlusion and model.sensor.occlusion_probability is not None:
            raise InputError(f"{who} cannot use sensor.occlusion_probability; give a model without it")
        if not self.takes_ghosts and model.ghost:
            raise InputError(f"{who} cannot use ghosts; give a model without [[ghost]]")
        model = model if self.takes_modes else with_one_motion(model, who)
        if recording.placeless and not isinstance(model.sensor, NonlinearSensor):
            raise InputError(f'{recording.table.source} has bearings alone, which need sensor.kind = "bearing"')
        model = as_points(model, who) if self.online else model
        if self.online and (what := beyond_a_filter(recording.detections, model)):
            raise InputError(f"{who} cannot use {what}; use the method sweep")
        return Problem(recording, model, settings)

    def check(self, settings: Settings) -> None:  # noqa: B027
        """Raise now whatever a run would raise about these settings."""

    @abstractmethod
    def run(self, problem: Problem, go_on: GoOn, checkpoints: Checkpoints | None = None) -> Findings:
        """Run the method on the problem. Only a `resumable` method is given checkpoints."""

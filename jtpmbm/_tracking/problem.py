"""What every method starts from."""

from dataclasses import dataclass
from functools import cached_property

from jtpmbm._files.recording import Recording
from jtpmbm._hypotheses.scene import Scene, build_scene
from jtpmbm._model.model import Model
from jtpmbm._model.modes import without_modes
from jtpmbm._tracking.settings import CHAIN_METHODS, Settings


@dataclass(frozen=True)
class Problem:
    recording: Recording
    model: Model
    settings: Settings

    def __post_init__(self) -> None:
        if self.settings.method not in CHAIN_METHODS:
            object.__setattr__(self, "model", without_modes(self.model, f"the method {self.settings.method}"))

    @cached_property
    def scene(self) -> Scene:
        return build_scene(self.recording.detections, self.model, self.settings.pruning)

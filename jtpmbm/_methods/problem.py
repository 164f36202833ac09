"""What every method starts from."""

from dataclasses import dataclass
from functools import cached_property

from jtpmbm._files.recording import Recording
from jtpmbm._hypotheses.scene import Scene, build_scene
from jtpmbm._methods.settings import Settings
from jtpmbm._model.model import Model


@dataclass(frozen=True)
class Problem:
    recording: Recording
    model: Model
    settings: Settings

    @cached_property
    def scene(self) -> Scene:
        return build_scene(self.recording.detections, self.model, self.settings.pruning)

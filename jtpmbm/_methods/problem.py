"""What every method starts from."""

from dataclasses import dataclass, field
from functools import cached_property, partial

from scipy.sparse import csr_array

from jtpmbm._beliefs.growing import Believed, believe
from jtpmbm._chains.progress import GoOn, asking
from jtpmbm._estimates.believed import believed_links
from jtpmbm._files.recording import Recording
from jtpmbm._fitting.sampled import FitChains
from jtpmbm._hypotheses.guide import guide_to
from jtpmbm._hypotheses.scene import Scene, build_scene
from jtpmbm._methods.settings import Settings
from jtpmbm._model.detections import Detections
from jtpmbm._model.jolts import shifting
from jtpmbm._model.model import Model


@dataclass(frozen=True)
class Problem:
    recording: Recording
    model: Model
    settings: Settings
    fit_chains: FitChains | None = None
    _links: list[csr_array] = field(default_factory=list, init=False)  # of the latest beliefs, if any

    @cached_property
    def scene(self) -> Scene:
        return build_scene(self.recording.detections, self.model, self.settings.pruning, self.settings.capacity)

    @property
    def continues_fit(self) -> bool:
        """Whether the fit has left a chain for each one that is wanted, and no other start was asked for."""
        left = len(self.fit_chains.codes) if self.fit_chains else 0
        return self.settings.start is None and left >= (self.settings.chains or 1)

    def beliefs(self, go_on: GoOn) -> Believed:
        found = believe(self.scene, self.model, partial(go_on, "linking"))
        self._links[:] = [believed_links(found.web)]
        return found

    @cached_property
    def guided_scene(self) -> Scene:
        """Any beliefs will do as a guide, so those that gave the start are used again."""
        if not self._links:
            self.beliefs(asking())
        links = self._links[0].tocoo()
        return self.scene._replace(guide=guide_to(len(self.scene.row), links.row, links.col, links.data))


def beyond_a_filter(detections: Detections, model: Model) -> str | None:
    """What the filters cannot follow here, if anything."""
    found = {
        "a time for each detection (see scans.own_times)": detections.stamp is not None,
        "several sensors": model.source,
        "feature.shift_std": shifting(model),
        "groups": detections.group is not None,
        "link_log_ratio": detections.link_log_ratio,
    }
    return next((what for what, present in found.items() if present), None)

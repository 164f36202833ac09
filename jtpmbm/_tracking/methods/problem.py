"""What every method starts from."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from scipy.sparse import csr_array

from jtpmbm._base.checks.errors import InputError
from jtpmbm._fitting.sampled import FitChains
from jtpmbm._inference.beliefs.clustering import scene_of_clusters
from jtpmbm._inference.beliefs.flow import FLOW_ROUNDS, believe_with_flow
from jtpmbm._inference.beliefs.growing import Believed, Web, believe
from jtpmbm._inference.chains.progress import GoOn, asking
from jtpmbm._inference.estimates.believed import links_of_leads
from jtpmbm._io.reading.recording import Recording
from jtpmbm._model.model import Model
from jtpmbm._model.offsets import corrected
from jtpmbm._posterior.building import build_scene
from jtpmbm._posterior.choices import RoughLinks
from jtpmbm._posterior.filtered_scene import filtered_scene
from jtpmbm._posterior.pruning import Pruning
from jtpmbm._posterior.scene import Scene
from jtpmbm._tracking.methods.earlier import Earlier
from jtpmbm._tracking.methods.settings import Settings


@dataclass(frozen=True)
class Problem:
    recording: Recording
    model: Model
    settings: Settings
    earlier: Earlier | None = field(default=None, kw_only=True)  # the result from which a corrected run goes on
    fit_chains: FitChains | None = None
    divide: bool = False  # whether lineages were asked for. The model has no division if the fit found none.
    _links: list[csr_array] = field(default_factory=list, init=False)  # of the beliefs, once any were found

    def __post_init__(self) -> None:
        if not self.recording.corrected:
            detections = corrected(self.recording.detections, self.model)
            object.__setattr__(self, "recording", replace(self.recording, detections=detections, corrected=True))

    def _built(self) -> Scene:
        if self.model._is_filtered:
            if self.settings.capacity is not None:
                raise InputError("a capacity cannot be used with [filter] or a nonlinear model")
            return filtered_scene(self.recording.detections, self.model, self.settings.pruning)
        return build_scene(self.recording.detections, self.model, self.settings.pruning, self.settings.capacity)

    @cached_property
    def _flowing(self) -> Web:
        """A flow is read from the beliefs, so those come with its scene."""
        return believe_with_flow(self._built(), self.model, self.settings.pruning or Pruning())

    @cached_property
    def scene(self) -> Scene:
        return self._flowing.scene if self.model.flow else self._built()

    @property
    def continues_fit(self) -> bool:
        """Whether the fit has left a chain for each one that is wanted, and no other start was asked for."""
        left = len(self.fit_chains.codes) if self.fit_chains else 0
        return self.settings.start is None and left >= (self.settings.chains or 1)

    def beliefs(self, go_on: GoOn) -> Believed:
        if self.model.flow:
            self._links[:] = [links_of_leads(self._flowing, self.scene)]
            return Believed(self._flowing, FLOW_ROUNDS, True)
        scene = self.scene
        pruning = self.settings.pruning or Pruning()
        weighed = scene_of_clusters(self.recording.detections, self.model, pruning) if scene.patches else scene
        beliefs = believe(weighed, self.model, partial(go_on, "linking"))
        self._links[:] = [links_of_leads(beliefs.web, scene)]
        return beliefs

    @property
    def believed_links(self) -> csr_array:
        """Any beliefs will do for a guide, so those that gave the start are used again."""
        if not self._links:
            self.beliefs(asking())
        return self._links[0]

    @cached_property
    def guided_scene(self) -> Scene:
        links = self.believed_links.tocoo()
        return self.scene._guided_by(RoughLinks(links.row, links.col, links.data))

"""A scene: detections and model together, as the padded arrays that every kernel takes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jtpmbm._base.arrays.promotion import in_force
from jtpmbm._base.arrays.types import (
    Array,
    Index,
    Ints,
    Scalar,
)
from jtpmbm._base.checks.errors import InputError
from jtpmbm._posterior.births import (
    BirthHypotheses,
    BirthPriors,
)
from jtpmbm._posterior.choices import Choices, RoughLinks, choices_of
from jtpmbm._posterior.divisions import Divisions
from jtpmbm._posterior.guide import Guide, guide_to
from jtpmbm._posterior.layout import NONE, Layout
from jtpmbm._posterior.neighbours import leaf_at
from jtpmbm._posterior.patches import Patches
from jtpmbm._posterior.pruning import Pruning
from jtpmbm._posterior.steps import Steps
from jtpmbm._posterior.widths import Widths


class Births(NamedTuple):
    """A Gaussian mixture for each detection: the state of an object that is first seen there."""

    hypotheses: BirthHypotheses
    first: Int[Array, " detection"]  # its first hypothesis; the next entry ends the range
    allowed: Bool[Array, " detection"]  # whether pruning lets it start a track
    log_probability: Float[Array, " birth"]  # given the detection
    promising_log_odds: Scalar  # of birth against standing alone, from which samplers always try a start
    search_length: Scalar  # how many times longer than usual they try it there, if such detections are few
    state: Float[Array, "birth entry block"]  # packed Gaussians
    ghost: Bool[Array, " birth"]
    log_prior: Float[Array, " birth"] | None = None  # see `log_birth_prior`; only where objects have an extent


def pool_of(births: Any) -> dict[str, Any]:
    """The fields of `Births`, or of a pytree in their form, that have an entry for each hypothesis."""
    return {name: getattr(births, name) for name in ("hypotheses", "log_probability", "state", "ghost", "log_prior")}


class Pruned(NamedTuple):
    """What decided which hypotheses a scene holds."""

    pruning: Pruning
    echo_std: Any  # of the model that it was built with


class Scene(NamedTuple):
    """Detections and model as padded JAX arrays. A pytree: scenes of equal shapes can be stacked for `vmap`.

    Its fields are private, except for its properties. Detections are stored in order of scan.
    """

    steps: Steps
    births: Births
    log_birth: Float[Array, " detection"]  # the intensity of first detections of objects, (15c)
    log_clutter: Float[Array, " detection"]  # that of false detections, over the sensor's ratio of object to clutter
    log_lone: Float[Array, " detection"]  # the weight of the block that holds it alone: clutter or an object
    widths: Widths | None = None  # only for the fixed-shape kernels
    priors: BirthPriors | None = None  # only for smoothing
    guide: Guide | None = None  # only for informed moves
    divisions: Divisions | None = None  # only where objects divide
    patches: Patches | None = None  # only where hypotheses have clusters
    companions: Int[Array, "detection earlier"] | None = None  # only where each detection has its own time
    pruned: Pruned | None = None  # only for `with_model`
    choices: Choices | None = None  # only for informed sweeps and ripples

    @property
    def layout(self) -> Layout:
        return self.steps.layout

    @property
    def _usable_layout(self) -> Layout:
        """JAX warns of arithmetic in float64 where that is not enabled."""
        return in_force(self.layout) if isinstance(self.layout.position, jax.Array) else self.layout

    @property
    def _log_unclaimed_clutter(self) -> Float[Array, " detection"]:
        """`log_clutter` as the model alone has it, whatever a person has claimed."""
        verdicts = self.layout.judged
        return self.log_clutter if verdicts is None else self.log_clutter - verdicts.claims.log_unreal

    def _on_layout(self, layout: Layout) -> "Scene":
        return self._replace(steps=self.steps._replace(timing=self.steps.timing._replace(layout=layout)))

    def _guided_by(self, links: RoughLinks) -> "Scene":
        return self._replace(
            guide=guide_to(len(self.row), links), choices=choices_of(len(self.row), self.detections, links)
        )

    def _refuse_filter(self, who: str) -> None:
        if self.steps.filtering is not None:
            raise InputError(f"{who} cannot use [filter] or a nonlinear model; use mh, and smoothed_tracks")

    def _refuse_extent(self, who: str) -> None:
        if self.patches is not None:
            raise InputError(f"{who} cannot use [extent]; leave that out of the model")

    def _refuse_untraceable(self, who: str) -> None:
        """Refuse what a search through the scans in fixed shapes cannot follow."""
        self._refuse_filter(who)
        self._refuse_extent(who)
        if self.layout.own_times is not None:
            raise InputError(f"{who} cannot use a time for each detection; start from the table and the model")

    @property
    def _widths(self) -> Widths:
        assert self.widths is not None
        return self.widths

    @property
    def _pruned(self) -> Pruned:
        assert self.pruned is not None
        return self.pruned

    @property
    def _divisions(self) -> Divisions:
        assert self.divisions is not None
        return self.divisions

    @property
    def _patches(self) -> Patches:
        assert self.patches is not None
        return self.patches

    @property
    def _choices(self) -> Choices:
        assert self.choices is not None
        return self.choices

    @property
    def _guide(self) -> Guide:
        assert self.guide is not None
        return self.guide

    @property
    def row(self) -> Int[Array, "... detection"]:
        """For each detection, its row in the table; -1 in the padding."""
        return self.layout.row

    @property
    def scan(self) -> Int[Array, "... detection"]:
        """For each detection, its scan, counted from 0."""
        return self.layout.scan

    @property
    def position(self) -> Float[Array, "... detection axis"]:
        """For each detection, its coordinates."""
        layout = self._usable_layout
        return layout.position + layout.origin[..., None, :]

    @property
    def time(self) -> Float[Array, " detection"]:
        """For each detection, its time since the first scan."""
        return self._usable_layout.time_of(np.arange(len(self.row)))

    @property
    def detections(self) -> Ints:
        """How many there are before the padding."""
        return self.layout.detections

    def near(self, position: Float[Array, " axis"], scan: Index) -> Int[Array, " neighbour"]:
        """Eight detections of this scan around this position, from a k-d tree; -1 where it has fewer, or is none."""
        layout = in_force(self.layout)
        low, high = (layout.first[jnp.clip(scan + i, 0, layout.scans)] for i in (0, 1))
        leaf = leaf_at(layout.neighbours, low, high, position - layout.origin)
        return jnp.where(low < high, layout.neighbours.nearest[leaf], NONE)

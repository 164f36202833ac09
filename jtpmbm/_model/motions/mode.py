"""One of several ways to move."""

from dataclasses import dataclass, field

from jax.tree_util import register_dataclass

from jtpmbm._model.keys import Distribution, Probability, Rows, Signed, Spread


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Mode:
    """One of several ways to move. An object draws its next mode at each of its detections.

    The values of a motion that are left out here are those of the model's `motion`, if that is of the same kind.

    Attributes:
        share: of the new objects.
        switching: the probability of each mode after this one. By default an object stays in it.
        kind: "random_walk" for diffusion, where the model's motion is constant velocity. It forgets the velocity.
        velocity_std: of objects born in this mode, in place of their birth component's. In a random walk, also of the
            velocity that an object leaves the mode with (default 0).
        turn_rate: radians in a unit of time, from x toward y.
    """

    share: Probability
    switching: Distribution = None
    kind: str | None = field(default=None, metadata={"static": True})
    noise_std: Spread = None
    wander_std: Spread = None
    velocity_std: Spread = None
    turn_rate: Signed = None
    transition: Rows = None
    noise_covariance: Rows = None


MOTION_KEYS = frozenset(Mode.__dataclass_fields__) - {"share", "switching", "kind"}

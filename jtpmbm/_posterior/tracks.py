"""The weight of a track, in the few operations from which every sampler and estimate builds it.

Cut a track anywhere, and its past is a *head* and its future a *tail*. They carry all that the weight needs.

    start(birth)              a head               close(detection)           a tail
    extend(head, detection)   a longer head        retreat(tail, detection)   a longer tail
    join(head, tail)          the rest of the weight, across a link
    meet(birth, tail)         the rest of the weight, where the tail is the whole track

An operation that makes a message also returns a log factor. A track's log weight is the sum of those along its head
and its tail, of the `join`, and of its birth's log intensity. Arguments may be arrays that broadcast together, in
NumPy or JAX. A `mode` is that of the link which the operation adds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jtpmbm._base.arrays.loops import computed_once, fetch, put, put_all
from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.sparse import take
from jtpmbm._base.arrays.types import Flag, Floats, Index, Indices, Ints, Packed, Scalars
from jtpmbm._base.gaussian import messages
from jtpmbm._base.gaussian.messages import Gaussian, Likelihood, pack, packed_length, unpack
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.lives import Life, followed, has_lives, life_of, log_life
from jtpmbm._posterior.scene import Scene

Once: TypeAlias = Callable[[Any], Any]
"""Returns its argument. A kernel on small arrays gives `computed_once`, to tell XLA which results to store."""


class Head(NamedTuple):
    """A track up to and with a detection, under one birth hypothesis."""

    detection: Any  # None in a table, where it is the place
    state: Packed  # the filtered Gaussian there
    mode: Indices | None  # in which it got there; only where there are modes
    birth: Indices | None  # only where it has a life
    life: Life | None


class Tail(NamedTuple):
    """A track from a detection on. It is empty where that is NONE."""

    detection: Any  # None in a table, where it is the place
    later: Packed  # the likelihood of the later detections, centred on this one
    mode: Indices | None  # of the link that leaves it; only where there are modes
    life: Life | None


Message = TypeVar("Message", bound=Any)
"""A head, a tail, or another record with a field `detection`."""


def _as_it_is(values: Any) -> Any:
    return values


def start(scene: Scene, birth: Indices) -> Head:
    born = scene.births.hypotheses
    detection = born.detection[birth]
    return Head(
        detection=detection,
        state=take(scene.births.state, birth),
        mode=born.mode[birth] if scene.steps.modes else None,
        birth=birth if has_lives(scene) else None,
        life=life_of(scene, detection),
    )


def _predicted(scene: Scene, head: Head, detection: Indices, mode: Indices, once: Once) -> tuple[Gaussian, Scalars]:
    """The state at the end of a link, and the log of the link's factors that do not depend on the state."""
    steps = scene.steps
    step = steps.between(head.detection, detection, mode)
    log_link = steps.log_link(head.detection, detection)
    return once(messages.predict(unpack(head.state), step)), log_link + steps.log_switch(head.mode, mode)


def extend(
    scene: Scene, head: Head, detection: Indices, mode: Indices = 0, once: Once = _as_it_is
) -> tuple[Head, Floats]:
    predicted, log_link = _predicted(scene, head, detection, mode, once)
    state, log_likelihood = scene.steps.update(predicted, detection)
    longer = Head(
        detection=detection,
        state=pack(state),
        mode=mode if scene.steps.modes else None,
        birth=head.birth,
        life=followed(head.life, life_of(scene, detection)),
    )
    return longer, log_link + log_likelihood


def close(scene: Scene, detection: Indices, mode: Indices = NONE) -> tuple[Tail, Scalars]:
    sensing = scene.steps.sensing
    position = scene.layout.position
    shape = *np.shape(detection), packed_length(sensing.size), sensing.blocks
    nothing = namespace(position, detection).zeros(shape, position.dtype)
    tail = Tail(detection, nothing, mode if scene.steps.modes else None, life_of(scene, detection))
    return tail, scene.steps.timing.log_end(detection)


def later_likelihood(scene: Scene, tail: Tail) -> Likelihood:
    """Return the likelihood of the detections after the tail's first, as a function of the state at that."""
    return Likelihood(*unpack(tail.later), centre=scene.steps.centre(tail.detection))


def whole_likelihood(scene: Scene, tail: Tail) -> tuple[Likelihood, Floats]:
    """Return the same with the first detection, and its log factor."""
    return scene.steps.absorb(later_likelihood(scene, tail), tail.detection)


def retreat(scene: Scene, tail: Tail, detection: Indices, mode: Indices = 0) -> tuple[Tail, Floats]:
    """From an empty tail, this is `close`."""
    xp = namespace(scene.steps, tail, detection)
    steps = scene.steps
    ends = tail.detection == NONE
    following = xp.where(ends, detection, tail.detection)
    likelihood, log_own = whole_likelihood(scene, tail._replace(detection=following))
    later, log_step = messages.retreat(likelihood, steps.between(detection, following, mode), steps.centre(detection))
    log_link = steps.log_link(detection, following) + steps.log_switch(mode, tail.mode)
    longer = Tail(
        detection=detection,
        later=xp.where(xp.expand_dims(ends, (-2, -1)), 0.0, pack(later)),
        mode=mode if steps.modes else None,
        life=followed(life_of(scene, detection), tail.life, ~ends),
    )
    return longer, xp.where(ends, steps.timing.log_end(detection), log_own + log_step + log_link)


def join(scene: Scene, head: Head, tail: Tail, mode: Indices = 0, once: Once = _as_it_is) -> Floats:
    """With an empty tail, the track ends at the head."""
    steps = scene.steps
    ends = tail.detection == NONE
    predicted, log_link = _predicted(scene, head, tail.detection, mode, once)
    likelihood, log_own = once(whole_likelihood(scene, tail))
    log_onward = once(messages.join(predicted, likelihood)) + log_own + log_link + steps.log_switch(mode, tail.mode)
    log_rest = namespace(log_onward).where(ends, steps.timing.log_end(head.detection), log_onward)
    return log_rest + once(log_life(scene, head.birth, followed(head.life, tail.life, ~ends)))


def meet(scene: Scene, birth: Indices, tail: Tail) -> Floats:
    """The birth is one of the tail's first detection."""
    head = start(scene, birth)
    log_later = messages.join(unpack(head.state), later_likelihood(scene, tail))
    return log_later + scene.steps.log_switch(head.mode, tail.mode) + log_life(scene, birth, tail.life)


def whole_tail(
    scene: Scene, last: Index, previous: Callable[[Index], Index], mode: Callable[[Index], Indices]
) -> tuple[Tail, Scalars]:
    """Return the tail of the whole track that ends here, and the sum of its log factors."""

    def step(state: tuple[Index, Tail, Scalars]) -> tuple[Index, Tail, Scalars]:
        detection, tail, log_tail = state
        tail, log_step = retreat(scene, tail, detection, mode(detection))
        return previous(detection), tail, log_tail + log_step

    ending = close(scene, last, jnp.int32(NONE))
    return lax.while_loop(lambda state: state[0] != NONE, step, (previous(last), *ending))[1:]


def table_of(message: Message, size: int) -> Message:
    """Return room for one message like this at each of so many detections."""
    entry = message._replace(detection=None)
    return jax.tree.map(lambda leaf: jnp.zeros((size, *jnp.shape(leaf)), jnp.result_type(leaf)), entry)


def read(table: Message, detection: Indices) -> Message:
    return jax.tree.map(lambda column: column[detection], table)._replace(detection=detection)


def reread(table: Message, detection: Index) -> Message:
    """`read`, in a step that also writes to the table. See `fetch`."""
    return fetch(table, detection)._replace(detection=detection)


def written(table: Message, message: Message, wanted: Flag = True) -> Message:
    # Every write then waits for the whole message, and so for all reads that went into it. Else XLA copies the table.
    message = computed_once(message, message.detection + 1)
    entry = message._replace(detection=None)
    return jax.tree.map(lambda column, value: put(column, message.detection, value, wanted), table, entry)


def written_all(table: Message, detections: Ints, message: Message) -> Message:
    """Write many messages at once, but none for NONE."""
    entries = message._replace(detection=None)
    return jax.tree.map(lambda column, values: put_all(column, detections, values), table, entries)

"""A scene drawn from a key. It has the distribution of `jtpmbm.simulate`, whose single draws it shares."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jtpmbm._base.arrays.types import Array, Flag, Flags, Floats, Ints, Key
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.gaussian.dense import draw_noise
from jtpmbm._model.dynamics import transitions
from jtpmbm._model.matrices import birth_mixture, position_matrix, survival_probabilities
from jtpmbm._model.measuring import measure, visibilities
from jtpmbm._model.model import Model
from jtpmbm._model.sensors.sensor import Sensor
from jtpmbm._posterior.capacity import Capacity
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.pruning import Pruning
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.traced_scene import scan_times, traceable_model, traced_scene
from jtpmbm._scenes.simulation.process import categorical, draw_births, in_region, look, switched
from jtpmbm._scenes.simulation.scenarios import SCENARIOS
from jtpmbm._scenes.slots import Trajectories, in_slots, taken

_KEYS = 32  # more than a scene has kinds of draw. They are split at once, since each split takes long to compile.


class Drawn(NamedTuple):
    """A simulated scene, its objects, and whether either exceeded the capacity."""

    scene: Scene
    truth: Trajectories
    overflow: Flags


class _Generator:
    """Keys behind the methods of NumPy's generator that the shared draws call."""

    def __init__(self, keys: Key) -> None:
        self.keys = (keys[i] for i in range(len(keys)))

    def random(self, size: Any) -> Floats:
        return jax.random.uniform(next(self.keys), size)

    def uniform(self, low: Floats, high: Floats, size: Any) -> Floats:
        return low + (high - low) * self.random(size)

    def normal(self, size: Any) -> Floats:
        return jax.random.normal(next(self.keys), size)

    def poisson(self, mean: Floats) -> Ints:
        return jax.random.poisson(next(self.keys), mean, dtype=jnp.int32)


class _Objects(NamedTuple):
    track: Ints
    component: Ints
    state: Floats
    mode: Ints
    hidden: Flags


def _objects(
    rng: Any, model: Model, expected: Float[Array, "scan component"], births: Int[Array, " scan"], slots: int
) -> tuple[_Objects, Bool[Array, "scan slot"], Flag]:
    """The objects and ghosts at each scan, which of them are detected, and whether any found no slot."""
    scans = len(births)
    total = expected.sum(1)
    survival = survival_probabilities(model)
    # Every slot has a newborn ready at every scan.
    component = categorical(rng, jnp.repeat(expected / jnp.where(total > 0, total, 1)[:, None], slots, 0))
    ready = jax.tree.map(
        lambda leaf: leaf.reshape(scans, slots, *leaf.shape[1:]), (component, *draw_births(rng, model, component))
    )
    time = scan_times(model, 2)
    matrix, noise = (jnp.asarray(matrix[0]) for matrix in transitions(model, time, time[1]))
    shocks = jnp.stack(
        [draw_noise(rng, covariance, scans * slots).reshape(scans, slots, -1) for covariance in noise], 1
    )
    visibility = visibilities(model, scan_times(model, scans))

    def step(carry: tuple[_Objects, Array], now: Any) -> Any:
        before, numbered = carry
        scan, births, newborn, shock, (lasting, chance, hiding), keys = now
        generator: Any = _Generator(keys)
        track = jnp.where(lasting < survival[before.component], before.track, NONE)
        state = (matrix[before.mode] @ before.state[..., None])[..., 0] + shock[before.mode, np.arange(slots)]
        new, rank, full = taken(track == NONE, births)
        alive = before._replace(track=track, state=state)
        fresh = _Objects._make((numbered + rank, *newborn, ~new))
        after = jax.tree.map(lambda a, b: jnp.where(new, a.T, b.T).T.astype(b.dtype), fresh, alive)
        present = after.track != NONE
        seen, hidden = look(visibility, scan, after.hidden, chance, hiding)
        mode = jnp.where(seen, switched(generator, model, after.mode), after.mode) if model.mode else after.mode
        after = after._replace(state=after.state * present[:, None], mode=mode.astype(jnp.int32), hidden=hidden)
        return (after, numbered + births), (after, seen & present, full)

    zeros = jnp.zeros(slots, jnp.int32)
    nobody = _Objects(zeros + NONE, zeros, jnp.zeros_like(ready[1][0]), zeros, zeros > 0)
    chances = rng.random((scans, 3, slots))
    keys = jax.random.split(next(rng.keys), (scans, 1))
    each_scan = np.arange(scans, dtype=np.int32), births, ready, shocks, chances, keys
    objects, seen, full = lax.scan(step, (nobody, jnp.int32(0)), each_scan)[1]
    return objects, seen, full.any()


def _clutter(
    rng: Any, model: Model, counts: Int[Array, " scan"], capacity: Capacity
) -> tuple[Float[Array, "false axis"], Int[Array, " false"], Bool[Array, " false"]]:
    """Positions, scans and a mask. There is one more than can fit, so that an overflow shows."""
    clutter = model.clutter
    place = np.arange(capacity.detections + 1)
    ends = jnp.cumsum(jnp.minimum(counts, len(place)))
    position: Array = in_region(rng, model, len(place))
    if clutter.spot_share is not None:
        spot = jnp.searchsorted(jnp.cumsum(clutter.spot_share), rng.random(len(place)))
        in_spot = clutter.spot_position[spot] + clutter.spot_std[spot] * rng.normal(position.shape)
        position = jnp.where(spot[:, None] < len(clutter.spot_share), in_spot, position)
    return position, jnp.searchsorted(ends, place, "right").astype(jnp.int32), place < ends[-1]


def _with_detections(
    rng: Any,
    model: Model,
    truth: Trajectories,
    exact: Floats,
    seen: Flags,
    false: Ints,
    capacity: Capacity,
    pruning: Pruning,
) -> Drawn:
    """Return the scene in which these (scan, slot) places are `seen`, among so many false detections in each scan."""
    sensor = type(model.sensor)
    if sensor.draw_errors is not Sensor.draw_errors or sensor.draw_clutter is not Sensor.draw_clutter:
        raise InputError(
            f"{sensor.__name__} draws with NumPy, so it cannot be simulated under jit; use jtpmbm.simulate"
        )
    axes = model.dimensions
    scan = np.repeat(np.arange(capacity.scans, dtype=np.int32), truth.track.shape[1])
    exact = exact.reshape(len(scan), axes)
    noise = measure(model, exact, {"time": scan_times(model, capacity.scans)[scan]}).noise[:, :axes, :axes]
    true = exact + draw_noise(rng, noise, len(scan)), scan, jnp.ravel(seen)
    position, scans, mask = map(jnp.concatenate, zip(true, _clutter(rng, model, false, capacity), strict=True))
    scene, overflow = traced_scene(model, position, scans, mask, capacity, pruning)

    # The rows are numbered as the detections are stored, since their places above would tell objects from clutter.
    row = jnp.where(scene.row == NONE, NONE, np.arange(len(scene.row), dtype=np.int32))
    of_objects = jnp.full(len(mask), NONE, jnp.int32).at[scene.row].set(row)[: len(scan)].reshape(truth.track.shape)
    truth = truth._replace(row=jnp.where(truth.track == NONE, NONE, of_objects), overflow=overflow | truth.overflow)
    return Drawn(scene._on_layout(scene.layout._replace(row=row)), truth, truth.overflow)


def _population(rng: Any, model: Model, capacity: Capacity) -> tuple[Trajectories, Floats, Flags, Ints]:
    """Return the objects, where they and the ghosts would be seen, which are, and each scan's false detections."""
    mixture = birth_mixture(model)
    expected = mixture.weight * ((np.arange(capacity.scans)[:, None] == 0) | ~mixture.initial)
    births, false = rng.poisson(jnp.stack([expected.sum(1), jnp.full(capacity.scans, model.clutter.rate)]))
    objects, seen, full = _objects(rng, model, expected, births, capacity.objects)
    real = (objects.track != NONE) & ~jnp.asarray(mixture.ghost)[objects.component]
    state = objects.state[..., : model.state_size] * real[..., None]
    truth = Trajectories(
        track=jnp.where(real, objects.track, NONE),
        position=state @ position_matrix(model)[:, : model.state_size].T,
        state=state,
        row=jnp.full_like(objects.track, NONE),
        overflow=full,
    )
    return truth, objects.state @ position_matrix(model).T, seen, false


def drawn_scene(key: Key, model: Model, capacity: Capacity, pruning: Pruning) -> Drawn:
    rng = _Generator(jax.random.split(key, _KEYS))
    return _with_detections(rng, model, *_population(rng, model, capacity), capacity, pruning)


def observed_scene(key: Key, model: Model, truth: Trajectories, capacity: Capacity, pruning: Pruning) -> Drawn:
    rng = _Generator(jax.random.split(key, _KEYS))
    visibility = visibilities(model, scan_times(model, capacity.scans))
    std, duration = model.sensor.lasting_error() or (0.0, 1.0)
    kept = jnp.exp(-(model.scans.period or 1.0) / duration)

    def step(before: tuple[Array, Array, Array], now: Any) -> Any:
        earlier_track, hidden, error = before
        scan, track, (chance, hiding), shock = now
        is_new = track != earlier_track
        seen, hidden = look(visibility, scan, hidden & ~is_new, chance, hiding)
        error = jnp.where(is_new[:, None], shock, kept * error + jnp.sqrt(1 - kept**2) * shock)
        return (track, hidden, error), (seen & (track != NONE), error)

    scans, slots = truth.track.shape
    each_scan = np.arange(scans), truth.track, rng.random((scans, 2, slots)), std * rng.normal(truth.position.shape)
    nobody = jnp.full_like(truth.track[0], NONE), jnp.zeros(slots, bool), jnp.zeros_like(truth.position[0])
    seen, error = lax.scan(step, nobody, each_scan)[1]
    false = rng.poisson(jnp.full(scans, model.clutter.rate))
    return _with_detections(rng, model, truth, truth.position + error, seen, false, capacity, pruning)


def drawn_scenario(key: Key, name: str, capacity: Capacity) -> tuple[Model, Trajectories | None]:
    """Return a named scenario's model, and its objects unless those are to be drawn from the model."""
    model, truth = SCENARIOS[name](cast(Any, _Generator(jax.random.split(key, 2))))
    model = traceable_model(model)
    if truth is None:
        return model, None
    scans = int(truth.scan.max()) + 1
    if capacity.scans != scans:
        raise InputError(f"the scenario {name} has {scans} scans, so Capacity.scans must be that, not {capacity.scans}")
    position = truth.state[:, : model.dimensions]
    return model, in_slots(truth.track, truth.scan, truth.state, position, scans, capacity.objects)

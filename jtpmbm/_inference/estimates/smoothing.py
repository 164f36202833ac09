"""Smoothed states for any number of tracks of any length, laid end to end and passed through in fixed chunks."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool

from jtpmbm._base.arrays.devices import on_host
from jtpmbm._base.arrays.lanes import along_lanes
from jtpmbm._base.arrays.loops import native, put
from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.promotion import in_precision
from jtpmbm._base.arrays.types import (
    Array,
    Floats,
    Index,
    Ints,
    Packed,
)
from jtpmbm._base.gaussian.messages import Likelihood, Linear, Step, combine, pack, predict, retreat, unpack
from jtpmbm._base.storage.programs import call_stored
from jtpmbm._model.flow import carried
from jtpmbm._model.link_noise import widened
from jtpmbm._posterior.layout import NONE, pad
from jtpmbm._posterior.steps import Steps

_CHUNK = 4096


class Entries(NamedTuple):
    """One entry for each track and scan of its life, or for each of its detections if those have their own times."""

    scan: Ints
    detection: Ints
    restart: Bool[Array, "..."]  # whether the pass meets this track for the first time here
    mode: Ints  # of the step by which the pass gets here
    elapsed: Floats  # in that step
    added_variance: Floats  # the further variance of the position in that step
    shift: Floats  # the move of the position by the flow in that step
    state: Packed  # going forward, the prior where a track restarts; going back, the filtered state


def step_of(steps: Steps, scan: Ints, entries: Entries) -> Step:
    """The step that the entries describe, from this scan on."""
    step = steps.dynamics.transition(scan, 1, entries.elapsed, entries.mode)
    step = step if steps.link_noise is None else Linear(step.matrix, widened(step.noise, entries.added_variance))
    return step if steps.flow is None else carried(step, entries.shift)


def _where(wanted: Bool[Array, "..."], chosen: Packed | float, other: Packed) -> Packed:
    return namespace(wanted, other).where(wanted[..., None, None], chosen, other)


def filter_step(steps: Steps, before: Packed, entry: Entries) -> tuple[Packed, Packed]:
    predicted = predict(unpack(before), step_of(steps, namespace(entry).maximum(entry.scan - 1, 0), entry))
    prior = _where(entry.restart, entry.state, pack(predicted))
    updated = steps.update(unpack(prior), entry.detection)[0]
    filtered = _where(entry.detection == NONE, prior, pack(updated))
    return filtered, filtered


def smooth_step(steps: Steps, later: tuple[Packed, Packed], entry: Entries) -> tuple[tuple[Packed, Packed], Packed]:
    """Tails are centred on the filtered means."""
    filtered = unpack(entry.state)
    step = step_of(steps, entry.scan, entry)
    after = pack(retreat(Likelihood(*unpack(later[0]), unpack(later[1]).mean), step, filtered.mean)[0])
    after = _where(entry.restart, 0.0, after)
    tail = Likelihood(*unpack(after), filtered.mean)
    absorbed = pack(steps.absorb(tail, entry.detection)[0])
    return (_where(entry.detection == NONE, after, absorbed), entry.state), pack(combine(filtered, tail))


@partial(jax.jit, static_argnums=0)
def _chunk(step: Callable[..., Any], steps: Steps, carry: Any, entries: Entries, count: Index) -> tuple[Any, Packed]:
    def run(steps: Steps, carry: Any, entries: Entries, count: Index) -> tuple[Any, Packed]:
        def body(i: Index, state: tuple[Any, Packed]) -> tuple[Any, Packed]:
            carry, result = step(steps, state[0], Entries(*(values[i] for values in entries)))
            return carry, put(state[1], i, result)

        return lax.fori_loop(np.int32(0), count, body, (carry, jnp.zeros_like(entries.state)))

    return native(run)(steps, carry, entries, count)


def _pass(step: Callable[..., Any], steps: Steps, carry: Any, entries: Entries) -> np.ndarray:
    """Steps that are placed on a device take a compiled loop, and those in NumPy compile nothing."""
    if namespace(steps) is np:
        return np.asarray(along_lanes(partial(step, steps), carry, entries, np.asarray(entries.restart)))
    result = np.empty_like(entries.state)
    with in_precision(), on_host():
        for low in range(0, len(result), _CHUNK):
            part = result[low : low + _CHUNK]
            padded = Entries(*(pad(values[low : low + _CHUNK], _CHUNK, 0) for values in entries))
            carry, states = jax.device_get(call_stored(_chunk, step, steps, carry, padded, np.int32(len(part))))
            part[:] = states[: len(part)]
    return result


def filter_tracks(steps: Steps, entries: Entries) -> np.ndarray:
    """The packed Kalman-filtered state at each entry."""
    return _pass(filter_step, steps, np.zeros(entries.state.shape[1:]), entries)


def smooth_tracks(steps: Steps, entries: Entries) -> np.ndarray:
    """The packed Rauch-Tung-Striebel smoothed state at each entry."""
    later = {
        name: np.roll(getattr(entries, name), -1, 0)
        for name in ("restart", "mode", "elapsed", "added_variance", "shift")
    }
    backward = entries._replace(**later, state=filter_tracks(steps, entries))
    nothing = np.zeros(entries.state.shape[1:])
    return _pass(smooth_step, steps, (nothing, nothing), Entries(*(values[::-1] for values in backward)))[::-1]

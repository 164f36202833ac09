"""Advance chains in short chunks, batched by `vmap` and spread over cores or devices."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from jtpmbm._base.arrays.devices import Map, Pool, cores, host_devices
from jtpmbm._base.arrays.draws import key_of
from jtpmbm._base.arrays.loops import on_cpu
from jtpmbm._base.arrays.promotion import in_precision
from jtpmbm._base.arrays.types import (
    Array,
    Index,
    Stacked,
    Stream,
)
from jtpmbm._base.storage.programs import call_stored
from jtpmbm._inference.chains.effort import review
from jtpmbm._inference.chains.lessons import ADAPTIVE, effort, learned_choices
from jtpmbm._inference.chains.plan import Plan
from jtpmbm._inference.chains.record import Record, States
from jtpmbm._inference.chains.sharing import better_parts, replace_laggards
from jtpmbm._inference.chains.slices import AbandonedError, in_slices
from jtpmbm._inference.samplers.kernel import Kernel, Round, RoundInfo
from jtpmbm._inference.samplers.rounds import make_rounds, stepper
from jtpmbm._inference.samplers.whole import whole_kernel
from jtpmbm._posterior.association import Association, decode, encode
from jtpmbm._posterior.forms import for_kernels, stack_scenes
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene

_CHUNK_SECONDS = 0.3  # or as long as the slowest round, since each call must get its working memory anew
_REMEMBERED = 32  # chunks, among which that is
_CHUNK_ENTRIES, _ROOM = 1 << 20, 8  # of its states; but a few chains have room for so many rounds
_GROUP = 4  # chains that a core takes at once, where the kernel has fixed shapes

jax.export.register_namedtuple_serialization(States, serialized_name="jtpmbm.States")
jax.export.register_namedtuple_serialization(RoundInfo, serialized_name="jtpmbm.RoundInfo")


class Chain(NamedTuple):
    seed: np.ndarray  # (2,) uint32
    settings: Any  # a pytree for the kernel
    record: Record


class Job(NamedTuple):
    scene: Scene
    chains: Sequence[Chain]


def chain_seed(seed: int, chain: int) -> np.ndarray:
    return np.random.SeedSequence(seed, spawn_key=(chain,)).generate_state(2)


def stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


@partial(jax.jit, static_argnums=0)
def advance(
    kernel: Kernel, first: Index, count: Index, schedule: Stacked[Round], scenes: Stacked[Scene], *chains: Any
) -> tuple[Int[Array, "scene chain detection"], States]:
    """`count` rounds for each (scene, chain), from their seeds, settings and associations."""

    def run(scene: Scene, seed: Stream, settings: Any, start: Association) -> tuple[Int[Array, " detection"], States]:
        def scheduled(number: Index) -> Round:
            return jax.tree.map(lambda leaf: leaf[number - first], schedule)

        def seen(association: Association, info: RoundInfo) -> States:
            tracks = ((association.previous == NONE) & (association.next != NONE)).sum()
            return States(code=encode(association), tracks=tracks, info=info)

        def note(states: States, number: Index, association: Association, info: RoundInfo) -> States:
            store = partial(lax.dynamic_update_index_in_dim, index=number - first, axis=0)
            return jax.tree.map(store, states, seen(association, info))

        step = stepper(whole_kernel(kernel, scene), key_of(seed), scene, settings, scheduled)
        shapes = jax.eval_shape(seen, start, jax.eval_shape(step, first, start)[1])
        empty = jax.tree.map(lambda leaf: jnp.zeros((np.size(schedule.progress), *leaf.shape), leaf.dtype), shapes)
        last, states = make_rounds(step, note, first, first + count, start, empty)
        return encode(last), states

    return jax.vmap(jax.vmap(run, (None, 0, 0, 0)))(scenes, *chains)


def _arguments(scene: Scene, chain: Chain) -> tuple[np.ndarray, Any, Association]:
    settings = effort(scene, chain.record) if chain.settings is ADAPTIVE else chain.settings
    return chain.seed, settings, decode(scene, chain.record.awake)


class _Batch:
    """Scenes of one shape, with equally many chains each, on one device."""

    def __init__(self, kernel: Kernel, plan: Plan, jobs: Sequence[Job], scenes: Stacked[Scene], double: bool) -> None:
        self.kernel = kernel
        self.plan = plan
        self.scenes = scenes
        self.double = double
        self.jobs = jobs
        crowding = -(-len(jobs) * len(jobs[0].chains) // _GROUP)
        fitting = _CHUNK_ENTRIES // (len(jobs[0].scene.row) * crowding)
        self.longest = int(np.clip(fitting, max(_ROOM // crowding, 1), 1024))

    def advance(self, count: int) -> None:
        record = self.jobs[0].chains[0].record
        plan = self.plan.extended(record.extensions)
        first = record.seen
        schedule = plan.schedule(first + np.arange(self.longest))
        chains = stack([stack([_arguments(job.scene, chain) for chain in job.chains]) for job in self.jobs])
        with in_precision(self.double):
            arguments = np.int32(first), np.int32(count), schedule, self.scenes, *chains
            last, states = jax.device_get(
                call_stored(advance, self.kernel, *arguments, vectorised=self.scenes.widths is not None)
            )
        for i, j in np.ndindex(last.shape[:2]) if count else ():
            chain_states = jax.tree.map(lambda leaf, at=(i, j): leaf[at][:count], states)
            self.jobs[i].chains[j].record.add(plan, chain_states, last[i, j])


def _batches(
    kernel: Kernel, plan: Plan, jobs: Sequence[Job], double: bool, devices: Sequence[Any], fixed_shapes: bool
) -> list[_Batch]:
    chains = len(jobs[0].chains)
    # A CPU core runs a batch's members one by one, copying out each scene. So there each chain is a task of its own.
    if on_cpu() and len(jobs) > 1:
        return [batch for job in jobs for batch in _batches(kernel, plan, [job], double, devices, fixed_shapes)]
    if on_cpu():
        parts = chains // math.gcd(chains, _GROUP if fixed_shapes else 1)
    else:
        parts = max(n for n in range(1, len(devices) + 1) if chains % n == 0)
    scenes = stack_scenes([for_kernels(job.scene, fixed_shapes or not on_cpu()) for job in jobs])
    with in_precision(double):
        placed = [jax.device_put(scenes, device) for device in devices[:parts]]
    return [
        _Batch(kernel, plan, [Job(job.scene, job.chains[i::parts]) for job in jobs], placed[i % len(placed)], double)
        for i in range(parts)
    ]


def _teach(batches: Sequence[_Batch], map_over: Map) -> None:
    """Give the batches' scenes the choices that their chains have learned. Batches of the same scenes share them."""
    sharing: dict[int, list[_Batch]] = {}
    for batch in batches:
        sharing.setdefault(id(batch.scenes), []).append(batch)

    def teach(batches: list[_Batch]) -> None:
        first = batches[0]
        size = first.scenes.log_lone.shape[1]
        choices = stack(
            [learned_choices(job.chains[0].record.lesson, size, job.scene.detections) for job in first.jobs]
        )
        scenes = first.scenes._replace(choices=jax.device_put(choices, first.scenes.log_lone.device))
        for batch in batches:
            batch.scenes = scenes

    list(map_over(teach, list(sharing.values())))


def _share(job: Job, map_over: Map) -> None:
    codes = [np.asarray(chain.record.current) for chain in job.chains]
    for chain, code in zip(
        job.chains, better_parts(job.scene, codes, map_over) if len(codes) > 1 else codes, strict=True
    ):
        chain.record.current = code


def run_chains(
    kernel: Kernel,
    plan: Plan,
    jobs: Sequence[Job],
    *,
    double: bool = True,
    devices: Sequence[Any] = (),
    threads: int | None = None,
    fixed_shapes: bool = False,
    go_on: Callable[[int], bool] = lambda _: True,
    wanted: Callable[[], bool] = lambda: True,
) -> float:
    """Fill the chains' records, and return the seconds spent sampling.

    The scenes must have one shape, and all records must have seen equally many states.

    Args:
        double: sample in float64.
        devices: to divide the chains among; by default the CPU's.
        threads: by default one for each core or device.
        fixed_shapes: the kernel needs the scene's widths on a CPU too.
        go_on: called between chunks with the number of finished rounds; false stops the run.
        wanted: called within a chunk of very many chains; false may stop the run with some of them behind.
    """
    if plan.link_error and len(jobs) > 1:  # each takes its own course
        run_options: Any = {"double": double, "devices": devices, "threads": threads, "go_on": go_on, "wanted": wanted}
        return sum(run_chains(kernel, plan, [job], **run_options) for job in jobs)
    for job in jobs:
        for chain in job.chains:
            chain.record.daughters = job.scene.divisions and job.scene.divisions.daughters
            chain.record.row = job.scene.patches and job.scene.row
    devices = devices or host_devices()
    # The kernels take the form that suits the default device.
    there = partial(jax.default_device, jax.default_device.value if devices[0].platform == "cpu" else devices[0])
    with there():
        batches = _batches(kernel, plan, jobs, double, devices, fixed_shapes)
    record = jobs[0].chains[0].record
    count = 1
    spent = 0.0
    paces = list[float]()
    with Pool(threads or max(cores(), len(devices))) as pool, suppress(AbandonedError):
        map_over = in_slices(pool.map, wanted)

        def advance_all(batches: Sequence[_Batch], count: int) -> None:
            with there():
                map_over(partial(_Batch.advance, count=count), batches)

        if plan.focused or jobs[0].chains[0].settings is ADAPTIVE:
            _teach(batches, pool.map)
        # In the pool, since JAX compiles again for a thread whose settings differ.
        advance_all(batches[: len(devices)], 0)
        # A round reports the state that it started from, so the last state takes one round more.
        while record.seen <= (plan := plan.extended(record.extensions)).rounds:
            stops = *plan.shared, *plan.reviews, plan.settled.stop, plan.rounds + 1
            until = min(state for state in stops if state > record.seen)
            rounds = min(count, batches[0].longest, until - record.seen)
            began = time.perf_counter()
            try:
                advance_all(batches, rounds)
            finally:
                spent += (seconds := time.perf_counter() - began)
            paces = [*paces[1 - _REMEMBERED :], seconds / rounds]
            count = int(np.clip(max(_CHUNK_SECONDS, *paces) / paces[-1], 1, 8 * count))
            lesson = record.lesson
            for job in jobs if record.seen in plan.reviews else ():
                review(plan, job.scene, [chain.record for chain in job.chains], pool.map)
            if record.lesson is not lesson:
                _teach(batches, pool.map)
            if record.seen in plan.shared:
                # The threads take the scenes, or else the chains of the only one.
                outer, inner = (map_over, map) if len(jobs) > 1 else (map, map_over)
                list(outer(partial(_share, map_over=inner), jobs))
            for job in jobs if record.seen == plan.settled.stop else ():
                replace_laggards([chain.record for chain in job.chains], plan.settled)
            if not go_on(record.seen - 1):
                break
    return spent

"""Sweeps a second against the size of the batch, on whatever device JAX finds. Run this one on a GPU."""

import time
from typing import Any

import jax
from measure import HERE, command, parser, show

import jtpmbm
from jtpmbm import kernels

BURN_IN, TIMED = 150, 50


def chain(key: jax.Array, scene: kernels.Scene, start: kernels.Association, sweeps: int, heat: float) -> Any:
    def step(i: int, now: kernels.Association) -> kernels.Association:
        return kernels.sweep(jax.random.fold_in(key, i), scene, now, heat + (1 - heat) * i / sweeps)[0]

    return jax.lax.fori_loop(0, sweeps, step, start)


def sweeps_a_second(scenes: list[kernels.Scene]) -> float:
    run = jax.jit(jax.vmap(chain, (0, 0, 0, None, None)))
    stacked, keys = jax.device_put(kernels.stack_scenes(scenes)), jax.random.split(jax.random.key(0), len(scenes))
    warm = jax.block_until_ready(run(keys, stacked, kernels.all_clutter(stacked), BURN_IN, 0.5))
    began = time.perf_counter()
    jax.block_until_ready(run(keys, stacked, warm, TIMED, 1.0))
    return TIMED * len(scenes) / (time.perf_counter() - began)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--batches", type=int, nargs="+", default=[1, 8, 64])
    options, rows = arguments.parse_args(), []
    drawn = [jtpmbm.simulate("crossing", seed=seed) for seed in range(8)]
    scenes = [kernels.make_scene(each.detections, each.model) for each in drawn]
    for batch in options.batches:
        rows.append({"scenes": batch})
        for bits in (64, 32):
            with jax.enable_x64(bits == 64):
                rows[-1][f"float{bits}"] = sweeps_a_second([scenes[i % len(scenes)] for i in range(batch)])
    show(f"Sweeps a second under one vmap, on {jax.devices()[0].device_kind}", rows)

    folder = options.output / time.strftime("%Y%m%d-%H%M%S")
    cost = command("sweep", HERE / "hundred.toml", "-o", folder, cache=folder / "cache")
    show("100 crossing scenes, compilation included", [cost._asdict()])
    print((folder / "table.md").read_text())


if __name__ == "__main__":
    main()

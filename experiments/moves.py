"""What a move costs in a user's own loop, and a move of their own, beside the built-in ones. All take turns."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd
from jax import lax
from measure import parser, show

import jtpmbm
from jtpmbm import kernels

MOVES, PAPERS = 200_000, (1, 1, 1, 3)


@kernels.LocalMove
def swap_nearby(draws: kernels.Draws, scene: kernels.Scene, state: kernels.State) -> kernels.Relink:
    """Two detections that lie together in one scan exchange their successors."""
    one = draws.integer(scene.detections)
    other = scene.near(scene.position[one], scene.scan[one])[draws.integer(8)]
    pair = jnp.stack([one, other])
    return kernels.Relink(jnp.where(other < 0, -1, pair), state.next[pair[::-1]])


@kernels.LocalMove
def own_switch(draws: kernels.Draws, scene: kernels.Scene, state: kernels.State) -> kernels.Relink:
    """Like the paper's switch, so that every proposal weighs two whole tracks."""
    both = state.track(jnp.stack([draws.integer(state.tracks), draws.integer(state.tracks)]))
    scan = draws.integer(scene.scan[scene.detections - 1])

    def head(first: jax.Array) -> jax.Array:
        goes_on = lambda at: (state.next[at] >= 0) & (scene.scan[state.next[at]] <= scan)  # noqa: E731
        return lax.while_loop(goes_on, lambda at: state.next[at], first)

    heads = jnp.stack([head(first) for first in both])
    tails = state.next[heads]
    return kernels.Relink(jnp.where((tails >= 0).all() & (scene.scan[both] <= scan).all(), heads, -1), tails[::-1])


def ways(scene: kernels.Scene, start: kernels.Association) -> dict[str, Callable[[jax.Array], Any]]:
    @partial(jax.jit, static_argnums=0)
    def scanned(scan: Any, key: jax.Array, scene: kernels.Scene) -> Any:
        keys, state = jax.random.split(key, MOVES), kernels.init(scene, start)
        return scan(lambda state, key: kernels.step(key, scene, state, PAPERS), state, keys)

    def runner(probabilities: tuple[int, ...], *moves: Any, count: int = MOVES) -> Callable[[jax.Array], Any]:
        return lambda key: kernels.mh(key, scene, start, probabilities, count, moves=moves)

    return {
        "kernels.mh, the paper's mixture": runner(PAPERS),
        "kernels.scan over step, with its info": lambda key: scanned(kernels.scan, key, scene),
        "lax.scan over step, with its info": lambda key: scanned(lax.scan, key, scene),
        "mh, switch alone": runner((0, 0, 0, 1)),
        "a user's switch": runner((0, 0, 0, 0, 1), own_switch),
        "a user's swap of neighbours": runner((0, 0, 0, 0, 1), swap_nearby),
    }


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--turns", type=int, default=7)
    options, drawn, rows = arguments.parse_args(), jtpmbm.simulate("crossing"), []
    with jax.enable_x64(True):
        scene = jax.device_put(kernels.make_scene(drawn.detections, drawn.model))
        start = jtpmbm.track(drawn.detections, drawn.model, iterations=200)
        runs, same = (
            ways(scene, kernels.from_tracks(scene, start.best)),
            {"start": start, "anneal_from": 1.0, "chains": 1, "move_probabilities": "high"},
        )
        for turn in range(options.turns + 1):
            summary = jtpmbm.track(
                drawn.detections, drawn.model, method="mh", iterations=MOVES, seed=turn, **same
            ).summary
            rows += [{"way": "the runner, in track", "µs a move": 1e6 * summary["sampling_seconds"] / MOVES}] * (
                turn > 0
            )
            for name, run in runs.items():
                began = time.perf_counter()
                jax.block_until_ready(run(jax.random.key(turn)))
                rows += [{"way": name, "µs a move": 1e6 * (time.perf_counter() - began) / MOVES}] * (turn > 0)
    table = pd.DataFrame(rows).groupby("way", sort=False).median().reset_index()
    show("Medians on a crossing scene", table.assign(ratio=table["µs a move"] / table["µs a move"][0]))


if __name__ == "__main__":
    main()

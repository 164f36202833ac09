import json
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jtpmbm
from jtpmbm import InputError, kernels
from jtpmbm._base.arrays.loops import lockstep
from jtpmbm._inference.chains import runner
from tests.tiny import CASES, MODEL, PAIR, case, link_error, links_in


def toggle(key, scene, association, log_ratio=0.0):
    """Link two detections, or cut their link. It is its own way back."""
    a, b = jax.random.randint(key, (2,), 0, (scene.row >= 0).sum())
    b, now = jnp.int32(b), association.next[a]
    return association.next.at[a].set(jnp.where(now == b, -1, jnp.where(now == -1, b, now))), log_ratio * (now == -1)


def test_check_move_passes_a_right_move_and_catches_a_wrong_ratio():
    assert kernels.check_move(toggle).acceptance_rate > 0.01
    with pytest.raises(AssertionError, match="changes the posterior"):
        kernels.check_move(lambda *given: toggle(*given, log_ratio=-2.0))


@pytest.mark.slow
def test_a_users_move_joins_the_mixture_and_is_counted():
    result = jtpmbm.track(
        PAIR, MODEL, method="mh", moves={"toggle": toggle}, move_probabilities=[1, 1, 1, 1, 1], iterations=40_000
    )
    counts = result.summary["moves"]
    assert list(counts) == ["update", "merge", "split", "switch", "toggle"]
    assert all(0 < tally["acceptances"] <= min(tally["proposals"], tally["links_changed"]) for tally in counts.values())
    assert sum(tally["proposals"] for tally in counts.values()) == 4 * 40_000
    assert link_error(result.links, case("plain")[1].links) < 0.05  # 4 standard errors at 1,600 effective samples


def test_a_grid_of_mixtures_is_one_vmap_and_is_traced_once(x64):
    scene = case("plain")[0]

    @jax.jit
    @chex.assert_max_traces(1)
    def proposals(grid):
        return jax.vmap(lambda p: kernels.mh(jax.random.key(0), scene, kernels.all_clutter(scene), p, 4000)[1])(grid)

    for seed in range(2):
        grid = np.random.default_rng(seed).dirichlet(np.ones(4), 3)
        np.testing.assert_allclose(proposals(grid).proposals / 4000, grid, atol=4 * 0.5 / 4000**0.5)


def test_each_chain_takes_its_own_mixture_without_a_new_compilation():
    jtpmbm.track(PAIR, MODEL, method="mh", move_probabilities="high", iterations=1000)
    compiled = runner.advance._cache_size()
    result = jtpmbm.track(PAIR, MODEL, method="mh", iterations=1000, move_probabilities=[[2, 1, 1, 0], [0, 1, 1, 0]])
    assert runner.advance._cache_size() == compiled
    assert result.summary["chains"] == 2
    assert result.summary["moves"]["switch"]["proposals"] == 0
    assert result.summary["moves"]["update"]["proposals"] == pytest.approx(500, abs=4 * 16)


@pytest.mark.slow
def test_a_schedule_follows_the_run():
    def schedule(state):
        return jnp.where(state.progress < 0.25, jnp.array([1.0, 0, 0, 0]), jnp.array([0, 1.0, 1, 1]))

    result = jtpmbm.track(PAIR, MODEL, method="mh", iterations=1000, chains=1, move_probabilities=schedule)
    assert result.summary["moves"]["update"]["proposals"] == 250


@pytest.mark.parametrize(
    "given", [[1, 1, 1], [1, -1, 1, 1], [0, 0, 0, 0], "fast", [1, np.nan, 1, 1], lambda _: -np.ones(4)]
)
def test_bad_move_probabilities_are_refused(given):
    with pytest.raises(InputError, match="move_probabilities"):
        jtpmbm.track(PAIR, MODEL, method="mh", move_probabilities=given)


@pytest.mark.parametrize("length", [{"iterations": 4000}, pytest.param({"work": 9000}, marks=pytest.mark.slow)])
def test_one_call_of_mh_passes_through_its_whole_schedule(length):
    scene, rows = case("plain")[0], kernels.schedule([[1, 0, 0, 0], [0, 0, 0, 1]])
    run = partial(kernels.mh, jax.random.key(0), scene, kernels.all_clutter(scene), rows, **length)
    proposals = run()[1].proposals
    # Each gets half of the work, and an update takes more of it than a switch.
    assert proposals[0] / proposals.sum() == pytest.approx(0.5, abs=0.04 if "iterations" in length else 0.15)
    with pytest.raises(InputError, match="step needs the progress"):
        kernels.step(jax.random.key(0), scene, None, rows)


@pytest.mark.slow
def test_a_given_progress_holds_a_schedule_still():
    scene, rows = case("plain")[0], kernels.schedule([[1, 0, 0, 0], [0, 0, 0, 1]])
    info = kernels.mh(jax.random.key(0), scene, kernels.all_clutter(scene), rows, 100, progress=0.0)[1]
    assert info.proposals.tolist() == [100, 0, 0, 0]


@pytest.mark.parametrize("given", [[1, -1, 1, 1], jnp.zeros(4), [1, np.nan, 1, 1], [1, np.inf, 1, 1], [-1] * 4])
def test_the_kernels_refuse_them_too(given):
    scene, key = case("plain")[0], jax.random.key(0)
    start = kernels.all_clutter(scene)
    for call in (
        lambda: kernels.mh(key, scene, start, given),
        lambda: jax.jit(lambda key: kernels.mh(key, scene, start, given))(key),
        lambda: kernels.mh(key, scene, start, lambda state: jnp.asarray(given)),
        lambda: kernels.step(key, scene, None, given),
        lambda: kernels.schedule([np.ones(4), np.asarray(given)]),
    ):
        with pytest.raises(InputError, match="none negative and not all 0"):
            call()


def test_traced_probabilities_that_are_wrong_spoil_the_log_weight():
    scene = case("plain")[0]
    run = jax.jit(lambda given: kernels.mh(jax.random.key(0), scene, kernels.all_clutter(scene), given, 10)[1])
    assert np.isnan(run(np.zeros(4)).log_weight)
    assert np.isfinite(run(np.ones(4)).log_weight)


@pytest.mark.parametrize("scheduled", [False, True])
def test_a_tuning_files_numbers_go_to_the_moves_that_it_names(scheduled, tmp_path):
    def track(*names):
        values = {"format": 1, "move_probabilities": [0, 1, 1, 1], "moves": names}
        path = tmp_path / "tuned.json"
        path.write_text(json.dumps(values | {"schedule": [[0, 1, 1, 1], [0, 2, 1, 1]]} if scheduled else values))
        return jtpmbm.track(PAIR, MODEL, method="mh", move_probabilities=path, iterations=100).summary["moves"]

    with pytest.raises(InputError, match="are for sweep, a, b, c, but this run's moves are update, merge"):
        track("sweep", "a", "b", "c")
    with pytest.raises(InputError, match="one of its moves for each"):
        track("update", "merge")
    if not scheduled:
        counts = track("switch", "merge", "split", "update")
        assert counts["switch"]["proposals"] == 0 < counts["update"]["proposals"]


@pytest.mark.parametrize("objective", [{}, {"objective": "log_weight"}])
@pytest.mark.slow
def test_tuning_stays_inside_the_simplex_and_its_file_can_be_used(objective, tmp_path):
    tune = partial(jtpmbm.tune, PAIR, model=MODEL, rounds=6, iterations=2000, **objective)
    tuned = tune()
    assert sum(tuned.move_probabilities) == pytest.approx(1)
    assert min(tuned.move_probabilities) > 0.02
    assert tuned == tune()
    tuned.save(tmp_path / "p.json")
    assert json.loads((tmp_path / "p.json").read_text())["move_probabilities"] == tuned.move_probabilities
    result = jtpmbm.track(PAIR, MODEL, method="mh", move_probabilities=tmp_path / "p.json", iterations=10_000)
    shares = [tally["proposals"] / 40_000 for tally in result.summary["moves"].values()]
    np.testing.assert_allclose(shares, tuned.move_probabilities, atol=4 * 0.5 / 40_000**0.5)


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("method", ["sweep", "parallel-sweep", "gibbs", "mh", "mh-paper"])
@pytest.mark.slow
def test_every_sampler_lowers_for_cuda_without_host_callbacks(method, double):
    from jtpmbm._inference.chains.plan import Plan
    from jtpmbm._tracking.methods.table import configure
    from jtpmbm._tracking.reading import read_under

    (sampler, settings, _), model = configure(method, chains=2), jtpmbm.read_model(CASES["walk"][1])
    scene = sampler.scene(sampler.problem(read_under(model, CASES["walk"][0]), model, settings))
    chains = [
        (runner.chain_seed(0, 0), chain_settings, kernels.all_clutter(scene))
        for chain_settings in sampler.chain_settings(settings)
    ]
    arguments = np.int32(0), np.int32(1), Plan(10).schedule(np.arange(2)), runner.stack([scene])
    with lockstep(True), jax.enable_x64(double):
        exported = jax.export.export(runner.advance, platforms=["cuda"])(
            sampler.kernel(settings), *arguments, *runner.stack([runner.stack(chains)])
        )
    assert exported.platforms == ("cuda",)
    assert "custom_call" not in exported.mlir_module().replace("custom_call @mhlo.topk", "")
    assert "xla_cpu" not in exported.mlir_module()


@pytest.mark.parametrize("kernel", [kernels.sweep, kernels.gibbs, kernels.mh])
@pytest.mark.slow
def test_kernels_compile_in_a_closure_whose_arguments_are_constants(kernel, x64):
    scene, brute = case("walk")
    moved, info = jax.jit(lambda: kernel(jax.random.key(0), scene, kernels.all_clutter(scene)))()
    reached = brute.number[links_in(scene.row.tolist(), moved.next.tolist())]
    assert info.log_weight == pytest.approx(brute.log_weights[reached])

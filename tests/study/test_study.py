import os
import subprocess
import sys
from contextlib import ExitStack
from types import SimpleNamespace

import pandas as pd
import pytest

import jtpmbm
from jtpmbm import InputError, TrackingWarning
from jtpmbm._studies.sweeps import placement, tasks
from jtpmbm._studies.sweeps.cluster import place_on_machine
from tests.conftest import ROOT
from tests.tiny import MODEL


@pytest.fixture(scope="module")
def experiment(tmp_path_factory):
    path = tmp_path_factory.mktemp("scenario") / "tiny.toml"
    jtpmbm.write_model(jtpmbm.read_model(MODEL), path)
    return {
        "scenarios": [str(path)],
        "seeds": 4,
        "model": {"clutter": {"rate": [0.5, 2.0]}},
        "methods": [{"iterations": 100, "chains": 2}, {"method": "tpmbm-murty", "hypotheses": 20}],
    }


def untimed(result):
    return result.runs.loc[:, ~result.runs.columns.str.endswith("seconds")]


@pytest.fixture(scope="module")
def local(experiment):
    return jtpmbm.sweep(experiment, batch=1)


def test_methods_see_the_same_scenes_and_are_compared_in_pairs(local):
    assert len(local.runs) == 16
    assert (local.runs.groupby(["clutter.rate", "seed"])["detections"].nunique() == 1).all()
    totals = local.runs[local.runs["clutter.rate"] == 0.5].pivot(index="seed", columns="name", values="total")
    difference, line = totals["tpmbm-murty"] - totals["sweep"], local.table.iloc[1]
    assert line["difference"] == pytest.approx(difference.mean())
    assert line["difference_ci"] == pytest.approx(3.182 * difference.std() / 2, rel=1e-3)


@pytest.mark.slow
def test_batches_workers_and_shards_have_no_say(experiment, local, tmp_path):
    assert untimed(jtpmbm.sweep(experiment, batch=4, workers=1)).equals(untimed(local))
    assert jtpmbm.sweep(experiment, tmp_path, shard="1/2", batch=1).missing == 8
    assert untimed(jtpmbm.sweep(experiment, tmp_path, shard="2/2", memory=0)).equals(untimed(local))
    assert len(pd.read_csv(tmp_path / "results.csv")) == 16


def test_a_stopped_sweep_resumes_and_a_changed_one_is_noticed(experiment, local, tmp_path):
    stopped = jtpmbm.sweep(experiment, tmp_path, batch=1, workers=1, progress=lambda _, done: done < 0.4)
    assert 0 < stopped.missing < 16
    before = {path: path.stat().st_mtime_ns for path in (tmp_path / "runs").iterdir()}
    assert untimed(jtpmbm.sweep(experiment, tmp_path, batch=1)).equals(untimed(local))
    assert all(path.stat().st_mtime_ns == written for path, written in before.items())
    changed = experiment | {"methods": [experiment["methods"][0] | {"iterations": 50}]}
    with pytest.warns(TrackingWarning, match="the experiment has changed: 16 runs"):
        assert len(jtpmbm.sweep(changed, tmp_path, batch=1).runs) == 8


def test_a_failed_run_is_recorded_and_the_rest_go_on(experiment, local, tmp_path, monkeypatch):
    right = tasks._finish
    with monkeypatch.context() as patch, pytest.warns(TrackingWarning, match="4 runs failed"):
        patch.setattr(tasks, "_finish", lambda ready, found: 1 / (ready.run.seed - 2) and right(ready, found))
        runs = jtpmbm.sweep(experiment, tmp_path, batch=4).runs
    assert (runs["error"].notna() == (runs["seed"] == 2)).all()
    assert untimed(jtpmbm.sweep(experiment, tmp_path, retry=True, batch=1)).equals(untimed(local))


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"seed": 3}, "did you mean seeds"),
        ({"model": {"clutter": {"rat": 1}}}, "clutter.rat is not a known key"),
        ({"methods": [{"method": "sweep", "window": 3}]}, r"methods\[0\]: the method sweep does not use window"),
        ({"methods": [{}, {}]}, "two methods are called sweep"),
        ({"scenarios": ["nowhere"]}, "nowhere"),
    ],
)
def test_a_bad_experiment_is_refused_before_any_run(change, complaint, experiment, tmp_path):
    with pytest.raises(InputError, match=complaint):
        jtpmbm.sweep(experiment | change, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_gives_the_local_results(experiment, local):
    distributed = pytest.importorskip("distributed")
    with ExitStack() as stack:
        cluster = stack.enter_context(distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None))
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--nthreads=1", "--no-nanny", "--no-dashboard", "--host=127.0.0.1"]
        workers = [stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL)) for _ in range(2)]
        for worker in workers:
            stack.callback(worker.kill)
        cluster.wait_for_workers(2, timeout=120)
        found = jtpmbm.sweep(
            experiment,
            scheduler=cluster.scheduler_address,
            batch=1,
            progress=lambda _, done: workers[0].kill() if done > 0.2 else None,
        )
        assert [worker.poll() is None for worker in workers] == [False, True]
    assert untimed(found).equals(untimed(local))


ON_FOUR_DEVICES = """
import ast, sys, jax, jtpmbm
from jtpmbm._inference.chains import runner
from tests.tiny import MODEL, PAIR
used, call = set(), runner.call_stored
runner.call_stored = lambda *given, **how: (used.update(given[5].row.devices()), call(*given, **how))[1]
jtpmbm.track(PAIR, MODEL, iterations=100).traces.to_csv(sys.argv[2] + "/traces.csv", index=False)
assert len(used) == 4
used.clear()
jtpmbm.sweep(ast.literal_eval(sys.argv[1]), sys.argv[2], batch=1)
assert len(used) > 1
"""


@pytest.mark.slow
def test_several_devices_share_the_work_and_give_the_same_results(experiment, local, tmp_path):
    from tests.tiny import PAIR

    sampled = experiment | {"methods": experiment["methods"][:1]}
    command = [sys.executable, "-c", ON_FOUR_DEVICES, repr(sampled), tmp_path]
    subprocess.run(command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}, cwd=ROOT, check=True)
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "traces.csv"), jtpmbm.track(PAIR, MODEL, iterations=100).traces
    )
    expected = local.runs.query("name == 'sweep'")["total"].tolist()
    assert pd.read_csv(tmp_path / "results.csv")["total"].tolist() == pytest.approx(expected, rel=1e-12)


@pytest.mark.slow
def test_single_chains_in_a_capacity_are_one_program_and_score_like_the_hosts(monkeypatch):
    capacity = {"scans": 50, "detections": 1024, "objects": 24}
    plain = {"chains": 1, "iterations": 60, "estimator": "best"}
    methods = [plain | {"name": "host"}, plain | {"name": "device", "capacity": capacity}]
    methods.append(plain | {"name": "cramped", "capacity": capacity | {"objects": 1}, "start": "clutter"})
    sampled = []
    sample = tasks._sample
    monkeypatch.setattr(
        tasks, "_sample", lambda *given, **options: sampled.extend(given[1]) or sample(*given, **options)
    )
    with pytest.warns(jtpmbm.TrackingWarning, match="do not fit the capacity"):
        runs = jtpmbm.sweep(
            {"scenarios": ["sparse"], "seeds": 4, "model": {"clutter.rate": 5}, "methods": methods}
        ).runs
    assert {ready.run.variant.name for ready in sampled} == {"host"}
    means = runs.groupby("name")[["total", "log_weight", "detections"]].mean()
    assert means.loc["device"].tolist() == pytest.approx(means.loc["host"].tolist(), rel=0.03)


def test_the_workers_of_a_machine_take_its_gpus_in_turn():
    workers = [f"tcp://10.0.0.{machine}:{port}" for port in (40001, 39000, 45000) for machine in (1, 11)]
    assert [place_on_machine(address, workers) for address in workers] == [1, 1, 0, 0, 2, 2]


def test_a_batch_may_fill_half_of_a_gpu(monkeypatch):
    assert placement.room(None) == 2e9
    card = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 60e9})
    monkeypatch.setattr(placement, "allowed_accelerators", lambda: [card])
    assert (placement.room(None), placement.room(1e9)) == (30e9, 1e9)

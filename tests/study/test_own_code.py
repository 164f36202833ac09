"""Users' functions and families of folders in a study, and what a study writes."""

import importlib
import json
import runpy
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest

import jtpmbm
from jtpmbm import InputError, TrackingWarning
from jtpmbm._studies.sweeps import cluster
from jtpmbm._studies.sweeps.digests import code_digests
from jtpmbm._studies.sweeps.experiment import read_experiment
from jtpmbm._studies.sweeps.functions import name_of
from jtpmbm._studies.sweeps.tasks import plan_tasks
from tests.conftest import ROOT
from tests.samplers.test_local_moves import rotate
from tests.tiny import MODEL


def tiny(seed):
    return jtpmbm.simulate(MODEL, seed=seed)


def by_rank(detections, model, seed, most=1):
    """The n-th detections of all frames make a track."""
    assert isinstance(model, jtpmbm.Model) and isinstance(seed, int)
    return detections.assign(track_id=detections.groupby("frame").cumcount()).query(f"track_id < {most}")


def late_switches(state, least=0.1):
    return [1.0, 1.0, 1.0, least + state.progress]


def scaled(factor):
    def rule(state):
        return [1.0, 1.0, 1.0, factor]

    return rule


OWN = {"scenarios": tiny, "seeds": 3, "methods": [{"method": by_rank, "most": [1, 2]}]}
RULES = [
    late_switches,
    partial(late_switches, least=0.5),
    scaled(1.0),
    scaled(2.0),
    lambda _: [1, 1, 1, 1.0],
    lambda _: [2, 1, 1, 1.0],
]
KEYED = OWN | {
    "methods": [{"method": "mh", "move_probabilities": RULES}, {"name": "own", "method": "mh", "moves": {"r": rotate}}]
}


def test_a_users_tracker_is_scored_on_a_users_scenes(tmp_path):
    result = jtpmbm.sweep(OWN, tmp_path)
    line = result.runs.set_index(["name", "seed"]).loc["by_rank most=2", 1]
    assert line["total"] == jtpmbm.score(tiny(1).truth, by_rank(tiny(1).detections, tiny(1).model, 1, 2)).total
    assert (line["scenario"], line["most"], result.runs["most"].dtype, result.axes) == (
        "tiny",
        2,
        "Int64",
        ("most", "name"),
    )
    assert line["jax"] and json.loads(next((tmp_path / "runs").iterdir()).read_text())["outcome"]["versions"]["numpy"]
    assert sorted(path.name for path in (tmp_path / "plots").iterdir()) == ["by_most.png", "by_name.png"]
    drawn = result.plot("total").axes[0].lines[0]
    assert drawn.get_xydata().tolist() == result.table[["most", "total"]].to_numpy().tolist()
    assert len(result.plot().axes) == 6


@pytest.mark.slow
def test_functions_give_the_same_keys_in_another_process():
    keys = [run.key for run in read_experiment(KEYED)]
    code = "from tests.study.test_own_code import *; print([run.key for run in read_experiment(KEYED)])"
    there = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True)
    assert there.stdout.strip() == str(keys) and len(set(keys)) == 21


def test_a_function_that_has_changed_is_noticed(tmp_path):
    before = jtpmbm.sweep(OWN, tmp_path).runs

    def other(detections, model, seed, most):
        raise AssertionError

    other.__name__ = "by_rank"
    with pytest.warns(TrackingWarning, match="the code of by_rank has changed"):
        assert jtpmbm.sweep(OWN | {"methods": [OWN["methods"][0] | {"method": other}]}, tmp_path).runs.equals(before)


@pytest.mark.slow
def test_a_users_move_runs_in_a_study():
    entry = {"method": "mh", "moves": {"r": rotate}, "move_probabilities": [1] * 5, "work": [1000, 2000], "chains": 1}
    runs = jtpmbm.sweep(OWN | {"methods": [entry]}).runs
    assert runs["error"].isna().all() and len(runs) == 6


def test_folders_form_a_family(tmp_path):
    for seed in range(3):
        tiny(seed).save(tmp_path / f"scene{seed}")
    drawn = jtpmbm.sweep(OWN).table
    for scenario in (str(tmp_path / "scene*"), {"name": "mine", "folders": [tmp_path / f"scene{i}" for i in range(3)]}):
        found = jtpmbm.sweep(OWN | {"scenarios": [scenario], "seeds": 2})
        assert found.runs["member"].nunique() == 3 and found.table["runs"].tolist() == [6, 6]
        # Repeats on one folder are no further evidence.
        np.testing.assert_allclose(
            *(summary[["total", "total_ci", "difference_ci"]] for summary in (found.table, drawn)), 1e-4
        )


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"scenarios": lambda seed: pd.DataFrame()}, "must return a jtpmbm.Simulation"),
        ({"model": {"clutter.rate": 1}}, "cannot change what a function draws"),
        ({"methods": [{"method": by_rank, "least": 1}]}, "by_rank must take"),
        ({"scenarios": "nowhere/*"}, "no folder matches"),
        ({"scenarios": [3]}, "must each be a name"),
    ],
)
def test_bad_functions_and_families_are_refused(change, complaint):
    with pytest.raises(InputError, match=complaint):
        jtpmbm.sweep(OWN | change)


def test_every_worker_gets_tasks():
    assert len(plan_tasks(read_experiment({"scenarios": "crossing", "seeds": 100}), 32, 8)) >= 8


def test_a_cluster_without_workers_says_so_and_can_be_stopped(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_REMIND", 0.0)
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as empty:
        with pytest.warns(TrackingWarning, match="has no workers") as said:
            assert jtpmbm.sweep(OWN, scheduler=empty.scheduler_address, progress=lambda *_: not len(said)).missing == 6
        monkeypatch.setattr(cluster, "_GIVE_UP", 0.0)
        with pytest.raises(InputError, match="had no worker"):
            jtpmbm.sweep(OWN, scheduler=empty.scheduler_address)


def test_a_worker_with_other_code_is_refused(monkeypatch):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as other:
        monkeypatch.setattr(cluster, "_package", lambda: "0.0")
        with pytest.raises(InputError, match=r"a worker has jtpmbm .* but this machine has 0\.0"):
            jtpmbm.sweep({"scenarios": "crossing"}, scheduler=other.scheduler_address)


def test_a_function_that_a_worker_cannot_import_ends_the_sweep_at_once(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as other:
        (tmp_path / "only_here.py").write_text("def mine(detections, model, seed):\n    return detections\n")
        monkeypatch.syspath_prepend(tmp_path)
        experiment = OWN | {"methods": [{"method": importlib.import_module("only_here").mine}]}
        with pytest.raises(InputError, match=r"cannot load .*No module named 'only_here'"):
            jtpmbm.sweep(experiment, scheduler=other.scheduler_address)
        assert jtpmbm.sweep(OWN, scheduler=other.scheduler_address).missing == 0


def test_lambdas_have_the_same_names_in_every_version_of_python():
    rules = [lambda s: [1, 1, 1, s.progress], lambda s: [1, 1, s.progress, 1], lambda s: lambda: s, lambda s: s and 1]
    rules += [rules[2](None), lambda s: [f"{each:>3}" for each in s if each]]
    assert [name_of(rule)[7:13] for rule in rules] == ["dd1557", "8985f0", "25b81e", "108b6a", "e223c9", "ad203c"]


def test_a_function_whose_file_has_changed_goes_by_its_bytecode(tmp_path):
    (path := tmp_path / "rules.py").write_text("rule = lambda state: [1, 1, 1, 2]\n")
    code = runpy.run_path(str(path))["rule"].__code__
    path.write_text("rule = lambda state: [1, 1, 1, 3]\n")
    assert code_digests(code).lasting == code_digests(code).of_bytecode

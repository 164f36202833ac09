import errno
import itertools
import json
import os

import numpy as np
import pytest

import jtpmbm
from jtpmbm import InputError
from jtpmbm._inference.chains import slices
from jtpmbm._model.schema import to_dict
from jtpmbm._tracking import estimating
from jtpmbm._tracking.methods import sampler
from tests.tiny import MODEL, PAIR
from tests.tracking.test_situations import TWO, track


def stop_at(share, of="sampling"):
    return lambda stage, done: stage != of or done < share


@pytest.mark.parametrize(
    ("method", "iterations"), [("sweep", 6000), pytest.param("mh", 150_000, marks=pytest.mark.slow)]
)
def test_a_resumed_run_equals_an_unbroken_one(method, iterations, tmp_path):
    path, options = tmp_path / "checkpoint.npz", {"method": method, "iterations": iterations}
    for share in (0.001, 0.5):
        stopped = jtpmbm.track(PAIR, MODEL, checkpoint=path, progress=stop_at(share), **options)
        assert stopped.summary["cut_short"]
        assert share * iterations <= stopped.summary["iterations"] < iterations
    with np.load(path, allow_pickle=False) as stored:
        assert json.loads(stored["header"].tobytes())["format"] == 3
    resumed, whole = (jtpmbm.track(PAIR, MODEL, checkpoint=checkpoint, **options) for checkpoint in (path, None))
    assert all(getattr(resumed, name).equals(getattr(whole, name)) for name in ("tracks", "links", "traces"))
    assert resumed.summary["moves"] == whole.summary["moves"]


@pytest.mark.parametrize("start", [None, "clutter"])
@pytest.mark.slow
def test_a_long_run_that_is_stopped_in_its_burn_in_is_as_good_as_a_short_one(start, monkeypatch):
    monkeypatch.setattr(sampler, "_ENDING_SECONDS", 1e3)  # so that the speed of the machine has no say
    scene = jtpmbm.simulate("sparse")
    options = {"start": start, "anneal_from": 0.5}
    short = jtpmbm.track(scene.detections, scene.model, iterations=200, **options)
    stopped = jtpmbm.track(scene.detections, scene.model, iterations=200_000, progress=stop_at(0.001), **options)
    assert stopped.summary["cut_short"]
    assert jtpmbm.score(scene.truth, stopped.tracks).total < 1.3 * jtpmbm.score(scene.truth, short.tracks).total


@pytest.mark.parametrize(("asked", "level"), [(1, 8), (6, 32), (7, 24)])
def test_a_stop_does_not_wait_for_a_round_of_very_many_chains(asked, level, tmp_path, monkeypatch):
    monkeypatch.setattr(slices, "_SLICE", 8)
    monkeypatch.setattr(slices, "_GRACE_SECONDS", 0.0)
    questions, path = itertools.count(1), tmp_path / "checkpoint.npz"

    def progress(stage, _):
        return stage != "sampling" or next(questions) < asked

    stopped = track(TWO, chains=40, progress=progress, checkpoint=path)
    assert (stopped.summary["chains"], stopped.summary["cut_short"], path.exists()) == (level, True, False)
    assert f"{40 - level} of 40 chains were not level" in stopped.summary["warnings"][0]
    assert stopped.tracks["track_id"].nunique() == 2


def test_a_resumed_run_takes_the_model_that_was_fitted_for_it(tmp_path):
    options, stages = {"iterations": 6000, "checkpoint": tmp_path / "checkpoint.npz"}, set()
    stopped = jtpmbm.track(PAIR, progress=stop_at(0), **options)
    resumed = jtpmbm.track(PAIR, progress=lambda stage, _: stages.add(stage), **options)
    assert "fitting" not in stages
    assert to_dict(resumed.model) == to_dict(stopped.model)
    with pytest.raises(InputError, match="differs in: model"):
        jtpmbm.track(PAIR, {"sensor": {"noise_std": 0.5}}, **options)


def test_a_checkpoint_of_another_run_or_a_damaged_one_is_refused_and_kept(tmp_path):
    path = tmp_path / "checkpoint.npz"
    jtpmbm.track(PAIR, MODEL, checkpoint=path, progress=stop_at(0))
    with pytest.raises(InputError, match="differs in: detections, seed"):
        jtpmbm.track(PAIR[1:], MODEL, checkpoint=path, seed=1)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match="damaged"):
        jtpmbm.track(PAIR, MODEL, checkpoint=path)
    assert path.exists()


@pytest.mark.parametrize("method", ["sweep", "mh", "tpmbm-murty", "tpmbm-dd", "tmbm01-gibbs"])
@pytest.mark.parametrize("model", [MODEL, pytest.param(None, marks=pytest.mark.slow)])
def test_a_time_limit_gives_a_marked_result(method, model):
    summary = jtpmbm.track(PAIR, model, method=method, time_limit=0).summary
    assert summary["cut_short"]
    assert "cut short" in summary["warnings"][0]


@pytest.mark.parametrize(("quick", "estimator"), [(2000, "consensus"), (1000, "best")])
def test_a_stop_reaches_a_long_consensus(quick, estimator, crossing, monkeypatch):
    scene, whole = crossing
    monkeypatch.setattr(estimating, "_QUICK_POINTS", quick)
    stopped = jtpmbm.track(scene.detections, scene.model, iterations=400, progress=stop_at(0.3, "smoothing"))
    assert (stopped.summary["cut_short"], stopped.summary["estimator"]) == (True, estimator)
    assert stopped.links.equals(whole.links)
    assert stopped.tracks["existence"].nunique() <= 6
    assert len(stopped.tracks) == pytest.approx(len(whole.tracks), rel=0.05)


def test_a_stop_leaves_a_quick_consensus_whole():
    assert not jtpmbm.track(PAIR, MODEL, iterations=50, progress=stop_at(0, "smoothing")).summary["cut_short"]


def test_a_full_disk_spoils_no_earlier_file(tmp_path, monkeypatch):
    jtpmbm.track(PAIR, MODEL, iterations=50).save(tmp_path)
    before, written = {path.name: path.read_bytes() for path in tmp_path.iterdir()}, []

    def filling(_):
        written.append(None)
        if len(written) > 3:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", filling)
    with pytest.raises(InputError, match="No space left"):
        jtpmbm.track(PAIR, MODEL, iterations=60).save(tmp_path)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before

"""What the last release offered keeps working, and so does what any release stored. Never change a stored file."""

import inspect
import json
import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jtpmbm
from jtpmbm import InputError, kernels
from jtpmbm._cli.main import _app
from jtpmbm._model.schema import to_dict
from tests.released.functions import EXPERIMENT

HERE = Path(__file__).parent
CALLS = json.loads((HERE / "calls.json").read_text())


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / "format1", tmp_path / "stored"))


def find(name):
    if name.startswith("command "):
        return _app()[name.split()[1]].default_command
    first, *rest = name.split(".")
    found = {"jtpmbm": jtpmbm, "kernels": kernels}[first]
    for part in rest:
        fields = getattr(found, "__dataclass_fields__", {})
        found = fields[part] if part in fields else getattr(found, part)
    return found


def test_every_public_name_is_on_record():
    public = {f"{module.__name__.split('.')[-1]}.{name}" for module in (jtpmbm, kernels) for name in module.__all__}
    assert public <= set(CALLS)


def test_released_calls_still_bind():
    """An entry lists arguments in order. Those after * go by name alone, and = marks those that may be left out."""
    for name, arguments in CALLS.items():
        found = find(name)
        if arguments is None:
            continue
        signature = inspect.signature(found)
        placed, _, named = (part.split() for part in arguments.partition("*"))
        assert list(signature.parameters)[: len(placed)] == [each.rstrip("=") for each in placed], name
        signature.bind(*placed, **{each.rstrip("="): None for each in named})
        signature.bind(
            *(each for each in placed if "=" not in each), **{each: None for each in named if "=" not in each}
        )


@pytest.mark.parametrize(
    "name",
    [
        *("plain", "options", "walk", "linear", "modes", "boxes", "radar", "sources", "clocks"),
        *("cells", "dividing", "hulls", "turning_bearings"),
    ],
)
def test_model_files_open_whole(name):
    path = HERE / "format1" / f"{name}.toml"
    now, then = to_dict(jtpmbm.read_model(path)), tomllib.loads(path.read_text())
    for section in then.keys() - {"format"}:
        tables = [each if isinstance(each, list) else [each] for each in (now[section], then[section])]
        assert all(ours.items() >= theirs.items() for ours, theirs in zip(*tables, strict=True))


def test_a_checkpoint_resumes(stored):
    result = jtpmbm.track("detections.csv", "plain.toml", iterations=60, chains=2, checkpoint="checkpoint.npz")
    before = pd.read_csv("traces.csv").round(6)
    assert (result.summary["iterations"], result.summary["cut_short"]) == (60, False)
    assert len(result.traces.round(6).merge(before)) == len(before) > 60


@pytest.mark.parametrize(("name", "model"), [("fitted", None), ("modes", "modes.toml")])
@pytest.mark.slow
def test_checkpoints_of_a_fitted_model_and_of_modes_resume(name, model, stored):
    with np.load(f"{name}.npz") as archive:
        before, header = archive["0.trace"], json.loads(archive["header"].tobytes())
    result = jtpmbm.track("detections.csv", model, iterations=60, chains=2, checkpoint=f"{name}.npz")
    assert (result.summary["iterations"], result.summary["cut_short"]) == (60, False)
    assert to_dict(result.model) == header["about"]["model"]
    assert result.traces["log_weight"][: len(before)].tolist() == before[:, 1].tolist()


@pytest.mark.parametrize(("name", "model"), [("default", "plain.toml"), ("default_fitted", None)])
def test_checkpoints_of_the_default_run_resume(name, model, stored):
    """Their length is open. The links are those that the release itself gave when it resumed them."""
    with np.load(f"{name}.npz") as archive:
        before, header = archive["0.trace"], json.loads(archive["header"].tobytes())
    result = jtpmbm.track("detections.csv", model, checkpoint=f"{name}.npz")
    assert not result.summary["cut_short"]
    assert to_dict(result.model) == header["about"]["model"]
    assert result.traces["log_weight"][: len(before)].tolist() == before[:, 1].tolist()
    both = pd.read_csv(f"{name}_links.csv").merge(result.links, "outer", ["from_row", "to_row"]).fillna(0)
    assert abs(both["probability_x"] - both["probability_y"]).max() < 0.03  # three times the error aimed at


def test_a_sweep_finds_its_runs(stored):
    before = pd.read_csv("study/results.csv")
    result = jtpmbm.sweep("study.toml", "study", progress=lambda *_: False)
    assert result.missing == 0
    pd.testing.assert_frame_equal(pd.read_csv("study/results.csv")[before.columns], before)


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="that release knew functions by their bytecode")
@pytest.mark.filterwarnings("error::jtpmbm.TrackingWarning")
def test_a_sweep_finds_the_runs_of_a_users_functions(stored):
    before = pd.read_csv(Path("functions/results.csv").rename("before.csv"))
    result = jtpmbm.sweep(EXPERIMENT, "functions", progress=lambda *_: False)
    assert result.runs["total"].tolist() == pytest.approx(before["total"].tolist())


@pytest.mark.slow
def test_a_checkpoint_of_the_blind_moves_resumes_with_the_informed_ones(stored):
    result = jtpmbm.track("detections.csv", "plain.toml", method="mh", iterations=20_000, checkpoint="mh.npz")
    blind, informed = (result.summary["moves"][name]["proposals"] for name in ("switch", "informed_switch"))
    assert (result.summary["iterations"], result.summary["cut_short"]) == (20_000, False)
    assert blind > 0.1 * 4 * 20_000  # more than a run that started afresh would have
    assert informed > 0


@pytest.mark.slow
def test_tuned_probabilities_and_tracks_are_taken(stored):
    options = {"method": "mh", "iterations": 100, "move_probabilities": "moves.json", "start": "tracks.csv"}
    result = jtpmbm.track("detections.csv", "plain.toml", **options)
    assert result.summary["moves"]["switch"]["proposals"] == 0
    assert result.traces["tracks"][0] == (pd.read_csv("tracks.csv").groupby("track_id")["row"].count() > 1).sum()


@pytest.mark.parametrize("name", ["plain.toml", "moves.json", "study.toml"])
def test_a_later_format_is_refused(name, stored):
    Path(name).write_text(Path(name).read_text().replace("format = 1", "format = 99").replace('t": 1', 't": 99'))
    with pytest.raises(InputError, match="format 99, which needs a newer jtpmbm"):
        jtpmbm.sweep("study.toml", "study", progress=lambda *_: False)
        jtpmbm.track("detections.csv", "plain.toml", method="mh", move_probabilities="moves.json")


@pytest.mark.slow
def test_a_tuned_schedule_is_taken(stored):
    rows = json.loads(Path("schedule.json").read_text())["schedule"]
    stored, given = (
        jtpmbm.track("detections.csv", "plain.toml", method="mh", iterations=100, move_probabilities=own).summary
        for own in ("schedule.json", kernels.schedule(rows))
    )
    assert stored["moves"] == given["moves"]


@pytest.mark.slow
def test_a_checkpoint_with_clusters_resumes(stored):
    with np.load("hulls.npz") as archive:
        before = archive["0.trace"]
    result = jtpmbm.track("hulls.csv", "hulls.toml", iterations=60, chains=2, checkpoint="hulls.npz")
    assert (result.summary["iterations"], result.summary["cut_short"]) == (60, False)
    assert result.traces["log_weight"][: len(before)].tolist() == before[:, 1].tolist()
    assert abs(result.traces["log_weight"][len(before)] - before[-1, 1]) < 15  # it went on with the stored clusters


@pytest.mark.parametrize(
    ("path", "table", "model", "options"),
    [
        ("format1/dividing.npz", "cells.csv", "dividing.toml", {"iterations": 4000}),
        ("format2/informed.npz", "detections.csv", "plain.toml", {"iterations": 150_000, "method": "mh"}),
    ],
    ids=["divisions", "informed moves"],
)
@pytest.mark.slow
def test_checkpoints_with_divisions_or_informed_moves_resume(path, table, model, options, stored, caplog):
    checkpoint = shutil.copy(HERE / path, "resumed.npz")
    with np.load(checkpoint) as archive:
        before = archive["0.trace"]
    with caplog.at_level("INFO", "jtpmbm"):
        result = jtpmbm.track(table, model, chains=2, checkpoint=checkpoint, **options)
    assert "resuming from resumed.npz" in caplog.text
    assert (result.summary["iterations"], result.summary["cut_short"]) == (options["iterations"], False)
    assert result.traces["log_weight"][: len(before)].tolist() == before[:, 1].tolist()


@pytest.mark.slow
def test_a_checkpoint_with_corrections_resumes(stored, caplog):
    """The stored log weights include the constant that holds an accepted link, and the reported ones do not."""
    checkpoint = shutil.copy(HERE / "format2" / "corrected.npz", "resumed.npz")
    with np.load(checkpoint) as archive:
        before = archive["0.trace"][:, 1]
    options = {"iterations": 600, "chains": 2, "corrections": HERE / "format2" / "corrections.csv"}
    with caplog.at_level("INFO", "jtpmbm"):
        result = jtpmbm.track("detections.csv", "plain.toml", checkpoint=checkpoint, **options)
    assert "resuming from resumed.npz" in caplog.text
    assert (result.summary["iterations"], result.summary["cut_short"]) == (600, False)
    np.testing.assert_allclose(result.traces["log_weight"][: len(before)], before - 3007.5625, atol=1e-6)
    assert result.links.set_index(["from_row", "to_row"])["probability"][0, 2] == 1


def test_a_corrected_folder_can_be_corrected_again(stored):
    before = pd.read_csv("corrected/applied_corrections.csv", dtype=str)
    result = jtpmbm.correct("corrected", HERE / "format2" / "corrections.csv")
    pd.testing.assert_frame_equal(pd.read_csv("corrected/applied_corrections.csv", dtype=str)[: len(before)], before)
    links = result.links.set_index(["from_row", "to_row"])["probability"]
    assert (links[0, 2], links[4:4].sum()) == pytest.approx((1, 0))
    assert result.annotated()["fate"][[3, 4]].tolist() == ["clutter", "track"]


def test_a_checkpoint_of_a_later_format_is_refused_and_kept(stored):
    with np.load(HERE / "format2" / "corrected.npz") as archive:
        arrays = dict(archive)
    header = json.dumps(json.loads(arrays["header"].tobytes()) | {"format": 99})
    np.savez("later.npz", **arrays | {"header": np.frombuffer(header.encode(), np.uint8)})
    with pytest.raises(InputError, match="format 99, which needs a newer jtpmbm"):
        jtpmbm.track("detections.csv", "plain.toml", checkpoint="later.npz")
    assert Path("later.npz").exists()


@pytest.mark.parametrize("name", ["gap", "epoch"])
def test_a_checkpoint_resumes_though_its_table_is_now_read_otherwise(name, tmp_path):
    table, checkpoint = HERE / "format2" / f"{name}.csv", shutil.copy(HERE / "format2" / f"{name}.npz", tmp_path)
    with np.load(checkpoint) as archive:
        before = archive["0.trace"][:, 1]
    for _ in range(2):  # the second time from the checkpoint that the first has written
        result = jtpmbm.track(table, iterations=100, chains=2, checkpoint=checkpoint)
        assert result.traces["log_weight"][: len(before)].tolist() == before.tolist()
        assert (result.summary["iterations"], result.summary["cut_short"]) == (100, False)


def test_a_model_that_took_milliseconds_for_seconds_still_fits_its_table():
    table = HERE / "format2" / "epoch.csv"
    with pytest.warns(jtpmbm.TrackingWarning, match="not converted to seconds"):
        stored = jtpmbm.track(table, HERE / "format2" / "epoch.toml", method="beliefs")
    fresh = jtpmbm.track(table, method="beliefs")
    again = jtpmbm.track(table, fresh.model, method="beliefs")
    for result, per_second in ((stored, 1000), (again, 1)):
        assert result.annotated()["track_id"].equals(fresh.annotated()["track_id"])
        np.testing.assert_allclose(per_second * result.tracks["vx"], fresh.tracks["vx"], atol=1)


@pytest.mark.parametrize("path", ["format2/sleeping.npz", "format3/sleeping.npz", "format3/learning.npz"])
@pytest.mark.slow
def test_checkpoints_resume_while_parts_sleep_or_the_burn_in_learns(path, tmp_path):
    checkpoint = shutil.copy(HERE / path, tmp_path)
    with np.load(checkpoint) as archive:
        before = archive["0.trace"][:, 1]
    given = HERE / "format2" / "wells.csv", HERE / "format1" / "plain.toml"
    result = jtpmbm.track(*given, group="well", link_error=0.01, chains=2, checkpoint=checkpoint)
    log_weight = result.traces.query("chain == 0")["log_weight"].to_numpy()
    assert log_weight[: len(before)].tolist() == before.tolist()
    assert abs(log_weight[len(before)] - before[-1]) < 30  # what sleeps is counted once
    assert not result.summary["cut_short"]
    # A run of format 2 that is past its burn-in has no choices to draw ripples from.
    assert (result.summary["moves"]["ripple"]["proposals"] > 0) == path.startswith("format3")

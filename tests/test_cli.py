import json
import signal
import subprocess
import sys

import pandas as pd
import pytest

import jtpmbm
from jtpmbm._cli import terminal
from jtpmbm._cli.main import run
from tests.cells import COLONY
from tests.tiny import MODEL, PAIR

COMMANDS = ["demo", "track", "score", "simulate", "fit", "tune", "sweep"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PAIR.to_csv("d.csv", index=False)
    jtpmbm.write_model(jtpmbm.read_model(MODEL), "m.toml")


def test_simulate_track_and_score(tmp_path, capsys):
    assert run("simulate crossing --seed 1 -o scene".split()) == 0
    for output in ("a", "b"):
        assert run(f"track scene/detections.csv --model scene/model.toml --iterations 200 -o {output}".split()) == 0
    printed = capsys.readouterr()
    assert "from columns frame, x, y" in printed.err
    for path in (tmp_path / "a").glob("[!.]*"):  # the hidden record has digests of the timings too
        lines = (copy.read_bytes().splitlines() for copy in (path, tmp_path / "b" / path.name))
        assert [ours for ours, theirs in zip(*lines, strict=True) if ours != theirs and b"_seconds" not in ours] == []
    summary = json.loads((tmp_path / "a" / "summary.json").read_text())
    assert {"log_weight", "iterations", "chains", "sampling_seconds", "settings", "versions", "diagnostics"} <= set(
        summary
    )
    fates = summary["detections_by_fate"]
    assert fates["track"] + fates["clutter"] == summary["detections"]
    assert (
        "{track} detections went to tracks, {clutter} to clutter, 0 to echoes and 0 to".format(**fates) in printed.out
    )
    assert list(pd.read_csv("a/links.csv")) == ["from_row", "to_row", "probability", "error"]
    assert run("score scene/truth.csv a/tracks.csv --json --per-scan parts.csv".split()) == 0
    scores = json.loads(capsys.readouterr().out)
    assert list(scores) == ["total", "localisation", "missed", "false", "switches"]
    assert scores["total"] == pytest.approx(pd.read_csv("parts.csv")["total"].sum())


@pytest.mark.slow
def test_fit_and_tune_write_files_that_track_takes(tmp_path):
    assert run("fit d.csv d.csv --model m.toml --fixed birth --rounds 2 -o fitted.toml".split()) == 0
    assert run("tune d.csv --model m.toml --rounds 2 -o p.json".split()) == 0
    assert run("track d.csv --model fitted.toml --method mh --move-probabilities p.json --iterations 500".split()) == 0
    assert (
        run("track d.csv --model out/model.toml --method mh --move-probabilities 1,1,1,0 --iterations 500".split()) == 0
    )
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["moves"]["switch"]["proposals"] == 0


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        ("track absent.csv", "cannot read absent.csv"),
        ("track m.toml", "no column"),
        ("track d.csv --model d.csv", "d.csv: not valid TOML"),
        ("track d.csv --model m.toml --chains 0", "chains"),
        ("track d.csv --chains many", "chains"),
        ("track d.csv --export pdf", "export must be one of"),
        ("track d.csv -o d.csv", "cannot write"),
        ("track d.csv --model m.toml --method mh --move-probabilities 1,2", "4 numbers"),
        ("track", "DETECTIONS"),
        ("trace d.csv", "trace"),
        ("score d.csv d.csv", "track_id"),
        ("simulate nowhere", "crossing"),
        ("fit d.csv -o d.csv", "would replace the input"),
        ("tune", "at least one"),
        ("sweep m.toml", "is not a known key"),
    ],
)
def test_bad_input_exits_2_with_one_message(command, complaint, capsys, tmp_path):
    assert run(command.split()) == 2
    printed = capsys.readouterr()
    assert complaint in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["d.csv", "m.toml"]


def test_the_users_own_files_in_the_output_folder_are_not_lost(tmp_path):
    PAIR.to_csv("tracks.csv", index=False)
    assert run("track tracks.csv --model m.toml -o .".split()) == 2
    (tmp_path / "model.toml").write_text("# mine\n")
    assert run("track d.csv --model m.toml --iterations 50 -o .".split()) == 0
    assert (tmp_path / "model.previous.toml").read_text() == "# mine\n"


@pytest.mark.parametrize("command", COMMANDS)
def test_every_help_explains_itself(command, capsys):
    assert run([command, "--help"]) == 0
    assert len(capsys.readouterr().out.split()) > 30


def test_the_checkpoint_stays_until_the_result_is_written(tmp_path):
    checkpoint, obstacle = tmp_path / "out" / "checkpoint.npz", tmp_path / "out" / "tracks.png"
    command = "track d.csv --model m.toml --iterations 50".split()
    jtpmbm.track("d.csv", "m.toml", iterations=50, time_limit=0, checkpoint=checkpoint)
    obstacle.mkdir()
    assert (run(command), checkpoint.exists()) == (2, True)
    obstacle.rmdir()
    assert (run(command), checkpoint.exists()) == (0, False)


def test_ctrl_c_writes_the_result_so_far_and_another_run_keeps_the_checkpoint(tmp_path, capsys):
    command = [sys.executable, "-m", "jtpmbm", *"track d.csv --model m.toml --iterations 1000000000".split()]
    with subprocess.Popen(command, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True) as process:
        assert "7 detections" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert process.wait(120) == 130
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["cut_short"]
    assert run("track d.csv --model m.toml --iterations 50".split()) == 0
    assert "differs in: iterations" in capsys.readouterr().err
    assert (tmp_path / "out" / "checkpoint.previous.npz").exists()


def test_ctrl_c_does_not_wait_for_long_preparations(monkeypatch):
    monkeypatch.setattr(terminal, "_PATIENCE", 0.0)
    with terminal.terminal() as progress:
        progress("setting up", 0.1)
        with pytest.raises(KeyboardInterrupt):
            progress.interrupt()
        progress("fitting", 0.1)
        progress.interrupt()
        assert progress("setting up", 0.1) is False


def test_every_stage_reports_even_without_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr(terminal, "_SILENCE", -1.0)
    assert run("track d.csv --model m.toml --iterations 50".split()) == 0
    said = capsys.readouterr().err
    assert all(f"\n{stage}: " in said for stage in ("reading", "setting up", "compiling", "sampling", "writing"))


def test_divide_gives_mothers_that_score_compares(tmp_path, capsys):
    jtpmbm.simulate(COLONY | {"scans": {"last_frame": 25}}, seed=1).save("colony")
    assert run("fit colony/detections.csv --divide -o cells.toml".split()) == 0
    assert run("track colony/detections.csv --model cells.toml --divide --method beliefs --export ctc".split()) == 0
    assert " divisions; see " in capsys.readouterr().out
    assert run("score colony/truth.csv out/tracks.csv --cutoff 3 --json".split()) == 0
    assert json.loads(capsys.readouterr().out)["division_f1"] > 0.85
    assert run("score colony/truth.csv out/tracks.csv".split()) == 0
    assert "divisions_true" in capsys.readouterr().out
    assert run("track colony/detections.csv --divide --method gibbs".split()) == 2

"""report.html in a real browser."""

# The steps are JavaScript, whose lines are as long as the page's own.
# ruff: noqa: E501

import html
import json
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jtpmbm
from jtpmbm._cli.main import run
from jtpmbm._io.report.assessment import assess
from jtpmbm._io.report.html import report_html
from jtpmbm._io.report.questions import questions
from jtpmbm._io.report.rerun import Command
from tests import clusters, readings
from tests.cells import COLONY, RICH, TINY
from tests.fitting.test_far_rows import scene, tracked, with_rows
from tests.nonlinear import BEARINGS, RAYS
from tests.tiny import CASES, MODAL, OUTSIDE
from tests.tracking.test_misfits import HAUNTED
from tests.tracking.test_situations import TWO, track

BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"
)

# Appended to the page, around a script that uses the controls as a reader would and notes what it sees.
VISIT = """<script>
const seen = {}, map = $("map"), text = (id) => $(id).textContent;
const cells = (selector) => [...document.querySelectorAll(`${selector} tr`)].map((row) => [...row.cells].map((cell) => cell.textContent));
const click = (selector) => { document.querySelector(selector).click(); draw(); };
const press = (key, target = map) => { target.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true })); draw(); };
const choose = (id, value) => { $(id).value = value; $(id).oninput(); draw(); };
function at(kind, [x, y], more = {}) {
  const { left, top } = map.getBoundingClientRect();
  map.dispatchEvent(new (kind === "wheel" ? WheelEvent : PointerEvent)(kind, { clientX: left + x, clientY: top + y, ...more }));
  draw();
}
(async () => { await 0; /*steps*/ })().catch((error) => { seen.failure = error.stack; }).then(() => {
  savedText = correctionsText();
  document.body.replaceChildren(Object.assign(document.createElement("output"), { textContent: JSON.stringify(seen) }));
});
</script></body>"""
WATCH = "<body><script>const errors = []; onerror = (message) => errors.push(message);</script>"


def visit(result, folder, steps, width=1300):
    if BROWSER is None:
        pytest.skip("no Chromium on the PATH")
    if result is not None:
        result.save(folder)
    page, copy = (folder / "report.html").read_text("utf-8"), folder.absolute() / "visit.html"
    assert not re.search(r"https?:|\b(src|href)=\"", page)
    script = VISIT.replace("/*steps*/", f"{steps}; seen.errors = errors;")
    copy.write_text(page.replace("<body>", WATCH).replace("</body>", script), "utf-8")
    options = [*FLAGS.split(), "--disable-sync", f"--user-data-dir={copy.with_name('profile')}", "--dump-dom"]
    options += [f"--window-size={width},800", "--virtual-time-budget=5000"]
    options += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    shown = subprocess.run([BROWSER, *options, copy.as_uri()], capture_output=True, text=True, timeout=120)
    seen = json.loads(html.unescape(re.search("<body><output>(.*)</output>", shown.stdout)[1]))
    assert "failure" not in seen, seen["failure"]
    assert seen["errors"] == []
    return seen


def test_a_place_shows_its_link_and_all_alternatives(crossing, tmp_path):
    scene, result = crossing
    steps = """
        seen.all = +map.dataset.shown;
        choose("time", 0);
        seen.first = +map.dataset.shown;
        Object.assign(seen, { listed: cells("#questions tbody"), count: text("questions"), model: text("model"), parts: text("parts") });
        Object.assign(seen, { assessment: text("assessment"), chains: text("diagnostics") });
        click("#play");
        click("#questions tbody tr");
        Object.assign(seen, { button: text("play"), link: view.link.map((dot) => dots.row[dot]), marked: view.marked.length });
        Object.assign(seen, { successors: cells(".successors"), predecessors: cells(".predecessors") });
        seen.labels = [view.labels.length, view.labels.some((box, i) => view.labels.slice(i + 1).some((other) => overlap(box, other)))];
    """
    seen, asked = visit(result, tmp_path, steps), questions(result.tracks, result.links)
    assert (seen["all"], seen["first"]) == (len(scene.detections), (scene.detections["frame"] == 1).sum())
    assert [line[3] for line in seen["listed"]] == [f"{a} → {b}" for a, b, *_ in asked[:50].itertuples(index=False)]
    assert f"{len(asked)} places" in seen["count"]
    assert (seen["button"], seen["link"]) == ("Play", asked.iloc[0, :2].tolist())
    for name, end, last in (
        ("successors", "from_row", "the track ends"),
        ("predecessors", "to_row", "the track begins"),
    ):
        rivals = result.links[result.links[end] == asked[end][0]].query("probability >= 0.01")
        assert len(seen[name]) - 1 in (len(rivals), len(rivals) + 1)  # the tracks' own link is always listed
        assert last in seen[name][-1][0]
    assert seen["labels"][0] >= seen["marked"] > 2
    assert not seen["labels"][1]
    assert seen["model"] == (tmp_path / "model.toml").read_text()
    assert "an object is detected in 70% of the scans" in seen["parts"]
    assert "links should be wrong" in seen["assessment"]
    assert re.search(r"R-hat is [\d.]+; it is near 1 where", seen["chains"])


def test_the_map_obeys_the_keys_the_wheel_and_the_speed(crossing, tmp_path):
    steps = """
        const change = (action) => { const [unit, centre] = [view.unit[0], view.centre[0]]; action(); return [view.unit[0] / unit, view.centre[0] - centre]; };
        seen.keys = ["+", "-", "ArrowRight"].map((key) => change(() => press(key)));
        seen.wheel = [30, 300].map((deltaY) => change(() => at("wheel", [200, 200], { deltaY }))[0]);
        press("0");
        at("pointermove", pixelsOf(dots)(dots.row.length - 1));
        seen.pointer = [text("pointer")];
        choose("time", 0);
        seen.pointer.push(text("pointer"));
        seen.reached = [];
        for (const speed of [2, 30]) {
          choose("time", 0); choose("speed", speed); click("#play");
          await new Promise((done) => setTimeout(done, 1100));
          click("#play"); seen.reached.push(now());
        }
    """
    seen = visit(crossing[1], tmp_path, steps)
    assert seen["keys"][0][0] < 1 < seen["keys"][1][0]
    assert seen["keys"][2][1] > 0
    assert np.log(seen["wheel"][1]) == pytest.approx(10 * np.log(seen["wheel"][0]))
    assert seen["pointer"][0].startswith("row")
    assert seen["pointer"][1] != seen["pointer"][0]
    assert seen["reached"][0] == 2 < 25 < seen["reached"][1]


def test_a_track_is_found_by_a_click_and_by_search_and_a_narrow_window_keeps_the_map(crossing, tmp_path):
    result = crossing[1]
    row = int(result.tracks.query("track_id == 4")["row"].dropna().iloc[5])
    steps = f"""
        at("click", pixelsOf(points)(tracks.get(2).low + 3));
        seen.clicked = text("details");
        choose("search", "row {row}");
        seen.found = cells("#track-list tbody");
        press("Enter", $("search"));
        seen.details = text("details");
        $("follow").checked = true;
        choose("time", points.scan[tracks.get(4).low + 9]);
        seen.centred = view.centre[0] === points.x[tracks.get(4).low + 9];
        click("#tab-review");
        $("command").scrollIntoView();
        click("#questions tbody tr");
        const {{ top, bottom }} = map.getBoundingClientRect();
        seen.layout = [top >= -1 && bottom <= innerHeight, document.documentElement.scrollWidth <= innerWidth];
    """
    seen = visit(result, tmp_path, steps, width=500)
    assert seen["clicked"].startswith("Track 2")
    assert [line[0] for line in seen["found"]] == ["4"]
    assert f"{result.tracks.query('track_id == 4')['row'].count()} detections" in seen["details"]
    assert seen["centred"]
    assert seen["layout"] == [True, True]


def test_clicks_lead_to_a_corrected_result_whose_report_holds_them(crossing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    crossing[0].save("my scene")
    assert run(["track", "my scene/detections.csv", "--model", "my scene/model.toml", "--method", "beliefs"]) == 0
    folder = Path("out").rename("the $owner's results")
    steps = """
        const rows = () => review.link.map((dot) => dots.row[dot]);
        URL.createObjectURL = (blob) => { seen.blob = blob; return "#"; };
        HTMLAnchorElement.prototype.click = function () { seen.name = this.download; };
        click("#questions tbody tr"); click("#verdict .accept"); seen.accepted = rows(); seen.card = text("place");
        click("#next"); click("#verdict .accept"); press("r"); seen.rejected = rows();
        press("n"); press("a"); click("#undo");
        const loose = [5, 7].map((scan) => dots.scan.findIndex((at, dot) => at === scan && !trackOf[dot]));
        choose("trail", Infinity); click("#reset");
        at("click", pixelsOf(dots)(loose[0])); click("#details .by-hand"); at("click", pixelsOf(dots)(loose[1]));
        seen.joined = loose.map((dot) => dots.row[dot]);
        click("#save");
        Object.assign(seen, { saved: await seen.blob.text(), command: text("command") });
    """
    seen = visit(None, folder, steps)
    told = [[*seen["accepted"], 1], [*seen["rejected"], 0], [*seen["joined"], 1]]
    assert f"row {told[0][0]} (line {told[0][0] + 2} of the file)" in seen["card"]
    Path(seen["name"]).write_text(seen["saved"])
    assert pd.read_csv(seen["name"]).values.tolist() == told
    assert run(shlex.split(seen["command"])[1:]) == 0
    links = pd.read_csv(folder / "links.csv").set_index(["from_row", "to_row"])["probability"]
    assert [links.get((start, end), 0) for start, end, _ in told] == pytest.approx([1, 0, 1])
    assert visit(None, folder, "seen.held = correctionsText()")["held"] == seen["saved"]


def test_an_accepted_link_displaces_its_rivals(crossing, tmp_path):
    steps = """
        click("#questions tbody tr");
        for (const line of [1, 2]) click(`.successors tr:nth-child(${line}) .accept`);
        seen.answers = [[...answers.values()]];
        click(".successors tr:last-child button");
        seen.answers.push([...new Set(answers.values())]);
    """
    assert visit(crossing[1], tmp_path, steps)["answers"] == [[True], [False]]


@pytest.mark.slow
def test_ghosts_and_doubtful_tracks_are_drawn_as_such(tmp_path):
    result = jtpmbm.track(jtpmbm.simulate(HAUNTED).detections, HAUNTED, iterations=100)
    steps = """
        Object.assign(seen, { ghosts: +map.dataset.ghosts, fates: text("fates"), dashed: [+map.dataset.dashed] });
        for (const track of tracks.values()) track.real = 0.6;
        draw(); seen.dashed.push(+map.dataset.dashed);
    """
    seen = visit(result, tmp_path, steps)
    assert seen["ghosts"] == len(result.ghosts) > 0
    assert f"{len(result.ghosts)} to ghosts" in seen["fates"]
    assert seen["dashed"][0] < seen["dashed"][1] == len(result.tracks) - result.summary["tracks"]


@pytest.mark.filterwarnings("ignore::jtpmbm.TrackingWarning")
def test_boxes_stand_upright_and_the_fits_warnings_reach_the_page(tmp_path):
    result = jtpmbm.track(TWO[TWO["frame"] < 8].assign(width=2.0, height=4.0), method="beliefs")
    seen = visit(result, tmp_path, 'seen.found = [$("flip").checked, +map.dataset.boxes, text("warnings")]')
    assert seen["found"][:2] == [True, 4]
    assert "links were found to learn from" in seen["found"][2]


@pytest.mark.filterwarnings("ignore::jtpmbm.TrackingWarning")
@pytest.mark.parametrize("axes", ["x", "xyz"])
def test_any_number_of_axes_with_dates_and_groups(axes, tmp_path):
    time = pd.Timestamp("2024-03-01") + pd.to_timedelta(TWO["frame"], "min")
    one = TWO.assign(z=TWO["y"] + np.sin(TWO["frame"]), time=time)[["time", *axes]]
    result = jtpmbm.track(pd.concat([one.assign(well="A"), one[:20].assign(well="B")]), method="beliefs", group="well")
    steps = """
        Object.assign(seen, { planes: [...$("plane").options].map((option) => option.text), shown: [+map.dataset.shown], now: text("now") });
        choose("group", 1); seen.shown.push(+map.dataset.shown);
        choose("plane", planes.length - 1);
        seen.command = text("command");
    """
    seen = visit(result, tmp_path, steps)
    assert seen["planes"][:3] == (["x over time"] if axes == "x" else ["y over x", "z over x", "z over y"])
    assert (seen["shown"], seen["now"]) == ([len(one), 20], f"time {time.max()}")
    assert "group='well'" in seen["command"]


@pytest.mark.parametrize(("table", "method"), [(TWO, "tpmbm-murty"), (TWO[:0], "sweep")])
def test_users_text_stays_text_whatever_the_result(table, method, tmp_path):
    source = tmp_path / "<!--<script><img src=x>.csv"
    table.to_csv(source, index=False)
    steps = 'seen.found = [text("title"), document.images.length, +map.dataset.shown, $("correcting").hidden]'
    seen = visit(track(source, method=method), tmp_path, steps)
    assert seen["found"] == [f"Tracks in {source.name}", 0, len(table), method != "sweep"]


@pytest.mark.slow
def test_a_long_run_of_empty_frames_is_left_out_of_the_slider(tmp_path):
    table = pd.concat([TWO, TWO.assign(frame=TWO["frame"] + 50_000)], ignore_index=True)
    result = track(table)
    seen = visit(result, tmp_path, 'seen.found = [+map.dataset.shown, text("data").length]')
    assert (seen["found"][0], result.summary["scans"] > 50_000) == (len(table), True)
    assert seen["found"][1] < 40_000


def test_divisions_are_drawn_and_listed_beside_their_tree(tmp_path):
    result = jtpmbm.track(jtpmbm.simulate(COLONY, seed=1).detections, COLONY, method="beliefs")
    count, daughters = result.summary["divisions"], result.tracks.dropna(subset="parent_id")
    steps = """
        seen.found = [+map.dataset.divisions, +$("tree").dataset.cells, cells("#divisions tbody").length];
        click("#divisions tbody tr");
        for (const line of [1, 2]) click(`.successors tr:nth-child(${line}) .accept`);
        seen.answers = [...answers.values()];
    """
    seen = visit(result, tmp_path, steps)
    assert seen["found"] == [count, len({*daughters["track_id"], *daughters["parent_id"]}), min(count, 50)]
    assert seen["answers"] == [True, True]


def test_a_swap_of_two_tracks_is_one_question_and_comes_before_a_doubtful_end():
    tracks = pd.DataFrame({"track_id": np.arange(20) // 10, "row": np.arange(20)})
    chances = {(row, row + 1): 1.0 for row in range(19) if row != 9}
    chances |= {(4, 5): 0.6, (14, 15): 0.6, (4, 15): 0.4, (14, 5): 0.4, (8, 9): 0.55, (19, 20): 0.005}
    links = pd.DataFrame(
        [(*link, chance) for link, chance in chances.items()], columns=["from_row", "to_row", "probability"]
    )
    assert questions(tracks, links)[["from_row", "to_row"]].values.tolist() == [[4, 5], [8, 9]]


@pytest.mark.parametrize(
    ("changes", "chance", "warnings", "level"),
    [
        ({}, 0.99, [], "good"),
        ({}, 0.8, [], "fair"),
        ({}, 0.99, ["a misfit"], "fair"),
        ({"approximate": True}, 0.99, [], "fair"),
        ({"diagnostics": {}}, 0.99, [], "fair"),
        ({"diagnostics": {"chains_agree": False}}, 0.99, [], "poor"),
        ({"cut_short": True}, 0.99, [], "poor"),
        ({"tracks": 0}, 0.99, [], "poor"),
    ],
)
def test_the_assessment_is_good_only_if_nothing_speaks_against_it(changes, chance, warnings, level):
    summary = {"tracks": 3, "chains": 4, "cut_short": False, "diagnostics": {"chains_agree": True}} | changes
    assert assess(summary, pd.DataFrame({"probability": [chance] * 100}), True, warnings).level == level


KINDS = {
    **{name: {"detections": table, "model": model} for name, (table, model) in (CASES | MODAL | OUTSIDE).items()},
    **{name: readings.arguments(name) for name in readings.READINGS},
    **{
        f"clusters: {name}": dict(zip(("detections", "model"), clusters.arguments(name), strict=True))
        for name in clusters.SCENES
    },
    "cells": {"detections": TINY, "model": RICH},
    "bearings": {"detections": RAYS, "model": BEARINGS},
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_gets_a_report_that_describes_it(kind):
    page = report_html(jtpmbm.track(**KINDS[kind], method="beliefs")._report(Command("", "posix")))
    parts = dict(json.loads(re.search('type="application/json">(.*?)</script>', page)[1])["parts"])
    assert parts.keys() >= {"motion", "sensor", "clutter", "objects"}


def test_a_far_row_is_out_of_view_and_costs_the_others_no_digits(tmp_path):
    result = tracked(with_rows(scene(0), [20], -5e8, 120.0))
    assert -100 < result.plot().axes[0].dataLim.x0 < 100
    seen = visit(result, tmp_path, "seen.unit = view.unit[0]; seen.places = new Set(dots.x).size;")
    assert seen["unit"] < 2 and seen["places"] > 0.99 * len(scene(0))

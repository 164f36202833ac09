"""report.html in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess

import pandas as pd
import pytest

import jtpmbm
from tests.tracking.test_misfits import HAUNTED
from tests.tracking.test_situations import TWO, track

BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"
)
pytestmark = pytest.mark.skipif(BROWSER is None, reason="no Chromium on the PATH")

# Appended to the page: it uses the controls as a reader would, and writes down what it sees.
VISIT = """<script>
const seen = { title: $("title").textContent, injected: document.querySelectorAll("img").length, errors: [] };
window.onerror = (message) => seen.errors.push(message);
const picture = () => { draw(); return $("map").toDataURL(); };
const whole = picture();
seen.all = +$("map").dataset.shown;
seen.ghosts = +$("map").dataset.ghosts;
seen.fates = $("fates").textContent;
$("time").value = 0;
seen.moved = picture() !== whole;
seen.first = +$("map").dataset.shown;
seen.listed = [...$("doubtful").rows].map((row) => +row.cells[3].textContent);
$("doubtful").rows[0]?.click();
draw();
seen.marked = marked.map((i) => dots.row[i]);
seen.pair = $("doubtful").rows[0]?.cells[2].textContent;
seen.model = $("model").textContent;
document.body.replaceChildren(Object.assign(document.createElement("output"), { textContent: JSON.stringify(seen) }));
</script></body>"""


def visit(result, folder):
    result.save(folder)
    page = (folder / "report.html").read_text("utf-8")
    assert not re.search(r"https?:|\b(src|href)=\"", page)
    (folder / "visit.html").write_text(page.replace("</body>", VISIT), "utf-8")
    root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    options = [*FLAGS.split(), "--disable-sync", *root, f"--user-data-dir={folder / 'profile'}", "--dump-dom"]
    shown = subprocess.run(
        [BROWSER, *options, (folder / "visit.html").as_uri()], capture_output=True, text=True, timeout=120
    )
    return json.loads(html.unescape(re.search("<body><output>(.*)</output>", shown.stdout)[1]))


def test_the_slider_and_the_list_of_doubtful_links_work(crossing, tmp_path):
    scene, result = crossing
    seen = visit(result, tmp_path)
    assert (seen["all"], seen["first"]) == (len(scene.detections), (scene.detections["frame"] == 1).sum())
    assert seen["moved"]
    assert len(seen["listed"]) > 10
    assert seen["listed"] == sorted(seen["listed"])
    assert seen["pair"] == "{} → {}".format(*seen["marked"])
    assert seen["model"] == (tmp_path / "model.toml").read_text()
    assert not seen["errors"]


def test_ghosts_are_drawn_and_counted(tmp_path):
    result = jtpmbm.track(jtpmbm.simulate(HAUNTED).detections, HAUNTED, iterations=100)
    seen = visit(result, tmp_path)
    assert seen["ghosts"] == len(result.ghosts) > 0
    assert f"{len(result.ghosts)} to ghosts" in seen["fates"]
    assert not seen["errors"]


@pytest.mark.parametrize(("table", "method"), [(TWO, "tpmbm-murty"), (TWO[:0], "sweep")])
def test_users_text_stays_text_whatever_the_result(table, method, tmp_path):
    source = tmp_path / "<!--<script><img src=x>.csv"
    table.to_csv(source, index=False)
    seen = visit(track(source, method=method), tmp_path)
    assert (seen["title"], seen["injected"], seen["all"]) == (f"Tracks in {source.name}", 0, len(table))


def test_a_long_run_of_empty_frames_is_left_out_of_the_slider(tmp_path):
    table = pd.concat([TWO, TWO.assign(frame=TWO["frame"] + 50_000)], ignore_index=True)
    result = track(table)
    seen = visit(result, tmp_path)
    assert (seen["all"], seen["errors"], result.summary["scans"] > 50_000) == (len(table), [], True)
    assert (tmp_path / "report.html").stat().st_size < 40_000

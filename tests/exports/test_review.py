"""Answering in report.html, in Chromium and in Firefox, and applying the answers."""

import shlex
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jtpmbm
from jtpmbm._cli.main import run
from tests.browsers import ESCAPE
from tests.cells import PLAIN, TINY
from tests.tracking.test_correcting import THREE
from tests.tracking.test_corrections import LINE, SURE


def apply(page, monkeypatch, folder):
    """Save, run the page's command where the file went, and open the new report."""
    saved = page.save()
    monkeypatch.chdir(saved.parent)
    assert run(shlex.split(page.text("#command"))[1:]) == 0
    page.open(folder, afresh=False)
    return saved


def chosen_rows(page):
    return page("choice.link.map((dot) => dots.row[dot])")


def test_clicks_lead_to_a_corrected_result_whose_report_holds_them(page, crossing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    crossing[0].save("my scene")
    assert run(["track", "my scene/detections.csv", "--model", "my scene/model.toml", "--method", "beliefs"]) == 0
    folder = Path("out").rename("the $owner's results").absolute()
    page.open(folder)
    page.click("#questions td")
    page.click("#verdict .yes")
    told = [[*chosen_rows(page), 1]]
    assert f"row {told[0][0]} (line {told[0][0] + 2} of the file)" in page.text("#card")
    page.click("#next")
    page.click("#verdict .yes")
    page.press("r")
    told.append([*chosen_rows(page), 0])
    page.press("na")
    page.click("#undo")
    page.press(ESCAPE)
    page.click("#reset")
    page.move_slider(0.1)
    loose = page("[5, 7].map((scan) => dots.row[dots.scan.findIndex((at, dot) => at === scan && !dots.track[dot])])")
    page.click_at(page.pixel_of(loose[0]))
    page.click("#card .by-hand")
    page.click_at(page.pixel_of(loose[1]))
    told.append([*loose, 1])
    saved = apply(page, monkeypatch, folder)
    assert pd.read_csv(saved).iloc[:, :3].values.tolist() == told
    links = pd.read_csv(folder / "links.csv").set_index(["from_row", "to_row"])["probability"]
    assert [links.get((start, end), 0) for start, end, _ in told] == pytest.approx([1, 0, 1])
    assert (folder / "applied_corrections.csv").read_text() == saved.read_text()
    page.open(folder)  # in a browser that has kept nothing
    assert (page("correctionsText()"), page.text("#answer-count")) == (saved.read_text(), "3 answers")


def test_answers_survive_a_reload_and_an_older_file_undoes_none(page, crossing, tmp_path):
    page.show(crossing[1], tmp_path)
    page.click("#questions td")
    page.press("anrna")
    older, first = page.save(), page.answers()
    page.reload()
    assert page.answers() == first and len(first) == 3
    assert "saved but not applied" in page.text("#answer-count")
    page.click("#questions td")
    page.press("rna")
    page.reload()
    newer, second = page.save(), page.answers()
    assert newer != older and len(second) == len(pd.read_csv(newer)) == 4 and len(first & second) == 2
    page.load(older)
    assert page.answers() == second and "Later answers overrule 1" in page.text("#notice")
    page.open(tmp_path)
    assert not page.answers()
    for path, expected in ((older, first), (newer, second)):
        page.load(path)
        assert page.answers() == expected


def test_an_earlier_releases_file_is_loaded_and_a_faulty_one_changes_nothing(page, tmp_path):
    page.show(jtpmbm.track(THREE, SURE, method="beliefs"), tmp_path)
    page.load(Path(__file__).parents[1] / "released" / "format2" / "corrections.csv")
    assert page.answers() == {"1,2,0", "0,2,1"}
    for text, complaint in (("x,y\n1,2", "lacks the columns"), ("from_row;to_row;linked\n4;5;1\n5;99;1", "line 3")):
        (tmp_path / "faulty.csv").write_text(text)
        page.load(tmp_path / "faulty.csv")
        assert complaint in page.text("#notice")
    assert page.answers() == {"1,2,0", "0,2,1"}


def test_two_windows_keep_each_others_answers(page, crossing, tmp_path):
    page.show(crossing[1], tmp_path)
    first = page.driver.current_window_handle
    page.driver.switch_to.new_window("tab")
    page.open(tmp_path, afresh=False)
    page.click("#questions td")
    page.press("a")
    page.driver.close()
    page.driver.switch_to.window(first)
    page.until(page.answers)
    page.press("nr")
    page.reload()
    assert len(page.answers()) == 2


def test_a_person_ends_joins_and_removes_tracks_and_is_told_what_changed(page, tmp_path, monkeypatch):
    later = LINE.assign(frame=LINE["frame"] + 14, x=LINE["x"] + 14, y=56.0)  # rows 36 to 47
    table = pd.concat([THREE, later, LINE.assign(y=150.0)], ignore_index=True)
    first = jtpmbm.track(table, SURE, method="beliefs")
    first.save(tmp_path)
    number = first.annotated()["track_id"]
    page.open(tmp_path)
    page.search("row 7")
    page.click("#card .ends")
    page.search("row 30")
    page.click("#card .false-track")
    page.search("row 14")
    page.click("#card .same")
    page.click("#reset")
    page.click_at(page.pixel_of(55))
    assert "Both are there at the same time" in page.text("#waiting")
    page.click_at(page.pixel_of(42))
    apply(page, monkeypatch, tmp_path)
    now = pd.read_csv(tmp_path / "annotated.csv")["track_id"].fillna(0)
    assert now[:12].tolist() == [number[0]] * 8 + [6] * 4
    assert now[24:36].eq(0).all()
    assert now[[*range(12, 24), *range(36, 48)]].nunique() == 1
    assert now[48:].eq(number[48]).all()
    assert "keeps to 3 answers" in page.text("#changed")
    assert "2 changed, 1 new, 2 gone, and 1 as they were" in page.text("#changed")
    assert dict(page.cells("#changes"))["6"] == f"is new; gained 4 detections (from track {number[0]})"
    page.click("#changes td", "is new")
    assert page.text("#card").startswith("Track 6")

    page.click("#tab-answers")
    page("[...document.querySelectorAll('#answers tr')].find((row) => row.textContent.includes('ends at')).id = 'end'")
    page.double_click("#end button")
    assert page.text("#answer-count") == "2 answers, not saved yet"
    apply(page, monkeypatch, tmp_path)
    assert pd.read_csv(tmp_path / "annotated.csv")["track_id"][:12].eq(number[0]).all()


def test_a_division_is_asked_about_as_such_and_a_third_daughter_is_refused(page, tmp_path, monkeypatch):
    table = TINY.assign(frame=[1, 2, 2, 2, 3, 3, 3])
    jtpmbm.track(table, PLAIN, method="beliefs").save(tmp_path)
    page.open(tmp_path)
    page.search("row 0")
    for line in (1, 2, 3):
        page.click(f".successors tr:nth-child({line}) .yes")
    two = page.answers()
    assert len(two) == 2 and "two daughters already" in page.text("#notice")
    page.click("#tab-divisions")
    page.click("#divisions td", "0 → ")
    daughters = page("daughtersAt(choice.division).map((dot) => dots.row[dot])")
    assert page.text("#card").startswith("Does the cell of row 0 divide into rows {} and {}?".format(*daughters))
    page.click("#verdict .yes")
    assert page.answers() == {f"0,{row},1" for row in daughters}
    page.click("#verdict .no")
    assert page.answers() == {"0,,undivided"}
    page.click("#verdict .never")
    assert page.answers() >= {f"{row},,undivided" for row in (0, *daughters)}
    apply(page, monkeypatch, tmp_path)
    assert not {0, *daughters} & set(pd.read_csv(tmp_path / "divisions.csv")["mother_row"])
    assert pd.read_csv(tmp_path / "links.csv").query("from_row == 0")["probability"].sum() > 0.5


def test_a_double_click_counts_once_and_an_accepted_link_displaces_what_it_contradicts(page, crossing, tmp_path):
    page.show(crossing[1], tmp_path)
    page.click("#questions td")
    start, end = chosen_rows(page)
    page.double_click("#verdict .yes")
    assert page.answers() == {f"{start},{end},1"}
    page.click("#verdict .yes")
    assert page.answers() == {f"{start},{end},1"}
    page.click(".successors tr:not(.chosen) .yes")
    assert len(page.answers()) == 1 and f"Taken back: row {start} leads to row {end}" in page.text("#notice")
    page.click(".successors .ends")
    assert {line for line in page.answers() if line.startswith(f"{start},")} == {f"{start},,1"}


def test_the_wait_for_a_click_is_plain_to_see_and_ends_with_any_other_step(page, crossing, tmp_path):
    page.show(crossing[1], tmp_path)
    for leave in ("#next", "#questions td", "#tab-tracks", "#cancel"):
        page.click("#tab-review")
        page.click("#questions td")
        page.click("#card .by-hand")
        assert page.find("#waiting").is_displayed()
        page.click(leave)
        assert not page.find("#waiting").is_displayed()
        page.click_at(page("pixelsOf(dots)(choice.link[1])"))
        assert page("choice.dot") is not None and not page.answers()


class _Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


def test_the_command_of_a_served_page_is_run_in_its_folder(page, tmp_path, monkeypatch):
    jtpmbm.track(THREE, SURE, method="beliefs").save(tmp_path / "results")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(_Quiet, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        page.open(tmp_path / "results", address=f"http://127.0.0.1:{server.server_port}/results")
        server.shutdown()
    page.search("row 5")
    page.click("#card .false")
    saved = page.save()
    assert "move the file into this result's folder" in page.text("#applying")
    monkeypatch.chdir(tmp_path / "results")
    Path(saved.name).write_text(saved.read_text())
    assert run(shlex.split(page.text("#command"))[1:]) == 0
    assert pd.read_csv("annotated.csv")["fate"][5] == "clutter"


def test_a_run_with_a_users_function_is_corrected_from_python(page, tmp_path, monkeypatch):
    def link_log_ratio(start, end):
        return np.zeros(len(start))

    jtpmbm.track(THREE, SURE, method="beliefs", link_log_ratio=link_log_ratio).save(tmp_path)
    page.open(tmp_path)
    page.search("row 5")
    page.click("#card .false")
    monkeypatch.chdir(page.save().parent)
    result = eval(page.text("#command"), {"jtpmbm": jtpmbm, "link_log_ratio": link_log_ratio})
    assert result.annotated()["fate"][5] == "clutter"

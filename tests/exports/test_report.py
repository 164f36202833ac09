"""Reading report.html, in Chromium and in Firefox."""

# Some lines are JavaScript, and as long as the page's own.
# ruff: noqa: E501

import re
import time
from functools import cache

import numpy as np
import pandas as pd
import pytest

import jtpmbm
from jtpmbm._io.report.questions import questions
from jtpmbm._model.toml import model_text
from tests.browsers import ENTER, RIGHT
from tests.cells import COLONY
from tests.fitting.test_far_rows import scene, tracked, with_rows
from tests.tracking.test_corrections import SURE
from tests.tracking.test_misfits import HAUNTED
from tests.tracking.test_situations import TWO, track

COLOUR_AT = "((pixel) => [...$('map').getContext('2d').getImageData(...pixel.map((value) => value * devicePixelRatio), 1, 1).data])"
PIXEL = f"{COLOUR_AT}(arguments[0])"


@cache
def colony():
    return jtpmbm.track(jtpmbm.simulate(COLONY, seed=1).detections, COLONY, method="beliefs")


@cache
def school():
    """Eighty fish swim in circles, close beside each other's paths."""
    fish, frame = np.divmod(np.arange(80 * 15), 15)
    angle, radius = 2.4 * fish + 0.08 * frame, 25 + fish
    table = pd.DataFrame({"frame": frame, "x": 140 + radius * np.cos(angle), "y": 140 + radius * np.sin(angle)})
    model = SURE | {"motion": {"noise_std": 0.5, "survival_probability": 0.99}}
    model |= {"birth": [{"kind": "uniform", "weight": 1.0, "velocity_std": 5.0}]}
    return jtpmbm.track(table, model, method="beliefs")


def test_a_place_shows_its_link_and_all_alternatives(page, crossing, tmp_path):
    scene, result = crossing
    asked = questions(result.tracks, result.links)
    page.show(result, tmp_path)
    assert page.counted("shown") == len(scene.detections)
    page.move_slider(0)
    assert page.counted("shown") == (scene.detections["frame"] == 1).sum()
    assert [line[2] for line in page.cells("#questions")] == [
        f"{a} → {b}" for a, b, *_ in asked[:50].itertuples(index=False)
    ]
    assert f"{len(asked)} places" in page.text("#questions")
    page.click("#play")
    page.click("#questions td")
    assert (page.text("#play"), page("choice.link.map((dot) => dots.row[dot])")) == ("Play", asked.iloc[0, :2].tolist())
    for name, end, last in ((".successors", "from_row", "track ends"), (".predecessors", "to_row", "track begins")):
        rivals = result.links[result.links[end] == asked[end][0]].query("probability >= 0.01")
        assert len(page.cells(name)) - 1 in (len(rivals), len(rivals) + 1)  # the tracks' own link is always listed
        assert last in page.cells(name)[-1][-1]
    assert page("drawn.labels.filter(({ dot }) => dot !== undefined).length") == page("choice.marked.length") > 2
    assert not page(
        "drawn.labels.some(({ box }, i) => drawn.labels.slice(i + 1).some((other) => overlap(box, other.box)))"
    )
    row = scene.detections.loc[asked["from_row"][0]]
    shown = re.search(rf"from row {row.name}, .*? at x (\S+), y (\S+),", page.text("#card"))
    assert [float(shown[1]), float(shown[2])] == pytest.approx([row["x"], row["y"]], abs=2e-3)
    assert page.text("#model") == model_text(result.model)
    assert "an object is detected in 70% of the scans" in page.text("#parts")
    assert "links should be wrong" in page.text("#assessment")
    assert re.search(r"R-hat is [\d.]+; it is near 1 where", page.text("#diagnostics"))


def test_the_map_obeys_the_keys_the_wheel_and_the_speed(page, crossing, tmp_path):
    from selenium.webdriver.common.actions.wheel_input import ScrollOrigin

    def change(action):
        unit, centre = page("[view.unit[0], view.centre[0]]")
        action()
        page.settle()
        return page("view.unit[0]") / unit, page("view.centre[0]") - centre

    page.show(crossing[1], tmp_path)
    keys = [change(lambda key=key: page.press(key, "#map")) for key in ("+", "-", RIGHT)]
    assert keys[0][0] < 1 < keys[1][0]
    assert keys[2][1] > 0
    origin = ScrollOrigin.from_element(page.find("#map"))
    wheel = [change(page.actions().scroll_from_origin(origin, 0, down).perform)[0] for down in (30, 300)]
    assert np.log(wheel[1]) == pytest.approx(10 * np.log(wheel[0]))
    page.press("0", "#map")
    page.pointing(page("pixelsOf(dots)(dots.row.length - 1)")).perform()
    pointed = page.text("#pointer")
    page.move_slider(0)
    assert pointed.startswith("row") and page.text("#pointer") != pointed
    page.press(RIGHT, "#time")
    assert page.text("#now") == "frame 2"
    for speed in (2, 30):
        page.move_slider(0)
        page.select("#speed", f"{speed} frames")
        began = time.monotonic()
        page.click("#play")
        time.sleep(0.6)
        page.click("#play")
        assert int(0.5 * speed) <= page("view.scan") <= speed * (time.monotonic() - began)


def test_a_click_on_a_number_picks_that_track_which_then_lies_over_the_faded_rest(page, tmp_path):
    page.show(school(), tmp_path)
    labels = page("drawn.labels.map(({ box, track }) => [track.id, subjectAt([box[0] + 4, box[1] + 6]).track.id, box])")
    assert len(labels) > 60 and all(number == picked for number, picked, _ in labels)
    number, _, box = labels[len(labels) // 2]
    others = page(
        "[...tracks.values()].filter(({ id }) => id !== arguments[0]).map(({ low }) => pixelsOf(points)(low))", number
    )
    before = [page(PIXEL, pixel)[3] for pixel in others[:9]]
    page.click_at([box[0] + 4, box[1] + 6])
    assert page.text("#card").startswith(f"Track {number}Play it")
    assert np.median([page(PIXEL, pixel)[3] for pixel in others[:9]]) < 0.7 * np.median(before)
    colour = [int(page("colourOf(choice.track)")[i : i + 2], 16) for i in (1, 3, 5)]
    path = np.array(page("trails()(choice.track).pixels"))
    steps = ((path[:-1] + path[1:]) / 2).tolist()
    steps = [pixel for pixel in steps if not page("drawn.labels.some(({ box }) => contains(box, arguments[0]))", pixel)]
    on_top = [page(PIXEL, pixel) for pixel in steps[:-1]]  # the last ends under a ring
    assert len(on_top) > 6 and np.abs(np.array(on_top) - [*colour, 255]).max() < 12


def test_a_search_opens_the_track_that_it_names_and_whole_view_undoes_playing_it(page, tmp_path):
    page.show(school(), tmp_path)
    whole = page("[view.centre, view.unit, view.scan, $('trail').value]")
    page.click("#tab-tracks")
    page("tracks.get(73).weakest = 0")  # so that the order favours another track that begins with 7
    page.select("#order", "weakest")
    page.search("track 7")
    assert page.text("#card").startswith("Track 7Play it")
    assert [line[0] for line in page.cells("#track-list")][:2] == ["7", "73"]
    page.click("#play-track")
    page.until(lambda: page("view.scan") > 1)
    assert page("(draw(), view.centre[0] === points.x[pointAt(choice.track, view.scan)])")
    page.click("#reset")
    assert page("[view.centre, view.unit, view.scan, $('trail').value]") == whole
    assert page.text("#play") == "Play"
    row = int(school().tracks.query("track_id == 4")["row"].iloc[5])
    page.search(f"row {row}")
    assert [line[0] for line in page.cells("#track-list")] == ["4"]
    assert "15 detections" in page.text("#card") and f"The detection in row {row}" in page.text("#card")


def test_at_600_pixels_nothing_covers_the_card_or_the_focus_which_enter_keeps(page, crossing, tmp_path):
    uncovered = "((element, { x, y, height } = element.getBoundingClientRect()) => element.contains(document.elementFromPoint(x + 5, y + height / 2)))"
    page.show(crossing[1], tmp_path, width=600)
    page("document.querySelector('#questions tbody tr').focus()")
    page.press(ENTER)
    assert page("$('questions').contains(document.activeElement)")
    assert page(f"[$('map'), ...$('verdict').children].every((element) => {uncovered}(element))")
    assert page("document.documentElement.scrollWidth <= innerWidth")
    rival = page(
        "(document.querySelector('.successors tr[tabindex]:not(.chosen)').focus(), document.activeElement.dataset.name)"
    )
    page.press(ENTER)
    assert page("document.activeElement.dataset.name") == rival == "successors " + page("keyOf(...choice.link)")
    for _ in range(8):
        page.press("\ue004")  # Tab
        assert page(f"{uncovered}(document.activeElement)")
    page.press(ENTER, "#verdict .yes")
    assert page("[document.activeElement.textContent, document.activeElement.ariaPressed]") == ["Accept", "true"]


def test_the_tree_shows_one_family_with_its_numbers_and_a_click_opens_that_cell(page, tmp_path):
    result = colony()
    mothers = result.tracks.groupby("track_id")["parent_id"].first().dropna()
    page.show(result, tmp_path)
    assert page.counted("divisions") == result.summary["divisions"]
    page.click("#tab-divisions")
    listed = result.divisions["track_id"].notna() | (result.divisions["probability"] >= 0.1)
    assert len(page.cells("#divisions")) == 50 and f"of {listed.sum()} divisions" in page.text("#divisions")
    page.click("#tab-family")
    family = {int(re.search(r"\d+", page.text("#family option"))[0])}
    for _ in mothers:
        family |= set(mothers.index[mothers.isin(family)])
    assert set(page("[...document.querySelectorAll('#tree text')].map((text) => +text.textContent)")) == family
    assert len(family) > 4
    for cell in sorted(family)[:5]:
        page.click(f"#tree [data-name='track {cell}'] text")
        assert page.text("#card").startswith(f"Track {cell}Play it")
        assert set(page("[...choice.lit].map(({ id }) => id)")) == family
    width = page("$('tree').clientWidth")
    page.click("#tree-wider")
    assert page("$('tree').clientWidth") == 2 * width
    page.click("#tree [data-name^=division] circle[fill]")
    assert "divide into rows" in page.text("#card")


def test_objects_with_their_own_clocks_show_between_their_reports(page, tmp_path):
    ship, report = np.divmod(np.arange(10 * 12), 12)
    stamp = (10 * report + ship + np.random.default_rng(0).uniform(0, 0.3, len(ship))).round(3)
    table = pd.DataFrame({"time": stamp, "x": stamp, "y": 25.0 * ship})
    model = SURE | {"scans": {"own_times": True, "period": 10.0, "shortest_interval": 0.1}}
    page.show(jtpmbm.track(table, model, method="beliefs"), tmp_path)
    assert page.counted("present") == 10
    page.move_slider(0.5)
    now = float(page.text("#now").split()[1])
    assert now in stamp and now == pytest.approx(60, abs=2)
    assert page.counted("present") == 10
    assert page("[...tracks.values()].map((track) => data.origin.x + placeAt(track, view.scan)[0])") == pytest.approx(
        [now] * 10, abs=0.3
    )
    assert "new per 10 s" in page.text("#parts") and "scan" not in page.text("#headline")
    page.select("#trail", "50 s")
    assert 48 <= page.counted("shown") <= 52


def test_the_clock_of_two_sensors_runs_forward_and_each_is_named(page, tmp_path):
    true = np.arange(24) / 2
    radar = np.arange(24) % 2 == 1
    table = pd.DataFrame(
        {"time": true + 1.25 * radar, "sensor": np.where(radar, "radar", "lidar"), "x": true, "y": 0.0}
    )
    sources = [{"name": "lidar", "noise_std": 0.2}, {"name": "radar", "noise_std": 0.7, "time_offset": 1.25}]
    page.show(jtpmbm.track(table, SURE | {"source": sources}, method="beliefs"), tmp_path)
    clock = page("range(0, times.length).map((scan) => (goToScan(scan), draw(), parseFloat($('now').textContent)))")
    assert clock == true.tolist()
    assert page("Array.from(points.x, (x) => x + data.origin.x)") == pytest.approx(true.tolist(), abs=0.1)
    page.search("row 3")
    assert "time 2.75, sensor radar" in page.text("#card")
    assert re.findall(r"errors of ([\d.]+)", page.text("#parts")) == ["0.2", "0.7"]


@pytest.mark.slow
def test_ghosts_and_doubtful_tracks_are_drawn_as_such(page, tmp_path):
    result = haunted()
    page.show(result, tmp_path)
    assert page.counted("ghosts") == len(result.ghosts) > 0
    assert f"{len(result.ghosts)} to ghosts" in page.text("#fates")
    dashed = page.counted("dashed")
    page("(tracks.forEach((track) => { track.real = 0.6; }), draw())")
    assert dashed < page.counted("dashed") == len(result.tracks) - result.summary["tracks"]


@cache
def haunted():
    return jtpmbm.track(jtpmbm.simulate(HAUNTED).detections, HAUNTED, iterations=100)


@cache
def boxes():
    return jtpmbm.track(TWO[TWO["frame"] < 8].assign(width=6.0, height=8.0), method="beliefs")


def test_boxes_stand_upright_and_can_be_clicked_and_the_fits_warnings_reach_the_page(page, tmp_path):
    page.show(boxes(), tmp_path)
    assert (page("$('flip').checked"), page.counted("boxes")) == (True, 4)
    assert "links were found to learn from" in page.text("#warnings")
    row, (left, top, width, height) = page("drawn.boxes.map(({ dot, box }) => [dots.row[dot], box])[1]")
    page.click_at([left + 0.85 * width, top + 0.3 * height])
    assert f"The detection in row {row}," in page.text("#card") and "box 6 × 8" in page.text("#card")  # noqa: RUF001


@cache
def wells(axes):
    moment = pd.Timestamp("2024-03-01") + pd.to_timedelta(TWO["frame"], "min")
    one = TWO.assign(z=TWO["y"] + np.sin(TWO["frame"]), time=moment)[["time", *axes]]
    return one, jtpmbm.track(
        pd.concat([one.assign(well="A"), one[:20].assign(well="B")]), method="beliefs", group="well"
    )


@pytest.mark.parametrize("axes", ["x", "xyz"])
def test_any_number_of_axes_with_dates_and_groups_to_which_the_lists_keep(page, axes, tmp_path):
    one, result = wells(axes)
    page.show(result, tmp_path)
    planes = page("[...$('plane').options].map((option) => option.text)")
    assert planes[:3] == (["x over time"] if axes == "x" else ["y over x", "z over x", "z over y"])
    assert (page.counted("shown"), page.text("#now")) == (len(one), f"time {one['time'].max()}")
    numbers = result.tracks.groupby("well")["track_id"].unique()
    for well, rows in (("B", range(len(one), len(one) + 20)), ("A", range(len(one)))):
        page.select("#group", well)
        assert page.counted("shown") == len(rows)
        assert [int(line[0]) for line in page.cells("#track-list")] == numbers[well].tolist()
        asked = questions(result.tracks, result._between_lines)["from_row"]
        assert [int(line[2].split()[0]) for line in page.cells("#questions")] == asked[asked.isin(rows)].tolist()
    if len(planes) > 1:
        page.select("#plane", planes[-1])
    page.search(f"track {numbers['B'][0]}")
    page.select("#speed", "120 min")
    page.click("#play-track")
    page.until(lambda: page.text("#play") == "Play")
    assert page("[groups[$('group').value].name, groupOf(view.scan).name, view.scan === choice.track.last]") == [
        "B",
        "B",
        True,
    ]


@pytest.mark.parametrize(("table", "method"), [(TWO, "tpmbm-murty"), (TWO[:0], "sweep")])
def test_users_text_stays_text_whatever_the_result(page, table, method, tmp_path):
    source = tmp_path / "<!--<script><img src=x>.csv"
    table.to_csv(source, index=False)
    page.show(track(source, method=method), tmp_path)
    found = [page.text("#title"), page("document.images.length"), page.counted("shown"), page("$('saving').hidden")]
    assert found == [f"Tracks in {source.name}", 0, len(table), method != "sweep"]


@cache
def interrupted():
    return track(pd.concat([TWO, TWO.assign(frame=TWO["frame"] + 50_000)], ignore_index=True))


@pytest.mark.slow
def test_a_long_run_of_empty_frames_is_left_out_of_the_slider(page, tmp_path):
    page.show(interrupted(), tmp_path)
    assert (page.counted("shown"), interrupted().summary["scans"] > 50_000) == (2 * len(TWO), True)
    assert len(page.text("#data")) < 40_000
    assert page("$('time').max - $('time').min") < 400


@cache
def with_a_far_row():
    return tracked(with_rows(scene(0), [20], -5e8, 120.0))


def test_a_far_row_is_out_of_view_and_costs_the_others_no_digits(page, tmp_path):
    assert -100 < with_a_far_row().plot().axes[0].dataLim.x0 < 100
    page.show(with_a_far_row(), tmp_path)
    assert page("view.unit[0]") < 2 and page("new Set(dots.x).size") > 0.99 * len(scene(0))


def test_a_full_map_moves_as_a_picture_and_is_drawn_afresh_where_it_rests(page, tmp_path):
    page.show(school(), tmp_path)
    start = page("pixelsOf(dots)(0)")
    moved = page("(drawn.dots = Infinity, pan(-40, 0), drawSnapshot(), pixelsOf(dots)(0))")
    assert moved == pytest.approx([start[0] + 40, start[1]])
    picture = page(f"(draw(), drawn.dots = Infinity, pan(-20, -30), drawSnapshot(), {COLOUR_AT}(pixelsOf(dots)(0)))")
    page.until(lambda: page("snapshot === null"))
    assert picture[3] > 0
    assert page(PIXEL, page("pixelsOf(dots)(0)")) == pytest.approx(picture, abs=30)

"""What the report says, as far as that needs no browser."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import jtpmbm
from jtpmbm._io.report.assessment import assess, explain_chains
from jtpmbm._io.report.html import report_html
from jtpmbm._io.report.packing import page_data
from jtpmbm._io.report.questions import questions
from tests import clusters, readings
from tests.cells import RICH, TINY
from tests.nonlinear import BEARINGS, RAYS
from tests.tiny import CASES, MODAL, OUTSIDE
from tests.tracking.test_corrections import LINE, SURE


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
    page = report_html(jtpmbm.track(**KINDS[kind], method="beliefs")._report())
    parts = dict(json.loads(re.search('type="application/json">(.*?)</script>', page)[1])["parts"])
    assert parts.keys() >= {"motion", "sensor", "clutter", "objects"}


@pytest.mark.parametrize("above", [0, 247])
def test_the_check_on_each_link_is_called_passed_only_if_it_was(above):
    diagnostics = {"chains_agree": True, "log_weight": {"r_hat": 1.2}, "link_error": 0.05}
    diagnostics |= {"links_above_link_error": above}
    summary = {"tracks": 3, "chains": 4, "cut_short": False, "diagnostics": diagnostics}
    reasons = " ".join(assess(summary, pd.DataFrame({"probability": [1.0]}), True, []).reasons)
    assert ("was passed" in explain_chains(diagnostics)) == (not above)
    for words in (reasons, explain_chains(diagnostics)):
        assert ("247 links have a probability whose error is above the aim of 0.05" in words) == bool(above)


def test_the_models_numbers_have_their_axes_and_units():
    table = pd.DataFrame({"time [min]": LINE["frame"], "x [mm]": LINE["x"], "y [mm]": LINE["y"]})
    model = SURE | {"sensor": SURE["sensor"] | {"noise_std": [0.1, 0.25]}}
    parts = dict(page_data(jtpmbm.track(table, model, method="beliefs")._report())["parts"])
    assert parts["sensor"] == "errors of 0.1 mm in x and 0.25 mm in y"
    assert parts["objects"] == "0.05 new per 60 s, with steps of about 60 mm; they last about 6,000 s"

"""With what a person says of single detections, the result is the posterior given that."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import jtpmbm
from jtpmbm import TrackingWarning, kernels
from tests.brute import Brute
from tests.cells import PLAIN, TINY, BruteLineage
from tests.nonlinear import LINEAR
from tests.tiny import CASES, MODEL, PAIR, link_error
from tests.tracking.test_corrections import LINE, SURE, chance, slow

SAID = [(2, None, 1), (None, 3, 1), (1, None, "clutter")]


def rows_said(corrections, word, side=0):
    return {line[side] for line in corrections if line[2] == word and line[1 - side] is None}


def exact(table, model, corrections=SAID):
    """The probabilities of the objects' links, from the blocks' weights as objects, as clutter, or as anything."""
    brute = Brute(table, model)
    ends, begins, false = rows_said(corrections, 1), rows_said(corrections, 1, 1), rows_said(corrections, "clutter")

    def as_object(block):
        barred = ends & set(block[:-1]) or begins & set(block[1:]) or false & set(block)
        return 0.0 if barred else sum(brute.object_terms(block).values())

    def weight(block):
        if false & set(block):
            return brute.clutter(block[0]) * (len(block) == 1)
        return as_object(block) if (ends | begins) & set(block) else brute.weight(block)

    found, total = Counter(), 0.0
    for blocks in brute.hypotheses:
        total += (whole := np.prod([weight(block) for block in blocks]))
        for block in blocks if whole else ():
            found.update(dict.fromkeys(pairwise(block), whole * as_object(block) / weight(block)))
    return {link: weight / total for link, weight in found.items()}


def exact_lineage(corrections):
    """The probabilities of the links, and of the divisions."""
    brute = BruteLineage(TINY, PLAIN)
    ends, begins, false = rows_said(corrections, 1), rows_said(corrections, 1, 1), rows_said(corrections, "clutter")
    links, divided, total = Counter(), Counter(), 0.0
    for (state, divisions), weight in zip(brute.states, brute.probabilities, strict=True):
        held = {link[:2] for link in state} | {(mother, row) for mother, *pair in divisions for row in pair}
        starts, arrivals, mothers = ({link[i] for link in some} for some, i in ((held, 0), (held, 1), (divisions, 0)))
        if starts & (ends | false) or arrivals & (begins | false) or mothers & rows_said(corrections, "undivided"):
            continue
        if not rows_said(corrections, "divides") <= mothers:
            continue
        for row in (ends | begins | false) - starts - arrivals:
            as_clutter = brute.clutter(row) / brute.cell((row,), (), False, False)
            weight *= as_clutter if row in false else 1 - as_clutter
        total += weight
        links.update(dict.fromkeys(held, weight))
        divided.update(dict.fromkeys(divisions, weight))
    return ({key: weight / total for key, weight in sums.items()} for sums in (links, divided))


@pytest.mark.parametrize(
    ("arguments", "method", "options"),
    [
        ((PAIR, MODEL), "sweep", {"iterations": 30_000}),
        slow((PAIR, MODEL), "sweep", {"iterations": 30_000, "precision": "float32", "start": "clutter"}),
        slow((PAIR, MODEL), "parallel-sweep", {"iterations": 12_000}),
        slow((PAIR, MODEL), "gibbs", {"iterations": 30_000}),
        slow((PAIR, MODEL), "mh", {}),
        slow((PAIR, LINEAR), "mh", {"iterations": 500_000}),
        slow(CASES["options"], "sweep", {"iterations": 30_000, "samples": 4000}),
    ],
    ids=["sweep", "float32", "parallel-sweep", "gibbs", "mh", "general path", "ghosts"],
)
def test_ends_beginnings_and_clutter_match_enumeration(arguments, method, options):
    result = jtpmbm.track(*arguments, method=method, pruning="off", corrections=SAID, **options)
    assert link_error(result.links, exact(*arguments)) < 0.01
    assert (result.annotated()["fate"][[1, 2, 3]] == "track").tolist() == [False, True, True]
    assert not any("rules out" in warning for warning in result.summary["warnings"])


def test_an_end_is_more_than_its_rejected_links():
    """So the test above can tell whether the detection is held to be an object's."""
    rejected = [(2, row, 0) for row in PAIR.index[PAIR["frame"] > PAIR["frame"][2]]]
    loose = jtpmbm.track(PAIR, MODEL, pruning="off", corrections=rejected, iterations=30_000)
    assert link_error(loose.links, exact(PAIR, MODEL, [(2, None, 1)])) > 0.05


LINEAGES = {
    "divides": [(1, None, "divides")],
    "does not": [(0, None, "undivided"), (2, None, "undivided")],
    "all": [(0, None, "divides"), (3, None, 1), (None, 5, 1), (6, None, "clutter")],
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", LINEAGES)
def test_what_is_said_of_divisions_matches_enumeration(kind):
    links, divisions = exact_lineage(LINEAGES[kind])
    result = jtpmbm.track(TINY, PLAIN, pruning="off", corrections=LINEAGES[kind], iterations=40_000)
    assert link_error(result.links, links) < 0.01
    found = result.divisions.set_index(["mother_row", "daughter_row", "sister_row"])["probability"]
    assert max(abs(found.get(key, 0) - divisions.get(key, 0)) for key in {*found.index, *divisions}) < 0.01
    assert set(result.divisions.dropna()["mother_row"]) >= rows_said(LINEAGES[kind], "divides")
    assert abs(result.summary["log_weight"]) < 100  # without the constant that holds a division


def test_the_beliefs_keep_to_them_and_stay_near_enumeration():
    result = jtpmbm.track(PAIR, MODEL, method="beliefs", pruning="off", corrections=SAID)
    assert link_error(result.links, exact(PAIR, MODEL)) < 0.06
    assert result.annotated()["fate"][[1, 2, 3]].tolist() == ["clutter", "track", "track"]


@pytest.mark.parametrize("kind", LINEAGES)
def test_so_they_do_where_cells_divide(kind):
    result = jtpmbm.track(TINY, PLAIN, method="beliefs", pruning="off", corrections=LINEAGES[kind])
    assert link_error(result.links, next(exact_lineage(LINEAGES[kind]))) < 0.15
    assert set(result.divisions.dropna()["mother_row"]) >= rows_said(LINEAGES[kind], "divides")
    assert not set(result.divisions["mother_row"]) & rows_said(LINEAGES[kind], "undivided")


@pytest.mark.parametrize("method", ["beliefs", "sweep"])
@pytest.mark.parametrize("said", [(5, None, 1), (None, 6, 1)], ids=["ends", "begins"])
def test_a_track_that_is_cut_loses_no_detection(method, said):
    options = {} if method == "beliefs" else {"iterations": 200}
    result = jtpmbm.track(LINE, SURE, method=method, corrections=[said], **options)
    track = result.annotated()["track_id"]
    assert track.notna().all()
    assert (track.nunique(), chance(result, 5, 6)) == pytest.approx((2, 0))


def test_a_false_detection_is_stepped_over_and_a_lone_end_is_a_track():
    table = pd.concat([LINE, pd.DataFrame({"frame": [6], "x": 200.0, "y": 200.0})], ignore_index=True)
    result = jtpmbm.track(table, SURE, iterations=200, corrections=[(5, None, "clutter"), (12, None, 1)])
    assert result.annotated()["track_id"].fillna(0).tolist() == [1] * 5 + [0] + [1] * 6 + [2]


def test_the_kernels_weigh_them():
    scenes = kernels.make_scene(PAIR, MODEL), kernels.make_scene(PAIR, MODEL, corrections=SAID)

    def loss(tracks):
        plain, told = (kernels.log_weight(scene, kernels.from_tracks(scene, tracks)) for scene in scenes)
        return float(plain - told)

    brute = Brute(PAIR, MODEL)  # row 1 stands alone, and may no longer be an object that was seen once
    assert loss([[0, 2], [3, 5]]) == pytest.approx(np.log(brute.weight((1,)) / brute.clutter(1)), abs=1e-4)
    assert min(loss([[0, 2, 4], [3, 5]]), loss([[0, 2], [1, 3, 5]])) > 1000


def test_a_division_that_cannot_be_is_named():
    with pytest.warns(TrackingWarning, match="rules out what was said of 1 detections.*rows 6"):
        jtpmbm.track(TINY, PLAIN, method="beliefs", corrections=[(6, None, "divides")])


def test_the_fit_learns_from_false_detections():
    """Two objects walk side by side. Told that one is false throughout, the fit finds that much clutter."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"frame": np.arange(80) // 2, "x": np.tile([0, 6], 40) + rng.normal(0, 0.3, 80)})
    start = {"motion": {"kind": "random_walk"}, "mode": []}
    false = [(row, None, "clutter") for row in range(1, 80, 2)]
    result = jtpmbm.track(table, start, method="beliefs", corrections=false)
    assert result.annotated()["track_id"].notna().tolist() == [True, False] * 40
    assert result.model.clutter.rate + 2 * (result.model.clutter.echo_rate or 0) > 0.7

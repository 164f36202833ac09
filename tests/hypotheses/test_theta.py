import pandas as pd
import pytest

from jtpmbm import InputError, kernels
from tests.tiny import MODEL, case

# The paper's figure. The positions run against the rows, since theta must follow the rows.
TABLE = pd.DataFrame({"frame": [1, 2, 2, 3, 3], "x": [0.0, 2, 1, 3, 2], "y": 0.0})
SCENE = kernels.make_scene(TABLE, MODEL | {"scans": {}})
BLUE, RED = [[1], [0, 1, 2], [1, 2, 0, 0, 0]], [[1], [1, 0, 2], [0, 0, 2, 1, 0]]


def tracks(theta):
    return sorted(kernels.to_tracks(SCENE, kernels.from_theta(SCENE, theta)))


@pytest.mark.parametrize(("theta", "rows"), [(BLUE, [[0, 3], [1, 4]]), (RED, [[0, 1], [2, 4]])])
def test_the_two_associations_of_the_papers_figure(theta, rows):
    assert tracks(theta) == rows
    assert [scan_theta.tolist() for scan_theta in kernels.to_theta(SCENE, kernels.from_tracks(SCENE, rows))] == theta


def test_the_outcomes_of_the_papers_gibbs_example():
    assert tracks([*RED[:2], [0, 0, 0, 1, 2]]) == [[0, 1]]
    assert tracks([*RED[:2], [0, 0, 1, 0, 2]]) == [[0, 1], [2, 3]]


@pytest.mark.parametrize(
    ("last", "complaint"),
    [
        ([3, 0, 2, 1, 0], r"theta_3\(1\) = 3 breaks constraint 1"),
        ([0, 0, 1, 2, 0], r"theta_3\(4\) = 2 breaks constraint 2"),
        ([2, 0, 2, 1, 0], "constraint 3"),
        ([0, 0, 2, 0, 0], "constraint 4: no Bernoulli holds detection 1"),
        ([0, 2, 0, 1, 0], r"theta_3\(2\) = 2 breaks constraints 5 and 6"),
        ([0, 0, 2, 1], "5 whole numbers"),
        ([0, 0, 2.5, 1, 0], "whole numbers"),
    ],
)
def test_each_constraint_is_checked(last, complaint):
    with pytest.raises(InputError, match=complaint):
        tracks([*RED[:2], last])


def test_every_hypothesis_survives_the_round_trip():
    scene, brute = case("plain")
    for blocks in brute.hypotheses:
        association = kernels.from_tracks(scene, blocks)
        assert (kernels.from_theta(scene, kernels.to_theta(scene, association)).next == association.next).all()

"""The beliefs against enumeration, and in JAX against themselves in NumPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import jtpmbm
from jtpmbm import kernels
from jtpmbm._inference.beliefs.graph import complete_graph, padded
from jtpmbm._inference.beliefs.growing import believe
from jtpmbm._inference.beliefs.propagation import beliefs_on
from jtpmbm._posterior.building import reweighed_scene
from jtpmbm._posterior.forms import for_kernels, stack_scenes
from jtpmbm._posterior.weights import log_empty
from tests import readings
from tests.brute import Brute
from tests.outside import OutsideBrute
from tests.tiny import CASES, MODAL, MODEL, OUTSIDE, PAIR, case, host_scene, link_error

FORMS = {name: (OutsideBrute if name in OUTSIDE else Brute, *case) for name, case in (CASES | MODAL | OUTSIDE).items()}
FORMS |= readings.READINGS
# One detection, and two that may follow it but not each other. Two sensors' detections of one frame could be linked.
FORKS = {"sources": [1, 3], "groups": [0, 2, 3, 5, 6]}


def fork(name):
    kind, table, values = FORMS[name]
    table = table[table.index.isin(FORKS.get(name, [0, 2, 3])) | table["x"].isna()].reset_index(drop=True)
    given = readings.arguments(name) if name in readings.READINGS else {"detections": table}
    return given | {"detections": table[given["detections"].columns], "model": values}, kind(table, values)


@pytest.mark.filterwarnings("ignore::jtpmbm.TrackingWarning")
@pytest.mark.parametrize("name", FORMS)
def test_without_loops_the_links_are_exact(name):
    given, brute = fork(name)
    result = jtpmbm.track(**given | {"pruning": "off"}, method="beliefs")
    assert max(brute.links.values()) > 0.02
    assert link_error(result.links, brute.links) < 1e-6


@pytest.mark.parametrize("name", CASES | MODAL)
def test_without_loops_the_evidence_is_exact(name):
    given, brute = fork(name)
    scene, model = host_scene(**given, pruning="off"), jtpmbm.read_model(given["model"])
    found = believe(scene, model).web.beliefs.log_normaliser + log_empty(scene, model)
    assert found == pytest.approx(brute.log_evidence(), abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_tracks_of_three_detections_are_within_the_memory(seed):
    """Nothing is missed, so no link skips a scan. The middle scan has one detection, so the links form no loop."""
    x, y = np.random.default_rng(seed).normal(size=(2, 5))
    table = pd.DataFrame({"frame": [1, 1, 2, 3, 3], "x": x + np.array([0, 0, 1, 2, 2]), "y": y})
    values = MODEL | {"scans": {"first_frame": 1, "last_frame": 3}, "birth": MODEL["birth"][:1]}
    values |= {"sensor": MODEL["sensor"] | {"detection_probability": 1.0}}
    scene, brute = host_scene(table, values, pruning="off"), Brute(table, values)
    graph = complete_graph(scene)
    beliefs = beliefs_on(scene, graph, 3)
    found = zip(scene.row[graph.candidates.start], scene.row[graph.candidates.end], beliefs.candidate, strict=True)
    assert link_error(pd.DataFrame(found), brute.links) < 1e-9
    assert beliefs.log_normaliser == pytest.approx(logsumexp(brute.log_weights), abs=1e-9)


@pytest.mark.filterwarnings("ignore::jtpmbm.TrackingWarning")
@pytest.mark.parametrize("name", CASES | MODAL)
def test_with_loops_the_links_are_near_but_not_exact(name):
    result = jtpmbm.track(*FORMS[name][1:], method="beliefs", pruning="off")
    assert 1e-4 < link_error(result.links, case(name)[1].links) < 0.15


@pytest.mark.parametrize(
    "name", ["modes", *(pytest.param(name, marks=pytest.mark.slow) for name in ("boxes", "radar", "sources", "clocks"))]
)
def test_jit_on_a_padded_graph_gives_what_numpy_does(name, x64):
    scene = (readings.case if name in readings.READINGS else case)(name)[0]
    graph = complete_graph(scene)
    size = max(map(len, jax.tree.leaves(graph))) + 3
    expected = beliefs_on(scene, graph, 3)
    found = jax.jit(beliefs_on, static_argnums=2)(for_kernels(scene), padded(graph, size), 3)
    np.testing.assert_allclose(found.candidate[: len(graph.link)], expected.candidate, atol=1e-9)
    assert not found.candidate[len(graph.link) :].any()
    assert found.log_normaliser == pytest.approx(expected.log_normaliser, abs=1e-9)


@pytest.mark.parametrize("double", [False, True])
def test_vmap_takes_scenes_of_several_sizes(double):
    scenes = [host_scene(table, MODEL, pruning="off") for table in (PAIR, PAIR[:4], PAIR[2:])]
    graphs = [complete_graph(scene) for scene in scenes]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(padded(graph, 256) for graph in graphs))
    with jax.enable_x64(double):
        found = jax.jit(jax.vmap(lambda *given: beliefs_on(*given, 3).candidate))(stack_scenes(scenes), stacked)
    for candidates, scene, graph in zip(np.asarray(found), scenes, graphs, strict=True):
        expected = beliefs_on(scene, graph, 3).candidate
        np.testing.assert_allclose(candidates[: len(expected)], expected, atol=1e-9 if double else 1e-4)


@pytest.mark.slow
def test_the_gradient_of_the_evidence_is_that_of_its_differences(x64):
    scene, free = case("options")[0], kernels.Unconstrained(CASES["options"][1])
    graph = complete_graph(scene)
    graph = padded(graph, max(map(len, jax.tree.leaves(graph))) + 1)

    def evidence(parameters):
        model = free.model(parameters)
        weighed = reweighed_scene(scene, model)
        return beliefs_on(weighed, graph, 2).log_normaliser + log_empty(weighed, model)

    with_gradient, rng = jax.jit(jax.value_and_grad(evidence)), np.random.default_rng(0)
    value, gradient = with_gradient(free.parameters)
    for key, start in free.parameters.items():
        nudge = 1e-6 * rng.normal(size=np.shape(start))
        gained = float(with_gradient(free.parameters | {key: start + nudge})[0] - value)
        assert gained == pytest.approx(float(np.sum(gradient[key] * nudge)), rel=1e-3, abs=1e-10), key

"""Every pair of traits, and every trait under every method, does what the table of combinations says."""

import re
from itertools import combinations, product

import numpy as np
import pytest

import jtpmbm
from jtpmbm import InputError, TrackingWarning
from jtpmbm._model.combinations import METHOD_REACH, Trait, clash, traits_of
from jtpmbm._tracking.methods.table import METHODS
from tests.cells import AREA, PLAIN, RICH, TINY
from tests.samplers.test_hooks import toggle

BASE = {name: values for name, values in PLAIN.items() if name not in ("division", "scans")} | {
    "motion": {"noise_std": 0.6, "survival_probability": 0.8},
    "birth": RICH["birth"],
}
SIZE = AREA | {"noise_std": 0.2, "drift_std": 0.2}
SOURCES = [{"name": "a"}, {"name": "b"}]
TABLES = {
    Trait.DIVISION: {"division": PLAIN["division"]},
    Trait.FLOW: {"flow": RICH["flow"]},
    Trait.EDGE: {"edge": RICH["edge"]},
    Trait.EXTENT: {"extent": {"rate": 0.5, "std": 1.0}},
    Trait.MODES: {"mode": RICH["mode"]},
    Trait.GHOSTS: {"ghost": RICH["birth"], "clutter": {"ghost_survival_probability": 0.4}},
    Trait.OCCLUSION: {"sensor": {"occlusion_probability": 0.3, "reappearance_probability": 0.2}},
    Trait.BIAS: {"sensor": {"bias_std": 0.3, "bias_duration": 1.5}},
    Trait.FEATURES: {"feature": [SIZE]},
    Trait.SHIFTS: {"feature": [SIZE | {"shift_std": 0.5}]},
    Trait.OWN_TIMES: {"scans": {"period": 1.0, "shortest_interval": 0.5}},
    Trait.ECHOES: {"clutter": {"echo_rate": 0.1, "echo_std": 2.0}},
    Trait.SENSORS: {"source": SOURCES},
    Trait.OFFSETS: {"source": [SOURCES[0], SOURCES[1] | {"offset": [0.1, 0.0]}]},
    Trait.FILTER: {"filter": {}},
}
OPTIONS = {
    Trait.GROUPS: {"group": "well"},
    Trait.CORRECTIONS: {"corrections": [(2, 4, 1)]},
    Trait.LINK_RATIO: {"link_log_ratio": lambda start, end: 0.1 * (end - start)},
}


def tracked(traits, method="beliefs", lacking=None, progress=None):
    table, model, options = TINY.assign(well=list("aaaaabb")), dict(BASE), {}
    for trait in traits:
        options |= OPTIONS.get(trait, {})
        for name, values in TABLES.get(trait, {}).items():
            model[name] = model.get(name, {}) | values if isinstance(values, dict) else values
    if "source" in model:
        table["sensor"] = list("abaaabb")
    if Trait.OWN_TIMES in traits:
        table = table.assign(time=table["frame"] + 0.03 * table.index).drop(columns="frame")
    model.pop(lacking, None)
    options |= {"moves": {"toggle": toggle}} if method == "sweep-and-moves" else {}
    return jtpmbm.track(table, model, method=method, progress=progress, **options)


def refusal(traits, method="beliefs"):
    """Return the message, which must come before the fit of what the model lacks."""
    stages = []
    with pytest.raises(InputError) as error:
        tracked(traits, method, lacking="birth", progress=lambda stage, _: stages.append(stage))
    assert set(stages) <= {"reading"}
    return str(error.value)


def named(trait):
    """The offsets of a source come with several sensors, and a shift with a feature."""
    return re.escape(trait.value) + {Trait.OFFSETS: "|several sensors"}.get(trait, "")


def pair(one, other):
    compiles = Trait.FILTER in (one, other) and not clash(one, other)
    return pytest.param(one, other, id=f"{one.name}-{other.name}", marks=[pytest.mark.slow] * compiles)


@pytest.mark.parametrize(("one", "other"), [pair(*both) for both in combinations(Trait, 2)])
def test_a_pair_is_tracked_or_refused_by_name(one, other):
    if clash(one, other):
        said = refusal((one, other))
        assert re.search(named(one), said) and re.search(named(other), said)
        return
    result = tracked((one, other))
    assert traits_of(result.model, result._problem.recording.detections) >= {one, other}
    assert np.isfinite(result.summary["log_normaliser"])
    assert result.links["probability"].between(0, 1).all() and len(result.links)
    if Trait.CORRECTIONS in (one, other):
        assert result.annotated()["track_id"][[2, 4]].nunique(dropna=False) == 1


def test_every_method_has_its_reach_and_every_trait_its_example():
    assert METHODS.keys() == METHOD_REACH.keys()
    assert {*TABLES, *OPTIONS} == set(Trait)


def test_a_method_refuses_by_name_what_it_does_not_take():
    for method, trait in product(METHODS, Trait):
        if trait in METHOD_REACH[method].refused:
            assert re.match(f"the method {method} cannot use ({named(trait)})", refusal([trait], method))


@pytest.mark.parametrize("trait", [trait for trait in Trait if trait in METHOD_REACH["tpmbm-murty"].left_out])
def test_what_a_method_leaves_out_is_said_and_is_not_in_its_model(trait):
    with pytest.warns(TrackingWarning, match=f"cannot use {named(trait)}, so"):
        assert trait not in traits_of(tracked([trait], "tpmbm-murty").model)

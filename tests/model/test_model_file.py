import codecs
import copy
import json

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jtpmbm
from jtpmbm import InputError
from jtpmbm._model.schema import to_dict
from tests.tiny import CASES, MODEL


def changed(path, value, values=MODEL):
    values = table = copy.deepcopy(values)
    *outer, name = path
    for key in outer:
        table = table[key]
    if value is None:
        del table[name]
    else:
        table[name] = value
    return values


@pytest.mark.parametrize("name", CASES)
def test_a_model_survives_its_file_and_is_a_pytree_of_its_numbers(name, tmp_path):
    model = jtpmbm.read_model(CASES[name][1])
    jtpmbm.write_model(model, tmp_path / "model.toml")
    assert to_dict(jtpmbm.read_model(tmp_path / "model.toml")) == to_dict(model)
    assert all(np.asarray(leaf).dtype.kind == "f" for leaf in jax.tree.leaves(model))


@pytest.mark.parametrize(
    ("path", "value", "complaint"),
    [
        (("sensor", "detection_probability"), 1.5, "sensor.detection_probability"),
        (("sensor", "noise_std"), 0, "sensor.noise_std"),
        (("sensor", "noise_std"), [1, 2, 3], "sensor.noise_std must have 2 entries"),
        (("sensor", "noise_sd"), 1, "sensor.noise_sd is not a known key; did you mean noise_std"),
        (("sensor", "occlusion_probability"), 0.1, "sensor.reappearance_probability is missing"),
        (("motion", "noise_std"), float("nan"), "motion.noise_std"),
        (("motion", "noise_std"), "0.3", "motion.noise_std"),
        (("motion", "kind"), "turning", "motion.kind must be one of"),
        (("clutter", "rate"), None, "clutter.rate is missing"),
        (("clutter", "region"), [[1, -1], [0, 1]], "clutter.region"),
        (("birth", 1, "position"), [1], r"birth\[1\].position must have 2"),
        (("birth",), [], "birth is missing"),
        (("scans", "last_frame"), -4, "scans.last_frame"),
        (("format",), 2, "format"),
    ],
)
def test_a_bad_value_is_refused_by_its_key(path, value, complaint):
    with pytest.raises(InputError, match=complaint):
        jtpmbm.read_model(changed(path, value))


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: ("# Größe\n" + text).encode("cp1252"),
        lambda text: text.upper().encode(),
    ],
)
def test_a_model_file_saved_another_way_is_the_same(saved, tmp_path):
    path = tmp_path / "model.toml"
    jtpmbm.write_model(jtpmbm.read_model(MODEL), path)
    path.write_bytes(saved(path.read_text()))
    assert to_dict(jtpmbm.read_model(path)) == to_dict(jtpmbm.read_model(MODEL))


def test_a_decimal_comma_is_named(tmp_path):
    (tmp_path / "model.toml").write_text("[motion]\nnoise_std = 0,3\n")
    with pytest.raises(InputError, match=r"line 2.*write decimals with a point"):
        jtpmbm.read_model(tmp_path / "model.toml")


VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=3), lambda inner: st.lists(inner, max_size=3)
)


@given(st.sampled_from(list(CASES)), st.data(), VALUES)
def test_any_value_gives_a_model_or_a_clear_refusal(name, data, value):
    values = json.loads(json.dumps(CASES[name][1]))
    section = data.draw(st.sampled_from(sorted(values)))
    outer = (section, 0) if isinstance(values[section], list) else (section,)
    key = data.draw(st.sampled_from(sorted(values[section][0] if len(outer) > 1 else values[section])))
    try:
        model = jtpmbm.read_model(changed((*outer, key), value, values))
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model))

"""Traced programs on disk."""

import jax
import numpy as np
import pytest
from jax._src.compilation_cache import compress_executable

from jtpmbm import kernels
from jtpmbm._hypotheses.weights import birth_log_weights
from jtpmbm._storage import programs
from jtpmbm._storage.compilations import drop_damaged
from tests.tiny import MODEL, PAIR


@pytest.fixture
def folder(tmp_path):
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.numpy.zeros(3).block_until_ready()  # JAX opens its own cache once, and must not pick this folder
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path
    jax.config.update("jax_compilation_cache_dir", before)


def test_a_program_is_traced_once_unless_it_is_damaged_or_the_code_changes(folder, x64, monkeypatch):
    scene = kernels.make_scene(PAIR, MODEL)
    arguments, traces, trace = (scene, kernels.all_clutter(scene)), [], jax.export.export
    monkeypatch.setattr(jax.export, "export", lambda function: traces.append(function) or trace(function))

    def traces_after_a_new_start():
        programs._program.cache_clear()
        np.testing.assert_array_equal(
            programs.call_stored(birth_log_weights, *arguments), birth_log_weights(*arguments)
        )
        return len(traces)

    assert [traces_after_a_new_start() for _ in range(2)] == [1, 1]
    (stored,) = folder.glob("*.program")
    stored.write_bytes(stored.read_bytes()[:-100])
    assert [traces_after_a_new_start() for _ in range(2)] == [2, 2]
    monkeypatch.setattr(programs, "_SOURCES", [])
    assert traces_after_a_new_start() == 3


def test_a_users_function_is_not_stored(folder):
    assert programs.call_stored(jax.jit(lambda x: x + 1), np.int32(1)) == 2
    assert not list(folder.glob("*.program"))


def test_compilations_that_were_cut_off_are_dropped(tmp_path):
    whole = compress_executable(bytes(range(256)) * 40)
    for _ in range(2):
        for name, content in {"whole": whole, "cut": whole[:-9], "empty": b""}.items():
            (tmp_path / f"jit_{name}-cache").write_bytes(content)
        drop_damaged(tmp_path)
        assert [each.name for each in tmp_path.glob("*-cache")] == ["jit_whole-cache"]

"""Traced programs on disk."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax._src.compilation_cache import compress_executable

from jtpmbm import kernels
from jtpmbm._base.storage import compilations, programs
from jtpmbm._posterior.weights import birth_log_weights
from tests.tiny import MODEL, PAIR

KEY = "0123456789abcdef" * 4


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


def test_nothing_is_stored_where_the_cache_is_turned_off(folder, x64):
    scene = kernels.make_scene(PAIR, MODEL)
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        programs.call_stored(birth_log_weights, scene, kernels.all_clutter(scene))
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    assert not list(folder.iterdir())


def test_compilations_that_were_cut_off_are_dropped(tmp_path):
    whole = compress_executable(bytes(range(256)) * 40)
    (tmp_path / "thumbnail-cache").write_bytes(b"no compilation")
    for _ in range(2):
        for name, content in {"whole": whole, "cut": whole[:-9], "empty": b""}.items():
            (tmp_path / f"jit_{name}-{KEY}-cache").write_bytes(content)
        compilations.tidy(tmp_path)
        assert sorted(path.name for path in tmp_path.glob("*-cache")) == [f"jit_whole-{KEY}-cache", "thumbnail-cache"]


def test_the_command_touches_nothing_in_a_shared_cache(tmp_path):
    others = {f"jit_theirs-{KEY}-cache": b"in a form that we cannot read", "notes-cache": b"notes"}
    for name, content in others.items():
        (tmp_path / name).write_bytes(content)
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-m", "jtpmbm", "--version"], env=environment, check=True)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()} == others


def test_each_kind_of_processor_has_its_own_folder(monkeypatch):
    here = compilations.our_folder("cache")
    monkeypatch.setattr(compilations, "_processor", lambda: "sse2 and no more")
    assert compilations.our_folder("cache") != here


def test_the_oldest_files_are_evicted(tmp_path):
    for age in range(4):
        (tmp_path / str(age)).write_bytes(bytes(10))
        os.utime(tmp_path / str(age), (1e9 - age,) * 2)
    compilations.evict(tmp_path.iterdir(), 25)
    assert sorted(os.listdir(tmp_path)) == ["0", "1"]


def test_an_option_that_the_compiler_rejects_costs_no_other(monkeypatch):
    known = programs.quick_options(False)
    monkeypatch.setattr(programs, "_QUICK", programs._QUICK | {"xla_cpu_no_such_option": True})
    assert programs.quick_options.__wrapped__(False) == known != {}

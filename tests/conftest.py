import gc
import os
import warnings
from pathlib import Path

import jax
import psutil
import pytest
from hypothesis import HealthCheck, settings

import jtpmbm
from jtpmbm._base.storage.compilations import our_folder

ROOT = Path(__file__).parent.parent

# Compiling is most of the suite's time, so workers and subprocesses share what they compile.
_CACHE = our_folder(os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".pytest_cache" / "jax")))
jax.config.update("jax_compilation_cache_dir", _CACHE)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


_MOST_GROWTH = 3e9  # bytes
_memory = {"when cleared": 0}


def pytest_runtest_teardown():
    """JAX keeps every program that it has compiled, and those of the slow tests would fill the memory."""
    if psutil.Process().memory_info().rss > _memory["when cleared"] + _MOST_GROWTH:
        jax.clear_caches()
        gc.collect()
        _memory["when cleared"] = psutil.Process().memory_info().rss


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def shared():
    """Reference data that is not part of the repository."""
    folder = Path(os.environ.get("JTPMBM_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the reference data is not here")
    return folder


@pytest.fixture(scope="session")
def crossing():
    """The paper's scene, and a short run on it."""
    scene = jtpmbm.simulate("crossing", seed=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return scene, jtpmbm.track(scene.detections, scene.model, iterations=400)

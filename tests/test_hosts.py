"""The package inside a program, or on a system, that has rules of its own."""

import os
import subprocess
import sys
import tempfile

import pytest

from jtpmbm import InputError
from jtpmbm._base.storage.atomic import check_writable
from tests.conftest import ROOT

STRICT = {"JAX_NUMPY_RANK_PROMOTION": "raise", "JAX_NUMPY_DTYPE_PROMOTION": "strict"}


@pytest.mark.slow
def test_a_host_may_forbid_promotion():
    subprocess.run([sys.executable, "-m", "tests.strict_host"], cwd=ROOT, env=os.environ | STRICT, check=True)


def test_a_folder_that_refuses_a_file_is_tried_once(tmp_path, monkeypatch):
    """On Windows, `os.access` says yes to any folder, and `tempfile` then tries name after name."""
    tries = []

    def refuse(path, *_):
        tries.append(path)
        assert len(tries) == 1
        raise PermissionError(13, "Permission denied")

    check_writable(tmp_path / "new")
    assert not list(tmp_path.iterdir())
    monkeypatch.setattr(os, "open", refuse)
    monkeypatch.delattr(tempfile, "TemporaryFile")
    with pytest.raises(InputError, match="Permission denied"):
        check_writable(tmp_path / "new")

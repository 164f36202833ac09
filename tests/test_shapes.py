import json
import re
import subprocess
import sys

import pytest

from tests.conftest import ROOT


@pytest.mark.slow
def test_arrays_have_the_axes_that_their_annotations_name():
    done = subprocess.run([sys.executable, "-m", "tests.shapes"], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    found = json.loads(done.stdout)
    assert found["faults"] == []
    assert any("with_modes: association.previous is int32[63]" in fault for fault in found["planted"])
    checked = set(found["called"])
    for path in (
        path
        for folder in ("sweep", "paper", "division", "clusters", "twins")
        for path in (ROOT / "jtpmbm" / "_inference" / "samplers" / folder).glob("*.py")
    ):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        functions = {f"{module}.{name}" for name in re.findall(r"(?m)^def (\w+)", path.read_text("utf-8"))}
        assert path.stem == "checking" or functions <= checked

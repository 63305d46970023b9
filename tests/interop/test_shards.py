"""One large problem, split over a mesh."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxcg


@pytest.fixture(scope="module")
def findings():
    script = Path(__file__).with_name("sharded_solves.py")
    environment = os.environ | {"PYTHONPATH": str(Path(jaxcg.__file__).parents[1])}
    run = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
@pytest.mark.parametrize("case", ["stored_curvature", "derivative"])
def test_it_solves_in_place_and_sends_only_inner_products(findings, kind, case):
    found = findings[f"{kind} {case}"]
    assert found["error"] < 1e-8
    assert found["keeps_sharding"]
    assert found["largest_message"] <= 4  # one product for each stored step

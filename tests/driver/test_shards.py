"""One problem, with its variables or its data split over a mesh."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxcg


def run(name):
    script = Path(__file__).with_name(name)
    environment = os.environ | {"PYTHONPATH": str(Path(jaxcg.__file__).parents[1])}
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def findings():
    return run("sharded_solves.py")


def test_sharded_data_and_a_users_shard_map():
    errors = run("sharded_data.py")
    assert len(errors) == 9 and max(errors.values()) < 1e-3, errors


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
@pytest.mark.parametrize("case", ["stored_curvature", "derivative"])
def test_it_solves_in_place_and_sends_only_inner_products(findings, kind, case):
    found = findings[f"{kind} {case}"]
    assert found["error"] < 1e-8
    assert found["keeps_sharding"]
    assert found["largest_message"] <= 4  # one product for each stored step

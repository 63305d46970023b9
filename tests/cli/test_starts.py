"""``jaxcg solve --starts`` and ``--global``."""

import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from jaxcg.cli import main, starts
from jaxcg.sweep.starts import SAMPLERS


def solve(words):
    return CliRunner().invoke(main, ["solve", *words.split()], catch_exceptions=False)


def test_a_sweep_reports_draws_and_resumes():
    words = "ext_himmelblau -n2 -m prp+ --starts 200 --box=-5,5 --sampler sobol --checkpoint saved"
    answer = json.loads(solve(f"{words} --json --figure basins.png --save x.npy").stdout)
    assert (answer["starts"], answer["solved"], answer["distinct_minima"]) == (200, 200, 4)
    assert sum(minimum["count"] for minimum in answer["minima"]) == 200
    assert answer["x"] == answer["minima"][0]["x"] == np.load("x.npy").tolist()
    assert Path("basins.png").read_bytes().startswith(b"\x89PNG")
    assert "4 distinct minima from 200 of 200 starts" in solve(words).stdout
    assert "made for other starts" in solve(f"{words} --seed 1").stderr


def test_a_sweep_of_a_pytree_that_solves_nothing():
    Path("model.py").write_text("x0 = {'a': [0., 1.], 'b': 9}\nf = lambda x: x['b'] * float('nan')")
    result = solve("model.py:f -m fr --starts 3 --json --figure values.png")
    assert (result.exit_code, json.loads(result.stdout)["statuses"]) == (3, {"non_finite_start": 3})


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--seed 1", "Add --starts"),
        ("--starts 5 --box 5,-5", "two rising numbers"),
        ("--starts 5 --box 1", "two rising numbers"),
        ("--starts 5 --checkpoint x.npy --save x.npy", "would destroy"),
        ("--global --starts 5", "--starts does not apply"),
        ("--global --gtol 1e-3", "--gtol does not apply"),
        ("--global --box=-1,1 --lower 0", "Give those, or --box"),
    ],
)
def test_bad_input_names_its_cause(words, message):
    result = solve(f"booth {words}")
    assert result.exit_code == 1 and message in result.stderr


def test_minima_can_be_grouped_by_value():
    Path("ring.py").write_text("x0 = [0., 1.]\nf = lambda x: (x @ x - 1) ** 2")
    words = "ring.py:f -m fr --gtol 1e-6 --starts 9 --lanes 1 --json"
    found = [
        json.loads(solve(f"{words} {more}").stdout)["distinct_minima"]
        for more in ("", "--group-by fun", "--group-tolerance 3")
    ]
    assert found == [9, 1, 1]


def test_the_samplers_are_the_librarys():
    assert starts.SAMPLERS == SAMPLERS


def test_a_global_search_reports_and_draws():
    Path("wells.py").write_text("f = lambda x: (x**4 - 2 * x**2 + x).sum()")
    words = "wells.py:f --x0 1,1 --global --box=-2,2 --ftarget=-4"
    answer = json.loads(solve(f"{words} --json --figure search.png").stdout)
    np.testing.assert_allclose(answer["x"], [min(np.roots([4, 0, -4, 1]))] * 2, atol=1e-7)
    assert answer["minima"][0]["x"] == answer["x"] and answer["nfound"] == 1
    assert Path("search.png").read_bytes().startswith(b"\x89PNG")
    result = solve("wells.py:f --x0 1,1 --global --maxfev 100")
    assert result.exit_code == 3 and "Out of evaluations" in result.stdout

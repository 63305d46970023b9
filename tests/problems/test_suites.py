"""The suites against the figures that their papers print."""

import collections
import importlib.util
import math
import sys
import types

import jax
import numpy as np
import pytest

from jaxcg import bench, problems
from jaxcg.problems import cutest, suites, tables


def solved(published):
    return collections.Counter(entry.method for entry in published if entry.solved)


@pytest.mark.parametrize(
    ("name", "count", "norm", "maxiter"),
    [("ttrmil", 104, 2, 10_000), ("fmsd", 132, math.inf, 2_000), ("ttumw", 267, 2, 10_000)],
)
def test_suite_has_its_papers_rows_and_rules(name, count, norm, maxiter):
    suite = problems.suite(name)
    assert [problem.number for problem in suite] == list(range(1, count + 1))
    assert (suite.gtol, suite.norm, suite.maxiter) == (1e-6, norm, maxiter)
    assert suite.methods[-1].startswith(name)
    assert all(problem.x0.shape == (problem.n,) for problem in suite)


def test_rows_are_counted_from_one():
    suite = problems.suite("TTRMIL")
    assert suite.row(41) is suite[40]
    np.testing.assert_array_equal(suite.row(41).x0, np.arange(1, 11))
    np.testing.assert_array_equal(suite.row(33).x0[:6], [3, -1, 0, 1, 3, -1])
    with pytest.raises(ValueError, match="rows are 1 to 104"):
        suite.row(0)


def test_problems_of_one_name_share_their_function():
    assert problems.suite("ttrmil").row(5).fun is problems.suite("fmsd").row(105).fun


def test_a_suite_holds_no_starting_points():
    before = len(jax.live_arrays())
    assert problems.suite("fmsd").row(118).x0.size == 1_000_000
    assert len(jax.live_arrays()) <= before


def test_published_totals():
    first = {"rmil": 69, "rmil+": 79, "prp": 74, "ttrmil": 97, "ttrmil+": 98}
    peers = {"cg_descent": 177, "cg_descent_plain": 168, "scipy_lbfgsb": 143, "scipy_cg": 122}
    assert solved(problems.suite("ttrmil").published) == first
    assert sum(not entry.certain for entry in problems.suite("ttrmil").published) == 31
    assert solved(problems.suite("fmsd").published) == {"jyjll": 94, "fmsd": 107}
    assert problems.suite("ttumw").published == ()
    assert solved(tables.published("cutest")) == peers


def test_unknown_suite_lists_the_choices():
    with pytest.raises(ValueError, match="ttrmil, fmsd, ttumw, cutest"):
        problems.suite("andrei")


@pytest.fixture
def sif2jax(monkeypatch):
    """A stand-in for sif2jax, whose import takes minutes."""
    module = types.ModuleType("sif2jax")
    module.unconstrained_minimisation_problems = [
        types.SimpleNamespace(
            name=row["problem"],
            y0=np.ones(int(row["n"])),
            args=3.0,
            objective=lambda y, args: args * y @ y,
        )
        for row in reversed(tables.read("published_cutest") * 2)
    ]
    module.bounded_minimisation_problems = [
        types.SimpleNamespace(
            name=row["problem"],
            y0=np.full(int(row["n"]), 3.0),
            args=None,
            objective=lambda y, args: y @ y,
            bounds=(np.ones(int(row["n"])), np.full(int(row["n"]), np.inf)),
        )
        for row in tables.read("published_bounded")
    ]
    monkeypatch.setitem(sys.modules, "sif2jax", module)
    yield module
    suites._load.cache_clear()


def test_cutest_follows_the_peers_table(sif2jax):
    suite = problems.suite("cutest")
    assert (len(suite), suite.methods, suite.maxfev) == (197, ("auto",), 20_000)
    akiva = suite.row(2)
    assert (akiva.name, float(akiva.fun(akiva.x0))) == ("AKIVA", 6.0)
    assert problems.Published(2, "cg_descent", True, nfev=21, njev=11) in suite.published


def test_the_bounded_suite_is_judged_by_the_projected_gradient(sif2jax):
    suite = problems.suite("bounded")
    assert (len(suite), solved(suite.published)) == (103, {"scipy_lbfgsb": 89})
    (record,) = bench.run(suite, rows=[1]).records
    assert (record.solved, record.fun, record.grad_norm) == (True, 8, 0)


def test_cutest_says_what_it_needs(sif2jax, monkeypatch):
    with jax.enable_x64(False), pytest.raises(ValueError, match="needs float64"):
        cutest.load()
    sif2jax.unconstrained_minimisation_problems = []
    with pytest.raises(ImportError, match="lacks 197"):
        cutest.load()
    monkeypatch.setitem(sys.modules, "sif2jax", None)
    with pytest.raises(ImportError, match="pip install sif2jax"):
        cutest.load()


def test_perturbation_is_seeded_and_bounded():
    problem = problems.suite("ttrmil").row(41)
    moved = problem.perturbed(0.1, seed=3).x0
    np.testing.assert_array_equal(moved, problem.perturbed(0.1, seed=3).x0)
    assert not np.any(moved == problem.perturbed(0.1, seed=4).x0)
    assert 0.05 < np.max(np.abs(moved / problem.x0 - 1)) <= 0.1


def test_own_suite_needs_distinct_numbers():
    with pytest.raises(ValueError, match="a number of its own"):
        problems.Suite("mine", [problems.get("booth"), problems.get("leon")])


def test_the_constrained_suite_has_its_peers_and_the_senses_of_its_rows():
    assert solved(tables.published("constrained")) == {"slsqp": 161, "ipopt": 180}
    if not importlib.util.find_spec("sif2jax"):
        pytest.skip("needs sif2jax")
    rows = {row["problem"]: row for row in tables.read("published_constrained")}
    problem = cutest._constrained(1, rows["HS83"])  # three ranges, with its published solution
    x = np.array([78, 33, 29.995256025682, 45, 36.775812905788])
    assert problem.is_solved(problem.fun(x), problem.violation(x), 1e-6)
    assert problem.violation(problem.x0) > 1

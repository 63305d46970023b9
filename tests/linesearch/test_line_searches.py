"""Each line search, through the steps that it gives a solve."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der

import jaxcg
from jaxcg import Status
from tests import zoo

pytestmark = pytest.mark.optimised

ITERATIONS = 12
# Constants far from the defaults, and demanding enough that a search which ignored them would show.
WOLFE, STRONG = jaxcg.Wolfe(0.45, 0.5), jaxcg.StrongWolfe(1e-3, 0.01)
APPROXIMATE, EXACT, ARMIJO = jaxcg.ApproximateWolfe(0.01, 0.02), jaxcg.Exact(), jaxcg.Armijo(0.45)

# Each is a test of the change in value, the step, and the slopes before and after it.
CONDITIONS = {
    WOLFE: lambda change, t, before, after: change <= 0.45 * t * before and after >= 0.5 * before,
    STRONG: lambda change, t, before, after: (
        change <= 1e-3 * t * before and abs(after) <= -0.01 * before
    ),
    APPROXIMATE: lambda change, t, before, after: (
        after >= 0.02 * before and (change <= 0.01 * t * before or after <= -0.98 * before)
    ),
    EXACT: lambda change, t, before, after: change < 0 and abs(after) <= -1e-6 * before,
    ARMIJO: lambda change, t, before, after: change <= 0.45 * t * before,
}
pytestmark = pytest.mark.parametrize("search", CONDITIONS, ids=lambda search: type(search).__name__)


def solve(name, x0, search, gtol=1e-9, **options):
    return zoo.solve(name, x0, "prp+", line_search=search, gtol=gtol, history=ITERATIONS, **options)


@given(x0=st.lists(st.integers(-300, 300).map(lambda k: k / 100), min_size=2, max_size=2))
def test_every_step_meets_the_conditions(search, x0):
    result = solve("rosenbrock", x0, search, gtol=1e-4, maxiter=ITERATIONS)
    assert result.status in (Status.CONVERGED, Status.MAX_ITERATIONS)
    x, steps = result.history.x[:, :2], result.history.step
    # A trial that passes the gradient test ends the solve, whatever the conditions say of it.
    for k in range(result.nit - result.success):
        d = (x[k + 1] - x[k]) / steps[k + 1]
        before, after = rosen_der(x[k]) @ d, rosen_der(x[k + 1]) @ d
        assert before < 0
        assert CONDITIONS[search](rosen(x[k + 1]) - rosen(x[k]), steps[k + 1], before, after)


def test_lengthens_a_step(search):
    result = solve("cliff", [-1e4], search, maxiter=1)
    first_trial = solve("cliff", [-1e4], search, maxfev=2)
    assert result.history.step[1] > 2 * first_trial.history.step[1] > 0
    assert result.nfev < 60


def test_shortens_a_step(search):
    result = solve("square", [1e-9], search, gtol=0, maxiter=1)
    assert result.fun < 0.5 * 1e-18
    assert result.nfev < 15


@pytest.mark.parametrize(("name", "x0", "solution"), [("barrier", 0.5, 0.01), ("cliff", 0, 100)])
def test_survives_trials_that_are_not_finite(search, name, x0, solution):
    result = solve(name, [x0], search)
    assert result.success
    assert result.x == pytest.approx([solution])


def test_keeps_working_when_values_are_lost_in_rounding(search):
    result = solve("log cosh", [2, -1], search, gtol=1e-13)
    assert result.success
    assert result.x == pytest.approx([0.3, -0.1], abs=1e-12)


def test_settles_at_the_edge_of_a_gap(search):
    result = solve("gap", [0], search, maxiter=1)
    assert zoo.is_finite(result)
    assert result.nit == 1
    assert result.fun < 4


def test_fails_when_every_trial_is_nan(search):
    result = solve("gap", [1], search)
    assert (result.status, result.x.tolist(), result.fun) == (Status.LINE_SEARCH_FAILED, [1], 1)
    assert result.nfev < 100


def test_fails_when_no_trial_is_lower(search):
    result = solve("wrong sign", [1], search)
    assert (result.status, result.x.tolist(), result.fun) == (Status.LINE_SEARCH_FAILED, [1], 1)
    assert result.nfev < 100


def test_keeps_its_best_point_when_the_slope_never_flattens(search):
    result = solve("kink", [1.1], search)
    assert abs(result.x[0]) < 1e-6
    assert result.nfev < 2000


def test_ends_when_the_line_has_no_minimum(search):
    result = solve("ramp", [1], search)
    assert result.status == Status.UNBOUNDED
    assert zoo.is_finite(result)
    assert result.nfev < 100


@pytest.mark.parametrize("maxfev", range(2, 8))
def test_keeps_a_lower_point_when_evaluations_run_out(search, maxfev):
    result = solve("cliff", [-1e4], search, maxfev=maxfev)
    assert result.status == Status.MAX_EVALUATIONS
    assert result.nfev <= maxfev
    assert result.fun < 10_100
    assert result.fun == pytest.approx(100 - result.x[0] + np.exp(result.x[0] - 100))

"""The status says what is true of the returned point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der

import jaxcg
from jaxcg import Status
from tests import zoo

pytestmark = pytest.mark.optimised

every_method = pytest.mark.parametrize("method", zoo.METHODS)
starts = st.lists(st.integers(-300, 300).map(lambda k: k / 100), min_size=2, max_size=2)
ROOT = -0.35173371124919584  # of 2 x + exp(x)


@every_method
@pytest.mark.parametrize("gtol", [None, 0, 1e-6])
def test_start_at_the_minimum(method, gtol):
    result = zoo.solve("square", [0], method, gtol=gtol)
    assert (result.status, result.nit) == (Status.CONVERGED, 0)
    # Without gtol it is told from a maximum, and the padding of a named method from a saddle.
    assert result.nfev == 1 or (gtol is None and result.nfev < (6 if method == "auto" else 40))


@every_method
def test_value_of_zero_is_not_a_minimum(method):
    result = zoo.solve("zero at the start", [1, 1], method)
    assert result.success
    assert result.x == pytest.approx([0, 0], abs=1e-8)


@every_method
@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1, 1e12])
@pytest.mark.parametrize("name", ["shifted square", "rosenbrock"])
def test_default_test_suits_any_scale(method, name, scale):
    result = zoo.solve(name, [0, 0], method, scale=scale)
    assert result.success
    assert result.x == pytest.approx([1, 1], abs=1e-7)


@every_method
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-7), (np.float32, 2e-3)])
@pytest.mark.parametrize(
    ("name", "x0", "solution"),
    [
        ("rosenbrock", [-1.2, 1], [1, 1]),
        ("irrational valley", [1, 1], [2**0.5, 2]),
        ("log cosh", [2, -1], [0.3, -0.1]),
        ("ellipse", [1, 1], [0, 0]),
        ("square and exp", [0], [ROOT]),
        ("barrier", [0.5], [0.01]),
    ],
)
def test_success_and_again_from_the_solution(method, dtype, error, name, x0, solution):
    first = zoo.solve(name, x0, method, dtype=dtype)
    again = zoo.solve(name, first.x, method, dtype=dtype)
    for result in (first, again):
        assert result.success
        assert result.x == pytest.approx(solution, abs=error)


@every_method
def test_goes_on_after_the_value_stops_changing(method):
    result = zoo.solve("square and exp", [0], method, gtol=1e-10)
    assert result.success
    assert result.x == pytest.approx([ROOT], abs=1e-10)


@every_method
@pytest.mark.parametrize(("gtol", "error"), [(1e-6, 6.3e-3), (1e-12, 6.3e-5)])
def test_flat_minimum(method, gtol, error):
    result = zoo.solve("quartic", [1], method, gtol=gtol)
    assert result.success
    assert abs(result.x[0] - 0.1) < error


@every_method
@pytest.mark.parametrize(
    ("name", "x0", "solution"),
    [("rosenbrock", [-1.2, 1], [1, 1]), ("irrational valley", [1, 1], [2**0.5, 2])],
)
def test_tolerance_out_of_reach_stalls_promptly(method, name, x0, solution):
    result = zoo.solve(name, x0, method, dtype=np.float32, gtol=1e-12)
    # Rosenbrock's minimum is a float32, so a solve can land on it.
    assert result.status == (Status.STALLED if result.jac.any() else Status.CONVERGED)
    assert result.x == pytest.approx(solution, abs=2e-3)
    assert result.nfev < 1000


@every_method
@pytest.mark.parametrize("name", ["kink", "near kink"])
def test_failed_search_keeps_its_best_point(method, name):
    result = zoo.solve(name, [1.1], method)
    assert abs(result.x[0]) < 1e-6
    assert result.fun == pytest.approx(zoo.OBJECTIVES[name](result.x[0]))


@every_method
@pytest.mark.parametrize("gtol", [None, 1e-6])
def test_wrong_gradient_fails_promptly(method, gtol):
    result = zoo.solve("wrong sign", [1], method, gtol=gtol)
    assert (result.status, result.nit, result.x.tolist()) == (Status.LINE_SEARCH_FAILED, 0, [1])
    assert result.nfev < 100
    assert "Check the gradient" in result.message


def test_wrong_gradient_given_as_jac():
    result = jaxcg.minimize(lambda x: x**2, 1.0, jac=lambda x: -2 * x)
    assert (result.status, result.x) == (Status.LINE_SEARCH_FAILED, 1)


@every_method
@pytest.mark.parametrize(
    ("name", "x0", "dtype"),
    [
        ("ramp", [1, 0], np.float64),
        ("ramp", [1, 0], np.float32),
        ("printed regression", [0.5, 0.5, 0.5], np.float64),
        ("printed regression", [11, 11, 11], np.float64),
    ],
)
def test_unbounded(method, name, x0, dtype):
    result = zoo.solve(name, x0, method, dtype=dtype)
    assert result.status == Status.UNBOUNDED
    assert zoo.is_finite(result)


@every_method
@given(x0=starts, exponent=st.integers(-11, 1), maxiter=st.integers(0, 60))
def test_converged_exactly_when_the_test_holds(method, x0, exponent, maxiter):
    gtol = 10.0**exponent
    result = zoo.solve("rosenbrock", x0, method, gtol=gtol, maxiter=maxiter)
    assert result.fun == pytest.approx(rosen(result.x), rel=1e-9, abs=1e-18)
    assert result.jac == pytest.approx(rosen_der(result.x), rel=1e-9, abs=1e-12)
    assert result.grad_norm == pytest.approx(np.linalg.norm(result.jac), rel=1e-12, abs=0)
    assert result.fun <= rosen(x0) * (1 + 1e-12)
    if result.grad_norm <= gtol:
        assert result.status == Status.CONVERGED
        assert result.nit <= maxiter
    else:
        assert (result.status, result.nit) == (Status.MAX_ITERATIONS, maxiter)


@every_method
def test_target_stops_at_the_first_iterate_below_it(method):
    result = zoo.solve("rosenbrock", [-1.2, 1], method, ftarget=0.5)
    assert result.status == Status.TARGET_REACHED
    assert result.success
    assert (
        result.fun <= 0.5 < zoo.solve("rosenbrock", [-1.2, 1], method, maxiter=result.nit - 1).fun
    )
    assert zoo.solve("rosenbrock", [-1.2, 1], method, ftarget=25).nfev == 1


def test_max_norm():
    def solve(gtol):
        return jaxcg.minimize(zoo.rosenbrock, jnp.zeros(50), gtol=gtol, norm=jnp.inf)

    # At the start 49 entries of the gradient are -2, so its 2-norm is 14.
    assert (solve(2.0).nit, solve(2.0).grad_norm) == (0, 2)
    result = solve(1e-6)
    assert result.success
    assert result.grad_norm == jnp.abs(result.jac).max() <= 1e-6


@pytest.mark.parametrize("method", ["auto", "ttrmil+"])
def test_maxfev_is_kept_and_nfev_is_true(method):
    values = []

    def counted(x):
        value = zoo.rosenbrock(x)
        jax.debug.callback(lambda value: values.append(float(value)), value)
        return value, jax.grad(zoo.rosenbrock)(x)

    for maxfev in [*range(1, 25), 10_000]:
        values.clear()
        result = jaxcg.minimize(counted, [-1.2, 1.0], method=method, jac=True, maxfev=maxfev)
        jax.effects_barrier()
        assert result.nfev == result.njev == len(values) <= maxfev
        assert result.status == (Status.MAX_EVALUATIONS if maxfev < 25 else Status.CONVERGED)
        assert result.fun == pytest.approx(rosen(np.asarray(result.x)), rel=1e-12)
        assert result.fun == pytest.approx(min(values), rel=1e-12)


def test_printed_result_says_why_it_stopped_and_what_to_try():
    result = zoo.solve("rosenbrock", [-1.2, 1], maxiter=2)
    assert "Out of iterations. Raise maxiter" in str(result)
    assert f"{float(result.fun):.10g}" in str(result)


def test_every_status_has_a_message_of_its_own():
    result, messages = zoo.solve("square", [0]), set()
    for status in Status:
        result.status = np.int32(status)
        messages.add(result.message)
        assert result.success == (status in (Status.CONVERGED, Status.TARGET_REACHED))
    assert len(messages) == len(Status)

"""Values that are not finite end in a status or a shorter step, never in a wrong answer."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from tests import zoo

pytestmark = pytest.mark.optimised

every_method = pytest.mark.parametrize("method", zoo.METHODS)


@every_method
def test_trial_outside_the_domain_is_a_step_too_long(method):
    result = zoo.solve("barrier", [0.5], method)
    assert result.success
    assert result.x == pytest.approx([0.01], rel=1e-7)
    assert result.fun == pytest.approx(5.605170, abs=1e-6)


@every_method
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-7), (np.float32, 1e-3)])
def test_equal_gradients_and_then_overflow(method, dtype, error):
    result = zoo.solve("cliff", [0], method, dtype=dtype)
    assert result.success
    assert result.x == pytest.approx([100], abs=error)
    assert result.fun == pytest.approx(1, abs=error)


@every_method
@pytest.mark.parametrize("gtol", [None, 1e-6])
@pytest.mark.parametrize("name", ["nan", "infinity", "nan gradient"])
def test_non_finite_start_is_returned_as_it_is(method, name, gtol):
    result = zoo.solve(name, [1.5], method, gtol=gtol)
    assert result.status == Status.NON_FINITE_START
    assert not result.success
    assert (result.nit, result.nfev, result.x.tolist()) == (0, 1, [1.5])


def test_objective_that_never_reads_x():
    def constant(x, value):
        return value

    for value in (np.nan, np.inf, -np.inf):
        assert jaxcg.minimize(constant, jnp.ones(2), value).status == Status.NON_FINITE_START
    result = jaxcg.minimize(constant, jnp.ones(2), 3.0)
    assert (result.status, result.nit, result.fun) == (Status.CONVERGED, 0, 3)


@every_method
def test_minus_infinity_at_the_start_does_not_reach_a_target(method):
    result = zoo.solve("infinity", [1], method, scale=-1, ftarget=0)
    assert result.status == Status.NON_FINITE_START


@every_method
def test_line_with_a_gap_gives_a_finite_lower_point(method):
    result = zoo.solve("gap", [0], method)
    assert zoo.is_finite(result)
    assert result.fun < 4
    assert not result.success


@every_method
def test_float32_stays_finite_down_to_underflow(method):
    result = zoo.solve("ellipse", [1, 1], method, dtype=np.float32, gtol=0, maxiter=1000)
    assert zoo.is_finite(result)
    assert result.x == pytest.approx([0, 0], abs=1e-12)
    assert result.success == (not result.jac.any())

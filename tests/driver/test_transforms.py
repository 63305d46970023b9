"""Solves under `jit`, `vmap` and `scan`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from tests import zoo


def parabola(x, a, b):
    return a + (x - b) ** 2


@pytest.mark.parametrize("method", zoo.METHODS)
def test_each_member_of_a_batch_ends_as_it_does_alone(method, capfd):
    starts = np.array([[np.nan, 0], [1, 1], [-1.2, 1], [2, -3]])

    def fun(x):
        return zoo.rosenbrock(x[:2])

    def solve(x0):
        padded = jnp.pad(x0, (0, zoo.PADDED - 2))
        return jaxcg.minimize(fun, padded, method=zoo.METHODS[method], gtol=1e-8)

    batch = jax.vmap(solve)(starts)
    assert batch.status.tolist() == [Status.NON_FINITE_START, *[Status.CONVERGED] * 3]
    assert batch.nfev[:2].tolist() == [1, 1]
    for index, x0 in enumerate(starts):
        alone = zoo.solve("rosenbrock", x0, method, gtol=1e-8)
        assert batch.status[index] == alone.status
        np.testing.assert_allclose(batch.x[index, :2], alone.x, atol=1e-7)
    assert capfd.readouterr() == ("", "")
    assert "3 of 4: Converged" in str(batch)


@pytest.mark.parametrize("method", ["auto", "ttrmil+"])
def test_vmap_twice_over_args(method):
    def solve(a, b):
        return jaxcg.minimize(parabola, 0.0, (a, b), method=method)

    a, b = np.meshgrid(np.linspace(-10, 10, 5), np.linspace(-2, 2, 5))
    result = jax.vmap(jax.vmap(solve))(a, b)
    assert result.status.tolist() == [[Status.CONVERGED] * 5] * 5
    np.testing.assert_allclose(result.x, b, atol=1e-9)
    np.testing.assert_allclose(result.fun, a, atol=1e-12)


def test_limits_may_differ_across_a_batch():
    def solve(gtol, maxiter):
        return jaxcg.minimize(zoo.rosenbrock, [-1.2, 1.0], gtol=gtol, maxiter=maxiter, history=8)

    result = jax.jit(jax.vmap(solve))(np.array([1e-9, 1e-9, 1e3]), np.array([3, 500, 500]))
    assert result.status.tolist() == [Status.MAX_ITERATIONS, Status.CONVERGED, Status.CONVERGED]
    assert (result.nit[0], result.nit[2]) == (3, 0)
    np.testing.assert_array_equal(result.history.x[0, :4], result.history.x[1, :4])
    np.testing.assert_array_equal(result.history.x[:, -1], result.x)


def test_scan_of_warm_starts_that_close_over_a_tracer():
    def follow(x, target):
        result = jaxcg.minimize(lambda x: jnp.sum((x**3 - target) ** 2), x, gtol=1e-10)
        return result.x, result

    targets = jnp.linspace(1, 8, 10)
    _, results = jax.lax.scan(follow, jnp.ones(1), targets)
    assert results.success.all()
    np.testing.assert_allclose(results.x[:, 0], np.cbrt(targets), rtol=1e-9)


def test_result_can_be_printed_while_it_is_traced():
    texts = []
    jax.eval_shape(lambda x: texts.append(str(jaxcg.minimize(zoo.rosenbrock, x))), np.ones(2))
    assert texts[0].startswith("Result(x=")

"""Constrained solves under JAX's transformations, in sweeps, and at size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Constraint, Status


def test_mapped_derivatives_follow_the_active_constraints_and_their_limits():
    def solved(p):  # project p[:2] on a disc of radius p[2], which is stated twice
        disc = Constraint(lambda x: jnp.hypot(x[0], x[1]), upper=p[2])
        twice = Constraint(lambda x: 1e4 * jnp.hypot(x[0], x[1]), upper=1e4 * p[2])
        result = jaxcg.minimize(
            lambda x: jnp.sum((x - jnp.append(p[:2], 0)) ** 2),
            jnp.ones(3),
            bounds=jaxcg.Bounds(jnp.array([-9, -9, p[3]])),
            constraints=[disc, twice, Constraint(jnp.sum, upper=50)],
        )
        price = result.multipliers[0] + 1e4 * result.multipliers[1]
        return jnp.append(result.x, jnp.array([result.fun, price]))

    def exact(p):
        beyond = jnp.maximum(jnp.linalg.norm(p[:2]) - p[2], 0)
        x = p[:2] * (1 - beyond / jnp.linalg.norm(p[:2]))
        return jnp.append(x, jnp.array([p[3], beyond**2 + p[3] ** 2, -2 * beyond]))

    def slopes(function):
        def both(p):
            value, forward = jax.linearize(function, p)
            reverse = jax.vmap(jax.linear_transpose(forward, p))(jnp.eye(5))[0]
            return value, jax.vmap(forward)(jnp.eye(4)), reverse

        return jax.jit(jax.vmap(both))(jnp.array([[3, 4, 2, 0.5], [0.3, -0.4, 2, 1]]))

    for found, wanted in zip(slopes(solved), slopes(exact), strict=True):
        assert_allclose(found, wanted, atol=1e-6)


def wells(x, tilt):
    return jnp.sum((x**2 - 1) ** 2) + tilt * x[0]


def test_a_sweep_resumes_only_under_the_same_constraints():
    starts = np.array([[2.0, 0.1], [-2.0, 0.1], [1.0, 3.0], [np.nan, 0]])

    def sweep(constraints):
        return jaxcg.multistart(wells, starts, (0.1,), constraints=constraints, checkpoint="saved")

    def flat(height=0.5, power=1):
        return Constraint(lambda x, tilt: x[1] ** power, height, height)

    result = sweep(flat())
    assert result.status.tolist() == [0, 0, 0, Status.NON_FINITE_START]
    assert_allclose(result.x[:3, 1], 0.5)
    assert_allclose(result.multipliers[0][:3], 4 * 0.5 * (0.25 - 1), rtol=1e-7)
    assert jaxcg.best_result(result).x[0] < -1 and "3 of 4" in repr(result)
    assert np.array_equal(sweep(flat()).x, result.x, equal_nan=True)
    for other in (None, flat(0.6), flat(power=3), [flat(), flat()], Constraint(flat().fun, 0.5)):
        with pytest.raises(ValueError, match="constraints"):
            sweep(other)


def test_the_best_of_failures_is_the_least_violated():
    never = Constraint(lambda x: wells(x, 0.1), upper=-1)
    solves = [jaxcg.minimize(lambda x: -x[0], [x], constraints=never) for x in (1.2, -1.2)]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *solves)
    batch.fun, batch.violation = jnp.array([-1.0, 1.0]), jnp.array([1.1, 0.9])
    assert not batch.success.any() and jaxcg.best_result(batch).violation == 0.9


def test_a_large_problem_and_its_derivative_take_linear_memory():
    n = 20_000
    target = np.random.default_rng(0).normal(size=n).astype("f4")

    def solve(total):  # of each pair
        pairs = Constraint(lambda x: x[::2] + x[1::2], total, total)
        result = jaxcg.minimize(
            lambda x: jnp.sum((x - target) ** 2), jnp.zeros(n), constraints=pairs
        )
        return result.x.mean(), result

    with jax.enable_x64(False):
        compiled = jax.jit(jax.grad(solve, has_aux=True)).lower(1.0).compile()
        slope, result = compiled(1.0)
    assert compiled.memory_analysis().temp_size_in_bytes < 200 * 4 * n
    assert result.success
    assert_allclose(result.x, target + np.repeat(1 - target[::2] - target[1::2], 2) / 2, atol=1e-3)
    assert_allclose(slope, 0.5, rtol=1e-3)

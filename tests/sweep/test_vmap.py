"""`jax.vmap(minimize)` is a sweep too, and so is `vmap` of any solver that has stages."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from jax import lax

import jaxcg
from jaxcg.driver import whole
from jaxcg.solvers.contract import Stage
from tests.sweep.landscapes import bowl, normal


class Collatz(NamedTuple):
    """Counts the steps of each kind that take `start` to 1, within a limit."""

    start: jax.Array
    limit: jax.Array

    def begin(self):
        return {"n": self.start, "odd": 0, "even": 0}

    def stages(self, read):
        def stage(name, remainder, step):
            def is_due(c):
                return (c["n"] > 1) & (c["n"] % 2 == remainder) & (c[name] < self.limit)

            return Stage(is_due, lambda c: c | {"n": step(c["n"]), name: c[name] + 1})

        return stage("odd", 1, lambda n: 3 * n + 1), stage("even", 0, lambda n: n // 2)

    def finish(self, c):
        return c["n"], {"steps": jnp.stack([c["odd"], c["even"]])}


def collatz(n, limit):
    steps = [0, 0]
    while n > 1 and steps[1 - n % 2] < limit:
        steps[1 - n % 2] += 1
        n = 3 * n + 1 if n % 2 else n // 2
    return [n, *steps]


@jax.jit(static_argnums=0)
def collatz_grid(lanes, starts, limits):
    row = jax.vmap(lambda *both: whole.solve(Collatz(*both), None, lanes), (0, None))
    return jax.vmap(row, (None, 0))(starts, limits)


@pytest.mark.parametrize("lanes", [1, 5, None])
@given(
    hnp.arrays(int, 23, elements=st.integers(1, 999)),
    hnp.arrays(int, 3, elements=st.integers(0, 99)),
)
def test_the_pool_runs_any_solver(lanes, starts, limits):
    last, counts = collatz_grid(lanes, starts, limits)
    expected = [[collatz(n, limit) for n in starts] for limit in limits]
    np.testing.assert_array_equal(np.dstack([last, counts["steps"]]), expected)


def test_starts_args_closures_and_limits_may_each_be_mapped():
    def solve(x0, centre, weight, maxiter):
        options = {"method": "prp+", "gtol": 1e-7, "maxiter": maxiter}
        return jaxcg.minimize(lambda x, c: bowl(x, c, weight), x0, (centre,), **options)

    starts, centres, weights = normal(70, 2), normal(2, 70, seed=1), np.array([1.0, 2.0, 3.0])
    row = jax.vmap(solve, (0, 1, None, None))
    result = jax.vmap(row, (None, None, 0, 0))(starts, centres, weights, np.array([99, 0, 99]))
    np.testing.assert_allclose(result.x[::2], weights[::2, None, None] * centres.T, atol=1e-6)
    np.testing.assert_array_equal(result.x[1], starts)
    assert (result.status[1] == jaxcg.Status.MAX_ITERATIONS).all()


def test_derivatives_inside_and_outside():
    def minimiser(centre, weight):
        return jaxcg.minimize(bowl, 0.0, (centre, weight), method="prp+", gtol=1e-8).x

    def total(centres, weight):
        return jnp.sum(jax.vmap(minimiser, (0, None))(centres, weight))

    centres = normal(70)
    by_centres, by_weight = jax.jit(jax.grad(total, (0, 1)))(centres, 2.0)
    np.testing.assert_allclose(by_centres, 2, rtol=1e-6)
    np.testing.assert_allclose(by_weight, centres.sum(), rtol=1e-6)
    each = jax.vmap(jax.grad(minimiser, 1), (0, None))(centres, 2.0)
    np.testing.assert_allclose(each, centres, rtol=1e-6)


def test_an_objective_may_name_the_mapped_axis():
    def solve(shift):
        def fun(x):
            return (x - lax.axis_index("members") - lax.psum(shift, "members")) ** 2

        return jaxcg.minimize(fun, 0.0, method="fr", gtol=1e-8).x

    np.testing.assert_allclose(jax.vmap(solve, axis_name="members")(np.ones(3)), [3, 4, 5])


def test_an_empty_batch():
    result = jax.eval_shape(jax.vmap(lambda x0: jaxcg.minimize(jnp.square, x0)), np.zeros(0))
    assert result.x.shape == result.status.shape == (0,)


def test_members_in_step_share_their_data():
    def fit(matrix, shift):
        def fun(x):
            return jnp.sum((matrix @ x - lax.pmean(shift, "members")) ** 2)

        return jaxcg.minimize(fun, 0 * matrix[0] + shift, method="fr", gtol=0.1).x

    fits = jax.vmap(fit, (None, 0), axis_name="members")
    assert "[7,50,3]" not in str(jax.make_jaxpr(fits)(normal(50, 3), normal(7)))


def test_memory_is_that_of_the_lanes():
    def fit(matrix, readings):
        return jaxcg.minimize(lambda x: jnp.sum((matrix @ x - readings) ** 2), 0 * matrix[0]).x

    shapes = (jax.ShapeDtypeStruct(shape, "f4") for shape in [(2000, 1000), (4096, 2000)])
    compiled = jax.jit(jax.vmap(fit, (None, 0))).lower(*shapes).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2**29

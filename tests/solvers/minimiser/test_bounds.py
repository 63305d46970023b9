"""The forms that ``bounds=`` takes, its errors, and derivatives at a bound."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg import Bounds, Status
from jaxcg.inputs.bounds import check_bounds, pack_bounds
from jaxcg.inputs.space import JOIN_LIMIT, Space, as_inexact

INF = np.inf
TREE = {"w": np.zeros((2, 2)), "rest": (0.0, np.zeros(2))}  # flattened: rest, then w
Pair = collections.namedtuple("Pair", "a b")


def packed(bounds, x0):
    return pack_bounds(check_bounds(bounds, x0), Space.of(as_inexact(x0)))


@pytest.mark.parametrize(
    ("bounds", "x0", "lower", "upper"),
    [
        (Bounds(0), np.ones(2), 0, INF),
        (Bounds(None, [1, None]), np.ones(2), -INF, [1, INF]),
        (Bounds([0, 1], 2), np.ones((2, 2)), [0, 1, 0, 1], 2),
        ([(0, None), (None, 3)], np.ones(2), [0, -INF], [INF, 3]),
        (np.array([[0, 1], [2, 3]]), np.ones(2), [0, 2], [1, 3]),
        ([(0, 1)], 0.5, 0, 1),
        (scipy.optimize.Bounds(0, [1, 2]), np.ones(2), [0, 0], [1, 2]),
        (Bounds({"w": [1, 2], "rest": None}, 5), TREE, [-INF] * 3 + [1, 2, 1, 2], [5] * 7),
        (Bounds({"w": 0, "rest": [1, [2, 3]]}), TREE, [1, 2, 3, 0, 0, 0, 0], [INF] * 7),
        (Bounds((1, None)), Pair(0.0, 0.0), [1, -INF], [INF, INF]),
    ],
)
def test_the_forms_of_bounds(bounds, x0, lower, upper):
    assert [side.tolist() for side in packed(bounds, x0)] == [lower, upper]


def test_one_number_takes_no_memory_in_a_large_problem():
    box = packed(
        Bounds(0, {"a": np.ones(JOIN_LIMIT), "b": 2}), {"a": np.ones(JOIN_LIMIT), "b": 1.0}
    )
    assert [leaf.shape for leaf in jax.tree.leaves(box)] == [(), (), (JOIN_LIMIT,), ()]


@pytest.mark.parametrize(
    ("bounds", "x0", "words"),
    [
        (Bounds([0, 2], 1), np.ones(2), r"x0\[1\] are \(2.0, 1.0\): the lower is above"),
        (Bounds({"w": np.nan, "rest": 0}), TREE, r"x0\['w'\].*NaN"),
        (Bounds(INF), 1.0, "no finite number"),
        (
            Bounds(0, {"w": np.ones(3), "rest": 1}),
            TREE,
            r"upper bound of x0\['w'\] has shape \(3,\)",
        ),
        (Bounds({"w": 0}), TREE, "lower bound does not have the structure of x0"),
        (Bounds("low"), np.ones(2), "lower bound of x0 must be real"),
        (Bounds(1j), np.ones(2), "lower bound of x0 must be real"),
        (Bounds(0), {"z": 1j}, r"x0\['z'\] is complex"),
        ((np.zeros(2), np.ones(2)), np.ones(2), r"jaxcg\.Bounds"),
        ((0, 1), np.ones(2), r"jaxcg\.Bounds"),
        (([0, 0, 0], [1, 1, 1]), np.ones(3), r"jaxcg\.Bounds"),
        ([(0, 1)] * 2, np.ones(3), "2 pairs for 3 variables"),
        ([(0, 1)] * 7, TREE, "x0 is a pytree"),
        (0, np.ones(2), r"jaxcg\.Bounds"),
    ],
)
def test_bad_bounds_are_named(bounds, x0, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxcg.minimize(jnp.sum, x0, bounds=bounds)


def coupled(x, t):
    """With x[0] held at b, x[1] = (t - b) / 2. Free, the minimiser is (-t / 3, 2 t / 3)."""
    return x[0] ** 2 + x[0] * x[1] + x[1] ** 2 - t * x[1]


def solve(t, lower, upper):
    bounds = Bounds([lower, -INF], [upper, INF])
    return jaxcg.minimize(coupled, jnp.ones(2), (t,), bounds=bounds)


def closed_form(t, lower, upper):
    first = jnp.clip(-t / 3, lower, upper)
    x = jnp.stack([first, (t - first) / 2])
    return x, coupled(x, t)


def solution(*data):
    result = solve(*data)
    return result.x, result.fun


@functools.cache
def derivatives(function, mode):
    return jax.jit(mode(function, (0, 1, 2)))


def assert_same(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, atol=1e-6)


@pytest.mark.parametrize("mode", [jax.jacrev, jax.hessian])
@given(st.integers(-9, 9), st.integers(-3, 3), st.sampled_from([0.5, 2.0, INF]))
def test_derivatives_respect_the_active_set_and_reach_the_bounds(mode, t, lower, width):
    data = (float(t), lower + 0.1, lower + 0.1 + width)  # never on a kink
    assert_same(derivatives(solution, mode)(*data), derivatives(closed_form, mode)(*data))


@pytest.mark.parametrize(("t", "side"), [(3.0, 1), (-3.0, 2)])
def test_a_fixed_variable_follows_the_bound_that_it_presses_against(t, side):
    by_x, _ = derivatives(solution, jax.jacrev)(t, 0.0, 0.0)
    assert_allclose([by_x[side], by_x[3 - side]], [[1, -0.5], [0, 0]], atol=1e-9)


def test_a_derivative_never_looks_outside_the_box():
    def minimiser(t):  # x[0] stays on the edge of the domain
        def fun(x):
            return (1 - x[0]) ** 1.5 - x[0] + (x[1] - t) ** 2

        return jaxcg.minimize(fun, jnp.zeros(2), bounds=Bounds(upper=[1, INF])).x

    assert_allclose(jax.jacrev(minimiser)(2.0), [0, 1], atol=1e-9)


def test_traced_bounds_that_hold_no_point_give_a_status():
    result = jax.vmap(solve, (None, 0, None))(3.0, jnp.array([0.0, 2.0, np.nan]), 1.0)
    assert_array_equal(result.status, [Status.CONVERGED, *[Status.INVALID_BOUNDS] * 2])
    assert_array_equal(result.active[0], [-1, 0])


def test_a_stepper_keeps_to_the_box():
    stepper = jaxcg.Stepper(coupled, bounds=[(0, 1), (None, 1)])
    state = stepper.init(jnp.array([5.0, -5.0]), (3.0,))
    assert stepper.result(state).x.tolist() == [1, -5]
    while not state.done:
        state = stepper.step(state, (3.0,))
    result = stepper.result(state)
    assert (result.x.tolist(), result.active.tolist(), result.success) == ([0, 1], [-1, 1], True)

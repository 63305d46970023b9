"""Objectives are recognised by what they compute."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg.interop.capture import capture

X = np.array([1.0, -2.0])


def captured(fun, *args):
    return capture(lambda x, args: jax.value_and_grad(fun)(x, *args), X, args)


def test_new_lambdas_arrays_and_float_arguments_give_the_same_function():
    def make(weights):
        def fun(x, scale):
            total, _ = jax.lax.scan(lambda a, b: (a + jax.nn.relu(b), None), 0.0, weights * x)
            return scale * total + jnp.sum(jax.nn.relu(x))

        return fun

    first, _ = captured(make(np.ones(2)), 1.0)
    second, data = captured(make(np.array([5.0, -1.0])), 2.0)
    assert first is second
    value, grad = second(X, data)
    assert (value, grad.tolist()) == (15, [11, -2])


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda x: jnp.sum(x) * (1 + k * 1e-15),
        lambda k: lambda x: jnp.sum(x**k),
        lambda k: lambda x: x[k - 1],
        lambda k: jax.jit(lambda x: jnp.sum(np.array([k, 1.0]) * x)),
        lambda k: lambda x: jax.lax.cond(x[0] > 0, lambda: k * x[0], lambda: x[1]),
    ],
)
def test_any_other_difference_is_seen(make):
    for k in (1, 2):
        function, data = captured(make(k))
        assert function(X, data)[0] == make(k)(X)


def test_a_float_argument_that_python_branches_on():
    for sign in (1.0, -1.0):
        function, data = captured(lambda x, sign: x[0] if sign > 0 else x[1], sign)
        assert function(X, data)[0] == (1 if sign > 0 else -2)

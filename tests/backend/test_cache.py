"""A jitted objective is current just when JAX's own trace of it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from tests.compiling import compilations

X = np.zeros(2)


@pytest.mark.parametrize("jit", [None, True])
@pytest.mark.parametrize("is_called_between", [False, True])
def test_a_jitted_objective_is_current_after_its_clear_cache(jit, is_called_between):
    centre = [1.0]
    objective = jax.jit(lambda x: jnp.sum((x - centre[0]) ** 2))
    for centre[0] in (1.0, 3.0, 5.0):
        objective.clear_cache()
        if is_called_between:
            objective(X)
        assert_allclose(jaxcg.minimize(objective, X, jit=jit).x, centre[0], atol=1e-5)


def test_so_is_a_function_that_is_jitted_anew_for_each_call():
    centre = [1.0]

    def objective(x):
        return jnp.sum((x - centre[0]) ** 2)

    for centre[0] in (1.0, 3.0):
        jax.jit(objective).clear_cache()
        assert_allclose(jaxcg.minimize(jax.jit(objective), X).x, centre[0], atol=1e-5)


def test_to_clear_another_function_costs_no_compilation():
    objective, other = jax.jit(lambda x: jnp.sum((x - 1) ** 2)), jax.jit(lambda x: x)
    jaxcg.minimize(objective, X, jit=True)
    other.clear_cache()
    with compilations() as compiled:
        jaxcg.minimize(objective, X, jit=True)
    assert not compiled

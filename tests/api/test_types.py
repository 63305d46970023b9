"""What goes in as x0 comes back with the same structure, shapes and dtypes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests import zoo

both_methods = pytest.mark.parametrize("method", ["auto", "ttrmil+"])


def distance_to_two(x):
    return sum(jnp.sum((leaf - 2) ** 2).astype(float) for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize("method", [*zoo.METHODS.values(), "beale"], ids=str)
def test_float32_stays_float32_under_strict_promotion(method):
    def solve(x0):
        return jaxcg.minimize(zoo.rosenbrock, x0, method=method, history=3)

    with jax.numpy_dtype_promotion("strict"):
        result = jax.eval_shape(solve, jnp.zeros(4, jnp.float32))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(result)} == {"float32", "int32", "bool"}


def test_float32_start_with_float64_data():
    result = jaxcg.minimize(lambda x: jnp.sum((x - np.arange(3.0)) ** 2), np.ones(3, np.float32))
    assert result.success
    assert result.x.dtype == result.jac.dtype == jnp.float32
    assert result.x == pytest.approx(np.arange(3), abs=1e-6)


@both_methods
def test_float64_start_without_x64(method):
    with jax.enable_x64(False):
        result = jaxcg.minimize(zoo.rosenbrock, np.array([-1.2, 1.0]), method=method)
        assert result.success
    assert result.x.dtype == result.fun.dtype == jnp.float32
    assert np.asarray(result.x) == pytest.approx([1, 1], abs=2e-3)


@pytest.mark.parametrize(("x0", "shape"), [([0, 0], (2,)), (0.0, ()), (np.zeros((5, 5)), (5, 5))])
def test_integers_a_scalar_and_a_matrix(x0, shape):
    result = jaxcg.minimize(distance_to_two, x0)
    assert result.success
    assert (result.x.shape, result.jac.shape, result.x.dtype) == (shape, shape, jnp.float64)
    np.testing.assert_allclose(result.x, 2, rtol=1e-9)


@pytest.mark.parametrize(("method", "size"), [("auto", 3), ("ttrmil+", 5000), ("limited", 5000)])
def test_nested_dict_of_mixed_dtypes(method, size):
    x0 = {
        "layer": {"w": jnp.zeros((size, 2), jnp.float32), "b": jnp.ones(2)},
        "gain": (jnp.ones(()),),
    }
    with jax.numpy_dtype_promotion("strict"):
        result = jaxcg.minimize(distance_to_two, x0, method=zoo.METHODS[method])
    assert result.success
    for tree in (result.x, result.jac):
        assert jax.tree.map(lambda a: (a.shape, a.dtype), tree) == jax.tree.map(
            lambda a: (a.shape, a.dtype), x0
        )
    for leaf in jax.tree.leaves(result.x):
        np.testing.assert_allclose(leaf, 2, rtol=1e-5)


@both_methods
def test_complex_takes_the_iterates_of_two_real_variables(method):
    def of_complex(z, bend):
        return jnp.abs(z - (1 + 2j)) ** 2 + bend * (z.imag - 2 * z.real**2) ** 2

    def of_real(x, bend):
        return (x[0] - 1) ** 2 + (x[1] - 2) ** 2 + bend * (x[1] - 2 * x[0] ** 2) ** 2

    for bend in (0.0, 3.0):
        options = {"method": method, "gtol": 1e-8, "history": 6}
        complex_ = jaxcg.minimize(of_complex, 0j, bend, **options)
        real = jaxcg.minimize(of_real, jnp.zeros(2), bend, **options)
        assert complex_.success
        assert (complex_.x.dtype, complex_.fun.dtype) == (jnp.complex128, jnp.float64)
        assert complex_.x == pytest.approx(1 + 2j, abs=1e-7)
        np.testing.assert_allclose(
            complex_.history.x, real.history.x @ np.array([1, 1j]), atol=1e-8
        )
    early = jaxcg.minimize(of_complex, 0j, 3.0, **options | {"gtol": 1.0})
    assert early.jac == pytest.approx(jax.grad(of_complex)(early.x, 3.0))

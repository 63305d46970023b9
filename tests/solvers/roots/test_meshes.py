"""`root` on Bratu's equation, against its closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq, least_squares

import jaxcg
from scripts.benchmarks.sparse_problems import bratu

TIGHT = {"ftol": 1e-12, "xtol": 1e-12, "gtol": 1e-12}


def peak(heat):
    """The largest u on a line."""
    theta = brentq(lambda t: t - np.sqrt(2 * heat) * np.cosh(t / 4), 0, 4.79, xtol=1e-15)
    return 2 * np.log(np.cosh(theta / 4))


@pytest.mark.parametrize(
    ("size", "x64", "iterations", "error"),
    [
        (1100, True, 5, 1e-6),
        (1100, False, 5, 1e-4),
        (10_000, False, 6, 2e-6),
        (100_000, True, 5, 1e-9),
    ],
)
def test_a_mesh_takes_a_handful_of_iterations(size, x64, iterations, error):
    with jax.enable_x64(x64):
        result = jaxcg.root(bratu, np.zeros(size))
    assert result.success and int(result.nit) <= iterations
    assert abs(np.max(np.asarray(result.x)) - peak(1)) < error


def test_past_the_fold_a_fine_mesh_ends_at_the_least_norm():
    coarse = least_squares(bratu, np.zeros(99), jax.jit(jax.jacfwd(bratu)), args=(3.8,), **TIGHT)
    result = jaxcg.root(bratu, np.zeros(10_000), (3.8,))
    assert result.status == jaxcg.Status.NO_ROOT and int(result.nfev) < 300
    np.testing.assert_allclose(result.x.max(), coarse.x.max(), rtol=1e-3)
    np.testing.assert_allclose(np.sum(result.fun**2) / 10_001, 2 * coarse.cost / 100, rtol=3e-3)


def test_steps_that_contract_only_for_a_while_find_no_root_in_float32():
    with jax.enable_x64(False):
        assert jaxcg.root(bratu, np.zeros(10_000), (3.52,)).status == jaxcg.Status.NO_ROOT


@pytest.mark.parametrize("bounds", [None, (-99, 99)])
def test_a_sparse_descent_reaches_a_root_from_which_newton_diverges(bounds):
    def chain(x):
        return jnp.arctan(x - 1) + 0.01 * (x - jnp.roll(x, 1))

    result = jaxcg.root(chain, 5 * np.random.default_rng(0).normal(size=400), bounds=bounds)
    assert result.success
    np.testing.assert_allclose(result.x, 1)


def test_a_batch_on_both_sides_of_the_fold_with_its_derivatives():
    def middle(heat):
        result = jaxcg.root(bratu, np.zeros(1101), (heat,))
        return result.x[550], result.status

    batch = jax.jit(jax.vmap(jax.value_and_grad(middle, has_aux=True)))
    (values, status), slopes = batch(jnp.array([1.0, 3.0, 4.0]))
    assert status.tolist() == [jaxcg.Status.CONVERGED] * 2 + [jaxcg.Status.NO_ROOT]
    np.testing.assert_allclose(values[:2], [peak(1), peak(3)], rtol=1e-5)
    truth = [(peak(heat + 1e-6) - peak(heat - 1e-6)) / 2e-6 for heat in (1, 3)]
    np.testing.assert_allclose(slopes, [*truth, np.nan], rtol=1e-4)


@pytest.mark.parametrize(("size", "x64"), [(100_001, True), (1101, False)])
def test_a_derivative_whose_residual_is_lost_in_rounding(size, x64):
    with jax.enable_x64(x64):
        slope = jax.grad(lambda heat: jaxcg.root(bratu, np.zeros(size), (heat,)).x[size // 2])(1.0)
    np.testing.assert_allclose(slope, (peak(1.00001) - peak(0.99999)) / 2e-5, rtol=1e-3)


def test_a_square_with_a_solution_by_design_and_its_equations_out_of_order():
    wave = np.sin(np.pi * np.arange(1, 61) / 61)
    truth, order = np.outer(wave, wave**2), np.random.default_rng(0).permutation(3600)
    source = bratu(jnp.asarray(truth))
    result = jaxcg.root(lambda u: (bratu(u) - source).ravel()[order], np.zeros((60, 60)))
    assert result.success and int(result.nit) <= 6
    np.testing.assert_allclose(result.x, truth, atol=1e-12)


def test_an_unsymmetric_system_has_second_derivatives_in_both_modes():
    def total(rate):  # x[k] = rate**k
        chain = lambda x: jnp.append(x[0] - 1, x[1:] - rate * x[:-1])  # noqa: E731
        return jaxcg.root(chain, np.ones(400)).x.sum()

    np.testing.assert_allclose(jax.jit(jax.hessian(total))(0.5), 2 / 0.5**3)

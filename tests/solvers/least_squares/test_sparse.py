"""`least_squares` on sparse Jacobians, against dense solves and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg.linalg import ldl
from scripts.benchmarks.sparse_problems import pose_errors, pose_graph

N = 300
BENDS = np.diff(np.eye(N), 2, 0)
DATA = np.sin(np.linspace(0, 7, N)) + 0.1 * np.random.default_rng(0).normal(size=N)


def smoothing(x, data, weight):
    return jnp.append(x - data, weight * jnp.diff(x, 2))


def smoothed(data, weight):
    return jnp.linalg.solve(jnp.eye(N) + weight**2 * BENDS.T @ BENDS, data)


def is_factored(function, *args):
    return "callback" in str(jax.make_jaxpr(function)(*args))


@pytest.mark.parametrize("x64", [True, False])
def test_a_large_pose_graph_is_recovered_in_a_few_steps_even_without_an_anchor(x64):
    x0, args, truth = pose_graph(3334, noise=0)
    with jax.enable_x64(x64):
        held, free = (
            jaxcg.least_squares(pose_errors, x0 + 0.1 * np.sin(x0), (*args, anchor))
            for anchor in (1.0, 0.0)
        )
    assert held.success and free.success and max(int(held.nit), int(free.nit)) <= 6
    np.testing.assert_allclose(held.x, truth, atol=1e-9 if x64 else 0.02)
    assert float(free.cost) < (1e-20 if x64 else 1e-5)


def test_other_edges_of_the_same_shape_get_their_own_pattern():
    x0, (edges, seen), _ = pose_graph(100)
    order = np.append(0, 1 + np.random.default_rng(0).permutation(99))
    fit = jaxcg.least_squares(pose_errors, x0, (edges, seen))
    other = jaxcg.least_squares(pose_errors, x0[order], (np.argsort(order)[edges], seen))
    assert fit.success and other.success
    slope = jax.jit(jax.grad(lambda x: jnp.sum(pose_errors(x, edges, seen) ** 2)))
    assert abs(slope(fit.x)).max() < 1e-7
    np.testing.assert_allclose(other.x, fit.x[order], atol=1e-6)


def test_only_known_edges_are_factored():
    x0, (edges, seen), _ = pose_graph(100)

    def solve(seen, edges=edges, solver="auto"):
        return jaxcg.least_squares(pose_errors, x0, (edges, seen), solver=solver).x

    assert is_factored(solve, seen)
    assert not is_factored(solve, seen, edges)
    assert not is_factored(lambda seen: solve(seen, solver="cg"), seen)


def test_the_gradient_of_a_pose_graph_is_that_of_differences():
    x0, (edges, seen), _ = pose_graph(100)
    way = np.random.default_rng(1).normal(size=seen.shape)
    both = jax.value_and_grad(
        lambda seen: jaxcg.least_squares(pose_errors, x0, (edges, seen)).x[-1, 0]
    )
    assert "callback" in str(jax.make_jaxpr(both)(seen)).partition("custom_linear_solve[")[2]
    (below, _), (_, slope), (above, _) = map(
        jax.jit(both), (seen + h * way for h in (-1e-4, 0, 1e-4))
    )
    np.testing.assert_allclose(np.sum(slope * way), (above - below) / 2e-4, rtol=1e-4)


@pytest.mark.parametrize("is_on_accelerator", [False, True])
def test_a_batch_of_stiff_smoothers(monkeypatch, is_on_accelerator):
    monkeypatch.setattr(ldl, "is_on_accelerator", lambda: is_on_accelerator)
    start, weights = np.zeros((N, 1) if is_on_accelerator else N), jnp.array([0.1, 30, 1e4])

    def solve(weight):
        return jaxcg.least_squares(lambda x: smoothing(x.ravel(), DATA, weight), start)

    assert is_factored(solve, 1.0) != is_on_accelerator
    fits = jax.jit(jax.vmap(solve))(weights)
    assert fits.success.all()
    truth = jax.vmap(smoothed, (None, 0))(DATA, weights)
    np.testing.assert_allclose(fits.x.reshape(3, N), truth, atol=1e-6)


def test_bounds_and_a_long_row():
    def residuals(x, total):
        return jnp.append(smoothing(x, DATA, 5.0), x.sum() - total)

    def solve(total):
        return jaxcg.least_squares(residuals, np.zeros(N), (total,), (-0.5, 0.8)).x

    assert is_factored(solve, 30.0)
    x, slope = jax.jit(lambda total: jax.jvp(solve, (total,), (1.0,)))(30.0)
    hessian = np.eye(N) + 25 * BENDS.T @ BENDS + 1
    gradient, is_free = hessian @ x - DATA - 30, np.asarray((x > -0.5) & (x < 0.8))
    np.testing.assert_allclose(np.clip(x - gradient, -0.5, 0.8), x, atol=1e-7)
    assert (x.min(), x.max()) == (-0.5, 0.8) and not slope[~is_free].any()
    np.testing.assert_allclose((hessian @ slope)[is_free], 1)


def test_a_long_curved_valley_with_an_idle_variable():
    def residuals(x):
        return jnp.append(10 * (x[2::2] - x[1::2] ** 2), 1 - x[1::2])

    fit = jaxcg.least_squares(residuals, np.append(7.0, np.tile([-1.2, 1], N)))
    assert fit.success
    np.testing.assert_allclose(fit.x, np.append(7, np.ones(2 * N)))


def test_a_batch_of_measurements_shares_its_edges():
    starts, args, _ = zip(*(pose_graph(400, seed=seed) for seed in range(2)), strict=True)
    edges, seen = jnp.asarray(args[0][0]), np.stack([own[1] for own in args])
    fits = jaxcg.least_squares(
        pose_errors, np.stack(starts), (edges, seen), multistart=True, args_axes=(None, 0)
    )
    alone = jaxcg.least_squares(pose_errors, starts[1], args[1])
    assert fits.success.all() and fits.nit[1] == alone.nit
    np.testing.assert_allclose(fits.x[1], alone.x, atol=1e-9)

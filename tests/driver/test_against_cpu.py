"""Each solver, in each way of running, on JAX's default device and on the CPU, in float32."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

pytestmark = pytest.mark.optimised

MATRIX = (np.eye(8) + np.random.default_rng(0).normal(0, 0.2, (8, 8))).astype("f4")
TIMES = np.linspace(0, 3, 20, dtype="f4")
BALL = jaxcg.Constraint(lambda x, c: x @ x - 8 * c**2, upper=0)
NUMBERS = np.linspace(0.5, 2, 130, dtype="f4")


def residuals(x, c):
    return MATRIX @ jnp.sinh(x - c)


def misfit(x, c):
    return jnp.sum(residuals(x, c) ** 2)


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def curve_fit(x0, args, multistart=False, **_):
    rates, times = jnp.broadcast_arrays(jnp.asarray(args[0])[..., None], TIMES)
    return jaxcg.curve_fit(decay, TIMES, decay(times, rates, rates), [1.0, 1.0])


def minimize(fun, x0, args, multistart=False, **options):
    return (jaxcg.multistart if multistart else jaxcg.minimize)(fun, x0, args, **options)


# Each entry of each solution is the number c that it is given.
SOLVERS = {
    "minimize": functools.partial(minimize, misfit),
    "ttrmil+": functools.partial(minimize, misfit, method="ttrmil+"),
    "constrained": functools.partial(minimize, lambda x, c: -jnp.sum(x), constraints=BALL),
    "least_squares": functools.partial(jaxcg.least_squares, residuals),
    "curve_fit": curve_fit,
    "root": functools.partial(jaxcg.root, residuals),
}


def one(solve, c):
    return solve(np.ones(8, "f4"), (c,))


WAYS = {
    "plain": lambda solve: one(solve, NUMBERS[9]),
    "jit": lambda solve: jax.jit(functools.partial(one, solve))(NUMBERS[9]),
    "vmap": lambda solve: jax.vmap(functools.partial(one, solve))(NUMBERS),
    "batch": lambda solve: solve(np.ones((130, 8), "f4"), (NUMBERS,), multistart=True, args_axes=0),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_default_device_agrees_with_the_cpu(solver, way):
    with jax.enable_x64(False):
        ours = jax.device_get(WAYS[way](SOLVERS[solver]))
        with jax.default_device(jax.devices("cpu")[0]):
            theirs = ours if jax.default_backend() == "cpu" else WAYS[way](SOLVERS[solver])
    expected = NUMBERS[:, None] if ours.x.ndim > 1 else NUMBERS[9]
    for result in (ours, theirs):
        assert np.all(result.success)
        np.testing.assert_allclose(result.x / expected, 1, atol=2e-3)
    assert 0.5 < np.mean(ours.nfev) / np.mean(theirs.nfev) < 2

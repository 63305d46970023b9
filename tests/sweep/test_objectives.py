"""Whatever `jax.vmap` accepts, a sweep accepts. Each objective here is least at 0.7."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import jaxcg
from tests.sweep.landscapes import normal

TIMES = np.linspace(0.1, 2, 8)


def differential_equation():
    diffrax = pytest.importorskip("diffrax")

    def fun(rate):
        term, saved = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.SaveAt(ts=TIMES)
        control = diffrax.PIDController(rtol=1e-7, atol=1e-9)
        solution = diffrax.diffeqsolve(
            term, diffrax.Bosh3(), 0, 2, 0.1, 1.0, rate, saveat=saved, stepsize_controller=control
        )
        return jnp.sum((solution.ys - np.exp(-0.7 * TIMES)) ** 2)

    return fun


def equinox_model():
    equinox = pytest.importorskip("equinox")
    model = equinox.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))

    def fun(x):
        x = equinox.error_if(x, jnp.isnan(x), "x is NaN")
        return jnp.sum((jax.vmap(model)(x * TIMES) - jax.vmap(model)(0.7 * TIMES)) ** 2)

    return fun


def flax_model():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # it can lag behind JAX
    graph, state = nnx.split(nnx.Linear(8, 3, rngs=nnx.Rngs(0)))

    def fun(x):
        scaled = nnx.merge(graph, jax.tree.map(lambda a: x * a, state))
        return jnp.sum((scaled(TIMES) - 0.7 * nnx.merge(graph, state)(TIMES)) ** 2)

    return fun


def sparse_matrix():
    matrix = sparse.BCOO.fromdense(np.triu(normal(8, 8), 5))
    return lambda x: jnp.sum((matrix @ (jnp.exp(x * TIMES) - np.exp(0.7 * TIMES))) ** 2)


def gaussian_process():
    """The likeliest variance of readings y with the correlation C is y' inv(C) y / len(y)."""
    correlation = np.exp(-np.abs(TIMES[:, None] - TIMES))
    readings = np.linalg.cholesky(correlation) @ np.full(8, np.exp(0.35))
    logpdf = jax.scipy.stats.multivariate_normal.logpdf
    return lambda x: -logpdf(readings, np.zeros(8), jnp.exp(x) * correlation)


def table_lookup():
    """The newest JAX expands these functions only when it lowers them."""

    def fun(x):
        misfit = jnp.interp(x, TIMES, TIMES**3) - np.interp(0.7, TIMES, TIMES**3)
        return jnp.sum(jnp.full((2, 2), jnp.ldexp(misfit, 1))[jnp.triu_indices(2)] ** 2)

    return fun


def own_ref():
    def fun(x):
        total = jax.new_ref(jnp.zeros_like(x))
        total[...] += (x - 0.7) ** 2
        return total[...]

    return fun


def closed_over_ref():
    target = jax.new_ref(jnp.array(0.7))
    return lambda x: (x - target[...]) ** 2


def host_callback():
    def fun(x):
        kind = jax.ShapeDtypeStruct((), x.dtype)
        there = jax.lax.stop_gradient(x)
        return (
            x - jax.pure_callback(lambda u: 0 * u + 0.7, kind, there, vmap_method="expand_dims")
        ) ** 2

    return fun


@pytest.mark.parametrize(
    "make",
    [
        differential_equation,
        equinox_model,
        flax_model,
        sparse_matrix,
        gaussian_process,
        table_lookup,
        own_ref,
        closed_over_ref,
        host_callback,
    ],
)
def test_the_objective_is_minimised_in_lanes(make):
    with jax.numpy_rank_promotion("allow"):
        result = jaxcg.multistart(make(), np.linspace(0.4, 1, 10), lanes=2, gtol=1e-6)
    assert result.success.all()
    np.testing.assert_allclose(result.x, 0.7, atol=1e-4)


def test_a_table_lookup_works_alone_and_resumes():
    assert jax.jit(lambda x0: jaxcg.minimize(table_lookup(), x0).x)(0.4) == pytest.approx(0.7)
    for _ in range(2):
        result = jaxcg.multistart(table_lookup(), np.array([0.4, 1]), gtol=1e-6, checkpoint="sweep")
        np.testing.assert_allclose(result.x, 0.7, atol=1e-4)


def test_a_result_may_hold_keys():
    def fun(x, key):
        return (x - jax.random.normal(key)) ** 2, jax.random.fold_in(key, 1)

    keys = jax.random.split(jax.random.key(0), 7)
    options = {"args_axes": 0, "has_aux": True, "method": "fr", "lanes": 2}
    result = jaxcg.multistart(fun, np.zeros(7), (keys,), **options)
    np.testing.assert_allclose(result.x, jax.vmap(jax.random.normal)(keys))
    assert (result.aux == jax.vmap(jax.random.fold_in, (0, None))(keys, 1)).all()

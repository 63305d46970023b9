"""Equinox and Flax models, fitted to a network of their own shape."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg

INPUTS = np.random.default_rng(0).normal(size=(40, 2))
TARGETS = np.tanh(INPUTS @ [[1.0], [-0.5]] + 0.3)


def test_an_equinox_model():
    eqx = pytest.importorskip("equinox")
    model = eqx.nn.MLP(2, 1, width_size=4, depth=1, activation=jnp.tanh, key=jax.random.key(0))
    params, static = eqx.partition(model, eqx.is_inexact_array)

    def loss(params, static):
        return jnp.mean((jax.vmap(eqx.combine(params, static))(INPUTS) - TARGETS) ** 2)

    result = jaxcg.minimize(loss, params, (static,), ftarget=1e-7)
    assert result.success
    assert np.abs(jax.vmap(eqx.combine(result.x, static))(INPUTS) - TARGETS).max() < 2e-3
    with pytest.raises(TypeError, match=r"equinox\.partition"):
        jaxcg.minimize(loss, model, (static,))


def test_a_flax_model_with_the_optimiser_of_flax():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # it can lag behind JAX
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(2, 4, rngs=rngs), jnp.tanh, nnx.Linear(4, 1, rngs=rngs))
    optimiser = nnx.Optimizer(model, jaxcg.as_optax(), wrt=nnx.Param)
    graph, _ = nnx.split(model)

    def loss(model):
        return jnp.mean((model(INPUTS.astype("float32")) - TARGETS.astype("float32")) ** 2)

    @nnx.jit
    def train(model, optimiser):
        value, grad = nnx.value_and_grad(loss)(model)
        optimiser.update(
            model, grad, value=value, grad=grad, value_fn=lambda p: loss(nnx.merge(graph, p))
        )

    for _ in range(100):
        train(model, optimiser)
    assert loss(model) < 1e-6
    assert optax.tree.get(optimiser.opt_state, "count")[...] == 100

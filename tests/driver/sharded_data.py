"""Whole variables with data on two simulated devices, in float32, with no mesh set.

`test_shards.py` runs this, and reads the errors that it prints.
"""

import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as Spec

import jaxcg

SIZE = 300


def misfit(x, matrix, targets):
    return jnp.mean((matrix @ x - targets) ** 2)


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2 + (x - centre) ** 4)


def split_by_rows(mesh):
    rng = np.random.default_rng(0)
    matrix, truth = rng.normal(size=(4 * SIZE, SIZE)), rng.normal(size=SIZE)
    data = jax.device_put((matrix, matrix @ truth), NamedSharding(mesh, Spec("d")))
    x0 = jnp.zeros(SIZE)

    def closed(x):
        return misfit(x, *data)

    stepper = jaxcg.Stepper(misfit)
    state = stepper.init(x0, data)
    while not state.done:
        state = stepper.step(state, data)

    @jax.jit
    def evaluate(x, data):
        return jax.value_and_grad(misfit)(jax.reshard(x, NamedSharding(mesh, Spec())), *data)

    solver, params = jaxcg.as_optax(), x0
    memory = solver.init(params)
    for _ in range(40):
        value, grad = evaluate(params, data)
        updates, memory = solver.update(
            grad, memory, params, value=value, grad=grad, value_fn=closed
        )
        params = optax.apply_updates(params, updates)

    found = {
        "minimize": jaxcg.minimize(closed, x0).x,
        "jitted": jaxcg.minimize(jax.jit(closed), x0, bounds=jaxcg.Bounds(-9, 9)).x,
        "stepper": stepper.result(state).x,
        "optax": params,
    }
    return {name: np.asarray(x) - truth for name, x in found.items()}


def inside_shard_map(mesh):
    centres, x0 = np.float32([[1, 2, 3], [-1, 0, 4]]), np.zeros(3, "float32")

    def mapped(function, *spec):
        sharded = jax.shard_map(function, mesh=mesh, in_specs=Spec("d"), out_specs=Spec(*spec))
        return np.asarray(jax.jit(sharded)(jax.device_put(centres, NamedSharding(mesh, Spec("d")))))

    def own(c, t=1.0):
        return jaxcg.minimize(lambda x: bowl(x, t * c[0]), x0).x[None]

    def joint(c, start=x0):
        return jaxcg.minimize(lambda x: jax.lax.psum(bowl(x, c[0]), "d"), start).x

    def by_steps(c):
        stepper, args = jaxcg.Stepper(bowl, method="prp+", gtol=1e-4), (c[0],)
        state = stepper.init(x0, args)
        state = jax.lax.while_loop(lambda s: ~s.done, lambda s: stepper.step(s, args), state)
        return stepper.result(state).x[None]

    def shared_derivative(c):
        return jax.grad(lambda t: jax.lax.psum(own(c, t).sum(), "d"))(1.0)

    with pytest.raises(ValueError, match="call minimize outside"):
        mapped(lambda c: joint(c, c[0]))
    return {
        "own data": mapped(own, "d") - centres,
        "own start": mapped(lambda c: jaxcg.minimize(bowl, c[0], (1.0,)).x[None], "d") - 1,
        "joint": mapped(joint) - centres.mean(axis=0),
        "own steps": mapped(by_steps, "d") - centres,
        "derivative": mapped(shared_derivative) - centres.sum(),
    }


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    mesh = jax.make_mesh((2,), ("d",), (jax.sharding.AxisType.Explicit,))
    errors = split_by_rows(mesh) | inside_shard_map(mesh)
    print(json.dumps({name: float(np.abs(error).max()) for name, error in errors.items()}))

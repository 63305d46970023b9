"""Solves on four simulated devices, which a process must ask for before it first uses JAX.

`test_shards.py` runs this, and reads the findings that it prints.
"""

import contextlib
import json
import re

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxcg

SIZE = 8192
COLLECTIVE = re.compile(r"= (.*?) (?:all-\w+|all-to-all|collective-permute)(?:-start)?\(")


def objective(x, centre):
    """Every entry is coupled to all others, and the minimiser is `centre`."""
    offsets = jax.tree.leaves(jax.tree.map(jnp.subtract, x, centre))
    return sum(jnp.sum(jnp.cosh(a)) + jnp.sum(a) ** 2 / SIZE for a in offsets)


def solve(x0, centre, **options):
    return jaxcg.minimize(objective, x0, (centre,), gtol=1e-9, **options).x


def derivative(x0, centre):
    """The gradient of |x|^2 / 2 at the minimiser, which is `centre` again."""
    return jax.grad(lambda centre: jnp.sum(solve(x0, centre) ** 2) / 2)(centre)


def stored_curvature(x0, centre):
    return solve(x0, centre, method=jaxcg.Method(memory=4), history=2, norm=jnp.inf)


def findings(function, centre):
    x0 = jax.tree.map(lambda leaf: 0 * leaf, centre)
    compiled = jax.jit(function).lower(x0, centre).compile()
    pairs = list(zip(jax.tree.leaves(compiled(x0, centre)), jax.tree.leaves(centre), strict=True))
    sent = re.findall(r"\[([\d,]*)\]", " ".join(COLLECTIVE.findall(compiled.as_text())))
    return {
        "error": max(float(np.abs(np.asarray(a) - np.asarray(b)).max()) for a, b in pairs),
        "keeps_sharding": all(a.sharding.is_equivalent_to(b.sharding, a.ndim) for a, b in pairs),
        "largest_message": max(int(np.prod(json.loads(f"[{shape}]"))) for shape in sent),
    }


def on_mesh(kind):
    mesh = jax.make_mesh((4,), ("devices",), axis_types=(kind,))

    def spread(shape, *spec):
        values = np.linspace(-1, 2, np.prod(shape)).reshape(shape)
        return jax.device_put(values, NamedSharding(mesh, PartitionSpec(*spec)))

    vector = spread((SIZE,), "devices")
    pytree = {"matrix": spread((8, SIZE // 8), None, "devices"), "bias": spread((3,))}
    found = {f"{kind.name} stored_curvature": findings(stored_curvature, pytree)}
    with jax.set_mesh(mesh) if kind == AxisType.Explicit else contextlib.nullcontext():
        return found | {f"{kind.name} derivative": findings(derivative, vector)}


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(on_mesh(AxisType.Auto) | on_mesh(AxisType.Explicit)))

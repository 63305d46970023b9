"""What a GPU would be asked to run. Lowering needs none to be present."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg.applications import robot


def rosenbrock(x, steepness=100.0):
    """It has no matrix product, so any in the program is the solver's."""
    return jnp.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def solve(x0, **options):
    return jaxcg.minimize(rosenbrock, x0, **options)


def hypergradient(x0):
    return jax.grad(lambda s: solve(x0, args=s, method="hz").x.sum())(x0[0])


def optax_update(x):
    solver, (value, grad) = jaxcg.as_optax(), jax.value_and_grad(rosenbrock)(x)
    return solver.update(grad, solver.init(x), x, value=value, grad=grad, value_fn=rosenbrock)[0]


# name: the function, the shape of its argument, and whether it multiplies matrices
PROGRAMS = {
    "dense": (lambda x0: solve(x0, history=5).x, (100,), True),
    "stored steps": (lambda x0: solve(x0, method=jaxcg.Method(memory=5)).x, (5000,), True),
    "rule": (lambda x0: solve(x0, method="ttrmil+").x, (5000,), False),
    "batch": (jax.vmap(lambda x0: solve(x0).x), (64, 100), True),
    "multistart": (lambda starts: jaxcg.multistart(rosenbrock, starts).x, (999, 10), False),
    "derivative": (hypergradient, (5000,), False),
    "optax": (optax_update, (5000,), True),
    "robot": (lambda angles: robot.track(start=angles).angles, (2,), False),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_cuda_gets_loops_at_full_precision_and_no_call_to_the_host(name):
    function, shape, multiplies = PROGRAMS[name]
    argument = jax.ShapeDtypeStruct(shape, jnp.float32)
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(argument).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"stablehlo\.(custom_call|send|recv|infeed|outfeed)", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products or not multiplies
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    def test_one_trace_serves_new_data_and_limits(self):
        chex.clear_trace_counter()

        @jax.jit
        @chex.assert_max_traces(n=1)
        def objective(x, centre):
            return jnp.sum(jnp.cosh(x - centre))

        @self.variant
        def solution(centre, gtol):
            return jaxcg.minimize(objective, jnp.zeros(3), centre, gtol=gtol).x

        for centre, gtol in [(1.0, 1e-6), (-2.0, 1e-9)]:
            chex.assert_trees_all_close(solution(centre, gtol), np.full(3, centre), atol=gtol)

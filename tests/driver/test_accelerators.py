"""What a GPU would be asked to run. Lowering needs none to be present."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg.applications import robot
from jaxcg.backend import host, launches, xla
from tests.backend.native.kernels import needs_kernels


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


MATRIX = np.eye(3, dtype="f4") + 0.1


@jax.custom_jvp
def product(x):
    return MATRIX @ x


product.defjvp(lambda x, dx: (MATRIX @ x[0], MATRIX @ dx[0]))


def lowered_for_cuda(function, *args):
    return jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
@pytest.mark.parametrize(
    "solve",
    [
        lambda wrap, x: jaxcg.multistart(wrap(lambda x: jnp.sum((MATRIX @ x - 1) ** 2)), x).x,
        lambda wrap, x: jaxcg.root(wrap(lambda x: product(x) - 1), x, multistart=True).x,
        lambda wrap, x: jaxcg.curve_fit(wrap(lambda a, *p: a @ jnp.array(p)), MATRIX, x, x[0]).x,
    ],
    ids=["sweep", "roots", "fits"],
)
def test_a_users_products_have_full_precision_unless_they_choose(solve, wrap):
    def products():
        text = lowered_for_cuda(lambda x: solve(wrap, x), jnp.ones((5, 3), "f4"))
        return ["HIGHEST" in line for line in re.findall(r"stablehlo\.dot_general.*", text)]

    assert products() and all(products())
    with jax.default_matmul_precision("tensorfloat32"):
        assert not all(products())


def test_a_gpus_loop_runs_no_callback_in_a_branch_that_is_not_taken():
    calls = []

    def step(k):
        def on_host():
            return jax.pure_callback(lambda k: calls.append(k) or k, k, k)

        return jax.lax.cond(k < 0, on_host, lambda: k + 1)

    assert jax.jit(lambda: launches.while_loop(lambda k: k < 5, step, jnp.int32(0)))() == 5
    assert not calls


def test_a_mapped_objective_may_broadcast_a_key():
    def noisy(x, key):
        return jnp.sum((x - jax.vmap(jax.random.normal)(jnp.broadcast_to(key, (2,)))) ** 2)

    solves = jax.vmap(lambda key: jaxcg.minimize(noisy, jnp.zeros(2), (key,)).x)
    assert "stablehlo.while" in lowered_for_cuda(solves, jax.random.split(jax.random.key(0), 9))


@needs_kernels
def test_a_small_plain_fit_makes_no_trip_to_the_device(monkeypatch):
    monkeypatch.setattr(xla, "platform", lambda leaves: "gpu")
    made, as_native = [], host.Stepped._as_native
    monkeypatch.setattr(
        host.Stepped, "_as_native", lambda *a: made.append(as_native(*a)) or made[-1]
    )
    t, y = jnp.arange(5.0), jnp.array([5.1, 3.0, 1.9, 1.1, 0.7])
    fit = jaxcg.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), t, y)
    np.testing.assert_allclose(fit.x, [5.08, 0.5], atol=0.01)
    assert made and all(made)


@pytest.mark.parametrize(
    "solve",
    [
        lambda: jaxcg.minimize(rosenbrock, np.zeros(2)),
        lambda: jaxcg.minimize(rosenbrock, np.zeros(2), jit=True),
        lambda: jaxcg.multistart(rosenbrock, np.zeros((3, 2))),
        lambda: jaxcg.least_squares(lambda x: x**2 - 2, np.ones(2)),
        lambda: jaxcg.root(lambda x: x**2 - 2, np.ones(2)),
        lambda: jaxcg.curve_fit(lambda t, a: a * t, np.arange(3.0), np.arange(3.0)),
        lambda: jaxcg.global_minimize(rosenbrock, [(-2, 2)] * 2, patience=1),
    ],
)
def test_a_guard_against_transfers_stops_no_plain_call(solve):
    with jax.transfer_guard("disallow"):
        result = solve()
    assert np.all(result.success)

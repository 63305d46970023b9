"""What is compiled, when, and how long it is kept."""

import functools
import gc
import subprocess
import sys
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from jaxcg.backend import xla
from jaxcg.driver import task
from jaxcg.inputs.options import Options
from tests import zoo
from tests.compiling import captured, compilations

pytestmark = pytest.mark.optimised


class Counted:
    """(x - m)^2, counting how often it is traced."""

    traces = 0

    def __call__(self, x, m=0.0):
        self.traces += 1
        return jnp.sum((x - m) ** 2)


def bowl(x, m=0.0):
    return jnp.sum((x - m) ** 2)


def executables():
    gc.collect()
    return len(jax.devices()[0].client.live_executables())


def trace(fun, **options):
    """Go through a solve's tracing and caching, without the cost of compiling it."""
    return jax.eval_shape(lambda: jaxcg.minimize(fun, np.ones(2), **options))


@pytest.mark.parametrize("fun", [bowl, jax.jit(bowl)], ids=["plain", "jitted"])
@pytest.mark.parametrize("jit", [False, True])
def test_new_args_and_limits_compile_nothing(fun, jit):
    x0 = jnp.full(2, -1.0)
    jaxcg.minimize(fun, x0, (0,), gtol=1e-6, maxiter=5, jit=jit)
    with compilations() as compiled:
        limits = [{"maxiter": 99}, {"maxfev": 99}, {"ftarget": -1}, {}]
        solve = functools.partial(jaxcg.minimize, fun, x0, jit=jit)
        found = [solve((m,), gtol=0.1**m, **limits[m % 4]) for m in range(10)]
        result = solve((0,), gtol=1e-6, maxiter=0)
    assert not compiled
    assert all(r.x == pytest.approx([m, m], abs=0.1**m) for m, r in enumerate(found))
    assert (result.status, result.nfev, result.x.tolist()) == (Status.MAX_ITERATIONS, 1, [-1, -1])


def test_equal_settings_share_a_compilation_and_others_do_not():
    def solver(mu, c2):
        options = Options(jaxcg.Method("fmsd", mu=mu), jaxcg.Wolfe(0.01, c2))
        return task.compiled(print, captured(Counted(), np.ones(2), options=options))

    assert solver(0.1, 0.5) is solver(0.1, 0.5)
    assert len({solver(0.1, 0.5), solver(0.2, 0.5), solver(0.2, 0.6)}) == 3


def test_a_jitted_objective_is_traced_once_and_its_solve_goes_with_it():
    counted = Counted()
    fun = jax.jit(counted)
    for _ in range(3):
        assert jaxcg.minimize(fun, np.ones(2), (3.0,)).x == pytest.approx([3, 3])
    assert jaxcg.minimize(fun, np.ones(2), (3.0,), jit=True).x == pytest.approx([3, 3])
    assert counted.traces == 1
    before = executables()
    del fun
    assert executables() < before


def test_a_solve_after_all_arrays_were_deleted():
    # Only the arrays that the first solve leaves: other tests hold some of their own.
    task._on_device.cache_clear()
    others = jax.live_arrays()
    jaxcg.minimize(bowl, np.ones(2), (0,), gtol=1e-6)
    for array in jax.live_arrays():
        if not any(array is other for other in others):
            array.delete()
    assert jaxcg.minimize(bowl, np.ones(2), (2,), gtol=1e-6).x == pytest.approx([2, 2])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "ttrmil+", "history": 5, "callback": lambda iterate: False},
        {"method": "beale", "line_search": jaxcg.Exact(), "precondition": lambda x, v: v},
    ],
    ids=["default", "observed", "preconditioned"],
)
def test_objective_is_traced_at_most_three_times(options):
    fun = Counted()
    trace(fun, **options)
    assert 1 <= fun.traces <= 3


def test_no_cache_keeps_dropped_functions_or_their_data():
    def solve(m):
        data = np.full(2, float(m))
        functions = {
            "fun": lambda x: jnp.sum(jax.nn.relu(x - data) ** 2 + (x - data) ** 2),
            "method": lambda p: jaxcg.Direction(beta=p.gy / p.pp),
            "callback": lambda iterate: iterate.fun < data[0] - 100,
        }
        assert jaxcg.minimize(x0=np.ones(2), **functions).x == pytest.approx(data)
        return [weakref.ref(thing) for thing in (data, *functions.values())]

    references = solve(0)
    before = executables()
    references += solve(2)
    assert executables() <= before
    assert [reference() for reference in references] == [None] * len(references)


@pytest.mark.parametrize("method", ["auto", "ttrmil+"])
def test_no_call_to_the_host_unless_progress_asks(method):
    def program(progress):
        options = {"method": method, "history": 3, "progress": progress}
        return str(
            jax.make_jaxpr(lambda x: jaxcg.minimize(zoo.rosenbrock, x, **options))(np.ones(2))
        )

    assert "callback" not in program(False)
    assert "callback" in program(True)


@pytest.mark.parametrize("method", ["ttrmil+", "beale", jaxcg.Method(memory=0)], ids=str)
def test_a_rule_holds_at_most_twelve_vectors(method):
    x0 = jax.ShapeDtypeStruct((1_000_000,), jnp.float64)

    def memory(function):
        return jax.jit(function).lower(x0).compile().memory_analysis()

    solve = memory(lambda x: jaxcg.minimize(zoo.rosenbrock, x, method=method))
    objective = memory(jax.value_and_grad(zoo.rosenbrock))
    held = solve.temp_size_in_bytes + solve.output_size_in_bytes - objective.temp_size_in_bytes
    assert held <= 12 * 8 * x0.size


def test_import_is_light_and_changes_no_setting():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jaxcg;"
        "assert before.items() <= jax.config.values.items(); print(*sys.modules)"
    )
    root = Path(jaxcg.__file__).parents[1]
    output = subprocess.check_output([sys.executable, "-c", script], cwd=root, text=True)
    loaded = {name.partition(".")[0] for name in output.split()}
    assert "jaxcg" in loaded
    heavy = {"matplotlib", "click", "tabulate", "tqdm", "optax", "optimistix", "jaxopt"}
    assert not loaded & (heavy | {"pycgdescent", "sif2jax"})
    assert "llvmlite.binding" not in output


def _indexing(x, unused):
    picks = np.array([0, 2, 2, 1, 3])
    spread = jnp.zeros(4).at[picks].add(x[picks[::-1]])
    return jnp.sum((jnp.cumsum(spread) - 1) ** 2) + jnp.sum(jnp.cosh(x))


def _recurrence(x, unused):
    def step(state, drive):
        return jnp.tanh(0.5 * state + drive), state

    return jnp.sum((jax.lax.scan(step, 0.3, x)[1] - 0.5) ** 2) + x @ x


def _library_calls(x, unused):
    solved = jnp.linalg.solve(jnp.eye(4) + jnp.outer(x, x), jnp.sort(x + np.arange(4)))
    return jnp.sum(jnp.abs(jnp.fft.fft(x) - 1j) ** 2) + 0.1 * solved @ solved


@pytest.mark.parametrize("fun", [_indexing, _recurrence, _library_calls])
def test_a_whole_solve_takes_any_objective(fun):
    result = jaxcg.minimize(fun, jnp.full(4, 0.1), (jnp.ones(3),), gtol=1e-8, jit=True)
    assert result.success
    assert np.linalg.norm(jax.jit(jax.grad(fun))(result.x, None)) <= 1.001e-8


@pytest.mark.optimised
def test_a_whole_solve_takes_complex_data():
    z = np.array([1 + 2j, -3j])
    result = jaxcg.minimize(
        lambda x, z: jnp.sum(jnp.abs(x - z) ** 2), np.ones(2, complex), (z,), jit=True
    )
    np.testing.assert_allclose(result.x, z, atol=1e-7)


def test_a_program_that_runs_inline_never_calls_the_host():
    double = xla.Jitted(lambda x: {"twice": 2 * x})
    assert "custom-call" not in double.executable(jnp.ones(3)).as_text()
    assert double(jnp.ones(3))["twice"].tolist() == [2, 2, 2]

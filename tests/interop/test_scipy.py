"""`as_scipy` through SciPy's own entry points."""

import functools
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.optimize import rosen, rosen_der

import jaxcg
from jaxcg.interop import purity

START = np.array([-1.2, 1.0])


def solve(fun, x0=START, **keywords):
    return optimize.minimize(fun, x0, method=jaxcg.as_scipy(), **keywords)


def jax_rosen(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def counting(function):
    def counted(x, *args):
        counted.points.append(x)
        return function(x, *args)

    counted.points = []
    return counted


def assert_solved(result, tolerance):
    assert isinstance(result, optimize.OptimizeResult)
    assert result.success is True and result.status == 0
    assert type(result.x) is type(result.jac) is np.ndarray and result.x.flags.writeable
    assert isinstance(result.fun, np.floating)
    assert type(result.nit) is type(result.nfev) is type(result.njev) is int
    assert_allclose(result.x, 1, atol=tolerance)


@pytest.mark.parametrize("jac", [rosen_der, True, None])
def test_a_numpy_objective_in_float64_even_with_x64_off(jac):
    def objective(x, scale):
        assert not jax.config.jax_enable_x64 and x.dtype == np.float64
        returned = (scale * rosen(x), scale * rosen_der(x)) if jac is True else scale * rosen(x)
        x[:] = np.nan
        return returned

    fun = counting(objective)
    gradient = counting(lambda x, scale: scale * jac(x)) if callable(jac) else jac
    with jax.enable_x64(False):
        result = solve(fun, args=2.0, jac=gradient, tol=1e-9)
    assert_solved(result, 1e-8 if jac else 1e-6)
    assert np.abs(result.jac).max() <= 1e-9
    assert result.nfev == len(fun.points)
    assert not callable(jac) or result.njev == len(gradient.points)


@pytest.mark.parametrize("jac", [jax.grad(jax_rosen), True, None])
def test_a_jax_objective_is_compiled_whole(jac):
    result = solve(jax.value_and_grad(jax_rosen) if jac is True else jax_rosen, jac=jac)
    assert_solved(result, 1e-9)
    assert result.nfev == result.njev + 1  # no differences, and one call from Python


def catching(x):
    try:
        return jnp.sum((np.asarray(x) - 1) ** 2)
    except Exception:
        return 1e10


def test_an_objective_that_catches_exceptions_gets_no_tracer():
    assert_solved(solve(catching), 1e-5)


def test_an_objective_that_logs_or_saves_its_gradient_gets_no_tracer():
    log, saved = [], {}

    def logging(x):
        log.append(jax_rosen(x))
        return log[-1]

    def saving(x):
        value, saved["grad"] = jax.value_and_grad(jax_rosen)(x)
        return value

    result = solve(logging)
    assert_solved(result, 1e-4)
    assert len(np.array(log)) == result.nfev
    assert_solved(solve(saving, jac=lambda x: saved["grad"]), 1e-4)


class Plain:
    weights = np.ones(2)

    def loss(self, x):
        return jax_rosen(self.weights * x)


class Counting(Plain):
    def loss(self, x):
        self.calls = 1
        return jax_rosen(x)


def test_only_what_certainly_has_no_effect_is_traced():
    generator, log = np.random.default_rng(0), []
    pure = [jax_rosen, jax.grad(jax_rosen), jax.jit(catching), Plain().loss, jnp.linalg.norm]
    assert all(map(purity.is_pure, [*pure, lambda x: sum(np.pi * v for v in x)]))
    impure = [
        catching,
        jax.grad(catching),
        Counting().loss,
        lambda x: print(x),
        lambda x: x + np.random.normal(),
        lambda x: x + generator.normal(),
        lambda x, log=log: log.append(x),
        functools.partial(jax_rosen, log),
    ]
    assert not any(map(purity.is_pure, impure))


def test_a_jax_objective_that_cannot_be_traced_runs_from_python():
    assert_solved(solve(lambda x: jax_rosen(x) if x[0] < 9 else jnp.inf), 1e-4)
    assert_solved(solve(jax_rosen, jac=rosen_der), 1e-4)


def test_a_jax_objective_that_needs_a_jax_array():
    assert_solved(solve(lambda x: jax_rosen(x.at[0].multiply(1))), 1e-9)


def test_a_changed_attribute_is_seen():
    class Model:
        def loss(self, x):
            return jnp.sum((x - self.centre) ** 2)

    model = Model()
    for model.centre in (np.array([1.0, 2.0]), np.array([3.0, 4.0])):
        assert_allclose(solve(model.loss).x, model.centre)


@pytest.mark.parametrize("fun", [rosen, jax_rosen])
def test_callbacks_and_return_all(fun):
    seen = []
    result = solve(fun, callback=seen.append, options={"return_all": True})
    assert len(seen) == result.nit and type(seen[0]) is np.ndarray
    assert_array_equal(result.allvecs, [START, *seen])
    assert_array_equal(seen[-1], result.x)

    def stop(intermediate_result):
        assert_allclose(intermediate_result.fun, rosen(intermediate_result.x))
        if intermediate_result.nit == 3:
            raise StopIteration

    stopped = solve(fun, callback=stop)
    assert (stopped.nit, stopped.status, stopped.success) == (3, 99, False)
    assert_array_equal(stopped.x, seen[2])


@pytest.mark.parametrize("error", [KeyError("mine"), TypeError("mine"), StopIteration()])
@pytest.mark.parametrize("call", [1, 3, 12])
def test_an_exception_in_the_objective_arrives_as_it_is(error, call):
    def failing(x):
        if len(fun.points) == call:
            raise error
        return np.sum((x - 1) ** 4)

    fun = counting(failing)
    with pytest.raises(type(error)) as caught:
        solve(fun, callback=lambda x: None)
    assert caught.value is error


def test_the_limits_and_the_display(capsys):
    result = solve(rosen, jac=rosen_der, options={"maxiter": 4, "disp": True})
    assert (result.nit, result.status, result.success) == (4, 1, False)
    assert "Iterations: 4" in capsys.readouterr().out
    assert (
        solve(rosen, jac=rosen_der, tol=1e-9, options={"gtol": 220}).nit == 0
    )  # |g| is 216 and 88
    assert solve(lambda x: np.nan).status == 3
    assert solve(rosen, jac=lambda x: -rosen_der(x)).status == 2


def test_the_norm_and_the_wolfe_constants():
    options = {"norm": 2, "c2": 1e-3, "maxiter": 1}
    assert solve(rosen, jac=rosen_der, tol=220, options=options).nit == 1
    result, first = solve(rosen, jac=rosen_der, options=options), rosen_der(START)
    assert result.nit == 1 and abs(result.jac @ first) <= 1e-3 * (first @ first)


def test_the_options_of_finite_differences():
    for options, step in [({"eps": 1e-3}, 1e-3), ({"finite_diff_rel_step": 1e-3}, 1.2e-3)]:
        fun, batches = counting(rosen), counting(list)
        workers = {"workers": lambda f, points, batches=batches: map(f, batches(points))}
        solve(fun, options={"maxiter": 0} | options | workers)
        assert_allclose(fun.points[1] - START, [step, 0])
        assert len(batches.points) == 1


def test_differences_at_the_edge_of_the_domain():
    assert_solved(solve(lambda x: rosen(x) if x[0] >= -1.2 else np.inf), 1e-4)


BOX = [(-2, 0.3), (None, 5)]  # the minimiser is (0.3, 0.09)


def assert_on_the_edge(result):
    assert result.x[0] == 0.3 and result.x[1] == pytest.approx(0.09, abs=1e-6)


@pytest.mark.parametrize("bounds", [BOX, optimize.Bounds([-2, -np.inf], [0.3, 5])])
def test_bounds_hold_for_every_point_and_every_difference(bounds):
    fun = counting(rosen)
    result = solve(fun, [-3.0, 6.0], bounds=bounds)
    assert result.success
    assert_on_the_edge(result)
    assert np.all((np.array(fun.points) >= [-2, -np.inf]) & (np.array(fun.points) <= [0.3, 5]))
    assert_allclose(result.jac, rosen_der(result.x), atol=1e-6)


def test_bounds_of_a_compiled_objective_are_met_exactly_in_float32():
    with jax.enable_x64(False):
        assert_on_the_edge(solve(jax_rosen, bounds=BOX))


def test_a_fixed_variable_needs_no_room_for_differences():
    assert_on_the_edge(solve(rosen, bounds=[(0.3, 0.3), (None, None)]))


def test_bounds_inside_the_global_methods():
    box = [(-2, 0.3), (-2, 5)]
    local = {"minimizer_kwargs": {"method": jaxcg.as_scipy(), "bounds": box}, "rng": 0}
    assert_on_the_edge(optimize.basinhopping(rosen, START, niter=2, **local))
    assert_on_the_edge(optimize.dual_annealing(rosen, box, maxiter=5, **local))


@pytest.mark.parametrize("fun", [counting(rosen), jax_rosen])
def test_constraints(fun):
    line, path = optimize.LinearConstraint([1, 1], -np.inf, 1), []
    disc = {"type": "ineq", "fun": lambda x: 4 - x @ x}
    result = solve(fun, [0.0, 0.0], constraints=[line, disc], callback=path.append)
    expected = optimize.minimize(rosen, [0, 0], jac=rosen_der, constraints=line, tol=1e-14)
    assert result.success is True and result.maxcv <= 1e-8 and type(path[-1]) is np.ndarray
    assert_allclose(result.x, expected.x, atol=1e-6)
    assert fun is jax_rosen or result.nfev == len(fun.points)


def test_inside_basinhopping():
    def wells(x):
        return jnp.sum(x**2 / 10 - jnp.cos(3 * x))

    method = pickle.loads(pickle.dumps(jaxcg.as_scipy()))
    for fun in (wells, lambda x: float(wells(x))):
        result = optimize.basinhopping(
            fun, [4.0, 4.0], niter=25, stepsize=2, T=0.2, rng=1, minimizer_kwargs={"method": method}
        )
        assert_allclose(result.fun, -2, atol=1e-9)


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"bounds": [(0, 1), (2, 1)]}, ValueError, r"bounds of x0\[1\]"),
        ({"constraints": {"type": "equal", "fun": sum}}, ValueError, "'eq' or 'ineq'"),
        ({"options": {"norm": 1}}, ValueError, "norm must be"),
        ({"options": {"c1": 0.5, "c2": 0.1}}, ValueError, "c1"),
        ({"tol": -1}, ValueError, "gtol must be"),
        ({"jac": True}, ValueError, "must return a pair"),
        ({"jac": lambda x: np.ones(3)}, ValueError, "shape of x"),
        ({"hess": optimize.rosen_hess}, RuntimeWarning, "does not use hess"),
        ({"options": {"gtoll": 1}}, optimize.OptimizeWarning, "gtoll"),
    ],
)
def test_what_cannot_be_honoured_is_named(keywords, error, words):
    with pytest.raises(error, match=words):
        solve(rosen, **keywords)


def test_importing_jaxcg_loads_neither_optax_nor_scipy_optimize():
    check = "import sys, jaxcg; assert not {'optax', 'scipy.optimize', 'flax'} & set(sys.modules)"
    root = jaxcg.__path__[0] + "/.."
    assert subprocess.run([sys.executable, "-c", check], cwd=root).returncode == 0

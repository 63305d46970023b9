"""Every solver, run in every way, with every option that they share.

All of them solve exp(x) = c, each in its own form, so the answers are known in closed form.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg import Status
from jaxcg.solvers.interior import algorithm as interior

C, X0 = np.array([2.0, 4.0]), np.array([-1.0, 0.25])
CS, STARTS = np.array([C, [2.5, 3.5]]), np.array([X0, [-0.5, -1.0]])
LOWER, UPPER = -2.0, 1.5  # Newton's first step overshoots the upper bound
TOTAL = 4.0  # the constraint is sum(exp(x)) <= TOTAL
TWICE, NOISE = np.array([0, 1, 0, 1]), np.array([0.5, 0.5, -0.5, -0.5])  # a fit's four points
ROWS = 4  # of history, fewer than a solve has iterations


def namespace(x):
    return jnp if isinstance(x, jax.Array) else np


def exp(x, given=None):
    return namespace(x).exp(x)


def exp_jacobian(x):
    return namespace(x).diag(exp(x))


# Each form takes `curve(x, given)`, which stands for exp(x). `jac=exp_jacobian` is put in its form.


def objective(curve, has_aux):
    def fun(x, c, given):
        u = curve(x, given)
        value = 1 + ((u - c) ** 2).sum() / 2
        return (value, {"u": u}) if has_aux else value

    return fun


def with_jac(options, form):
    jac = options.get("jac")
    return options | {"jac": functools.partial(form, jac)} if callable(jac) else options


def gradient(jac, x, c, given):
    return jac(x) @ (exp(x) - c)


def by_minimize(curve, x0, c, given, **options):
    solve = jaxcg.multistart if np.ndim(x0) == 2 else jaxcg.minimize
    fun = objective(curve, options.get("has_aux"))
    return solve(fun, x0, (c, given), **with_jac(options, gradient))


def by_constraints(curve, x0, c, given, **options):
    own = exp if callable(options.get("jac")) else curve
    rule = jaxcg.Constraint(lambda x, c, given: own(x, given).sum(), upper=TOTAL)
    return by_minimize(curve, x0, c, given, constraints=rule, **options)


def by_interior(curve, x0, c, given, **options):
    """With no least size. Its constraint is SQP's, halved, so that they share no program."""
    own = exp if callable(options.get("jac")) else curve
    rule = jaxcg.Constraint(lambda x, c, given: own(x, given).sum() / 2, upper=TOTAL / 2)
    with mock.patch.multiple(interior, FEW=0, VARIABLES_PER_PRODUCT=0):
        return by_minimize(curve, x0, c, given, constraints=rule, **options)


def by_global(curve, x0, c, given, bounds=None, **options):
    fun, bounds = objective(curve, options.get("has_aux")), bounds or jaxcg.Bounds(LOWER, UPPER)
    options = {"x0": x0, "patience": 1, "walkers": 2} | with_jac(options, gradient)
    return jaxcg.global_minimize(fun, bounds, (c, given), **options)


def by_least_squares(curve, x0, c, given, **options):
    def residuals(x, c, given):
        return curve(x, given)[TWICE] - (c[TWICE] + NOISE)

    options = with_jac(options, lambda jac, x, *_: jac(x)[TWICE])
    return jaxcg.least_squares(residuals, x0, (c, given), multistart=np.ndim(x0) == 2, **options)


def by_curve_fit(curve, x0, c, given, **options):
    def model(given, a, b):
        return curve(namespace(a).stack([a, b]), given)[TWICE]

    options = with_jac(options, lambda jac, _, a, b: jac(namespace(a).stack([a, b]))[TWICE])
    return jaxcg.curve_fit(model, given, c[TWICE] + NOISE, x0, **options)


def by_root(curve, x0, c, given, **options):
    def fun(x, c, given):
        return curve(x, given) - c

    options = with_jac(options, lambda jac, x, *_: jac(x))
    return jaxcg.root(fun, x0, (c, given), multistart=np.ndim(x0) == 2, **options)


class Solver(NamedTuple):
    """A solver's form of the problem, and the truth about it in terms of u = exp(x) and c."""

    solve: Callable
    value: Callable = lambda u, c: 1 + ((u - c) ** 2).sum() / 2  # the scalar that it lowers
    jac: Callable | None = lambda u, c: u * (u - c)  # an iterate's, if that is promised
    answer: Callable = lambda c: c  # u at the solution
    reported: Callable = lambda result: result.fun  # the value, from a result
    has_aux: bool = True


FIT = {
    "value": lambda u, c: ((u - c) ** 2).sum() + NOISE @ NOISE / 2,
    "jac": lambda u, c: 2 * u * (u - c),
    "reported": lambda result: result.cost,
    "has_aux": False,
}
CONSTRAINED = Solver(by_constraints, answer=lambda c: c - (c.sum() - TOTAL) / 2)
SOLVERS = {
    "minimize": Solver(by_minimize),
    "sqp": CONSTRAINED,
    "lagrangian": CONSTRAINED._replace(solve=functools.partial(by_constraints, method="L-BFGS-B")),
    "interior": CONSTRAINED._replace(solve=by_interior),
    "least_squares": Solver(by_least_squares, **FIT),
    "curve_fit": Solver(by_curve_fit, **FIT),
    "root": Solver(
        by_root,
        value=lambda u, c: ((u - c) ** 2).sum() ** 0.5,
        jac=lambda u, c: u - c,
        reported=lambda result: np.linalg.norm(result.fun),
        has_aux=False,
    ),
    "global": Solver(by_global, jac=None),
}
LOCAL = [name for name in SOLVERS if name != "global"]
PLAIN = {"plain": {}, "jit=False": {"jit": False}, "numpy": {}}
# Under a transformation and in a batch, JAX's derivative serves for differences.
TRACED = {
    "jit=True": {"jit": True},
    "jit": {},
    "vmap": {"jac": "2-point"},
    "batch": {"jac": "3-point"},
}
WAYS = PLAIN | TRACED


def grid(names=SOLVERS, ways=WAYS):
    """The global search has no batch, and the interior-point method takes no NumPy function."""
    lacking = ("global", "batch"), ("interior", "numpy")
    cells = [cell for cell in itertools.product(names, ways) if cell not in lacking]
    return pytest.mark.parametrize(("name", "way"), cells)


every_solver = pytest.mark.parametrize("name", SOLVERS)


def call(name, way="plain", curve=exp, c=C, given=NOISE, x0=None, **options):
    """One solve. `given` goes to `curve` through args or xdata. The caller applies jit or vmap."""
    if x0 is None:
        x0 = STARTS if way == "batch" else X0
    inner = (lambda x, given: curve(np.asarray(x), given)) if way == "numpy" else curve
    return SOLVERS[name].solve(inner, x0, c, given, **WAYS[way] | options)


def call_in_float32(*args, **options):
    """With copies of the data: JAX remembers the precision in which it last saw an array."""
    with jax.enable_x64(False):
        return call(*args, **{"c": C.copy(), "given": NOISE.copy(), "x0": X0.copy()} | options)


def assert_solved(name, result, c=C, atol=1e-6):
    assert result.status == Status.CONVERGED
    assert_allclose(result.x, np.log(SOLVERS[name].answer(c)), atol=atol)


def is_true_iterate(name, iterate, c):
    """Whether the fields agree with x. It can be traced."""
    solver, xp, u = SOLVERS[name], namespace(iterate.x), exp(iterate.x)
    true = xp.isclose(iterate.fun, solver.value(u, c)) & (iterate.nit >= 1) & (iterate.nfev >= 1)
    if solver.jac is not None:
        true &= xp.allclose(iterate.jac, solver.jac(u, c), atol=1e-6)
    if solver.has_aux and name != "global":  # the search keeps no aux until it polishes
        true &= xp.allclose(iterate.aux["u"], u)
    return true


# One program for each cell of the grid takes all the options at once, and their values as data.


@functools.cache
def program(name, way, **more):
    def solve(c, upper, stop, maxiter, maxfev):
        def callback(iterate):  # a false iterate stops the solve, which every test would notice
            return (iterate.nit >= stop) | ~is_true_iterate(name, iterate, c)

        options = {"bounds": jaxcg.Bounds(LOWER, upper), "callback": callback, "history": ROWS}
        options |= {"maxfev": maxfev} | ({"maxiter": maxiter} if name in LOCAL else {})
        options |= {"has_aux": True} if SOLVERS[name].has_aux else {}
        return call(name, way, c=c, **options, **more)

    if way == "vmap":
        return jax.jit(jax.vmap(solve, (0, None, None, None, None)))
    return jax.jit(solve) if way == "jit" else solve


@functools.cache
def members(name, way, upper=UPPER, stop=2000, maxiter=1000, maxfev=10**5, **more):
    """The result, the start and c of each solve that the cell makes."""
    c = CS if way == "vmap" else C
    result = program(name, way, **more)(c, upper, np.array(stop), maxiter, maxfev)
    if way not in ("vmap", "batch"):
        return [(result, X0, C)]
    rows = [jax.tree.map(lambda leaf, i=i: np.asarray(leaf)[i], result) for i in range(2)]
    starts, cs = (STARTS, [C, C]) if way == "batch" else ([X0, X0], CS)
    return list(zip(rows, starts, cs, strict=True))


@grid()
def test_answer(name, way):
    solver = SOLVERS[name]
    for result, _, c in members(name, way):
        assert_solved(name, result, c)
        assert result.success and 1 <= result.nit <= result.nfev
        assert_allclose(solver.reported(result), solver.value(solver.answer(c), c), atol=1e-8)
        if solver.has_aux:
            assert_allclose(result.aux["u"], np.exp(result.x))


def test_the_interior_row_does_not_take_the_steps_of_sqp():
    (sqp, *_), (barrier, *_) = (members(name, "plain")[0] for name in ("sqp", "interior"))
    assert not np.allclose(sqp.history.x[1], barrier.history.x[1], atol=1e-3)


@grid()
def test_history_runs_from_the_start_to_the_result(name, way):
    solver = SOLVERS[name]
    for result, x0, c in members(name, way) + members(name, way, stop=2):
        history = result.history
        assert isinstance(history, jaxcg.History)
        assert [len(column) for column in history] == [ROWS + 1] * len(history)
        x, fun, nit, nfev = map(np.asarray, (history.x, history.fun, history.nit, history.nfev))
        assert_array_equal(x[-1], result.x)
        assert (nit[-1], nfev[-1]) == (result.nit, result.nfev)
        assert_allclose(fun[-1], solver.reported(result), atol=1e-14)
        assert (np.diff(nit) >= 0).all() and (np.diff(nfev) >= 0).all()
        if name in LOCAL:
            assert_array_equal(x[0], x0)
            assert_array_equal(nit[:-1], np.minimum(np.arange(ROWS), int(result.nit)))
        else:  # nothing need have been evaluated before the first round
            x, fun = x[1:], fun[1:]
            assert (np.diff(fun) <= 1e-12).all()
        assert_allclose(fun, [solver.value(u, c) for u in np.exp(x)], atol=1e-12)
        assert ((x >= LOWER) & (x <= UPPER)).all()


@grid()
def test_callback_stops(name, way):
    for result, _, _ in members(name, way, stop=2):
        assert result.status == Status.CALLBACK and not result.success
        assert result.nit == 2 if name in LOCAL else result.nit >= 2


@grid(LOCAL)
def test_maxiter(name, way):
    for result, _, _ in members(name, way, maxiter=2):
        assert (result.status, result.nit) == (Status.MAX_ITERATIONS, 2)


@grid()
def test_maxfev(name, way):
    maxfev = 5 if way == "numpy" else 3  # differences may count
    for result, _, _ in members(name, way, maxfev=maxfev):
        assert result.status == Status.MAX_EVALUATIONS
        assert 1 <= result.nfev <= maxfev


@pytest.mark.parametrize("name", ["minimize", "sqp", "lagrangian"])
def test_maxfev_may_fall_within_a_gradient(name):
    for maxfev in range(1, 16):
        result = call(name, "numpy", maxfev=maxfev)
        assert result.status == Status.MAX_EVALUATIONS and result.nfev <= maxfev, maxfev


def test_search_ends_when_its_budget_buys_no_more_gradients():
    bounds, rounds = jaxcg.Bounds(LOWER, 0.8), itertools.count()
    options = {"maxfev": 200, "patience": 20, "callback": lambda iterate: next(rounds) > 200}
    assert call("global", "numpy", bounds=bounds, **options).status == Status.MAX_EVALUATIONS


@grid()
def test_active_bound(name, way):
    upper = float(np.log(2.25))
    for result, _, c in members(name, way, upper=upper):
        assert result.status == (Status.NO_ROOT if name == "root" else Status.CONVERGED)
        first = TOTAL - 2.25 if name in ("sqp", "lagrangian", "interior") else min(c[0], 2.25)
        assert_allclose(result.x, [np.log(first), upper], atol=1e-6)
        assert (np.asarray(result.x) <= upper).all()


@grid(ways=["plain", "numpy"])
def test_bounds_hold_at_every_evaluation(name, way):
    points, upper = [], np.log(2.25)

    def curve(x, given):
        if isinstance(x, jax.Array):
            jax.debug.callback(lambda x: points.append(np.array(x)), x)
        else:
            points.append(np.array(x))
        return exp(x)

    call(name, way, curve, bounds=jaxcg.Bounds(LOWER, upper))
    jax.effects_barrier()
    assert np.min(points) >= LOWER and upper - 1e-6 < np.max(points) <= upper


# Callbacks in Python


@grid(ways=PLAIN)
def test_python_callback_sees_each_iteration_once(name, way):
    seen, aux = [], {"has_aux": True} if SOLVERS[name].has_aux else {}
    result = call(name, way, callback=lambda iterate: seen.append(iterate), history=ROWS, **aux)
    assert_solved(name, result)
    assert all(is_true_iterate(name, it, C) and np.shape(it.grad_norm) == () for it in seen)
    nit, nfev, fun = np.array([(it.nit, it.nfev, it.fun) for it in seen]).T
    assert (np.diff(nfev) >= 0).all() and nfev[-1] <= result.nfev
    if name in LOCAL:
        assert_array_equal(nit, np.arange(1, int(result.nit) + 1))
    else:
        assert (np.diff(nit) > 0).all() and nit[-1] <= result.nit and (np.diff(fun) <= 0).all()
    assert_allclose(result.history.fun[1:ROWS], fun[: ROWS - 1])


@grid(ways=["plain", "numpy"])
@pytest.mark.parametrize("how", ["return", "raise"])
def test_python_callback_stops(name, way, how):
    seen = []

    def callback(iterate):
        seen.append(float(iterate.fun))
        if len(seen) == 2 and how == "raise":
            raise StopIteration
        return len(seen) == 2

    result = call(name, way, callback=callback)
    assert result.status == Status.CALLBACK and len(seen) == 2
    assert_allclose(SOLVERS[name].reported(result), seen[-1])


@pytest.mark.parametrize(
    ("name", "option", "measure"),
    [
        ("minimize", "gtol", lambda iterate: iterate.grad_norm),
        ("least_squares", "gtol", lambda iterate: iterate.grad_norm),
        ("root", "ftarget", lambda iterate: abs(iterate.jac).max()),
    ],
)
def test_success_outranks_the_callback(name, option, measure):
    said = []

    def callback(iterate):
        said.append(bool(measure(iterate) <= 1e-2))
        return said[-1]

    assert call(name, callback=callback, **{option: 1e-2}).success and said[-1]


@grid(ways=["plain", "numpy"])
def test_scipy_callbacks(name, way):
    points, results = [], []

    def newer(intermediate_result):
        results.append((np.array(intermediate_result.x), float(intermediate_result.fun)))

    assert_solved(name, call(name, way, callback=lambda xk: points.append(np.array(xk))))
    assert_solved(name, call(name, way, callback=newer))
    x, fun = zip(*results, strict=True)
    assert_allclose(points, x)
    assert_allclose(fun, [SOLVERS[name].value(u, C) for u in np.exp(x)], atol=1e-12)


@pytest.mark.parametrize("way", PLAIN)
def test_scipy_callback_of_root(way):
    seen = []
    result = call("root", way, callback=lambda x, f: seen.append(np.array([x, f])))
    x, f = np.swapaxes(seen, 0, 1)
    assert len(seen) == result.nit
    assert_allclose(f, np.exp(x) - C, atol=1e-12)


@pytest.mark.parametrize("name", [name for name in SOLVERS if name != "curve_fit"])
def test_iterates_have_the_structure_of_the_start(name):
    def curve(x, given):
        return exp(namespace(x["b"]).stack([x["b"], x["a"][0]]))

    seen, x0 = [], {"b": X0[0], "a": X0[1:]}
    result = call(name, curve=curve, x0=x0, history=ROWS, callback=lambda it: seen.append(it.x))
    assert_allclose(curve(result.x, None), SOLVERS[name].answer(C), atol=1e-5)
    assert seen and all(jax.tree.map(np.shape, x) == {"a": (1,), "b": ()} for x in seen)
    assert jax.tree.map(np.shape, result.history.x) == {"a": (ROWS + 1, 1), "b": (ROWS + 1,)}


@grid(ways=PLAIN)
def test_progress(name, way, capsys):
    assert_solved(name, call(name, way))
    assert capsys.readouterr() == ("", "")
    assert_solved(name, call(name, way, progress=True))
    out, err = capsys.readouterr()
    assert err and not out


# Derivatives


@every_solver
@pytest.mark.parametrize("jac", ["2-point", "3-point"])
def test_differences_are_central_and_in_float64(name, jac):
    points = []

    def curve(x, given):  # JAX could trace it
        points.append(x.copy())
        return exp(x)

    result = call_in_float32(name, curve=curve, jac=jac)
    assert_solved(name, result)
    assert all(type(x) is np.ndarray and x.dtype == np.float64 for x in [*points, result.x])
    steps = [x - X0 for x in points if 0 < abs(x - X0).max() < 1e-2]
    assert any(np.allclose(a, -b, atol=1e-12) for a, b in itertools.combinations(steps, 2))


def flat_exp(x, given):
    """Its derivative in JAX is zero, so only a given `jac` leads to the answer."""
    return exp(jax.lax.stop_gradient(x) if isinstance(x, jax.Array) else x)


@grid(ways=PLAIN)
def test_jac_is_used(name, way):
    calls = []

    def jac(x):
        calls.append(None)
        return exp_jacobian(np.asarray(x) if way == "numpy" else x)

    assert_solved(name, call(name, way, flat_exp, jac=jac))
    assert calls


@pytest.mark.parametrize("name", ["minimize", "least_squares", "root"])  # XLA is slow to compile
def test_jac_and_progress_under_jit(name, capsys):
    solve = jax.jit(lambda c: call(name, "jit", flat_exp, c, jac=exp_jacobian, progress=True))
    assert_solved(name, solve(C))
    jax.effects_barrier()
    assert capsys.readouterr().err


@pytest.mark.parametrize("name", LOCAL)
def test_progress_of_a_batch(name, capsys):
    for result, _, _ in members(name, "batch", progress=True):
        assert_solved(name, result)
    assert capsys.readouterr().err


@every_solver
def test_derivative_of_the_answer(name):
    weights = np.array([1.0, -3.0])
    slope = jax.jit(jax.grad(lambda c: call(name, c=c).x @ weights))(C)
    expected = jax.grad(lambda c: jnp.log(SOLVERS[name].answer(c)) @ weights)(C)
    assert_allclose(slope, expected, rtol=1e-5)


# The function and its arguments


@grid(ways=PLAIN)
def test_a_dict_keeps_its_order(name, way):
    def curve(x, given):
        scale, offset = given.values()
        return scale * exp(x) + offset

    assert_solved(name, call(name, way, curve, given={"scale": 1.0, "offset": 0.0}))


@grid(ways=PLAIN)
def test_int64_does_not_wrap(name, way):
    def curve(x, given):
        return exp(x) * (given**2 / 1e10)[0]

    result = call_in_float32(name, way, curve, given=np.full(4, 100_000, np.int64))
    assert_allclose(result.x, np.log(SOLVERS[name].answer(C)), atol=5e-3)


@every_solver
def test_jit_refuses_a_numpy_function(name):
    with pytest.raises(TypeError, match=r"jax\.numpy|jnp|jit="):
        call(name, "numpy", jit=True)


def interrupted(after, points):
    def curve(x, given):
        if len(points) == after:
            raise KeyboardInterrupt
        points.append(x.copy())
        return exp(x)

    return curve


@pytest.mark.parametrize("name", LOCAL)
def test_interrupt_propagates(name):
    with pytest.raises(KeyboardInterrupt):
        call(name, "numpy", interrupted(12, []))
    assert_solved(name, call(name, "numpy"))


def test_interrupted_search_returns_its_best_point():
    try:
        result = call("global", "numpy", interrupted(500, []), patience=100)
    except KeyboardInterrupt:  # it would end the whole test run
        pytest.fail("The interrupt was not caught.")
    assert result.status == Status.CALLBACK
    assert_allclose(result.x, np.log(C), atol=1e-3)


# Keywords

BAD = [
    ("jit", "yes", TypeError),
    ("jit", 1, TypeError),
    ("callback", "print", TypeError),
    ("history", -1, ValueError),
    ("history", True, ValueError),
    ("jac", "4-point", ValueError),
    ("jac", 1.0, TypeError),
    ("maxiter", -1, ValueError),
    ("maxiter", 2.5, ValueError),
    ("maxfev", 0, ValueError),
    ("bounds", jaxcg.Bounds(1.0, -1.0), ValueError),
]


@pytest.mark.parametrize(
    ("name", "option", "value", "error"),
    [(name, *bad) for name in SOLVERS for bad in BAD if (name, bad[0]) != ("global", "maxiter")],
)
def test_bad_option(name, option, value, error):
    with pytest.raises(error, match=f"(?i){option.removesuffix('s')}") as caught:
        call(name, **{option: value})
    assert "unexpected keyword" not in str(caught.value)


@every_solver
def test_unknown_option(name):
    with pytest.raises(TypeError, match="colour"):
        call(name, colour="red")


@pytest.mark.parametrize("way", ["plain", "numpy"])
@pytest.mark.parametrize(
    ("name", "method", "scipy", "own"),
    [
        ("minimize", "BFGS", {"options": {"maxiter": 2}}, {"maxiter": 2}),
        ("minimize", "L-BFGS-B", {"options": {"maxfun": 5}}, {"maxfev": 5}),
        ("sqp", "SLSQP", {"options": {"maxiter": 2}}, {"maxiter": 2}),
        ("sqp", "trust-constr", {"options": {"maxiter": 2}}, {"maxiter": 2}),
        ("least_squares", "trf", {"max_nfev": 5}, {"maxfev": 5}),
        ("curve_fit", "dogbox", {"max_nfev": 5}, {"maxfev": 5}),
        ("root", "hybr", {"options": {"maxfev": 5}}, {"maxfev": 5}),
        ("root", "lm", {"options": {"maxiter": 2}}, {"maxiter": 2}),
    ],
)
def test_scipy_spellings(name, way, method, scipy, own):
    assert_solved(name, call(name, way, method=method))
    theirs, ours = (call(name, way, method=method, **limit) for limit in (scipy, own))
    assert theirs.status == (Status.MAX_ITERATIONS if "maxiter" in own else Status.MAX_EVALUATIONS)
    assert (theirs.nit, theirs.nfev) == (ours.nit, ours.nfev)

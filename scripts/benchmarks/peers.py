"""jaxcg and its peers behind one call, all stopped at the same gradient 2-norm.

A solver is made by ``make(fun, x0, cap)``. It maps a start to the final point and the number of
evaluations. `cap` bounds a peer's evaluations; jaxcg is called as a user would call it.
"""

import functools
import importlib.util
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxcg
from scripts.benchmarks import report

GTOL = 1e-6
HOST_SECONDS = 20.0  # a peer that loops on the host gives up after this long
# Optimistix's own test, on the size of a step, is kept only to end a solve that has stalled.
STALL = 1e-15
# A plain call on a jitted objective, which is what the peers get; the whole call under `jax.jit`;
# and a plain call on a plain function, which is traced each time.
STYLES = ("jaxcg", "jaxcg-jit", "jaxcg-traced")

Objective = Callable[[Any], Any]
Solver = Callable[[Any], tuple[Any, Any]]
Maker = Callable[[Objective, Any, int], Solver]


def norm(grad: Any) -> jax.Array:
    """The 2-norm of a pytree."""
    return jnp.sqrt(sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(grad)))


def ours(method: Any, style: str, fun: Objective, x0: Any, cap: int) -> Solver:
    """A call of `jaxcg.minimize` in one of the `STYLES`."""
    objective = jax.jit(fun) if style == "jaxcg" else fun

    def solve(x0: Any) -> tuple[Any, Any]:
        result = jaxcg.minimize(objective, x0, method=method, gtol=GTOL, jit=True)
        return result.x, result.nfev

    return jax.jit(solve) if style == "jaxcg-jit" else solve


def optax_lbfgs(fun: Objective, x0: Any, cap: int) -> Solver:
    """optax's L-BFGS in a `while_loop`, reusing the line search's last value and gradient."""
    optimiser = optax.lbfgs()

    def step(carry: Any) -> Any:
        x, state, value, grad, count = carry
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        search = state[-1]
        count += search.info.num_linesearch_steps
        return optax.apply_updates(x, updates), state, search.value, search.grad, count

    def solve(x0: Any) -> tuple[Any, Any]:
        start = (x0, optimiser.init(x0), *jax.value_and_grad(fun)(x0), 1)
        x, *_, count = jax.lax.while_loop(lambda c: (norm(c[3]) > GTOL) & (c[4] < cap), step, start)
        return x, count

    return jax.jit(solve)


def optimistix_solver(name: str) -> Any:
    """An Optimistix solver, with the gradient test added to its own."""
    import optimistix as optx

    class Stopped(getattr(optx, name)):
        def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
            small = ~state.first_step & (norm(state.f_info.grad) <= GTOL)
            return small | state.terminate, state.result

    return Stopped(rtol=STALL, atol=STALL)


def optimistix(name: str, fun: Objective, x0: Any, cap: int) -> Solver:
    """A solve by `optimistix_solver`."""
    import optimistix as optx

    solver = optimistix_solver(name)

    def solve(x0: Any) -> tuple[Any, Any]:
        solution = optx.minimise(lambda x, _: fun(x), solver, x0, max_steps=cap, throw=False)
        return solution.value, solution.stats["num_steps"]

    return jax.jit(solve)


def jaxopt_cg(fun: Objective, x0: Any, cap: int) -> Solver:
    """JAXopt's Polak-Ribiere CG with its zoom search, in a `while_loop`."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        import jaxopt

    solver = jaxopt.NonlinearCG(fun, tol=GTOL, implicit_diff=False, unroll=False)

    def solve(x0: Any) -> tuple[Any, Any]:
        x, state = jax.lax.while_loop(
            lambda carry: (carry[1].error > GTOL) & (carry[1].num_fun_eval < cap),
            lambda carry: tuple(solver.update(*carry)),
            (x0, solver.init_state(x0)),
        )
        return x, state.num_fun_eval

    return jax.jit(solve)


class _Host:
    """A jitted objective of one NumPy vector, with a budget."""

    def __init__(self, fun: Objective, x0: Any, cap: int) -> None:
        _, self.unravel = ravel_pytree(x0)
        self._value = jax.jit(lambda x: fun(self.unravel(x)))
        self._both = jax.jit(jax.value_and_grad(lambda x: fun(self.unravel(x))))
        self.cap, self.count, self.deadline = cap, 0, 0.0

    def begin(self, x0: Any) -> np.ndarray:
        self.count, self.deadline = 0, time.perf_counter() + HOST_SECONDS
        return np.concatenate([np.asarray(leaf).ravel() for leaf in jax.tree.leaves(x0)])

    def value(self, x: np.ndarray) -> float:
        self.count += 1
        return float(np.asarray(self._value(x)))

    def both(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.count += 1
        value, grad = self._both(x)
        return float(np.asarray(value)), np.asarray(grad)

    def is_done(self, grad: np.ndarray) -> bool:
        spent = self.count >= self.cap or time.perf_counter() > self.deadline
        return spent or grad @ grad <= GTOL**2


class _Done(Exception):
    """Carries the final point out of SciPy."""


def scipy_method(name: str, fun: Objective, x0: Any, cap: int) -> Solver:
    """A SciPy method with its own tests off, stopped at the first evaluation that passes ours."""
    host = _Host(fun, x0, cap)
    options = {"gtol": 0, "maxiter": cap} | ({} if name == "CG" else {"ftol": 0, "maxfun": cap})

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = host.both(x)
        if host.is_done(grad):
            raise _Done(x)
        return value, grad

    def solve(x0: Any) -> tuple[Any, Any]:
        try:
            x = host.begin(x0)
            x = scipy.optimize.minimize(evaluate, x, jac=True, method=name, options=options).x
        except _Done as done:
            (x,) = done.args
        return x, host.count

    return solve


def cg_descent(fun: Objective, x0: Any, cap: int) -> Solver:
    """Hager and Zhang's CG_DESCENT with its default memory. Values alone count as evaluations."""
    import pycgdescent

    host = _Host(fun, x0, cap)

    def both(grad: np.ndarray, x: np.ndarray) -> float:
        value, grad[:] = host.both(x)
        return value

    def go_on(info: Any) -> int:
        return int(not host.is_done(info.g))

    def solve(x0: Any) -> tuple[Any, Any]:
        x = host.begin(x0)
        tol = GTOL / x.size**0.5  # its test is on the max-norm; this one implies ours
        result = pycgdescent.minimize(host.value, x, jac=both, funjac=both, tol=tol, callback=go_on)
        return result.x, host.count

    return solve


# Each peer's package, and its maker. Those that loop on the host return a flat vector.
PEERS: dict[str, tuple[str, Maker]] = {
    "optax-lbfgs": ("optax", optax_lbfgs),
    "optimistix-lbfgs": ("optimistix", functools.partial(optimistix, "LBFGS")),
    "optimistix-bfgs": ("optimistix", functools.partial(optimistix, "BFGS")),
    "optimistix-cg": ("optimistix", functools.partial(optimistix, "NonlinearCG")),
    "jaxopt-cg": ("jaxopt", jaxopt_cg),
    "scipy-cg": ("scipy", functools.partial(scipy_method, "CG")),
    "scipy-lbfgsb": ("scipy", functools.partial(scipy_method, "L-BFGS-B")),
    "cg-descent": ("pycgdescent", cg_descent),
}


def is_ours(name: str) -> bool:
    """Whether a solver's name is one of the `STYLES`, perhaps with a method after a colon."""
    return name.partition(":")[0] in STYLES


def maker(name: str) -> Maker:
    """The maker of a peer, or of ``jaxcg``, ``jaxcg:ttrmil+``, ``jaxcg:memory=5`` and the like."""
    if not is_ours(name):
        return PEERS[name][1]
    style, _, method = name.partition(":")
    return functools.partial(ours, method_named(method or "auto"), style)


def method_named(name: str) -> str | jaxcg.Method:
    """A method's name as it is, or the default method with ``memory=M``."""
    key, _, value = name.partition("=")
    return jaxcg.Method(memory=int(value)) if key == "memory" else name


def installed(names: Sequence[str]) -> list[str]:
    """The solvers among these that can run here. Says which cannot."""
    present = []
    for word in report.split(names):
        for name in [word] if is_ours(word) else report.choose([word], PEERS):
            if is_ours(name) or importlib.util.find_spec(PEERS[name][0]):
                present.append(name)
            else:
                click.echo(f"Leaving out {name}: pip install '.[peers]' to run it.", err=True)
    return present

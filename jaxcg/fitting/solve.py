"""`least_squares`: one problem, or many."""

import functools
import numbers
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg import tree
from jaxcg.backend import xla
from jaxcg.fitting import keywords, losses, plain, rounding, sources, whole
from jaxcg.fitting.results import LeastSquaresResult
from jaxcg.fitting.sources import Program
from jaxcg.fitting.whole import check_solver, is_direct
from jaxcg.inputs import call
from jaxcg.inputs.bounds import Bounds, check_bounds
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Options, check_limits
from jaxcg.inputs.space import Space, as_start, on_host
from jaxcg.oracle import fidelity, untraced
from jaxcg.oracle.residuals import as_arrays
from jaxcg.solvers.least_squares.marquardt import Found, Slack
from jaxcg.sweep import engine


@xla.allows_transfers
def least_squares(
    residuals: Callable[..., Any] | None = None,
    x0: Any = None,
    args: Any = (),
    bounds: Any = None,
    *,
    loss: str = "linear",
    f_scale: Any = 1.0,
    solver: str = "auto",
    gtol: Any = None,
    ftarget: Any = None,
    maxiter: Any = None,
    maxfev: Any = None,
    multistart: bool = False,
    args_axes: Any = None,
    lanes: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    jac: Callable[..., Any] | str | None = None,
    jit: bool | None = None,
    **scipy: Any,
) -> LeastSquaresResult:
    """Minimise half the sum of squared residuals, by the Levenberg-Marquardt method.

    The units of the variables and of the residuals do not matter. Like `minimize` it
    works under `jax.jit` and `jax.vmap`, reports a numerical failure as a status,
    and has derivatives of ``x`` and ``cost`` with respect to `args` and closed-over values.

    Args:
        residuals: ``residuals(x, *args)``, an array or a pytree of arrays. In a plain call it
            need not be written with JAX.
        x0: The start: an array, a list of numbers, a scalar or a pytree, real or complex.
        args: Further arguments of `residuals`.
        bounds: A `Bounds`, or SciPy's ``(lower, upper)``.
        loss: "linear", or SciPy's "soft_l1", "huber", "cauchy" or "arctan", which tame outliers.
        f_scale: The size of residual at which such a loss starts to give way.
        solver: "direct" factors the Jacobian; "cg" needs only products with it, and memory linear
            in the problem's size. "auto" is direct up to 256 variables and 2**25 entries.
        gtol: Stop when the projected gradient's 2-norm is at most this. By default the solve goes
            as far as the dtype allows.
        ftarget: Stop as soon as the cost is at most this.
        maxiter: The most steps, by default as for `minimize`.
        maxfev: The most evaluations.
        multistart: The leading axis of `x0` runs over starts, and the result gets that axis too.
            `args_axes`, `lanes`, `mesh` and `checkpoint` then work as in `multistart`.
        progress: Show a progress bar on standard error.
        jac: ``jac(x, *args)``, with a row for each residual. By default JAX's derivative or, if it
            cannot trace `residuals`, finite differences.
        jit: As for `minimize`. "cg" is always compiled whole.
        **scipy: SciPy's other keywords, such as ``fun``, ``ftol``, ``xtol`` and ``max_nfev``.

    >>> import jax.numpy as jnp
    >>> import jaxcg
    >>> fit = jaxcg.least_squares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1.0])
    >>> bool(fit.success), fit.x.round(6).tolist()
    (True, [1.0, 1.0])
    """
    residuals = keywords.either("least_squares", "residuals", residuals, "fun", scipy)
    if not callable(residuals):
        raise TypeError(f"residuals must be a function, not {type(residuals).__name__}.")
    if x0 is None:
        raise TypeError("least_squares() is missing its start, x0.")
    named = scipy.pop("kwargs", None)
    residuals = functools.partial(residuals, **named) if named else residuals
    args, jac = keywords.args_and_jac(residuals, args, jac)
    if (jac := keywords.check_jac(jac)) and named:
        jac = functools.partial(jac, **named)
    given = keywords.read("least_squares", scipy, maxfev)
    solver = given.solver or solver
    check_solver(solver)
    f_scale = None if losses.check(loss) == "linear" else losses.check_scale(f_scale)
    thresholds = (gtol, ftarget, maxiter, given.maxfev)
    problem = _Problem(residuals, jac, as_bounds(bounds), loss, f_scale, thresholds, solver, given)
    sweep = {"args_axes": args_axes, "lanes": lanes, "mesh": mesh, "checkpoint": checkpoint}
    result: LeastSquaresResult
    if multistart:
        result = engine.run(
            _solve_whole, problem.softened, Options(), as_start(x0), args, thresholds,
            *problem.settings, bounds=problem.bounds, progress=progress, **sweep,
        )  # fmt: skip
        rounding.warn_of(result, args=args)
    else:
        refuse_batch_options(sweep, "Pass multistart=True, with a leading axis of starts in x0")
        x0 = as_start(x0)
        residuals = fidelity.as_written(residuals, x0, args, problem.bounds, jit)
        result = _one(problem._replace(residuals=residuals), x0, args, bool(progress), jit)
    if given.verbose:
        print(result)
    return result


class _Problem(NamedTuple):
    """The checked arguments of `least_squares`, but for the start and the data."""

    residuals: Callable[..., Any]
    jac: Callable[..., Any] | None
    bounds: Any
    loss: str
    f_scale: Any
    thresholds: tuple[Any, ...]
    solver: str
    scipy: keywords.Keywords

    @property
    def raw(self) -> Callable[..., Any]:
        return keywords.with_jac(self.residuals, self.jac)

    @property
    def softened(self) -> Callable[..., Any]:
        """The residuals whose plain cost is the robust one."""
        raw = self.raw
        if self.loss == "linear":
            return raw
        return lambda x, *args: _soften(self.loss, raw(x, *args), self.f_scale)

    @property
    def settings(self) -> tuple[Any, ...]:
        return self.solver, *filter(None, [self.scipy.slack])


def _one(
    problem: _Problem, x0: Any, args: Any, progress: bool, jit: bool | None
) -> LeastSquaresResult:
    now = untraced.capture(problem.softened, Options(progress=progress), x0, args, jit)
    if now is None:
        return _in_python(problem, x0, args, progress)
    limits = call.limits(*problem.thresholds)._replace(bounds=check_bounds(problem.bounds, x0))

    def in_steps() -> tuple[LeastSquaresResult, int] | None:
        start = on_host(x0)
        space = Space.flat(start)
        if jit is None and not plain.gains(space.size, 1):
            return None
        program = Program.of(now, space)
        sizes = space.size, program.count
        if not is_direct(problem.solver, *sizes) or (jit is None and not plain.gains(*sizes)):
            return None
        ending = plain.solve(
            program.source(now.args), space, space.pack(start), limits,
            slack=problem.scipy.slack, progress=progress, may_compile=jit is None,
        )  # fmt: skip
        return _report(ending.found, ending.fault), ending.steps

    result: LeastSquaresResult = call.run(
        _solve_whole, now, x0, limits, None, *problem.settings, jit=jit, in_steps=in_steps
    )
    rounding.warn_of(result, jax.tree.leaves(now.args), args=args)
    raw = (
        now
        if problem.loss == "linear"
        else call.capture(problem.raw, Options(), x0, args, as_given=True)
    )
    return result._with_source(functools.partial(_look, raw, result.x, jax.enable_x64.value))


def _look(now: call.Call, x: Any, x64: bool, name: str) -> Any:
    with jax.enable_x64(x64):
        space = Space.flat(x)
        program, operands = Program.of(now, space), (space.pack(x), *jax.tree.leaves(now.args))
        return program.values(*operands) if name == "fun" else program.reading(*operands)[:-1].T


def _in_python(problem: _Problem, x0: Any, args: Any, progress: bool) -> LeastSquaresResult:
    if problem.solver == "cg":
        raise ValueError(
            "JAX cannot trace the residuals, and solver='cg' needs its products with their "
            "Jacobian. Write them with jax.numpy, or drop solver."
        )
    space, x = untraced.flatten(x0)
    bounds = untraced.bounds(problem.bounds, space)
    limits = check_limits(*problem.thresholds)._replace(bounds=bounds)
    step = problem.scipy.step
    raw, image = sources.in_python(problem.residuals, problem.jac, args, space, x, bounds, step)
    source = raw
    if problem.loss != "linear":
        soften = functools.partial(_soften, problem.loss)
        source = sources.through(raw, image, len(x), soften, (problem.f_scale,))
    found, _, fault = plain.solve(
        source, space, x, limits, slack=problem.scipy.slack, progress=progress
    )
    result, rows = _report(found, fault), raw.read(space.pack(found.x))
    result._remark = untraced.remark(problem.jac is not None)
    return result._with_source({"fun": rows[-1], "jac": rows[:-1].T}.get)


def refuse_batch_options(options: dict[str, Any], remedy: str) -> None:
    """Refuse any of these options that is given for a single fit."""
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} is for a batch of problems. {remedy}, or drop {name}.")


def as_bounds(bounds: Any) -> Any:
    """SciPy's fitters take ``(lower, upper)``, and not a pair for each variable."""
    if bounds is None or isinstance(bounds, Bounds) or hasattr(bounds, "lb"):
        return bounds
    is_array = isinstance(bounds, np.ndarray | jax.Array) and bounds.ndim > 0
    if not ((isinstance(bounds, tuple | list) or is_array) and len(bounds) == 2):
        raise TypeError(
            "bounds must be jaxcg.Bounds(lower, upper) or a pair (lower, upper), each a number or "
            "one for every variable. A list of (low, high) pairs is for minimize."
        )
    if type(bounds) is list and all(
        type(pair) is tuple and np.shape(pair) == (2,) for pair in bounds
    ):
        _refuse_ambiguous(np.array(bounds, object))
    return Bounds(*bounds)


def _refuse_ambiguous(pairs: np.ndarray) -> None:
    """Two pairs that `minimize` would read one way and SciPy's fitters another."""
    if not all(isinstance(end, numbers.Real) for end in pairs.flat) or pairs[0, 1] == pairs[1, 0]:
        return
    if np.all(pairs[0] <= pairs[1]) and np.all(pairs[:, 0] <= pairs[:, 1]):
        raise ValueError(
            "bounds could be (lower, upper), or a (low, high) pair for each of two variables. Pass "
            f"jaxcg.Bounds({pairs[0].tolist()}, {pairs[1].tolist()}) for the first, or "
            f"jaxcg.Bounds({pairs[:, 0].tolist()}, {pairs[:, 1].tolist()}) for the second."
        )


def _soften(loss: str, returned: Any, f_scale: Any) -> Any:
    return [losses.soften(loss, leaf, f_scale) for leaf in as_arrays(returned)]


def _solve_whole(
    fun: Any,
    options: Options,
    x0: Any,
    args: Any,
    limits: Limits,
    lanes: Any,
    solver: str,
    slack: Slack | None = None,
) -> LeastSquaresResult:
    with tree.mesh_of(x0):
        settings = {"lanes": lanes, "progress": options.progress, "slack": slack}
        return _report(whole.solve(lambda x: fun(x, *args), x0, limits, solver, **settings))


def _report(found: Found, fault: tuple[int, int] | None = None) -> LeastSquaresResult:
    fields = found.x, found.cost, found.status, found.nit, found.nfev, found.active
    cause = fault and "The derivative of residual {} in x[{}] is not finite.".format(*fault)
    return LeastSquaresResult(*fields, found.grad, found.grad_norm, _cause=cause or "")

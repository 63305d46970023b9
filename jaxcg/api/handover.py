"""The methods that take no derivatives. SciPy runs them, and its result is put in our terms."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg.driver import stepwise
from jaxcg.driver.task import Task
from jaxcg.inputs import constraints as forms
from jaxcg.inputs.bounds import Bounds
from jaxcg.inputs.callbacks import InPython
from jaxcg.inputs.limits import check_limits
from jaxcg.inputs.options import Iterate, Options, check
from jaxcg.inputs.space import in_float64
from jaxcg.oracle import objective
from jaxcg.oracle.function import Function
from jaxcg.oracle.python import Site
from jaxcg.results import printing
from jaxcg.results.minimum import Result
from jaxcg.results.outcome import STATIC
from jaxcg.results.status import MESSAGES, Status


class _Method(NamedTuple):
    """One of SciPy's.

    Attributes:
        options: Its names for those of our limits that it has.
        statuses: Ours for its own. Any other failure is a stall.
    """

    options: Mapping[str, str]
    statuses: Mapping[int, Status]
    takes_constraints: bool = False


_COUNTS = {"maxiter": "maxiter", "maxfev": "maxfev"}
_UNCONSTRAINED = _Method(_COUNTS, {1: Status.MAX_EVALUATIONS, 2: Status.MAX_ITERATIONS})
_METHODS = {
    "nelder-mead": _UNCONSTRAINED,
    "powell": _UNCONSTRAINED,
    "cobyla": _Method(
        {"maxiter": "maxiter", "maxfev": "maxiter", "ftarget": "f_target"},
        {
            0: Status.INFEASIBLE,  # as a failure
            1: Status.TARGET_REACHED,
            3: Status.MAX_EVALUATIONS,
            20: Status.MAX_ITERATIONS,
        },
        takes_constraints=True,
    ),
    "cobyqa": _Method(
        _COUNTS | {"ftarget": "f_target"},
        {
            **dict.fromkeys((-1, 0, 2), Status.INFEASIBLE),  # as failures
            1: Status.TARGET_REACHED,
            5: Status.MAX_EVALUATIONS,
            6: Status.MAX_ITERATIONS,
        },
        takes_constraints=True,
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(repr=False, eq=False)
class HandedResult(Result):
    """A `Result` with SciPy's message and further fields. Its ``jac`` and ``grad_norm`` are NaN."""

    _message: str = dataclasses.field(default="", metadata=STATIC, kw_only=True)

    def _explain(self, status: int) -> str:
        return self._message

    def _lines(self) -> list[str]:
        lines = [line for line in super()._lines() if not line.startswith("grad_norm")]
        if self.violation is None:
            return lines
        return [*lines, *printing.table({"violation": printing.number(self.violation, ".3g")})]


def takes(method: object) -> bool:
    """Whether this names a method that is handed over."""
    return isinstance(method, str) and method.lower() in _METHODS


def minimize(task: Task, constraints: Any, options: Mapping[str, Any], **theirs: Any) -> Result:
    """The result of SciPy's `minimize`. `constraints` and `theirs` are as the user gave them."""
    # Not by its public name, which a program may have bound to our `minimize`.
    from scipy.optimize._minimize import minimize

    name, bounds = task.options.method, task.limits.bounds
    method = _METHODS[name.lower()]
    _check(task, method)
    # With a vector, SciPy's forms go to it as they are, and it can exploit a linear constraint.
    is_vector = isinstance(task.x0, np.ndarray | jax.Array) and task.x0.ndim == 1
    is_vector = is_vector and not np.iscomplexobj(task.x0)
    is_theirs = is_vector and not isinstance(bounds, Bounds)
    if is_theirs and not (bounds is None or hasattr(bounds, "lb")):
        bounds = [tuple(pair) for pair in bounds] or None
    site = stepwise.site_of(task._replace(limits=task.limits._replace(bounds=bounds)))
    if not (is_theirs or bounds is None):
        bounds = list(zip(*site.box, strict=True))
    fun = _Objective(task.functions[0], site)
    watch = task.options.callback and _Watch(InPython(task.options.callback), fun, site)
    found = minimize(
        fun,
        in_float64(task.x0)[1],
        method=name,
        bounds=bounds,
        constraints=_constraints(task, site, constraints, is_vector),
        callback=watch,
        options=_options(task, method, options),
        **theirs,
    )
    status, message = _verdict(found, method, fun.is_ever_finite, bool(watch and watch.has_stopped))
    x, space = np.ravel(found.x), site.space
    aux = fun.evaluate(x)[1] if task.functions[0].has_aux else None
    counts: Any = np.int32([status, found.get("nit", found.nfev), fun.calls, 0])
    result = HandedResult(
        x=space.unpack(x),
        fun=np.float64(found.fun if fun.is_ever_finite else math.nan),  # type: ignore[arg-type]
        jac=space.unpack(np.full_like(x, math.nan)),
        grad_norm=np.float64(math.nan),  # type: ignore[arg-type]
        status=counts[0],
        nit=counts[1],
        nfev=counts[2],
        nrestart=counts[3],
        nfallback=counts[3],
        aux=aux,
        active=None if bounds is None else space.unpack_flags(site.box.active(x)),
        violation=np.float64(found.maxcv) if len(task.functions) > 1 else None,  # type: ignore[arg-type]
        _njev=counts[3],
        _message=message,
        _remark=f"{name} takes no derivatives, so the solve was handed to SciPy.",
    )
    vars(result).update({key: value for key, value in found.items() if key not in result})
    return result


def _check(task: Task, method: _Method) -> None:
    name = task.options.method
    if not task.is_plain:
        raise ValueError(
            f"method={name!r} takes no derivatives, and is handed to SciPy, which runs only in a "
            "plain call: not under jit, vmap or grad, nor with jit=True. If the function is "
            "smooth, leave out method."
        )
    if len(task.functions) > 1 and not method.takes_constraints:
        raise ValueError(
            f"method={name!r} would ignore the constraints. Use 'COBYQA' or 'COBYLA' or, if the "
            "functions are smooth, leave out method."
        )
    check(task.options._replace(method="auto"))
    given, usual = task.options._asdict() | task.limits._asdict(), Options._field_defaults
    for key, value in given.items():
        is_used = key in ("method", "callback", "bounds", *method.options)
        if not (is_used or value is None or value == usual.get(key)):
            raise ValueError(f"method={name!r} is handed to SciPy, and has no {key}. Leave it out.")


def _options(task: Task, method: _Method, options: Mapping[str, Any]) -> dict[str, Any]:
    """SciPy's, with our limits among them."""
    merged, limits = dict(options), check_limits(task.limits)
    for ours, theirs in method.options.items():
        if getattr(task.limits, ours) is not None:
            if merged.get(theirs) is not None:
                raise TypeError(f"Both {ours}= and options[{theirs!r}] are given. Keep one.")
            merged[theirs] = getattr(limits, ours)
    return merged


def _constraints(task: Task, site: Site, given: Any, is_vector: bool) -> list[Any]:
    """Each in one of SciPy's forms, as a function of the flat x."""
    from scipy.optimize import NonlinearConstraint

    def converted(function: Function) -> Any:
        limited = site.caller(function.fun)
        _, *sides = np.broadcast_arrays(*limited(site.x0))
        return NonlinearConstraint(lambda x: np.ravel(limited(x).values), *map(np.ravel, sides))

    several = given if isinstance(given, list | tuple) else [given] * (given is not None)
    return [
        one if is_vector and not isinstance(one, forms.Constraint) else converted(function)
        for one, function in zip(several, task.functions[1:], strict=True)
    ]


class _Objective:
    """The value at a flat x."""

    def __init__(self, function: Function, site: Site) -> None:
        self._function, self._caller = function, site.caller(function.fun)
        self.is_ever_finite = False

    @property
    def calls(self) -> int:
        return self._caller.calls

    def __call__(self, x: np.ndarray) -> float:
        value = float(self.evaluate(x)[0])
        self.is_ever_finite |= math.isfinite(value)
        return value

    def evaluate(self, x: np.ndarray) -> tuple[Any, Any]:
        """The value and aux."""
        returned = self._caller(x)
        if self._function.jac is True:
            returned = objective.without_grad(returned)[0]
        return objective.value_and_aux(returned, self._function.has_aux, np)


@dataclasses.dataclass
class _Watch:
    """One of our callbacks as one of SciPy's."""

    callback: Callable[[Iterate], Any]
    fun: _Objective
    site: Site
    nit: int = 0
    has_stopped: bool = False

    def __call__(self, intermediate_result: Any) -> None:
        self.nit += 1
        x, value = self.site.space.unpack(intermediate_result.x), intermediate_result.fun
        if self.callback(Iterate(x, value, None, math.nan, self.nit, self.fun.calls, None)):  # type: ignore[arg-type]
            self.has_stopped = True
            raise StopIteration


def _verdict(
    found: Any, method: _Method, is_ever_finite: bool, has_stopped: bool
) -> tuple[Status, str]:
    """The status and the message. SciPy may report a success at a value that is not finite."""
    if not is_ever_finite:
        return Status.NON_FINITE_START, "No value was finite. Start inside the objective's domain."
    if found.fun == -math.inf:
        return Status.UNBOUNDED, MESSAGES[Status.UNBOUNDED]
    if has_stopped:
        return Status.CALLBACK, found.message
    status = method.statuses.get(found.status, Status.STALLED)
    if not found.success:
        return Status.INFEASIBLE if status is Status.TARGET_REACHED else status, found.message
    if not np.isfinite([found.fun, *np.ravel(found.x)]).all():
        return Status.STALLED, "Stalled at a point that is not finite, or whose value is not."
    return status if status is Status.TARGET_REACHED else Status.CONVERGED, found.message

"""What a SciPy user passes to `minimize`, in our terms. What cannot be honoured is an error."""

import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg.directions.method import Method
from jaxcg.inputs.options import Iterate
from jaxcg.linesearch import StrongWolfe

DIFFERENCES = ("2-point", "3-point")  # both get central differences
# The defaults of SciPy's gtol, and of the Wolfe constants of its CG and of its BFGS.
GTOL, C1, C2_CG, C2 = 1e-5, 1e-4, 0.4, 0.9

_OWN = ("bfgs", "l-bfgs-b", "cg")
# These are for the same problems as the default method, which stands in for them.
_SERVED = ("slsqp", "trust-constr", "tnc", "newton-cg")
# In these `tol` also limits the last decrease or step, and any one test is enough.
_TOL_IS_FTOL = ("l-bfgs-b", *_SERVED)
_NO_GRADIENT = (
    "takes no derivatives, and every method here does. If the function is smooth, leave out "
    "method: it need not be written with JAX. If it is not, use scipy.optimize.minimize."
)
_NO_HESSIAN = (
    "is for second derivatives, which no method here uses. Leave it out: curvature is learnt from "
    "gradients. A known inverse Hessian can be passed as precondition=."
)
_REFUSED = dict.fromkeys(("nelder-mead", "powell", "cobyla", "cobyqa"), _NO_GRADIENT)
_REFUSED |= dict.fromkeys(("dogleg", "trust-ncg", "trust-exact", "trust-krylov"), _NO_HESSIAN)

_RENAMED = {name: name for name in ("gtol", "norm", "maxiter", "maxfev")} | {"maxfun": "maxfev"}
_DECREASES = ("ftol", "xtol", "xrtol")
_OTHERS = (
    "maxcor",
    "c1",
    "c2",
    "eps",
    "finite_diff_rel_step",
    "workers",
    "disp",
    "iprint",
    "verbose",
)
_REMEDIES = {
    "return_all": "Pass history=k, and read result.history.x.",
    "hess_inv0": "Pass precondition=lambda x, v: hess_inv0 @ v.",
    "maxls": "Leave it out: the line search goes on while it makes progress.",
    "scale": "Leave it out: the units of the variables are measured.",
}


class Steps(NamedTuple):
    """How to take differences. SciPy calls these eps, finite_diff_rel_step and workers."""

    absolute: Any = None
    relative: Any = None
    workers: Any = None

    @property
    def rule(self) -> Callable[[np.ndarray], Any] | None:
        """From x to the steps, if the user has fixed them."""
        if self.absolute is not None:
            return lambda x: self.absolute * np.ones_like(x)
        return None if self.relative is None else lambda x: self.relative * np.maximum(abs(x), 1)


class Translation(NamedTuple):
    """A call in SciPy's words.

    Attributes:
        changes: To the arguments of `minimize`.
        steps: Given if the user asks for differences, or says how to take them.
        displays: Whether to print the result.
        remark: What was served by other means.
    """

    changes: dict[str, Any]
    steps: Steps | None
    displays: bool
    remark: str


def is_used(method: Any, jac: Any, *others: Any) -> bool:
    """Whether a call has a word of SciPy's. `others` are the arguments that only SciPy has."""
    if isinstance(jac, str) or method is None or any(each is not None for each in others):
        return True
    return isinstance(method, str) and method.lower() in (*_OWN, *_SERVED, *_REFUSED)


def translate(given: dict[str, Any], tol: Any, options: Any, hess: Any, hessp: Any) -> Translation:
    """`given` holds the other arguments of `minimize` that SciPy's bear on."""
    method, jac = given["method"] or "auto", given["jac"]
    name = method.lower() if isinstance(method, str) else ""
    if name in _REFUSED:
        raise ValueError(f"method={method!r} {_REFUSED[name]}")
    if hess is not None or hessp is not None:
        raise ValueError(f"{'hess' if hessp is None else 'hessp'} {_NO_HESSIAN}")
    if isinstance(jac, str) and jac not in DIFFERENCES:
        raise ValueError(f"jac={jac!r} is not offered. Leave it out, or pass jac='3-point'.")
    options = _checked(options)
    changes = {"method": "auto" if name in _SERVED else method}
    changes |= {"jac": None} if isinstance(jac, str) else {}
    remarks = [f"The default method stood in for {method}."] if name in _SERVED else []

    def change(ours: str, value: Any, theirs: str) -> None:
        if given[ours] is not None and (ours, given[ours]) != ("norm", 2):
            raise TypeError(f"Both {ours}= and {theirs} are given. Keep one.")
        changes[ours] = value

    for theirs in _RENAMED.keys() & options.keys():
        change(_RENAMED[theirs], options[theirs], f"options[{theirs!r}]")
    if tol is not None and "gtol" not in changes:
        change("gtol", tol, "tol=")
    if "c1" in options or "c2" in options:
        c2 = options.get("c2", C2_CG if name == "cg" else C2)
        change("line_search", StrongWolfe(options.get("c1", C1), c2), "options['c1'] or ['c2']")
    if "maxcor" in options:
        if name not in ("auto", "l-bfgs-b"):
            raise ValueError("options['maxcor'] is for method='L-BFGS-B'. Leave out either.")
        changes["method"] = Method(memory=options["maxcor"])

    # SciPy stops once a step gains little. The default test goes on until none could gain anything,
    # so it meets any such tolerance. Beside one, only a loose gtol has a use: to stop early.
    is_bounded = name == "auto" and given["is_bounded"]
    decrease = options.get("ftol", tol if name in _TOL_IS_FTOL or is_bounded else None)
    gtol = changes.get("gtol", given["gtol"])
    if decrease or any(options.get(key) for key in _DECREASES):
        if gtol is None or ("gtol" in changes and _is_tight(gtol)):
            changes["gtol"] = None
            remarks.append("In place of ftol or xtol, it ran until no decrease was left.")
        else:
            remarks.append("gtol took the place of ftol or xtol.")

    steps = Steps(*map(options.get, ("eps", "finite_diff_rel_step", "workers")))
    differences = isinstance(jac, str) or (not jac and any(each is not None for each in steps))
    displays = any(options.get(key, 0) > 0 for key in ("disp", "iprint", "verbose"))
    return Translation(changes, steps if differences else None, displays, " ".join(remarks))


def _is_tight(gtol: Any) -> bool:
    return isinstance(gtol, numbers.Real) and 0 <= float(gtol) <= GTOL


def _checked(options: Any) -> dict[str, Any]:
    """Those that are set."""
    if not isinstance(options, Mapping | None):
        raise TypeError(f"options must be None or a dict, not {type(options).__name__}.")
    known = (*_RENAMED, *_DECREASES, *_OTHERS)
    options = {k: v for k, v in (options or {}).items() if v is not None and v is not False}
    for key in options:
        if key not in known:
            remedy = _REMEDIES.get(key, f"Leave it out. The options are: {', '.join(known)}.")
            raise ValueError(f"options[{key!r}] cannot be honoured. {remedy}")
    return options


def start(x0: Any) -> Any:
    """A number, a tuple of them or a pandas column is a vector to SciPy."""
    entries = x0 if type(x0) is tuple else [x0]
    if all(isinstance(entry, numbers.Number) for entry in entries):
        return list(entries)
    return x0.to_numpy() if hasattr(x0, "to_numpy") else x0


def parameters(callback: Any) -> list[str]:
    """The names of a callback's parameters, by which SciPy tells what it wants."""
    try:
        return list(inspect.signature(callback).parameters)
    except (TypeError, ValueError):  # None, or a built-in that has no signature
        return []


def is_for_scipy(callback: Any) -> bool:
    """Whether a callback shows that it is meant to be called from Python."""
    names = parameters(callback)
    return inspect.isbuiltin(callback) or names in (["xk"], ["intermediate_result"])


def in_python(callback: Callable[..., Any]) -> "InPython":
    """A callback of either kind as one of ours. It may stop by True or by StopIteration."""
    return callback if type(callback) is InPython else InPython(callback)


class InPython:
    """A callback that is never to be traced."""

    def __init__(self, callback: Callable[..., Any]) -> None:
        self._callback = callback
        self._wants_result = parameters(callback) == ["intermediate_result"]

    def __call__(self, iterate: Iterate) -> Any:
        try:
            if self._wants_result:
                from scipy.optimize import OptimizeResult

                returned = self._callback(intermediate_result=OptimizeResult(iterate._asdict()))
            else:
                is_array = isinstance(iterate.x, np.ndarray | jax.Array)
                returned = self._callback(_Point.of(iterate) if is_array else iterate)
        except StopIteration:
            return True
        return getattr(returned, "dtype", type(returned)) == np.dtype(bool) and returned


class _Point(np.ndarray):
    """SciPy's ``xk``, which also has the fields of an `Iterate`."""

    @classmethod
    def of(cls, iterate: Iterate) -> "_Point":
        point: _Point = np.array(iterate.x).view(cls)
        vars(point).update(iterate._asdict())
        return point

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))

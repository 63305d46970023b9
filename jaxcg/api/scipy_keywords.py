"""SciPy's keywords, in our terms. Each is honoured, or refused with its remedy."""

import contextlib
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.directions.method import Method
from jaxcg.inputs.callbacks import InPython, parameters
from jaxcg.inputs.limits import Limits, Slack
from jaxcg.inputs.options import Iterate
from jaxcg.linesearch import StrongWolfe
from jaxcg.oracle.differences import Steps

# Both names for differences get central ones. A complex step is exact, as JAX's derivative is.
DIFFERENCES, EXACT = ("2-point", "3-point"), "cs"
# The defaults of SciPy's gtol, and of the Wolfe constants of its CG and of its BFGS.
GTOL, C1, C2_CG, C2 = 1e-5, 1e-4, 0.4, 0.9

_OWN = ("bfgs", "l-bfgs-b", "cg")
# These are for the same problems as the default method, which stands in for them.
_TRUST_REGIONS = ("dogleg", "trust-ncg", "trust-exact", "trust-krylov")
_SERVED = ("slsqp", "trust-constr", "tnc", "newton-cg", *_TRUST_REGIONS)
# In these `tol` also limits the last decrease or step, and any one test is enough.
_TOL_IS_FTOL = ("l-bfgs-b", "slsqp", "trust-constr", "tnc", "newton-cg")

_RENAMED = {name: name for name in ("gtol", "norm", "maxiter", "maxfev")} | {"maxfun": "maxfev"}
_DECREASES = ("ftol", "xtol", "xrtol", "barrier_tol")
_STEPS = ("eps", "finite_diff_rel_step", "workers")
_DISPLAYS = ("disp", "iprint", "verbose")
_OTHERS = ("maxcor", "c1", "c2", "hess_inv0", "return_all", *_STEPS, *_DISPLAYS)
# These tune the inside of one of SciPy's methods, and say nothing of the answer that is wanted.
_NEEDLESS = (
    *("maxls", "scale", "offset", "rescale", "maxCGit", "stepmx", "accuracy", "minfev", "eta"),
    *("initial_trust_radius", "max_trust_radius", "inexact", "subproblem_maxiter"),
    *("initial_tr_radius", "initial_constr_penalty", "initial_barrier_parameter"),
    *("initial_barrier_tolerance", "factorization_method", "sparse_jacobian"),
)

# One Levenberg-Marquardt method, which takes bounds, serves all of these.
_FIT_METHODS = (None, "lm", "trf", "dogbox")
# By default a large problem gets an iterative solver, if JAX can trace it.
_SOLVERS = {None: None, "exact": "direct", "lsmr": None}
# The trust region adapts by itself, and the sparsity is read from the trace, if there is one.
_FIT_NEEDLESS = ("tr_options", "factor", "diag", "jac_sparsity")
_FIT_REMEDIES = {
    "Dfun": "Pass it as jac.",
    "col_deriv": "Let jac return a row for each residual.",
    "args": "Bind them to the model with functools.partial.",
}

# One method serves all of these.
_ROOT_METHODS = (
    *("hybr", "lm", "broyden1", "broyden2", "anderson", "linearmixing", "diagbroyden"),
    *("excitingmixing", "krylov", "df-sane"),
)
# Our names for SciPy's options.
_ROOT_OPTIONS = {"tol": "xtol", "ftarget": "fatol", "maxiter": "maxiter", "maxfev": "maxfev"}


_NO_STEPS = Steps()


class Keywords(NamedTuple):
    """What SciPy's keywords come to.

    Attributes:
        changes: To our own arguments, by name.
        steps: Given if the user asks for differences, or says how to take them.
        displays: Whether to print the result.
        remark: What was served by other means.
    """

    changes: dict[str, Any]
    steps: Steps | None = None
    displays: bool = False
    remark: str = ""


def read_jac(jac: Any, steps: Steps = _NO_STEPS) -> tuple[Any, Steps | None]:
    """`jac` unless it is a name, and the steps if it is to be replaced by differences."""
    if jac is None and steps is _NO_STEPS:
        return None, None
    if isinstance(jac, str) and jac not in (*DIFFERENCES, EXACT):
        raise ValueError(f"jac must be a function, '2-point', '3-point' or 'cs', not {jac!r}.")
    if not (isinstance(jac, str | bool | None) or callable(jac)):
        raise TypeError(
            f"jac must be None (for JAX's derivative), a function or True, not {jac!r}."
        )
    is_asked = jac in DIFFERENCES or (not jac and any(each is not None for each in steps))
    return None if isinstance(jac, str) else jac or None, steps if is_asked else None


def either(caller: str, name: str, value: Any, alias: str, given: dict[str, Any]) -> Any:
    """An argument that SciPy calls `alias`."""
    other = given.pop(alias, None)
    if value is not None and other is not None:
        raise TypeError(f"{caller}() got both {name} and {alias}, which are the same. Drop one.")
    return value if other is None else other


def is_used(method: Any, *others: Any) -> bool:
    """Whether a call has a word of SciPy's. `others` are the arguments that only SciPy has."""
    if method is None or any(each is not None for each in others):
        return True
    return isinstance(method, str) and method.lower() in (*_OWN, *_SERVED)


def for_minimize(given: dict[str, Any], tol: Any, options: Any, hess: Any, hessp: Any) -> Keywords:
    """`given` holds the other arguments of `minimize` that SciPy's bear on."""
    method, jac = given["method"] or "auto", given["jac"]
    name = method.lower() if isinstance(method, str) else ""
    options = _checked(options)
    changes = {"method": "auto" if name in _SERVED else method}
    remarks = [f"The default method stood in for {method}."] if name in _SERVED else []
    needless = [key for key, value in (("hess", hess), ("hessp", hessp)) if value is not None]
    if needless := needless + [key for key in options if key in _NEEDLESS]:
        remarks.append(f"{', '.join(needless)} {'were' if needless[1:] else 'was'} not needed.")

    def change(ours: str, value: Any, theirs: str) -> None:
        if given[ours] is not None and (ours, given[ours]) != ("norm", 2):
            raise TypeError(f"Both {ours}= and {theirs} are given. Keep one.")
        changes[ours] = value

    for theirs in _RENAMED.keys() & options.keys():
        value = options[theirs]
        if theirs.startswith("max") and isinstance(value, float):  # such as n / 2
            value = np.ceil(value)
        change(_RENAMED[theirs], value, f"options[{theirs!r}]")
    if tol is not None and "gtol" not in changes:
        change("gtol", tol, "tol=")
    if "c1" in options or "c2" in options:
        c2 = options.get("c2", C2_CG if name == "cg" else C2)
        change("line_search", StrongWolfe(options.get("c1", C1), c2), "options['c1'] or ['c2']")
    if "maxcor" in options:
        if name not in ("auto", "l-bfgs-b"):
            raise ValueError("options['maxcor'] is for method='L-BFGS-B'. Leave out either.")
        changes["method"] = Method(memory=options["maxcor"])
    if "hess_inv0" in options:
        change("precondition", _product_with(options["hess_inv0"]), "options['hess_inv0']")
    if name == "trust-constr" and len(parameters(given["callback"])) == 2:
        changes["callback"] = functools.partial(_with_state, given["callback"])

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

    steps = Steps(*map(options.get, _STEPS))
    changes["jac"], asked = read_jac(jac, steps)
    displays = any(options.get(key, 0) > 0 for key in _DISPLAYS)
    return Keywords(changes, asked, displays, " ".join(remarks))


def _is_tight(gtol: Any) -> bool:
    return isinstance(gtol, numbers.Real) and 0 <= float(gtol) <= GTOL


def _product_with(matrix: Any) -> Callable[..., Any]:
    matrix = np.asarray(matrix, float)
    if matrix.ndim != 2 or len(set(matrix.shape)) > 1 or not np.linalg.eigvalsh(matrix)[0] > 0:
        raise ValueError("options['hess_inv0'] must be a positive definite matrix.")
    return lambda x, v, *args: jnp.matmul(matrix.astype(v.dtype), v, precision="highest")


def _with_state(callback: Callable[..., Any], intermediate_result: Any) -> Any:
    return callback(np.array(intermediate_result.x), intermediate_result)


def as_dict(options: Any) -> dict[str, Any]:
    """SciPy's `options`."""
    if not isinstance(options, Mapping | None):
        raise TypeError(f"options must be None or a dict, not {type(options).__name__}.")
    return dict(options or {})


def _checked(options: Any) -> dict[str, Any]:
    """Those that are set."""
    known = (*_RENAMED, *_DECREASES, *_OTHERS)
    options = {k: v for k, v in as_dict(options).items() if v is not None and v is not False}
    for key in options:
        if key not in (*known, *_NEEDLESS):
            raise ValueError(
                f"options[{key!r}] cannot be honoured. Leave it out. The options are: "
                f"{', '.join(known)}."
            )
    return options


class Path:
    """A callback that keeps the iterates, for SciPy's ``return_all``, and then calls the user's."""

    def __init__(self, x0: Any, callback: Callable[..., Any] | None) -> None:
        self.points, self._callback = [x0], callback and InPython(callback)

    def __call__(self, iterate: Iterate) -> Any:
        self.points.append(iterate.x)
        return self._callback and self._callback(iterate)


def start(x0: Any) -> Any:
    """A number, a tuple of them or a pandas column is a vector to SciPy."""
    entries = x0 if type(x0) is tuple else [x0]
    if all(isinstance(entry, numbers.Number) for entry in entries):
        return list(entries)
    return x0.to_numpy() if hasattr(x0, "to_numpy") else x0


def for_fit(caller: str, given: dict[str, Any], maxfev: Any, jac: Any) -> Keywords:
    """Take up all of `given`. The changes are to maxfev, jac, solver and slack."""
    if (method := given.pop("method", None)) not in _FIT_METHODS:
        raise ValueError(f"method must be 'lm', 'trf' or 'dogbox', not {method!r}.")
    if (solver := given.pop("tr_solver", None)) not in _SOLVERS:
        raise ValueError(f"tr_solver must be None, 'exact' or 'lsmr', not {solver!r}.")
    if (verbose := given.pop("verbose", 0)) not in (0, 1, 2):
        raise ValueError(f"verbose must be 0, 1 or 2, not {verbose!r}.")
    _check_scale(given.pop("x_scale", None))
    ftol, xtol, gtol, epsfcn = (
        _tolerance(given, key) for key in ("ftol", "xtol", "gtol", "epsfcn")
    )
    ftol = max(ftol, gtol**2)  # MINPACK's gtol limits a cosine, whose square is a share of the cost
    step = given.pop("diff_step", math.sqrt(epsfcn) or None)
    if jac is True:
        raise ValueError("jac must be a function, '2-point', '3-point' or 'cs', not True.")
    jac, steps = read_jac(jac, Steps(None, step, given.pop("workers", None)))
    maxfev = either(caller, "maxfev", maxfev, "max_nfev", given)
    for name in _FIT_NEEDLESS:
        given.pop(name, None)
    for name, value in given.items():
        if name not in _FIT_REMEDIES:
            raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}")
        if not (value is None or (isinstance(value, dict | tuple | int) and not value)):
            raise TypeError(f"{caller} cannot honour SciPy's {name}. {_FIT_REMEDIES[name]}")
    slack = Slack(ftol, xtol) if ftol or xtol else None
    changes = {"maxfev": maxfev, "jac": jac, "solver": _SOLVERS[solver], "slack": slack}
    return Keywords(changes, steps, bool(verbose))


def _tolerance(given: dict[str, Any], name: str) -> float:
    value = given.pop(name, None)
    if not (value is None or (isinstance(value, numbers.Real) and float(value) >= 0)):
        raise ValueError(f"{name} must be None or a plain number of at least 0, not {value!r}.")
    return float(value or 0)


def _check_scale(scale: Any) -> None:
    """No change of a variable's unit alters the iterates, so every scale is honoured as it is."""
    if scale is None or (isinstance(scale, str) and scale == "jac"):
        return
    values = np.asarray(scale)
    if not (values.dtype.kind in "iuf" and np.all((values > 0) & (values < math.inf))):
        raise ValueError(f"x_scale must be 'jac' or positive numbers, not {scale!r}.")


def args_and_jac(fun: Callable[..., Any], args: Any, jac: Any, is_theirs: bool) -> tuple[Any, Any]:
    """SciPy's third argument is `jac`, and it spreads a list of `args` over several arguments.

    Here either is one argument of `fun`, unless `fun` cannot take one, or need not in a call that
    `is_theirs` by its other keywords.
    """
    may_be_jac = jac is None and (callable(args) or isinstance(args, str))
    if not (may_be_jac or type(args) is list):
        return args, jac
    with contextlib.suppress(TypeError, ValueError):
        if may_be_jac and is_theirs and inspect.signature(fun).bind(None):
            return (), args
    try:
        inspect.signature(fun).bind(None, args)
    except TypeError as error:
        if may_be_jac:
            return (), args
        raise TypeError(
            "args is a list, which counts as one argument, but the function cannot be called so: "
            f"{error}. To pass each entry as an argument, make args a tuple."
        ) from None
    except ValueError:  # a built-in that has no signature
        pass
    return args, jac


def for_root(method: Any, options: Any, jac: Any, callback: Any, **own: Any) -> Keywords:
    """The changes are to jac, callback and the limits, whose gtol holds tol."""
    if not (method is None or (isinstance(method, str) and method.lower() in _ROOT_METHODS)):
        raise ValueError(f"method must be None or one of SciPy's, such as 'hybr', not {method!r}.")
    # Zero, like False and None, is how SciPy asks for an option's default.
    left = {name: value for name, value in (options or {}).items() if np.any(value)}
    tol, *rest = (
        either("root", name, own[name], alias, left) for name, alias in _ROOT_OPTIONS.items()
    )
    if left:
        raise ValueError(
            f"root takes the options {', '.join(_ROOT_OPTIONS.values())}, and adapts the rest by "
            f"itself. Drop {', '.join(left)}."
        )
    if not (isinstance(tol, jax.Array | None) or (isinstance(tol, numbers.Real) and tol >= 0)):  # type: ignore[operator]
        raise ValueError(f"tol must be None or a number of at least 0, not {tol!r}.")
    jac, steps = read_jac(jac)
    if len(parameters(callback)) == 2:
        callback = functools.partial(_with_residuals, callback)
    limits = Limits(0.0 if tol is None else tol, *rest)
    return Keywords({"jac": jac, "callback": callback, "limits": limits}, steps)


def _with_residuals(callback: Callable[..., Any], iterate: Iterate) -> Any:
    return callback(iterate.x, iterate.jac)

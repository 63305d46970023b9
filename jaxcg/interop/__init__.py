"""jaxcg's methods behind the interfaces of optax and SciPy, which load only when asked for."""

from typing import TYPE_CHECKING, Any

from jaxcg.directions.method import Method
from jaxcg.directions.products import Rule
from jaxcg.inputs.options import Options, check
from jaxcg.linesearch import LineSearch

if TYPE_CHECKING:
    from collections.abc import Callable

    import optax

__all__ = ["as_optax", "as_scipy"]


def as_optax(
    method: str | Method | Rule = "auto",
    *,
    line_search: LineSearch | None = None,
    bounds: Any = None,
) -> "optax.GradientTransformationExtraArgs":
    """An optax optimiser to use in place of ``optax.lbfgs()``.

    Each ``update(grad, state, params, value=value, grad=grad, value_fn=fun, **keywords)`` makes one
    iteration, line search included, and passes the keywords on to `fun`. The state has the fields
    ``count``, ``value`` and ``grad``, so `optax.value_and_grad_from_state` works on it.

    The direction comes from the gradient of `fun` itself, so a transformation that comes earlier
    in an `optax.chain` has no effect. If the parameters or `fun` change between updates, the stored
    curvature is kept. Updates stay finite, and a complex gradient may be conjugated or not.

    Args:
        method: A name, a `Method`, or a rule function.
        line_search: By default the method's own.
        bounds: As for `minimize`. `optax.apply_updates` then lands inside them.

    >>> import jax.numpy as jnp
    >>> import jaxcg
    >>> import optax
    >>> def fun(x):
    ...     return jnp.sum(jnp.cosh(x - 3))
    >>> solver, params = jaxcg.as_optax(), jnp.zeros(2)
    >>> state = solver.init(params)
    >>> for _ in range(15):
    ...     value, grad = optax.value_and_grad_from_state(fun)(params, state=state)
    ...     updates, state = solver.update(
    ...         grad, state, params, value=value, grad=grad, value_fn=fun
    ...     )
    ...     params = optax.apply_updates(params, updates)
    >>> params.round(6).tolist()
    [3.0, 3.0]
    """
    from jaxcg.interop import for_optax

    return for_optax.transformation(check(Options(method, line_search)), bounds)


def as_scipy(
    method: str | Method | Rule = "auto", *, line_search: LineSearch | None = None
) -> "Callable[..., Any]":
    """A ``method=`` for `scipy.optimize.minimize`, to use in place of ``"CG"``.

    The objective is called from Python, and without ``jac`` is differentiated by central
    differences. But if it returns a JAX array, and is jitted or certainly has no side effects, it
    is compiled with the solver and differentiated by JAX. ``args``, ``jac``, ``bounds``, ``tol``,
    ``constraints``, ``callback`` and the options and status codes of SciPy's CG keep their meaning.

    But ``maxiter`` has our default, ``norm`` is 2 or infinity, and ``hess`` or an unknown option
    gets a warning. Without ``gtol`` or ``tol``, a compiled or constrained solve has the default
    test of `minimize`, and any other stops at 1e-5. The status is 0 (converged), 1 (out of
    iterations), 3 (non-finite start), 99 (callback) or 2 (any other end).

    Args:
        method: A name, a `Method`, or a rule function.
        line_search: By default the method's own. The options ``c1`` and ``c2`` replace it with
            `StrongWolfe`.

    >>> import jaxcg
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> result = minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=jaxcg.as_scipy(), tol=1e-8)
    >>> result.success, result.x.round(6).tolist()
    (True, [1.0, 1.0])
    """
    from jaxcg.interop import for_scipy

    return for_scipy.Solver(check(Options(method, line_search)))

"""Why a solve stopped, and what to do about it."""

import enum

RUNNING = -1  # the status of a state that has not stopped


class Status(enum.IntEnum):
    """Why a solve stopped. The first two are successes."""

    CONVERGED = 0
    """``gtol`` is met or, without it, no appreciable decrease is left nearby."""
    TARGET_REACHED = 1
    """The value is at or below ``ftarget``."""
    CALLBACK = 2
    """The callback returned True."""
    MAX_ITERATIONS = 3
    """``maxiter`` iterations were made."""
    MAX_EVALUATIONS = 4
    """``maxfev`` evaluations were made."""
    STALLED = 5
    """Progress ended at the level of rounding before convergence could be shown."""
    LINE_SEARCH_FAILED = 6
    """No lower point was found along the negative gradient."""
    NON_FINITE_START = 7
    """The value or the gradient at ``x0`` is not finite."""
    UNBOUNDED = 8
    """The objective seems to have no lower bound."""
    INVALID_BOUNDS = 9
    """Traced bounds hold no point: a lower one is above an upper one, or one is NaN."""
    INFEASIBLE = 10
    """No point was found that meets the constraints."""
    NO_ROOT = 11
    """``root`` ended at a minimum of the residuals' norm that is no root."""


class Cause(enum.IntEnum):
    """What kept a solve from a minimum, or from confirming one."""

    UNKNOWN = 0
    KINK = 1
    NOISE = 2
    EDGE = 3
    PLATEAU = 4


# A message leaves this out if the solve was in float64.
USE_FLOAT64 = " It may help to use float64 (jax_enable_x64)."

CAUSES: dict[int, str] = {
    Cause.KINK: (
        "Stalled at a kink, where the gradient jumps. x may well be a minimum, but no gradient can "
        "confirm one there. Smooth the abs, max or norm, or state it as bounds or constraints."
    ),
    Cause.NOISE: (
        "Stalled by noise: the objective's values scatter by more than the decrease that its "
        "gradient promises. x may be as good as they allow. Compute them more exactly."
        + USE_FLOAT64
    ),
    Cause.EDGE: (
        "Stalled at the edge of the objective's domain: it falls until it is NaN or infinite. "
        "Give bounds or constraints that keep x inside."
    ),
    Cause.PLATEAU: (
        "Stalled on a plateau: the objective has ceased to respond to its variables, as when a "
        "model has left the data. Start nearer, or give bounds."
    ),
}

MESSAGES: dict[int, str] = {
    RUNNING: "Still running: no stopping test holds yet.",
    Status.CONVERGED: "Converged: gtol is met or, without gtol, no appreciable decrease is left.",
    Status.TARGET_REACHED: "Target reached: fun is at or below ftarget.",
    Status.CALLBACK: "Stopped by the callback.",
    Status.MAX_ITERATIONS: (
        "Out of iterations. Raise maxiter, go on from result.x, or rescale the variables."
    ),
    Status.MAX_EVALUATIONS: (
        "Out of evaluations. Raise maxfev, go on from result.x, or rescale the variables."
    ),
    Status.STALLED: (
        "Stalled: rounding ended progress short of gtol, or before a minimum could be confirmed. "
        "Centre columns that are nearly collinear, or loosen gtol. A kink also ends this way, and "
        "so does a plateau: smooth it, or start elsewhere." + USE_FLOAT64
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search failed: the objective does not fall where its gradient says it should. "
        "Check the gradient (jax.test_util.check_grads), and that the objective is smooth and "
        "finite near result.x, and that its values are not noisy." + USE_FLOAT64
    ),
    Status.NON_FINITE_START: (
        "Non-finite start: the value or the gradient at x0 is NaN or infinite, or the gradient is "
        "too large to square. Start inside the objective's domain, or scale the objective down."
    ),
    Status.UNBOUNDED: (
        "Unbounded: the objective keeps falling without limit. Check its sign, or add a penalty."
    ),
    Status.INVALID_BOUNDS: (
        "Invalid bounds: a lower bound is above its upper bound, or a bound is NaN. Check both."
    ),
    Status.INFEASIBLE: (
        "Infeasible: no point that meets the constraints was found, and x violates them least. "
        "Check that they can all hold, or start elsewhere."
    ),
    Status.NO_ROOT: (
        "No root: the residuals' norm has a minimum at x, or falls no further, but is not zero. "
        "There may be no root, or none within the bounds: check the equations, or start elsewhere. "
        "A jump, noise or a wrong jac also ends this way."
    ),
}

"""When a solve must stop, and where it may go."""

from typing import Any, NamedTuple


class Limits(NamedTuple):
    """The user's thresholds: numbers or arrays. Changing them compiles nothing."""

    gtol: Any  # None selects the default test
    ftarget: Any
    maxiter: Any
    maxfev: Any
    bounds: Any = None  # once the variables are known, a `Box`

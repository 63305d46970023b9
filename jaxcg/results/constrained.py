"""What a constrained solve returns."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.inputs import constraints as forms
from jaxcg.inputs.box import Box
from jaxcg.inputs.space import Space
from jaxcg.results import printing
from jaxcg.results.minimum import Result
from jaxcg.results.status import Status
from jaxcg.solvers.constrained.base import Found

Shapes = tuple[tuple[int, ...], ...]  # of what each constraint returns


@jax.tree_util.register_dataclass
@dataclasses.dataclass(repr=False, eq=False, slots=True)
class ConstrainedResult(Result):
    """A `Result` whose ``grad_norm`` is that of the Lagrangian.

    Attributes:
        multipliers: A list with an array for each constraint, shaped like its value: the rate at
            which ``fun`` rises with the limit that holds it, and zero if none does.
        worst: The entry that is violated most, each in its own units, counted through all the
            constraints in order.
    """

    worst: Any = None

    def _explain(self, status: int) -> str:
        usual, violation = Result._explain(self, status), np.asarray(self.violation)
        if status == Status.INFEASIBLE:
            return f"{usual} Most at fault is {self._worst_name()}."
        if status == Status.NON_FINITE_START and np.isinf(violation):
            fault = f"{self._worst_name()} is NaN or infinite at x0"
            return f"Non-finite start: {fault}. Start inside its domain."
        if status in (Status.NON_FINITE_START, Status.INVALID_BOUNDS):
            return f"{usual} The same goes for the constraints."
        return usual

    def _worst_name(self) -> str:
        row = int(self.worst)
        for index, part in enumerate(self.multipliers):  # noqa: B007
            if row < part.size:
                break
            row -= part.size
        entry = [int(k) for k in np.unravel_index(row, part.shape)]
        return f"{forms.name(index)}{entry if part.size > 1 else ''}"

    def _lines(self) -> list[str]:
        violation = printing.table({"violation": printing.number(self.violation, ".3g")})
        return [*Result._lines(self), *violation]


def split(rows: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    """One array for each constraint, from one entry for each row and perhaps some padding."""
    edges = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    return [rows[a:b].reshape(shape) for (a, b), shape in zip(edges, shapes, strict=True)]


def from_found(found: Found, space: Space, shapes: Shapes, box: Box | None) -> ConstrainedResult:
    """The result in the user's structures, in NumPy's arrays or JAX's. `box` is the user's."""
    (x, fun, jac, aux, rows, _), n = found.point, space.size
    xp: Any = np if isinstance(x, np.ndarray) else jnp
    with np.errstate(all="ignore"):
        excess = abs(rows.values - rows.values.clip(rows.lower, rows.upper))
        excess = xp.where(xp.isnan(excess), np.inf, excess)
        worst = xp.argmax(xp.where(xp.isinf(excess), np.inf, excess / found.units))
    active = box and xp.where(x <= box.lower, -1, xp.where(x >= box.upper, 1, 0))[:n]
    return ConstrainedResult(
        x=space.unpack(x[:n]),
        fun=fun,
        jac=space.unpack(jac[:n], conjugate=True),
        **found.tally._asdict(),
        aux=aux,
        history=found.history,
        active=None if active is None else space.unpack_flags(active),
        multipliers=split(found.multipliers, shapes),
        violation=excess.max(),
        worst=worst.astype(np.int32),
    )


def count(shapes: Shapes) -> int:
    """The number of rows, which is at least one."""
    return max(sum(map(math.prod, shapes)), 1)

"""What a constrained solve returns."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxcg.inputs import constraints
from jaxcg.results import printing
from jaxcg.results.minimum import Result
from jaxcg.results.status import Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(repr=False, eq=False)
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
        return f"{constraints.name(index)}{entry if part.size > 1 else ''}"

    def _lines(self) -> list[str]:
        violation = printing.table({"violation": printing.number(self.violation, ".3g")})
        return [*Result._lines(self), *violation]

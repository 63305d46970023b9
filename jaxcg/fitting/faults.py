"""Which derivative kept a fit from starting."""

from typing import Any

import numpy as np

from jaxcg.driver import stepwise
from jaxcg.driver.task import Task
from jaxcg.oracle.capture import Call
from jaxcg.results.status import Status


def find(task: Task, call: Call | None, result: Any) -> tuple[int, int] | None:
    """A residual and a variable whose derivative is not finite at the start of a plain call."""
    if not task.is_plain or int(result.status) != Status.NON_FINITE_START:
        return None
    oracle, x = stepwise.oracle_at(task, call, result.x)
    if not (task.algorithm.most_points(len(x)) and np.isfinite(float(result.cost))):
        return None
    places = np.argwhere(~np.isfinite(oracle.jacobian(x)[1].T)).tolist()
    return (*places[0],) if places else None  # type: ignore[return-value]

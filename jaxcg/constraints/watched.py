"""A constrained solver with a callback or a history."""

import dataclasses
from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.constraints import base
from jaxcg.constraints.base import Constrained, Found, Reading
from jaxcg.core import history
from jaxcg.core.space import Space
from jaxcg.core.state import Callback, Point
from jaxcg.core.status import Status
from jaxcg.driver.contract import Progress, Solver


@dataclasses.dataclass(frozen=True, eq=False)
class Watched(Solver):
    """Its state is that of `solver`, and the rows of a history of this many `iterations`."""

    solver: Constrained
    callback: Callback | None
    iterations: int

    def begin(self) -> Any:
        first = self.solver.begin()
        return first, history.init(first, self.iterations) if self.iterations else None

    def is_running(self, carry: Any) -> Array:
        return self.solver.is_running(carry[0])

    def ask(self, carry: Any) -> Any:
        return self.solver.ask(carry[0])

    def progress(self, carry: Any) -> Progress:
        return self.solver.progress(carry[0])

    def tell(self, carry: Any, reading: Reading) -> Any:
        before, rows = carry
        after = self.solver.tell(before, reading)
        if self.callback:
            moved, point = after.tally.nit > before.tally.nit, Point(*after.point[:4])
            stops = lax.cond(
                moved, self.callback, lambda *_: jnp.asarray(False), point, after.tally
            )
            after = base.end(after, (stops, np.int32(Status.CALLBACK)))
        search = SimpleNamespace(step=self.solver.step(before))
        searching: Any = SimpleNamespace(tally=before.tally, search=search)
        return after, rows and history.record(rows, searching, after)

    def finish(self, carry: Any) -> Found:
        last, rows = carry
        found = self.solver.finish(last)
        flat = Space.flat(self.solver.x0)
        rows = rows and history.finish(rows, found, found.tally.grad_norm, flat)
        return found._replace(history=rows)  # type: ignore[no-any-return]

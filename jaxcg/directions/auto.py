"""The default method's choice of how much curvature to store."""

from jaxcg import tree
from jaxcg.directions.classical import dk
from jaxcg.directions.conjugate import Conjugate
from jaxcg.directions.dense import Dense
from jaxcg.directions.engine import Engine
from jaxcg.directions.limited import Limited
from jaxcg.linesearch import LineSearch, StrongWolfe, Wolfe
from jaxcg.tree import Vector


def choose(
    x: Vector, cost: float, memory: int | None, restart: int | str | None, preconditioned: bool
) -> tuple[Engine, LineSearch]:
    """The engine and its line search for vectors like `x` and an objective of this `cost`."""
    n = tree.size(x)
    if memory is None:
        memory = 0 if restart else n if n <= 200 else 10 if cost > 100 * n else 0
    if memory == 0:
        return Conjugate(dk, restart, aim=1.0), StrongWolfe(1e-4, 0.3)
    if memory >= n and getattr(x, "ndim", 0) == 1 and not preconditioned:
        return Dense(), Wolfe(1e-4, 0.9)
    return Limited(memory), Wolfe(1e-4, 0.9)

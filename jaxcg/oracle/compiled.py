"""The oracle of a captured function: inside a trace, or as small programs that Python calls."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg.backend import host
from jaxcg.inputs.space import Space
from jaxcg.oracle import objective
from jaxcg.oracle.capture import Call
from jaxcg.oracle.function import Function, Point, Product
from jaxcg.oracle.objective import Objective
from jaxcg.oracle.padding import Padded
from jaxcg.oracle.residuals import Residuals
from jaxcg.tree import Vector

_FACTS = ("eps", "jacobian_eps", "cost", "count", "types")


def traced(
    function: Function, space: Space, x: Vector, args: tuple[Any, ...]
) -> Objective | Residuals:
    """The oracle inside a trace, for points like `x` and the `args` of a `Call`."""
    if function.is_scalar:
        return objective.trace(function, space, x, args)
    live = args[-1] if type(function.fun) is Padded else None
    return Residuals.of(lambda u: function.fun(u, *args), space, function.part, live)


class Compiled:
    """The same for NumPy's arrays, as a `ScalarOracle` or a `VectorOracle`."""

    aux_types = None
    eps: float
    jacobian_eps: float
    cost: float
    count: int
    types: Any

    def __init__(self, call: Call, function: Function, space: Space) -> None:
        self._call, self._function, self._space = call, function, space
        self._programs = call.kept(_Programs, function, space, *call.types)
        self._x64 = jax.enable_x64.value
        self._ready: dict[str, Callable[[Any], Any]] = {}
        vars(self).update(self._programs.facts)

    @property
    def live(self) -> Any:
        return self._call.args[-1] if type(self._function.fun) is Padded else self.count

    def gradient(self, x: np.ndarray) -> Point:
        return self._run("gradient", x)  # type: ignore[no-any-return]

    def returned(self, x: np.ndarray) -> Any:
        return self._run("returned", x)

    def jacobian(self, x: np.ndarray) -> Any:
        return self._run("jacobian", x)

    def gradients(self, x: np.ndarray) -> Any:
        return self._run("gradients", x)

    def along(self, x: np.ndarray, directions: np.ndarray) -> Any:
        return self._run("along", x, directions)

    def pullback(self, x: np.ndarray) -> tuple[Any, Product]:
        return self._run("values", x), lambda y: self._run("pulled", x, y)

    def of_part(self, part: str) -> "Compiled":
        with jax.enable_x64(self._x64):
            return Compiled(self._call, self._function._replace(part=part), self._space)

    def _run(self, method: str, *operands: np.ndarray) -> Any:
        if method not in self._ready:
            with jax.enable_x64(self._x64):
                self._ready[method] = self._programs.of(method).on(operands, self._call.args)
        return self._ready[method](operands)


class _Programs:
    """One for each method of a function's oracle that has been asked for."""

    def __init__(self, _: Call, function: Function, space: Space, structure: Any, *types: Any):  # noqa: ANN204
        self._function, self._space = function, space
        self._methods: dict[str, host.Stepped] = {}
        self.facts: dict[str, Any] = {}

        def look(x: jax.Array, *leaves: Any) -> None:
            oracle = traced(function, space, x, structure.unflatten(leaves))
            self.facts = {name: getattr(oracle, name, None) for name in _FACTS}

        jax.eval_shape(look, jax.ShapeDtypeStruct((space.size,), space.dtype), *types)

    def of(self, method: str) -> host.Stepped:
        function, space = self._function, self._space

        def answer(operands: tuple[Any, ...], args: tuple[Any, ...]) -> Any:
            return getattr(traced(function, space, operands[0], args), method)(*operands)

        if method not in self._methods:
            self._methods[method] = host.Stepped(answer)
        return self._methods[method]

"""A solver that is compiled apart from the user's functions, as one step from buffer to buffer.

So one executable serves every function, and is kept on disk. Python can call it, and so can a
compiled loop around the user's function.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import tree
from jaxcg.backend import cache, store, xla
from jaxcg.backend.native import runtime
from jaxcg.backend.native.function import Function
from jaxcg.driver.words import Words
from jaxcg.oracle.capture import Call
from jaxcg.solvers.algorithm import Problem, Recipe
from jaxcg.solvers.contract import End, Progress, Solver

_BEGIN, _TELL, _FINISH = range(3)

_machines = cache.Recent()


class _Places(NamedTuple):
    """A buffer holds all but the last two. An order holds its kind, and then a reading."""

    inputs: Words
    is_running: Words
    request: Words
    progress: Words
    state: Words
    end: Words  # which takes the place of all these
    reading: Words

    @property
    def size(self) -> int:
        return max(self.state.end, self.end.end)


class _State(NamedTuple):
    buffer: Any
    x: Any = None  # of the last iterate that was read,
    aux: Any = None  # and what the objective returned there


class Stored(Solver):
    """The solver of a recipe, without its padding. It works on the arrays that `problem` has.

    It keeps the objective's aux, of which the compiled solver knows nothing.
    """

    def __init__(self, recipe: Recipe, problem: Problem) -> None:
        self._recipe, self._problem, self._xp = recipe, problem, tree.library(problem.x0)
        self._has_aux = any(function.has_aux for function in problem.call.functions)
        has_functions = recipe.options.precondition or callable(
            getattr(recipe.options.method, "rule", 0)
        )
        self._data = problem.call.args if has_functions else ()
        leaves, structure = jax.tree.flatten((recipe.inputs, recipe.blank, self._data))
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        self._wide = problem.space.dtype == np.float64
        key = (
            recipe.settings,
            recipe.options,
            structure,
            types,
            xla.is_optimising(),
            runtime.is_on(),
        )
        name = None if has_functions else f"{recipe.make.__module__} {key}"
        self._step, self._places = _machines.get(
            (recipe.make, key), _machine, recipe, self._data, name, self._wide
        )

    @property
    def is_native(self) -> bool:
        """Whether a compiled loop can call it."""
        return isinstance(self._step, Function)

    def begin(self) -> _State:
        inputs = self._xp.concatenate(self._places.inputs.pack(self._recipe.inputs, self._xp))
        buffer = self._call(_BEGIN, tree.pad(inputs, self._places.size))
        if not self._has_aux:
            return _State(buffer)
        types = self._problem.oracles[0].aux_types
        aux = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), types)
        return _State(buffer, self._xp.full_like(self._problem.x0, np.nan), aux)

    def is_running(self, state: _State) -> Array:
        return self._places.is_running.unpack(state.buffer)  # type: ignore[no-any-return]

    def ask(self, state: _State) -> Any:
        return self._places.request.unpack(state.buffer)

    def tell(self, state: _State, reading: Any) -> _State:
        longer = jax.tree.map(_embed, self._recipe.blank, reading, is_leaf=lambda a: a is None)
        state = state._replace(buffer=self._call(_TELL, state.buffer, longer))
        if not self._has_aux:
            return state
        is_iterate = _is_same(self.progress(state).x, reading.x)
        read = state._replace(x=reading.x, aux=reading.aux)
        return tree.branch(is_iterate, lambda: read, lambda: state)

    def progress(self, state: _State) -> Progress:
        return self._unpadded(self._places.progress.unpack(state.buffer), state.aux)  # type: ignore[no-any-return]

    def finish(self, state: _State) -> End:
        end = self._unpadded(self._places.end.unpack(self._call(_FINISH, state.buffer)), None)
        if not self._has_aux:
            return end  # type: ignore[no-any-return]
        read = self._problem.oracles[0].gradient
        aux = tree.branch(_is_same(end.x, state.x), lambda: state.aux, lambda: read(end.x).aux)
        return end._replace(aux=aux)  # type: ignore[no-any-return]

    def _unpadded(self, record: Any, aux: Any) -> Any:
        n = self._problem.space.size
        return record._replace(x=record.x[:n], jac=record.jac[:n], aux=aux)

    def _call(self, kind: int, buffer: Any, reading: Any = None) -> Any:
        xp, places = self._xp, self._places.reading
        pieces = (
            [np.zeros(places.end - 1, places.word)] if reading is None else places.pack(reading, xp)
        )
        order = xp.concatenate([np.array([kind], places.word), *pieces])
        if xp is jnp:
            return self._step.traced(buffer, order, *self._data)
        if self.is_native:
            return self._step(buffer, order, *self._data)
        with jax.enable_x64(self._wide or jax.enable_x64.value), jax.disable_jit(False):
            return np.asarray(self._step(buffer, order, *self._data))


def _is_same(a: Any, b: Any) -> Any:
    return (a == b).all()


def _embed(blank: np.ndarray | None, part: Any) -> Any:
    """`blank`, with `part` in its first corner."""
    if blank is None or blank.shape == np.shape(part):
        return blank if blank is None else part
    corner = tuple(map(slice, part.shape))
    if isinstance(part, np.ndarray):
        (longer := blank.copy())[corner] = part
        return longer
    widths = [(0, a - b) for a, b in zip(blank.shape, part.shape, strict=True)]
    rest = blank.copy()
    rest[corner] = 0
    return jnp.pad(part, widths) + rest if rest.any() else jnp.pad(part, widths)


def _machine(
    recipe: Recipe, data: tuple[Any, ...], name: str | None, wide: bool
) -> tuple[Any, _Places]:
    """The executable from a buffer and an order to the next buffer. With a `name` it is stored."""
    device = xla.host_device()
    inputs = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), recipe.inputs)
    make, settings, options = recipe.make, recipe.settings, recipe.options

    def solver_of(inputs: Any, data: tuple[Any, ...]) -> Solver:
        return make(settings, Call((), options, data), inputs)

    word = np.dtype("i8" if wide else "i4")
    build = functools.partial(_build, solver_of, inputs, recipe.blank, data, word)
    with _own_settings(wide, device):
        return store.kept(name, build, device) if name else build()


@contextlib.contextmanager
def _own_settings(wide: bool, device: Any) -> Iterator[None]:
    """The solver is ours, so the caller's trace and settings for checking code do not apply."""
    with (
        jax.core.eval_context(),
        jax.enable_x64(wide),
        jax.default_device(device),
        jax.default_matmul_precision(None),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def _build(
    solver_of: Callable[[Any, Any], Solver], inputs: Any, blank: Any, data: Any, word: np.dtype
) -> tuple[Any, _Places]:
    def shown(solver: Solver, state: Any) -> tuple[Any, ...]:
        return solver.is_running(state), solver.ask(state), solver.progress(state), state

    def outline(inputs: Any, data: Any) -> Any:
        solver = solver_of(inputs, data)
        return shown(solver, state := solver.begin()), solver.finish(state)

    parts, end = jax.eval_shape(outline, inputs, data)
    chain = [Words.of(inputs, word)]
    for part in parts:
        chain.append(Words.of(part, word, chain[-1].end))
    places = _Places._make([*chain, Words.of(end, word), Words.of(blank, word, 1)])

    def step(buffer: Array, order: Array, *data: Any) -> Array:
        solver = solver_of(places.inputs.unpack(buffer), data)

        def go_on(state: Any) -> Array:
            def tell() -> Any:
                return _typed(solver.tell(state, places.reading.unpack(order)), state)

            state = lax.cond(order[0] == _BEGIN, lambda: _typed(solver.begin(), state), tell)
            pairs = zip(chain[1:], shown(solver, state), strict=True)
            pieces = [piece for place, part in pairs for piece in place.pack(part, jnp)]
            return tree.pad(jnp.concatenate([buffer[: places.inputs.end], *pieces]), places.size)  # type: ignore[no-any-return]

        def finish(state: Any) -> Array:
            pieces = places.end.pack(solver.finish(state), jnp)
            return tree.pad(jnp.concatenate(pieces), places.size)  # type: ignore[no-any-return]

        return lax.cond(order[0] == _FINISH, finish, go_on, places.state.unpack(buffer))  # type: ignore[no-any-return]

    operands = (np.zeros(places.size, word), np.zeros(places.reading.end, word), *data)
    return xla.portable(step, *operands), places


def _typed(values: Any, like: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), values, like)

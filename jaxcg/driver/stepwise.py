"""A solver driven from Python, and compiled apart from the user's function.

So one executable serves every function, and is kept on disk. Callers pad their vectors to
`padded(n)`, which makes it serve a range of sizes too.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.backend import cache, store, xla
from jaxcg.backend.native import runtime
from jaxcg.driver.progress import Bar
from jaxcg.driver.words import Layout
from jaxcg.solvers.contract import Progress, Read, Solver

# Called as make(settings, inputs, *data). Its name is part of the key on disk.
Make = Callable[..., Solver]

# Up to this size the call of a step costs more than its arithmetic.
LEAST_PADDED = 16
# Beyond this size each solver is compiled for its own n, since padding would cost time and memory.
MOST_PADDED = 2048
# A step costs some 30 microseconds, so a whole compilation is earned after this many. They are
# counted rather than timed, so that a script gives the same numbers on every run.
EARNED = 20_000
# The rest of a stepwise call costs as much as this many steps.
STEPS_PER_CALL = 32

_BEGIN, _TELL, _FINISH = range(3)
_machines = cache.Recent()


def padded(n: int, least: int = LEAST_PADDED) -> int:
    """The size of the solver that serves n variables."""
    return n if n > MOST_PADDED else max(1 << (n - 1).bit_length(), least)


def pad(vector: Any, size: int, fill: float = 0) -> Any:
    """A vector lengthened to `size`, on the host or in a compiled program."""
    if isinstance(vector, jax.Array):
        return jnp.pad(vector, (0, size - len(vector)), constant_values=fill)
    longer = np.full(size, fill, vector.dtype)
    longer[: len(vector)] = vector
    return longer


class Task(NamedTuple):
    """A solver by its recipe, ``make(settings, inputs, *data)``.

    Attributes:
        make: A function at the top level of a module.
        settings: All that decides what is compiled. It is hashable, and the disk knows its `repr`.
        inputs: The start and the limits: a pytree of NumPy arrays.
        reading: A pytree with the shapes and dtypes of a reading.
        data: The arrays of any user's function among `settings`, such as a rule.
        lasting: False if there is such a function. The executable then stays in this process.
    """

    make: Make
    settings: Hashable
    inputs: Any
    reading: Any
    data: tuple[Any, ...] = ()
    lasting: bool = True


class _Layouts(NamedTuple):
    """A buffer holds the inputs, the head and the state. An order holds its kind and a reading."""

    inputs: Layout
    head: Layout  # whether the solve is running, and the point that it asks for
    progress: Layout
    state: Layout
    result: Layout  # which takes the place of all these
    reading: Layout

    @property
    def size(self) -> int:
        return max(self.state.end, self.result.end)


class Run:
    """One solve, a reading at a time. All that goes in and comes out is NumPy's.

    Attributes:
        is_running: Whether it wants another reading,
        point: and where.
        steps: How many it has been told.
    """

    def __init__(self, task: Task) -> None:
        leaves, structure = jax.tree.flatten((task.inputs, task.reading, task.data))
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        self._task, self.steps = task, 0
        self._wide = any(dtype == np.float64 for _, dtype in types)
        key = (task.make, task.settings, structure, types, xla.is_optimising(), runtime.is_on())
        self._step, self._layouts = _machines.get(key, _machine, task, key, self._wide)
        word = self._layouts.inputs.word
        self._buffer: Any = np.zeros(self._layouts.size, word)
        self._layouts.inputs.write(task.inputs, self._buffer)
        self._take(self._call(_BEGIN))

    def tell(self, reading: Any) -> None:
        """Take in the reading at `point`."""
        self._take(self._call(_TELL, reading))
        self.steps += 1

    @property
    def progress(self) -> Progress:
        """How far it has come."""
        now: Progress = self._layouts.progress.read(self._words)
        return now

    def result(self) -> Any:
        """The solver's result so far."""
        return self._layouts.result.read(np.asarray(self._call(_FINISH)))

    def complete(
        self,
        read: Read,
        *,
        watch: Callable[["Run"], Any] | None = None,
        progress: bool = False,
        traced: Read | None = None,
    ) -> Any:
        """The result, once the solve has ended or `watch`, called after each step, returns True.

        With `traced`, which is `read` as JAX can trace it, a long solve changes over to one loop.
        """
        bar = Bar() if progress else None
        while self.is_running:
            if self.steps == EARNED and traced and not (watch or bar):
                self._take(self._rest(traced))
                break
            self.tell(read(self.point))
            stops = watch is not None and watch(self)
            if bar:
                bar.show(self.is_running and not stops, self.progress)
            if stops:
                break
        return self.result()

    def _call(self, kind: int, reading: Any = None) -> Array:
        layout = self._layouts.reading
        order = np.zeros(layout.end, layout.word)
        order[0] = kind
        if reading is not None:
            layout.write(reading, order)
        wide = jax.enable_x64.value
        if (wide or not self._wide) and not jax.config.jax_disable_jit:
            return self._step(self._buffer, order, *self._task.data)  # type: ignore[no-any-return]
        with jax.enable_x64(wide or self._wide), jax.disable_jit(False):
            return self._step(self._buffer, order, *self._task.data)  # type: ignore[no-any-return]

    def _take(self, buffer: Any) -> None:
        self._buffer, self._words = buffer, np.asarray(buffer)
        self.is_running, self.point = self._layouts.head.read(self._words)

    def _rest(self, read: Read) -> np.ndarray:
        """The last buffer, by one compiled loop."""
        task, layouts = self._task, self._layouts

        def rest(buffer: Array) -> Array:
            solver = task.make(task.settings, layouts.inputs.unpack(buffer), *task.data)

            def advance(state: Any) -> Any:
                return solver.tell(state, read(solver.ask(state)))

            last = lax.while_loop(solver.is_running, advance, layouts.state.unpack(buffer))
            return _buffer(layouts, solver, buffer, last)

        return np.asarray(xla.Jitted(rest)(self._words))


def _machine(task: Task, key: Hashable, wide: bool) -> tuple[Callable[..., Any], _Layouts]:
    """The executable that takes a buffer and an order to the next buffer, and their layouts."""
    device = xla.host_device()
    with _plain_settings(wide, device):
        build = functools.partial(_build, task, np.dtype("i8" if wide else "i4"))
        if not task.lasting:
            return build()
        return store.kept(f"{task.make.__module__}.{task.make.__name__} {key[1:]}", build, device)  # type: ignore[index]


@contextlib.contextmanager
def _plain_settings(wide: bool, device: Any) -> Iterator[None]:
    """The solver is ours, so the caller's settings for checking their own code do not apply."""
    with (
        jax.enable_x64(wide),
        jax.default_device(device),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def _build(task: Task, word: np.dtype) -> tuple[Any, _Layouts]:
    def outline(inputs: Any, data: tuple[Any, ...]) -> Any:
        solver = task.make(task.settings, inputs, *data)
        state = solver.begin()
        return _head(solver, state), solver.progress(state), state, solver.finish(state)

    *parts, result = jax.eval_shape(outline, task.inputs, task.data)
    chain = [Layout.of(task.inputs, word)]
    for part in parts:
        chain.append(Layout.of(part, word, chain[-1].end))
    layouts = _Layouts._make([*chain, Layout.of(result, word), Layout.of(task.reading, word, 1)])

    def step(buffer: Array, order: Array, *data: Any) -> Array:
        solver = task.make(task.settings, layouts.inputs.unpack(buffer), *data)

        def go_on(state: Any) -> Array:
            def tell() -> Any:
                return _typed(solver.tell(state, layouts.reading.unpack(order)), state)

            state = lax.cond(order[0] == _BEGIN, lambda: _typed(solver.begin(), state), tell)
            return _buffer(layouts, solver, buffer, state)

        def finish(state: Any) -> Array:
            return pad(jnp.concatenate(layouts.result.pack(solver.finish(state))), layouts.size)  # type: ignore[no-any-return]

        return lax.cond(order[0] == _FINISH, finish, go_on, layouts.state.unpack(buffer))  # type: ignore[no-any-return]

    operands = (np.zeros(layouts.size, word), np.zeros(layouts.reading.end, word), *task.data)
    return xla.portable(step, *operands), layouts


def _head(solver: Solver, state: Any) -> tuple[Array, Any]:
    return solver.is_running(state), solver.ask(state)


def _buffer(layouts: _Layouts, solver: Solver, old: Array, state: Any) -> Array:
    pieces = [
        old[: layouts.inputs.end],
        *layouts.head.pack(_head(solver, state)),
        *layouts.progress.pack(solver.progress(state)),
        *layouts.state.pack(state),
    ]
    return pad(jnp.concatenate(pieces), layouts.size)  # type: ignore[no-any-return]


def _typed(values: Any, like: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), values, like)

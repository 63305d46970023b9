"""The pattern of a Jacobian, read from the function's trace, and its entries by a few products.

`find` is called while a solve is being traced. Its pattern holds for every x and for all data, so
it is never incomplete: see `backend/dependence.py`. A Hessian is the Jacobian of a gradient.

An index that is a tracer may point anywhere, which makes a pattern dense. So `pinned` makes the
arrays that hold indices constants of the program, if the `Algorithm` ``seeks_sparsity``.

Columns that share no row share a product (Curtis, Powell and Reid, 1974). A few long rows would
prevent that, and are each taken in reverse mode.
"""

import dataclasses
import itertools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxcg.backend import absorbing, cost, dependence, xla
from jaxcg.inputs.space import Space, as_inexact
from jaxcg.linalg import lu, normal
from jaxcg.oracle.capture import Call
from jaxcg.oracle.function import Function, chosen, joined
from jaxcg.oracle.pins import Pins

# The products of one evaluation are all in memory at once.
MOST_PRODUCTS = 256


@dataclasses.dataclass(frozen=True, eq=False)
class Sparsity:
    """Where a Jacobian may be non-zero, in NumPy's arrays. Its *entries* are its values there.

    Attributes:
        rows: Of each entry, like `columns`. They are sorted by row, and then by column.
        colours: For each column, the forward product that gives it.
        long_rows: Those that have a product in reverse mode.
    """

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    colours: np.ndarray
    long_rows: np.ndarray

    @classmethod
    def full(cls, count: int, size: int) -> "Sparsity":
        """That of a dense matrix."""
        rows, columns = np.indices((count, size), np.int32).reshape(2, -1)
        return cls((count, size), rows, columns, np.arange(size), np.arange(0))

    @property
    def products(self) -> int:
        """How many an evaluation takes."""
        return int(self.colours.max()) + 1 + len(self.long_rows)

    def evaluate(
        self, function: Callable[..., Array], x: Array, *others: Any
    ) -> tuple[Array, Array]:
        """``function(x, *others)``, and the entries of its Jacobian in x."""
        (count, size), colours = self.shape, self.products - len(self.long_rows)

        def of_x(u: Array) -> Array:
            return function(u, *others)

        seeds = (jnp.arange(colours)[:, None] == self.colours[None]).astype(x.dtype)
        value, found = jax.vmap(lambda v: absorbing.jvp(of_x, x, v), out_axes=(None, 0))(seeds)
        found, at = found.ravel(), self.colours[self.columns] * count + self.rows
        if len(self.long_rows):
            units = (self.long_rows[:, None] == jnp.arange(count)[None]).astype(value.dtype)
            (gradients,) = jax.vmap(jax.vjp(of_x, x)[1])(units)
            own = found.size + np.searchsorted(self.long_rows, self.rows) * size + self.columns
            at = np.where(np.isin(self.rows, self.long_rows), own, at)
            found = jnp.concatenate([found, gradients.ravel()])
        return value, _take(found, at)

    def times(self, entries: Array, v: Array) -> Array:
        """J v."""
        terms = entries * _take(v, self.columns)
        return jax.ops.segment_sum(terms, self.rows, self.shape[0], indices_are_sorted=True)

    def transposed_times(self, entries: Array, y: Array) -> Array:
        """J' y."""
        return jax.ops.segment_sum(entries * _take(y, self.rows), self.columns, self.shape[1])

    def normal_equations(self, dtype: np.dtype) -> normal.Normal | None:
        """The analysis of J'J. None if a Krylov method is the better choice."""
        banded = None if dtype == np.float64 else False  # J'J needs the digits
        return normal.analyse(self.rows, self.columns, self.shape[1], self.long_rows, banded)

    def square(self) -> lu.Square | None:
        """The same for J itself."""
        return lu.analyse(self.rows, self.columns, self.shape[1])


def _take(vector: Array, at: np.ndarray) -> Array:
    return jnp.asarray(vector).at[at].get(mode="promise_in_bounds", wrap_negative_indices=False)


def find(function: Callable[..., Array], x: Any, *others: Any) -> Sparsity | None:
    """That of the Jacobian in x of ``function(x, *others)``, from one vector to another.

    Only the arguments' types count. None if it is dense, has no forward mode, or is on a mesh.
    """
    if xla.is_spread([]):
        return None
    return _find(function, x, others, [None] * len(jax.tree.leaves(others)))[0]


def _find(
    function: Callable[..., Array], x: Any, others: Any, values: list[Any]
) -> tuple[Sparsity | None, set[int]]:
    """And which leaves of `others`, where they have these `values`, it has taken indices from."""

    def product(v: Array, x: Array, others: Any) -> Array:
        return jax.jvp(lambda u: function(u, *others), (x,), (v,))[1]  # type: ignore[no-any-return]

    def reverses() -> bool:
        try:
            jax.eval_shape(jax.grad(lambda u, others: function(u, *others).sum()), x, others)
        except ValueError:  # as for a `lax.while_loop`
            return False
        return True

    if cost.has_reverse_rule(jax.make_jaxpr(function)(x, *others).jaxpr):
        return None, set()
    pattern, used = dependence.find(jax.make_jaxpr(product)(x, x, others), [None, *values])
    return None if pattern is None else _coloured(pattern, reverses), {k - 1 for k in used}


def _coloured(pattern: sparse.csr_array, reverses: Callable[[], bool]) -> Sparsity | None:
    pattern = pattern.sorted_indices()
    lengths = np.diff(pattern.indptr)
    order = np.argsort(-lengths, kind="stable")
    # With the k longest rows apart, there are at least as many colours as the next has entries.
    least = 2 * np.arange(len(order) + 1) + np.pad(lengths[order], (0, 1))
    apart = int(np.argmin(least))
    apart = apart if 2 * least[apart] < least[0] and reverses() else 0
    if least[apart] - apart > MOST_PRODUCTS:
        return None
    colours = _colours(pattern[np.sort(order[apart:])].tocsc())
    rows = np.repeat(np.arange(len(order), dtype=np.int32), lengths)
    columns = pattern.indices.astype(np.int32)
    found = Sparsity(pattern.shape, rows, columns, colours, np.sort(order[:apart]))
    return found if found.products <= MOST_PRODUCTS else None


def _colours(pattern: sparse.csc_array) -> np.ndarray:
    """For each column in turn, the first colour that none of its rows has yet."""
    taken, colours = [0] * pattern.shape[0], []  # a bit for each colour
    ends, indices = pattern.indptr.tolist(), pattern.indices.tolist()
    for start, end in itertools.pairwise(ends):
        rows, near = indices[start:end], 0
        for row in rows:
            near |= taken[row]
        free = ~near & (near + 1)
        for row in rows:
            taken[row] |= free
        colours.append(free.bit_length() - 1)
    return np.array(colours)


def pinned(call: Call, x0: Any, can_use: Callable[[Sparsity], bool]) -> Call:
    """`call` with its indices as constants, if they give patterns that the solver `can_use`.

    Other indices then make another program. Those of any other problem stay data.
    """
    leaves = jax.tree.leaves(call.args)
    axes = call.axes or (None,) * len(leaves)
    is_known = tuple(
        axis is None and not isinstance(leaf, jax.core.Tracer)
        for leaf, axis in zip(leaves, axes, strict=True)
    )
    if not any(is_known) or xla.is_spread(list(itertools.compress(leaves, is_known))):
        return call
    types = Call((), call.options, (x0, call.args)).types
    memory: dict[None, list[int]] = call.kept(_memory, can_use, is_known, axes, *types)
    if not memory:
        space = Space.flat(jax.eval_shape(as_inexact, x0))
        values = [leaf if known else None for leaf, known in zip(leaves, is_known, strict=True)]
        memory[None] = _indices(call, space, values, axes, can_use)
    return call._replace(pins=Pins.of({k: leaves[k] for k in memory[None]}))


def _memory(*_: Hashable) -> dict[None, list[int]]:
    return {}


def _indices(
    call: Call, space: Space, values: list[Any], axes: Any, can_use: Callable[[Sparsity], bool]
) -> list[int]:
    """Which leaves of `args` to pin."""
    leaves, structure = jax.tree.flatten(call.args)
    members = [
        leaf if axis is None else jax.eval_shape(lambda a, k=axis: jnp.take(a, 0, k), leaf)
        for leaf, axis in zip(leaves, axes, strict=True)
    ]

    def flat(function: Function) -> Callable[..., Array]:
        def vector(x: Array, *leaves: Any) -> Array:
            returned = function.fun(space.unpack(x), *jax.tree.unflatten(structure, leaves))
            if function.is_scalar:
                returned = jax.tree.leaves(returned)[0]
            return joined(chosen(returned, function.part), x.dtype)  # type: ignore[no-any-return]

        return vector

    x, indices = jax.ShapeDtypeStruct((space.size,), space.dtype), set()
    for function in call.functions:
        if function.jac and function.is_scalar:  # JAX need not be able to differentiate it
            continue
        found, used = _find(flat(function), x, members, values)
        if found is None or (used and not can_use(found)):
            return []
        indices |= used
    return sorted(indices)

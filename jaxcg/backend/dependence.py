"""Which entries of one input each entry of a trace's output may depend on.

Index sets are propagated through the equations (Griewank and Walther, Evaluating Derivatives,
chapter 7). The trace is linear in that input, so few primitives matter. The answer is a superset:
both sides of a `select` or a `cond` count, an index that is not known may be any, and every output
of any other primitive depends on all its inputs.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core
from scipy import sparse

from jaxcg.backend import cost, internals, interpreter, places
from jaxcg.backend.places import Shape

# An array is dense if its sets hold more than this for each of its entries and each variable.
MOST_EACH, MOST_IN_ALL = 128, 2**25
# A loop whose sets still grow after this many passes mixes everything.
MOST_PASSES = 16

_ELEMENTWISE = frozenset(
    ["add", "add_any", "sub", "neg", "mul", "div", "fma", "fmuladd", "select_n", "real", "imag",
     "conj", "complex", "convert_element_type", "reduce_precision", "stage", "name"]
)  # fmt: skip
_CALLS = frozenset(["jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call"])
# The arithmetic of most indices. JAX would compile each operation.
_IN_NUMPY: dict[str, Callable[..., Any]] = places.MOVES | {
    "add": lambda a, b, **_: a + b,
    "lt": np.less,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "iota": lambda shape, dimension, **_: np.indices(shape)[dimension],
}


class _DenseError(Exception):
    """The sets of an array are too large to hold."""


@dataclasses.dataclass(eq=False)
class _Array:
    """What is known of one array in the trace.

    Attributes:
        sets: A boolean matrix, with a row for each entry. None if it depends on nothing.
        is_dense: It depends on too much, and has no sets.
        sources: The inputs from which its value follows. None if that cannot be known.
        maker: The equation, operands and results that give that value, once an index needs it.
    """

    shape: Shape
    sets: Any = None
    is_dense: bool = False
    sources: frozenset[int] | None = None
    value: Any = None
    maker: tuple[core.JaxprEqn, list["_Array"], list["_Array"]] | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def depends(self) -> bool:
        return self.is_dense or self.sets is not None


def find(closed: core.ClosedJaxpr, others: Sequence[Any]) -> tuple[Any, set[int]]:
    """How the one output of a trace depends on its first input.

    Args:
        others: The values of its other inputs. None, or a tracer, is one that is not known.

    Returns:
        A boolean `csr_array`, or None if it is dense. And which of `others` gave it indices.
    """
    (size,), reader = closed.in_avals[0].shape, _Reader()
    first = _Array((size,), sparse.eye_array(size, dtype=bool, format="csr"))
    pairs = enumerate(zip(closed.jaxpr.invars[1:], others, strict=True))
    (out,) = reader.run(closed, [first, *(_given(var, value, k) for k, (var, value) in pairs)])
    return out.sets if out.depends else sparse.csr_array((out.size, size), dtype=bool), reader.used


def _given(variable: Any, value: Any, *source: int) -> _Array:
    is_known = value is not None and not isinstance(value, jax.core.Tracer | jax.Ref)
    if is_known and getattr(cost.dtype(variable), "kind", "V") in "biuf":
        return _Array(cost.shape(variable), sources=frozenset(source), value=value)
    return _Array(cost.shape(variable))


def _value(wanted: _Array) -> np.ndarray:
    """That of an array with `sources`."""
    waiting = [wanted]
    while waiting:
        if waiting[-1].value is not None:
            waiting.pop()
            continue
        assert waiting[-1].maker is not None
        equation, operands, results = waiting[-1].maker
        if missing := [a for a in operands if a.value is None]:
            waiting += missing
            continue
        if function := _IN_NUMPY.get(equation.primitive.name):
            made = function(*(np.asarray(a.value) for a in operands), **equation.params)
        else:
            with jax.core.eval_context():
                made = interpreter.bind(equation, [a.value for a in operands])
        for array, variable, value in zip(results, equation.outvars, _listed(made), strict=True):
            array.value = np.asarray(value, cost.dtype(variable))
    return np.asarray(wanted.value)


def _listed(made: Any) -> list[Any]:
    return made if type(made) is list else [made]


def _check(count: int, rows: int, variables: int) -> None:
    if min(count, rows * variables) > min(MOST_EACH * (rows + variables), MOST_IN_ALL):
        raise _DenseError


def _related(sets: Any, targets: np.ndarray, sources: np.ndarray, shape: Shape) -> _Array:
    """The array whose entries at the places `targets` depend on the rows `sources` of `sets`."""
    targets, sources = np.broadcast_arrays(targets, sources)
    is_paired, size = (targets >= 0) & (sources >= 0), math.prod(shape)
    targets, sources = targets[is_paired], sources[is_paired]
    _check(int(np.diff(sets.indptr)[sources].sum()), size, sets.shape[1])
    pairs = sparse.csr_array(
        (np.ones(len(sources), bool), (targets, sources)), (size, sets.shape[0])
    )
    return _Array(shape, pairs @ sets)


def _taken(sets: Any, sources: np.ndarray) -> _Array:
    return _related(sets, places.of(sources.shape), sources, sources.shape)


def _broadcast(a: _Array, shape: Shape) -> _Array:
    if a.sets is None or a.size == math.prod(shape):
        return _Array(shape, a.sets)
    return _taken(a.sets, np.broadcast_to(places.of(a.shape), shape))


def _reduced(a: _Array, axes: Sequence[int]) -> _Array:
    """The union along some axes, which stay with a length of one."""
    shape = tuple(1 if axis in axes else size for axis, size in enumerate(a.shape))
    if a.sets is None or shape == a.shape:
        return _Array(shape, a.sets)
    return _related(a.sets, places.of(shape), places.of(a.shape), shape)


def _mixed(a: _Array, axes: Sequence[int]) -> _Array:
    return _broadcast(_reduced(a, axes), a.shape)


def _union(arrays: Sequence[_Array], shape: Shape) -> _Array:
    if any(a.is_dense for a in arrays):
        raise _DenseError
    each = [_broadcast(a, shape).sets for a in arrays if a.depends]
    return _Array(shape, functools.reduce(lambda a, b: a + b, each) if each else None)


def _moved(move: Callable[..., Any], operands: Sequence[_Array]) -> list[_Array]:
    given, count = [], 0
    for a in operands:
        given.append(places.of(a.shape, count) if a.depends else np.full(a.shape, -1))
        count += a.size * a.depends
    sets = sparse.vstack([a.sets for a in operands if a.depends], "csr")
    return [_taken(sets, np.asarray(sources)) for sources in _listed(move(*given))]


def _product(operands: Sequence[_Array], numbers: Any, shape: Shape) -> _Array:
    """That of a `dot_general`, whose axes are the batch, then the first's, then the second's."""
    parts = []
    for side, (a, summed, batch) in enumerate(zip(operands, *numbers, strict=True)):
        if a.depends:
            free = [axis for axis in range(len(a.shape)) if axis not in (*summed, *batch)]
            each, others = _reduced(a, summed), (1,) * (len(shape) - len(batch) - len(free))
            _check(each.sets.nnz * math.prod(shape) // each.size, math.prod(shape), a.sets.shape[1])
            shared, own = shape[: len(batch)], tuple(a.shape[axis] for axis in free)
            at = places.of(each.shape).transpose(*batch, *free, *summed)
            at = at.reshape(shared + (others + own if side else own + others))
            parts.append(_taken(each.sets, np.broadcast_to(at, shape)))
    return _union(parts, shape)


def _convolution(a: _Array, kernel: Shape, params: dict[str, Any], shape: Shape) -> _Array:
    of_input, of_kernel, of_output = params["dimension_numbers"]
    a, window = _reduced(a, of_input[1:2]), tuple(kernel[axis] for axis in of_kernel[2:])
    _check(math.prod(shape + window), math.prod(shape), a.sets.shape[1])
    seen = places.convolved(places.of(a.shape).transpose(of_input)[:, 0], window, params)
    return _related(a.sets, places.of(shape).transpose(of_output)[..., None], seen[:, None], shape)


def _anything(operands: Sequence[_Array], shapes: Sequence[Shape]) -> list[_Array]:
    each = [_Array((), _reduced(a, range(len(a.shape))).sets) for a in operands]
    return [_broadcast(_union(each, ()), shape) for shape in shapes]


class _Reader:
    def __init__(self) -> None:
        self.used: set[int] = set()

    def run(self, closed: Any, inputs: Sequence[_Array]) -> list[_Array]:
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        given = [*map(_given, jaxpr.constvars, consts), *inputs]
        arrays = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atom: Any) -> _Array:
            return _given(atom, atom.val) if isinstance(atom, core.Literal) else arrays[atom]

        for equation in jaxpr.eqns:
            results = self._apply(equation, list(map(read, equation.invars)))
            arrays.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _apply(self, equation: core.JaxprEqn, operands: list[_Array]) -> list[_Array]:
        shapes, params = list(map(cost.shape, equation.outvars)), equation.params
        if equation.primitive.name in _CALLS:
            return self.run(params["jaxpr" if "jaxpr" in params else "call_jaxpr"], operands)
        kinds = [getattr(cost.dtype(variable), "kind", "V") for variable in equation.outvars]
        has_refs = any(isinstance(a.aval, jax.ref.AbstractRef) for a in equation.invars)
        if not (has_refs or any(a.depends for a in operands)):
            results, sources = [_Array(shape) for shape in shapes], [a.sources for a in operands]
            if None not in sources and not equation.effects and set(kinds) <= set("biuf"):
                every = frozenset().union(*filter(None, sources))
                for array in results:
                    array.sources, array.maker = every, (equation, operands, results)
            return results
        try:
            if has_refs or any(a.is_dense for a in operands):
                raise _DenseError
            is_empty = not all(map(math.prod, shapes))
            found = (
                None if is_empty and len(shapes) == 1 else self._rule(equation, operands, shapes)
            )
            return found or _anything(operands, shapes)
        except _DenseError:
            return [_Array(shape, is_dense=True) for shape in shapes]

    def _rule(
        self, equation: core.JaxprEqn, operands: list[_Array], shapes: list[Shape]
    ) -> list[_Array] | None:
        """The results, some of whose operands have sets. None if there is no rule."""
        name, params, first = equation.primitive.name, equation.params, operands[0]
        if name in _ELEMENTWISE:
            return [_union(operands, shapes[0])]
        if name in places.MOVES:
            return _moved(functools.partial(places.MOVES[name], **params), operands)
        match name:
            case "reduce_sum":
                return [_Array(shapes[0], _reduced(first, params["axes"]).sets)]
            case "cumsum":
                return [_mixed(first, [params["axis"]])]
            case "dot_general":
                return [_product(operands, params["dimension_numbers"], shapes[0])]
            case "conv_general_dilated":
                if not operands[1].depends and params["batch_group_count"] == 1:
                    return [_convolution(first, operands[1].shape, params, shapes[0])]
            case "triangular_solve":
                return [
                    _union(
                        [_reduced(a, [len(a.shape) - k for k in (1, 2)]) for a in operands],
                        shapes[0],
                    )
                ]
            case "custom_linear_solve":
                lengths = params["const_lengths"]
                start, end = lengths.matvec + lengths.vecmat, sum(lengths)
                if not any(a.depends for a in operands[:end]):
                    own = operands[start : start + lengths.solve]
                    return self.run(params["jaxprs"].solve, own + operands[end:])
            case "gather" | "scatter" | "scatter-add" | "scatter-sub":
                return [self._indexed(name, operands, params, shapes[0])]
            case "dynamic_slice":
                window, loose = self._window(first.shape, shapes[0], operands[1:])
                return _moved(lambda a: a[window], [_mixed(first, loose)])
            case "dynamic_update_slice":
                window, loose = self._window(first.shape, operands[1].shape, operands[2:])
                at = places.of(first.shape)[window]
                return [_written(first, operands[1], np.asarray(at), loose)]
            case "cond":
                each = [self.run(branch, operands[1:]) for branch in params["branches"]]
                return [_union(arrays, shape) for shape, *arrays in zip(shapes, *each, strict=True)]
            case "while":
                operands, held = operands[params["cond_nconsts"] :], params["body_nconsts"]
                return self._loop(params["body_jaxpr"], operands[:held], operands[held:], [])
            case "scan":
                return self._scan(equation, operands, shapes)
        return None

    def _index(self, a: _Array) -> np.ndarray | None:
        if a.sources is None:
            return None
        self.used |= a.sources
        return _value(a)

    def _window(
        self, whole: Shape, part: Shape, starts: list[_Array]
    ) -> tuple[tuple[slice, ...], list[int]]:
        """A dynamic slice, and the axes along which it may lie anywhere else."""
        window, loose = [], []
        for axis, (size, width, start) in enumerate(zip(whole, part, starts, strict=True)):
            if (at := self._index(start) if width < size else 0) is None:
                loose.append(axis)
            low = min(max(int(at or 0), 0), size - width)
            window.append(slice(low, low + width))
        return tuple(window), loose

    def _indexed(
        self, name: str, operands: list[_Array], params: dict[str, Any], shape: Shape
    ) -> _Array:
        whole, numbers, modes = operands[0], params["dimension_numbers"], lax.GatherScatterMode
        if name != "gather" and not operands[2].depends:
            return _Array(shape, whole.sets)
        indices = self._index(operands[1])
        loose = numbers[2] if indices is None else ()
        indices = np.zeros(operands[1].shape, int) if indices is None else indices
        if name == "gather":
            clips = params["mode"] != modes.FILL_OR_DROP
            at = places.windows(whole.shape, shape, indices, numbers, clips)
            return _taken(_mixed(whole, loose).sets, at)
        clips = params["mode"] == modes.CLIP
        at = places.windows(shape, operands[2].shape, indices, numbers, clips)
        return _written(whole, operands[2], at, loose)

    def _scan(
        self, equation: core.JaxprEqn, operands: list[_Array], shapes: list[Shape]
    ) -> list[_Array] | None:
        """All its steps are read at once, from a carry that covers every step's."""
        body, length = equation.params["jaxpr"], equation.params["length"]
        held, carried = internals.scan_counts(equation)
        is_forwarding = (len(body.in_avals), len(body.out_avals)) != (len(operands), len(shapes))
        if is_forwarding or equation.effects or not length:
            return None
        consts, xs = operands[:held], operands[held + carried :]
        if xs or len(shapes) > carried:
            if length * sum(map(cost.entries, body.jaxpr.outvars)) > MOST_IN_ALL:
                return None
            axes = (None,) * (held + carried) + (0,) * len(xs)
            steps = jax.vmap(core.jaxpr_as_fun(body), axes, axis_size=length)
            try:
                body = jax.make_jaxpr(steps)(*(atom.aval for atom in equation.invars))
            except NotImplementedError:  # a primitive that cannot be mapped
                return None
        return self._loop(body, consts, operands[held : held + carried], xs, length)

    def _loop(
        self,
        body: core.ClosedJaxpr,
        consts: list[_Array],
        carry: list[_Array],
        xs: list[_Array],
        length: float = math.inf,
    ) -> list[_Array] | None:
        def count(arrays: list[_Array]) -> int:
            return sum(a.sets.nnz for a in arrays if a.depends)

        carry = [_Array(a.shape, a.sets) for a in carry]
        for done in range(1, MOST_PASSES + 1):
            results, before = self.run(body, consts + carry + xs), count(carry)
            for k, (old, new) in enumerate(zip(carry, results, strict=False)):
                new = _reduced(_union([new], new.shape), range(len(new.shape) - len(old.shape)))
                carry[k] = _union([old, new], old.shape)
            if done == length or count(carry) == before:
                ys = results[len(carry) :]
                return carry + [_Array(y.shape, y.sets, y.is_dense) for y in ys]
        return None


def _written(whole: _Array, part: _Array, at: np.ndarray, loose: Sequence[int]) -> _Array:
    """`whole` with `part` added at these places, or anywhere else along the `loose` axes."""
    if not part.depends:
        return _Array(whole.shape, whole.sets)
    placed = _related(part.sets, at, places.of(part.shape), whole.shape)
    return _union([whole, _mixed(placed, loose)], whole.shape)

"""From a jaxpr to a graph. A primitive or a dtype that is not listed raises `UnsupportedError`."""

import collections
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend import core

from jaxcg import tree
from jaxcg.backend import cost, internals
from jaxcg.backend.native import control, elementwise, expansions, indexing, reducing
from jaxcg.backend.native.arrays import FUSES, Array, Index
from jaxcg.backend.native.control import Carry
from jaxcg.backend.native.graph import (
    INT,
    Node,
    Place,
    UnsupportedError,
    as_place,
    where,
)
from jaxcg.backend.native.stages import COMMON, Turn
from jaxcg.backend.native.targets import CPU_KERNEL, Target

# For a primitive that this package does not know.
Rule = Callable[["Translator", core.JaxprEqn, Carry], Carry]
Rules = Mapping[core.Primitive, Rule]

DTYPES = frozenset(map(np.dtype, ["?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8"]))
# No array has more entries, so that every index fits in 32 bits, lanes and all.
MAX_ENTRIES = 2**22
MOST_TANGENTS = 16

_ARRAY_RULES = indexing.RULES | reducing.RULES
_IDENTITIES = frozenset(["copy", "copy_p", "stop_gradient", "optimization_barrier", "name"])
# The parameter that holds what each of these calls.
_CALLS = {
    **dict.fromkeys(["jit", "remat2", "checkpoint"], "jaxpr"),
    **dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"),
}
_SUMS = frozenset(["add", "add_any", "sub", "reduce_sum", tree.SUMS])


def check(kind: jax.core.AbstractValue) -> ShapedArray:
    """The type, unless no array here can have it."""
    if not isinstance(kind, ShapedArray) or kind.dtype not in DTYPES:
        raise UnsupportedError(f"a value of type {kind}")
    if not all(isinstance(n, int | np.integer) for n in kind.shape) or kind.size > MAX_ENTRIES:
        raise UnsupportedError(f"an array of shape {kind.shape}")
    return kind


def _name(equation: core.JaxprEqn) -> str:
    """That of its primitive, or of a function of ours that has a rule of its own."""
    name = equation.primitive.name
    is_ours = name == "jit" and equation.params["name"] in (tree.SUMS, tree.BASIS)
    return str(equation.params["name"] if is_ours else name)


class Translator:
    """Runs jaxprs on the arrays of a graph."""

    def __init__(self, turn: Turn, target: Target, rules: Rules) -> None:
        self.turn, self.arrays, self.graph = turn, turn.arrays, turn.graph
        self.target, self.rules = target, rules
        self._literals: dict[Hashable, tuple[Array, object]] = {}  # each keeps its value's id

    def run(self, closed: Any, inputs: Sequence[Array]) -> Carry:
        """The outputs of a jaxpr. The `inputs` lead with any constants that it does not hold."""
        jaxpr = getattr(closed, "jaxpr", closed)
        variables = [*jaxpr.constvars, *jaxpr.invars]
        held = zip(
            getattr(closed, "consts", ()), variables[: len(variables) - len(inputs)], strict=False
        )
        values = [self._literal(value, variable.aval) for value, variable in held]
        known = dict(zip(variables, [*values, *inputs], strict=True))

        def read(atom: Any) -> Array:
            return self._literal(atom.val, atom.aval) if type(atom) is core.Literal else known[atom]

        # Going backwards finds what is needed, and which products nothing reads but one sum.
        readers = collections.defaultdict(list, {id(atom): [""] for atom in jaxpr.outvars})
        equations = []
        for equation in reversed(jaxpr.eqns):
            if equation.effects:
                raise UnsupportedError(f"{equation.primitive.name} has an effect")
            if any(id(variable) in readers for variable in equation.outvars):
                equations.append((equation, name := _name(equation)))
                for atom in equation.invars:
                    readers[id(atom)].append(name)
        for equation, name in reversed(equations):
            for variable in equation.outvars:
                check(variable.aval)
            operands = list(map(read, equation.invars))
            if name in elementwise.RULES:
                users = readers[id(equation.outvars[0])]
                fuses = len(users) == 1 and users[0] in _SUMS
                known[equation.outvars[0]] = self._elementwise(equation, name, operands, fuses)
            else:
                outputs = self._apply(equation, name, operands)
                known.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def _literal(self, value: object, aval: jax.core.AbstractValue) -> Array:
        kind = check(aval)
        if isinstance(value, jax.core.Tracer):
            raise UnsupportedError("a traced value that an inner function closes over")
        key = id(value), kind.dtype
        if (found := self._literals.get(key)) is None:
            with np.errstate(over="ignore"), self.graph.inside(self.graph.root):
                array = self.arrays.literal(np.asarray(value).astype(kind.dtype, copy=False))
            found = self._literals[key] = array, value
        return found[0]

    def _elementwise(
        self, equation: core.JaxprEqn, name: str, operands: Carry, fuses: bool
    ) -> Array:
        rule, out = elementwise.RULES[name], check(equation.outvars[0].aval)
        more = (
            [equation.params[elementwise.PARAMETERS[name]]]
            if name in elementwise.PARAMETERS
            else []
        )
        if name == "convert_element_type" and operands[0].dtype == out.dtype:
            return operands[0]
        if name == "mul" and operands[0].dtype != out.dtype:
            raise UnsupportedError("a product in another dtype")
        if name == "mul" and fuses and out.dtype.kind == "f":
            rule = functools.partial(self.graph.apply, "mul", detail=FUSES)

        def at(a: Array, index: Index) -> Node:
            if a.shape != out.shape:
                index = tuple(0 if n == 1 else i for n, i in zip(a.shape, index, strict=False))
            return a.read(index, None)

        return self.arrays.compute(
            out.shape, out.dtype, lambda i: rule(*[at(a, i) for a in operands], *more)
        )

    def _apply(self, equation: core.JaxprEqn, name: str, operands: Carry) -> Carry:
        arrays, params = self.arrays, equation.params
        if name in _ARRAY_RULES:
            outputs = _ARRAY_RULES[name](arrays, equation, *operands)
            return outputs if isinstance(outputs, list) else [outputs]
        if name in _CALLS:
            return self.run(params[_CALLS[name]], operands)
        if name in _IDENTITIES:
            return operands
        if name in expansions.RULES:
            return self._expand(expansions.RULES[name], equation, operands)
        if equation.primitive in self.rules:
            return self.rules[equation.primitive](self, equation, operands)
        match name:
            case "cond":
                return self._cond(params["branches"], operands[0][()], operands[1:])
            case "while":
                return self._while(params, operands)
            case "scan":
                return self._scan(equation, operands)
            case internals.LATE:  # such as `searchsorted`
                return self._expand(equation.primitive.to_lojax, equation, operands)
            case "custom_linear_solve":
                lengths = params["const_lengths"]
                first = lengths.matvec + lengths.vecmat
                given = operands[first : first + lengths.solve] + operands[sum(lengths) :]
                return self.run(params["jaxprs"].solve, given)
            case cost.NATIVE_CALL:
                if self.target.lanes > 1 or self.target.platform != "cpu":
                    raise UnsupportedError("a call of a compiled function, in lanes or on a GPU")
                callee, kinds = params["function"], [check(v.aval) for v in equation.outvars]
                given = [*operands, *map(arrays.literal, callee.constants)]
                return control.call(arrays, callee.assembled, given, kinds)
            case "platform_index":
                own = (
                    {"cpu", CPU_KERNEL} if self.target.platform == "cpu" else {self.target.platform}
                )
                suits = (not (names and own.isdisjoint(names)) for names in params["platforms"])
                return [arrays.literal(np.asarray(list(suits).index(True), INT))]
            case tree.SUMS:
                return [reducing.reduced(arrays, a, range(len(a.shape)), "add") for a in operands]
            case tree.BASIS:
                return [self._basis(check(equation.outvars[0].aval))]
        raise UnsupportedError(f"the primitive {name}")

    def _expand(
        self, function: Callable[..., Any], equation: core.JaxprEqn, operands: Carry
    ) -> Carry:
        kinds = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in operands]
        wide = jax.enable_x64.value or any(a.dtype.itemsize == 8 for a in operands)
        with jax.enable_x64(wide), jax.numpy_dtype_promotion("standard"):
            traced = jax.make_jaxpr(lambda *given: function(*given, **equation.params))(*kinds)
        return self.run(traced, operands)

    def _basis(self, kind: ShapedArray) -> Array:
        """Its zeros show only if it is unrolled. So from here on the Jacobian's columns are."""
        if self.arrays.unrolling == COMMON and COMMON.extent < kind.shape[0] <= MOST_TANGENTS:
            self.arrays.unrolling = COMMON._replace(extent=kind.shape[0] + 1)
        one, zero = self.graph.constant(1, kind.dtype), self.graph.constant(0, kind.dtype, True)

        def read(index: Index, _: Node | None) -> Node:
            row, column = map(self.graph.as_node, index)
            return where(row.apply("eq", column), one, zero)

        return self.arrays.view(kind.shape, kind.dtype, read)

    def _cond(self, branches: Sequence[core.ClosedJaxpr], which: Node, operands: Carry) -> Carry:
        if which.op == "convert" and which.args[0].dtype == bool and len(branches) == 2:
            tests = [~which.args[0], which.args[0]]
        else:
            last = len(branches) - 1
            which = where((which < 0) | (which > last), last, which)
            tests = [which.apply("eq", k) for k in range(len(branches))]
        builders = (functools.partial(self.run, branch, operands) for branch in branches)
        return control.branch(self.arrays, list(zip(tests, builders, strict=True)))

    def _while(self, params: Mapping[str, Any], operands: Carry) -> Carry:
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def test(carry: Carry) -> Node:
            (goes_on,) = self.run(params["cond_jaxpr"], operands[:first] + carry)
            if goes_on.shape:
                raise UnsupportedError("a loop that is mapped inside the function")
            return goes_on[()]

        def body(carry: Carry) -> Carry:
            return self.run(params["body_jaxpr"], operands[first:second] + carry)

        return control.loop(self.arrays, operands[second:], test, body)

    def _scan(self, equation: core.JaxprEqn, operands: Carry) -> Carry:
        arrays, graph, params = self.arrays, self.graph, equation.params
        body, length = params["jaxpr"], params["length"]
        held, carried = internals.scan_counts(equation)
        first, xs = operands[held : held + carried], operands[held + carried :]
        kinds = [check(variable.aval) for variable in equation.outvars[carried:]]
        given = [*body.jaxpr.constvars, *body.jaxpr.invars][-len(operands) :] if operands else []
        if len(given) != len(operands) or len(body.out_avals) != len(equation.outvars):
            raise UnsupportedError("a scan that forwards its operands")
        ys = [arrays.full(kind.shape, graph.constant(0, kind.dtype)) for kind in kinds]
        counters = [k for k in range(carried) if _counts(body.jaxpr, given[held + k], k)]

        def step(carry: Carry) -> Carry:
            count, now, ys = carry[0][()], carry[1 : 1 + carried], carry[1 + carried :]
            at: Place = as_place(count)
            at = at * -1 + (length - 1) if params["reverse"] else at
            for k in counters:  # so that all lanes are known to have the same index
                now[k] = arrays.full((), first[k][()] + count.astype(first[k].dtype))
            rows = [indexing.row(arrays, a, at) for a in xs]
            outputs = self.run(body, [*operands[:held], *now, *rows])
            ys = [
                arrays.update(y, new, lambda i: ((at, *i), None), None)
                for y, new in zip(ys, outputs[carried:], strict=True)
            ]
            return [arrays.full((), count + 1), *outputs[:carried], *ys]

        if not length:
            return first + ys
        start = [arrays.full((), graph.constant(0, INT)), *first, *ys]
        return control.loop(arrays, start, lambda c: c[0][()] < length, step, counts=True)[1:]


def _counts(body: core.Jaxpr, carried: core.Var, place: int) -> bool:
    """Whether this variable of a scan is an integer that grows by one, as in `fori_loop`."""
    maker = next((e for e in body.eqns if any(v is body.outvars[place] for v in e.outvars)), None)
    if maker is None or maker.primitive.name != "add" or cost.shape(carried):
        return False
    old, step = maker.invars
    is_one = isinstance(step, core.Literal) and step.val == 1
    return bool(old is carried and is_one and cost.dtype(carried).kind == "i")

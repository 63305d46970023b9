"""LLVM's assembly text, written an instruction at a time, for scalars and vectors alike."""

import contextlib
import functools
import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcg.backend.native.graph import BOOL, INT

LONG = np.dtype(np.int64)

_OF_FLOATS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_INTRINSICS = {
    **{"abs": "fabs", "sqrt": "sqrt", "fma": "fma"},
    **{"floor": "floor", "ceil": "ceil", "trunc": "trunc", "rint": "nearbyint"},
}
_COMPARISONS = frozenset(["eq", "ne", "lt", "le", "gt", "ge"])


@functools.cache
def kind(dtype: np.dtype, width: int = 1) -> str:
    """The name of a type."""
    name = {"f4": "float", "f8": "double", "b1": "i1"}.get(dtype.str[1:], f"i{8 * dtype.itemsize}")
    return name if width == 1 else f"<{width} x {name}>"


@functools.cache
def suffix(dtype: np.dtype, width: int) -> str:
    """A type as the name of an intrinsic has it."""
    return f"v{width}" * (width > 1) + f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"


class Value(NamedTuple):
    """A register or a constant. In a string it comes with its type."""

    name: str
    dtype: np.dtype
    width: int = 1

    def __str__(self) -> str:
        return f"{kind(self.dtype, self.width)} {self.name}"

    @property
    def kind(self) -> str:
        return kind(self.dtype, self.width)


def constant(number: Any, dtype: np.dtype = LONG) -> Value:
    if dtype.kind == "f":
        return Value("0x" + struct.pack(">d", float(dtype.type(number))).hex(), dtype)
    return Value(str(int(number)), dtype)


def vector(numbers: Sequence[int], dtype: np.dtype = INT) -> Value:
    entries = ", ".join(str(constant(number, dtype)) for number in numbers)
    return Value(f"<{entries}>", dtype, len(numbers))


class Code:
    """The body of one function, and what its module must define."""

    def __init__(self) -> None:
        self.definitions: dict[str, None] = {}
        self._slots: list[str] = []
        self._lines: list[str] = []
        self._numbers = itertools.count()
        self._block = "%entry"
        self._splats: dict[tuple[str, int], Value] = {}

    def function(self, head: str) -> str:
        """The text of the function, after what it needs."""
        return "\n".join(
            [*self.definitions, head + " {", "entry:", *self._slots, *self._lines, "}"]
        )

    def name(self) -> str:
        return f"%v{next(self._numbers)}"

    def do(self, text: str) -> None:
        self._lines.append(text)

    def let(self, text: str) -> str:
        name = f"%v{next(self._numbers)}"
        self._lines.append(f"{name} = {text}")
        return name

    def slot(self, of: str, count: int = 1) -> str:
        """A pointer to room on the stack."""
        name = self.name()
        self._slots.append(f"{name} = alloca [{count} x {of}]")
        return name

    def call(self, name: str, returns: str, *args: Any) -> str:
        """Call an intrinsic or a library's function. Each argument is a `Value` or typed text."""
        kinds = (a.kind if isinstance(a, Value) else a.rpartition(" ")[0] for a in args)
        self.definitions[f"declare {returns} @{name}({', '.join(kinds)})"] = None
        text = f"call {returns} @{name}({', '.join(map(str, args))})"
        if returns != "void":
            return self.let(text)
        self.do(text)
        return ""

    def splat(self, value: Value, width: int) -> Value:
        """`value` in each lane, unless it has as many."""
        if value.width >= width:
            return value
        if (found := self._splats.get((value.name, width))) and found.dtype == value.dtype:
            return found
        wide, zeros = kind(value.dtype, width), f"<{width} x i32> zeroinitializer"
        insert = f"{wide} undef, {value}, i32 0"
        if value.name[0] == "%":
            first = self.let(f"insertelement {insert}")
            name = self.let(f"shufflevector {wide} {first}, {wide} undef, {zeros}")
        else:
            name = f"shufflevector ({wide} insertelement ({insert}), {wide} undef, {zeros})"
        found = self._splats[value.name, width] = Value(name, value.dtype, width)
        return found

    def apply(self, op: str, *given: Value | int) -> Value:
        """An operation on each lane. An integer gets the dtype of the first operand."""
        dtype, width = given[0].dtype, 1  # type: ignore[union-attr]
        args = [a if isinstance(a, Value) else constant(a, dtype) for a in given]
        for arg in args:
            width = arg.width if arg.width > width else width
        if op in ("max", "min"):
            return self._extreme(op, *args)
        if op == "select":
            yes, no = self.splat(args[1], width), self.splat(args[2], width)
            return Value(self.let(f"select {args[0]}, {yes}, {no}"), yes.dtype, width)
        if width > 1:
            args = [self.splat(arg, width) for arg in args]
        a, is_float = args[0], dtype.kind == "f"
        if op in _INTRINSICS:
            name = f"llvm.{_INTRINSICS[op]}.{suffix(dtype, width)}"
            return Value(self.call(name, a.kind, *args), dtype, width)
        if op == "neg":
            text = f"fneg {a}" if is_float else f"sub {a.kind} zeroinitializer, {a.name}"
            return Value(self.let(text), dtype, width)
        sign = "s" if dtype.kind == "i" else "u"
        if op in _COMPARISONS:
            test = ("une" if op == "ne" else "o" + op) if is_float else sign * (op[0] in "lg") + op
            return Value(
                self.let(f"{'fi'[not is_float]}cmp {test} {a}, {args[1].name}"), BOOL, width
            )
        code = _OF_FLOATS[op] if is_float else sign + op if op in ("div", "rem") else op
        return Value(self.let(f"{code} {a}, {args[1].name}"), dtype, width)

    def _extreme(self, op: str, a: Value, b: Value) -> Value:
        """The larger or the smaller, and NaN if either is."""
        if b.name[0] != "%":
            a, b = b, a
        chosen = self.apply("select", self.apply("gt" if op == "max" else "lt", a, b), a, b)
        is_number = a.name[0] != "%" and not a.name.startswith(("0x7ff8", "0xfff8"))
        if a.dtype.kind != "f" or is_number:
            return chosen
        return self.apply("select", self.apply("ne", a, a), a, chosen)

    def convert(self, value: Value, dtype: np.dtype, op: str | None = None) -> Value:
        """The same number as another dtype, or else the cast `op`."""
        old = value.dtype
        if kind(old) == kind(dtype):
            return value._replace(dtype=dtype)
        if op is None:
            widens = dtype.itemsize > old.itemsize or old == BOOL
            if dtype.kind == "f" and old.kind == "f":
                op = "fpext" if widens else "fptrunc"
            elif dtype.kind == "f":
                op = "sitofp" if old.kind == "i" else "uitofp"
            elif old.kind == "f":
                op = "fptosi" if dtype.kind == "i" else "fptoui"
            else:
                op = "trunc" if not widens else "sext" if old.kind == "i" else "zext"
        return Value(self.let(f"{op} {value} to {kind(dtype, value.width)}"), dtype, value.width)

    def across(self, join: str, value: Value) -> Value:
        """The lanes of `value`, joined in pairs."""
        while (half := value.width // 2) > 1:
            parts = (
                self.let(f"shufflevector {value}, {value.kind} undef, {vector(range(k, k + half))}")
                for k in (0, half)
            )
            value = self.apply(join, *(Value(part, value.dtype, half) for part in parts))
        return self.apply(join, self.lane(value, 0), self.lane(value, 1)) if half else value

    def lane(self, value: Value, lane: Value | int) -> Value:
        if value.width == 1:
            return value
        at = lane if isinstance(lane, Value) else constant(lane)
        return Value(self.let(f"extractelement {value}, {at}"), value.dtype)

    def bits(self, flags: Value) -> Value:
        """A vector of booleans as an integer, with a bit for each lane."""
        packed = self.let(f"bitcast {flags} to i{flags.width}")
        return Value(self.let(f"zext i{flags.width} {packed} to i64"), LONG)

    def flags(self, bits: Value, width: int) -> Value:
        """The inverse of `bits`."""
        packed = self.let(f"trunc {bits} to i{width}")
        return Value(self.let(f"bitcast i{width} {packed} to {kind(BOOL, width)}"), BOOL, width)

    def any(self, flags: Value) -> Value:
        return flags if flags.width == 1 else self.apply("ne", self.bits(flags), 0)

    def offset(self, pointer: str, dtype: np.dtype, count: Value | int) -> str:
        """The pointer that many entries further on."""
        at = count if isinstance(count, Value) else f"i64 {count}"
        return self.let(f"getelementptr {kind(dtype)}, ptr {pointer}, {at}") if count else pointer

    def load(self, pointer: str, dtype: np.dtype = LONG, width: int = 1) -> Value:
        text = f"load {kind(dtype, width)}, ptr {pointer}, align {dtype.itemsize}"
        return Value(self.let(text), dtype, width)

    def store(self, pointer: str, value: Value) -> None:
        self.do(f"store {value}, ptr {pointer}, align {value.dtype.itemsize}")

    def begin(self, label: str) -> None:
        """Start a basic block. The last one must have ended."""
        self.do(label[1:] + ":")
        self._block, self._splats = label, {}

    def go_on(self, label: str | None = None) -> str:
        """Fall through to a new block, and return its label."""
        label = label or self.name()
        self.do(f"br label {label}")
        self.begin(label)
        return label

    @contextlib.contextmanager
    def when(self, test: Value, then: str | None = None, is_rare: bool = False) -> Iterator[None]:
        """Code that runs if `test` holds, and `then` jumps to this label."""
        yes, after = self.name(), self.name()
        odds = ', !prof !{!"branch_weights", i32 1, i32 10000}' * is_rare
        self.do(f"br {test}, label {yes}, label {after}{odds}")
        self.begin(yes)
        yield
        self.do(f"br label {then or after}")
        self.begin(after)

    def rarely(self, test: Value, find: Callable[[], Value], otherwise: Value) -> Value:
        """What `find` gives if `test` holds."""
        before = self._block
        with self.when(test, is_rare=True):
            found, inside = find(), self._block
        text = f"phi {found.kind} [{found.name}, {inside}], [{otherwise.name}, {before}]"
        return found._replace(name=self.let(text))

    def count(
        self,
        start: Value,
        stop: Value,
        step: int,
        body: Callable[[Value, list[Value]], Sequence[Value] | None],
        carry: Sequence[Value] = (),
    ) -> list[Value]:
        """A loop of one pass or more. `body` takes the count and the carry, and renews that."""
        before, top, firsts = self._block, self.go_on(), [start, *carry]
        place, now = len(self._lines), [a._replace(name=self.name()) for a in firsts]
        self._lines += [""] * len(now)
        lasts = list(body(now[0], now[1:]) or ())
        lasts.insert(0, Value(self.let(f"add nuw nsw {now[0]}, {step}"), LONG))
        self._lines[place : place + len(now)] = [
            f"{a.name} = phi {a.kind} [{first.name}, {before}], [{last.name}, {self._block}]"
            for a, first, last in zip(now, firsts, lasts, strict=True)
        ]
        more, after = self.apply("lt", lasts[0], stop), self.name()
        self.do(f"br {more}, label {top}, label {after}")
        self.begin(after)
        return lasts[1:]

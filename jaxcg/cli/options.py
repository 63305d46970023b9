"""Options that several commands share, and the small language of their values."""

from __future__ import annotations

import ast
import functools
import inspect
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

import jaxcg
from jaxcg import plots
from jaxcg.cli.loading import is_file_reference, load_file
from jaxcg.cli.output import Command

if TYPE_CHECKING:
    from jaxcg.linesearch import LineSearch

Decorator = Callable[[Command], Command]

COUNT = click.IntRange(min=1)
FILE = click.Path(dir_okay=False, path_type=Path)

# Each with the name of its class.
LINE_SEARCHES = {
    "wolfe": "Wolfe",
    "strong-wolfe": "StrongWolfe",
    "approximate-wolfe": "ApproximateWolfe",
    "exact": "Exact",
    "armijo": "Armijo",
}
METHOD_HELP = "A name from `jaxcg methods`, with settings as in 'fmsd(mu=0.1)', or file.py:rule."


class Numbers(click.ParamType):
    """Finite numbers with commas between them."""

    name = "numbers"

    def __init__(self, count: int | None = None) -> None:
        self.count = count

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> list[float]:
        try:
            numbers = [float(part) for part in re.split(r"[,\s]+", value.strip())]
        except ValueError:
            numbers = []
        finite = numbers and all(map(math.isfinite, numbers))
        if not finite or self.count not in (None, len(numbers)):
            self.fail(f"{value!r} must be {self.count or 'finite'} numbers, as in 1,0.5.")
        return numbers


class SolverChoice(NamedTuple):
    """``--method``, ``--line-search`` and ``--no-refine`` as they were typed."""

    method: str
    line_search: str | None
    refine: bool

    def load(self) -> dict[str, Any]:
        """The ``method`` and ``line_search`` for `jaxcg.minimize`. This loads JAX."""
        method = parse_method(self.method)
        search = parse_line_search(self.line_search)
        if not self.refine:
            from jaxcg.bench.entrants import search_for

            search = search_for(method, search, refine=False)
        return {"method": method, "line_search": search}


def together(*options: Decorator) -> Decorator:
    """Several options as one decorator, in the order of the help page."""
    return lambda command: functools.reduce(lambda inner, add: add(inner), options[::-1], command)


def gathered(name: str, record: type, *options: Decorator) -> Decorator:
    """Options whose values are the fields of one `record`, which the command gets as `name`."""

    def gather(command: Command) -> Command:
        @functools.wraps(command)
        def with_record(**given: object) -> None:
            fields = {field: given.pop(field) for field in inspect.signature(record).parameters}
            command(**given, **{name: record(**fields)})

        return with_record

    return together(*options, gather)


search_options = together(
    click.option(
        "--line-search",
        metavar="SEARCH",
        help=f"One of {', '.join(LINE_SEARCHES)}, with constants as in 'wolfe(0.01, 0.1)'.",
    ),
    click.option(
        "--refine/--no-refine",
        default=True,
        help="With --no-refine, take the first trial step that meets the search's conditions.",
    ),
)
stopping_options = together(  # each is None unless given
    click.option("--gtol", type=float, help="Stop when the gradient's norm is at most this."),
    click.option(
        "--norm",
        type=click.Choice(["2", "inf"]),
        callback=lambda context, parameter, text: {"2": 2, "inf": math.inf}.get(text),
        help="The norm of the gradient.",
    ),
    click.option("--maxiter", type=int, help="The limit on iterations."),
    click.option("--maxfev", type=int, help="The limit on evaluations."),
)


def method_option(default: str, help: str = METHOD_HELP) -> Decorator:
    """Add ``--method``, as it was typed."""
    return click.option(
        "--method", "-m", default=default, show_default=True, metavar="METHOD", help=help
    )


def solver_options(default: str = "auto") -> Decorator:
    """Add ``--method``, ``--line-search`` and ``--no-refine``, passed together as ``solver``."""
    return gathered("solver", SolverChoice, method_option(default), search_options)


def figure_option(default: str | None) -> Decorator:
    """Add ``--figure``, passed as a ``Path`` that is checked before any work is done."""
    return click.option(
        "--figure",
        "--output",
        "-o",
        default=default,
        show_default=True,
        metavar="FILE",
        callback=lambda _, __, text: None if text is None else plots.checked_path(text),
        help="Where to save the figure: a .png, .svg or .pdf file.",
    )


def flag(name: str) -> str:
    """An option as it is typed, from the name of its parameter."""
    return "--" + name.replace("_", "-")


def require_apart(output: Path, inputs: Iterable[Path]) -> None:
    """Refuse to write ``output`` over a file that the command needs."""
    if any(output.resolve() == path.resolve() for path in inputs):
        raise ValueError(f"Writing {output} would destroy what it holds. Choose another file.")


def parse_method(text: str) -> jaxcg.Method:
    """Read ``name``, ``name(setting=value, ...)`` or either with ``file.py:`` in front."""
    name, positional, settings = _parse_call(text)
    if positional:
        raise ValueError(f"Name each setting in {text!r}, as in 'fmsd(mu=0.1)'.")
    rule = load_file(name)[0] if is_file_reference(name) else name
    if isinstance(rule, jaxcg.Method):
        if settings:
            raise ValueError(f"{name} is already configured: change its settings in the file.")
        return rule
    return jaxcg.Method(rule, **settings)


def parse_line_search(text: str | None) -> LineSearch | None:
    """Read ``name`` or ``name(constants)``, in any letter case and with or without hyphens."""
    if text is None:
        return None
    name, positional, settings = _parse_call(text)
    for known in LINE_SEARCHES.values():
        if known.lower() == re.sub("[-_ ]", "", name.lower()):
            return getattr(jaxcg, known)(*positional, **settings)
    raise ValueError(f"Unknown line search {name!r}. Choose one of: {', '.join(LINE_SEARCHES)}.")


def split_numbers(text: str) -> list[float]:
    """Read numbers with commas or spaces between them, and perhaps brackets around them."""
    return [float(word) for word in text.strip("[]() ").replace(",", " ").split()]


def row_range(text: str) -> range:
    """Read ``7`` or ``2-5``. The range is empty if the text is neither."""
    match = re.fullmatch(r"\s*(\d+)\s*(?:-\s*(\d+)\s*)?", text)
    return range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)


def _parse_call(text: str) -> tuple[str, list[Any], dict[str, Any]]:
    """Split ``name(1, key=2)``. A bare word among the values stands for a string."""
    match = re.fullmatch(r"(.*?)\s*(\([^()]*\))", text.strip())
    if not match:
        return text.strip(), [], {}

    def value(node: ast.expr) -> object:
        return node.id if isinstance(node, ast.Name) else ast.literal_eval(node)

    try:
        call: Any = ast.parse("call" + match[2], mode="eval").body
        return (
            match[1],
            [value(a) for a in call.args],
            {k.arg: value(k.value) for k in call.keywords},
        )
    except (SyntaxError, ValueError):
        raise ValueError(f"Cannot read {text!r}. Write it as name(setting=value, ...).") from None

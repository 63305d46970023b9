"""``jaxcg solve --starts`` and ``--global``: a sweep or a search from the command line."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

import jaxcg
from jaxcg import plots
from jaxcg.cli import options
from jaxcg.cli.options import COUNT, FILE, flag
from jaxcg.cli.output import status_name

PyTree = Any
Objective = Callable[[PyTree], Any]

# Without --box, each variable is drawn within this many times max(1, |x0|) of x0.
REACH = 4
LISTED = 1000  # minima in the JSON, lowest first
SAMPLERS = ("uniform", "sobol", "latin")  # those of `draw_starts`, which loads JAX
SHARED = ("box", "seed", "figure")  # the options of a sweep that a global search has too


class SweepOptions(NamedTuple):
    """The options of a sweep or a global search, each None unless given."""

    is_global: bool | None
    starts: int | None
    box: str | None
    sampler: str | None
    seed: int | None
    lanes: int | None
    checkpoint: Path | None
    figure: Path | None
    group_by: str | None
    group_tolerance: float | None

    def check(self, others: dict[str, object]) -> None:
        """Refuse one of these, or of the command's `others`, that does not apply."""
        stray = [name for name, value in self._asdict().items() if value is not None]
        if self.is_global:
            local = [name for name in ("gtol", "norm", "maxiter") if others[name] is not None]
            if stray := [name for name in stray[1:] if name not in SHARED] + local:
                raise ValueError(f"{flag(stray[0])} does not apply to --global. Leave it out.")
        elif stray and self.starts is None:
            modes = "--starts N or --global" if stray[0] in SHARED else "--starts N"
            raise ValueError(f"{flag(stray[0])} is for a sweep. Add {modes}, or leave it out.")

    def draw(self, x0: PyTree) -> PyTree:
        """Starts with the structure of `x0`."""
        import jax

        from jaxcg.inputs.space import as_start, on_host

        x0 = on_host(as_start(x0))
        if self.box is None:
            low, high = (jax.tree.map(functools.partial(_away, sign), x0) for sign in (-1, 1))
        else:
            low, high = (
                jax.tree.map(functools.partial(np.full_like, fill_value=edge), x0)
                for edge in _parse_box(self.box)
            )
        sampler = self.sampler or "uniform"
        return jaxcg.draw_starts(low, high, self.starts or 1, sampler=sampler, seed=self.seed or 0)

    def group(self, batch: jaxcg.Result) -> jaxcg.Minima:
        """The distinct minima of the sweep."""
        return jaxcg.distinct_minima(batch, by=self.group_by or "x", tolerance=self.group_tolerance)

    def save_figure(self, starts: PyTree, minima: jaxcg.Minima) -> None:
        """Draw the basins for two variables, and otherwise the values found."""
        if self.figure is not None:
            from jaxcg.plots.sweep import plot_basins, plot_minima
            from jaxcg.sweep.minima import coordinates

            planar = coordinates(minima.x).shape[1] == 2
            plots.save(plot_basins(starts, minima) if planar else plot_minima(minima), self.figure)

    def search(
        self, fun: Objective, x0: PyTree, bounds: jaxcg.Bounds | None, settings: dict[str, Any]
    ) -> jaxcg.GlobalResult:
        """The global search, within --box or else the `bounds`."""
        if self.box is not None:
            if bounds is not None:
                raise ValueError("--global searches within the bounds. Give those, or --box.")
            bounds = jaxcg.Bounds(*_parse_box(self.box))
        return jaxcg.global_minimize(fun, bounds, x0=x0, seed=self.seed or 0, **settings)

    def save_search(self, result: jaxcg.GlobalResult) -> None:
        """Draw the best value against the evaluations."""
        if self.figure is not None:
            from jaxcg.plots.search import plot_search

            plots.save(plot_search(result), self.figure)


sweep_options = options.gathered(
    "sweep",
    SweepOptions,
    click.option(
        "--global",
        "is_global",
        flag_value=True,
        default=None,
        help="Search for the lowest minimum, by basin hopping.",
    ),
    click.option("--starts", type=COUNT, help="Sweep: solve from this many random starts."),
    click.option(
        "--box",
        metavar="LOW,HIGH",
        help=f"Where to draw the starts; by default x0 +- {REACH} max(1, |x0|). With --global, "
        "bounds for every variable.",
    ),
    click.option("--sampler", type=click.Choice(SAMPLERS), help="By default, uniform."),
    click.option("--seed", type=click.IntRange(min=0), help="Of the starts; 0 by default."),
    click.option("--lanes", type=COUNT, help="Solves at once on each core or device."),
    click.option(
        "--checkpoint",
        type=FILE,
        help="Save the sweep to this file as it goes, and resume from it.",
    ),
    click.option(
        "--group-by",
        type=click.Choice(["x", "fun"]),
        help="Tell minima apart by their points (the default), or by their values, as for a "
        "molecule, whose every rotation is a minimum.",
    ),
    click.option(
        "--group-tolerance", type=click.FloatRange(min=0), help="Minima this close count as one."
    ),
    options.figure_option(None),
)


def summary(batch: jaxcg.Result, minima: jaxcg.Minima) -> dict[str, Any]:
    """What a sweep adds to the JSON of its best solve."""
    codes, counts = np.unique(batch.status, return_counts=True)
    return {
        "starts": len(minima.label),
        "solved": minima.count.sum(),
        "statuses": {status_name(c): n for c, n in zip(codes, counts, strict=True)},
        "distinct_minima": len(minima),
        "minima": _listed(minima),
    }


def search_summary(result: jaxcg.GlobalResult) -> dict[str, Any]:
    """What a global search adds to the JSON."""
    counts = {name: getattr(result, name) for name in ("npopulations", "nfound")}
    return counts | {"minima": _listed(result.minima)}


def _listed(minima: Any) -> list[dict[str, Any]]:
    from jaxcg.sweep.minima import coordinates

    rows = zip(minima.fun, minima.count, coordinates(minima.x)[:LISTED], strict=False)
    return [{"fun": fun, "count": count, "x": x} for fun, count, x in rows]


def _away(sign: int, x: np.ndarray) -> np.ndarray:
    return x + sign * REACH * np.maximum(1, np.abs(x))


def _parse_box(text: str) -> tuple[float, float]:
    try:
        low, high = options.split_numbers(text)
    except ValueError:
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise ValueError(f"Cannot read --box {text!r}. Give two rising numbers, as in --box=-5,5.")
    return low, high

"""The values of the options of ``jaxcg fit``, from their text. Each is a callback of click's."""

import math

import click
import numpy as np

from jaxcg.cli.fit import curves, formula
from jaxcg.cli.loading import is_file_reference
from jaxcg.cli.options import Numbers


def model(context: click.Context, parameter: click.Parameter, text: str) -> str:
    if text.lower() in curves.NAMES:
        return text.lower()
    if not is_file_reference(text):
        formula.parse(text)  # a mistake in it need not wait for a long file to be read
    return text


def starts(
    context: click.Context, parameter: click.Parameter, texts: list[str]
) -> dict[str, float] | list[float] | None:
    if any("=" in text for text in texts):
        return values(context, parameter, texts)
    return Numbers().convert(texts[-1], parameter, context) if texts else None


def values(
    context: click.Context, parameter: click.Parameter, texts: list[str]
) -> dict[str, float]:
    given: dict[str, float] = {}
    for part in ",".join(texts).split(",") if texts else ():
        name, _, number = map(str.strip, part.partition("="))
        try:
            value = float(number)
        except ValueError:
            value = math.nan
        if not (name and math.isfinite(value)) or name in given:
            raise click.BadParameter(f"{part!r}: write NAME=NUMBER once for each, as in a=5,k=0.2.")
        given[name] = value
    return given


def bounds(
    context: click.Context, parameter: click.Parameter, texts: list[str]
) -> dict[str, tuple[float, float]]:
    given: dict[str, tuple[float, float]] = {}
    for part in ",".join(texts).split(",") if texts else ():
        name, _, ends = map(str.strip, part.partition("="))
        try:
            low, high = map(str.strip, ends.split(":"))
            pair = float(low or "-inf"), float(high or "inf")
        except ValueError:
            pair = math.nan, math.nan
        if not name or name in given or np.isnan(pair).any():
            raise click.BadParameter(
                f"{part!r}: write NAME=LOW:HIGH once for each, as in k=0:0.5. An end may be empty."
            )
        if pair[0] > pair[1] or math.inf in (pair[0], -pair[1]):
            raise click.BadParameter(f"{part!r} holds no number: the low end comes first.")
        given[name] = pair
    return given

"""``jaxcg methods``: list the built-in methods."""

import click
from tabulate import tabulate

from jaxcg.cli.output import json_option, show

SUMMARY_WIDTH = 58  # with the other columns, about 120 characters


@click.command("methods")
@json_option
def command() -> None:
    """List the methods, each with its default line search."""
    from jaxcg.directions import CATALOG

    rows = [
        {"name": name, "summary": entry.summary, "line_search": str(entry.line_search or "own")}
        for name, entry in CATALOG.items()
    ]
    headers = {"name": "method", "summary": "what it is", "line_search": "line search"}
    show(rows, tabulate(rows, headers, maxcolwidths=[None, SUMMARY_WIDTH, None]))

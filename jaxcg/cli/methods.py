"""``jaxcg methods``: list the built-in methods."""

import click
from tabulate import tabulate

from jaxcg.cli.output import echo_json, json_option

SUMMARY_WIDTH = 58  # with the other columns, about 120 characters


@click.command("methods")
@json_option
def command(as_json: bool) -> None:
    """List the methods, each with its default line search."""
    from jaxcg.directions import CATALOG

    rows = [
        {"name": name, "summary": entry.summary, "line_search": str(entry.line_search or "own")}
        for name, entry in CATALOG.items()
    ]
    if as_json:
        echo_json(rows)
    else:
        headers = {"name": "method", "summary": "what it is", "line_search": "line search"}
        click.echo(tabulate(rows, headers, maxcolwidths=[None, SUMMARY_WIDTH, None]))

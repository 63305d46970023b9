"""The options that settle how a table is read."""

import click

from jaxcg.applications.tables import Format
from jaxcg.applications.tables.decoding import MAX_ROWS
from jaxcg.cli.options import gathered, row_range


def _parse_rows(context: click.Context, parameter: click.Parameter, texts: list[str]) -> set[int]:
    rows: set[int] = set()
    for part in ",".join(texts).split(",") if texts else ():
        span = row_range(part)
        if not (span and span[0] >= 1 and span[-1] <= MAX_ROWS):
            raise click.BadParameter(f"{part!r} is no row or range of rows. Write 2,15-17.")
        rows.update(span)
    return rows


def _parse_where(
    context: click.Context, parameter: click.Parameter, texts: list[str]
) -> dict[str, str]:
    where: dict[str, str] = {}
    for text in texts:
        column, equals, value = (part.strip() for part in text.partition("="))
        if not (column and equals) or column in where:
            raise click.BadParameter(f"{text!r}: write COLUMN=VALUE, once for each column.")
        where[column] = value
    return where


table_options = gathered(
    "table_format",
    Format,
    click.option(
        "--where",
        metavar="COLUMN=VALUE",
        multiple=True,
        callback=_parse_where,
        help="Use only the rows with this value. Repeat it for more columns.",
    ),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook: a name or a number."),
    click.option("--encoding", metavar="NAME", help="The file's encoding, such as cp1252."),
    click.option(
        "--delimiter", metavar="NAME", help="comma, semicolon, tab, space or a character."
    ),
    click.option("--decimal", metavar="MARK", help="The decimal mark: point or comma."),
    click.option(
        "--date-format",
        metavar="PATTERN",
        help="Such as %d/%m/%Y; excel or excel1904 for serial dates; none for numbers.",
    ),
    click.option(
        "--header-row",
        type=click.IntRange(0, MAX_ROWS),
        metavar="ROW",
        help="The row of the column names; 0 if there is none.",
    ),
    click.option(
        "--skip-rows",
        metavar="ROWS",
        multiple=True,
        callback=_parse_rows,
        help="Rows to leave out, such as 2,15-17. The file's first line is row 1.",
    ),
)

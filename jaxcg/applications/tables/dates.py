"""Dates as people write them. A whole column must fit one format, and only one."""

import contextlib
import functools
import itertools
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np
from dateutil import parser

from jaxcg.applications.tables.cells import Cells, TableError, quote

NO_DATES = "none"  # the date format that says a column holds plain numbers
SECONDS_A_DAY = 86_400
DOUBTFUL_YEAR = 2050  # strptime takes 68 for 2068, but 69 for 1969
MONTH_NAMES = (
    *("January", "February", "March", "April", "May", "June", "July"),
    *("August", "September", "October", "November", "December"),
)
MONTH_NUMBERS = {
    name[:length].lower(): number
    for number, name in enumerate(MONTH_NAMES, 1)
    for length in (3, 4, None)
}
MONTH = f"({'|'.join(name[:3].lower() for name in MONTH_NAMES)})"
DATE_SHAPE = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}(\D|$)|\d{{4}}[-/]\d\d?$|\d\d?[-/]\d{{4}}$"
    rf"|.*\d[ ./-]+{MONTH}|(.*\W)?{MONTH}[a-z]*[ ,./-]+\d",
    re.IGNORECASE,
)
DAY_FORMATS = (
    *(mark.join(["%Y", "%m", "%d"]) for mark in "-/."),
    *(mark.join(["%d", "%m", year]) for mark in "-/." for year in ("%Y", "%y")),
    *(mark.join(["%m", "%d", year]) for mark in "-/" for year in ("%Y", "%y")),
    *("%y-%m-%d", "%y/%m/%d", "%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y"),
)
TIME_FORMATS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
MONTH_FORMATS = ("%Y-%m", "%Y/%m", "%m/%Y", "%m-%Y", "%b %Y", "%B %Y", "%b-%Y", "%Y-%b")
# Excel shows both January 2020 and 20 January as Jan-20, so these only serve to raise the question.
SHORT_MONTH_FORMATS = ("%b-%y", "%b %y")
FORMATS = (*map("".join, itertools.product(DAY_FORMATS, TIME_FORMATS)), *MONTH_FORMATS)
# Dates that also read as numbers. The group is the part within which both readings count alike.
YEAR, MONTH_NUMBER = r"(?:19|20)\d\d", r"(?:0[1-9]|1[0-2])"
NUMBER_LIKE = {
    "%Y%m%d": re.compile(rf"({YEAR}{MONTH_NUMBER})(?:0[1-9]|[12]\d|3[01])"),
    "%Y%m": re.compile(rf"({YEAR}){MONTH_NUMBER}"),
    "%Y.%m": re.compile(rf"({YEAR})\.{MONTH_NUMBER}"),
    "%m.%Y": re.compile(rf"({MONTH_NUMBER})\.{YEAR}"),
}
# The date formats of spreadsheets' serial numbers: day 0, and the first day that is a real date.
# Excel counts a 29 February 1900, which never was.
SERIAL_EPOCHS = {"excel": (datetime(1899, 12, 30), 61), "excel1904": (datetime(1904, 1, 1), 0)}


class Dates(NamedTuple):
    """Dates as a count of days, or of months if the column names no day."""

    values: np.ndarray
    unit: str
    origin: str


def is_date(text: str) -> bool:
    """Say whether `text` has the shape of a date."""
    return DATE_SHAPE.match(text) is not None


def month_number(text: str) -> int | None:
    """Return the number of the month that `text` names, with no day or year."""
    return MONTH_NUMBERS.get(text.lower().removesuffix("."))


def date_text(value: float, unit: str, origin: str) -> str:
    """Return the date that is `value` units after `origin`, written as `origin` is."""
    if first := month_number(origin):
        return MONTH_NAMES[(first - 1 + round(value)) % 12][:3]
    if unit == "months":
        return str(np.datetime64(origin, "M") + np.timedelta64(round(value), "M"))
    moment = datetime.fromisoformat(origin) + timedelta(seconds=round(value * SECONDS_A_DAY, 3))
    return moment.isoformat(" ").removesuffix(" 00:00:00")


def read_dates(cells: Cells, declared: str | None, notes: list[str]) -> Dates | None:
    """Return a column's dates, counted from the earliest, or None if it holds no dates."""
    if declared == NO_DATES:
        return None
    if declared in (None, "%b", "%B") and any(map(month_number, cells.texts[:3])):
        return _read_month_names(cells, notes)
    if declared is not None:
        return _read_formats(cells, [declared], f"does not match --date-format {declared}")
    first = next((text for text in cells.texts[:3] if is_date(text)), None)  # past a stray word
    if first is None:
        _refuse_number_like(cells)
        return None
    for form in SHORT_MONTH_FORMATS:
        if _parse_all([first], _parser(form)):
            raise cells.error(
                cells.texts.index(first),
                f'is ambiguous. Give --date-format "{form}" if it is a month and a year. '
                "If it is a day, add the year.",
            )
    moments = _parse_all(cells.texts, datetime.fromisoformat)
    if len(moments) == len(cells.texts) and not _parse_all([first], _parser("%Y-%m")):
        return _count(cells, moments, monthly=False)
    forms = [form for form in FORMATS if _parse_all([first], _parser(form))]
    complaint = "is not a date in a known format, or not in that of the rows above (--date-format)"
    try:
        if moments and not forms:
            raise cells.unreadable(len(moments), complaint)
        return _read_formats(cells, forms, complaint)
    except TableError:
        moments = _parse_all(cells.texts, _parse_words)
        if len(moments) < len(cells.texts):
            raise
        return _count(cells, moments, monthly=False)


def read_serials(cells: Cells, serials: np.ndarray, epoch: datetime, first: int) -> Dates:
    """Return the dates of a column whose numbers, `serials`, count days from `epoch`."""
    last = (datetime.max - epoch).days
    for index in np.flatnonzero((serials < first) | (serials > last))[:1]:
        raise cells.unreadable(int(index), f"is no serial date: those run from {first} to {last:,}")
    origin = date_text(serials.min(), "days", epoch.isoformat())
    return Dates(serials - serials.min(), "days", origin)


def _read_month_names(cells: Cells, notes: list[str]) -> Dates:
    """Months of one year; or of several, if the rows run on past December in short steps."""
    months = np.array([month_number(text) or 0 for text in cells.texts])
    if not months.all():
        raise cells.unreadable(int(months.argmin()), "is not the name of a month")
    steps = np.diff(months)
    shortest = (steps + 5) % 12 - 5  # from December to January is one step forward
    if steps.min(initial=0) < 0 < steps.max(initial=0) and len({*np.sign(shortest)} - {0}) == 1:
        months = np.cumsum([months[0], *shortest])
        notes.append(f"Column {quote(cells.name)} was read as running on over the turn of a year.")
    origin = MONTH_NAMES[(months.min() - 1) % 12][:3]
    return Dates((months - months.min()).astype(float), "months", origin)


def _parser(form: str) -> Callable[[str], datetime]:
    return functools.lru_cache(maxsize=1)(lambda text: datetime.strptime(text, form))


def _parse_words(text: str) -> datetime:
    """Parse a date that spells out its month and year, which leaves no doubt of their order."""
    if not (re.search(MONTH, text, re.IGNORECASE) and re.search(r"\d{4}", text)):
        raise ValueError(text)
    one, other = (parser.parse(text, default=datetime(n, n, n), tzinfos=_zone) for n in (1, 3))
    if one != other:  # the default filled in a missing part
        raise ValueError(text)
    return one


def _zone(name: str | None, offset: int | None) -> int | None:
    if name and offset is None:  # an abbreviation such as IST stands for several zones
        raise ValueError(name)
    return offset


def _parse_all(texts: list[str], parse: Callable[[str], datetime]) -> list[datetime]:
    """Parse up to the first text that does not fit."""
    moments = []
    with contextlib.suppress(ValueError, OverflowError, re.error):
        for text in texts:
            moments.append(parse(text))
    return moments


def _read_formats(cells: Cells, forms: list[str], complaint: str) -> Dates:
    readings = {form: _parse_all(cells.texts, _parser(form)) for form in forms}
    complete = [form for form in forms if len(readings[form]) == len(cells.texts)]
    if not complete:
        raise cells.unreadable(max(map(len, readings.values()), default=0), complaint)
    for index, moments in enumerate(zip(*(readings[form] for form in complete), strict=True)):
        if len(set(moments)) > 1:
            choices = ", or ".join(
                f'--date-format "{form}" if it means {moment.day} {moment:%B %Y}'
                for form, moment in zip(complete, moments, strict=True)
            )
            raise cells.error(index, f"is ambiguous. Give {choices}.")
    fields = set(re.findall("%(.)", complete[0]))
    for index, moment in enumerate(readings[complete[0]] if "y" in fields else ()):
        if moment.year >= DOUBTFUL_YEAR:
            raise cells.error(index, "could be in either century. Write the years in full.")
    return _count(cells, readings[complete[0]], monthly=fields <= set("YymbB"))


def _count(cells: Cells, moments: list[datetime], *, monthly: bool) -> Dates:
    zoned = moments[0].tzinfo is not None
    for index, moment in enumerate(moments):
        if (moment.tzinfo is not None) != zoned:
            raise cells.unreadable(index, "mixes times with and without a time zone")
    origin = min(moments)
    if monthly:
        months = [12 * (moment.year - origin.year) + moment.month for moment in moments]
        return Dates(np.array(months, float) - origin.month, "months", f"{origin:%Y-%m}")
    day = timedelta(days=1)
    days = np.fromiter(((moment - origin) / day for moment in moments), float, len(moments))
    origin = origin.astimezone(UTC) if zoned else origin
    return Dates(days, "days", origin.isoformat(" ").removesuffix(" 00:00:00"))


def _refuse_number_like(cells: Cells) -> None:
    """Stop at 20200131, 20200201: as numbers they are 70 apart, as dates one."""
    for form, pattern in NUMBER_LIKE.items():
        if all(map(pattern.fullmatch, cells.texts)):
            periods = {pattern.sub(r"\1", text) for text in cells.texts}
            if len(periods) > 1:
                raise cells.error(
                    0,
                    f'is ambiguous. Give --date-format "{form}" if {quote(cells.name)} holds '
                    f"dates, or --date-format {NO_DATES} if it holds numbers.",
                )

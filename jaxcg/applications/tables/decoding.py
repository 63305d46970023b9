"""From a file's bytes to its text: the size limit and the encoding."""

import codecs
import io
from pathlib import Path

import charset_normalizer

from jaxcg.applications.tables.cells import TableError

MAX_ROWS = 10_000_000  # two columns of this length take about 2 GB while they are read
MAX_BYTES = 2**30  # the file is held in memory; this is 100 bytes a row at MAX_ROWS
SPARE_LINES = 1000  # titles and headers do not count against MAX_ROWS
SAMPLE_BYTES = 2**16

# The UTF-32 marks come first because one of them starts with a UTF-16 mark.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"\x1f\x8b": "compressed",
    b"\x93NUMPY": "a NumPy array",
    b"%PDF": "a PDF document",
}
CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 949, 950)),
    *("gb18030", "cp850", "mac_roman"),
)


def load(path: Path) -> bytes:
    """Return a file's bytes, refusing one that is too large or of a kind that is not read."""
    try:
        check_size(path.stat().st_size, 0)
        data = path.read_bytes()
    except OSError as error:
        raise TableError(f"cannot be opened: {error.strerror}. Check the path.") from None
    for signature, kind in OTHER_FORMATS.items():
        if data.startswith(signature):
            raise TableError(f"the file is {kind}, not text. Save the table as CSV.")
    check_size(len(data), max(data.count(b"\n"), data.count(b"\r")))
    return data


def check_size(size: int, lines: int) -> None:
    """Refuse a table of too many bytes or lines."""
    if size > MAX_BYTES or lines > MAX_ROWS + SPARE_LINES:
        raise TableError(
            f"the file is beyond the limit of {MAX_ROWS:,} rows and {MAX_BYTES / 2**30:g} GiB. "
            "Thin it out, or keep only the columns you need."
        )


def encodings(data: bytes, declared: str | None) -> list[str]:
    """Return the encodings that `data` may have, likeliest first.

    Digits and separators are the same in every code page, so a wrong guess can change a column's
    name but never a value.
    """
    for mark, encoding in MARKS.items():
        if data.startswith(mark):
            return [encoding]
    if declared is not None and declared.lower() not in ("utf-16", "utf16"):  # its order is open
        try:
            "a".encode(declared)
        except LookupError:
            raise TableError(
                f"--encoding {declared} is unknown. Examples: utf-8, utf-16, cp1252."
            ) from None
        return [declared]
    sample = data[:SAMPLE_BYTES]
    if sample.count(0) > len(sample) / 4:  # in UTF-16, half of each digit is a zero byte
        return ["utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"]
    try:
        data.decode("utf-8")
    except UnicodeDecodeError as error:
        start = data.rfind(b"\n", 0, error.start) + 1
        return _code_pages(data[start : start + SAMPLE_BYTES])
    return ["utf-8"]


def _code_pages(sample: bytes) -> list[str]:
    matches = charset_normalizer.from_bytes(sample, cp_isolation=list(CODE_PAGES))
    ranked = [match.encoding for match in matches]
    # A few accents fit many code pages equally well. Then the most common one is the best bet.
    if any("cp1252" in m.could_be_from_charset and m.chaos <= matches[0].chaos for m in matches):
        ranked.insert(0, "cp1252")
    return list(dict.fromkeys([*ranked, *CODE_PAGES, "utf-8"]))


def lines(data: bytes, encoding: str) -> io.TextIOWrapper:
    """Return the lines of `data`. A byte that does not decode spoils only its own cell."""
    return io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace", newline="")

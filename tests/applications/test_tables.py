"""The table reader, on files as people save them."""

import csv
import datetime
import io
import re
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcg.applications.tables import Format, Table, TableError, decoding

CLEAN = "x,place,y\n1,Zürich,2010\n2,Bern,-1852.5\n3,Genève,1258863\n"
VALUES = [[1, 2, 3], [2010, -1852.5, 1258863]]


def open_table(content, names=("x", "y"), **options):
    Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Table("t.csv", names, Format(**options))


def read(content, names=("x", "y"), **options):
    columns = open_table(content, names, **options).read(names, dates=names[:1])
    return [column.values.tolist() for column in columns]


def with_x(*cells):
    return "x;y\n" + "".join(f"{cell};1\n" for cell in cells)


SAME = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned with spaces": "# " + CLEAN.replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands commas": 'x,y\n1,"2,010"\n2,"-1,852.5"\n3,"1,258,863"',
    "thousands points": "x;y\n1;2.010\n2;-1.852,5\n3;1.258.863",
    "thousands spaces": "x;y\n1;2\u00a0010\n2;\u22121\u202f852,5\n3;1 258 863",
    "swiss and indian": "x;y\n1;2'010\n2;-1'852.5\n3;12,58,863",
    "accounts": 'x,y\n1,$2010\n2,"($1,852.50)"\n3,$1.258863e6',
    "title": "Cases, by place; 2020\n\nExported,2024-01-05\n" + CLEAN,
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "names": CLEAN.replace("x,place,y", " X ,Place,\u00a0Y"),
    "trailing separators": "x,y\n1,2010,\n2,-1852.5,\n3,1258863,\n",
    "one trailing separator": CLEAN.replace("2010", "2010,"),
    "remarks left off": "x,y,remark\n1,2010\n2,-1852.5,low\n3,1258863\n",
    "line break in a cell": CLEAN.replace("Bern", '"Bern,\nBE"'),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_saved_file_reads_like_the_clean_one(content):
    assert read(content) == VALUES


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Fälle", "cp1252"), ("Případy", "cp1250"), ("Случаи", "cp1251"), ("病例", "gbk")],
)
def test_the_wanted_name_settles_the_code_page(name, encoding):
    assert read(f"x;{name}\n1;5\n".encode(encoding), ("x", name.upper())) == [[1], [5]]


@given(
    rows=st.lists(st.tuples(st.integers(-99, 99), st.integers(-(10**9), 10**9)), min_size=1),
    places=st.integers(0, 4),
    delimiter=st.sampled_from(",;\t"),
    marks=st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", " "), (".", "'")]),
    names=st.sampled_from([("x", "y"), ("1", "2")]),
)
def test_numbers_are_read_right_or_refused(rows, places, delimiter, marks, names):
    style = str.maketrans({".": marks[0], ",": marks[1]})
    expected = [[x for x, _ in rows], [y / 10**places for _, y in rows]]
    text = io.StringIO()
    cells = [(x, f"{y:,.{places}f}".translate(style)) for x, y in zip(*expected, strict=True)]
    csv.writer(text, delimiter=delimiter).writerows([("x", "y"), *cells])
    assert read(text.getvalue(), names, decimal=marks[0]) == expected
    if (delimiter, marks[0]) != (",", ","):  # commas between cells imply a decimal point
        try:
            assert read(text.getvalue(), names) == expected
        except TableError as error:
            assert "ambiguous" in str(error)


@pytest.mark.parametrize(
    "cells",
    [
        ("2020-01-31", "2020-02-02"),
        ("2020/1/31", "2020/2/2"),
        ("31/01/2020", "02/02/2020"),
        ("1/31/20", "2/2/20"),
        ("31.01.2020", "02.02.2020"),
        ("31-Jan-20", "02-Feb-20"),
        ("Friday, January 31st, 2020", "2 February 2020"),
        ("Fri, 31 Jan 2020 00:00:00 GMT", "Sun, 02 Feb 2020 02:00:00 +0200"),
        ("1/31/2020 12:00 AM", "2/2/2020 12:00 AM"),
        ("2020-01-31T00:00:00Z", "2020-02-02T01:00:00+01:00"),
    ],
)
def test_dates_count_days_from_the_earliest(cells):
    (column,) = open_table(with_x(*cells)).read(["x"], dates=["x"])
    assert (column.values.tolist(), column.unit) == ([0, 2], "days")
    assert column.origin.startswith("2020-01-31")


@pytest.mark.parametrize("cells", [("2021-02", "2020-11"), ("Feb 2021", "Nov 2020")])
def test_months_count_months(cells):
    (column,) = open_table(with_x(*cells)).read(["x"], dates=["x"])
    assert (column.values.tolist(), column.label) == ([3, 0], "x (months since 2020-11)")


# The file, what the message must say, the option it offers, and the x that is then read.
SETTLED = [
    (with_x("1.234", "12"), "row 2, column 'x'.*--decimal", {"decimal": "comma"}, [1234, 12]),
    (with_x("12", "1,234"), "row 3, column 'x'.*--decimal", {"decimal": "comma"}, [12, 1.234]),
    (with_x("01/02/2020", "01/03/2020"), "row 2.*%d/%m/%Y", {"date_format": "%d/%m/%Y"}, [0, 29]),
    (with_x("20200131", "20200201"), "row 2.*%Y%m%d", {"date_format": "%Y%m%d"}, [0, 1]),
    (with_x("202012", "202101"), "format none", {"date_format": "none"}, [202012, 202101]),
    (with_x("12.2020", "01.2021"), "row 2.*%m.%Y", {"date_format": "%m.%Y"}, [0, 1]),
    (with_x("Dec-20", "Jan-21"), "row 2.*%b-%y", {"date_format": "%b-%y"}, [0, 1]),
    (with_x("days", "1"), "row 2, column 'x'.*--skip-rows 2", {"skip_rows": [2]}, [1]),
    (with_x("1", "Total"), "row 3, column 'x'.*--skip-rows 3", {"skip_rows": [3]}, [1]),
    ("x,y\n1,2\n\nSource: WHO\n", "row 4.*column 'y'.*--skip-rows 4", {"skip_rows": [4]}, [1]),
    ("0,5\nx,y\n1,2\n", "row 1 holds values", {"header_row": 2}, [1]),
]


@pytest.mark.parametrize(("content", "message", "options", "x"), SETTLED)
def test_a_doubt_names_the_option_that_settles_it(content, message, options, x):
    with pytest.raises(TableError, match=message):
        read(content)
    assert read(content, **options)[0] == x


REFUSED = [
    *((with_x("1", cell), "row 3, column 'x'.*not a finite") for cell in ("-inf", "1e999")),
    *(
        (with_x("1", cell), "row 3.*not a number")
        for cell in ("2020_01", "10²", "1,2,3", "1 2", "-")
    ),
    (with_x("NA", ""), "no row has a value in 'x'"),
    (with_x("Jan", "Total"), "row 3.*not the name of a month"),
    (with_x("1,5", "2.5"), "row 3.*'1,5' in row 2"),
    (with_x("12%", "0.5"), "row 3.*not in %"),
    (with_x("2020-01-01", "2020-02-30"), "row 3.*not a date"),
    (with_x("5 Jan 2020 10:00 IST"), "row 2.*not a date"),
    (with_x("1/31/68", "1/31/69"), "row 2.*century"),
    (with_x("13/01/2020", "01/14/2020"), "row 3.*not a date"),
    (with_x("2020-01-01T00:00", "2020-01-02T00:00Z"), "row 3.*time zone"),
    ("x,y\n1,2,010\n", "row 2.*quotes"),
    ("x,y,remark\n1,500,\n2,1,234,\n", "row 3.*quotes"),
    ("x,y,z\n1,2,3\n2,4\n", "row 3.*column 'z'"),
    ('x,y,remark\n1,2,"five\n2,4,b\n3,6,inch"\n4,8,d\n', "row 2: a quote opens"),
    ("x,y,y\n1,2,3\n", "columns 2 and 3"),
    ("x,cases\n1,2\n", "no column 'y'.*'x', 'cases'"),
    ("x,y\n", "no rows of data"),
    ("", "empty"),
    (b"PK\x03\x04", "Save the table as CSV"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED)
def test_what_cannot_be_read_is_refused(content, message):
    with pytest.raises(TableError, match=f"t.csv: .*{message}"):
        read(content)


def test_another_column_can_show_the_decimal_mark():
    table = open_table("x;y\n0,5;2.010\n1,5;3.000\n")
    assert table.read(["y"])[0].values.tolist() == [2010, 3000]
    assert "'2.010' was read as 2010" in table.notes[0]


def test_rows_passed_over_are_noted():
    table = open_table("Title\n" + CLEAN, skip_rows=[4])
    np.testing.assert_array_equal(table.read(["x"])[0].values, [1, 3])
    assert table.notes == ["Passed over row 1 above the table.", "Left out row 4, as asked."]


def test_a_damaged_first_row_is_not_taken_for_a_header():
    assert read("1,2\n3,4\n", ("1", "2")) == [[1, 3], [2, 4]]
    for content in ("1,low\n3,4\n", "a,b\nlow,low\n3,4\n"):
        with pytest.raises(TableError, match="'low' is not a number"):
            read(content, ("1", "2"))


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_BYTES"])
def test_a_file_beyond_the_limit_is_refused(monkeypatch, limit):
    monkeypatch.setattr(decoding, limit, 10)
    with pytest.raises(TableError, match="beyond the limit"):
        open_table(with_x(*range(2000)))


LONG = "code,place,day,total,tests\n" + "".join(
    f"{len(place)},{place},2020-03-0{day},{scale * day},{scale + day}\n"
    for day in (1, 2, 4)
    for place, scale in (("Chad", 1), ("Côte d'Ivoire", 10), ("Peru", 100))
)


def test_where_picks_one_series_of_a_long_file():
    for where in (
        {"Place": " côte d'ivoire"},
        {"code": 13.0},
        {"2": "Côte d'Ivoire", "code": "13"},
    ):
        assert read(LONG, ("day", "total"), where=where) == [[0, 1, 3], [10, 20, 40]]
    with pytest.raises(TableError, match=r"no row .* 'Pero' in column 'place'.* are 'Peru'"):
        read(LONG, ("day", "total"), where={"place": "Pero"})


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (LONG, "'day' repeats, once for each 'place'.* --where place=Chad$"),
        (
            "day,total,a,b\n"
            + "".join(f"{d},1,{a},{b}\n" for d in "12" for a in "pq" for b in "rs"),
            "--where a=p --where b=r$",
        ),
        ("day,total,error\n1,5,0.1\n1,6,0.2\n2,7,0.3\n2,8,0.4\n", "^$"),
    ],
)
def test_a_repeated_x_is_explained_by_labels_and_not_by_measurements(content, note):
    table = open_table(content, ("day", "total"))
    table.note_repeats("day", "total")
    assert re.search(note, "".join(table.notes))


def test_rows_with_missing_values_are_left_out_and_counted():
    table = open_table("x,y,z\n1,5,NA\n2,,1\nNA,6,1\n4,NaN,1\n5,#N/A,1\n6,7,\n")
    assert [column.values.tolist() for column in table.read(["x", "y"])] == [[1, 6], [5, 7]]
    assert table.notes == ["Left out 4 rows with a missing value in 'x' or 'y' (rows 3, 4, 5, 6)."]


@pytest.mark.parametrize(
    ("dates", "x"),
    [
        ("1/30/20,1/31/20,2/1/20,2/3/20", [0, 1, 4]),
        ("Jan,Feb,Mar,Apr", [0, 1, 3]),
        ("2000,2005,2010,2020", [2000, 2005, 2020]),
    ],
)
def test_a_wide_file_is_read_along_a_row(dates, x):
    content = f"Source,WHO\n\nplace,lat,{dates}\nChad,15.5,1,2,3,4\nPeru,-9.2,5,6,,8\n"
    with pytest.raises(TableError, match=r"wide table.*--where place=Chad"):
        open_table(content, ()).read_across()
    columns = open_table(content, (), where={"place": "Peru"}).read_across()
    assert [column.values.tolist() for column in columns] == [x, [5, 6, 8]]
    assert columns[1].name == "Peru"


def test_rows_of_dates_or_of_numbers_near_2000_are_no_wide_header():
    for row in ("a,1990,2000,2010", "a,2020-01-01,2020-01-02,2020-01-03"):
        assert not open_table(f"p,x,y,z\n{row}\nb,1,2,3\n").is_wide
        assert not open_table(f"{row}\n{row}\n", ()).is_wide


@pytest.mark.parametrize(
    ("names", "x"),
    [
        ("Jan Feb Mar", [0, 1, 2]),
        ("Sept. MAY february", [7, 3, 0]),
        ("Nov Dec Jan Mar", [0, 1, 2, 4]),
        ("Feb Jan Dec", [2, 1, 0]),
        ("Jan Feb Mar Jan Feb Mar", [0, 1, 2] * 2),
    ],
)
def test_month_names_count_months(names, x):
    (column,) = open_table(with_x(*names.split())).read(["x"], dates=["x"])
    assert (column.values.tolist(), column.unit) == (x, "months")
    assert [*map(column.text, x)] == [name[:3].title() for name in names.split()]


@given(
    st.lists(st.datetimes(datetime.datetime(1900, 1, 1), datetime.datetime(2100, 1, 1)), min_size=1)
)
def test_dates_are_shown_as_they_were_read(moments):
    texts = [f"{moment:%Y-%m-%d %H:%M:%S}".removesuffix(" 00:00:00") for moment in moments]
    (column,) = open_table(with_x(*texts)).read(["x"], dates=["x"])
    assert [*map(column.text, column.values)] == texts


def test_a_column_of_dates_is_offered_first():
    assert open_table("sales,month\n5,Jan\n6,Feb\n", ()).other_columns([]) == ["month", "sales"]


def test_a_workbook_reads_like_text(monkeypatch):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the data"])
    days, months = book.create_sheet("Days"), book.create_sheet("Months")
    for sheet in (days, months):
        for row in (["A title\nof two lines"], [], ["x", "y", "remark"]):
            sheet.append(row)
        for month, y in enumerate([1.234, None, 5], 1):
            sheet.append([datetime.date(2021, month, 1), y])
    for cell in months["A"]:
        cell.number_format = "mmm-yy"
    content = io.BytesIO()
    book.save(content)
    table = open_table(content.getvalue())
    x, y = table.read(["x", "y"], dates=["x"])
    assert (x.values.tolist(), y.values.tolist()) == ([0, 59], [1.234, 5])
    assert "'Days'" in table.notes[0] and "(row 5)" in table.notes[-1]
    assert read(content.getvalue(), sheet="months") == [[0, 2], [1.234, 5]]
    with pytest.raises(TableError, match="has 'Sheet', 'Days', 'Months'"):
        read(content.getvalue(), sheet="9")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(TableError, match="pip install openpyxl"):
        read(content.getvalue())


@pytest.mark.parametrize(
    ("row", "labels"),
    [
        ("s;;µV", ["x (s)", "y (µV)"]),
        ("[1/min];[-];(mol/L)", ["x (1/min)", "y (mol/L)"]),
        ("mm;name;mm", ["x (mm)", "y (mm)"]),
        (";;%", ["x", "y (%)"]),
        ("# °C;;[1]", ["x (°C)", "y"]),
    ],
)
@pytest.mark.parametrize("names", [("x", "y"), ("1", "3")])
def test_a_row_of_units_labels_the_columns(row, labels, names):
    table = open_table(f"Run 7;;\n\nx;place;y\n{row}\n0,5;A;1,25\n1;B;2\n", names)
    columns = table.read(names, dates=names[:1])
    assert [column.values.tolist() for column in columns] == [[0.5, 1], [1.25, 2]]
    assert [column.label for column in columns] == labels
    assert "Read row 4 as the columns' units." in table.notes


def test_a_first_row_of_missing_values_holds_no_units():
    table = open_table("place,x,y\nChad,NA,\nPeru,1,2\n")
    assert [column.unit for column in table.read(["x", "y"])] == [None, None]
    assert "Left out 1 row" in table.notes[0]


@pytest.mark.parametrize(("form", "epoch"), [("excel", 0), ("Excel1904", 1462)])
def test_serial_dates_are_read_on_request(form, epoch):
    content = with_x(f"{45658 - epoch},75", f"{45657 - epoch},5")  # 45658 is 1 January 2025
    (column,) = open_table(content, date_format=form).read(["x"], dates=["x"])
    assert [*map(column.text, column.values)] == ["2025-01-01 18:00:00", "2024-12-31 12:00:00"]
    assert column.values.tolist() == [1.25, 0]
    assert read(content)[0] == [45658.75 - epoch, 45657.5 - epoch]
    for cell in (-1, 20250101):
        with pytest.raises(TableError, match=r"row 3.*no serial date"):
            read(with_x(45658, cell), date_format=form)

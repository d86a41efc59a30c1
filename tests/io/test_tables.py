from datetime import date, datetime, time, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import xlwt
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxspde.io import load

U = np.random.default_rng(0).normal(size=(6, 5)).round(3)
X, T = [0.0, 0.5, 1.0, 1.5, 2.0], [0.0, 0.25, 0.5, 0.75, 1.0, 1.25]
HOUR, DAY = 3600, 86400


def saved(rows, delimiter=",", name="a.csv"):
    Path(name).write_text("".join(delimiter.join(map(str, row)) + "\n" for row in rows), encoding="utf-8")
    return name


def cells(stamp):
    return stamp if isinstance(stamp, tuple) else (stamp,)


def wide(times=T, corner="time", across=X, values=U):
    return [[*cells(corner), *across], *([*cells(t), *row] for t, row in zip(times, values.tolist(), strict=False))]


def long(times=T, corner="time", across=X, values=U):
    rows = [[*cells(t), x, float(values[n, j])] for n, t in enumerate(times) for j, x in enumerate(across)]
    return [[*cells(corner), "x", "c"], *rows]


def said(data, words):
    return any(words in note for note in data.notes)


def assert_is_the_data(data, times=T):
    assert_array_equal(data.read()["u"][0], U[: len(times)])
    assert_allclose(data.times - data.times[0], times)
    assert_allclose(data.grid.x, X)


@pytest.mark.parametrize("layout", [wide, long])
@pytest.mark.parametrize(
    "stamps, step, options",
    [
        (["03/12/2024", "03/13/2024", "03/14/2024"], DAY, {}),
        (["12/03/24", "13/03/24", "14/03/24"], DAY, {}),
        (["28.02.2024", "29.02.2024", "01.03.2024"], DAY, {}),
        (["30-Dec-2023", "31-Dec-2023", "01-Jan-2024"], DAY, {}),
        (["2024/1/31 23:00", "2024/2/1 0:00", "2024/2/1 1:00"], HOUR, {}),
        (["1/13/2024 11:00 AM", "1/13/2024 12:00 PM", "1/13/2024 1:00 PM"], HOUR, {}),
        (["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00", "2024-03-31T04:00+02:00"], HOUR, {}),
        (["01/02/2024 10:00", "01/02/2024 11:00", "01/02/2024 12:00"], HOUR, {}),
        (["01/02/2024", "01/03/2024", "01/04/2024"], DAY, {"dates": "mdy"}),
        (["01/02/2024", "02/02/2024", "03/02/2024"], DAY, {"dates": "dmy"}),
        ([20240130, 20240131, 20240201], 1, {}),
        ([202401312300, 202402010000, 202402010100], HOUR, {}),
        (["23:00:00", "00:00:00", "01:00:00"], HOUR, {}),
        (["23:00", "00:00", "01:00"], HOUR, {}),
        (["23:00:00", "24:00:00", "25:00:00"], HOUR, {}),
        (["0 days 23:00:00", "1 days 00:00:00", "1 days 01:00:00"], HOUR, {}),
        (["11:30 PM", "12:30 AM", "1:30 AM"], HOUR, {}),
        (["00:59.5", "01:00.0", "01:00.5"], 0.5, {}),
        (["09:30", "10:00", "10:30"], 30, {"dates": "%M:%S"}),
        (["09:30", "10:00", "10:30"], 1800, {"dates": "%H:%M"}),
    ],
    ids=str,
)
def test_times_as_people_write_them(layout, stamps, step, options):
    assert_is_the_data(load(saved(layout(stamps)), **options), step * np.arange(3))


@pytest.mark.parametrize("layout", [wide, long])
@pytest.mark.parametrize(
    "days", [("2024-01-31", "2024-02-01"), ("31.01.2024", "01.02.2024"), (20240131, 20240201), (45322, 45323)]
)
def test_a_date_beside_a_clock(layout, days):
    stamps = [(days[0], "12:00"), (days[1], "00:00"), (days[1], "12:00")]
    assert_is_the_data(load(saved(layout(stamps, ("Date", "Time")))), DAY / 2 * np.arange(3))


@given(
    st.datetimes(datetime(1975, 1, 1), datetime(2060, 1, 1)),
    st.sampled_from([1, 24, 24 * 7, 24 * 31]),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%d-%m-%y", "%d %b %Y", "%Y-%m-%d"]),
)
def test_dates_are_read_rightly_or_refused(start, hours, style):
    stamps = [(start + timedelta(hours=hours * n)).strftime(f"{style} %H:%M") for n in range(6)]
    try:
        data = load(saved(wide(stamps)))
    except ValueError as error:
        assert "--dates" in str(error) and style[:5] not in ("%Y-%m", "%d %b")
        data = load("a.csv", dates="dmy" if style.startswith("%d") else "mdy")
    assert_is_the_data(data, HOUR * hours * np.arange(6))


@given(st.integers(0, 23), st.sampled_from([1, 3, 7]), st.sampled_from([1, -1]), st.booleans())
def test_a_clock_turns_over_whichever_way_the_rows_run(start, hours, direction, by_sensor):
    header, *rows = long([f"{(start + hours * n) % 24:02}:00:00" for n in range(6)])
    rows = sorted(rows, key=lambda row: row[1]) if by_sensor else rows
    assert_is_the_data(load(saved([header, *rows[::direction]])), HOUR * hours * np.arange(6))


COUNTS = 850 + 50 * np.arange(30).reshape(6, 5) % 400
POINTED = [[*row[:2], f"{row[2]:,.0f}".replace(",", ".")] for row in long(range(6), across=range(5), values=COUNTS)[1:]]


@pytest.mark.parametrize(
    "rows, delimiter, message",
    [
        (wide(["01/02/2024", "01/03/2024"]), ",", "--dates dmy.*--dates mdy"),
        (wide(["09:30", "10:00"]), ",", "--dates %H:%M.*--dates %M:%S"),
        (wide(["2024-02-28", "2024-02-30"]), ",", "Line 3 .* '2024-02-30'"),
        (wide(["2024-02-28T10:00Z", "2024-02-28T11:00"]), ",", "their zone"),
        ([["t", "x", "c"], *POINTED], ";", "1.000 .* thousands separator.*--decimal"),
        ([["t", "x", "c"], *([t / 2, x, c] for t, x, c in POINTED)], "\t", "thousands separator"),
        (wide()[1:], " ", "--index.*--no-index"),
        (wide(np.cumsum([2, 2, 3] * 2))[1:], " ", "--index.*--no-index"),
        (wide(across=[0, 0.5, "about 1", 1.5, 2]), ",", "'about 1', which is not one"),
        ([*wide()[:1], [0, 1, "(2.5)", 3, 4, 5], *wide()[2:]], ",", r"Line 2 .* '\(2.5\)'"),
        (wide(corner="x", across=["1/12", "2/12", "3/12", "4/12", "5/12"]), ",", "fractions or days"),
        ([*wide()[:3], ["\0"], *wide()[3:]], ",", "binary data on line 4"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_doubt_is_refused_by_its_cause(rows, delimiter, message):
    with pytest.raises(ValueError, match=message):
        load(saved(rows, delimiter))


@pytest.mark.parametrize("step", [1, 0.5])
def test_the_decimal_mark_settles_thousands(step):
    rows = [["t", "x", "c"], *([t * step, x, c] for t, x, c in POINTED)]
    data = load(saved(rows, ";"), decimal=",")
    assert_array_equal(data.read()["u"][0], COUNTS)
    assert data.dt == step and load("a.csv", decimal=".").read()["u"].min() == 1


@pytest.mark.parametrize("name", ["a.txt", "a.npy"])
def test_index_says_whether_the_first_column_is_a_coordinate(name):
    (np.savetxt if name == "a.txt" else np.save)(name, np.c_[T, U])
    assert_is_the_data(load(name, axes="t,x", dx=0.5, index=True))
    assert load(name, axes="t,x", dt=1, dx=1, index=False).grid.shape == (6,)
    (np.savetxt if name == "a.txt" else np.save)(name, np.c_[X, U.T])
    assert_is_the_data(load(name, axes="x,t", dt=0.25, index=True))


def test_a_field_that_rises_everywhere_has_no_index():
    rising = np.add.outer(np.arange(9.0) ** 1.5, np.sin(np.arange(7) / 3))
    np.savetxt("a.txt", rising)
    assert_array_equal(load("a.txt", axes="t,x", dt=1, dx=1).read()["u"][0], rising)


def test_fractions_in_a_header():
    data = load(saved(wide(across=["0", "1/12", "1/6", "1/4", "1/3"])))
    assert_allclose(data.grid.x, np.arange(5) / 12)


def columns(rows, order):
    return [[row[at] for at in order] for row in rows]


SENSORS = wide(across=[f"s{n}" for n in range(8, 13)])
FULL_WIDTH = {code: code + 0xFEE0 for code in range(0x21, 0x7F)}
ARRANGED = {
    "time last": (columns(wide(), [1, 2, 3, 4, 5, 0]), None),
    "positions shuffled": (columns(wide(), [0, 3, 1, 2, 5, 4]), "moved 5 of its 5"),
    "sensors sorted as text": (columns(SENSORS, [0, 3, 4, 5, 1, 2]), "moved 5"),
    "remarks": ([[*row, "ok" if n else "Remarks"] for n, row in enumerate(wide())], "left out: Remarks"),
    "row numbers": ([[n - 1 if n else "", *row] for n, row in enumerate(wide())], "left out: (column 1)"),
    "a note at the side": (
        [[*row, "", *(["gain", 3] if n == 2 else ["", ""])] for n, row in enumerate(wide())],
        "3 col",
    ),
    "summaries": ([*wide(), ["Mean", *U.mean(0)], ["SD", *U.std(0)]], "lie outside its table: 8, 9"),
    "a total": ([*long(), ["Total", 30, U.sum()]], "lie outside its table: 32"),
    "units twice": ([["time (s)", "x (mm)", "c"], ["s", "mm", "M"], *long()[1:]], None),
    "full-width signs": ([[str(cell).translate(FULL_WIDTH) for cell in row] for row in long(corner="t (s)")], None),
    "a mark of its own": ([[str(t).replace(".", ","), *rest] for t, *rest in long()], None),
}


@pytest.mark.parametrize("rows, note", ARRANGED.values(), ids=ARRANGED)
def test_tables_as_people_arrange_them(rows, note):
    data = load(saved(rows, ";"), dx=0.5)
    assert_is_the_data(data)
    assert note is None or said(data, note)


def test_a_run_is_one_run_however_its_name_is_typed():
    header, *rows = long()
    names = ["Café", "CAFÉ", "Cafe\u0301", "café."]
    assert load(saved([["run", *header], *([names[n % 4], *row] for n, row in enumerate(rows))])).realizations == 1


def test_day_numbers_of_a_spreadsheet_are_days():
    assert load(saved(wide(range(45360, 45366), "Date"))).units == {"t": "days"}


def comsol(header, rows, delimiter=None):
    about = {"Model": "rod.mph", "Version": "COMSOL 6.1.0.252", "Dimension": 1, "Nodes": 5, "Length unit": "mm"}
    if delimiter:
        return saved([*([f"% {key}", value] for key, value in about.items()), [f"% {header[0]}", *header[1:]], *rows])
    lines = [[f"% {key}:", value] for key, value in about.items()] + [[f"% {header[0]}", *header[1:]], *rows]
    return saved([[f"{cell!s:<17}" for cell in line] for line in lines], " ", "a.txt")


@pytest.mark.parametrize("delimiter", [None, ","])
@pytest.mark.parametrize("axes", [None, "x,t"])
def test_comsol_with_a_column_a_time(delimiter, axes):
    rows = np.c_[X, U.T][[0, 1, 2, 2, 4, 3]]
    data = load(comsol(["X", *(f"T (K) @ t={t:g}" for t in T)], rows, delimiter), axes=axes)
    assert_is_the_data(data)
    assert data.units == {"x": "mm", "u": "K"} and said(data, "1 rows of")


@pytest.mark.parametrize("delimiter", [None, ","])
def test_comsol_with_two_fields_in_two_dimensions(delimiter):
    header = ["x", "y", *(f"{name} @ t={t}" for t in T for name in ("c (mol/m^3)", "T (K)"))]
    rows = [[x, y, *np.ravel([U[:, j] + y, -U[:, j]], "F")] for y in range(3) for j, x in enumerate(X)]
    fields = load(comsol(header, rows, delimiter), variable="c,T").read()
    assert_allclose(fields["c"][0], U[..., None] + np.arange(3))
    assert_array_equal(fields["T"][0, :, :, 1], -U)


@pytest.mark.parametrize("delimiter", [None, ","])
@pytest.mark.parametrize("clock", ["Time (s)", "t"])
def test_comsol_with_a_row_a_time(delimiter, clock):
    assert_is_the_data(load(comsol([clock, "x", "T (K)"], long()[1:], delimiter)))


def test_comsol_probes_with_long_names():
    assert_is_the_data(load(comsol(["Time (s)", *(f"Temperature (K), Point: {x}" for x in X)], np.c_[T, U])))


def test_the_curves_of_a_comsol_plot_need_a_time_step():
    name = comsol(["X", "Height"], [row[1:] for row in long()[1:]])
    assert_is_the_data(load(name, dt=0.25))
    with pytest.raises(ValueError, match=r"6 curves.*--dt"):
        load(name)


def test_comsol_sections_are_not_read_as_one_matrix():
    name = saved([["% Model: rod.mph"], ["% Grid"], X, ["% Data"], ["% T (K) @ t=0"], U[0]], " ")
    with pytest.raises(ValueError, match="Spreadsheet format"):
        load(name, axes="t,x", dt=1, dx=1)


def test_a_comsol_sweep_is_not_one_recording():
    header = ["x", *(f"u @ t={t}, D={d}" for d in (1, 2) for t in T[:3])]
    with pytest.raises(ValueError, match="sweep, with D=1 and D=2"):
        load(comsol(header, np.c_[X, U.T]))


def workbook(name, **sheets):
    book = xlwt.Workbook() if name.endswith(".xls") else openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.add_sheet(title) if name.endswith(".xls") else book.create_sheet(title)
        for n, row in enumerate(rows):
            if name.endswith(".xlsx"):
                sheet.append(row)
                continue
            for j, cell in enumerate(row):
                style = "hh:mm:ss" if isinstance(cell, time) else "yyyy-mm-dd" if isinstance(cell, date) else "General"
                sheet.write(n, j, cell, xlwt.easyxf(num_format_str=style))
    book.save(name)
    return name


SHEETS = {
    "wide, under a title": ([["Rod 2"], [], ["Gain", 3], *wide()], T),
    "long, off the corner": ([[], *([None, None, *row] for row in long())], T),
    "numbers as text": ([[str(cell).replace(".", ",") for cell in row] for row in wide()], T),
    "dates": (wide([date(2024, 1, day) for day in (1, 2, 3)]), [0, DAY, 2 * DAY]),
    "dates and times": (
        long([datetime(2024, 1, 1, 23), datetime(2024, 1, 2), datetime(2024, 1, 2, 1)]),
        [0, HOUR, 7200],
    ),
    "clocks": (wide([time(23, 59), time(0, 0), time(0, 1)]), [0, 60, 120]),
}


@pytest.mark.parametrize("name", ["a.xlsx", "a.xls"])
@pytest.mark.parametrize("rows, times", SHEETS.values(), ids=SHEETS)
def test_workbooks(name, rows, times):
    assert_is_the_data(load(workbook(name, About=[["Second try"]], Data=rows)), times)


def test_a_sheet_is_chosen_by_name_or_number():
    name = workbook("a.xlsx", Control=wide(values=2 * U), Treated=wide())
    with pytest.raises(ValueError, match=r"Control, Treated.*--sheet"):
        load(name)
    for sheet in ("treated", 1, "1"):
        assert_is_the_data(load(name, sheet=sheet))


def test_empty_and_failed_cells_are_missing_but_a_formula_needs_its_result():
    rows = wide()
    rows[2][1], rows[3][5] = "#DIV/0!", None
    assert np.argwhere(np.isnan(load(workbook("a.xlsx", Data=rows)).read()["u"][0])).tolist() == [[1, 0], [2, 4]]
    rows[2][1] = "=B2*2"
    with pytest.raises(ValueError, match=r"row 3 .* no saved result"):
        load(workbook("a.xlsx", Data=rows))

"""Tables with a row for each time and a column for each sensor."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxspde.io import describe, load
from jaxspde.io.sensor_names import placement

U = np.random.default_rng(0).normal(20, 1, size=(8, 6)).round(2)
T = 0.5 * np.arange(8)
EVEN = [10, 20, 30, 40, 50, 60]
DEPTHS = [f"T{depth}cm" for depth in EVEN]
PROBES = [f"probe_{number}" for number in range(7, 13)]


def logged(names, *, clock="time", times=T, before=None, after=None, above=(), under=(), sep=",", name="a.csv"):
    """A table of U. `before` and `after` are further columns, and `above` and `under` lines beside the header."""
    columns = {**(before or {}), clock: times, **dict(zip(names, U.T, strict=False)), **(after or {})}
    rows = [sep.join(map(str, row)) for row in zip(*columns.values(), strict=True)]
    Path(name).write_text("\n".join([*above, sep.join(columns), *under, *rows]) + "\n", encoding="utf-8")
    return name


def sensors(data, field="u"):
    """The positions along the line and the readings there, whether or not they were interpolated."""
    if data._readings is None:
        return data.grid.x, data.read()[field][0]
    return data._readings.positions[:, 0], data._readings.read()[field][0]


def assert_read(data, positions, values=U, times=T):
    order = np.argsort(positions)
    assert_allclose(sensors(data)[0], np.asarray(positions)[order])
    assert_array_equal(sensors(data)[1], values[:, order])
    assert_allclose(data.times, times)


def said(data, words):
    return any(words in note for note in data.notes)


@pytest.mark.parametrize(
    "form, positions, units",
    [
        ("T{}cm", [5, 10, 20, 35, 50, 100], {"x": "cm"}),
        ("T_{}m", [0.05, 0.1, 0.25, 0.5, 1.0, 1.5], {"x": "m"}),
        ("Temp {} mm (°C)", [0, 1, 2.5, 3.5, 5, 6], {"x": "mm", "u": "°C"}),
        ("T ({} in)", [2, 4, 8, 20, 40, 60], {"x": "in"}),
        ("T{}cm/K", [-10, -5, 0, 5, 10, 15], {"x": "cm", "u": "K"}),
        ("ice_{}cm_Avg", [-2, -4, -6, -8, -10, -12], {"x": "cm"}),
        ("c@{}um", [60, 50, 40, 30, 20, 10], {"x": "µm"}),
        ("T_{}_cm", [5, 10, 15, 20, 25, 30], {"x": "cm"}),
        ("T(z={})", [0.0, -0.5, -1.0, -1.5, -2.0, -2.5], {}),
        ("{} cm", [0, 30, 10, 20, 40, 50], {"x": "cm"}),
    ],
)
def test_positions_are_read_from_the_names(form, positions, units):
    data = load(logged(map(form.format, positions), before={"site": ["north"] * 8}, after={"battery": 12 - T}))
    assert_read(data, positions)
    assert data.units == units and said(data, "left out: site, battery")


@pytest.mark.parametrize(
    "names, positions",
    [
        (["T-5cm", "T-10cm", "T-15cm"], [5, 10, 15]),
        (["T--5cm", "T-0cm", "T-5cm"], [-5, 0, 5]),
        (["T25cm", "T50cm", "T1m"], [25, 50, 100]),
        (["T2,5cm", "T5cm", "T7p5cm"], [2.5, 5, 7.5]),
        (["TC1_5cm", "TC2_10cm", "TC3_30cm"], [5, 10, 30]),
        (["TC1-5cm", "TC2-10cm", "TC3-30cm"], [5, 10, 30]),
        (["x=1e-3 m", "x=2e-3 m", "x=5e-3 m"], [0.001, 0.002, 0.005]),
        (["depth_5", "depth_10", "depth_30"], [5, 10, 30]),
        (["x0.0", "x0.25", "x0.5"], [0, 0.25, 0.5]),
        (["x2", "x3", "x4", "x6"], None),
        (["x=1/12", "x=2/12", "x=3/12"], None),
        (["T1/8in", "T1/4in", "T1/2in"], None),
        (["T500mm", "T750mm", "T1,000mm"], None),
        (["T0-5cm", "T5-10cm", "T10-20cm"], None),
        (["T_0_1m", "T_0_2m", "T_0_5m"], None),
        (["h1_mm", "h2_mm", "h3_mm"], None),
        (["c5min", "c10min", "c15min"], None),
        (["c5mM", "c10mM", "c15mM"], None),
        (["T_x1mm_y2mm", "T_x2mm_y4mm", "T_x3mm_y7mm"], None),
    ],
)
def test_what_counts_as_a_position(names, positions):
    placed = placement(names)
    assert (placed and placed.positions.tolist()) == positions


@given(
    st.lists(st.integers(-400, 400), min_size=3, max_size=8, unique=True),
    st.sampled_from(["T_{}{}", "soil {} {} (K)", "u[{}{}]", "{}{}_avg"]),
    st.sampled_from(["mm", "cm", "m", "ft"]),
)
def test_any_positions_come_back_from_their_names(quarters, form, unit):
    positions = [quarter / 4 for quarter in quarters]
    placed = placement([form.format(position, unit) for position in positions])
    assert (placed.positions.tolist(), placed.unit) == (positions, unit)


@pytest.mark.parametrize(
    "positions", [[0, 1, 2.5, 3.5, 5, 6], [0, 1, 3, 4, 6, 7], [0, 5, 10, 15, 20, 30], [0, 1, 2, 3.5, 4, 5]]
)
def test_a_few_sensors_may_stand_anywhere(positions):
    assert_read(load(logged(map(str, positions))), positions)
    np.savez("a.npz", u=U, x=positions, t=T)
    assert_read(load("a.npz"), positions)


@pytest.mark.parametrize("variable", [None, "probe_*", "PROBE *", "probe", "probe_*/C", ",".join(PROBES), "*/C"])
def test_sensors_among_other_channels(variable):
    file = logged([f"{name}/C" for name in PROBES], clock="clock/s", after={"heater/V": T % 1})
    data = load(file, variable=variable, dx=5)
    assert_read(data, 5 * np.arange(6))
    assert data.units == {"t": "s", "u": "C"}


def test_a_pattern_takes_natural_order_and_a_list_its_own():
    file = logged(["s10", "s9", "s8", "s11", "s12", "s13"])
    assert_read(load(file, variable="s*", dx=1), [2, 1, 0, 3, 4, 5])
    assert_read(load(file, variable="s13,s10,s8", dx=1), [0, 1, 2], U[:, [5, 0, 2]])


def test_given_positions_are_kept_as_they_are():
    positions = [0, 33, 67, 150, 100, 133]
    assert_read(load(logged([f"ch{letter}" for letter in "ABCDEF"]), variable="ch*", positions=positions), positions)
    assert_read(load(logged(["hot", "a", "b", "mid", "c", "cold"]), positions=positions), positions)
    assert_read(load(logged(DEPTHS), positions=positions), positions)
    np.save("a.npy", U)
    assert_read(load("a.npy", axes="t,x", times=T**2, positions=positions), positions, times=T**2)


def test_given_positions_in_a_plane():
    places = np.random.default_rng(0).uniform(size=(14, 2))
    values = np.cos(T[:, None] + places.sum(1))
    pd.DataFrame({"time": T} | {f"s{j}": values[:, j] for j in range(14)}).to_csv("a.csv", index=False)
    data = load("a.csv", variable="s*", positions=places)
    assert data.grid.ndim == 2
    assert_array_equal(data._readings.positions, places)
    assert_allclose(data._readings.read()["u"][0], values)


def test_several_fields_and_an_input():
    wet = {f"W{depth}cm": U[:, j] / 100 for j, depth in enumerate(EVEN[:-1])}
    file = logged(DEPTHS, after=wet | {"heater/V": T % 1})
    data = load(file, variable="u=T*,w=W*", inputs="heater")
    assert_read(data, EVEN)
    assert_array_equal(data.read()["w"][0], np.c_[U[:, :-1] / 100, np.full(8, np.nan)])
    assert_array_equal(data.read()["heater"][0], np.tile(T[:, None] % 1, 6))
    assert data.inputs == ("heater",) and list(load(file, variable="T*,W*").fields) == ["T", "W"]
    with pytest.raises(ValueError, match=r'variable="u=T\*cm,v=W\*cm"'):
        load(file)


@pytest.mark.parametrize("sep", [",", ";", "\t"])
@pytest.mark.parametrize(
    "above, under, units",
    [
        (["Started: 2021-03-14 09:00", "Interval: 500 ms|||||||"], [], {}),
        (["Interval|0.5|s", "Range|0|100", "2021-03-14|09:00:00", ""], [], {}),
        (["Model|A|Serial|B|Mode|C|Site|D"], ["|s|°C|°C|°C|°C|°C|°C"], {"t": "s", "u": "°C"}),
        ([], ["||K|K|K|K|K|K"], {"u": "K"}),
        ([], ["-|[min]|[V]|[V]|[V]|[V]|[V]|[V]"], {"t": "min", "u": "V"}),
        (["TOA5|a|b|c|d|e|f|g"], ["ID|h" + "|Deg C" * 6, "|" + "|Avg" * 6], {"t": "h", "u": "Deg C"}),
    ],
)
def test_settings_above_the_header_and_units_under_it(above, under, units, sep):
    above, under = ([line.replace("|", sep) for line in lines] for lines in (above, under))
    data = load(logged(DEPTHS, clock="elapsed", before={"site": ["a"] * 8}, above=above, under=under, sep=sep))
    assert_read(data, EVEN)
    assert data.units == {"x": "cm", **units}


def test_names_and_units_in_comments():
    data = load(logged(DEPTHS, clock="# time", under=["# s" + " K" * 6], sep=" "))
    assert_read(data, EVEN)
    assert data.units == {"t": "s", "x": "cm", "u": "K"}


def test_the_entries_of_an_array_are_sensors():
    data = load(logged([f"Temp({j})" for j in range(1, 7)], under=["s" + ",K" * 6]), variable="Temp*", dx=10)
    assert_read(data, np.subtract(EVEN, 10))
    assert data.units == {"t": "s", "u": "K"}


def test_equal_rows_under_a_coarse_clock_are_frames():
    Path("a.csv").write_text("t,T1cm,T2cm,T3cm\n0,4,5,6\n0,4,5,6\n1,4,5,7\n1,4,5,7\n")
    assert_array_equal(load("a.csv", dt=0.5).read()["u"][0, :, 2], [6, 6, 7, 7])


def test_units_under_a_header_of_positions_are_not_theirs():
    data = load(logged(map(str, EVEN), under=["s" + ",K" * 6]))
    assert_read(data, EVEN)
    assert data.units == {"t": "s"}


HOURS = pd.date_range("2021-03-31 20:00", periods=8, freq="h")


@pytest.mark.parametrize(
    "clock, times, before, step",
    [
        ("time_utc", HOURS, {"RECORD": range(8)}, 3600),
        ("Time", HOURS.strftime("%H:%M:%S"), {"Date": HOURS.strftime("%d.%m.%Y")}, 3600),
        ("Uhrzeit", HOURS.strftime("%H:%M:%S"), {"Sample": range(8)}, 3600),
        ("Hour", HOURS.hour, {"Year": HOURS.year, "Month": HOURS.month, "Day": HOURS.day}, 3600),
        ("Elapsed Time (min)", T, {"Step": range(8), "Latitude": 80 + T}, 0.5),
        ("millis", 250 * np.arange(8), {"T": U[:, 0]}, 250),
        ("Dauer", T, {}, 0.5),
    ],
)
def test_the_clock_is_found(clock, times, before, step):
    data = load(logged(DEPTHS, clock=clock, times=times, before=before))
    assert_read(data, EVEN, times=data.times[0] + step * np.arange(8))


def test_rows_with_no_clock_need_a_step():
    pd.DataFrame(U, columns=DEPTHS).to_csv("a.csv", index=False)
    assert_read(load("a.csv", dt=0.5), EVEN)
    with pytest.raises(ValueError, match="time between frames"):
        load("a.csv")


def test_runs_in_a_column_or_in_files():
    data = load(logged(DEPTHS, times=np.tile(T[:4], 2), before={"run": list("aaaabbbb")}))
    assert_array_equal(data.read()["u"], U.reshape(2, 4, 6))
    assert_array_equal(load([logged(DEPTHS, name=name) for name in ("1.csv", "2.csv")]).read()["u"], [U, U])


def test_the_records_of_two_sites_are_not_mixed():
    file = logged(DEPTHS, times=np.tile(T[:4], 2), before={"site": list("aaaabbbb")})
    with pytest.raises(ValueError, match="realization=site"):
        load(file, dt=1)
    assert_array_equal(load(file, axes="realization=site").read()["u"], U.reshape(2, 4, 6))


def test_rows_that_are_said_to_be_positions_are_no_times():
    data = load(logged([f"u@{j}" for j in range(6)], clock="radius"), axes="x,t", dt=1)
    assert_array_equal(data.read()["u"][0], U.T)


def test_overlapping_downloads_and_a_dead_sensor():
    lines = Path(logged(DEPTHS[:5], after={"T60cm": [""] * 8})).read_text().splitlines()
    Path("a.csv").write_text("\n".join(lines[:6] + lines[4:]))
    assert_read(data := load("a.csv"), EVEN, np.c_[U[:, :5], np.full(8, np.nan)])
    assert said(data, "2 rows of 'a.csv' repeat")


@pytest.mark.parametrize(
    "names, options, message",
    [
        (["a", "b", "c", "d"], {}, "Say which are the sensors"),
        (PROBES, {"variable": "probe*"}, "do not say where they stand"),
        (PROBES, {"variable": "ch*", "dx": 1}, r"matches 'ch\*'. They are probe_7"),
        (PROBES, {"variable": "probe_7", "dx": 1}, "is only one"),
        (PROBES, {"positions": [0, 1, 2]}, "3 positions were given, but 'a.csv' has 6"),
        (PROBES, {"positions": [0, 1, 2, 2, 3, 4]}, "repeat the value 2"),
        (PROBES, {"positions": EVEN, "dx": 1}, "Give only one"),
        (PROBES, {"positions": [0, 1, 2, np.nan, 4, 5]}, "a finite number for each"),
        (PROBES, {"times": [0, 1], "dx": 1}, "2 times were given, but 'a.csv' has 8"),
        ([*DEPTHS[:5], "Tair"], {"variable": "T*"}, r"'Tair' does not.*T\*cm"),
        (["A5cm", "A9cm", "A20cm", "B5cm"], {"variable": "*cm"}, "stand at the same position"),
        (["p1 (K)", "p2 (K)", "p3 (V)"], {"variable": "p*", "dx": 1}, "different units: K, V"),
    ],
)
def test_doubt_is_refused_with_its_remedy(names, options, message):
    with pytest.raises(ValueError, match=message):
        load(logged(names), **options)


def test_a_column_is_not_called_absent_when_it_is_given_twice():
    Path("a.csv").write_text("t,r,c\n" + "".join(f"{t},{r},{t + r}\n" for t in range(3) for r in range(4)))
    with pytest.raises(ValueError, match=r"'r' of 'a\.csv' is given both as an axis and as values"):
        load("a.csv", variable="r", axes="x=r")


def test_inspecting_shows_the_plan():
    assert "Loads as u: realizations × frames × nodes = 1 × 8 × 6, dt = 0.5, dx = 10" in describe(logged(DEPTHS))


@pytest.mark.parametrize("epoch", [openpyxl.utils.datetime.WINDOWS_EPOCH, openpyxl.utils.datetime.MAC_EPOCH])
def test_a_workbook_with_a_clock_past_a_day(epoch):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["time", *DEPTHS])
    for hour, row in enumerate(U.tolist(), 20):
        book.active.append([hour / 24, *row])
        book.active.cell(book.active.max_row, 1).number_format = "h:mm:ss"
    book.save("a.xlsx")
    assert_read(load("a.xlsx"), EVEN, times=3600 * np.arange(20, 28))


@pytest.mark.parametrize("index", [HOURS, HOURS.tz_localize("CET"), HOURS - HOURS[0], pd.Index(3600 * T * 2, name="t")])
def test_parquet_with_its_times_in_the_index(index):
    values = np.where(U > 21, np.nan, U / 3)
    pd.DataFrame(values, index, DEPTHS).assign(door=True, site="a").to_parquet("a.parquet")
    assert_read(load("a.parquet"), EVEN, values, 3600 * np.arange(8))


def test_parquet_as_a_long_table_and_cut_short():
    rows = [(t, x, U[n, j]) for n, t in enumerate(T) for j, x in enumerate(EVEN)]
    pd.DataFrame(rows, columns=["t", "x", "c"]).sample(frac=1, random_state=0).to_parquet("a.parquet")
    assert_read(load("a.parquet"), EVEN)
    Path("b.parquet").write_bytes(Path("a.parquet").read_bytes()[:-20])
    with pytest.raises(ValueError, match="truncated"):
        load("b.parquet")

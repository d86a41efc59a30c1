from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxspde.io import describe, load

U = np.random.default_rng(0).normal(size=(2, 6, 7)).round(4)
X, T = 1 + 0.5 * np.arange(7), 0.25 * np.arange(6)
HEADER = "Time (h),Position (µm),Dens1,Dens2"
ROWS = [f"{t},{x},{U[0, n, j]},{U[1, n, j]}" for n, t in enumerate(T) for j, x in enumerate(X)]
LONG = "\n".join([HEADER, *ROWS]) + "\n"
BARE = "".join(",".join(map(str, row)) + "\n" for row in U[0])
TIMED = "".join(f"{t},{row}\n" for t, row in zip(T, BARE.split(), strict=True))


def written(content):
    Path("a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return "a.csv"


def assert_is_the_data(data, runs=2):
    np.testing.assert_array_equal(data.fields["u"], U[:runs])
    np.testing.assert_allclose(data.times, T)
    assert data.grid.dx == (0.5,)


AS_PEOPLE_SAVE_IT = {
    "clean": LONG,
    "byte-order mark": LONG.encode("utf-8-sig"),
    "UTF-16": LONG.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": LONG.encode("utf-16-be"),
    "Windows": LONG.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": LONG.replace("\n", "\r"),
    "decimal commas": LONG.replace(",", ";").replace(".", ","),
    "quoted decimal commas": '"'
    + LONG.replace(",", '"|"').replace(".", ",").replace("\n", '"\n"').replace("|", ",")[:-1],
    "title": "Scratch assay, plate 3\nPassage,12,,\n\n" + LONG,
    "footnote": LONG + "\nExported by the plate reader\n",
    "blank rows": LONG.replace("\n0.5,1.0,", "\n\n,,,\n0.5,1.0,"),
    "upper case": LONG.replace(HEADER, "TIME,POSITION,DENS1,DENS2"),
    "units row": LONG.replace(HEADER, "Time,Position,Dens1,Dens2\nh,µm,1/µm²,1/µm²"),
    "units row with dashes": LONG.replace(HEADER, "Time,Position,Dens1,Dens2\nh,µm,-,-"),
    "columns reversed": "".join(",".join(line.split(",")[::-1]) + "\n" for line in LONG.splitlines()),
    "savetxt": LONG.replace(HEADER, "# t,x,Dens1,Dens2").replace(",", "  "),
    "padded": LONG.replace(",", " , ").replace("\n", ",\n"),
    "row index": "".join(f"{n - 1 if n else ''},{line}\n" for n, line in enumerate(LONG.splitlines())),
    "repeated header": "\n".join([HEADER, *ROWS[:21], HEADER, *ROWS[21:]]),
    "typographic minus": LONG.replace("-", "−"),
    "a column of remarks": "\n".join([HEADER + ",Remark", ROWS[0] + ",blurred", *(row + "," for row in ROWS[1:])]),
}


@pytest.mark.parametrize("content", AS_PEOPLE_SAVE_IT.values(), ids=AS_PEOPLE_SAVE_IT)
def test_long_tables(content):
    assert_is_the_data(load(written(content)))


@given(st.permutations(ROWS))
def test_the_order_of_rows_does_not_matter(rows):
    assert_is_the_data(load(written("\n".join([HEADER, *rows]))))


@pytest.mark.parametrize("axes", ["x=Position,t=Time", "Position,Time", "time, position", "x,t", {"t": "Time (h)"}])
@pytest.mark.parametrize("variable", ["Dens1,Dens2", "Dens*", "dens", "u=Dens1,Dens2", {"u": ["Dens1", "Dens2"]}])
def test_ways_to_name_the_columns(axes, variable):
    data = load(written(LONG), axes=axes, variable=variable)
    assert_is_the_data(data)
    assert data.units == {"t": "h", "x": "µm"}


def test_columns_as_fields_or_as_replicates():
    assert list(load(written(LONG), variable="a=Dens1,b=Dens2").fields) == ["a", "b"]
    path = written(LONG.replace("Dens1,Dens2", "prey,predator"))
    assert list(load(path, variable="prey,predator").fields) == ["prey", "predator"]
    assert_is_the_data(load(path, variable="prey+predator"))
    assert "prey, predator" in describe(path)


def test_a_column_of_runs_a_value_called_y_and_gaps():
    rows = [
        f"{run},{t},{x},{U[r, n, j]}" for r, run in enumerate("AB") for n, t in enumerate(T) for j, x in enumerate(X)
    ]
    rows[1] = "A,0,1.5,N/A"
    expected = U.copy()
    expected[0, 0, 1] = expected[1, -1, -1] = np.nan
    data = load(written("\n".join(["Well,t,x,y", *rows[:-1]])), axes="realization=Well")
    np.testing.assert_array_equal(data.fields["u"], expected)


def test_two_space_dimensions():
    rows = [f"{t},{x},{y},{100 * t + 10 * x + y}" for t in range(3) for y in range(4) for x in range(5)]
    u = load(written("\n".join(["t,x,y,c", *rows]))).fields["u"]
    assert u.shape == (1, 3, 5, 4) and u[0, 2, 4, 1] == 241


@pytest.mark.parametrize("stamp", ["2024-03-31T00:{:02}:00Z", "2024-03-31 09:{:02}", "10:{:02}:00"])
def test_dates_and_clock_times(stamp):
    rows = [f"{stamp.format(5 * n)},{x},{U[0, n, j]}" for n in range(6) for j, x in enumerate(X)]
    data = load(written("\n".join(["time,x,c", *rows])))
    assert (data.dt, data.units["t"]) == (300, "seconds")


def header(corner, pattern="{}"):
    return ",".join([corner, *(pattern.format(x) for x in X)]) + "\n"


@pytest.mark.parametrize(
    "content, options",
    [
        (BARE, {"axes": "t,x", "dt": 0.25, "dx": 0.5}),
        ("A film, first try\n" + BARE, {"axes": "t,x", "dt": 0.25, "dx": 0.5}),
        ("0,1,2,3,4,5,6\n" + BARE, {"axes": "t,x", "dt": 0.25, "dx": 0.5}),
        ("u1,u2,u3,u4,u5,u6,u7\n" + BARE, {"axes": "t,x", "dt": 0.25, "dx": 0.5}),
        ("time,s1,s2,s3,s4,s5,s6,s7\n" + TIMED, {"dx": 0.5}),
        (header("t\\x") + TIMED, {}),
        (header("time", "x={} mm") + TIMED, {}),
        (header("") + TIMED, {"axes": "t,x"}),
        ((header("time") + TIMED).replace(",", ";").replace(".", ","), {}),
        (header("time") + "\n".join(TIMED.split()[n] for n in (3, 0, 5, 1, 2, 4)), {}),
    ],
)
def test_matrices(content, options):
    assert_is_the_data(load(written(content), **options), runs=1)


@pytest.mark.parametrize(
    "content, message",
    [
        (LONG.replace(str(U[0, 1, 0]), "12 cells"), "Line 9 .* '12 cells' under 'Dens1'"),
        (LONG.replace("\n0.5,1.0,", "\n,1.0,"), "Line 16 .* needs its coordinates"),
        (LONG.replace("\n0.0,1.0,", "\nabout 0,1.0,"), "Line 2 .* 'about 0'"),
        ("about " + BARE, "not in order"),
        (header("time") + TIMED + "Later,1,1,1,1,1,1,1", "Line 8 .* 'Later'"),
        (LONG[:-12], "Line 43 .* truncated"),
        (LONG + ROWS[0], "Lines 2 and 44"),
        (LONG.replace(HEADER, "a,b,c,d"), "--axes x=COLUMN,t=COLUMN"),
        (LONG.replace("Dens2", "Dens1"), "several columns called"),
        (LONG.replace(",4.0,", ",4000,"), "4000 lies far from the rest"),
        ("\n".join(ROWS), "no header"),
        (TIMED, "first column .* like a coordinate"),
        (BARE, "--axes"),
        (HEADER, "no table of numbers"),
        ("t,x,u\n01/02/2024,0,1\n01/03/2024,1,1\n", "only one way"),
        ('t,x,u\n0,0,"1,234"\n0,1,"2,345"\n', "decimal comma or a thousands separator"),
        ("t,x,u\n" + "".join(f"{n},{n * 7 % 50},1\n" for n in range(50)), "do not lie on a grid"),
    ],
    ids=lambda value: value[:30] if "\n" not in value else "",
)
def test_damage_and_doubt_are_named(content, message):
    with pytest.raises(ValueError, match=message):
        load(written(content))


@given(st.integers(0, len(LONG)), st.integers(0, 200), st.text(',;"\n\t #.-e1x', max_size=8))
def test_any_edit_loads_or_is_refused_in_our_own_words(at, removed, inserted):
    try:
        data = load(written(LONG[:at] + inserted + LONG[at + removed :]))
    except ValueError as error:
        assert "a.csv" in str(error) and not isinstance(error.__cause__, LookupError | StopIteration | TypeError)
    else:
        assert data.grid.dx == (0.5,)

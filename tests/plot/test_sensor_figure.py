"""The figure of sensors' records draws the numbers that it is given, where they belong."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxspde import plot


def wave(frames, x):
    times = np.arange(float(frames))
    return times, np.exp(-x / 9) * np.cos(times[:, None] / 7 - x / 9)


def drawn(ax, label):
    (line,) = [line for line in ax.lines if line.get_label() == label]
    return line.get_xdata(), line.get_ydata()


def test_each_sensor_has_a_panel_in_the_order_of_position():
    x = np.array([7.0, 0.0, 2.5, 4.0])
    times, u = wave(60, x)
    axes = plot.sensors(times, x, u + 0.03, u, driving=[1, 1, 0, 0], label="T", units={"x": "mm", "t": "s", "T": "K"})
    assert [ax.get_title("left") for ax in axes] == ["x = 0 mm", "x = 2.5 mm", "x = 4 mm", "x = 7 mm"]
    assert [ax.get_title("right") for ax in axes[:2]] == ["drives the forecast", "rms error 0.03"]
    assert_array_equal(drawn(axes[1], "readings"), (times, u[:, 2] + 0.03))
    assert_array_equal(drawn(axes[1], "forecast"), (times, u[:, 2]))
    assert_array_equal(drawn(axes[3], "readings that drive the forecast")[1], u[:, 0] + 0.03)
    assert (axes[0].figure.get_supxlabel(), axes[0].figure.get_supylabel()) == ("t (s)", "T (K)")


def test_a_few_frames_of_many_sensors_are_profiles():
    x = np.arange(40.0)
    times, u = wave(5, x)
    read = u + 0.2
    read[:, [0, -1]], read[3, 10] = 5.0, np.nan
    axes = plot.sensors(times, x[:, None], read, u, driving=np.isin(x, [0, 39]))
    assert [ax.get_title("left") for ax in axes] == [f"t = {k}" for k in range(5)] and len(axes[0].figure.axes) == 5
    assert axes[3].get_title("right") == "rms error 0.2"
    assert_array_equal(drawn(axes[3], "readings"), (x[1:-1], read[3, 1:-1]))
    assert_array_equal(drawn(axes[3], "forecast"), (x, u[3]))


def test_lines_break_at_gaps_and_pauses_and_a_lone_reading_shows():
    times, u = wave(400, np.arange(2.0))
    times[300:] += 100
    read = u.copy()
    read[[49, 51], 0], read[:, 1] = np.nan, np.nan
    axes = plot.sensors(times, np.arange(2.0), read, u)
    assert np.flatnonzero(np.isnan(drawn(axes[0], "readings")[1])).tolist() == [49, 51, 300]
    assert [line.get_xdata().tolist() for line in axes[0].lines if line.get_marker() == "o"] == [[50]]
    assert axes[1].get_title("right") == "no readings"


def test_a_forecast_that_runs_away_leaves_the_panel():
    times, u = wave(100, np.arange(2.0))
    wild = u * np.exp(7 * times)[:, None]
    wild[90:] = np.inf
    axes = plot.sensors(times, np.arange(2.0), u, wild)
    axes[0].figure.canvas.draw()
    assert np.abs(axes[0].get_ylim()).max() < 3.1 and axes[0].get_title("right").endswith("where forecast")


def test_of_many_sensors_some_are_shown_from_end_to_end():
    x = np.arange(101.0)
    times, u = wave(30, x)
    axes = plot.sensors(times, x, u, u)
    assert len(axes) == 32 and axes[0].figure.legends[0].get_title().get_text() == "32 of 101 sensors"
    own = plot.sensors(times, x, u, u, axes=plt.subplots(3)[1])
    assert [ax.get_title("left") for ax in own] == ["x = 0", "x = 50", "x = 100"]


def test_scattered_sensors_and_text_that_is_no_mathematics():
    text = r"$\frac{$"
    places, values = [[0, 1], [2, 3], [1, 0]], np.ones((2, 3))
    axes = plot.sensors([0, 1], places, values, values, label=text, units={"x": text, text: text})
    axes[0].figure.canvas.draw()
    assert len(axes) == 3 and axes[1].get_title("left").endswith("y = 0")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"readings": np.ones((3, 30))}, r"readings must have shape \[frame, sensor\].*time first"),
        ({"forecast": np.ones((1, 30, 3))}, "forecast must have shape"),
        ({"positions": np.ones((3, 4))}, "one to three axes"),
        ({"driving": [True]}, "driving must have shape"),
        ({"axes": [None] * 4}, "from 1 to 3"),
    ],
)
def test_bad_arrays_are_refused(change, message):
    times, u = wave(30, np.arange(3.0))
    with pytest.raises(ValueError, match=message):
        plot.sensors(**{"times": times, "positions": np.arange(3.0), "readings": u, "forecast": u} | change)

"""Vector fields with one table a frame, as the programs for particle image velocimetry write them."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxspde.io import load

U, V = np.random.default_rng(0).normal(size=(2, 3, 5, 4)).round(3)  # frame, x, y
X, Y = 1.5 * np.arange(5) - 3, 2.5 * np.arange(4)
REJECTED = np.random.default_rng(1).random(U.shape) < 0.2
METRIC = {"x": "mm", "y": "mm", "u": "m/s", "v": "m/s"}
TSI = 'TITLE="C:\\a b\\run.vec" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC", DATASETAUXDATA Application="PIV" '
TECPLOT = 'TITLE = "B1"\nVARIABLES = "x [mm]", "y [mm]", "Vx [m/s]", "Vy [m/s]", "isValid"\n'


def export(header, separator, good, bad, decimal="."):
    """A file for each frame, with y falling. Rows end in `good` or `bad`; with no flags, a rejected vector is zero."""
    for n in range(len(U)):
        rows = []
        for j, i in ((j, i) for j in reversed(range(len(Y))) for i in range(len(X))):
            vector = (0, 0) if REJECTED[n, i, j] and not bad else (U[n, i, j], V[n, i, j])
            cells = (X[i], Y[j], *vector, *(bad if REJECTED[n, i, j] else good))
            rows.append(separator.join(str(cell).replace(".", decimal) for cell in cells))
        Path(f"B{n:05}.txt").write_text("\n".join([header, *rows]) + "\n")
    return "B*.txt"


@pytest.mark.parametrize(
    "layout, units",
    [
        (("# x\ty\tu\tv\tflags\tmask", "\t", (0, 0), (1, 0)), {}),
        (("# x y u v flags mask", " ", (0, 0), (0, 1)), {}),
        (("# x\ty\tu\tv\ts2n\tmask", "\t", (4.2, 0), (1.1, 1)), {}),
        (('#DaVis 8.1.2 2D-vector 8 5 4 "" "mm" "" "mm" "velocity" "m/s"', "\t", (), ()), METRIC),
        (('#DaVis 7.2 2D-vector 8 5 4 "position" "mm" "position" "mm" "velocity" "m/s"', "\t", (), (), ","), METRIC),
        (('#DaVis 10.x 2C vector field 4 5 4 "x [mm]";"y [mm]";"Vx [m/s]";"Vy [m/s]"', ";", (), ()), METRIC),
        (("x [mm];y [mm];Velocity u [m/s];Velocity v [m/s];isValid", ";", (1,), (0,)), METRIC),
        ((TSI + "ZONE I=5, J=4, F=POINT", ", ", (1,), (-1,)), METRIC),
        ((TECPLOT + 'ZONE T="Frame 0", I=5, J=4\nSTRANDID=1, SOLUTIONTIME=0', " ", (1,), (0,)), METRIC),
    ],
)
def test_vectors_are_two_fields_and_rejected_ones_are_missing(layout, units):
    data = load(export(*layout), dt=0.01)
    assert list(data.fields) == ["u", "v"] and data.units == units
    assert_array_equal(data.read()["u"][0], np.where(REJECTED, np.nan, U))
    assert_array_equal(data.read()["v"][0], np.where(REJECTED, np.nan, V))
    assert_allclose(np.concatenate(data.grid.coordinates), [*X, *Y])
    assert any("are missing" in note for note in data.notes)


def test_one_component_or_the_flags_can_be_named():
    files = export("# x y u v flags mask", " ", (0, 0), (0, 1))
    assert_array_equal(load(files, dt=1, variable="v").read()["u"][0], np.where(REJECTED, np.nan, V))
    assert_array_equal(load(files, dt=1, variable="mask").read()["u"][0], REJECTED)


@pytest.mark.parametrize(
    "header, message", [(TSI + "ZONE I=5, J=4, F=BLOCK", "packed in blocks"), ("#DaVis 8 2D-image", "no vector field")]
)
def test_other_exports_are_refused(header, message):
    with pytest.raises(ValueError, match=message):
        load(export(header, " ", (1,), (0,)), dt=1)

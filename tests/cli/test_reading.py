"""The flags that place a recording in time and space, and take a part of it."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxspde import Discovery


@pytest.fixture(autouse=True)
def _rod(_in_scratch_folder):
    readings = np.random.default_rng(0).normal(size=(6, 8))
    pd.DataFrame(readings, columns=[f"ch{j}" for j in range(8)]).assign(fan=1).to_csv("rod.csv", index=False)


PLACED = "inspect rod.csv --variable 'ch*' --times -1,0,1,3,7,9 --positions -6,-4,-2,0,2,4,6,8"


def test_times_and_positions(run):
    out = run(PLACED).out
    assert "t: -1 to 9, uneven" in out and "x: -6 to 8, step 2" in out


def test_the_crop_comes_before_the_bins(run):
    out = run(f"{PLACED} --bin t=2,x=3 --crop t=1: --crop x=-4:6").out
    assert "t: 2 to 8, step 6" in out and "x: -2 to 4, step 6" in out


@pytest.mark.parametrize(
    "flags, words",
    [
        ("--crop t=5", "has two ends"),
        ("--crop w=0:1", "one of the axes"),
        ("--crop t=0:1,t=2:3", "names an axis twice"),
        ("--crop y=0:1", "no axis y"),
        ("--bin t=0", "1 or more"),
        ("--positions 0:1,2", "unequal numbers"),
    ],
)
def test_mistakes_are_named(refused, flags, words):
    assert words in refused(f"{PLACED} {flags}")


def test_the_manual_goes_from_a_loggers_file_to_its_diffusivity(run):
    manual = (Path(__file__).parents[2] / "docs" / "files.md").read_text(encoding="utf-8")
    script, command = re.search(
        r"## Loggers.*?```python\n(.*?)```.*?```sh\njaxspde (.*?)\n", manual, re.DOTALL
    ).groups()
    exec(f"import numpy as np, jaxspde\n{script}", {})
    assert run(command).status == 0
    assert Discovery.load("soil/result.json").parameters["D"].mean == pytest.approx(0.005, rel=0.03)


def test_a_message_spells_its_remedy_as_flags(refused):
    assert "Give --positions 0,1.5,4 in that order" in refused("inspect rod.csv --dt 1 --variable 'ch*'")

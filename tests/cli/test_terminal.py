import contextlib
import errno
import io
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest

import jaxspde
from jaxspde.cli import commands, main
from jaxspde.cli.terminal import as_flags


@pytest.mark.parametrize(
    "error, status, message",
    [
        (ValueError("Bad value."), 1, "error: Bad value."),
        (TypeError("Bad type."), 1, "error: Bad type."),
        (ImportError('Run: pip install ".[io]"'), 1, 'error: Run: pip install ".[io]"'),
        (jaxspde.BlowUpError("It blew up."), 1, "error: It blew up."),
        (OSError(errno.ENOSPC, "No space left", "a.npz"), 1, "error: No space left: 'a.npz'."),
        (MemoryError(), 1, "error: Out of memory."),
        (RuntimeError("RESOURCE_EXHAUSTED: 9 GB\nat line 3"), 1, "error: Out of memory."),
        (KeyError("u"), 1, "error: Unexpected KeyError"),
        (KeyboardInterrupt(), 130, "interrupted"),
    ],
)
def test_a_failure_is_one_line(run, monkeypatch, error, status, message):
    def fail(_):
        raise error

    monkeypatch.setattr(commands, "describe", fail)
    outcome = run("inspect file")
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (status, "", 1)
    assert outcome.err.startswith(f"jaxspde: {message}")


def test_a_warning_is_one_line(run, monkeypatch):
    monkeypatch.setattr(commands, "describe", lambda _: warnings.warn("Mind\n  the gap.", stacklevel=1) or "held")
    assert run("inspect file") == (0, "held\n", "jaxspde: warning: Mind the gap.\n")


@pytest.mark.parametrize(
    "encoding, shown",
    [("ascii", r"1 +/- 2 um^2 \u03b2 ?[2J"), ("cp1252", r"1 ± 2 µm² \u03b2 ?[2J"), ("utf-8", "1 ± 2 µm² β ?[2J")],
)
def test_output_suits_the_terminal(monkeypatch, encoding, shown):
    monkeypatch.setattr(commands, "describe", lambda _: "1 ± 2 µm² β \x1b[2J")
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)) as stream:
        assert main(["inspect", "file"]) == 0
    assert stream.buffer.getvalue().decode(encoding).strip() == shown


@pytest.mark.parametrize(
    "message, spelt",
    [
        ('Use variable="a b" (--variable "a b").', 'Use --variable "a b".'),
        ("Give dt=STEP (--dt STEP), or 1.", "Give --dt STEP, or 1."),
        ("Give boundary='periodic'.", "Give --boundary 'periodic'."),
        ("There is no 'dt=3' in it; dt = 1.", "There is no 'dt=3' in it; dt = 1."),
    ],
)
def test_remedies_are_spelt_as_flags(message, spelt):
    assert as_flags(message) == spelt


def test_a_closed_pipe_ends_the_program_quietly():
    np.save("run.npy", np.ones((3, 8)))
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        command = [sys.executable, "-m", "jaxspde", "inspect", "run.npy"]
        ended = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, timeout=300)
    assert (ended.returncode, ended.stderr) == (141, b"")


@pytest.mark.parametrize("wanted", ["1", "0"])
def test_the_program_keeps_its_compilations_unless_told_not_to(tmp_path, wanted):
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    env |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_ENABLE_COMPILATION_CACHE": wanted}
    flags = "simulate --drift=-u --diffusion 1 --nodes 8 --length 8 --start 0 --dt 0.1 --steps 5 --out runs.npz"
    subprocess.run([sys.executable, "-m", "jaxspde", *flags.split()], env=env, check=True, timeout=300)
    assert bool(list(tmp_path.glob("jaxspde/*"))) == (wanted == "1")

"""The folder in which the command keeps compiled programs."""

import os
import subprocess
import sys

import pytest
from jax._src.compilation_cache import compress_executable

from jaxspde.cli.cache import exposed_folder, remove_damaged, trim

SIMULATE = "simulate --drift=-u --diffusion 1 --nodes 8 --length 8 --start 0 --dt 0.1 --steps 5 --out runs.npz"


def complaints(root):
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    command = [sys.executable, "-m", "jaxspde", *SIMULATE.split()]
    ended = subprocess.run(command, env=env | {"XDG_CACHE_HOME": str(root)}, check=True, capture_output=True, text=True)
    return [line for line in ended.stderr.splitlines() if "warning" in line]


@pytest.mark.parametrize(
    "outer, inner, culprit",
    [(0o755, 0o755, None), (0o1777, 0o700, None), (0o755, 0o770, "a/b"), (0o755, 0o1777, "a/b"), (0o777, 0o700, "a")],
)
def test_who_can_write_to_a_folder(tmp_path, outer, inner, culprit):
    (folder := tmp_path / "a" / "b").mkdir(parents=True)
    folder.chmod(inner), folder.parent.chmod(outer)
    assert exposed_folder(folder) == (culprit and tmp_path / culprit)


def test_the_program_keeps_nothing_in_a_folder_that_others_can_write_to(tmp_path):
    (folder := tmp_path / "jaxspde").mkdir()
    folder.chmod(0o777)
    (warning,) = complaints(tmp_path)
    assert "other users can write" in warning and not list(folder.iterdir())


def test_the_entries_used_longest_ago_go_first(tmp_path):
    for name, (read, written) in {"a": (50, 10), "b": (20, 20), "c": (30, 30), "d": (40, 40)}.items():
        (path := tmp_path / f"{name}-cache").write_bytes(bytes(100))
        os.utime(path, (read, written))
    trim(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "d-cache"]


def test_an_entry_that_is_cut_short_goes_whenever_that_happens(tmp_path):
    whole = compress_executable(bytes(range(256)) * 20)
    for name, content in {"a": whole, "b": whole, "c": whole[:-9], "d": b""}.items():
        (tmp_path / f"{name}-cache").write_bytes(content)
    remove_damaged(tmp_path)
    (tmp_path / "b-cache").write_bytes(whole[:20])
    remove_damaged(tmp_path)
    assert [path.name for path in tmp_path.glob("*-cache")] == ["a-cache"]

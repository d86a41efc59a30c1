"""Asking the process that runs VTK for a file's arrays. It is started when first needed, and again after a crash."""

import atexit
import io
import json
import os
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...data.errors import require

_WORKER = Path(__file__).with_name("vtk_worker.py")
_ERRORS = {error.__name__: error for error in (EOFError, ImportError, ModuleNotFoundError, MemoryError)}
_KILLED = -9  # as the system ends a process when memory runs out

_lock = threading.Lock()
_workers: dict[int, subprocess.Popen[bytes]] = {}  # by our own process, so that a fork starts another


def vtk_arrays(kind: str, path: Path) -> dict[str, np.ndarray]:
    """The arrays that `vtk_worker` reads from the file with VTK's reader of this `kind`. Its errors are raised."""
    require("vtkmodules", "Reading VTK")
    with _lock:
        answer = b""
        try:
            worker = _worker()
            assert worker.stdin and worker.stdout
            worker.stdin.write(json.dumps([kind, str(path)]).encode() + b"\n")
            worker.stdin.flush()
            length = int(worker.stdout.readline() or 0)
            answer = worker.stdout.read(length)
            if not answer:
                if worker.wait() == _KILLED:
                    raise MemoryError
                raise EOFError("VTK crashed on it")
        finally:
            if not answer:  # also after an interrupt, or the next file would get this one's answer
                _stop()
    with np.load(io.BytesIO(answer), allow_pickle=False) as archive:
        arrays = dict(archive)
    if "error" in arrays:
        error_name, message = arrays["error"]
        error = _ERRORS.get(error_name, MemoryError)
        raise error(str(message))
    return arrays


def _worker() -> subprocess.Popen[bytes]:
    """This process's worker, which is started if none is running."""
    if os.getpid() not in _workers or _workers[os.getpid()].poll() is not None:
        _stop()
        worker = _workers[os.getpid()] = subprocess.Popen(
            [sys.executable, "-P", _WORKER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"},
        )
        if worker.stdout and b"ready\n" not in worker.stdout:
            raise ValueError(f"VTK is read by a second Python, which did not start. To see why, run: python {_WORKER}")
    return _workers[os.getpid()]


@atexit.register
def _stop() -> None:
    """Kill this process's worker, if it has one."""
    if worker := _workers.pop(os.getpid(), None):
        with suppress(OSError), worker:
            worker.kill()

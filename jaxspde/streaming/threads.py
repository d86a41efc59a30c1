"""The limit on the threads of NumPy's linear algebra, which is one setting for the whole process."""

import contextlib
import threading
from collections.abc import Iterator

from threadpoolctl import threadpool_limits


class _SharedLimit:
    """A limit that the first of its holders sets and the last one lifts."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limit = contextlib.ExitStack()

    def acquire(self) -> None:
        with self._lock:
            if not self._holders:
                self._limit.enter_context(threadpool_limits(1, "blas"))
            self._holders += 1

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limit.close()


_limit = _SharedLimit()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Holds BLAS to one thread, since its idle ones would spin beside the kernels.

    Uses may overlap, in any threads and in any order. The setting from before the first returns after the last.
    """
    _limit.acquire()
    try:
        yield
    finally:
        _limit.release()

"""The limit on BLAS's threads, which all calls in a process share."""

import contextlib

from threadpoolctl import threadpool_info, threadpool_limits

from jaxspde.streaming import one_blas_thread


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_overlapping_limits_are_lifted_by_the_last_to_end():
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with contextlib.ExitStack() as first, contextlib.ExitStack() as second:
            first.enter_context(one_blas_thread())
            second.enter_context(one_blas_thread())
            first.close()
            assert blas_threads() == {1}
        assert blas_threads() == before

"""Keeping BLAS to one thread while tasks run side by side."""

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from typing import TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before threadpoolctl looks for it)
from threadpoolctl import ThreadpoolController

Part = TypeVar("Part")
Result = TypeVar("Result")


@functools.cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def blas_threads() -> int:
    return max((int(pool.num_threads) for pool in _pools().lib_controllers), default=1)


class _Holder(threading.Thread):
    """Holds the limit for the whole process.

    OpenBLAS has one setting for all threads, and threadpoolctl lets only the thread that changed
    it change it back. Tasks overlap in any order, so none of them can be that thread.
    """

    def __init__(self, count: int) -> None:
        super().__init__(daemon=True, name="mihs-blas-limit")
        self._count = count
        self.held, self.released = threading.Event(), threading.Event()

    def run(self) -> None:
        try:
            with _pools().limit(limits=self._count):
                self.held.set()
                self.released.wait()
        finally:
            self.held.set()


class _Limit:
    """Each call is a context within which BLAS has at most ``count`` threads."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._reset()
        if hasattr(os, "register_at_fork"):  # a child has neither the holder nor the users
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            needless = not self._users and blas_threads() <= self._count
        with nullcontext() if needless else self._limited():
            yield

    @contextmanager
    def _limited(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._holder = _Holder(self._count)
                self._holder.start()
                self._holder.held.wait()
            self._users += 1
        try:
            # For libraries whose setting is per thread.
            above = blas_threads() > self._count
            with _pools().limit(limits=self._count) if above else nullcontext():
                yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._holder.released.set()
                    self._holder.join()


at_most_blas_threads = functools.cache(_Limit)
one_blas_thread = at_most_blas_threads(1)


def side_by_side(function: Callable[[Part], Result], parts: Sequence[Part]) -> list[Result]:
    """As ``map``, with a thread for each call. A lone call may use BLAS's threads."""
    if len(parts) <= 1:
        return [*map(function, parts)]
    with one_blas_thread(), ThreadPoolExecutor(len(parts)) as pool:
        return list(pool.map(function, parts))

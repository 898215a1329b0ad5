"""How the Numba kernels are compiled and called."""

import contextlib
import functools
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
import scipy.sparse as sp
from numba.core.caching import FunctionCache

from mihs_dask.linalg.protocol import Array


class _SharedCache(FunctionCache):
    """Numba's cache on disk, one process at a time. Any failure means compiling in memory.

    Without the lock, two processes that save different signatures can pick one file name, and a
    third then loads the code for one type as that for the other.
    """

    @contextlib.contextmanager
    def _alone(self) -> Iterator[None]:
        with open(os.path.join(self.cache_path, "kernels.lock"), "a") as lock:
            if sys.platform == "win32":  # it has no such lock
                yield
                return
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX)
            try:
                yield
            finally:
                fcntl.flock(lock, fcntl.LOCK_UN)  # closing would leave it to a child forked since

    def load_overload(self, *arguments: object) -> object:
        with contextlib.suppress(Exception), self._alone():
            return super().load_overload(*arguments)
        return None

    def save_overload(self, *arguments: object) -> None:
        with contextlib.suppress(Exception), self._alone():
            super().save_overload(*arguments)


def _compiled(function: Callable[..., object], **options: Any) -> Any:
    kernel: Any = numba.njit(nogil=True, **options)(function)
    with contextlib.suppress(RuntimeError, OSError):  # no folder is writable
        kernel._cache = _SharedCache(function)
    return kernel


# Reassociation lets sums vectorise. The other fast-math flags would optimise NaN away.
vectorised = functools.partial(_compiled, fastmath={"reassoc", "contract"})
strict = functools.partial(_compiled, fastmath=False, error_model="numpy")


def frozen(array: Array) -> Array:
    """A read-only contiguous view, so that mapped and decoded blocks share one compilation."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def as_real(array: Array) -> Array:
    """A contiguous complex array as interleaved real and imaginary parts."""
    return array.view(array.real.dtype) if array.dtype.kind == "c" else array


def csr_parts(a: sp.csr_array) -> tuple[Array, Array, Array]:
    return frozen(a.indptr), frozen(a.indices), frozen(a.data)

"""How the Numba kernels are compiled and called."""

from typing import Any

import numba
import numpy as np

from mihs_dask.protocol import Array

# Reassociation lets sums vectorise. The other fast-math flags would optimise NaN away.
vectorised: Any = numba.njit(nogil=True, cache=True, fastmath={"reassoc", "contract"})
strict: Any = numba.njit(nogil=True, cache=True, fastmath=False, error_model="numpy")


def frozen(array: Array) -> Array:
    """A read-only contiguous view, so that mapped and decoded blocks share one compilation."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def as_real(array: Array) -> Array:
    """A contiguous complex array as interleaved real and imaginary parts."""
    return array.view(array.real.dtype) if array.dtype.kind == "c" else array


def csr_parts(a: Any) -> tuple[Array, Array, Array]:
    return frozen(a.indptr), frozen(a.indices), frozen(a.data)

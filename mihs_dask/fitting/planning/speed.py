"""How this machine compares with the one that the planner's rates are for.

It scales only the time that a plan states. The choice of a plan must not follow timing noise.
"""

import functools
import mmap
import timeit

import numpy as np

from mihs_dask.fitting.planning.costs import SECONDS_PER_NEW_BYTE
from mihs_dask.linalg.kernels.lapack import add_gram
from mihs_dask.linalg.kernels.threads import one_blas_thread
from mihs_dask.linalg.matrices.profiles import Profile
from mihs_dask.linalg.protocol import Request

LEAST_SECONDS = 0.3  # of a solve, for some milliseconds of timing not to matter
_ORDER, _BYTES = 384, 2**22


def _touch_new_memory() -> None:
    np.frombuffer(mmap.mmap(-1, _BYTES, access=mmap.ACCESS_COPY), np.uint8)[:] = 1


@functools.cache
def slowness() -> float:
    """The mean of the ratios for arithmetic and for memory."""
    rows, gram = np.ones((_ORDER, _ORDER)), np.zeros((_ORDER, _ORDER))
    with one_blas_thread():
        arithmetic = min(timeit.repeat(lambda: add_gram(gram, rows), number=1, repeat=3))
    memory = min(timeit.repeat(_touch_new_memory, number=1, repeat=3))
    expected = _ORDER * Profile().summary_seconds(Request("gram"), _ORDER, 0)
    return float(np.sqrt(arithmetic / expected * memory / (_BYTES * SECONDS_PER_NEW_BYTE)))

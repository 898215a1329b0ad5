"""What new memory costs, here and now.

A virtual machine hands free memory back to its host, and on a busy host gets it again at a tenth
of the speed at which chunks decode. Memory that was freed a moment ago is still quick.
"""

import statistics
import time

import numpy as np

from mihs_dask.protocol import Array

_PIECE = 2**22  # NumPy asks for huge pages from this size, as it does for a decoded chunk
_WINDOW = 5
_PAGE = 4096


def time_first_touch(most_bytes: float, seconds: float) -> tuple[float, int]:
    """The seconds for a byte at the end of a trial within these limits, and the bytes it took."""
    held: list[Array] = []
    times, overtime = [time.perf_counter()], 0  # a pause that ends the trial must not set the rate
    while len(held) < max(_WINDOW, most_bytes // _PIECE) and overtime < _WINDOW - 1:
        held.append(np.empty(_PIECE, np.uint8))
        held[-1][::_PAGE] = 1
        times.append(time.perf_counter())
        overtime += times[-1] - times[0] > seconds
    return float(statistics.median_low(np.diff(times)[-_WINDOW:])) / _PIECE, len(held) * _PIECE

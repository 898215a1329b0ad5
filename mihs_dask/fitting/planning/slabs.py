"""The sizes in which a sketch by slabs is worth weighing."""

import math
from collections.abc import Iterator
from dataclasses import replace

from mihs_dask.data.runtime.splitting import LARGE_RESULT_BYTES
from mihs_dask.fitting.planning.workload import Workload
from mihs_dask.linalg.protocol import Request

LEAST_SKETCH_BYTES = LARGE_RESULT_BYTES  # a smaller sketch is cheap to hold and to send
# A slab's sketch, in multiples of the columns. A large one copes with rows that hold many
# directions alone, and a small one needs less memory.
_SLAB_MULTIPLES, _LEAST_SLAB_MULTIPLE = (8, 4, 2), 1.5
_MOST_SLAB_BYTES = 2**28
_LEAST_MULTIPLE = 4  # of the columns, for the whole sketch
_LEAST_SAVING, _STEP = 2, 2**0.5  # the rows of the data over those of the sketch


def slab_requests(work: Workload, request: Request) -> Iterator[Request]:
    """Variants of ``request`` by slabs; of any size, if its own is 0."""
    if work.dual or not (work.known and work.profile.has_rows):
        return
    row = (work.order + work.targets + 1) * work.word
    wanted = [k * work.order for k in _SLAB_MULTIPLES]
    wanted = [size for size in wanted if size * row <= _MOST_SLAB_BYTES] or wanted[-1:]
    for size in [request.size] if request.size else _sizes(work):
        if size * row < LEAST_SKETCH_BYTES or size <= work.order + work.targets + 1:
            continue
        for slabs in sorted({_count(work, size, each, bool(request.size)) for each in wanted}):
            if request.size or size >= slabs * _LEAST_SLAB_MULTIPLE * work.order:
                rows = math.ceil(work.length / slabs)
                yield replace(request, size=size, slab_rows=rows, slab_size=size // slabs)


def _sizes(work: Workload) -> Iterator[int]:
    size = work.length / _LEAST_SAVING
    while size >= _LEAST_MULTIPLE * work.order:
        yield round(size)
        size /= _STEP


def _count(work: Workload, size: int, each: int, is_given: bool) -> int:
    """Of slabs with sketches of about ``each`` rows; as many for every thread, where it can be."""
    slabs = size / each
    if is_given and slabs < work.threads:
        return max(1, int(slabs))
    return work.threads * max(1, round(slabs / work.threads))

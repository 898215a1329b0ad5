"""The sizes of a problem as one of its two forms sees them."""

from dataclasses import dataclass

import numpy as np

from mihs_dask.matrices.profiles import Profile
from mihs_dask.runtime.table import UNKNOWN_BLOCK_BYTES, block_lines, is_persisted, line_bytes
from mihs_dask.sources.source import Source

_LAZY_SECONDS_PER_BYTE = 2e-9  # nothing is known of a lazy graph; take it to be fairly dear


@dataclass(frozen=True)
class Workload:
    dual: bool
    length: int  # rows of A in the primal form, columns in the dual; estimated if unknown
    order: int  # the other side: the size of the Hessian
    targets: int
    word: int  # bytes of a number in working precision
    profile: Profile
    known: bool  # whether `length` is
    data_bytes: float
    block_lines: int
    block_bytes: float
    chunk_bytes: float  # decoded at once on the way to a block
    read_seconds: float  # for one byte on one core; 0 if there is nothing to decode
    lazy: bool
    persisted: bool  # in a cluster's memory
    resident: bool  # the blocks are views of what the process holds already

    @property
    def blocks(self) -> int:
        return -(-self.length // self.block_lines)


def measure(sources: dict[str, Source], dual: bool, block_limit: float, local: bool) -> Workload:
    A, b, axis = sources["A"], sources["b"], int(dual)
    line, reader = line_bytes(A, axis), A.reader
    lines = block_lines(A, axis, block_limit) or max(1, int(UNKNOWN_BLOCK_BYTES // line))
    length = A.shape[axis] or b.shape[0] or lines * A.data.npartitions
    order = A.shape[1 - axis]
    lazy = reader is None or not (local or reader.portable)
    chunk_bytes = 0.0
    if reader is None or lazy:
        read = _LAZY_SECONDS_PER_BYTE
        if reader is None and A.shape[0] is not None and not A.profile.is_compact:
            chunk_bytes = float(np.prod(A.data.chunksize)) * A.dtype.itemsize
    elif reader.maps(axis):
        read = 0.0
    else:
        chunk_bytes = reader.chunk_bytes
        read = reader.seconds_per_byte() * max(1, min(length, reader.stripe(axis)) / lines)
    return Workload(
        dual=dual,
        length=length,
        order=order,
        targets=b.width,
        word=16 if "c" in (A.dtype.kind, b.dtype.kind) else 8,
        profile=A.profile,
        known=A.shape[axis] is not None,
        data_bytes=length * line,
        block_lines=min(lines, length),
        block_bytes=min(lines, length) * line,
        chunk_bytes=chunk_bytes,
        read_seconds=read,
        lazy=lazy,
        persisted=is_persisted(A.data),
        resident=not lazy and reader is not None and not reader.chunk_bytes,
    )

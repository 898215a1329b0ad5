"""Which chunks of a Zarr array a box meets, on a regular grid or a rectilinear one."""

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

Box = tuple[slice, ...]


class ChunkGrid:
    def __init__(self, array: Any) -> None:  # only newer Zarr releases have `read_chunk_sizes`
        self._shape = tuple(array.shape)
        self._starts: list[Sequence[int]]  # of the chunks, along each axis
        self._file_starts: list[Sequence[int]]  # the same of the shards, if there are any
        try:
            self.largest, files = tuple(array.chunks), array.shards or array.chunks
        except NotImplementedError:
            self.is_regular, self.largest = False, tuple(map(max, array.read_chunk_sizes))
            self._starts = [_starts(sizes) for sizes in array.read_chunk_sizes]
            self._file_starts = [_starts(sizes) for sizes in array.write_chunk_sizes]
        else:
            self.is_regular = True
            self._starts, self._file_starts = self._even(self.largest), self._even(files)
        self.file_count = math.prod(map(len, self._file_starts))
        has_shards = self.is_regular and bool(array.shards)
        self.is_sharded = has_shards or self._starts != self._file_starts

    def _even(self, sizes: Sequence[int]) -> list[Sequence[int]]:
        return [range(0, n, max(1, size)) for n, size in zip(self._shape, sizes, strict=True)]

    def cells(self, box: Box) -> Iterator[tuple[tuple[int, ...], Box]]:
        """The chunks that meet ``box``, each with its part of the box."""
        return _cells(self._starts, box)

    def files(self, box: Box) -> Iterator[tuple[tuple[int, ...], Box]]:
        """The same of the shards, or of the chunks if there are none."""
        return _cells(self._file_starts, box)

    def covers_file(self, part: Box) -> bool:
        """Whether this part of one shard is all that the array has in it."""
        axes = zip(self._file_starts, part, self._shape, strict=True)
        return all(
            span.start in starts and (span.stop == size or span.stop in starts)
            for starts, span, size in axes
        )

    def file_of(self, box: Box) -> tuple[int, ...]:
        """The index of the chunk or shard that holds the box's first entry."""
        pairs = zip(self._file_starts, box, strict=True)
        return tuple(bisect.bisect_right(starts, span.start) - 1 for starts, span in pairs)


def _cells(starts: list[Sequence[int]], box: Box) -> Iterator[tuple[tuple[int, ...], Box]]:
    for cell in itertools.product(*map(_parts, starts, box)):
        yield tuple(i for i, _ in cell), tuple(part for _, part in cell)


def relative(box: Box, origin: Sequence[int]) -> Box:
    return tuple(slice(s.start - o, s.stop - o) for s, o in zip(box, origin, strict=True))


def _starts(sizes: Sequence[int]) -> list[int]:
    return [0, *itertools.accumulate(sizes[:-1])]


def _parts(starts: Sequence[int], span: slice) -> list[tuple[int, slice]]:
    if span.start >= span.stop:
        return []
    first, last = bisect.bisect_right(starts, span.start) - 1, bisect.bisect_left(starts, span.stop)
    edges = [span.start, *starts[first + 1 : last], span.stop]
    return [(i, slice(*pair)) for i, pair in enumerate(itertools.pairwise(edges), first)]

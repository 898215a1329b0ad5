"""Cutting the arrays of a problem into blocks that line up."""

import itertools
import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from distributed import futures_of

from mihs_dask.data.sources import frames
from mihs_dask.data.sources.csv.reader import read_together
from mihs_dask.data.sources.csv.scan import Compute
from mihs_dask.data.sources.labels import RowLabels, check_labels
from mihs_dask.data.sources.libraries import pd
from mihs_dask.data.sources.partitions import INDEX, delayed_partitions
from mihs_dask.data.sources.readers import Reader, Values, assemble
from mihs_dask.data.sources.shuffles import check_one_run, separate_runs
from mihs_dask.data.sources.source import Source, check_rows
from mihs_dask.data.unstable import shuffles_in
from mihs_dask.linalg.matrices.base import Matrix
from mihs_dask.linalg.protocol import Array

BLOCK_BYTES = 2**24  # small chunks are read this much at a time
UNKNOWN_BLOCK_BYTES = 2**26  # what the planner assumes of a partition of unknown length
_MAPPED_BYTES = 2**26

Piece = tuple[Sequence[Sequence[Delayed | Matrix]], int, int | None]  # the arguments of `assemble`
Bounds = Sequence[int] | dict[int, int]  # the first row of each block


@dataclass
class Table:
    """Blocks of rows (``axis`` 0) or of columns (1) of each array."""

    axis: int
    count: int
    bounds: Sequence[int] | None  # `count + 1` offsets; None where the block sizes are unknown
    readers: dict[str, Reader] = field(default_factory=dict)  # read inside the tasks
    pieces: dict[str, list[Piece]] = field(default_factory=dict)  # handed to the tasks by Dask
    piece_bytes: float = 0.0  # of one block's pieces, on average
    block_bytes: float = UNKNOWN_BLOCK_BYTES  # of A alone
    counted: bool = False  # a pass went into finding the block sizes
    shuffled: bool = False  # each run of the pieces gives the rows in another order

    def bounds_of(self, blocks: Sequence[int]) -> Bounds | None:
        """What a task needs of the bounds."""
        if not isinstance(self.bounds, list):
            return self.bounds
        return {i: self.bounds[i] for block in blocks for i in (block, block + 1)}


@dataclass
class _LazyBlocks:
    blocks: list[list[Delayed]]
    sizes: list[Any]  # block lengths along each axis; None along the rows if unknown


def line_bytes(source: Source, axis: int) -> float:
    """The size of one row (axis 0) or column (axis 1) in memory."""
    entries = source.width if axis == 0 else source.shape[0]
    return source.profile.row_bytes(entries, source.dtype.itemsize)


def block_lines(source: Source, axis: int, block_limit: float) -> int | None:
    """How many rows or columns of ``A`` make a block; None where that is unknown."""
    reader, total = source.reader, source.shape[axis]
    line = line_bytes(source, axis)
    if not source.profile.has_rows or total is None:
        return total
    most = max(1, int(block_limit // line))
    if reader is None:
        largest = int(max(source.data.chunks[axis]))
        return largest if is_shuffled(source) else min(most, largest)
    stripe, usual = reader.stripe(axis), max(1, int(min(BLOCK_BYTES, block_limit) // line))
    if axis == 0 and reader.most_rows:
        usual = min(usual, reader.most_rows)
    if stripe > 1 and reader.maps(axis):
        most = usual = min(most, stripe, max(1, int(_MAPPED_BYTES // line)))
    if stripe <= most:
        return int(min(total, max(1, usual // stripe) * stripe))
    stripe = min(stripe, total)
    parts = math.ceil(stripe / most)
    return math.ceil(stripe / parts)


class ReaderBounds(Sequence[int]):
    """The offsets of the blocks of a reader. They are computed, since there may be billions."""

    def __init__(self, source: Source, axis: int, block_limit: float) -> None:
        self._total, self._lines = source.shape[axis], block_lines(source, axis, block_limit) or 1
        # No block straddles a stripe that it splits.
        self._stripe = max(self._lines, source.data.stripe(axis))
        self._per_stripe = -(-self._stripe // self._lines)

    def __len__(self) -> int:
        stripes, rest = divmod(self._total, self._stripe)
        return int(stripes * self._per_stripe + -(-rest // self._lines) + 1)

    def __getitem__(self, index: Any) -> Any:
        stripe, within = divmod(range(len(self))[index], self._per_stripe)
        return min(self._total, stripe * self._stripe + within * self._lines)


def build_table(
    sources: dict[str, Source],
    axis: int,
    block_limit: float,
    in_process: bool,
    compute: Compute,
    pair_blocks: bool = True,
) -> Table:
    """``pair_blocks`` matches blocks of unknown length one to one; the tasks check the lengths."""
    first = sources["A"]
    grids, indexes, shuffled = _grids(sources, axis, block_limit)
    lazy_bytes = sum(line_bytes(sources[name], axis) for name in grids)
    unknown = [grid for grid in grids.values() if grid.sizes[0] is None]
    counts = {len(grid.blocks) for grid in grids.values()}
    labels = {name: source.row_labels for name, source in sources.items() if source.row_labels}
    paired = pair_blocks and len(grids) == len(sources) and not (indexes and labels)
    if unknown and paired and len(counts) == 1:
        pieces: dict[str, list[Piece]] = {
            name: [([row], 0, None) for row in grid.blocks] for name, grid in grids.items()
        }
        return Table(axis, counts.pop(), None, {}, pieces, UNKNOWN_BLOCK_BYTES, shuffled=shuffled)
    if unknown:
        length = dask.delayed(_length, pure=False)
        tasks = [[length(row[0]) for row in grid.blocks] for grid in unknown]
        *lengths, found = compute([*tasks, indexes if labels else []])
        for grid, sizes in zip(unknown, lengths, strict=True):
            grid.sizes[0] = sizes
        _check_partition_labels(sources, found)
    if "A" in grids:
        bounds: Sequence[int] = np.unique(np.cumsum([0, *grids["A"].sizes[axis]])).tolist()
    else:
        bounds = ReaderBounds(first, axis, block_limit)
    table = Table(axis, len(bounds) - 1, bounds, counted=bool(unknown), shuffled=shuffled)
    for name, source in sources.items():
        if axis == 0:
            rows = sum(grids[name].sizes[0]) if name in grids else source.shape[0]
            check_rows(int(bounds[-1]), name, rows)
        if name in grids:
            table.pieces[name] = _cut(grids[name], bounds, axis)
        elif in_process or source.data.portable:
            table.readers[name] = source.data
        else:
            lazy_bytes += line_bytes(source, axis)
            table.pieces[name] = [
                ([[source.data.read_alone(low, high, axis)]], 0, None)
                for low, high in itertools.pairwise(bounds)
            ]
    table.readers = read_together(table.readers)
    lines_each = float(bounds[-1]) / max(1, table.count)
    table.piece_bytes = lazy_bytes * lines_each
    table.block_bytes = line_bytes(first, axis) * lines_each
    return table


def gather(sources: dict[str, Source], compute: Compute) -> dict[str, Array]:
    """All but ``A``, whole and on the client. Only for the short side of a problem."""
    sides = {name: source for name, source in sources.items() if name != "A"}
    grids, indexes, shuffled = _grids(sides, 0, np.inf)
    if shuffled:
        raise separate_runs(list(sources))
    *blocks, found = compute([*(g.blocks for g in grids.values()), indexes]) if grids else [[]]
    _check_partition_labels(sources, found)
    whole = {name: assemble(grid) for name, grid in zip(grids, blocks, strict=True)}
    whole |= {n: side.data.read_alone(0, side.shape[0]) for n, side in sides.items() if side.reader}
    for name, matrix in whole.items():
        check_rows(sources["A"].shape[0], name, matrix.shape[0])
    return {name: matrix.to_array() for name, matrix in whole.items()}


def _check_partition_labels(sources: dict[str, Source], indexes: "list[pd.Index]") -> None:
    """Compare the labels of the Dask frames, which agree, with those of the other inputs."""
    if indexes:
        first, *rest = [index for index in indexes if len(index)] or indexes
        lazy = next(name for name, op in sources.items() if frames.is_dask_frame(op.data))
        for name, source in sources.items():
            if source.row_labels is not None:
                check_labels({lazy: RowLabels(first.append(rest)), name: source.row_labels})


def is_shuffled(source: Source) -> bool:
    """Whether this is a Dask array whose rows come in another order each time."""
    return isinstance(source.data, da.Array) and bool(shuffles_in(source.data.__dask_graph__()))


def _length(block: Values) -> int:
    return int(block.shape[0])


def is_persisted(data: object) -> bool:
    """Whether this is a Dask array that a cluster holds in memory."""
    return isinstance(data, da.Array) and len(futures_of(data)) == len(data.__dask_graph__())


def _grids(
    sources: dict[str, Source], axis: int, block_limit: float
) -> tuple[dict[str, _LazyBlocks], list[Delayed], bool]:
    """The blocks of the lazy inputs, the indexes of any frames, and whether they are shuffled."""
    lazy = {name: op.data for name, op in sources.items() if op.reader is None}
    tables = {name: data for name, data in lazy.items() if frames.is_dask_frame(data)}
    parts = delayed_partitions(tables, {n: sources[n].decoder for n in tables}) if tables else {}
    indexes = parts.pop(INDEX, [])
    grids = {
        name: _LazyBlocks([[part] for part in found], [None, None]) for name, found in parts.items()
    }
    arrays = {name: data for name, data in lazy.items() if name not in tables}
    graphs = [value.__dask_graph__() for value in (*arrays.values(), *indexes[:1])]
    shuffles = set().union(*map(shuffles_in, graphs))
    check_one_run(list(sources), lazy, shuffles)
    lines = block_lines(sources["A"], axis, block_limit) if "A" in arrays else None
    if lines and lines < max(sizes := arrays["A"].chunks[axis]):
        # Blocks are only split: Dask would cast blocks that it joins to the dtype of the first.
        split = [min(lines, size - i) for size in sizes for i in range(0, size or 1, lines)]
        arrays["A"] = arrays["A"].rechunk({axis: tuple(split)}, method="tasks")
    return grids | _array_grids(arrays), indexes, bool(shuffles)


def _array_grids(arrays: dict[str, da.Array]) -> dict[str, _LazyBlocks]:
    if not arrays:
        return {}
    graphs, grids = [array.__dask_graph__() for array in arrays.values()], {}
    keys = [array.__dask_keys__() for array in arrays.values()]
    if all(isinstance(graph, HighLevelGraph) for graph in graphs):
        # One graph, optimised once. `dask.optimize` would fuse what they share into each of them.
        tasks = dict(da.Array.__dask_optimize__(HighLevelGraph.merge(*graphs), keys))
    else:  # with Dask's array.query-planning
        tasks = {key: task for graph in graphs for key, task in graph.items()}
    layer = f"mihs-blocks-{uuid.uuid4().hex}"
    graph = HighLevelGraph.from_collections(layer, tasks)
    for (name, array), nested in zip(arrays.items(), keys, strict=True):
        rows: Any = nested if array.ndim == 2 else [[key] for key in nested]
        blocks = [[Delayed(key, graph, layer=layer) for key in row] for row in rows]
        sizes = [None if np.isnan(sum(sizes)) else sizes for sizes in array.chunks]
        grids[name] = _LazyBlocks(blocks, sizes)
    return grids


def _cut(grid: _LazyBlocks, bounds: Sequence[int], axis: int) -> list[Piece]:
    if axis == 1:
        filled = np.flatnonzero(grid.sizes[1])
        return [([[row[j]] for row in grid.blocks], 0, None) for j in filled]
    edges = np.cumsum([0, *grid.sizes[0]])
    pieces: list[Piece] = []
    for low, high in itertools.pairwise(bounds):
        first, last = np.searchsorted(edges, low, "right") - 1, np.searchsorted(edges, high, "left")
        pieces.append((grid.blocks[first:last], int(low - edges[first]), int(high - edges[first])))
    return pieces

"""The passes over rows from which the effects have been taken out."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.kernels import effects as kernels
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.protocol import Array, Request
from mihs_dask.passes.accumulators.first_pass import FirstPass, Spec
from mihs_dask.passes.accumulators.scores import cluster_keys
from mihs_dask.passes.effects.rows import LevelValues, as_block, codes_of, dense_tiles, weights_of


class Demeaned(Accumulator):
    """Feeds another accumulator, a tile at a time, since sparse rows become dense."""

    def __init__(self, effects: LevelValues, make: Callable[[], Any]) -> None:
        self._effects, self.inner = effects, make()

    def add(self, block: Block) -> None:
        for tile, values in dense_tiles(block):
            self.inner.add(as_block(tile, self._effects.subtract_from(tile, values)))

    def pack(self) -> None:
        self.inner.pack()
        del self._effects

    def merge(self, other: "Demeaned") -> None:
        self.inner.merge(other.inner)


class Nesting(Accumulator):
    """Which factors have each of their levels within one cluster."""

    def __init__(self, spans: Sequence[range], ways: int) -> None:
        self._spans, self._ways = spans, ways
        # For each factor and way of clustering that may still nest: the levels seen, their keys.
        self._open = {
            (factor, way): (np.zeros(len(span), bool), np.zeros(len(span), np.uint64))
            for factor, span in enumerate(spans)
            for way in range(ways)
        }

    def _note(self, pair: tuple[int, int], levels: Array, first: int, keys: Array) -> None:
        if not kernels.stays_nested(levels, first, keys, *self._open[pair]):
            del self._open[pair]

    def add(self, block: Block) -> None:
        keys = cluster_keys(block.columns["clusters"], self._ways) if self._open else []
        for factor, way in list(self._open):
            levels = codes_of(block)[:, factor]
            self._note((factor, way), levels, self._spans[factor].start, keys[way])

    def merge(self, other: "Nesting") -> None:
        self._open = {pair: own for pair, own in self._open.items() if pair in other._open}
        for pair in list(self._open):
            seen, keys = other._open[pair]
            self._note(pair, np.flatnonzero(seen), 0, keys[seen])

    @property
    def factors(self) -> set[int]:
        return {factor for factor, _ in self._open}


class WithinTriangle(Accumulator):
    """The triangle of the demeaned ``[a, b]``, and its sums by level, which should vanish.

    ``moments`` are the weighted sums of the original columns less ``shift``, and of their squares.
    """

    def __init__(
        self, effects: LevelValues, spec: Spec, shift: Array, spans: Sequence[range], ways: int
    ) -> None:
        self._effects, self._shift = effects, shift
        self.rows, self.nesting = FirstPass(spec, Request("qr")), Nesting(spans, ways)
        self.sums, self.moments = np.zeros(effects.values.shape), np.zeros((2, len(shift)))

    def add(self, block: Block) -> None:
        for tile, values in dense_tiles(block):
            shifted, w = values - self._shift, tile.weights
            self.moments[0] += w @ shifted
            self.moments[1] += w @ np.square(shifted, out=shifted)
            self._effects.subtract_from(tile, values)
            kernels.add_level_sums(codes_of(tile), weights_of(tile), values, self.sums)
            self.nesting.add(tile)
            own = {name: tile.columns[name] for name in tile.columns.keys() & {"b", "weights"}}
            self.rows.add(as_block(Block(tile.a, own, tile.start), values))

    def pack(self) -> None:
        self.rows.pack()
        del self._effects

    def merge(self, other: "WithinTriangle") -> None:
        self.rows.merge(other.rows)
        self.nesting.merge(other.nesting)
        self.sums += other.sums
        self.moments += other.moments

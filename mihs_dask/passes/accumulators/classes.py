"""The passes of multinomial regression. The target of a row is the place of its class."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.matrices.base import Dense, Matrix
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.matrices.sparse import Sparse
from mihs_dask.linalg.protocol import Array, ratio
from mihs_dask.passes.accumulators.likelihood import term_sizes

_CLASS_VECTORS = 6  # the numbers for each row and class that a tile holds at once
_GRAM_ENTRIES = 2**20  # of the dense rows that a Hessian takes at a time


@dataclass(frozen=True)
class _Rows:
    """A tile. Arrays of scores have a row for each class, which keeps NumPy's loops long."""

    a: Matrix
    weights: Array
    places: tuple[Array, Array]  # of each row's own class, in such an array

    def scores(self, values: Array) -> Array:
        """``values`` is ``x``, then the constant. A row without weight may hold anything."""
        with np.errstate(over="ignore", invalid="ignore"):
            scores = np.add(self.a.times(values[:-1]).T, values[-1][:, None], order="C")
        return scores if self.weights.all() else np.where(self.weights > 0, scores, 0.0)

    def summed(self, terms: Array) -> Array:
        """The adjoint of `scores`, of the weighted ``terms``."""
        terms = terms * self.weights
        return np.vstack([self.a.adjoint_times(terms.T), terms.sum(axis=1)])


def _tiles(block: Block, shift: Array, drop: bool, classes: int) -> Iterator[_Rows]:
    least = block.a.shape[1] if block.a.profile.is_compact else 256 // classes
    for tile in block.tiles(max(1, least), products=_CLASS_VECTORS * classes):
        tile = tile.screened(drop=True)[0] if drop else tile
        own = np.maximum(tile.b[:, 0], 0).astype(int)  # a row without weight may have no class
        yield _Rows(
            tile.a.standardised(float, shift, None), tile.weights, (own, np.arange(tile.rows))
        )


def _chances(scores: Array) -> tuple[Array, Array]:
    """Those of the classes, and the logarithm of the sum that they are divided by."""
    peak = scores.max(axis=0)
    chances = np.exp(scores - peak)
    total = chances.sum(axis=0)
    chances /= total
    return chances, peak + np.log(total)


@dataclass(frozen=True, repr=False)
class ClassPoint:
    """The scores of a row are ``(a − shift)·x + constant``. ``values`` is ``x``, then that."""

    shift: Array
    values: Array
    drop: bool

    def tiles(self, block: Block) -> Iterator[_Rows]:
        return _tiles(block, self.shift, self.drop, self.values.shape[1])


class ClassLikelihood(Accumulator):
    """``toward`` is the most that ``step`` changed the gap between two scores of a row, and
    ``against`` the most that it raised another class's score over the row's own.
    """

    def __init__(self, point: ClassPoint, step: Array | None) -> None:
        self._point, self._step = point, step
        self.gradient = np.zeros(point.values.shape)
        self.deviance = self.toward = self.against = 0.0

    def add(self, block: Block) -> None:
        for rows in self._point.tiles(block):
            scores = rows.scores(self._point.values)
            chances, level = _chances(scores)
            self.deviance += 2 * float(rows.weights @ (level - scores[rows.places]))
            # One less the chance of a row's own class would cancel.
            chances[rows.places] = 0
            chances[rows.places] = -chances.sum(axis=0)
            self.gradient -= rows.summed(chances)
            if self._step is not None:
                change = rows.scores(self._step)
                highest = change.max(axis=0)
                self.toward = max(self.toward, (highest - change.min(axis=0)).max())
                self.against = max(self.against, (highest - change[rows.places]).max())

    def pack(self) -> None:
        del self._point, self._step

    def merge(self, other: Self) -> None:
        self.gradient += other.gradient
        self.deviance += other.deviance
        self.toward = max(self.toward, other.toward)
        self.against = max(self.against, other.against)


class ClassProduct(Accumulator):
    """Half the Hessian of the deviance, times ``v``."""

    def __init__(self, point: ClassPoint, v: Array) -> None:
        self._point, self._both = point, np.hstack([point.values, v])
        self.image = np.zeros(v.shape)

    def add(self, block: Block) -> None:
        for rows in self._point.tiles(block):
            scores, change = np.split(rows.scores(self._both), 2)
            chances = _chances(scores)[0]
            change -= np.einsum("ij,ij->j", chances, change)
            self.image += rows.summed(chances * change)

    def pack(self) -> None:
        del self._point, self._both

    def merge(self, other: Self) -> None:
        self.image += other.image


class ClassHessian(Accumulator):
    """The upper triangle of that Hessian, for some pairs of a column and a class.

    The ``classes`` rise, and the column after the last of ``A`` is the constant.
    """

    def __init__(self, point: ClassPoint, columns: Array, classes: Array) -> None:
        self._point, self._columns, self._classes = point, columns, classes
        self._across = np.zeros((len(columns), len(columns)))
        starts = np.flatnonzero(np.diff(classes, prepend=-1)).tolist()
        self._spans = [
            slice(*ends) for ends in zip(starts, [*starts[1:], len(classes)], strict=True)
        ]
        self._within = [np.zeros((span.stop - span.start,) * 2) for span in self._spans]

    def add(self, block: Block) -> None:
        for rows in self._point.tiles(block):
            chances = _chances(rows.scores(self._point.values))[0].T
            root = np.sqrt(rows.weights)[:, None]
            across, within = root * chances, root * np.sqrt(chances * (1 - chances))
            a = rows.a if rows.weights.all() else rows.a.without_rows(rows.weights == 0)
            step = a.shape[0] if a.profile.is_compact else _GRAM_ENTRIES // len(self._columns)
            for part in (slice(i, i + step) for i in range(0, a.shape[0], step)):
                self._add(a.rows(part), across[part], within[part])

    def _add(self, a: Matrix, across: Array, within: Array) -> None:
        ones, classes = np.ones((a.shape[0], 1)), self._classes
        if a.profile.is_compact:
            csr = sp.hstack([a.to_csr(), sp.csr_array(ones)], format="csr")[:, self._columns]
            csr.sort_indices()
            places = np.repeat(np.arange(len(ones)), np.diff(csr.indptr)), classes[csr.indices]
            pair: list[Matrix] = [
                Sparse(sp.csr_array((csr.data * own[places], csr.indices, csr.indptr), csr.shape))
                for own in (across, within)
            ]
        else:
            picked = np.hstack([a.to_array(), ones]).take(self._columns, axis=1)
            pair = [Dense(picked * own.take(classes, axis=1)) for own in (across, within)]
        pair[0].add_gram(self._across)
        for span, gram in zip(self._spans, self._within, strict=True):
            pair[1].columns(span).add_gram(gram)

    def pack(self) -> None:
        del self._point

    def merge(self, other: Self) -> None:
        for ours, theirs in zip([self._across, *self._within], other._parts(), strict=True):
            ours += theirs

    def _parts(self) -> list[Array]:
        return [self._across, *self._within]

    def result(self) -> Array:
        """The accumulator cannot be used afterwards."""
        hessian = np.negative(self._across, out=self._across)
        for span, gram in zip(self._spans, self._within, strict=True):
            hessian[span, span] = gram
        return hessian


class ClassWorsening(Accumulator):
    """As `Worsening`, for one direction: the ``values`` of ``step``."""

    def __init__(self, step: ClassPoint) -> None:
        self._step = step
        self.gain = self.share = 0.0

    def add(self, block: Block) -> None:
        sizes = np.abs(self._step.values).max(axis=1, keepdims=True)
        for rows in self._step.tiles(block):
            change = rows.scores(self._step.values)
            terms = term_sizes(rows.a.without_rows(rows.weights == 0), sizes[:-1])[:, 0] + sizes[-1]
            own = change[rows.places]
            self.gain = max(self.gain, (own - change.min(axis=0)).max())
            self.share = max(self.share, ratio(change.max(axis=0) - own, terms).max())

    def merge(self, other: Self) -> None:
        self.gain, self.share = max(self.gain, other.gain), max(self.share, other.share)


class ClassDeviance(Accumulator):
    """Of several fits, whose columns of ``x`` stand side by side. Also each class's weight."""

    def __init__(self, classes: int, x: Array, intercept: Array, drop: bool) -> None:
        self._values, self._drop = np.vstack([x, intercept]), drop
        self.total, self.weights = np.zeros(x.shape[1] // classes), np.zeros(classes)

    @property
    def weight(self) -> float:
        return float(self.weights.sum())

    def add(self, block: Block) -> None:
        block, values = block.screened(self._drop)[0], self._values
        for rows in _tiles(block, np.zeros(len(values) - 1), False, values.shape[1]):
            self.weights += np.bincount(rows.places[0], rows.weights, len(self.weights))
            for i, scores in enumerate(np.split(rows.scores(values), len(self.total))):
                self.total[i] += 2 * rows.weights @ (_chances(scores)[1] - scores[rows.places])

    def pack(self) -> None:
        del self._values

    def merge(self, other: Self) -> None:
        self.total += other.total
        self.weights += other.weights

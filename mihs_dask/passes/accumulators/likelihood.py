"""The passes of a generalised linear model: deviance, gradient and Hessian in one sweep."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.matrices.base import Matrix
from mihs_dask.linalg.matrices.block import BadRow, Block
from mihs_dask.linalg.matrices.sketches import row_integers
from mihs_dask.linalg.protocol import Array, Request, norms, probes, ratio
from mihs_dask.passes.accumulators.first_pass import FirstPass, Spec
from mihs_dask.passes.families import Family, Terms

ROW_VECTORS = 16  # the most numbers for each row that a family's arithmetic holds at once
_SATURATED = 750  # an eta from which the deviance of a rightly predicted row is exactly zero
_NO_CURVATURE = 1e-150  # below it, the squares in a summary would underflow
_LEAST_CURVATURE = 1e-30  # by which a working residual may be divided
_SAMPLED_TOGETHER = 2**16  # rows
_PROBES = 16


def checked(family: Family, drop: bool, block: Block) -> tuple[Block, int]:
    """As `Block.screened`, with the targets checked against the family's range."""
    block, dropped = block.screened(drop)
    outside = ~family.allows(block.b) & (block.weights[:, None] > 0)
    if outside.any():
        row, column = np.argwhere(outside)[0].tolist()
        needs = f"family={family.name!r} needs values {family.targets}"
        raise BadRow(block.start + row, "b", f"{block.b[row, column]:g}, though {needs},", column)
    return block, dropped


def is_outside_range(error: BadRow) -> bool:
    """Whether `checked` raised it for a target's value."""
    return error.args[1] == "b" and "needs values" in error.args[2]


def _tiles(block: Block, targets: int = 1) -> Iterator[Block]:
    """Each tile makes a vector as long as a row, so those of sparse rows must not be short."""
    least = block.a.shape[1] if block.a.profile.is_compact else 256
    return block.tiles(max(1, least // targets), products=ROW_VECTORS * targets)


def _targets(family: Family, block: Block) -> Array:
    """A row without weight may hold anything, so it gets a value that the family allows."""
    b = block.b.astype(np.result_type(block.b, float), copy=False)
    if "weights" not in block.columns:
        return b
    return np.where(block.weights[:, None] > 0, b, family.mean(np.zeros(1)))


def _linear(block: Block, a: Matrix, x: Array, constant: Array) -> Array:
    """``a·x + constant``, and zero in a row without weight, which may even overflow."""
    if "weights" not in block.columns:
        return a.times(x) + constant
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(block.weights[:, None] > 0, a.times(x) + constant, 0.0)


def _offset(block: Block) -> Array:
    return block.columns.get("offset", np.zeros(1))


@dataclass(frozen=True, repr=False)
class Predictor:
    """``eta = (a − shift)·x + constant + offset``. ``values`` is ``x``, then the constant."""

    family: Family
    shift: Array
    values: Array

    def terms(self, block: Block) -> tuple[Matrix, Array, Terms]:
        """The shifted rows, ``eta``, and the family's terms there."""
        a = block.a.standardised(float, self.shift, None)
        eta = _linear(block, a, self.values[:-1], self.values[-1] + _offset(block))
        return a, eta, self.family.terms(_targets(self.family, block), eta)


def _reweighted(block: Block, of_tile: Callable[[Block], tuple[Array, Array]]) -> Block:
    """With the targets and the weights that ``of_tile`` gives, and no offset."""
    b, weights = np.empty((2, block.rows, 1))
    for tile in _tiles(block):
        first = tile.start - block.start
        rows = slice(first, first + tile.rows)
        b[rows], weights[rows] = of_tile(tile)
    b[weights == 0] = 0
    return block.with_columns(b=b, weights=weights, offset=None)


@dataclass(frozen=True, repr=False)
class Working:
    """A transform to the least squares problem of a Newton step, with a residual as its target."""

    predictor: Predictor
    drop: bool
    expected: bool = False  # the information in place of the curvature
    most_residual: float = np.inf  # the curvature is raised to keep to it

    def __call__(self, block: Block) -> Block:
        return _reweighted(block, self._of_tile)

    def _of_tile(self, tile: Block) -> tuple[Array, Array]:
        tile = tile.screened(drop=True)[0] if self.drop else tile
        terms = self.predictor.terms(tile)[2]
        curvature = self.predictor.family.information(terms) if self.expected else terms.curvature
        curvature = np.maximum(curvature, np.abs(terms.score) / self.most_residual)
        curvature = np.maximum(curvature, _LEAST_CURVATURE)
        return terms.score / curvature, tile.weights[:, None] * curvature


def starting_rows(family: Family, drop: bool, block: Block) -> Block:
    """The least squares problem of a Newton step from means that are close to the targets."""
    return _reweighted(block, partial(_starting_tile, family, drop))


def _starting_tile(family: Family, drop: bool, tile: Block) -> tuple[Array, Array]:
    tile = tile.screened(drop=True)[0] if drop else tile
    y = _targets(family, tile)
    eta = family.link(family.start(y))
    _, score, curvature = family.terms(y, eta)
    working = eta + score / curvature - _offset(tile)
    # Where the deviance is not convex, those curvatures would fit the least targets alone.
    return working, tile.weights[:, None] * (curvature if family.is_convex else 1.0)


@dataclass(frozen=True)
class HessianRequest:
    form: Spec
    request: Request
    rate: float | None = None  # each row is sampled with a chance of this times its weight


class WithHessian(Accumulator):
    deviance = 0.0

    def __init__(self, wanted: HessianRequest | None) -> None:
        self._wanted = wanted
        self.sampled = wanted is not None and wanted.rate is not None
        self.hessian = None if wanted is None else FirstPass(wanted.form, wanted.request)

    def _add_rows(self, block: Block, by_weight: bool) -> None:
        assert self._wanted is not None and self.hessian is not None
        if self._wanted.rate is None:
            self.hessian.add(block)
            return
        for part in block.tiles(_SAMPLED_TOGETHER):
            shares = part.weights if by_weight else np.ones(part.rows)
            chance = np.minimum(self._wanted.rate * shares, 1.0)
            draws = row_integers(self._wanted.request.seed, part.start, part.rows, 2**30)
            drawn = np.flatnonzero(draws + 0.5 < chance * 2**30)
            if len(drawn):
                weights = part.weights[drawn] / chance[drawn]
                self.hessian.add(part.take(drawn).with_columns(weights=weights[:, None]))

    def take_hessian(self) -> FirstPass:
        """It is not kept here as well, so that it can be freed."""
        hessian, self.hessian = self.hessian, None
        assert hessian is not None
        return hessian

    def pack(self) -> None:
        if self.hessian is not None:
            self.hessian.pack()

    def merge(self, other: Self) -> None:
        if self.hessian is not None and other.hessian is not None:
            self.hessian.merge(other.hessian)


class Start(WithHessian):
    """Checks the rows, and sums up their `starting_rows`."""

    def __init__(self, family: Family, wanted: HessianRequest) -> None:
        super().__init__(wanted)
        self._family = family
        self._drop = wanted.form.drop
        self.counts = np.zeros(3)  # rows kept, rows dropped, and their weight

    def add(self, block: Block) -> None:
        self._add_rows(_reweighted(block, self._of_tile), by_weight=False)

    def _of_tile(self, tile: Block) -> tuple[Array, Array]:
        tile, dropped = checked(self._family, self._drop, tile)
        self.counts += [tile.rows - dropped, dropped, tile.weights.sum()]
        return _starting_tile(self._family, False, tile)

    def merge(self, other: Self) -> None:
        super().merge(other)
        self.counts += other.counts


class Likelihood(WithHessian):
    """``toward`` is the most that ``step`` changed any ``eta``, and ``against`` the most that it
    changed one in a direction in which that row's deviance does not fall for ever. ``flat`` is the
    deviance at ``x = 0`` and the constant ``level``, if that is given.
    """

    def __init__(
        self,
        predictor: Predictor,
        step: Array | None,
        drop: bool,
        wanted: HessianRequest | None,
        level: Array | None = None,
    ) -> None:
        super().__init__(wanted)
        self._predictor, self._step, self._level = predictor, step, level
        self._drop = drop
        self.gradient = np.zeros(predictor.values.shape)
        self.deviance = self.flat = self.toward = self.against = 0.0

    def add(self, block: Block) -> None:
        weights = np.vstack([self._add_tile(tile) for tile in _tiles(block)])
        if self.hessian is not None:
            self._add_rows(Block(block.a, {"weights": weights}, block.start), by_weight=True)

    def _add_tile(self, tile: Block) -> Array:
        """Returns the weights of its rows in the Hessian."""
        tile = tile.screened(drop=True)[0] if self._drop else tile
        family = self._predictor.family
        a, eta, terms = self._predictor.terms(tile)
        w = tile.weights[:, None]
        score = w * terms.score
        self.deviance += float((w * terms.deviance).sum())
        self.gradient[:-1] += a.adjoint_times(score)
        self.gradient[-1] += score.sum()
        if self._level is not None:
            flat = np.where(w > 0, self._level + _offset(tile), 0.0)
            self.flat += float((w * family.terms(_targets(family, tile), flat).deviance).sum())
        if self._step is not None:
            change = _linear(tile, a, self._step[:-1], self._step[-1])
            side = family.escape(tile.b)
            saturated = np.minimum(side * eta, side * (eta - change)) > _SATURATED
            size = np.abs(change) * ~saturated
            self.toward = max(self.toward, size.max())
            self.against = max(self.against, (size * (change * side <= 0)).max())
        return w * terms.curvature * (terms.curvature > _NO_CURVATURE)

    def pack(self) -> None:
        super().pack()
        del self._predictor, self._step

    def merge(self, other: Self) -> None:
        super().merge(other)
        self.gradient += other.gradient
        self.deviance += other.deviance
        self.flat += other.flat
        self.toward = max(self.toward, other.toward)
        self.against = max(self.against, other.against)


class Worsening(Accumulator):
    """For each column of ``steps.values``: the most that it improves a row's ``eta``, and the most
    that it worsens one, as a ``share`` of that row's terms.
    """

    def __init__(self, steps: Predictor) -> None:
        self._steps = steps
        self.gain, self.share = np.zeros((2, steps.values.shape[1]))

    def add(self, block: Block) -> None:
        x, constant = self._steps.values[:-1], self._steps.values[-1]
        for tile in _tiles(block):
            tile = tile.screened(drop=True)[0]
            a = tile.a.without_rows(tile.weights == 0).standardised(float, self._steps.shift, None)
            change = _linear(tile, a, x, constant)
            gain = change * self._steps.family.escape(tile.b)
            shares = ratio(np.abs(change) * (gain <= 0), term_sizes(a, x) + np.abs(constant))
            self.gain = np.maximum(self.gain, gain.max(axis=0))
            self.share = np.maximum(self.share, shares.max(axis=0))

    def merge(self, other: Self) -> None:
        self.gain = np.maximum(self.gain, other.gain)
        self.share = np.maximum(self.share, other.share)


def term_sizes(a: Matrix, x: Array) -> Array:
    """``|a|·|x|``. An operator has no entries, so there it is an estimate of the terms' norm."""
    if a.profile.has_rows:
        return np.asarray(abs(a.to_csr()) @ np.abs(x))
    noise = probes(len(x), _PROBES)
    return np.column_stack([norms(a.times(column[:, None] * noise).T) for column in x.T])


class Deviance(Accumulator):
    """Weighted sums for each column of ``x``. Those cycle through the targets.

    With ``gaps``, a NaN in a target leaves the row out for that target alone.
    """

    def __init__(
        self, family: Family, x: Array, intercept: Array, drop: bool, gaps: bool = False
    ) -> None:
        self._family, self._x, self._intercept = family, x, intercept
        self._drop, self._gaps = drop, gaps
        self.total, self.score, self.curvature = np.zeros((3, x.shape[1]))
        self.weights, self.targets = np.zeros((2, x.shape[1]))

    @property
    def weight(self) -> float:
        return float(self.weights.max())

    def add(self, block: Block) -> None:
        family, count = self._family, self._x.shape[1]
        repeats = count // block.b.shape[1]
        for tile in _tiles(block, count):
            absent = np.isnan(tile.b) & self._gaps
            if absent.any():
                tile = tile.with_columns(b=np.where(absent, family.mean(np.zeros(1)), tile.b))
            tile = checked(family, self._drop, tile)[0]
            y = np.tile(_targets(family, tile), repeats)
            w = np.tile(tile.weights[:, None] * ~absent, repeats)
            eta = _linear(tile, tile.a, self._x, self._intercept + _offset(tile))
            terms = family.terms(y, np.where(w > 0, eta, 0.0))
            self.total += (w * terms.deviance).sum(axis=0)
            self.score += (w * terms.score.real).sum(axis=0)
            self.curvature += (w * terms.curvature).sum(axis=0)
            self.weights += w.sum(axis=0)
            self.targets += (w * y.real).sum(axis=0)

    def pack(self) -> None:
        del self._x

    def merge(self, other: Self) -> None:
        self.total += other.total
        self.score += other.score
        self.curvature += other.curvature
        self.weights += other.weights
        self.targets += other.targets


class TargetCheck(Accumulator):
    """Checks the rows, and finds whether any lacks some of its targets but not all."""

    def __init__(self, family: Family, drop: bool) -> None:
        self._family, self._drop = family, drop
        self.uneven_gaps = False

    def add(self, block: Block) -> None:
        for tile in block.tiles():
            checked(self._family, self._drop, tile)
            absent = np.isnan(tile.b)
            self.uneven_gaps |= bool((absent != absent[:, :1]).any())

    def merge(self, other: Self) -> None:
        self.uneven_gaps |= other.uneven_gaps

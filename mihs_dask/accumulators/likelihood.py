"""The passes of a generalised linear model: deviance, gradient and Hessian in one sweep."""

from dataclasses import dataclass

import numpy as np

from mihs_dask.accumulators import Accumulator
from mihs_dask.accumulators.first_pass import FirstPass, Spec
from mihs_dask.families import Family, Terms
from mihs_dask.matrices.base import Matrix
from mihs_dask.matrices.block import BadRow, Block
from mihs_dask.matrices.sketches import row_integers
from mihs_dask.protocol import Array, Request, ratio

_SATURATED = 750  # an eta from which the deviance of a rightly predicted row is exactly zero
_NO_CURVATURE = 1e-150  # below it, the squares in a summary would underflow
_LEAST_CURVATURE = 1e-30  # by which a working residual may be divided


def checked(family: Family, drop: bool, block: Block) -> tuple[Block, int]:
    """As `Block.screened`, with the targets checked against the family's range."""
    block, dropped = block.screened(drop)
    outside = ~family.allows(block.b).all(axis=1) & (block.weights > 0)
    if outside.any():
        row = int(outside.argmax())
        finding = (
            f"{block.b[row, 0]:g}, though family={family.name!r} needs values {family.targets},"
        )
        raise BadRow(block.start + row, "b", finding, 0)
    return block, dropped


def _targets(block: Block) -> Array:
    """A row without weight may hold anything; every family allows 1."""
    b = block.b.astype(np.result_type(block.b, float), copy=False)
    return np.where(block.weights[:, None] > 0, b, 1.0) if "weights" in block.columns else b


@dataclass(frozen=True, repr=False)
class Predictor:
    """``eta = (a − shift)·x + constant + offset``. ``values`` is ``x``, then the constant."""

    family: Family
    shift: Array
    values: Array

    def terms(self, block: Block) -> tuple[Matrix, Array, Terms]:
        """The shifted rows, ``eta``, and the family's terms there."""
        a = block.a.standardised(float, self.shift, None)
        eta = a.times(self.values[:-1]) + self.values[-1] + block.columns.get("offset", 0.0)
        return a, eta, self.family.terms(_targets(block), eta)


@dataclass(frozen=True, repr=False)
class Working:
    """A transform to the least squares problem of a Newton step, with a residual as its target."""

    predictor: Predictor
    drop: bool
    expected: bool = False  # the information in place of the curvature

    def __call__(self, block: Block) -> Block:
        block = block.screened(drop=True)[0] if self.drop else block
        terms = self.predictor.terms(block)[2]
        curvature = self.predictor.family.information(terms) if self.expected else terms.curvature
        curvature = np.maximum(curvature, _LEAST_CURVATURE)
        weights = block.weights[:, None] * curvature
        return block.with_columns(b=terms.score / curvature, weights=weights, offset=None)


def starting_rows(family: Family, drop: bool, block: Block) -> Block:
    """The least squares problem of a Newton step from means that are close to the targets."""
    block = block.screened(drop=True)[0] if drop else block
    y = _targets(block)
    eta = family.link(family.start(y))
    _, score, curvature = family.terms(y, eta)
    b = eta + score / curvature - block.columns.get("offset", 0.0)
    return Block(block.a, {"b": b, "weights": block.weights[:, None] * curvature}, block.start)


@dataclass(frozen=True)
class HessianRequest:
    form: Spec
    request: Request
    rate: float | None = None  # each row is sampled with a chance of this times its weight


class _WithHessian(Accumulator):
    def __init__(self, wanted: HessianRequest | None) -> None:
        self._wanted, self.weight = wanted, 0.0
        self.hessian = None if wanted is None else FirstPass(wanted.form, wanted.request)

    def _add_rows(self, block: Block, by_weight: bool) -> None:
        self.weight += float(block.weights.sum())
        if self._wanted is None or self.hessian is None:
            return
        if self._wanted.rate is not None:
            chance = np.minimum(self._wanted.rate * (block.weights if by_weight else 1.0), 1.0)
            draws = row_integers(self._wanted.request.seed, block.start, block.rows, 2**30)
            weights = block.weights / np.maximum(chance, 1e-300)
            block = block.with_columns(weights=weights[:, None])
            block = block.take(np.flatnonzero(draws + 0.5 < chance * 2**30))
        if block.rows:
            self.hessian.add(block)

    def pack(self) -> None:
        if self.hessian is not None:
            self.hessian.pack()

    def merge(self, other: "_WithHessian") -> None:
        self.weight += other.weight
        if self.hessian is not None and other.hessian is not None:
            self.hessian.merge(other.hessian)


class Start(_WithHessian):
    """Checks the rows, and sums up their `starting_rows`."""

    def __init__(self, family: Family, wanted: HessianRequest) -> None:
        super().__init__(wanted)
        self._family, self._drop = family, wanted.form.drop
        self.counts = np.zeros(3)  # rows kept, rows dropped, and their weight

    def add(self, block: Block) -> None:
        block, dropped = checked(self._family, self._drop, block)
        self.counts += [block.rows - dropped, dropped, block.weights.sum()]
        self._add_rows(starting_rows(self._family, False, block), by_weight=False)

    def merge(self, other: "Start") -> None:  # type: ignore[override]
        super().merge(other)
        self.counts += other.counts


class Likelihood(_WithHessian):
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
        self._predictor, self._step, self._drop = predictor, step, drop
        self.gradient = np.zeros(predictor.values.shape)
        self._level = level
        self.deviance = self.flat = self.toward = self.against = 0.0

    def add(self, block: Block) -> None:
        block, weights = block.screened(drop=True)[0] if self._drop else block, []
        family = self._predictor.family
        for tile in block.tiles():
            (a, eta, terms), w = self._predictor.terms(tile), tile.weights[:, None]
            score = w * terms.score
            self.deviance += float((w * terms.deviance).sum())
            self.gradient[:-1] += a.adjoint_times(score)
            self.gradient[-1] += score.sum()
            weights.append(w * terms.curvature * (terms.curvature > _NO_CURVATURE))
            if self._level is not None:
                flat = np.zeros(w.shape) + self._level + tile.columns.get("offset", 0.0)
                self.flat += float((w * family.terms(_targets(tile), flat).deviance).sum())
            if self._step is not None:
                change, side = a.times(self._step[:-1]) + self._step[-1], family.escape(tile.b)
                saturated = np.minimum(side * eta, side * (eta - change)) > _SATURATED
                size = np.abs(change) * ((w > 0) & ~saturated)
                self.toward = max(self.toward, size.max())
                self.against = max(self.against, (size * (change * side <= 0)).max())
        self._add_rows(Block(block.a, {"weights": np.vstack(weights)}, block.start), by_weight=True)

    def pack(self) -> None:
        super().pack()
        del self._predictor, self._step

    def merge(self, other: "Likelihood") -> None:  # type: ignore[override]
        super().merge(other)
        self.gradient += other.gradient
        self.deviance, self.flat = self.deviance + other.deviance, self.flat + other.flat
        self.toward, self.against = max(self.toward, other.toward), max(self.against, other.against)


class Worsening(Accumulator):
    """For each column of ``steps.values``: the most that it improves a row's ``eta``, and the most
    that it worsens one, as a ``share`` of that row's terms.
    """

    def __init__(self, steps: Predictor) -> None:
        self._steps = steps
        self.gain, self.share = np.zeros((2, steps.values.shape[1]))

    def add(self, block: Block) -> None:
        x, constant = self._steps.values[:-1], self._steps.values[-1]
        for tile in block.tiles():
            tile = tile.screened(drop=True)[0]
            tile = tile.take(np.flatnonzero(tile.weights))
            a = tile.a.standardised(float, self._steps.shift, None).to_csr()
            change, terms = a @ x + constant, abs(a) @ np.abs(x) + np.abs(constant)
            gain = change * self._steps.family.escape(tile.b)
            shares = ratio(np.abs(change) * (gain <= 0), terms)
            self.gain = np.maximum(self.gain, gain.max(axis=0, initial=0.0))
            self.share = np.maximum(self.share, shares.max(axis=0, initial=0.0))

    def merge(self, other: "Worsening") -> None:
        self.gain, self.share = (
            np.maximum(self.gain, other.gain),
            np.maximum(self.share, other.share),
        )


class Deviance(Accumulator):
    """Of each column of ``x``. Those cycle through the targets."""

    def __init__(self, family: Family, x: Array, intercept: Array, drop: bool) -> None:
        self._family, self._x, self._intercept, self._drop = family, x, intercept, drop
        self.total, self.weight, self.targets = np.zeros(x.shape[1]), 0.0, 0.0

    def add(self, block: Block) -> None:
        for tile in block.tiles(256, products=8 * self._x.shape[1]):
            tile = checked(self._family, self._drop, tile)[0]
            y, w = _targets(tile), tile.weights
            eta = tile.a.times(self._x) + self._intercept + tile.columns.get("offset", 0.0)
            repeated = np.tile(y, eta.shape[1] // y.shape[1])
            self.total += w @ self._family.terms(repeated, eta).deviance
            self.weight, self.targets = self.weight + w.sum(), self.targets + w @ y

    def pack(self) -> None:
        del self._x

    def merge(self, other: "Deviance") -> None:
        self.total += other.total
        self.weight, self.targets = self.weight + other.weight, self.targets + other.targets

"""The problem in its primal form: folds over the row blocks of ``A``."""

from functools import partial
from typing import Any

import numpy as np

from mihs_dask.errors import InputError
from mihs_dask.folds.first_pass import Census, FirstPass
from mihs_dask.folds.gradient import Gradient, PreciseGradient
from mihs_dask.folds.operator import OperatorPass
from mihs_dask.folds.rows import LargestRows, Projection
from mihs_dask.kernels.double_double import add_scaled
from mihs_dask.passes.first import Journal, first_pass, summary_bytes
from mihs_dask.passes.runner import Runner
from mihs_dask.protocol import Array, Point, Request, Summary, norms
from mihs_dask.sources.operands import Operand


class RowProblem:
    dual = False
    census: Census  # from the first pass
    stands_for: float | None = None  # the number of observations, if the rows are a compression

    def __init__(self, runner: Runner, A: Operand, guess: Array | None, repeats: bool) -> None:
        self.runner, self.form = runner, runner.form
        self.journal: Journal | None = None
        self._A, self._guess, self._repeats = A, guess, repeats
        self._sampled = 0

    @property
    def passes(self) -> int:
        return self.runner.passes

    @property
    def observations(self) -> float:
        if self.stands_for is not None:
            return self.stands_for
        return self.census.observations(self._repeats) - self.form.intercept

    def summarise(self, request: Request) -> Summary:
        kind = OperatorPass if self._A.is_operator else FirstPass
        make = partial(kind, self.form, request, self._guess if request.kind == "gram" else None)
        size = summary_bytes(request, self.form)
        folded = first_pass(self.runner, make, request, size, self.journal)
        summary, self.census = folded.finish(sparse=self._A.density is not None)
        self.column_sizes, self._target_scale = summary.scale, summary.target_scale
        return summary

    def gradient(self, x: Array) -> Point:
        return self._sweep("gradient", x, bare=False)

    def product(self, v: Array) -> Point:
        return self._sweep("product", v, bare=True)

    def _sweep(self, label: str, x: Array, bare: bool) -> Point:
        centre, screen = self.census.centre, self.census.dropped > 0
        make = partial(Gradient, self.form, centre, x, screen, bare)
        total = self.runner.sweep(label, make)
        if self.form.intercept and not bare:
            self._check_means(total.total, x)
        return Point(x, total.gradient - np.outer(centre.offset_a.conj(), total.total), total.rss)

    def _check_means(self, residual_sum: Array, x: Array) -> None:
        """Centred residuals add up to zero, unless the rows are not those of the first pass."""
        means = np.abs(self.census.centre.shift_a) @ np.abs(x) * self._A.is_operator
        root = self.census.weight**0.5
        size = norms(self.column_sizes[:, None] * x) + self._target_scale + root * means
        if (np.abs(residual_sum) > 1e-6 * root * size).any():
            raise InputError(
                "A, b or the weights changed between two passes (or since the checkpoint was "
                "written). They must stay the same during a solve."
            )

    def exclude(self, null: Array) -> Array:
        return np.zeros(self.form.targets)  # Aᴴb has no part in the null space

    def conclude(self, x: Array, rss: Array, lam: Array) -> tuple[Array, Array, Array]:
        """The coefficients, the intercept and the squared residual norm."""
        return x, self.census.centre.intercept(x), rss

    def largest_rows(self, count: int) -> tuple[Array, Array, float]:
        """Those rows of ``A`` and of ``b``, and the squared Frobenius norm of ``A``."""
        make = partial(LargestRows, self.form, self.census.centre, count)
        size = summary_bytes(Request("rows", count), self.form)
        found = self.runner.sweep("largest rows", make, size)
        a, b = np.hsplit(found.rows, [self.form.columns])
        return a, b, found.total

    def project(self, x: Array, count: int, generator: np.random.Generator) -> Array:
        """The step that solves ``count`` random rows of one random block, the only one read."""
        blocks = self.runner.table.count
        block, seed = generator.integers([blocks, 2**62]).tolist()
        make = partial(Projection, self.form, self.census.centre, x, count, seed)
        step = self.runner.fold(make, [block], 0).value.step
        self._sampled += 1
        if self._sampled % blocks == 0:
            self.runner.end_pass()
        return np.asarray(step)


class Correction:
    """The problem of the small ``e`` that makes ``base + e`` exact, with double-double passes."""

    dual = False

    def __init__(self, problem: RowProblem, base: Array, lam: Array) -> None:
        centre = problem.census.centre
        self._problem, self._base, self._lam = problem, base, lam
        self._mean = centre.shift_a + centre.offset_a
        self._intercept = centre.intercept(base)
        self._mean_residual = np.zeros_like(self._intercept)

    @property
    def passes(self) -> int:
        return self._problem.passes

    def exclude(self, null: Array) -> Array:
        return self._problem.exclude(null)

    def gradient(self, e: Array) -> Point:
        problem = self._problem
        base, low = np.vstack([self._base, self._intercept]), np.vstack([e, -self._mean @ e])
        high = base + low
        moved = high - base
        low = (base - (high - moved)) + (low - moved)
        make = partial(PreciseGradient, problem.form, _parts(high, low))
        total = problem.runner.sweep("precise gradient", make)
        base[-1] = 0  # the intercept is not penalised
        penalties = _parts(base, 0 * base)
        for out, lam, penalty in zip(total.gradient, self._lam, penalties, strict=True):
            add_scaled(out, np.full(out.shape[1], -lam), penalty)
        gradient = total.gradient.sum(axis=1).T
        if e.dtype.kind == "c":
            gradient = gradient[: len(base)] + 1j * gradient[len(base) :]
        if problem.form.intercept:
            self._mean_residual = gradient[-1] / problem.census.weight
        return Point(e, gradient[:-1] - np.outer(self._mean.conj(), gradient[-1]), total.rss)

    def intercept(self, e: Array) -> Array:
        return self._intercept + (self._mean_residual - self._mean @ e)


def _parts(high: Array, low: Array) -> Any:
    """The layout that ``PreciseGradient`` takes."""
    both = np.stack([high.T, low.T], axis=1)
    if both.dtype.kind == "c":
        both = np.concatenate([both.real, both.imag], axis=2)
    return np.ascontiguousarray(both)

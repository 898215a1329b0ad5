"""The problem in its primal form: folds over the row blocks of ``A``."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.errors import InputError
from mihs_dask.linalg.kernels.double_double import add_scaled
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.protocol import Array, HessianSummary, Penalty, Point, Request, norms
from mihs_dask.passes.accumulators.first_pass import FirstPass, RowCounts, Spec
from mihs_dask.passes.accumulators.gradient import Gradient, NoiseGradient, PreciseGradient
from mihs_dask.passes.accumulators.rows import LargestRows, Projection
from mihs_dask.passes.forms.summarise import SummaryFile, data_digest, first_pass, summary_bytes


def _without_missing(then: Any, block: Block) -> Block:
    block = block.screened(drop=True)[0]
    return block if then is None else then(block)


def _only_columns(columns: Array, block: Block) -> Block:
    weights = {name: values for name, values in block.columns.items() if name == "weights"}
    return Block(block.a.columns(columns), weights, block.start)


class EffectsDof(NamedTuple):
    """The degrees of freedom that absorbed effects take."""

    total: int
    nested: int  # of those, by factors that lie within clusters


class RowProblem:
    dual, unpenalised = False, 0
    effects_dof: EffectsDof | None = None
    row_counts: RowCounts  # from the first pass, as are the sizes
    column_sizes: Array
    _target_sizes: Array

    def __init__(
        self,
        dataset: Dataset,
        form: Spec,
        guess: Array | None,
        observations: float | None,
        penalty: Penalty | None = None,
    ) -> None:
        """``observations`` is their number, if the rows are a compression of others."""
        self.dataset, self.form = dataset, form
        self.penalty = penalty
        self._guess, self._observations, self._sampled = guess, observations, 0

    @property
    def observations(self) -> float:
        counted = self.row_counts.observations(self.form)
        return counted if self._observations is None else self._observations

    def digest(self) -> str:
        return data_digest(self.dataset)

    def summarise(self, request: Request, file: SummaryFile | None = None) -> HessianSummary:
        guess = self._guess if request.kind == "gram" else None
        make = partial(FirstPass, self.form, request, guess)
        folded = first_pass(self.dataset, make, None, request, self.form, file)
        return self.adopt(folded)

    def adopt(self, folded: FirstPass) -> HessianSummary:
        """Take this as the first pass."""
        summary, self.row_counts = folded.finish()
        self.column_sizes, self._target_sizes = summary.scale, summary.target_scale
        return summary

    def fold(self, make: Callable[[], Any], transform: Any = None, **options: Any) -> Any:
        """`Dataset.fold`, without the rows that the first pass dropped."""
        if self.row_counts.dropped:
            transform = partial(_without_missing, transform)
        return self.dataset.fold(make, transform, **options)

    def fold_columns(self, columns: Array, kind: str) -> FirstPass:
        form = replace(self.form, columns=len(columns), targets=0, eliminated=range(0))
        make, size = partial(FirstPass, form, Request(kind)), summary_bytes(Request(kind), form)
        only = partial(_only_columns, columns)
        found: FirstPass = self.fold(make, only, label="working set", result_bytes=size)
        return found

    def summarise_columns(self, columns: Array, kind: str) -> HessianSummary:
        return self.fold_columns(columns, kind).finish()[0]

    def product(self, v: Array) -> Point:
        return self.gradient(v, with_target=False)

    def gradient(self, x: Array, with_target: bool = True) -> Point:
        centre, label = self.row_counts.centre, "gradient" if with_target else "product"
        total = self.fold(partial(Gradient, centre, x, with_target), label=label)
        if self.form.intercept and with_target:
            self._check_means(total.total, x)
        return Point(x, self._centred(total), total.rss)

    def _centred(self, total: Gradient) -> Array:
        if not self.form.intercept:
            return total.gradient
        return total.gradient - np.outer(self.row_counts.centre.offset_a.conj(), total.total)

    def noise(self, count: int, seed: int) -> Point:
        """Scaled so that the mean of ``rss`` is the number of rows, less one for an intercept."""
        counts, intercept = self.row_counts, self.form.intercept
        total = self.fold(partial(NoiseGradient, counts.centre, count, seed), label="probes")
        rss = total.rss - intercept * np.abs(total.total) ** 2 / counts.weight
        gain = (counts.weighted - intercept) / max(rss.mean(), 1e-9)
        return Point(0 * total.gradient, self._centred(total) * gain**0.5, rss * gain)

    def _check_means(self, residual_sum: Array, x: Array) -> None:
        """Centred residuals add up to zero, unless the rows are not those of the first pass."""
        means = np.abs(self.row_counts.centre.shift_a) @ np.abs(x)
        root = self.row_counts.weight**0.5
        size = norms(self.column_sizes[:, None] * x) + self._target_sizes
        if (np.abs(residual_sum) > root * (1e-6 * size + 1e-12 * root * means)).any():
            raise InputError(
                "A, b or the weights changed between two passes (or since the checkpoint was "
                "written). They must stay the same during a solve."
            )

    def exclude(self, null: Array) -> Array:
        return np.zeros(self.form.targets)  # Aᴴb has no part in the null space

    def conclude(self, x: Array, rss: Array, lam: Array) -> tuple[Array, Array, Array]:
        """The coefficients, the intercept and the squared residual norm."""
        return x, self.row_counts.centre.intercept(x), rss

    def largest_rows(self, count: int) -> tuple[Array, Array, float]:
        """Those rows of ``A`` and of ``b``, and the squared Frobenius norm of ``A``."""
        make = partial(LargestRows, self.form, self.row_counts.centre, count)
        size = summary_bytes(Request("rows", count), self.form)
        found = self.fold(make, label="largest rows", result_bytes=size)
        a, b = np.hsplit(found.rows, [self.form.columns])
        return a, b, found.total

    def project(self, x: Array, count: int, generator: np.random.Generator) -> Array:
        """The step that solves ``count`` random rows of one random block, the only one read."""
        blocks = self.dataset.table.count
        block, seed = generator.integers([blocks, 2**62]).tolist()
        make = partial(Projection, self.form, self.row_counts.centre, x, count, seed)
        step = self.fold(make, label="projection", blocks=[block]).step
        self._sampled += 1
        if self._sampled % blocks == 0:
            self.dataset.count_pass()
        return np.asarray(step)


class Correction:
    """The problem of the small ``e`` that makes ``base + e`` exact, with double-double passes."""

    dual, unpenalised = False, 0

    def __init__(self, problem: RowProblem, base: Array, lam: Array) -> None:
        centre = problem.row_counts.centre
        self._problem, self._base, self._lam = problem, base, lam
        self._mean = centre.mean_a
        self._intercept = centre.intercept(base)
        self._mean_residual = np.zeros_like(self._intercept)

    def exclude(self, null: Array) -> Array:
        return self._problem.exclude(null)

    def gradient(self, e: Array) -> Point:
        problem = self._problem
        base, low = np.vstack([self._base, self._intercept]), np.vstack([e, -self._mean @ e])
        high = base + low
        moved = high - base
        low = (base - (high - moved)) + (low - moved)
        make = partial(PreciseGradient, problem.form, _parts(high, low))
        total = problem.fold(make, label="precise gradient")
        base[-1] = 0  # the intercept is not penalised
        penalties = _parts(base, 0 * base)
        for out, lam, penalty in zip(total.gradient, self._lam, penalties, strict=True):
            add_scaled(out, np.full(out.shape[1], -lam), penalty)
        gradient = total.gradient.sum(axis=1).T
        if e.dtype.kind == "c":
            gradient = gradient[: len(base)] + 1j * gradient[len(base) :]
        if problem.form.intercept:
            self._mean_residual = gradient[-1] / problem.row_counts.weight
        return Point(e, gradient[:-1] - np.outer(self._mean.conj(), gradient[-1]), total.rss)

    def intercept(self, e: Array) -> Array:
        return self._intercept + (self._mean_residual - self._mean @ e)


def _parts(high: Array, low: Array) -> Array:
    """The layout that ``PreciseGradient`` takes."""
    both = np.stack([high.T, low.T], axis=1)
    if both.dtype.kind == "c":
        both = np.concatenate([both.real, both.imag], axis=2)
    return np.ascontiguousarray(both)

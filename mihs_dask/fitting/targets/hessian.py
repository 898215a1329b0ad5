"""The pass that factors ``A``: for all rows, and for all but each fold."""

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.errors import InputError
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.fitting.planning.variances import diagonal_of
from mihs_dask.linalg.hessian.build import factor_of
from mihs_dask.linalg.hessian.cholesky import gram_rounding, smallest_eigenvalue
from mihs_dask.linalg.hessian.factor import Factor, Product
from mihs_dask.linalg.hessian.generalised import Generalised
from mihs_dask.linalg.hessian.model import Unresolved
from mihs_dask.linalg.hessian.pencil import Pencil
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.protocol import (
    EPS,
    GRADED_RATIO,
    Array,
    HessianSummary,
    Point,
    Request,
    adjoint_times,
    grading,
)
from mihs_dask.passes.accumulators.first_pass import FirstPass, RowCounts, Spec
from mihs_dask.passes.accumulators.folds import ByFold
from mihs_dask.passes.forms.primal import RowProblem
from mihs_dask.passes.forms.summarise import summary_bytes

_LEAST_DIGITS = 1e-8  # the error of a Gram matrix's inverse from which QR takes over
_SMALL = 256  # up to this order an SVD has a negligible cost
Finished = tuple[HessianSummary, RowCounts]


class TooFewFolds(InputError):
    """All rows that count are in one fold."""

    def __str__(self) -> str:
        return "Cross-validation needs rows of positive weight in at least two folds."


def merged(parts: list[FirstPass]) -> FirstPass:
    total = copy.deepcopy(parts[0])
    for part in parts[1:]:
        total.merge(part)
    return total


def splits(parts: list[FirstPass]) -> Iterator[tuple[Finished, Finished]]:
    """The other folds, and the fold itself. Subtracting it from the total would cancel."""

    def others(inside: list[FirstPass], outside: list[FirstPass]) -> Iterator[FirstPass]:
        if len(inside) == 1:
            yield outside[0]
            return
        first, second = inside[: len(inside) // 2], inside[len(inside) // 2 :]
        yield from others(first, [merged(outside + second)])
        yield from others(second, [merged(outside + first)])

    parts = [part for part in parts if part.weight]
    if len(parts) < 2:
        raise TooFewFolds
    for rest, part in zip(others(parts, []), parts, strict=True):
        yield rest.finish(), copy.deepcopy(part).finish()


def without_targets(drop: bool, block: Block) -> Block:
    """A transform. With ``drop``, the rows where a target is missing are marked as missing."""
    if not (drop and "b" in block.columns):
        return block.with_columns(b=None)
    weights = np.where(np.isnan(block.b).any(axis=1), np.nan, block.weights)
    return block.with_columns(b=None, weights=weights[:, None])


def _unchecked(v: Array) -> Point:
    """Once all rows have shown no nearly dependent columns, a fold's null vectors are trusted."""
    return Point(v, 0 * v, np.zeros(v.shape[1]))


class Hessian:
    def __init__(self, problem: Problem, dataset: Dataset, form: Spec, try_gram: bool) -> None:
        """``dataset`` has the problem's rows, and the targets of ``form``."""
        self.objective = problem.objective
        self.settings = problem.settings
        self.folds = problem.folds
        self.form = replace(form, eliminated=range(0))
        self.crosses: list[FirstPass] | None = None  # for the dataset's targets, if they came too
        if try_gram:
            with contextlib.suppress(Unresolved):
                parts = self.fold(dataset, "gram", form.targets)
                self._factor(dataset, parts)
                self.crosses = parts
                return
        with dataset.transformed(partial(without_targets, form.drop)):
            self._factor(dataset, self.fold(dataset, "qr", 0))

    def fold(
        self, dataset: Dataset, kind: str, targets: int, guess: Array | None = None
    ) -> list[FirstPass]:
        form, request = replace(self.form, targets=targets), Request(kind)
        size = summary_bytes(request, form) * (self.folds.count if self.folds else 1)
        make = partial(ByFold, partial(FirstPass, form, request, guess), self.folds)
        return list(dataset.fold(make, label=kind, result_bytes=size).parts)

    def _factor(self, dataset: Dataset, parts: list[FirstPass]) -> None:
        problem = RowProblem(dataset, parts[0].form, None, None)
        total = merged(parts)
        self.summary = problem.adopt(total)
        self.diagonal = diagonal_of(total, self.summary)
        self.counts, self.observations = problem.row_counts, problem.observations
        factor, self.blur = self._exact(self.summary, problem.product)
        self.model, self.pencil = self._pencil(factor)
        self.fades = factor.lowest_lam > 0
        # A generalised SVD may mix up directions that are null or very small, which no step in its
        # basis would show.
        sizes = self.summary.scale, np.ravel(self.model.penalty_scale)
        even = factor.null is None and not self.fades and max(map(grading, sizes)) <= GRADED_RATIO
        self.pencil_solves = self.objective.penalty is None or even
        self.by_fold = []  # the pencil of the other folds, and the fold's Gram matrix in its basis
        for (rest, _), (own, _) in splits(parts) if self.folds else ():
            pencil = self._pencil(self._exact(rest, _unchecked)[0])[1]
            image = own.matrix @ pencil.basis
            left = pencil.basis if own.request.kind == "gram" else image
            self.by_fold.append((pencil, adjoint_times(left, image)))

    def _exact(self, summary: HessianSummary, product: Product) -> tuple[Factor, float]:
        """The factor, and the error of fitted values relative to the target."""
        factor = factor_of(summary, self.objective.least_lam, product, try_gram=True)
        weakest = max(min(smallest_eigenvalue(factor.unit_triangle()), 1.0), 1e-32)
        if summary.request.kind == "qr":
            return factor, 4 * EPS / weakest**0.5
        blur = EPS * gram_rounding(summary.length) / weakest
        if blur > _LEAST_DIGITS:
            raise Unresolved("the Gram matrix is too ill-conditioned for a spectrum")
        return factor, blur

    def _pencil(self, factor: Factor) -> tuple[Factor | Generalised, Pencil]:
        if self.objective.penalty is None:
            return factor, Pencil.of_factor(
                factor, factor.order > _SMALL and not self.settings.stats
            )
        model = Generalised(factor, self.objective.penalty)
        return model, model.pencil

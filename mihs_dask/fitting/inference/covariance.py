"""The sandwiches of targets that share their rows: classical, robust or clustered."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from mihs_dask.errors import InputError
from mihs_dask.fitting.inference.sandwich import (
    LEAST_SPARE,
    Sandwich,
    bread_of,
    noise_variance,
    runs,
)
from mihs_dask.fitting.planning.error_costs import ErrorPlan
from mihs_dask.linalg.hessian.elimination import Elimination
from mihs_dask.linalg.hessian.factor import Factor
from mihs_dask.linalg.hessian.generalised import Generalised
from mihs_dask.linalg.hessian.pencil import Pencil
from mihs_dask.linalg.protocol import Array, adjoint_times
from mihs_dask.passes.accumulators.scores import Basis, ClusterScores, FitResiduals, RowScores
from mihs_dask.passes.forms.primal import EffectsDof, RowProblem
from mihs_dask.solvers.solution import Solution

Exact = Factor | Generalised | Elimination
LEVERAGE_POWERS = {"HC2": 0.5, "HC3": 1.0}
BLIND_SHARE = 1e-6  # of a classical variance, that rows of leverage 1 may account for
_USUAL_CLUSTERS = 100


class Sandwiches:
    """A pencil has one basis for all values of ``lam``; any other model has one for each."""

    def __init__(
        self, rows: RowProblem, model: Exact | Pencil, solution: Solution, plan: ErrorPlan
    ) -> None:
        self._rows, self._model, self._solution, self._plan = rows, model, solution, plan
        self._centre = rows.row_counts.centre
        self._spare = rows.observations - solution.dof
        self._effects = rows.effects_dof or EffectsDof(0, 0)
        self._n = rows.observations + rows.form.intercept + self._effects.total
        self.columns = np.arange(rows.form.columns)  # that get errors
        self._constant = rows.form.intercept / rows.row_counts.weight**0.5
        if isinstance(model, Elimination):
            self.columns, self._constant = model.rest, 0.0

    def each(self, dispersion: float | None) -> Iterator[Sandwich]:
        """The small-sample factors are those of Stata, and with absorbed effects fixest's."""
        kind, clusters = self._plan.kind, self._rows.dataset.sources.get("clusters")
        left = np.argsort(self._solution.lam, kind="stable")
        while len(left):
            targets = left[: self._plan.targets]
            if clusters is not None:
                found = self._clustered(targets, kind, clusters.ways)
            elif kind != "classical":
                found = self._robust(targets, kind)
            else:
                found = self._classical(targets, dispersion)
            for sandwich in found:
                left = left[len(sandwich.targets) :]
                yield sandwich

    def _bread(self, vectors: Array) -> Array:
        return bread_of(vectors, self._centre.mean_a, self._constant, self.columns)

    def _by_lam(self, targets: Array) -> list[tuple[float, Array]]:
        values, starts = np.unique(self._solution.lam[targets], return_index=True)
        return list(zip(values.tolist(), np.split(targets, starts[1:]), strict=True))

    def _whitened(self, targets: Array, W: Array, lam: float) -> Basis:
        levels = self._model.leverages(lam) if isinstance(self._model, Elimination) else None
        return Basis(targets, W, np.ones((W.shape[1] + 1, 1)), self._bread(W), levels)

    def _bases(self, targets: Array) -> list[Basis]:
        """``targets`` are in the order of their ``lam``, and stay so."""
        model, lam = self._model, self._solution.lam[targets]
        if isinstance(model, Pencil):
            # The basis whitens for the least lam, so that no square leaves the range of float64.
            inverse = model.inverse(lam[:1] if lam[0] == lam[-1] else lam)
            vectors = model.basis * np.sqrt(inverse[:, 0])
            gains = np.pad(inverse / inverse[:, :1], ((0, 1), (0, 0)), constant_values=1)
            return [Basis(targets, vectors, gains, self._bread(vectors))]
        groups = self._by_lam(targets)
        bases = [self._whitened(which, model.whitening(value), value) for value, which in groups]
        if isinstance(model, Elimination) and not all(model.keeps_digits(v, 9) for v, _ in groups):
            return self._mended(model, bases)
        return bases

    def _mended(self, model: Elimination, bases: list[Basis]) -> list[Basis]:
        """The Gram matrix of the whitened rows is near the identity, and mends the rounding."""
        one_each = [replace(basis, targets=basis.targets[:1]) for basis in bases]
        grams = self._row_scores(FitResiduals(self._centre, 0.0, one_each, None), whole=True).sums
        mended = []
        for basis, gram in zip(bases, grams, strict=True):
            W, lam = basis.vectors, float(self._solution.lam[basis.targets[0]])
            penalty = lam * adjoint_times(W, model.weigh(W))
            values, vectors = scipy.linalg.eigh(gram[0, :-1, :-1] + penalty)
            W = W @ (vectors[:, values > 1e-3] / values[values > 1e-3] ** 0.5)
            mended.append(self._whitened(basis.targets, W, lam))
        return mended

    def _row_scores(self, residuals: FitResiduals, whole: bool) -> RowScores:
        size = sum(
            len(basis.targets) * (basis.bread if whole else basis.bread[:, 0]).nbytes
            for basis in residuals.bases
        )
        make = partial(RowScores, residuals, whole)
        found: RowScores = self._rows.fold(make, label="covariance", result_bytes=size)
        return found

    def _unit_noise(self, targets: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Targets, a bread, and their meats for ``(H + lam·I)⁻¹·H·(H + lam·I)⁻¹``."""
        model, lam = self._model, self._solution.lam
        if isinstance(model, Pencil):
            least = model.inverse(lam[targets[:1]])
            shares = model.fit * least * (model.inverse(lam[targets]) / least) ** 2
            meats = np.column_stack([shares.T, np.ones(len(targets))])
            yield targets, self._bread(model.basis * np.sqrt(least.T)), meats
        elif isinstance(model, Elimination):
            for basis in self._bases(targets):
                W, value = basis.vectors, lam[basis.targets[0]]
                meat = np.eye(W.shape[1]) - value * adjoint_times(W, model.weigh(W))
                yield basis.targets, basis.bread, np.pad(meat, (0, 1))[None]
        else:
            for value, which in self._by_lam(targets):
                bread = self._bread(model.response(value))
                yield which, bread, np.ones((1, bread.shape[1]))

    def _classical(self, targets: Array, dispersion: float | None) -> Iterator[Sandwich]:
        for which, bread, meats in self._unit_noise(targets):
            spare = self._spare[which]
            noise = noise_variance(self._solution.rss[which], spare)
            if dispersion is not None:
                noise[:] = dispersion
            meats = np.broadcast_to(meats, (len(which), *meats.shape[1:]))
            for run in runs(len(which), bread.size if self._plan.covariance else meats[0].size):
                scaled = np.einsum("k,k...->k...", noise[run], meats[run], order="C")
                yield Sandwich(which[run], bread, scaled, spare[run])

    def _spare_or_nan(self, targets: Array, more: int = 0) -> Array:
        spare = self._spare[targets] + more
        return np.where(spare > LEAST_SPARE, spare, np.nan)

    def _robust(self, targets: Array, kind: str) -> Iterator[Sandwich]:
        bases, whole = self._bases(targets), self._plan.whole_meats
        power = LEVERAGE_POWERS.get(kind, 0.0)
        residuals = FitResiduals(self._centre, self._constant, bases, self._solution.x, power)
        found = self._row_scores(residuals, whole)
        for basis, sums, blind in zip(bases, found.sums, found.blind, strict=True):
            which, spare = basis.targets, self._spare_or_nan(basis.targets)
            factors = self._n / spare if kind == "HC1" else np.where(spare > 0, 1.0, np.nan)
            # At leverage 1 the formula is 0/0, for each coefficient that the row bears on.
            unknown = blind > BLIND_SHARE * (np.abs(basis.bread) ** 2 @ basis.gains)
            if not whole:
                yield Sandwich(which, np.eye(len(sums)), (sums * factors).T, spare, unknown)
                continue
            for run in runs(len(which), basis.bread.size):
                meats = factors[run, None, None] * _with_gains(sums[run], basis, run)
                yield Sandwich(which[run], basis.bread, meats, spare[run], unknown[:, run])

    def _clustered(self, targets: Array, kind: str, ways: int) -> Iterator[Sandwich]:
        """For as many of the first ``targets`` as there is memory for."""
        bases, plan = self._bases(targets), self._plan
        residuals = FitResiduals(self._centre, self._constant, bases, self._solution.x)
        make = partial(ClusterScores, residuals, ways, plan.sum_bytes, plan.most_bytes)
        size = _USUAL_CLUSTERS * len(targets) * bases[0].bread[0].nbytes
        found: ClusterScores = self._rows.fold(make, label="covariance", result_bytes=size)
        counts, done = [len(group.keys) for group in found.groups], 0
        if min(counts) < 2:
            raise InputError("clusters holds a single id; clustered errors need at least two.")
        for basis in bases:
            order, summed = len(basis.gains), min(len(basis.targets), found.targets - done)
            for run in runs(summed, order * max(order, *counts)):
                which = basis.targets[run]
                meats = np.zeros((len(which), order, order), basis.bread.dtype)
                for sign, group, count in zip((1, 1, -1), found.groups, counts, strict=False):
                    sums = group.sums[:count, done : done + len(which), :order].transpose(1, 2, 0)
                    clusters = min(counts) if self._effects.total else count
                    spare = self._spare_or_nan(which, self._effects.nested)
                    small_sample = clusters / (clusters - 1) * (self._n - 1) / spare
                    factors = 1.0 if kind == "HC0" else small_sample[:, None, None]
                    meats += sign * factors * (sums @ sums.conj().transpose(0, 2, 1))
                done += len(which)
                meats, dof = _with_gains(meats, basis, run), min(counts) - 1
                yield Sandwich(which, basis.bread, meats, dof, clusters=tuple(counts[:ways]))


def _with_gains(meats: Array, basis: Basis, run: slice) -> Array:
    if basis.gains.shape[1] == 1:  # they are all 1
        return meats
    gains = basis.gains[:, run].T
    return gains[:, :, None] * meats * gains[:, None]

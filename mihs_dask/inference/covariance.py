"""The covariance of the coefficients for one ``lam``: classical, robust or clustered."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from mihs_dask.accumulators.scores import Scores, Whitened
from mihs_dask.errors import InputError
from mihs_dask.forms.primal import RowProblem
from mihs_dask.hessian.elimination import Elimination
from mihs_dask.hessian.factor import Factor
from mihs_dask.hessian.generalised import Generalised
from mihs_dask.protocol import Array, adjoint_times

Exact = Factor | Generalised | Elimination
_LEVERAGE_POWERS = {"HC2": 0.5, "HC3": 1.0}
_BLIND_SHARE = 1e-6  # of a classical variance, that rows of leverage 1 may account for


@dataclass
class Sandwich:
    """Each target's covariance is ``bread·meat·breadᴴ``. The intercept has the bread's last row."""

    bread: Array
    meats: Any  # a matrix for each target, or a number that stands for a multiple of the identity
    test_dof: float

    def covariance(self, target: int) -> Array:
        return np.dot(self.bread, self.meats[target]) @ self.bread.conj().T

    def variances(self, target: int) -> Array:
        scaled = np.dot(self.bread, self.meats[target])
        return np.einsum("ij,ij->i", scaled, self.bread.conj()).real


class Covariances:
    def __init__(self, problem: RowProblem, model: Exact, kind: str, room: float) -> None:
        self._problem, self._model, self._kind, self._room = problem, model, kind, room
        clusters, counts = problem.dataset.sources.get("clusters"), problem.row_counts
        self._ways, self._centre = 0 if clusters is None else clusters.ways, counts.centre
        self._eliminates = isinstance(model, Elimination)
        self._constant = (problem.form.intercept and not self._eliminates) / counts.weight**0.5
        self.reported: Any = model.rest if isinstance(model, Elimination) else slice(None)

    @property
    def is_robust(self) -> bool:
        return self._kind != "classical" or self._ways > 0

    def _bread(self, matrix: Array) -> Array:
        mean = self._centre.mean_a
        bread = np.pad(np.vstack([matrix[self.reported], -mean @ matrix]), ((0, 0), (0, 1)))
        bread[-1, -1] = np.nan if self._eliminates else self._constant
        return bread

    def _fold(self, rows: Whitened, ways: int, transform: Any = None) -> Scores:
        size = 8 * rows.whitening.shape[1] ** 2 * (100 if ways else 1)
        make = partial(Scores, rows, ways, self._room)
        return self._problem.fold(make, transform, label="covariance", result_bytes=size)

    def _whitening(self, lam: float) -> Array:
        W = self._model.whitening(lam)
        if isinstance(self._model, Elimination) and not self._model.keeps_digits(lam, 9):
            # The Gram matrix of the whitened rows is near the identity, and mends the rounding.
            gram = self._fold(Whitened(self._centre, W, 0.0, None), 0).meat[0, :-1, :-1]
            values, vectors = scipy.linalg.eigh(gram + lam * adjoint_times(W, W))
            W = W @ (vectors[:, values > 1e-3] / values[values > 1e-3] ** 0.5)
        return W

    def classical(self, lam: float, variances: Array, spare: float) -> Sandwich:
        """``s²·(H + lam·I)⁻¹·H·(H + lam·I)⁻¹``."""
        if not isinstance(self._model, Elimination):
            return Sandwich(self._bread(self._model.response(lam)), variances, spare)
        W = self._whitening(lam)
        meat = np.pad(np.eye(W.shape[1]) - lam * adjoint_times(W, W), (0, 1))
        return Sandwich(self._bread(W), [variance * meat for variance in variances], spare)

    def robust(self, lam: float, x: Array, which: Array, spare: float) -> Sandwich:
        """One pass, for the targets ``which``. The small-sample factors are those of Stata."""
        W, model = self._whitening(lam), self._model
        levels = model.leverages(lam) if isinstance(model, Elimination) else None
        power = _LEVERAGE_POWERS.get(self._kind, 0.0)
        found = self._fold(Whitened(self._centre, W, self._constant, x, power, levels), self._ways)
        n = self._problem.observations + self._problem.form.intercept
        spare = spare if spare > 1e-9 else np.nan
        if not self._ways:
            meats = found.meat * (n / spare if self._kind == "HC1" else spare / spare)
            bread = self._bread(W)
            if found.blind.any():
                # At leverage 1 the formula is 0/0, for each coefficient that the row bears on.
                blind = Sandwich(bread, [found.blind], spare).variances(0)
                bread[blind > _BLIND_SHARE * (np.abs(bread) ** 2).sum(axis=1)] = np.nan
            return Sandwich(bread, meats[which], spare)
        meats, counts = np.zeros(()), [len(group.sums) for group in found.groups]
        if min(counts) < 2:
            raise InputError("clusters holds a single id; clustered errors need at least two.")
        for sign, group, count in zip((1, 1, -1), found.groups, counts, strict=False):
            sums = group.sums.reshape(count, x.shape[1], -1)[:, which].transpose(1, 2, 0)
            factor = 1 if self._kind == "HC0" else count / (count - 1) * (n - 1) / spare
            meats = meats + sign * factor * sums @ sums.conj().transpose(0, 2, 1)
        return Sandwich(self._bread(W), meats, min(counts) - 1)

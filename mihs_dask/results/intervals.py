"""Intervals around predictions, and the covariance of ``x`` with the intercept."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.special

from mihs_dask.errors import InputError, check_between, check_choice, warn
from mihs_dask.linalg.matrices.base import Matrix
from mihs_dask.linalg.protocol import Array
from mihs_dask.results.coefficients import has_intercept, test_dof
from mihs_dask.results.labels import Labels
from mihs_dask.results.record import FitRecord

BOUNDS = ("prediction", "lower", "upper")
_TILE_ENTRIES = 2**19


def check_interval(labels: Labels, kind: str, level: float) -> None:
    """What is known before the fit is."""
    check_choice("interval", kind, ("confidence", "prediction"))
    check_between("level", level, 0, 1)
    others = {"by": labels.by, "absorb": labels.absorbed, "complex data": labels.is_complex}
    others |= {"l1_ratio": labels.l1_ratio > 0, "the multinomial family": labels.family.has_classes}
    for name in filter(others.get, others):
        raise InputError(f"interval does not go with {name}. Leave it out.")
    if kind == "prediction" and not labels.family.is_gaussian:
        raise InputError("interval='prediction' does not go with a family. Use 'confidence'.")


@dataclass(frozen=True)
class CentredCovariance:
    """Of ``x`` and then the fitted value at ``centre``, for each target.

    The intercept's own covariances would cancel beside a column of large mean.
    """

    matrices: Array  # (target, d + 1, d + 1)
    centre: Array  # (target, d)

    @classmethod
    def of(cls, fit: FitRecord, needed_by: str, with_intercept: bool = True) -> "CentredCovariance":
        """Without ``with_intercept``, the last row may be NaN."""
        d, k = len(fit.x), math.prod(fit.x.shape[1:])
        if fit.stderr is None:
            raise InputError(f"{needed_by} needs standard errors. Fit with stats=True.")
        if fit.covariance is None or len(fit.covariance) != d:
            raise InputError(
                f"{needed_by} needs the covariance of all coefficients, which is not kept beside a "
                f"factor of 1000 levels or more, or for very many targets."
            )
        matrices, centre = np.zeros((k, d + 1, d + 1), fit.x.dtype), np.zeros((k, d), fit.x.dtype)
        matrices[:, :d, :d] = np.moveaxis(fit.covariance.reshape(d, d, k), -1, 0)
        if fit._level_covariance is not None and fit._centre is not None:
            level = fit._level_covariance.reshape(d + 1, k).T
            matrices[:, :, d], matrices[:, d], centre = (
                level.conj(),
                level,
                fit._centre.reshape(d, k).T,
            )
        elif has_intercept(fit):
            if with_intercept:
                raise InputError(
                    f"{needed_by} needs the intercept's covariances, which a fit with by, or of an "
                    f"earlier release, does not keep."
                )
            matrices[:, d, d] = np.nan
        return cls(matrices, centre)

    def rows(self, on_x: Array, on_intercept: Array) -> Array:
        """For each target, the rows that give these combinations of ``x`` and the intercept."""
        centred = on_x - on_intercept[:, None] * self.centre[:, None]
        return np.dstack([centred, np.broadcast_to(on_intercept, centred.shape[:2])])


@dataclass(frozen=True)
class Interval:
    covariance: CentredCovariance
    noise: Array  # the variance of a new row of weight 1, or zero
    quantile: Array

    @classmethod
    def of(cls, fit: FitRecord, kind: str, level: float) -> "Interval":
        covariance = CentredCovariance.of(fit, "interval")
        if fit._identified is not None and not fit._identified[: len(fit.x)].all():
            warn(
                "Some coefficients are not identified. A prediction and its interval hold only for "
                "a row whose columns depend on each other as those of the fitted rows do."
            )
        noise = np.zeros(len(covariance.centre))
        if kind == "prediction":
            rows = fit.n_rows if fit._observations is None else fit._observations
            spare = np.ravel(rows - has_intercept(fit) - fit.dof)
            noise = np.ravel(fit.deviance) / np.where(spare > 0, spare, np.nan)
        return cls(covariance, noise, scipy.special.stdtrit(test_dof(fit), (1 + level) / 2))

    def around(self, block: Matrix, values: Array) -> Array:
        """With a last axis for `BOUNDS`."""
        k, d = self.covariance.centre.shape
        variances, step = np.empty((k, len(values))), max(1, _TILE_ENTRIES // (k * (d + 1)))
        for tile in (slice(low, low + step) for low in range(0, len(values), step)):
            a = block.rows(tile).to_array()[:, :d]
            rows = self.covariance.rows(a, np.ones(len(a)))
            variances[:, tile] = np.einsum("kij,kij->ki", rows @ self.covariance.matrices, rows)
        variances += self.noise[:, None]
        half = self.quantile * np.sqrt(np.where(variances >= 0, variances, np.nan)).T
        half = half.reshape(values.shape)
        return np.stack([values, values - half, values + half], axis=-1)

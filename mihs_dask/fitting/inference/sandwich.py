"""Every covariance is a sandwich. From some of those to the statistics of a `Solution`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mihs_dask.linalg.matrices.profiles import TILE_BYTES
from mihs_dask.linalg.protocol import Array, ratio
from mihs_dask.solvers.solution import Solution

LEAST_SPARE = 1e-9  # degrees of freedom from which the residuals say something of the noise


@dataclass(frozen=True)
class Sandwich:
    """The covariance of each target is ``bread·meat·breadᴴ``. The intercept has the last row."""

    targets: Array
    bread: Array
    meats: Array  # for each target a matrix, or its diagonal
    test_dof: Array | float
    unknown: Array | None = None  # (row of the bread, target): where the data give no variance
    clusters: tuple[int, ...] = ()  # their number, for each way

    def variances(self) -> Array:
        if self.meats.ndim == 2:
            found = np.abs(self.bread) ** 2 @ self.meats.T
        else:
            found = np.einsum("kij,ij->ik", self.bread @ self.meats, self.bread.conj()).real
        return found if self.unknown is None else np.where(self.unknown, np.nan, found)

    def covariances(self) -> Array:
        """With the targets last. The intercept's row is for the fitted value at the means."""
        diagonal, bread = self.meats.ndim == 2, self.bread.copy()
        bread[-1, :-1] = 0
        half = bread * self.meats[:, None] if diagonal else bread @ self.meats
        found = (half @ bread.conj().T).transpose(1, 2, 0)
        if self.unknown is not None:
            found[self.unknown[:, None] | self.unknown] = np.nan
        return found


def bread_of(vectors: Array, mean: Array, constant: float, columns: Array) -> Array:
    """From coordinates in ``vectors``, and one for the intercept, to ``x[columns]`` and that."""
    bread = np.pad(np.vstack([vectors[columns], -mean @ vectors]), ((0, 0), (0, 1)))
    bread[-1, -1] = constant
    return bread


def r_squared(rss: Array, total: Array) -> Array:
    return np.where(total > 0, 1 - ratio(rss, total), 1.0)


def noise_variance(rss: Array, spare: Array) -> Array:
    return np.where(spare > LEAST_SPARE, ratio(rss, spare), np.nan)


def runs(count: int, entries: int) -> Iterator[slice]:
    """Of ``count`` targets with so many entries each, as many at a time as stay in cache."""
    step = max(1, TILE_BYTES // (16 * max(1, entries)))
    for low in range(0, count, step):
        yield slice(low, min(count, low + step))


def with_statistics(
    solution: Solution,
    sandwiches: Iterable[Sandwich],
    *,
    columns: Array,
    total: Array,
    identified: Array,
    means: Array | None,
    covariance: bool,
) -> Solution:
    """The breads have a row for each of ``columns``, and one for the intercept.

    ``means`` are those of the columns; None without an intercept.
    R² compares with ``total``: the squares about the mean, or about zero without an intercept.
    """
    d, k = solution.x.shape
    variances, test_dof = np.full((d + 1, k), np.nan), np.empty(k)
    matrices = np.empty((len(columns), len(columns), k), solution.x.dtype) if covariance else None
    has_level = covariance and means is not None and len(columns) == d
    level, clusters = np.empty((d + 1, k * has_level), solution.x.dtype), np.zeros((2, k))
    for sandwich in sandwiches:
        clusters[: len(sandwich.clusters), sandwich.targets] = np.c_[[*sandwich.clusters]]
        variances[np.ix_(np.append(columns, d), sandwich.targets)] = sandwich.variances()
        test_dof[sandwich.targets] = sandwich.test_dof
        if matrices is not None:
            found = sandwich.covariances()
            matrices[..., sandwich.targets] = found[:-1, :-1]
            if has_level:
                level[:, sandwich.targets] = found[-1]
    if len(columns) < d:  # the intercept depends on the levels of the eliminated factor
        variances[d] = np.nan
    variances[variances < 0] = np.nan  # two-way clusters can give that
    errors = np.sqrt(variances, out=variances)
    return replace(
        solution,
        stderr=errors[:d],
        intercept_stderr=None if means is None else errors[d],
        centre=np.repeat(means[:, None], k, axis=1) if has_level and means is not None else None,
        level_covariance=level if has_level else None,
        clusters=clusters[clusters.any(axis=1)] if clusters.any() else None,
        covariance=matrices,
        r2=r_squared(solution.rss, total),
        test_dof=test_dof,
        identified=identified,
    )

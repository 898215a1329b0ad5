"""What a task needs of a fit to give the linear predictor of a block."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mihs_dask.data.sources.categories import Encoding, Unencoded
from mihs_dask.data.sources.factors import Factors
from mihs_dask.data.sources.group_ids import GroupIds
from mihs_dask.data.sources.groups import Groups, title_of
from mihs_dask.errors import InputError, quoted
from mihs_dask.linalg.matrices.base import Matrix
from mihs_dask.linalg.protocol import Array
from mihs_dask.results.group_rows import features_and_ids, in_groups, places_of
from mihs_dask.results.record import FitRecord


@dataclass(frozen=True, eq=False, repr=False)
class Coefficients:
    x: Array
    intercept: Any
    encoding: Encoding | None = None
    groups: Groups | None = None
    factors: Factors | None = None
    effects: Array | None = None

    @classmethod
    def of(cls, fit: FitRecord) -> "Coefficients":
        labels = fit._labels
        return cls(
            fit.x, fit.intercept, labels.encoding, labels.groups, labels.factors, fit._effects
        )

    def with_offset(self, names: tuple[str, ...], offset: str) -> "Coefficients":
        """The offset as a feature with the coefficient 1, so that it is read with its rows."""
        x, encoding = self.x.copy(), self.encoding
        if offset in names:
            x[(encoding.feature_names() if encoding else names).index(offset)] += 1
            return replace(self, x=x)
        encoding = encoding and replace(encoding, names=(*encoding.names, offset))
        return replace(self, x=np.concatenate([x, np.ones((1, *x.shape[1:]))]), encoding=encoding)

    @property
    def _id_columns(self) -> int:
        if self.factors is not None:
            return 1 + max(map(max, self.factors.terms))
        return 0 if self.groups is None else len(self.groups.names)

    def apply(
        self, block: Matrix, ids: GroupIds | None = None, counted: Array | None = None
    ) -> Array:
        """An unseen id is an error in the ``counted`` rows, or in any."""
        if self._id_columns and ids is None:
            block, ids = features_and_ids(block, self._id_columns)
        # Where there is no column, one of zeros stands in.
        x = self.x if len(self.x) else np.zeros((1, *self.x.shape[1:]))
        if self.encoding is not None:
            assert isinstance(block, Unencoded)
            block = self.encoding.encode(block)
        if self.groups is not None and ids is not None:
            return in_groups(block, x, self.intercept, places_of(self.groups, ids))
        values = block.times(x.reshape(len(x), -1)).reshape(-1, *x.shape[1:]) + self.intercept
        return values if ids is None else values + self._effects_of(ids, counted)

    def _effects_of(self, ids: GroupIds, counted: Array | None) -> Array:
        assert self.factors is not None and self.effects is not None
        total = np.zeros((ids.shape[0], *self.effects.shape[1:]))
        for j, codes in enumerate(self.factors.codes(ids).T):
            total += self.effects[codes]
            total[codes < 0] = np.nan
            own = self.factors.ids_of(j, ids)
            unseen = (codes < 0) & ~np.isnan(own.to_array()).any(axis=1)
            if (unseen := unseen if counted is None else unseen & counted).any():
                raise InputError(
                    f"The factor {quoted(self.factors.names[j])} has the level "
                    f"{title_of(own, int(unseen.argmax()))}, which the fit has not seen. Remove "
                    f"such rows, or fit with them."
                )
        return total

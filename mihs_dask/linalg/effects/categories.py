"""The cross-tabulation as the model of a table whose factors are columns of ``A``."""

import numpy as np

from mihs_dask.linalg.effects.model import CrossTabulation
from mihs_dask.linalg.hessian.conjugate_gradients import Columns
from mihs_dask.linalg.hessian.diagonal import Diagonal
from mihs_dask.linalg.hessian.model import signs
from mihs_dask.linalg.matrices.profiles import CodedProfile
from mihs_dask.linalg.protocol import Array, norms

_POWER_STEPS, _MARGIN = 8, 2.0


def level_spans(profile: CodedProfile) -> list[range]:
    """Each factor's levels, after one for its rows without an entry."""
    ends = np.cumsum([len(columns) + 1 for columns in profile.factors]).tolist()
    pairs = zip(profile.factors, ends, strict=True)
    return [range(end - len(columns) - 1, end) for columns, end in pairs]


class CrossedCategories(Diagonal):
    """The columns of numbers keep their diagonal."""

    is_oblique = True

    def __init__(
        self,
        scale: Array,
        lam: Array,
        profile: CodedProfile,
        table: CrossTabulation,
        has_reference: list[bool],
    ) -> None:
        super().__init__(scale, lam)
        self._table, spans = table, level_spans(profile)
        self._levels = spans[-1].stop
        self._factors = [
            (slice(own.start, own.stop), span.start, slice(span.start + 1, span.stop), is_relative)
            for own, span, is_relative in zip(profile.factors, spans, has_reference, strict=True)
        ]
        v = signs(self.order, 1)
        for _ in range(_POWER_STEPS):
            v = self.precondition(v / np.maximum(norms(v), 1e-300), slice(None))
        self._norm = _MARGIN * norms(v)

    @property
    def inverse_norm(self) -> Array:
        return self._norm

    def precondition(self, g: Array, which: Columns) -> Array:
        """Beside an intercept, a coefficient is its level's effect less the reference level's."""
        sums, out = np.zeros((self._levels, g.shape[1])), super().precondition(g, which)
        g = g * self.live[:, None]
        for columns, reference, levels, is_relative in self._factors:
            sums[levels], sums[reference] = g[columns], -g[columns].sum(axis=0) * is_relative
        effects = self._table.approximate_solve(sums)
        for columns, reference, levels, is_relative in self._factors:
            out[columns] = effects[levels] - effects[reference] * is_relative
        return out * self.live[:, None]

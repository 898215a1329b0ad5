"""The middle of each group's robust covariance, in a basis that whitens the group's rows."""

from dataclasses import dataclass

import numpy as np

from mihs_dask.linalg.kernels.compiled import vectorised
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.groups.likelihood import GroupPredictors
from mihs_dask.passes.groups.tiles import ByGroup, GroupBatch

_LEAST_FREE = 1e-9  # of a row, beyond its leverage, for its residual to say anything


@dataclass(frozen=True, repr=False)
class GroupBases:
    """The first axis runs over the targets where there is one, and the next over the groups."""

    whitening: Array
    x: Array
    mean_a: Array
    mean_b: Array
    constant: Array  # the intercept's coordinate
    leverage_power: float  # each residual is divided by (1 − leverage) to this power
    predictors: GroupPredictors | None  # they give the rows of a family


@vectorised
def _add_meats(
    meats: Array,
    blind: Array,
    slots: Array,
    centred: Array,
    residuals: Array,
    roots: Array,
    whitening: Array,
    constant: Array,
    power: float,
) -> None:
    d = centred.shape[1]
    z = np.empty(d + 1, meats.dtype)
    for i in range(len(slots)):
        slot = slots[i]
        z[:] = 0
        for j in range(d):
            entry = roots[i] * centred[i, j]
            for c in range(d):
                z[c] += entry * whitening[slot, j, c]
        z[d] = roots[i] * constant[slot]
        out, share = meats[slot], abs(roots[i] * residuals[i]) ** 2
        if power:
            free = 1.0
            for c in range(d + 1):
                free -= abs(z[c]) ** 2
            if free > _LEAST_FREE:
                share /= free ** (2 * power)
            else:
                out, share = blind[slot], 1.0
        for j in range(d + 1):
            left = share * z[j].conjugate()
            for c in range(d + 1):
                out[j, c] += left * z[c]


class GroupMeats(ByGroup):
    """``blind`` has the same for the rows of leverage 1, with residuals of 1."""

    def __init__(self, batch: GroupBatch, bases: GroupBases) -> None:
        super().__init__(batch)
        self._bases = bases
        k, count, d = bases.x.shape
        self.meats = np.zeros((k, count, d + 1, d + 1), bases.x.dtype)
        self.blind = np.zeros_like(self.meats[:, : count if bases.leverage_power else 0])

    def add_rows(self, slots: Array, a: Array, columns: dict[str, Array], weights: Array) -> None:
        bases, b = self._bases, columns["b"]
        if bases.predictors is not None:
            b, weights = bases.predictors.residual_rows(slots, a, columns, weights)
        centred, roots = np.ascontiguousarray(a - bases.mean_a[slots]), np.sqrt(weights)
        slots = np.array(slots, np.int64)
        for j, x in enumerate(bases.x):
            residuals = b[:, j] - bases.mean_b[slots, j] - np.einsum("ij,ij->i", centred, x[slots])
            _add_meats(
                self.meats[j], self.blind[j], slots, centred, residuals, roots,
                np.ascontiguousarray(bases.whitening[j]), bases.constant, bases.leverage_power,
            )  # fmt: skip

    def pack(self) -> None:
        super().pack()
        del self._bases

    def merge(self, other: "GroupMeats") -> None:
        self.meats, self.blind = self.meats + other.meats, self.blind + other.blind

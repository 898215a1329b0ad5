"""Gradients for many targets, most of them at the speed of float32.

The gradient at ``x + s`` is that at ``x`` less ``H·s``. Rounding errors in that product are
relative to ``s``, so float32 will do until the error has shrunk by a few digits. A full gradient
then gives a new ``x``.
"""

from typing import Any

import numpy as np

from mihs_dask.kernels.targets import MOST_TARGETS
from mihs_dask.methods.accuracy import Rounding
from mihs_dask.protocol import Array, Point, Request, Summary, dot, norms

_LEAST_TARGETS = 12  # with fewer, reading the blocks is too much of a pass
_RANGE = 1e12  # of column norms whose products fit float32


def repay(request: Request, targets: int) -> bool:
    return request.narrow and _LEAST_TARGETS <= targets <= MOST_TARGETS


def suit(summary: Summary) -> bool:
    scale = summary.scale[summary.scale > 0]
    tame = ((scale < _RANGE) & (scale > 1 / _RANGE)).all()
    return bool(tame and repay(summary.request, len(summary.target_scale)))


class Updates:
    def __init__(self, problem: Any, summary: Summary, rounding: Rounding) -> None:
        self._problem, self._scale, self._rounding = problem, summary.scale[:, None], rounding
        self._anchor: Point | None = None
        self._anchor_energy: Array | None = None
        self.doubt: Any = 0.0  # the energy that rounding may have added to the last gradient

    def gradient(self, x: Array, lam: Array, energy: Array, rate: Array, open_: Array) -> Point:
        """``energy`` is that of the last gradient, and ``open_`` marks the unfinished targets."""
        if self._anchor is not None:
            anchor, step = self._anchor, x - self._anchor.x
            if self._anchor_energy is None:
                self._anchor_energy = energy
            self.doubt = self._rounding.of_update(anchor, step, self._anchor_energy, lam)
            if (energy * rate > 2 * self.doubt)[open_].all():
                size = norms(self._scale * step)
                size = np.where(size > 0, size, 1.0)
                product = self._problem.product(step / size, single=True)
                gradient = anchor.gradient + product.gradient * size
                if np.isfinite(gradient).all():
                    return Point(x, gradient, anchor.rss - dot(step, anchor.gradient + gradient))
        point: Point = self._problem.gradient(x)
        self._anchor, self._anchor_energy, self.doubt = point, None, 0.0
        return point

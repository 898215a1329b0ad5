"""The heavy-ball step ``x + alpha·Δ + beta·(x − x_previous)``, with fixed or measured weights."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mihs_dask.linalg.protocol import Array, Point, dot

Weigh = Callable[[Array], Array]  # as `Model.weigh`


@dataclass
class Fixed:
    """The papers' weights, which sit on the edge of the asymptotic spectrum and may diverge."""

    damped: bool = False
    previous: Array | None = None

    def settle(self, point: Point, lam: Array, weigh: Weigh = np.asarray) -> Point:
        return point

    def advance(self, base: Point, step: Array, share: Array) -> Array:
        """``share`` is the statistical dimension over the sketch size."""
        share = np.minimum(share, 0.99)
        previous = base.x if self.previous is None else self.previous
        self.previous = base.x
        if self.damped:
            return base.x + (1 - share) ** 2 / (1 + share) * step
        alpha, beta = (1 - share) ** 2, share
        return base.x + alpha * step + beta * (base.x - previous)


@dataclass
class Guarded:
    """Weights measured from the gradients, so that no sketch can make the iteration diverge.

    Two successive gradients give ``H·s`` for the step ``s`` between them at no cost. That is
    enough to move to the exact minimum over the last two steps, with its gradient, before the
    next one. The best weights found there are the guess for the next step. In exact arithmetic
    and with exact subproblems the minima are the iterates of preconditioned conjugate gradients;
    but each gradient here comes from a true residual, so rounding errors do not accumulate.
    Without ``momentum`` it is steepest descent with an exact line search.
    """

    momentum: bool = True
    alpha: Array | None = None
    beta: Array | float = 0.0
    x: Array | None = None  # the last minimum, and its gradient
    gradient: Array | None = None
    direction: Array | None = None  # the step that led there, and H times it
    image: Array | None = None

    def settle(self, point: Point, lam: Array, weigh: Weigh = np.asarray) -> Point:
        """The minimum over the last two steps, with its gradient."""
        if self.x is None or self.gradient is None or self.alpha is None:
            return point
        s, y = point.x - self.x, self.gradient - point.gradient
        p, q = (0 * s, 0 * s) if self.direction is None else (self.direction, self.image)
        assert q is not None
        slope = self.gradient - lam * weigh(self.x)
        of_s, of_p = y + lam * weigh(s), q + lam * weigh(p)
        with np.errstate(all="ignore"):
            s_size, p_size = np.sqrt(dot(s, of_s)), np.sqrt(dot(p, of_p))
            one = dot(s, of_p) / s_size / p_size
            other = dot(p, of_s) / s_size / p_size
            cosine = (one + other) / 2
            paired = (p_size > 0) & (np.abs(cosine) < 1 - 1e-6)
            # H is symmetric and positive. Differences that say otherwise are rounding noise.
            consistent = (s_size > 0) & ~((p_size > 0) & ~(np.abs(one - other) < 0.1))
            cosine = np.where(paired, cosine, 0.0)
            along_s = dot(s, slope) / s_size
            along_p = np.where(paired, dot(p, slope) / p_size, 0.0)
            c_s = (along_s - cosine * along_p) / (1 - cosine**2) / s_size
            c_p = np.where(paired, (along_p - cosine * along_s) / (1 - cosine**2) / p_size, 0.0)
        consistent &= np.isfinite(c_s) & np.isfinite(c_p)
        c_s, c_p = np.where(consistent, c_s, 1.0), np.where(consistent, c_p, 0.0)
        self.alpha = self.alpha * np.clip(c_s, 0.1, 10.0)
        self.beta = np.where(consistent, np.clip(c_s * self.beta + c_p, 0.0, 0.9), 0.0)
        if self.momentum:
            self.direction = consistent * (c_s * s + c_p * p)
            self.image = consistent * (c_s * y + c_p * q)
        # From the evaluated point, whose gradient has the fewest roundings behind it.
        move, change = (c_s - 1) * s + c_p * p, (c_s - 1) * y + c_p * q
        gradient = point.gradient - change
        return Point(point.x + move, gradient, point.rss - dot(move, point.gradient + gradient))

    def advance(self, base: Point, step: Array, share: Array) -> Array:
        if self.alpha is None:
            self.alpha = 1 - np.minimum(share, 0.7)
        self.x, self.gradient = base.x, base.gradient
        trial = base.x + self.alpha * step
        return trial if self.direction is None else trial + self.beta * self.direction


Momentum = Fixed | Guarded

"""How small rounding lets the error get."""

import numpy as np

from mihs_dask.hessian.cholesky import gram_rounding
from mihs_dask.hessian.model import Model, PathModel
from mihs_dask.protocol import EPS, Array, Point, Summary, dot, norms, ratio

_PROBES = 4


class Rounding:
    """What rounding errors do to the answer, measured by solving with random ones."""

    def __init__(self, model: Model, summary: Summary, dual: bool) -> None:
        self._model, self._summary, self._dual = model, summary, dual
        self._scale = summary.scale[:, None]
        if model.mixes_scales and isinstance(model, PathModel):
            widest = max(self._scale.max(), (model.largest / model.order**0.5) ** 0.5)
            self._scale = np.full_like(self._scale, widest)
        self._known: dict[float, tuple[float, float, float]] = {}

    def _responses(self, lam: Array) -> Array:
        return np.array([self._response(float(value)) for value in lam]).T

    def _response(self, lam: float) -> tuple[float, float, float]:
        """The step and its energy for unit noise in the gradient, and the step for it in b."""
        if lam not in self._known:
            model = self._model
            probes = np.random.default_rng(0).standard_normal((model.order, _PROBES))
            plain = model.project(probes.astype(self._summary.dtype))
            scaled = model.project(probes * self._scale + 0 * plain)
            steps = model.solve(np.hstack([scaled, plain]), np.full(2 * _PROBES, lam))
            energies = np.sqrt(np.abs(dot(np.hstack([scaled, plain]), steps)))
            reach = norms(steps[:, :_PROBES]).max()
            self._known[lam] = reach, energies[:_PROBES].max(), energies[_PROBES:].max()
        return self._known[lam]

    def spread(self, lam: Array) -> Array:
        """The norm of a step whose energy is about 1 in every direction."""
        return np.asarray(self._responses(lam)[2])

    def floors(self, point: Point, lam: Array, exact_sums: bool) -> tuple[Array, Array]:
        """The energy of the gradient's rounding noise: the usual, and the most credible."""
        from_sums = self._responses(lam)[1] * np.sqrt(np.abs(point.rss))
        from_residual = norms(self._scale * point.x)
        credible = from_sums + from_residual * self._model.order**0.5
        if not self._dual:
            credible += self._summary.target_scale
        usual = from_residual / 10 + (0 if exact_sums else from_sums / self._summary.length**0.5)
        return 10 * EPS * usual, 30 * EPS * credible

    def of_summary(self, start: Point, step: Array, lam: Array) -> Array:
        """The relative error of ``start.x + step`` when all was computed from an exact summary."""
        reach, energy, spread = self._responses(lam)
        x, gram = start.x + step, self._summary.request.kind == "gram"
        roundoff = EPS * (gram_rounding(self._summary.length) if gram else 4)
        moved = norms(self._scale * step)
        if self._dual:
            size = np.sqrt(np.maximum(dot(x, start.gradient - lam * x), 0.0))
            return ratio(roundoff * energy * moved, size)
        error = reach * (moved + np.sqrt(start.rss)) + spread * norms(self._scale * start.x)
        return ratio(roundoff * error, norms(x))

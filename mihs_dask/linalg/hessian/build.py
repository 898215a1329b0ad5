"""The cheapest model that a summary supports."""

import contextlib
from collections.abc import Callable

import numpy as np

from mihs_dask.linalg.hessian.aab import Inexact
from mihs_dask.linalg.hessian.bidiagonal import Bidiagonal
from mihs_dask.linalg.hessian.cholesky import (
    Cholesky,
    Woodbury,
    gram_noise,
    ridge_scale,
    upper_factor,
)
from mihs_dask.linalg.hessian.elimination import Elimination
from mihs_dask.linalg.hessian.factor import Factor, Product, from_gram, from_rows
from mihs_dask.linalg.hessian.generalised import Generalised
from mihs_dask.linalg.hessian.model import Model, NeedsFloat64, Unresolved
from mihs_dask.linalg.hessian.penalties import Penalty
from mihs_dask.linalg.hessian.preconditioned import Preconditioned
from mihs_dask.linalg.hessian.spectrum import GRADED, Spectrum
from mihs_dask.linalg.hessian.standard_form import StandardForm
from mihs_dask.linalg.hessian.tridiagonal import InverseTridiagonal, Tridiagonal
from mihs_dask.linalg.kernels.lapack import gram_of
from mihs_dask.linalg.protocol import EPS, Array, HessianSummary

_FLOAT32_FROM = 2e10  # operations in the Gram matrix of a sketch from which float32 is worth a try
_FEW_LAMS = 4
_SMALL = 256  # up to this order a rank-revealing factor has a negligible cost
LARGE = 1000  # from this order, eigenvectors cost as much as the passes
_FLOAT32_RANGE = 1e30  # column norms for which float32 neither overflows nor loses small entries


def build_model(
    summary: HessianSummary,
    lam: Array | None,
    product: Product,
    ill_conditioned: bool = False,
    penalty: Penalty | None = None,
    earlier: Model | None = None,
) -> Model:
    """``lam`` is None when a rule chooses it; the result is then a ``PathModel``.

    ``ill_conditioned`` says that a Gram matrix is not worth a try. ``earlier`` is a model of the
    same rows with other weights.
    """
    matrix = summary.matrix
    lams = np.zeros(0) if lam is None else np.unique(lam)
    least = float(lams[0]) if len(lams) else None
    if lam is not None and not lam.any():
        penalty = None
    if summary.levels is not None:
        return Elimination(summary, product, least, penalty, earlier)
    noise = _sketch_noise(summary)
    if not summary.request.exact and len(matrix) < matrix.shape[1]:
        if noise and (lam is None or lam.min() < noise * (summary.scale**2).sum()):
            raise NeedsFloat64
        return with_penalty(summary, product, penalty, lambda rows: thin_model(rows, lam))
    diagonal = penalty is None or penalty.is_diagonal
    if len(lams) == 1 and diagonal and not summary.request.is_triangle and not ill_conditioned:
        with contextlib.suppress(Unresolved):
            return _cholesky(summary, float(lams[0]), penalty)
    if penalty is not None:
        return Generalised(factor_of(summary, None, product, not ill_conditioned), penalty)
    factor = factor_of(summary, least, product, try_gram=len(lams) != 1 and not ill_conditioned)
    if 0 < len(lams) <= _FEW_LAMS:
        return factor
    if (
        lam is None
        and not summary.request.exact
        and factor.is_triangle
        and _is_large_and_even(summary)
    ):
        with contextlib.suppress(Unresolved):
            return InverseTridiagonal(np.asfortranarray(factor.rows()))
    return spectrum_of(summary, factor)


def with_penalty(
    summary: HessianSummary,
    product: Product,
    penalty: Penalty | None,
    build: Callable[[Array], Model],
) -> Model:
    """``build`` makes a model for ``‖x‖²`` from the rows of a sketch, and it takes the penalty."""
    if penalty is None:
        return build(summary.matrix)
    if penalty.is_diagonal and penalty.diagonal.any():
        return StandardForm(summary, product, penalty, build)
    return Generalised(factor_of(summary, None, product, try_gram=True), penalty)


def spectrum_of(summary: HessianSummary, factor: Factor) -> Spectrum:
    kind = summary.request.kind
    spectrum = Spectrum.of_factor(factor, by_gram=kind != "qr" and factor.order > _SMALL)
    spectrum.squared = kind == "gram"
    return spectrum


def _is_large_and_even(summary: HessianSummary) -> bool:
    (m, d), scale = summary.matrix.shape, summary.scale
    return bool(LARGE <= d <= m and 0 < scale.max() <= GRADED * scale.min())


def quick_path_model(summary: HessianSummary, penalty: Penalty | None) -> Model | None:
    """For a rule on a large sketch: a model that may not resolve the least ``lam``, at low cost."""
    if penalty is not None or not _is_large_and_even(summary):
        return None
    d, scale = len(summary.scale), summary.scale
    # The bound allows for errors that add up over the columns; in a weak direction they do not.
    noise = _sketch_noise(summary) / (4 * d**0.5) * scale.max() ** 2
    with contextlib.suppress(Unresolved):
        return Tridiagonal(_unit_gram(summary, np.ones(d)), noise)
    return None


def aab_model(
    rows: Array, lam: Array | None, forcing: float, preconditioned: bool = False
) -> Model:
    if preconditioned and lam is not None:
        with contextlib.suppress(Unresolved):
            return Preconditioned(rows, lam, forcing)
    return Bidiagonal(rows) if lam is None else Inexact(rows, lam, forcing)


def penalised_model(summary: HessianSummary, lam: Array | None) -> Model:
    """For rows whose null space means nothing: only the penalty acts there."""
    if len(summary.matrix) < summary.matrix.shape[1]:
        return thin_model(summary.matrix, lam)
    if lam is not None and (lam == lam[0]).all():
        with contextlib.suppress(Unresolved):
            return _cholesky(summary, float(lam[0]))
    return Spectrum(summary.matrix, by_gram=lam is None)


def thin_model(rows: Array, lam: Array | None) -> Model:
    if lam is not None and (lam == lam[0]).all():
        for float32 in _precisions(rows):
            with contextlib.suppress(Unresolved):
                return Woodbury(rows, float(lam[0]), float32)
    if rows.dtype == np.float32:
        raise NeedsFloat64
    spectrum = Spectrum(rows, by_gram=True)
    needed = spectrum.lowest_lam if lam is None else lam.min()
    # The eigenvalues of the Gram matrix will do if the sketch is used up before they are.
    if needed < spectrum.lowest_lam or (
        lam is None and spectrum.dof(np.array([needed]))[0] < len(rows) / 2
    ):
        del spectrum
        spectrum = Spectrum(rows, by_gram=False)
    if lam is not None and lam.min() < spectrum.largest * (1e4 * EPS) ** 2:
        raise Unresolved("lam is too small for a sketch of fewer rows than columns")
    return spectrum


def _sketch_noise(summary: HessianSummary) -> float:
    """What summing in float32 may have added to the eigenvalues, for columns of unit norm."""
    request, scale = summary.request, summary.scale[summary.scale > 0]
    if not request.float32:
        return 0.0
    if (scale > _FLOAT32_RANGE).any() or (scale < 1 / _FLOAT32_RANGE).any():
        raise NeedsFloat64
    terms = summary.length * request.nonzeros / request.size
    return float(2.0**-48 * (terms + 8) * len(summary.scale) ** 0.5)


def _precisions(rows: Array) -> tuple[bool, ...]:
    return (True, False) if rows.size * min(rows.shape) > _FLOAT32_FROM else (False,)


def _unit_gram(summary: HessianSummary, scale: Array, float32: bool = False) -> Array:
    if summary.request.kind != "gram":
        return gram_of(summary.matrix, scale, float32)
    gram = np.divide(summary.matrix, scale, order="C")
    gram /= scale[:, None]
    return gram


def _length(summary: HessianSummary) -> int:
    return summary.length if summary.request.kind == "gram" else len(summary.matrix)


def _cholesky(summary: HessianSummary, lam: float, penalty: Penalty | None = None) -> Model:
    scale = ridge_scale(summary.scale, lam if penalty is None else lam * penalty.diagonal)
    length, noise = _length(summary), _sketch_noise(summary)
    if summary.request.kind != "gram" and _precisions(summary.matrix)[0]:
        with contextlib.suppress(Unresolved):
            return Cholesky(_unit_gram(summary, scale, True), scale, lam, length, noise, penalty)
    model = Cholesky(_unit_gram(summary, scale), scale, lam, length, noise, penalty)
    if model.rank is None and model.order <= 4 * _SMALL:
        with contextlib.suppress(Unresolved):
            _full_rank_factor(summary)
            model.rank = model.order
    return model


def _full_rank_factor(summary: HessianSummary) -> Factor:
    scale = ridge_scale(summary.scale, 0.0)
    gram = _unit_gram(summary, scale)
    noise = gram_noise(gram, _length(summary)) + _sketch_noise(summary)
    return Factor(upper_factor(gram, noise), scale, np.arange(len(gram)))


def factor_of(
    summary: HessianSummary, lam: float | None, product: Product | None, try_gram: bool
) -> Factor:
    kind = summary.request.kind
    if try_gram and not summary.request.is_triangle:
        with contextlib.suppress(Unresolved):
            return _full_rank_factor(summary)
    if kind == "gram":
        assert product is not None
        gram = _unit_gram(summary, ridge_scale(summary.scale, 0.0))
        return from_gram(gram, summary.scale, gram_noise(gram, summary.length), product)
    if summary.request.float32:
        raise NeedsFloat64
    return from_rows(summary.matrix, summary.scale, lam, None if kind == "qr" else product)

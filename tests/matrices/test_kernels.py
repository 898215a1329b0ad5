"""The compiled kernels, on sizes that do not divide into their strides and tiles."""

import numpy as np
import pytest
from reference import conditioned, normal, relative

from mihs_dask.linalg.hessian.factor import triangle_of
from mihs_dask.linalg.hessian.model import Unresolved
from mihs_dask.linalg.hessian.tridiagonal import InverseTridiagonal, Tridiagonal
from mihs_dask.linalg.kernels import lapack
from mihs_dask.linalg.kernels.dense import column_moments
from mihs_dask.linalg.kernels.qr import GrowingFactor
from mihs_dask.linalg.matrices.base import Dense


@pytest.mark.parametrize("shape", [(1, 1), (7, 3), (71, 257), (803, 530)])
@pytest.mark.parametrize("stored", [np.float32, np.float64])
@pytest.mark.parametrize("mean", [0.0, 1e6])
@pytest.mark.parametrize("k", [1, 2, 37])
@pytest.mark.quick_cases(14)
def test_gradients(shape, stored, mean, k):
    rng, (n, d) = np.random.default_rng(0), shape
    a, shift = (normal(rng, shape) + mean).astype(stored), np.full(d, mean)
    x, r, w = normal(rng, (d, k)), normal(rng, (n, k)), rng.random(n)
    residual = r - (a - shift) @ x
    found = Dense(a).gradient(shift, x, w, r)
    assert relative(r, residual) < 1e-14
    assert relative(found, (a - shift).T @ (w[:, None] * residual)) < 1e-14


@pytest.mark.parametrize("rows", [1, 4, 23])
def test_column_moments(rows):
    a, root = normal(np.random.default_rng(0), (rows, 9)), np.arange(rows) + 1.0
    expected = [root @ a, (a**2).sum(axis=0), np.abs(a).sum(axis=0)]
    assert relative(column_moments(a, root), np.array(expected)) < 1e-15


def awkward_rows(case, dtype):
    rng, (n, d) = np.random.default_rng(0), (6000, 70)
    rows = conditioned(n, d, 1e13 if case == "graded" else 10, dtype=dtype)[0]
    if case == "dependent":
        rows[:, 5], rows[:, 9], rows[:, 30] = 0, rows[:, 8], rows[:, :4].sum(axis=1)
    elif case == "late":  # a column, and a difference of two, that begin near the end
        rows[:5000, 3], rows[:5500, 20] = 0, rows[:5500, 19]
    elif case == "growing":
        rows *= np.geomspace(1e-10, 1e10, n)[:, None]
    elif case == "outliers":
        rows *= rng.pareto(0.7, (n, 1))
    return rows * np.geomspace(1e-100, 1e100, d)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("case", ["plain", "graded", "dependent", "late", "growing", "outliers"])
@pytest.mark.quick_cases(1)
def test_a_growing_factor_is_as_good_as_lapacks(case, dtype):
    rows = awkward_rows(case, dtype)
    factor = GrowingFactor(np.zeros((70, 70), dtype, order="F"))
    for part in np.array_split(rows, 37):
        factor.add(part)
    R, scale = factor.settled(), np.linalg.norm(rows, axis=0) + 1e-300
    unit, expected = R / scale, np.linalg.qr(rows / scale, mode="r")
    assert np.array_equal(R, np.triu(R))
    assert np.abs(unit.conj().T @ unit - expected.conj().T @ expected).max() < 1e-14
    # A Gram matrix would have these to 1e-8 only.
    values = [np.linalg.svd(triangle, compute_uv=False) for triangle in (unit, expected)]
    assert np.abs(values[0] - values[1]).max() < 1e-14 * values[1][0]
    assert np.abs(values[0] - values[1])[values[1] < 1e-6].max(initial=0) < 1e-15


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("case", ["graded", "plain", "dependent", "late", "growing", "outliers"])
@pytest.mark.quick_cases(1)
def test_a_rough_factor_has_even_the_least_singular_values_to_a_few_digits(case, dtype):
    rows = awkward_rows(case, dtype)
    factor = GrowingFactor(np.zeros((70, 70), dtype, order="F"), rough=True)
    for part in np.array_split(rows, 37):
        factor.add(part)
        factor.free_room()
    scale = np.linalg.norm(rows, axis=0) + 1e-300
    found, expected = (np.linalg.svd(M / scale, compute_uv=False) for M in (factor.settled(), rows))
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-14)


@pytest.mark.parametrize("dtype", [np.float32, float, np.complex64, complex])
@pytest.mark.parametrize("single", [True, False])
@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (701, 67)])
def test_a_gram_matrix_in_tiles(monkeypatch, dtype, single, shape):
    monkeypatch.setattr(lapack, "_TILE_ENTRIES", 1)
    rng = np.random.default_rng(0)
    values = normal(rng, shape, complex if np.dtype(dtype).kind == "c" else float)
    rows, scale = values.astype(dtype), 1 + rng.random(shape[1])
    found, scaled = lapack.gram_of(rows, scale, single), rows / scale
    assert np.finfo(found.dtype).bits == (32 if single else 64)
    assert relative(found, scaled.conj().T @ scaled) < (1e-6 if single else 1e-14)


def test_a_factor_that_the_cores_share():
    rows, scale = normal(np.random.default_rng(0), (12_001, 90)), np.arange(90) + 1.0
    expected = np.linalg.qr(rows / scale, mode="r")
    assert relative(np.abs(triangle_of(rows, scale)), np.abs(expected)) < 1e-14


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("order", [9, 90])
@pytest.mark.parametrize("columns", [2, 20])
def test_a_reduced_form_solves_for_any_lam(dtype, order, columns):
    rng, lam = np.random.default_rng(0), np.geomspace(1e-3, 1e3, columns)
    rows, g = normal(rng, (3 * order + 30, order), dtype), normal(rng, (order, columns), dtype)
    gram = rows.conj().T @ rows
    model, inverses = (
        Tridiagonal(gram.copy()),
        np.linalg.inv(gram + lam[:, None, None] * np.eye(order)),
    )
    assert relative(model.solve(g, lam), np.einsum("kij,jk->ik", inverses, g)) < 1e-13
    assert relative(model.dof(lam), np.einsum("kij,ji->k", inverses, gram)) < 1e-13
    assert relative(model.energy(model.restrict(g)), np.linalg.norm(rows @ g, axis=0) ** 2) < 1e-13
    extremes = np.linalg.eigvalsh(gram)[[0, -1]]
    assert model.rank == order and np.allclose([model.smallest, model.largest], extremes, rtol=0.3)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.quick_cases(2)
def test_a_singular_reduced_form_must_fade_without_a_gap(seed):
    basis = np.linalg.qr(normal(np.random.default_rng(seed), (300, 300)))[0]
    fading = np.geomspace(1, 1e-18, 300)
    model, lam = Tridiagonal((basis * fading) @ basis.T), np.geomspace(1e-8, 1e6, 15)
    assert model.rank is None and 4e-16 < model.least_trusted_lam < 1e-14
    assert np.allclose(model.dof(lam), (fading / (fading + lam[:, None])).sum(axis=1), rtol=1e-6)
    with pytest.raises(Unresolved):
        Tridiagonal((basis * np.where(fading > 1e-10, fading, 0)) @ basis.T)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("kappa", [10, 1e5, 3e9])
def test_the_reduced_inverse_resolves_what_a_gram_matrix_loses(dtype, kappa):
    rng, lam = np.random.default_rng(0), 1e6 * np.geomspace(1e-26, 1e4, 16)
    V = np.linalg.qr(normal(rng, (200, 200), dtype))[0]
    values = 1e6 * np.geomspace(1, kappa**-2, 200)[:, None]
    model = InverseTridiagonal(np.linalg.qr(values**0.5 * V.conj().T, mode="r").copy("F"))
    # Each direction has the same energy, so that an error in any of them shows.
    c = normal(rng, (200, 16), dtype)
    step = V.conj().T @ model.solve(V @ (c * (values + lam) ** 0.5), lam)
    assert np.abs(step * (values + lam) ** 0.5 - c).max() < 1e-2
    assert np.allclose(model.dof(lam), (values / (values + lam)).sum(axis=0), rtol=1e-3)
    energy = model.energy(model.restrict(V @ (c / values**0.5)))
    assert np.allclose(energy, (np.abs(c) ** 2).sum(axis=0), rtol=1e-3)
    with pytest.raises(Unresolved):
        InverseTridiagonal(np.asfortranarray(np.diag(np.geomspace(1, 1e-12, 20))))

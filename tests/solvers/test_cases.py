"""Inputs that have broken other solvers, through each kind of Hessian model."""

import dask.array as da
import numpy as np
import pytest
from reference import conditioned, lapack_qr, normal, relative, ridge

import mihs_dask as mihs

pytestmark = pytest.mark.usefixtures("serial_blas")


@pytest.fixture(
    params=["auto", mihs.Direct("gram"), "mihs", "dual", "krylov"],
    ids=["auto", "gram", "mihs", "dual", "krylov"],
)
def method(request):
    return request.param


@pytest.fixture
def system():
    rng = np.random.default_rng(0)
    return rng.standard_normal((120, 7)), rng.standard_normal(120)


@pytest.mark.parametrize(
    ("chunks", "b_chunks"),
    [((50, 3), 120), ((4, 7), 17), (((0, 60, 0, 60, 0), (7,)), ((100, 0, 20),)), ((120, 1), 1)],
)
def test_any_chunking(system, method, chunks, b_chunks):
    A, b = system
    lazy = da.from_array(A, chunks), da.from_array(b, b_chunks)
    fit = mihs.solve(*lazy, intercept=True, method=method)
    assert relative(fit.x, ridge(A, b, intercept=True)[0]) < 1e-7


@pytest.mark.parametrize("b_form", ["same", "other", "same count", "numpy"])
@pytest.mark.parametrize("method", ["auto", "mihs", "krylov"])
@pytest.mark.quick_cases(2)
def test_unknown_chunk_sizes(system, method, b_form, scheduler):
    A, b = system
    keep = (b > 0) & (np.arange(120) >= 30)
    lazy = da.from_array(A, (30, 4))[da.from_array(keep, 30)]
    chunks = {"same": 30, "other": 50, "same count": ((10, 50, 40, 20),)}.get(b_form)
    target = da.from_array(b, chunks)[da.from_array(keep, chunks)] if chunks else b[keep]
    fit = mihs.solve(lazy, target, method=method, scheduler=scheduler)
    assert relative(fit.x, lapack_qr(A[keep], b[keep])) < 1e-7
    assert fit.n_rows == keep.sum() and np.isnan(lazy.shape[0])


@pytest.mark.parametrize("k", [1, 3, 9])
def test_shapes_follow_b(system, method, k):
    A, B = system[0], np.random.default_rng(1).standard_normal((120, k))
    lam = np.arange(k) / 2
    fit = mihs.solve(A, B, lam, intercept=True, method=method)
    x, intercept = ridge(A, B, lam, intercept=True)
    assert fit.x.shape == (7, k) and relative(fit.x, x) < 1e-7
    assert fit.intercept.shape == fit.lam.shape == fit.residual_norm.shape == fit.dof.shape == (k,)
    np.testing.assert_allclose(fit.residual_norm, np.linalg.norm(B - A @ x - intercept, axis=0))


@pytest.mark.parametrize("lam", [0.0, 1e-14, 1.0])
@pytest.mark.parametrize("kind", ["duplicate", "zero", "one-hot", "constant"])
@pytest.mark.quick_cases(21)
def test_dependent_columns_give_the_shortest_solution(system, method, kind, lam):
    A, b = system
    extra = {
        "duplicate": 3 * A[:, :1],
        "zero": np.zeros((120, 1)),
        "one-hot": np.eye(4)[np.arange(120) % 4],
        "constant": np.full((120, 1), 0.1),
    }[kind]
    A = np.hstack([A, extra])
    fit = mihs.solve(A, b, lam, intercept=True, method=method, x0=np.ones(A.shape[1]))
    assert relative(fit.x, ridge(A, b, lam, intercept=True)[0]) < 1e-7
    assert fit.rank in ((A.shape[1] - 1,) if lam == 0 else (A.shape[1] - 1, None))


@pytest.mark.parametrize("method", ["auto", mihs.Direct("gram"), "mihs", "krylov"])
def test_dependent_columns_beside_very_different_scales(system, method):
    A, b = system
    scales = np.geomspace(1e-6, 1e6, 7)
    expected = lapack_qr(A, b) / scales
    expected = np.append(expected[:-1], [expected[-1] / 2] * 2)
    fit = mihs.solve(np.column_stack([A * scales, A[:, -1] * 1e6]), b, method=method, tol=1e-12)
    np.testing.assert_allclose(fit.x, expected, rtol=1e-8)


@pytest.mark.parametrize("method", ["auto", "mihs", "krylov"])
def test_a_level_that_occurs_once_in_a_million(method):
    rng = np.random.default_rng(0)
    levels = rng.integers(0, 3, 1_000_000)
    levels[765_432] = 3
    b = levels + rng.standard_normal(len(levels))
    fit = mihs.solve(np.eye(4, dtype=bool)[levels], b, method=method)
    np.testing.assert_allclose(fit.x, [b[levels == j].mean() for j in range(4)], atol=1e-7)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("lam", [0.0, 0.5, "gcv"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (2, 1), (30, 1), (6, 6), (4, 9), (30, 4)])
@pytest.mark.quick_cases(10)
def test_degenerate_problems(method, shape, lam, intercept):
    rng = np.random.default_rng(2)
    A, b = rng.standard_normal(shape), rng.standard_normal(shape[0])
    for matrix, target in [(A, b), (A, 0 * b), (A, 0 * b + 0.7), (0 * A, b)]:
        fit = mihs.solve(matrix, target, lam, intercept=intercept, method=method)
        x, constant = ridge(matrix, target, fit.lam, intercept=intercept)
        np.testing.assert_allclose(fit.x, x, atol=1e-7 * np.linalg.norm(x) + 1e-14)
        assert fit.intercept == pytest.approx(constant, abs=1e-6)
        assert np.isfinite([fit.residual_norm, fit.dof, fit.error_estimate]).all()


def test_a_target_outside_the_range(method):
    fit = mihs.solve([[1], [-1], [0]], [1, 1, 5], 1.0, intercept=True, tol=1e-9, method=method)
    assert fit.converged and abs(fit.x[0]) < 1e-14


@pytest.mark.parametrize("value", [np.nan, np.inf, np.ma.masked])
@pytest.mark.parametrize("name", ["A", "b", "weights"])
@pytest.mark.quick_cases(9)
def test_bad_entries_are_named_or_dropped(system, method, name, value):
    clean = dict(zip(("A", "b", "weights"), (*system, np.linspace(1, 2, 120)), strict=True))
    given = {key: np.ma.array(array, copy=True) for key, array in clean.items()}
    given[name][[41, 97]] = value
    given["A"] = da.from_array(given["A"], (25, 4), asarray=False)
    with pytest.raises(mihs.InputError, match=f"^{name} has .* in row 41 "):
        mihs.solve(**given, method=method, missing="drop" if value is np.inf else "raise")
    if value is not np.inf:
        fit = mihs.solve(**given, method=method, missing="drop", intercept=True)
        kept = {key: np.delete(array, [41, 97], axis=0) for key, array in clean.items()}
        assert (fit.n_rows, fit.n_dropped) == (118, 2)
        assert relative(fit.x, ridge(**kept, intercept=True)[0]) < 1e-7


def test_the_bad_row_is_found_among_chunks_of_unknown_size(system, scheduler):
    A, b = system
    A[100, 2] = np.nan
    keep = da.arange(120, chunks=25) % 2 == 0
    with pytest.raises(mihs.InputError, match="row 50 "):
        mihs.solve(da.from_array(A, 25)[keep], da.from_array(b, 25)[keep], scheduler=scheduler)


@pytest.mark.parametrize("kinds", [(complex, complex), (complex, float), (float, complex)])
def test_complex_data(method, kinds):
    rng = np.random.default_rng(3)
    A, b = normal(rng, (90, 6), kinds[0]), normal(rng, 90, kinds[1])
    assert relative(mihs.solve(A, b, method=method).x, np.linalg.lstsq(A, b)[0]) < 1e-7


@pytest.mark.parametrize("dtype", ["f4", "f2", "i1", "u8", "?", ">f8", "c8", "g"])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.quick_cases(10)
def test_any_stored_dtype(method, dtype, intercept):
    rng = np.random.default_rng(4)
    A, b = ((rng.uniform(0, 127, s) * (rng.random(s) < 0.7)).astype(dtype) for s in ((150, 5), 150))
    wide = complex if dtype == "c8" else float
    fit = mihs.solve(A, b, method=method, intercept=intercept, weights=np.ones(150, "i1"))
    assert fit.x.dtype == wide
    assert relative(fit.x, ridge(A.astype(wide), b.astype(wide), intercept=intercept)[0]) < 1e-7


@pytest.mark.parametrize("method", ["auto", mihs.Direct("gram"), "mihs", "krylov"])
@pytest.mark.quick_cases(1)
def test_wild_scales_and_a_huge_mean(method):
    A, b, _ = conditioned(5000, 8, 3, 0.1)
    scales = np.geomspace(1e-6, 1e6, 8)
    fit = mihs.solve(A * scales, b, method=method, tol=1e-12)
    np.testing.assert_allclose(fit.x * scales, lapack_qr(A, b), rtol=1e-9)
    A[:, 0] = 1.7e9 + np.sort(A[:, 0])
    fit = mihs.solve(da.from_array(A, (700, 8)), b, intercept=True, method=method, tol=1e-12)
    A[:, 0] -= 1.7e9  # exact
    assert relative(fit.x, ridge(A, b, intercept=True)[0]) < 1e-10


@pytest.mark.parametrize("scale", [1e-200, 1e-20, 1e20, 1e200])
def test_zero_huge_and_tiny_weights(system, method, scale):
    A, b = system
    w = np.geomspace(1e-8, 1, 120) * (np.arange(120) >= 30)
    A[:30] += 1e9  # rows without weight must not even steer the shift
    fit = mihs.solve(
        da.from_array(A, 20), b, scale, weights=w * scale, intercept=True, method=method
    )
    assert relative(fit.x, ridge(A[30:], b[30:], 1.0, w[30:], True)[0]) < 1e-7


def test_weights_and_values_that_cannot_work(system, method):
    A, b = system
    with pytest.raises(mihs.InputError, match="weights has a negative value in row 3 "):
        mihs.solve(A, b, weights=np.where(np.arange(120) == 3, -1, 1), method=method)
    with pytest.raises(mihs.InputError, match="Nothing is left"):
        mihs.solve(A, b, weights=np.zeros(120), method=method)
    with pytest.raises(mihs.InputError, match="Nothing is left"):
        mihs.solve(A, b * np.nan, missing="drop", method=method)
    for scale in (1e-170, 1e170):
        for matrix, target in ((A * scale, b), (A, b * scale)):
            with pytest.raises(mihs.InputError, match="Rescale"):
                mihs.solve(matrix, target, method=method)


def test_a_warm_start_gives_the_cold_answer(system, method):
    cold = mihs.solve(*system, 2.0, method=method)
    for x0 in (cold.x, np.full(7, 1e3)):
        warm = mihs.solve(*system, 2.0, method=method, x0=x0)
        assert relative(warm.x, cold.x) < 1e-7
        assert warm.residual_norm == pytest.approx(cold.residual_norm)
    assert mihs.solve(*system, 2.0, method=method, x0=cold.x).passes <= cold.passes


def test_the_callers_arrays_are_unchanged(system, method):
    arrays = (*system, np.linspace(0, 1, 120), np.ones(7))
    arrays[0][5, 5] = np.nan
    before = [array.copy() for array in arrays]
    A, b, w, x0 = arrays
    mihs.solve(A, b, 1.0, weights=w, x0=x0, intercept=True, missing="drop", method=method)
    for array, copy in zip(arrays, before, strict=True):
        np.testing.assert_array_equal(array, copy)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"b": np.ones(5)}, "A has 120 rows and b has 5"),
        ({"A": np.ones((120, 2, 2))}, "one axis or two"),
        ({"A": np.ones((120, 2, 2))}, "one axis or two"),
        ({"A": np.ones((120, 0))}, "nothing to fit"),
        ({"A": np.full((120, 2), "a")}, "must hold real or complex"),
        ({"A": None}, "NoneType"),
        ({"weights": np.ones((120, 2))}, "one real number for each row"),
        ({"lam": -1}, "lam is -1"),
        ({"lam": np.nan}, "lam is nan"),
        ({"lam": "cv"}, "lam is 'cv'"),
        ({"lam": [1, 2]}, "1 target"),
        ({"lam": mihs.UPRE([1, 2])}, "noise_std has 2"),
        ({"x0": np.ones(3)}, "x0 has shape"),
        ({"x0": np.ones(7) * 1j}, "real ones"),
        ({"tol": 0}, "tol is 0"),
        ({"max_iter": 1.5}, "max_iter is 1.5"),
        ({"seed": None}, "seed is None"),
        ({"method": "lsqr"}, "method is 'lsqr'"),
        ({"missing": "skip"}, "missing is 'skip'"),
        ({"cache": True}, "cache is True"),
        ({"memory": "lots"}, "memory is 'lots'"),
        ({"intercept": "no"}, "intercept is 'no'"),
        ({"scheduler": "cloud"}, "scheduler cannot be used"),
        ({"method": mihs.MIHS(sketch_size=5)}, "must exceed 7"),
        ({"method": "primal-dual"}, "lam = 0 does not go with method='primal-dual'.*'mihs'"),
        ({"method": "sketch-project", "lam": 1}, "lam > 0 does not go with"),
        ({"method": "aopt", "lam": "gcv"}, "GCV.* does not go with.*'mihs'"),
        ({"method": "dual", "stats": True}, "stats does not go with.*'direct'"),
    ],
)
def test_bad_arguments_are_named(system, arguments, message):
    with pytest.raises(mihs.InputError, match=message):
        mihs.solve(**{"A": system[0], "b": system[1]} | arguments)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (mihs.MIHS, {"sketch": "dense"}),
        (mihs.MIHS, {"forcing": 1}),
        (mihs.DualMIHS, {"momentum": None}),
        (mihs.PrimalDualMIHS, {"inner_iter": 0}),
        (mihs.Direct, {"factorization": "svd"}),
        (mihs.AOptimalIHS, {"ridge_share": -1}),
        (mihs.SketchProject, {"mu": 0.5, "nu": 3}),
        (mihs.UPRE, {"noise_std": 0}),
    ],
)
def test_method_objects_check_their_options(kind, options):
    with pytest.raises(mihs.InputError, match=next(iter(options))):
        kind(**options)


def test_blocks_that_are_not_as_declared(system):
    A, b = (da.from_array(array, 40) for array in system)
    with pytest.raises(mihs.InputError, match="do not have the lengths"):
        mihs.solve(A.map_blocks(lambda a: a[1:], dtype=float), b)
    with pytest.raises(mihs.InputError, match="not what the Dask collection declares"):
        mihs.solve(A.map_blocks(lambda a: 1j * a, meta=system[0][:0]), b)


@pytest.mark.parametrize("function", [mihs.explain, mihs.delayed_solve])
@pytest.mark.parametrize("keyword", ["repeats", "observations"])
def test_private_keywords_are_refused(system, function, keyword):
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{keyword}'"):
        function(*system, **{keyword: 1})

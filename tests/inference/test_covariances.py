"""Robust and clustered errors, against statsmodels, published values and many digits."""

from pathlib import Path

import dask.dataframe as dd
import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from reference import conditioned, relative
from tables import FACTORS, FEATURES, expanded, sales

import mihs_dask as mihs

pytestmark = pytest.mark.usefixtures("serial_blas")
OPTIONS = {"columns": FEATURES, "categorical": FACTORS, "intercept": True}
KINDS = ["classical", "HC0", "HC1", "HC2", "HC3", "firm", "firm year"]


def arguments(kind):
    return {"clusters": kind.split()} if kind.startswith("firm") else {"cov": kind, "stats": True}


def theirs(table, kind, weighted):
    A = sm.add_constant(expanded(table, drop_first=True))
    root = table.w.values**0.5 if weighted else np.ones(len(table))
    model = sm.OLS(table.y * root, A * root[:, None])
    if not kind.startswith("firm"):
        return model.fit(cov_type=kind.replace("classical", "nonrobust"), use_t=True)
    groups = np.column_stack([pd.factorize(table[name])[0] for name in kind.split()]).squeeze()
    return model.fit(cov_type="cluster", cov_kwds={"groups": groups}, use_t=True)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.quick_cases(1)
def test_against_statsmodels(kind, weighted, scheduler):
    table = sales()
    table["age"] -= 9990
    options = OPTIONS | arguments(kind) | {"weights": "w" if weighted else None}
    fit = mihs.solve(dd.from_pandas(table, 3), "y", scheduler=scheduler, **options)
    expected, frame = theirs(table, kind, weighted), fit.to_frame(0.9)
    assert relative(fit.covariance, expected.cov_params().values[1:, 1:]) < 1e-9
    np.testing.assert_allclose(frame.std_error, expected.bse, rtol=1e-8)
    np.testing.assert_allclose(frame.p, expected.pvalues, rtol=1e-6)
    np.testing.assert_allclose(frame[["lower", "upper"]], expected.conf_int(0.1), rtol=1e-7)


@pytest.mark.parametrize("lam", [0.0, 2.0])
@pytest.mark.parametrize("kind", ["classical", "HC3", "firm year"])
@pytest.mark.exhaustive
def test_beside_an_eliminated_factor(kind, lam):
    table = sales(4000, 1010)
    fit = mihs.solve(table, "y", lam, weights="w", **OPTIONS | arguments(kind))
    A, options = expanded(table, not lam), arguments(kind)
    options |= {"clusters": table[options["clusters"]]} if "clusters" in options else {}
    whole = mihs.solve(A, table.y, lam, weights=table.w, intercept=True, **options)
    others = ~A.columns.str.startswith("shop")
    assert np.isnan(fit.stderr[~others]).all() and fit.summary().count("shop[") < 10
    assert relative(fit.covariance, whole.covariance[others][:, others]) < 1e-8


def test_the_errors_that_petersen_published():
    path = Path(sm.stats.__file__).parent / "tests/test_data.txt"
    firm, year, x, y = np.loadtxt(path).T
    kinds = [{"cov": "HC1"}, *({"clusters": ids} for ids in (firm, year, np.c_[firm, year]))]
    found = [mihs.solve(x, y, intercept=True, **kind).stderr[0] for kind in kinds]
    assert np.round(found, 4).tolist() == [0.0284, 0.0506, 0.0334, 0.0536]


@pytest.mark.parametrize("method", ["auto", mihs.Direct("gram"), "mihs"])
@pytest.mark.quick_cases(1)
def test_ill_conditioned_columns(method):
    A, b, _ = conditioned(120, 5, 1e7, 0.1)
    with mpmath.workdps(60):
        M, y = mpmath.matrix(A), mpmath.matrix(b)
        inverse = (M.T * M) ** -1 * M.T
        influence = inverse * mpmath.diag(y - M * inverse * y)
        exact = np.array((influence * influence.T).tolist(), float)
    fit = mihs.solve(A, b, cov="HC0", method=method)
    np.testing.assert_allclose(fit.stderr, np.diag(exact) ** 0.5, rtol=1e-7)


def test_ids_of_any_kind_and_dropped_rows():
    table = sales()
    big = 2**60 + pd.factorize(table.firm)[0]  # float64 would merge them
    expected = mihs.solve(table[2:], "y", clusters="firm", **OPTIONS).stderr
    weights = np.arange(600) != 1
    for ids in ([None, *table.firm[1:]], np.ma.array(big, mask=np.arange(600) == 0)):
        fit = mihs.solve(table, "y", clusters=ids, weights=weights, missing="drop", **OPTIONS)
        np.testing.assert_allclose(fit.stderr, expected)


def test_what_the_data_do_not_identify_has_no_test():
    table = sales().assign(twice=lambda t: 2 * t["size"])
    fit = mihs.solve(table, "y", columns=["size", "twice", "age"], intercept=True, cov="HC1")
    frame = fit.to_frame()
    assert frame.note.tolist() == ["", "not identified", "not identified", ""]
    assert (
        frame.p.isna().tolist() == [False, True, True, False] and "not identified" in fit.summary()
    )


@pytest.mark.exhaustive
def test_names_stay_text():
    table = sales().rename(columns={"size": r"<b>$\bad$"})
    fit = mihs.solve(table, "y", columns=[r"<b>$\bad$"], stats=True)
    assert "<b>" not in fit.summary()._repr_html_()
    figure = fit.plot("coefficients")
    figure.canvas.draw()
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == [r"<b>$\bad$"]

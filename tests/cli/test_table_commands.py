"""Tables with categories from the shell."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from tables import FACTORS, FEATURES, sales

import mihs_dask as mihs
from mihs_dask.cli import main

FLAGS = "--target Y --columns size,shop,age,day --categorical shop,day --intercept --clusters firm"


def run(line, code=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_coefficients_and_predictions_by_suffix(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table, read = sales(), getattr(pd, f"read_{kind}")
    getattr(table, f"to_{kind}")(f"t.{kind}", index=False)
    fit = mihs.solve(
        table, "y", columns=FEATURES, categorical=FACTORS, intercept=True, clusters="firm"
    )
    assert "shop[s0001]" in run(f"solve t.{kind} {FLAGS} --out c.{kind}")
    np.testing.assert_allclose(read(f"c.{kind}").std_error, fit.to_frame().std_error)
    run(f"solve t.{kind} {FLAGS} --out fit.zarr")
    run(f"predict fit.zarr t.{kind} --out p.{kind}")
    np.testing.assert_allclose(read(f"p.{kind}").prediction, fit.predict(table))
    assert "exists" in run(f"predict fit.zarr t.{kind} --out p.{kind}", 2)
    assert "would be lost" in run(f"solve t.{kind} {FLAGS} --out t.{kind} --overwrite", 2)


def test_names_are_no_formulas(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sales()[["size", "y"]].rename(columns={"size": "=1+1"}).to_csv("t.csv", index=False)
    run("solve t.csv --target y --out c.csv")
    assert pd.read_csv("c.csv").term.tolist() == ["'=1+1"]


@pytest.mark.parametrize(
    "flags, options",
    [
        ("--lam cv --lams 1,50 --folds day", {"lam": mihs.CV(lams=[1, 50]), "folds": "day"}),
        ("--lam cv --n-folds 3 --shared-lam", {"lam": mihs.CV(3, per_target=False)}),
        ("--lam loo --lams 1,50", {"lam": mihs.LOO([1, 50])}),
        ("--lam 99 --penalty size=0", {"lam": 99, "penalty": [0, 1]}),
        ("--lam 99 --penalty standardized", {"lam": 99, "penalty": "standardized"}),
        ("--lam 99 --penalty L.npy", {"lam": 99, "penalty": [[1, -1]]}),
        ("--lower 0 --upper size=0.5", {"bounds": (0, [0.5, np.inf])}),
        ("--family gamma --offset w", {"family": "gamma", "offset": "w"}),
    ],
)
@pytest.mark.quick_cases(2)
def test_flags_match_the_arguments(flags, options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (table := sales().assign(y=lambda t: t.y.abs())).to_parquet("t.parquet")
    np.save("L.npy", [[1.0, -1.0]])
    run(f"solve t.parquet --target y --columns size,age --intercept --out fit {flags}")
    fit = mihs.solve(table, "y", columns=["size", "age"], intercept=True, **options)
    np.testing.assert_allclose(mihs.load("fit").x, fit.x, rtol=1e-7)
    for flag in ("", "--linear"):
        printed = np.array(run(f"predict fit t.parquet {flag}").split(), float)
        np.testing.assert_allclose(printed, fit.predict(table, linear=bool(flag)), rtol=1e-6)

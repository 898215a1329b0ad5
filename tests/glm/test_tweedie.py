"""The Tweedie family, beside statsmodels."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from click.testing import CliRunner
from numpy.testing import assert_allclose
from reference import relative

import mihs_dask as mihs
from mihs_dask.cli import main


def rows(power, n=500):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(n, 3))
    return A, rng.gamma(2, np.exp(A @ [0.5, -0.3, 0]) / 2) * ((rng.random(n) < 0.6) | (power >= 2))


@pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")
@pytest.mark.parametrize("size", [1, 1e-6, 1e7])
@pytest.mark.parametrize("power", [1, 1.2, 1.9, 2, 3])
def test_estimates_and_errors_are_statsmodels(power, size):
    A, y = rows(power)
    family = sm.families.Tweedie(var_power=power)
    expected = sm.GLM(y, sm.add_constant(A), family).fit(tol=1e-13, tol_criterion="params")
    fit = mihs.solve(A, size * y, family=mihs.Tweedie(power), intercept=True, stats=True)
    assert relative(fit.x, expected.params[1:]) < 2e-8 and fit.family == "tweedie"
    assert fit.intercept - np.log(size) == pytest.approx(expected.params[0], abs=1e-7)
    assert_allclose(fit.stderr, expected.bse[1:], rtol=1e-6)
    assert fit.deviance == pytest.approx(expected.deviance * size ** (2 - power))
    assert fit.log_likelihood is None


@pytest.mark.parametrize(
    ("power", "name"), [(0, "gaussian"), (1 + 1e-12, "poisson"), (2 - 1e-12, "gamma")]
)
def test_it_meets_the_other_families(power, name):
    A, y = rows(2)
    fit, expected = (mihs.solve(A, y, family=family) for family in (mihs.Tweedie(power), name))
    assert relative(fit.x, expected.x) < 1e-8
    assert fit.deviance == pytest.approx(expected.deviance, rel=1e-9)


@pytest.mark.parametrize("power", [3, 4])
@pytest.mark.parametrize("seed", range(4))
def test_skewed_targets_do_not_lead_onto_the_plateau(seed, power):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(200, 2))
    y = np.exp(2 * (A[:, 0] + rng.normal(size=200)))
    fit = mihs.solve(A, y, family=mihs.Tweedie(power), intercept=True)
    mean = fit.predict(A)
    terms = np.c_[A, np.ones(200)] * ((y - mean) * mean ** (1 - power))[:, None]
    assert np.abs(terms.sum(axis=0)).max() < 1e-6 * np.abs(terms).sum() and fit.score(A, y) > 0


def test_refusals():
    for power in (0.5, -1, 5, np.nan, "1.5", None):
        with pytest.raises(mihs.InputError, match="give 0, or 1 to 4"):
            mihs.Tweedie(power)
    with pytest.raises(mihs.InputError, match="needs its power"):
        mihs.solve(*rows(1), family="tweedie")
    with pytest.raises(mihs.InputError, match="above 0"):
        mihs.solve(*rows(1), family=mihs.Tweedie(2.5))


def test_the_shell_has_the_power(tmp_path):
    A, y = rows(1.5)
    pd.DataFrame(A, columns=list("pqr")).assign(y=y).to_csv(path := tmp_path / "t.csv", index=False)
    line = ["solve", str(path), "--target", "y", "--json", "--family", "tweedie"]
    assert "--power" in CliRunner().invoke(main, line).output
    report = json.loads(CliRunner().invoke(main, [*line, "--power", "1.5"]).stdout)
    assert_allclose(report["x"], mihs.solve(A, y, family=mihs.Tweedie(1.5)).x)

"""Names that a parser would misread, and summaries that lack some of a formula's levels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sales import sales

import mihs_dask as mihs

FRAME = sales()


@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("1", "`1`"),
        ("1", "(`1`)"),
        ("1", ". - no - μ"),
        ("nº", "I(`nº`)"),
        ("µ", "I(µ * 1)"),
        ("m²", "I(`m²`)"),
        ("class", "I(`class`)"),
    ],
)
def test_a_name_reads_its_own_column(name, term):
    table = FRAME[["y"]].assign(**{name: FRAME.x, "no": FRAME.z, "μ": FRAME.w})
    fit = mihs.solve(table, f"y ~ {term}")
    assert_allclose([*fit.x, fit.intercept], np.polyfit(FRAME.x, FRAME.y, 1))


@pytest.mark.parametrize("formula", ["y ~ Intercept", "y ~ `x:z` + x:z"])
def test_two_terms_cannot_share_a_name(formula):
    with pytest.raises(mihs.InputError, match="two terms named"):
        mihs.solve(FRAME.assign(**{"Intercept": FRAME.w, "x:z": FRAME.w}), formula)


@pytest.mark.parametrize("formula", ["y ~ x * town", "y ~ z + town - 1"])
@pytest.mark.parametrize("absent", ["Ayr", "Cork"])
def test_a_summary_leaves_out_levels_that_its_rows_lack(formula, absent):
    table = FRAME[(FRAME.town != absent) | (FRAME["size"] == 1)]
    fit = mihs.summarize(table, formula, by="size").select([2, 3]).pooled().solve(stats=True)
    expected = mihs.solve(table[table["size"] > 1], formula, stats=True)
    assert fit.feature_names == expected.feature_names
    assert_allclose([fit.x, fit.stderr], [expected.x, expected.stderr])
    assert_allclose(fit.predict(FRAME, unseen="nan"), expected.predict(FRAME, unseen="nan"))


def test_nothing_is_learnt_from_no_rows():
    with pytest.raises(mihs.InputError, match="has no rows"):
        mihs.summarize(FRAME[:0], "y ~ scale(x) + town")


def test_residuals_need_a_name_for_each_target():
    with pytest.raises(mihs.InputError, match=r"b has 1 target\(s\), and the fit has 2"):
        mihs.solve(FRAME, "y + cost ~ x").residuals(FRAME, "y")


def test_an_interval_warns_of_coefficients_that_are_not_identified():
    fit = mihs.solve(FRAME.assign(q=0.0), "y ~ x + q", stats=True)
    with pytest.warns(UserWarning, match="not identified"):
        fit.predict(FRAME.assign(q=100.0), interval="confidence")


def test_the_summary_says_when_r2_is_uncentred():
    assert "uncentred R²" in mihs.solve(FRAME, "y ~ town - 1", stats=True).summary()

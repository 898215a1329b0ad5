"""Targets that are labels, and the multinomial family, beside scikit-learn."""

from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from reference import relative
from sklearn.datasets import load_iris, load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import d2_log_loss_score

import mihs_dask as mihs
from mihs_dask.cli import main

SAMPLES = Path(__file__).parent.parent / "samples"
NAMES = np.array(["ant", "bee", "cow"], object)
MANY = {"family": "multinomial", "intercept": True}


def rows(n=300, d=4, classes=3):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(n, d))
    return A + 3, (A @ rng.normal(size=(d, classes)) + rng.gumbel(size=(n, classes))).argmax(axis=1)


def table(classes=3):
    A, y = rows(classes=classes)
    return pd.DataFrame(A, columns=list("pqrs")).assign(kind=NAMES[y])


def by_scikit_learn(A, y, lam):
    C = 1 / lam if lam else np.inf
    return LogisticRegression(C=C, solver="newton-cholesky", tol=1e-13).fit(A, y)


@pytest.mark.parametrize("lam", [0, 2])
def test_the_fit_is_scikit_learns(lam, scheduler):
    A, y = rows()
    expected = by_scikit_learn(A, NAMES[y], lam)
    fit = mihs.solve(da.from_array(A, (80, -1)), NAMES[y], lam, scheduler=scheduler, **MANY)
    assert_array_equal(fit.classes, expected.classes_)
    assert relative(fit.x, expected.coef_.T) < 1e-8 and fit.lam == lam
    assert_allclose(fit.intercept, expected.intercept_, rtol=1e-7)
    assert_allclose(fit.predict(A), expected.predict_proba(A), atol=1e-9)
    assert_allclose(fit.predict(A, linear=True), expected.decision_function(A), atol=1e-7)
    assert fit.score(A, NAMES[y]) == pytest.approx(d2_log_loss_score(y, fit.predict(A)))
    assert lam or (fit.rank, fit.dof) == (4, 8)


def test_ill_conditioned_columns_take_no_more_passes():
    A, y = rows(2000, 12, 5)
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(12, 12)))[0]
    mixing = np.geomspace(1, 1e-6, 12)[:, None] * turn
    plain, fit = mihs.solve(A, y, **MANY), mihs.solve(A @ mixing, y, **MANY)
    assert relative(fit.x, np.linalg.solve(mixing, plain.x)) < 1e-8
    assert fit.passes <= plain.passes + 10


@pytest.mark.parametrize("matrix", [np.asarray, sp.csr_array])
def test_an_l1_penalty_is_sagas(matrix, scheduler):
    A, y = rows(d=8)
    A -= 3
    peer = LogisticRegression(C=1 / 6, solver="saga", l1_ratio=1, tol=1e-12, max_iter=9999)
    peer.set_params(penalty="l1" if peer.penalty == "l2" else peer.penalty)
    expected = peer.fit(A, y).coef_.T
    fit = mihs.solve(matrix(A), y, 6, l1_ratio=1, scheduler=scheduler, **MANY)
    assert relative(fit.x, expected) < 1e-8
    assert_array_equal(fit.x == 0, expected == 0)


def contained(kind, frame, folder):
    if kind in ("csv", "parquet"):
        getattr(frame, f"to_{kind}")(folder / f"t.{kind}", index=False)
        return folder / f"t.{kind}"
    return {
        "pandas": lambda: frame,
        "category": lambda: frame.astype({"kind": "category"}),
        "Polars": lambda: pl.from_pandas(frame),
        "lazy Polars": lambda: pl.from_pandas(frame).lazy(),
        "Dask": lambda: dd.from_pandas(frame, npartitions=3),
        "Dataset": lambda: xr.Dataset({n: ("row", np.array(v.tolist())) for n, v in frame.items()}),
    }[kind]()


@pytest.mark.parametrize("b", ["kind", "kind ~ p + q + r + s"])
@pytest.mark.parametrize("family", ["binomial", "multinomial"])
@pytest.mark.parametrize(
    "kind", ["pandas", "category", "Polars", "lazy Polars", "Dask", "Dataset", "csv", "parquet"]
)
def test_text_is_read_from_any_table(kind, family, b, tmp_path):
    frame = table(2 if family == "binomial" else 3)
    A, given = frame[list("pqrs")], contained(kind, frame, tmp_path)
    expected = by_scikit_learn(A, frame.kind, 1.0)
    fit = mihs.solve(given, b, 1.0, family=family, intercept=True)
    assert fit.classes.tolist() == expected.classes_.tolist()
    assert_allclose(fit.x.T.ravel(), expected.coef_.ravel(), atol=1e-8)
    explained = d2_log_loss_score(frame.kind, expected.predict_proba(A))
    assert fit.score(given) == pytest.approx(explained)


@pytest.mark.parametrize(
    "labels",
    [[-1, 1], [1, 2], [0.5, 7.25], ["no", "yes"], np.array(["2024-01-01", "2025-06-30"], "M8[D]")],
    ids=str,
)
@pytest.mark.parametrize("wrap", [np.array, list, pd.Series, da.from_array])
def test_the_binomial_family_takes_any_two_labels(labels, wrap):
    A, y = rows(classes=2)
    order = np.argsort(y, kind="stable")  # the first blocks then show only one label
    A, y = A[order], y[order]
    b = wrap(np.array(labels)[y])
    fit = mihs.solve(da.from_array(A, (50, -1)), b, family="binomial", intercept=True)
    plain = mihs.solve(A, y, family="binomial", intercept=True)
    assert relative(fit.x, plain.x) < 1e-8 and plain.classes is None
    assert [*map(str, fit.classes)] == [*map(str, labels)]
    assert fit.score(A, b) == pytest.approx(plain.score(A, y))


def test_two_shares_are_no_labels():
    A, y = rows(classes=2)
    fit = mihs.solve(A, 0.2 + 0.5 * y, family="binomial", intercept=True)
    assert fit.classes is None and fit.predict(A).mean() == pytest.approx(0.2 + 0.5 * y.mean())


def test_predictions_are_labelled_by_class_and_lazy():
    frame = table()
    fit = mihs.solve(frame, "kind", 1.0, **MANY)
    found = fit.predict(dd.from_pandas(frame, npartitions=2))
    assert isinstance(found, dd.DataFrame) and found.columns.tolist() == NAMES.tolist()
    assert_allclose(found.compute(), fit.predict(frame))
    assert_allclose(found.compute().sum(axis=1), 1)
    assert fit.to_frame().loc["bee"].estimate.tolist() == [fit.intercept[1], *fit.x[:, 1]]
    assert fit.to_xarray().coefficient.sel(target="cow").values.tolist() == fit.x[:, 2].tolist()
    assert "class cow" in fit.summary()


def test_separated_classes_are_reported():
    X, y = load_iris(return_X_y=True)
    with pytest.warns(mihs.ConvergenceWarning, match="separate the classes"):
        assert mihs.solve(X, y, **MANY).status is mihs.Status.SEPARATED
    assert relative(mihs.solve(X, y, 1e-3, **MANY).x, by_scikit_learn(X, y, 1e-3).coef_.T) < 1e-7


def test_an_outlier_is_no_separation():
    A, y = rows()
    expected = mihs.solve(A[1:], y[1:], **MANY)
    A[0] *= 1e7
    y[0] = expected.predict(A[:1]).argmax()
    assert relative(mihs.solve(A, y, **MANY).x, expected.x) < 1e-7


def test_nearly_separated_classes_take_few_passes():
    X, y = load_wine(return_X_y=True)
    for intercept in (True, False):
        fit = mihs.solve(X, y, 1e-4, family="multinomial", intercept=intercept)
        peer = LogisticRegression(
            C=1e4, solver="newton-cholesky", tol=1e-14, fit_intercept=intercept
        )
        assert relative(fit.x, peer.fit(X, y).coef_.T) < 1e-7 and fit.passes < 200


@pytest.mark.parametrize("family", ["binomial", "multinomial"])
def test_rows_of_one_class_score_zero(family):
    A, y = rows(classes=2)
    assert mihs.solve(A, y, family=family, intercept=True).score(A[y == 1], y[y == 1]) == 0


@pytest.mark.parametrize(("family", "value"), [("binomial", 0), ("binomial", 1), ("poisson", 0)])
def test_a_group_whose_targets_do_not_vary_scores_zero(family, value):
    A, y = rows(classes=2)
    by = np.arange(len(y)) % 3
    fit = mihs.solve(A, y, 1.0, family=family, intercept=True, by=by)
    expected = fit.score(A, y, by=by) * [1, 0, 1]
    assert_allclose(fit.score(A, np.where(by == 1, value, y), by=by), expected, rtol=1e-10)


@pytest.mark.parametrize("labels", [["1.1", "1.10", "2"], ["01", "02", "1"], ["1", "2", "x"]])
def test_labels_in_csv_keep_their_spelling(labels, tmp_path):
    frame = table().assign(kind=np.array(labels, object)[rows()[1]])
    some = frame[frame.kind != labels[2]]
    for name, part in {"all": frame, "some": some, "b": frame.kind}.items():
        part.to_csv(tmp_path / f"{name}.csv", index=False)
    fit = mihs.solve(tmp_path / "all.csv", "kind", **MANY)
    assert fit.classes.tolist() == labels
    assert fit.score(tmp_path / "some.csv") == pytest.approx(fit.score(some))
    apart = mihs.solve(
        frame[list("pqrs")].to_numpy(), tmp_path / "b.csv", csv={"header": 1}, **MANY
    )
    assert_allclose(apart.x, fit.x, atol=1e-8)


def test_a_binomial_target_may_be_declared_a_category(tmp_path):
    table(2).replace({"ant": "1.1", "bee": "1.10"}).to_csv(tmp_path / "t.csv", index=False)
    fit = mihs.solve(tmp_path / "t.csv", "kind", family="binomial", categorical=["kind"])
    assert fit.classes.tolist() == ["1.1", "1.10"] and fit.feature_names == tuple("pqrs")


def test_truth_values_match_with_and_without_a_gap():
    A, y = rows(classes=2)
    clean, gappy = pd.Series(y == 1), pd.Series([*(y[:-1] == 1), None])
    fits = [
        mihs.solve(A, b, missing="drop", **MANY) for b in (clean[:299].reindex(range(300)), gappy)
    ]
    fits.append(mihs.solve(A[:-1], clean[:-1], **MANY))
    scores = [fit.score(A[:-1], clean[:-1]) for fit in fits]
    assert_allclose([*scores, fits[2].score(A, gappy, missing="drop")], scores[2])


def test_the_stored_samples_open():
    frame = pd.read_csv(SAMPLES / "fit-6.csv")
    fit = mihs.load(SAMPLES / "fit-6-classes.zarr")
    again = mihs.solve(frame, "kind", fit.lam, columns=list("pqrs"), l1_ratio=1, **MANY)
    assert fit.classes.tolist() == NAMES.tolist() and fit.path.shape == (4, 3, 3)
    assert_allclose(fit.predict(frame), again.predict(frame), atol=1e-8)
    assert fit.score(frame) == pytest.approx(again.score(frame))
    fit = mihs.load(SAMPLES / "fit-6-tweedie.zarr")
    again = mihs.solve(frame, "amount ~ p + q", family=mihs.Tweedie(1.5))
    assert fit.score(frame) == pytest.approx(again.score(frame))


def test_the_shell_fits_and_predicts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (frame := table()).to_csv("t.csv", index=False)
    for line in (
        "solve t.csv --target kind --family multinomial --intercept --out fit.zarr",
        "predict fit.zarr t.csv --out p.csv",
    ):
        assert CliRunner().invoke(main, line.split()).exit_code == 0
    pd.testing.assert_frame_equal(
        pd.read_csv("p.csv"), mihs.solve(frame, "kind", **MANY).predict(frame)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"b": np.zeros(300)}, "only the class"),
        ({"b": np.zeros((300, 2))}, "takes one, of labels"),
        ({"b": [None, *"ab" * 149, "c"]}, "row 0"),
        ({"b": NAMES[np.arange(300) % 3], "family": "binomial"}, "Use family='multinomial'"),
        ({"b": np.arange(300) % 3, "family": "binomial"}, "from 0 to 1, or two labels"),
        ({"b": NAMES[np.arange(300) % 3], "family": "poisson"}, "numbers"),
        ({"A": np.ones((2000, 1)), "b": np.arange(2000) / 7}, "over 1000 distinct values"),
        ({"b": 10**17 + np.arange(300) % 3}, "Cast them to text"),
        ({"b": np.r_[9, np.arange(299) % 2], "lam": mihs.CV()}, "the class 9 are in one fold"),
        ({"offset": np.ones(300)}, "offset does not go"),
        ({"stats": True}, "multinomial family does not go with stats"),
        ({"by": np.arange(300) % 2}, "multinomial family does not go with by"),
    ],
)
def test_refusals(options, message):
    A, y = rows()
    with pytest.raises(mihs.InputError, match=message):
        mihs.solve(**{"A": A, "b": y} | MANY | options)


def test_what_labels_cannot_give_is_refused():
    frame = table()
    fit = mihs.solve(frame, "kind", **MANY)
    with pytest.raises(mihs.InputError, match="a class that the fit has not seen in row 7"):
        fit.score(frame.assign(kind=frame.kind.mask(frame.index == 7, "dog")))
    with pytest.raises(mihs.InputError, match="no residuals"):
        fit.residuals(frame)
    late = mihs.delayed_solve(frame, "kind", **MANY)
    with pytest.raises(mihs.InputError, match="compute a multinomial fit"):
        late.predict(frame)
    assert_allclose(late.compute().x, fit.x)

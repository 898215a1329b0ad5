"""Summaries merge, are stored, and give the fit of their rows."""

import functools
import json
import operator
import pickle
import shutil
import subprocess
import sys

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from click.testing import CliRunner
from grouped_tables import CONTAINERS, FEATURES, SAMPLES, sales, sample_table
from reference import conditioned, exact_solution, lapack_qr, relative, ridge
from statsmodels.regression.rolling import RollingOLS

import mihs_dask as mihs
from mihs_dask.cli import main

TABLE = sales(1200, 12).rename(columns={"shop": "day"})
TABLE["kind"] = np.where(TABLE.day > 60, "a", np.resize(["d", "b", "c"], 1200))
ROWS = {"columns": FEATURES, "categorical": ["kind"], "weights": "weight"}


def assert_same(found, expected, tolerance=1e-9):
    assert found.feature_names == expected.feature_names
    assert (found.n_rows, found.n_dropped) == (expected.n_rows, expected.n_dropped)
    for name in ("x", "intercept", "residual_norm", "dof", "stderr", "intercept_stderr", "r2"):
        ours, theirs = getattr(found, name), getattr(expected, name)
        assert (ours is None) == (theirs is None), name
        assert ours is None or relative(ours, theirs) < tolerance, name


def merged_in_any_order(parts, rng, folder):
    while len(parts) > 1:
        first, second = (parts.pop(rng.integers(len(parts))) for _ in range(2))
        if rng.random() < 0.3:
            first.save(folder / "part.zarr", overwrite=True)
            first = mihs.load(folder / "part.zarr")
        parts.append(first + pickle.loads(pickle.dumps(second)))
    return parts[0]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.quick_cases(1)
def test_any_split_has_the_accuracy_of_qr(seed, tmp_path):
    rng = np.random.default_rng(seed)
    A, b, _ = conditioned(1500, [7, 40][seed % 2], 10.0 ** rng.integers(4, 9), 1e-6, seed)
    pieces = np.split(rng.permutation(1500), np.sort(rng.integers(0, 1500, 6)))
    by = (lambda rows: rows % 5) if seed % 4 > 1 else (lambda rows: None)
    parts = [mihs.summarize(A[rows], b[rows], by=by(rows)) for rows in pieces]
    fit, exact = merged_in_any_order(parts, rng, tmp_path).pooled().solve(), exact_solution(A, b)
    assert relative(fit.x, exact) < max(30 * relative(lapack_qr(A, b), exact), 1e-12)
    assert relative(fit.x, exact) < 3 * fit.error_estimate and fit.passes == 0


@pytest.mark.parametrize("seed", range(3))
def test_a_timestamp_keeps_its_digits(seed, tmp_path):
    rng = np.random.default_rng(seed)
    since = np.sort(rng.integers(0, 2**20, 2000)) * 1024.0
    table = pd.DataFrame({"time": 1.7e18 + since, "u": rng.normal(size=2000)})
    table["y"] = 1e-9 * since + table.u + rng.normal(size=2000)
    pieces = np.split(np.arange(2000), np.sort(rng.integers(0, 2000, 9)))
    parts = [mihs.summarize(table.iloc[rows], "y") for rows in pieces]
    fit = merged_in_any_order(parts, rng, tmp_path).solve(intercept=True, stats=True)
    theirs = sm.OLS(table.y, sm.add_constant(np.column_stack([since / 2**30, table.u]))).fit()
    assert relative(fit.x * [2**30, 1], theirs.params[1:]) < 1e-12
    assert relative(fit.stderr * [2**30, 1], theirs.bse[1:]) < 1e-12


@pytest.mark.parametrize(
    "options",
    [
        {"intercept": True, "stats": True},
        {"stats": True},
        {"lam": 3.0, "intercept": True, "stats": True},
        {"lam": "gcv", "intercept": True},
        {"lam": mihs.UPRE(), "intercept": True},
        {"lam": 3.0, "penalty": "standardized"},
        {"lam": 3.0, "penalty": {"kind": 5, "u": 0}, "intercept": True, "stats": True},
        {"bounds": ({"v": 2}, None), "intercept": True},
        {"lam": 1.0, "intercept": True, "drop_first": True},
    ],
)
@pytest.mark.quick_cases(2)
def test_parts_with_other_levels_give_the_fit_of_all_rows(options):
    parts = [mihs.summarize(part, "y", **ROWS) for _, part in TABLE.groupby("day")]
    tolerance = 1e-9 if isinstance(options.get("lam", 0.0), float) else 1e-4
    expected = mihs.solve(TABLE, "y", **ROWS, **options)
    fit = sum(parts[::-1]).solve(**options)
    assert_same(fit, expected, tolerance)
    assert relative(fit.predict(TABLE), expected.predict(TABLE)) < tolerance


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.quick_cases(2)
def test_every_container_with_gaps_an_offset_and_targets(container, tmp_path, scheduler):
    table = TABLE.assign(z=TABLE.y**2, known=TABLE.u.abs())
    table.loc[5, ["u", "kind"]], table.loc[9, "z"], table.loc[11, "kind"] = (
        (np.nan, "x"),
        np.nan,
        None,
    )
    options = ROWS | {"offset": "known", "missing": "drop"}
    given = CONTAINERS[container](table, tmp_path)
    summary = mihs.summarize(given, ["y", "z"], by="day", scheduler=scheduler, **options)
    expected = mihs.solve(table, ["y", "z"], intercept=True, stats=True, **options)
    fit = summary.pooled().solve(intercept=True, stats=True)
    assert_same(fit, expected)
    assert relative(fit.predict(table[20:]), expected.predict(table[20:])) < 1e-9
    assert_same(summary.solve(2.0), mihs.solve(table, ["y", "z"], 2.0, by="day", **options))


def test_the_order_of_a_category_dtype_gives_the_reference_level(tmp_path):
    table = TABLE.astype({"kind": pd.CategoricalDtype(["e", "d", "c", "b", "a"])})
    mihs.summarize(table[table.day > 60], "y", **ROWS).save(tmp_path / "s.zarr")
    summary = mihs.load(tmp_path / "s.zarr") + mihs.summarize(table[table.day <= 60], "y", **ROWS)
    assert_same(summary.solve(intercept=True), mihs.solve(table, "y", intercept=True, **ROWS))


DAYS = mihs.summarize(TABLE, "y", by="day", **ROWS)


@pytest.mark.parametrize("columns", [["w", "u"], ["kind", "v"], []])
def test_a_subset_of_the_columns(columns):
    categorical = [name for name in columns if name == "kind"]
    options = {"columns": columns, "intercept": True, "stats": True}
    expected = mihs.solve(TABLE, "y", categorical=categorical, weights="weight", **options)
    assert_same(DAYS.pooled().solve(**options), expected)


@pytest.mark.parametrize(
    "options", [{}, {"intercept": True}, {"intercept": True, "bounds": (0, 1)}]
)
@pytest.mark.parametrize("lams", [None, [0.1, 10, 1000]])
@pytest.mark.quick_cases(1)
def test_the_groups_are_the_folds_of_cv(lams, options):
    rule = mihs.CV(lams=lams if lams or "bounds" not in options else [3, 300])
    expected = mihs.solve(TABLE, "y", rule, folds="day", **ROWS, **options)
    for summary in (DAYS, DAYS.pooled()):
        fit = summary.solve(rule, **options)
        assert (
            fit.lam == pytest.approx(expected.lam) and relative(fit.scores, expected.scores) < 1e-7
        )
        assert_same(fit, expected, 1e-6)


def test_update_counts_nothing_twice_and_select_leaves_levels_out():
    early, late = TABLE[TABLE.day <= 60], TABLE[TABLE.day >= 60]
    wrong = mihs.summarize(early.assign(y=early.y + (early.day == 60)), "y", by="day", **ROWS)
    again = mihs.summarize(late, "y", by="day", **ROWS)
    updated = wrong.update(again).update(again)
    assert updated.n_rows == 1200 and wrong.n_rows == len(early)
    assert_same(updated.solve(1.0), DAYS.solve(1.0))
    chosen = updated.select([20, 0]).pooled().solve(intercept=True)
    assert_same(chosen, mihs.solve(TABLE[TABLE.day.isin([0, 20])], "y", intercept=True, **ROWS))
    assert list(updated.select(30).groups) == [30]
    with pytest.raises(mihs.InputError, match="no group 25"):
        updated.select([20, 25])


@pytest.mark.parametrize("window", [1, 7, 10, 60])
def test_windows_are_those_of_rolling_ols(window):
    table = TABLE[:60].assign(day=np.arange(60))
    rolled = mihs.summarize(table, "y", by="day", columns=FEATURES).rolling(window)
    assert list(rolled.groups) == list(range(window - 1, 60))
    fit = rolled.solve(intercept=True, stats=True)
    if window == 1:
        assert relative(fit.intercept, table.y) < 1e-14
        return
    theirs = RollingOLS(table.y, sm.add_constant(table[FEATURES]), window).fit()
    assert relative(fit.x.T, theirs.params[window - 1 :][FEATURES]) < 1e-9
    assert relative(fit.intercept_stderr, theirs.bse[window - 1 :].const) < 1e-9


def test_windows_run_within_each_series():
    table = TABLE.assign(shop=np.resize(["p", "q"], 1200))
    table = table[(table.shop == "p") | (table.day > 40)]
    rolled = mihs.summarize(table, "y", by=["shop", "day"], columns=FEATURES).rolling(5)
    fit = rolled.solve(0.5)
    assert len(fit.groups) == 8 + 3
    for g, (shop, day) in enumerate(fit.groups):
        part = table[(table.shop == shop) & table.day.between(day - 40, day)]
        assert relative(fit.x[:, g], ridge(part[FEATURES].values, part.y.values, 0.5)[0]) < 1e-12
    assert rolled.select(("q", 90)).n_rows == fit.group_rows[8]
    with pytest.raises(mihs.InputError, match="share rows"):
        rolled.pooled()


def test_dask_makes_and_merges_them_also_for_empty_partitions(scheduler):
    lazy = dd.from_pandas(TABLE.assign(row=np.arange(1200)), 4).query("row >= 300")

    def of_partition(part):
        return pd.Series([mihs.summarize(part, "y", by="day", **ROWS)])

    parts = lazy.map_partitions(of_partition, meta=(None, object)).compute(scheduler=scheduler)
    assert parts.iloc[0].n_rows == 0
    expected = mihs.solve(TABLE[300:], "y", 1.0, by="day", **ROWS)
    assert_same(parts.sum().solve(1.0), expected)
    assert_same(functools.reduce(operator.add, parts[::-1]).solve(1.0), expected)


def test_columns_are_matched_by_name_and_ids_by_value():
    ours = mihs.summarize(TABLE[:500], ["y", "w"], by="day", columns=["u", "v"])
    rest = TABLE[500:].astype({"day": float})
    theirs = mihs.summarize(rest, ["w", "y"], by="day", columns=["v", "u"])
    expected = mihs.solve(TABLE, ["y", "w"], by="day", columns=["u", "v"])
    assert_same((ours + theirs).solve(), expected)


@pytest.mark.parametrize(
    ("target", "options", "cause"),
    [
        ("y", {"columns": ["u", "v"]}, "columns.*'w'"),
        ("weight", {"weights": None}, "targets.*'y'.*'weight'"),
        (["y"], {}, "shape of targets"),
        ("y", {"by": None}, "groups"),
        ("y", {"offset": "day"}, "offsets"),
    ],
)
def test_a_merge_of_other_columns_is_refused(target, options, cause):
    other = mihs.summarize(TABLE, target, **ROWS | {"by": "day"} | options)
    for merge in (operator.add, mihs.Summary.update):
        with pytest.raises(mihs.InputError, match=f"differ in their {cause}"):
            merge(DAYS, other)


@pytest.mark.parametrize(
    "options",
    [
        {"cov": "HC1"},
        {"clusters": "day"},
        {"family": "poisson"},
        {"precise": True},
        {"lam": mihs.LOO([1])},
    ],
)
def test_what_needs_the_rows_is_refused_by_name(options):
    name = next(iter(options)).replace("lam", "LOO")
    with pytest.raises(mihs.InputError, match=f"{name} needs the rows"):
        DAYS.solve(**options)


def test_other_refusals():
    with pytest.raises(mihs.InputError, match="intercept belongs to the fit"):
        mihs.summarize(TABLE, "y", intercept=True, **ROWS)
    with pytest.raises(mihs.InputError, match="per-target"):
        mihs.summarize(TABLE, "y", missing="per-target", **ROWS)
    with pytest.raises(mihs.InputError, match="Pass by="):
        mihs.summarize(TABLE, "y", **ROWS).solve(mihs.CV())
    with pytest.raises(mihs.MemoryBudgetError, match="1200 columns"):
        table = TABLE.assign(kind=np.arange(1200))
        mihs.summarize(table, "y", columns=[], categorical="kind", memory="50MB")
    assert repr(DAYS) == "<Summary of 1200 rows, 7 columns, 1 target(s), 12 groups by day>"


@pytest.mark.exhaustive
def test_a_summary_at_a_url(s3):
    url = "s3://bucket/days.zarr"
    DAYS.select([0]).save(url, storage_options=s3)
    with pytest.raises(mihs.InputError, match="exists"):
        DAYS.save(url, storage_options=s3)
    DAYS.save(url, overwrite=True, storage_options=s3)
    assert_same(mihs.load(url, storage_options=s3).solve(1.0), DAYS.solve(1.0), 1e-15)


KILLED = """
import os, sys
import mihs_dask as mihs

path, summary = sys.argv[1], mihs.summarize([[1.0], [2.0]], [1.0, 2.0])
for fatal in range(1, 1000):
    if os.fork() == 0:
        seen = []

        def die(event, arguments):
            if event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir"):
                seen.append(event)
                if len(seen) == fatal:
                    os._exit(1)

        sys.addaudithook(die)
        summary.save(path, overwrite=True)
        os._exit(0)
    was_killed = os.wait()[1]
    print(mihs.load(path).n_rows)
    sys.stdout.flush()
    if not was_killed:
        break
"""


@pytest.mark.exhaustive
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_save_that_is_killed_at_any_step_leaves_a_whole_summary(tmp_path):
    DAYS.save(tmp_path / "s.zarr")
    command = [sys.executable, "-c", KILLED, tmp_path / "s.zarr"]
    rows = subprocess.check_output(command, text=True, timeout=300).split()
    assert set(rows) == {"1200", "2"} and rows == sorted(rows) and rows.count("1200") > 5


def test_the_stored_sample_of_version_1_opens(tmp_path):
    summary = mihs.load(shutil.copytree(SAMPLES / "summary-1.zarr", tmp_path / "s.zarr"))
    table = sample_table()
    theirs = sm.OLS(
        table.y, sm.add_constant(table[["u", "v"]].assign(b=1.0 * (table.shop == "b")))
    ).fit()
    fit = summary.pooled().solve(intercept=True, stats=True)
    assert list(summary.groups) == sorted(table.day.unique()) and fit.feature_names[2] == "shop[b]"
    assert relative(fit.x, theirs.params[1:]) < 1e-12 > relative(fit.stderr, theirs.bse[1:])
    assert summary.update(mihs.summarize(table, "y", by="day", categorical="shop")).n_rows == 40


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "format version 99"),
        ({"factors": [3]}, "damaged"),
        ({"factors": None}, "damaged"),
        ({"groups": {"names": ["day"], "types": [["eval"]]}}, "damaged"),
        ({"groups": None}, "damaged"),
    ],
)
def test_a_damaged_summary_is_refused(tmp_path, change, message):
    path = shutil.copytree(SAMPLES / "summary-1.zarr", tmp_path / "s.zarr") / "zarr.json"
    stored = json.loads(path.read_text())
    stored["attributes"] |= change
    path.write_text(json.dumps(stored))
    with pytest.raises(mihs.InputError, match=message):
        mihs.load(path.parent)


def test_the_shell(tmp_path, monkeypatch):
    def run(line, code=0):
        done = CliRunner().invoke(main, line.split())
        assert done.exit_code == code, done.output
        return done.output

    monkeypatch.chdir(tmp_path)
    rows = "--target y --columns u,v,w --categorical kind --weights weight"
    for name, part in {"a": TABLE[TABLE.day < 50], "b": TABLE[TABLE.day >= 50]}.items():
        part.to_csv(f"{name}.csv", index=False)
        assert f"{len(part)} rows" in run(f"summarize {name}.csv {rows} --by day --out {name}.zarr")
    assert "1200 rows" in run("merge a.zarr b.zarr --out all.zarr")
    assert "1200 rows" in run("merge all.zarr b.zarr --update --out all.zarr --overwrite")
    run("merge all.zarr b.zarr --out all.zarr --overwrite", code=2)
    found = json.loads(run("solve all.zarr --last 3 --pooled --intercept --lam 1 --json"))
    expected = mihs.solve(TABLE[TABLE.day >= 90], "y", 1.0, intercept=True, **ROWS)
    assert relative(found["x"], expected.x) < 1e-9
    found = json.loads(run("solve all.zarr --select 0,10,20 --rolling 2 --columns u --json"))
    assert found["groups"] == [10, 20] and np.shape(found["x"]) == (1, 2)
    assert "--cov needs the rows" in run("solve all.zarr --cov HC1", code=2)
    assert "is a summary" in run("predict all.zarr a.csv", code=2)
    assert "for a summary" in run(f"solve a.csv {rows} --pooled", code=2)
    run(f"solve a.csv b.csv {rows} --by day --lam 1 --out fit.zarr")
    expected = mihs.solve(TABLE, "y", 1.0, by="day", **ROWS).predict(TABLE[TABLE.day < 50])
    assert relative(np.array(run("predict fit.zarr a.csv").split(), float), expected) < 1e-9
    run("solve all.zarr --lam 1 --out terms.csv")
    assert pd.read_csv("terms.csv").columns.tolist() == ["day", "term", "estimate", "note"]

"""Every front end with every container and every hazard: the right answer, or a named refusal."""

import itertools
import json
from dataclasses import dataclass

import dask
import numpy as np
import pandas as pd
import pytest
import zarr
from click.testing import CliRunner
from containers import CONTAINERS, joined
from sklearn.metrics import r2_score

import mihs_dask as mihs
from mihs_dask.cli import main
from mihs_dask.estimators import LinearRegression

ROWS, HOLE = 30, 17
rng = np.random.default_rng(0)
TABLE = pd.DataFrame(rng.normal(3, 2, (ROWS, 2)), rng.permutation(ROWS) + 100, ["u", "v"])
TABLE.iloc[:10] = TABLE.iloc[:10].round()
TARGET = (TABLE @ [1, 3] + rng.standard_normal(ROWS)).rename("y")
MODEL = LinearRegression(fit_intercept=False).fit(TABLE, TARGET)


def split(table):
    return [table.iloc[i : i + 10] for i in range(0, ROWS, 10)]


@dataclass
class Case:
    """One hazard in one container. ``new_A`` is for the front ends that have seen ``TABLE``."""

    A: object
    new_A: object
    b: object
    table: pd.DataFrame  # what A means
    refusal: str | None  # what a front end that pairs A with b must say


def make_case(container, hazard, folder):
    parts, targets, refusal = split(TABLE.copy()), split(TARGET), None
    if hazard == "columns reordered":
        parts[1] = parts[1][["v", "u"]]
    if hazard == "rows reordered" and container.labels:
        targets, refusal = split(TARGET[::-1]), "do not line up"
    if hazard == "missing entry":
        parts[1].iloc[HOLE - 10, 0], refusal = np.nan, "NaN"
    if hazard == "dtype changes":
        parts[0] = parts[0].astype("int8")
    if hazard == "empty part":
        parts, targets = ([*p[:2], p[0][:0].astype(object), p[2]] for p in (parts, targets))
    A = new_A = container.build(parts, folder / "A")
    if hazard == "columns reordered" and container.names:
        new_A = container.build([part.iloc[:, ::-1] for part in parts], folder / "new")
    return Case(A, new_A, container.build(targets, folder / "b"), joined(parts), refusal)


def command(*words):
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    if result.exit_code == 2:
        raise mihs.InputError(result.stderr)
    assert result.exit_code == 0
    return result.stdout


def converted(case, folder):
    command("convert", case.A, folder / "out.zarr")
    return zarr.open_array(folder / "out.zarr/A")[:]


def predicted_in_the_shell(case, folder):
    MODEL.fit_.save(folder / "fit.zarr")
    return np.array(command("predict", folder / "fit.zarr", case.new_A).split(), float)


def second_batch(case, _):
    model = LinearRegression(fit_intercept=False).partial_fit(TABLE, TARGET)
    return model.partial_fit(case.new_A, case.b).coef_


def lazy_prediction(case, _):
    return mihs.delayed_solve(TABLE, TARGET).predict(case.new_A)


FITS = {
    "solve": lambda case, _: mihs.solve(case.A, case.b).x,
    "M-IHS": lambda case, _: mihs.solve(case.A, case.b, method="mihs", tol=1e-11).x,
    "delayed_solve": lambda case, _: mihs.delayed_solve(case.A, case.b).compute().x,
    "fit": lambda case, _: LinearRegression(fit_intercept=False).fit(case.A, case.b).coef_,
    "partial_fit": second_batch,
    "mihs solve": lambda case, _: json.loads(command("solve", case.A, case.b, "--json"))["x"],
}
PREDICTIONS = {
    "predict": lambda case, _: MODEL.fit_.predict(case.new_A),
    "delayed predict": lazy_prediction,
    "estimator's predict": lambda case, _: MODEL.predict(case.new_A),
    "mihs predict": predicted_in_the_shell,
}
OTHERS = {
    "score": lambda case, _: MODEL.score(case.new_A, case.b),
    "drop": lambda case, _: mihs.solve(case.A, case.b, missing="drop").x,
    "explain": lambda case, _: mihs.explain(case.A, case.b).form,
    "mihs convert": converted,
}
HAZARDS = ["columns reordered", "rows reordered", "missing entry", "dtype changes", "empty part"]


def check(front_end, case, folder):
    run = (FITS | PREDICTIONS | OTHERS)[front_end]
    values, kept = case.table.to_numpy(), case.table.notna().all(axis=1).to_numpy()
    refused = case.refusal and (front_end in FITS or front_end == "score")
    refused = refused or (front_end == "drop" and case.refusal == "do not line up")
    try:
        (found,) = dask.compute(run(case, folder))
    except ValueError as error:
        # An estimator refuses to predict from a NaN in memory, as scikit-learn's do.
        may_refuse = front_end in ("explain", "estimator's predict") and case.refusal
        if not (refused or may_refuse):
            raise
        assert case.refusal in str(error)
        return
    assert not refused
    if front_end == "explain":
        assert found == "primal"
        return
    expected = np.linalg.lstsq(values[kept], TARGET.to_numpy()[kept])[0]
    if front_end in PREDICTIONS:
        expected = values @ MODEL.coef_
    elif front_end == "score":
        expected = r2_score(TARGET, values @ MODEL.coef_)
    elif front_end == "mihs convert":
        expected = values
    np.testing.assert_allclose(np.ravel(found), np.ravel(expected), rtol=1e-9)


@pytest.mark.parametrize("hazard", HAZARDS)
@pytest.mark.parametrize("kind", CONTAINERS)
@pytest.mark.exhaustive
def test_every_front_end(kind, hazard, tmp_path):
    case = make_case(CONTAINERS[kind], hazard, tmp_path)
    for front_end in FITS | PREDICTIONS | OTHERS:
        if CONTAINERS[kind].is_path or not front_end.startswith("mihs "):
            try:
                check(front_end, case, tmp_path)
            except Exception as error:
                error.add_note(f"in {front_end}")
                raise


@pytest.mark.parametrize("kind", CONTAINERS)
@pytest.mark.quick_cases(2)
def test_on_worker_processes(kind, tmp_path, client):
    case = make_case(CONTAINERS[kind], "missing entry", tmp_path)
    fit = mihs.solve(case.A, case.b, missing="drop", method="mihs", scheduler=client)
    kept = np.arange(ROWS) != HOLE
    np.testing.assert_allclose(
        fit.x.ravel(), np.linalg.lstsq(TABLE[kept], TARGET[kept])[0], rtol=1e-7
    )


@pytest.mark.parametrize("kind", CONTAINERS)
@pytest.mark.quick_cases(7)
def test_the_dual_form(kind, tmp_path):
    wide = pd.DataFrame(rng.standard_normal((4, 9)), columns=list("abcdefghi"))
    A = CONTAINERS[kind].build([wide[:2], wide[2:]], tmp_path / "A")
    fit = mihs.solve(A, np.arange(4.0))
    np.testing.assert_allclose(fit.x, np.linalg.lstsq(wide, np.arange(4.0))[0], rtol=1e-7)


LABELLED = ["pandas", "Dask frame", "DataArray", "DataArray, Dask", "xarray's store", "Parquet"]


@pytest.mark.parametrize(("first", "second"), list(itertools.product(LABELLED, repeat=2)))
@pytest.mark.quick_cases(7)
def test_any_two_labelled_inputs_are_compared(first, second, tmp_path):
    A = CONTAINERS[first].build(split(TABLE), tmp_path / "A")
    b, turned = (
        CONTAINERS[second].build(split(TARGET[::step]), tmp_path / f"b{step}") for step in (1, -1)
    )
    np.testing.assert_allclose(mihs.solve(A, b).x.ravel(), MODEL.coef_)
    for arguments in ({"b": turned}, {"b": TARGET.to_numpy(), "weights": turned}):
        with pytest.raises(mihs.InputError, match="do not line up"):
            mihs.solve(A, **arguments)

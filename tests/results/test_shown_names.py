"""Names and levels are escaped and shortened wherever they are printed or drawn."""

import io
import pickle
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import mihs_dask as mihs
from mihs_dask.cli import main
from mihs_dask.errors import printable, quoted

ODD = ["\x1b]0;title\x07\x1b[2J", "two\nlines", "x" * 100_000, "\x9b31m\u202e", "_$\\frac$<b>"]
rng = np.random.default_rng(0)
TABLE = pd.DataFrame({name: rng.normal(size=200) for name in ODD[1:]})
TABLE[ODD[0]] = np.resize([*ODD, *(f"z{i}" for i in range(20))], 200)
TABLE["y"] = rng.normal(size=200)


def assert_tame(text, most=10_000):
    assert len(text) < most and text.replace("\n", "").isprintable()
    assert "two\nlines" not in text


@pytest.fixture(scope="module")
def fit():
    return mihs.solve(TABLE, ODD[2:], categorical=ODD[:1], intercept=True, stats=True)


def test_the_helpers():
    assert printable("Zürich\t\x1b") == "Zürich\\t\\x1b" and quoted("a'\n") == '"a\'\\n"'
    assert printable("می\u200cشود") == "می\u200cشود"
    assert printable("a" * 500 + "1") != printable("a" * 500 + "2")
    assert len(printable("\x1b" * 500)) == 80 and len(quoted("\x1b" * 500)) == 82


def test_text_and_html(fit):
    for text in (fit.summary(), repr(fit), fit.summary()._repr_html_(), fit._repr_html_()):
        assert_tame(text, 50_000)  # three tables of 30 terms; one name alone would be twice that
    assert "two\\nlines" in fit.summary()
    assert f"{ODD[0]}[{ODD[2]}]" in fit.feature_names  # as data, they stay whole


@pytest.mark.parametrize("fonts", ["path", "none"])
def test_a_plot_is_valid_svg(fit, fonts):
    matplotlib.use("Agg")
    figure, svg = fit.plot("coefficients"), io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": fonts}):
        figure.savefig(svg, format="svg")
    ElementTree.fromstring(svg.getvalue())
    assert_tame(svg.getvalue(), 200_000)
    assert figure.axes[0].get_legend().get_texts()[2].get_text() == ODD[4]


@pytest.mark.parametrize(
    "kind", [mihs.InputError, mihs.MemoryBudgetError, mihs.ClusterError, mihs.ConvergenceWarning]
)
def test_no_error_carries_escapes_or_is_huge(kind):
    error = kind(f"Level {ODD[0]} {ODD[2]} {'a b ' * 100_000} is odd. Rename it.")
    assert_tame(str(error), 3001)
    assert str(error).endswith("Rename it.")
    assert str(pickle.loads(pickle.dumps(error))) == str(error)


@pytest.mark.parametrize("name", ODD, ids=range(len(ODD)))
def test_errors_about_names_and_levels(name):
    table = pd.DataFrame({name: ["a", "b"] * 3, "y": np.arange(6.0)})
    fit = mihs.solve(table, "y", categorical=[name])
    for action in (
        lambda: fit.predict(table.assign(**{name: name})),
        lambda: mihs.solve(table, "y"),
        lambda: mihs.solve(table, "absent"),
        lambda: mihs.solve(table.assign(**{name: np.nan}), "y"),
    ):
        with pytest.raises(mihs.InputError) as caught:
            action()
        assert_tame(str(caught.value), 1000)


def test_the_shell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_parquet("t.parquet")
    solve = ["solve", "t.parquet", "--target", "y"]
    for arguments, code in [
        ([*solve, "--categorical", ODD[0]], 0),
        (solve, 2),
        (["solve", f"{ODD[0]}.csv", "--target", "y"], 2),
        (["demo", ODD[0]], 2),
        (["convert", "t.parquet", f"{ODD[0]}.zarr", "--target", ODD[3], "--columns", "y"], 0),
    ]:
        result = CliRunner().invoke(main, arguments, color=True, catch_exceptions=False)
        assert result.exit_code == code, result.output
        assert_tame(result.output)

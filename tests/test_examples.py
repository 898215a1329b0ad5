"""The examples check their own results; the code in the docs runs and prints what they show.

A page's ``python`` blocks run in order, and an ``output`` block is what the one before it prints.
Blocks marked ``py`` or ``text`` need a server or depend on the machine, and are not checked.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pytest
from reference import relative, ridge

import mihs_dask as mihs

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES_WITH_CODE = [page for page in PAGES if "```python" in page.read_text()]


def run(script, folder, *arguments):
    environment = os.environ | {"MPLBACKEND": "Agg"}
    done = subprocess.run(
        [sys.executable, script, *arguments],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "name", ["flights_zarr", "flights_etl", "imaging", "logistic", "nightly", "trends"]
)
def test_example(name, tmp_path):
    quick = ["deblurring", "seismic"] if name == "imaging" else []
    assert run(ROOT / "examples" / f"{name}.py", tmp_path, *quick)
    assert len(list(tmp_path.glob("*.png"))) == (name in ("imaging", "nightly", "trends"))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def links(page):
    return re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page))


def anchors(page):
    """As GitHub makes them of the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES_WITH_CODE, ids=lambda page: page.name)
@pytest.mark.exhaustive
def test_documentation(page, tmp_path):
    code = "".join(blocks(page, "python"))
    # Worker processes import the script again, as they would not a notebook.
    (tmp_path / "page.py").write_text(f"if __name__ == '__main__':\n    exec({code!r})\n")
    printed = " ".join(run(tmp_path / "page.py", tmp_path).split())
    assert printed
    for shown in blocks(page, "output"):
        assert shown.strip() and " ".join(shown.split()) in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for link in links(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    listed = {ROOT / link for link in links(ROOT / "README.md")}
    assert set(ROOT.glob("docs/*.md")) <= listed


def test_each_benchmark_has_its_place_in_the_docs():
    scripts = "".join(script.read_text() for script in ROOT.glob("benchmarks/*.py"))
    tables = re.findall(r'publish\(\s*"(.+?)",\s*"(.+?)"', scripts)
    assert tables
    for page, name in tables:
        text = (ROOT / "docs" / page).read_text()
        assert text.count(f"<!-- {name} -->") == text.count(f"<!-- end of {name} -->") == 1, name


@pytest.mark.exhaustive
def test_each_source_partition_of_the_flights_is_computed_once(tmp_path, client, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    import flights_etl

    flights, planes = flights_etl.table("flights")[::20], flights_etl.table("planes")
    levels = {name: sorted(flights[name].unique()) for name in flights_etl.LEVELS}

    def source(name, frame, count):
        def load(part):
            with open(tmp_path / f"{name}-{part}", "a") as log:
                log.write(".")
            return frame[part::count]

        return dd.from_map(load, range(count), meta=frame[:0])

    X, y = flights_etl.pipeline(source("flights", flights, 5), source("planes", planes, 1), levels)
    fit = mihs.solve(X, y, "gcv", intercept=True, scheduler=client)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["."] * 6 and fit.passes > 1
    A, b = (np.asarray(part.compute(), dtype=float) for part in (X, y))
    assert relative(fit.x, ridge(A, b, fit.lam, intercept=True)[0]) < 1e-7

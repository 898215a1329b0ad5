"""CSV files: their faults, options and limits, and how they are streamed."""

import csv
import gzip
import subprocess
import sys
import zipfile
from collections import Counter

import dask
import dask.array as da
import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pytest
from reference import relative, ridge
from tables import sales

import mihs_dask as mihs
from mihs_dask.data.runtime import table as blocks
from mihs_dask.data.sources.csv import layout as csv_layout
from mihs_dask.data.sources.csv import records as csv_records
from mihs_dask.data.sources.csv import scan as csv_scan
from mihs_dask.data.sources.csv.rows import Parser

TABLE = sales()
ALL = {"columns": ["size", "age"], "categorical": "shop", "weights": "w", "clusters": "firm"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "t.csv"


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(csv_scan, "_PART_BYTES", 3000)
    monkeypatch.setattr(csv_scan, "_PART_BYTES_A_COLUMN", 0)
    monkeypatch.setattr(csv_scan, "_SPAN_BYTES", 7001)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 2000)


def with_notes(path, notes, rows=60, delimiter=","):
    """y = 2x. ``notes`` has the last cell of some lines, by their number."""
    lines = [("x", "y", "note"), *((i, 2 * i, notes.get(i + 2, "n")) for i in range(rows))]
    path.write_text("".join(delimiter.join(map(str, line)) + "\n" for line in lines))
    return path


def assert_all_rows(path, rows=60, **options):
    fit = mihs.solve(path, "y", columns=["x"], **options)
    assert fit.n_rows == rows and fit.x == pytest.approx([2])


@pytest.mark.parametrize("delimiter", ",;")
@pytest.mark.parametrize(
    "notes",
    [
        *({line: '"big'} for line in (2, 12, 2900, 3001)),
        *({12: '"big', 40: later} for later in ('"huge', '"a b"')),
    ],
)
def test_a_quote_that_does_not_close(path, small_parts, notes, delimiter):
    with pytest.raises(mihs.InputError, match=rf"t\.csv: Line {min(notes)} opens a quote"):
        mihs.solve(with_notes(path, notes, 3000, delimiter), "y", columns=["x"])


@pytest.mark.parametrize("note", ['5" disk', '"big" deal', '"a\n1,2,b"', '"a ""b\n"""'])
def test_quotes_that_lose_no_row(path, small_parts, note):
    assert_all_rows(with_notes(path, dict.fromkeys(range(2100, 3000), note), 3000), 3000)


@pytest.mark.parametrize("line", [5, 2500])
@pytest.mark.parametrize(("delimiter", "cell"), [(";", "8.629"), (";", "8,629"), ("\t", "8,629")])
def test_a_mark_that_may_separate_thousands(path, line, delimiter, cell):
    lines = ["x;y", *(f"{i // 4};{i // 4}" for i in range(3000))]
    lines[line - 1] = f"{cell};8629"
    path.write_text("\n".join(lines).replace(";", delimiter))
    with pytest.raises(mihs.InputError, match=f"'{cell}' may have a decimal mark or a thousands"):
        mihs.solve(path, "y")
    assert mihs.solve(path, "y", csv={"decimal": "," if "." in cell else "."}).x == pytest.approx(1)


@pytest.mark.parametrize("cell", ["8.5", "8,5"])
def test_a_decimal_mark_that_comes_late(path, cell):
    path.write_text("x;y\n" + "1;2\n" * 2500 + f"{cell};17\n")
    assert_all_rows(path, 2501)


@pytest.mark.parametrize(
    ("delimiter", "note"),
    [(",", "a|1"), (",", "1;2;3"), (",", "1\t2"), (";", "1,2,3,4"), ("\t", "1;2"), ("|", "a;1")],
)
def test_an_unused_column_with_other_separators(path, delimiter, note):
    with_notes(path, dict.fromkeys(range(62), note), delimiter=delimiter)
    assert_all_rows(path)
    assert_all_rows(path, csv={"header": 1})


@pytest.mark.parametrize("line", [2, 2500])
@pytest.mark.parametrize("piece", ["a", "b,\n"])
def test_an_unused_cell_that_is_long(path, line, piece):
    limit = csv.field_size_limit()
    cell = piece * 200_000 if piece == "a" else f'"{piece * 700_000}"'
    assert_all_rows(with_notes(path, {line: cell}, 3000), 3000)
    assert csv.field_size_limit() == limit


def countries(path, namibia, gap):
    """Each country has its own mean. Five rows have none, and five others no x."""
    rows = [f"1,{g},{y}" for g, y in ((namibia, 1), ('"US"' if '"' in namibia else "US", 2))] * 10
    path.write_text("\n".join(["x,g,y", *rows, *[f"1,{gap},9", "NA,US,9"] * 5]))
    return [1, 2] * 10 + [np.nan] * 10


@pytest.mark.parametrize(
    ("namibia", "gap", "options"),
    [('"NA"', "NA", None), ('"NA"', '""', None), ("NA", "", [""]), ("NA", " ? ", ["?"])],
)
def test_namibia_is_a_level(path, namibia, gap, options):
    expected, given = countries(path, namibia, gap), {"csv": {"na_values": options}}
    fit = mihs.solve(path, "y", categorical="g", missing="drop", **given)
    assert fit.feature_names == ("x", "g[NA]", "g[US]") and fit.n_dropped == 10
    np.testing.assert_allclose(fit.predict(path, **given), expected)
    assert fit.score(path, "y", missing="drop", **given) == pytest.approx(1)
    if "?" not in gap:
        np.testing.assert_allclose(fit.predict(path), expected)


@pytest.mark.parametrize("namibia", ["NA", " NA "])
def test_a_bare_na_is_missing(path, namibia):
    countries(path, namibia, "")
    assert mihs.solve(path, "y", categorical="g", missing="drop").n_dropped == 20


def test_numbers_that_stand_for_gaps(path):
    path.write_text("x,y\n1,2\n-999,5\n-999.0,5\n.,5\n3,6\n")
    assert_all_rows(path, 2, missing="drop", csv={"na_values": [-999, "."]})


def test_booleans_in_two_spellings(tmp_path):
    table = TABLE[["size", "y"]].assign(g=TABLE.day > 2)
    for i, spell in enumerate((str, str.lower, str.upper)):
        part = table[i::3].assign(g=table.g.astype(str).map(spell))
        part.to_csv(tmp_path / f"{i}.csv", index=False)
    for options in ({"categorical": "g"}, {"clusters": "g"}):
        ours, frame = (mihs.solve(t, "y", stats=True, **options) for t in (tmp_path, table))
        assert ours.feature_names == frame.feature_names
        assert relative(ours.stderr, frame.stderr) < 1e-9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("tab", "give a dict"),
        ({"sep": ";"}, "the key 'sep'; its keys are .*'delimiter'"),
        ({"delimiter": ";;"}, r"'delimiter'.*--delimiter.* is ';;'"),
        ({"decimal": ";"}, r"'decimal'.*--decimal"),
        ({"encoding": "hex"}, r"'encoding'.*--encoding"),
        ({"encoding": 8}, "--encoding"),
        ({"header": True}, r"'header'.*--header"),
        ({"header": -1}, "--header"),
        ({"header": 99}, "ends before that line"),
        ({"na_values": {"x": "NA"}}, r"'na_values'.*--na-values"),
    ],
)
def test_options_that_are_refused(path, options, message):
    with pytest.raises(mihs.InputError, match=message):
        mihs.solve(with_notes(path, {}), "y", columns=["x"], csv=options)


def test_all_options_at_once(path):
    path.write_bytes("Größen:\nx:y:ä\n1.000,5:2001:a\n-:1:b\n".encode("cp1252"))
    options = {"delimiter": ":", "decimal": ",", "encoding": "cp1252", "header": 2}
    assert_all_rows(path, 1, missing="drop", csv=options | {"na_values": "-"})


@pytest.mark.parametrize(("before", "start"), [(0, b""), (3000, b""), (3000, b'1,"\n')])
@pytest.mark.quick_cases(1)
def test_an_endless_line_is_refused_early(tmp_path, before, start):
    """Reading to the end of the file would meet its damage."""
    head = gzip.compress(b"x,y\n" * bool(before) + b"1,2\n" * before + start)
    (tmp_path / "t.csv.gz").write_bytes(head + gzip.compress(b"1" * 2**22) * 12 + b"damage")
    with pytest.raises(mihs.InputError, match=rf"Line {before + 1 + bool(before)} .* 16 MiB"):
        mihs.solve(tmp_path / "t.csv.gz", "y")


def test_a_row_of_the_greatest_length(path):
    assert_all_rows(with_notes(path, {3: "a" * (csv_records.MOST_ROW_BYTES - 4)}))


@pytest.mark.parametrize("title", ["", "Title\n"])
def test_too_many_columns(path, title):
    width = csv_layout.MOST_COLUMNS + 1
    path.write_text(title + ",".join(["a"] * width) + "\n" + ",".join(["1"] * width))
    with pytest.raises(mihs.InputError, match=r"250,001 columns, .* at most 250,000"):
        mihs.solve(path, "a")


@pytest.mark.parametrize("suffix", [".gz", ".zip"])
@pytest.mark.parametrize("harm", ["cut", "flipped"])
def test_a_damaged_archive(tmp_path, suffix, harm):
    path = tmp_path / f"t.csv{suffix}"
    pd.concat([TABLE] * 8).to_csv(path, index=False)
    data = bytearray(path.read_bytes())
    data[-3000] ^= harm == "flipped"
    path.write_bytes(data[:-3000] if harm == "cut" else data)
    with pytest.raises(mihs.InputError, match=r"t\.csv"):
        mihs.solve(path, "y", **ALL)


def test_a_row_of_totals(path):
    path.write_text("g,x,y\na,1,2\nb,2,4\nTotal,3,6\n\n")
    with pytest.raises(mihs.InputError, match="last row begins with 'Total'"):
        mihs.solve(path, "y", columns=["x"])
    path.write_text("g,x,y\nsum,1,2\nb,2,4\nsum,3,6\n")
    assert_all_rows(path, 3)


@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz", "t.csv.zip"])
@pytest.mark.exhaustive
def test_every_front_end(tmp_path, small_parts, scheduler, name):
    path, table = tmp_path / name, TABLE.assign(firm=TABLE.firm + '\n"Ltd",\n1,2')
    table.to_csv(path, index=False)
    expected = mihs.solve(table, "y", **ALL)
    fit = mihs.solve(path, "y", scheduler=scheduler, **ALL)
    assert relative(fit.x, expected.x) < 1e-9 and relative(fit.stderr, expected.stderr) < 1e-9
    assert mihs.explain(path, "y", scheduler=scheduler, **ALL).blocks == fit.plan.blocks > 1
    with dask.config.set(scheduler=scheduler):
        later = mihs.delayed_solve(path, "y", columns=["size"]).predict(path)
        assert relative(later, mihs.solve(table, "y", columns=["size"]).predict(table)) < 1e-9
        predicted = fit.predict(path)
        assert isinstance(predicted, da.Array)
        assert relative(predicted.compute(), expected.predict(table)) < 1e-9
        assert fit.score(path, "y") == pytest.approx(expected.score(table, "y"))


@pytest.mark.parametrize(
    "kind", [np.asarray, lambda s: dd.from_pandas(s, 3), lambda s: da.from_array(s.values, 77)]
)
@pytest.mark.quick_cases(1)
def test_beside_other_containers(path, small_parts, scheduler, kind):
    A, weights = TABLE[["size", "age"]], kind(TABLE.w)
    TABLE.to_csv(path, index=False)
    fit = mihs.solve(path, "y", columns=list(A), weights=weights, scheduler=scheduler)
    assert relative(fit.x, mihs.solve(A.values, TABLE.y.values, weights=TABLE.w.values).x) < 1e-9
    TABLE.y.to_csv(path, index=False)
    fit = mihs.solve(dd.from_pandas(A, 4), path, scheduler=scheduler)
    assert relative(fit.x.ravel(), ridge(A.values, TABLE.y.values)[0]) < 1e-8


@pytest.mark.parametrize(
    ("b", "options"),
    [
        ("day", {"family": "poisson", "offset": "w", "categorical": "shop"}),
        ("y", {"lam": mihs.CV(lams=[1, 1e4]), "folds": "year"}),
        ("y", {"weights": "day", "clusters": ["day", "firm"]}),
        ("y", {"columns": ["size", "year"], "clusters": "year"}),
        (["y", "age"], {"missing": "per-target"}),
    ],
)
@pytest.mark.quick_cases(1)
def test_with_other_options(path, small_parts, b, options):
    table, options = TABLE.assign(age=TABLE.age.where(TABLE.w > 1)), {"columns": "size"} | options
    table.to_csv(path, index=False)
    ours, frame = (mihs.solve(t, b, **options) for t in (path, table))
    assert relative(ours.x, frame.x) < 1e-7
    assert "clusters" not in options or relative(ours.stderr, frame.stderr) < 1e-7


def test_a_file_that_only_the_client_has(client):
    with fsspec.open("memory://only-here/t.csv", "w") as file:
        file.write("x,y\n1,2\n2,4\n")
    assert_all_rows("memory://only-here/t.csv", 2, scheduler=client)
    fsspec.filesystem("memory").rm("/only-here", recursive=True)


@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz", "t.csv.zip"])
@pytest.mark.exhaustive
def test_a_file_on_s3_as_it_is_now(s3, small_parts, tmp_path, name):
    url, options = f"s3://bucket/csv/{name}", {"storage_options": s3, "columns": ["size", "age"]}
    for table in (TABLE[:100], TABLE):
        table.to_csv(tmp_path / name, index=False)
        fsspec.filesystem("s3", skip_instance_cache=True, **s3).put(str(tmp_path / name), url)
        fit = mihs.solve(url, "y", **options)
        assert relative(fit.x, ridge(table[["size", "age"]].values, table.y.values)[0]) < 1e-8


def test_a_wide_file_in_the_dual_form(path, small_parts):
    values = np.random.default_rng(0).standard_normal((20, 201))
    pd.DataFrame(values).add_prefix("c").to_csv(path, index=False)
    fit = mihs.solve(path, "c0", 1.0)
    assert relative(fit.x, ridge(values[:, 1:], values[:, 0], 1.0)[0]) < 1e-7


def test_delayed_solve_reads_only_the_first_rows(path):
    later = mihs.delayed_solve(with_notes(path, {2900: '"big'}, 3000), "y", columns=["x"])
    with pytest.raises(mihs.InputError, match="Line 2900"):
        later.compute()


def test_a_pass_parses_each_part_once(path, small_parts, monkeypatch):
    parsed, parse = Counter(), Parser.parse

    def counting(self, data, part, *names):
        parsed[part] += 1
        return parse(self, data, part, *names)

    monkeypatch.setattr(Parser, "parse", counting)
    TABLE.to_csv(path, index=False)
    fit = mihs.solve(path, "y", scheduler="synchronous", cache="none", **ALL)
    assert len(parsed) > 10 and set(parsed.values()) == {fit.passes}


@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz"])
@pytest.mark.parametrize("moment", [1, 25])
def test_a_file_that_is_replaced_during_a_pass(tmp_path, small_parts, monkeypatch, name, moment):
    path, parts, parse = tmp_path / name, [], Parser.parse

    def replacing(self, data, part, *names):
        parts.append(part)
        if len(parts) == moment:
            TABLE[::-1].to_csv(path, index=False)
        return parse(self, data, part, *names)

    monkeypatch.setattr(Parser, "parse", replacing)
    TABLE.to_csv(path, index=False)
    with pytest.raises(mihs.InputError, match=f"{name} has changed"):
        mihs.solve(path, "y", scheduler="synchronous", **ALL)


def test_a_file_that_is_replaced_between_passes(path, scheduler):
    def replace(_):
        TABLE[::-1].to_csv(path, index=False)

    TABLE.to_csv(path, index=False)
    with pytest.raises(mihs.InputError, match=r"t\.csv has changed"):
        mihs.solve(path, "y", callback=replace, cache="none", scheduler=scheduler, **ALL)


def test_an_archive_of_two_files(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.csv.zip", "w") as archive:
        for name in "ab":
            archive.writestr(f"{name}.csv", "x,y\n1,2\n")
    with pytest.raises(mihs.InputError, match="holds 2 files"):
        mihs.solve(tmp_path / "t.csv.zip", "y")


PEAK = """
import re, sys
from pathlib import Path
import mihs_dask as mihs

def resident(field):
    return 1024 * int(re.search(field + r":\\s*(\\d+)", Path("/proc/self/status").read_text())[1])

options = {"columns": ["size", "age"], "categorical": "shop", "weights": "w", "memory": "60MB"}
mihs.solve(sys.argv[1], "y", **options).predict(sys.argv[1]).compute()  # loads the kernels
Path("/proc/self/clear_refs").write_text("5")
before = resident("VmRSS")
print(mihs.solve(sys.argv[2], "y", **options).n_rows, resident("VmHWM") - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.exhaustive
def test_a_compressed_file_larger_than_the_budget(path, tmp_path):
    table = pd.concat([TABLE] * 10).assign(note="a line\nand another " * 20)
    table.to_csv(path, index=False)
    header, rows = path.read_bytes().split(b"\n", 1)
    copies = int(200e6 / len(rows)) + 1
    large = tmp_path / "large.csv.gz"
    large.write_bytes(gzip.compress(header + b"\n") + gzip.compress(rows) * copies)
    count, peak = map(
        int, subprocess.check_output([sys.executable, "-c", PEAK, path, large]).split()
    )
    assert count == copies * len(table) and peak < 60e6

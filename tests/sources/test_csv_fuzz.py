"""The CSV reader against Python's `csv`: the same rows or an error, wherever the parts end."""

import csv
import gzip
import io
import zipfile

import numpy as np
import pytest

import mihs_dask as mihs
from mihs_dask.data.sources.categories import Decoder
from mihs_dask.data.sources.csv import scan as csv_scan
from mihs_dask.data.sources.csv import text as csv_text
from mihs_dask.data.sources.csv.files import CsvFiles
from mihs_dask.data.sources.csv.options import CsvOptions
from mihs_dask.data.sources.listing import list_table
from mihs_dask.data.sources.readers import ReadLog

PIECES = ["a", "b", "é", "語", " ", '"', '""', ",", ";", "\t", "|", "\n", "\r\n", "\r", "\n7,"]
NAMES, CASES = ["x", "g", "note", "y"], 25


def written(rng, delimiter):
    def words():
        return "".join(rng.choice(PIECES, rng.integers(6)))

    text, end = io.StringIO(), str(rng.choice(["\n", "\r\n", "\r"]))
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]).item()
    rows = [[i, words(), words(), int(rng.integers(99)) / 4] for i in range(rng.integers(1, 25))]
    for row in [NAMES, *rows]:
        line = io.StringIO()
        csv.writer(line, delimiter=delimiter, quoting=quoting).writerow(row)
        text.write(line.getvalue().removesuffix("\r\n") + end)
        if rng.random() < 0.2:
            text.write(rng.choice(["", " ", delimiter, 3 * delimiter, '""']) + end)
    return text.getvalue() if rng.random() < 0.7 else text.getvalue().removesuffix(end)


def damaged(rng, text):
    for _ in range(rng.integers(1, 4)):
        i = rng.integers(min(24, len(text) - 1), len(text))
        text = text[:i] + rng.choice(['"', '"', "", "\n", ","]) + text[i + rng.integers(2) :]
    return text


def saved(rng, text, stem):
    encoding = str(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "gb18030"]))
    data, suffix = text.encode(encoding), rng.choice([".csv", ".csv", ".csv.gz", ".csv.zip"])
    path, cut = stem.with_suffix(suffix), rng.integers(len(data))
    if suffix == ".csv.zip":
        with zipfile.ZipFile(path, "w", rng.choice([0, 8, 8, 12]).item()) as archive:
            archive.writestr("t.csv", data)
    elif suffix == ".csv.gz":
        path.write_bytes(gzip.compress(data[:cut]) + gzip.compress(data[cut:]))
    else:
        path.write_bytes(data)
    return path, encoding


def by_python(text, delimiter, blank_rows):
    rows = list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter))[1:]
    filled = [any(cell.strip(f' \t\r\n"{delimiter}') for cell in row) for row in rows]
    rows = [r for r, f in zip(rows, filled, strict=True) if f or (blank_rows and len(r) == 4)]
    labels = [g.strip().replace("\r\n", "\n").replace("\r", "\n") or None for _, g, _, _ in rows]
    return [[float(row[j].strip() or "nan") for j in (0, 3)] for row in rows], labels


def by_reader(rng, path, options, blank_rows):
    files = CsvFiles(list_table(path, None), options)
    reader = files.frame(["x", "g", "y"], ["g"], blank_rows).counted()
    reader.decoder, log, n = Decoder(("x", "g", "y"), (1,)), ReadLog(), reader.shape[0]
    numbers, labels = np.empty((n, 2)), np.empty(n, object)
    for low in rng.permutation(range(0, n, 7)):
        block = reader.read(low, min(n, low + 7), 0, log)
        (factor,) = block.factors
        numbers[low : low + 7] = block.numbers
        texts = [*map(str, factor.labels.to_pylist()), None]
        labels[low : low + 7] = [texts[i] for i in factor.indices]
    return numbers, labels.tolist()


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("is_valid", [True, False])
@pytest.mark.quick_cases(1)
def test_the_same_rows_or_an_error(seed, is_valid, tmp_path, monkeypatch):
    rng, read = np.random.default_rng(seed), 0
    monkeypatch.setattr(csv_scan, "_PART_BYTES_A_COLUMN", 0)
    for name in ("_CHUNK_BYTES", "_PACKED_CHUNK_BYTES", "_BOOKMARK_SPACING"):
        monkeypatch.setattr(csv_text, name, int(rng.integers(5, 60)))
    monkeypatch.setattr(csv_text, "_MOST_BOOKMARKS", 4)
    for case in range(CASES):
        monkeypatch.setattr(csv_scan, "_PART_BYTES", int(rng.integers(1, 120)))
        monkeypatch.setattr(csv_scan, "_SPAN_BYTES", int(rng.integers(20, 300)))
        delimiter, blank_rows = str(rng.choice([*",;\t|"])), bool(rng.integers(2))
        text = written(rng, delimiter)
        text = text if is_valid else damaged(rng, text)
        path, encoding = saved(rng, text, tmp_path / str(case))
        try:
            found = by_reader(rng, path, CsvOptions(encoding, delimiter, 1), blank_rows)
        except mihs.InputError:
            assert not is_valid, text
            continue
        numbers, labels = by_python(text, delimiter, blank_rows)
        np.testing.assert_array_equal(found[0], numbers, repr(text))
        assert found[1] == labels, text
        read += 1
    assert read

"""What a solve fetches of Parquet files on S3."""

import io

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import s3fs

import mihs_dask as mihs
from mihs_dask.data.sources.parquet import fetching

N = 60_000
rng = np.random.default_rng(0)
TABLE = pd.DataFrame(rng.normal(size=(N, 12))).add_prefix("x")
TABLE["shop"] = rng.choice([f"shop {i}" for i in range(30)], N)
TABLE["firm"] = rng.integers(0, 5000, N)
TABLE["y"] = TABLE["x3"] + rng.normal(size=N)
LAYOUTS = {"one group": (1, N), "groups": (1, N // 20), "files": (20, N)}


@pytest.fixture(scope="module", params=LAYOUTS)
def stored(request, s3):
    """The URL, and each file's metadata."""
    (count, group), found = LAYOUTS[request.param], []
    url = f"s3://bucket/fetched {request.param}"
    for i in range(count):
        data = TABLE[i * N // count : (i + 1) * N // count].to_parquet(row_group_size=group)
        s3fs.S3FileSystem(**s3).pipe(f"{url}/{i}.parquet", data)
        found.append(pq.read_metadata(io.BytesIO(data)))
    return url, found


def needed(files, columns):
    places = [TABLE.columns.get_loc(name) for name in columns]
    groups = [file.row_group(i) for file in files for i in range(file.num_row_groups)]
    return sum(group.column(j).total_compressed_size for group in groups for j in places)


def fetched(requests):
    return sum(r.size for r in requests if r.method == "GET" and r.path.endswith(".parquet"))


@pytest.mark.parametrize(
    "options",
    [
        {"columns": ["x3", "x7"]},
        {"columns": [f"x{j}" for j in range(12)], "method": "mihs", "memory": "100MB"},
        {"columns": ["x3"], "categorical": ["shop"], "clusters": "firm", "intercept": True},
        {"columns": ["x3"], "categorical": ["shop"], "clusters": "shop", "missing": "drop"},
    ],
)
@pytest.mark.exhaustive
def test_the_used_columns_are_fetched_once(stored, s3, s3_requests, options):
    url, files = stored
    s3_requests.clear()
    fit = mihs.solve(url, "y", storage_options=s3, **options)
    used = {"y", *options["columns"], *options.get("categorical", ()), options.get("clusters", "y")}
    footers = sum(file.serialized_size + 8 for file in files)
    assert needed(files, used) < fetched(s3_requests) <= needed(files, used) + 1.2 * footers
    expected = mihs.solve(TABLE, "y", **options)
    np.testing.assert_allclose(fit.x, expected.x, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("stored", ["files"], indirect=True)
@pytest.mark.exhaustive
def test_workers_share_small_files_and_keep_their_own(stored, s3, s3_requests, client):
    url, files = stored
    options = {"columns": ["x3"], "categorical": ["shop"], "clusters": "firm", "missing": "drop"}
    s3_requests.clear()

    def folds(dask_worker):
        """Their keys, since the log is of limited length and a count of them need not rise."""
        return {
            e[0] for e in dask_worker.state.log if e[2] == "executing" and "-fold-" in str(e[0])
        }

    before = client.run(folds)
    fit = mihs.solve(url, "y", storage_options=s3, scheduler=client, **options)
    assert all(keys - before[worker] for worker, keys in client.run(folds).items())
    footers = sum(file.serialized_size + 8 for file in files)
    assert fetched(s3_requests) <= 1.2 * (needed(files, ["y", "x3", "shop", "firm"]) + 2 * footers)
    np.testing.assert_allclose(fit.stderr, mihs.solve(TABLE, "y", **options).stderr)


@pytest.mark.parametrize("stored", ["one group"], indirect=True)
def test_large_column_chunks_arrive_in_pieces(stored, s3, s3_requests, monkeypatch):
    monkeypatch.setattr(fetching, "AHEAD_BYTES", 2**18)
    url, files = stored
    s3_requests.clear()
    columns = ["x1", "x2", "x3", "x9"]
    fit = mihs.solve(url, "y", columns=columns, storage_options=s3)
    assert max(request.size for request in s3_requests) <= 2**18
    assert fetched(s3_requests) < 1.02 * needed(files, ["y", *columns])
    np.testing.assert_allclose(fit.x, np.linalg.lstsq(TABLE[columns], TABLE["y"])[0])
    predicted = fit.predict(url, storage_options=s3).compute()
    np.testing.assert_allclose(predicted, TABLE[columns] @ fit.x)

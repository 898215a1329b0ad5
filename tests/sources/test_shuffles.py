"""Rows that a shuffle orders anew each time it runs stay together, or the input is refused."""

import uuid

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from reference import lapack_qr, relative

import mihs_dask as mihs
from mihs_dask.estimators import LinearRegression

rng = np.random.default_rng(0)
LEFT = pd.DataFrame({"key": rng.integers(0, 500, 4000), "a": rng.standard_normal(4000)})
LEFT["y"], LEFT["w"] = 2 * LEFT.a, rng.uniform(1, 2, 4000)
RIGHT = pd.DataFrame({"key": np.arange(500), "z": rng.standard_normal(500)})
PIPELINES = {
    "merge": lambda left: left.merge(dd.from_pandas(RIGHT, npartitions=8), on="key"),
    "sort_values": lambda left: left.sort_values("key"),
    "set_index": lambda left: left.set_index("key"),
}


@pytest.fixture
def running(scheduler):
    """Dask picks its shuffle by the current scheduler: on disk, or peer to peer."""
    if scheduler == "threads":
        yield
    else:
        with dask.config.set(scheduler=scheduler), scheduler.as_current():
            yield


def shuffled(pipeline="merge"):
    return PIPELINES[pipeline](dd.from_pandas(LEFT, npartitions=16))


@pytest.mark.parametrize("pipeline", PIPELINES)
@pytest.mark.exhaustive
def test_separate_runs_are_refused(running, pipeline):
    table = shuffled(pipeline)
    A, b = table[["a"]], table["y"]
    for arguments in [
        {"A": A.values, "b": b.values},
        {"A": A.persist(), "b": b},
        {"A": A, "b": b.values},
        {"A": A, "b": b.compute()},
        {"A": A.compute().to_numpy(), "b": b},
        {"A": A, "b": b, "weights": table["w"].values},
        {"A": np.ones((4000, 4001), bool), "b": b},
    ]:
        with pytest.raises(mihs.InputError, match=r"separate runs of a shuffle.*one table"):
            mihs.solve(**arguments)


@pytest.mark.exhaustive
def test_columns_of_a_merge_that_were_persisted_apart_are_refused(running):
    table = shuffled()
    for b in (table["y"].persist(), table["y"].compute()):
        with pytest.raises(mihs.InputError, match="separate runs of a shuffle"):
            mihs.solve(table[["a"]].persist(), b)


@pytest.mark.exhaustive
def test_every_front_end_refuses(running):
    table, model = shuffled(), LinearRegression().fit(LEFT[["a"]], LEFT.y)
    for call in (
        model.score,
        model.partial_fit,
        LinearRegression().fit,
        lambda A, b: mihs.delayed_solve(A, b).compute(),
    ):
        with pytest.raises(mihs.InputError, match="separate runs of a shuffle"):
            call(table[["a"]].values, table["y"].values)
    assert model.score(table[["a"]], table["y"]) == pytest.approx(1)


@pytest.mark.parametrize("method", ["auto", "mihs"])
@pytest.mark.exhaustive
def test_one_run_is_solved(running, method):
    table = shuffled()
    matrix, kept = table[["a", "y"]].values, table.persist()
    for A, b in [
        (table[["a"]], table["y"]),
        (matrix[:, :1], matrix[:, 1]),
        (kept[["a"]].values, kept["y"].values),
        (kept[["a"]].persist(), kept["y"]),
        (kept[["a"]], kept["y"].compute()),
    ]:
        assert mihs.solve(A, b, method=method).x == pytest.approx([2])


def test_pipelines_that_keep_their_order_are_not_refused(client):
    left = dd.from_pandas(LEFT, npartitions=4)

    def barrier_payoff(part):
        return part

    assert mihs.solve(left[["a"]].map_partitions(barrier_payoff), LEFT.y).x == pytest.approx([2])
    with dask.config.set({"dataframe.shuffle.method": "tasks"}):
        for table in (left.merge(RIGHT, on="key"), PIPELINES["merge"](left)):
            assert mihs.solve(table[["a"]].values, table["y"].values).x == pytest.approx([2])
    A = da.from_array(LEFT[["a", "w"]].to_numpy(), (4000, 1)).rechunk((500, 2), method="p2p")
    assert mihs.solve(A, LEFT.y.to_numpy(), scheduler=client).x == pytest.approx([2, 0])


def reordered_each_run(values, chunk):
    """As after a shuffle, whose barrier marks it, but certain to differ from run to run."""
    barrier = dask.delayed(int)(dask_key_name=f"barrier-{uuid.uuid4().hex}")
    permute = dask.delayed(lambda part, _: np.random.default_rng().permutation(part), pure=False)
    parts = np.split(values, len(values) // chunk)
    return da.concatenate([da.from_delayed(permute(p, barrier), p.shape, float) for p in parts])


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("cache", ["auto", "memory", "disk", "none"])
@pytest.mark.exhaustive
def test_a_cache_that_holds_part_of_the_rows(cache, split, tmp_path):
    values = np.random.default_rng(1).standard_normal((160_000, 41))
    values[:, 1] = values[:, 0] + 1e-5 * values[:, 1]
    matrix = reordered_each_run(values, 8000)
    matrix = matrix.rechunk({0: 3000}) if split else matrix
    options = {"memory": "130MB", "cache": cache, "method": "mihs"}
    options["checkpoint"] = tmp_path / "saved" if cache == "disk" else None
    fit = mihs.solve(matrix[:, :40], matrix[:, 40], **options)
    assert relative(fit.x, lapack_qr(values[:, :40], values[:, 40])) < 1e-7


@pytest.mark.exhaustive
def test_a_matrix_from_a_shuffled_frame_in_little_memory():
    values = np.random.default_rng(2).standard_normal((640_000, 41))
    values[:, 1] = values[:, 0] + 1e-5 * values[:, 1]
    frame = pd.DataFrame(values).rename(columns=str).assign(key=np.arange(len(values)) % 1000)
    table = dd.from_pandas(frame, npartitions=32).shuffle("key").drop(columns="key")
    matrix = table.to_dask_array(lengths=True)
    fit = mihs.solve(matrix[:, :40], matrix[:, 40], memory="300MB")
    assert fit.passes > 1 and relative(fit.x, lapack_qr(values[:, :40], values[:, 40])) < 1e-7


def test_a_wide_shuffled_matrix():
    values = rng.standard_normal((12, 31))
    matrix = reordered_each_run(values, 6)
    A, b = matrix[:, :30], matrix[:, 30]
    assert relative(mihs.solve(A, b).x, np.linalg.lstsq(values[:, :30], values[:, 30])[0]) < 1e-7
    with pytest.raises(mihs.InputError, match="a shuffle does not go with method='dual'"):
        mihs.solve(A, b, method="dual")

"""An offset in `predict` belongs to the rows of A, as it must in `solve`."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mihs_dask as mihs

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(600, 3)), columns=["a", "o", "y"]).assign(
    g=RNG.integers(0, 20, 600)
)


@pytest.fixture(scope="module")
def fit():
    return mihs.solve(TABLE[["a"]].values, TABLE.y.values, offset=TABLE.o.values)


@pytest.mark.parametrize("container", ["pandas", "xarray", "lazy xarray", "parquet"])
def test_its_labels_are_compared(fit, container, tmp_path):
    A, offset = TABLE[["a"]], TABLE.o
    if "xarray" in container:
        A, offset = xr.DataArray(A, dims=("t", "f")), xr.DataArray(offset, dims="t")
        A = A.chunk(t=100) if "lazy" in container else A
    elif container == "parquet":
        A.to_parquet(tmp_path / "t.parquet", index=True)
        A = tmp_path / "t.parquet"
    assert np.allclose(fit.predict(A, offset=offset), TABLE.a * fit.x[0] + TABLE.o)
    with pytest.raises(mihs.InputError, match="do not line up"):
        fit.predict(A, offset=offset[::-1])


def test_it_comes_from_the_same_run_of_a_shuffle(fit):
    shuffled = dd.from_pandas(TABLE, 4).shuffle("g")
    A, offset = (part.to_dask_array(lengths=True) for part in (shuffled[["a"]], shuffled.o))
    with pytest.raises(mihs.InputError, match="separate runs"):
        fit.predict(A, offset=offset)
    both = shuffled[["a", "o"]].to_dask_array(lengths=True)
    predicted = fit.predict(both[:, :1], offset=both[:, 1]).compute()
    assert np.allclose(np.sort(predicted), np.sort(TABLE.a * fit.x[0] + TABLE.o))


def test_rows_of_unknown_number_are_refused(fit):
    lazy = da.from_array(TABLE.values, 100)
    lazy = lazy[lazy[:, 0] > 0]
    with pytest.raises(mihs.InputError, match="unknown number"):
        fit.predict(lazy[:, :1], offset=lazy[:, 1])

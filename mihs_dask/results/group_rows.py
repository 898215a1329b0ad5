"""New rows, each of which takes the coefficients of its own group."""

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from mihs_dask.data.sources import frames
from mihs_dask.data.sources.categories import unseen_error
from mihs_dask.data.sources.csv.reader import with_rows_counted
from mihs_dask.data.sources.factors import split_interactions
from mihs_dask.data.sources.group_ids import GroupedRows, GroupIds
from mihs_dask.data.sources.groups import Groups, title_of
from mihs_dask.data.sources.labels import check_labels, listed
from mihs_dask.data.sources.readers import as_matrix
from mihs_dask.data.sources.source import Source, check_rows
from mihs_dask.data.sources.stores import StorageOptions
from mihs_dask.data.sources.tables import open_ids
from mihs_dask.data.unstable import shuffles_in
from mihs_dask.errors import InputError
from mihs_dask.linalg.matrices.base import Dense, Matrix
from mihs_dask.linalg.protocol import Array
from mihs_dask.results.labels import Labels

_TILE_ENTRIES = 2**20


def given_ids(labels: Labels, by: object, absorb: object) -> object:
    """Whichever of the two arguments the fit has a use for."""
    if by is not None and not labels.by:
        raise InputError("by is given, but the fit has no groups.")
    if absorb is not None and not labels.absorbed:
        raise InputError("absorb is given, but the fit has no effects.")
    return by if absorb is None else split_interactions(absorb)[0]


def ids_to_predict(
    labels: Labels, by: Any, storage_options: StorageOptions
) -> tuple[Labels, Source | None]:
    """The labels name the columns of ids, unless ``by`` holds the ids themselves."""
    labels, name = labels.with_ids(), labels.id_argument
    if by is None:
        return labels, None
    names = [by] if isinstance(by, str) else by
    is_text = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if is_text and len(names) == len(labels.by):
        is_own = sorted(names) == sorted(labels.by)
        return (labels if is_own else replace(labels, by=tuple(names))), None
    ids = open_ids(name, names if is_text else by, storage_options).numeric()
    if ids.width != len(labels.by):
        raise InputError(f"{name} has {ids.width} column(s), and the fit's has {len(labels.by)}.")
    if ids.titles != labels.by and sorted(ids.titles) == sorted(labels.by):
        raise InputError(
            f"{name} has the columns {listed(ids.titles)}. Put them in the order of the fit's: "
            f"{listed(labels.by)}."
        )
    return replace(labels, by=()), ids


def check_pairing(A: Source, ids: Source) -> None:
    both = {"A": A, ids.name: ids}
    graphs = [s.data.__dask_graph__() for s in both.values() if isinstance(s.data, da.Array)]
    if A.shape[0] is None or frames.is_dask_frame(ids.data) or any(map(shuffles_in, graphs)):
        raise InputError(
            f"predict cannot pair {ids.name} with rows of unknown number or order. Make it a "
            f"column of the table, and give its name."
        )
    check_rows(A.shape[0], ids.name, with_rows_counted(ids).shape[0] or len(ids.data.compute()))
    check_labels({name: s.row_labels for name, s in both.items() if s.row_labels})


def all_ids(ids: Source) -> GroupIds:
    ids = with_rows_counted(ids)
    whole = ids.data.read_alone(0, ids.shape[0]) if ids.reader else as_matrix(ids.data.compute())
    return GroupIds.of(whole)


def features_and_ids(block: Matrix, ways: int) -> tuple[Matrix, GroupIds]:
    """An array that is no table has the ids as its last columns."""
    if isinstance(block, GroupedRows):
        return block.features, block.ids
    features, ids = np.hsplit(block.to_array(), [block.shape[1] - ways])
    return Dense(features if features.shape[1] else 0 * ids[:, :1]), GroupIds.of(Dense(ids))


def places_of(groups: Groups, ids: GroupIds, counted: Array | None = None) -> Array:
    """−1 where an id is missing. An unseen group is an error in the ``counted`` rows, or in any."""
    places = groups.places(ids)
    unseen = (places < 0) & ~np.isnan(ids.to_array()).any(axis=1)
    unseen = unseen if counted is None else unseen & counted
    if unseen.any():
        finding = f"by has the group {title_of(ids, int(unseen.argmax()))}"
        raise unseen_error(finding, unseen, may_be_zero=False)
    return places


def in_groups(a: Matrix, x: Array, intercept: Array, places: Array) -> Array:
    """``a·x + intercept``, whose last axes are those of the groups. NaN where a place is −1."""
    out = np.empty((a.shape[0], *x.shape[1:-1]), np.result_type(a.dtype, x))
    step = max(1, _TILE_ENTRIES // x[..., 0].size)
    for rows in (slice(low, low + step) for low in range(0, len(out), step)):
        out[rows] = np.einsum("ij,j...i->i...", a.rows(rows).to_array(), x[..., places[rows]])
    out += np.moveaxis(intercept[..., places], -1, 0)
    out[places < 0] = np.nan
    return out

"""How well a fit predicts the targets of new data."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mihs_dask.errors import InputError, check_choice
from mihs_dask.inference.score import Residuals
from mihs_dask.matrices.block import Block
from mihs_dask.results.record import FitRecord
from mihs_dask.runtime.dataset import Dataset
from mihs_dask.sources import deferred, door
from mihs_dask.sources.categories import Factor, Unencoded
from mihs_dask.sources.labels import match_columns
from mihs_dask.sources.system import open_system
from mihs_dask.sources.tables import Selection


def score(fit: FitRecord, A: Any, b: Any, weights: Any, missing: str, storage_options: Any) -> Any:
    check_choice("missing", missing, ("raise", "drop"))
    labels, A = fit._labels, fit._labels.rows_first(A)
    late = deferred.as_deferred(A, storage_options, whole_table=isinstance(b, str | list))
    table = late or door.open_source("A", A, storage_options)
    by_name = Selection(labels.feature_names, labels.categorical)
    selection = by_name if table.names and labels.feature_names else None
    sources = open_system(table, b, weights, storage_options, selection=selection)
    if labels.encoding is None:
        sources["A"] = labels.features_of(sources["A"])
    elif selection is None:
        raise InputError("The fit has categories, so A must be a table with its columns.")
    x, found = fit.x.reshape(len(fit.x), -1), sources["b"]
    if found.width != x.shape[1]:
        raise InputError(f"b has {found.width} target(s), and the fit has {x.shape[1]}.")
    if found.width > 1:
        sources["b"] = door.take_columns(
            found, match_columns("b", found.names, labels.target_names)
        )
    make = partial(Residuals, x, fit.intercept, missing == "drop")
    with Dataset(sources) as dataset:
        scores = dataset.fold(
            make, partial(_encoded, labels.encoding, missing == "drop")
        ).r_squared()
    return scores if fit.x.ndim > 1 else float(scores[0])


def _encoded(encoding: Any, drop: bool, block: Block) -> Block:
    if encoding is None:
        return block
    table: Any = block.a
    if drop:  # a row that is left out may have a level that the fit has not seen
        gone = ~table.complete_rows() | np.isnan(np.hstack([*block.columns.values()])).any(axis=1)
        factors = [
            Factor(np.where(gone, len(f.labels), f.indices.astype(int)), f.labels)
            for f in table.factors
        ]
        table = Unencoded(table.numbers, factors)
    return replace(block, a=encoding.encode(table))

"""Targets that are labels. Once the classes are known, a block holds each row's place among them.

That place is NaN for a missing label, and −1 for one that is no class.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from mihs_dask.data.sources import door
from mihs_dask.data.sources.categories import (
    Decoder,
    LabelColumn,
    alike,
    as_arrow,
    composed,
    level_places,
)
from mihs_dask.data.sources.frames import Column
from mihs_dask.data.sources.group_ids import GroupIds
from mihs_dask.data.sources.libraries import dd, pa
from mihs_dask.data.sources.lookup import Lookup
from mihs_dask.data.sources.source import Source
from mihs_dask.data.sources.stores import StorageOptions
from mihs_dask.errors import InputError
from mihs_dask.linalg.matrices.base import Dense, Matrix
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.linalg.protocol import Array

Classes = tuple[Any, ...]  # sorted: numbers, truth values or texts
_WHOLE = re.compile(r"0|-?[1-9]\d{0,14}")


class TargetLabels(Decoder):
    """Before the classes are known."""

    def __call__(self, columns: Sequence[Column]) -> Matrix:
        found = LabelColumn.of(self.names[0], columns[0])
        return GroupIds([LabelColumn(found.indices, composed(found.labels))])


def _written(classes: Classes) -> Lookup:
    return Lookup(pa.array([*map(str, classes)], pa.large_string()), alike)


@dataclass(frozen=True, eq=False)
class ClassPlaces(Decoder):
    classes: Classes
    is_worth_caching = True

    def __call__(self, columns: Sequence[Column]) -> Matrix:
        found = LabelColumn.of(self.names[0], columns[0])
        places = level_places(found.labels, _written(self.classes))
        if {*self.classes} == {0, 1}:  # truth values come as text where some are missing
            spelt = _written((0, 1)), _written((False, True))
            places = np.maximum(*(level_places(found.labels, levels) for levels in spelt))
        return Dense(np.append(places, np.nan)[found.indices, None])


def _as_numbers(classes: Classes) -> Array:
    """NaN for a text that is not how a whole number or a truth value is written."""
    truths = {"False": 0.0, "True": 1.0}
    are_plain = (not isinstance(one, str) or _WHOLE.fullmatch(one) for one in classes)
    pairs = zip(classes, are_plain, strict=True)
    return np.array(
        [float(one) if is_plain else truths.get(one, np.nan) for one, is_plain in pairs]
    )


def number_places(classes: Classes, block: Block) -> Block:
    """A transform, for targets that are numbers."""
    if "b" not in block.columns:
        return block
    known = _as_numbers(classes)
    order = np.argsort(known)
    places = order[np.minimum(np.searchsorted(known[order], block.b), len(known) - 1)]
    places = np.where(known[places] == block.b, places, -1.0)
    return block.with_columns(b=np.where(np.isfinite(block.b), places, block.b))


def open_labels(name: str, value: Any, storage_options: StorageOptions) -> Source:
    """Numbers stay as they are; any other column gets the decoder `TargetLabels`."""
    values = getattr(value, "data", value) if door.is_data_array(value) else value
    if isinstance(values, da.Array) and values.dtype.kind in "OUSTMm" and values.ndim == 1:
        if values.dtype.kind == "M":  # pandas has no unit above seconds
            values = values.astype(np.promote_types(values.dtype, "M8[s]"))
        value = dd.from_dask_array(values, name)
    elif isinstance(values, np.ndarray | list | tuple):
        array = values if isinstance(values, np.ndarray) else np.asarray(values)
        if array.dtype.kind in "OUSTMm" and array.shape[1:] in ((), (1,)):
            if array.dtype.kind == "U" and array is not values:
                array = np.array(values, object)  # NumPy would turn a NaN into text
            value = pa.table([as_arrow(name, array.ravel())], [name])
            value = replace(door.take_columns(door.open_source(name, value), 0), title=None)
    source = door.open_source(name, value, storage_options)
    return source if source.refusal is None or source.width > 1 else as_labels(source)


def as_labels(b: Source) -> Source:
    return _decoded(b, TargetLabels(b.titles or (b.name,), (0,)))


def _decoded(b: Source, decoder: Decoder) -> Source:
    return replace(door.with_decoder(b, decoder, 1), shape=b.shape)


def has_text(b: Source) -> bool:
    return isinstance(b.decoder, TargetLabels)


def with_classes(b: Source, classes: Classes) -> Source:
    """Its blocks still need `number_places`, unless it `has_text`."""
    if has_text(b):
        b = _decoded(b, ClassPlaces(b.decoder.names, (0,), classes))
    elif np.isnan(_as_numbers(classes)).all():
        raise InputError("b holds numbers, and the classes of the fit are text.")
    return replace(b, classes=classes)

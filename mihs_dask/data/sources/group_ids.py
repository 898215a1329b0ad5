"""The ids of ``by`` in a block. Unlike levels, they keep their types: floats, times and truth."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mihs_dask.data.sources import frames
from mihs_dask.data.sources.arrow_types import is_number, is_text
from mihs_dask.data.sources.categories import (
    Decoder,
    LabelColumn,
    alike,
    as_arrow,
    canonical,
    composed,
)
from mihs_dask.data.sources.frames import Column
from mihs_dask.data.sources.libraries import pa, pc
from mihs_dask.errors import InputError, printable
from mihs_dask.linalg.matrices.base import Dense, Matrix
from mihs_dask.linalg.protocol import Array

_UNITS = ("s", "ms", "us", "ns")


def _is_moment(kind: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind))


def _typed(name: str, labels: pa.Array) -> pa.Array:
    kind = labels.type
    if pa.types.is_floating(kind) or getattr(kind, "scale", 0) > 0:
        if pa.types.is_decimal(kind):  # Arrow's direct cast does not give the nearest float
            labels = labels.cast(pa.large_string())
        labels = pc.add(labels.cast(pa.float64()), 0.0)  # −0.0 becomes 0.0
        return pc.if_else(pc.is_nan(labels), None, labels)
    if pa.types.is_date(kind):
        return labels.cast(pa.date32())
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind) or pa.types.is_boolean(kind):
        return labels
    return composed(canonical(name, labels))


def id_column(name: str, column: Column) -> LabelColumn:
    """Its labels may repeat, and some may not occur."""
    column = as_arrow(name, column)
    if pa.types.is_integer(column.type):
        return LabelColumn.of(name, column)
    if not pa.types.is_dictionary(column.type):
        column = (column if is_text(column.type) else _typed(name, column)).dictionary_encode()
    labels = _typed(name, column.dictionary)
    indices = column.indices.cast(pa.int64()).fill_null(len(labels)).to_numpy()
    if labels.null_count:
        is_null = np.append(labels.is_null().to_numpy(zero_copy_only=False), True)
        indices = np.where(is_null[indices], len(labels), indices)
    return LabelColumn(indices, labels)


def _common_type(labels: list[pa.Array]) -> pa.DataType | None:
    """That of those that are not text, or None if only text can hold them all."""
    kinds = [part.type for part in labels if not is_text(part.type)]
    if len(set(kinds)) == 1 and kinds[0] not in (pa.int64(), pa.bool_()):
        return kinds[0]
    if all(map(is_number, kinds)):
        floats = [part for part in labels if pa.types.is_floating(part.type)]
        if any(pc.any(pc.not_equal(pc.floor(part), part)).as_py() for part in floats):
            return pa.float64()
        return pa.int64() if len(kinds) == len(labels) else None  # "007" is not 7
    if all(map(pa.types.is_duration, kinds)):
        return pa.duration(max((kind.unit for kind in kinds), key=_UNITS.index))
    if not all(map(_is_moment, kinds)) or len({bool(getattr(k, "tz", None)) for k in kinds}) > 1:
        shown = " and ".join(sorted({printable(kind) for kind in kinds}))
        raise InputError(f"The ids of by are {shown} in different parts. Cast them to one type.")
    stamps = [kind for kind in kinds if pa.types.is_timestamp(kind)]
    return pa.timestamp(max((kind.unit for kind in stamps), key=_UNITS.index), stamps[0].tz)


def _with_finer(kind: pa.DataType) -> list[pa.DataType]:
    """Text beside dates or times may have more digits than their type holds."""
    return [kind, pa.timestamp("ns", getattr(kind, "tz", None))] if _is_moment(kind) else [kind]


def comparable(*labels: pa.Array) -> list[pa.Array]:
    """In one type. Files may hold the same id as an integer, a float, a date or text."""
    filled = [part for part in labels if len(part) > part.null_count]
    kinds = {part.type for part in filled} or {labels[0].type}
    kind = kinds.pop() if len(kinds) == 1 else _common_type(filled)
    for each in () if kind is None else _with_finer(kind):
        with contextlib.suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return [
                part.cast(each) if len(part) > part.null_count else pa.nulls(len(part), each)
                for part in labels
            ]
    if kind is not None and _is_moment(kind):
        raise InputError(
            f"The ids of by are {printable(kind)}, and others cannot be read as that. "
            f"Cast them to one type."
        )
    are_floats = [pa.types.is_floating(part.type) for part in labels]
    pairs = zip(labels, are_floats, strict=True)
    return alike(*(p.cast(pa.large_string()) if f else canonical("by", p) for p, f in pairs))


def joined_columns(columns: Sequence[LabelColumn]) -> LabelColumn:
    """One below the other."""
    labels = comparable(*(column.labels for column in columns))
    *firsts, total = np.cumsum([0, *map(len, labels)])
    indices = [
        np.where(column.indices == len(column.labels), total, first + column.indices)
        for first, column in zip(firsts, columns, strict=True)
    ]
    return LabelColumn(np.concatenate(indices), pa.concat_arrays(labels))


class GroupIds(Matrix):
    """As an array it is NaN where an id is missing, and zero elsewhere."""

    dtype = np.dtype(float)

    def __init__(self, ways: list[LabelColumn]) -> None:
        self.ways, self.shape = ways, (len(ways[0].indices), len(ways))

    @classmethod
    def of(cls, block: Matrix) -> GroupIds:
        """An array that is no table has numbers as its ids."""
        if isinstance(block, GroupIds):
            return block
        return cls([id_column("by", np.ascontiguousarray(way)) for way in block.to_array().T])

    @classmethod
    def stacked(cls, blocks: Sequence[Matrix]) -> GroupIds:
        each_way = zip(*(cls.of(block).ways for block in blocks), strict=True)
        return cls([joined_columns(columns) for columns in each_way])

    def rows(self, index: slice | Array) -> GroupIds:
        return GroupIds([LabelColumn(way.indices[index], way.labels) for way in self.ways])

    def to_array(self) -> Array:
        marks = np.zeros(self.shape)
        for j, way in enumerate(self.ways):
            marks[way.indices == len(way.labels), j] = np.nan
        return marks

    @property
    def nbytes(self) -> int:
        return sum(way.indices.nbytes + way.labels.nbytes for way in self.ways)


class GroupColumns(Decoder):
    def __call__(self, columns: Sequence[Column]) -> Matrix:
        return GroupIds([id_column(*pair) for pair in zip(self.names, columns, strict=True)])


class GroupedRows(Matrix):
    """Rows to predict, with the ids of their groups. It cannot be multiplied."""

    def __init__(self, features: Matrix, ids: GroupIds) -> None:
        self.features, self.ids = features, ids
        self.shape, self.dtype = features.shape, features.dtype


@dataclass(frozen=True, eq=False)
class FeaturesAndGroups(Decoder):
    """The features come first. Those that are categories are at the places ``factors``."""

    features: int = 0
    factors: tuple[int, ...] = ()
    by: tuple[int, ...] = ()
    is_encoded: bool = False  # the fit has an `Encoding`, as a formula of numbers alone does too

    def __call__(self, columns: Sequence[Column]) -> Matrix:
        ids = GroupIds([id_column(self.names[j], columns[j]) for j in self.by])
        features, rows = columns[: self.features], ids.shape[0]
        if self.is_encoded:
            return GroupedRows(Decoder(self.names[: self.features], self.factors)(features), ids)
        numbers = frames.stacked(features, rows) if features else np.zeros((rows, 1))
        return GroupedRows(Dense(numbers), ids)

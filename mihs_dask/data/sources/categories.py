"""From the columns of a table to numbers, categories and ids. Arrow holds the labels."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mihs_dask.data.sources import frames
from mihs_dask.data.sources.arrow_types import is_text
from mihs_dask.data.sources.frames import Column
from mihs_dask.data.sources.libraries import pa, pc, pd
from mihs_dask.data.sources.lookup import Lookup
from mihs_dask.errors import InputError, printable, quoted, require
from mihs_dask.linalg.matrices.base import Dense, Matrix
from mihs_dask.linalg.matrices.coded import MISSING, NO_ENTRY, Coded
from mihs_dask.linalg.matrices.profiles import CodedProfile
from mihs_dask.linalg.protocol import Array


def as_arrow(name: str, column: Column) -> pa.Array:
    """A pandas, Narwhals or Arrow column as one Arrow array."""
    require("pyarrow", "frames", "A column of labels")
    try:
        if frames.is_pandas(column) or isinstance(column, np.ndarray):
            column = pa.array(column, from_pandas=True)
        elif not isinstance(column, pa.Array | pa.ChunkedArray):
            column = column.to_arrow()
    except (pa.ArrowException, OverflowError) as error:
        raise InputError(
            f"Column {quoted(name)} mixes kinds of values, or has huge integers "
            f"({printable(error, 200)}). Cast it to text."
        ) from None
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def canonical(name: str, labels: pa.Array) -> pa.Array:
    """As integers or as text, so that equal labels are equal in every partition."""
    kind = labels.type
    if pa.types.is_floating(kind):
        labels = pc.if_else(pc.is_nan(labels), None, labels)
    if pa.types.is_boolean(kind):
        labels = pc.if_else(labels, "True", "False")
    if pa.types.is_timestamp(kind):  # the same text whatever the unit or zone, and for a date
        labels = labels.cast(pa.timestamp(kind.unit, kind.tz and "UTC"))
    if pa.types.is_duration(kind):
        return labels.cast(pa.duration("ns")).cast(pa.int64())
    if pa.types.is_timestamp(kind) or pa.types.is_time(kind):
        labels = labels.cast(pa.string())
        labels = pc.replace_substring_regex(labels, r"(?:(\.\d*[1-9])|\.)0*(Z?)$", r"\1\2")
        labels = pc.replace_substring_regex(labels, " 00:00:00$", "")
    if getattr(kind, "extension_name", "") in ("pandas.period", "pandas.interval"):
        labels = pa.array(labels.to_pandas().astype("string"), pa.large_string())
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null
    try:
        if pa.types.is_decimal(kind):
            labels = labels.cast(pa.decimal128(38, 0))
        if kind == pa.uint64() or pa.types.is_decimal(kind):
            low, high = (end.as_py() or 0 for end in pc.min_max(labels).values())
            if low < -(2**63) or high >= 2**63:
                return labels.cast(pa.large_string())
        return labels.cast(pa.int64() if any(test(kind) for test in tests) else pa.large_string())
    except pa.ArrowException:
        raise InputError(
            f"Column {quoted(name)} ({printable(kind)}) holds neither text nor whole numbers, so "
            f"it has no levels. Cast it to text, or to floats and use it as a number."
        ) from None


def composed(labels: pa.Array) -> pa.Array:
    """Text in Unicode's form NFC, so that both ways to write an accent are one level."""
    if not is_text(labels.type) or pc.all(pc.string_is_ascii(labels)).as_py() is not False:
        return labels
    # Arrow's own utf8_normalize does not compose in all releases.
    others = pc.invert(pc.string_is_ascii(labels)).fill_null(False)
    texts = [unicodedata.normalize("NFC", text) for text in labels.filter(others).to_pylist()]
    return pc.replace_with_mask(labels, others, pa.array(texts, labels.type))


def alike(*labels: pa.Array) -> list[pa.Array]:
    """Integers beside text are compared as text."""
    mixed = len({part.type for part in labels if len(part)}) > 1
    kind = next((part.type for part in labels if len(part)), pa.int64())
    return [part.cast(pa.large_string() if mixed else kind) for part in labels]


@dataclass
class LabelColumn:
    """One block's categories. A missing one has the index ``len(labels)``."""

    indices: Array
    labels: pa.Array  # some may not occur

    @classmethod
    def of(cls, name: str, column: Column) -> LabelColumn:
        column = as_arrow(name, column)
        if not pa.types.is_dictionary(column.type):
            column = canonical(name, column)
            if column.type == pa.int64() and len(column) > column.null_count:
                low, high = (end.as_py() for end in pc.min_max(column).values())
                if high - low < 4 * len(column) and high < 2**62:  # no need to hash them
                    values = column.fill_null(high + 1) if column.null_count else column
                    return cls(values.to_numpy() - low, pa.array(np.arange(low, high + 1)))
            column = column.dictionary_encode()
        labels, indices = column.dictionary, column.indices
        if (
            pa.types.is_floating(labels.type)
            and pc.any(pc.not_equal(pc.floor(labels), labels)).as_py()
        ):
            labels = pc.if_else(pc.is_nan(labels), None, labels).cast(pa.string())
        labels = canonical(name, labels)
        if indices.null_count:
            indices = indices.cast(pa.int64()).fill_null(len(labels))
        found = indices.to_numpy()
        if labels.null_count:
            is_null = np.append(labels.is_null().to_numpy(zero_copy_only=False), True)
            found = np.where(is_null[found], len(labels), found.astype(np.int64))
        return cls(found, labels)

    def used(self, rows: Array | None = None) -> Array:
        """Which of the labels occur, in these rows."""
        found = np.zeros(len(self.labels) + 1, bool)
        found[self.indices if rows is None else self.indices[rows]] = True
        return found[:-1]


class Unencoded(Matrix):
    """Rows of a table whose factors have labels of their own. It cannot be multiplied."""

    def __init__(self, numbers: Array, factors: list[LabelColumn]) -> None:
        self.numbers, self.factors, self.dtype = numbers, factors, numbers.dtype
        self.shape = len(numbers), numbers.shape[1] + len(factors)

    def complete_rows(self) -> Array:
        complete = ~np.isnan(self.numbers).any(axis=1)
        for factor in self.factors:
            complete &= factor.indices != len(factor.labels)
        return np.asarray(complete)


@dataclass(frozen=True, eq=False)
class Decoder:
    """Makes a block from columns of a table. ``labelled`` are the places of those not numbers."""

    names: tuple[str, ...]
    labelled: tuple[int, ...]
    is_worth_caching = False  # also where the table is in memory

    def __call__(self, columns: Sequence[Column]) -> Matrix:
        return self._unencoded(columns)

    def _unencoded(self, columns: Sequence[Column]) -> Unencoded:
        factors = [LabelColumn.of(self.names[j], columns[j]) for j in self.labelled]
        numeric = [column for j, column in enumerate(columns) if j not in self.labelled]
        return Unencoded(frames.stacked(numeric, len(columns[0])), factors)


@dataclass(frozen=True, eq=False)
class Categories(Decoder):
    """Before the levels are known."""

    ordered: tuple[int, ...] = ()  # places whose dtype gives the order of the levels
    drop_first: bool | None = None


class Ids(Decoder):
    """Each id as 64 bits, in two numbers: an integer itself, or the hash of a text."""

    is_worth_caching = True

    def __call__(self, columns: Sequence[Column]) -> Matrix:
        halves = []
        for name, column in zip(self.names, columns, strict=True):
            factor = LabelColumn.of(name, column)
            keys = np.append(_keys(factor.labels), np.uint64(0))[factor.indices]
            missing = np.where(factor.indices == len(factor.labels), np.nan, 0.0)
            halves += [(keys >> np.uint64(32)) + missing, (keys & np.uint64(2**32 - 1)) + missing]
        return Dense(np.column_stack(halves))


def as_integers(labels: pa.Array) -> tuple[Array, pa.Array]:
    """Which texts are written as an integer would be, and those integers."""
    plain = pc.match_substring_regex(labels, r"^(0|-?[1-9]\d{0,17})$")
    if pc.any(pc.greater(pc.binary_length(labels), 18)).as_py():
        digits = pc.utf8_ltrim(labels, "-")
        longest = pc.match_substring_regex(labels, r"^-?[1-9]\d{18}$")
        plain = pc.or_(plain, pc.and_(longest, pc.less(digits, str(2**63))))
    plain = plain.fill_null(False)
    return plain.to_numpy(zero_copy_only=False), labels.filter(plain).cast("int64")


def _keys(labels: pa.Array) -> Array:
    if str(labels.type) == "int64":
        return np.asarray(labels.fill_null(0).to_numpy().view(np.uint64))
    require("pandas", "frames", "A column of ids")
    keys = pd.util.hash_array(composed(labels).fill_null("").to_numpy(zero_copy_only=False))
    plain, integers = as_integers(labels)  # another partition may hold them as integers
    keys[plain] = _keys(integers)
    for value, text in enumerate(("False", "True")):
        keys[pc.equal(labels, text).fill_null(False).to_numpy(zero_copy_only=False)] = value
    return np.asarray(keys)


def level_places(labels: pa.Array, levels: Lookup) -> Array:
    """Of each label among the levels, or −1. A fit of an earlier release may have any spelling."""
    places = levels.places(labels)
    if (places < 0).any() and (respelt := composed(labels)) is not labels:
        return np.where(places < 0, levels.places(respelt), places)
    return places


def unseen_error(finding: str, rows: Array, may_be_zero: bool = True) -> InputError:
    zero = ", or unseen='zero' to give such levels no effect" if may_be_zero else ""
    return InputError(
        f"{finding}, which the fit has not seen. It lacks the level of {np.count_nonzero(rows)} "
        f"rows, among {len(rows)} read together. Remove them, or in predict pass "
        f"unseen='nan'{zero}."
    )


@dataclass(frozen=True, eq=False, repr=False)
class Encoding(Decoder):
    """Each factor expands in place, with a column for each level after the ``dropped`` first."""

    levels: tuple[pa.Array, ...] = ()
    dropped: tuple[int, ...] = ()  # 0 or 1, for each factor
    skips_rows: bool = False  # the rows that do not count may have other levels

    @cached_property
    def profile(self) -> CodedProfile:
        widths = np.ones(len(self.names), int)
        widths[list(self.labelled)] = np.array([*map(len, self.levels)]) - self.dropped
        ends = np.cumsum(widths).tolist()
        numeric = tuple(end - 1 for j, end in enumerate(ends) if j not in self.labelled)
        factors = tuple(range(ends[j] - int(widths[j]), ends[j]) for j in self.labelled)
        return CodedProfile(len(self.names) / max(1, ends[-1]), numeric, factors)

    @cached_property
    def _lookups(self) -> list[Lookup]:
        return [Lookup(levels, alike) for levels in self.levels]

    def __call__(self, columns: Sequence[Column]) -> Matrix:
        return self.encode(self._unencoded(columns))

    @property
    def width(self) -> int:
        return self.profile.width

    def _places(
        self, j: int, name: str, factor: LabelColumn, ignored: Array | None, unseen: str
    ) -> Array:
        """Among the levels of factor ``j``, for each label and then for a missing one."""
        places = level_places(factor.labels, self._lookups[j])
        if unseen == "raise" and not self.skips_rows and (places < 0).any():
            rows = np.append(places < 0, False)[factor.indices]
            if (rows := rows if ignored is None else rows & ~ignored).any():
                first = factor.labels[int(factor.indices[rows.argmax()])].as_py()
                raise unseen_error(f"Column {quoted(name)} has the level {quoted(first)}", rows)
        others = MISSING if unseen == "nan" else NO_ENTRY
        return np.append(np.where(places < 0, others, places), MISSING).astype(np.int32)

    def encode(
        self, block: Unencoded, ignored: Array | None = None, unseen: str = "raise"
    ) -> Matrix:
        """The ``ignored`` rows may have other levels. ``unseen`` is as in `Fit.predict`."""
        codes = np.empty((len(self.levels), block.shape[0]), np.int32)
        for j, factor in enumerate(block.factors):
            places = self._places(j, self.names[self.labelled[j]], factor, ignored, unseen)
            table = self.profile.factors[j].start + places - self.dropped[j]
            table = np.where(places < self.dropped[j], np.minimum(places, NO_ENTRY), table)
            np.take(table.astype(np.int32), factor.indices, out=codes[j], mode="clip")
        return Coded(self.profile, block.numbers, codes)

    @property
    def titles(self) -> tuple[str, ...]:
        return self.names

    def indicators(self) -> list[tuple[range, bool]]:
        """The columns of each factor, and whether some of its rows have none."""
        return list(zip(self.profile.factors, map(bool, self.dropped), strict=True))

    def column_levels(self) -> dict[str, pa.Array]:
        return {self.names[j]: own for j, own in zip(self.labelled, self.levels, strict=True)}

    def reference_levels(self) -> Iterator[tuple[str, range | None]]:
        """The name of each level without a column, and the columns of its factor's others."""
        for j, own, (columns, lacks) in zip(
            self.labelled, self.levels, self.indicators(), strict=True
        ):
            if lacks:
                yield f"{self.names[j]}[{own[0].as_py()}]", columns

    def spans(self) -> list[range]:
        """The columns that each of the table's columns expands to."""
        numeric, factors = iter(self.profile.numeric), iter(self.profile.factors)
        return [
            next(factors) if j in self.labelled else range(first := next(numeric), first + 1)
            for j in range(len(self.names))
        ]

    def factor_columns(self) -> dict[str, range]:
        names = (self.names[j] for j in self.labelled)
        return dict(zip(names, self.profile.factors, strict=True))

    def feature_names(self) -> tuple[str, ...]:
        names: list[list[str]] = [[name] for name in self.names]
        for j, levels, dropped in zip(self.labelled, self.levels, self.dropped, strict=True):
            shown = levels[dropped:].to_pylist()
            names[j] = [f"{self.names[j]}[{level}]" for level in shown]
        return tuple(name for column in names for name in column)

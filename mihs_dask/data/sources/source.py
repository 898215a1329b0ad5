"""An opened input: values, column names and row labels."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mihs_dask.data.sources.categories import Encoding, Ids
from mihs_dask.data.sources.factors import Terms
from mihs_dask.data.sources.grids import Grid
from mihs_dask.data.sources.groups import Groups
from mihs_dask.data.sources.labels import RowLabels
from mihs_dask.data.sources.readers import Reader
from mihs_dask.errors import InputError
from mihs_dask.linalg.matrices.profiles import Profile


@dataclass(frozen=True)
class Source:
    """What `open_source` returns. Missing entries are NaN in the blocks that it yields."""

    name: str
    data: Any  # a Reader, a Dask array or a Dask frame
    shape: tuple[Any, ...]  # the row count is None where it is unknown
    dtype: np.dtype
    names: tuple[str, ...] | None = None  # of the columns
    profile: Profile = field(default_factory=Profile)  # of the kind of its blocks
    row_labels: RowLabels | None = None  # a Dask frame has them in its partitions
    dims: tuple[str, ...] | None = None  # the names of the axes
    name_dtype: str | None = None  # of the coordinate that the names spell, if numbers or times
    refusal: str | None = None  # why some columns cannot be used; others may still be taken
    categories: dict[str, bool] = field(default_factory=dict)  # as `frames.category_columns`
    decoder: Any = None  # a Decoder, for a table that holds more than numbers
    title: str | None = None  # the column that it is, if it has one axis
    is_stand_in: bool = False  # a column of zeros, in place of no column at all
    grid: Grid | None = None  # the axes that the columns of b stand for
    groups: Groups | None = None  # for `by`: its ids are places among these
    formula: Any = None  # for `b`: the `Formula` that it came from
    classes: tuple[Any, ...] | None = None  # for `b`: its values are places among these
    terms: Terms = ()  # for `absorb`
    factors: Any = None  # its `Factors`, once the levels are known

    @property
    def target_shape(self) -> tuple[int, ...]:
        return tuple(self.grid.shape if self.grid else self.shape[1:])

    @property
    def titles(self) -> tuple[str, ...]:
        """What a message calls its columns."""
        if isinstance(self.decoder, Encoding):
            return self.decoder.titles
        names = self.names or (() if self.title is None else (self.title,))
        copies = 2 if isinstance(self.decoder, Ids) else 1  # an id takes two numbers
        return tuple(name for name in names for _ in range(copies))

    @property
    def ways(self) -> int:
        """How many columns of ids it has."""
        return self.width // (2 if isinstance(self.decoder, Ids) else 1)

    @property
    def id_names(self) -> tuple[str, ...]:
        """Of the columns of `by` or `absorb`."""
        return self.groups.names if self.groups is not None else self.titles or unnamed(self.width)

    @property
    def factor_columns(self) -> tuple[tuple[str, ...], ...]:
        """For `absorb`: the columns of each factor."""
        if self.factors is not None:
            return tuple(levels.names for levels in self.factors.levels)
        return tuple(tuple(self.id_names[j] for j in term) for term in self.terms)

    @property
    def feature_names(self) -> tuple[str, ...] | None:
        """With one for each level of a category."""
        return self.decoder.feature_names() if isinstance(self.decoder, Encoding) else self.names

    @property
    def width(self) -> int:
        return int(self.shape[1]) if len(self.shape) == 2 else 1

    @property
    def names_or_positions(self) -> tuple[str, ...]:
        return self.names or tuple(map(str, range(self.width)))

    @property
    def reader(self) -> Reader | None:
        return self.data if isinstance(self.data, Reader) else None

    @property
    def on_client(self) -> bool:
        """Whether it is an operator or an open file, neither of which can travel to a worker."""
        stored = self.reader and self.reader.chunk_bytes and not self.reader.portable
        return bool(stored) or not self.profile.has_rows

    def numeric(self) -> "Source":
        """Itself, if all its columns hold numbers."""
        if self.refusal is not None:
            raise InputError(f"{self.name} {self.refusal}")
        return self


def unnamed(ways: int) -> tuple[str, ...]:
    """The names for columns of `by` that have none."""
    return ("group",) if ways == 1 else tuple(f"group_{j}" for j in range(ways))


def check_rows(expected: int | None, name: str, found: int | None) -> None:
    if None not in (expected, found) and expected != found:
        raise InputError(f"A has {expected} rows and {name} has {found}; they must be equal.")

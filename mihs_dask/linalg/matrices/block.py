"""A block of rows: a matrix, and the named columns that belong to it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import DTypeLike

from mihs_dask.errors import InputError, quoted
from mihs_dask.linalg.matrices.base import Dense, Matrix
from mihs_dask.linalg.matrices.profiles import TILE_BYTES
from mihs_dask.linalg.protocol import Array


class BadRow(InputError):
    """Its arguments are the row's key (see ``Block.start``), the array's name, the finding, and
    optionally the columns: by position within a task, and by name once it is raised to the user.
    """

    _for_nan = "pass missing='drop' to skip such rows"

    def __str__(self) -> str:
        row, name, finding, *columns = self.args
        names = ", ".join(quoted(column) for column in columns[:10] if isinstance(column, str))
        remedy = self._for_nan if "NaN" in finding else "remove the row"
        place = f"row {row} (counting from 0)" + (f", column {names}" if names else "")
        return f"{name} has {finding} in {place}. Correct it, or {remedy}."


class BadRowOfTargets(BadRow):
    """In one of several targets. Dropping each row in which one is missing may leave none."""

    _for_nan = "pass missing='per-target' to fit each target on the rows where it is present"


@dataclass(frozen=True)
class Block:
    a: Matrix
    columns: dict[str, Array] = field(default_factory=dict)  # such as "b"; each has two axes
    start: int = 0  # key of the first row: its global index where the block sizes are known
    ids: Matrix | None = None  # of each row's group; `screened` leaves them out

    @property
    def rows(self) -> int:
        return int(self.a.shape[0])

    @property
    def b(self) -> Array:
        return self.columns.get("b", np.zeros((self.rows, 0)))

    @property
    def weights(self) -> Array:
        given = self.columns.get("weights")
        return np.ones(self.rows) if given is None else given[:, 0].astype(float, copy=False)

    def take(self, index: slice | Array, start: int = 0) -> "Block":
        columns = {name: values[index] for name, values in self.columns.items()}
        return Block(self.a.rows(index), columns, start, self.ids and self.ids.rows(index))

    def with_columns(self, **columns: Array | None) -> "Block":
        """With these added or replaced, and without those that are None."""
        merged = {**self.columns, **columns}
        kept = {name: values for name, values in merged.items() if values is not None}
        return Block(self.a, kept, self.start, self.ids)

    def tiles(self, least: int = 1, products: int = 0) -> Iterator["Block"]:
        """Parts of at least ``least`` rows that stay in cache, with ``products`` more columns."""
        width = self.a.tile_width() + (products if self.a.profile.has_rows else 0)
        step = max(least, TILE_BYTES // (8 * (width + self.b.shape[1] + 1)))
        count = round(self.rows / step) if width else 1
        if count <= 1:
            yield self
            return
        step = -(-self.rows // count)
        for low in range(0, self.rows, step):
            yield self.take(slice(low, low + step), self.start + low)

    def screened(self, drop: bool) -> tuple["Block", int]:
        """Raise `BadRow`, or zero the rows to drop (keeping their keys) and count them."""
        parts = {"A": self.a} | {name: Dense(values) for name, values in self.columns.items()}
        negative = self.weights < 0
        if all(part.is_finite() for part in parts.values()) and not negative.any():
            return self, 0
        missing = {name: part.rows_where(np.isnan) for name, part in parts.items()}
        faults = [(part.rows_where(np.isinf), name, "an infinity") for name, part in parts.items()]
        faults.append((negative, "weights", "a negative value"))
        if not drop:
            faults += [(rows, name, "a NaN or masked value") for name, rows in missing.items()]
        found = [(self.start + int(at.argmax()), who, what) for at, who, what in faults if at.any()]
        if found:
            key, name, finding = min(found)
            raise BadRow(key, name, finding, *parts[name].bad_columns(key - self.start))
        gone = np.logical_or.reduce(list(missing.values()))
        columns = self.columns | {"weights": self.weights[:, None]}
        columns = {name: np.where(gone[:, None], 0, values) for name, values in columns.items()}
        return Block(self.a.without_rows(gone), columns, self.start), int(gone.sum())

    def standardised(
        self, dtype: DTypeLike, shift_a: Array, shift_b: Array
    ) -> tuple[Matrix, Array, Array]:
        """``√w·(a − shift_a)``, ``√w·(b − shift_b)`` and ``√w``, in working precision."""
        root = np.sqrt(self.weights)
        a = self.a.standardised(dtype, shift_a, root if "weights" in self.columns else None)
        return a, (self.b.astype(dtype) - shift_b) * root[:, None], root

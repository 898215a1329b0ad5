"""The first pass for a ``LinearOperator``, which has products in place of rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from mihs_dask.errors import InputError
from mihs_dask.folds.first_pass import FirstPass
from mihs_dask.kernels.block import Block
from mihs_dask.protocol import Array
from mihs_dask.sketches.sign import SignSketch

_BATCH_BYTES = 2**24


class OperatorPass(FirstPass):
    """Takes the whole operator as one block, and applies it ``min(m, d)`` times (Gram: ``2d``)."""

    def add(self, block: Block) -> None:
        operator, (n, d) = block.a, block.a.shape
        rest, dropped = replace(block, a=np.zeros((n, 0))).screened(self.form.drop)
        if self.form.intercept and rest.weights.any():
            self.shift[d:] = self._near(rest.b, rest.weights)
        _, b, root = rest.standard(self.form.dtype, self.shift[:0], self.shift[d:])
        self.tally(slice(d, None), b, root)
        self.count(rest, dropped)
        if not self.weight:
            return
        batch = max(1, _BATCH_BYTES // (16 * max(n, d)))
        sketch = getattr(self.body, "sketch", None)
        if sketch is not None:
            sketch.add(self.body.side, np.column_stack([b, root]), 0)
        if isinstance(sketch, SignSketch) and sketch.size < d:
            self._by_rows(operator, sketch.matrix(n), root, batch)
        else:
            for j in range(0, d, batch):
                self._by_columns(operator, slice(j, min(d, j + batch)), sketch, b, root)

    def _by_columns(self, operator: Any, where: slice, sketch: Any, b: Array, root: Array) -> None:
        units = np.eye(operator.shape[1], where.stop - where.start, -where.start)
        columns = self._finite(operator.matmat(units))
        if self.form.intercept:
            self.shift[where] = self._near(columns, root**2)
        columns = (columns - self.shift[where]) * root[:, None]
        self.tally(where, columns, root)
        if sketch is None:
            self.body.matrix[:, where] = self._finite(operator.rmatmat(columns * root[:, None]))
            self.body.side[where] = columns.conj().T @ b
        else:
            part = np.zeros((sketch.size, columns.shape[1]), self.form.dtype)
            sketch.add(part, columns, 0)
            self.body.matrix[:, where] = part

    def _by_rows(self, operator: Any, sketch: Any, root: Array, batch: int) -> None:
        matrix, d = self.body.matrix, operator.shape[1]
        for i in range(0, len(matrix), batch):
            mixers = sketch[i : i + batch].toarray().T * root[:, None]
            matrix[i : i + batch] = self._finite(operator.rmatmat(mixers)).conj().T
        self.tally(slice(0, d), matrix, np.zeros(len(matrix)))  # the sketch keeps column norms
        self.sums[:d] = self._finite(operator.rmatmat((root**2)[:, None]))[:, 0].conj()

    def _finite(self, values: Any) -> Array:
        result = np.asarray(values, dtype=self.form.dtype)
        if not np.isfinite(result).all():
            raise InputError("A, a LinearOperator, returned a NaN or an infinity.")
        return result

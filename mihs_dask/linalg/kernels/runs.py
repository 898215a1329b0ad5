"""Rows sorted into runs, one for each group, and absorbed into small triangles."""

import numpy as np

from mihs_dask.linalg.kernels.compiled import strict, vectorised
from mihs_dask.linalg.protocol import Array

_TILE_ROWS = 256
# Beyond the rank of the rows, each column leaves the rounding of the last. Its squares would soon
# have no reciprocal. A column of data has squares of at least 1e-280.
_NEGLIGIBLE = 1e-305


@strict
def sorted_rows(slots: Array, weights: Array, counts: Array) -> tuple[Array, Array]:
    """The rows of positive weight in the order of their slots, and where each slot's run starts.

    A negative slot is left out, and a NaN weight marks a dropped row. The first four ``counts``
    are added up.
    """
    starts = np.zeros(len(counts) + 2, np.int64)
    for i in range(len(slots)):
        if slots[i] >= 0 and weights[i] > 0:
            starts[slots[i] + 2] += 1
            if weights[i] != np.rint(weights[i]):
                counts[slots[i], 3] += 1
        elif slots[i] >= 0:
            counts[slots[i], 0 if weights[i] == 0 else 1] += 1
    for slot in range(len(counts)):
        if starts[slot + 2]:
            counts[slot, 0] += starts[slot + 2]
            counts[slot, 2] += starts[slot + 2]
        starts[slot + 2] += starts[slot + 1]
    order = np.empty(starts[-1], np.int64)
    for i in range(len(slots)):
        if slots[i] >= 0 and weights[i] > 0:
            order[starts[slots[i] + 1]] = i
            starts[slots[i] + 1] += 1
    return order, starts[:-1]


@strict
def shift_runs(
    rows: Array, slots: Array, starts: Array, factor: Array, shift: Array, weight: Array
) -> None:
    """Turn ``rows``, which hold the weights and then each column, into ``√w·[1, row − shift]``.

    A run that outweighs all earlier rows of its slot moves the slot's shift to its own mean.
    """
    for run in range(len(slots)):
        slot, low, high = slots[run], starts[run], starts[run + 1]
        total, heaviest = 0.0, low
        for i in range(low, high):
            total += rows[0, i].real
            heaviest = i if rows[0, i].real > rows[0, heaviest].real else heaviest
        if total > weight[slot]:
            for j in range(1, len(rows)):
                anchor = rows[j, heaviest]  # so that a constant column becomes exactly zero
                excess = 0 * anchor
                for i in range(low, high):
                    excess += rows[0, i].real * (rows[j, i] - anchor)
                mean = anchor + excess / total
                factor[slot, 0, j] += factor[slot, 0, 0] * (shift[slot, j - 1] - mean)
                shift[slot, j - 1] = mean
        weight[slot] += total
        for i in range(low, high):
            rows[0, i] = np.sqrt(rows[0, i].real)
        for j in range(1, len(rows)):
            own = shift[slot, j - 1]
            for i in range(low, high):
                rows[j, i] = rows[0, i].real * (rows[j, i] - own)


@vectorised
def _reflect(T: Array, rest: Array, rows: Array, low: np.uint64, high: np.uint64) -> None:
    for j in range(len(T)):
        squares = 0.0
        for i in range(low, high):
            squares += (rows[j, i].conjugate() * rows[j, i]).real
        if squares < _NEGLIGIBLE:
            continue
        size = abs(T[j, j])
        norm = np.sqrt(size * size + squares)
        phase = T[j, j] / size if size else T[j, j] + 1
        head, gain = phase * (size + norm), 1 / (norm * (norm + size))
        T[j, j] = -phase * norm
        for c in range(j + 1, len(rows)):
            along = head.conjugate() * T[j, c]
            for i in range(low, high):
                along += rows[j, i].conjugate() * rows[c, i]
            along *= gain
            T[j, c] -= along * head
            for i in range(low, high):
                rows[c, i] -= along * rows[j, i]
    for target in range(len(rest)):
        c, squares = len(T) + target, 0.0
        for i in range(low, high):
            squares += (rows[c, i].conjugate() * rows[c, i]).real
        rest[target] += squares


@strict
def absorb_runs(
    factor: Array, rest: Array, rows: Array, slots: Array, starts: Array, longest: int
) -> None:
    """By Householder reflections. Runs of over ``longest`` rows are left out."""
    for run in range(len(slots)):
        end = starts[run + 1]
        if end - starts[run] <= longest:
            for low in range(starts[run], end, _TILE_ROWS):
                # Unsigned indices need no check for a negative one, so the loops vectorise.
                span = np.uint64(low), np.uint64(min(end, low + _TILE_ROWS))
                _reflect(factor[slots[run]], rest[slots[run]], rows, span[0], span[1])


@strict
def triangular_inverses(R: Array) -> Array:
    """Of each upper triangle. A singular one gives NaN."""
    inverses = np.zeros_like(R)
    for g in range(len(R)):
        out = inverses[g]
        for i in range(len(out) - 1, -1, -1):
            out[i, i] = 1
            for j in range(i + 1, len(out)):
                for c in range(j, len(out)):
                    out[i, c] -= R[g, i, j] * out[j, c]
            for c in range(i, len(out)):
                out[i, c] = out[i, c] / R[g, i, i] if R[g, i, i] != 0 else np.nan
    return inverses

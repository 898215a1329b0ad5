"""Kernels for several factors. ``codes`` is (row, factor), and each code is a level of any of them.

An empty array of weights stands for ones. Rows that are sorted by the eliminated factor have
``starts`` in its place: where the rows of each of its levels begin.
"""

import numpy as np

from mihs_dask.linalg.kernels.compiled import strict, vectorised
from mihs_dask.linalg.protocol import Array

# The codes of each other factor. The length of a tuple is compiled in, and unsigned indices need
# no check for wrapping around; together they make a product three times as fast.
Others = tuple[Array, ...]


@strict
def add_level_sums(codes: Array, w: Array, values: Array, out: Array) -> None:
    for i in range(len(codes)):
        weight = w[i] if len(w) else 1.0
        for f in range(codes.shape[1]):
            for j in range(values.shape[1]):
                out[codes[i, f], j] += weight * values[i, j]


@strict
def subtract_effects(codes: Array, order: Array, effects: Array, values: Array) -> None:
    """The factor that carries the mean comes first in ``order``, so that no digit is lost."""
    for i in range(len(codes)):
        for f in order:
            for j in range(values.shape[1]):
                values[i, j] -= effects[codes[i, f], j]


@strict
def add_tally(codes: Array, rows: Array, escapes: Array, gone: Array, out: Array) -> None:
    """For each level, its rows and their escapes, without the rows at a level that is gone."""
    for i in range(len(codes)):
        counts = True
        for f in range(codes.shape[1] if len(gone) else 0):
            counts = counts and not gone[codes[i, f]]
        for f in range(codes.shape[1] if counts else 0):
            out[codes[i, f], 0] += rows[i] if len(rows) else 1.0
            out[codes[i, f], 1] += escapes[i] if len(escapes) else 0.0


@strict
def stays_nested(levels: Array, first: int, keys: Array, seen: Array, known: Array) -> bool:
    """Whether each level still has a single key. Those of new levels are noted in ``known``."""
    for i in range(len(levels)):
        level = levels[i] - first
        if not seen[level]:
            seen[level], known[level] = True, keys[i]
        elif known[level] != keys[i]:
            return False
    return True


@strict
def count_levels(codes: Array, factor: int, first: int, counts: Array) -> None:
    for i in range(len(codes)):
        counts[codes[i, factor] - first] += np.uint64(1)


@strict
def place_rows(
    codes: Array, w: Array, factor: int, span: Array, ends: Array, others: Array, weights: Array
) -> None:
    """A counting sort by that factor. The codes of the others close the gap that it leaves."""
    for i in range(len(codes)):
        level = codes[i, factor] - span[0]
        at = ends[level]
        ends[level] += np.uint64(1)
        for f in range(factor):
            others[f, at] = codes[i, f]
        for f in range(factor + 1, codes.shape[1]):
            others[f - 1, at] = codes[i, f] - (span[1] - span[0])
        if len(weights):
            weights[at] = w[i] if len(w) else 1.0


@strict
def _effects(others: Others, v: Array, i: int) -> float:
    total = v[others[0][i]]
    for f in range(1, len(others)):
        total += v[others[f][i]]
    return total


@vectorised
def add_complement(
    starts: Array, others: Others, w: Array, inverse: Array, v: Array, out: Array
) -> None:
    """The Schur complement times ``v``: each row's effects, less their mean at its level."""
    for level in range(len(inverse)):
        rows, total = range(starts[level], starts[level + 1]), 0.0
        for i in rows:
            total += _effects(others, v, i) * (w[i] if len(w) else 1.0)
        mean = total * inverse[level]
        for i in rows:
            residual = (_effects(others, v, i) - mean) * (w[i] if len(w) else 1.0)
            for f in range(len(others)):
                out[others[f][i]] += residual


@vectorised
def add_cross(starts: Array, others: Others, w: Array, v: Array, out: Array) -> None:
    """The cross-tabulation times ``v``, for each eliminated level."""
    for level in range(len(out)):
        total = 0.0
        for i in range(starts[level], starts[level + 1]):
            total += _effects(others, v, i) * (w[i] if len(w) else 1.0)
        out[level] += total


@strict
def add_transposed(starts: Array, others: Others, w: Array, v: Array, out: Array) -> None:
    for level in range(len(v)):
        for i in range(starts[level], starts[level + 1]):
            for f in range(len(others)):
                out[others[f][i]] += v[level] * (w[i] if len(w) else 1.0)


@strict
def add_diagonal(starts: Array, others: Others, w: Array, inverse: Array, out: Array) -> None:
    """Of the Schur complement."""
    shared = np.zeros(len(out))
    for level in range(len(inverse)):
        for i in range(starts[level], starts[level + 1]):
            for f in range(len(others)):
                shared[others[f][i]] += w[i] if len(w) else 1.0
        for i in range(starts[level], starts[level + 1]):
            for f in range(len(others)):
                other = others[f][i]
                out[other] += shared[other] * (1 - shared[other] * inverse[level])
                shared[other] = 0.0


@strict
def _root(parents: Array, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@strict
def connect(starts: Array, others: Others, parents: Array) -> None:
    """Each level gets the least of its own factor's that eliminated levels connect it with."""
    for level in range(len(starts) - 1):
        for f in range(len(others) if starts[level + 1] > starts[level] else 0):
            root = _root(parents, np.int64(others[f][starts[level]]))
            for i in range(starts[level], starts[level + 1]):
                if parents[others[f][i]] != root:
                    other = _root(parents, np.int64(others[f][i]))
                    parents[max(root, other)] = min(root, other)
                    root = min(root, other)
    for node in range(len(parents)):
        parents[node] = parents[parents[node]]

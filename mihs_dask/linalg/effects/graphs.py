"""Approximate inverses for two factors, whose Hessian is the Laplacian of a graph.

Gao, Kyng and Spielman, "Robust and Practical Solution of Laplacian Equations by Approximate
Elimination".
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import approx_chol
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from mihs_dask.linalg.effects.cells import SortedCells
from mihs_dask.linalg.kernels.threads import side_by_side
from mihs_dask.linalg.protocol import Array

BYTES_PER_EDGE = 200  # of a graph, with its copies and its factor
_MOST_FILL = 40  # the edges that exact elimination may form for each entry of the table
_PIECE_CELLS = 2**19
_SPLIT = 2  # copies of each edge that are sampled; with one, the iteration takes half as long again
_DOMINANCE = 1e-13  # added to the diagonal, so that rounding leaves no row sum negative


@dataclass(frozen=True)
class GraphInverse:
    """It acts on the entries ``places`` of a vector, which are the graph's last nodes."""

    factor: approx_chol.Factor
    places: Array
    signs: Array

    @classmethod
    def of(cls, edges: sp.csr_array, excess: Array, places: Array, signs: Array) -> "GraphInverse":
        """``excess`` is what the diagonal has beyond the weights of a node's edges."""
        diagonal = (edges.sum(axis=1) + excess) * (1 + _DOMINANCE)
        # Holding one node of each component makes the matrix definite, and changes no solution
        # but for a constant.
        count, component = connected_components(edges, directed=False)
        order = np.lexsort((diagonal, component))
        heaviest = order[np.cumsum(np.bincount(component)) - 1]
        held = heaviest[np.bincount(component, excess, count) <= _DOMINANCE * diagonal[heaviest]]
        diagonal[held] = np.where(diagonal[held] > 0, 2 * diagonal[held], 1.0)
        laplacian = sp.csr_array(sp.diags_array(diagonal) - edges)
        config = approx_chol.Config(split=_SPLIT, backend=approx_chol.Backend.Approximate())
        return cls(approx_chol.factorize(laplacian, config), places, signs)

    def add_solution(self, g: Array, out: Array) -> None:
        whole, last = np.zeros(self.factor.shape[0]), slice(-len(self.places), None)
        for column, solution in zip(g.T, out.T, strict=True):
            whole[last] = self.signs * column[self.places]
            solution[self.places] += self.signs * self.factor.solve(whole)[last]


def _bipartite(table: sp.csr_array) -> sp.csr_array:
    return sp.block_array([[None, table], [table.T, None]], format="csr")


class Graphs:
    """Of the factors that remain once the largest is eliminated."""

    def __init__(
        self, cells: SortedCells, spans: Sequence[range], threads: int, most_edges: float
    ) -> None:
        self._cells, self._spans, self._threads = cells, spans, threads
        self._spare_edges = most_edges

    def _fits(self, edges: float) -> bool:
        if edges > self._spare_edges:
            return False
        self._spare_edges -= edges
        return True

    def with_eliminated(
        self, other: int, inverse: Array, ridge_first: Array, ridge: Array
    ) -> GraphInverse | None:
        """For that factor's own block of the Schur complement. None if it exceeds the memory."""
        span = self._spans[other]
        places, signs = np.arange(span.start, span.stop), np.ones(len(span))
        cuts = self._cells.levels_at(np.arange(0, self._cells.count, _PIECE_CELLS))
        pieces = [*itertools.starmap(slice, itertools.pairwise(np.unique([*cuts, len(inverse)])))]

        def eliminated(levels: slice) -> tuple[sp.csr_array, Array] | None:
            table = self._cells.table(other, span, levels)
            fill = np.square(np.diff(table.indptr), dtype=float).sum()
            if fill > _MOST_FILL * table.nnz + _PIECE_CELLS or fill > 4 * self._spare_edges:
                return None
            scaled = sp.diags_array(inverse[levels]) @ table
            return sp.csr_array(table.T) @ scaled, ridge_first[levels] @ scaled

        sums, excess = [sp.csr_array((len(span), len(span)))], ridge[places].copy()
        for i in range(0, len(pieces), self._threads):
            found = side_by_side(eliminated, pieces[i : i + self._threads])
            if sums[0].nnz > 2 * self._spare_edges or any(piece is None for piece in found):
                break
            for cliques, held in filter(None, found):
                sums, excess = [*sums, cliques], excess + held
                while len(sums) > 1 and 2 * sums[-1].nnz >= sums[-2].nnz:  # to add like with like
                    sums.append(sums.pop() + sums.pop())
        else:
            upper = sp.csr_array(sp.triu(sum(sums[1:], sums[0]), 1))
            if self._fits(upper.nnz):
                return GraphInverse.of(upper + upper.T, excess, places, signs)
        # The graph of both factors has no fill.
        if not self._fits(self._cells.count):
            return None
        table = self._cells.table(other, span, slice(0, len(inverse)))
        excess = np.concatenate([ridge_first, ridge[places]])
        return GraphInverse.of(_bipartite(table), excess, places, signs)

    def of_pair(self, pair: tuple[int, int], ridge: Array) -> GraphInverse | None:
        """For two of the remaining factors, as if there were no others."""
        first, second = (self._spans[j] for j in pair)
        if not self._fits(min(self._cells.count, len(first) * len(second))):
            return None
        places = np.r_[first.start : first.stop, second.start : second.stop]
        signs = np.repeat([1.0, -1.0], [len(first), len(second)])
        edges = _bipartite(self._cells.pair_table(pair, self._spans))
        return GraphInverse.of(edges, ridge[places], places, signs)

"""What the methods see of the data: a quadratic, its gradient, and a summary of its Hessian.

A problem is ``(H + lam·P) x = c``, with ``P = LᴴL`` from its penalty. In the primal form
``H = AᴴA`` and ``x`` holds the coefficients; in the dual form ``H = AAᴴ``, ``P = I`` and the
coefficients are ``Aᴴx``. Weights, dropped rows and the intercept are already applied. Vectors are
matrices with one column per target.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
EPS = 2.0**-53
GRADED_RATIO = 1e4  # the ratio of column norms from which the small columns need care of their own
_TILE_ENTRIES = 2**19


@dataclass
class Point:
    """An iterate with the result of one pass there."""

    x: Array
    gradient: Array  # c − Hx: the negative gradient, without the ridge term
    rss: Array  # ‖b − Ax‖² in the primal form, ‖Aᴴx‖² in the dual


@dataclass(frozen=True)
class Request:
    """Which summary the first pass builds."""

    kind: str  # "diagonal", "gram", "qr", "cross" (Aᴴb alone), or the name of a sketch
    size: int = 0
    nonzeros: int = 0
    seed: int = 0
    float32: bool = False  # a real sketch, summed in float32
    # A sketch by slabs takes each `slab_rows` rows to `slab_size` rows, and keeps their triangle.
    slab_rows: int = 0
    slab_size: int = 0

    @property
    def is_triangle(self) -> bool:
        return self.kind == "qr" or self.slab_rows > 0

    @property
    def held_size(self) -> int:
        """The rows of a sketch that the summary holds as they are."""
        return 0 if self.slab_rows else self.size

    @property
    def exact(self) -> bool:
        """Whether the summary differs from the Hessian by rounding alone."""
        return self.kind in ("gram", "qr")


@dataclass(frozen=True)
class EliminatedLevels:
    """The indicators of a large factor. Before centring, their own block is diagonal."""

    columns: range
    weights: Array  # of the rows at each level
    outside: float | None  # that of the rows at none, if there is an intercept


@dataclass
class HessianSummary:
    """The Hessian as ``matrix`` itself (a Gram matrix) or as ``matrixᴴ·matrix``."""

    request: Request
    matrix: Array
    targets: Array | None  # b compressed like the rows of `matrix`
    scale: Array  # column norms; rounding errors are relative to these
    target_scale: Array
    length: int  # how many rows were folded in
    start: Point | None = None  # an iterate whose gradient came with the pass
    levels: "EliminatedLevels | None" = None  # a Gram matrix then lacks their columns
    folded_rows: int = 0  # of a sketch by slabs, of which `matrix` is the triangle

    @property
    def sketch_size(self) -> int:
        return self.folded_rows or len(self.matrix)

    @property
    def dtype(self) -> Any:
        """The working precision."""
        return np.result_type(self.matrix.dtype, float)


class Penalty:
    """``‖Lx‖²``. A subclass sets ``order`` and defines `weigh`; the rest follows from those."""

    order: int  # the number of columns
    is_diagonal = False  # LᴴL is: the penalty has a weight for each column

    def weigh(self, x: Array) -> Array:
        """``LᴴL·x``, for a matrix ``x``."""
        raise NotImplementedError

    @cached_property
    def diagonal(self) -> Array:
        """Of ``LᴴL``."""
        d = self.order
        if self.is_diagonal:
            return self.weigh(np.ones((d, 1)))[:, 0].real
        step = max(1, _TILE_ENTRIES // d)
        parts = (
            self.weigh(np.eye(d, step, -j))[j:].diagonal().real.copy() for j in range(0, d, step)
        )
        return np.concatenate(list(parts))

    @cached_property
    def rows(self) -> Array:
        """A dense matrix of full row rank whose Gram matrix is ``LᴴL``."""
        root = np.sqrt(self.diagonal)
        if self.is_diagonal:
            return np.diag(root)[root > 0]
        scale = np.where(root > 0, root, 1.0)
        values, vectors = np.linalg.eigh(self.weigh(np.diag(1 / scale)) / scale[:, None])
        kept = values > 10 * EPS * self.order**0.5 * values[-1]
        return (vectors[:, kept] * np.sqrt(values[kept])).conj().T * root

    def digest(self) -> list[int | str]:
        """What a checkpoint recognises it by."""
        probe = np.cos(np.arange(self.order))[:, None]
        return [self.order, f"{np.abs(self.weigh(probe))[:, 0] @ (2 + probe[:, 0]):.8e}"]


class Quadratic(Protocol):
    dual: bool
    penalty: Penalty | None  # None is ‖x‖²
    unpenalised: int  # degrees of freedom that were taken out of H

    @property
    def observations(self) -> float:
        """Rows that carry weight, less one for an intercept."""

    def summarise(self, request: Request) -> HessianSummary: ...

    def gradient(self, x: Array) -> Point: ...

    def product(self, v: Array) -> Point:
        """The gradient for a zero right-hand side: ``−Hv`` and ``vᴴHv``."""

    def exclude(self, null: Array) -> Array:
        """Drop the part of ``c`` in these null directions of ``H``; return its squared norm."""


class RowAccess(Quadratic, Protocol):
    """What the methods that sample rows need as well. Only the primal form has it."""

    def noise(self, count: int, seed: int) -> Point:
        """The point at zero for ``count`` targets of random signs; a power of two is best."""

    def summarise_columns(self, columns: Array, kind: str) -> HessianSummary:
        """The exact Hessian of these columns alone, by "gram" or "qr"."""

    def largest_rows(self, count: int) -> tuple[Array, Array, float]: ...

    def project(self, x: Array, count: int, generator: np.random.Generator) -> Array: ...


def dot(u: Array, v: Array) -> Array:
    """Real inner products of matching columns."""
    return np.einsum("ij,ij->j", u.conj(), v).real


def norms(v: Array) -> Array:
    """Column norms, safe from overflow and underflow."""
    if v.ndim == 2 and v.dtype.char in "dD" and len(v) > 4096:  # one sweep in place of four
        squares = dot(v, v)
        if ((squares > 1e-250) & (squares < 1e250)).all():
            return np.sqrt(squares)
    size = np.abs(v)
    peak = size.max(axis=0, initial=0.0)
    return peak * np.linalg.norm(size / np.where(peak > 0, peak, 1.0), axis=0)


def grading(sizes: Array) -> float:
    """The ratio of the largest to the smallest of those sizes that are not zero."""
    return max(1.0, float(sizes.max(initial=0.0) / sizes[sizes > 0].min(initial=np.inf)))


def probes(rows: int, count: int) -> Array:
    """Random columns; a row vector times them keeps about its norm."""
    return np.random.default_rng(0).standard_normal((rows, count)) / count**0.5


def ratio(top: Any, bottom: Any) -> Array:
    """``top / bottom`` for sizes: 0/0 is 0, and anything else over 0 is infinite."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(top == 0, 0.0, np.divide(top, bottom))


def adjoint_times(matrix: Any, v: Array) -> Array:
    """``matrixᴴ·v`` without a conjugated copy of the matrix."""
    return (v.conj().T @ matrix).conj().T

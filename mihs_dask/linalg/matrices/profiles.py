"""What the planner needs to know of each kind of matrix: its abilities and its costs.

Times are for one core of a recent x86 server. Only their ratios decide anything.
"""

from dataclasses import dataclass, replace

from mihs_dask.linalg.protocol import Request

TILE_BYTES = 2**22  # of rows that are worked on together, in cache
SECONDS_PER_FLOP = 1 / 42e9  # in a matrix product
SECONDS_PER_QR_FLOP = 1 / 36e9
SECONDS_PER_STREAMED_NUMBER = 0.65e-9  # that a kernel reads once
SECONDS_PER_SCATTERED_NUMBER = 0.85e-9  # that is added into a sketch
SECONDS_PER_INDEXED_NUMBER = 3e-9
SECONDS_PER_CODED_NUMBER = 2e-9
_MANY_LEVELS = 1000  # from which a factor is eliminated
_GRAM_OVERHEAD_COLUMNS, _QR_OVERHEAD_COLUMNS = 90, 100  # BLAS is slower on narrow matrices
_SECONDS_PER_DCT_NUMBER = 30 * SECONDS_PER_STREAMED_NUMBER
_SWEEPS_PER_RESIDUAL = 10  # the arithmetic on one target's entry in a row
_ROUGH_QR_SHARE = 0.75  # of the time, with half the arithmetic in float32
_INDEX_BYTES = 4
_OPERATOR_PANEL_BYTES = 2**25
_OPERATOR_ROW_ENTRIES = 1000  # an operator is taken to cost as much as a matrix with so many


@dataclass(frozen=True)
class Profile:
    """That of dense rows. Each time is for one row of ``d`` columns and ``k`` targets."""

    density: float = 1.0
    has_rows = True  # they can be read one by one, and split into blocks
    is_compact = False  # a dense copy would be far larger
    _per_entry = SECONDS_PER_STREAMED_NUMBER  # to read a stored entry

    @property
    def has_columns(self) -> bool:
        """Whether blocks of whole columns can be read, as the dual form needs."""
        return True

    @property
    def eliminated(self) -> range:
        """Columns whose own block of the Hessian is diagonal, and too large to factor."""
        return range(0)

    @property
    def has_two_large_factors(self) -> bool:
        return False

    def row_bytes(self, d: int, itemsize: int) -> float:
        return float(d * itemsize)

    def tile_bytes(self, dense_tile: float, block_bytes: float, request: Request) -> float:
        return dense_tile

    def _gram_seconds(self, d: int) -> float:
        return d * (d + _GRAM_OVERHEAD_COLUMNS) * SECONDS_PER_FLOP

    def _scatter_seconds(self, request: Request) -> float:
        return SECONDS_PER_SCATTERED_NUMBER / (1 + request.float32)

    def summary_seconds(self, request: Request, d: int, k: int) -> float:
        filled = d * self.density
        if request.kind == "diagonal":
            return 2 * filled * self._per_entry
        if request.kind == "gram":
            return self._gram_seconds(d) + 2 * filled * (self._per_entry + k * SECONDS_PER_FLOP)
        if request.kind == "qr":
            return 2 * (d + k) * (d + k + _QR_OVERHEAD_COLUMNS) * SECONDS_PER_QR_FLOP
        if request.slab_rows:
            one_slab = replace(request, size=request.slab_size, slab_rows=0)
            absorbing = self.summary_seconds(Request("qr"), d, k) * request.slab_size
            absorbing *= _ROUGH_QR_SHARE
            return self.summary_seconds(one_slab, d, k) + absorbing / request.slab_rows
        dense = {"gaussian": 2 * request.size * SECONDS_PER_FLOP, "ros": _SECONDS_PER_DCT_NUMBER}
        # A new sketch without a cost raises here, so that it is not planned as if it were free.
        to_add = request.nonzeros * self._scatter_seconds(request) or dense[request.kind]
        return filled * self._per_entry + (filled + k) * to_add

    def gradient_seconds(self, d: int, k: int, dual: bool) -> float:
        products = 4 * k * SECONDS_PER_FLOP
        if dual:  # its blocks are transposed and copied
            return d * (3 * self._per_entry + products)
        residuals = _SWEEPS_PER_RESIDUAL * self._per_entry * k
        return d * (self._per_entry + products * (k > 1)) + residuals


class DerivedProfile(Profile):
    """Dense rows that are computed from a table's, so that no column can be read alone."""

    has_columns = False


class SparseProfile(Profile):
    is_compact = True
    _per_entry = SECONDS_PER_INDEXED_NUMBER

    def row_bytes(self, d: int, itemsize: int) -> float:
        return d * self.density * (itemsize + _INDEX_BYTES) + _INDEX_BYTES

    def tile_bytes(self, dense_tile: float, block_bytes: float, request: Request) -> float:
        return dense_tile if request.kind == "qr" else min(10 * TILE_BYTES, 3 * block_bytes)

    def _gram_seconds(self, d: int) -> float:
        return (d * self.density) ** 2 / 2 * self._per_entry

    def _scatter_seconds(self, request: Request) -> float:
        return 2 * self._per_entry

    def gradient_seconds(self, d: int, k: int, dual: bool) -> float:
        residuals = 2 * _SWEEPS_PER_RESIDUAL * SECONDS_PER_STREAMED_NUMBER * k
        fused = k == 1 and not dual
        return d * self.density * self._per_entry * (0.5 if fused else 1 + k / 4) + residuals


class StoredRowsProfile(SparseProfile):
    has_columns = False


@dataclass(frozen=True)
class CodedProfile(SparseProfile):
    """It also says which columns of ``A`` are numbers, and which the levels of each factor."""

    numeric: tuple[int, ...] = ()
    factors: tuple[range, ...] = ()
    eliminates: bool = True
    slopes: tuple[range, ...] = ()  # for each number that goes with levels, its term's columns
    has_columns = False
    _per_entry = SECONDS_PER_CODED_NUMBER

    @property
    def width(self) -> int:
        return len(self.numeric) + sum(map(len, {*self.factors, *self.slopes}))

    @property
    def eliminated(self) -> range:
        largest = max(self.factors, key=len, default=range(0))
        return largest if self.eliminates and len(largest) >= _MANY_LEVELS else range(0)

    @property
    def has_two_large_factors(self) -> bool:
        return sum(len(columns) >= _MANY_LEVELS for columns in self.factors) > 1

    def row_bytes(self, d: int, itemsize: int) -> float:
        numbers = len(self.numeric) + len(self.slopes)
        return numbers * itemsize + (len(self.factors) + len(self.slopes)) * _INDEX_BYTES

    def _gram_seconds(self, d: int) -> float:
        p, f = len(self.numeric), len(self.factors) + len(self.slopes)
        return 2 * p * p * SECONDS_PER_FLOP + f * (p + f) / 2 * self._per_entry

    def gradient_seconds(self, d: int, k: int, dual: bool) -> float:
        return super().gradient_seconds(d, k + 1, dual)


class OperatorProfile(Profile):
    has_rows = False
    is_compact = True

    def row_bytes(self, d: int, itemsize: int) -> float:
        return 0.0

    def tile_bytes(self, dense_tile: float, block_bytes: float, request: Request) -> float:
        return _OPERATOR_PANEL_BYTES

    def summary_seconds(self, request: Request, d: int, k: int) -> float:
        products = 2 * d if request.exact else min(d, request.size or 16)
        return 4 * min(d, _OPERATOR_ROW_ENTRIES) * products * SECONDS_PER_FLOP

    def gradient_seconds(self, d: int, k: int, dual: bool) -> float:
        return super().gradient_seconds(min(d, _OPERATOR_ROW_ENTRIES), k, dual)

"""How long a design takes and how much memory it needs."""

import math
from dataclasses import dataclass

from mihs_dask.data.runtime.executors import Resources
from mihs_dask.data.runtime.splitting import grouped_bytes
from mihs_dask.fitting.planning import krylov_costs
from mihs_dask.fitting.planning.workload import Workload
from mihs_dask.linalg.hessian.cholesky import gram_rounding
from mihs_dask.linalg.kernels.qr import TILE_ROWS
from mihs_dask.linalg.matrices import profiles
from mihs_dask.linalg.matrices.profiles import SECONDS_PER_FLOP, TILE_BYTES
from mihs_dask.linalg.protocol import EPS, Array, Request
from mihs_dask.passes.accumulators.likelihood import ROW_VECTORS
from mihs_dask.solvers.base import Design
from mihs_dask.solvers.l1.least_squares import STRETCH
from mihs_dask.solvers.random_probes import batch, probe_count

SECONDS_PER_SENT_BYTE = 1.5e-9  # between processes
SECONDS_PER_NEW_BYTE = 0.7e-9  # of memory touched for the first time
_SECONDS_PER_MAPPED_BYTE, _SECONDS_PER_DISK_BYTE = 0.15e-9, 1e-9  # of a scratch file
SECONDS_PER_LOCAL_PASS, SECONDS_PER_CLUSTER_PASS = 0.002, 0.015  # for scheduling
REFINABLE = 1e-2  # the error of the normal equations up to which refinement is quick
RUNTIME_BYTES = 12e6  # compiled code, BLAS buffers, the allocator's slack
# Operations, as multiples of the order cubed.
_CHOLESKY_CUBES, _QR_CUBES, _SPECTRUM_CUBES, _BIDIAGONAL_CUBES, _PROBE_CUBES = 0.7, 2, 7, 20, 10
_FLOAT32_GRAM_SHARE = 0.7  # of the time in float64
# Products with the sketch: for the start, in one inner iteration, and in one of AAb_Solver.
_START_PRODUCTS, _INNER_PRODUCTS, _AAB_PRODUCTS = 5, 30, 200
_PRECONDITIONED_PRODUCTS, _FOLDED_MULTIPLE = 3, 2.7  # of the statistical dimension
# Passes of conjugate gradients where nothing is known; sparse columns are seldom much alike.
_KRYLOV_PASSES, _COMPACT_KRYLOV_PASSES, _KRYLOV_SOLVES_A_RULE = 200, 60, 6
_KRYLOV_SWEEPS = 30
_WORKING_SET_PASSES, _WORKING_SET_WORK = 8, 5  # the second is their time, in gradients
_CROWDED_SLAB_PASSES = 2
_ELIMINATION_SWEEPS, _ELIMINATIONS_A_RULE = 12, 70
_INNER_SEARCH_FLOPS = 100  # for each entry of the sketch, in each of those products
_SOLVES_PER_PASS = 4  # sweeps over the factor
# Copies that a step holds: of a tile, of a factor, and of a vector of each length.
_TILE_COPIES, _PRECISE_TILE_COPIES, _FACTOR_COPIES, _STATS_COPIES = 3, 5, 4, 6
_STACKED_COPIES, _FREE_COLUMN_COPIES = 10, 8
_ITERATE_COPIES, _AAB_VECTORS, _SEARCH_VECTORS = 40, 200, 600
_L1_VECTORS, _L1_VECTORS_A_TARGET, _CLASS_VECTORS = 18, 9, 16
_FACTOR_TILE_BYTES = 2**26
_GAUSSIAN_BYTES_PER_ROW = 16 * 256  # of the sketch, for one group's random numbers


@dataclass
class Hints:
    """What is known beyond the shape; None where nothing is."""

    weakest: float | None = None  # the least eigenvalue of the Hessian of unit columns
    error_spread: float = 1.0  # the error in all directions, over that in the weakest
    dof: float | None = None
    guess: Array | None = None  # x, if the first rows fit well


def gram_error(work: Workload, hints: Hints) -> float:
    """The relative error that the normal equations are expected to leave."""
    if hints.weakest is None:
        return 0.0
    return 3 * EPS * gram_rounding(work.length) / hints.weakest if hints.weakest else math.inf


def passes(design: Design, work: Workload, hints: Hints) -> float:
    request, objective = design.request, work.objective
    count = 1.0 + design.dual + 2 * work.settings.precise
    if design.dual and objective.missing != "raise" and work.profile.has_rows:
        count += 1  # finds the incomplete rows
    if design.dual and objective.penalty is not None:
        count += 1 + bool(objective.free_columns)  # these measure the error, and fetch the columns
    if request.kind == "diagonal":
        return _WORKING_SET_PASSES if work.on_sets else _krylov_passes(work, hints)
    if request.exact:
        error = gram_error(work, hints)
        if error * hints.error_spread <= work.settings.tol:
            matrix = objective.penalty is not None and not objective.penalty.is_diagonal
            is_bounded = objective.bounds is not None and not objective.has_l1
            return count + (matrix or is_bounded)  # a pass confirms these
        if request.kind == "qr":
            return count + 1
        return count + math.ceil(math.log(work.settings.tol) / math.log(min(error, 0.1)))
    traits = design.method._traits
    share = min((hints.dof or work.order) / request.size, 0.9)
    rate = share**0.5
    if not traits.momentum:
        rate = 2 * rate / (1 + share)
    iterations = (
        math.log(max(work.settings.tol, 1e-14)) / math.log(rate) + 2 * work.objective.searching
    )
    if request.slab_rows:  # an allowance for slabs whose rows hold directions alone
        iterations += _CROWDED_SLAB_PASSES * (hints.dof or work.order) / request.slab_size
    each = 1 + traits.sketches_again + work.settings.precise
    return count + work.settings.stats + iterations * each


def _krylov_passes(work: Workload, hints: Hints) -> float:
    """A guess unless the first rows were probed. The iteration corrects it."""
    solves = (
        _KRYLOV_SOLVES_A_RULE if work.objective.searching else 1 + (not work.objective.penalised)
    )
    if hints.weakest is None:
        return solves * (_COMPACT_KRYLOV_PASSES if work.profile.is_compact else _KRYLOV_PASSES)
    return 4 + solves * math.log(2 / work.settings.tol) / max(hints.weakest, EPS) ** 0.5


def _client(design: Design, work: Workload, hints: Hints, count: float) -> float:
    """Core-seconds for building the model and for solving with it."""
    request, d, m, flop = design.request, work.order, design.request.size, SECONDS_PER_FLOP
    sweep = profiles.SECONDS_PER_STREAMED_NUMBER + 2 * work.targets * flop  # for each matrix entry
    if request.kind == "diagonal":
        return count * (_KRYLOV_SWEEPS + 2 * work.blocks) * d * work.targets * sweep
    search, (short, long) = _SPECTRUM_CUBES * work.objective.searching, sorted((m, d))
    if request.kind == "gram" and work.profile.eliminated:
        rest = d - len(work.profile.eliminated)
        each = d * rest * (4 * rest * flop + _ELIMINATION_SWEEPS * sweep) + rest**3 * flop
        return each * (_ELIMINATIONS_A_RULE if work.objective.searching else 2)
    if request.exact:
        return d**3 * (_CHOLESKY_CUBES + search + _QR_CUBES * (request.kind == "qr")) * flop
    if request.slab_rows:
        cubes = search + _QR_CUBES / 2 * work.objective.has_ridge
        return d**3 * cubes * flop + (count * _SOLVES_PER_PASS + _START_PRODUCTS) * d * d * sweep
    if design.inner_size:
        product = m * d * (sweep + _INNER_SEARCH_FLOPS * work.objective.searching * flop)
        return m**2 * (design.inner_size + search * m) * flop + count * _INNER_PRODUCTS * product
    if design.preconditioned:
        folded = min(_FOLDED_MULTIPLE * (hints.dof or d), short / 2)
        products = _PRECONDITIONED_PRODUCTS if 2 * (hints.dof or d) < short else _AAB_PRODUCTS
        return (
            2 * folded**2 * flop + (count + _START_PRODUCTS) * products * (m + folded) * sweep
        ) * d
    if design.aab:
        reduction = work.objective.searching * _BIDIAGONAL_CUBES * short**2 * long * flop
        return count * _AAB_PRODUCTS * m * d * sweep + reduction
    each = flop if work.objective.searching else _FLOAT32_GRAM_SHARE * flop
    if m >= d and gram_error(work, hints) > REFINABLE:
        each = _QR_CUBES * profiles.SECONDS_PER_QR_FLOP
    factor = short**2 * long * each + short**3 * (_CHOLESKY_CUBES + search) * flop
    return factor + (count * _SOLVES_PER_PASS * short + _START_PRODUCTS * m) * d * sweep


def hessian_in_passes(request: Request, work: Workload, cached: bool) -> float:
    """What a summary and its factor add to a pass of Newton's method, in such passes."""
    d, read = work.order, work.data_bytes * work.read_seconds * (not cached)
    rest = d - len(work.profile.eliminated)
    factor = rest**2 * (max(request.held_size, d) + _CHOLESKY_CUBES * rest) * SECONDS_PER_FLOP
    gradient = work.length * 2 * work.profile.gradient_seconds(d, 2, False) + SECONDS_PER_LOCAL_PASS
    return (work.length * work.profile.summary_seconds(request, d, 0) + factor) / (gradient + read)


def probe_seconds(order: int) -> float:
    """For the conditioning of the first rows."""
    return _PROBE_CUBES * order**3 * SECONDS_PER_FLOP


def summary_size(design: Design, work: Workload) -> float:
    width = work.order + work.targets + 1
    rest = work.order - len(work.profile.eliminated)
    request = design.request
    rows = width if request.is_triangle else request.size or {"gram": rest}.get(request.kind, 8)
    return float(rows * width * (4 if request.float32 else work.word))


def seconds(
    design: Design,
    work: Workload,
    hints: Hints,
    resources: Resources,
    cache: str,
) -> float:
    cached = cache != "none"
    count, threads = passes(design, work, hints), min(resources.threads, work.blocks)
    complex_factor = (work.word / 8) ** 2
    # How often a summary and its model are built.
    builds = (count + 1) / 2 if design.method._traits.sketches_again else 1
    per_row = builds * work.profile.summary_seconds(design.request, work.order, work.targets)
    gradients = count - builds
    if design.request.kind == "diagonal" and work.on_sets:
        gradients *= _WORKING_SET_WORK * work.targets
    per_row += gradients * work.profile.gradient_seconds(work.order, work.targets, work.dual)
    kernels = work.length * per_row
    reads = work.data_bytes * max(work.read_seconds, work.timed_seconds) * (1 if cached else count)
    if cached and count > 1 and work.read_seconds:
        reads += work.data_bytes * SECONDS_PER_NEW_BYTE
    if cache == "disk":
        in_page_cache = work.data_bytes / resources.machines < work.machine_memory / 2
        each = _SECONDS_PER_MAPPED_BYTE if in_page_cache else _SECONDS_PER_DISK_BYTE
        reads += (count - 1) * work.data_bytes * each
    # Each thread fills a summary of its own, and they are added up in a tree.
    per_byte = 2 * SECONDS_PER_NEW_BYTE + (0 if resources.in_process else SECONDS_PER_SENT_BYTE)
    summaries = summary_size(design, work) * per_byte * (1 + math.log2(threads) / 2)
    client = _client(design, work, hints, count / builds) * complex_factor
    client /= resources.client_cores
    latency = count * (SECONDS_PER_LOCAL_PASS if resources.in_process else SECONDS_PER_CLUSTER_PASS)
    return (kernels * complex_factor + reads) / threads + builds * (summaries + client) + latency


def _vectors(design: Design, work: Workload) -> int:
    """The most that one pass multiplies."""
    if design.request.kind != "diagonal":
        return work.targets
    if work.objective.has_l1:
        return max(work.targets, STRETCH * work.is_reused)
    if work.objective.searching:
        return work.targets + probe_count(work.length, work.order)
    return max(work.targets, batch(work.order))


def _slab_bytes(design: Design, work: Workload) -> float:
    """Beside the triangle: the sketch of one slab, and what absorbs it."""
    size, width = design.request.slab_size, work.order + work.targets + 1
    row = width * work.word
    # No chunk is being decoded while a slab is absorbed.
    passing = max(2 * min(size, 1.25 * TILE_ROWS), width + TILE_ROWS) * row - 2 * work.chunk_bytes
    return (size + width / 2) * row + max(0.0, passing) if size else 0.0


def task_memory(design: Design, work: Workload) -> float:
    """Bytes for each thread that folds."""
    summary, request = summary_size(design, work), design.request
    row = (work.order + work.targets + 1) * work.word
    drawn = request.slab_size or request.size
    least = {"gram": 512, "qr": TILE_ROWS, "ros": 2 * drawn}.get(request.kind, 1)
    tile = min(1.5 * max(TILE_BYTES, least * row), work.block_lines * row)
    tile = work.profile.tile_bytes(tile, work.block_bytes, request)
    if request.kind == "qr":
        summary *= 2
    summary += _slab_bytes(design, work)
    if request.kind == "gaussian":
        summary += drawn * (row + _GAUSSIAN_BYTES_PER_ROW)
    copied = work.dual or work.profile.is_compact or work.settings.precise
    blocks = work.block_bytes * ((not work.resident) + 1.5 * copied) + 2 * work.chunk_bytes
    k = _vectors(design, work)
    vectors = work.block_lines * (4 * k + 2 + 8 * (k > 1)) * work.word
    if request.kind == "diagonal" or work.profile.eliminated:
        vectors += (4 * k + 12) * work.order * work.word
    if not (work.objective.is_gaussian or work.profile.has_rows):  # an operator has no tiles
        vectors += ROW_VECTORS * work.length * max(1, work.classes) * work.word
    vectors += 4 * work.classes * work.order * work.word
    if request.kind == "diagonal" and work.working_bytes:  # its columns are copied from each block
        vectors += work.block_bytes * (2 if work.profile.is_compact else 1)
    if work.lazy:
        # Dask holds the blocks of the next task as well, and results that wait to be merged.
        sent = summary_size(design, work) if request.slab_rows else summary
        group = max(work.block_bytes, grouped_bytes(sent))
        if request.slab_rows:
            group += work.block_bytes * (1 + request.slab_rows / work.block_lines)
        group = min(work.data_bytes, group)
        blocks += 3 * group + sent * math.log2(1 + work.data_bytes / max(group, 1))
    tiles = (_TILE_COPIES + _PRECISE_TILE_COPIES * work.settings.precise) * tile
    return summary + blocks + vectors + tiles


def model_memory(design: Design, work: Workload) -> float:
    """Bytes on the client, for the worst that the data can bring: a deficient rank."""
    summary, d, m = summary_size(design, work), work.order, design.request.held_size
    weighted = work.objective.penalty is not None and not design.dual
    if design.request.kind == "diagonal" and work.objective.has_l1:
        vector = d * max(1, work.classes) * work.word
        kept = (_L1_VECTORS + _L1_VECTORS_A_TARGET * _vectors(design, work)) * vector
        # Conjugate gradients start only once the working set is freed.
        return summary + kept + max(work.working_bytes, _L1_VECTORS * vector)
    if design.request.kind == "diagonal":
        return (
            summary
            + work.working_bytes
            + krylov_costs.model_bytes(design, work, _vectors(design, work))
        )
    if design.request.kind == "gram" and work.profile.eliminated:
        squares = 3 * _FACTOR_COPIES * (d - len(work.profile.eliminated)) ** 2
        vectors = _ITERATE_COPIES * work.targets * d + work.objective.searching * 2**24
        # Nested factors leave a null space whose basis may be as large as the summary.
        copies = 2 + 2 * weighted + 5 * work.settings.stats
        if not work.objective.is_gaussian:  # the last model is kept until the next is built
            copies += 2
        return summary * copies + (squares + vectors) * work.word
    square = float(min(d, m or d) ** 2 * work.word)
    free = work.objective.free_columns
    total = summary
    if design.dual and (work.objective.intercept or free):
        total += 3 * summary + _FREE_COLUMN_COPIES * free * d * work.word
    if design.inner_size:
        total += (3 * design.inner_size + 5 * m) * m * work.word
        total += _SEARCH_VECTORS * work.objective.searching * (d + design.inner_size) * work.word
    elif design.aab and not work.objective.searching:
        total += _AAB_VECTORS * (d + m) * work.word
        total += design.preconditioned * (summary + square / 2 + min(m, d) * d * work.word / 2)
    elif 0 < m < d and work.objective.searching:
        total += 3 * summary + _FACTOR_COPIES * square
    elif 0 < m < d:
        total += summary * (2 if design.request.float32 else 0.5) + 2 * square
    else:
        tile = min(summary, _FACTOR_TILE_BYTES)
        total += (1 + work.objective.searching) * _FACTOR_COPIES * square + tile
    scaled = (
        weighted and work.objective.penalised and (design.aab or design.inner_size or 0 < m < d)
    )
    if scaled:  # a scaled copy of the sketch, and the work on its free columns
        total += summary + _FACTOR_COPIES * free * (m + d) * work.word
    total *= design.method._traits.model_copies
    stacked = (weighted and not scaled) or work.objective.bounds is not None
    if work.objective.has_l1:
        total, stacked = total + _FACTOR_COPIES * square, False
    total += work.working_bytes * bool(work.classes)
    total += (_STATS_COPIES * work.settings.stats + _STACKED_COPIES * stacked) * d * d * work.word
    per_target = _ITERATE_COPIES * d + 4 * m + 3 * work.length * design.dual
    return total + per_target * work.targets * work.word


def peak_memory(design: Design, work: Workload, resources: Resources) -> tuple[float, float]:
    """Of the client and of a worker, without the cache."""
    summary, model = summary_size(design, work), model_memory(design, work)
    model += _CLASS_VECTORS * work.classes * work.order * work.word
    threads = min(-(-resources.threads // resources.processes), work.blocks)
    task = task_memory(design, work)
    if resources.in_process:
        # The first pass ends before the model is built; later passes carry no summary.
        later = task - summary - _slab_bytes(design, work)
        peak = max(threads * task, model + threads * later) + RUNTIME_BYTES
        return peak, peak
    merging = 3 * summary if resources.threads > 2 or work.lazy else summary
    return max(model, 4 * summary) + RUNTIME_BYTES, threads * task + merging + RUNTIME_BYTES

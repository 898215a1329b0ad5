"""How long a design takes and how much memory it needs.

The rates are those of one core of a recent x86 server. Only their ratios decide anything.
"""

import math
from dataclasses import dataclass

from mihs_dask.hessian.cholesky import gram_rounding
from mihs_dask.kernels.block import TILE_BYTES
from mihs_dask.methods.aopt import AOptimalIHS
from mihs_dask.methods.base import Design
from mihs_dask.methods.classic import IHS, DampedIHS
from mihs_dask.passes.executors import Resources
from mihs_dask.passes.runner import grouped_bytes
from mihs_dask.planning.workload import Workload
from mihs_dask.protocol import EPS

FLOP = 1 / 42e9  # seconds for an operation in a matrix product
QR_FLOP = 1 / 36e9
STREAM = 0.65e-9  # for a number that streams through a kernel once
SCATTER = 0.85e-9  # for adding a number into a sketch
SPARSE = 3e-9  # for an indexed access
WIRE = 1.5e-9  # for a byte between processes
FRESH = 0.7e-9  # for a byte of memory touched for the first time
PASS = {True: 0.002, False: 0.015}  # for scheduling a pass in process, and on a cluster
RUNTIME_BYTES = 12e6  # compiled code, BLAS buffers, the allocator's slack


@dataclass
class Hints:
    """What is known beyond the shape; None where nothing is."""

    weakest: float | None = None  # the least eigenvalue of the Hessian of unit columns
    crowding: float = 1.0  # the error in all directions, over that in the weakest
    dof: float | None = None


@dataclass(frozen=True)
class Demand:
    """What the options ask of any design."""

    tol: float
    searching: bool  # for lam
    intercept: bool
    stats: bool
    precise: bool


def gram_error(work: Workload, hints: Hints) -> float:
    """The relative error that the normal equations are expected to leave."""
    if hints.weakest is None:
        return 0.0
    return 3 * EPS * gram_rounding(work.length) / hints.weakest if hints.weakest else math.inf


def passes(design: Design, work: Workload, hints: Hints, demand: Demand) -> float:
    request, count = design.request, 1.0 + design.dual + 2 * demand.precise
    if request.exact:
        error = gram_error(work, hints)
        if error * hints.crowding <= demand.tol:
            return count
        if request.kind == "qr":
            return count + 1
        return count + math.ceil(math.log(demand.tol) / math.log(min(error, 0.1)))
    share = min((hints.dof or work.order) / request.size, 0.9)
    rate = share**0.5
    if isinstance(design.method, DampedIHS | IHS):
        rate = 2 * rate / (1 + share)
    iterations = math.log(max(demand.tol, 1e-14)) / math.log(rate) + 2 * demand.searching
    return count + demand.stats + iterations * (1 + isinstance(design.method, IHS) + demand.precise)


def _first_pass(design: Design, work: Workload) -> float:
    """Seconds for one row."""
    request, d, filled = design.request, work.order, work.filled
    touch = SPARSE if work.sparse else STREAM
    if work.operator:
        return filled * FLOP * 4 * (2 * d if request.exact else min(d, request.size))
    if request.kind == "gram":
        product = filled**2 / 2 * SPARSE if work.sparse else d * (d + 90) * FLOP
        return product + filled * (2 * touch + 2 * work.targets * FLOP)
    if request.kind == "qr":
        return 2 * (d + work.targets) * (d + work.targets + 100) * QR_FLOP
    scatter = 2 * SPARSE if work.sparse else SCATTER / (1 + request.single)
    per_entry = {"gaussian": 2 * request.size * FLOP, "ros": 30 * STREAM}.get(
        request.kind, request.nonzeros * scatter
    )
    return filled * touch + (filled + work.targets) * per_entry


def _gradient_pass(design: Design, work: Workload) -> float:
    k = work.targets
    if work.sparse:
        return work.filled * SPARSE * (1 + k / 4) + 20 * STREAM * k
    if work.dual:
        return work.filled * (3 * STREAM + 4 * k * FLOP)
    return work.filled * (STREAM + 4 * k * FLOP * (k > 1)) + 10 * STREAM * k


def _client(design: Design, work: Workload, hints: Hints, demand: Demand, count: float) -> float:
    """Core-seconds for building the model and for solving with it."""
    request, d, m = design.request, work.order, design.request.size
    sweep = STREAM + 2 * work.targets * FLOP
    search = 7 * demand.searching
    if request.exact:
        return d**3 * (0.7 + search + 2 * (request.kind == "qr")) * FLOP
    if design.inner_size:
        factor = m**2 * (design.inner_size + search * m) * FLOP
        return factor + count * 30 * m * d * (sweep + 100 * demand.searching * FLOP)
    if design.aab:
        return (
            count * 200 * m * d * sweep + demand.searching * 20 * min(m, d) ** 2 * max(m, d) * FLOP
        )
    short, long = sorted((m, d))
    hard = m >= d and gram_error(work, hints) > 1e-2
    each = 2 * QR_FLOP if hard else FLOP if demand.searching else 0.7 * FLOP
    factor = short**2 * long * each + short**3 * (0.5 + search) * FLOP
    return factor + count * 4 * sweep * (short * long if m < d else d * d) + 5 * m * d * sweep


def probe_seconds(order: int) -> float:
    """For the conditioning of the first rows."""
    return 10 * order**3 * FLOP


def summary_size(design: Design, work: Workload) -> float:
    width = work.order + work.targets + 1
    rows = design.request.size or (width if design.request.kind == "qr" else work.order)
    return float(rows * width * (4 if design.request.single else work.word))


def seconds(
    design: Design,
    work: Workload,
    hints: Hints,
    demand: Demand,
    resources: Resources,
    cached: bool,
) -> float:
    count, threads = passes(design, work, hints, demand), min(resources.threads, work.blocks)
    heavier = (work.word / 8) ** 2
    builds = (count + 1) / 2 if isinstance(design.method, IHS) else 1  # of a summary and its model
    per_row = builds * _first_pass(design, work) + (count - builds) * _gradient_pass(design, work)
    kernels = work.length * per_row
    reads = work.data_bytes * work.read_seconds * (1 if cached else count)
    if cached and count > 1 and work.read_seconds:
        reads += work.data_bytes * FRESH
    # Each thread fills a summary of its own, and they are added up in a tree.
    per_byte = 2 * FRESH if resources.in_process else 2 * FRESH + WIRE
    summaries = summary_size(design, work) * per_byte * (1 + math.log2(threads) / 2)
    client = _client(design, work, hints, demand, count / builds) * heavier / resources.client_cores
    latency = count * PASS[resources.in_process]
    return (kernels * heavier + reads) / threads + builds * (summaries + client) + latency


def task_memory(design: Design, work: Workload, demand: Demand) -> float:
    """Bytes for each thread that folds."""
    summary, request = summary_size(design, work), design.request
    row = (work.order + work.targets + 1) * work.word
    least = {"gram": 512, "qr": 1024, "ros": 2 * request.size}.get(request.kind, 1)
    tile = min(1.5 * max(TILE_BYTES, least * row), work.block_lines * row)
    if work.sparse and request.kind != "qr":
        tile = min(10 * TILE_BYTES, 3 * work.block_bytes)
    if work.operator:
        tile = min(2**25, work.length * row)
    if request.kind == "qr":
        summary *= 2
    if request.kind == "gaussian":
        summary = 2 * summary + 16 * 256 * request.size
    copied = work.dual or work.sparse or demand.precise
    blocks = work.block_bytes * ((not work.resident) + 1.5 * copied) + 2 * work.chunk_bytes
    vectors = work.block_lines * (4 * work.targets + 2 + 8 * (work.targets > 1)) * work.word
    if work.lazy:
        # Dask holds the blocks of the next task as well, and results that wait to be merged.
        group = min(work.data_bytes, max(work.block_bytes, grouped_bytes(summary)))
        blocks += 3 * group + summary * math.log2(1 + work.data_bytes / max(group, 1))
    return summary + blocks + vectors + (3 + 5 * demand.precise) * tile


def model_memory(design: Design, work: Workload, demand: Demand) -> float:
    """Bytes on the client, for the worst that the data can bring: a deficient rank."""
    summary, d, m = summary_size(design, work), work.order, design.request.size
    square = float(min(d, m or d) ** 2 * work.word)
    total = summary * (1 + 3 * (design.dual and demand.intercept))
    if design.inner_size:
        total += (3 * design.inner_size + 5 * m) * m * work.word
        total += 600 * demand.searching * (d + design.inner_size) * work.word
    elif design.aab and not demand.searching:
        total += 200 * (d + m) * work.word
    elif 0 < m < d and demand.searching:
        total += 3 * summary + 4 * square
    elif 0 < m < d:
        total += summary * (2 if design.request.single else 0.5) + 2 * square
    else:
        total += (8 if demand.searching else 4) * square + min(summary, 2**26)
    if isinstance(design.method, AOptimalIHS | IHS):
        total *= 3
    if demand.stats:
        total += 6 * d * d * work.word
    return total + (40 * d + 4 * m + 3 * work.length * design.dual) * work.targets * work.word


def peak_memory(
    design: Design, work: Workload, demand: Demand, resources: Resources
) -> tuple[float, float]:
    """Of the client and of a worker, without the cache."""
    summary, model = summary_size(design, work), model_memory(design, work, demand)
    threads = min(-(-resources.threads // resources.processes), work.blocks)
    task = task_memory(design, work, demand)
    if resources.in_process:
        # The first pass ends before the model is built; later passes carry no summary.
        peak = max(threads * task, model + threads * (task - summary)) + RUNTIME_BYTES
        return peak, peak
    merging = 3 * summary if resources.threads > 2 or work.lazy else summary
    return max(model, 4 * summary) + RUNTIME_BYTES, threads * task + merging + RUNTIME_BYTES

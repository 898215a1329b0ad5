"""The first pass, in segments when its progress is to be saved."""

import bisect
import hashlib
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.runtime.tasks import KEY_BITS, Transform
from mihs_dask.errors import log
from mihs_dask.linalg.protocol import Array, Request
from mihs_dask.passes.accumulators.first_pass import Spec
from mihs_dask.passes.accumulators.rows import Digest

_LABELS = {"gram": "Gram matrix", "qr": "QR", "diagonal": "column norms"}
_FINISHED = -1
_DIGEST_ROWS = 16


class SummaryFile(Protocol):
    """Where a first pass is saved. A position is a row, or a block where sizes are unknown."""

    interval: float

    def restore_summary(self, folded: Any, positions: list[int]) -> int | None: ...

    def save_summary(self, folded: Any, position: int) -> None: ...


def summary_bytes(request: Request, form: Spec) -> int:
    width = form.columns + form.targets + 1
    word = 4 if request.float32 else int(np.dtype(form.dtype).itemsize)
    rows = {
        "diagonal": 4,
        "cross": min(form.columns, form.targets),
        "gram": width - len(form.eliminated),
    }.get(request.kind, width)
    return width * (request.held_size or rows) * word


def first_pass(
    dataset: Dataset,
    make: Callable[[], Any],
    transform: Transform | None,
    request: Request,
    form: Spec,
    file: SummaryFile | None,
) -> Any:
    label, table = _LABELS.get(request.kind, "sketch"), dataset.table
    size, slab = summary_bytes(request, form), request.slab_rows
    fold = partial(dataset.fold, make, transform, label=label, result_bytes=size, slab_rows=slab)
    if file is None:
        return fold()
    positions = list(table.bounds or range(table.count + 1))
    positions[-1], total = _FINISHED, make()
    done = file.restore_summary(total, positions) or 0
    if done == table.count:
        return total
    dataset.sizes[-1] = int(total.counts[:2].sum())  # for the row number in an error
    dataset.progress.start(label, table.count - done)
    # Each segment would run a shuffle again.
    length = table.count if table.shuffled else dataset.executor.threads
    if slab and table.bounds:  # each task should have a whole slab
        length *= math.ceil(slab * table.count / table.bounds[-1])
    last_save = time.monotonic()
    while done < table.count:
        stop, began = min(table.count, done + length), time.monotonic()
        if done:
            total.merge(fold(blocks=range(done, stop)))
        else:
            total = fold(blocks=range(stop))
        done, now = stop, time.monotonic()
        if now - began < file.interval / 4:
            length *= 4
        if done == table.count or now - last_save >= file.interval:
            file.save_summary(total, positions[done])
            last_save = time.monotonic()
    dataset.count_pass()
    log.info("pass %d (%s): done in segments", dataset.passes, label)
    return total


def data_digest(dataset: Dataset, extra: bytes = b"") -> str:
    """A hash of some rows at the start, the middle and the end. It reads about three blocks."""
    table, some = dataset.table, np.arange(_DIGEST_ROWS)
    if table.bounds is None:
        blocks = np.unique([0, table.count // 2, table.count - 1])
        return _digest(dataset, np.add.outer(blocks << KEY_BITS, some).ravel(), blocks, extra)
    total = int(table.bounds[-1])
    keys = np.add.outer([0, total // 2, total - _DIGEST_ROWS], some)
    keys = np.unique(np.clip(keys, 0, total - 1))
    blocks = np.unique([bisect.bisect_right(table.bounds, key) - 1 for key in keys])
    return _digest(dataset, keys, blocks, extra)


def first_rows_digest(dataset: Dataset) -> str:
    blocks = np.arange(min(_DIGEST_ROWS, dataset.table.count))
    return _digest(dataset, np.arange(_DIGEST_ROWS), blocks, b"")


def _digest(dataset: Dataset, keys: Array, blocks: Array, extra: bytes) -> str:
    hashes = dataset.fold(
        partial(Digest, keys.tolist()), label="digest", blocks=blocks.tolist()
    ).hashes
    return hashlib.sha256(b"".join(hashes[key] for key in sorted(hashes)) + extra).hexdigest()

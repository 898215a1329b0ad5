"""The first pass, in segments when its progress is to be saved."""

import time
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from mihs_dask.folds.first_pass import Form
from mihs_dask.passes.runner import Runner
from mihs_dask.protocol import Request

_LABELS = {"gram": "Gram matrix", "qr": "QR"}
FINISHED = -1


class Journal(Protocol):
    """Where a first pass is saved. ``position`` is a row, or a block where sizes are unknown."""

    interval: float

    def restore_summary(self, folded: Any, positions: list[int]) -> int | None: ...

    def save_summary(self, folded: Any, position: int) -> None: ...


def summary_bytes(request: Request, form: Form) -> int:
    width = form.columns + form.targets + 1
    word = 4 if request.single else int(np.dtype(form.dtype).itemsize)
    return width * (request.size or width) * word


def first_pass(
    runner: Runner, make: Callable[[], Any], request: Request, size: int, journal: Journal | None
) -> Any:
    label, table = _LABELS.get(request.kind, "sketch"), runner.table
    if journal is None:
        return runner.sweep(label, make, size)
    positions = list(range(table.count + 1)) if table.bounds is None else table.bounds.tolist()
    positions[-1] = FINISHED
    total = make()
    done = journal.restore_summary(total, positions) or 0
    if done == table.count:
        return total
    runner.sizes[-1] = int(total.counts[:2].sum())  # for the row number in an error
    total = total if done else None
    runner.progress.start(label, table.count - done)
    length, last_save = runner.executor.resources.threads, time.monotonic()
    if table.shuffled:  # each segment would run the shuffle again
        length = table.count
    while done < table.count:
        stop, began = min(table.count, done + length), time.monotonic()
        part = runner.fold(make, range(done, stop), size).value
        if total is None:
            total = part
        else:
            total.merge(part)
        del part
        done, now = stop, time.monotonic()
        if now - began < journal.interval / 4:
            length *= 4
        if done == table.count or now - last_save >= journal.interval:
            journal.save_summary(total, positions[done])
            last_save = time.monotonic()
    runner.end_pass()
    return total

"""From opened arrays to a problem that the methods can work on."""

import contextlib
import hashlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import dask
import dask.threaded
import numpy as np

from mihs_dask.errors import InputError
from mihs_dask.folds.digest import Digest, hash_values
from mihs_dask.folds.first_pass import Form
from mihs_dask.kernels.block import Block, dense
from mihs_dask.passes.cache import CachePolicy
from mihs_dask.passes.dual import ColumnProblem
from mihs_dask.passes.executors import Executor, Local
from mihs_dask.passes.primal import RowProblem
from mihs_dask.passes.progress import Progress
from mihs_dask.passes.runner import Runner
from mihs_dask.passes.tasks import KEY_BITS, Misaligned
from mihs_dask.protocol import Array
from mihs_dask.sources.operands import Operand, check_rows, reader_of
from mihs_dask.sources.readers import ArrayReader
from mihs_dask.sources.table import Compute, build_table, gather

_DIGEST_ROWS = 16
Result = TypeVar("Result")


def executor_for(A: Operand, chosen: Executor) -> Executor:
    """An operator or an open file is used where it was made: it may not survive pickling."""
    if A.is_operator:  # it may use Dask, or threads of its own
        return Local(dask.get, None)
    stays = A.on_client and not chosen.resources.in_process
    return Local(dask.threaded.get, None) if stays else chosen


def aligned(work: Callable[[bool], Result]) -> Result:
    """Run ``work(pair_blocks)``: first pairing blocks of unknown length, then counting them."""
    for pair_blocks in (True, False):
        with contextlib.suppress(Misaligned):
            return work(pair_blocks)
    raise InputError(
        "The blocks of A, b or the weights do not have the lengths that their Dask arrays declare. "
        "Check the chunks given to map_blocks or from_delayed."
    )


def open_problem(
    stack: contextlib.ExitStack,
    operands: dict[str, Operand],
    executor: Executor,
    compute: Compute,
    progress: Progress,
    policy: CachePolicy,
    *,
    dual: bool,
    most_bytes: float,
    pair_blocks: bool,
    intercept: bool,
    drop: bool,
    guess: Array | None,
    repeats: bool,
) -> RowProblem | ColumnProblem:
    """``stack`` is given the job of releasing the caches."""
    A, b = operands["A"], operands["b"]
    dtype = np.dtype(complex if "c" in (A.dtype.kind, b.dtype.kind) else float)
    form = block_form = Form(A.width, b.width, dtype, intercept, drop)
    sides = {}
    elsewhere = compute != executor.compute and any(reader_of(v) is None for v in operands.values())
    if dual or A.is_operator or elsewhere:
        for name, values in gather(operands, compute).items():
            sides[name] = dense(values)
            check_rows(A.shape[0], name, len(sides[name]))
        held = {
            name: Operand(name, ArrayReader(v, v.dtype), v.shape, v.dtype)
            for name, v in sides.items()
        }
        operands = {"A": A} if dual else operands | held
    if dual:
        block_form = replace(form, columns=A.shape[0], targets=0)
    local = executor.resources.in_process
    table = build_table(operands, int(dual), most_bytes, local, compute, pair_blocks)
    runner = stack.enter_context(contextlib.closing(Runner(table, block_form, executor, progress)))
    runner.policy = policy
    if not dual:
        return RowProblem(runner, A, guess, repeats)
    w = sides["weights"][:, 0] if "weights" in sides else None
    return ColumnProblem(
        runner, A, form, Block(np.zeros((A.shape[0], 0)), sides["b"], w, 0), repeats
    )


def data_digest(problem: RowProblem | ColumnProblem) -> str:
    """A hash of some rows at the start, the middle and the end. It reads about three blocks."""
    runner, table, some = problem.runner, problem.runner.table, np.arange(_DIGEST_ROWS)
    if table.bounds is None:
        blocks = np.unique([0, table.count // 2, table.count - 1])
        keys = np.add.outer(blocks << KEY_BITS, some).ravel()
    else:
        total = int(table.bounds[-1])
        keys = np.add.outer([0, total // 2, total - _DIGEST_ROWS], some)
        keys = np.unique(np.clip(keys, 0, total - 1))
        blocks = np.unique(np.searchsorted(table.bounds, keys, "right") - 1)
    hashes = runner.fold(partial(Digest, keys.tolist()), blocks.tolist(), 0).value.hashes
    parts = [hashes[key] for key in sorted(hashes)]
    if isinstance(problem, ColumnProblem):
        parts.append(hash_values(problem.b, problem.w))
    return hashlib.sha256(b"".join(parts)).hexdigest()

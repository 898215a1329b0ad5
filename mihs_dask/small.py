"""A small, well-conditioned problem in memory, solved without a plan or a scheduler."""

import copy
import time
from typing import Any

import numpy as np
from scipy.linalg import lapack

from mihs_dask.accumulators.first_pass import FirstPass, Spec
from mihs_dask.matrices.base import Dense
from mihs_dask.matrices.block import BadRow, Block
from mihs_dask.planning.options import Options
from mihs_dask.planning.plan import Plan
from mihs_dask.protocol import EPS, Request, dot
from mihs_dask.results.fit import Fit
from mihs_dask.results.labels import Labels
from mihs_dask.results.record import Iteration
from mihs_dask.solvers.base import Status
from mihs_dask.sources.readers import ArrayReader
from mihs_dask.sources.source import Source

_MOST_OPERATIONS = 2e7  # of a QR that takes about as long as planning would
_MOST_CONDITION = 1e7
_UNUSED = ("scheduler", "memory", "checkpoint", "callback", "penalty", "bounds", "observations")
_REASON = "The problem is small and in memory, so one QR solves it at once."


def plan(sources: dict[str, Source], options: Options) -> Plan | None:
    """None unless the problem is of this kind."""
    A, b = sources["A"], sources["b"]
    ordinary = all(getattr(options, name) is None for name in (*_UNUSED, "method", "rule"))
    ordinary &= (
        not (options.precise or options.stats or options.progress) and options.cache == "auto"
    )
    ordinary &= options.family == "gaussian" and options.missing != "per-target"
    in_memory = all(
        isinstance(source.data, ArrayReader)
        and not source.data.chunk_bytes
        and source.dtype.kind != "c"
        for source in sources.values()
    )
    if (
        not (ordinary and in_memory)
        or A.profile.is_compact
        or sources.keys() - {"A", "b", "weights"}
    ):
        return None
    n, width = A.shape[0], A.width + b.width + 1
    if n <= A.width or n * width**2 > _MOST_OPERATIONS or (options.lam != options.lam[0]).any():
        return None
    memory = 32 * n * width + 2**20
    sizes = {"client_memory": memory, "worker_memory": memory, "budget": memory}
    sketch = dict.fromkeys(("sketch_size", "sketch_nonzeros", "inner_sketch_size"))
    counts = dict.fromkeys(("blocks", "threads", "processes", "passes"), 1)
    chosen = {"method": "direct", "form": "primal", "summary": "qr", "subsolver": "factor"}
    fields: dict[str, Any] = sizes | sketch | counts | chosen
    return Plan(**fields, cache="none", seconds=1e-3, reasons=(_REASON,))


def solve(sources: dict[str, Source], options: Options) -> tuple[Fit, FirstPass] | None:
    """The fit and the summary of its rows; None wherever the general solver has more to say."""
    if (chosen := plan(sources, options)) is None:
        return None
    began, (n, d), k = time.perf_counter(), sources["A"].shape, sources["b"].width
    values = {name: source.data.read_alone(0, n).to_array() for name, source in sources.items()}
    form = Spec(
        d, k, np.dtype(float), options.intercept, options.missing == "drop", options.repeats
    )
    rows = FirstPass(form, Request("qr"))
    try:
        rows.add(Block(Dense(values.pop("A")), values))
    except BadRow:
        return None
    rows.pack()
    last = copy.copy(rows)
    last.compression = copy.copy(rows.compression)
    last.compression.matrix = rows.compression.matrix.copy()
    summary, counts = last.finish()
    assert summary.targets is not None
    R, t, scale, lam = (
        summary.matrix,
        summary.targets,
        summary.scale[:, None],
        float(options.lam[0]),
    )
    inverse, singular = lapack.dtrtri(R[:d])
    with np.errstate(all="ignore"):
        if singular or not np.abs(scale * inverse).max() < _MOST_CONDITION:
            return None
        T = np.hstack([R, t])
        if lam:
            T = np.triu(lapack.dgeqrf(np.vstack([T, lam**0.5 * np.eye(d, d + k)]))[0])
            inverse = lapack.dtrtri(T[:d, :d])[0]
        x = lapack.dtrtrs(T[:d, :d], T[:d, d:])[0]
        residual, shares = t - R @ x, R @ inverse
        rnorm = np.sqrt(dot(residual, residual))
        # The bound of a backward stable solve, column by column.
        error = np.linalg.norm(inverse @ (scale * inverse).T) * rnorm
        error += np.linalg.norm(inverse) * (
            np.sqrt(dot(scale * x, scale * x)) + summary.target_scale
        )
        error = float((4 * EPS * error / np.sqrt(dot(x, x))).max())
    if not error <= options.tol:
        return None
    labels = Labels.of(sources, options.intercept)
    lams, rnorm = labels.shaped(options.lam.copy()), labels.shaped(rnorm)
    fit = Fit(
        x=labels.shaped(x),
        intercept=labels.shaped(counts.centre.intercept(x)),
        lam=lams,
        lam_at_limit=labels.shaped(np.zeros(k, bool)),
        status=Status.CONVERGED,
        error_estimate=error,
        residual_norm=rnorm,
        rank=d,
        dof=labels.shaped(np.full(k, np.vdot(shares, shares) if lam else float(d))),
        n_iter=1,
        passes=1,
        n_rows=counts.rows,
        n_dropped=counts.dropped,
        history=(Iteration(1, 1, time.perf_counter() - began, lams, error, rnorm),),
        plan=chosen,
        _labels=labels,
    )
    return fit, rows

"""A solve as a node of a Dask graph."""

import contextlib
import uuid
from dataclasses import replace
from typing import Any

import dask
from dask.delayed import Delayed
from distributed import worker_client

from mihs_dask import engine
from mihs_dask.api import prepare
from mihs_dask.errors import InputError
from mihs_dask.planning.options import Options
from mihs_dask.results.fit import Fit
from mihs_dask.results.predict import Labels, predict
from mihs_dask.runtime.tasks import worker_address
from mihs_dask.sources.source import Source


class _Pending:
    """Holds the arrays where Dask does not look, or it would compute them whole as arguments."""

    def __init__(self, sources: dict[str, Source], options: Options) -> None:
        self._operands, self._options = sources, options

    def __repr__(self) -> str:
        return "<pending solve>"

    def run(self) -> Fit:
        with contextlib.ExitStack() as stack:
            # `worker_client` gives this task's thread back to the worker while the passes run.
            scheduler = stack.enter_context(worker_client()) if worker_address() else "threads"
            return engine.run(self._operands, replace(self._options, scheduler=scheduler))


def _coefficients(fit: Fit) -> tuple[Any, Any]:
    return fit.x, fit.intercept


class DelayedFit(Delayed):
    """A Delayed of a `Fit`, whose ``predict`` gives a collection and not one large task."""

    __slots__ = ("_labels",)
    _labels: Labels

    def predict(self, A: Any, *, storage_options: dict[str, Any] | None = None) -> Any:
        """As `Fit.predict`, and always lazy."""
        return predict(
            A, dask.delayed(_coefficients, pure=False)(self), self._labels, storage_options
        )


def delayed_solve(A: Any, b: Any, lam: Any = 0.0, **options: Any) -> DelayedFit:
    """`solve` as a Delayed, so that reading, fitting, predicting and writing are one computation.

    The arguments are checked at once, and no data is read. The passes run on the scheduler that
    computes the result, so there is no ``scheduler`` argument.

    Examples
    --------
    >>> import dask.array as da
    >>> A = da.arange(6.0, chunks=2)[:, None]
    >>> fit = delayed_solve(A, 2 * A[:, 0] + 1, intercept=True)
    >>> fit.predict(A).compute().round(8)
    array([ 1.,  3.,  5.,  7.,  9., 11.])
    """
    if options.get("scheduler") is not None:
        raise InputError("delayed_solve takes no scheduler; pass it to compute instead.")
    options.setdefault("progress", False)
    sources, checked = prepare(A, b, lam, **options)
    key = f"mihs-solve-{uuid.uuid4().hex}"
    node = dask.delayed(_Pending(sources, checked).run, name="mihs-solve", pure=False)(
        dask_key_name=key
    )
    fit = DelayedFit(node.key, node.dask)
    fit._labels = Labels.of(sources["A"], sources["b"])
    return fit

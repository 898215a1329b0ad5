"""The public functions: check the input, plan, run."""

import inspect
import os
import uuid
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed

from mihs_dask._version import CODE_DIGEST
from mihs_dask.api.opening import open_rows
from mihs_dask.data.runtime.tasks import check_code
from mihs_dask.data.sources.deferred import with_csv_options
from mihs_dask.data.sources.source import Source
from mihs_dask.data.sources.stores import StorageOptions
from mihs_dask.data.sources.tables import NO_TARGET, ChosenColumns
from mihs_dask.data.unstable import current_worker
from mihs_dask.errors import InputError, MemoryBudgetError
from mihs_dask.fitting import pipeline
from mihs_dask.fitting.arguments import Arguments, check_arguments
from mihs_dask.passes.families import Family, family_of
from mihs_dask.results.asking import asked
from mihs_dask.results.fit import Fit
from mihs_dask.results.labels import Labels
from mihs_dask.results.linear import Coefficients
from mihs_dask.results.overlap import check_outside
from mihs_dask.results.plan import Plan
from mihs_dask.results.predict import predict
from mihs_dask.results.record import Iteration
from mihs_dask.solvers.base import Method

_ROW_ARGUMENTS = ("weights", "clusters", "folds", "offset", "by", "absorb")


def _prepare(A: Any, b: Any, lam: Any = 0.0, **options: Any) -> tuple[dict[str, Source], Arguments]:
    """Open and check the arguments of `solve`. Any other keyword is a TypeError."""
    inspect.signature(solve).bind(A, b, lam, **options)
    chosen = {name: options.pop(name, None) for name in ("columns", "categorical", "drop_first")}
    family = family_of(options.get("family", "gaussian"))
    labels = "text" if family.has_classes else "if text" if family.takes_labels else None
    intercept = bool(np.all(options.get("intercept")))
    selection = ChosenColumns(**chosen, intercept=intercept, labels=labels)
    given = {"A": A, "b": b} | {name: options.pop(name, None) for name in _ROW_ARGUMENTS}
    storage_options = options.pop("storage_options", None)
    sources = open_rows(given, selection, storage_options, options.pop("csv", None))
    checked = check_arguments(sources, lam, storage_options=storage_options, **options)
    if checked.settings.checkpoint is not None:
        check_outside(checked.settings.checkpoint, _inputs(given, sources), storage_options)
    return sources, checked


def _inputs(given: dict[str, Any], sources: dict[str, Source]) -> list[object]:
    """The arguments that hold or locate data, without those that were taken as names of columns."""
    return [
        value
        for name, value in given.items()
        if name in sources and not (isinstance(value, str) and value in sources[name].titles)
    ]


def solve(
    A: Any,
    b: Any,
    lam: Any = 0.0,
    *,
    intercept: bool = False,
    weights: Any = None,
    missing: str = "raise",
    method: str | Method = "auto",
    tol: float = 1e-8,
    max_iter: int | None = None,
    x0: Any = None,
    seed: int = 0,
    precise: bool = False,
    stats: bool = False,
    memory: str | float | None = None,
    cache: str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    progress: bool | None = None,
    callback: Callable[[Iteration], object] | None = None,
    storage_options: StorageOptions = None,
    columns: Any = None,
    categorical: Any = None,
    drop_first: bool | None = None,
    cov: str = "classical",
    clusters: Any = None,
    penalty: Any = None,
    bounds: Any = None,
    folds: Any = None,
    family: str | Family = "gaussian",
    offset: Any = None,
    csv: dict[str, object] | None = None,
    by: Any = None,
    absorb: Any = None,
    l1_ratio: float = 0.0,
) -> Fit:
    """Minimise ``‖Ax − b‖² + lam·‖x‖²``. Of several minimisers, return the shortest.

    Parameters
    ----------
    A : (n, d)
        A Dask, Zarr, NumPy, sparse, h5py or netCDF4 array; the path or URL of a Zarr array; a
        ``LinearOperator``; a DataArray. Or a table: Parquet or CSV files (a file, folder, glob
        or list), a Delta table, a Dask, pandas, Polars or Arrow frame, an Arrow data set or an
        xarray Dataset.
    b : (n,), (n, k) or (n, ...)
        Of the same kinds. With a table, this and every other argument that has a value for each
        row may name its columns. Further axes, such as latitude and longitude, are those of
        the targets. Beside a table it may be a formula, such as "y ~ np.log(x) + C(g):z | firm".
    lam : float, (k,) array, "gcv", `GCV`, `UPRE`, `Discrepancy`, `CV` or `LOO`
        The penalty (scikit-learn's ``alpha``), or a rule that chooses it.
    intercept : bool
        Fit an intercept, which is not penalised.
    weights : (n,), optional
        Multiply each squared residual, as scikit-learn's ``sample_weight`` does.
    missing : {"raise", "drop", "per-target"}
        What to do with rows that hold a NaN or a masked value. With "per-target", each target is
        fitted on the rows where it is present.
    method : str or method object
        "auto" picks the fastest that reaches ``tol``; see `explain`.
    tol : float
        The target for the relative error ``‖x − x*‖ / ‖x*‖``.
    max_iter : int, optional
    x0 : like ``x``, optional
        Where the iteration starts. The direct and the dual methods have no use for it.
    seed : int
    precise : bool
        Refine to the last digit, with passes in double-double arithmetic.
    stats : bool
        Also compute standard errors and R².
    memory : str or int, optional
        The budget of each process, such as "2GB". By default, a share of what is free on the
        machine, or of the workers' limits.
    cache : {"auto", "memory", "disk", "none"}
        Where decoded blocks wait between passes.
    checkpoint : path or URL, optional
        A folder to save progress in, and to resume from.
    scheduler : optional
        As in ``dask.compute``: by default the current Client if there is one, else threads.
    progress : bool, optional
        Show a progress bar; by default, on terminals and in notebooks.
    callback : callable, optional
        Called with the `Iteration` record of each iteration.
    storage_options : dict, optional
        Passed to fsspec for the inputs and the checkpoint that are given by URL.
    columns : list of str, optional
        The features, in this order; by default all columns that no other argument names. With
        ``[]``, only the categories or the intercept are fitted.
    categorical : list of str, optional
        Columns of text or integers to encode, besides those of a category dtype.
    drop_first : bool, optional
        Leave out each first level. By default, if ``lam`` is 0 and there is an intercept.
    cov : {"classical", "HC0", "HC1", "HC2", "HC3"}
        The kind of standard errors. Any but the first implies ``stats=True``.
    clusters : (n,) or (n, 2), optional
        Ids, for clustered standard errors. It implies ``stats=True``.
    penalty : (d,), dict, (q, d) or "standardized", optional
        In place of ``‖x‖²``: ``Σ pⱼ·xⱼ²`` for weights ``p`` (1 for a column that a dict leaves
        out, its variance for "standardized"), or ``‖Lx‖²`` for a dense or sparse matrix ``L``.
    bounds : (lower, upper), optional
        Each is None, a number, one for each column, or a dict. They do not bind the intercept.
    folds : (n,), optional
        Each row's fold or group, for `CV`.
    family : {"gaussian", "binomial", "multinomial", "poisson", "gamma"} or `Tweedie`
        Minimise the deviance in place of ``‖Ax − b‖²``, with a logit or a log link. "multinomial"
        takes labels of any kind as ``b``, and "binomial" two labels, or shares from 0 to 1.
    offset : (n,), optional
        Added to ``A·x``.
    csv : dict, optional
        How CSV files are written, where that is not detected: "delimiter", "decimal", "encoding",
        "header" (its line, or 0 for none) and "na_values".
    by : (n,) or (n, ways), optional
        Ids, or dimensions of a Dataset. Each group of rows gets a fit of its own, on a last axis.
    absorb : names, or (n,) or (n, factors), optional
        Ids whose effects are fitted, without a penalty, and kept out of ``x``. A tuple of names is
        their interaction. The effects hold the intercept.
    l1_ratio : float
        ``r``, from 0 to 1: the penalty is ``lam·Σ pⱼ·((1 − r)·xⱼ² + 2r·|xⱼ|)``. 1 is the lasso.
        scikit-learn's ``ElasticNet`` has ``alpha = lam/n``.

    Returns
    -------
    Fit

    Raises
    ------
    InputError, MemoryBudgetError, ClusterError

    Warns
    -----
    ConvergenceWarning

    Examples
    --------
    >>> import dask.array as da
    >>> A = da.random.default_rng(0).normal(size=(2000, 3), chunks=(500, 3))
    >>> solve(A, A @ np.array([1.0, 2.0, 3.0])).x.round(8)
    array([1., 2., 3.])
    """
    return pipeline.fit(*_prepare(**locals()))


def explain(A: Any, b: Any, lam: Any = 0.0, **options: Any) -> Plan:
    """What `solve` would do with the same arguments, and why.

    It reads at most the first blocks, except to count the rows of CSV files, and to find the levels
    of categories and the ids of folds.

    Examples
    --------
    >>> import dask.array as da
    >>> A = da.zeros((10_000_000, 50), chunks=(100_000, 50))
    >>> plan = explain(A, A[:, 0])
    >>> plan.method, plan.passes
    ('direct', 1)
    """
    return pipeline.explain(*_prepare(A, b, lam, **options))


def statistical_dimension(A: Any, lam: float, **options: Any) -> float:
    """The effective number of parameters, ``Σ σ² / (σ² + lam)`` over the singular values of ``A``.

    It is exact where a factor of the Hessian fits in memory, and estimated from a sketch if not.
    ``options`` are those of `solve`; a sketched ``method`` gives a quicker estimate.

    Examples
    --------
    >>> round(statistical_dimension(np.diag([3.0, 1.0]), 1.0), 8)
    1.4
    """
    if np.ndim(lam) or np.asarray(lam).dtype.kind not in "iuf":
        raise InputError(f"lam is {lam!r}; give one number ≥ 0.")
    for name in ("by", "l1_ratio"):
        if options.get(name) is not None and (name == "by" or options[name] != 0):
            raise InputError(
                f"statistical_dimension does not go with {name}. Use the dof of solve's fit."
            )
    try:
        exact: dict[str, Any] = {"method": "direct"}
        return float(np.ravel(solve(A, NO_TARGET, lam, **exact | options).dof)[0])
    except MemoryBudgetError:
        return float(np.ravel(solve(A, NO_TARGET, lam, **options).dof)[0])


class DelayedFit(Delayed):
    """A Delayed of a `Fit`, whose ``predict`` gives a collection and not one large task."""

    __slots__ = ("_labels",)
    _labels: Labels

    def predict(
        self,
        A: Any,
        *,
        offset: Any = None,
        linear: bool = False,
        storage_options: StorageOptions = None,
        csv: dict[str, object] | None = None,
        by: Any = None,
        absorb: Any = None,
        unseen: str = "raise",
        interval: str | None = None,
        level: float = 0.95,
    ) -> Any:
        """As `Fit.predict`, and always lazy."""
        if self._labels.family.has_classes:
            raise InputError(
                "The classes are known only after the solve, so compute a multinomial fit before "
                "its predict."
            )
        A = with_csv_options({"A": A}, storage_options, csv)["A"]
        rows: dict[str, Any] = {"offset": offset, "by": by, "absorb": absorb, "linear": linear}
        found = asked(
            self._labels, storage_options, **rows, unseen=unseen, interval=interval, level=level
        )
        of_fit = partial(Coefficients.of, question=found.question)
        model = dask.delayed(of_fit, "coefficients", pure=False, traverse=False)(self)
        return predict(A, model, found, storage_options)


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
    sources, checked = _prepare(A, b, lam, **options)

    # A closure, since Dask would compute the arrays whole if they were arguments of the task.
    def run(code: str = CODE_DIGEST) -> Fit:
        check_code(code)
        settings = replace(checked.settings, scheduler=None if current_worker() else "threads")
        return pipeline.fit(sources, replace(checked, settings=settings))

    node = dask.delayed(run, pure=False)(dask_key_name=f"mihs-solve-{uuid.uuid4().hex}")
    fit = DelayedFit(node.key, node.dask)
    fit._labels = Labels.of(sources, checked.objective.intercept, checked.objective.family)
    return fit

"""Cross-validation by a solve for each fold and ``lam``, where no one spectrum serves them all."""

from dataclasses import replace
from functools import partial

import numpy as np

from mihs_dask import engine
from mihs_dask.accumulators.first_pass import FirstPass
from mihs_dask.accumulators.folds import MOST_FOLDS, DistinctIds, Folds
from mihs_dask.accumulators.likelihood import Deviance
from mihs_dask.errors import InputError, quietly, warn_unconverged
from mihs_dask.families import FAMILIES
from mihs_dask.glm.newton import Newton
from mihs_dask.planning.options import Options
from mihs_dask.protocol import Array, Request, norms
from mihs_dask.runtime.dataset import Dataset
from mihs_dask.targets.spectral import Choice

_LOOSEST_TOL = 1e-5  # a held-out error needs no more digits of x
_POINTS_A_DECADE, _MOST_POINTS = 2, 24


def folds_of(dataset: Dataset, options: Options) -> Folds:
    count, given = options.rule.n_folds, dataset.sources.get("folds")
    if given is None:
        if dataset.is_shuffled:
            raise InputError(
                "The rows come from a shuffle, so their places cannot tell their folds. Pass "
                "folds= a column, or persist the table."
            )
        return Folds(count, options.seed)
    keys = dataset.sibling({"A": given}, plain=True).fold(DistinctIds).keys
    if len(keys) < 2:
        raise InputError("folds holds fewer than two ids; cross-validation needs at least two.")
    return Folds(count, options.seed) if len(keys) > MOST_FOLDS else Folds(len(keys), 0, keys)


def variances(dataset: Dataset, options: Options, exact: bool = False) -> tuple[Array, float]:
    """The weighted variance of each column, and the total weight. It takes a pass.

    An operator's are estimates, unless they must be ``exact``, which takes its Gram matrix.
    """
    form = replace(options.spec(dataset), intercept=True)
    if options.missing == "per-target":
        dataset = dataset.sibling(
            {n: s for n, s in dataset.sources.items() if n != "b"}, plain=True
        )
        form = replace(form, targets=0)
    dataset.arrange(0, (options.memory or dataset.executor.resources.worker_memory) / 64)
    request = Request("gram" if exact and not dataset.sources["A"].profile.has_rows else "diagonal")
    found = dataset.fold(partial(FirstPass, form, request), label="variances")
    found.finish()
    return np.maximum(found.squares[: form.columns], 0.0) / found.weight, found.weight


def _candidates(dataset: Dataset, options: Options) -> Array:
    if options.rule.lams is not None:
        return np.array(options.rule.lams)
    spread, weight = variances(dataset, options)
    sizes = np.ones(len(spread)) if options.penalty is None else norms(options.penalty.rows) ** 2
    both = spread * sizes > 0
    squares = weight * spread[both] / sizes[both] if both.any() else np.array([weight])
    low, high = min(1e-3 * squares.min(), 1e-5 * squares.mean()), 10 * squares.max()
    return np.geomspace(low, high, min(_MOST_POINTS, int(np.log10(high / low) * _POINTS_A_DECADE)))


def _path(dataset: Dataset, options: Options, lams: Array) -> list[tuple[Array, Array, bool]]:
    """``x``, the intercept and whether they converged. Each solve starts from the last."""
    d, k, found = dataset.sources["A"].width, dataset.sources["b"].width, []
    options = replace(options, stats=False, precise=False, callback=None, x0=None, lam=np.ones(k))
    options.tol = max(options.tol, _LOOSEST_TOL)
    if options.family != "gaussian":
        newton = Newton(dataset, replace(options, lam=np.full(k, lams.min())))
        results = (newton.minimise(lam, lambda _: None) for lam in lams.tolist())
        return [(result.x, result.intercept, result.status.converged) for result in results]
    for lam in lams:
        fit = engine.solve(dataset, replace(options, lam=np.full(k, lam)))
        options.x0 = fit.x.reshape(d, k) if fit.converged else None
        found.append((fit.x.reshape(d, k), np.ravel(fit.intercept), fit.converged))
    return found


def refitted(dataset: Dataset, options: Options, folds: Folds) -> Choice:
    dataset.reused, lams, family = True, _candidates(dataset, options), FAMILIES[options.family]
    falling, total, weight, failed = (
        np.argsort(-lams, kind="stable"),
        0.0,
        0.0,
        np.zeros(len(lams), bool),
    )
    for fold in range(folds.count):
        with dataset.transformed(partial(folds.weighted, fold, False)), quietly():
            xs, intercepts, converged = zip(*_path(dataset, options, lams[falling]), strict=True)
        x, drop = np.nan_to_num(np.hstack(xs)), options.missing != "raise"
        make = partial(Deviance, family, x, np.nan_to_num(np.concatenate(intercepts)), drop)
        dataset.arrange(0, dataset.block_limit)
        found = dataset.fold(make, partial(folds.weighted, fold, True), label="held-out errors")
        total, weight = total + found.total.reshape(len(lams), -1), weight + found.weight
        failed[falling] |= ~np.array(converged)
    scores = np.asarray(total)[np.argsort(falling)] / weight
    if failed.all():
        raise InputError(
            "Cross-validation has nothing to compare: for each lam, some fold did not converge. "
            "Check that no fold holds all rows of a class, or give larger lams."
        )
    if failed.any():
        warn_unconverged(
            f"Cross-validation left out lam = {lams[failed].tolist()}: some fold did not converge."
        )
        scores[failed] = np.inf
    return Choice.of(options.rule, lams, scores)

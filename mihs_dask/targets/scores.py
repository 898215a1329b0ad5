"""The score of every ``lam`` for every target of a batch, by each rule."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from mihs_dask.accumulators.leave_one_out import LeaveOneOut, Path
from mihs_dask.accumulators.likelihood import Deviance
from mihs_dask.errors import warn_unconverged
from mihs_dask.families import Family
from mihs_dask.hessian.pencil import Pencil
from mihs_dask.protocol import EPS, Array, dot, norms
from mihs_dask.regularization.rules import CV, LOO, Discrepancy, score
from mihs_dask.regularization.search import HIGHEST
from mihs_dask.targets.hessian import splits
from mihs_dask.targets.solutions import Batch

_POINTS_A_DECADE = 24
_CV_POINTS_A_DECADE, _MOST_CV_POINTS = 3, 40
_CANCELLED = 1e4  # held-out errors within this multiple of their rounding are measured by a pass


def grid(rule: Any, pencil: Pencil) -> Array:
    values = pencil.eigenvalues if pencil.eigenvalues.any() else np.ones(1)
    if isinstance(rule, CV | LOO) and rule.lams is not None:
        return np.array(rule.lams)
    if isinstance(rule, CV):
        low, high = max(1e-4 * values.min(), pencil.lowest_lam), 1e3 * values.max()
        count = min(_MOST_CV_POINTS, int(np.log10(high / low) * _CV_POINTS_A_DECADE))
        return np.geomspace(low, high, count + 2)
    low, high = pencil.lowest_lam, max(HIGHEST * values.max(), 10 * pencil.lowest_lam)
    return np.geomspace(low, high, int(np.log10(high / low) * _POINTS_A_DECADE) + 2)


def choose(rule: Any, lams: Array, scores: Array) -> tuple[Array, Array]:
    """For each column of scores: the best ``lam``, and whether it is at an end of the grid."""
    if isinstance(rule, CV | LOO):
        lam = lams[scores.argmin(axis=0)]
        return lam, ((lam == lams.min()) | (lam == lams.max())) & (lams.min() < lams.max())
    last, columns = len(lams) - 1, np.arange(scores.shape[1])
    best = last - scores[::-1].argmin(axis=0)  # of equal scores, the one that regularises most
    # A score that is flat down to the end has no minimum inside, only rounding noise.
    best[(best < last) & (scores[0] <= scores[best, columns] * (1 + 16 * EPS))] = 0
    inner = (best > 0) & (best < last)
    with np.errstate(all="ignore"):
        left, right = (
            scores[best + side * inner, columns] - scores[best, columns] for side in (-1, 1)
        )
        bend = np.maximum(left, right) if isinstance(rule, Discrepancy) else left + right
        move = np.nan_to_num((left - right) / bend / 2, posinf=0.0, neginf=0.0)
    return lams[best] * (lams[1] / lams[0]) ** move, ~inner


def scores(batch: Batch, rule: Any, lams: Array, targets: Array) -> Array:
    """With a row for each ``lam``."""
    if isinstance(rule, CV):
        return _cross_validated(batch, lams, targets)
    if isinstance(rule, LOO):
        return _left_out(batch, lams, targets)
    pencil, n = batch.hessian.pencil, batch.hessian.observations
    shares = lams * pencil.penalty * pencil.inverse(lams)  # of each direction, left in the residual
    rise = pencil.growth(lams, pencil.lowest_lam) * (shares + shares[:, :1])
    rss = np.maximum(batch.least_rss(), 0.0)
    rss = rss + rise.T @ np.abs(batch.c) ** 2
    rss += (30 * EPS) ** 2 * batch.start.rss  # below this, a residual is only rounding noise
    return score(rule, targets, rss, (n - len(shares) + shares.sum(axis=0))[:, None], n)


def _cross_validated(batch: Batch, lams: Array, targets: Array) -> Array:
    hessian, by_gram = batch.hessian, batch.hessian.summary.request.kind == "gram"
    errors, noise, totals = [], np.zeros((len(lams), len(targets))), []
    folds = zip(hessian.by_fold, splits(batch.parts), strict=True)
    for (pencil, gram), ((rest, trained), (own, held)) in folds:
        assert rest.start is not None and own.start is not None
        ours, theirs = held.centre, trained.centre
        gap_a = ((ours.shift_a - theirs.shift_a) + (ours.offset_a - theirs.offset_a)) @ pencil.basis
        gap_b = (ours.shift_b - theirs.shift_b) + (ours.offset_b - theirs.offset_b)
        c, cross = pencil.coordinates(rest.start.gradient), pencil.coordinates(own.start.gradient)
        sizes, found = norms(own.scale[:, None] * pencil.basis) ** 2, np.empty(noise.shape)
        for i, inverse in enumerate(pencil.inverse(lams).T):
            y = c * inverse[:, None]
            image = gram @ y
            image -= 2 * cross
            found[i] = own.start.rss + dot(y, image) + held.weight * np.abs(gap_b - gap_a @ y) ** 2
        moved = np.sqrt((pencil.inverse(lams) ** 2 * sizes[:, None]).T @ np.abs(c) ** 2)
        noise += EPS * (own.start.rss + moved * (moved if by_gram else np.sqrt(own.start.rss)))
        errors.append(found)
        totals.append((own.start.rss, held.weight))
    pooled = np.sum(errors, axis=0)
    if np.take_along_axis(pooled < _CANCELLED * noise, pooled.argmin(axis=0)[None], 0).any():
        errors = list(_measured(batch, lams))
    if hessian.settings.held_out is not None:
        hessian.settings.held_out.append((targets, np.array(errors), totals))
    return np.sum(errors, axis=0) / hessian.counts.weight


def _measured(batch: Batch, lams: Array) -> Iterator[Array]:
    """Each fold's errors from its rows. Its fits are small steps from the fit to all rows."""
    hessian, k, whole = batch.hessian, batch.c.shape[1], batch.hessian.pencil
    assert hessian.folds is not None
    batch.least_rss()
    guess = whole.basis @ (batch.c * whole.inverse(np.array([whole.lowest_lam])))
    guess *= all(len(pencil.fit) == len(whole.fit) for pencil, _ in hessian.by_fold)
    parts, pull = hessian.fold(batch.dataset, "cross", k, guess), hessian.model.weigh(guess)
    used = [fold for fold, part in enumerate(parts) if part.weight]
    for fold, (pencil, _), ((rest, counts), _) in zip(
        used, hessian.by_fold, splits(parts), strict=True
    ):
        assert rest.start is not None
        c, pulled, found = pencil.coordinates(rest.start.gradient), pencil.coordinates(pull), []
        for some in np.array_split(lams, min(len(lams), 1 + len(lams) * guess.size // 2**22)):
            xs = [guess + pencil.basis @ ((c - lam * pulled) * pencil.inverse(lam)) for lam in some]
            intercepts = np.concatenate([counts.centre.intercept(x) for x in xs])
            make = partial(Deviance, Family(), np.hstack(xs), intercepts, hessian.form.drop)
            inside = partial(hessian.folds.weighted, fold, True)
            found.append(batch.dataset.fold(make, inside, label="held-out errors").total)
        yield np.concatenate(found).reshape(len(lams), -1)


def _left_out(batch: Batch, lams: Array, targets: Array) -> Array:
    hessian, pencil = batch.hessian, batch.hessian.pencil
    batch.least_rss()
    reference = pencil.lowest_lam if hessian.fades else 0.0
    constant = hessian.form.intercept / hessian.counts.weight
    exact = 0.0 if hessian.fades else min(1e-6, max(1e-11, 100 * hessian.blur))
    inverse, growth = pencil.inverse(np.array([reference])), pencil.growth(lams, reference)
    path = Path(
        batch.problem.row_counts.centre, pencil.basis, batch.c, inverse, growth, constant, exact
    )
    sink = hessian.settings.held_out
    found = batch.problem.fold(partial(LeaveOneOut, path, sink is not None), label="leave one out")
    if found.least_free < 100 * exact and hessian.observations > len(pencil.fit) + 0.5:
        warn_unconverged(
            "A row's leverage is 1 to within rounding, so the leave-one-out scores may be wrong. "
            "Look for an outlier, raise the least of lams, or use CV."
        )
    if sink is not None:
        sink.append((targets, found.rows))
    return np.asarray(found.errors / hessian.counts.weight)

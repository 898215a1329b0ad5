"""The score of every ``lam`` for every target of a batch, by each rule."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mihs_dask.errors import warn_unconverged
from mihs_dask.fitting.targets.hessian import splits
from mihs_dask.fitting.targets.solutions import Batch
from mihs_dask.linalg.protocol import EPS, Array, dot, norms
from mihs_dask.passes.accumulators.leave_one_out import LeaveOneOut, Path
from mihs_dask.passes.accumulators.likelihood import Deviance
from mihs_dask.passes.families import Family
from mihs_dask.solvers.regularization.rules import CV, LOO, Rule, Validation, score

_MOST_WITH_SPREAD = 100  # targets in a batch; it is only for plots
_CANCELLED = 1e4  # held-out errors within this multiple of their rounding are measured by a pass


def scores(batch: Batch, rule: Rule | Validation, lams: Array, targets: Array) -> Array:
    """With a row for each ``lam``."""
    if isinstance(rule, LOO):
        return _left_out(batch, lams, targets)
    if isinstance(rule, CV) and rule.lams is not None:
        return _cross_validated(batch, lams, targets)
    # Below the lowest lam nothing changes any more, or else the model is rounding noise.
    lowest = batch.hessian.pencil.lowest_lam
    if isinstance(rule, CV):
        distinct, places = np.unique(np.maximum(lams, lowest), return_inverse=True)
        found = _cross_validated(batch, distinct, targets)[places]
    else:
        found = _by_rule(batch, rule, np.maximum(lams, lowest), targets)
    if batch.hessian.fades:
        found[lams < lowest] = np.inf
    return found


def _by_rule(batch: Batch, rule: Rule, lams: Array, targets: Array) -> Array:
    pencil, n = batch.hessian.pencil, batch.hessian.observations
    lowest = pencil.lowest_lam
    shares = pencil.left_in_residual(lams)
    rise = pencil.growth(lams, lowest) * (shares + pencil.left_in_residual(np.array([lowest])))
    least = np.maximum(batch.least_rss(), 0.0)
    if rule.projected and n > len(shares):
        least, n = 0 * least, len(shares)
        rise = shares**2 * pencil.inverse(np.array([lowest]))
    rss = least + rise.T @ np.abs(batch.c) ** 2
    rss += (30 * EPS) ** 2 * batch.start.rss  # below this, a residual is only rounding noise
    return score(rule, targets, rss, (n - len(shares) + shares.sum(axis=0))[:, None], n)


def _cross_validated(batch: Batch, lams: Array, targets: Array) -> Array:
    hessian, sink = batch.hessian, batch.hessian.settings.held_out
    spread = hessian.settings.spread if len(targets) <= _MOST_WITH_SPREAD else None
    by_gram = hessian.summary.request.kind == "gram"
    pooled, noise = np.zeros((2, len(lams), len(targets)))
    errors, totals = [], []  # of each fold
    folds = zip(hessian.by_fold, splits(batch.parts), strict=True)
    for (pencil, gram), ((rest, trained), (own, held)) in folds:
        assert rest.start is not None and own.start is not None
        ours, theirs = held.centre, trained.centre
        gap_a = ((ours.shift_a - theirs.shift_a) + (ours.offset_a - theirs.offset_a)) @ pencil.basis
        gap_b = (ours.shift_b - theirs.shift_b) + (ours.offset_b - theirs.offset_b)
        c, cross = pencil.coordinates(rest.start.gradient), pencil.coordinates(own.start.gradient)
        found = np.empty(noise.shape)
        for i, inverse in enumerate(pencil.inverse(lams).T):
            y = c * inverse[:, None]
            image = gram @ y
            image -= 2 * cross
            found[i] = own.start.rss + dot(y, image) + held.weight * np.abs(gap_b - gap_a @ y) ** 2
        sizes = norms(own.scale[:, None] * pencil.basis)
        moved = np.sqrt(((pencil.inverse(lams) * sizes[:, None]) ** 2).T @ np.abs(c) ** 2)
        noise += EPS * (own.start.rss + moved * (moved if by_gram else np.sqrt(own.start.rss)))
        pooled += found
        totals.append((own.start.rss, held.weight))
        if sink is not None or spread is not None:
            errors.append(found)
    if np.take_along_axis(pooled < _CANCELLED * noise, pooled.argmin(axis=0)[None], 0).any():
        errors = list(_measured(batch, lams))
        pooled = np.sum(errors, axis=0)
    if spread is not None:
        spread.note(lams, targets, np.array(errors), np.array([weight for _, weight in totals]))
    if sink is not None:
        sink.append((targets, np.array(errors), totals))
    return pooled / hessian.counts.weight


def _measured(batch: Batch, lams: Array) -> Iterator[Array]:
    """Each fold's errors from its rows. Its fits are small steps from the fit to all rows."""
    hessian, whole = batch.hessian, batch.hessian.pencil
    assert hessian.folds is not None
    batch.least_rss()
    guess = whole.basis @ (batch.c * whole.inverse(np.array([whole.lowest_lam])))
    if any(len(pencil.fit) != len(whole.fit) for pencil, _ in hessian.by_fold):
        guess[:] = 0  # a fold could not step back in the directions that it lacks
    parts = hessian.fold(batch.dataset, "cross", guess.shape[1], guess)
    pull = hessian.model.weigh(guess)
    used = [fold for fold, part in enumerate(parts) if part.weight]
    for fold, (pencil, _), ((rest, counts), _) in zip(
        used, hessian.by_fold, splits(parts), strict=True
    ):
        assert rest.start is not None
        c, pulled = pencil.coordinates(rest.start.gradient), pencil.coordinates(pull)
        found = []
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
    constant = 1 / hessian.counts.weight if hessian.form.intercept else 0.0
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

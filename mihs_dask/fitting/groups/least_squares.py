"""The fits of many groups at once, from their triangles."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mihs_dask.fitting.groups import rules
from mihs_dask.fitting.inference.sandwich import noise_variance
from mihs_dask.fitting.planning.objective import Objective
from mihs_dask.linalg.hessian.model import Unresolved
from mihs_dask.linalg.protocol import EPS, Array, HessianSummary, Request, norms, ratio
from mihs_dask.linalg.small_systems import Inverses, Systems, adjoints, products, squares
from mihs_dask.linalg.triangles import Triangles
from mihs_dask.solvers.l1.active_set import ActiveSet
from mihs_dask.solvers.l1.least_squares import anchor_in, relative_error
from mihs_dask.solvers.marks import Outcome
from mihs_dask.solvers.regularization.rules import Rule
from mihs_dask.solvers.solution import Solution

# The fields of a `Solution` and a few more. The first axis is the group, and the last the target.
Values = dict[str, Array]
_PART_ENTRIES = 2**18  # of the largest array, for the groups that are solved together


def joined(parts: Sequence[Values], axis: int) -> Values:
    if len(parts) == 1:
        return parts[0]
    return {name: np.concatenate([part[name] for part in parts], axis) for name in parts[0]}


def penalty_rows(objective: Objective, triangles: Triangles) -> Array:
    """``L`` for each group."""
    count, d = len(triangles), triangles.columns
    if objective.standardized:
        weight = np.maximum(triangles.weight, np.finfo(float).tiny)[:, None]
        spread = np.sqrt(squares(triangles.factor[:, 1:, 1 : 1 + d], 1) / weight)
        return np.asarray(spread[:, None] * np.eye(d))
    rows = np.eye(d) if objective.penalty is None else objective.penalty.rows
    return np.broadcast_to(rows, (count, *rows.shape))


@dataclass(frozen=True)
class GroupFits:
    """What is asked of each group's fit."""

    objective: Objective
    stats: bool = False  # classical errors
    covariance: bool = False
    bases: bool = False  # what robust errors need
    dispersion: float | None = None  # in place of the residuals' variance
    bounded: Callable[[Array, Array, Array, Array], Solution] | None = None  # of A, b, lam and L
    at_zero: bool = False  # the targets are the residuals of a fit, so x is not solved for

    def of(self, triangles: Triangles, L: Array | None = None) -> Values:
        """``L`` is the penalty's, where it does not follow from these triangles."""
        parts = []
        for some in self._parts(triangles):
            own = triangles.take(some)
            systems = Systems.of(own, self.objective.intercept, self.objective.repeats)
            rows = penalty_rows(self.objective, own) if L is None else L[some]
            parts.append(joined(list(self._each_target(systems, rows)), axis=-1))
        return joined(parts, axis=0)

    def _parts(self, triangles: Triangles) -> Iterator[slice]:
        width = triangles.columns + triangles.targets
        height = rules.POINTS if self.objective.searching else 2 * triangles.columns
        step = max(1, _PART_ENTRIES // (width * max(height, triangles.columns)))
        return (slice(low, low + step) for low in range(0, len(triangles), step))

    def _each_target(self, systems: Systems, L: Array) -> Iterator[Values]:
        rule, shape = self.objective.rule, systems.rest.shape
        lams, at_limit = np.broadcast_to(self.objective.lam, shape), np.zeros(shape, bool)
        if isinstance(rule, Rule):
            lams, at_limit = rules.choose(rule, systems, L)
        for j, lam in enumerate(lams.T):
            if j == 0 or (lam != lams[:, j - 1]).any():
                R, z, inverse = systems.R, systems.z, systems.inverse
                if lam.any():
                    R, z = systems.stacked_on(np.sqrt(lam)[:, None, None] * L)
                    inverse = Inverses(R)
            x = products(inverse.matrices, z[:, :, j])
            x += products(inverse.matrices, z[:, :, j] - products(R, x))
            x *= not self.at_zero
            values = self._target(systems, j, x, lam, inverse, L) | {"at_limit": at_limit[:, j]}
            yield _without_rows(values, systems.weight == 0)

    def _target(
        self, systems: Systems, j: int, x: Array, lam: Array, inverse: Inverses, L: Array
    ) -> Values:
        W = inverse.matrices
        shares = systems.R @ W if lam.any() else None
        dof = inverse.rank.astype(float) if shares is None else squares(shares, (1, 2))
        of_l1 = self._with_l1(systems, j, lam, L) if self.objective.has_l1 else {}
        x = of_l1.get("x", x)
        if self.objective.bounds is not None and not of_l1:
            self._keep_within_bounds(systems, j, x, dof, lam, L)
        rss = systems.rest[:, j] + squares(systems.z[:, :, j] - products(systems.R, x), 1)
        total = systems.rest[:, j] + squares(systems.z[:, :, j], 1)
        values = {
            "x": x,
            "intercept": systems.intercept(x, j),
            "lam": lam,
            "rss": rss,
            "error": _error(inverse, x, rss, total),
            "dof": dof,
            "rank": systems.inverse.rank,
            "identified": inverse.determined(systems.mean_a),
        } | of_l1
        if self.stats or self.bases:
            values["test_dof"] = systems.observations - dof
            values["r2"] = np.where(total > 0, 1 - ratio(rss, total), 1.0)
        if self.bases:
            d = x.shape[1]
            mean_b = systems.shift[:, d + j] + systems.offset[:, d + j]
            return values | {"whitening": W, "mean_a": systems.mean_a, "mean_b": mean_b}
        if self.stats:
            noise = noise_variance(rss, values["test_dof"])
            noise = noise if self.dispersion is None else np.full(len(x), self.dispersion)
            response = W if shares is None else W @ adjoints(shares)
            bread = self.bread(response, systems.mean_a, systems.weight)
            values |= self.errors(noise[:, None, None] * (bread @ adjoints(bread)))
        return values

    def _with_l1(self, systems: Systems, j: int, lam: Array, L: Array) -> Values:
        count, d = len(lam), systems.R.shape[2]
        x, is_ambiguous = np.zeros((count, d)), np.zeros((count, d), bool)
        error, dof = np.zeros((2, count))
        for g in np.flatnonzero(systems.weight > 0):
            a, b = systems.rows(int(g))
            summary = HessianSummary(Request("qr"), a, b, norms(a), norms(b), len(a))
            terms = self.objective.unit_terms(d, squares(L[g], 0)).times(lam[g])
            try:
                found = ActiveSet(summary).minimise(anchor_in(summary, j), terms, x[g])
            except Unresolved:
                x[g] = np.nan
                continue
            verdict = found.judge()
            x[g], dof[g], error[g] = found.x, verdict.dof, relative_error(verdict.error, found.x)
            is_ambiguous[g, verdict.ambiguous] = True
        known = np.ones((count, d + 1), bool)
        return {"x": x, "error": error, "dof": dof, "identified": known, "ambiguous": is_ambiguous}

    def _keep_within_bounds(
        self, systems: Systems, j: int, x: Array, dof: Array, lam: Array, L: Array
    ) -> None:
        assert self.objective.bounds is not None and self.bounded is not None
        lower, upper = self.objective.bounds
        for g in np.flatnonzero(((x < lower) | (x > upper)).any(axis=1) & (systems.weight > 0)):
            a, b = systems.rows(int(g))
            found = self.bounded(a, b[:, [j]], lam[[g]], L[g])
            x[g], dof[g] = found.x[:, 0] if found.status.converged else np.nan, found.dof[0]

    def constant(self, weight: Array) -> Array:
        """The intercept's coordinate in a basis that whitens the rows."""
        return np.asarray(self.objective.intercept / np.sqrt(np.where(weight > 0, weight, 1.0)))

    def bread(self, vectors: Array, mean: Array, weight: Array) -> Array:
        """From coordinates in ``vectors``, and one for the intercept, to ``x`` and that."""
        bread = np.pad(vectors, ((0, 0), (0, 1), (0, 1)))
        bread[:, -1:, :-1], bread[:, -1, -1] = -mean[:, None] @ vectors, self.constant(weight)
        return bread

    def errors(self, covariances: Array) -> Values:
        """Those have the intercept last."""
        errors = np.sqrt(np.maximum(np.diagonal(covariances, axis1=1, axis2=2).real, 0))
        values = {"stderr": errors[:, :-1]}
        if self.objective.intercept:
            values["intercept_stderr"] = errors[:, -1]
        return values | {"covariance": covariances[:, :-1, :-1]} if self.covariance else values


def _error(inverse: Inverses, x: Array, rss: Array, total: Array) -> Array:
    """The bound of a backward stable solve. Where ``x`` explains nothing, it has no error."""
    explained, size = np.sqrt(squares(inverse.sizes * x, 1)), np.sqrt(total)
    reach = np.sqrt(squares(inverse.matrices, (1, 2)))
    error = 4 * EPS * reach * (inverse.condition * np.sqrt(rss) + explained + size)
    return np.where(explained > 1e-10 * size, ratio(error, np.sqrt(squares(x, 1))), 0.0)


def _without_rows(values: Values, is_empty: Array) -> Values:
    """With an axis for the target, and an outcome."""
    outcome = np.where(np.isnan(values["rss"]), Outcome.UNCONVERGED, Outcome.FITTED)
    values["outcome"] = np.where(is_empty, Outcome.NO_ROWS, outcome).astype(np.int8)
    return voided({name: array[..., None] for name, array in values.items()})


def voided(values: Values) -> Values:
    """NaN for the groups that have no fit."""
    is_void = values["outcome"][:, 0] != Outcome.FITTED
    if not is_void.any():
        return values
    values = {name: array.copy() for name, array in values.items()}
    for name in values.keys() - {"outcome", "rank", "lam", "whitening", "mean_a", "mean_b"}:
        values[name][is_void] = (
            0 if name in ("error", "identified", "at_limit", "ambiguous") else np.nan
        )
    return values

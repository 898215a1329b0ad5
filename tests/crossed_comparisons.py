"""The fit of a drawn case beside its dense reference, number by number."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp
from crossed_draws import (
    CLASSES,
    FOLDS,
    LABELS,
    RULES,
)
from dense_fit import DenseProblem, mean_of, rank_of
from dense_l1 import DenseClasses
from reference import relative

import mihs_dask as mihs
from mihs_dask.passes.accumulators.folds import Folds

GRID = np.logspace(-6, 8, 561)


def assert_close(name, found, expected, tolerance=1e-6, scale=0.0):
    """Relative to the largest entry expected, or to ``scale``. NaN must be in the same places."""
    found, expected = np.asarray(found), np.asarray(expected)
    assert found.shape == expected.shape, f"{name} has shape {found.shape}"
    size = np.abs(np.nan_to_num(expected)).max(initial=scale)
    close = np.isclose(found, expected, rtol=0, atol=tolerance * size, equal_nan=True)
    assert close.all(), f"{name} is {found[~close][:4]}, not {expected[~close][:4]}"


class Comparison:
    """A case's fit beside the reference."""

    def __init__(self, case, rows, options, fit):
        self.case, self.rows, self.options, self.fit = case, rows, options, fit
        self.A, self.names = rows.design()
        self.k = case.targets or 1
        self.is_exact = fit.plan.summary in ("gram", "qr")
        self.problems = [self._problem(target) for target in range(self.k)]

    def _counted(self):
        return self.rows.counted

    def _with_features(self, target):
        """The rows over which "standardized" takes the variances."""
        if self.case.missing == "per-target" and self.k > 1:
            return ~np.isnan(self.A).any(axis=1) & (self.rows.weights > 0)
        return self.rows.counted[:, 0]

    def rank(self):
        return self.fit.rank

    def _penalty(self, target):
        penalty, d = self.options["penalty"], self.A.shape[1]
        if penalty is None:
            return np.eye(d)
        if isinstance(penalty, str):
            rows = self._with_features(target)
            A, weights = self.A[rows], self.rows.weights[rows]
            squares = np.abs(A - np.average(A, axis=0, weights=weights)) ** 2
            penalty = np.average(squares, axis=0, weights=weights)
        if sp.issparse(penalty):
            return penalty.toarray()
        return np.diag(np.sqrt(penalty)) if penalty.ndim == 1 else penalty

    def _problem(self, target):
        rows, case, bounds = self.rows, self.case, self.options["bounds"]
        bounds = bounds and (bounds[0], np.inf if bounds[1] is None else bounds[1])
        data = self.A, rows.targets[:, target], rows.weights, rows.offset, self._penalty(target)
        whole = DenseProblem(*data, case.intercept, case.family, bounds)
        if case.l1_ratio:
            sizes = whole.L.diagonal() ** (1 if case.penalty == "standardized" else 2)
            whole = replace(whole, L=(1 - case.l1_ratio) ** 0.5 * whole.L, l1=case.l1_ratio * sizes)
        return whole.on_rows(self._counted()[:, target])

    def reported(self, name, target):
        values = np.asarray(getattr(self.fit, name))
        assert values.shape[-1:] == (self.k,) or not self.case.targets, f"{name} lacks targets"
        return values[..., target] if self.case.targets else values

    def check(self, new_rows):
        used = self.rows.counted.any(axis=1)
        ids = {name: new_rows.get(name) for name in ("offset", "by", "absorb")}
        predictions = self.fit.predict(new_rows["A"], **ids)
        predictions = np.asarray(predictions).reshape(used.sum(), self.k)
        for target in sorted({0, 1 % self.k, self.k // 2, self.k - 1}):
            problem, lam = self.problems[target], float(self.reported("lam", target))
            x, intercept = problem.solve(lam)
            self.check_solution(target, lam, x, intercept)
            self.check_lam(target, lam)
            self.check_dof(target, lam, x, intercept)
            if self.options["stats"]:
                self.check_errors(target, lam, x, intercept)
            mean = mean_of(self.case.family, problem.A @ x + intercept + problem.offset)
            assert_close("predict", predictions[self._counted()[used, target], target], mean)
        self.check_counts()

    def check_counts(self):
        fit, rows = self.fit, self.rows
        assert fit.converged, f"status is {fit.status.name}"
        n_rows = rows.complete.sum(axis=0).max()
        n_dropped = (~rows.complete).sum(axis=0).min()
        assert fit.n_rows == n_rows, f"n_rows is {fit.n_rows}, not {n_rows}"
        assert fit.n_dropped == n_dropped, f"n_dropped is {fit.n_dropped}, not {n_dropped}"
        if self.case.labels:
            count = CLASSES if self.case.family == "multinomial" else 2
            assert tuple(fit.classes) == LABELS[self.case.labels][:count], f"{fit.classes}"
        names = fit.feature_names and tuple(re.sub(r"I\(|\)|T\.", "", n) for n in fit.feature_names)
        assert names in (None, self.names), f"feature_names are {fit.feature_names}"
        if self.rank() is not None:
            ranks = {rank_of(p.stacked(0, p.weights)) for p in self.problems[:3]}
            assert self.rank() in ranks, f"rank is {fit.rank}, not {ranks}"

    def is_ambiguous(self, target):
        """Whether the fit says that an L1 penalty leaves it so."""
        if not self.case.l1_ratio or self.fit._identified is None:
            return False
        return not self.reported("_identified", target)[:-1].all()

    def check_solution(self, target, lam, x, intercept):
        problem, found = self.problems[target], self.reported("x", target)
        size = np.sqrt(problem.weights @ np.abs(problem.y) ** 2)
        residual_norm = np.sqrt(max(problem.deviance(x, intercept), 0))
        assert_close(
            "residual_norm", self.reported("residual_norm", target), residual_norm, 1e-6, size
        )
        if problem.bounds:
            assert (found >= problem.bounds[0]).all() and (found <= problem.bounds[1]).all()
        if self.is_ambiguous(target):
            ours = problem.objective(lam, found, self.reported("intercept", target))
            return assert_close("the objective", ours, problem.objective(lam, x, intercept), 1e-9)
        if problem.l1 is not None:
            assert np.array_equal(found == 0, x == 0), f"the zeros of {found} are not those of {x}"
        elif problem.bounds and rank_of(problem.stacked(lam, problem.weights)) < len(x):
            return  # any of the solutions may be returned
        assert_close("x", found, x, scale=1e-9)
        assert_close("intercept", self.reported("intercept", target), intercept, scale=1)
        rounding = 1e-12 * np.linalg.cond(problem.stacked(lam + 1e-2, problem.weights))
        error, estimate = relative(found, x), self.fit.error_estimate
        assert error <= 10 * estimate + rounding, f"error_estimate is {estimate} for {error}"

    def check_dof(self, target, lam, x, intercept):
        problem, found = self.problems[target], self.reported("dof", target)
        if self.options["stats"]:
            return  # it comes with the covariance
        weights = problem.weights * problem.terms(x, intercept)[2]
        if problem.l1 is not None and np.isnan(found):
            assert self.case.container == "operator", "dof is NaN"
            return
        if problem.bounds or problem.l1 is not None:
            x, ends = self.reported("x", target), problem.bounds or (-np.inf, np.inf)
            free = (x > ends[0]) & (x < ends[1]) & ((x != 0) | (problem.l1 is None))
            problem = DenseProblem(**vars(problem) | {"A": problem.A * free, "L": problem.L * free})
        dof = problem.leverages(lam, weights).sum() - problem.intercept
        if self.case.family == "gaussian":
            assert_close("dof", found, dof, 1e-6 if self.is_exact else 0.2, scale=1)
        elif self.fit.plan.summary != "diagonal":  # from the curvature of an earlier step
            assert_close("dof", found, dof, 0.2, scale=1)

    def check_errors(self, target, lam, x, intercept):
        problem, case, fit = self.problems[target], self.case, self.fit
        clusters = self.rows.per_row().get("clusters")
        clusters = None if clusters is None else clusters[self.rows.counted[:, target]]
        covariance, dof = problem.covariance(lam, x, intercept, self.options["cov"], clusters)
        assert_close("dof", self.reported("dof", target), dof, scale=1)
        if case.family == "gaussian":
            assert_close("r2", self.reported("r2", target), problem.r2(x, intercept), scale=1)
        if len(problem.y) - problem.intercept - dof < 1e-3:
            return  # the residuals are rounding errors
        variances = covariance.diagonal().real
        errors = np.sqrt(np.where(variances >= 0, variances, np.nan))
        kept = np.ones(len(x), bool)
        if len(fit.covariance) < len(x):
            assert case.categories == "eliminated", "covariance lacks columns"
            kept = np.array([not name.startswith("f0[") for name in self.names])
            errors[np.append(~kept, True)] = np.nan
        found, expected = self.reported("covariance", target), covariance[:-1, :-1][kept][:, kept]
        if np.isnan(covariance).any():  # a row of leverage 1 leaves some coefficients no error
            assert np.isnan(self.reported("stderr", target)).any(), "stderr has no NaN"
            return
        assert_close("covariance", found, expected, 1e-5)
        assert_close("stderr", self.reported("stderr", target), errors[:-1], 1e-5)
        if case.intercept:
            assert_close(
                "intercept_stderr", self.reported("intercept_stderr", target), errors[-1], 1e-5
            )

    def check_lam(self, target, lam):
        rule = self.options["lam"]
        if self.case.lam not in RULES:
            assert lam == np.broadcast_to(rule, self.k)[target], f"lam is {lam}"
            return
        assert not self.case.shared or np.ptp(self.fit.lam) == 0, "lam is not shared"
        if isinstance(rule, mihs.CV | mihs.LOO):
            self.check_held_out(target, lam)
            return
        together = range(self.k) if self.case.shared else [target]
        scores = sum(self.rule_scores(j, np.append(GRID, lam)) for j in together)
        slack = 1e-3 if self.is_exact else 0.05
        if self.case.shape == "wide" and not self.is_exact:
            # These search on a sketch, which misjudges the few degrees of freedom that are left.
            slack = 0.5 if self.fit.plan.method in ("dual", "primal-dual") else slack
        scale = rule.noise_std**2 if isinstance(rule, mihs.Discrepancy) else scores.min()
        assert scores[-1] <= scores.min() + slack * scale, (
            f"lam is {lam} with score {scores[-1]}; {GRID[scores[:-1].argmin()]} has {scores.min()}"
        )
        # Where GCV's lam gives the noise, the reference has that lam only to the grid's step.
        by_gcv = self.case.noise == "estimated" and self.case.shape == "wide"
        if self.fit.scores is not None and self.is_exact and not (self.case.shared or by_gcv):
            inside = (self.fit.lams > 1e-2) & (self.fit.lams < GRID[-1])
            expected = self.rule_scores(target, self.fit.lams[inside])
            assert_close("scores", self.reported("scores", target)[inside], expected, 1e-5)

    def rule_scores(self, target, lams):
        problem, rule = self.problems[target], self.options["lam"]
        n, (rss, spare) = len(problem.y) - problem.intercept, problem.path(lams)
        if isinstance(rule, mihs.GCV):
            return n * rss / spare**2
        variance = np.broadcast_to(rule.noise_std or self.noise(target), self.k)[target] ** 2
        if isinstance(rule, mihs.UPRE):
            return (rss + 2 * variance * (n - spare)) / n
        return np.abs(rss / n - variance)

    def noise(self, target):
        """From the residual without a penalty, or at GCV's lam where too few rows are left."""
        problem, is_tall = self.problems[target], self.case.shape != "wide"
        if is_tall and self.case.container != "operator" and not self.case.bounds:
            rank = rank_of(problem.stacked(0, problem.weights))
            spare = len(problem.y) - problem.intercept - rank
            return np.sqrt(problem.deviance(*problem.solve(0.0)) / spare)
        rss, spare = problem.path(GRID)
        return np.sqrt((rss / spare)[np.argmin(rss / spare**2)])

    def held_out(self, target, lam):
        if self.case.lam == "LOO":
            return self.problems[target].left_one_out(lam)
        folds = self.rows.folds
        if self.case.folds == "dealt":
            block = SimpleNamespace(columns={}, start=0, rows=len(folds))
            folds = Folds(FOLDS, self.case.seed).of(block)
        return self.problems[target].cross_validated(lam, folds[self.rows.counted[:, target]])

    def check_held_out(self, target, lam):
        lams, given = self.fit.lams, self.options["lam"].lams
        if lams is None:  # each pattern of gaps has a grid of its own
            assert given is None and self.case.missing == "per-target", "lams is None"
            return
        assert given is None or tuple(lams) == given, f"lams are {lams}"
        scores = self.reported("scores", target)
        deciding = (
            self.fit.scores.reshape(len(lams), -1).sum(axis=1) if self.case.shared else scores
        )
        chosen = np.abs(lams - lam).argmin()
        assert_close("lam", lam, lams[chosen], 1e-12)
        # On its own grid, CV takes the last of the least values whose scores count as the same.
        assert_close("the score of lam", deciding[chosen], deciding.min(), 1e-9 if given else 1e-6)
        some = range(len(lams)) if given else [len(lams) // 2, chosen, len(lams) - 1]
        expected = [self.held_out(target, lams[i]) for i in some]
        assert_close("scores", scores[list(some)], expected, 1e-3)
        if self.case.l1_ratio:
            self.check_path(target, some)

    def check_path(self, target, some):
        problem, path = self.problems[target], self.reported("path", target)
        A = problem.A - problem.centre(problem.A, problem.weights)
        for i in some:
            x = problem.solve(self.fit.lams[i])[0]
            assert_close("path", A @ path[:, i], A @ x, scale=1)


class GroupComparison(Comparison):
    """The same for one group of a fit."""

    def __init__(self, case, rows, options, fit, group):
        self.group = group
        super().__init__(case, rows, options, fit)

    def _counted(self):
        return self.rows.counted & (self.rows.groups == self.group)[:, None]

    def _with_features(self, target):
        return self._counted()[:, target]

    def reported(self, name, target):
        values = np.asarray(getattr(self.fit, name))[..., self.group]
        return values[..., target] if self.case.targets else values

    def rank(self):
        return self.fit.rank[self.group]


class EffectsComparison(Comparison):
    """The reference has an indicator, without a penalty, for each level but the first."""

    def _with_indicators(self, target):
        problem, ids = self.problems[target], self.rows.effects[self.rows.counted[:, target]]
        Z = np.hstack([np.eye(own.max() + 1)[own][:, 1:] for own in ids.T])
        d, more = problem.A.shape[1], (0, Z.shape[1])
        bounds = problem.bounds and [
            np.pad(np.broadcast_to(1.0 * side, d), more, constant_values=free)
            for side, free in zip(problem.bounds, (-np.inf, np.inf), strict=True)
        ]
        A, L = np.hstack([problem.A, Z]), np.pad(problem.L, ((0, 0), more))
        l1 = None if problem.l1 is None else np.pad(problem.l1, more)
        return replace(problem, A=A, L=L, bounds=bounds, intercept=True, l1=l1)

    def _demeaned(self, target):
        """Its intercept stands for the degrees of freedom of all effects."""
        problem, whole = self.problems[target], self._with_indicators(target)
        Z = np.column_stack([whole.A[:, problem.A.shape[1] :], np.ones(len(problem.y))])
        root, both = np.sqrt(problem.weights)[:, None], np.c_[problem.A, problem.y - problem.offset]
        both -= Z @ np.linalg.lstsq(root * Z, root * both)[0]
        return replace(problem, A=both[:, :-1], y=both[:, -1], offset=0, intercept=Z.shape[1])

    def check(self, new_rows):
        ids = {name: new_rows.get(name) for name in ("offset", "absorb")}
        used, d = self.rows.counted.any(axis=1), self.A.shape[1]
        predictions = np.asarray(self.fit.predict(new_rows["A"], **ids)).reshape(used.sum(), -1)
        for target in range(self.k):
            whole, lam = self._with_indicators(target), float(self.reported("lam", target))
            x, intercept = whole.solve(lam)
            mean = mean_of(self.case.family, whole.A @ x + intercept + whole.offset)
            assert_close("predict", predictions[self.rows.counted[used, target], target], mean)
            assert_close(
                "deviance", self.reported("deviance", target), whole.deviance(x, intercept)
            )
            if not ((whole.bounds and self.case.shape == "dependent") or self.is_ambiguous(target)):
                assert_close("x", self.reported("x", target), x[:d], scale=1e-9)
            if self.options["stats"]:
                self.check_errors(target, lam, x, intercept)
        self.problems = [self._demeaned(target) for target in range(self.k)]
        for target in range(self.k):
            self.check_lam(target, float(self.reported("lam", target)))
        self.check_counts()

    def check_errors(self, target, lam, x, intercept):
        whole, d = self._with_indicators(target), self.A.shape[1]
        clusters = self.rows.per_row().get("clusters")
        clusters = None if clusters is None else clusters[self.rows.counted[:, target]]
        covariance, dof = whole.covariance(lam, x, intercept, self.options["cov"], clusters)
        if self.case.family != "gaussian" and self.case.errors == "classical":
            covariance *= (len(whole.y) - 1) / (len(whole.y) - 1 - dof)
        assert_close("covariance", self.reported("covariance", target), covariance[:d, :d], 1e-5)


class ClassComparison(Comparison):
    """For the multinomial family."""

    def check(self, new_rows):
        fit, one, lam = self.fit, self.problems[0], self.fit.lam
        l1 = np.zeros(len(one.L.T)) if one.l1 is None else one.l1
        data = one.A, one.y.astype(int), one.weights, one.L, l1, one.intercept, one.bounds
        self.problems = [problem := DenseClasses(*data, CLASSES)]
        x, intercept = problem.solve(lam)
        assert_close("predict", fit.predict(new_rows["A"]), problem.chances(x, intercept))
        assert_close("deviance", fit.deviance, problem.deviance(x, intercept))
        ours = problem.objective(lam, fit.x, fit.intercept)
        assert_close("the objective", ours, problem.objective(lam, x, intercept), 1e-9)
        if not (one.bounds or l1.any()) or (fit._identified is None and (l1 > 0).all()):
            assert_close("x", fit.x, x, scale=1e-9)
            assert_close("intercept", fit.intercept, intercept, scale=1)
            assert relative(fit.x, x) <= 10 * fit.error_estimate + 1e-10 or not x.any()
        self.check_lam(0, lam)
        self.problems = [one]
        self.check_counts()

    def check_path(self, target, some):
        problem = self.problems[0]
        A = problem.A - problem.intercept * problem.A.mean(axis=0)
        for i in some:
            scores = [A @ x for x in (self.fit.path[:, i], problem.solve(self.fit.lams[i])[0])]
            assert_close("path", *(each - each[:, :1] for each in scores), scale=1)

"""Least squares by a method: attempt the planner's design, and climb if it gives way."""

import contextlib
from dataclasses import replace
from functools import partial

import numpy as np

from mihs_dask.data.runtime.properties import UnlockedProperty
from mihs_dask.data.runtime.tasks import Misaligned
from mihs_dask.fitting.absorbed.categories import can_cross, crossed_model
from mihs_dask.fitting.inference import statistics
from mihs_dask.fitting.planning.planner import Decision, Planner
from mihs_dask.fitting.planning.problem import Problem, Solver
from mihs_dask.linalg.hessian.model import PathModel, Unresolved
from mihs_dask.linalg.protocol import EPS, Array, Point, grading
from mihs_dask.passes.forms.dual import ColumnProblem
from mihs_dask.passes.forms.primal import Correction, RowProblem
from mihs_dask.passes.forms.summarise import first_rows_digest
from mihs_dask.results.plan import Plan, Step
from mihs_dask.solvers.base import Design, Job
from mihs_dask.solvers.l1 import least_squares as lasso
from mihs_dask.solvers.precise import refine
from mihs_dask.solvers.regularization.rules import Rule
from mihs_dask.solvers.solution import Solution, Status, status_at
from mihs_dask.solvers.stopping import Rounding


class _SolveAgain(Exception):
    """More columns have been split off the dual problem, or it needs more digits."""


class LeastSquares(Solver):
    _form: RowProblem | ColumnProblem
    _job: Job
    _tol: float  # for the unknowns of the form

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._planner = Planner(problem)
        self._start: Array | None = None
        self._uncounted = len(problem.history.entries)  # iterations that max_iter does not count

    @UnlockedProperty
    def _decision(self) -> Decision:
        checkpoint = self.problem.checkpoint
        saved = checkpoint and checkpoint.saved_design(self.problem.settings.method)
        return self._planner.resume(saved) if saved else self._planner.first()

    @property
    def plan(self) -> Plan:
        return self._decision.plan

    def solve(self) -> Solution:
        with contextlib.suppress(Misaligned):  # a checkpoint's blocks; they have now been counted
            return self._solve()
        return self._solve()

    def _solve(self) -> Solution:
        problem = self.problem
        self._open(self._decision)
        if problem.checkpoint is not None:
            first_rows = partial(first_rows_digest, problem.dataset)
            problem.checkpoint.check_data(self._form.digest(), first_rows)
        self._start = None if self._form.dual else problem.settings.x0
        try:
            return self._planner.climb(self._decision, self._attempt)
        except Unresolved:
            return self._concluded(_given_up(self._job, self._start))

    def _open(self, decision: Decision) -> None:
        problem, dataset, planner = self.problem, self.problem.dataset, self._planner
        dataset.arrange(int(decision.design.dual), planner.block_limit)
        decision.apply(dataset)
        objective, self._tol = problem.objective, problem.settings.tol
        penalty = objective.penalty if objective.searching or objective.lam.any() else None
        if decision.design.dual:
            least_lam = float(objective.lam.min())
            self._form = ColumnProblem(
                dataset, problem.spec, least_lam, planner.block_limit, penalty
            )
            if penalty is not None:  # scaling the coefficients back magnifies their error
                self._tol /= 30 * min(grading(penalty.diagonal) ** 0.5, 100)
        else:
            guess = planner.hints.guess
            self._form = RowProblem(dataset, problem.spec, guess, problem.observations, penalty)

    def _iterations_left(self, design: Design) -> int:
        counted = len(self.problem.history.entries) - self._uncounted
        usual = lasso.MAX_ITER if self.problem.objective.has_l1 else design.method._traits.max_iter
        return (self.problem.settings.max_iter or usual) - counted

    def _attempt(self, decision: Decision) -> Solution:
        checkpoint, design = self.problem.checkpoint, decision.design
        self._decision = decision
        if design.dual != self._form.dual:
            self._open(decision)
            self._start = None
            if checkpoint is not None:
                checkpoint.digest = self._form.digest()
        while True:
            vars(self).pop("_job", None)  # frees the summary before the next one is built
            self._job = self._new_job(decision)
            try:
                return self._concluded(design.method._run(self._job))
            except _SolveAgain:
                self._start = None
            except Unresolved:
                self._start = self._start if self._job.best is None else self._job.best
                if design.request.kind == "diagonal":  # its many cheap iterations do not count
                    self._uncounted = len(self.problem.history.entries)
                if self._iterations_left(design) <= 0:
                    return self._concluded(_given_up(self._job, self._start))
                raise

    def _new_job(self, decision: Decision) -> Job:
        problem, form, design = self.problem, self._form, decision.design
        objective, checkpoint = problem.objective, problem.checkpoint
        decision.apply(problem.dataset)
        if checkpoint is not None:
            checkpoint.begin(design)
        job = Job(
            problem=form,
            design=design,
            summary=form.summarise(design.request, checkpoint),
            lam=objective.rule if isinstance(objective.rule, Rule) else objective.lam,
            tol=self._tol,
            max_iter=max(1, self._iterations_left(design)),
            x0=self._start,
            record=problem.history.record,
            bounds=objective.bounds,
            elastic_net=problem.elastic_net() if objective.has_l1 else None,
        )
        if design.preconditioned and isinstance(form, RowProblem) and can_cross(problem):
            job.crossed = partial(crossed_model, problem, form, job.summary.scale)
        # After a second split of the dual problem, a saved state would be in another basis.
        if checkpoint is not None and not (isinstance(form, ColumnProblem) and form.thorough):
            job.save, job.restore = checkpoint.save_state, checkpoint.restore_state
            job.verify = checkpoint.resumed
        return job

    def _concluded(self, found: Solution) -> Solution:
        """In terms of the user's rows and columns, after the last checks."""
        form, job = self._form, self._job
        x, intercept, rss = form.conclude(found.x, found.rss, np.nan_to_num(found.lam))
        solution = replace(found, x=x, intercept=intercept, rss=rss)
        if job.given_lam is not None:  # a rule has counted them
            solution.dof = found.dof + form.unpenalised
        if found.status.converged:
            hidden = self._hidden_error(job, found, x)
            if isinstance(form, ColumnProblem) and form.is_scaled:
                solution.error = self._scaled_back_error(form, found, x)
                solution.status = status_at(solution.error, self.problem.settings.tol)
            solution.error = np.maximum(solution.error, hidden)
            if hidden.max() > self.problem.settings.tol:
                is_finite = np.isfinite(hidden).all()
                solution.status = Status.ROUNDING_LIMIT if is_finite else Status.UNRESOLVED
        if self.problem.settings.precise and solution.status.converged:
            solution = self._refined(solution)
        rank = None if found.model is None else found.model.rank
        return replace(
            solution,
            status=solution.status if np.isfinite(solution.x).all() else Status.DIVERGED,
            rank=None if rank is None else rank + form.unpenalised,
            n_rows=form.row_counts.rows,
            n_dropped=form.row_counts.dropped,
            column_sizes=form.column_sizes,
            target_sizes=job.summary.target_scale,
        )

    def _scaled_back_error(self, form: ColumnProblem, found: Solution, x: Array) -> Array:
        model, tol = found.model, self.problem.settings.tol
        assert model is not None
        error = form.scaled_back_error(x, lambda g: model.solve(g, found.lam))
        improvable = found.status is Status.CONVERGED and self._tol > EPS and self._job.max_iter > 0
        if error.max() > tol and improvable:
            self._tol = max(EPS, found.error.max() * tol / error.max() / 10)
            raise _SolveAgain
        return np.maximum(error, EPS)

    def _refined(self, solution: Solution) -> Solution:
        assert isinstance(self._form, RowProblem)
        job, correction = self._job, Correction(self._form, solution.x, solution.lam)
        fine = refine(job, solution, correction, job.max_iter + len(self.problem.history.entries))
        ended = fine.status.converged or fine.error.max() <= job.tol
        return replace(
            fine,
            x=solution.x + fine.x,
            intercept=correction.intercept(fine.x),
            status=status_at(fine.error, job.tol) if ended else fine.status,
        )

    def infer(self, solution: Solution) -> Solution:
        assert isinstance(self._form, RowProblem)
        return statistics.infer(self.problem, self._form, self._job.summary, solution, self.plan)

    def inference_steps(self) -> list[Step]:
        return statistics.steps(self.problem, self.plan)

    def _hidden_error(self, job: Job, solution: Solution, x: Array) -> Array:
        """The rounding error that the iteration cannot see."""
        problem = self._form
        model, least = solution.model, solution.lam.min()
        if model is None:  # the method has its own estimate
            return np.zeros_like(solution.error)
        if isinstance(problem, ColumnProblem):
            error = problem.hidden_error(
                solution.x, lambda v: model.solve(v, np.full(v.shape[1], least)), model.null
            )
            if (
                error.max() > self.problem.settings.tol or _misses_directions(job, solution)
            ) and not problem.thorough:
                problem.thorough = True
                if problem.split():
                    raise _SolveAgain
            return np.asarray(error)
        if self.problem.observations is None:
            return np.zeros_like(solution.error)
        # The rows are a triangle from a QR, whose rounding no refinement on them can undo.
        error = Rounding(job, model).of_summary(Point(x, 0 * x, solution.rss), 0 * x, solution.lam)
        return np.where(x.any(axis=0), error, 0.0)


def _given_up(job: Job, x: Array | None) -> Solution:
    k, summary = len(job.summary.target_scale), job.summary
    x = np.zeros((len(summary.scale), k), summary.dtype) if x is None else x
    unknown = np.full(k, np.nan)
    return Solution(
        x=x,
        rss=job.problem.gradient(x).rss,
        lam=unknown if job.given_lam is None else job.given_lam,
        error=np.full(k, np.inf),
        status=Status.UNRESOLVED,
        dof=unknown,
    )


def _misses_directions(job: Job, solution: Solution) -> bool:
    """Whether rounding, and not the size of a sketch, kept some directions from a rule."""
    model = solution.model
    if job.given_lam is not None or not isinstance(model, PathModel) or model.null is not None:
        return False
    room = min(model.order, job.design.request.size / 2 or np.inf)
    return bool(model.dof(np.array([model.lowest_lam]))[0] < room - 0.01)

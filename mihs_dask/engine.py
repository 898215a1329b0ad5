"""One solve from start to end: plan, attempt, hand over if need be, and report."""

import contextlib
import time
import warnings
from functools import partial
from typing import Any

import numpy as np

from mihs_dask.checkpoint import Checkpoint, describe
from mihs_dask.errors import ConvergenceWarning
from mihs_dask.fit import Fit, Iteration
from mihs_dask.hessian.model import PathModel, Unresolved
from mihs_dask.methods import statistics
from mihs_dask.methods.accuracy import Rounding
from mihs_dask.methods.base import Job, Outcome, Status
from mihs_dask.methods.precise import refine
from mihs_dask.passes.primal import Correction, RowProblem
from mihs_dask.passes.progress import Progress
from mihs_dask.passes.runner import find_executor
from mihs_dask.passes.setup import aligned, data_digest, executor_for, open_problem
from mihs_dask.planning.options import Options
from mihs_dask.planning.plan import Plan
from mihs_dask.planning.planner import Decision, Planner
from mihs_dask.predict import Labels
from mihs_dask.protocol import STEEP, Array, Point, Request, Summary, grading, norms
from mihs_dask.sources.operands import Operand

_NO_DIGITS = 0.1  # an error from which even the best possible answer deserves a warning


def plan(operands: dict[str, Operand], options: Options) -> Plan:
    executor = executor_for(operands["A"], find_executor(options.scheduler))
    return Planner(operands, options, executor).first().plan


def run(operands: dict[str, Operand], options: Options) -> Fit:
    return aligned(lambda pair_blocks: _Solve(operands, options).run(pair_blocks))


class _NewBasis(Exception):
    """More columns have been split off the dual problem, which is to be solved again."""


class _Solve:
    def __init__(self, operands: dict[str, Operand], options: Options) -> None:
        self.operands, self.options = operands, options
        self.labels = Labels.of(operands["A"], operands["b"])
        self.history: list[Iteration] = []
        self.began = time.perf_counter()
        self.checkpoint = None
        self.thorough = False  # in taking dominant columns to the client
        if options.checkpoint is not None:
            self.checkpoint = Checkpoint(options.checkpoint, describe(operands, options))

    def run(self, pair_blocks: bool) -> Fit:
        options, checkpoint = self.options, self.checkpoint
        cluster = find_executor(options.scheduler)
        executor = executor_for(self.operands["A"], cluster)
        planner = Planner(self.operands, options, executor)
        saved = checkpoint and checkpoint.saved_design(options)
        decision = planner.resume(saved) if saved else planner.first()
        with contextlib.ExitStack() as stack:
            self.progress = stack.enter_context(contextlib.closing(Progress(options.progress)))
            executor.limit_threads(decision.plan.threads)
            self.problem: Any = open_problem(
                stack, self.operands, executor, cluster.compute, self.progress, decision.policy,
                dual=decision.design.dual, most_bytes=planner.most_bytes, pair_blocks=pair_blocks,
                intercept=options.intercept, drop=options.missing == "drop",
                guess=planner.guess, repeats=options.repeats,
            )  # fmt: skip
            self.most_bytes = planner.most_bytes
            if isinstance(self.problem, RowProblem):
                self.problem.stands_for = options.observations
            if checkpoint is not None:
                checkpoint.check_data(data_digest(self.problem))
            start = None if decision.design.dual else options.x0
            while True:
                job = self._job(decision, start)
                try:
                    return self._conclude(job, job.design.method._run(job), decision.plan)
                except _NewBasis:
                    start = None
                    del job
                    continue
                except Unresolved as failure:
                    start = start if job.best is None else job.best
                    successor = planner.after(job.design, failure)
                if successor is None or len(self.history) >= self._max_iter(job):
                    return self._conclude(job, self._give_up(job, start), decision.plan)
                decision = successor
                del job  # frees the summary before the next one is built
                executor.limit_threads(decision.plan.threads)
                self.problem.runner.policy = decision.policy

    def _split(self) -> bool:
        least_lam = 0.0 if self.options.rule else float(self.options.lam.min())
        return bool(self.problem.split(least_lam, self.most_bytes, self.thorough))

    def _hidden_error(self, job: Job, outcome: Outcome, x: Array) -> Array:
        """The rounding error that the iteration cannot see."""
        model, least = outcome.model, outcome.lam.min()
        assert model is not None
        if job.design.dual:
            error = self.problem.hidden_error(
                outcome.x, x, lambda v: model.solve(v, np.full(v.shape[1], least)), model.null
            )
            if (error.max() > job.tol or _misses_directions(job, outcome)) and not self.thorough:
                self.thorough = True
                if self._split():
                    raise _NewBasis
            return np.asarray(error)
        if self.options.observations is None:
            return np.zeros_like(outcome.error)
        # The rows are a triangle from a QR, whose rounding no refinement on them can undo.
        rounding = Rounding(model, job.summary, dual=False)
        error = rounding.of_summary(Point(x, 0 * x, outcome.rss), 0 * x, outcome.lam)
        return np.where(x.any(axis=0), error, 0.0)

    def _max_iter(self, job: Job) -> int:
        return self.options.max_iter or job.design.method._default_max_iter

    def _job(self, decision: Decision, start: Array | None) -> Job:
        options, checkpoint, design = self.options, self.checkpoint, decision.design
        if checkpoint is not None:
            checkpoint.begin(design)
        self.problem.journal = checkpoint
        summary = self.problem.summarise(design.request)
        self.problem.journal = None
        if design.dual and self._split():
            del summary
            summary = self.problem.summarise(design.request)
        job = Job(self.problem, design, summary, options.lam, options.tol, 0, start, self._record)
        job.max_iter = max(1, self._max_iter(job) - len(self.history))
        if checkpoint is not None and not self.thorough:  # else its state is in another basis
            job.save, job.restore = checkpoint.save_state, checkpoint.restore_state
            job.verify = checkpoint.resumed
        return job

    def _shaped(self, values: Any) -> Any:
        """Drop the axis of the targets if ``b`` has none."""
        if values is None or self.labels.target_shape:
            return None if values is None else np.array(values)
        return values[..., 0].copy() if values.ndim > 1 else values[0].item()

    def _record(self, lam: Array, error: Array, rss: Array) -> None:
        entry = Iteration(
            iteration=len(self.history) + 1,
            passes=self.problem.passes,
            seconds=time.perf_counter() - self.began,
            lam=self._shaped(lam),
            error_estimate=float(error.max()),
            residual_norm=self._shaped(np.sqrt(np.maximum(rss, 0.0))),
        )
        self.history.append(entry)
        self.progress.note(f"error {entry.error_estimate:.0e}")
        if self.options.callback is not None:
            self.options.callback(entry)

    def _give_up(self, job: Job, x: Array | None) -> Outcome:
        k, summary = len(job.summary.target_scale), job.summary
        x = np.zeros((len(summary.scale), k), summary.dtype) if x is None else x
        unknown = np.full(k, np.nan)
        lam = unknown if job.given_lam is None else job.given_lam
        rss = self.problem.gradient(x).rss
        return Outcome(x, rss, lam, np.full(k, np.inf), Status.UNRESOLVED, unknown)

    def _conclude(self, job: Job, outcome: Outcome, plan: Plan) -> Fit:
        problem, shaped = self.problem, self._shaped
        x, intercept, rss = problem.conclude(outcome.x, outcome.rss, np.nan_to_num(outcome.lam))
        error, status, dof = outcome.error, outcome.status, outcome.dof
        if status.converged:
            hidden = self._hidden_error(job, outcome, x)
            error = np.maximum(error, hidden)
            if hidden.max() > job.tol:
                status = Status.ROUNDING_LIMIT if np.isfinite(hidden).all() else Status.UNRESOLVED
        if self.options.precise and status.converged:
            correction = Correction(problem, x, outcome.lam)
            fine = refine(job, outcome, correction)
            x, intercept, rss, error = (
                x + fine.x,
                correction.intercept(fine.x),
                fine.rss,
                fine.error,
            )
            reached = Status.CONVERGED if error.max() <= job.tol else Status.ROUNDING_LIMIT
            status = reached if fine.status.converged or error.max() <= job.tol else fine.status
        rank = None if outcome.model is None else outcome.model.rank
        extras: dict[str, Any] = {}
        if self.options.stats and status.converged:
            rank, dof, extras = self._statistics(job.summary, outcome.lam, rss)
        at_limit = np.zeros(len(rss), dtype=bool) if outcome.at_limit is None else outcome.at_limit
        fit = Fit(
            x=shaped(x),
            intercept=shaped(intercept if self.options.intercept else np.zeros_like(intercept)),
            lam=shaped(outcome.lam),
            lam_at_limit=shaped(at_limit),
            status=status if np.isfinite(x).all() else Status.DIVERGED,
            error_estimate=float(error.max()),
            residual_norm=shaped(np.sqrt(rss)),
            rank=None if rank is None else int(rank),
            dof=shaped(dof),
            n_iter=len(self.history),
            passes=problem.passes,
            n_rows=problem.census.rows,
            n_dropped=problem.census.dropped,
            history=tuple(self.history),
            plan=plan,
            _labels=self.labels,
            _curve=outcome.curve,
            **extras,
        )
        # Where b has nothing in the range of A, x is zero and a relative error means nothing.
        matters = norms(job.summary.scale[:, None] * outcome.x) > 1e-10 * job.summary.target_scale
        _warn(fit, bool((matters & (error >= _NO_DIGITS)).any()), problem.column_sizes)
        return fit

    def _statistics(
        self, summary: Summary, lam: Array, rss: Array
    ) -> tuple[int | None, Array, dict[str, Any]]:
        problem = self.problem
        best = "gram" if self.operands["A"].is_operator else "qr"
        factorise = partial(statistics.exact_factor, lam=lam, product=problem.product)
        try:
            if not summary.request.exact:
                summary = problem.summarise(Request(best))
            try:
                factor = factorise(summary)
            except Unresolved:
                if best == "gram":
                    raise
                summary = problem.summarise(Request(best))
                factor = factorise(summary)
        except Unresolved as failure:
            message = f"No standard errors for this LinearOperator: {failure}. Pass A as an array."
            warnings.warn(message, ConvergenceWarning, stacklevel=6)
            return None, np.full(len(lam), np.nan), {}
        centre = problem.census.centre
        stderr, of_intercept, dof = statistics.standard_errors(
            factor, lam, rss, problem.observations, centre.shift_a + centre.offset_a,
            problem.census.weight,
        )  # fmt: skip
        extras = {"stderr": stderr, "r2": statistics.r_squared(summary, rss)}
        if self.options.intercept:
            extras["intercept_stderr"] = of_intercept
        return factor.rank, dof, {name: self._shaped(value) for name, value in extras.items()}


def _misses_directions(job: Job, outcome: Outcome) -> bool:
    """Whether rounding, and not the size of a sketch, kept some directions from a rule."""
    model = outcome.model
    if job.given_lam is not None or not isinstance(model, PathModel) or model.null is not None:
        return False
    room = min(model.order, job.design.request.size / 2 or np.inf)
    return bool(model.dof(np.array([model.lowest_lam]))[0] < room - 0.01)


def _warn(fit: Fit, meaningless: bool, sizes: Array) -> None:
    if not fit.converged:
        message = f"Not converged. {fit.status.value}"
    elif meaningless:
        message = "The problem is too ill-conditioned for float64; set lam > 0 or lam='gcv'."
    else:
        return
    message += f" The estimated relative error is {fit.error_estimate:.1e}."
    if grading(sizes) > STEEP:
        j = int(sizes.argmax())
        name = f"{j} (counting from 0)" if fit.feature_names is None else repr(fit.feature_names[j])
        message += (
            f" Column {name} is about {grading(sizes):.0e} times as large as the smallest; put "
            f"the columns in comparable units."
        )
    warnings.warn(message, ConvergenceWarning, stacklevel=6)

"""One least squares solve from start to end: plan, attempt, and replan if need be."""

import contextlib
from functools import partial
from typing import Any

import numpy as np

from mihs_dask.forms.dual import ColumnProblem
from mihs_dask.forms.primal import RowProblem
from mihs_dask.forms.summarise import first_rows_digest
from mihs_dask.hessian.model import Unresolved
from mihs_dask.planning.options import Options
from mihs_dask.planning.planner import Decision, Planner
from mihs_dask.protocol import Array
from mihs_dask.report import Report, SolveAgain
from mihs_dask.results.checkpoint import Checkpoint
from mihs_dask.results.fit import Fit
from mihs_dask.runtime.dataset import Dataset
from mihs_dask.runtime.tasks import Misaligned
from mihs_dask.solvers.base import Job, Outcome, Status


def solve(dataset: Dataset, options: Options) -> Fit:
    """The dataset keeps its cache for the next solve."""
    with contextlib.suppress(Misaligned):  # a checkpoint's blocks; they have now been counted
        return _Solve(dataset, options).run()
    return _Solve(dataset, options).run()


class _Solve:
    def __init__(self, dataset: Dataset, options: Options) -> None:
        self.dataset, self.options, self.report = dataset, options, Report(dataset, options)
        self.checkpoint = None
        if options.checkpoint is not None:
            self.checkpoint = Checkpoint(dataset.sources, options)

    def run(self) -> Fit:
        options, checkpoint, report = self.options, self.checkpoint, self.report
        planner = Planner(self.dataset, options)
        saved = checkpoint and checkpoint.saved_design(options)
        decision = planner.resume(saved) if saved else planner.first()
        problem = self._open(planner, decision)
        if checkpoint is not None:
            checkpoint.check_data(problem.digest(), partial(first_rows_digest, self.dataset))
        start = None if problem.dual else options.x0
        while True:
            job = self._job(problem, decision, start)
            try:
                return report.conclude(job, job.design.method._run(job), decision.plan)
            except SolveAgain:
                start = None
            except Unresolved as failure:
                start = start if job.best is None else job.best
                successor = planner.after(job.design, failure)
                if job.design.request.kind == "diagonal":
                    report.restart_count()
                if successor is None or report.iterations_left(job.design) <= 0:
                    return report.conclude(job, _give_up(job, start), decision.plan)
                decision = successor
                if decision.design.dual != problem.dual:
                    problem, start = self._open(planner, decision), None
                    if checkpoint is not None:
                        checkpoint.digest = problem.digest()
            del job  # frees the summary before the next one is built

    def _open(self, planner: Planner, decision: Decision) -> Any:
        dataset, options, dual = self.dataset, self.options, decision.design.dual
        dataset.arrange(int(dual), planner.block_limit)
        decision.apply(dataset)
        form = options.spec(dataset)
        if dual:
            return ColumnProblem(dataset, form, options.least_lam or 0.0, planner.block_limit)
        return RowProblem(dataset, form, planner.hints.guess, options.observations)

    def _job(self, problem: Any, decision: Decision, start: Array | None) -> Job:
        options, checkpoint, design = self.options, self.checkpoint, decision.design
        decision.apply(self.dataset)
        if checkpoint is not None:
            checkpoint.begin(design)
        summary = problem.summarise(design.request, checkpoint)
        left = max(1, self.report.iterations_left(design))
        job = Job(
            problem, design, summary, options.lam, options.tol, left, start, self.report.record
        )
        job.penalty, job.bounds = options.penalty, options.bounds
        # After a second split of the dual problem, a saved state would be in another basis.
        if checkpoint is not None and not (problem.dual and problem.thorough):
            job.save, job.restore = checkpoint.save_state, checkpoint.restore_state
            job.verify = checkpoint.resumed
        return job


def _give_up(job: Job, x: Array | None) -> Outcome:
    k, summary = len(job.summary.target_scale), job.summary
    x = np.zeros((len(summary.scale), k), summary.dtype) if x is None else x
    unknown = np.full(k, np.nan)
    lam = unknown if job.given_lam is None else job.given_lam
    rss = job.problem.gradient(x).rss
    return Outcome(x, rss, lam, np.full(k, np.inf), Status.UNRESOLVED, unknown)

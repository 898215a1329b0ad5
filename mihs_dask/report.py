"""From the iterates of a solve to its `Fit`: the history, the last checks, and the warnings."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mihs_dask.errors import quoted, warn_unconverged
from mihs_dask.forms.primal import Correction
from mihs_dask.hessian.model import PathModel
from mihs_dask.inference.statistics import statistics
from mihs_dask.planning.options import Options
from mihs_dask.planning.plan import Plan
from mihs_dask.protocol import GRADED_RATIO, Array, Point, grading, norms
from mihs_dask.results.fit import Fit
from mihs_dask.results.labels import Labels
from mihs_dask.results.record import Iteration
from mihs_dask.runtime.dataset import Dataset
from mihs_dask.solvers.base import Design, Job, Outcome, Status
from mihs_dask.solvers.precise import refine
from mihs_dask.solvers.stopping import Rounding

_NO_DIGITS = 0.1  # an error from which even the best possible answer deserves a warning


class SolveAgain(Exception):
    """More columns have been split off the dual problem."""


@dataclass
class Answer:
    """What a `Fit` is made from. Each array has the targets as its last axis."""

    x: Array
    intercept: Array
    lam: Array
    rss: Array  # or the deviance
    error: Array
    status: Status
    extras: dict[str, Any]  # dof, and what stats=True adds
    at_limit: Array | None = None
    curve: Array | None = None
    rank: int | None = None
    rows: tuple[int, int] = (0, 0)  # kept and dropped
    sizes: Array = field(default_factory=lambda: np.zeros(0))  # the norms of the columns, if known
    target_sizes: Array | float = 0.0
    remark: str = ""  # for the warning


class Report:
    def __init__(self, dataset: Dataset, options: Options) -> None:
        self._dataset, self._options = dataset, options
        self._labels = Labels.of(dataset.sources, options.intercept, options.family)
        self._began, self._passes_before = time.perf_counter(), dataset.passes
        self._history: list[Iteration] = []
        self._uncounted = 0

    def iterations_left(self, design: Design) -> int:
        counted = len(self._history) - self._uncounted
        return (self._options.max_iter or design.method._default_max_iter) - counted

    def restart_count(self) -> None:
        """The many cheap iterations of the lowest rung do not count against the next."""
        self._uncounted = len(self._history)

    def record(self, lam: Array, error: Array, rss: Array) -> None:
        entry = Iteration(
            iteration=len(self._history) + 1,
            passes=self._dataset.passes - self._passes_before,
            seconds=time.perf_counter() - self._began,
            lam=self._labels.shaped(lam.copy()),
            error_estimate=float(error.max()),
            residual_norm=self._labels.shaped(np.sqrt(np.maximum(rss, 0.0))),
        )
        self._history.append(entry)
        self._dataset.progress.note(f"error {entry.error_estimate:.0e}")
        if self._options.callback is not None:
            self._options.callback(entry)

    def conclude(self, job: Job, outcome: Outcome, plan: Plan) -> Fit:
        problem: Any = job.problem
        options = self._options
        x, intercept, rss = problem.conclude(outcome.x, outcome.rss, np.nan_to_num(outcome.lam))
        error, status = outcome.error, outcome.status
        if status.converged:
            hidden = self._hidden_error(job, outcome, x)
            error = np.maximum(error, hidden)
            if hidden.max() > job.tol:
                status = Status.ROUNDING_LIMIT if np.isfinite(hidden).all() else Status.UNRESOLVED
        if options.precise and status.converged:
            correction = Correction(problem, x, outcome.lam)
            fine = refine(job, outcome, correction, job.max_iter + len(self._history))
            x, intercept = x + fine.x, correction.intercept(fine.x)
            rss, error, status = fine.rss, fine.error, fine.status
            if status.converged or error.max() <= job.tol:
                status = Status.CONVERGED if error.max() <= job.tol else Status.ROUNDING_LIMIT
        rank, extras = None if outcome.model is None else outcome.model.rank, {"dof": outcome.dof}
        if options.stats and status.converged:
            final = replace(outcome, x=x, rss=rss)
            rank, extras = statistics(problem, job.summary, final, options, plan)
        answer = Answer(x, intercept, outcome.lam, rss, error, status, extras, outcome.at_limit)
        answer.status = status if np.isfinite(x).all() else Status.DIVERGED
        answer.curve, answer.rank = outcome.curve, rank
        answer.rows = problem.row_counts.rows, problem.row_counts.dropped
        answer.sizes, answer.target_sizes = problem.column_sizes, job.summary.target_scale
        return self.fit(answer, plan)

    def fit(self, answer: Answer, plan: Plan) -> Fit:
        shaped, x, none = self._labels.shaped, answer.x, np.zeros(len(answer.rss), bool)
        fit = Fit(
            x=shaped(x),
            intercept=shaped(answer.intercept if self._options.intercept else none.astype(x.dtype)),
            lam=shaped(answer.lam.copy()),
            lam_at_limit=shaped(none if answer.at_limit is None else answer.at_limit),
            status=answer.status,
            error_estimate=float(answer.error.max()),
            residual_norm=shaped(np.sqrt(answer.rss)),
            rank=None if answer.rank is None else int(answer.rank),
            n_iter=len(self._history),
            passes=self._dataset.passes - self._passes_before,
            n_rows=answer.rows[0],
            n_dropped=answer.rows[1],
            history=tuple(self._history),
            plan=plan,
            _labels=self._labels,
            _curve=answer.curve,
            **{name: shaped(value) for name, value in answer.extras.items()},
        )
        # Where b has nothing in the range of A, x is zero and a relative error means nothing.
        sizes, poor = (
            answer.sizes if len(answer.sizes) else np.ones(len(x)),
            answer.error >= _NO_DIGITS,
        )
        least = 1e-10 * np.broadcast_to(answer.target_sizes, poor.shape)[poor]
        _warn(fit, bool((norms(sizes[:, None] * x[:, poor]) > least).any()), sizes, answer.remark)
        return fit

    def _hidden_error(self, job: Job, outcome: Outcome, x: Array) -> Array:
        """The rounding error that the iteration cannot see."""
        problem: Any = job.problem
        model, least = outcome.model, outcome.lam.min()
        assert model is not None
        if problem.dual:
            error = problem.hidden_error(
                outcome.x, x, lambda v: model.solve(v, np.full(v.shape[1], least)), model.null
            )
            if (error.max() > job.tol or _misses_directions(job, outcome)) and not problem.thorough:
                problem.thorough = True
                if problem.split():
                    raise SolveAgain
            return np.asarray(error)
        if self._options.observations is None:
            return np.zeros_like(outcome.error)
        # The rows are a triangle from a QR, whose rounding no refinement on them can undo.
        error = Rounding(job, model).of_summary(Point(x, 0 * x, outcome.rss), 0 * x, outcome.lam)
        return np.where(x.any(axis=0), error, 0.0)


def _misses_directions(job: Job, outcome: Outcome) -> bool:
    """Whether rounding, and not the size of a sketch, kept some directions from a rule."""
    model = outcome.model
    if job.given_lam is not None or not isinstance(model, PathModel) or model.null is not None:
        return False
    room = min(model.order, job.design.request.size / 2 or np.inf)
    return bool(model.dof(np.array([model.lowest_lam]))[0] < room - 0.01)


def _warn(fit: Fit, meaningless: bool, sizes: Array, remark: str) -> None:
    if not fit.converged:
        message = f"Not converged. {fit.status.value}"
    elif meaningless:
        message = "The problem is too ill-conditioned for float64; set lam > 0 or lam='gcv'."
    else:
        return
    message += f" {remark or f'The estimated relative error is {fit.error_estimate:.1e}.'}"
    if not remark and grading(sizes) > GRADED_RATIO:
        j = int(sizes.argmax())
        name = quoted(fit.feature_names[j]) if fit.feature_names else f"{j} (counting from 0)"
        message += (
            f" Column {name} is about {grading(sizes):.0e} times as large as the smallest; put "
            f"the columns in comparable units."
        )
    warn_unconverged(message)

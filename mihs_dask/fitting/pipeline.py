"""The road of every fit: open → plan → choose lam → solve → infer → `Fit`."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.sources.source import Source
from mihs_dask.errors import MemoryBudgetError, log
from mihs_dask.fitting import choice
from mihs_dask.fitting.absorbed.solver import Absorbed
from mihs_dask.fitting.arguments import Arguments
from mihs_dask.fitting.glm.solver import GeneralisedLinear
from mihs_dask.fitting.groups.solver import Grouped
from mihs_dask.fitting.inference import likelihood
from mihs_dask.fitting.l1.on_summaries import PathsOnSummaries
from mihs_dask.fitting.least_squares import LeastSquares
from mihs_dask.fitting.multinomial.solver import MultinomialSolver
from mihs_dask.fitting.noise import NoiseFirst
from mihs_dask.fitting.planning.problem import Problem, Solver
from mihs_dask.fitting.preparation import prepared
from mihs_dask.fitting.report import make_fit
from mihs_dask.fitting.small import OneQR
from mihs_dask.fitting.targets.gaps import Gaps
from mihs_dask.fitting.targets.spectral import Spectral
from mihs_dask.fitting.targets.wide import Wide
from mihs_dask.linalg.hessian.model import Unresolved
from mihs_dask.linalg.matrices.block import BadRow
from mihs_dask.passes.accumulators.likelihood import is_outside_range
from mihs_dask.results.fit import Fit
from mihs_dask.results.plan import Plan
from mihs_dask.solvers.abilities import Feature
from mihs_dask.solvers.base import Sketched
from mihs_dask.solvers.regularization.rules import Validation
from mihs_dask.solvers.solution import Solution


def fit(sources: dict[str, Source], arguments: Arguments) -> Fit:
    try:
        with Dataset(sources, arguments.settings.scheduler) as dataset:
            return fit_dataset(dataset, arguments)[0]
    except BadRow as error:
        is_one_target = arguments.objective.family.takes_labels and sources["b"].width == 1
        if arguments.may_have_labels or not (is_one_target and is_outside_range(error)):
            raise
    return fit(sources, replace(arguments, may_have_labels=True))


def fit_dataset(dataset: Dataset, arguments: Arguments) -> tuple[Fit, Solution]:
    with prepared(dataset, arguments) as problem:
        pipeline = Pipeline(problem)
        solution = likelihood.with_likelihood(problem, pipeline.solve())
        return make_fit(problem, solution, _whole_plan(pipeline)), solution


def explain(sources: dict[str, Source], arguments: Arguments) -> Plan:
    with (
        Dataset(sources, arguments.settings.scheduler) as dataset,
        prepared(dataset, arguments, only_to_plan=True) as problem,
    ):
        return _whole_plan(Pipeline(problem))


def _whole_plan(pipeline: "Pipeline") -> Plan:
    plan = pipeline.plan
    return plan._of_steps([*plan.steps, *likelihood.steps(pipeline.problem)])


class Pipeline(Solver):
    """A problem's solvers in turn. Those that split it send each part through a pipeline too."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._solvers = _solvers_for(problem)
        self._solver = next(self._solvers)

    @property
    def plan(self) -> Plan:
        problem, plan = self.problem, self._solver.plan
        solving = plan.steps or [problem.step("solve", plan.passes, plan.memory)]
        inferring = self._solver.inference_steps() if problem.settings.stats else []
        return plan._of_steps([*problem.prepared_by, *solving, *inferring])

    def solve(self) -> Solution:
        while True:
            try:
                solution = self._solver.solve()
                break
            except Unresolved as failure:
                log.info("the plan changes, since %s", str(failure))
                self._solver = next(self._solvers)
        if self.problem.settings.stats and solution.status.converged:
            return self._solver.infer(solution)
        return solution


def _solvers_for(problem: Problem) -> Iterator[Solver]:
    """The quickest first. The last one never gives way: it returns a status instead."""
    if Grouped.suits(problem):
        yield Grouped(problem, Pipeline)
        return
    if Absorbed.suits(problem):
        yield Absorbed(problem, Pipeline)
        return
    if NoiseFirst.suits(problem):
        yield NoiseFirst(problem, Pipeline)
        return
    if problem.objective.missing == "per-target":
        yield Gaps(problem, Pipeline) if Gaps.suits(problem) else _ChoiceFirst(problem)
        return
    # These factor A once, and choose any lam on that factor.
    for kind in (OneQR, Wide, Spectral):
        if kind.suits(problem):
            with contextlib.suppress(MemoryBudgetError):  # a sketch needs less
                yield kind(problem)
    if PathsOnSummaries.suits(problem) and problem.checkpoint is None:
        with contextlib.suppress(MemoryBudgetError):
            yield PathsOnSummaries(problem)
    if isinstance(problem.objective.rule, Validation):
        yield _ChoiceFirst(problem)
    elif MultinomialSolver.suits(problem):
        yield MultinomialSolver(problem)
    elif GeneralisedLinear.suits(problem):
        yield GeneralisedLinear(problem)
    else:
        solver = LeastSquares(problem)
        if _sketch_can_interpolate(problem, solver):
            with contextlib.suppress(MemoryBudgetError):
                yield _ChoiceFirst(problem)
        yield solver


def _sketch_can_interpolate(problem: Problem, solver: Solver) -> bool:
    """Whether a rule would be scored on a sketch of a wide ``A`` that has more rows than ``A``.

    Near interpolation the score is a ratio of two tiny numbers, and the sketch's errors draw
    ``lam`` towards zero. The exact scores cost no more than such a sketch.
    """
    rule, rows, checkpoint = problem.objective.rule, problem.A.shape[0], problem.checkpoint
    if rule is None or rule.projected or rows is None or rows > problem.A.width:
        return False
    method = problem.settings.method
    if not isinstance(method, Sketched) or not problem.A.profile.has_rows:
        return False
    if Feature.NO_RIDGE not in method._traits.abilities:  # the exact choice may be nearly zero
        return False
    if checkpoint is not None and checkpoint.resumed and not checkpoint.has_stage("choice"):
        return False  # an earlier release began it, with the search inside the iteration
    least_size = rows if problem.is_wide else problem.A.width
    return solver.plan.form == "primal" and (solver.plan.sketch_size or 0) >= least_size


class _ChoiceFirst(Solver):
    """Choose ``lam`` by passes of its own, and then solve as if it had been given."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._chooser = choice.chooser_for(problem, Pipeline)
        self._last: Pipeline | None = None

    @property
    def plan(self) -> Plan:
        plan = (self._last or Pipeline(self.problem.with_lam(1.0))).plan
        return plan._of_steps([self._chooser.step, *plan.steps])

    def solve(self) -> Solution:
        chosen = choice.choose(self.problem, self._chooser)
        problem = self.problem.with_lam(chosen.lam)
        if chosen.path is not None:
            problem = problem.using(x0=chosen.on_the_path())
        self._last = Pipeline(problem)
        found = self._last.solve()
        return replace(found, at_limit=chosen.at_limit, curve=chosen.curve, path=chosen.path)

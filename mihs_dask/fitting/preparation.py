"""From the arguments to a `Problem`: what has to be read before a solve can be planned."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.runtime.progress import Progress
from mihs_dask.data.sources.classes import ClassPlaces, number_places, with_classes
from mihs_dask.data.sources.formulas.design import FormulaColumns
from mihs_dask.errors import InputError
from mihs_dask.fitting import classes, levels
from mihs_dask.fitting.absorbed.factors import coded
from mihs_dask.fitting.arguments import Arguments
from mihs_dask.fitting.learning import learnt
from mihs_dask.fitting.planning.planner import Planner
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.fitting.planning.variances import variances
from mihs_dask.linalg.hessian.penalties import PenaltyMatrix
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.passes.accumulators.folds import MOST_FOLDS, DistinctIds, Folds
from mihs_dask.passes.effects.rows import with_codes
from mihs_dask.passes.forms.summarise import data_digest
from mihs_dask.results.checkpoint import Checkpoint
from mihs_dask.solvers.direct import Direct
from mihs_dask.solvers.regularization.rules import CV


@contextlib.contextmanager
def prepared(
    dataset: Dataset, arguments: Arguments, only_to_plan: bool = False
) -> Iterator[Problem]:
    settings = arguments.settings
    dataset.progress = Progress(False if only_to_plan else settings.progress)
    dataset.keeps_downloads = settings.cache in ("auto", "disk")
    has_effects = "absorb" in dataset.sources
    if has_effects:
        dataset.sources = dataset.sources | {"absorb": coded(dataset, settings.memory)}
    level_passes = int(has_effects)
    if isinstance(dataset.sources["A"].decoder, FormulaColumns):
        A, passes = learnt(dataset, arguments)
        dataset.sources, level_passes = dataset.sources | {"A": A}, level_passes + passes
    elif levels.is_uncoded(dataset.sources["A"]):
        dataset.sources, level_passes = levels.encoded(dataset, arguments), level_passes + 1
    seeks_classes = classes.are_wanted(dataset, arguments)
    if seeks_classes and (found := classes.find(dataset, arguments)):
        dataset.sources = dataset.sources | {"b": with_classes(dataset.sources["b"], found)}
    problem = Problem.of(dataset, *arguments.resolved(dataset.sources))
    steps = [problem.step("find the levels", level_passes)] if level_passes else []
    steps += [problem.step("find the classes", 1)] if seeks_classes else []
    with contextlib.ExitStack() as stack:
        if problem.b.classes and not isinstance(problem.b.decoder, ClassPlaces):
            stack.enter_context(dataset.transformed(partial(number_places, problem.b.classes)))
        if has_effects and (ids := dataset.sources["absorb"]).decoder is None:
            stack.enter_context(dataset.transformed(partial(with_codes, ids.factors)))
        if "offset" in dataset.sources and problem.objective.is_gaussian:
            stack.enter_context(dataset.transformed(less_offset))
        if arguments.standardizes and "by" in dataset.sources:
            problem = problem.minimising(standardized=True)
        elif arguments.standardizes:
            problem = problem.minimising(penalty=_standardized(problem, only_to_plan))
            steps.append(problem.step("find the variances", 1))
        if isinstance(problem.objective.rule, CV):
            problem = replace(problem, folds=folds_of(problem, problem.objective.rule))
        if settings.checkpoint is not None and not only_to_plan:
            problem = replace(problem, checkpoint=stack.enter_context(_checkpoint(problem)))
        yield replace(problem, prepared_by=tuple(steps))


def less_offset(block: Block) -> Block:
    """A missing offset stays, so that an error names it."""
    offset = block.columns["offset"]
    finite = np.isfinite(offset)
    b = block.b - np.where(finite, offset, 0).astype(float)
    return block.with_columns(b=b, offset=np.where(finite, 0.0, offset))


def _standardized(problem: Problem, only_to_plan: bool) -> PenaltyMatrix:
    ones = PenaltyMatrix(np.ones(problem.A.width))
    if not problem.A.profile.has_rows:  # refuse a Gram matrix that does not fit
        Planner(problem.minimising(penalty=ones).using(method=Direct("gram")), primal=True).first()
    return ones if only_to_plan else PenaltyMatrix(variances(problem, exact=True)[0])


def folds_of(problem: Problem, rule: CV) -> Folds:
    dataset, dealt = problem.dataset, Folds(rule.n_folds, problem.settings.seed)
    if "folds" not in dataset.sources:
        if dataset.is_shuffled:
            raise InputError(
                "The rows come from a shuffle, so their places cannot tell their folds. Pass "
                "folds= a column, or persist the table."
            )
        return dealt
    ids = dataset.view({"A": dataset.sources["folds"]}, share=0.0, plain=True)
    keys = ids.fold(DistinctIds, label="folds").keys
    if len(keys) < 2:
        raise InputError("folds holds fewer than two ids; cross-validation needs at least two.")
    return dealt if len(keys) > MOST_FOLDS else Folds(len(keys), 0, keys)


def _checkpoint(problem: Problem) -> contextlib.closing[Checkpoint]:
    def digest() -> str:
        problem.dataset.arrange(0, problem.budget / 16)
        return data_digest(problem.dataset)

    settings = problem.settings
    assert settings.checkpoint is not None
    found = Checkpoint(settings.checkpoint, settings.storage_options, problem.description(), digest)
    return contextlib.closing(found)

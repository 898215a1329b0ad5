"""From rows to the values of their summary."""

import contextlib
from dataclasses import replace

import numpy as np

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.runtime.progress import Progress
from mihs_dask.data.sources.categories import Categories
from mihs_dask.data.sources.formulas.design import FormulaColumns
from mihs_dask.errors import InputError
from mihs_dask.fitting.arguments import Arguments
from mihs_dask.fitting.groups.budget import GroupBudget
from mihs_dask.fitting.groups.solver import with_own_ids
from mihs_dask.fitting.learning import learnt
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.fitting.preparation import less_offset
from mihs_dask.linalg.small_systems import squares
from mihs_dask.linalg.triangles import Triangles
from mihs_dask.passes.accumulators.first_pass import FirstPass
from mihs_dask.passes.groups.parts import Parts
from mihs_dask.results.labels import Labels
from mihs_dask.results.summary_record import Details


def of_dataset(dataset: Dataset, arguments: Arguments) -> tuple[Parts, Labels, Details]:
    """It takes one pass, which also finds the levels and the groups. A formula learns first."""
    dataset.progress = Progress(arguments.settings.progress)
    if isinstance(dataset.sources["A"].decoder, FormulaColumns):
        dataset.sources = dataset.sources | {"A": learnt(dataset, arguments, is_part=True)[0]}
    problem, by = (
        Problem.of(dataset, arguments.objective, arguments.settings),
        dataset.sources.get("by"),
    )
    if not problem.A.profile.has_rows:
        raise InputError("A summary needs the rows of A, which a LinearOperator does not have.")
    has_offset = "offset" in dataset.sources
    with dataset.transformed(less_offset) if has_offset else contextlib.nullcontext():
        parts = GroupBudget(problem).first_pass(problem, 1, may_overflow=False).parts
    if by is not None and parts.groups is not None:
        parts = replace(parts, groups=with_own_ids(by, parts.groups))
    given = problem.A.decoder
    drop_first = given.drop_first if isinstance(given, Categories) else None
    target = None if problem.b.target_shape else problem.b.title
    labels = replace(problem.history.labels, has_intercept=None)
    labels = labels if labels.formula else replace(labels, encoding=None)
    return parts, labels, Details(target, 1, drop_first)


def of_first_pass(found: FirstPass, labels: Labels) -> tuple[Parts, Labels, Details]:
    """From a QR. Unless that had an intercept, the summary cannot be solved with one."""
    order, R = 1 + found.form.columns, found.compression.matrix
    arrays = R[:order], squares(R[order:, order:], 0), found.shift, found.counts
    return Parts(Triangles(*(np.array([array]) for array in arrays))), labels, Details()

"""All that least squares needs of some rows. Summaries add up, and are solved without the rows."""

import copy
from dataclasses import dataclass, replace
from functools import partial

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.sources.system import open_system
from mihs_dask.errors import InputError
from mihs_dask.fitting.arguments import Arguments
from mihs_dask.fitting.pipeline import Pipeline
from mihs_dask.fitting.planning.history import History
from mihs_dask.fitting.planning.planner import Planner
from mihs_dask.fitting.planning.problem import Problem
from mihs_dask.fitting.report import make_fit
from mihs_dask.linalg.protocol import Request
from mihs_dask.passes.accumulators.first_pass import FirstPass
from mihs_dask.passes.forms.summarise import first_pass
from mihs_dask.results.fit import Fit
from mihs_dask.results.labels import Labels
from mihs_dask.solvers.direct import Direct


@dataclass(frozen=True, eq=False)
class Summary:
    """The triangle of ``[√w, A, b]``, which keeps the accuracy of QR."""

    triangle: FirstPass
    labels: Labels

    @classmethod
    def of(cls, dataset: Dataset, arguments: Arguments) -> "Summary":
        """It takes one pass."""
        problem = Problem.of(dataset, arguments.objective, arguments.settings)
        if not problem.A.profile.has_rows:
            raise InputError("A summary needs the rows of A, which a LinearOperator does not have.")
        planner = Planner(problem.using(method=Direct("qr")), primal=True)
        planner.first().apply(dataset)
        dataset.arrange(0, planner.block_limit)
        form, request = problem.spec, Request("qr")
        triangle = first_pass(dataset, partial(FirstPass, form, request), None, request, form, None)
        return cls(triangle, problem.history.labels)

    def __add__(self, other: "Summary") -> "Summary":
        """Of the rows of both, under the first names that either has."""
        if self.triangle.form != other.triangle.form:
            raise InputError(
                "These rows differ from the earlier ones in their number of columns or targets, or "
                "in having an intercept, so they cannot be added."
            )
        triangle = copy.deepcopy(other.triangle)
        triangle.merge(self.triangle)
        labels = replace(
            other.labels,
            feature_names=self.labels.feature_names or other.labels.feature_names,
            target_names=self.labels.target_names or other.labels.target_names,
        )
        return Summary(triangle, labels)

    def solve(self, arguments: Arguments) -> Fit:
        """The triangle's rows stand in for the others, and take the same road."""
        compressed, counts = copy.deepcopy(self.triangle).finish()
        sources = open_system(compressed.matrix, compressed.targets, None, None)
        objective, settings = arguments.resolved(sources)
        with Dataset(sources, "synchronous") as dataset:
            problem = Problem(
                dataset,
                replace(objective, intercept=False),  # the rows are centred
                replace(settings, method=Direct("qr")),
                History(dataset, self.labels, settings.callback),
                observations=counts.observations(self.triangle.form),
            )
            pipeline = Pipeline(problem)
            found = pipeline.solve()
            solution = replace(
                found, intercept=counts.centre.intercept(found.x), n_rows=counts.rows
            )
            return make_fit(replace(problem, objective=objective), solution, pipeline.plan)

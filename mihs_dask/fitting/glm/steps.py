"""The inner solvers of Newton's method, each of which minimises its quadratic model."""

import numpy as np

from mihs_dask.fitting.planning.objective import Objective
from mihs_dask.linalg.hessian.build import build_model
from mihs_dask.linalg.hessian.conjugate_gradients import Columns, ConjugateGradients
from mihs_dask.linalg.hessian.diagonal import Diagonal
from mihs_dask.linalg.hessian.factor import Product
from mihs_dask.linalg.hessian.model import Model
from mihs_dask.linalg.hessian.stacked import Stacked
from mihs_dask.linalg.protocol import Array, HessianSummary
from mihs_dask.solvers.bounded import ActiveSet
from mihs_dask.solvers.l1.interface import Anchor, Minimiser

FORCING, _MOST_PRODUCTS = 0.03, 1000
# Without a ridge, only the steps themselves show the weak directions, and a few would miss them.
_TIGHT_FORCING = 1e-6


class InnerSolver:
    """For the centred columns, without the intercept."""

    model: Model
    shortfall = 0.0  # an estimate of the error of the last step, where it was iterated
    is_linear = True  # its step is linear in the slope, so that BFGS can correct it

    def __init__(self, objective: Objective) -> None:
        self._lam = objective.lam

    def step(self, x: Array, slope: Array) -> Array:
        raise NotImplementedError

    def response(self, noise: Array) -> Array:
        """How ``x`` moves with such changes of the slope; zero where that would take passes."""
        return np.zeros(1)

    def project(self, x: Array) -> Array:
        """Without its part in the null space."""
        return self.model.project(x)

    def dof(self, x: Array) -> Array:
        return self.model.dof(self._lam)

    @property
    def null(self) -> Array | None:
        """The directions that neither the rows nor the penalty determine."""
        return self.model.null


class ByFactor(InnerSolver):
    def __init__(
        self, objective: Objective, summary: HessianSummary, product: Product, earlier: Model | None
    ) -> None:
        super().__init__(objective)
        self.model = build_model(summary, self._lam, product, False, objective.penalty, earlier)

    def step(self, x: Array, slope: Array) -> Array:
        return self.model.solve(slope, self._lam)

    def response(self, noise: Array) -> Array:
        return self.model.solve(noise, np.resize(self._lam, noise.shape[1]))


class ByProducts(InnerSolver):
    """Conjugate gradients, with a pass for each product."""

    model: Diagonal

    def __init__(self, objective: Objective, summary: HessianSummary, product: Product) -> None:
        super().__init__(objective)
        self._product = product
        if objective.penalty is None:
            self.model = Diagonal(summary.scale, self._lam)
        else:
            self.model = Stacked(summary.scale, self._lam, objective.penalty)

    def _times(self, v: Array, _: Columns) -> Array:
        return self._lam * self.model.weigh(v) - self._product(v).gradient

    def step(self, x: Array, slope: Array) -> Array:
        model = self.model
        has_ridge = model.ridge.all()
        forcing = FORCING if has_ridge else _TIGHT_FORCING
        cg = ConjugateGradients(self._times, model.precondition, slope)
        while (active := ~cg.reduced_by(forcing)).any() and len(cg.alphas) < _MOST_PRODUCTS:
            cg.step(active)
        if not has_ridge:
            model.weakest = min(cg.least_ritz_value() / 2, model.weakest or 0.5)
        self.shortfall = float(model.error(cg.residual, cg.energy)[0])
        return cg.x

    def dof(self, x: Array) -> Array:
        return np.array([np.nan])


class WithinBounds(InnerSolver):
    is_linear = False

    def __init__(self, objective: Objective, summary: HessianSummary, product: Product) -> None:
        super().__init__(objective)
        assert objective.bounds is not None
        self._active_set = ActiveSet(
            summary, self._lam, product, objective.penalty, objective.bounds
        )
        self.model = self._active_set.model

    def step(self, x: Array, slope: Array) -> Array:
        return self._active_set.minimiser(x, slope, self._lam, warm=bool(x.any())) - x

    def dof(self, x: Array) -> Array:
        return self._active_set.dof(x, self._lam)

    @property
    def null(self) -> Array | None:
        return self._active_set.model.factor(float(self._lam[0])).null


class WithL1(InnerSolver):
    """It has no `model`."""

    is_linear = False

    def __init__(self, objective: Objective, minimiser: Minimiser, deviance: float) -> None:
        super().__init__(objective)
        self._objective, self._minimiser, self._deviance = objective, minimiser, max(deviance, 0.0)

    def step(self, x: Array, slope: Array) -> Array:
        terms = self._objective.unit_terms(len(x)).times(float(self._lam[0]))
        anchor = Anchor(x[:, 0], slope[:, 0] + terms.ridge * x[:, 0], self._deviance)
        found = self._minimiser.minimise(anchor, terms, anchor.x)
        self.shortfall, self.judge = found.shortfall, found.judge
        return found.x[:, None] - x

    def project(self, x: Array) -> Array:
        return x

    @property
    def null(self) -> Array | None:
        return None


def inner_solver(
    objective: Objective, summary: HessianSummary, product: Product, earlier: Model | None
) -> InnerSolver:
    """``earlier`` is as in `build_model`."""
    if objective.bounds is not None:
        return WithinBounds(objective, summary, product)
    if summary.request.kind == "diagonal":
        return ByProducts(objective, summary, product)
    return ByFactor(objective, summary, product, earlier)

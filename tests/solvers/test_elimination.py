"""The model of an eliminated factor against dense algebra, with weights and nested factors."""

import numpy as np
import pytest
from reference import relative

from mihs_dask.linalg.hessian.elimination import Elimination
from mihs_dask.linalg.hessian.model import Unresolved
from mihs_dask.linalg.hessian.penalties import PenaltyMatrix
from mihs_dask.linalg.protocol import EliminatedLevels, HessianSummary, Point, Request

UNITS, REGIONS, MONTHS = 40, 8, 3
PARTS = np.repeat(["unit", "region", "month", "size", "x"], [UNITS, REGIONS, MONTHS, 1, 1])
WEIGHTS = {
    "ridge": None,
    "free x": 1.0 * (PARTS != "x"),
    "free units": 2.0 * (PARTS != "unit"),
    "free regions": 1.0 * (PARTS != "region"),
    "free units and regions": 1.0 * ~np.isin(PARTS, ["unit", "region"]),
    "uneven": np.random.default_rng(0).choice([0, 0.01, 1, 30], len(PARTS)),
}


class Panel:
    """Regions and a size are nested in the units, and the last unit has no row."""

    def __init__(self, layout, units=UNITS, regions=REGIONS, seed=0):
        rng, n = np.random.default_rng(seed), 4 * units
        unit = np.arange(n) % (units - 1)
        month, size = np.eye(MONTHS)[rng.integers(0, MONTHS, n)], rng.normal(0, 50, units)[unit]
        self.raw = np.c_[
            np.eye(units)[unit], np.eye(regions)[unit % regions], month, size, rng.normal(size=n)
        ]
        if layout == "first dropped":
            self.raw[:, 0] = 0
        self.w, self.layout, self.units, self.passes = rng.uniform(0.5, 2, n), layout, units, 0

    @property
    def A(self):
        mean = 0 if self.layout == "no intercept" else np.average(self.raw, 0, self.w)
        return (self.raw - mean) * self.w[:, None] ** 0.5

    def product(self, v):
        self.passes += 1
        image = self.A @ v
        return Point(v, -self.A.T @ image, (image**2).sum(axis=0))

    def model(self, lam, weights=None, earlier=None):
        A, indicators = self.A, self.raw[:, : self.units]
        outside = self.w[~indicators.any(axis=1)].sum()
        outside = None if self.layout == "no intercept" else outside
        levels = EliminatedLevels(range(self.units), self.w @ indicators, outside)
        scale, gram = np.linalg.norm(A, axis=0), A.T @ A[:, self.units :]
        summary = HessianSummary(
            Request("gram"), gram, None, scale, np.ones(1), len(A), levels=levels
        )
        penalty = None if weights is None else PenaltyMatrix(weights)
        return Elimination(summary, self.product, lam, penalty, earlier)


@pytest.mark.parametrize("layout", ["all levels", "first dropped", "no intercept"])
@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize("lam, known", [(2.0, True), (2.0, False), (1e-13, True)])
@pytest.mark.quick_cases(17)
def test_solution_dof_covariance_and_leverages(lam, known, kind, layout):
    panel, weights = Panel(layout), WEIGHTS[kind]
    model, A = panel.model(lam if known else None, weights), panel.A
    root = np.diag(np.ones(len(PARTS)) if weights is None else weights**0.5)
    if lam > 1e-6:
        response = np.linalg.pinv(np.vstack([A, lam**0.5 * root]), 1e-11)[:, : len(A)]
    else:  # the limit: of all least squares solutions, that of the least penalty
        plain = np.linalg.pinv(A, 1e-11)
        null = np.linalg.svd(A)[2][round(np.trace(plain @ A)) :].T
        response = plain - null @ np.linalg.pinv(root @ null, 1e-9) @ root @ plain
    assert relative(model.solve(A.T.copy(), np.full(len(A), lam)), response) < 1e-8
    assert model.dof(np.array([lam]))[0] == pytest.approx(np.trace(A @ response), abs=1e-6)
    W = model.whitening(lam)
    bread = W[model.rest]
    covariance = bread @ (np.eye(W.shape[1]) - lam * W.T @ model.weigh(W)) @ bread.T
    assert relative(covariance, (response @ response.T)[UNITS:, UNITS:]) < 1e-8
    own, common = model.leverages(lam)
    leverages = ((A @ W) ** 2).sum(axis=1) + panel.w * (panel.raw @ own[:, 0] + common)
    constant = 0 if layout == "no intercept" else panel.w / panel.w.sum()
    assert relative(leverages, np.diag(A @ response) + constant) < 1e-8


def test_one_pass_confirms_many_nested_levels_and_other_weights_need_none():
    panel = Panel("all levels", units=300, regions=100)
    first = panel.model(0.0)
    panel.w = panel.w[::-1] ** 3
    second = panel.model(0.0, earlier=first)
    assert panel.passes == 1 and first.rank == second.rank == np.linalg.matrix_rank(panel.A)
    b = np.random.default_rng(1).normal(size=(len(panel.w), 1))
    assert relative(second.solve(panel.A.T @ b, np.zeros(1)), np.linalg.pinv(panel.A) @ b) < 1e-9


def test_a_region_that_is_only_nearly_nested_is_not_taken_for_dependent():
    panel = Panel("all levels", units=300, regions=100)
    panel.raw[5, 377] += 1e-8
    with pytest.raises(Unresolved, match="A is not"):
        panel.model(0.0)

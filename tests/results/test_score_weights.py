"""A row of weight zero has no effect on a score."""

import numpy as np
import pytest
from sklearn.metrics import r2_score

import mihs_dask as mihs


@pytest.mark.parametrize("huge", ["A", "b"])
def test_a_huge_row_of_weight_zero_leaves_the_score_alone(huge):
    generator = np.random.default_rng(0)
    data = {"A": generator.standard_normal((30, 2)), "b": generator.standard_normal(30)}
    fit = mihs.solve(**data)
    expected = r2_score(data["b"][1:], data["A"][1:] @ fit.x)
    data[huge][0] = 1e200
    score = fit.score(**data, weights=np.r_[0.0, np.ones(29)])
    assert score == pytest.approx(expected, rel=1e-10)

"""Each piece of advice in a MemoryBudgetError works when it is followed."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from reference import normal
from scipy.sparse.linalg import aslinearoperator

import mihs_dask as mihs

pytestmark = pytest.mark.usefixtures("serial_blas")

D = 3000
ADVICE = {
    "pass method='auto'": {"method": "auto"},
    "pass method='krylov', if A is well-conditioned": {"method": "krylov"},
    "do without standard errors": {"stats": False},
    "leave out precise": {"precise": False},
    "leave out bounds": {"bounds": None},
    "set lam > 0": {"lam": 1.0},
}
SLOPE = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(D - 1, D))


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    A = sp.random_array((4 * D, D), density=6 / D, rng=rng, format="csr", data_sampler=rng.normal)
    return A, A @ normal(rng, D) + normal(rng, 4 * D)


def advice(A, b, **options):
    """The changes of the arguments that the error names, and the memory that it asks for."""
    with pytest.raises(mihs.MemoryBudgetError) as caught:
        mihs.explain(A, b, **options)
    text = str(caught.value)
    changes = text[text.index("Raise memory") : -1].split(", or ")[1:]
    need = re.search(r"needs (\S+ \S+)", text)[1]
    return [change for change in changes if "fewer" not in change], need


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"lam": 1.0, "penalty": SLOPE, "method": "direct"}, ["'auto'", "'krylov'"]),
        ({"lam": 1.0, "penalty": {"0": 0}, "stats": True}, ["standard errors"]),
        ({"lam": 0.0, "precise": True}, ["precise", "degrees of freedom"]),
        ({"lam": 1.0, "bounds": (0, None)}, ["bounds"]),
        ({"lam": 1.0, "bounds": (0, None), "stats": False, "method": "direct"}, []),
        ({"lam": 0.0, "family": "binomial"}, ["lam > 0"]),
    ],
    ids=["method", "stats", "precise", "bounds", "two causes", "family"],
)
def test_following_the_advice_gives_a_fit(data, options, expected):
    A, b = data
    b = (b > 0) * 1.0 if "family" in options else b
    options = options | {"memory": "120MB"}
    changes, need = advice(A, b, **options)
    assert len(changes) == len(expected)
    for change, words in zip(changes, expected, strict=True):
        assert words in change
        if words != "degrees of freedom":  # the next test follows that one
            assert mihs.solve(A, b, **options | ADVICE[change]).converged
    plan = mihs.explain(A, b, **options | {"memory": need})
    assert plan.memory <= plan.budget


@pytest.mark.exhaustive
def test_a_lam_that_leaves_the_named_degrees_of_freedom():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((4000, 1500), dtype="f4") * np.geomspace(1, 1e-12, 1500, dtype="f4")
    options = {"method": "mihs", "memory": "70MB"}
    changes, _ = advice(A, A[:, 0], **options)
    most = int(re.search(r"at most (\d+) degrees", changes[-1])[1])
    squares = np.sum(A.astype(float) ** 2, axis=0)  # the columns are nearly orthogonal
    lam = next(v for v in np.geomspace(1e-20, 1e4, 200) if np.sum(squares / (squares + v)) < most)
    assert mihs.solve(A, A[:, 0], lam, **options).converged


def test_no_method_is_advised_for_a_factor_that_every_method_needs(data):
    A, b = data
    options = {"penalty": "standardized", "memory": "100MB"}
    assert advice(aslinearoperator(A), b, lam=1.0, **options)[0] == []
    assert advice(A, b, lam=mihs.LOO([1.0, 9.0]), memory="100MB")[0] == []

"""GCV with so many columns that it starts on a model that cannot see the weakest directions."""

import functools

import numpy as np
import pytest
from reference import normal, relative

import mihs_dask as mihs

N, D = 6000, 1000
METHOD = mihs.MIHS(sketch_size=6 * D)
SPECTRA = {
    "whole": np.geomspace(1, 1e-3, D),
    "fading": np.geomspace(1, 1e-9, D),
    "gap": np.append(np.geomspace(1, 1e-2, D - 1), 1e-8),
}


@functools.cache
def bases():
    rng = np.random.default_rng(0)
    return [np.linalg.qr(normal(rng, (size, D)))[0] for size in (N, D)]


def system(spectrum, noise):
    """A, b, the ridge solution as a function of lam, and GCV's score as another."""
    (U, V), s, rng = bases(), SPECTRA[spectrum], np.random.default_rng(1)
    signal = s**1.5 * normal(rng, D)
    if spectrum == "gap":
        signal[-1] = 1.0  # much of b lies along the one weak direction
    b = U @ signal + noise * normal(rng, N)
    c = U.T @ b

    def score(lam):
        kept = lam / (s**2 + lam)
        return (kept**2 @ c**2 + np.linalg.norm(b - U @ c) ** 2) / (N - D + kept.sum()) ** 2

    return (U * s) @ V.T, b, lambda lam: V @ (s * c / (s**2 + lam)), score


@pytest.mark.parametrize(
    ("spectrum", "noise", "sees_rank"),
    [
        ("whole", 1e-3, True),
        ("fading", 1e-4, False),
        ("fading", 1e-10, False),
        ("fading", 1e-12, True),
        ("gap", 1e-3, True),
    ],
)
@pytest.mark.exhaustive
def test_it_finds_the_least_score(spectrum, noise, sees_rank):
    A, b, solution, score = system(spectrum, noise)
    fit = mihs.solve(A, b, "gcv", method=METHOD)
    assert score(fit.lam) < 1.001 * min(map(score, np.geomspace(1e-24, 1, 200)))
    assert fit.converged and relative(fit.x, solution(fit.lam)) < 1e-7
    assert fit.rank == (D if sees_rank else None)


@pytest.mark.exhaustive
def test_a_wild_first_choice_does_not_cost_the_model():
    A, b, solution, score = system("fading", 1e-5)
    fit = mihs.solve(A, b, "gcv", method=mihs.MIHS(sketch_size=3 * D // 2), seed=0)
    assert score(fit.lam) < 1.001 * min(map(score, np.geomspace(1e-24, 1, 200)))
    assert fit.converged and relative(fit.x, solution(fit.lam)) < 1e-7
    assert fit.rank is None


@pytest.mark.parametrize("iteration", [1, 9])
@pytest.mark.exhaustive
def test_resuming_before_and_after_the_change_of_model(tmp_path, iteration):
    A, b, solution, score = system("fading", 1e-12)

    def stop(entry):
        if entry.iteration == iteration:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mihs.solve(A, b, "gcv", method=METHOD, checkpoint=tmp_path, callback=stop)
    fit = mihs.solve(A, b, "gcv", method=METHOD, checkpoint=tmp_path)
    assert score(fit.lam) < 1.001 * min(map(score, np.geomspace(1e-24, 1, 200)))
    assert fit.converged and relative(fit.x, solution(fit.lam)) < 1e-7

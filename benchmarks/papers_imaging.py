"""The imaging experiment of Özaslan's thesis (tables 4.2 and 4.3), with Hybrid M-IHS."""

import warnings
from functools import partial

import numpy as np
from harness import publish

import mihs_dask as mihs
from mihs_dask import problems

NOISES = (0.003, 0.01, 0.1)
TOL = 1e-3
# Each problem, and for each noise level the thesis's iterations and its loss in dB.
EXAMPLES = {
    "deblurring": (partial(problems.deblurring, 50), [(14, 0.05), (14, 0.11), (12, 2.21)]),
    "seismic, Fresnel zones": (
        partial(problems.seismic, 40, frequency=10),
        [(10, 0.02), (9, 0.05), (10, 0.0)],
    ),
    "X-ray": (partial(problems.tomography, 50), [(18, 1.5), (16, 0.3), (9, 0.11)]),
    "seismic, straight rays": (
        partial(problems.seismic, 40, sources=40, receivers=240),
        [(18, -0.1), (17, 0.07), (8, 0.0)],
    ),
}


def psnr(images, reference):
    errors = np.mean((images - reference) ** 2, axis=-1)
    return 10 * np.log10(np.abs(reference).max() ** 2 / errors)


def compare(problem, A, values, vectors):
    """The PSNR is against the part of the true image that the best truncated SVD keeps."""
    truth, slope = vectors.T @ problem.x, vectors.T @ (A.T @ problem.b)
    gain = np.cumsum((slope / values - truth) ** 2 - truth**2)
    kept = gain.argmin() + 1
    reference = vectors[:, :kept] @ truth[:kept]
    lams = values[0] * np.logspace(-12, 0, 241)[:, None]
    best = psnr((slope / (values + lams)) @ vectors.T, reference).max()
    method = mihs.MIHS(sketch_size=2 * A.shape[1])
    fit = mihs.solve(A, problem.b, "gcv", method=method, tol=TOL)
    return fit.n_iter, psnr(fit.x, reference), best


def main():
    warnings.simplefilter("error", mihs.ConvergenceWarning)
    rows = []
    for title, (make, published) in EXAMPLES.items():
        first = make()
        A = first.A @ np.eye(first.A.shape[1])
        values, vectors = np.linalg.eigh(A.T @ A)
        values, vectors = np.maximum(values[::-1], 1e-15 * values[-1]), vectors[:, ::-1]
        for noise, (iterations, loss) in zip(NOISES, published, strict=True):
            count, found, best = compare(make(noise=noise), A, values, vectors)
            rows.append(
                [
                    f"{title}, {A.shape[0]} × {A.shape[1]}",
                    f"{noise:.1%}",
                    f"{count} ({iterations})",
                    f"{found:.2f}",
                    f"{best:.2f}",
                    f"{best - found:.2f} ({loss:.2f})",
                ]
            )
    header = ["problem", "noise", "iterations", "PSNR, dB", "with the best `lam`", "loss"]
    publish("papers.md", "imaging", header, rows)


if __name__ == "__main__":
    main()

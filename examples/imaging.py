"""The four imaging examples of Özaslan's thesis, at its sizes, with lam chosen by GCV.

    python examples/imaging.py [deblurring] [fresnel] [tomography] [seismic] [gradient]

The fifth deblurs 256 × 256 pixels, and penalises the image's gradient in place of its size.
Saves imaging.png in the current folder: the data and the reconstruction of each, beside the truth.
"""

import sys
import time

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import mihs_dask as mihs
from mihs_dask import problems

# Each problem, and the number of rows in a picture of its data.
PROBLEMS = {
    "deblurring": (lambda: problems.deblurring(100, width=4), 100),
    "fresnel": (lambda: problems.seismic(100, frequency=100), 100),
    "tomography": (lambda: problems.tomography(50), 180),
    "seismic": (lambda: problems.seismic(40, sources=40, receivers=240), 40),
    "gradient": (lambda: problems.deblurring(256), 256),
}


def gradient(side):
    """The differences of neighbouring pixels, along the rows and down the columns."""
    steps = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    same = sp.eye_array(side)
    return sp.vstack([sp.kron(same, steps), sp.kron(steps, same)])


def run(name, panels):
    make, data_rows = PROBLEMS[name]
    problem, began = make(), time.perf_counter()
    side = round(len(problem.x) ** 0.5)
    penalty = gradient(side) if name == "gradient" else None
    fit = mihs.solve(problem.A, problem.b, "gcv", penalty=penalty, tol=1e-4)
    error = np.linalg.norm(fit.x - problem.x) / np.linalg.norm(problem.x)
    print(
        f"{name}: {problem.A.shape}, {fit.plan.method}, lam {fit.lam:.3g}, error {error:.1%}, "
        f"{time.perf_counter() - began:.1f} s"
    )
    assert fit.converged and error < 0.55
    grey = {"cmap": "gray", "vmin": 0, "vmax": 1}
    panels[0].imshow(problem.x.reshape(side, side), **grey)
    panels[1].imshow(problem.b.reshape(data_rows, -1), cmap="gray", extent=(0, 1, 0, 1))
    panels[2].imshow(fit.x.reshape(side, side), **grey)
    titles = f"{name}: truth", "data", f"reconstruction, {error:.0%} off"
    for axes, title in zip(panels, titles, strict=True):
        axes.set(title=title, xticks=[], yticks=[])


if __name__ == "__main__":
    names = sys.argv[1:] or list(PROBLEMS)
    size = (2.5 * len(names), 7.5)
    figure, grid = plt.subplots(3, len(names), figsize=size, squeeze=False, layout="constrained")
    for name, panels in zip(names, grid.T, strict=True):
        run(name, panels)
    figure.savefig("imaging.png", dpi=70)

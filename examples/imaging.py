"""Tomography (sparse) and deblurring (matrix-free), with lam chosen by hybrid GCV.

    python examples/imaging.py [tomography] [deblurring]

Each saves NAME.png in the current folder: the truth, the reconstruction and the GCV curve.
"""

import sys

import numpy as np

import mihs_dask as mihs
from mihs_dask import problems

PROBLEMS = {
    "tomography": lambda: problems.tomography(40, angles=180, noise=0.05),
    "deblurring": lambda: problems.deblurring(40, width=1.5, noise=0.01),
}


def run(name):
    problem = PROBLEMS[name]()
    fit = mihs.solve(problem.A, problem.b, "gcv", method="mihs")
    error = np.linalg.norm(fit.x - problem.x) / np.linalg.norm(problem.x)
    print(f"{name}: lam {fit.lam:.3g}, {fit.passes} passes, error {error:.1%}")

    figure = fit.plot()  # the convergence and the GCV curve; the images go above them
    figure.set_size_inches(9, 7)
    grid = figure.add_gridspec(2, 2)
    for column, axes in enumerate(list(figure.axes)):
        axes.set_subplotspec(grid[1, column])
    side = round(len(fit.x) ** 0.5)
    images = {"Truth": problem.x, f"Reconstruction ({error:.0%} error)": fit.x}
    for column, (title, image) in enumerate(images.items()):
        axes = figure.add_subplot(grid[0, column], title=title, xticks=[], yticks=[])
        axes.imshow(image.reshape(side, side), cmap="gray", vmin=0, vmax=1)
    figure.savefig(f"{name}.png", dpi=90)
    assert fit.converged and error < 0.3


if __name__ == "__main__":
    for name in sys.argv[1:] or PROBLEMS:
        run(name)

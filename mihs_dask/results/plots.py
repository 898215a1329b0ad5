"""The picture of a fit: how it converged, and how its ``lam`` scored."""

from typing import Any

import numpy as np

from mihs_dask.errors import require
from mihs_dask.results.record import FitRecord


def figure(fit: FitRecord) -> Any:
    pyplot = require("matplotlib.pyplot", "plot", "fit.plot()")
    count = 1 if fit._curve is None else 2
    picture, axes = pyplot.subplots(1, count, figsize=(4.5 * count, 3.5), layout="constrained")
    left, right = np.ravel(axes)[[0, -1]]
    errors = [entry.error_estimate for entry in fit.history]
    left.semilogy([entry.passes for entry in fit.history], errors, "o-", markersize=4)
    left.set(title="Convergence", xlabel="passes", ylabel="estimated relative error")
    left.xaxis.get_major_locator().set_params(integer=True)
    if fit._curve is not None:
        for lam, (grid, scores) in zip(
            np.ravel(fit.lam), fit._curve.transpose(2, 0, 1), strict=True
        ):
            near = (grid > lam / 1e5) & (grid < lam * 1e4) & np.isfinite(scores)
            (line,) = right.loglog(grid[near], scores[near])
            right.axvline(lam, color=line.get_color(), linestyle=":")
        right.set(title="Choice of lam (dotted)", xlabel="lam", ylabel="score of the rule")
    return picture

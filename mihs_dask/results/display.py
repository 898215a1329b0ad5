"""A fit as it is shown: text, HTML in notebooks, and a figure."""

import html
from typing import Any

import numpy as np

from mihs_dask.errors import require
from mihs_dask.results.record import FitRecord


class Text(str):
    """Text that shows as itself at a prompt, and stays text in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def _numbers(values: Any, digits: int = 6) -> str:
    flat = np.ravel(values)
    return ", ".join(f"{v:.{digits}g}" for v in flat[:6]) + (", …" if len(flat) > 6 else "")


def overview(fit: FitRecord) -> Text:
    dropped = f" ({fit.n_dropped} dropped)" if fit.n_dropped else ""
    limit = " (at a limit of the search)" if np.any(fit.lam_at_limit) else ""
    rows = {
        "status": f"{fit.status.name}: {fit.status.value}",
        "problem": f"{fit.n_rows} rows{dropped}, {len(fit.x)} columns"
        + (f", {fit.x.shape[1]} targets" if fit.x.ndim == 2 else "")
        + ("" if fit.rank is None else f", rank {fit.rank}"),
        "method": f"{fit.plan.method}, {fit.n_iter} iteration(s), {fit.passes} pass(es)",
        "lam": _numbers(fit.lam) + limit,
        "dof": _numbers(fit.dof),
        "error estimate": f"{fit.error_estimate:.1e}",
        "residual norm": _numbers(fit.residual_norm),
    }
    if fit.r2 is not None:
        rows["R²"] = _numbers(fit.r2)
    return Text("\n".join(f"{name:<16}{value}" for name, value in rows.items()))


def summary(fit: FitRecord) -> Text:
    names = list(fit.feature_names or (f"x{j}" for j in range(len(fit.x))))
    values = fit.x.reshape(len(names), -1)
    errors = None if fit.stderr is None else fit.stderr.reshape(values.shape)
    if np.any(fit.intercept) or fit.intercept_stderr is not None:
        names, values = ["(intercept)", *names], np.vstack([np.ravel(fit.intercept), values])
        errors = None if errors is None else np.vstack([np.ravel(fit.intercept_stderr), errors])
    width, lines = max(map(len, names)), [str(overview(fit))]
    for j in range(values.shape[1]):
        columns = {"coefficient": values[:, j]}
        if errors is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                columns |= {"std error": errors[:, j], "t": values[:, j] / errors[:, j]}
        lines.append("")
        if fit.x.ndim == 2:
            lines.append(f"target {(fit._labels.target_names or range(values.shape[1]))[j]}")
        lines.append(" " * width + "".join(f" {title:>14}" for title in columns))
        for name, *cells in zip(names, *columns.values(), strict=True):
            lines.append(f"{name:<{width}}" + "".join(f" {cell:>14.6g}" for cell in cells))
    return Text("\n".join(lines))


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
        curves = fit._curve.transpose(2, 0, 1)
        for lam, (grid, scores) in zip(np.ravel(fit.lam), curves, strict=True):
            near = (grid > lam / 1e5) & (grid < lam * 1e4) & np.isfinite(scores)
            (line,) = right.loglog(grid[near], scores[near])
            right.axvline(lam, color=line.get_color(), linestyle=":")
        right.set(title="Choice of lam (dotted)", xlabel="lam", ylabel="score of the rule")
    return picture

"""Figures of a fit, by Matplotlib."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mihs_dask.data.sources.labels import listed
from mihs_dask.errors import InputError, printable, quoted, require
from mihs_dask.results import coefficients
from mihs_dask.results.record import FitRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PLOTTED, _MOST_NAMED, _MOST_TARGETS = 60, 300, 5
_MOST_CURVES, _MOST_MARKED = 20, 42
_MOST_PANELS, _MOST_NAMED_CURVES = 3, 10
_LABEL_LENGTH = 40
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_SCORES = {
    "GCV": "GCV score",
    "UPRE": "estimated predictive risk",
    "Discrepancy": "distance from the noise level",
    "CV": "held-out mean squared error",
    "LOO": "leave-one-out mean squared error",
}


def _subplots(count: int, size: tuple[float, float]) -> "tuple[Figure, list[Axes]]":
    pyplot = require("matplotlib.pyplot", "plot", "fit.plot()")
    picture, axes = pyplot.subplots(1, count, figsize=size, layout="constrained", squeeze=False)
    for own in axes[0]:
        own.spines[["top", "right"]].set_visible(False)
    return picture, list(axes[0])


def _legend(axes: "Axes", handles: Any, names: list[str]) -> None:
    # The names are set afterwards, since a legend leaves out those that begin with "_".
    legend = axes.legend(
        handles, ["target"] * len(names), frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=printable(name, _LABEL_LENGTH), **_AS_TEXT)


def _chosen_rows(fit: FitRecord, terms: Any) -> list[int]:
    """Each is a coefficient's name, or else a factor's, or else how some names begin."""
    names, first = coefficients.terms(fit), int(coefficients.has_intercept(fit))
    if terms is None:
        return [i for i in coefficients.shown(fit)[0] if i >= first][:_MOST_PLOTTED]
    places, rows = {name: i for i, name in enumerate(names)}, []
    factors = fit._labels.encoding.factor_columns() if fit._labels.encoding else {}
    for term in map(str, terms if np.iterable(terms) and not isinstance(terms, str) else [terms]):
        found = [places[term]] if term in places else [first + j for j in factors.get(term, ())]
        found = found or [i for i, name in enumerate(names) if name.startswith(term)]
        if not found:
            raise InputError(
                f"No term is named {quoted(term)}, or begins so. They are: {listed(names)}."
            )
        rows += found
    if not 0 < len(rows := list(dict.fromkeys(rows))) <= _MOST_NAMED:
        raise InputError(f"terms names {len(rows)} coefficients; a plot takes 1 to {_MOST_NAMED}.")
    return rows


def of_coefficients(fit: FitRecord, level: float, terms: Any) -> "Figure":
    table, names, rows = (
        coefficients.table(fit, level),
        coefficients.terms(fit),
        _chosen_rows(fit, terms),
    )
    targets = coefficients.column_titles(fit, _MOST_TARGETS)
    picture, (axes,) = _subplots(1, (6, 1.3 + 0.22 * max(2, len(rows))))
    is_known = np.ones(table["estimate"].shape, bool)
    if "note" in table:
        is_known = np.isin(table["note"], ("", coefficients.NO_ERROR))
    for j in range(len(targets)):
        estimate = np.where(is_known[rows, j], table["estimate"][rows, j].real, np.nan)
        half = table["upper"][rows, j] - estimate if "upper" in table else None
        places = np.arange(len(rows)) + 0.6 * (j - (len(targets) - 1) / 2) / len(targets)
        axes.errorbar(estimate, places, xerr=half, fmt="o", markersize=3.5, linewidth=1.2)
    axes.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    notes = ["" if is_known[i, : len(targets)].any() else " (not identified)" for i in rows]
    labels = [
        printable(names[i], _LABEL_LENGTH) + note for i, note in zip(rows, notes, strict=True)
    ]
    axes.set_yticks(range(len(rows)), labels, **_AS_TEXT)
    axes.grid(axis="y", color="0.92", linewidth=0.6)
    some = f" ({len(rows)} of {len(fit.x)})" if terms is None and len(rows) < len(fit.x) else ""
    intervals = f", with {100 * level:g} % interval" if "upper" in table else ""
    axes.set(ylim=(len(rows) - 0.4, -0.6), xlabel=f"coefficient{intervals}")
    target = (
        "" if fit._labels.target is None else f" for {printable(fit._labels.target, _LABEL_LENGTH)}"
    )
    axes.set_title(f"Coefficients{target}{some}", **_AS_TEXT)
    if fit.x.ndim > 1:
        _legend(axes, axes.containers, targets)
    return picture


def _plain(value: float) -> str:
    if 1e-4 <= value < 1e7:
        return f"{value:,.10g}"
    return np.format_float_scientific(value, 2, trim="-", exp_digits=1).replace("+", "")


def _draw_scores(fit: FitRecord, axes: "Axes") -> None:
    from matplotlib import ticker

    assert fit._curve is not None
    curves, lines = fit._curve.transpose(2, 0, 1)[:_MOST_CURVES], []
    for j, (lam, (grid, scores)) in enumerate(zip(np.ravel(fit.lam), curves, strict=False)):
        few = len(grid) <= _MOST_MARKED
        is_near = (few | (grid > lam / 1e5) & (grid < lam * 1e4)) & np.isfinite(scores) & (grid > 0)
        near = np.flatnonzero(is_near)[np.argsort(grid[is_near])]
        lines += axes.semilogx(grid[near], scores[near], marker="." if few else "")
        colour = lines[-1].get_color()
        if fit._spread is not None:
            low, high = (scores[near] + sign * fit._spread[near, j] for sign in (-1, 1))
            axes.fill_between(grid[near], low, high, color=colour, alpha=0.18, linewidth=0)
        axes.axvline(lam, color=colour, linestyle=":")
    shown = np.concatenate([np.asarray(line.get_ydata()) for line in lines])
    if len(shown) and shown.max() > 30 * shown.min() > 0:
        axes.set_yscale("log")
    else:
        axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-6, 9))
    for axis in (axes.xaxis, axes.yaxis)[: 1 + (axes.get_yscale() == "log")]:
        axis.set_major_locator(ticker.LogLocator(numticks=6))
        axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: _plain(value)))
        axis.set_minor_formatter(ticker.NullFormatter())
    name = _SCORES.get(fit._labels.rule or "", "score of the rule")
    name = name if fit._labels.family.is_gaussian else "held-out mean deviance"
    band = "" if fit._spread is None else "\n± its standard error over the folds"
    chosen = f"lam = {fit.lam:.3g}" if np.ndim(fit.lam) == 0 else "lam"
    axes.set(title=f"Choice of {chosen} (dotted)", xlabel="penalty lam", ylabel=name + band)
    if 1 < len(lines) == np.size(fit.lam) <= _MOST_TARGETS:
        _legend(axes, lines, coefficients.column_titles(fit, len(lines)))


def of_scores(fit: FitRecord) -> "Figure":
    if fit._curve is None:
        raise InputError("The fit has no scores to plot. Let a rule choose lam, such as lam='gcv'.")
    picture, (axes,) = _subplots(1, (5.5, 3.8))
    _draw_scores(fit, axes)
    return picture


def of_path(fit: FitRecord, terms: Any) -> "Figure":
    """A panel for each of the first targets. The largest coefficients are named."""
    if fit.path is None or fit.lams is None:
        raise InputError("The fit has no path to plot. Solve with l1_ratio and lam=CV().")
    first, names = int(coefficients.has_intercept(fit)), coefficients.terms(fit)
    rows = np.arange(len(fit.x)) if terms is None else np.array(_chosen_rows(fit, terms)) - first
    shown = np.flatnonzero(fit.lams > 0)[np.argsort(fit.lams[fit.lams > 0])]
    paths, rows = fit.path.reshape(*fit.path.shape[:2], -1), rows[rows >= 0]
    targets = coefficients.column_titles(fit, _MOST_PANELS)
    picture, panels = _subplots(len(targets), (1 + 5.5 * len(targets), 3.8))
    for j, (axes, lam) in enumerate(zip(panels, np.resize(fit.lam, len(panels)), strict=True)):
        path = paths[rows, :, j][:, shown]
        sizes = np.abs(np.nan_to_num(path)).max(axis=1, initial=0.0)
        order = np.argsort(-sizes, kind="stable")[:_MOST_NAMED]
        order = order if terms is not None else order[sizes[order] > 0]
        named, others = order[:_MOST_NAMED_CURVES], order[_MOST_NAMED_CURVES:]
        axes.semilogx(fit.lams[shown], path[others].T, color="0.8", linewidth=0.7)
        lines = axes.semilogx(fit.lams[shown], path[named].T)
        axes.axvline(lam, color="0.3", linestyle=":")
        axes.set(xlabel="penalty lam (dotted: the choice)", ylabel="coefficient")
        target = f" for {printable(targets[j], _LABEL_LENGTH)}" * (fit.x.ndim > 1)
        axes.set_title(f"Path of the coefficients{target}", **_AS_TEXT)
        if len(named):
            _legend(axes, lines, [names[first + rows[i]] for i in named])
    return picture


def of_convergence(fit: FitRecord) -> "Figure":
    count = 1 if fit._curve is None else 2
    picture, (left, *others) = _subplots(count, (4.5 * count, 3.5))
    errors = [entry.error_estimate for entry in fit.history]
    left.semilogy([entry.passes for entry in fit.history], errors, "o-", markersize=4)
    left.set(title="Convergence", xlabel="passes", ylabel="estimated relative error")
    left.set_ylim(top=max(1.0, left.get_ylim()[1]))
    left.set_xlim(0, fit.passes + 0.5)
    left.locator_params(axis="x", integer=True)
    for axes in others:
        _draw_scores(fit, axes)
    return picture

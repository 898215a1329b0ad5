"""A fit as it is shown: text, HTML in notebooks, and a figure."""

import html
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mihs_dask.data.sources.labels import listed
from mihs_dask.errors import printable, require
from mihs_dask.results import coefficients
from mihs_dask.results.record import FitRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LEVELS, _MOST_TARGETS, _MOST_PLOTTED = 20, 100, 60
_MOST_CURVES, _MOST_MARKED, _MOST_GROUPS = 20, 42, 12
_LABEL_LENGTH = 40
_WHY_DROPPED = ("with a missing value", "singletons", "at levels whose targets do not vary")


class Text(str):
    """Text that shows as itself at a prompt, and stays text in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def _numbers(values: ArrayLike, digits: int = 6) -> str:
    flat = np.ravel(values)
    return ", ".join(f"{v:.{digits}g}" for v in flat[:6]) + (", …" if len(flat) > 6 else "")


def _rank_or_groups(fit: FitRecord) -> str:
    if fit._marks is None or fit._identified is None:
        return "" if fit.rank is None else f", rank {fit.rank}"
    count = len(fit._marks.rows)
    known = fit._identified[: len(fit.x) + coefficients.has_intercept(fit)]
    marked = count - np.count_nonzero(known.reshape(-1, count).all(axis=0))
    return f", {count} groups" + (f" ({marked} with a note in to_frame)" if marked else "")


def _of_effects(fit: FitRecord) -> dict[str, str]:
    factors = fit._labels.factors
    if factors is None or fit._effects is None or fit._identified is None:
        return {}
    kept = ~np.isnan(fit._effects.reshape(len(fit._effects), -1)).all(axis=1)
    counts = (np.count_nonzero(kept[span.start : span.stop]) for span in factors.spans)
    named = zip(factors.names, counts, strict=True)
    rows = {"absorbed": ", ".join(f"{printable(name)} ({count} levels)" for name, count in named)}
    if fit.n_dropped:
        reasons = zip(fit._dropped, _WHY_DROPPED, strict=True)
        rows["dropped rows"] = ", ".join(f"{count} {why}" for count, why in reasons if count)
    known = zip(coefficients.terms(fit), fit._identified, strict=False)
    if names := [name for name, marks in known if not marks.all()]:
        rows["not identified"] = f"{listed(names, 10)}, beside the effects"
    return rows


def overview(fit: FitRecord) -> Text:
    dropped = f" ({fit.n_dropped} dropped)" if fit.n_dropped else ""
    limit = " (at a limit of the search)" if np.any(fit.lam_at_limit) else ""
    rows = {
        "status": f"{fit.status.name}: {fit.status.value}",
        "problem": f"{fit.n_rows} rows{dropped}, {len(fit.x)} columns"
        + (f", {coefficients.target_count(fit)} targets" if fit._labels.target_shape else "")
        + _rank_or_groups(fit),
        "method": f"{fit.plan.method}, {fit.n_iter} iteration(s), {fit.passes} pass(es)",
        "lam": _numbers(fit.lam) + limit,
        "dof": _numbers(fit.dof),
        "error estimate": f"{fit.error_estimate:.1e}",
    }
    if fit._labels.family.is_gaussian:
        rows["residual norm"] = _numbers(fit.residual_norm)
    else:
        rows |= {"family": fit.family, "deviance": _numbers(fit.deviance, 9)}
    if fit.r2 is not None:
        rows["R²"] = _numbers(fit.r2)
    if fit.r2_within is not None:
        rows["within R²"] = _numbers(fit.r2_within)
    rows |= _of_effects(fit)
    return Text("\n".join(f"{name:<16}{value}" for name, value in rows.items()))


def summary(fit: FitRecord) -> Text:
    table = coefficients.table(fit, 0.95)
    rows, remarks = coefficients.shown(fit, _MOST_LEVELS)
    terms = coefficients.terms(fit)
    lines = [str(overview(fit))]
    names = {i: printable(terms[i]) for i in rows}
    titles = {"estimate": "coefficient", "std_error": "std error", "t": "t", "p": "p"}
    titles["t"] = "t" if fit._labels.family.is_gaussian else "z"
    titles = {key: title for key, title in titles.items() if key in table}
    width = max(map(len, names.values()), default=0)
    kind, count = "group" if fit._labels.by else "target", np.size(fit.lam)
    targets = coefficients.column_titles(fit, _MOST_GROUPS if fit._labels.by else _MOST_TARGETS)
    for j, target in enumerate(targets):
        lines += ["", f"{kind} {printable(target)}"] if fit.x.ndim > 1 else [""]
        lines.append(" " * width + "".join(f" {title:>14}" for title in titles.values()))
        for i in rows:
            note = table["note"][i, j] if "note" in table else ""
            cells = "".join(
                f" {table[key][i, j]:>14.6g}" for key in list(titles)[: 1 if note else 4]
            )
            lines.append(f"{names[i]:<{width}}{cells}" + (f"   {note}" if note else ""))
            lines += [remarks[i]] if i in remarks else []
    if count > len(targets):
        lines += ["", f"… and {count - len(targets)} more {kind}s"]
    return Text("\n".join(lines))


def coefficient_figure(fit: FitRecord, level: float) -> "Figure":
    pyplot = require("matplotlib.pyplot", "plot", "fit.plot()")
    table, names = coefficients.table(fit, level), coefficients.terms(fit)
    rows = [
        i for i in coefficients.shown(fit, _MOST_LEVELS)[0] if i >= coefficients.has_intercept(fit)
    ]
    rows, targets = rows[:_MOST_PLOTTED], coefficients.column_titles(fit, 5)
    picture, axes = pyplot.subplots(figsize=(6, 1.2 + 0.2 * len(rows)), layout="constrained")
    for j in range(len(targets)):
        estimate = table["estimate"][rows, j].real
        half = table["upper"][rows, j] - estimate if "upper" in table else None
        places = np.arange(len(rows)) + 0.6 * j / len(targets)
        axes.errorbar(estimate, places, xerr=half, fmt="o", markersize=3)
    axes.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    labels = [printable(names[i], _LABEL_LENGTH) for i in rows]
    axes.set_yticks(range(len(rows)), labels, parse_math=False, usetex=False)
    some = f" ({len(rows)} of {len(fit.x)})" if len(rows) < len(fit.x) else ""
    intervals = f", with {level:.0%} intervals" if "upper" in table else ""
    axes.set(ylim=(len(rows) - 0.3, -0.7), title=f"Coefficients{some}{intervals}")
    if fit.x.ndim > 1:
        # The names are set afterwards, since a legend leaves out those that begin with "_".
        legend = axes.legend(axes.containers, ["target"] * len(targets))
        for text, target in zip(legend.get_texts(), targets, strict=True):
            text.set(text=printable(target, _LABEL_LENGTH), parse_math=False, usetex=False)
    return picture


def figure(fit: FitRecord) -> "Figure":
    pyplot = require("matplotlib.pyplot", "plot", "fit.plot()")
    count = 1 if fit._curve is None else 2
    picture, axes = pyplot.subplots(1, count, figsize=(4.5 * count, 3.5), layout="constrained")
    left, right = np.ravel(axes)[[0, -1]]
    errors = [entry.error_estimate for entry in fit.history]
    left.semilogy([entry.passes for entry in fit.history], errors, "o-", markersize=4)
    left.set(title="Convergence", xlabel="passes", ylabel="estimated relative error")
    left.set_ylim(top=max(1.0, left.get_ylim()[1]))
    left.xaxis.get_major_locator().set_params(integer=True)
    if fit._curve is not None:
        curves = fit._curve.transpose(2, 0, 1)[:_MOST_CURVES]
        for lam, (grid, scores) in zip(np.ravel(fit.lam), curves, strict=False):
            order, few = np.argsort(grid), len(grid) <= _MOST_MARKED
            grid, scores = grid[order], scores[order]
            near = (
                (few | (grid > lam / 1e5) & (grid < lam * 1e4)) & np.isfinite(scores) & (grid > 0)
            )
            (line,) = right.loglog(grid[near], scores[near], marker="." if few else "")
            right.axvline(lam, color=line.get_color(), linestyle=":")
        right.set(title="Choice of lam (dotted)", xlabel="lam", ylabel="score of the rule")
    return picture

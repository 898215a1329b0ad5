"""What a summary says of a fit beside its coefficients, as titles and lines of text."""

import numpy as np
from numpy.typing import ArrayLike

from mihs_dask.errors import printable
from mihs_dask.results import coefficients
from mihs_dask.results.record import FitRecord

_WHY_DROPPED = ("with a missing value", "singletons", "at levels whose targets do not vary")
_MOST_NAMES = 20


def _numbers(values: ArrayLike, digits: int = 6) -> str:
    flat = np.ravel(values)
    return ", ".join(f"{v:.{digits}g}" for v in flat[:6]) + (", …" if len(flat) > 6 else "")


def _names(names: list[str]) -> str:
    return ", ".join(map(printable, names[:_MOST_NAMES])) + ", …" * (len(names) > _MOST_NAMES)


def _columns(fit: FitRecord) -> str:
    text = f"{len(fit.x)} columns"
    if fit._labels.target_shape:
        kind = "classes" if fit._labels.family.has_classes else "targets"
        text += f", {coefficients.target_count(fit)} {kind}"
    if fit._marks is None or fit._identified is None:
        return text if fit.rank is None else f"{text}, rank {fit.rank}"
    count = len(fit._marks.rows)
    known = fit._identified[: len(fit.x) + coefficients.has_intercept(fit)]
    marked = count - np.count_nonzero(known.reshape(-1, count).all(axis=0))
    return f"{text}, {count} groups" + (f" ({marked} with a note in to_frame)" if marked else "")


def _rows(fit: FitRecord) -> str:
    reasons = [
        f"{count} {why}" for count, why in zip(fit._dropped, _WHY_DROPPED, strict=False) if count
    ]
    dropped = f"{fit.n_dropped} dropped" + (f": {', '.join(reasons)}" if reasons else "")
    return f"{fit.n_rows} rows" + (f" ({dropped})" if fit.n_dropped else "")


def _of_effects(fit: FitRecord) -> dict[str, str]:
    factors = fit._labels.factors
    if factors is None or fit._effects is None or fit._identified is None:
        return {}
    kept = np.asarray(~np.isnan(fit._effects.reshape(len(fit._effects), -1)).all(axis=1))
    counts = (np.count_nonzero(kept[span.start : span.stop]) for span in factors.spans)
    named = zip(factors.names, counts, strict=True)
    return {"absorbed": ", ".join(f"{printable(name)} ({count} levels)" for name, count in named)}


def _of_errors(fit: FitRecord) -> dict[str, str]:
    labels = fit._labels
    if fit.stderr is None:
        has_none = labels.l1_ratio or labels.family.has_classes
        return {} if has_none else {"errors": "none; pass stats=True"}
    if labels.cov is None:  # a fit of an earlier release
        return {}
    if not labels.clusters:
        return {"errors": labels.cov if labels.cov == "classical" else f"robust ({labels.cov})"}
    names = [*map(printable, labels.clusters)]
    if fit._clusters is not None:
        counts = np.nan_to_num(fit._clusters).reshape(len(names), -1).max(axis=1)
        names = [f"{name} ({count:.0f})" for name, count in zip(names, counts, strict=True)]
    kind = "clustered, without a small-sample factor" if labels.cov == "HC0" else "clustered"
    return {"errors": kind, "clusters": ", ".join(names)}


def of_the_model(fit: FitRecord) -> dict[str, str]:
    labels = fit._labels
    targets = list(labels.target_names or ([] if labels.target is None else [labels.target]))
    rows = {"target": _names(targets) or "b"}
    if labels.classes is not None:
        rows["target"] = printable(labels.target or "b")
        classes = [*map(str, labels.classes)]
        remark = "" if labels.family.has_classes else " (the chance is of the second)"
        rows["classes"] = _names(classes) + remark
    if labels.formula is not None:
        rows["formula"] = printable(" ".join(labels.formula.text.split()), 400)
    if not labels.family.is_gaussian:
        rows["family"] = printable(labels.family.description)
    rows["data"] = f"{_rows(fit)}, {_columns(fit)}"
    if labels.by:
        rows["by"] = _names(list(labels.by))
    rows |= _of_errors(fit) | _of_effects(fit)
    references = [name for name, _ in labels.encoding.reference_levels()] if labels.encoding else []
    if references:
        rows["reference levels"] = _names(references)
    has_intercept = "yes" if coefficients.has_intercept(fit) else "no"
    rows["intercept"] = "in the effects" if labels.absorbed else has_intercept
    return rows | (_of_the_penalty(fit) if np.any(fit.lam) or fit.lams is not None else {})


def _of_the_penalty(fit: FitRecord) -> dict[str, str]:
    limit = " (at a limit of the search)" if np.any(fit.lam_at_limit) else ""
    rule = f", by {printable(fit._labels.rule)}" if fit._labels.rule else ""
    rows = {"lam": _numbers(fit.lam) + rule + limit}
    if fit._labels.l1_ratio:
        nonzeros = (
            f"{np.count_nonzero(np.nan_to_num(fit.x))} of {fit.x.size} coefficients are not 0"
        )
        rows["l1_ratio"] = f"{fit._labels.l1_ratio:g}; {nonzeros}"
    return rows | {"dof": _numbers(fit.dof)}


def of_quality(fit: FitRecord) -> dict[str, str]:
    is_gaussian = fit._labels.family.is_gaussian
    rows = {"residual norm": _numbers(fit.residual_norm)}
    rows = rows if is_gaussian else {"deviance": _numbers(fit.deviance, 9)}
    is_centred = (
        fit._labels.formula is None or fit._labels.formula.intercept or fit._labels.absorbed
    )
    known = {"R²" if is_centred else "uncentred R²": fit.r2, "within R²": fit.r2_within}
    rows |= {name: _numbers(value) for name, value in known.items() if value is not None}
    if fit.stderr is not None and fit.log_likelihood is not None:
        rows["log-likelihood"] = _numbers(fit.log_likelihood, 9)
        rows["AIC; BIC"] = f"{_numbers(fit.aic, 9)}; {_numbers(fit.bic, 9)}"
    return rows


def of_the_solve(fit: FitRecord, with_problem: bool) -> dict[str, str]:
    rows = {"status": f"{fit.status.name}: {fit.status.value}"}
    if with_problem:
        rows |= {"problem": f"{_rows(fit)}, {_columns(fit)}"} | _of_effects(fit)
        rows |= {} if fit._labels.family.is_gaussian else {"family": printable(fit.family)}
    rows["method"] = f"{fit.plan.method}, {fit.n_iter} iteration(s), {fit.passes} pass(es)"
    rows |= _of_the_penalty(fit) if with_problem else {}
    return rows | {"error estimate": f"{fit.error_estimate:.1e}"}

"""Wald's test of linear hypotheses about the coefficients."""

import ast
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from mihs_dask.data.sources.formulas import syntax
from mihs_dask.data.sources.formulas.formula import MOST_LENGTH
from mihs_dask.data.sources.labels import listed
from mihs_dask.errors import InputError, quoted
from mihs_dask.linalg.protocol import Array
from mihs_dask.results import coefficients
from mihs_dask.results.intervals import CentredCovariance
from mihs_dask.results.record import FitRecord, PerTarget

_SINGULAR = 1e-12  # an eigenvalue of the correlations


@dataclass(frozen=True)
class WaldTest:
    """``statistic`` is F, with ``dof`` and ``residual_dof``; or χ² where the latter is infinite."""

    statistic: PerTarget
    p: PerTarget
    dof: int
    residual_dof: PerTarget


def _with_placeholders(text: str, places: dict[str, int]) -> str:
    """Names may hold any sign, so the longest that matches is taken."""
    found = sorted((name for name in places if name in text), key=len, reverse=True)
    # A number stays a number, though a column may have that name.
    bare = [re.escape(name) for name in found if name and not re.fullmatch(r"[\d.]+", name)]
    pattern = rf"`([^`]*)`|(?<![\w.])({'|'.join(bare) or '(?!)'})(?![\w\[])"

    def placeholder(match: re.Match[str]) -> str:
        name = match[2] if match[1] is None else match[1]
        return f" _{places[name]}_ " if name in places else match[0]

    return re.sub(pattern, placeholder, text)


def _linear(node: ast.expr, order: int) -> Array:
    """The weight of each term, and last the constant. A ValueError if it is not linear."""
    weights, operands = np.zeros(order + 1), [_linear(own, order) for own in syntax.operands(node)]
    operator = type(getattr(node, "op", None))
    if isinstance(node, ast.Name) and re.fullmatch(r"_\d+_", node.id):
        weights[:order][int(node.id.strip("_"))] = 1
    elif isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        weights[-1] = node.value
    elif operator in (ast.Add, ast.UAdd):
        weights = sum(operands, weights)
    elif operator in (ast.Sub, ast.USub):
        weights = sum(operands[:-1], -operands[-1])
    elif operator is ast.Mult and not (operands[0][:-1].any() and operands[1][:-1].any()):
        number, other = operands[::-1] if operands[0][:-1].any() else operands
        weights = number[-1] * other
    elif operator is ast.Div and operands[1][-1] and not operands[1][:-1].any():
        weights = operands[0] / operands[1][-1]
    else:
        raise ValueError
    return weights


def _parsed(text: str, terms: Sequence[str], has_intercept: bool) -> list[Array]:
    if len(text) > MOST_LENGTH:
        raise InputError(f"The hypothesis has {len(text)} characters; the limit is {MOST_LENGTH}.")
    places = dict.fromkeys(("Intercept", coefficients.INTERCEPT) * has_intercept, 0)
    places |= {name: j for j, name in enumerate(terms)}
    rows = []
    try:
        for equation in _with_placeholders(text, places).split(","):
            sides = [ast.parse(s.strip(), mode="eval").body for s in re.split("==?", equation)]
            *first, last = [_linear(side, len(terms)) for side in sides]
            rows += [side - last for side in first] or [last]
    except (ValueError, SyntaxError, IndexError, OverflowError, RecursionError, MemoryError):
        raise InputError(
            f"{quoted(text)} is no linear hypothesis about the fit's terms. Write one like "
            f"'a = 0, b = 2 * c'. The terms are: {listed(terms)}."
        ) from None
    return rows


def _equations(hypothesis: Any, terms: Sequence[str], has_intercept: bool) -> Array:
    """Rows that are zero on the coefficients followed by a 1."""
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    texts = list(texts) if np.iterable(texts) else []
    if texts and all(isinstance(text, str) for text in texts):
        rows = np.array([row for text in texts for row in _parsed(text, terms, has_intercept)])
    else:
        try:
            matrix, values = hypothesis if isinstance(hypothesis, tuple) else (hypothesis, 0.0)
            matrix = np.array(matrix, float, ndmin=2)
            rows = np.column_stack([matrix, -np.broadcast_to(values, len(matrix))]).astype(float)
        except (TypeError, ValueError):
            rows = np.zeros((0, 0))
    if rows.shape[1] != len(terms) + 1 or not (np.isfinite(rows).all() and rows[:, :-1].any()):
        raise InputError(
            f"A hypothesis is text such as 'a = 0, b = c', a list of such, a matrix with a column "
            f"for each of the {len(terms)} terms, or a pair of that and its right-hand side."
        )
    return rows


def _independent(rows: Array) -> Array:
    """Without those that follow from the earlier ones."""
    kept: list[Array] = []
    used = np.append(rows[:, :-1].any(axis=0), True)
    for row in rows:
        trial = np.array([*kept, row])[:, used]
        if np.linalg.matrix_rank(trial[:, :-1]) > len(kept):
            kept.append(row)
        elif np.linalg.matrix_rank(trial) > len(kept):
            raise InputError("The hypothesis contradicts itself.")
    return np.array(kept)


def _statistic(excess: Array, covariance: Array) -> float:
    """NaN where the covariance is unknown or singular."""
    if not (np.isfinite(covariance).all() and (covariance.diagonal() > 0).all()):
        return np.nan
    errors = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    return (
        np.nan if values[0] < _SINGULAR else float((excess / errors @ vectors) ** 2 @ (1 / values))
    )


def wald(fit: FitRecord, hypothesis: Any) -> WaldTest:
    if fit._labels.is_complex:
        raise InputError("wald does not go with complex data.")
    terms, first = coefficients.terms(fit), int(coefficients.has_intercept(fit))
    equations = _independent(_equations(hypothesis, terms, bool(first)))
    weights, count = equations[:, :-1], len(equations)
    on_intercept = weights[:, 0] * first
    centred = CentredCovariance.of(fit, "wald", bool(on_intercept.any()))
    table, used = coefficients.table(fit, 0.95), weights.any(axis=0)
    rows = centred.rows(weights[:, first:], on_intercept)
    excess = weights[:, used] @ table["estimate"][used] + equations[:, -1:]
    statistics = np.full(len(rows), np.nan)
    for j in np.flatnonzero((table["note"][used] == "").all(axis=0)):
        own = rows[j].any(axis=0)
        covariance = rows[j][:, own] @ centred.matrices[j][np.ix_(own, own)] @ rows[j][:, own].T
        statistics[j] = _statistic(excess[:, j], covariance)
    if np.isnan(statistics).all():
        marked = [terms[i] for i in np.flatnonzero(used & (table["note"] != "").all(axis=1))]
        cause = f"{listed(marked)} have no standard errors"
        cause = cause if marked else "their covariance is singular, as with too few clusters"
        raise InputError(f"These {count} constraint(s) cannot be tested: {cause}.")
    dof = np.broadcast_to(coefficients.test_dof(fit), len(rows))
    is_normal = dof >= coefficients.NORMAL_DOF
    by_f = scipy.special.fdtrc(count, np.where(is_normal, 1, dof), statistics / count)
    shaped = fit._labels.shaped
    return WaldTest(
        statistic=shaped(np.where(is_normal, statistics, statistics / count)),
        p=shaped(np.where(is_normal, scipy.special.chdtrc(count, statistics), by_f)),
        dof=count,
        residual_dof=shaped(np.where(is_normal, math.inf, dof)),
    )

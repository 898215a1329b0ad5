"""The columns of ``poly`` and ``bs``, as formulaic defines them."""

from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from mihs_dask.errors import InputError, quoted
from mihs_dask.linalg.protocol import Array

Options = dict[str, Any]


def inner_knots(options: Options) -> int:
    if options["df"] is None:
        return len(options["knots"] or ())
    return int(options["df"] - options["degree"] - options["include_intercept"])


def constant_count(function: str, options: Options) -> int:
    if function == "bs":
        return inner_knots(options) + 2
    if function == "poly":
        return 0 if options["raw"] else int(2 * options["degree"] + 1)
    return 2


def column_fields(function: str | None, options: Options) -> range | None:
    """The numbers in the names of a variable's columns; None if it has one column."""
    if function == "poly":
        return range(options["degree"]) if options["raw"] else range(1, options["degree"] + 1)
    if function == "bs":
        first = 0 if options["include_intercept"] else 1
        return range(first, inner_knots(options) + options["degree"] + 1)
    return None


def polynomials(x: Array, options: Options, constants: Array) -> Array:
    """``constants`` are those of their recurrence: the centres, then the norms of the steps."""
    degree = options["degree"]
    if options["raw"]:
        return np.asarray(x[:, None] ** np.arange(1, degree + 1))
    centres, norms = constants[:degree], constants[degree:]
    columns = [np.zeros(len(x)), np.full(len(x), 1 / norms[0])]
    for k in range(degree):
        columns.append(((x - centres[k]) * columns[-1] - norms[k] * columns[-2]) / norms[k + 1])
    return np.column_stack(columns[2:])


def splines(name: str, x: Array, options: Options, knots: Array) -> Array:
    """``knots`` include both bounds."""
    degree, beyond = options["degree"], options["extrapolation"]
    outside = (x < knots[0]) | (x > knots[-1])
    if beyond == "raise" and outside.any():
        raise InputError(
            f"{quoted(name)} spans {knots[0]:g} to {knots[-1]:g}, and a row has "
            f"{x[outside][0]:g}. Give it extrapolation='extend' or 'clip'."
        )
    count = len(knots) + degree - 1
    # A knot on a bound gives a column of zeros, and would leave no piece to extend beyond it.
    first = int(np.count_nonzero(knots[1:-1] == knots[0]))
    inner = knots[1:-1][(knots[1:-1] > knots[0]) & (knots[1:-1] < knots[-1])]
    padded = np.concatenate(
        [np.repeat(knots[0], degree + 1), inner, np.repeat(knots[-1], degree + 1)]
    )
    basis = BSpline(padded, np.eye(len(inner) + degree + 1, count, first), degree)
    finite = np.isfinite(x)
    values = basis(np.where(finite, x if beyond == "extend" else x.clip(*knots[[0, -1]]), knots[0]))
    if beyond in ("na", "zero"):
        values[outside] = np.nan if beyond == "na" else 0.0
    values[~finite] = x[~finite, None]
    return np.asarray(values[:, 0 if options["include_intercept"] else 1 :])

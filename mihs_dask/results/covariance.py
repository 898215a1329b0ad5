"""The covariance of the coefficients as a labelled table."""

import numpy as np

from mihs_dask.data.sources.libraries import pd
from mihs_dask.results import coefficients
from mihs_dask.results.intervals import CentredCovariance
from mihs_dask.results.record import FitRecord


def frame(fit: FitRecord) -> "pd.DataFrame":
    """With the rows of `Fit.to_frame`, and a column for each term."""
    terms, first = coefficients.terms(fit), int(coefficients.has_intercept(fit))
    centred, d = CentredCovariance.of(fit, "covariance_frame", with_intercept=False), len(fit.x)
    matrices = np.zeros((len(centred.matrices), len(terms), len(terms)), fit.x.dtype)
    matrices[:, first:, first:] = centred.matrices[:, :d, :d]
    table = coefficients.table(fit, 0.95)
    if first:
        row = np.einsum(
            "kij,kjl->kil", centred.rows(np.zeros((1, d)), np.ones(1)), centred.matrices
        )
        row = row[:, 0, :d] if fit._level_covariance is not None else np.full((1, d), np.nan)
        matrices[:, 0, 1:], matrices[:, 1:, 0] = row, row.conj()
        matrices[:, 0, 0] = table["std_error"][0].real ** 2
    is_marked = (table["note"] != "").T
    matrices[is_marked[:, :, None] | is_marked[:, None]] = np.nan
    columns = {j: matrices[:, :, j].T for j in range(len(terms))}
    return coefficients.as_frame(fit, columns).set_axis(pd.Index(terms, name="term"), axis=1)

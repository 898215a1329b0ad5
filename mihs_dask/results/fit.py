"""The result of a solve."""

import os
from typing import TYPE_CHECKING, Any

from mihs_dask.data.sources.deferred import with_csv_options
from mihs_dask.data.sources.libraries import pd, xr
from mihs_dask.data.sources.stores import StorageOptions
from mihs_dask.errors import check_choice
from mihs_dask.results import coefficients, display, labelled, saved
from mihs_dask.results.group_rows import given_ids
from mihs_dask.results.linear import Coefficients
from mihs_dask.results.locations import Location
from mihs_dask.results.predict import predict
from mihs_dask.results.record import FitRecord
from mihs_dask.results.score import score

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(FitRecord):
    """A solution with what is known about it.

    Values marked "per target" are numbers for ``b`` of shape ``(n,)``, and otherwise arrays
    with the further axes of ``b``. With ``by``, they and ``x`` gain a last axis for the groups.

    Attributes
    ----------
    x : (d,), (d, k) or (d, ...) array
    intercept, lam, residual_norm, dof : per target
        ``residual_norm`` is weighted and leaves the penalty out. ``dof`` is the statistical
        dimension, without the intercept; a sketched method gives that of its sketch.
    lam_at_limit : bool, per target
        A rule ended at a limit of its search: no penalty helps, or no signal was found.
    lams, scores : (points,) and (points, ...) arrays, or None
        The values that a rule tried, and each target's score for them; less is better.
    family : str
    deviance : per target
        ``residual_norm`` squared.
    status : Status
    converged : bool
    error_estimate : float
        Of ``‖x − x*‖ / ‖x*‖``, for the worst target.
    n_iter, passes, n_rows, n_dropped : int
    rank : int or None
        The numerical rank of ``A`` (centred, with an intercept). With ``lam > 0`` the solution
        does not depend on it, and it is None where it would cost extra work.
    groups : pandas.Index or None
        The sorted ids of ``by``. ``rank`` then has a value for each, as does ``group_rows``.
    effects : dict of pandas.Series, or None
        For each factor of ``absorb``, the effect of each level; with several targets, a DataFrame.
    r2_within : per target, or None
        With ``absorb``: R² of what the effects leave.
    feature_names : tuple of str or None
    history : tuple of Iteration
    plan : Plan
    stderr, intercept_stderr, r2 : like ``x``, and per target; None without ``stats=True``
    covariance : (d, d) or (d, d, k) array, or None
        Of ``x``, after ``stats=True``. It leaves out the levels of an eliminated factor.

    Examples
    --------
    >>> import mihs_dask as mihs
    >>> fit = mihs.solve([[1.0], [2.0], [3.0]], [3.0, 5.0, 7.0], intercept=True)
    >>> fit.predict([[10.0]]).round(9)
    array([21.])
    """

    def predict(
        self,
        A: object,
        *,
        offset: object = None,
        linear: bool = False,
        storage_options: StorageOptions = None,
        csv: dict[str, object] | None = None,
        by: object = None,
        absorb: object = None,
    ) -> Any:
        """The mean, or if ``linear`` its link ``A·x + intercept + offset``.

        It is lazy for lazy or stored ``A``, and labelled like ``A``. ``offset`` is a number, an
        array or a column's name; by default the column that the fit had.

        Named columns are matched by name, and others ignored. A row with a NaN predicts NaN.
        Categories are given as they were to `solve`; a level that it did not see is an error.

        With groups, each row takes the coefficients of its own. ``by`` gives the ids, or names
        their columns; by default they are in the columns that the fit had. ``absorb`` does the same
        for absorbed effects. A level whose rows the fit dropped predicts NaN.
        """
        A = with_csv_options({"A": A}, storage_options, csv)["A"]
        ids = given_ids(self._labels, by, absorb)
        return predict(A, Coefficients.of(self), self._labels, storage_options, offset, linear, ids)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: StorageOptions = None,
    ) -> None:
        """Write a Zarr group that `load` reads, at a path or a URL.

        It appears whole or not at all, and an earlier fit stays whole until then.
        """
        saved.write(self, Location(path, storage_options), overwrite)

    def score(
        self,
        A: object,
        b: object,
        *,
        weights: object = None,
        offset: object = None,
        missing: str = "raise",
        storage_options: StorageOptions = None,
        csv: dict[str, object] | None = None,
        by: object = None,
        absorb: object = None,
    ) -> Any:
        """R² on these data, per target; with a family, the share of the deviance explained.

        The arguments are as in `solve`.
        """
        given = {"A": A, "b": b, "weights": weights, "offset": offset}
        ids = given_ids(self._labels, by, absorb)
        given["by"] = list(self._labels.with_ids().by) or None if ids is None else ids
        rows = with_csv_options(given, storage_options, csv)
        return score(self, rows.pop("A"), rows.pop("b"), rows, missing, storage_options)

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A pandas table with a row for each term: its ``estimate``, and after ``stats=True`` its
        ``std_error``, ``t``, ``p``, the interval ``lower`` to ``upper``, and a ``note`` that says
        why any of these is missing.
        """
        return coefficients.frame(self, level)

    def to_xarray(self) -> "xr.Dataset":
        """A Dataset of the ``coefficient`` and the values per target, on the axes of ``b``."""
        return labelled.dataset(self)

    def summary(self) -> str:
        """The coefficients as text, with the first few levels of a large factor."""
        return display.summary(self)

    def plot(self, kind: str = "convergence", *, level: float = 0.95) -> "Figure":
        """A Matplotlib figure of the "convergence", with the score of each ``lam`` if a rule chose
        it, or of the "coefficients" with their intervals.
        """
        check_choice("kind", kind, ("convergence", "coefficients"))
        if kind == "coefficients":
            return display.coefficient_figure(self, level)
        return display.figure(self)

    def __repr__(self) -> str:
        return str(display.overview(self))

    def _repr_html_(self) -> str:
        return display.overview(self)._repr_html_()

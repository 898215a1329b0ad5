"""The result of a solve."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from mihs_dask.data.sources.deferred import with_csv_options
from mihs_dask.data.sources.libraries import pd, xr
from mihs_dask.data.sources.stores import StorageOptions
from mihs_dask.errors import InputError, check_choice
from mihs_dask.results import coefficients, covariance, display, labelled, plots, saved
from mihs_dask.results.asking import asked, named_targets
from mihs_dask.results.group_rows import given_ids
from mihs_dask.results.linear import Coefficients
from mihs_dask.results.locations import Location
from mihs_dask.results.predict import predict
from mihs_dask.results.record import FitRecord
from mihs_dask.results.score import score
from mihs_dask.results.wald import WaldTest, wald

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
    path : (d, points) or (d, points, ...) array, or None
        With an L1 penalty and `CV`: ``x`` on all rows, for each of ``lams``.
    family : str
    classes : array or None
        The sorted labels, if ``b`` held any. A binomial fit predicts the chance of the second. A
        multinomial one has ``x``, ``intercept`` and predictions for each.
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
    log_likelihood, aic, bic : per target, or None
        With weights, gaps or a family they need ``stats=True``, and do not go with ``by``.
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
        unseen: str = "raise",
        interval: str | None = None,
        level: float = 0.95,
    ) -> Any:
        """The mean, or if ``linear`` its link ``A·x + intercept + offset``.

        It is lazy for lazy or stored ``A``, and labelled like ``A``. ``offset`` is a number, an
        array or a column's name; by default the column that the fit had.

        Named columns are matched by name, and others ignored. A row with a NaN predicts NaN.
        Categories, and the columns of a formula, are given as they were to `solve`. A level that it
        did not see is an error; with ``unseen="nan"`` it predicts NaN, and with "zero" it has no
        effect.

        ``interval`` is "confidence", for the mean, or "prediction", for a new row of weight 1. It
        adds a last axis: the prediction, and the lower and the upper end at that ``level``.

        With groups, each row takes the coefficients of its own. ``by`` gives the ids, or names
        their columns; by default they are in the columns that the fit had. ``absorb`` does the same
        for absorbed effects. A level whose rows the fit dropped predicts NaN.
        """
        A = with_csv_options({"A": A}, storage_options, csv)["A"]
        rows: dict[str, Any] = {"offset": offset, "by": by, "absorb": absorb}
        wanted: dict[str, Any] = {
            "linear": linear,
            "unseen": unseen,
            "interval": interval,
            "level": level,
        }
        found = asked(self._labels, storage_options, **rows | wanted)
        return predict(A, Coefficients.of(self, found.question), found, storage_options)

    def residuals(
        self,
        A: object,
        b: object = None,
        *,
        offset: object = None,
        storage_options: StorageOptions = None,
        csv: dict[str, object] | None = None,
        by: object = None,
        absorb: object = None,
        unseen: str = "raise",
    ) -> Any:
        """``b`` less the mean that `predict` gives, in the same kind of container.

        By default ``b`` is what the fit had: its columns of the table, or its formula's targets.
        """
        if self.classes is not None:
            raise InputError("Labels have no residuals. Use predict for their chances, or score.")
        A = with_csv_options({"A": A}, storage_options, csv)["A"]
        targets = named_targets(self._labels, b)
        rows: dict[str, Any] = {"offset": offset, "by": by, "absorb": absorb, "unseen": unseen}
        found = asked(self._labels, storage_options, **rows, targets=targets or ())
        found = found if targets else replace(found, b=b)
        return predict(A, Coefficients.of(self, found.question), found, storage_options)

    def wald(self, hypothesis: Any) -> WaldTest:
        """Test linear hypotheses together, with the fit's kind of standard errors.

        ``hypothesis`` is text such as ``"lead_1 = 0, lead_2 = 2 * lead_3"``; a list of such texts,
        where a term alone is set to 0; a matrix with a column for each row of `to_frame`; or a
        pair of that and its right-hand side. The result has ``statistic``, ``p``, ``dof`` (the
        number of constraints) and ``residual_dof``. The statistic is F where the fit has t tests,
        and χ² where it has normal ones.
        """
        return wald(self, hypothesis)

    def covariance_frame(self) -> "pd.DataFrame":
        """The covariance of the terms, the intercept among them, with the rows of `to_frame`."""
        return covariance.frame(self)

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
        b: object = None,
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

        The arguments are as in `solve`, and ``b`` by default as in `residuals`.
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
        """The model, its coefficients and how the solve ended; in a notebook, as tables."""
        return display.summary(self)

    def plot(
        self, kind: str = "convergence", *, level: float = 0.95, terms: Any = None
    ) -> "Figure":
        """A Matplotlib figure of the "coefficients" with their intervals, of the "scores" by which
        a rule chose ``lam``, of the "convergence" beside those, or of the "path" of an L1 penalty.

        ``terms`` picks and orders the coefficients: by their names, their factor's, or how their
        names begin.
        """
        check_choice("kind", kind, ("convergence", "coefficients", "scores", "path"))
        if kind == "coefficients":
            return plots.of_coefficients(self, level, terms)
        if kind == "path":
            return plots.of_path(self, terms)
        if terms is not None:
            raise InputError("terms is for plot('coefficients') and plot('path').")
        return plots.of_scores(self) if kind == "scores" else plots.of_convergence(self)

    def __repr__(self) -> str:
        return display.overview(self)

    def _repr_html_(self) -> str:
        return display.summary(self, is_brief=True)._repr_html_()

"""`summarize`, and the `Summary` that it returns."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mihs_dask.api.opening import check_beside_formula, open_rows
from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.sources.group_ids import GroupIds, id_column
from mihs_dask.data.sources.groups import Groups, title_of
from mihs_dask.data.sources.labels import find_columns
from mihs_dask.data.sources.libraries import pd
from mihs_dask.data.sources.stores import StorageOptions
from mihs_dask.data.sources.tables import ChosenColumns
from mihs_dask.errors import InputError, check_choice, check_count, check_flag, printable
from mihs_dask.fitting.arguments import check_arguments
from mihs_dask.fitting.summaries import formulas, making, matching, solving
from mihs_dask.passes.groups.parts import Parts
from mihs_dask.results import saved_summary
from mihs_dask.results.fit import Fit
from mihs_dask.results.locations import Location
from mihs_dask.results.summary_record import SummaryRecord
from mihs_dask.solvers.regularization.rules import CV, LOO

_OF_THE_FIT = ("lam", "intercept", "penalty", "bounds", "stats", "tol", "l1_ratio")
_OF_THE_ROWS = ("weights", "offset", "missing", "categorical", "by")
# With the value at which each asks for nothing.
_NEED_THE_ROWS = {"family": "gaussian", "cov": "classical", "clusters": None, "precise": False}
_NEED_THE_ROWS |= {"folds": None, "method": "auto", "checkpoint": None, "absorb": None}


def _refuse_others(function: str, others: dict[str, object]) -> None:
    for name, value in others.items():
        if name in _OF_THE_FIT:
            raise InputError(f"{name} belongs to the fit. Pass it to the summary's solve.")
        if name in _OF_THE_ROWS:
            raise InputError(f"{name} belongs to the rows. Pass it to summarize.")
        if name not in _NEED_THE_ROWS:
            raise TypeError(f"{function}() got an unexpected keyword argument {name!r}")
        if not (isinstance(value, str | bool | None) and value == _NEED_THE_ROWS[name]):
            advice = "CV takes the groups of by as folds" if name == "folds" else "Use mihs.solve"
            raise InputError(f"{name} needs the rows, which a summary does not have. {advice}.")


def summarize(
    A: Any,
    b: Any,
    *,
    by: Any = None,
    weights: Any = None,
    offset: Any = None,
    missing: str = "raise",
    columns: Any = None,
    categorical: Any = None,
    drop_first: bool | None = None,
    memory: str | float | None = None,
    cache: str = "auto",
    scheduler: Any = None,
    progress: bool | None = None,
    storage_options: StorageOptions = None,
    csv: dict[str, object] | None = None,
    **others: object,
) -> "Summary":
    """All that least squares needs of these rows, from one pass. The arguments are `solve`'s.

    Examples
    --------
    >>> first, second = summarize([[1.0], [2.0]], [3.0, 5.0]), summarize([[3.0]], [7.0])
    >>> (first + second).solve(intercept=True).x.round(9)
    array([2.])
    """
    _refuse_others("summarize", others)
    if isinstance(missing, str) and missing == "per-target":
        raise InputError(
            "missing='per-target' does not go with a summary. Summarize each target by itself, "
            "with missing='drop'."
        )
    check_choice("missing", missing, ("raise", "drop"))
    given = {"A": A, "b": b, "weights": weights, "offset": offset, "by": by}
    selection = ChosenColumns(columns, categorical, drop_first)
    sources = open_rows(given, selection, storage_options, csv, may_be_empty=True)
    if "absorb" in sources:
        raise InputError("A formula's | does not go with a summary. Use C() for those factors.")
    settings = {"memory": memory, "cache": cache, "scheduler": scheduler, "progress": progress}
    arguments = check_arguments(sources, missing=missing, **settings)
    with Dataset(sources, scheduler) as dataset:
        return Summary(*making.of_dataset(dataset, arguments))


@dataclass(frozen=True, eq=False, repr=False)
class Summary(SummaryRecord):
    """A triangle for some rows, or one for each group of them. `summarize` makes it.

    ``a + b``, and `sum`, give the summary of the rows of both. No method changes a summary.

    Attributes
    ----------
    groups : pandas.Index or None
        The sorted ids of ``by``.
    n_rows, n_dropped : int

    Examples
    --------
    >>> days = summarize([[1.0], [2.0], [1.0], [2.0]], [2.0, 4.0, 3.0, 6.0], by=[5, 5, 6, 6])
    >>> days.solve().x.round(9), days.pooled().solve().x.round(9)
    (array([[2., 3.]]), array([2.5]))
    """

    _folds: Parts | None = field(default=None, kw_only=True)  # the groups that it was pooled from

    @cached_property
    def groups(self) -> "pd.Index | None":
        return None if self._parts.groups is None else self._parts.groups.index()

    @property
    def n_rows(self) -> int:
        return self._parts.n_rows

    @property
    def n_dropped(self) -> int:
        return self._parts.n_dropped

    def __reduce__(self) -> tuple[object, ...]:
        return Summary, (self._parts, self._labels, self._details)

    def _with(self, parts: Parts) -> "Summary":
        return replace(self, _parts=parts, _folds=None)

    def _grouped(self, method: str) -> Groups:
        if self._parts.groups is None:
            raise InputError(f"{method} needs a summary with groups. Pass by= to summarize.")
        return self._parts.groups

    def __add__(self, other: "Summary") -> "Summary":
        if not isinstance(other, Summary):
            return NotImplemented
        ours, theirs, labels = matching.matched(self, other)
        return Summary(ours + theirs, labels, matching.joint_details(self, other))

    def __radd__(self, other: object) -> "Summary":
        """`sum` starts from 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def update(self, other: "Summary") -> "Summary":
        """With the groups of ``other`` in place of those with the same id, and its new ones too."""
        groups = self._grouped("update")
        if not isinstance(other, Summary):
            raise InputError(f"update takes a Summary, and not a {type(other).__name__}.")
        matching.matched(self, other)
        kept = np.flatnonzero(other._grouped("update").places(groups.ids) < 0)
        # Rows without an id cannot be told apart, so a rerun is taken to bring the same ones.
        again = other._parts.unplaced if len(kept) < len(groups) else 0
        unplaced = max(0, self._parts.unplaced - again)
        return self._with(replace(self._parts.take(kept), unplaced=unplaced)) + other

    def select(self, ids: Any) -> "Summary":
        """Of these groups. With several columns in ``by``, each is a tuple."""
        groups = self._grouped("select")
        ways = len(groups.names)
        is_one = isinstance(ids, str) or not isinstance(ids, Iterable)
        is_one |= ways > 1 and isinstance(ids, tuple) and not any(map(np.ndim, ids))
        rows = [one if ways > 1 else (one,) for one in ([ids] if is_one else ids)]
        if not all(isinstance(row, tuple | list) and len(row) == ways for row in rows):
            raise InputError(f"select needs a tuple of {ways} ids for each group.")
        if not rows:
            return self._with(self._parts.take(np.zeros(0, int)))
        columns = [pd.Series(list(way)) for way in zip(*rows, strict=True)]
        wanted = GroupIds([id_column("select", column) for column in columns])
        if np.isnan(wanted.to_array()).any():
            raise InputError("select was given a missing id.")
        if columns[0].dtype == bool and str(groups.levels[0].type) != "bool":
            raise InputError("select takes ids, and no mask. Pass summary.groups[mask].")
        places = groups.places(wanted)
        if (places < 0).any():
            raise InputError(f"The summary has no group {title_of(wanted, int(places.argmin()))}.")
        return self._with(self._parts.take(np.unique(places)))

    def pooled(self) -> "Summary":
        """Of all its rows, without groups."""
        if self._parts.groups is None:
            return self
        if self._details.window > 1:
            raise InputError("Rolling windows share rows, so they cannot be pooled or be folds.")
        labels = replace(self._labels, by=())
        return Summary(self._parts.pooled(), labels, self._details, _folds=self._parts)

    def rolling(self, window: int) -> "Summary":
        """Of each ``window`` groups in a row, under the id of the last of them.

        With several columns in ``by``, the windows run along the last, for each id of the others.
        """
        self._grouped("rolling").check_order("rolling")
        check_count("window", window, optional=False)
        if self._details.window > 1:
            raise InputError("Rolling windows share rows, so they cannot be rolled again.")
        parts = self._parts.windows(min(int(window), len(self._parts.triangles) + 1))
        if not len(parts.triangles):
            raise InputError(f"window is {window}, and the summary has no run of so many groups.")
        return Summary(parts, self._labels, replace(self._details, window=int(window)))

    def _of_columns(self, columns: Any) -> "Summary":
        labels = self._labels
        names = labels.feature_names or tuple(map(str, range(labels.features)))
        places = find_columns(ChosenColumns(columns).names("columns"), names)
        chosen = tuple(names[j] for j in places) if labels.feature_names else None
        labels = replace(labels, features=len(places), feature_names=chosen)
        folds = self._folds and self._folds.of_columns(places)
        return Summary(self._parts.of_columns(places), labels, self._details, _folds=folds)

    def solve(
        self,
        lam: Any = 0.0,
        *,
        intercept: bool = False,
        columns: Any = None,
        drop_first: bool | None = None,
        penalty: Any = None,
        bounds: Any = None,
        stats: bool = False,
        tol: float = 1e-8,
        l1_ratio: float = 0.0,
        **others: object,
    ) -> Fit:
        """The fit that `solve` gives on the rows: one for each group, if there are any.

        ``columns`` are the only ones to use, categories included. `CV` takes the groups as its
        folds, and gives one fit for all their rows.
        """
        _refuse_others("solve", others)
        if isinstance(lam, LOO):
            raise InputError("LOO needs the rows, which a summary does not have. Use GCV or CV.")
        if self._labels.formula is not None:
            check_beside_formula(
                self._labels.formula, intercept, columns=columns, drop_first=drop_first
            )
        summary = self if columns is None else self._of_columns(columns)
        summary = summary.pooled() if isinstance(lam, CV) else summary
        if isinstance(lam, CV) and summary._folds is None:
            raise InputError("CV takes the groups of a summary as folds. Pass by= to summarize.")
        parts, labels = summary._parts, summary._labels
        if not (labels.features or intercept or labels.formula):
            raise InputError("The summary has no columns to fit. Give some, or intercept=True.")
        plain = check_arguments(
            solving.described(parts, labels), lam, intercept=intercept
        ).objective
        drop_first = self._details.drop_first if drop_first is None else drop_first
        if drop_first is None:
            drop_first = plain.intercept and not (plain.searching or plain.lam.any())
        check_flag("drop_first", drop_first)
        if parts.triangles.weight.any():
            parts = parts.without_idle_levels(drop_first)
        if parts.levels is not None and not parts.triangles.columns:
            raise InputError("No column is left for A: each category has at most one level.")
        folds = summary._folds if isinstance(lam, CV) else None
        if folds is not None and parts.levels is not None:
            folds = folds.with_levels(parts.levels)
        if labels.formula and labels.encoding and parts.triangles.weight.any():
            design = formulas.without_idle_levels(labels.encoding, parts)
            parts = formulas.in_columns(parts, labels.encoding, design)
            folds = folds and formulas.in_columns(folds, labels.encoding, design)
            labels = replace(labels, encoding=design)
        given = {"penalty": penalty, "bounds": bounds, "stats": stats, "tol": tol}
        sources = solving.described(parts, labels)
        arguments = check_arguments(sources, lam, intercept=intercept, l1_ratio=l1_ratio, **given)
        return solving.solve(parts, replace(labels, target=self._details.target), arguments, folds)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: StorageOptions = None,
    ) -> None:
        """Write a Zarr group that `load` reads, at a path or a URL.

        It appears whole or not at all, and an earlier summary stays whole until then.
        """
        saved_summary.write(self, Location(path, storage_options), overwrite)

    def __repr__(self) -> str:
        triangles, groups = self._parts.triangles, self._parts.groups
        columns = triangles.columns if self._labels.features else 0
        text = f"{self.n_rows} rows, {columns} columns, {triangles.targets} target(s)"
        if groups is not None:
            kind = "groups" if self._details.window == 1 else f"windows of {self._details.window}"
            text += f", {len(groups)} {kind} by {printable(', '.join(groups.names))}"
        return f"<Summary of {text}>"

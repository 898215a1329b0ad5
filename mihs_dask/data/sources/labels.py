"""Matching columns by name, and comparing the labels of rows."""

import itertools
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mihs_dask.data.sources.libraries import pd
from mihs_dask.errors import InputError, quoted, warn

BY_POSITION = "Take both from one table, or pass arrays to pair the rows by position."


def match_columns(
    name: str, found: Sequence[str] | None, wanted: Sequence[str] | None
) -> list[int] | None:
    """The positions of the ``wanted`` columns, or None if they are in place or have no names."""
    if found is None or wanted is None or tuple(found) == tuple(wanted):
        return None
    places = {column: i for i, column in enumerate(found)}
    absent = [column for column in wanted if column not in places]
    numbering = [str(j) for j in range(len(wanted))]
    if len(absent) == len(wanted) == len(found) and numbering in (list(found), list(wanted)):
        return None  # a frame made from an array has numbers in place of names
    if absent:
        raise InputError(f"{name} lacks columns that the fit needs: {listed(absent)}.")
    known = set(wanted)
    if len(known) < len(wanted) or sum(column in known for column in found) > len(wanted):
        raise InputError(f"Some column names of {name} occur twice. Rename them.")
    return [places[column] for column in wanted]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()


def spelled(wanted: Sequence[str], names: Sequence[str]) -> list[str]:
    """Each as the table spells it, if it has no such column and just one that differs in case."""
    exact, similar = set(names), defaultdict(list)
    for name in () if exact.issuperset(wanted) else exact.difference(wanted):
        similar[_folded(name)].append(name)
    return [
        name if name in exact or len(similar[_folded(name)]) != 1 else similar[_folded(name)][0]
        for name in wanted
    ]


def find_columns(wanted: Sequence[str], names: Sequence[str], where: str = "") -> list[int]:
    counts, places = Counter(names), {name: j for j, name in enumerate(names)}
    wanted = spelled(wanted, names)
    for name in wanted:
        if not counts[name]:
            raise InputError(
                f"There is no column {quoted(name)}{where}. The columns are: {listed(names)}."
            )
        if counts[name] > 1:
            raise InputError(
                f"{counts[name]} columns{where} are named {quoted(name)}. Rename them."
            )
    return [places[name] for name in wanted]


def select_columns(
    names: Sequence[str],
    targets: Sequence[str],
    columns: Sequence[str],
    others: Sequence[str] = (),
    may_be_none: bool = False,
) -> tuple[list[str], list[str]]:
    """The features (by default, every column that is not otherwise named) and the targets."""
    targets = [names[j] for j in find_columns(targets, names)]
    taken = {*targets, *others}
    features = list(columns) or [name for name in names if name not in taken]
    features = [names[j] for j in find_columns(features, names)]
    if both := sorted(set(features) & set(targets)):
        raise InputError(
            f"{listed(both)} is in both --columns and --target; it would predict itself."
        )
    if not (features or may_be_none):
        raise InputError("No column is left for A. Check --columns and --target.")
    return features, targets


def listed(names: Sequence[str], most: int = 30) -> str:
    return ", ".join(map(quoted, names[:most])) + (", …" if len(names) > most else "")


@dataclass(frozen=True)
class RowLabels:
    """A pandas index, or a function that reads one."""

    index: "pd.Index | Callable[[], pd.Index]"
    origin: str | None = None  # inputs of one origin have the same labels, without reading them
    coordinates: bool = False  # they are xarray's


def check_labels(labels: dict[str, RowLabels], lenient: bool = False) -> None:
    """Refuse inputs whose rows have different labels.

    ``lenient`` follows scikit-learn, which pairs rows by position: only the same labels in another
    order are refused, and other differences warn.
    """
    for (first, one), (second, other) in itertools.combinations(labels.items(), 2):
        if fault := _difference(one, other):
            message = f"{first} and {second} do not line up: {fault}."
            if not lenient or "order" in fault:
                raise InputError(f"{message} {BY_POSITION}")
            warn(f"{message} Their rows are paired by position.")


def _difference(one: RowLabels, other: RowLabels) -> str | None:
    if one.origin is not None and one.origin == other.origin:
        return None
    first, second = (index() if callable(index) else index for index in (one.index, other.index))
    if len(first) != len(second):
        return f"{len(first)} rows meet {len(second)} rows"
    levels = set(first.names)
    if len(levels) == first.nlevels == second.nlevels > 1 and levels == set(second.names):
        second = second.reorder_levels(first.names)
    if first.equals(second) or (first.nlevels == 1 and first.tolist() == second.tolist()):
        return None
    if one.coordinates != other.coordinates:
        index, coordinates = (second, first) if one.coordinates else (first, second)
        if _is_numbering(index) and set(index).isdisjoint(coordinates):
            return None  # pandas' default index says nothing about dates, years or text
    what = "row coordinates" if one.coordinates and other.coordinates else "row labels"
    reordered = first.nlevels == second.nlevels and set(first) == set(second)
    return f"their {what} differ" + (" in order" if reordered else "")


def _is_numbering(index: "pd.Index") -> bool:
    return index.name is None and index.nlevels == 1 and index.tolist() == [*range(len(index))]

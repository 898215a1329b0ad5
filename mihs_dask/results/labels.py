"""What a fit knows of its columns, and how it finds them in new data."""

import itertools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from mihs_dask.data.sources import deferred, door
from mihs_dask.data.sources.categories import Decoder, Encoding
from mihs_dask.data.sources.factors import Factors
from mihs_dask.data.sources.formulas.formula import Formula
from mihs_dask.data.sources.grids import Grid
from mihs_dask.data.sources.group_ids import FeaturesAndGroups
from mihs_dask.data.sources.groups import Groups
from mihs_dask.data.sources.labels import find_columns, listed, match_columns, spelled
from mihs_dask.data.sources.source import Source
from mihs_dask.data.sources.stores import StorageOptions
from mihs_dask.data.sources.times import refuse_time_array
from mihs_dask.data.sources.xarray.cells import with_named_dims
from mihs_dask.data.sources.xarray.points import Points
from mihs_dask.data.sources.xarray.variables import table_of
from mihs_dask.data.sources.zeros import zero_column
from mihs_dask.errors import InputError, quoted
from mihs_dask.linalg.protocol import Array
from mihs_dask.passes.families import GAUSSIAN, Family

if TYPE_CHECKING:
    import pyarrow as pa
    import xarray as xr


def _cluster_names(ids: Source) -> tuple[str, ...]:
    names = tuple(dict.fromkeys(ids.titles))
    return names if len(names) == ids.ways else tuple(f"clusters {j}" for j in range(ids.ways))


@dataclass(frozen=True)
class Labels:
    """All but the ``groups``, the ``factors`` and the levels is known before the solve."""

    features: int  # a category counts as one
    target_shape: tuple[int, ...]
    is_complex: bool
    feature_names: tuple[str, ...] | None = None
    target_names: tuple[str, ...] | None = None
    feature_dim: str | None = None
    has_intercept: bool | None = None  # None for a fit that was saved without it
    encoding: Any = None
    family: Family = GAUSSIAN
    offset: str | None = None  # the column's name, or "" for an offset that has none
    grid: Grid | None = None
    feature_dtype: str | None = None  # as `Source.name_dtype`
    by: tuple[str, ...] = ()  # the columns of ids
    groups: Groups | None = None
    absorbed: tuple[tuple[str, ...], ...] = ()  # the columns of each factor
    factors: Factors | None = None
    formula: Formula | None = None
    target: str | None = None  # its name, if b has one axis
    cov: str | None = None  # the kind of errors
    clusters: tuple[str, ...] = ()
    rule: str | None = None  # that chose lam
    l1_ratio: float = 0.0
    classes: tuple[Any, ...] | None = None  # if b held labels

    @classmethod
    def of(cls, sources: dict[str, Source], intercept: bool, family: Family) -> "Labels":
        A, b, offset = sources["A"], sources["b"], sources.get("offset")
        encoding = A.decoder
        if isinstance(encoding, Encoding):
            encoding = replace(encoding, skips_rows=False)
        names = () if A.is_stand_in else A.names
        offset_name = None
        if offset is not None:
            offset_name = offset.title if offset.title and names is not None else ""
        each_class = tuple(map(str, b.classes)) if family.has_classes and b.classes else None
        return cls(
            features=A.width if names is None else len(names),
            target_shape=b.target_shape if each_class is None else (len(each_class),),
            is_complex="c" in (A.dtype.kind, b.dtype.kind),
            feature_names=names,
            target_names=each_class or b.names,
            feature_dim=A.dims[1] if A.dims else None,
            has_intercept=intercept,
            encoding=encoding,
            family=family,
            offset=offset_name,
            grid=None if each_class else b.grid,
            classes=b.classes,
            feature_dtype=A.name_dtype,
            by=sources["by"].id_names if "by" in sources else (),
            absorbed=sources["absorb"].factor_columns if "absorb" in sources else (),
            factors=sources["absorb"].factors if "absorb" in sources else None,
            formula=b.formula,
            target=(b.titles or (None,))[0] if each_class else None if b.target_shape else b.title,
            clusters=_cluster_names(sources["clusters"]) if "clusters" in sources else (),
        )

    @property
    def id_argument(self) -> str:
        return "absorb" if self.absorbed else "by"

    def with_ids(self) -> "Labels":
        """For new rows, whose absorbed factors are read as the ids of groups are."""
        columns = tuple(dict.fromkeys(itertools.chain(*self.absorbed)))
        return replace(self, by=columns) if columns else self

    def shaped(self, values: Array | None) -> Any:
        """With the axes that ``b`` has for its targets, and one of any groups, for the last."""
        if values is None:
            return None
        groups = () if self.groups is None else (len(self.groups),)
        is_shared = self.family.has_classes and values.shape[-1] == 1  # by all classes
        targets = () if is_shared else self.target_shape
        shaped = values.reshape((*values.shape[:-1], *targets, *groups))
        return shaped if shaped.ndim else shaped.item()

    def with_column(self, name: str, is_label: bool) -> "Labels":
        """To read one more column."""
        names, encoding = (*(self.feature_names or ()), name), self.encoding
        if encoding is not None or is_label:
            encoding = encoding or Decoder((), ())
            labelled = encoding.labelled + (self.features,) * is_label
            encoding = replace(encoding, names=(*encoding.names, name), labelled=labelled)
        return replace(self, features=len(names), feature_names=names, encoding=encoding)

    @property
    def categorical(self) -> list[str]:
        return [self.encoding.names[j] for j in self.encoding.labelled] if self.encoding else []

    def levels_by(self, names: tuple[str, ...]) -> "dict[str, pa.Array]":
        """The levels of each factor, under the name that a table with these columns gives it."""
        if not isinstance(self.encoding, Encoding):  # a delayed fit has not found them yet
            return {}
        levels = self.encoding.column_levels()
        return dict(zip(spelled(list(levels), names), levels.values(), strict=True))

    def rows_first(self, A: Any) -> Any:
        """Transpose a DataArray whose first dimension is that of the fit's columns."""
        turned = door.is_data_array(A) and A.ndim == 2 and str(A.dims[0]) == self.feature_dim
        return A.T if turned else A

    def open(self, A: Any, storage_options: StorageOptions) -> Source:
        """The fit's columns of new data."""
        if door.is_data_array(A):
            refuse_time_array("A", A)
        late = deferred.as_deferred(A, storage_options, whole_table=True)
        if late is not None:
            used, text = self._used(late)
            late = late.reading(levels=self.levels_by(late.names), blank_rows=True)
            return self.features_of(door.open_source("A", late.frame(used, text), storage_options))
        return self.features_of(door.open_array("A", A, storage_options))

    def open_dataset(
        self, dataset: "xr.Dataset", arguments: dict[str, Any]
    ) -> tuple[Source, Points]:
        """The fit's columns of an xarray Dataset, and the points that its rows stand for."""
        dataset = with_named_dims(dataset, self.by)
        late = deferred.as_deferred(dataset, None)
        assert late is not None
        used, text = self._used(late)
        points = Points.of(dataset, used, arguments)
        source = self.features_of(door.open_source("A", table_of(points, dataset, used, text)))
        return replace(source, row_labels=points.labels), points

    def _used(self, table: deferred.Deferred) -> tuple[list[str], list[str]]:
        """The fit's columns as the table names them, and those of them that are categories."""
        if self.by:
            by = self._by_among(table.names)
            names = tuple(n for n in table.names if n not in by or n in (self.feature_names or ()))
            used, text = replace(self, by=())._used(replace(table, names=names))
            ids = [name for name in by if name not in used or not self.features]
            return (used + ids, text + ids) if self.features else (ids, ids)
        if not self.features:  # any column tells the rows
            return table.default_names[:1], table.default_names[:1]
        used = spelled(self.feature_names or table.default_names, table.names)
        if match_columns("A", table.names, used) is None:
            used = list(table.names)  # they are in place, or one side has numbers for names
        return used, [used[j] for j in self.encoding.labelled] if self.encoding else []

    def features_of(self, source: Source) -> Source:
        """The fit's columns of ``source``, by name where both have names."""
        if self.by:
            return self._features_and_ids(source)
        if not self.features:
            return zero_column("A", source)
        if self.features == 1 and len(source.shape) == 1:
            source = replace(door.with_two_axes(source), names=None)
        wanted = self.feature_names and tuple(spelled(self.feature_names, source.names or ()))
        source = door.take_columns(source, match_columns("A", source.names, wanted))
        turned = source.dims is not None and source.dims[0] == self.feature_dim
        if source.shape[1:] != (self.features,) or turned:
            dims = f" and the dimensions {source.dims}" if turned else ""
            offset = (
                f", with the offset {quoted(self.offset)}" if self.offset in (wanted or ()) else ""
            )
            raise InputError(
                f"A has shape {source.shape}{dims}; the fit needs {self.features} columns{offset}."
            )
        if self.encoding is not None:
            source = source if self.formula is None else door.as_table(source)
            if not door.is_table(source):
                raise InputError("The fit has categories, so A must be a table with its columns.")
            decoder = Decoder(self.encoding.names, self.encoding.labelled)
            source = door.with_decoder(source, decoder, self.features)
        return source.numeric()

    def _by_among(self, names: tuple[str, ...]) -> list[str]:
        by = spelled(self.by, names)
        if absent := [name for name in by if name not in names]:
            raise InputError(
                f"The fit has {'effects' if self.absorbed else 'groups'}, and A lacks the "
                f"column(s) {listed(absent)}. Pass {self.id_argument}= the ids of each row, or the "
                f"names of their columns."
            )
        return by

    def _features_and_ids(self, source: Source) -> Source:
        """The ids follow the features. A table's blocks are `GroupedRows`."""
        source = door.with_two_axes(source)
        names = source.names or ()
        by = self._by_among(names)
        wanted = spelled(self.feature_names or [name for name in names if name not in by], names)
        wanted = wanted if self.features else []
        if len(wanted) != self.features:
            raise InputError(f"A has {len(wanted)} features; the fit needs {self.features}.")
        match_columns("A", names, wanted)
        if not door.is_table(source) and self.formula is None:
            return door.take_columns(source, find_columns([*wanted, *by], names))
        used = list(dict.fromkeys([*wanted, *by]))
        factors, ids = self.encoding.labelled if self.encoding else (), tuple(map(used.index, by))
        labelled = (*factors, *range(len(wanted), len(used)))
        decoder = FeaturesAndGroups(
            tuple(used), labelled, len(wanted), factors, ids, self.encoding is not None
        )
        source = door.as_table(door.take_columns(source, find_columns(used, names)))
        return door.with_decoder(source, decoder, max(1, self.features)).numeric()

"""Which files of a Delta table are live, as its log tells through ``deltalake``."""

import posixpath
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING
from urllib.parse import unquote

from fsspec import AbstractFileSystem
from fsspec.core import strip_protocol
from fsspec.implementations.local import LocalFileSystem

from mihs_dask.data.sources.files import Details, File, has_protocol
from mihs_dask.data.sources.hive import PartitionKey
from mihs_dask.data.sources.libraries import pa
from mihs_dask.data.sources.stores import is_url
from mihs_dask.errors import InputError, redact, require

if TYPE_CHECKING:
    from deltalake import DeltaTable

LOG = "_delta_log"
_HARMLESS_FEATURES = {"timestampntz", "v2checkpoint", "vacuumprotocolcheck", "varianttype"}
_HARMLESS_FEATURES |= {"varianttype-preview", "typewidening", "columnmapping", "deletionvectors"}
_S3_OPTIONS = {
    "key": "AWS_ACCESS_KEY_ID",
    "secret": "AWS_SECRET_ACCESS_KEY",
    "token": "AWS_SESSION_TOKEN",
    "endpoint_url": "AWS_ENDPOINT_URL",
    "region_name": "AWS_REGION",
    "anon": "AWS_SKIP_SIGNATURE",
}
_ADVICE = "Pass polars.scan_delta of it, or write a plain copy."


@dataclass(frozen=True)
class Snapshot:
    files: list[File]
    keys: dict[str, PartitionKey]
    schema: "pa.Schema"  # Arrow's. Older files may lack its newer columns.


def snapshot(fs: AbstractFileSystem, root: str, listed: dict[str, Details]) -> Snapshot:
    """The newest version. ``listed`` has the details of the files that are known to exist."""
    deltalake = require("deltalake", "delta", "Reading a Delta table")
    require("pyarrow", "delta", "Reading a Delta table")
    location = root if isinstance(fs, LocalFileSystem) else fs.unstrip_protocol(root)
    try:
        table = deltalake.DeltaTable(location, storage_options=_options(fs))
        _check_features(table, location)
        schema = pa.schema(table.schema().to_arrow())
        added = pa.table(table.get_add_actions(flatten=True))
    except (deltalake.exceptions.DeltaError, OSError) as error:
        raise InputError(redact(f"{location} cannot be read as a Delta table: {error}")) from None
    added = added.sort_by([("modification_time", "ascending"), ("path", "ascending")])
    texts, keys = {}, {}
    for name in table.metadata().partition_columns if len(added) else ():
        kind = schema.field(name).type
        values = added[f"partition.{name}"].cast(kind)
        texts[name] = values.cast(pa.string()).to_pylist()
        keys[name] = PartitionKey(kind, dict(zip(texts[name], values, strict=True)))
    files = []
    for i, stored in enumerate(added["path"].to_pylist()):
        path = unquote(strip_protocol(stored) if is_url(stored) else stored)
        path = path if is_url(stored) else posixpath.join(root, path)
        try:
            file = File.at(fs, path, listed.get(path))
        except FileNotFoundError:
            raise InputError(
                f"The log of {redact(location)} lists {stored}, which is gone."
            ) from None
        files.append(replace(file, keys={name: found[i] for name, found in texts.items()}))
    return Snapshot(files, keys, schema)


def _check_features(table: "DeltaTable", location: str) -> None:
    """Refuse a table whose files do not hold just its rows, under their columns' names."""
    features = {name.lower() for name in table.protocol().reader_features or ()}
    mapping = table.metadata().configuration.get("delta.columnMapping.mode", "none")
    unknown = sorted(features - _HARMLESS_FEATURES)
    if mapping != "none":
        unknown.append("column mapping")
    if "deletionvectors" in features and _has_deleted_rows(table):
        unknown.append("deletion vectors")
    if unknown:
        raise InputError(
            f"The Delta table {redact(location)} uses {' and '.join(unknown)}, which mihs_dask "
            f"does not read. {_ADVICE}"
        )


def _has_deleted_rows(table: "DeltaTable") -> bool:
    if not hasattr(table, "deletion_vectors"):  # an older deltalake cannot tell
        return True
    return any(batch.num_rows for batch in table.deletion_vectors())


def _options(fs: AbstractFileSystem) -> dict[str, str]:
    """The options of fsspec, under the names that ``deltalake`` has for them."""
    given = fs.storage_options | (fs.storage_options.get("client_kwargs") or {})
    plain = {name: value for name, value in given.items() if isinstance(value, str | bool)}
    options = {name: str(v).lower() if isinstance(v, bool) else v for name, v in plain.items()}
    if not has_protocol(fs, "s3"):
        return options
    options = {_S3_OPTIONS.get(name, name): value for name, value in options.items()}
    if options.get("AWS_ENDPOINT_URL", "").startswith("http://"):
        options["AWS_ALLOW_HTTP"] = "true"
    return options

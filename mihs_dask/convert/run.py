"""One conversion."""

from collections.abc import Sequence
from pathlib import Path

from mihs_dask.convert import binary, csv_rows, store
from mihs_dask.convert.csv_layout import CsvOptions
from mihs_dask.errors import InputError
from mihs_dask.results.storage import check_target, new_store
from mihs_dask.sources.files import is_matrix_file
from mihs_dask.sources.parquet import is_parquet

_TEXT = (".csv", ".tsv", ".txt", ".tab", ".dat")


def convert(
    source: Path,
    out: str,
    targets: Sequence[str],
    columns: Sequence[str],
    csv_options: CsvOptions,
    compress: bool,
    overwrite: bool,
) -> tuple[int, int]:
    """Return the shape of ``A``."""
    if not source.exists():
        raise InputError(f"{source} does not exist.")
    if source.resolve().is_relative_to(check_target(out, overwrite, "pass --overwrite")):
        raise InputError(f"{out} holds the input, which would be lost. Give another path.")
    name = source.name.lower()
    if source.is_dir() or is_matrix_file(name) or is_parquet(name):
        stream = binary.binary_stream(source, targets, columns)
    elif name.removesuffix(".gz").endswith(_TEXT):
        stream = csv_rows.csv_stream(source, targets, columns, csv_options)
    else:
        raise InputError(
            f"The format of {source} is not known from its name. It must end in .parquet, .npy, "
            f".mtx or one of {', '.join(_TEXT)}, or be a folder of Parquet files."
        )
    with new_store(out, overwrite, "pass --overwrite") as draft:
        return store.write(stream, draft, compress)

"""The text of CSV cells as levels and ids."""

from typing import Any

from mihs_dask.errors import InputError

_NO_LABEL = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"]


def _plain(cells: Any) -> Any:
    import pyarrow.compute as pc

    # pandas writes whole numbers as 3.0 in any file where their column has a gap.
    return pc.replace_substring_regex(pc.utf8_trim_whitespace(cells), r"^(-?\d+)[.,]0$", r"\1")


def _key(cells: Any) -> Any:
    """Equal for the spellings that writers of CSV give to one value."""
    import pyarrow.compute as pc

    cells = _plain(cells)
    is_truth = pc.match_substring_regex(cells, "^(true|false)$", ignore_case=True)
    return pc.if_else(is_truth, pc.utf8_capitalize(cells), cells)


def odd_levels(name: str, levels: Any) -> list[str]:
    """Those of a fit's levels that `as_labels` would not find by itself."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if "string" not in str(levels.type):
        return []
    keys = _key(levels)
    if len(counts := keys.value_counts()) < len(levels):
        twice = counts.field("values").filter(pc.greater(counts.field("counts"), 1))[0].as_py()
        raise InputError(
            f"Column {name!r} has several levels that are all read from CSV as {twice!r}. "
            f"Read the file with pandas, and pass the frame."
        )
    special = pc.is_in(keys, pa.array([*_NO_LABEL, "True", "False"], keys.type))
    return list(levels.filter(pc.or_(special, pc.not_equal(keys, levels))).to_pylist())


def as_labels(cells: Any, known: list[str], with_gaps: bool) -> Any:
    """``known`` come from `odd_levels`. Only ``with_gaps`` do words such as NA mean none."""
    import pyarrow as pa
    import pyarrow.compute as pc

    labels = _plain(cells)
    if with_gaps:
        labels = pc.if_else(pc.is_in(labels, pa.array(_NO_LABEL)), None, labels)
    if not known:
        return labels
    levels = pa.array(known, pa.string())
    return pc.coalesce(levels.take(pc.index_in(_key(cells), _key(levels))), labels)

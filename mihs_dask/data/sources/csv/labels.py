"""The text of CSV cells as levels and ids."""

from __future__ import annotations

from collections.abc import Sequence, Set

from mihs_dask.data.sources.categories import as_integers
from mihs_dask.data.sources.libraries import pa, pc
from mihs_dask.errors import InputError, quoted

NO_LABEL = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>")


def _plain(cells: pa.Array) -> pa.Array:
    """Equal for the spellings that writers of CSV give to one value."""
    cells = pc.replace_substring_regex(pc.utf8_trim_whitespace(cells), r"\r\n?", "\n")
    # pandas writes whole numbers as 3.0 in any file where their column has a gap.
    cells = pc.replace_substring_regex(cells, r"^(-?\d+)[.,]0$", r"\1")
    is_truth = pc.match_substring_regex(cells, "^(true|false)$", ignore_case=True)
    return pc.if_else(is_truth, pc.utf8_capitalize(cells), cells)


def odd_levels(name: str, levels: pa.Array, gaps: Sequence[str]) -> dict[str, str]:
    """Those of a fit's levels that `as_labels` would not find by itself, by their plain text."""
    if "string" not in str(levels.type):
        return {}
    keys = _plain(levels)
    if len(counts := keys.value_counts()) < len(levels):
        twice = counts.field("values").filter(pc.greater(counts.field("counts"), 1))[0].as_py()
        raise InputError(
            f"Column {quoted(name)} has several levels that are all read from CSV as "
            f"{quoted(twice)}. Read the file with pandas, and pass the frame."
        )
    odd = pc.or_(pc.is_in(keys, pa.array(gaps, keys.type)), pc.not_equal(keys, levels))
    return dict(zip(keys.filter(odd).to_pylist(), levels.filter(odd).to_pylist(), strict=True))


def as_labels(
    cells: pa.Array, known: dict[str, str], gaps: Sequence[str], spared: Set[str]
) -> pa.Array:
    """A dictionary array. ``known`` come from `odd_levels`.

    The ``gaps`` mean no label, unless a cell is exactly one of the ``spared``: the parser has
    made those null, where they were not in quotes.
    """
    encoded = cells.dictionary_encode()
    plain = _plain(encoded.dictionary)
    is_gap = pc.is_in(plain, pa.array(gaps, pa.string()))
    is_spared = pc.is_in(encoded.dictionary, pa.array(sorted(spared), pa.string()))
    labels = pc.if_else(pc.and_not(is_gap, is_spared), None, plain)
    if known:
        places = pc.index_in(plain, pa.array(list(known), pa.string()))
        labels = pc.coalesce(pa.array(list(known.values()), pa.string()).take(places), labels)
    return labels.dictionary_encode().take(encoded.indices)


def joined_labels(parts: list[pa.Array]) -> pa.Array:
    """The results of `as_labels` as one array, with integers for labels if all are such."""
    joined = pa.chunked_array(parts).unify_dictionaries().combine_chunks()
    plain, integers = as_integers(joined.dictionary)
    return pa.DictionaryArray.from_arrays(joined.indices, integers) if plain.all() else joined

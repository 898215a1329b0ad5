"""The pass that finds the levels of ``absorb``, so that its rows can be coded."""

from dataclasses import replace
from functools import partial

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.sources.door import is_table, with_decoder
from mihs_dask.data.sources.factors import FactorCodes
from mihs_dask.data.sources.source import Source
from mihs_dask.errors import InputError, quoted
from mihs_dask.passes.effects.levels import FactorLevels

_BLOCK_SHARE = 1 / 256  # of the budget; an id takes many times the 8 bytes that are counted


def coded(whole: Dataset, memory: float | None) -> Source:
    """The source "absorb", with its `Factors`."""
    ids = whole.sources["absorb"]
    dataset = whole.view({"A": ids}, plain=True)
    budget = memory or dataset.executor.resources.client_memory
    dataset.arrange(0, _BLOCK_SHARE * budget)
    found = dataset.fold(partial(FactorLevels, ids.id_names, ids.terms, budget), label="levels")
    if not found.rows:
        raise InputError("Nothing is left to fit: there are no rows.")
    factors = found.factors()
    for name, levels in zip(factors.names, factors.levels, strict=True):
        if not len(levels):
            raise InputError(f"Nothing is left to fit: no row has an id in {quoted(name)}.")
    if is_table(ids):
        decoder = FactorCodes(ids.decoder.names, ids.decoder.labelled, factors)
        ids = replace(with_decoder(ids, decoder, len(factors.names)), names=factors.names)
    return replace(ids, factors=factors)

"""The pass that finds the classes of a target of labels."""

from functools import partial
from typing import Any

import numpy as np

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.data.sources.categories import alike
from mihs_dask.data.sources.classes import Classes, has_text
from mihs_dask.data.sources.labels import listed
from mihs_dask.data.sources.lookup import UsedLabels
from mihs_dask.errors import InputError
from mihs_dask.fitting.arguments import Arguments
from mihs_dask.linalg.accumulator import Accumulator
from mihs_dask.linalg.matrices.block import Block
from mihs_dask.passes.families import Binomial

MOST_CLASSES = 1000


class _SeenClasses(Accumulator):
    """Only of rows that count: no finite intercept would suit a class without any."""

    def __init__(self, is_text: bool, drop: bool) -> None:
        self._drop = drop
        self.texts, self.numbers = UsedLabels(alike) if is_text else None, np.zeros(0)

    def add(self, block: Block) -> None:
        counts = block.weights != 0
        if self._drop:
            counts &= ~block.a.rows_where(np.isnan)
            for values in block.columns.values():
                counts &= ~np.isnan(values).any(axis=1)
        if self.texts is not None:
            labels: Any = block.ids if self._drop else block.a
            self.texts.add(labels.ways[0].labels, labels.ways[0].used(counts))
        else:
            values = (block.b if self._drop else block.a.to_array())[counts, 0]
            self.numbers = np.union1d(self.numbers, values[np.isfinite(values)])
        self._keep_few()

    def merge(self, other: "_SeenClasses") -> None:
        if self.texts is not None and other.texts is not None:
            self.texts.merge(other.texts)
        self.numbers = np.union1d(self.numbers, other.numbers)
        self._keep_few()

    def _keep_few(self) -> None:
        self.numbers = self.numbers[: MOST_CLASSES + 1]
        if self.texts is not None and len(self.texts) > MOST_CLASSES:
            self.texts.parts = [self.texts.compact()[: MOST_CLASSES + 1]]


def are_wanted(dataset: Dataset, arguments: Arguments) -> bool:
    """Numbers are taken for a binomial target's labels only once they have proved to be no shares.

    A checkpoint must know that before its first pass.
    """
    family, b = arguments.objective.family, dataset.sources["b"]
    in_doubt = arguments.may_have_labels or arguments.settings.checkpoint is not None
    return family.has_classes or has_text(b) or (family == Binomial() and b.width == 1 and in_doubt)


def find(whole: Dataset, arguments: Arguments) -> Classes | None:
    """None for a binomial target that does not hold two labels beyond 0 and 1."""
    sources, objective = whole.sources, arguments.objective
    b, drop = sources["b"], objective.missing != "raise"
    read = {"A": b} | {name: source for name, source in sources.items() if name == "weights"}
    if drop:
        read = {name: source for name, source in sources.items() if name not in ("b", "by")}
        read["by" if has_text(b) else "b"] = b
    dataset = whole.view(read, plain=True)
    budget = arguments.settings.memory or dataset.executor.resources.client_memory
    dataset.arrange(0, budget / 512)
    found = dataset.fold(partial(_SeenClasses, has_text(b), drop), label="classes")
    if found.texts is not None:
        classes = found.texts.compact(in_order=True).to_pylist()
    else:
        if np.abs(found.numbers).max(initial=0) >= 2**53:
            raise InputError(
                "b has labels from 2**53, which floats cannot tell apart. Cast them to text."
            )
        classes = found.numbers.astype(float if (found.numbers % 1).any() else int).tolist()
        classes = [*map(bool, classes)] if b.dtype == bool else classes
        are_shares = objective.family.allows(found.numbers).all()
        if not objective.family.has_classes and (len(classes) != 2 or are_shares):
            return None
    _check_count(classes, objective.family.has_classes)
    return tuple(classes)


def _check_count(classes: list[Any], may_be_many: bool) -> None:
    shown = listed([*map(str, classes)], 5)
    if not classes:
        raise InputError("Nothing is left to fit: no row that counts has a label in b.")
    if len(classes) == 1:
        raise InputError(f"b has only the class {shown} in the rows that count; it needs two.")
    if len(classes) > MOST_CLASSES:
        raise InputError(f"b has over {MOST_CLASSES} distinct values, the limit for classes.")
    if len(classes) > 2 and not may_be_many:
        raise InputError(
            f"b has {len(classes)} classes ({shown}), and family='binomial' takes two. Use "
            f"family='multinomial'."
        )

"""The record of a solve's iterations."""

import time
from collections.abc import Callable

import numpy as np

from mihs_dask.data.runtime.dataset import Dataset
from mihs_dask.errors import log
from mihs_dask.linalg.protocol import Array
from mihs_dask.results.labels import Labels
from mihs_dask.results.record import Iteration


class History:
    def __init__(
        self, dataset: Dataset, labels: Labels, callback: Callable[[Iteration], object] | None
    ) -> None:
        self._dataset, self.labels, self._callback = dataset, labels, callback
        self._began = time.perf_counter()
        self.entries: list[Iteration] = []

    def record(self, lam: Array, error: Array, rss: Array) -> None:
        entry = Iteration(
            iteration=len(self.entries) + 1,
            passes=self._dataset.passes,
            seconds=time.perf_counter() - self._began,
            lam=self.labels.shaped(lam.copy()),
            error_estimate=float(error.max()),
            residual_norm=self.labels.shaped(np.sqrt(np.maximum(rss, 0.0))),
        )
        self.entries.append(entry)
        log.debug("iteration %d: estimated error %.1e", entry.iteration, entry.error_estimate)
        self._dataset.progress.note(f"error {entry.error_estimate:.0e}")
        if self._callback is not None:
            self._callback(entry)

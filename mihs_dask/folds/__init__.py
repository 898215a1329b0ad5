"""What a pass accumulates. Each task folds blocks into an accumulator of its own."""

from typing import Any, Protocol

from mihs_dask.kernels.block import Block


class Accumulator(Protocol):
    """It may also have ``pack()``, which a task calls after its last block."""

    def add(self, block: Block) -> None: ...

    def merge(self, other: Any) -> None:
        """Take in another accumulator, which is left unchanged."""

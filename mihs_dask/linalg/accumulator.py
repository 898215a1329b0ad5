"""What a task folds its blocks into."""

from typing import Any

from mihs_dask.linalg.matrices.block import Block


class Accumulator:
    def add(self, block: Block) -> None:
        raise NotImplementedError

    def pack(self) -> None:
        """Prepare to be sent to another process. A task calls it after its last block."""

    def merge(self, other: Any) -> None:
        """Take in another accumulator, which is left unchanged."""
        raise NotImplementedError

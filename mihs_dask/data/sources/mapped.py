"""An array that is a mapped file, such as a ``.npy``, and so shows every write to that file."""

import numpy as np

from mihs_dask.data.sources.files import changed
from mihs_dask.data.sources.readers import ArrayReader, ReadLog, Values
from mihs_dask.data.sources.zarr.chunk_files import file_stamp


def is_file(value: object) -> bool:
    """A writable map is left out: the time of its file may move when earlier writes are flushed."""
    return isinstance(value, np.memmap) and value.mode == "r" and value.filename is not None


class MappedReader(ArrayReader):
    def __init__(self, name: str, array: np.memmap) -> None:
        super().__init__(np.asarray(array), array.dtype)
        self.name, self._path = name, str(array.filename)
        self._stamp = file_stamp(self._path)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_stamp": None}  # the values travel as a copy

    def check_unchanged(self) -> None:
        # A deleted file lives on for its map.
        if self._stamp is not None and file_stamp(self._path) not in (self._stamp, None):
            raise changed(f"{self.name}: the file {self._path}")

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Values:
        self.check_unchanged()  # a page past the end of a shortened file would end the process
        return super().read(low, high, axis, log)

    def read_columns(self, low: int, high: int, first: int, last: int, log: ReadLog) -> Values:
        self.check_unchanged()
        return super().read_columns(low, high, first, last, log)

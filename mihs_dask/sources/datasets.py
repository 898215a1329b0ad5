"""Arrays in an open file that give any slice on demand, such as h5py's and netCDF4's."""

import threading
from typing import Any

import numpy as np

from mihs_dask.errors import ClusterError
from mihs_dask.sources.frames import is_instance
from mihs_dask.sources.packing import packing_of
from mihs_dask.sources.readers import ArrayReader, ReadLog

_lock = threading.Lock()  # the HDF5 and netCDF libraries are not thread-safe


class DatasetReader(ArrayReader):
    def __init__(self, name: str, dataset: Any) -> None:
        self.name, self._netcdf = name, is_instance(dataset, "netCDF4", "Variable")
        if self._netcdf:
            attrs, chunks = dict(dataset.__dict__), dataset.chunking()
        else:
            attrs, chunks = dict(getattr(dataset, "attrs", {})), getattr(dataset, "chunks", None)
        self.packing = packing_of(name, {k: _text(v) for k, v in attrs.items()}, dataset.dtype)
        super().__init__(dataset, np.result_type(dataset.dtype, float))
        regular = isinstance(chunks, tuple | list) and all(isinstance(c, int) for c in chunks)
        self.chunks = tuple(chunks) if regular else (1,) * len(self.shape)
        self.chunk_bytes = int(np.prod(self.chunks)) * self.dtype.itemsize
        self._unwritten = 0
        if regular and is_instance(dataset, "h5py", "Dataset"):
            counts = -(-np.array(self.shape) // self.chunks)
            self._unwritten = counts.prod() - dataset.id.get_num_chunks()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"data": None}

    def stripe(self, axis: int) -> int:
        return int(self.chunks[axis])

    def read(self, low: int, high: int, axis: int, log: ReadLog) -> Any:
        if self.data is None:
            raise ClusterError(
                f"{self.name} is in a file that only the client has open. Use solve or Fit.predict "
                f"in place of delayed_solve, or open the file with xarray."
            )
        log.absent.update((self.name, str(i)) for i in range(self._unwritten))
        with _lock:
            values = self._stored(low, high, axis, log)
        if self.packing is not None:
            values = np.ma.array(self.packing.decode(values), mask=np.ma.getmask(values))
        return values

    def _stored(self, low: int, high: int, axis: int, log: ReadLog) -> Any:
        if not self._netcdf:
            return super().read(low, high, axis, log)
        # netCDF4 also masks values outside the valid range. Its scaling rounds unlike xarray's.
        variable, mask, scale = self.data, self.data.mask, self.data.scale
        try:
            variable.set_auto_mask(
                "_Unsigned" not in variable.__dict__
            )  # else it misreads the sign
            variable.set_auto_scale(False)
            return super().read(low, high, axis, log)
        finally:
            variable.set_auto_mask(mask)
            variable.set_auto_scale(scale)


def _text(value: Any) -> Any:
    return value.decode(errors="replace") if isinstance(value, bytes) else value

"""Reading the chunk files of a local Zarr array directly: mapped, or decoded by one codec call.

Only layouts recognised in full come here. Everything else is read through zarr.
"""

import contextlib
import math
import mmap
import os
from dataclasses import dataclass
from typing import Literal

import numcodecs
import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from mihs_dask.data.sources.files import has_protocol
from mihs_dask.linalg.protocol import Array

MAPPED_FROM_BYTES = 2**19  # a smaller file is read, and holds no descriptor

Bytes = bytes | memoryview | mmap.mmap


def local_path(store: Store, key: str) -> str | None:
    """Where ``key`` lies, if the store is a plain folder."""
    if type(store) is LocalStore:
        return os.path.abspath(os.path.join(store.root, key))
    if type(store) is FsspecStore and has_protocol(store.fs, "file"):
        return os.path.abspath(os.path.join(store.path, key))
    return None


def local_folder(array: zarr.Array) -> str | None:
    return local_path(array.store, array.path)


def file_stamp(file: str | os.PathLike[str] | int) -> str | None:
    """The size and time of a path or a descriptor, or None if it is absent."""
    try:
        status = os.stat(file)
    except (FileNotFoundError, NotADirectoryError):
        return None
    return f"{status.st_size} {status.st_mtime_ns}"


def check_blosc(data: Bytes) -> None:
    """Blosc trusts the length in its header, and would read past the end of a cut file."""
    if len(data) < 16 or int.from_bytes(data[12:16], "little") != len(data):
        raise ValueError("its length is not the one in its Blosc header")


def codec_names(array: zarr.Array) -> list[str]:
    """The names of the codecs of ``array``, in the order of encoding."""
    metadata = array.metadata
    if metadata.zarr_format == 3:
        return [str(codec.to_dict()["name"]) for codec in metadata.codecs]
    filters = [codec.codec_id for codec in metadata.filters or ()]
    return [*filters, "bytes", *([metadata.compressor.codec_id] if metadata.compressor else [])]


@dataclass(frozen=True)
class ChunkFiles:
    folder: str
    chunks: tuple[int, ...]
    dtype: np.dtype
    order: Literal["C", "F"]
    codec: str | None

    def path(self, key: str) -> str:
        return os.path.join(self.folder, *key.split("/"))  # keys have "/" on every system

    def load(self, key: str) -> tuple[Array | None, str | None]:
        """The whole chunk and its stamp, or None if it is absent. Damage raises ValueError."""
        expected = math.prod(self.chunks) * self.dtype.itemsize
        try:
            with open(self.path(key), "rb", buffering=0) as file:
                size, stamp = os.fstat(file.fileno()).st_size, file_stamp(file.fileno())
                if self.codec is None and size != expected:
                    raise ValueError(f"it has {size} bytes, not {expected}")
                mapped, fd = size >= MAPPED_FROM_BYTES, file.fileno()
                data: Bytes = mmap.mmap(fd, 0, access=mmap.ACCESS_READ) if mapped else file.read()
        except FileNotFoundError:
            return None, None
        if self.codec is not None:
            data = self._decode(data, expected)
        return np.frombuffer(data, self.dtype).reshape(self.chunks, order=self.order), stamp

    def forget(self, key: str) -> None:
        """Drop the chunk from the page cache, where the system takes such advice."""
        if hasattr(os, "posix_fadvise"):
            with contextlib.suppress(OSError), open(self.path(key), "rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def _decode(self, data: Bytes, expected: int) -> Bytes:
        if self.codec == "blosc":
            check_blosc(data)
            stated = int.from_bytes(data[4:8], "little")
        else:
            stated = _zstd_size(data)
        codec = numcodecs.get_codec({"id": self.codec})
        try:
            # NumPy's allocation gets huge pages, but the codec would not notice a short fill.
            out = np.empty(expected, np.uint8) if stated == expected else None
            decoded = codec.decode(data, out)
        except RuntimeError as error:
            raise ValueError(str(error)) from None
        if len(decoded) != expected:
            raise ValueError(f"it decodes to {len(decoded)} bytes, not {expected}")
        return decoded


def _zstd_size(data: Bytes) -> int:
    """The content size in a Zstandard frame header (RFC 8878, 3.1.1.1), or −1 if not plain."""
    if len(data) < 14 or data[4] & 3 or data[4] >> 6 < 2:
        return -1
    start = 5 if data[4] & 32 else 6
    return int.from_bytes(data[start : start + (1 << (data[4] >> 6))], "little")


def chunk_files(array: zarr.Array) -> ChunkFiles | None:
    folder, names, metadata = local_folder(array), codec_names(array), array.metadata
    if folder is None or names not in (["bytes"], ["bytes", "zstd"], ["bytes", "blosc"]):
        return None
    dtype = np.dtype(array.dtype)
    order: Literal["C", "F"] = "C"
    if metadata.zarr_format == 2:
        order = metadata.order
    elif metadata.storage_transformers:
        return None
    else:
        options = metadata.codecs[0].to_dict().get("configuration")
        endian = options.get("endian", "little") if isinstance(options, dict) else "little"
        dtype = dtype.newbyteorder("<" if endian == "little" else ">")
    codec = names[1] if len(names) > 1 else None
    return ChunkFiles(folder, tuple(array.chunks), dtype, order, codec)

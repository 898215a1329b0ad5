"""Stamps, which tell one version of a Zarr chunk from another.

A stamp is only ever compared with another of the same key, so no clock takes part. It is None for
an absent key.
"""

import asyncio
import posixpath
import zlib

import zarr
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from mihs_dask.data.sources.s3_store import S3Store
from mihs_dask.data.sources.zarr.chunk_files import file_stamp, local_path
from mihs_dask.data.sources.zarr.chunk_grid import ChunkGrid
from mihs_dask.data.unstable import ReopenedForReading

Stamps = dict[str, str | None]
Stamped = tuple[Buffer | None, list[tuple[str, str | None]]]
MOST_STAMPED = 10_000  # chunks or shards of an array that each have a stamp of their own


async def get_stamped(
    store: Store, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None
) -> Stamped:
    """The bytes, and each stamp seen on the way with what it stands for."""
    if isinstance(store, S3Store):
        data, etag = await store.get_with_etag(key, prototype, byte_range)
        return data, [(key, etag)]
    path = local_path(store, key)
    before = path and file_stamp(path)
    try:
        data = await store.get(key, prototype, byte_range)
    except FileNotFoundError:
        data = None
    if path is not None:
        return data, [(key, before), (key, file_stamp(path))]
    if isinstance(store, ReopenedForReading):  # a zip file is checked as a whole
        return data, []
    # Other stores tell no version with the bytes, and asking for one would double the requests.
    part = key if byte_range is None else f"{key} at {byte_range}"
    if data is None:
        return None, [(part, None)]
    return data, [(part, str(await asyncio.to_thread(zlib.crc32, data.as_numpy_array().data)))]


def listed_stamps(array: zarr.Array) -> Stamps:
    """Those of all chunks or shards of ``array``; none if it has too many, or cannot be listed."""
    grid, store = ChunkGrid(array), array.store
    if grid.file_count > MOST_STAMPED:
        return {}
    files = grid.files(tuple(slice(0, size) for size in array.shape))
    keys = [posixpath.join(array.path, array.metadata.encode_chunk_key(i)) for i, _ in files]
    if isinstance(store, S3Store):
        etags = store.etags(array.path, len(keys))
        return {key: etags.get(key) for key in keys} if etags else {}
    return {key: file_stamp(path) for key in keys if (path := local_path(store, key))}

"""A Zarr store on S3 that reads a key with one request, and tells its ETag."""

import contextlib

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore

from mihs_dask.data.sources.files import has_protocol
from mihs_dask.data.unstable import in_this_process, run_in_zarr, s3_etags, s3_object

S3_PREFIXES = ("s3://", "s3a://")
_KEYS_A_PAGE = 1000


def is_on_s3(store: FsspecStore) -> bool:
    return has_protocol(store.fs, "s3") and hasattr(store.fs, "call_s3")


def _range_header(request: ByteRequest | None) -> str | None:
    if request is None:
        return None
    if isinstance(request, RangeByteRequest):
        return f"bytes={request.start}-{request.end - 1}"
    if isinstance(request, OffsetByteRequest):
        return f"bytes={request.offset}-"
    return f"bytes=-{request.suffix}"


class S3Store(FsspecStore):
    def __str__(self) -> str:
        return f"s3://{self.path}"

    def _path(self, key: str) -> str:
        return f"{self.path.rstrip('/')}/{key}"

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        return (await self.get_with_etag(key, prototype, byte_range))[0]

    async def get_with_etag(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None
    ) -> tuple[Buffer | None, str | None]:
        self.fs = in_this_process(self.fs)
        try:
            data, etag = await s3_object(self.fs, self._path(key), _range_header(byte_range))
        except self.allowed_exceptions:
            return None, None
        except OSError as error:
            if "not satisfiable" not in str(error):
                raise
            data, etag = b"", ""  # the object ends before the range
        return prototype.buffer.from_bytes(data), etag.strip('"')

    def etags(self, folder: str, expected: int) -> dict[str, str] | None:
        """By key. None if the folder cannot be listed, or holds far more keys than expected."""
        self.fs = in_this_process(self.fs)
        prefix, pages = f"{folder}/" if folder else "", expected // _KEYS_A_PAGE + 2
        with contextlib.suppress(Exception):  # a listing may be forbidden; a read reports the rest
            if found := run_in_zarr(s3_etags(self.fs, self._path(prefix), pages)):
                return {prefix + key: etag.strip('"') for key, etag in found.items()}
        return None

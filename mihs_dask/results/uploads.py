"""Writing a Zarr store where nothing can be renamed, so that it appears whole or not at all.

The chunks go first, under keys that the earlier store does not use: Zarr lets an array spell them
``c/0/1`` or ``c.0.1``. Then one request replaces the root's metadata, which includes that of all
arrays below it. Only then is the earlier store deleted.
"""

import contextlib
import json
import posixpath
import re
import uuid
from collections.abc import Iterator, MutableMapping
from typing import Any

from zarr.core.buffer import Buffer, default_buffer_prototype
from zarr.storage import MemoryStore

from mihs_dask.errors import InputError
from mihs_dask.results.locations import Location

CLAIM = ".mihs-partial"  # there while a store is written, so that what a kill leaves is known
_METADATA = "zarr.json"
_CHUNK_KEY = re.compile(r"(?:(.*)/)?(c(?:/\d+)+)")


class _Upload(MutableMapping[str, Buffer]):
    """The keys of a store in Zarr format 3. Chunks are sent at once, and metadata held back."""

    def __init__(self, target: Location) -> None:
        self._target, self._fs = target, target.fs
        self._held: dict[str, Buffer] = {}
        self._sent: dict[str, str] = {}  # the key under which each chunk is stored
        self._claim = uuid.uuid4().hex.encode()
        self._dotted = self._arrays_with_slashes()

    def _path(self, key: str) -> str:
        return f"{self._target.path}/{key}"

    def _put(self, key: str, data: bytes) -> None:
        with self._target.reporting("written"):
            self._target.make_folder(posixpath.dirname(self._path(key)))
            self._fs.pipe_file(self._path(key), data)

    def _get(self, key: str) -> bytes:
        with self._target.reporting("read"):
            return bytes(self._fs.cat_file(self._path(key)))

    def _remove(self, keys: set[str]) -> None:
        with self._target.reporting("written"):
            if keys:
                self._fs.rm([self._path(key) for key in sorted(keys)])

    def _stored_keys(self) -> set[str]:
        with self._target.reporting("listed"):
            self._fs.invalidate_cache()
            paths, prefix = self._fs.find(self._target.path), self._path("")
        return {p.removeprefix(prefix) for p in paths if p.startswith(prefix) and p[-1] != "/"}

    def _arrays_with_slashes(self) -> set[str]:
        """Those of the earlier store whose chunks have keys like ``c/0``."""
        keys = self._stored_keys()
        if _METADATA not in keys:
            return set()
        with self._target.reporting("read"):
            root = json.loads(self._get(_METADATA))
            nodes = (root.get("consolidated_metadata") or {}).get("metadata") or {
                posixpath.dirname(key): json.loads(self._get(key))
                for key in keys
                if posixpath.basename(key) == _METADATA
            }
            return {name for name, node in nodes.items() if _separator(node) == "/"}

    def __setitem__(self, key: str, value: Buffer) -> None:
        chunk = _CHUNK_KEY.fullmatch(key)
        if chunk is None:
            self._held[key] = value
            return
        array, index = chunk[1] or "", chunk[2]
        spelled = index.replace("/", ".") if array in self._dotted else index
        self._sent[key] = posixpath.join(array, spelled)
        self._put(self._sent[key], value.to_bytes())

    def __getitem__(self, key: str) -> Buffer:
        if key in self._sent:
            return default_buffer_prototype().buffer.from_bytes(self._get(self._sent[key]))
        return self._held[key]

    def __delitem__(self, key: str) -> None:
        if key in self._sent:
            self._remove({self._sent.pop(key)})
        else:
            del self._held[key]

    def __iter__(self) -> Iterator[str]:
        return iter([*self._held, *self._sent])

    def __len__(self) -> int:
        return len(self._held) + len(self._sent)

    def begin(self) -> None:
        self._put(CLAIM, self._claim)

    def _is_ours(self) -> bool:
        return CLAIM in self._stored_keys() and self._get(CLAIM) == self._claim

    def abandon(self) -> None:
        with contextlib.suppress(InputError):  # the next save removes what is left
            if self._is_ours():
                self._remove(set(self._sent.values()))
                self._remove({CLAIM})

    def publish(self) -> None:
        if not self._is_ours():
            raise InputError(
                f"Another process wrote to {self._target} at the same time, and what is there may "
                f"be a mix of both. Write it again."
            )
        nodes = {posixpath.dirname(k): json.loads(v.to_bytes()) for k, v in self._held.items()}
        for name, node in nodes.items():
            if name in self._dotted and node["node_type"] == "array":
                node["chunk_key_encoding"]["configuration"]["separator"] = "."
        root = nodes.pop("")
        if root["node_type"] == "group":
            inline = {"kind": "inline", "must_understand": False, "metadata": nodes}
            root["consolidated_metadata"] = inline
        self._put(_METADATA, json.dumps(root).encode())
        # Arrays may be opened by their own URLs, so the old ones go before the new ones come.
        self._remove(self._stored_keys() - {_METADATA, CLAIM, *self._sent.values()})
        for name, node in nodes.items():
            self._put(f"{name}/{_METADATA}", json.dumps(node).encode())
        self._remove({CLAIM})


def _separator(node: dict[str, Any]) -> str | None:
    encoding = node.get("chunk_key_encoding", {})
    if encoding.get("name") != "default":
        return None
    return str(encoding.get("configuration", {}).get("separator", "/"))


@contextlib.contextmanager
def uploading(target: Location) -> Iterator[MemoryStore]:
    """Yield an empty store, for arrays of one axis or more with Zarr's default chunk keys."""
    upload = _Upload(target)
    upload.begin()
    try:
        yield MemoryStore(upload)
    except BaseException:
        upload.abandon()
        raise
    upload.publish()

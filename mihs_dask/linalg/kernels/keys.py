"""A hash table that numbers keys of 64 bits as they come."""

import numpy as np

from mihs_dask.linalg.kernels.compiled import frozen, strict
from mihs_dask.linalg.protocol import Array

HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_EMPTY = -1


@strict
def _slot(table: Array, keys: Array, key: np.uint64) -> int:
    """Where the key's number is, or else where it belongs."""
    mixed = (key ^ (key >> np.uint64(32))) * HASH_MULTIPLIER
    slot = np.int64(mixed >> np.uint64(32)) & (len(table) - 1)
    while table[slot] != _EMPTY and keys[table[slot]] != key:
        slot = (slot + 1) & (len(table) - 1)
    return int(slot)


@strict
def _admit(table: Array, keys: Array, count: int, new: Array, out: Array) -> tuple[int, int]:
    """It stops when ``keys`` is full. Returns the count, and how many of ``new`` are done."""
    for i in range(len(new)):
        if i and new[i] == new[i - 1]:
            out[i] = out[i - 1]
            continue
        slot = _slot(table, keys, new[i])
        if table[slot] == _EMPTY:
            if count == len(keys):
                return count, i
            table[slot], keys[count] = count, new[i]
            count += 1
        out[i] = table[slot]
    return count, len(new)


@strict
def _find(table: Array, keys: Array, wanted: Array, out: Array) -> None:
    for i in range(len(wanted)):
        out[i] = table[_slot(table, keys, wanted[i])]


class KeyTable:
    def __init__(self, keys: Array | None = None) -> None:
        """``keys`` must be distinct."""
        self._rebuild(np.zeros(0, np.uint64) if keys is None else keys.view(np.uint64))

    def _rebuild(self, keys: Array) -> None:
        room = 1 << max(6, len(keys).bit_length())
        self._table = np.full(2 * room, _EMPTY, np.int32)
        self._keys, self._count = np.empty(room, np.uint64), 0
        self.admit(keys)

    def __len__(self) -> int:
        return self._count

    def __reduce__(self) -> tuple[object, ...]:
        return KeyTable, (self.keys,)

    @property
    def keys(self) -> Array:
        """In the order of their numbers."""
        return self._keys[: self._count]

    def admit(self, keys: Array) -> Array:
        """The number of each key. One that is new gets the next."""
        keys, numbers, done = frozen(keys.view(np.uint64)), np.empty(len(keys), np.int32), 0
        while True:
            rest = keys[done:], numbers[done:]
            self._count, more = _admit(self._table, self._keys, self._count, *rest)
            done += more
            if done == len(keys):
                return numbers
            self._rebuild(self.keys)

    def find(self, keys: Array) -> Array:
        """The number of each key, or −1."""
        numbers = np.empty(len(keys), np.int32)
        _find(self._table, self._keys, frozen(keys.view(np.uint64)), numbers)
        return numbers

"""Handing a large summary to a client on the same machine, without copying it.

The worker sums into a file in memory that has no path, and the client maps it by way of ``/proc``.
The system frees it once neither holds it, however they end. Wherever a step fails, as on systems
other than Linux or between containers, the summary is sent like any other result.
"""

import copy
import mmap
import os
import uuid
import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np

from mihs_dask.protocol import Array

POSSIBLE = hasattr(os, "memfd_create")


@dataclass(frozen=True)
class Address:
    path: str
    name: str
    shape: tuple[int, ...]
    dtype: Any
    order: Any

    def open(self) -> Array:
        """Raises OSError if the file is not within reach."""
        if self.name not in os.readlink(self.path):
            raise OSError("the descriptor is another file's")
        with open(self.path, "r+b", buffering=0) as file:
            if self.name not in os.readlink(f"/proc/self/fd/{file.fileno()}"):
                raise OSError("the descriptor has just been reused")
            return np.ndarray(self.shape, self.dtype, mmap.mmap(file.fileno(), 0), order=self.order)


class _Claim:
    """Keeps the file open while the accumulator lives. A copy of that has no part in the file."""

    def __init__(self, descriptor: int, address: Address) -> None:
        self.address = address
        weakref.finalize(self, os.close, descriptor)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


def share(accumulator: Any) -> None:
    """Put the summary of a new accumulator into such a file, if it has one."""
    body = _body(accumulator)
    if body is None or not POSSIBLE:
        return
    name, zeros = f"mihs-{uuid.uuid4().hex}", body.matrix
    layout = zeros.shape, zeros.dtype, "C" if zeros.flags.c_contiguous else "F"
    try:
        descriptor = os.memfd_create(name)
        claim = _Claim(descriptor, Address(f"/proc/{os.getpid()}/fd/{descriptor}", name, *layout))
        os.ftruncate(descriptor, zeros.nbytes)
        body.matrix, body.claim = claim.address.open(), claim
    except OSError:
        return


def offer(accumulator: Any) -> Any:
    """A copy with an address in place of its summary, or None if that is in no such file."""
    light = copy.copy(accumulator)
    if hasattr(light, "inner"):
        light.inner = offer(light.inner)
        return light.inner and light
    if getattr(_body(light), "claim", None) is None:
        return None
    light.body = copy.copy(light.body)
    light.body.matrix = vars(light.body).pop("claim").address
    return light


def accept(offered: Any) -> bool:
    """Undo ``offer``, on the client. False if the summary has to be sent after all."""
    if offered is None:
        return False
    try:
        _body(offered).matrix = _body(offered).matrix.open()
    except OSError:
        return False
    return True


def _body(accumulator: Any) -> Any:
    return getattr(getattr(accumulator, "inner", accumulator), "body", None)

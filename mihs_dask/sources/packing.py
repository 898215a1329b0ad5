"""The CF conventions by which xarray packs numbers into a store."""

import base64
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from mihs_dask.protocol import Array


@dataclass(frozen=True)
class Packing:
    scale: float
    offset: float
    missing: tuple[Any, ...]
    unsigned: str | None

    def decode(self, stored: Array) -> Array:
        absent = np.isin(stored, np.array(self.missing).astype(stored.dtype))
        if self.unsigned and stored.dtype.kind in "iu":
            kind = "u" if self.unsigned == "true" else "i"
            stored = stored.astype(f"{kind}{stored.dtype.itemsize}")
        values = stored.astype(np.result_type(stored.dtype, np.float64))
        values *= self.scale
        values += self.offset
        values[absent] = np.nan
        return values


def _number(value: Any) -> Any:
    """Format 3 attributes hold a floating-point fill value as base64."""
    return struct.unpack("<d", base64.b64decode(value))[0] if isinstance(value, str) else value


def packing_of(array: Any) -> Packing | None:
    """How to decode ``array``, or None if its stored values are the values."""
    attrs = dict(array.attrs)
    marks = [attrs.get("_FillValue"), *np.ravel(attrs.get("missing_value", [])).tolist()]
    if isinstance(marks[0], list):
        marks[0] = complex(*map(_number, marks[0]))
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attrs:
        marks.append(array.metadata.fill_value)
    numbers = [_number(mark) for mark in marks if mark is not None]
    missing = tuple(mark for mark in numbers if not np.isnan(mark))
    scale = float(np.ravel(attrs.get("scale_factor", 1.0))[0])
    offset = float(np.ravel(attrs.get("add_offset", 0.0))[0])
    packing = Packing(scale, offset, missing, attrs.get("_Unsigned"))
    return None if packing == Packing(1.0, 0.0, (), None) else packing

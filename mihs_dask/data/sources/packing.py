"""The CF conventions by which xarray packs numbers into a store, decoded as xarray does."""

import base64
import contextlib
import re
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mihs_dask.errors import InputError
from mihs_dask.linalg.protocol import Array

_NOT_A_TIME = np.iinfo(np.int64).min
_TIME_UNITS = re.compile(r"(day|hour|minute|(milli|micro|nano)?second)s?( since .+)?")


@dataclass(frozen=True)
class Packing:
    integers: np.dtype  # the stored type, with the sign that `_Unsigned` gives it
    missing: tuple[np.generic, ...]
    dtype: np.dtype  # that the scaling is rounded to
    scale: float | None
    offset: float | None
    is_time: bool

    def decode(self, stored: Array) -> Array:
        stored = np.asarray(stored).astype(self.integers, copy=False)
        values = stored.astype(self.dtype)
        # Times are compared as integers, since a float cannot tell neighbouring ones apart.
        compared = stored if self.is_time and stored.dtype.kind in "iu" else values
        absent = np.zeros(stored.shape, dtype=bool)
        for mark in self.missing:
            absent |= compared == mark
        if self.scale is not None:
            values *= self.scale
        if self.offset is not None:
            values += self.offset
        values[absent] = np.nan
        return values


def spelled_number(value: object) -> object:
    """Zarr format 2 spells out the numbers that JSON lacks, such as "NaN" and "-Infinity"."""
    if isinstance(value, list):
        return [spelled_number(part) for part in value]
    if isinstance(value, str):
        for number in (int, float):
            with contextlib.suppress(ValueError):
                return number(value)
    return value


def _fill_value(name: str, value: Any, dtype: np.dtype) -> Any:
    """Format 3 attributes hold a floating-point fill value as base64, and a complex one as two."""
    try:
        if isinstance(value, list) and dtype.kind == "c":
            return complex(*(_fill_value(name, part, np.dtype(float)) for part in value))
        if isinstance(value, str):
            return struct.unpack("<d", base64.b64decode(value))[0]
        if dtype.kind in "iu" and isinstance(value, float):
            return int(value) if np.isfinite(value) else None  # no integer equals it
        return value
    except (ValueError, OverflowError, struct.error):
        raise InputError(
            f"{name} has the attribute _FillValue = {value!r}, which is no {dtype} value in "
            f"xarray's encoding. Correct or remove it."
        ) from None


def _number(name: str, attrs: dict[str, Any], key: str) -> float | None:
    if key not in attrs:
        return None
    value = np.asarray(attrs[key])
    if value.size != 1 or value.dtype.kind not in "iuf":
        raise InputError(f"{name} has the attribute {key} = {attrs[key]!r}; it must be a number.")
    return value.flat[0] if value.ndim else attrs[key]


def _decoded_dtype(stored: np.dtype, scale: float | None, offset: float | None) -> np.dtype:
    """Float32 only where the file's own factors are, as in netCDF files."""
    float32 = isinstance(scale, np.float32) and (offset is None or isinstance(offset, np.float32))
    wide = offset is not None and stored.kind in "iu" and stored.itemsize == 4
    return np.dtype(np.float32) if float32 and not wide else np.result_type(stored, float)


def packing_of(
    name: str, attrs: dict[str, Any], dtype: DTypeLike, fill: ArrayLike | None = None
) -> Packing | None:
    """How to decode an array, or None if its stored values are the values.

    ``fill`` is the store's own fill value, where that marks missing entries.
    """
    stored = integers = np.dtype(dtype).newbyteorder("=")
    if fill is None and attrs.get("_FillValue") is not None:
        fill = _fill_value(name, attrs["_FillValue"], stored)
    fills = [] if fill is None else list(np.ravel(fill))
    sign = {("i", "true"): "u", ("u", "false"): "i"}.get((stored.kind, str(attrs.get("_Unsigned"))))
    if sign is not None:
        integers = np.dtype(f"{sign}{stored.itemsize}")
        fills = list(np.array(fills).astype(integers))
    marks = [*fills, *np.ravel(attrs.get("missing_value", []))]
    is_time = bool(_TIME_UNITS.fullmatch(str(attrs.get("units"))))
    if is_time and stored == np.int64:
        marks.append(np.int64(_NOT_A_TIME))
    # A mark that is text or NaN equals no stored number.
    missing = tuple(m for m in marks if isinstance(m, np.number | np.bool_) and not np.isnan(m))
    scale, offset = (_number(name, attrs, key) for key in ("scale_factor", "add_offset"))
    if not missing and sign is None and scale is None and offset is None:
        return None
    decoded = _decoded_dtype(integers, scale, offset)
    if marks and stored.kind == "f" and all(mark != mark for mark in marks):
        decoded = stored  # where only NaN marks missing entries, xarray keeps the stored type
    return Packing(integers, missing, decoded, scale, offset, is_time)

"""Saved progress: a folder with the first pass's summary and the state of the iteration.

Each file is a NumPy archive without pickles, and is replaced atomically. Its ``header`` member is
JSON with the format, the version, a fingerprint of the problem and the design.
"""

import dataclasses
import json
import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import dask
import numpy as np
from dask.utils import parse_timedelta

from mihs_dask.errors import InputError
from mihs_dask.planning.options import METHODS, Options
from mihs_dask.protocol import Array, Request
from mihs_dask.results import schema
from mihs_dask.solvers.base import Design
from mihs_dask.sources.source import Source
from mihs_dask.sources.stores import is_url

FORMAT, VERSION = "mihs-dask checkpoint", 3
_FILES = ("summary.npz", "state.npz")


def _described(value: Any) -> Any:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        # Defaults are left out, so that an option added later does not change the description.
        given = ((f.name, getattr(value, f.name), f.default) for f in dataclasses.fields(value))
        changed = {name: _described(v) for name, v, default in given if v != default}
        return [type(value).__name__, changed]
    return np.asarray(value).tolist()


def describe(sources: dict[str, Source], options: Options) -> dict[str, Any]:
    """What must be the same for a checkpoint to apply, as far as metadata shows."""
    names = ("lam", "intercept", "missing", "method", "tol", "seed", "precise", "stats")
    arrays = {name: [*source.shape, source.dtype.name] for name, source in sources.items()}
    described = {name: _described(getattr(options, name)) for name in names}
    later = {  # None, as in the versions without them, unless they are used
        "family": None if options.family == "gaussian" else options.family,
        "penalty": options.penalty and options.penalty.digest(),
    }
    return dict.fromkeys(("weights", "offset")) | arrays | described | later


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], problem: dict[str, Any]) -> None:
        self._path, self._problem = Path(path).expanduser(), problem
        self.interval = parse_timedelta(dask.config.get("mihs.checkpoint-interval", "60s"))
        self._header: dict[str, Any] = {}
        self.resumed, self.digest = False, ""
        ours = {*_FILES, *(f"{name}.partial" for name in _FILES)}
        if is_url(os.fspath(path)):
            raise InputError("checkpoint is a URL; give a folder on a disk of the client.")
        if self._path.exists() and not (self._path.is_dir() and {*os.listdir(self._path)} <= ours):
            raise self._refusal("it exists and is not a checkpoint")
        found = self._read("summary.npz", only_header=True)
        if found is not None:
            self._header = found[0]
            differing = [k for k, v in problem.items() if self._header["problem"].get(k) != v]
            if differing:
                raise self._refusal(f"it was made with another {', '.join(differing)}")
        try:
            self._path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise self._refusal(f"the folder cannot be made ({error.strerror})") from None

    def _refusal(self, why: str) -> InputError:
        return InputError(
            f"checkpoint {self._path} cannot be used: {why}. It was left as it is; give another "
            f"path, or delete it to start afresh."
        )

    def saved_design(self, options: Options) -> Design | None:
        if not self._header:
            return None
        stored = self._header["design"]
        method = options.method or METHODS[stored["method"]]()
        request = Request(**schema.arguments(schema.CHECKPOINT_REQUEST, stored["request"]))
        return Design(method, request, **schema.arguments(schema.CHECKPOINT_DESIGN, stored))

    def check_data(self, digest: str) -> None:
        if self._header and self._header["digest"] != digest:
            raise self._refusal("it was made from other data")
        self.digest = digest

    def begin(self, design: Design) -> None:
        """Start an attempt. What was saved for another design no longer applies."""
        described = schema.export(design, schema.CHECKPOINT_DESIGN)
        described["method"] = design.method.name
        described["request"] = schema.export(design.request, schema.CHECKPOINT_REQUEST)
        self.resumed = self._header.get("design") == described
        if not self.resumed:
            self._header = {"format": FORMAT, "version": VERSION, "problem": self._problem}
            self._header |= {"digest": self.digest, "design": described, "id": uuid.uuid4().hex}

    def restore_summary(self, folded: Any, positions: list[int]) -> int | None:
        """Fill the accumulator if it was saved at one of the ``positions``, and say at which."""
        found = self._read("summary.npz") if self.resumed else None
        if found is None or found[0]["position"] not in positions:
            return None
        schema.restore(folded, schema.CHECKPOINT_SUMMARY, found[1])
        return positions.index(found[0]["position"])

    def save_summary(self, folded: Any, position: int) -> None:
        arrays = schema.export(folded, schema.CHECKPOINT_SUMMARY, keep_none=False)
        self._write("summary.npz", self._header | {"position": position}, arrays)

    def restore_state(self, state: Any) -> bool:
        found = self._read("state.npz") if self.resumed else None
        if found is None or found[0]["id"] != self._header["id"]:
            return False
        schema.restore(state, schema.CHECKPOINT_STATE, found[1])
        return True

    def save_state(self, state: Any) -> None:
        arrays = schema.export(state, schema.CHECKPOINT_STATE, keep_none=False)
        self._write("state.npz", self._header, arrays)

    def restore_iterate(self, default: Array | None) -> Array | None:
        """Of Newton's method, with the intercept last."""
        found = self._read("summary.npz")
        return default if found is None else found[1]["iterate"]

    def save_iterate(self, values: Array) -> None:
        header = {"format": FORMAT, "version": VERSION, "problem": self._problem}
        self._write("summary.npz", header | {"digest": self.digest}, {"iterate": values})

    def _write(self, name: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        partial = self._path / f"{name}.partial"
        with open(partial, "wb") as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, self._path / name)

    def _read(self, name: str, only_header: bool = False) -> tuple[Any, dict[str, Array]] | None:
        if not (self._path / name).exists():
            return None
        try:
            with open(self._path / name, "rb") as file, np.load(file, allow_pickle=False) as saved:
                header = json.loads(saved["header"].tobytes())
                wanted = () if only_header else set(saved.files) - {"header"}
                arrays = {key: saved[key] for key in wanted}
                ours, version = header["format"] == FORMAT, int(header["version"])
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise self._refusal(f"{name} is damaged ({error})") from None
        if not ours or version > VERSION:
            raise self._refusal(f"{name} is in a format that a later release wrote")
        if version < 2:  # every sketch was in working precision
            header["design"]["request"]["single"], header["version"] = False, 2
        return header, arrays

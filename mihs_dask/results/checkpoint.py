"""Saved progress: a first pass's summary, the state of the iteration, and any earlier stages.

Each file is a NumPy archive without pickles, and is replaced atomically. Its ``header`` member is
JSON with the format, the version, a fingerprint of the problem and the design.
"""

import functools
import json
import os
import time
import uuid
import zipfile
from collections.abc import Callable
from typing import Any

import dask
import numpy as np
from dask.utils import parse_timedelta

from mihs_dask.data.runtime.properties import UnlockedProperty
from mihs_dask.data.sources.stores import StorageOptions
from mihs_dask.errors import InputError, printable, warn
from mihs_dask.linalg.protocol import Array, Request
from mihs_dask.passes.accumulators.first_pass import FirstPass
from mihs_dask.results import schema
from mihs_dask.results.locations import Location
from mihs_dask.results.storage import ZARR_MARKS
from mihs_dask.results.stored_arrays import read_archive
from mihs_dask.solvers.base import Design, Method
from mihs_dask.solvers.methods import METHODS

FORMAT, VERSION = "mihs-dask checkpoint", 4
_FILES = ("summary.npz", "state.npz", "stages.npz")
_DAMAGE = (ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile)
_MOST_SKETCH_ROWS = 2**31
# These go to kernels that do not check their indices.
_OF_FIXED_SHAPE = (
    "matrix",
    "side",
    "shift",
    "sums",
    "squares",
    "sizes",
    "tally.trial",
    "tally.answer",
)


class Checkpoint:
    def __init__(
        self,
        path: str | os.PathLike[str],
        storage_options: StorageOptions,
        problem: dict[str, Any],
        rows_digest: Callable[[], str],
    ) -> None:
        """``problem`` describes what must stay the same. ``rows_digest`` is for the stages."""
        self._folder, self._problem = Location(path, storage_options), problem
        self._rows_digest = functools.cache(rows_digest)
        self._next_write, self._unsaved = 0.0, False
        self.interval = parse_timedelta(dask.config.get("mihs.checkpoint-interval", "60s"))
        self._header: dict[str, Any] = {}
        self.resumed, self.digest = False, ""
        self._lacks_row_count = False  # an earlier release read this input as a Dask frame
        ours = {*_FILES, *(f"{name}.partial" for name in _FILES)}
        # Nothing else in the folder is ever touched, so hidden files such as .gitignore may stay.
        others = {n for n in self._folder.names() - ours if n[0] != "." or n in ZARR_MARKS}
        if others or self._folder.kind() == "file":
            raise self._refusal("it exists and is not a checkpoint")
        found = self._read("summary.npz", only_header=True)
        if found is not None:
            self._header = found[0]
            made_for = self._header["problem"]
            self._lacks_row_count = made_for["A"][0] is None and problem["A"][0] is not None
            for name in (
                ("A", "b", "weights", "offset", "clusters") if self._lacks_row_count else ()
            ):
                if made_for.get(name) and problem.get(name):
                    made_for[name][0] = made_for[name][0] or problem[name][0]
            self._check_problem(made_for)
        if staged := self._read("stages.npz", only_header=True):
            self._check_problem(staged[0]["problem"])
        try:
            self._folder.make_folder(self._folder.path)
        except OSError as error:
            raise self._refusal(f"the folder cannot be made ({error.strerror})") from None
        if self._folder.local is None and found is None:
            self._folder.check_writable("summary.npz.partial")  # now, and not after a long pass

    def _check_problem(self, made_for: dict[str, object]) -> None:
        if differing := [k for k, v in self._problem.items() if made_for.get(k) != v]:
            raise self._refusal(f"it was made with another {', '.join(differing)}")

    def stage(self, name: str, compute: Callable[[], dict[str, Array]]) -> dict[str, Array]:
        """The saved result of a part of the work, or else a new one, which is saved."""
        stages = self._stages
        if name not in stages:
            self._rows_digest()  # now, so that closing reads nothing
            stages[name], self._unsaved = compute(), True
            if time.monotonic() >= self._next_write:
                self.close()
        return dict(stages[name])

    def has_stage(self, name: str) -> bool:
        return name in self._stages

    @UnlockedProperty
    def _stages(self) -> dict[str, dict[str, Array]]:
        header, arrays = self._read("stages.npz") or ({}, {})
        if header and header.get("digest") != self._rows_digest():
            raise self._refusal("it was made from other data")
        stages: dict[str, dict[str, Array]] = {}
        for member, array in arrays.items():
            stage, _, name = member.rpartition(":")
            stages.setdefault(stage, {})[name] = array
        return stages

    def close(self) -> None:
        """Save the stages. They can be far quicker than a write, which gets a tenth of the time."""
        if self._unsaved:
            began, header = time.monotonic(), self._new_header(self._rows_digest())
            arrays = {
                f"{stage}:{name}": array
                for stage, values in self._stages.items()
                for name, array in values.items()
            }
            self._write("stages.npz", header, arrays)
            self._next_write, self._unsaved = began + 10 * (time.monotonic() - began), False

    def _new_header(self, digest: str) -> dict[str, object]:
        return {"format": FORMAT, "version": VERSION, "problem": self._problem, "digest": digest}

    def _refusal(self, why: str) -> InputError:
        return InputError(
            f"checkpoint {self._folder} cannot be used: {why}. It was left as it is; give another "
            f"path, or delete it to start afresh."
        )

    def _damaged(self, name: str, cause: object) -> InputError:
        return self._refusal(f"{name} is damaged ({printable(cause, 300)})")

    def _restore(
        self, name: str, target: object, names: schema.Schema, stored: dict[str, Array]
    ) -> None:
        fresh = schema.export(target, names, keep_none=False)
        for key in fresh.keys() & stored.keys() & {*_OF_FIXED_SHAPE}:
            if stored[key].shape != np.shape(fresh[key]):
                raise self._damaged(name, f"{key} has shape {stored[key].shape}")
        schema.restore(target, names, stored)

    def saved_design(self, method: Method | None) -> Design | None:
        if not self._header:
            return None
        try:
            stored = self._header["design"]
            method = method or METHODS[stored["method"]]()
            request = Request(**schema.arguments(schema.CHECKPOINT_REQUEST, stored["request"]))
            design = Design(method, request, **schema.arguments(schema.CHECKPOINT_DESIGN, stored))
            sizes = request.size, request.nonzeros, request.slab_size, design.inner_size or 0
            if not all(isinstance(size, int) and 0 <= size <= _MOST_SKETCH_ROWS for size in sizes):
                raise ValueError(f"its sketch has a size beyond the limit of {_MOST_SKETCH_ROWS:,}")
            slab = request.slab_rows
            if not isinstance(slab, int) or slab < 0 or bool(slab) != bool(request.slab_size):
                raise ValueError("its slabs have no valid size")
        except _DAMAGE as error:
            raise self._damaged("summary.npz", error) from None
        return design

    def check_data(self, digest: str, of_first_rows: Callable[[], str]) -> None:
        """Of a frame with one partition, earlier releases stored a digest of the first rows."""
        stored = self._header.get("digest") if self._header else digest
        if self._lacks_row_count and stored != of_first_rows():
            warn(
                f"checkpoint {self._folder} is from an earlier release, which cut this input into "
                f"other parts, or from other data. The solve starts again."
            )
            self._header = {}
        elif not self._lacks_row_count and stored != digest:
            raise self._refusal("it was made from other data")
        elif self._header:
            self._header["digest"] = digest
        self.digest = digest

    def begin(self, design: Design) -> None:
        """Start an attempt. What was saved for another design no longer applies."""
        described = schema.export(design, schema.CHECKPOINT_DESIGN)
        described["method"] = design.method.name
        described["request"] = schema.export(design.request, schema.CHECKPOINT_REQUEST)
        self.resumed = self._header.get("design") == described
        if not self.resumed:
            self._header = self._new_header(self.digest)
            self._header |= {"design": described, "id": uuid.uuid4().hex}

    def restore_summary(self, folded: FirstPass, positions: list[int]) -> int | None:
        """Fill the accumulator if it was saved at one of the ``positions``, and say at which."""
        found = self._read("summary.npz") if self.resumed else None
        if found is None or found[0].get("position") not in positions:
            return None
        stored, gone = found[1], folded.form.eliminated
        whole = np.shape(stored.get("matrix", ())) == (folded.form.columns,) * 2
        if gone and whole and folded.request.kind == "gram":
            # Beside a penalty, earlier releases kept the upper triangle of all columns.
            gram = np.triu(stored["matrix"]) + np.triu(stored["matrix"], 1).conj().T
            stored["matrix"] = np.ascontiguousarray(np.delete(gram, gone, axis=1))
        self._restore("summary.npz", folded, schema.CHECKPOINT_SUMMARY, stored)
        return positions.index(found[0]["position"])

    def save_summary(self, folded: object, position: int) -> None:
        arrays = schema.export(folded, schema.CHECKPOINT_SUMMARY, keep_none=False)
        self._write("summary.npz", self._header | {"position": position}, arrays)

    def restore_state(self, state: object) -> bool:
        found = self._read("state.npz") if self.resumed else None
        if found is None or found[0].get("id") != self._header["id"]:
            return False
        self._restore("state.npz", state, schema.CHECKPOINT_STATE, found[1])
        return True

    def save_state(self, state: object) -> None:
        arrays = schema.export(state, schema.CHECKPOINT_STATE, keep_none=False)
        self._write("state.npz", self._header, arrays)

    def restore_iterate(self, default: Array | None, columns: int, vectors: int) -> Array | None:
        """Of Newton's method, with the intercept last."""
        found = self._read("summary.npz") if self._header else None
        if found is None:
            return default
        if np.shape(found[1].get("iterate", ())) != (columns + 1, vectors):
            raise self._damaged("summary.npz", f"it has no iterate of {columns + 1} entries")
        return found[1]["iterate"]

    def save_iterate(self, values: Array) -> None:
        self._write("summary.npz", self._new_header(self.digest), {"iterate": values})

    def _write(self, name: str, header: dict[str, object], arrays: dict[str, Any]) -> None:
        with (self._folder / name).new_file(f"{name}.partial") as draft, open(draft, "wb") as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())

    def _read(self, name: str, only_header: bool = False) -> tuple[Any, dict[str, Array]] | None:
        location = self._folder / name
        if location.kind() is None:
            return None
        with location.reading() as file:
            try:
                arrays = read_archive(file, "header" if only_header else None)
                header = json.loads(arrays.pop("header").tobytes())
                version = int(header["version"])
                is_known = header["format"] == FORMAT and version <= VERSION
                if is_known:
                    header["problem"] = dict(header["problem"])
                if is_known and version < 2:  # every sketch was in working precision
                    header["design"]["request"]["single"], header["version"] = False, 2
                if is_known and version < 4 and "design" in header:  # every sketch was held whole
                    header["design"]["request"] |= {"slab_rows": 0, "slab_size": 0}
                    header["version"] = 4
            except _DAMAGE as error:
                raise self._damaged(name, error) from None
        if not is_known:
            raise self._refusal(f"{name} is in a format that a later release wrote")
        return header, arrays

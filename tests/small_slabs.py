"""Sketches by slabs for problems that are too small to need them."""

from contextlib import contextmanager
from unittest.mock import patch

from mihs_dask.fitting.planning import slabs
from mihs_dask.fitting.planning.selection import Selection


def _slabs_alone(_, fitting):
    return [e for e in fitting if e.design.request.slab_rows] or fitting


@contextmanager
def by_slabs():
    with (
        patch.object(slabs, "LEAST_SKETCH_BYTES", 0),
        patch.object(Selection, "_held_or_by_slabs", _slabs_alone),
    ):
        yield

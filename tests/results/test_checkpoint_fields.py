"""Each name that a checkpoint stores is written by some method, and comes back as it was."""

import json
from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import pytest
from reference import conditioned, relative

import mihs_dask as mihs
from mihs_dask.results import schema
from mihs_dask.solvers.momentum import Fixed, Guarded

A, b, _ = conditioned(3000, 12, 1e2, 0.01, smooth=True)
FILES = {"summary.npz": schema.CHECKPOINT_SUMMARY, "state.npz": schema.CHECKPOINT_STATE}
SOLVES = {
    "guarded": {"A": A, "b": b, "lam": "gcv", "method": mihs.MIHS(sketch_size=100)},
    "fixed": {"A": A, "b": b, "method": mihs.MIHS(sketch_size=300, momentum="fixed")},
    "dual": {"A": A.T, "b": b[:12], "lam": 1e-3, "method": "dual"},
    "krylov": {"A": A, "b": b, "lam": "gcv", "method": "krylov"},
    "gram, from a guess": {"A": A, "b": A.sum(axis=1), "method": mihs.Direct("gram")},
    "qr": {"A": A, "b": b, "method": mihs.Direct("qr")},
}


class Interrupted(KeyboardInterrupt):
    pass


def interrupt(entry):
    if entry.iteration == 4:
        raise Interrupted


def round_trip(folder, arguments):
    """For each file: the arrays in it, and those that the objects hold once it has been read."""
    try:
        mihs.solve(**arguments, intercept=True, checkpoint=folder, callback=interrupt)
    except Interrupted:
        assert (folder / "state.npz").exists()
    written = {file.name: dict(np.load(file)) for file in folder.iterdir()}
    restored, restore = defaultdict(dict), schema.restore

    def watched(target, names, stored):
        restore(target, names, stored)
        file = next(file for file in FILES if FILES[file] is names)
        held = schema.export(target, names, keep_none=False)
        restored[file] = {name: np.array(value) for name, value in held.items()}

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(schema, "restore", watched)
        fit = mihs.solve(**arguments, intercept=True, checkpoint=folder)
    return SimpleNamespace(written=written, restored=restored, fit=fit)


@pytest.fixture(scope="module")
def trips(tmp_path_factory):
    return {name: round_trip(tmp_path_factory.mktemp("trip"), SOLVES[name]) for name in SOLVES}


@pytest.mark.parametrize("name", SOLVES)
def test_what_is_written_is_restored(trips, name):
    trip, whole = trips[name], mihs.solve(**SOLVES[name], intercept=True)
    for file, written in trip.written.items():
        assert trip.restored[file].keys() == written.keys() - {"header"}
        for field, value in trip.restored[file].items():
            np.testing.assert_array_equal(value, written[field], err_msg=field, strict=True)
    header = json.loads(trip.written["summary.npz"]["header"].tobytes())
    assert header["design"].keys() == {*schema.CHECKPOINT_DESIGN, "method", "request"}
    assert header["design"]["request"].keys() == schema.CHECKPOINT_REQUEST.keys()
    assert relative(trip.fit.x, whole.x) < 1e-7 and trip.fit.lam == pytest.approx(whole.lam)


@pytest.mark.parametrize("file", FILES)
def test_every_name_is_stored_by_some_method(trips, file):
    assert {name for trip in trips.values() for name in trip.restored[file]} == FILES[file].keys()


def test_an_attribute_that_has_gone_is_an_error():
    state, names = SimpleNamespace(momentum=Guarded()), {"stored": "momentum.renamed"}
    with pytest.raises(AttributeError, match="renamed"):
        schema.export(state, names)
    with pytest.raises(AttributeError, match="renamed"):
        schema.restore(state, names, {"stored": 1.0})


def test_an_attribute_that_is_declared_lacking_is_skipped():
    state, names = SimpleNamespace(momentum=Fixed()), {"stored": "momentum.alpha"}
    schema.restore(state, names, {"stored": 1.0})
    assert schema.export(state, names) == {} and not hasattr(state.momentum, "alpha")

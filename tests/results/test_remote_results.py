"""Fits and checkpoints on an object store: an S3 server of our own."""

import dataclasses
import itertools
import traceback
import uuid

import numpy as np
import pytest
import s3fs
import zarr
from reference import conditioned, relative, ridge

import mihs_dask as mihs
from mihs_dask.results.locations import Location
from mihs_dask.results.storage import new_store

A, b, _ = conditioned(300, 4, 100, 0.05)


class Killed(BaseException):
    pass


@pytest.fixture
def url():
    return f"s3://bucket/{uuid.uuid4().hex}/result"


def stored(url, s3):
    fs = s3fs.S3FileSystem(**s3)
    fs.invalidate_cache()
    paths = fs.find(url)
    return {path.split("/result/")[1]: fs.cat_file(path) for path in paths}


def kill_after(patch, count):
    """Every change to the bucket after the first ``count`` fails, also those that would tidy up."""
    changes, call = itertools.count(), s3fs.S3FileSystem._call_s3

    async def dying(self, method, *args, **kwargs):
        if method.startswith(("put", "delete")) and next(changes) >= count:
            raise OSError("killed")
        return await call(self, method, *args, **kwargs)

    patch.setattr(s3fs.S3FileSystem, "_call_s3", dying)


@pytest.mark.exhaustive
def test_a_fit_is_saved_replaced_and_loaded(url, s3, tmp_path):
    first, second = mihs.solve(A, b, stats=True), mihs.solve(A[:, :3], -b)
    first.save(url, storage_options=s3)
    with pytest.raises(mihs.InputError, match="overwrite=True"):
        second.save(url, storage_options=s3)
    for fit in (first, second):
        loaded = mihs.load(url, storage_options=s3)
        np.testing.assert_equal(dataclasses.asdict(loaded), dataclasses.asdict(fit))
        assert (zarr.open_array(f"{url}/x", mode="r", storage_options=s3)[:] == fit.x).all()
        second.save(url, overwrite=True, storage_options=s3)
    second.save(f"file://{tmp_path}/fit")
    files = [path for path in (tmp_path / "fit").rglob("*") if path.is_file()]
    found = stored(url, s3)
    assert len(found) == len(files)  # nothing of the earlier fits is left
    assert not any(s3["secret"].encode() in data for data in found.values())


def write_pair(url, s3, value):
    with new_store(Location(url, s3), True, "") as draft:
        group = zarr.create_group(draft, attributes={"value": value})
        for name in "uv":
            group.create_array(name, data=np.full(value, value), chunks=(2,))


@pytest.mark.exhaustive
def test_a_store_is_whole_wherever_its_writer_is_killed(url, s3, monkeypatch):
    write_pair(url, s3, 1)
    outcomes = []
    for count in itertools.count():
        before = zarr.open_group(url, mode="r", storage_options=s3).attrs["value"]
        with monkeypatch.context() as patch:
            kill_after(patch, count)
            try:
                write_pair(url, s3, 3 - before)
                break
            except mihs.InputError as error:
                assert "killed" in str(error)
        group = zarr.open_group(url, mode="r", storage_options=s3)
        value = group.attrs["value"]
        assert group["u"][:].tolist() == group["v"][:].tolist() == [value] * value
        outcomes.append(value != before)
    assert outcomes == sorted(outcomes) and len(set(outcomes)) == 2
    assert len(stored(url, s3)) == 5


@pytest.mark.exhaustive
def test_a_killed_save_leaves_the_earlier_fit_or_room_for_a_new_one(url, s3, monkeypatch, tmp_path):
    first, second = mihs.solve(A, b), mihs.solve(A, -b)

    def killed_save():
        with monkeypatch.context() as patch, pytest.raises(mihs.InputError, match="killed"):
            kill_after(patch, 5)
            second.save(url, overwrite=True, storage_options=s3)

    killed_save()
    with pytest.raises(mihs.InputError, match="no saved fit"):
        mihs.load(url, storage_options=s3)
    first.save(url, storage_options=s3)
    killed_save()
    assert (mihs.load(url, storage_options=s3).x == first.x).all()
    first.save(tmp_path / "fit")  # one that was copied there has no consolidated metadata
    fs = s3fs.S3FileSystem(**s3)
    fs.rm(url, recursive=True)
    fs.put(f"{tmp_path}/fit/", url, recursive=True)
    killed_save()
    assert (mihs.load(url, storage_options=s3).x == first.x).all()


def test_a_failed_write_leaves_nothing_and_two_at_once_are_noticed(url, s3):
    with pytest.raises(Killed), new_store(Location(url, s3), False, "") as draft:
        zarr.create_array(draft, data=b)
        raise Killed
    assert not stored(url, s3)
    with (
        pytest.raises(mihs.InputError, match="at the same time"),
        new_store(Location(url, s3), False, "") as draft,
    ):
        zarr.create_group(draft)
        write_pair(url, s3, 1)


def test_other_objects_are_not_replaced(url, s3):
    fit, fs = mihs.solve(A, b), s3fs.S3FileSystem(**s3)
    fs.pipe_file(f"{url}/notes/a.txt", b"mine")
    zarr.create_array(f"{url}/data", data=b, storage_options=s3)
    before = stored(url, s3)
    for other in (url, f"{url}/notes/a.txt", f"{url}/data", "s3://bucket"):
        with pytest.raises(mihs.InputError, match="not replaced"):
            fit.save(other, overwrite=True, storage_options=s3)
    with pytest.raises(mihs.InputError, match="not a checkpoint"):
        mihs.solve(A, b, checkpoint=url, storage_options=s3)
    assert stored(url, s3) == before


@pytest.mark.parametrize("options", [{"method": "mihs"}, {"family": "poisson"}])
def test_a_checkpoint_resumes(url, s3, options):
    def stop(entry):
        if entry.iteration == 3:
            raise Killed

    whole = mihs.solve(A, np.abs(b), **options)
    given = options | {"checkpoint": url, "storage_options": s3}
    with pytest.raises(Killed):
        mihs.solve(A, np.abs(b), **given, callback=stop)
    resumed = mihs.solve(A, np.abs(b), **given)
    assert resumed.passes < whole.passes
    assert relative(resumed.x, whole.x if "family" in options else ridge(A, np.abs(b))[0]) < 1e-7
    found = stored(url, s3)
    assert found and found.keys() <= {"summary.npz", "state.npz"}
    assert not any(s3["secret"].encode() in data for data in found.values())


def test_errors_hold_no_credentials_and_make_no_bucket(url, s3, monkeypatch):
    fit = mihs.solve(A, b)
    actions = [
        lambda url: fit.save(url, storage_options=s3),
        lambda url: mihs.load(url, storage_options=s3),
        lambda url: mihs.solve(A, b, checkpoint=url, storage_options=s3),
    ]
    for action in actions:
        with pytest.raises(mihs.InputError, match="s3://absent/result"):
            action("s3://absent/result")
    assert not s3fs.S3FileSystem(**s3).exists("absent")

    async def talkative(*_, **__):
        raise RuntimeError(f"bad signature for {s3['secret']}")

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", talkative)
    for action in actions:
        with pytest.raises(mihs.InputError, match="bad signature") as caught:
            action(url.replace("//", f"//me:{s3['secret']}-inline@"))
        assert s3["secret"] not in "".join(traceback.format_exception(caught.value))

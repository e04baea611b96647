import concurrent.futures
import contextlib
import errno
import itertools
import json
import pickle
import shutil
import threading
from pathlib import Path

import pytest

import jaxbif as jb
from jaxbif.storage import provenance
from jaxbif.storage.location import Location, RemoteFiles
from jaxbif.storage.streamed.manifest import WRITERS
from tests.storage.jobs import TILES, Job, files_in

OLD, NEW = Job(steps=1), Job(steps=2)
LOST = "overwritten by another job"


def test_an_overwritten_job_cannot_write_or_claim_to_be_finished(anywhere):
    url = f"{anywhere}/a.zarr"
    store = OLD.open(url)
    store.write(0, OLD.results(store, 0))
    for_a_worker = pickle.dumps(store)
    with pytest.warns(jb.JaxbifWarning, match="unfinished"):
        opened = jb.open_atlas(url)
    NEW.run(url, overwrite=True)
    keys = sorted(Location(url).keys_under(""))
    for writer in (store, pickle.loads(for_a_worker)):
        with pytest.raises(jb.JaxbifError, match=LOST):
            writer.write(1, OLD.results(store, 1))
    with pytest.raises(jb.JaxbifError, match=LOST):
        store.finished()
    with pytest.raises(jb.JaxbifError, match="replaced or removed since it was opened"):
        opened.load()
    assert sorted(Location(url).keys_under("")) == keys
    NEW.assert_is_in(url)


@contextlib.contextmanager
def interrupted(owner, method, call, action):
    """Run `action` just before the given call of a method."""
    original, calls = getattr(owner, method), itertools.count()

    def late(*arguments, **options):
        if next(calls) == call:
            action()
        return original(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, method, late)
        yield


@pytest.mark.parametrize("call", range(5))
@pytest.mark.parametrize("method", ["write_bytes", "replace"])
def test_on_a_disk_not_even_a_write_in_progress_arrives(tmp_path, method, call):
    NEW.run(tmp_path / "alone.zarr")
    path = tmp_path / "a.zarr"
    store = OLD.open(path)
    with (
        interrupted(Path, method, call, lambda: NEW.run(path, overwrite=True)),
        pytest.raises(jb.JaxbifError, match=LOST),
    ):
        store.write(1, OLD.results(store, 1))
    assert files_in(path) == files_in(tmp_path / "alone.zarr")


def test_a_draft_that_is_removed_before_the_permit_is_no_fault_of_the_disk(tmp_path):
    path = tmp_path / "a.zarr"
    store = OLD.open(path)

    def begin_to_remove():
        (draft,) = path.rglob("*.partial")
        draft.unlink()

    with (
        interrupted(Path, "replace", 0, begin_to_remove),
        pytest.raises(jb.JaxbifError, match=LOST),
    ):
        store.write(1, OLD.results(store, 1))


@pytest.mark.parametrize("method", ["write_bytes", "unlink"])
def test_a_worker_that_is_overwritten_as_it_takes_its_permit_says_so(tmp_path, method):
    path = tmp_path / "a.zarr"
    worker = pickle.loads(pickle.dumps(OLD.open(path)))
    with (
        interrupted(Path, method, 0, lambda: NEW.run(path, overwrite=True)),
        pytest.raises(jb.JaxbifError, match=LOST),
    ):
        worker.write(1, OLD.results(worker, 1))
    NEW.assert_is_in(path)


def test_a_permit_that_can_never_be_written_gives_the_cause(tmp_path):
    path = tmp_path / "a.zarr"
    worker = pickle.loads(pickle.dumps(OLD.open(path)))
    shutil.rmtree(path / WRITERS)
    (path / WRITERS).symlink_to(tmp_path / "nowhere")
    with pytest.raises(jb.JaxbifError, match=r"Cannot write to .*writers"):
        worker.write(1, OLD.results(worker, 1))


def test_on_an_object_store_a_write_in_progress_is_taken_back(bucket):
    url = f"s3://{bucket}/a.zarr"
    store = OLD.open(url)
    with (
        interrupted(RemoteFiles, "put", 2, lambda: NEW.run(url, overwrite=True)),
        pytest.raises(jb.JaxbifError, match=LOST),
    ):
        store.write(1, OLD.results(store, 1))
    with pytest.raises(jb.JaxbifError, match="mle/c/0/1 is missing"):
        jb.open_atlas(url).load()
    with pytest.warns(jb.JaxbifWarning, match="damaged"):
        assert NEW.run(url) == [1]
    NEW.assert_is_in(url)


def test_a_removed_store_is_not_made_again(tmp_path):
    store = OLD.open(tmp_path / "a.zarr")
    shutil.rmtree(tmp_path / "a.zarr")
    with pytest.raises(jb.JaxbifError, match="was removed"):
        store.write(0, OLD.results(store, 0))
    assert not list(tmp_path.iterdir())


def test_of_two_jobs_that_both_find_no_root_the_second_is_refused(s3, bucket):
    """The other job writes its root between this one's last look and its own write."""
    url = f"s3://{bucket}/a.zarr"
    fs = Location(url).files.fs
    write = fs.pipe_file
    with pytest.MonkeyPatch.context() as patch:

        def late(*arguments, **options):
            patch.undo()
            NEW.run(url)
            return write(*arguments, **options)

        patch.setattr(fs, "pipe_file", late)
        with pytest.raises(jb.JaxbifError, match=r"another job\. What differs: steps"):
            OLD.run(url)
    NEW.assert_is_in(url)


def test_a_server_without_conditional_writes_will_do(bucket, monkeypatch):
    url = f"s3://{bucket}/a.zarr"
    fs = Location(url).files.fs
    write = fs.pipe_file

    def plain(path, content, mode="overwrite"):
        if mode == "create":
            raise OSError(errno.ENOSYS, "A header you provided is not implemented")
        write(path, content)

    monkeypatch.setattr(fs, "pipe_file", plain)
    OLD.run(url)
    OLD.assert_is_in(url)


def test_shards_that_start_at_once(anywhere):
    together, url = threading.Barrier(TILES), f"{anywhere}/a.zarr"

    def shard(tile):
        together.wait()
        return OLD.run(url, [tile])

    with concurrent.futures.ThreadPoolExecutor(TILES) as pool:
        assert list(pool.map(shard, range(TILES))) == [[0], [1], [2], [3]]
    OLD.assert_is_in(url)


@pytest.mark.parametrize("method", ["put", "remove"])
def test_a_full_disk_at_any_step_of_an_overwrite_leaves_a_store_that_resumes(tmp_path, method):
    def fail():
        raise OSError(errno.ENOSPC, "No space left on device")

    OLD.run(tmp_path / "old.zarr")
    for call in itertools.count():
        path = shutil.copytree(tmp_path / "old.zarr", tmp_path / f"{call}.zarr")
        try:
            with interrupted(Location, method, call, fail):
                NEW.run(path, [0], overwrite=True)
            break
        except jb.JaxbifError as error:
            message = str(error)
        assert "disk is full" in message
        root = path / "zarr.json"
        owner = OLD if root.exists() and b'"steps": 1' in root.read_bytes() else NEW
        owner.run(path)
        owner.assert_is_in(path)
    assert call > 10


def test_a_finished_store_is_not_written_to(tmp_path, monkeypatch):
    OLD.run(tmp_path / "a.zarr")
    shutil.rmtree(tmp_path / "a.zarr/progress/done/writers")
    monkeypatch.setattr(provenance, "__version__", "9.0")
    before = files_in(tmp_path)
    assert OLD.run(tmp_path / "a.zarr") == []
    assert files_in(tmp_path) == before


def test_releases_are_recorded_and_a_mixed_resume_warns(jaxbif, monkeypatch):
    for version, tiles, others in [("7.0", [0], None), ("8.0", [1], "7.0"), ("7.0", [2, 3], "8.0")]:
        monkeypatch.setattr(provenance, "__version__", version)
        told = pytest.warns(jb.JaxbifWarning, match=f"jaxbif {others}, .* version {version}")
        with told if others else contextlib.nullcontext():
            OLD.run("a.zarr", tiles)
    releases = json.loads(jb.open_atlas("a.zarr").releases)
    assert [each["jaxbif"] for each in releases] == ["7.0", "8.0"]
    assert "resumed by  jaxbif 8.0" in jaxbif("info a.zarr")[1]


@pytest.mark.parametrize("found", [{"table": (0.7, -0.7)}, {"table": (1.0,)}, {"states": "yx"}])
def test_a_search_that_finds_other_things_is_another_job(tmp_path, found):
    OLD.run(tmp_path / "a.zarr", [0])
    with pytest.raises(jb.JaxbifError, match="fixed points or attractors"):
        Job(**{name: tuple(each) for name, each in found.items()}).run(tmp_path / "a.zarr")
    # Another machine ends elsewhere on a chaotic attractor.
    Job(table=(-0.9, 0.4)).run(tmp_path / "a.zarr")
    OLD.assert_is_in(tmp_path / "a.zarr")

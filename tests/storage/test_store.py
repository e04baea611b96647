import errno
import threading
from pathlib import Path

import fsspec
import pytest
import xarray as xr
import zarr

import jaxbif as jb
from jaxbif.engine.job import Job
from jaxbif.storage.location import Location
from jaxbif.storage.store import StoredAtlas
from tests.helpers import window

HENON = jb.models.henon
AXES = window("henon", 30, 21)
TILES = 16


def scan(store, model=HENON, axes=AXES, **options):
    return jb.scan(model, axes, store=store, **{"tile": 50, **options})


@pytest.fixture(scope="module")
def whole():
    return jb.scan(HENON, AXES)


@pytest.fixture
def computed(monkeypatch):
    """The tiles that have been computed."""
    tiles, compute = [], Job.compute

    def noting(self, executor, these, *rest):
        tiles.extend(these)
        return compute(self, executor, these, *rest)

    monkeypatch.setattr(Job, "compute", noting)
    return tiles


@pytest.fixture(params=["local", "memory"])
def store(request, tmp_path):
    url = f"memory://{tmp_path.name}/atlas.zarr"
    yield str(tmp_path / "new" / "atlas.zarr") if request.param == "local" else url
    fsspec.filesystem("memory").store.clear()


def test_a_store_is_the_atlas_and_plain_xarray_reads_it(store, whole, computed):
    stored = scan(store)
    assert not stored.mle.variable._in_memory
    assert whole.a.encoding == stored.a.encoding == {"_FillValue": None}
    xr.testing.assert_identical(stored, whole.assign_attrs(tile_shape="[8, 6]"))
    xr.testing.assert_equal(xr.open_zarr(store).load(), whole)
    assert len(computed) == TILES
    xr.testing.assert_equal(scan(store), whole)
    assert len(computed) == TILES


def test_unfinished_cells_are_pending_and_the_rest_is_resumed(store, whole, computed):
    scan(store, shard="1/3")
    with pytest.warns(jb.JaxbifWarning, match="unfinished"):
        partial = jb.open_atlas(store).load()
    pending = partial.regime == 0
    assert 0 < pending.sum() == partial.attrs["unfinished_cells"] < pending.size
    assert partial.mle.where(pending).isnull().all()
    assert (partial.stability.where(pending, 0) == 0).all()
    xr.testing.assert_equal(partial.where(~pending), whole.where(~pending))
    # The store's own tiles hold, whatever the new run would have chosen.
    xr.testing.assert_equal(scan(store, tile=200, tuning={"batch": 16384}), whole)
    assert len(computed) == TILES


def test_shards_that_start_at_once_fill_one_store(tmp_path, whole, computed):
    together, failures = threading.Barrier(4), []

    def shard(index):
        together.wait()
        try:
            scan(tmp_path / "a.zarr", shard=(index, 4))
        except Exception as error:
            failures.append(error)

    threads = [threading.Thread(target=shard, args=(index,)) for index in range(1, 5)]
    [each.start() for each in threads]
    [each.join() for each in threads]
    assert not failures
    xr.testing.assert_equal(jb.open_atlas(tmp_path / "a.zarr"), whole)
    assert len(computed) == TILES


def henon_with(constant):
    def henon(x, y, *, a=1.4, b=0.3):
        return constant - a * x**2 + y, b * x

    return jb.Model(henon, start=(0.1, 0.1))


def test_another_job_is_refused_with_what_differs(tmp_path):
    store, axes, options = (
        tmp_path / "a.zarr",
        {"a": [1, 1.2]},
        {"compute": "mle", "adaptive": False},
    )
    first = scan(store, henon_with(1), axes, **options).load()
    for changes, named in [
        ({"model": henon_with(1 + 1e-12)}, "rule"),
        ({"model": henon_with(1).with_params(b=0.2)}, r"b \(0.3 there, 0.2 now\)"),
        ({"model": henon_with(1).with_start(y=0)}, r"y \(0.1 there, 0.0 now\)"),
        ({"model": henon_with(1).with_domain("nonnegative")}, "domain"),
        ({"axes": {"a": [1, 1.3]}}, "values on the axes"),
        ({"axes": {"b": [1, 1.2]}}, "axes"),
        ({"steps": 10}, "steps"),
        ({"dtype": "float32"}, "dtype"),
        ({"compute": "regime"}, "compute"),
        ({"starts": 2}, "starts"),
    ]:
        with pytest.raises(jb.JaxbifError, match=f"another job.*{named}.*overwrite"):
            scan(store, **{"model": henon_with(1), "axes": axes, **options, **changes})
    # The same rule, made anew as by a second run of a script, resumes.
    xr.testing.assert_equal(scan(store, henon_with(1), axes, **options), first)

    (store / "notes.txt").write_text("mine")
    replaced = scan(store, axes=AXES, compute="stability", overwrite=True)
    assert "mle" not in replaced
    assert not (store / "mle").exists()
    assert (store / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("kind", ["folder", "file", "zarr"])
def test_what_is_not_an_atlas_is_never_replaced(tmp_path, kind):
    target = tmp_path / "thesis.zarr"
    if kind == "file":
        target.write_text("mine")
    elif kind == "folder":
        target.mkdir()
        (target / "chapter.tex").write_text("mine")
    else:
        zarr.create_group(target, attributes={"mine": 1})
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(jb.JaxbifError, match="not a jaxbif atlas"):
        scan(target, overwrite=True)
    with pytest.raises(jb.JaxbifError, match="not a jaxbif atlas"):
        jb.open_atlas(target)
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize("writes", [0, 5, 47, 110])
def test_a_full_disk_leaves_a_store_that_resumes(tmp_path, whole, computed, writes):
    store, room, put = tmp_path / "a.zarr", iter(range(writes)), Location.put

    def limited(*arguments, **options):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        put(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Location, "put", limited)
        with pytest.raises(jb.JaxbifError, match=r"disk is full.*resume"):
            scan(store)
    kept = len(list(store.glob("progress/done/c/*")))
    computed.clear()
    xr.testing.assert_equal(scan(store), whole)
    assert len(computed) == TILES - kept


def test_a_scan_computes_its_damaged_tiles_again(tmp_path, whole, computed):
    store = tmp_path / "a.zarr"
    scan(store)
    (store / "period/c/0/1").unlink()
    (store / "mle/c/2/2").write_bytes((store / "mle/c/2/2").read_bytes()[:-3])
    with pytest.warns(jb.JaxbifWarning, match="period/c/0/1.*mle/c/2/2"):
        xr.testing.assert_equal(scan(store), whole)
    assert len(computed) == TILES + 2


def test_a_scan_stops_when_its_store_is_overwritten(tmp_path, monkeypatch):
    store, other, write = tmp_path / "a.zarr", HENON.with_start(x=0.2), StoredAtlas.write
    once, is_replaced = threading.Lock(), threading.Event()

    def overwritten(self, index, results):
        if index == 5 and once.acquire(blocking=False):
            scan(store, other, overwrite=True)
            is_replaced.set()
        write(self, index, results)

    monkeypatch.setattr(StoredAtlas, "write", overwritten)
    with pytest.raises(jb.JaxbifError, match="overwritten by another job"):
        scan(store)
    # The stopped scan does not wait long for the thread in which the other one runs.
    assert is_replaced.wait(timeout=200)
    xr.testing.assert_equal(jb.open_atlas(store), jb.scan(other, AXES))


def test_a_netcdf_file_appears_whole_or_not_at_all(tmp_path, whole, monkeypatch):
    path = tmp_path / "a.nc"
    jb.save_atlas(whole, path)

    def half(self, content):
        with open(self, "wb") as file:
            file.write(content[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", half)
    with pytest.raises(jb.JaxbifError, match="No space"):
        jb.save_atlas(whole.isel(a=[0]), path)
    assert list(tmp_path.iterdir()) == [path]
    with jb.open_atlas(path) as opened:
        xr.testing.assert_identical(opened, whole)

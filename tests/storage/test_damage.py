import errno
import json
import pickle
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

import jaxbif as jb
from jaxbif.storage.files import find_damage
from jaxbif.storage.location import Location
from jaxbif.storage.streamed.manifest import read_manifest
from tests.storage.jobs import Job, files_in, flipped

JOB = Job()
DAMAGES = {
    "deleted": lambda content: None,
    "emptied": lambda content: b"",
    "cut by a byte": lambda content: content[:-1],
    "cut by five bytes": lambda content: content[:-5],
    "halved": lambda content: content[: len(content) // 2],
    "zeroed": lambda content: bytes(len(content)),
    "lengthened": lambda content: content + b"\0",
    "flipped": lambda content: flipped(content, len(content) // 2),
}


@pytest.fixture
def store(tmp_path):
    JOB.run(tmp_path / "a.zarr")
    return tmp_path / "a.zarr"


def harm(path, how):
    content = DAMAGES[how](path.read_bytes())
    path.unlink() if content is None else path.write_bytes(content)


@pytest.mark.parametrize("how", DAMAGES)
def test_a_damaged_tile_is_named_and_computed_again(store, how):
    before = files_in(store)
    harm(store / "mle/c/1/0", how)
    atlas = jb.open_atlas(store)
    named = r"mle/c/1/0 .* \(tile 2, a=1.75:2 b=10:20\)\. Run the same scan again"
    with pytest.raises(jb.JaxbifError, match=named):
        atlas.mle.load()
    xr.testing.assert_equal(atlas.mle[:3], JOB.dataset().mle[:3])
    with pytest.warns(jb.JaxbifWarning, match="mle/c/1/0.*computed again"):
        assert JOB.run(store) == [2]
    assert files_in(store) == before


@pytest.mark.parametrize("how", ["deleted", "cut by a byte", "flipped"])
def test_any_file_may_be_damaged(store, how):
    before = files_in(store)
    for key in [key for key, content in before.items() if content]:
        harm(store / key, how)
        found = " ".join(find_damage(Location(store), read_values=True))
        with warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always")
            try:
                atlas = jb.open_atlas(store).load()
            except jb.JaxbifError as error:
                told.append(error)
            else:
                assert "unfinished_cells" in atlas.attrs or atlas.equals(JOB.dataset()), key
            assert len(JOB.run(store)) <= 1
        # A tile without a mark is only unfinished.
        if not (how == "deleted" and key.startswith("progress/done/c/")):
            assert key in found
        # Without this file, a store looks as if its metadata were still being written.
        assert told or key == "progress/done/zarr.json", key
        assert files_in(store) == before, key


def test_no_bit_of_the_root_is_unguarded(store):
    root, rng = store / "zarr.json", np.random.default_rng(0)
    content = root.read_bytes()
    version = content.index(b'"jaxbif_format": 2') + len(b'"jaxbif_format": ')
    for position in set(rng.choice(len(content), 1500).tolist()) - {version, version - 1}:
        root.write_bytes(flipped(content, position, int(rng.integers(8))))
        assert json.loads(read_manifest(Location(store)).content) == json.loads(content)


def test_a_sound_chunk_of_another_tile_or_job_is_not_data(store, tmp_path):
    Job(steps=2).run(tmp_path / "b.zarr")
    other = files_in(tmp_path / "b.zarr")
    (store / "mle/c/0/0").write_bytes((store / "mle/c/0/1").read_bytes())
    for key in [each for each in other if "/c/1/1" in each or each == "progress/done/c/3"]:
        (store / key).write_bytes(other[key])
    for cell in [(0, 0), (4, 3)]:
        with pytest.raises(jb.JaxbifError, match="does not match its checksum"):
            jb.open_atlas(store).mle[cell].load()
    with pytest.warns(jb.JaxbifWarning, match="damaged"):
        assert JOB.run(store) == [0, 3]
    JOB.assert_is_in(store)


def test_a_sound_chunk_of_another_coordinate_is_not_data(store, tmp_path):
    Job(states=("y", "x")).run(tmp_path / "b.zarr", [])
    (store / "state/c/0").write_bytes((tmp_path / "b.zarr/state/c/0").read_bytes())
    with pytest.raises(jb.JaxbifError, match="state/c/0 is not what was written"):
        jb.open_atlas(store)
    with pytest.warns(jb.JaxbifWarning, match="state/c/0.*repaired"):
        assert JOB.run(store) == []
    JOB.assert_is_in(store)


def test_a_bad_sector_is_damage(store, monkeypatch):
    bad, read = (store / "mle/c/0/1").stat().st_ino, Path.read_bytes

    def failing(path):
        if path.stat().st_ino == bad and path.is_relative_to(store / "mle"):
            raise OSError(errno.EIO, "Input/output error")
        return read(path)

    monkeypatch.setattr(Path, "read_bytes", failing)
    with pytest.warns(jb.JaxbifWarning, match="mle/c/0/1"):
        assert JOB.run(store) == [1]
    JOB.assert_is_in(store)


def test_a_tile_without_its_mark_is_pending_whatever_files_it_has(store):
    (store / "progress/done/c/0").unlink()
    (store / "mle/c/0/0").write_bytes(b"torn")
    for stray in ("99", ".DS_Store", "1 (copy)"):
        (store / "progress/done/c" / stray).touch()
    with pytest.warns(jb.JaxbifWarning, match="6 cells are still pending"):
        atlas = jb.open_atlas(store).load()
    assert atlas.mle[:3, :2].isnull().all()
    assert (atlas.regime == 0).sum() == 6


def test_damage_on_any_file_system(anywhere):
    url = f"{anywhere}/a.zarr"
    JOB.run(url)
    Location(url).remove("period/c/0/1")
    Location(url).put("a/c/0", b"torn")
    with pytest.raises(jb.JaxbifError, match="a/c/0 is not what was written"):
        jb.open_atlas(url)
    assert find_damage(Location(url), read_values=False) == [
        "a/c/0 is not what was written",
        "period/c/0/1 is missing (tile 1, a[0:3] b[2:4])",
    ]
    with pytest.warns(jb.JaxbifWarning, match="damaged"):
        assert JOB.run(url) == [1]
    JOB.assert_is_in(url)


def test_a_failed_read_leaves_nothing_running(store):
    shutil.rmtree(store / "mle/c")
    script = """
import sys, zarr, jaxbif as jb
zarr.config.set({"async.concurrency": 1})
try:
    jb.open_atlas(sys.argv[1]).load()
except jb.JaxbifError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", script, store], capture_output=True, text=True)
    assert ("is missing" in done.stdout, done.stderr) == (True, "")


@pytest.mark.parametrize("name", ["a.zarr", "a.nc"])
def test_checked_variables_are_indexed_as_any_other(store, name):
    expected, points = JOB.dataset(), xr.DataArray([3, 0, 3], dims="point")
    jb.save_atlas(expected, store.parent / "a.nc")
    for choice in [
        {"a": 4, "b": -1},
        {"a": slice(None, None, -2), "b": [3, 0, 0]},
        {"a": points, "b": points - 1},
        {"a": slice(2, 2)},
        {"a": [], "state": 1},
        {"a": expected.a.values > 1.3},
    ]:
        with jb.open_atlas(store.parent / name) as atlas:
            xr.testing.assert_equal(atlas.isel(choice).load(), expected.isel(choice))
    with jb.open_atlas(store.parent / name) as atlas:
        xr.testing.assert_equal(atlas.chunk(a=2).compute(), expected)
        atlas.mle[0, 0] = 7
        assert atlas.mle[0, 0] == 7


def test_a_shard_checks_its_own_tiles(store):
    harm(store / "mle/c/1/1", "flipped")
    assert JOB.run(store, tiles=[0, 2]) == []


def test_plain_xarray_reads_it_and_checks_the_chunks(store):
    xr.testing.assert_equal(xr.open_zarr(store, consolidated=False).load(), JOB.dataset())
    harm(store / "mle/c/0/0", "flipped")
    with pytest.raises(ValueError, match="checksum"):
        xr.open_zarr(store, chunks=None).mle.load()


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at")
def test_what_a_user_adds_is_not_damage(store):
    zarr.open_group(store).attrs["note"] = "for the paper"
    zarr.create_array(store / "mine", data=np.arange(5.0), dimension_names=["a"])
    zarr.consolidate_metadata(store)
    assert find_damage(Location(store), read_values=True) == []
    assert JOB.run(store) == []
    atlas = pickle.loads(pickle.dumps(jb.open_atlas(store)))
    assert (atlas.note, atlas.mine.values.tolist()) == ("for the paper", [0, 1, 2, 3, 4])


def test_without_any_sound_root_it_can_only_be_replaced(store):
    for key in ("zarr.json", "progress/done/root.json"):
        harm(store / key, "halved")
    for attempt in (jb.open_atlas, JOB.run):
        with pytest.raises(jb.JaxbifError, match=r"damaged: zarr\.json.*overwrite"):
            attempt(store)
    JOB.run(store, overwrite=True)
    JOB.assert_is_in(store)


def test_info_verifies(jaxbif, store):
    code, out, _ = jaxbif("info a.zarr --verify")
    assert code == 0
    assert re.search("complete\nverified +every finished tile matches", out)
    harm(store / "mle/c/1/0", "flipped")
    assert re.search("verified +no", jaxbif("info a.zarr")[1])
    harm(store / "regime/c/0/1", "deleted")
    for option, keys in [("", ["regime/c/0/1"]), ("--verify", ["regime/c/0/1", "mle/c/1/0"])]:
        code, out, err = jaxbif(f"info a.zarr {option}")
        assert (code, re.findall(r"(\S+) .*\(tile", out.replace("damaged ", ""))) == (1, keys)
        assert "complete" not in out
        assert err == "Error: a.zarr is damaged. Run the same scan again to repair it.\n"
    code, _, err = jaxbif("plot a.zarr -v mle")
    assert code == 1
    assert re.fullmatch("Error: .* is damaged: mle/c/1/0 .*\n", err)
    harm(store / "b/c/0", "deleted")
    assert "b/c/0 is missing" in jaxbif("info a.zarr --verify")[1]


def test_a_damaged_netcdf_file_is_named(jaxbif, tmp_path):
    path = tmp_path / "a.nc"
    jb.save_atlas(JOB.dataset(), path)
    assert jaxbif("info a.nc --verify")[0] == 0
    with h5py.File(path) as file:
        chunk = file["mle"].id.get_chunk_info(0)
    content = path.read_bytes()
    path.write_bytes(flipped(content, chunk.byte_offset + chunk.size // 2))
    with jb.open_atlas(path) as atlas:
        xr.testing.assert_equal(atlas.regime, JOB.dataset().regime)
        with pytest.raises(jb.JaxbifError, match=r"a\.nc is damaged: its variable mle"):
            atlas.load()
    code, out, _ = jaxbif("info a.nc --verify")
    assert code == 1
    assert "the variable mle cannot be read" in out
    path.write_bytes(content[:-100])
    with pytest.raises(jb.JaxbifError, match="damaged or cut short"):
        jb.open_atlas(path)

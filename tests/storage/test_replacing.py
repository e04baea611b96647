"""Files that cannot be replaced and names that cannot be used, as on Windows."""

import errno
import os
import re
import types
from pathlib import Path

import psutil
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

import jaxbif as jb
from jaxbif.reporting.outputs import file_stem, write_all
from jaxbif.storage import drafts
from tests.storage.jobs import Job, files_in

JOB, OTHER = Job(), Job(steps=2)


@pytest.fixture
def held(monkeypatch):
    """The names of the files that another program has open. They cannot be moved or removed."""
    names = set()

    def refusing(usual):
        def call(*paths, **options):
            if any(Path(each).name in names and os.path.exists(each) for each in paths):
                raise PermissionError(errno.EACCES, "Access is denied")
            return usual(*paths, **options)

        return call

    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))
    monkeypatch.setattr(drafts, "_PAUSES", (0,))
    return names


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(drafts, "sys", types.SimpleNamespace(platform="win32"))


def kept_in(message):
    return [Path(each) for each in re.findall(r"kept in (\S+)\.(?:\s|$)", str(message))]


@pytest.mark.parametrize("suffix", [".nc", ".csv", ".mat"])
def test_an_atlas_is_kept_beside_a_file_that_is_open(tmp_path, held, suffix):
    path, taken, kept = (tmp_path / f"{stem}{suffix}" for stem in ("a", "a-2", "a-3"))
    path.write_text("old")
    taken.write_text("unrelated")
    held.add(path.name)
    with pytest.raises(jb.JaxbifError, match="Access is denied") as caught:
        jb.save_atlas(JOB.dataset(), path)
    assert kept_in(caught.value) == [kept]
    assert set(tmp_path.iterdir()) == {path, taken, kept}
    assert (path.read_text(), taken.read_text()) == ("old", "unrelated")
    held.clear()
    jb.save_atlas(JOB.dataset(), path)
    # A MAT-file's header has the time.
    start = 128 if suffix == ".mat" else 0
    assert kept.read_bytes()[start:] == path.read_bytes()[start:]


def test_a_draft_that_cannot_be_renamed_at_all_is_named(tmp_path, held, monkeypatch):
    monkeypatch.setattr(drafts, "draft_in", lambda folder: folder / "draft")
    held.add("draft")
    with pytest.raises(jb.JaxbifError) as caught:
        jb.save_atlas(JOB.dataset(), tmp_path / "a.nc")
    xr.testing.assert_identical(jb.open_atlas(*kept_in(caught.value)), JOB.dataset())


def test_an_atlas_is_kept_beside_an_object_that_may_not_be_replaced(monkeypatch):
    monkeypatch.setattr(MemoryFileSystem, "store", {})
    jb.save_atlas(OTHER.dataset(), "memory://b/a.nc")
    pipe = MemoryFileSystem.pipe_file
    monkeypatch.setattr(MemoryFileSystem, "pipe_file", lambda *x: pipe(*x, mode="create"))
    with pytest.raises(jb.JaxbifError, match=r"kept in memory://b/a-2\.nc"):
        jb.save_atlas(JOB.dataset(), "memory://b/a.nc")
    with jb.open_atlas("memory://b/a-2.nc") as atlas:
        xr.testing.assert_identical(atlas.load(), JOB.dataset())


@pytest.mark.parametrize("output", ["a.nc", "a.csv"])
def test_a_command_writes_all_its_files_though_some_are_opened_meanwhile(
    jaxbif, held, monkeypatch, output
):
    def scan(*_, **__):
        held.update([output, "a.png"])
        return JOB.dataset()

    monkeypatch.setattr(jb, "scan", scan, raising=False)
    monkeypatch.setattr("jaxbif.cli.scan.draw_atlas", lambda x, _: jb.plot.atlas(x, ["mle"]))
    for name in (output, "a.png"):
        Path(name).write_text("old")
    code, out, err = jaxbif(f"scan henon a=1,2 -o {output} --plot a.png --overwrite")
    assert (code, "Wrote" in out) == (1, False)
    table, picture = kept_in(err)
    assert table.stat().st_size > 100
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert Path(output).read_text() == Path("a.png").read_text() == "old"


@pytest.mark.parametrize(
    "line",
    [
        "scan henon a=1,2 --overwrite -o a.nc",
        "scan henon a=1,2 --overwrite -o a.mat",
        "orbit henon --plot a.pdf",
        "report henon -o a.html",
        "bench -o a.json",
    ],
)
def test_a_file_that_is_open_already_is_refused_before_the_work(jaxbif, held, line):
    Path(name := line.split()[-1]).write_text("old")
    held.add(name)
    code, out, err = jaxbif(line)
    assert (code, out) == (1, "")
    assert f"Cannot replace {name}. Close it" in err
    assert files_in(Path()) == {name: b"old"}


def test_one_open_file_does_not_hold_up_the_rest_of_a_report(tmp_path, held):
    names = ["a.csv", "b.csv", "page.html"]
    write_all({tmp_path / name: b"old" for name in names})
    held.add("a.csv")
    with pytest.raises(jb.JaxbifError, match="other files are in place") as caught:
        write_all({tmp_path / name: b"new" for name in names})
    assert kept_in(caught.value) == [tmp_path / "a-2.csv"]
    expected = {"a.csv": b"old", "a-2.csv": b"new", "b.csv": b"new", "page.html": b"new"}
    assert files_in(tmp_path) == expected


def test_a_store_with_an_open_file_is_refused_before_any_tile(tmp_path, held):
    JOB.run(tmp_path / "a.zarr")
    held.add("zarr.json")
    with pytest.raises(jb.JaxbifError, match="close any program"):
        OTHER.open(tmp_path / "a.zarr", overwrite=True)
    held.clear()
    OTHER.run(tmp_path / "a.zarr", overwrite=True)
    OTHER.assert_is_in(tmp_path / "a.zarr")


def test_a_file_that_is_held_for_a_moment_is_waited_for(tmp_path, held, monkeypatch):
    store = JOB.open(tmp_path / "a.zarr")
    store.write(0, JOB.results(store, 0))
    held.add("0")
    monkeypatch.setattr(drafts, "time", types.SimpleNamespace(sleep=lambda _: held.clear()))
    store.write(0, JOB.results(store, 0))
    assert not held
    assert JOB.run(tmp_path / "a.zarr") == [1, 2, 3]


def test_an_open_atlas_holds_no_file(tmp_path):
    JOB.run(tmp_path / "a.zarr")
    jb.save_atlas(JOB.dataset(), tmp_path / "a.nc")
    store, file = (jb.open_atlas(tmp_path / name) for name in ("a.zarr", "a.nc"))
    xr.testing.assert_equal(store, file)
    assert not [x for x in psutil.Process().open_files() if str(tmp_path) in x.path]
    jb.save_atlas(OTHER.dataset(), tmp_path / "a.nc")
    xr.testing.assert_identical(file, JOB.dataset())


@pytest.mark.parametrize("name", ["aux", "Con", "NUL", "prn", "com1", "LPT9"])
def test_a_device_name_is_refused_only_on_windows_and_costs_no_atlas(tmp_path, request, name):
    job = Job(axes=(name, "auxin"))
    job.run(tmp_path / "a.zarr")
    request.getfixturevalue("windows")
    for attempt in (
        lambda: job.run(tmp_path / "a.zarr", overwrite=True),
        lambda: JOB.run(tmp_path / f"{name}.zarr"),
        lambda: jb.save_atlas(JOB.dataset(), tmp_path / f"{name}.old.csv"),
    ):
        with pytest.raises(jb.JaxbifError, match=f"Windows keeps the name '{name}"):
            attempt()
    job.assert_is_in(tmp_path / "a.zarr")
    assert file_stem(name) == f"{name}-2"


def test_an_axis_with_a_device_name_is_refused_before_the_survey(tmp_path, windows, monkeypatch):
    monkeypatch.delattr("jaxbif.engine.job.Job.surveyed")
    model = jb.Model(lambda x, *, aux=0.5: aux * x, start=1.0)
    with pytest.raises(jb.JaxbifError, match="rename it, or use netCDF"):
        jb.scan(model, {"aux": [0.1, 0.2]}, compute="stability", store=tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())

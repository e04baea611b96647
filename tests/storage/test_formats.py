"""The atlases in tests/formats were each written once, by a release. Never write them again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxbif as jb
from jaxbif.storage.layout import StoredVariable
from jaxbif.storage.location import Location
from jaxbif.storage.provenance import FORMAT
from jaxbif.storage.store import StoredAtlas
from jaxbif.storage.tiling import Tiling
from tests.helpers import names
from tests.storage.jobs import Job, files_in

RELEASED = Path(__file__).parent.parent / "formats"
MIXED = r"another release, jaxbif 0\.1\.0"


@pytest.fixture
def copy(tmp_path):
    return lambda name: shutil.copytree(RELEASED / name, tmp_path / name)


@pytest.mark.parametrize("kind", ["zarr", "nc"])
@pytest.mark.parametrize("version", [1, 2])
def test_a_released_atlas_opens_whole(jaxbif, version, kind):
    path = RELEASED / f"version-{version}.{kind}"
    with jb.open_atlas(path) as atlas:
        atlas.load()
    assert atlas.attrs["jaxbif_format"] == version
    assert len(atlas.data_vars) == 25
    assert atlas.c.values.tolist() == [0.5, 2, 3.3, 8]
    here = atlas.sel(r=0.3)
    assert names(here.regime) == ["fixed_point", "fixed_point", "quasiperiodic", "chaotic"]
    assert names(here.stability.sel(equilibrium="coexistence")) == [
        "absent",
        "sink",
        "source",
        "source",
    ]
    assert here.extinct.sel(state="y").values.tolist() == [True, False, False, False]
    np.testing.assert_allclose(
        here.fixed_point.sel(equilibrium="coexistence", c=2), [0.5, 0.3 * np.log(2)]
    )
    np.testing.assert_allclose(here.lyapunov_spectrum[0], [np.log(0.7), -0.5])
    assert all(each.notnull().any() for each in atlas.values())
    assert jb.model_of(atlas).name == "gompertz"
    code, out, _ = jaxbif(f"info {path} --verify")
    assert (code, "no checksums" in out) == (0, version == 1)


@pytest.mark.parametrize("kind", ["zarr", "nc"])
def test_an_atlas_of_format_3_keeps_its_ties_tables_and_events(kind):
    with jb.open_atlas(RELEASED / f"version-3.{kind}") as atlas:
        atlas.load()
    assert atlas.jaxbif_format == FORMAT
    assert jb.model_of(atlas).ties == {"b": "q*a"}
    a, b = atlas["a"].values, atlas["a"].values * atlas["q"].values
    assert a.tolist() == [0.2, 0.3, 2]
    plus = atlas.fixed_point.sel(equilibrium="plus", state="x")
    np.testing.assert_allclose(plus, (b - 1 + np.sqrt((1 - b) ** 2 + 4 * a)) / (2 * a))
    assert names(atlas.regime) == ["fixed_point", "fixed_point", "diverged"]
    assert atlas.first_escape.notnull().values.tolist() == [False, False, True]
    again = jb.rescan(atlas)
    xr.testing.assert_allclose(again[list(atlas.data_vars)], atlas, atol=1e-9)
    assert again.jaxbif_format == FORMAT


@pytest.mark.parametrize("kind", ["zarr", "nc"])
def test_an_unfinished_atlas_of_format_1_opens(kind):
    with pytest.warns(jb.JaxbifWarning, match="4 cells are still pending"):
        atlas = jb.open_atlas(RELEASED / f"version-1-henon-unfinished.{kind}")
    with atlas:
        assert atlas.period.sel(b=0.3).values.tolist() == [1, 1, 0, 0, 4, 0]
        assert names(atlas.regime.sel(a=0.5)) == ["pending", "pending"]


def test_format_1_resumes_and_stays_format_1(copy):
    store = copy("version-1-henon-unfinished.zarr")
    before, whole = files_in(store), jb.open_atlas(RELEASED / "version-1-henon.zarr")
    with pytest.warns(jb.JaxbifWarning, match=MIXED):
        atlas = jb.scan(jb.models.henon, {"a": whole.a.values, "b": whole.b.values}, store=store)
    assert files_in(store).items() > before.items()
    xr.testing.assert_allclose(atlas, whole, atol=1e-9)
    assert atlas.jaxbif_format == 1
    assert [each["jaxbif"] for each in json.loads(atlas.releases)] == ["0.1.0", jb.__version__]


def test_format_1_resumes_with_its_own_model_file_only(copy):
    store = copy("version-1-file-unfinished.zarr")
    with pytest.warns(jb.JaxbifWarning, match="unfinished"):
        begun = jb.open_atlas(store)
    other = jb.parse_model(begun.model_source.replace("(1 - x)", "(2 - x)"))
    with pytest.raises(jb.JaxbifError, match=r"another job.*rule"):
        jb.rescan(begun, model=other, store=store)
    with pytest.warns(jb.JaxbifWarning, match=MIXED):
        atlas = jb.rescan(begun, store=store)
    # The Ricker map's fixed point has the multiplier 1 - r.
    np.testing.assert_allclose(atlas.mle, np.log(np.abs(1 - atlas.r)))


def cubic(x, *, r=1.5):
    return r * x - x**3


def test_basins_of_format_1_resume(copy):
    store, axes = copy("version-1-basins-unfinished.zarr"), {"x": [-1, -0.5, -0.25, 0.25, 0.5, 1]}
    with pytest.warns(jb.JaxbifWarning, match=MIXED):
        atlas = jb.basins(jb.Model(cubic, start=0.5), axes, store=store)
    reached = atlas.attractor_state.sel(attractor=atlas.basin, state="x")
    np.testing.assert_allclose(reached, np.sign(axes["x"]) * np.sqrt(0.5))
    assert atlas.basin_fraction.values.tolist() == [0.5, 0.5]


def resume(store, whole):
    """With the results in `whole`. Returns the tiles that were written."""
    layout = {
        name: StoredVariable(
            v.dims, v.shape, v.dtype, v.attrs, v.values if name in whole.coords else None
        )
        for name, v in whole.variables.items()
    }
    sink = StoredAtlas.open_for(layout, Location(store), whole.attrs, Tiling((6, 2), (6, 2)), False)
    left = sink.left_to_do(np.arange(len(sink.tiling))).tolist()
    for tile in left:
        sink.write(tile, {name: each.values[sink.tiling[tile]] for name, each in whole.items()})
    return left


def test_a_store_keeps_to_its_own_variables(copy):
    store = copy("version-1-henon-unfinished.zarr")
    whole = jb.open_atlas(RELEASED / "version-1-henon.zarr").load()
    with pytest.raises(jb.JaxbifError, match=r"variables \(period there"):
        resume(store, whole.drop_vars("period"))
    more = whole.assign(added=whole.period.expand_dims(extra=[1, 2], axis=-1))
    with pytest.warns(jb.JaxbifWarning, match=MIXED):
        assert resume(store, more) == [1]
    xr.testing.assert_equal(xr.open_zarr(store, consolidated=False), whole)


@pytest.mark.parametrize("cut", [None, 1, 5, 40])
def test_format_1_shows_missing_and_cut_chunks(copy, cut):
    store = copy("version-1-henon.zarr")
    whole, chunk = jb.open_atlas(store).load(), store / "mle/c/2/0"
    chunk.write_bytes(chunk.read_bytes()[:-cut]) if cut else chunk.unlink()
    with pytest.raises(jb.JaxbifError, match=r"mle/c/2/0 .*tile 2"):
        jb.open_atlas(store).load()
    with pytest.warns(jb.JaxbifWarning, match=f"damaged|{MIXED}"):
        assert resume(store, whole) == [2]
    xr.testing.assert_equal(jb.open_atlas(store), whole)


def test_format_1_shows_an_axis_that_is_another_axis(copy):
    store = copy("version-1-henon.zarr")
    shutil.copy(RELEASED / "version-1.zarr/r/c/0", store / "b/c/0")
    with pytest.raises(jb.JaxbifError, match="b/c/0 is not what was written"):
        jb.open_atlas(store)


def test_format_1_is_overwritten_by_the_present_format(copy):
    store = copy("version-1.zarr")
    Job().run(store, overwrite=True)
    Job().assert_is_in(store)
    xr.testing.assert_equal(xr.open_zarr(store, consolidated=False), Job().dataset())


def test_a_newer_format_is_refused(tmp_path, copy):
    jb.save_atlas(Job().dataset().assign_attrs(jaxbif_format=FORMAT + 1), tmp_path / "a.nc")
    store = copy(f"version-{FORMAT}.zarr")
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["jaxbif_format"] += 1
    (store / "zarr.json").write_text(json.dumps(root))
    for attempt in (
        lambda: jb.open_atlas(tmp_path / "a.nc"),
        lambda: jb.open_atlas(store),
        lambda: Job().run(store, overwrite=True),
    ):
        with pytest.raises(jb.JaxbifError, match=f"version {FORMAT + 1}.*Upgrade"):
            attempt()

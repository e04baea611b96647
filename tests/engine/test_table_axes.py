"""Axes that are tables, and the seed as an axis."""

import json
import shutil

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxbif as jb
from jaxbif.errors import DamagedAtlasError

LAYOUTS = ["cpu", "cuda", "accelerator"]
FEW_STEPS = {"adaptive": False, "transient": 3, "steps": 5}
HENON = jb.models.henon
DRIFT = jb.Model(lambda x, *, r=0.5, xi: r * x + xi, start=0.0, noise={"xi": "normal"})


def sample(model, count, spread=0.5):
    random = np.random.default_rng(1)
    return {k: x * random.uniform(1 - spread, 1 + spread, count) for k, x in model.params.items()}


def same(atlas, other):
    xr.testing.assert_equal(atlas.drop_attrs(), other.drop_attrs())


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_table_beside_an_axis_matches_a_plain_loop(layout):
    random = np.random.default_rng(0)
    table = {name: random.uniform(0, 0.4, 37) for name in ("a", "x", "y")}
    b = np.array([0.3, -0.1, 0.2])
    options = {"compute": "statistics", "tuning": {"layout": layout}, "tile": 40, **FEW_STEPS}
    atlas = jb.scan(HENON, {"b": b, "draw": table}, **options)
    x, y, visited = table["x"], table["y"], []
    for _ in range(8):
        x, y = 1 - table["a"] * x**2 + y + 0 * b[:, None], b[:, None] * x
        visited.append(x)
    np.testing.assert_allclose(atlas["mean"].sel(state="x"), np.mean(visited[3:], axis=0), 1e-13)
    assert atlas["a"].dims == ("draw",)
    assert {name: atlas.coords[name].values.tolist() for name in table} == {
        name: values.tolist() for name, values in table.items()
    }
    assert json.loads(atlas.attrs["parameters"]) == json.loads(atlas.attrs["start"]) == {}


def test_the_rows_of_a_table_get_the_results_of_the_grid_that_they_list():
    axes = {"a": np.linspace(0.1, 1.5, 9), "b": np.linspace(-0.3, 0.3, 5)}
    grid = jb.scan(HENON, axes).stack(draw=("a", "b")).transpose("draw", ...)
    atlas = jb.scan(HENON, {"draw": {name: grid[name].values for name in axes}})
    for name in grid.data_vars:
        np.testing.assert_array_equal(atlas[name], grid[name])


def test_rows_that_are_computed_in_another_order_come_back_in_their_own(tmp_path):
    # In memory, similar rows are computed together. A store takes them as they come.
    axes = {"x": [0.0, 0.1, 0.2], "draw": {**sample(HENON, 50), "y": np.zeros(50)}}
    same(jb.scan(HENON, axes, tile=16), jb.scan(HENON, axes, store=tmp_path / "a.zarr"))


@pytest.mark.parametrize("rows", [1, 40, 6000])
def test_searched_fixed_points_of_nine_parameters_are_the_closed_forms(rows):
    model, axes = jb.models.fear_refuge, {"draw": sample(jb.models.fear_refuge, rows)}
    known = jb.scan(model, axes, compute="stability")
    known = known.isel(equilibrium=(known.stability >= 3).any("draw").values)
    found = jb.scan(model.with_equilibria(None), axes, compute="stability")
    exists = known.stability.values >= 3
    np.testing.assert_array_equal(found.stability.values >= 3, exists)
    np.testing.assert_array_equal(found.stability.values[exists], known.stability.values[exists])
    np.testing.assert_allclose(found.fixed_point, known.fixed_point, rtol=1e-9)


@pytest.mark.parametrize("layout", ["cpu", "cuda"])
def test_two_fixed_points_keep_their_slots_between_clusters_of_rows(layout):
    a, b = np.random.default_rng(0).uniform(0.2, 1.4, 5000), np.tile([-0.3, 0.3], 2500)
    options = {"compute": "stability", "tuning": {"layout": layout}}
    atlas = jb.scan(HENON.with_equilibria(None), {"draw": {"a": a, "b": b}}, **options)
    roots = (b - 1 + np.array([[-1], [1]]) * np.sqrt((1 - b) ** 2 + 4 * a)) / (2 * a)
    np.testing.assert_allclose(atlas.fixed_point.sel(state="x").T, roots, rtol=1e-10)


def test_a_sweep_follows_a_path_that_turns_back():
    wells = jb.Model(lambda x, *, p=0.0, k=0.5: x + k * (p + x - x**3), start=-1.0)
    path = {"p": [0, 0.3, 0.5, 0.3, 0], "k": [0.3, 0.3, 0.4, 0.3, 0.2]}
    atlas = jb.scan(wells, {"path": path}, compute="statistics", sweep="up")
    assert np.sign(atlas["mean"].values.ravel()).tolist() == [-1, -1, 1, 1, 1]


def test_rows_are_labelled_by_a_frames_index_or_by_a_column_of_the_tables_name():
    frame = pd.DataFrame({"a": [0.1, 0.2, 0.3], "b": [0.1, 0.0, 0.2]}, index=[7, 2, 40])
    labels = [
        jb.scan(HENON, axes, compute="stability")[name].values.tolist()
        for name, axes in [
            ("draw", {"draw": frame}),
            ("draw", {"draw": frame.set_axis(list("uvw"))}),
            ("t", {"t": {**frame, "t": [0.5, 1.5, 2.5]}}),
            ("a", {"a": frame}),
        ]
    ]
    assert labels == [[7, 2, 40], [0, 1, 2], [0.5, 1.5, 2.5], [0.1, 0.2, 0.3]]


def test_the_atlas_keeps_its_own_copy_of_the_table():
    table = sample(HENON, 3)
    atlas, before = jb.scan(HENON, {"draw": table}, compute="stability"), table["a"].copy()
    table["a"][:] = 0
    np.testing.assert_array_equal(atlas["a"], before)


def test_a_rule_is_checked_only_at_the_rows_of_a_table():
    # It has the period 4 where p + q = 1, and not at the other corners of their ranges.
    def forced(x, *, n, p=0.25, q=0.75):
        return x / 2 + jnp.cos(np.pi / 2 * (p + q) * n)

    model = jb.Model(forced, start=0.0, time="n", forcing_period=4)
    table = {"p": np.arange(33) / 32, "q": 1 - np.arange(33) / 32}
    atlas = jb.scan(model, {"draw": table}, compute="mle", **FEW_STEPS)
    np.testing.assert_allclose(atlas.mle, np.log(0.5))
    with pytest.raises(jb.InvalidValueError, match="does not repeat"):
        jb.scan(model, table, compute="mle", **FEW_STEPS)


def test_a_table_may_have_a_hundred_columns():
    start = np.random.default_rng(0).uniform(size=(100, 30))
    model = jb.Model(lambda u: u / 2, start=np.ones(100))
    table = dict(zip(model.state_names, start, strict=True))
    atlas = jb.scan(model, {"draw": table}, compute="statistics", **FEW_STEPS)
    np.testing.assert_allclose(atlas["maximum"], start.T / 16)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({"draw": {}}, "needs a column"),
        ({"draw": {"a": [1, 2], "b": [1]}}, "a has 2, b has 1"),
        ({"draw": {"a": [1], "bb": [1]}}, "'bb'"),
        ({"draw": {"a": [1, np.nan]}}, "column 'a' of the table 'draw'.*nan at position 1"),
        ({"draw": {"a": ["x"]}}, "column 'a' of the table 'draw' must be a list"),
        ({"draw": {"a": [1]}, "a": [1]}, "'a' is set by two axes"),
        ({"b": {"a": [1]}}, "no such column"),
        ({"mle": {"a": [1]}}, "named 'mle'"),
        ({"a/b": {"a": [1]}}, "Name a table"),
        ({"draw": pd.DataFrame([[1, 2]], columns=["a", "a"])}, "twice"),
        (pd.DataFrame({"a": [1.0]}), "Give a table a name"),
        ({"draw": np.ones((5, 2))}, "a name for each column"),
        ({"seed": [1, 2]}, "has no noise"),
    ],
)
def test_a_bad_table_is_refused(axes, message):
    with pytest.raises(jb.JaxbifError, match=message):
        jb.scan(HENON, axes)


def test_a_table_is_stored_resumed_and_rescanned(tmp_path):
    axes, path = {"draw": sample(HENON, 30), "x": [0.0, 0.1]}, tmp_path / "atlas.zarr"
    whole = jb.scan(HENON, axes)
    assert jb.scan(HENON, axes, store=path, tile=8, shard=(0, 2)).attrs["unfinished_cells"]
    stored = jb.scan(HENON, axes, store=path)
    jb.save_atlas(stored, tmp_path / "atlas.nc")
    for each in (stored, jb.open_atlas(tmp_path / "atlas.nc"), jb.rescan(stored)):
        same(each, whole)
    same(jb.rescan(stored.isel(draw=[9, 4])), whole.isel(draw=[9, 4]))
    same(jb.rescan(stored, only_unresolved=True)[["mle"]], whole[["mle"]])
    assert {"a", "b"} <= set(xr.open_zarr(path).coords)

    with pytest.raises(jb.InvalidValueError, match="the values in the tables"):
        jb.scan(HENON, {**axes, "draw": sample(HENON, 30, spread=0.4)}, store=path)
    shutil.copy(path / "a/c/0", path / "b/c/0")
    with pytest.raises(DamagedAtlasError, match="is not what was written"):
        jb.open_atlas(path)
    with pytest.warns(jb.JaxbifWarning, match="repaired"):
        same(jb.scan(HENON, axes, store=path), whole)


def test_a_sample_is_drawn_as_dots_and_a_path_as_a_line():
    atlas = jb.scan(HENON, {"draw": sample(HENON, 30, spread=0.1)})
    ax = jb.plot.panel(atlas, "mle", against=("b", "a"), window={"a": (0, 1.4)})
    shown = atlas.isel(draw=atlas["a"].values <= 1.4)
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), np.c_[shown["b"], shown["a"]])
    np.testing.assert_allclose(ax.collections[0].get_array().filled(np.nan), shown.mle)
    assert {(ax.get_xlabel(), ax.get_ylabel()) for ax in jb.plot.atlas(atlas)} == {("$a$", "$b$")}

    along = np.linspace(1, 0.1, 20)
    atlas = jb.scan(HENON, {"path": {"b": np.sin(3 * along) / 4, "a": along}})
    ax = jb.plot.panel(atlas, "mle")
    np.testing.assert_array_equal(ax.lines[-1].get_xydata()[::-1], np.c_[along, atlas.mle])
    with pytest.raises(jb.InvalidValueError, match="column of path"):
        jb.plot.panel(atlas, against="c")


@pytest.mark.parametrize(
    ("layout", "dtype"), [("cpu", "float32"), ("cuda", "float64"), ("accelerator", "float64")]
)
def test_each_seed_gets_the_draws_of_one_orbit_with_that_seed(layout, dtype, x64):
    seeds, rates = [0, 7, 2**24 + 1, 2**32 - 1], [0.1, 0.9]
    options = {"tuning": {"layout": layout}, "dtype": dtype, "samples": 5, **FEW_STEPS}
    atlas = jb.scan(
        DRIFT, {"r": rates, "seed": seeds}, compute=["statistics", "samples"], **options
    )
    assert atlas.seed.values.tolist() == seeds
    assert "seed" not in atlas.attrs
    for r, seed in np.ndindex(len(rates), len(seeds)):
        orbit = jb.orbit(DRIFT.with_params(r=rates[r]), 5, 3, seed=seeds[seed]).value
        close = {"atol": 100 * np.finfo(dtype).eps}
        np.testing.assert_allclose(atlas.samples[r, seed], orbit, **close)
        np.testing.assert_allclose(atlas["mean"][r, seed], orbit.mean(axis=0), **close)


def test_seeds_give_the_regimes_of_single_scans_and_are_stored_and_rescanned(tmp_path):
    model = jb.Model(
        lambda x, *, r=3.5, xi: r * x * (1 - x) + 0.01 * xi, start=0.4, noise={"xi": "normal"}
    )
    rates, options = {"r": [2.5, 3.6, 3.9]}, {"compute": "regime", "steps": 200, "transient": 0}
    atlas = jb.scan(model, {**rates, "seed": range(3)}, store=tmp_path / "a.zarr", **options)
    single = jb.scan(model, rates, seed=2, **options)
    same(atlas.sel(seed=2, drop=True), single)
    same(jb.rescan(atlas, model=model), atlas)
    same(jb.rescan(single, {"seed": range(3)}, model=model), atlas)
    table = jb.scan(model, {"draw": {**rates, "seed": [1, 2, 0]}}, **options)
    np.testing.assert_array_equal(table.mle, atlas.mle.values[[0, 1, 2], [1, 2, 0]])


def test_a_parameter_named_seed_is_still_a_parameter():
    model = jb.Model(lambda x, *, seed=1.0, xi: seed + 0 * xi, start=0.0, noise={"xi": "normal"})
    atlas = jb.scan(model, {"seed": [0.5, 2.5]}, compute="statistics", seed=3, **FEW_STEPS)
    assert atlas["mean"].values.ravel().tolist() == [0.5, 2.5]
    assert jb.rescan(atlas, {"seed": [1.5]}, model=model).attrs["seed"] == 3


@pytest.mark.parametrize(
    ("seeds", "seed", "message"),
    [([0.5], 0, "whole"), ([-1], 0, "whole"), ([2**32], 0, "whole"), ([1], 4, "both an axis")],
)
def test_bad_seeds_are_refused(seeds, seed, message):
    with pytest.raises(jb.InvalidValueError, match=message):
        jb.scan(DRIFT, {"seed": seeds}, seed=seed)

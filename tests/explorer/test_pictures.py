"""What the explorer computes, reads and exports, without a page."""

import gc
import json
import shlex
import threading
import weakref

import numpy as np
import pytest
from matplotlib import colormaps

import jaxbif as jb
from jaxbif.backends.backend import Stop, Stopped
from jaxbif.cli import group
from jaxbif.explorer import cells, examples, exports, layers, model_files
from jaxbif.explorer.layers import LAYERS
from jaxbif.explorer.pictures import pictures
from jaxbif.explorer.subject import ExplorerRequest, Subject
from jaxbif.explorer.views import View, read_limits
from jaxbif.explorer.workers import Worker
from jaxbif.models.catalog import CATALOG
from jaxbif.storage.location import Location

REGIME = LAYERS["Regime"]
WINDOW = {"a": (0.2, 1.4), "b": (-0.3, 0.3)}


def opened(source, window=None, pixels=(30, 20), model=None, **values):
    request = ExplorerRequest.read(source, window, model)
    return request.subject, View(request.view.window, {**request.view.values, **values}, pixels)


def last(subject, view, layer=REGIME):
    return list(pictures(subject, view, layer, Stop()))[-1]


def command_for(picture, layer=REGIME):
    return exports.as_command(exports.Export(picture, layer))


@pytest.fixture(scope="module")
def atlas():
    """With a descending axis, an uneven one and a third."""
    axes = {"a": np.linspace(1.4, 0.2, 40), "b": np.geomspace(0.01, 0.3, 30), "x": [0.1, 0.9]}
    return jb.scan(jb.models.henon, axes, compute="regime")


def test_pictures_get_finer_and_end_as_the_scan():
    found = list(pictures(*opened(jb.models.henon, WINDOW, (150, 100)), REGIME, Stop()))
    assert [each.is_final for each in found] == [False] * (len(found) - 1) + [True]
    assert found[0].dataset.regime.size < 2600
    axes = {"a": np.linspace(0.2, 1.4, 150), "b": np.linspace(-0.3, 0.3, 100)}
    assert found[-1].dataset.identical(jb.scan(jb.models.henon, axes, compute="regime"))


def test_a_stop_ends_a_scan_that_would_take_hours():
    subject = Subject.read(jb.models.henon, None, {"steps": 200_000_000})
    stop = Stop()
    threading.Timer(0.2, stop.set).start()
    with pytest.raises(Stopped):
        next(pictures(subject, subject.first_view({"a": (1.39, 1.4)}), REGIME, stop))


def test_a_worker_drops_replaced_tasks_and_outlives_failures():
    done, failures, began, ended = [], [], threading.Event(), threading.Event()
    worker = Worker(lambda _, message: (failures.append(message), ended.set()))
    worker.submit(lambda stop: (began.set(), stop.wait(), done.append("stopped")))
    began.wait()
    worker.submit(lambda _: done.append("replaced"), delay=3600)
    worker.submit(lambda _: 1 / 0)
    ended.wait()
    worker.submit(lambda _: done.append("last"))
    worker.join(60)
    assert done == ["stopped", "last"]
    assert "ZeroDivisionError" in failures[0]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_cells_stay_distinct_at_the_limit_of_the_precision(dtype):
    view = View({"a": read_limits("a", 1.3, 1.3 + 100 * np.finfo(dtype).eps), "b": (0, 1)}, {})
    assert view.exhausted_axes(dtype) == ["a"]
    values = view.grid(view.shapes(dtype)[-1])["a"].astype(dtype)
    assert 99 <= len(values) == len(np.unique(values))


def test_a_stored_plane_is_read_and_not_computed(atlas):
    picture = last(*opened(atlas, pixels=(600, 600), x=0.9))
    assert picture.is_stored
    np.testing.assert_array_equal(picture.dataset.mle, atlas.mle.sel(x=0.9).sortby("a"))
    assert json.loads(picture.dataset.start)["x"] == 0.9
    np.testing.assert_array_equal(jb.rescan(picture.dataset).regime, picture.dataset.regime)
    assert picture.cell_at(1.0, 0.1).mle == atlas.mle.sel(a=1.0, b=0.1, x=0.9, method="nearest")
    # The uneven cells are drawn where they are.
    rows = picture.evenly_spaced(np.tile(picture.axes[1][:, None], (1, 40)))[:, 0]
    np.testing.assert_allclose(rows, np.linspace(0.01, 0.3, 600), rtol=0.1)


def test_the_axes_of_a_stored_atlas_may_be_swapped(atlas):
    picture = last(*opened(atlas, {"b": (0.01, 0.3), "a": (0.2, 1.4)}, (600, 600)))
    np.testing.assert_array_equal(picture.dataset.mle, atlas.mle.sel(x=0.1).sortby("a").T)


@pytest.mark.parametrize(
    ("window", "values"),
    [({"a": (1, 1.05)}, {}), ({"a": (0, 2)}, {}), ({}, {"x": 0.5}), ({}, {"y": 0.3})],
    ids=["zoomed", "outside", "between planes", "another start"],
)
def test_what_an_atlas_lacks_is_computed(atlas, window, values):
    subject, view = opened(atlas, window, **values)
    picture = last(subject, view)
    model = jb.models.henon.with_start(**{"x": 0.1, **values})
    assert not picture.is_stored
    assert picture.dataset.equals(jb.scan(model, view.grid((30, 20)), compute="regime"))


def test_only_the_chunks_in_view_are_read(tmp_path, monkeypatch):
    path = tmp_path / "atlas.zarr"
    axes = {"a": np.linspace(0, 0.63, 64), "b": np.linspace(0, 0.315, 64)}
    jb.scan(jb.models.henon, axes, compute="regime", store=path, tile=256)
    subject, view = opened(path, {"a": (0.17, 0.3), "b": (0, 0.07)}, (8, 8))
    keys, get = [], Location.get
    monkeypatch.setattr(Location, "get", lambda self, key: keys.append(key) or get(self, key))
    assert last(subject, view).is_stored
    assert {key for key in keys if key.startswith("regime/")} == {"regime/c/1/0"}


def test_an_atlas_of_a_python_model_needs_that_model_to_compute():
    def rule(x, *, r=3.0, c=0.0):
        return r * x * (1 - x) + c

    model = jb.Model(rule, start=0.3)
    atlas = jb.scan(model, {"r": np.linspace(2, 3, 9), "c": [0, 0.01, 0.02]}, compute="regime")
    zoomed = {"r": (2.51, 2.52)}
    picture = last(*opened(atlas, zoomed))
    assert picture.is_stored
    assert "--model" in picture.notes[0]
    computed = last(*opened(atlas, zoomed, model=model))
    names = {"jb": jb, "np": np, "model": model}
    exec(command_for(computed), names)
    assert names["view"].equals(computed.dataset)
    with pytest.raises(jb.InvalidValueError, match="not made by this model"):
        opened(atlas, model=jb.Model(lambda x, *, r=3.0, c=0.0: r * x + c, start=0.3))


def test_the_command_keeps_a_model_file_as_text():
    text = "# END of $(date)\n" + model_files.text_of(jb.models.henon)
    command = command_for(last(*opened(jb.parse_model(text), WINDOW, x=0.25)))
    assert f"<<'END_'\n{text}END_\n" in command
    assert " a=0.2:1.4:30 b=-0.3:0.3:20 --set x=0.25 " in command


def test_the_export_of_a_geometric_axis_is_linear_as_on_the_screen(atlas):
    (ax,) = eval(command_for(last(*opened(atlas, pixels=(60, 60)))), {"jb": jb, "atlas": atlas})
    assert (ax.get_yscale(), ax.get_ylim()[0] > 0) == ("linear", True)


@pytest.fixture
def with_own(atlas):
    plane = atlas.sel(x=0.1)
    spread = plane.a * plane.b * plane.extinct.state.copy(data=[1.0, -2.0])
    return plane.assign(
        {
            "gain in $, net": (plane.a - plane.b).assign_attrs(long_name="gain"),
            "spread": spread.assign_attrs(long_name="spread of the state"),
        }
    )


def test_a_users_variables_are_layers_that_are_read(with_own):
    own = layers.user_layers(with_own)
    assert [each.title for each in own] == ["gain in $, net", "spread (x)", "spread (y)"]
    subject, view = opened(with_own, pixels=(600, 600))
    assert layers.user_layers(subject.stored.atlas) == own
    for layer in own:
        picture = last(subject, view, layer)
        values = with_own[layer.variable].sel(layer.which).sortby("a")
        painting = layers.paint(picture.dataset, layer)
        scaled = (values - values.min()) / (values.max() - values.min())
        np.testing.assert_array_equal(painting.rgba, colormaps["viridis"](scaled.T, bytes=True))
        assert painting.scale.label == layer.variable
        value = float(values.sel(a=0.2, b=0.3, method="nearest"))
        said = cells.in_words(picture.cell_at(0.2, 0.3), None, layer)
        assert said[:2] == [f"{layer.title} = {value:.4g}", "fixed point"]


def test_a_users_variable_is_never_computed(with_own):
    layer = layers.user_layers(with_own)[0]
    for window in ({"a": (1, 1.05)}, {"a": (0, 2)}):
        picture = last(*opened(with_own, window), layer)
        assert picture.is_stored
        assert "cannot compute" in picture.notes[0]
    with pytest.raises(jb.InvalidValueError, match="only in the cells of the stored atlas"):
        last(*opened(with_own, y=0.3), layer)


def test_the_command_for_a_users_variable_draws_it(with_own, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jb.save_atlas(with_own, "-it's.nc")
    titles = []
    monkeypatch.setattr(
        "jaxbif.cli.arguments.save_picture",
        lambda axes, *_: titles.extend(ax.get_title() for ax in axes),
    )
    for layer in layers.user_layers(with_own):
        command = command_for(last(*opened("-it's.nc", pixels=(60, 60)), layer), layer)
        group.main(shlex.split(command.splitlines()[-1])[1:], standalone_mode=False)
        call = command_for(last(*opened(with_own, pixels=(60, 60)), layer), layer)
        assert [ax.get_title() for ax in eval(call, {"jb": jb, "atlas": with_own})] == titles[-1:]
    assert titles == ["gain", "spread of the state: $x$", "spread of the state: $y$"]


@pytest.mark.parametrize("name", ["Regime", "Exponent"])
def test_painting_frees_its_mesh_without_the_garbage_collector(name, atlas, monkeypatch):
    meshes, draw = [], layers.draw

    def watched(*arguments):
        ax = draw(*arguments)
        meshes.extend(map(weakref.ref, ax.collections))
        return ax

    monkeypatch.setattr(layers, "draw", watched)
    gc.disable()
    try:
        layers.paint(atlas.isel(x=0), LAYERS[name])
        assert [each() for each in meshes] == [None]
    finally:
        gc.enable()


def test_words():
    atlas = jb.scan(jb.models.henon, {"a": [0.2, 1.0, 2.5]}, compute="regime")
    said = [cells.in_words(atlas.isel(a=index)) for index in range(3)]
    assert [each[0] for each in said] == ["fixed point", "periodic, period 4", "diverged"]
    assert said[1][1] == f"exponent {float(atlas.mle[1]):.4g}"
    assert len(said[2]) == 1


def test_a_time_series_ends_where_it_leaves_the_domain():
    model = jb.Model(lambda x, *, c=0.25: x - c, start=0.625, domain="nonnegative")
    subject, view = opened(model)
    series = cells.time_series(subject, view.values)
    assert series.states[:, 0].tolist() == [0.625, 0.375, 0.125, -0.125]
    assert series.failure == "leaves the domain"


def test_a_late_escape_is_shown_with_the_steps_before_it():
    subject, view = opened(jb.Model(lambda x, y, *, a=1.25: (x / 2, a * y), start=(1, 1)))
    cell = cells.attractor(subject, view.values, Stop())
    series = cells.time_series(subject, view.values, cells.fails_by(cell))
    # 1.25ⁿ first passes 10¹⁰⁰ at n = 1032.
    assert (series.first_step, series.failed, series.escapes) == (932, 1, True)
    np.testing.assert_allclose(series.states[:, 1], 1.25 ** np.arange(932, 1033))


@pytest.mark.parametrize("name", CATALOG)
def test_a_built_in_as_a_model_file_is_the_same_map(name, x64):
    model = getattr(jb.models, name)
    copy = jb.parse_model(model_files.text_of(model))
    assert (copy.params, copy.start, copy.domain) == (model.params, model.start, model.domain)
    assert copy.angles == model.angles
    np.testing.assert_allclose(copy.step(copy.start), model.step(model.start), rtol=1e-13)


def test_time_and_noise_are_written_too(x64):
    def rule(x, *, n, xi, r=3.2, s=0.01):
        return (r + s * np.cos(np.pi * n)) * x * (1 - x) + s * xi

    model = jb.Model(rule, start=0.3, time="n", noise={"xi": "uniform"})
    subject = Subject.read(jb.parse_model(model_files.text_of(model)), None, {"seed": 7})
    series = cells.time_series(subject, subject.values).states
    np.testing.assert_allclose(series[1:], jb.orbit(model, 100, seed=7).value, rtol=1e-9)


@pytest.mark.parametrize(
    "start", [0.1j, {"z": np.array([0.1, 0.2, 0.3])}], ids=["complex", "array"]
)
def test_other_kinds_of_state(start):
    model = jb.Model(lambda z, *, a=0.1, b=0.5: b * z * z + a, start=start)
    subject, view = opened(model, **{model.state_names[1]: 0.25})
    assert model_files.text_of(model) == ""
    assert cells.time_series(subject, view.values).states[0, 1] == 0.25
    assert cells.in_words(last(subject, view).cell_at(0.1, 0.5))[0] == "fixed point"
    sinks = [x for x in cells.fixed_points(subject, view.values, Stop()) if x.stability == "sink"]
    assert sinks[0].state[0] == pytest.approx(1 - np.sqrt(0.8))


def test_an_edit_moves_only_the_sliders_whose_values_it_changed():
    text = "[state]\nx = 0.1\n[parameters]\na = 1\nb = 2\nc = 3\nd = 4\n[equations]\n"
    subject, view = opened(jb.parse_model(text + "x = 'a + b*c*d*x'"), c=7.0, d=8.0)
    changed = text.replace("d = 4", "d = 5").replace("a = 1", "e = 1") + "x = 'e + b*c*d*x'"
    view = model_files.carried_over(view, subject, model_files.edited(subject, changed)[0])
    assert (view.axes, view.fixed) == (("e", "b"), {"c": 7, "d": 5, "x": 0.1})


@pytest.mark.parametrize("name", examples.names())
def test_each_example_has_a_view(name):
    subject = examples.example(name, {"dtype": "float64"})
    assert subject.ranges or name not in CATALOG
    assert set(subject.ranges) <= set(subject.first_view().axes)
    assert examples.description(name) == subject.model.description


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["henon.nc"], {}, "no atlas at"),
        ([3], {}, "Expected a Model"),
        ([None, WINDOW], {}, "needs a model"),
        ([..., {"q": (0, 1)}], {}, "Unknown parameter"),
        ([..., {"a": (1, 0)}], {}, "must be below"),
        ([..., {"a": (0, np.inf)}], {}, "numbers up to"),
        ([..., {"a": 1}], {}, "must be a dict"),
        ([..., {**WINDOW, "x": (0, 1)}], {}, "at most two"),
        ([...], {"size": 5000}, "8 to 1,536"),
        ([...], {"port": 70000}, "port"),
        ([...], {"steps": 0}, "steps"),
        ([], {"dtype": "float16"}, "dtype"),
        ([...], {"store": "x.zarr"}, "Unknown setting"),
    ],
)
def test_bad_requests(arguments, options, message):
    arguments = [jb.models.henon if each is ... else each for each in arguments]
    with pytest.raises(jb.JaxbifError, match=message):
        jb.explore(*arguments, **options, browser=False, block=False)

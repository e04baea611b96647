"""In a real browser: the view is never lost, and the exports are what is on the screen."""

import os
import random
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from playwright.sync_api import expect

import jaxbif as jb
from tests.explorer.comparing import (
    LOGISTIC,
    SIZE,
    TEXT,
    assert_shows_panel,
    column,
    scanned,
)
from tests.explorer.driving import ROOT, Relay, serving

WITH_C = TEXT.replace("a = 3", "a = 3\nc = 1").replace('y = "x*', 'y = "c*x*')
VARIABLES = {"Regime": "regime", "Period": "period", "Exponent": "mle", "Stability": "stability"}
GOMPERTZ = (ROOT / "examples" / "gompertz.toml").read_text("utf-8")


@pytest.fixture(scope="module")
def gallery():
    with serving("--size", SIZE) as result:
        yield lambda example: f"{result.url}&example={example}"


def controls(tab):
    """What the controls say of the view, once its picture is finished."""
    tab.shows()
    return tab.page.evaluate("""() => {
        const all = selector => [...document.querySelectorAll(selector)]
        const [x, y] = [..."xy"].map(axis => all(`.axis [class^=${axis}-] *:is(select, input)`))
        return {
            text: all(".source textarea")[0].value,
            window: [x, y].map(([name, low, high]) => [name.value, +low.value, +high.value]),
            values: Object.fromEntries(
                all(".setting").map(row => [row.firstChild.textContent, +row.lastChild.value])),
            pressed: all("main button[aria-pressed=true]").map(button => button.textContent),
            equilibrium: all(".equilibria:not([hidden]) select")[0]?.value ?? null,
            cell: document.body.classList.contains("has-cell"),
        }
    }""")


def assert_agrees(tab, folder):
    """The picture, its axes, the command and the dataset are those that the controls describe."""
    said = controls(tab)
    model, variable = jb.parse_model(said["text"]), VARIABLES[said["pressed"][0]]
    model = model.with_params(**{k: x for k, x in said["values"].items() if k in model.params})
    model = model.with_start(**{k: x for k, x in said["values"].items() if k not in model.params})
    window = {name: (low, high) for name, low, high in said["window"]}
    atlas = scanned(model, window, compute="stability" if said["equilibrium"] else "regime")
    which = {"equilibrium": said["equilibrium"]} if said["equilibrium"] else {}
    assert_shows_panel(tab, atlas, variable, **which)
    ends = tab.model("map", "[model.x_range, model.y_range].map(each => [each.start, each.end])")
    for shown, limits in zip(ends, window.values(), strict=True):
        np.testing.assert_allclose(shown, limits, atol=np.ptp(limits) / 1000)
    command = tab.shows(f"-v {variable}", said["text"].strip(), *which.values())
    ranges = re.findall(rf" (\w+)=(\S+):(\S+):{SIZE}", command)
    assert [[k, float(low), float(high)] for k, low, high in ranges] == said["window"]
    written = jb.parse_model(said["text"])
    values = {**written.params, **dict(zip(written.state_names, written.start, strict=True))}
    values |= {k: float(x) for k, x in re.findall(r"--set (\w+)=(\S+)", command)}
    assert {k: values[k] for k in said["values"]} == said["values"]
    tab.press("Export")
    with jb.open_atlas(tab.download("Dataset (netCDF)", folder / "view.nc")) as exported:
        assert exported.equals(atlas)
    tab.press("Equations")
    return said


def work_on(tab):
    """Change a little of everything."""
    tab.box("source").fill(WITH_C)
    tab.type(tab.value("c"), 0.9)
    tab.type(tab.box("x-low"), 1.25)
    tab.press("Stability")
    tab.box("equilibria").select_option("boundary")
    tab.shows("equilibrium=boundary")
    tab.page.mouse.click(*tab.pixel(2, 4))
    expect(tab["summary"]).to_contain_text("exponent")
    return controls(tab)


def run(command, folder):
    """Paste the command into a shell, and return the new folder that it has filled."""
    before = set(folder.glob("explored/*"))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["sh", "-ec", command], cwd=folder, env={**os.environ, "PATH": path}, check=True)
    (made,) = set(folder.glob("explored/*")) - before
    return made


def assert_command_gives_the_picture(tab, folder, *pieces):
    made = run(tab.shows(*pieces), folder)
    tab.press("Export")
    exported = tab.download("Picture (PNG)", folder / "exported.png")
    tab.press("Equations")
    np.testing.assert_array_equal(imread(exported), imread(made / "view.png"))
    return made


def test_a_value_beyond_its_slider_is_the_one_that_is_computed(tab, tmp_path):
    for value in (1, -1, 1, 50, 1):
        tab.box("source").fill(WITH_C.replace("c = 1", f"c = {value}"))
        assert assert_agrees(tab, tmp_path)["values"]["c"] == value
        assert float(tab.setting("c").get_by_role("slider").input_value()) == value


def test_reload_a_second_tab_and_the_history_return_to_the_view(tab, open_tab, tmp_path):
    first, worked = controls(tab), work_on(tab)
    place = tab["summary"].inner_text()
    tab.page.reload()
    assert assert_agrees(tab, tmp_path) == worked
    expect(tab["summary"]).to_have_text(place, use_inner_text=True)
    assert controls(open_tab(tab.page.url)) == worked
    tab.page.goto("about:blank")
    tab.page.go_back()
    assert controls(tab) == worked

    # The six actions, the last first.
    for _ in range(6):
        tab.page.go_back()
    assert assert_agrees(tab, tmp_path) == first
    tab.page.go_forward()
    assert controls(tab)["text"] == WITH_C

    # A text with an error is kept too, from the moment it is typed.
    tab.box("source").press("Control+End")
    tab.page.keyboard.type("z = ")
    tab.page.reload()
    expect(tab["messages"]).to_contain_text("line 13")
    expect(tab.box("source")).to_have_value(WITH_C + "z = ")
    tab.shows("c*x*")


def test_undoing_an_edit_brings_its_view_back(tab):
    tab.type(tab.value("y"), 0.35)
    tab.type(tab.box("x-low"), 1.25)
    before = controls(tab)
    tab.box("source").press("Control+a")
    tab.page.keyboard.insert_text(LOGISTIC)
    tab.shows("r=0:6:")
    tab.box("source").press("Control+z")
    assert controls(tab) == before


def test_a_dropped_connection_loses_nothing(open_tab, server, tmp_path):
    relay = Relay(server.url)
    tab = open_tab(relay.url)
    worked = work_on(tab)
    relay.cut()
    expect(tab["notes"]).to_contain_text("connection is lost")
    expect(tab["status"]).not_to_contain_text("Done")
    typed = WITH_C.replace("c*x*", "0.9*c*x*")
    tab.press("Period")
    tab.type(tab.box("y-high"), 4.5)
    tab.box("source").fill(typed)
    assert tab.download("Save", tmp_path / "saved.toml").read_text() == typed
    tab.box("source").press("Control+End")
    relay.mend()
    # The user goes on typing while the connection returns.
    while "connection is lost" in tab["notes"].text_content():
        tab.page.keyboard.type("#", delay=50)
        typed += "#"
    window = [worked["window"][0], ["a", 0.5, 4.5]]
    changes = {"text": typed, "window": window, "pressed": ["Period"], "equilibrium": None}
    assert assert_agrees(tab, tmp_path) == worked | changes
    expect(tab["notes"]).to_be_empty()
    expect(tab["legend"]).to_have_count(1)
    expect(tab["summary"]).to_contain_text("exponent")
    tab.page.mouse.move(*tab.pixel(2, 3))
    tab.page.mouse.wheel(0, -200)
    expect(tab.box("x-high")).not_to_have_value("3")
    relay.close()


def test_no_export_replaces_a_file_and_a_saved_model_opens_again(tab, tmp_path):
    tab.type(tab.value("x"), 0.4)
    first = assert_command_gives_the_picture(tab, tmp_path, "--set x=0.4")
    tab.press("New")
    tab.shows("Write your map here")
    tab.box("source").fill(LOGISTIC)
    second = run(tab.shows("r*x*(1 - x)"), tmp_path)
    assert (first / "model.toml").read_text() == TEXT
    with jb.open_atlas(first / "view.nc") as atlas:
        assert atlas.equals(scanned(jb.parse_model(TEXT).with_start(x=0.4)))
    assert (second / "model.toml").read_text().endswith(LOGISTIC)

    saved = tab.download("Save", tmp_path)
    assert (saved.name, saved.read_text()) == ("my_map.toml", LOGISTIC)
    for file, text in ((first / "model.toml", TEXT), (saved, LOGISTIC)):
        with tab.page.expect_file_chooser() as chooser:
            tab.press("Open")
        chooser.value.set_files(file)
        expect(tab["title"]).to_have_text(file.stem)
        assert assert_agrees(tab, tmp_path)["text"] == text


def test_the_command_draws_the_curves_of_one_fixed_point(open_tab, gallery, tmp_path):
    tab = open_tab(gallery("gompertz"))
    tab.press("Stability")
    tab.press("Curves")
    tab.box("equilibria").select_option("prey_only")
    assert_command_gives_the_picture(tab, tmp_path, "equilibrium=prey_only", "--curves")
    expect(tab["legend"]).to_contain_text("flip")
    expect(tab["legend"]).not_to_contain_text("Neimark-Sacker")


def test_a_store_with_its_axes_exchanged_and_a_third(open_tab, tmp_path):
    axes = {"a": np.linspace(0.2, 1.4, 50), "b": np.geomspace(0.02, 0.3, 40), "x": [0.1, 0.15, 0.9]}
    atlas = jb.scan(jb.models.henon, axes, compute="regime", store=tmp_path / "a.zarr").load()
    with serving("a.zarr", "--size", SIZE, folder=tmp_path) as stored:
        tab = open_tab(stored.url)
        tab.shows("x=0.1 ")
        for key, value in (("ArrowRight", 0.15), ("ArrowRight", 0.9), ("ArrowLeft", 0.15)):
            tab.setting("x").get_by_role("slider").press(key)
            tab.shows(f"x={value} ")
        tab.box("x-axis").select_option("b")
        tab.press("Period")
        assert_command_gives_the_picture(tab, tmp_path, "--against b,a", "-v period", "--linear")
        tab.press("Export")
        with jb.open_atlas(tab.download("Dataset (netCDF)", tmp_path / "view.nc")) as exported:
            expected = atlas.period.sel(x=0.15, b=exported.b).T
            np.testing.assert_array_equal(exported.period, expected)


def test_an_export_waits_for_the_finished_picture(open_tab, tmp_path):
    """With this many steps a picture of chaos would take hours. A fixed point is quick."""
    with serving("logistic", "r=2.1:2.5", "x=0.1:0.9", "--steps", 200_000_000) as slow:
        tab = open_tab(slow.url)
        tab.shows()
        tab.press("Export")
        tab.type(tab.box("x-high"), 4)
        expect(tab.box("command")).to_have_value("")
        tab.press("Dataset (netCDF)")
        expect(tab["notes"]).to_contain_text("begins once the picture is finished")
        tab.type(tab.box("x-high"), 2.6)
        expect(tab["notes"]).to_contain_text("Nothing was exported")
        tab.type(tab.box("x-high"), 2.7)
        with jb.open_atlas(tab.download("Dataset (netCDF)", tmp_path)) as atlas:
            assert list(atlas.regime.shape) == tab.model(
                "map", "[model.inner_width, model.inner_height]"
            )
            assert atlas.r[-1] == 2.7


def test_a_diverged_cell_shows_its_escape(open_tab, gallery):
    tab = open_tab(gallery("gompertz"))
    tab.shows()
    tab.page.mouse.click(*tab.pixel(3, 2.3))
    tab.until("series chart", "model.title.text.text?.includes('y (red) escapes at step')")
    expect(tab["summary"]).to_contain_text("diverged")
    c, r = map(
        float, re.findall(r"= ([\d.]+)", tab["summary"].locator("[title]").get_attribute("title"))
    )
    # The logarithms of the states, by hand.
    orbit = [np.log([0.25, 1])]
    while orbit[-1].max() < np.log(1e100):
        u, v = orbit[-1]
        orbit.append(np.array([u - r * u - np.exp(v), v + c * np.exp(u) - 1]))
    shown = np.column_stack([column(tab, name, "y") for name in ("series", "failing")])
    np.testing.assert_allclose(shown[:-1], np.array(orbit)[:-1] / np.log(10), atol=1e-9)
    assert shown[-1, 1] > 100


def test_a_map_typed_over_an_example_is_the_users_own(open_tab, gallery, tmp_path):
    tab = open_tab(gallery("gompertz"))
    example = controls(tab)
    tab.box("source").fill(GOMPERTZ.replace("a*c*x - d", "a*c*x - d - y/10"))
    expect(tab["messages"]).to_contain_text("fixed points are searched for")
    expect(tab["messages"]).to_be_in_viewport(ratio=1)
    assert controls(tab)["window"] == example["window"]
    assert_command_gives_the_picture(tab, tmp_path, "y/10")
    tab.box("source").fill(TEXT)
    assert assert_agrees(tab, tmp_path)["window"] == [["r", 0, 3], ["a", 0, 6]]
    expect(tab["title"]).to_have_text("Examples / my_map")
    with jb.open_atlas(tmp_path / "view.nc") as atlas:
        assert atlas.attrs["model"] == "my_map"
        assert "ompertz" not in str(atlas.attrs)


def test_the_layout_from_1024_pixels(tab):
    tab.press("Stability")
    tab.shows("equilibrium=interior")
    tab.page.mouse.click(*tab.pixel(2, 2))
    expect(tab["fixed-points"]).to_contain_text("sink")
    for width in (1024, 1150, 1280):
        tab.page.set_viewport_size({"width": width, "height": 700})
        hidden = tab.page.evaluate("""() => [...document.querySelectorAll("button, select")]
            .filter(each => each.checkVisibility())
            .filter(each => {
                const {left, right, top, height} = each.getBoundingClientRect()
                const at = x => document.elementFromPoint(x, top + height / 2)
                return at(left + 3) !== each || at(right - 3) !== each
            }).map(each => each.outerHTML)""")
        assert hidden == []
        expect(tab.box("equilibria")).to_be_in_viewport(ratio=1)


def test_the_first_fixed_point_is_one_that_is_a_sink(tab):
    # The last fixed point, (1, 1), is a saddle throughout.
    text = "[state]\nx = 0.1\ny = 0.1\n[parameters]\na = 0.4\nb = 0.4\n[equations]\n"
    text += (
        "x = 'a*x + (1 - a)*x^2'\ny = 'b*y + (1 - b)*x'\n[equilibria]\nlow = [0, 0]\nhigh = [1, 1]"
    )
    tab.box("source").fill(text)
    tab.press("Stability")
    tab.shows("equilibrium=low")
    expect(tab["legend"]).to_have_text("sink")


def test_the_editor_is_wide_and_marks_the_error_itself(tab):
    def characters():
        return tab.box("source").evaluate("area => (area.clientWidth - 38) / 7.25")

    tab.page.set_viewport_size({"width": 1024, "height": 700})
    assert characters() > 70
    tab.until("map", "model.inner_width < 400")
    tab.page.mouse.click(*tab.pixel(2, 2))
    expect(tab["summary"]).to_be_visible()
    tab.box("source").click()
    assert characters() > 70
    long = "x*(1 - exp(-a*y))" + 12 * " + 0*x*y"
    tab.box("source").fill(TEXT.replace("x*(1 - exp(-a*y))", f"{long} + q + {long}"))
    expect(tab["messages"].locator("mark")).to_have_text("q")
    expect(tab["messages"].locator("mark")).to_be_in_viewport()


def test_a_note_lies_beside_the_map_and_can_be_closed(tab):
    tab.type(tab.box("x-low"), "2.999999999999999")
    expect(tab["notes"]).to_contain_text("limit of float64")
    note, plane = tab["notes"].bounding_box(), tab.page.locator("main").bounding_box()
    assert note["x"] + note["width"] <= plane["x"]
    tab.press("Close the note")
    expect(tab["notes"]).to_be_empty()


@pytest.mark.parametrize(
    ("example", "point", "words"),
    [
        ("seasonal_ricker", (1.5, 0.3), "of the map over one period of the forcing"),
        ("noisy_logistic", (3.2, 0.01), "has noise, so it has no fixed points"),
    ],
)
def test_the_fixed_points_of_forced_and_noisy_maps(open_tab, gallery, example, point, words):
    tab = open_tab(gallery(example))
    tab.shows()
    tab.page.mouse.click(*tab.pixel(*point))
    expect(tab["fixed-points"]).to_contain_text(words)
    tab.until("diagram", "model.data.x.length")
    expect(tab.page.locator(".problem")).to_have_count(0)


def random_action(tab, choose):
    """Do one thing, without waiting for the last to take effect. Return what the user expects."""
    kind = choose.choice(
        ["text", "value", "slider", "limit", "axis", "wheel", "layer", "click", "history", "reload"]
    )
    if kind == "text":
        text = WITH_C.replace("c = 1", f"c = {choose.choice([-1, 0.5, 1, 4])}")
        text = choose.choice([text, text.replace("c*x*", "0.9*c*x*"), TEXT])
        tab.box("source").fill(text)
        return lambda said: said["text"] == text
    if kind == "value":
        value = choose.choice([0.1, 0.35, 2.5])
        tab.type(tab.value("y"), value)
        return lambda said: said["values"]["y"] == value
    if kind == "layer":
        tab.press(layer := choose.choice(list(VARIABLES)))
        return lambda said: said["pressed"] == [layer]
    if kind == "limit":
        tab.type(tab.box("x-high"), high := choose.choice([6.5, 7, 8]))
        return lambda said: said["window"][0][2] == high
    if kind == "axis":
        tab.box("y-axis").select_option(name := choose.choice("rax"))
        return lambda said: said["window"][1][0] == name
    if kind == "slider":
        for _ in range(3):
            tab.setting("y").get_by_role("slider").press("ArrowRight")
    elif kind == "history":
        tab.page.go_back()
        tab.page.go_forward()
    elif kind == "reload":
        tab.page.reload()
        tab.shows()
    else:
        # Until the axes are those that were asked for, a click may lie outside the window.
        tab.page.wait_for_function("explorer.isAnswered")
        plane = tab.page.locator("main").bounding_box()
        tab.page.mouse.move(
            x := plane["x"] + choose.uniform(100, 500), y := choose.uniform(150, 550)
        )
        requests = tab.page.evaluate("explorer.number")
        tab.page.mouse.wheel(0, -100) if kind == "wheel" else tab.page.mouse.click(x, y)
        # The browser passes on a gesture a moment after it.
        tab.page.wait_for_function("before => explorer.number > before", arg=requests)
    return lambda said: True


@pytest.mark.parametrize("seed", range(int(os.environ.get("EXPLORER_SEEDS", 1))))
def test_random_actions_leave_all_in_agreement(tab, tmp_path, seed):
    choose = random.Random(seed)
    tab.press("Period")
    for _ in range(12):
        *_, is_as_expected = [random_action(tab, choose) for _ in range(choose.randint(1, 5))]
        said = assert_agrees(tab, tmp_path)
        assert is_as_expected(said)
    tab.page.reload()
    assert controls(tab) == said

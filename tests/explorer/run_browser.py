"""The explorer in a real browser, against `jb.scan`. `make browser` runs this file.

Every wait is for a condition. Pictures are kept small with --size, but for one test.
"""

import json
import re
import signal
import subprocess
import sys
from urllib.parse import urljoin

import numpy as np
import pytest
from matplotlib.colors import to_rgba_array
from playwright.sync_api import expect

import jaxbif as jb
from jaxbif.plot import style
from tests.explorer.comparing import (
    LOGISTIC,
    SIZE,
    TEXT,
    WINDOW,
    assert_shows_panel,
    assert_shows_regimes,
    colours,
    column,
    image,
    label,
    scanned,
)
from tests.explorer.driving import ROOT, serving

# Prints the HTML that a cell gives, and keeps its kernel until standard input is closed.
KERNEL = """
import json, sys
from nbclient import NotebookClient
from nbformat import v4

cell = v4.new_code_cell(sys.argv[1])
client = NotebookClient(v4.new_notebook(cells=[cell]), timeout=300)
with client.setup_kernel():
    client.execute_cell(cell, 0)
    print(json.dumps(cell.outputs[-1].data["text/html"]), flush=True)
    sys.stdin.read()
"""


def shown_window(tab):
    """Once the picture is that of the limits in the boxes."""
    texts = [tab.box(f"{k}-{end}").input_value() for k in "xy" for end in ("low", "high")]
    tab.shows("r={}:{}:".format(*texts[:2]), "a={}:{}:".format(*texts[2:]))
    return {"r": tuple(map(float, texts[:2])), "a": tuple(map(float, texts[2:]))}


def hover(tab, cell, names=("r", "a")):
    """The words for a cell. The pointer first leaves, so that they cannot be an earlier cell's."""
    left, top = tab.model("map", "[model.x_range.start, model.y_range.start]")
    x, y = tab.pixel(left, top)
    tab.page.mouse.move(x - 25, y + 25)
    expect(tab["readout"]).to_contain_text("Drag to pan")
    tab.page.mouse.move(*tab.pixel(*(cell[name] for name in names)))
    expect(tab["readout"]).to_contain_text(f"{names[0]} = ")
    words = tab["readout"].inner_text()
    for name in names:
        assert number_after(f"{name} = ", words) == pytest.approx(float(cell[name]), rel=1e-3)
    return words


def number_after(start, words):
    return float(re.search(rf"\b{re.escape(start)}(-?[\d.]+(e[-+]\d+)?)", words)[1])


def test_pan_zoom_and_typed_limits(tab):
    assert_shows_regimes(tab, scanned())

    tab.page.mouse.move(*tab.pixel(2.6, 4.5))
    tab.page.mouse.wheel(0, -200)
    expect(tab.box("x-low")).not_to_have_value("0.5")
    expect(tab.box("y-high")).not_to_have_value("5")
    zoomed = shown_window(tab)
    assert 0.5 < zoomed["r"][0] < 2.6 < zoomed["r"][1] < 3
    assert_shows_regimes(tab, scanned(window=zoomed))

    before = [tab.box(each).input_value() for each in ("x-low", "y-high")]
    start, end = tab.pixel(2.4, 4.2), tab.pixel(2.6, 4.4)
    tab.page.mouse.move(*start)
    # Else a pause after the button goes down would make it a long press, and no pan.
    assert tab.page.evaluate('Bokeh.require("core/ui_gestures").UIGestures.press_threshold') > 1e5
    tab.page.mouse.down()
    tab.page.mouse.move(*end, steps=4)
    tab.page.mouse.up()
    expect(tab.box("x-low")).not_to_have_value(before[0])
    expect(tab.box("y-high")).not_to_have_value(before[1])
    panned = shown_window(tab)
    np.testing.assert_allclose(panned["r"], np.subtract(zoomed["r"], 0.2), atol=0.02)
    assert_shows_regimes(tab, scanned(window=panned))

    for name, value in (("x-low", 1), ("x-high", "11/4"), ("y-low", 3), ("y-high", 4.5)):
        tab.type(tab.box(name), value)
        tab.shows({"x-low": "r=1:", "x-high": ":2.75:", "y-low": "a=3:", "y-high": ":4.5:"}[name])
    assert_shows_regimes(tab, scanned(window={"r": (1, 2.75), "a": (3, 4.5)}))
    assert tab.model("map", "[model.x_range.start, model.y_range.end]") == [1, 4.5]

    for typed, refusal in (("9", "must be below"), ("1,5", "with a point"), ("-1e99", "up to")):
        tab.type(tab.box("x-low"), typed)
        expect(tab["notes"]).to_contain_text(refusal)
    tab.page.get_by_title("Reset").click()
    tab.shows("r=0.5:3:", "a=0.5:5:")
    expect(tab["notes"]).to_be_empty()


def test_the_limit_of_the_precision(tab):
    tab.type(tab.box("x-low"), "2.999999999999999")
    expect(tab["notes"]).to_contain_text("limit of float64 precision along r")
    tab.type(tab.box("x-low"), "2.9")
    tab.shows("r=2.9:")
    expect(tab["notes"]).to_be_empty()


def test_coarse_first_and_work_is_dropped(open_tab):
    """With this many steps any picture of chaos would take hours. A fixed point is quick."""
    with serving("logistic", "r=3.9:4", "x=0.1:0.9", "--steps", 200_000_000) as slow:
        # A tab that is closed in the middle of the work leaves the server to the others.
        closed = open_tab(slow.url)
        expect(closed["status"]).to_contain_text("Working")
        closed.close()

        tab = open_tab(slow.url)
        expect(tab["status"]).to_contain_text("Working")
        tab.model(
            "image",
            """void (window.sizes = [], model.properties.data.change.connect(
                () => sizes.push(model.data.image[0].length)))""",
        )
        tab.type(tab.box("x-low"), 2.1)
        tab.until("map", "model.x_range.start == 2.1")
        tab.type(tab.box("x-high"), 2.5)
        tab.shows("r=2.1:2.5:")
        across, up = tab.model("map", "[model.inner_width, model.inner_height]")
        assert min(across, up) > 500
        tab.shows(f"r=2.1:2.5:{across}", f"x=0.1:0.9:{up}")
        sizes = tab.page.evaluate("sizes")
        assert len(sizes) >= 3
        assert (sizes[0] < 3000, sizes[-1]) == (True, across * up)
        expect(tab["legend"]).to_have_text("fixed point")

        tab.type(tab.box("x-high"), 4)
        expect(tab["status"]).to_contain_text("Working")
        slow.send_signal(signal.SIGINT)
        assert slow.wait(timeout=60) == 130


def test_layers_and_hovering(tab):
    atlas = scanned(compute=("stability", "regime", "rotation"))
    for regime in ("fixed_point", "periodic", "quasiperiodic", "chaotic"):
        expect(tab["legend"]).to_contain_text(regime.replace("_", " "))
        places = np.argwhere(
            atlas.regime.values == atlas.regime.flag_meanings.split().index(regime)
        )
        cell = atlas.isel(dict(zip("ra", places[len(places) // 2], strict=True)))
        words = hover(tab, cell)
        assert f": {regime.replace('_', ' ')}" in words
        assert number_after("exponent ", words) == pytest.approx(float(cell.mle), rel=1e-3)
        if regime == "periodic":
            assert number_after("period ", words) == cell.period

    tab.press("Period")
    tab.shows("-v period")
    expect(tab["legend"]).to_contain_text("period 1")
    fourth = np.rint(255 * to_rgba_array(style.PERIODS[3]))
    np.testing.assert_array_equal(np.abs(image(tab) - fourth).max(axis=-1) <= 1, atlas.period == 4)

    tab.press("Exponent")
    tab.shows("-v mle")
    expect(tab["legend"]).to_contain_text("exponent per step")
    assert_shows_panel(tab, atlas, "mle")
    expect(tab["legend"].locator(".scale").get_by_text("0", exact=True)).to_be_visible()

    tab.press("Stability")
    tab.shows("-v stability")
    names = atlas.equilibrium.values.tolist()
    assert len(names) > 1
    expect(tab.box("equilibria").locator("option")).to_have_count(len(names))
    for name in names:
        tab.box("equilibria").select_option(name)
        tab.shows(f"equilibrium={name} ")
        point = atlas.sel(equilibrium=name)
        np.testing.assert_allclose(image(tab), colours(point.stability, style.STABILITY), atol=1)
        cell = point.isel(r=20, a=20)
        words = hover(tab, cell)
        assert f": {name}: {label(cell.stability)}" in words
        assert number_after("λ| ", words) == pytest.approx(float(cell.spectral_radius), rel=1e-3)

    tab.press("Rotation")
    tab.shows("-v rotation_number")
    cell = atlas.isel(r=10, a=45)
    assert label(cell.regime) == "quasiperiodic"
    turns = number_after("rotation number ", hover(tab, cell))
    assert turns == pytest.approx(float(cell.rotation_number), rel=1e-5)


def test_bifurcation_curves(tab):
    tab.press("Curves")
    expect(tab["legend"]).to_contain_text("Neimark-Sacker")
    lines = tab.model(
        "curves",
        "model.data.xs.map((x, i) => [model.data.colour[i], [...x], [...model.data.ys[i]]])",
    )
    kinds = {kind: colour.lower() for kind, colour in style.KIND_COLOURS.items()}
    # The hosts alone are a Ricker map, which flips at r = 2 and is invaded at a = 1.
    assert any(np.allclose(x, 2) for colour, x, _ in lines if colour == kinds["flip"])
    assert any(np.allclose(y, 1) for colour, _, y in lines if colour == kinds["transcritical"])
    # The Neimark-Sacker curve is the interior point's, and not the origin's.
    tab.press("Stability")
    tab.shows("-v stability")
    tab.box("equilibria").select_option("origin")
    tab.shows("equilibrium=origin", "--curves")
    expect(tab["legend"]).not_to_contain_text("Neimark-Sacker")
    tab.box("equilibria").select_option("interior")
    expect(tab["legend"]).to_contain_text("Neimark-Sacker")
    tab.press("Curves")
    expect(tab["legend"]).not_to_contain_text("Neimark-Sacker")
    tab.until("curves", "model.data.xs.length == 0")


def test_a_click(tab):
    atlas = scanned(compute=("stability", "regime"))
    cell = atlas.isel(r=20, a=45)
    r, a = float(cell.r), float(cell.a)
    tab.page.mouse.click(*tab.pixel(r, a))
    expect(tab["fixed-points"]).to_contain_text("multipliers")
    assert f"{label(cell.regime)}; exponent {float(cell.mle):.4g}" in tab["summary"].inner_text()

    orbit = [(0.5, 0.2)]
    for _ in range(100):
        x, y = orbit[-1]
        orbit.append((x * np.exp(r * (1 - x) - a * y), x * (1 - np.exp(-a * y))))
    np.testing.assert_allclose(column(tab, "series", "y"), np.array(orbit)[:, 0], rtol=1e-9)

    model = jb.parse_model(TEXT).with_params(r=r, a=a)
    samples = jb.orbit_diagram(model, "r", [r], samples=2048).samples.values[0]
    np.testing.assert_allclose([column(tab, "attractor", k) for k in "xy"], samples.T, rtol=1e-9)

    expected = (cell.multiplier_real + 1j * cell.multiplier_imag).values.ravel()
    shown = column(tab, "multipliers", "x") + 1j * column(tab, "multipliers", "y")
    np.testing.assert_allclose(np.sort(shown), np.sort(expected), atol=1e-8)
    x, y = cell.fixed_point.sel(equilibrium="interior").values
    expect(tab["fixed-points"]).to_contain_text(f"source({x:.4g}, {y:.4g})")

    for name, state in (("r", "x"), ("a", "y")):
        tab.box("shown-state").select_option(state)
        tab.until("series", f"model.data.y[0] == {orbit[0]['xy'.index(state)]}")
        tab.box("along").select_option(name)
        tab.until("diagram", f"model.data.x.at(-1) == {WINDOW[name][1]}")
        values, heights = (column(tab, "diagram", k) for k in "xy")
        line = np.unique(values)
        np.testing.assert_allclose(line, np.linspace(*WINDOW[name], len(line)))
        diagram = jb.orbit_diagram(model, name, line, samples=2048).samples.sel(state=state)
        gaps = np.abs(diagram.values[np.searchsorted(line, values), :128] - heights[:, None])
        assert gaps.min(axis=1).max() < 1e-9


def test_axes_and_sliders(tab):
    model = jb.parse_model(TEXT)
    tab.box("y-axis").select_option("x")
    tab.shows("r=0.5:3:", "x=0:1:")
    tab.type(tab.value("a"), 4.5)
    tab.shows("--set a=4.5")
    window = {"r": (0.5, 3), "x": (0, 1)}
    assert_shows_regimes(tab, scanned(model.with_params(a=4.5), window))

    tab.setting("y").get_by_role("slider").press("ArrowRight")
    tab.shows("--set y=0.201 ")
    tab.setting("a").get_by_role("slider").press("ArrowLeft")
    tab.shows("--set a=4.49 ")
    changed = model.with_params(a=4.49).with_start(y=0.201)
    assert_shows_regimes(tab, scanned(changed, window))

    tab.box("x-axis").select_option("x")
    tab.shows(f"x=0:1:{SIZE} r=0.5:3:")
    assert_shows_regimes(tab, scanned(changed, dict(reversed(window.items()))))


def test_editing(tab, folder):
    before = image(tab)
    tab.box("source").fill(TEXT.replace("exp(-a*y)", "exp(-b*y)"))
    expect(tab["messages"]).to_contain_text("line 11, column")
    expect(tab["faulty"]).to_have_text("11")
    expect(tab["status"]).to_contain_text("last good picture")
    tab.box("source").fill(TEXT.replace("exp(-a*y)", "open('written', 'w')"))
    expect(tab["messages"]).to_contain_text("open(")
    assert not (folder / "written").exists()
    tab.box("source").fill("#" * 70_000)
    expect(tab["messages"]).to_contain_text("65,536")
    np.testing.assert_array_equal(image(tab), before)

    markup = "<b id=bold>$$x^2$$</b> & co"
    text = f'name = "{markup}"\ndescription = "{markup}"\n'
    text += TEXT.replace("a = 3", "a = 3\nc = 0.8").replace('y = "x*', 'y = "c*x*')
    tab.box("source").fill(text)
    tab.shows("c*x*")
    expect(tab["messages"]).to_be_empty()
    assert_shows_regimes(tab, scanned(jb.parse_model(text)))
    expect(tab.value("c")).to_have_value("0.8")
    expect(tab["title"]).to_have_text(f"{markup} {markup}")
    expect(tab.page.locator("#bold")).to_have_count(0)

    # Another model altogether, which lacks one of the axes.
    tab.box("source").fill(LOGISTIC)
    tab.shows("r=0:6:", "x=0:0.6:")
    assert_shows_regimes(tab, scanned(jb.parse_model(LOGISTIC), {"r": (0, 6), "x": (0, 0.6)}))
    tab.press("Rotation")
    expect(tab["status"]).to_contain_text("last good picture")
    expect(tab["notes"]).to_contain_text("rotation number")
    tab.press("Period")
    tab.shows("-v period")


def test_the_gallery(open_tab):
    with serving("--size", SIZE) as gallery:
        tab = open_tab(gallery.url)
        for path in (ROOT / "examples").glob("*.toml"):
            expect(tab.page.locator(".card b").get_by_text(path.stem, exact=True)).to_be_visible()
        expect(tab.page.locator("img.thumbnail").first).to_be_visible()
        # A click could be lost as the card gets its picture.
        card = tab.page.locator(".card").filter(has=tab.page.get_by_text("henon", exact=True))
        tab.page.goto(urljoin(gallery.url, card.get_attribute("href")))
        tab.shows("henon a=0:1.4:")
        assert_shows_regimes(tab, scanned(jb.models.henon, {"a": (0, 1.4), "b": (-0.3, 0.3)}))
        assert "[equations]" in tab.box("source").input_value()
        tab.page.goto(f"{gallery.url}&example=my_map")
        tab.shows("Write your map here")


def test_a_store_that_is_being_written(open_tab, tmp_path):
    store = tmp_path / "atlas.zarr"
    options = {"shape": (SIZE, SIZE), "store": store, "tile": 256, "steps": 1500}
    half = scanned(shard="0/2", **options).load()
    with serving(store, "--size", SIZE) as stored:
        tab = open_tab(stored.url)
        tab.shows("jaxbif plot")
        expect(tab["notes"]).to_contain_text(f"{half.unfinished_cells:,} cells are pending")
        expect(tab["legend"]).to_contain_text("pending")
        assert_shows_regimes(tab, half)

        whole = scanned(**options).load()
        expect(tab["notes"]).to_be_empty()
        expect(tab["status"]).to_contain_text("read from the atlas")
        assert_shows_regimes(tab, whole)
        cell = whole.isel(r=55, a=55)
        exponent = number_after("exponent ", hover(tab, cell))
        assert exponent == pytest.approx(float(cell.mle), rel=1e-3)

        tab.type(tab.box("x-low"), 2.75)
        tab.shows("jaxbif scan", "r=2.75:3:", "--steps 1500")
        assert_shows_regimes(tab, scanned(window={**WINDOW, "r": (2.75, 3)}, steps=1500))


def test_a_users_variables(open_tab, tmp_path):
    atlas = scanned(compute=("regime", "statistics"))
    atlas["<b>width"] = (atlas.maximum - atlas.minimum).assign_attrs(long_name="width")
    jb.save_atlas(atlas, tmp_path / "atlas.nc")
    with serving(tmp_path / "atlas.nc", "--size", SIZE) as stored:
        tab = open_tab(stored.url)
        tab.shows("-v regime")
        expect(tab.box("variables")).to_be_hidden()
        tab.press("Other")
        tab.shows("state=x -v '<b>width'")
        tab.box("variables").select_option(label="<b>width (y)")
        tab.shows("state=y -v '<b>width'")
        expect(tab["legend"]).to_contain_text("<b>width")
        assert_shows_panel(tab, atlas, "<b>width", state="y")
        cell = atlas.isel(r=10, a=45)
        width = number_after("width (y) = ", hover(tab, cell))
        assert width == pytest.approx(float(cell["<b>width"].sel(state="y")), rel=1e-3)

        tab.type(tab.value("x"), 0.4)
        expect(tab["notes"]).to_contain_text("only in the cells of the stored atlas")
        tab.press("Regime")
        tab.shows("jaxbif scan", "--set x=0.4")


def test_a_notebook(open_tab, tmp_path):
    """The cell returns at once, and its output is a working page."""
    code = f"import jaxbif as jb\njb.explore(jb.parse_model({TEXT!r}), {WINDOW!r}, size={SIZE})"
    # In a process of its own, since Playwright has this thread's event loop.
    runner = [sys.executable, "-c", KERNEL, code]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(runner, cwd=ROOT, **pipes) as notebook:
        output = tmp_path / "output.html"
        output.write_text(json.loads(notebook.stdout.readline()), encoding="utf-8")
        tab = open_tab(output.as_uri())
        status = tab.page.frame_locator("iframe").locator(".status")
        expect(status).to_have_text(f"{SIZE} × {SIZE} cells, computed in float64. Done.")

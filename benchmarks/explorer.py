"""How long the explorer keeps a user waiting, and its memory: python -m benchmarks.explorer [STORE]

Waits are taken in Chromium, from the action until the new picture is drawn, in units of
`python -c "import jax"`. STORE is a 16384 × 16384 atlas of the Hénon map, made if it is not there.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxbif as jb
from benchmarks.timing import table
from tests.explorer.driving import Tab, chromium, readme_model, serving

REPEATS = 3
SIDE = 16384
TARGETS = {"the command, empty cache": 7, "a zoom": 0.5, "a slider": 0.5, "an edited equation": 3}
# Resolves two frames after the next image arrives, by when it is on the screen.
_NEXT_PICTURE = """() => {
    const image = Bokeh.documents[0].get_model_by_name("image")
    window.drawn = new Promise(resolve => image.properties.data.change.connect(
        () => requestAnimationFrame(() => requestAnimationFrame(resolve))))
}"""


def _unit():
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import jax"], check=True)
    return time.perf_counter() - began


def _wait_after(tab, action):
    tab.page.evaluate(_NEXT_PICTURE)
    began = time.perf_counter()
    action()
    tab.page.evaluate("() => window.drawn")
    seconds = time.perf_counter() - began
    tab.shows()
    return seconds


def _waits_once(browser):
    with tempfile.TemporaryDirectory() as folder:
        text, tab = readme_model(), Tab(browser, "about:blank")
        Path(folder, "model.toml").write_text(text, encoding="utf-8")
        arguments, cache = ("model.toml", "r=0.5:3", "a=0.5:5"), {"JAXBIF_CACHE_DIR": folder}
        began = time.perf_counter()
        with serving(*arguments, folder=folder, environment=cache) as server:
            tab.page.goto(server.url)
            tab.until("image", "model.data.image.length")
            seconds = [time.perf_counter() - began]
            tab.shows()
            whole = time.perf_counter() - began - seconds[0]
            tab.page.mouse.move(*tab.pixel(2.4, 4))
            slider, editor = tab.setting("x").get_by_role("slider"), tab.box("source")
            seconds.append(_wait_after(tab, lambda: tab.page.mouse.wheel(0, -100)))
            slider.focus()
            seconds.append(_wait_after(tab, lambda: tab.page.keyboard.press("ArrowRight")))
            edited = text.replace('y = "x*', 'y = "0.9*x*')
            seconds.append(_wait_after(tab, lambda: editor.fill(edited)))
            tab.close()
    return [*seconds, whole]


def waits(browser):
    units, runs = zip(*((_unit(), _waits_once(browser)) for _ in range(REPEATS)), strict=True)
    unit, medians = statistics.median(units), map(statistics.median, zip(*runs, strict=True))
    pairs = zip({**TARGETS, "the first picture, to the finest": ""}.items(), medians, strict=True)
    rows = [[name, seconds, seconds / unit, target] for (name, target), seconds in pairs]
    header = ["a picture after", "seconds", "units", "target"]
    table(f"The explorer; a unit is {unit:.2f} s", header, rows)


def _peak_megabytes(process):
    with open(f"/proc/{process.pid}/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e3


def memory(browser, store):
    """Few steps make the store quickly, and reading it costs the same."""
    axes = {"a": np.linspace(0, 1.4, SIDE), "b": np.linspace(-0.3, 0.3, SIDE)}
    counts = {"transient": 32, "steps": 32, "adaptive": False, "max_period": 8}
    jb.scan(jb.models.henon, axes, compute="regime", store=store, **counts)
    with serving(store) as server:
        tab, rows = Tab(browser, server.url), []

        def visit(name, action, *pieces):
            began = time.perf_counter()
            action()
            tab.shows(*pieces)
            rows.append([name, time.perf_counter() - began, _peak_megabytes(server)])

        def zoom(low):
            return lambda: tab.type(tab.box("x-low"), low)

        visit("all of it", lambda: None, "jaxbif plot")
        visit("its exponent", lambda: tab.press("Exponent"), "-v mle")
        visit("its periods", lambda: tab.press("Period"), "-v period")
        visit("half of it", zoom(0.75), "jaxbif plot", "a=0.7")
        visit("a fourteenth", zoom(1.3), "jaxbif plot", "a=1.")
        visit("past its resolution", zoom(1.399), "jaxbif scan")
        tab.close()
    table(f"Browsing a {SIDE} × {SIDE} store", ["view", "seconds", "peak MB"], rows)


if __name__ == "__main__":
    with chromium() as opened, tempfile.TemporaryDirectory() as scratch:
        waits(opened)
        memory(opened, sys.argv[1] if len(sys.argv) > 1 else f"{scratch}/atlas.zarr")

"""The pictures of the manual that take Python or a browser. `make_images.sh` runs this."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from PIL import Image

import jaxbif as jb
from tests.explorer.driving import ROOT, Tab, chromium, readme_model, serving

IMAGES = ROOT / "docs" / "images"


def save(ax, name, dpi):
    ax.figure.savefig(IMAGES / f"{name}.png", dpi=dpi)


def orbits():
    h = np.linspace(4.0, 4.1, 201)
    sweeps = [jb.orbit_diagram(jb.models.fear_refuge, "h", h, sweep=way) for way in ("up", "down")]
    save(jb.plot.orbit_diagram(sweeps)[0], "sweep", 85)
    logistic, bounds = jb.models.logistic, (2.8, 4)
    diagram = jb.orbit_diagram(logistic, "r", np.linspace(*bounds, 2000))
    marks = [each for period in (1, 2) for each in jb.bifurcations(logistic, "r", bounds, period)]
    save(jb.plot.orbit_diagram(diagram, marks)[0], "diagram", 100)
    save(jb.plot.convergence(jb.convergence(jb.models.henon, steps=1_000_000)), "convergence", 110)


def manifolds():
    _, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    henon = jb.manifolds(jb.models.henon, (0.63, 0.19))
    jb.plot.manifolds(henon, window={"y": (-0.6, 0.6)}, ax=left).get_legend().remove()
    standard = jb.load_model(ROOT / "examples" / "standard_map.toml")
    jb.plot.manifolds(jb.manifolds(standard, (0, 0), length=7), ax=right)
    left.set_title("Hénon map")
    right.set_title("Standard map, K = 1.2")
    save(left, "manifolds", 95)


def stability(model, window):
    axes = {name: np.linspace(*ends, 300) for name, ends in window.items()}
    return jb.scan(model, axes, compute="stability")


def bifurcations():
    branches = jb.branches(jb.models.henon, "a", (-0.3, 1.4))
    save(jb.plot.branches(branches), "bifurcation-branches", 100)
    model, window = jb.models.gompertz, {"c": (0.5, 5), "r": (0.05, 4.5)}
    atlas = stability(model, window)
    curves = jb.bifurcation_curves(model, window)
    ax = jb.plot.panel(atlas, "stability", equilibrium="coexistence", curves=curves)
    save(ax, "bifurcation-curves", 110)


def figures():
    model, window = jb.parse_model(readme_model()), {"r": (1, 3), "a": (2.6, 5.4)}
    axes = {name: np.linspace(*ends, 600) for name, ends in window.items()}
    atlas, curves = jb.scan(model, axes, compute="regime"), jb.bifurcation_curves(model, window)
    axes = {"a": np.linspace(0.8, 2, 300), "b": np.linspace(0, 0.4, 240), "x": [0, 0.5, 1]}
    cube = jb.scan(jb.models.henon, axes, compute="regime")
    with jb.plot.printed("single"):
        save(jb.plot.panel(atlas, "period", curves=curves), "periods", 170)
    with jb.plot.printed("double"):
        save(jb.plot.atlas(cube, ["period", "mle"], slices="x")[0], "slices", 130)


def control():
    model = jb.control.state_feedback(
        jb.models.fear_refuge.with_params(h=5.55937), sigma=-2, theta=0
    )
    ax = jb.plot.panel(stability(model, {"sigma": (-3, 1.5), "theta": (-2e4, 1.7e5)}), "stability")
    save(jb.plot.stable_gains(jb.control.stable_gains(model), ax=ax), "control-gains", 110)


def report(folder):
    window = {"r": (0.5, 3), "a": (0.5, 5)}
    jb.report(jb.parse_model(readme_model()), window, figures=folder, figure_format="png")
    Image.open(folder / "atlas-period.png").reduce(2).save(IMAGES / "report.png")


def tutorial(folder):
    """Run the tutorial's own code, and keep the picture that it saves."""
    text = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    [model] = re.findall(r"```toml\n(.*?)```", text, re.S)
    (folder / "predation.toml").write_text(model, encoding="utf-8")
    with contextlib.chdir(folder):
        exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), {})
    shutil.copyfile(folder / "regimes.png", IMAGES / "tutorial.png")


def explorer(folder):
    (folder / "model.toml").write_text(readme_model(), encoding="utf-8")
    with (
        chromium() as browser,
        serving("model.toml", "r=1:3", "a=2.6:5.4", folder=folder) as server,
    ):
        tab = Tab(browser, server.url)
        tab.shows()
        tab.press("Period")
        tab.press("Curves")
        tab.shows("-v period")
        tab.page.mouse.click(*tab.pixel(2.68, 4.62))
        tab.page.mouse.move(*tab.pixel(2.28, 4.6))
        tab["fixed-points"].get_by_text("multipliers").wait_for()
        tab.page.screenshot(path=IMAGES / "explorer.png")


if __name__ == "__main__":
    for draw in (orbits, manifolds, bifurcations, figures, control):
        draw()
    with tempfile.TemporaryDirectory() as scratch:
        report(Path(scratch))
        tutorial(Path(scratch))
        explorer(Path(scratch))

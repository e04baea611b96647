"""Forced maps and lattices on the command line, on Dask and in reports."""

import numpy as np
import pytest
from distributed import Client, LocalCluster

import jaxbif as jb
from jaxbif.cli import main

SOURCE = """
import numpy as np
import jaxbif as jb

@jb.model(start=0.4, time="n", forcing_period=2)
def markus(x, *, n, r=3.0):
    return (2.8 if n % 2 else r) * x * (1 - x)

@jb.model(start=0.3, noise={"xi": "normal"})
def noisy(x, *, xi, r=3.2):
    return r * x * (1 - x) + 0.001 * xi

@jb.model(start=np.linspace(0.2, 0.8, 40))
def ring(x, *, r=3.2):
    f = r * x * (1 - x)
    return 0.9 * f + 0.1 * np.roll(f, 1)
"""
AXES = {"r": [2.8, 3.2]}


@pytest.fixture(scope="module")
def models():
    names = {"__name__": "models"}
    exec(SOURCE, names)
    return {name: each for name, each in names.items() if isinstance(each, jb.Model)}


def test_the_command_line(models, tmp_path, monkeypatch, capsys):
    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        return stop.value.code, "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "maps.py").write_text(SOURCE)
    assert run("scan maps.py:noisy r=2.8,3.2 --seed 4 -o noisy.nc")[1].count("entrained") == 2
    with jb.open_atlas("noisy.nc") as atlas:
        np.testing.assert_array_equal(atlas.mle, jb.scan(models["noisy"], AXES, seed=4).mle)
    assert "2.8  fixed_point" in run("scan maps.py:ring r=2.8,3.2 --set x_3=0.5")[1]
    assert "2-cycle" in run("analyze maps.py:markus r=3:4")[1]
    code, text = run("analyze maps.py:noisy r=3:4")
    assert code
    assert "has noise" in text


def test_dask_workers_give_the_same_atlases(models):
    options = {"processes": False, "dashboard_address": None, "host": "127.0.0.1"}
    with (
        LocalCluster(n_workers=1, protocol="tcp://", **options) as cluster,
        Client(cluster) as client,
    ):
        for model in models.values():
            found = jb.scan(model, AXES, compute="regime", seed=4, client=client, tile=1)
            expected = jb.scan(model, AXES, compute="regime", seed=4)
            np.testing.assert_array_equal(found.mle, expected.mle)


@pytest.mark.parametrize(
    ("name", "words"),
    [("markus", "2-cycle"), ("noisy", "Nearby orbits converge"), ("ring", "so many states")],
)
def test_a_report_is_whole(models, name, words, tmp_path):
    path = tmp_path / "report.html"
    jb.report(models[name], {"r": (2.8, 3.7)}, path, size=8, max_steps=8000, progress=False)
    page = path.read_text(encoding="utf-8")
    assert words in page
    assert "could not be made" not in page

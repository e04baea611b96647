import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread

import jaxbif as jb
from jaxbif.cli import COMMANDS

QUICK = "--compute mle --no-adaptive"


def test_help_does_not_wait_for_the_libraries():
    program = (
        "import sys\nfrom jaxbif.cli import main\n"
        "try: main(['--help'])\n"
        "finally: print({'jax', 'matplotlib', 'xarray', 'dask', 'numpy'} & set(sys.modules))"
    )
    out = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert all(name in out for name in COMMANDS)
    assert out.endswith("set()\n")


@pytest.mark.parametrize("name", COMMANDS)
def test_every_help_has_an_example(jaxbif, name):
    code, out, _ = jaxbif(f"{name} --help")
    assert code == 0
    assert f"  jaxbif {name}" in out.partition("Example")[2]


def test_models_lists_every_built_in(jaxbif):
    code, out, _ = jaxbif("models")
    assert code == 0
    assert {line.split()[0] for line in out.splitlines() if line[0] != " "} == set(dir(jb.models))


def test_models_shows_the_equations_as_understood(jaxbif):
    Path("m.toml").write_text(
        "[state]\nx_0 = 0.3\ny_0 = 0.2\n[parameters]\n\\mu = 2\n[definitions]\ng = 1 - x_{n-1}\n"
        "[equations]\nx_{n+1} = \\mu x_n g\ny_{n+1} = \\frac{x_{n+1}}{2y_n} mod 1"
    )
    assert jaxbif("models m.toml")[1].splitlines()[1:] == [
        "    start         x=0.3 y=0.2 x_lag1=0.3",
        "    parameters    mu=2",
        "    equilibria    (searched for)",
        "    equations     x' = mu*x*g",
        "                  y' = mod(x'/(2*y), 1)",
        "                  x_lag1' = x",
        "                  g = 1 - x_lag1",
    ]
    assert "x' = r*x*(1 - x)\n" in jaxbif("models logistic")[1]


@pytest.mark.parametrize("output", ["deep/a.nc", "a.zarr"])
def test_scan_info_plot_and_zoom(jaxbif, output):
    code, out, _ = jaxbif(
        f"scan henon a=0:1.4:8 b=0.3,0.1 --set x=1/4 -o {output} --plot a.png --progress"
    )
    assert code == 0
    assert "cells/s" not in out
    with jb.open_atlas(output) as atlas:
        np.testing.assert_array_equal(atlas.a, np.linspace(0, 1.4, 8))
        assert atlas.period.sel(b=0.3).values.tolist()[:3] == [1, 1, 2]
        assert jb.model_of(atlas).start == (0.25, 0.1)
    assert imread("a.png").std() > 0.1
    assert "16 of 16 cells (100%), complete" in jaxbif(f"info {output}")[1]
    code, _, err = jaxbif(f"plot {output} a=0.5:1.4 b=0.3 -v mle,period -o crop.pdf")
    assert (code, err) == (0, "Range a: 0.5 to 1.4\nRange b: 0.3\n")
    assert Path("crop.pdf").read_bytes().startswith(b"%PDF")
    assert jaxbif(f"scan {output} a=1:100:3:log -o zoom.nc")[0] == 0
    with jb.open_atlas("zoom.nc") as zoom:
        np.testing.assert_allclose(zoom.a, [1, 10, 100])
        assert (zoom.b.values.tolist(), jb.model_of(zoom).start) == ([0.3, 0.1], (0.25, 0.1))


@pytest.mark.parametrize("output", ["a.nc", "a.zarr"])
def test_only_the_same_job_or_overwrite_replaces_an_atlas(jaxbif, output):
    scan = f"scan henon a=0.2,1 b=0.3 {QUICK} -o {output}"
    assert jaxbif(scan)[0] == jaxbif(scan)[0] == 0
    code, _, err = jaxbif(f"{scan} --steps 1e3")
    assert code == 2
    assert "steps (2000 there, 1000 now)" in err
    assert jaxbif(f"{scan} --steps 1e3 --overwrite")[0] == 0
    assert "steps=1000" in jaxbif(f"info {output}")[1]


def test_info_shows_how_much_is_done(jaxbif):
    jaxbif(f"scan henon a=0:1:8 b=0:0.3:8 {QUICK} -o a.zarr --tile 16 --shard 0/4")
    assert "16 of 64 cells (25%), unfinished" in jaxbif("info a.zarr")[1]


def test_models_from_files_and_greek_names(jaxbif):
    Path("m.toml").write_text(
        '[state]\nx = 1\n[parameters]\n"γ" = 1\n[equations]\nx = "γ*x"', "utf-8"
    )
    Path("m.py").write_text(
        "import jaxbif as jb\nline = jb.Model(lambda x, *, gamma=1.0: gamma * x, start=1)"
    )
    for spec, name in [("m.toml", "gamma"), ("m.py:line", "γ")]:
        code, out, _ = jaxbif(f"scan {spec} {name}=0.25,0.5 {QUICK}")
        assert code == 0
        assert [line.split()[1] for line in out.splitlines()] == ["mle", "-1.38629", "-0.693147"]
    assert jaxbif(f"scan m.toml γ=0.25:0.5:65 {QUICK}")[1] == "mle: from -1.386 to -0.6931\n"


def test_an_observer_from_a_file(jaxbif):
    Path("top.py").write_text(
        "import jaxbif as jb\n"
        "top = jb.Observer(lambda x: x, lambda s, x: max(s, x), lambda s: {'top': s})"
    )
    code, out, _ = jaxbif("scan logistic r=2,2.5 --compute regime,top.py:top -o a.nc --plot a.png")
    assert code == 0
    assert [line.split()[-1] for line in out.splitlines()[:3]] == ["top", "0.5", "0.6"]
    assert "file.py:name" in jaxbif("scan a.nc r=1.25")[2]
    assert jaxbif("scan a.nc r=1.25 --compute top.py")[1].split()[-1] == "0.2"
    assert "jb in top.py is not an Observer" in jaxbif("scan logistic r=2 --compute top.py:jb")[2]


GREEK = "[state]\nξ = 0.2\n[parameters]\nα = 2.8\n[equations]\nξ = α·ξ·(1 − ξ)"


@pytest.mark.parametrize(
    ("axis", "echo", "advice"),
    [
        ("α=0:0.5:200", "200 values from 0 to 0.5, 0.002513 apart", "write α=0:200:401."),
        ("α=3:0.01:4", "4 values: 3, 2.003333333, 1.006666667, 0.01", "write α=3:4:101."),
        ("α=0:0.01:1", "1 value: 0", "write α=0:1:101."),
        ("α=2:4:9", "9 values from 2 to 4, 0.25 apart", None),
        ("α=3:4:9", "9 values from 3 to 4, 0.125 apart", None),
        ("α=4:2:9", "9 values from 4 to 2, 0.25 apart", None),
        ("α=0.1:1:9:log", "9 values from 0.1 to 1, unevenly spaced", None),
        ("α=2,5", "2 values: 2, 5", None),
    ],
)
def test_scan_echoes_its_axes_and_doubts_a_matlab_range(jaxbif, monkeypatch, axis, echo, advice):
    Path("m.toml").write_text(GREEK, "utf-8")
    monkeypatch.setattr(jb, "scan", lambda *_, **__: xr.Dataset({"mle": 0.0}))
    code, _, err = jaxbif(f"scan m.toml {axis}")
    *warned, last = err.splitlines()
    assert (code, last) == (0, f"Axis α: {echo}")
    assert [each.endswith(advice) for each in warned] == [True] * bool(advice)


def test_analyze_echoes_its_range(jaxbif):
    code, out, err = jaxbif("analyze logistic r=5/2:3.2")
    assert (code, err) == (0, "Range r: 2.5 to 3.2\n")
    assert "flip" in out


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_output_survives_a_stream_that_is_not_unicode(jaxbif, monkeypatch, encoding):
    Path("α.toml").write_text(f"description = 捕食\n{GREEK}", "utf-8")
    for line, code, expected in [
        ("models α.toml", 0, "alpha=2.8"),
        ("models α.toml", 0, r"\u6355"),
        (f"scan α.toml α=2,3 {QUICK} -o α.nc", 0, "Axis alpha: 2 values"),
        ("info α.nc", 0, "xi=0.2"),
        ("plot α.nc", 0, "Wrote alpha.png"),
        ("scan α.toml β=0:1", 2, "Unknown name 'beta'"),
    ]:
        stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", stream)
            patch.setattr(sys, "stderr", stream)
            assert jaxbif(line)[0] == code
        assert expected in stream.buffer.getvalue().decode(encoding)


def test_attractor_studies_are_reachable(jaxbif):
    scan = "scan logistic r=3.2,3.3 --compute regime,samples --starts 0.2;0.7 --sweep r:down"
    assert jaxbif(f"{scan} --samples 4 -o a.nc --plot diagram.png")[0] == 0
    assert jaxbif("plot a.nc -v attractor_count,attractor_period")[0] == 0
    with jb.open_atlas("a.nc") as atlas:
        assert (atlas.attractor_count.values.tolist(), atlas.sizes["sample"]) == ([1, 1], 4)
    out = jaxbif("scan logistic x=-0.5,0.2,0.4,0.7 --set r=3.2 --compute basins --plot b.png")[1]
    assert "escaped 25%, attractor_1 75%" in out


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("scna henon", "Did you mean 'scan'"),
        ("scan henno a=0:1", "Did you mean 'henon'"),
        ("scan henon A=0:1", "Did you mean 'a'"),
        ("scan henon a", "h=0.5:6:1024"),
        ("scan henon a=0:1:0.1", "count"),
        ("scan henon a=1:0.01:1.4", "write a=1:1.4:41"),
        ("scan henon a=0:-0.1:-1", "write a=0:-1:11"),
        ("scan henon a=1,05", "two readings"),
        ("analyze henon a=0:0.1:1", "no step as in MATLAB"),
        ("report henon a=0:0.1:1", "no step as in MATLAB"),
        ("scan henon a=0:1:2:3", "FIRST:LAST:COUNT"),
        ("scan henon a=0:inf", "finite"),
        ("scan henon a=0:1:4:log", "cross 0"),
        ("scan henon a=0:1 a=1:2", "twice"),
        ("scan henon a=0:1 --set b=0,3", "with a point"),
        ("scan henon a=0:1 --set a=1", "both"),
        ("scan henon a=0:1 --steps 0", "steps"),
        ("scan henon a=0:1:1000000 b=0:1:1000000", "-o atlas.zarr"),
        ("scan henon a=0:1 -o a.xlsx", ".csv, .mat, .nc, .zarr"),
        ("scan henon a=0:1 --plot a.txt", ".png"),
        ("scan henon a=0:1 b=0:1 x=0:1 --plot a.png", "two axes"),
        ("scan henon a=0:1 --shard 1/2", "Zarr"),
        ("scan henon a=0:1 --tuning none.json", "none.json"),
        ("scan henon a=0:1 -o notes.nc", "--overwrite"),
        ("scan none.toml a=0:1", "none.toml"),
        ("scan none.py:m a=0:1", "no file"),
        ("scan broken.py:m a=0:1", "ZeroDivisionError"),
        ("plot none.nc", "no such file"),
        ("info notes.nc", "not a jaxbif atlas"),
        ("bench notes.nc", "not a report"),
    ],
)
def test_bad_input_gets_one_line(jaxbif, line, advice):
    Path("notes.nc").write_text("mine")
    Path("broken.py").write_text("1 / 0")
    code, out, err = jaxbif(line)
    assert code != 0
    assert out == ""
    (line,) = [each for each in err.splitlines() if not each.startswith(("Axis ", "Warning: "))]
    assert advice in line
    assert Path("notes.nc").read_text() == "mine"


@pytest.mark.skipif(sys.platform != "linux", reason="uses the XDG convention")
@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR"])
def test_compiled_programs_are_kept_in_the_users_cache(tmp_path, variable):
    environment = {name: each for name, each in os.environ.items() if "CACHE" not in name}
    environment[variable] = str(tmp_path)
    command = [sys.executable, "-m", "jaxbif", "scan", "logistic", "r=2,3", *QUICK.split()]
    kept = []
    for _ in range(2):
        subprocess.run(command, env=environment, check=True, capture_output=True)
        # Writing an entry again would replace its file.
        kept.append({each: each.stat().st_ino for each in tmp_path.glob("jaxbif/programs/*")})
    assert kept[0]
    assert kept[0] == kept[1]


def test_an_atlas_is_refined_from_the_command_line(jaxbif):
    assert "unresolved" in jaxbif("scan logistic r=3.2,3.9 --max-steps 4000 -o a.nc")[1]
    assert "--overwrite" in jaxbif("scan a.nc --only-unresolved -o a.nc")[2]
    code, out, _ = jaxbif("scan a.nc --only-unresolved -o a.nc --overwrite")
    assert (code, "unresolved" in out, "chaotic" in out) == (0, False, True)


def test_an_array_parameter_is_described_by_its_shape(jaxbif, tmp_path):
    (tmp_path / "net.py").write_text(
        "import numpy as np, jaxbif as jb\n"
        "net = jb.Model(lambda h, *, W=np.eye(2) / 2, g=1.5: g * W @ h, start=[0.3, 0.1])\n"
    )
    assert jaxbif("scan net.py:net W_0_1=0,1 --compute stability -o net.nc")[0] == 0
    for line in ("models net.py:net", "info net.nc"):
        code, printed, _ = jaxbif(line)
        assert (code, "W of shape (2, 2)" in printed, "g=1.5" in printed) == (0, True, True)

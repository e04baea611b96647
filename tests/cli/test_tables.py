import csv
import math
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from matplotlib import pyplot
from matplotlib.image import imread

import jaxbif as jb
from jaxbif.cli import arguments, tables
from jaxbif.cli.analysis_table import analysis_table
from jaxbif.storage.tables.columns import Table

# A Ricker population, of which a fixed share is infected.
TOTAL = """
domain = "nonnegative"
[state]
S = 0.3
I = 0.1
[parameters]
r = 1.5
[definitions]
N = S + I
R0 = 2*r
[equations]
S = 0.75*N*exp(r*(1 - N))
I = 0.25*N*exp(r*(1 - N))
"""
PYTHON = """
import numpy as np, jaxbif as jb
turn = jb.Model(lambda z: 0.5j * z, start=(1 + 0j,))
ring = jb.Model(lambda x: 0.5 * np.roll(x, 1), start={"x": np.arange(40.0)})
three = jb.Model(lambda x, y, z: (y, z, 0.5 * x), start=(1.0, 2.0, 3.0))
noisy = jb.Model(lambda x, *, xi, n: xi + n + 0 * x, start=0.0, time="n", noise={"xi": "uniform"})
"""


def read_csv(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def column(rows, name):
    return np.array([float(row[name] or "nan") for row in rows])


def printed(out):
    header, *rows = (line.split() for line in out.splitlines() if not line.startswith("Wrote"))
    return [dict(zip(header, row, strict=True)) for row in rows]


@pytest.fixture
def figures(monkeypatch):
    """The axes of each picture that a command saves."""
    kept = []
    monkeypatch.setattr(arguments, "save_picture", lambda axes, *_: kept.append(axes))
    return kept


def test_a_small_scan_is_printed_and_written(jaxbif):
    code, out, _ = jaxbif("scan logistic r=2.5,2.8,3.2,3.5,3.835,4,4.1 -o a.csv")
    rows = printed(out)
    assert code == 0
    assert [row["regime"] for row in rows] == [
        *["fixed_point"] * 2, *["periodic"] * 3, "chaotic", "diverged"
    ]  # fmt: skip
    assert [row["period"] for row in rows] == ["1", "1", "2", "4", "3", "-", "-"]
    exact = [math.log(0.5), math.log(0.8), math.log(0.16) / 2]
    np.testing.assert_allclose(column(rows[:3], "mle"), exact, atol=1e-6)
    np.testing.assert_allclose(column(read_csv("a.csv")[:3], "mle"), exact, atol=1e-12)
    assert jaxbif("scan logistic r=2.5,2.8,3.2 -o deep/a.mat")[0] == 0
    np.testing.assert_allclose(scipy.io.loadmat("deep/a.mat")["mle"][:, 0], exact, atol=1e-12)


def test_a_stored_atlas_becomes_a_table(jaxbif):
    scan = "scan logistic r=2.5:3.2:8 x=0.1:0.9:9"
    assert jaxbif(f"{scan} -o a.zarr --tile 16")[0] == jaxbif(f"{scan} -o direct.csv")[0] == 0
    assert jaxbif("table a.zarr -o a.csv")[1] == "Wrote a.csv: 72 rows\n"
    assert Path("a.csv").read_bytes() == Path("direct.csv").read_bytes()
    rows = printed(jaxbif("table a.zarr r=3.1:3.2 x=0.32 -v period")[1])
    assert rows == [{"r": r, "x": "0.3", "period": "2"} for r in ("3.1", "3.2")]
    assert "Did you mean 'period'" in jaxbif("table a.zarr -v periods")[2]
    assert "runs from 2.5 to 3.2" in jaxbif("table a.zarr r=4")[2]


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("scan henon a=0:1 -o mine.csv", "--overwrite"),
        ("orbit henon -o mine.csv", "--overwrite"),
        ("table a.nc -o mine.csv", "--overwrite"),
        ("scan henon a=0:1 -o mine.csv/a.mat", "mine.csv"),
        ("scan henon a=0:1 -o memory://a.csv", "local disk"),
        ("scan henon a=0:1:1024 b=0:1:1024 --compute samples -o a.mat", "at most 16,777,216"),
        ("scan henon a=0:1 --show x", "Add --plot"),
        ("scan henon a=0:1 --show x --plot a.png", "--compute statistics"),
        ("scan henon a=0:1 --show N --compute samples --plot a.png", "Choose from: x, y"),
        ("orbit henon -o a.nc", ".csv, .mat"),
        ("orbit henon a=0:1", "jaxbif scan"),
        ("orbit henon --steps 1e8", "--transient"),
        ("orbit henon --steps 0", "steps"),
    ],
)
def test_bad_requests_are_refused_before_any_work(jaxbif, monkeypatch, line, advice):
    Path("mine.csv").write_text("mine")
    for name in ("scan", "orbit"):
        monkeypatch.setattr(jb, name, lambda *_, **__: pytest.fail("It computed."))
    code, out, err = jaxbif(line)
    assert (code != 0, out, Path("mine.csv").read_text()) == (True, "", "mine")
    assert advice in err


def test_an_orbit_with_its_definitions(jaxbif):
    Path("m.toml").write_text(TOTAL)
    Path("a.csv").write_text("old")
    code, out, _ = jaxbif(
        "orbit m.toml r=2.2 --steps 20 --transient 5 -o a.csv --overwrite --plot a.png"
    )
    assert code == 0
    assert out.startswith("In the long run: periodic, period 2, largest Lyapunov exponent -0.")
    totals = [0.4]
    for _ in range(25):
        totals.append(totals[-1] * math.exp(2.2 * (1 - totals[-1])))
    rows = read_csv("a.csv")
    assert list(rows[0]) == ["step", "S", "I", "N"]
    assert column(rows, "step").tolist() == list(range(6, 26))
    np.testing.assert_allclose(column(rows, "N"), totals[6:], rtol=1e-13)
    np.testing.assert_allclose(column(rows, "I"), np.array(totals[6:]) / 4, rtol=1e-13)
    [summary] = [line.split()[1:] for line in out.splitlines() if line.startswith("N ")]
    wanted = [totals[-1], np.mean(totals[6:]), min(totals[6:]), max(totals[6:])]
    np.testing.assert_allclose(list(map(float, summary)), wanted, rtol=1e-6)
    assert imread("a.png").std() > 0.05
    assert "only if it changes along an orbit" in jaxbif("orbit m.toml --show R0")[2]


def test_show_chooses_what_a_scan_draws(jaxbif, figures):
    Path("m.toml").write_text(TOTAL)
    scan = "scan m.toml r=1:1.8:3 --compute samples,statistics --samples 4 -o a.nc"
    assert jaxbif(f"{scan} --show N --plot a.png")[0] == 0
    assert jaxbif("plot a.nc -v mean --show I,N")[0] == 0
    [diagram], means = figures
    np.testing.assert_allclose(diagram.lines[0].get_ydata(), [1] * 12)
    np.testing.assert_allclose([ax.lines[0].get_ydata() for ax in means], [[0.25] * 3, [1] * 3])


def test_orbits_of_every_kind_of_model(jaxbif, figures):
    Path("m.py").write_text(PYTHON)
    found = {}
    for name in ("turn", "ring", "three", "noisy"):
        assert jaxbif(f"orbit m.py:{name} --steps 3 --seed 5 -o {name}.mat --plot a.png")[0] == 0
        found[name] = scipy.io.loadmat(f"{name}.mat", simplify_cells=True)
        figures[-1][0].figure.figure.canvas.draw()
        pyplot.close("all")
    assert (found["turn"]["z_re"] + 1j * found["turn"]["z_im"]).tolist() == [0.5j, -0.25, -0.125j]
    assert found["ring"]["x_5"].tolist() == [2, 0.75, 0.25]
    assert np.floor(found["noisy"]["x"]).tolist() == [0, 1, 2]
    assert jaxbif("orbit m.py:noisy --steps 3 -o other.csv")[0] == 0
    assert not np.isin(column(read_csv("other.csv"), "x"), found["noisy"]["x"]).any()
    assert [axes[-1].name for axes in figures] == ["rectilinear"] * 2 + ["3d", "rectilinear"]
    last = np.array(figures[2][-1].lines[-1].get_data_3d())[:, -1]
    assert last.tolist() == [0.5, 1, 1.5]


def test_a_failed_orbit_ends_where_it_fails(jaxbif):
    Path("m.toml").write_text(
        "[state]\nx = 2.5\n[domain]\nx = [0, 3]\n[equations]\nx = x - 1 if x > 0 else 1"
    )
    code, out, _ = jaxbif("orbit m.toml -o a.csv")
    assert (code, column(read_csv("a.csv"), "x").tolist()) == (0, [1.5, 0.5, -0.5])
    assert "infeasible at step 3" in out
    code, out, _ = jaxbif("orbit m.toml --transient 3 -o b.csv")
    assert (code, "in the transient" in out, Path("b.csv").exists()) == (1, True, False)
    assert "diverged at step" in jaxbif("orbit logistic r=5 --plot a.png")[1]


def test_analyses_as_tables(tmp_path):
    def table(result, model):
        for suffix in (".csv", ".mat"):
            tables.save(analysis_table(result, model), str(tmp_path / f"a{suffix}"))
        rows, mat = read_csv(tmp_path / "a.csv"), scipy.io.loadmat(tmp_path / "a.mat")
        np.testing.assert_array_equal(mat["x"][:, 0], column(rows, "x"))
        return rows

    model = jb.models.logistic.with_params(r=3.2)
    [cycle] = table(jb.fixed_points(model, 2), model)
    assert (cycle["stability"], cycle["period"]) == ("sink", "2")
    assert float(cycle["multiplier_real_0"]) == pytest.approx(0.16)
    assert float(cycle["orbit_x_0"]) + float(cycle["orbit_x_1"]) == pytest.approx(4.2 / 3.2)
    assert table([], model) == []

    # Its parameter has the name of a column.
    model = jb.Model(lambda x, *, kind=0.5, b=0.0: kind + b - x**2, start=0.1)
    rows = table(jb.branches(model, "kind", (-1, 1)), model)
    assert [row["kind_"] for row in rows] == ["fold", "flip"]
    np.testing.assert_allclose(column(rows, "kind"), [-0.25, 0.75])

    model = jb.parse_model(
        "[state]\nx = 0.1\n[parameters]\nm = 0.1\n[equations]\nx = m + (x/2 if x < 0 else -x/4)"
    )
    [collision] = table(jb.branches(model, "m", (-1, 1)), model)
    sides = [float(collision[f"multiplier{side}_real_0"]) for side in ("", "_across")]
    assert (collision["scenario"], sides) == ("persistence", [0.5, -0.25])

    model = jb.models.henon
    rows = table(jb.bifurcation_curves(model, {"a": (2, 4), "b": (-1.2, -0.8)}), model)
    flips = [row for row in rows if row["kind"] == "flip"]
    assert len(flips) > 5
    np.testing.assert_allclose(column(flips, "a"), 0.75 * (1 - column(flips, "b")) ** 2)
    [point] = [row for row in rows if row["curve"] == "0"]
    assert (point["kind"], float(point["a"])) == ("R2", pytest.approx(3))


def test_a_wide_table_is_folded_to_fit_a_terminal(jaxbif, monkeypatch):
    line = "scan henon a=0.2,1 b=0.3 --compute regime,statistics"
    whole = printed(jaxbif(line)[1])
    monkeypatch.setenv("COLUMNS", "50")
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    out = jaxbif(line)[1]
    assert max(map(len, out.splitlines())) <= 50
    blocks = [printed(block) for block in out.split("\n\n")]
    assert all(list(rows[0])[:2] == ["a", "b"] for rows in blocks)
    assert [{k: v for rows in blocks for k, v in rows[at].items()} for at in (0, 1)] == whole


def test_a_name_cannot_break_a_row_or_drive_the_terminal():
    table = Table.of_rows(["name", "x"], [["a\nb\x1b[2J", -0.0], [None, None]])
    assert tables.as_text(table).splitlines() == ["name     x", "a b [2J  0", "-        -"]


def test_a_scan_with_no_labels_still_prints_its_results(jaxbif):
    """The logistic map's fixed point is 1 - 1/r."""
    assert "mean_x: from 0.5 to 0.6\n" in jaxbif("scan logistic r=2:2.5:99 --compute statistics")[1]
    [row] = printed(jaxbif("scan logistic r=2.5 --compute samples --samples 2")[1])
    assert row == {"r": "2.5", "samples_x_0": "0.6", "samples_x_1": "0.6"}


def test_a_name_may_be_typed_as_the_model_file_has_it(jaxbif):
    Path("a.toml").write_text(
        "[state]\nx = 1\n[parameters]\nc_{pa} = 0\n\\mu = 0\n[equations]\nx = \\mu x + c_{pa}\n"
    )
    [row] = printed(jaxbif(r"scan a.toml c_{pa}=3 --set \mu=0.5 --compute statistics")[1])
    assert (row["c_pa"], row["mean_x"]) == ("3", "6")


def test_a_printed_radius_stays_on_its_side_of_one(jaxbif):
    atlas = jb.scan(jb.models.logistic, {"r": [2.123456, 3.0000004]}, compute="stability")
    jb.save_atlas(atlas, "atlas.nc")
    rows = jaxbif("table atlas.nc -v spectral_radius --digits 3")[1].splitlines()[1:]
    # The multipliers are r and 2 − r.
    assert [row.split()[1:] for row in rows] == [["2.12", "0.123"], ["3", "1.0000004"]]

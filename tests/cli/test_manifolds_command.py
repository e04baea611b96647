import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from jaxbif.cli import arguments

# The unstable manifold of the origin is y = 2x²/7, and the stable one is x = 0.
PARABOLA = """
[state]
kind = 0.1
y = 0.1
[equations]
kind = 2*kind
y = y/2 + kind^2
"""


def test_the_table_holds_the_exact_manifolds(jaxbif):
    Path("a.toml").write_text(PARABOLA)
    code, out, _ = jaxbif("manifolds a.toml --length 0.5 -o a.csv")
    assert code == 0
    assert "multipliers 2, 0.5" in out
    with open("a.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    for kind in ("unstable", "stable"):
        own = [row for row in rows if row["kind_"] == kind]
        x, y, branch = (
            np.array([float(row[name]) for row in own]) for name in ("kind", "y", f"{kind}_branch")
        )
        assert set(branch) == {0, 1}
        np.testing.assert_allclose(x if kind == "stable" else y - 2 * x**2 / 7, 0, atol=1e-7)


def test_the_crossings_of_a_cycle_return_to_it(jaxbif, monkeypatch):
    drawn = []
    monkeypatch.setattr(arguments, "save_picture", lambda ax, *_: drawn.append(ax))
    assert jaxbif("manifolds henon --period 2 y=-1:1 --length 2 -o a.mat --plot a.png")[0] == 0
    assert drawn[0].get_ylim() == (-1, 1)
    table = scipy.io.loadmat("a.mat", squeeze_me=True)
    x, y = (table[name][table["kind"] == "intersection"] for name in "xy")
    assert len(x)
    for _ in range(14):
        x, y = 1 - 1.4 * x**2 + y, 0.3 * x
    # The cycle's x solve a²x² − a(1 − b)x + (1 − b)² − a = 0.
    assert np.abs(x[:, None] - np.roots([1.96, -0.98, -0.91])).min(axis=1).max() < 1e-5


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("henon", "--at -1.13135,-0.339406; --at 0.631354,0.189406"),
        ("henon --set a=-1", "No saddle of period 1"),
        ("henon --at 0.6", "--at takes x,y as two numbers"),
        ("henon --at plu", "Did you mean 'plus'"),
        ("henon a=1.2", "Give a parameter with --set"),
        ("henon --at plus --length -1", "length must be positive"),
        ("logistic", "planar maps"),
    ],
)
def test_bad_requests(jaxbif, line, advice):
    code, _, err = jaxbif(f"manifolds {line}")
    assert code == 2
    assert advice in err

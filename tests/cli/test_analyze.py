import json
import math

import pytest

import jaxbif as jb
from jaxbif.cli import main

GOMPERTZ_WINDOW = ("gompertz", "c=2.5:3", "r=1.5:2.5")


@pytest.fixture
def analyze(capsys):
    """Run the command in this process, and give its exit code, output and messages."""

    def run(*words):
        with pytest.raises(SystemExit) as stop:
            main(["analyze", *map(str, words)])
        return stop.value.code, *capsys.readouterr()

    return run


def test_one_range_is_a_table_and_a_sentence(analyze):
    code, out, err = analyze("holling_refuge", "h=2:3")
    header, row, _, sentence = out.splitlines()
    cells = dict(zip(header.split(), row.split(), strict=True))
    assert (code, err) == (0, "Range h: 2 to 3\n")
    assert (cells["kind"], cells["criticality"]) == ("flip", "supercritical")
    assert (cells["h"], cells["coefficient"]) == ("2.609588494", "0.004058683928")
    assert cells["fixed_point"] == "coexistence"
    assert "a stable 2-cycle exists for larger h" in sentence


def test_json_has_every_digit_and_nothing_else(analyze, tmp_path):
    picture = tmp_path / "branches.png"
    _, out, _ = analyze("holling_refuge", "h=3:5", "--set", "K=200", "--json", "--plot", picture)
    document = json.loads(out)
    [found] = document["bifurcations"]
    assert (document["params"]["K"], document["window"]) == (200, {"h": [3, 5]})
    assert found["fixed_points"] == ["coexistence"]
    assert found["params"]["h"] == pytest.approx(4.04123549702, rel=1e-11)
    assert found["multipliers"][0] == pytest.approx([0.719426680308, 0.694568392357])
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_two_ranges(analyze):
    code, out, _ = analyze(*GOMPERTZ_WINDOW)
    assert code == 0
    assert ["R4", "coexistence", "2.718281828", "2", "0.3678794412", "2"] in map(
        str.split, out.splitlines()
    )


def test_two_ranges_as_strict_json(analyze):
    document = json.loads(analyze(*GOMPERTZ_WINDOW, "--json")[1], parse_constant=pytest.fail)
    [circle] = [each["values"] for each in document["curves"] if each["kind"] == "neimark_sacker"]
    assert circle["c"] == pytest.approx([math.e] * len(circle["c"]))
    assert None in circle["coefficient"]
    [point] = document["points"]
    assert point["kind"] == "R4"
    assert len(point["coefficients"]["A"]) == 2
    assert "supercritical" in point["implication"]


def test_no_range_lists_cycles(analyze):
    _, out, _ = analyze("logistic", "--set", "r=3.2", "--period", 2)
    assert out.splitlines()[1].split()[2:] == ["sink", "0.16"]


def test_fixed_points_come_in_the_declared_order_with_the_digits_asked_for(analyze):
    rows = [each.split() for each in analyze("holling_refuge", "--digits", 3)[1].splitlines()[1:]]
    assert tuple(row[0] for row in rows) == jb.models.holling_refuge.equilibrium_names
    assert rows[-1][:4] == ["coexistence", "21", "12.2", "sink"]


def test_rounding_leaves_a_source_outside_the_circle(analyze):
    out = analyze("logistic", "--set", "r=3.0000004", "--digits", 3)[1]
    assert out.splitlines()[-1].split() == ["interior", "0.667", "source", "-1.0000004"]


def test_no_bifurcation_is_no_error(analyze):
    code, out, _ = analyze("logistic", "r=1.5:2.5")
    assert (code, out) == (0, "No bifurcation for r from 1.5 to 2.5, on 2 branch(es).\n")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["r=2"], "r=LOW:HIGH"),
        (["x=0:1"], "is a state"),
        (["r=2:2"], "no width"),
        (["r=2:3", "--period", "0"], "period"),
        (["a=0:1", "b=0:1", "c=0:1"], "at most two"),
    ],
)
def test_a_mistake_is_one_line(analyze, words, message):
    code, out, err = analyze("logistic", *words)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_the_cycles_along_one_range(analyze):
    _, out, _ = analyze("logistic", "r=2.8:3.5", "--cycles", "--json")
    found = [(each["period"], each["params"]["r"]) for each in json.loads(out)["bifurcations"]]
    assert dict(found) == pytest.approx({1: 3, 2: 1 + math.sqrt(6)})

import pickle

import numpy as np
import pytest

import jaxbif as jb
from jaxbif.formulas.syntax import ARGUMENT_COUNTS, FUNCTIONS, VARIADIC
from jaxbif.models.model import with_observables

pytestmark = pytest.mark.usefixtures("x64")

BOTH = ("regime", "statistics", "samples")
LOGISTIC = """
[state]
x = 0.3
[parameters]
r = 3.2
[definitions]
{}
[equations]
x(n+1) = r*x(n)*(1 - x(n))
"""
SEASONAL = """
time = "n"
{}
[state]
x = 0.3
[parameters]
a = 0.5
[definitions]
season = mod(n, 3)
weighted = season*x
[equations]
x = a*x + season
"""


def logistic(definitions):
    return jb.parse_model(LOGISTIC.format(definitions))


def followed(model, steps=6, **options):
    values = np.asarray(jb.orbit(model, steps, definitions=True, **options).value)
    return dict(zip((*model.state_names, *model.definition_names), values.T, strict=True))


@pytest.mark.parametrize(
    "options",
    [{}, {"adaptive": False}, {"dtype": "float32"}],
    ids=["adaptive", "fixed", "float32"],
)
def test_a_definition_is_averaged_and_not_taken_at_the_average(options):
    atlas = jb.scan(logistic("square = x^2"), {"r": [3.2, 4.1]}, compute=BOTH, samples=4, **options)
    low, high = (4.2 + np.array([-1, 1]) * np.sqrt(4.2 * 0.2)) / 6.4
    found = [atlas[f"{kind}_square"] for kind in ("mean", "minimum", "maximum")]
    wanted = [[x, np.nan] for x in ((low**2 + high**2) / 2, low**2, high**2)]
    tolerance = 1e-5 if "dtype" in options else 1e-10
    np.testing.assert_allclose(found, wanted, tolerance)
    np.testing.assert_allclose(atlas.samples_square, atlas.samples[..., 0] ** 2, tolerance)
    assert atlas["mean"].shape == (2, 1)


def test_a_changed_definition_is_not_taken_from_the_cache():
    for factor in (2, 3):
        atlas = jb.scan(
            logistic(f"g = {factor}*x"), {"r": [2.5]}, compute="statistics", adaptive=False
        )
        assert atlas.mean_g.item() == pytest.approx(0.6 * factor)


@pytest.mark.parametrize(
    ("period", "adaptive"),
    [("forcing_period = 3", True), ("forcing_period = 3", False), ("", True)],
)
def test_a_definition_sees_the_time_of_its_state(period, adaptive):
    model = jb.parse_model(SEASONAL.format(period))
    atlas = jb.scan(model, {"a": [0.5]}, compute=BOTH, samples=3, steps=1536, adaptive=adaptive)
    # The cycle, at the times 0, 1 and 2.
    cycle = np.array([20, 10, 12]) / 7
    assert atlas.mean_weighted.item() == pytest.approx(cycle @ [0, 1, 2] / 3, rel=1e-3)
    assert atlas.maximum_weighted.item() == pytest.approx(2 * cycle[2])
    seasons = atlas.samples_season.values[0].astype(int)
    np.testing.assert_allclose(atlas.samples[0, :, 0], cycle[seasons])


@pytest.mark.parametrize("tuning", [None, {"layout": "accelerator"}])
def test_a_definition_has_the_draw_of_the_step_that_follows(tuning):
    model = jb.parse_model(
        '[state]\nx = 0\n[parameters]\na = 0.5\n[noise]\nxi = "normal"\n'
        "[definitions]\nkick = 2*xi\n[equations]\nx = a*x + kick"
    )
    orbit = followed(model, 64, transient=8, seed=7)
    np.testing.assert_allclose(orbit["x"][1:], (0.5 * orbit["x"] + orbit["kick"])[:-1], atol=1e-12)
    counts = {"transient": 8, "steps": 64, "samples": 64, "seed": 7}
    atlas = jb.scan(model, {"a": [0.5]}, compute=BOTH[1:], tuning=tuning, **counts)
    np.testing.assert_allclose(atlas.samples_kick[0], orbit["kick"], atol=1e-12)
    assert atlas.mean_kick.item() == pytest.approx(orbit["kick"].mean())


def test_definitions_with_indices():
    model = jb.parse_model(
        "[state]\nx = 0.3\n[definitions]\nratio = x(n)/x(n-1)\nchange = x(n+1) - x(n)\n"
        "old = x(n-2)\nolder = 2*old\nlate = x(n+2)\nbroken = x/0\nconstant = 3\n"
        "[equations]\nx(n+1) = 2*x(n)*(1 - x(n-1))"
    )
    assert (model.state_names, model.definition_names) == (("x", "x_lag1"), ("ratio", "change"))
    orbit = followed(pickle.loads(pickle.dumps(model)))
    np.testing.assert_allclose(orbit["ratio"][1:], orbit["x"][1:] / orbit["x"][:-1])
    np.testing.assert_allclose(orbit["change"][:-1], np.diff(orbit["x"]))


def test_the_time_of_a_differential_equation():
    text = 'time = "t"\n{}\n[state]\nx = 1\n[definitions]\nf = x*cos(t)\nramp = x*t\n[ode]\nx = -x'
    orbit = followed(jb.parse_model(text.format('method = "euler"\nstep = 0.25')))
    np.testing.assert_allclose(orbit["ramp"], orbit["x"] * 0.25 * np.arange(1, 7))
    # The ramp does not repeat, and the map knows only the time within a period.
    model = jb.parse_model(text.format('method = "stroboscopic"\nperiod = "2*pi"'))
    assert model.definition_names == ("f",)
    np.testing.assert_array_equal(followed(model)["f"], followed(model)["x"])


def test_every_function_runs_and_no_value_is_nan():
    names = sorted(set(FUNCTIONS.values()) - {"where", "arccosh"})
    counts = {**ARGUMENT_COUNTS, **dict.fromkeys(VARIADIC, 2)}
    calls = " + ".join(f"{name}({', '.join('x' * counts.get(name, 1))})" for name in names)
    model = logistic(f"all = {calls} + arccosh(1 + x)\nhole = sqrt(x - 0.6)\npole = ln(floor(x))")
    cell = jb.scan(model, {"r": [3.2]}, compute="statistics").isel(r=0)
    assert cell.mean_all == pytest.approx(followed(model, 2, transient=500)["all"].mean())
    assert np.isnan([cell.mean_hole, cell.minimum_hole, cell.maximum_hole]).all()
    assert [cell.mean_pole, cell.minimum_pole, cell.maximum_pole] == [-np.inf] * 3


def test_there_is_a_limit_to_what_is_followed():
    assert len(logistic("\n".join(f"g{k} = x + {k}" for k in range(40))).definition_names) == 32
    chain = "\n".join(f"g{k + 1} = g{k}*g{k}" for k in range(15))
    assert 10 < len(logistic(f"g0 = x\n{chain}").definition_names) < 16


def test_stores_keep_definitions_and_older_ones_resume(tmp_path):
    model, axes = logistic("N = 2*x\nn_ = 3*x\nN_ = 4*x"), {"r": np.linspace(2.2, 2.8, 8)}
    options = {"compute": BOTH, "samples": 2, "tile": 4}
    stored = jb.scan(model, axes, store=tmp_path / "new.zarr", **options)
    fixed_point = 1 - 1 / axes["r"]
    np.testing.assert_allclose([stored.mean_n_, stored.mean_N_], np.outer([3, 4], fixed_point))
    np.testing.assert_allclose(jb.rescan(stored).samples_N[:, 1], 2 * fixed_point)
    with pytest.raises(jb.InvalidValueError, match="the model's definitions"):
        jb.scan(logistic("N = 5*x"), axes, store=tmp_path / "new.zarr", **options)

    jb.scan(
        with_observables(model, None), axes, store=tmp_path / "old.zarr", shard="0/2", **options
    )
    resumed = jb.scan(model, axes, store=tmp_path / "old.zarr", **options)
    np.testing.assert_allclose(resumed["mean"][:, 0], fixed_point)
    assert "mean_N" not in resumed
    assert "mean_N" not in jb.rescan(resumed, only_unresolved=True)


def test_definitions_are_drawn_like_states():
    model = logistic("twice = 2*x")
    orbit = jb.orbit(model, 5, definitions=True)
    cell = jb.scan(model, {"r": [3.2]}, compute=BOTH, samples=4)
    for arguments in [(orbit, model), (cell,)]:
        x, y = jb.plot.phase_portrait(*arguments, states=("x", "twice")).lines[0].get_data()
        np.testing.assert_allclose(y, 2 * x)
        [panel] = jb.plot.time_series(*arguments, states="twice")
        np.testing.assert_array_equal(panel.lines[0].get_ydata(), y)
        assert len(jb.plot.time_series(*arguments)) == 1
    with pytest.raises(jb.InvalidValueError, match="Did you mean 'twice'"):
        jb.plot.orbit_diagram(cell, states="twise")

"""Events, against plain loops and closed forms."""

import math

import cloudpickle
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxbif as jb
from tests.maps import loops

LOGISTIC, HENON = jb.models.logistic, jb.models.henon
TRANSIENT, STEPS = 7, 150
SHORT = {"compute": [], "transient": TRANSIENT, "steps": STEPS, "adaptive": False}


def first_and_rate(holding, failed=()):
    """From the truth values at each step, and whether each state has failed."""
    holding = np.asarray(holding, bool)
    if np.any(failed):
        holding, rate = holding[: np.argmax(failed) + 1], np.nan
    else:
        rate = np.mean(holding[TRANSIENT + 1 :] & ~holding[TRANSIENT:-1])
    return holding.argmax() if holding.any() else np.nan, rate


def assert_event(cell, name, holding, failed=()):
    found = (cell[f"first_{name}"].item(), cell[f"rate_{name}"].item())
    np.testing.assert_allclose(found, first_and_rate(holding, failed), rtol=1e-6, err_msg=name)


def orbit(step, start):
    with np.errstate(all="ignore"):
        return loops.orbit(step, start, TRANSIENT + STEPS)


def in_band(x, y, b):
    if x < 0:
        return False
    return not y > b * x


@pytest.mark.parametrize("tuning", [None, {"layout": "cuda"}, loops.ACCELERATOR])
def test_they_match_a_plain_loop_on_each_back_end(tuning):
    events = {"band": in_band, "far": "abs(x) > 10", "lost": lambda x, y: x != x}
    axes = {"a": [0.2, 0.5, 1.0, 1.6, 2.5], "x": [0.1, 1.5, 11]}
    atlas = jb.scan(HENON, axes, events=events, tuning=tuning, **SHORT)
    assert list(atlas) == [f"{kind}_{name}" for name in events for kind in ("first", "rate")]
    for a in axes["a"]:
        for start in axes["x"]:
            x, y = orbit(lambda s, _, a=a: (1 - a * s[0] ** 2 + s[1], 0.3 * s[0]), (start, 0.1)).T
            cell, failed = atlas.sel(a=a, x=start), ~(abs(x) < 1e100)
            assert_event(cell, "band", (x >= 0) & (y <= 0.3 * x), failed)
            assert_event(cell, "far", abs(x) > 10, failed)
            assert_event(cell, "lost", np.isnan(x), failed)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_failure_at_any_step_keeps_what_happened_until_then(dtype):
    # From the start k, the orbit leaves its domain at the step k + 1.
    falling = jb.Model(lambda x: x - 1, start=1.0, domain="nonnegative")
    starts = np.arange(-1, TRANSIENT + STEPS + 2)
    events = {"out": "x < 0", "later": "x < -1", "zero": "x == 0"}
    atlas = jb.scan(falling, {"x": starts}, events=events, dtype=dtype, **SHORT)
    for start in starts:
        x, cell = start - np.arange(TRANSIENT + STEPS + 1), atlas.sel(x=start)
        for name, holding in {"out": x < 0, "later": x < -1, "zero": x == 0}.items():
            assert_event(cell, name, holding, x < 0)


def test_an_orbit_that_repeats_exactly_is_counted_as_a_plain_loop_counts_it():
    # Some of these periods divide the 8 steps of a part, whose successors are then skipped.
    counter = jb.Model(lambda x, *, p=2.0: jnp.where(x + 1 < p, x + 1, 0), start=0.0)
    axes = {"p": np.arange(1, 10), "x": [-200, -140, -37, 0]}
    atlas = jb.scan(counter, axes, events={"top": "x == p - 1"}, **SHORT)
    for p in axes["p"]:
        for start in axes["x"]:
            x = orbit(lambda x, _, p=p: x + 1 if x + 1 < p else 0, start)
            assert_event(atlas.sel(p=p, x=start), "top", x == p - 1)


def test_a_species_is_followed_below_the_least_float_and_back():
    # Its logarithm falls by 20 a step for 50 steps, to 1e-434, and then rises again.
    model = jb.Model(
        lambda x, *, n: x * jnp.exp(jnp.where(n % 100 < 50, -20.0, 20.0)),
        start=1e-9,
        time="n",
        forcing_period=100,
        growth="x",
    )
    events = {"rare": "x < 1e-9", "gone": "x <= 0", "deep": "log10(x) < -400", "late": "n > 120"}
    events |= {"summer": lambda x, n: n == 50, "common": "x > 1e-20"}
    cell = jb.scan(model, {"x": [1e-9]}, events=events, **SHORT)
    steps = np.arange(TRANSIENT + STEPS + 1)
    log = math.log(1e-9) - 20 * (50 - abs(50 - steps % 100))
    assert cell.first_rare == 1
    assert_event(cell, "gone", steps < 0)
    assert_event(cell, "deep", log < -400 * math.log(10))
    assert_event(cell, "common", log > math.log(1e-20))
    assert_event(cell, "late", steps > 120)
    assert_event(cell, "summer", steps % 100 == 50)


def test_a_species_in_growth_form_is_seen_to_turn_negative():
    model = jb.Model(lambda x: 4.5 * x * (1 - x), start=0.1, growth="x", domain="nonnegative")
    atlas = jb.scan(model, {"x": [0.1, 0.5, -1]}, events={"out": "x < 0"}, **SHORT)
    assert atlas.first_out.values.tolist() == [3, 2, 0]


def test_noise_a_lattice_and_an_angle(x64):
    start = np.linspace(0, 0.9, 40)
    model = jb.Model(
        lambda u, *, xi, w=0.1: u + w + 0.1 * xi,
        start=start,
        angles={"u": 1.0},
        noise={"xi": "uniform"},
        definitions={"level": lambda u: u.mean()},
    )
    events = {
        "site": "u_3 < 0.2 and xi > 0.3",
        "all": lambda u, level: (u.max() > 0.99) & (level > 0.5),
    }
    cell = jb.scan(model, {"w": [0.13]}, events=events, seed=5, **SHORT)
    copy = jb.Model(lambda x, *, xi: xi, start=0.0, noise={"xi": "uniform"})
    xi = np.asarray(jb.orbit(copy, TRANSIENT + STEPS + 1, seed=5).value)[:, 0]
    u = orbit(lambda u, n: (u + 0.13 + 0.1 * xi[n]) % 1, start)
    assert_event(cell, "site", (u[:, 3] < 0.2) & (xi > 0.3))
    assert_event(cell, "all", (u.max(axis=1) > 0.99) & (u.mean(axis=1) > 0.5))


def test_a_model_file_lends_its_definitions_and_its_time():
    model = jb.parse_model("""
        method = "euler"
        time = "t"
        [state]
        x = 1
        [parameters]
        k = 1
        h = 0.125
        [definitions]
        level = 1/(4k)
        double = 2x
        [ode]
        x = -k*x + 0*t
    """)
    events = {"low": "double < level", "late": "t >= 2", "same": lambda x, t: t >= 2}
    cell = jb.scan(model, {"k": [1]}, events=events, **SHORT)
    assert cell.first_low == math.ceil(math.log(1 / 8) / math.log(7 / 8))
    assert cell.first_late == cell.first_same == 16
    tied = jb.scan(model.tie(h="k/4"), {"k": [1]}, events=events, **SHORT)
    assert tied.first_late == tied.first_same == 8


def test_an_adaptive_scan_does_not_let_rounding_end_the_tent_map():
    tent = jb.Model(lambda x: 2 * jnp.minimum(x, 1 - x), start=0.3)
    events = {"right": "x > 0.5", "zero": "x == 0"}
    atlas = jb.scan(tent, {"x": [0.3, 0.25]}, compute=[], events=events)
    # The orbit's sides are fair coin tosses. But from 1/4 it does land on 0.
    np.testing.assert_allclose(atlas.rate_right, [1 / 4, 0], atol=0.02)
    np.testing.assert_array_equal(atlas.first_zero, [np.nan, 3])


def test_in_a_sweep_the_start_is_where_the_last_cell_ended():
    axes, events = {"r": [2.0, 2.5, 0.5]}, {"low": "x < 0.55"}
    atlas = jb.scan(LOGISTIC, axes, compute=[], events=events, sweep="r:down")
    # The cell at r = 2 starts from 0.6, the fixed point at r = 2.5, and the last one from 0.5.
    assert atlas.first_low.values.tolist() == [1, 0, 0]


def test_they_are_stored_resumed_rescanned_and_sent_to_a_worker(tmp_path):
    axes, path = {"r": np.linspace(0.5, 3.5, 4)}, tmp_path / "a.zarr"
    events = {"low": "x < 1e-6", "high": lambda x: x > 0.75}
    whole = jb.scan(LOGISTIC, axes, events=events)
    assert {"regime", "stability"} <= set(whole)
    jb.scan(LOGISTIC, axes, events=events, store=path, tile=2, shard=(1, 2))
    stored = jb.scan(LOGISTIC, axes, events=events, store=path)
    xr.testing.assert_equal(stored, whole)
    for other in ({"low": "x < 1e-5"}, {"high": lambda x: x > 0.7}):
        with pytest.raises(jb.InvalidValueError, match=r"What differs: (the )?events"):
            jb.scan(LOGISTIC, axes, events=events | other, store=path)
        with pytest.raises(jb.InvalidValueError, match="the events"):
            jb.rescan(stored, events=events | other, only_unresolved=True)
    with pytest.raises(jb.InvalidValueError, match="What differs: events"):
        jb.scan(LOGISTIC, axes, store=path)
    with pytest.raises(jb.InvalidValueError, match="'high': function"):
        jb.rescan(stored)
    xr.testing.assert_equal(jb.rescan(stored, events=events, only_unresolved=True), whole)

    from jaxbif.engine.scan import job_for

    job = job_for(LOGISTIC, axes, events=events)
    assert cloudpickle.loads(cloudpickle.dumps(job)).settings == job.settings


def test_they_are_drawn_with_never_in_grey():
    axes = {"r": [0.2, 0.99, 2], "x": [1e-7, 0.5]}
    atlas = jb.scan(LOGISTIC, axes, compute=[], events={"low": "x < 1e-6"})
    xr.testing.assert_equal(jb.rescan(atlas), atlas)
    first, rate = jb.plot.atlas(atlas)
    assert first.get_title() == "First step of low (x < 1e-6)"
    assert "never in 3,000 steps" in first.collections[-1].colorbar.ax.get_ylabel()
    assert rate.get_title().startswith("Onsets per step")
    line = jb.plot.panel(atlas, "first_low", window={"x": 0.5})
    assert line.get_yscale() == "symlog"
    assert [each.get_text() for each in line.get_legend().get_texts()] == ["never in 3,000 steps"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": "x < 1"}, "must map names"),
        ({"events": {"a b": "x < 1"}}, "the name 'a b'"),
        ({"events": {"e": 1}}, "a formula in quotes or a function"),
        ({"events": {"e": "x - 1"}}, "not a condition"),
        ({"events": {"e": "z < 1"}}, "Unknown name 'z'"),
        ({"events": {"e": "x(n-1) < 1"}}, "present value of x"),
        ({"events": {"e": lambda x, y: x}}, "not a truth value"),
        ({"events": {"e": lambda x: x < 1}}, r"must take \(x, y\)"),
        ({"events": {"e": lambda x, y: np.array([x, y]) < 1}}, "an array of shape"),
        ({"events": {"e": "x < 1e-50"}, "dtype": "float32"}, "rounds to 0"),
        ({"events": {"e": "x < 1"}, "dtype": "float32", "steps": 2**24}, "16,777,216"),
        ({"events": {}, "compute": []}, "compute is empty"),
    ],
)
def test_bad_events_are_refused(options, message):
    with pytest.raises(jb.JaxbifError, match=message):
        jb.scan(HENON, {"a": [1.0]}, **options)

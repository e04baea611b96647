import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxbif as jb
from tests.bifurcation.maps import only

BORDER = "border_collision"


@jb.model(start=0.1)
def tent(x, *, mu=1.0, a=0.5, b=-1.5, jump=0.0):
    return mu + jnp.where(x < 0, a * x, b * x + jump)


@jb.model(start=(0.1, 0.1))
def normal_form(x, y, *, mu=1.0, tl=0.5, dl=0.2, tr=-1.5, dr=0.3):
    if x < 0:
        return tl * x + y + mu, -dl * x
    return tr * x + y + mu, -dr * x


@jb.model(start=0.3)
def capped(x, *, r=3.0, cap=0.7):
    return jnp.minimum(r * x * (1 - x), cap)


def of_kind(result, kind):
    return [curve for curve in result.curves if curve.attrs["kind"] == kind]


@pytest.mark.parametrize(
    ("a", "b", "scenario", "side", "multipliers", "attracting"),
    [
        (0.5, -1.5, "persistence", "both", (0.5, -1.5), True),
        (0.5, -0.5, "persistence", "both", (0.5, -0.5), True),
        (2.0, 3.0, "persistence", "both", (3.0, 2.0), False),
        (2.0, -0.5, "nonsmooth_fold", "above", (-0.5, 2.0), True),
        (0.5, 1.5, "nonsmooth_fold", "below", (0.5, 1.5), True),
    ],
)
def test_the_fixed_point_of_the_skew_tent(a, b, scenario, side, multipliers, attracting):
    [found] = jb.bifurcations(tent.with_params(a=a, b=b), "mu", (-1, 0.7))
    assert (found.kind, found.value, found.state[0]) == (BORDER, 0, 0)
    assert (found.scenario, found.side, found.attracting) == (scenario, side, attracting)
    assert (found.multipliers[0], found.multipliers_across[0]) == pytest.approx(multipliers)
    assert all(f"multiplier {each:g}" in str(found) for each in multipliers)


@pytest.mark.parametrize("bounds", [(0, 1), (-1, 0), (-1e-6, 1e-6), (-300, 700)])
def test_any_range_that_holds_the_collision(bounds):
    [found] = jb.bifurcations(tent, "mu", bounds)
    assert (found.scenario, found.value) == ("persistence", 0)


def test_branches_end_on_the_line_and_have_no_virtual_part():
    below, above = sorted(jb.branches(tent, "mu", (-1, 1)).branches, key=lambda b: b["mu"][0])
    np.testing.assert_allclose(below["x"], below["mu"] / 0.5, atol=1e-14)
    np.testing.assert_allclose(above["x"], above["mu"] / 2.5, atol=1e-14)
    assert [*below["mu"].values[[0, -1]], *above["mu"].values[[0, -1]]] == [-1, 0, 0, 1]
    assert below.attrs["last_end"] == above.attrs["first_end"] == "it meets a switching line"


@pytest.mark.parametrize("period", [3, 4, 5])
def test_the_windows_of_the_skew_tent(period):
    a = 0.45
    found = jb.bifurcations(tent.with_params(a=a), "b", (-60, -1.2), period)
    stable = [each for each in found if each.attracting]
    birth, flip = only(stable, BORDER), only(stable, "flip")
    b = -(1 - a ** (period - 1)) / ((1 - a) * a ** (period - 2))
    assert (birth.value, flip.value) == pytest.approx((b, -(a ** (1 - period))), rel=1e-12)
    assert (birth.scenario, birth.side, birth.state[0]) == ("nonsmooth_fold", "below", 0)
    assert birth.multipliers[0] == pytest.approx(a ** (period - 1) * b)
    assert birth.multipliers_across[0] == pytest.approx(a ** (period - 2) * b * b)


def test_a_cycle_that_is_born_from_the_fixed_point_says_so():
    found = jb.bifurcations(tent, "mu", (-1, 1), period=2)
    assert found == []
    assert "listed with the lower period" in str(found)


def test_period_adding_in_a_map_with_a_jump():
    # The cycle LⁿR of x' = x/2 + mu − [x > 0] has a point at 0 at these two values.
    model = tent.with_params(a=0.5, b=0.5, jump=-1)
    for period in (1, 2, 4):
        found = jb.bifurcations(model, "mu", (-0.2, 0.7), period)
        ends = [0] if period == 1 else np.array([1, 2]) / (2**period - 1)
        assert [each.value for each in found] == pytest.approx(ends, abs=1e-14)
        assert {each.scenario for each in found} == {"disappearance"}
        assert [each.side for each in found] == ["above", "below"][-len(found) :]
        assert found[0].multipliers[0] == pytest.approx(0.5**period)


@pytest.mark.parametrize("seed", range(6))
def test_the_planar_normal_form_follows_feigin(seed):
    tl, dl, tr, dr = np.random.default_rng(seed).uniform(-2, 2, 4)
    [found] = jb.bifurcations(normal_form.with_params(tl=tl, dl=dl, tr=tr, dr=dr), "mu", (-1, 1))
    persists = (1 - tl + dl) * (1 - tr + dr) > 0
    assert (found.value, found.scenario) == (0, "persistence" if persists else "nonsmooth_fold")
    sides = [(m.sum().real, m.prod().real) for m in (found.multipliers, found.multipliers_across)]
    np.testing.assert_allclose(sorted(sides), sorted([(tl, dl), (tr, dr)]), rtol=1e-12)


def cycle_of(word, tl, dl, tr, dr):
    """The x of each point of the normal form's cycle with this itinerary, at mu = 1."""
    size = len(word)
    traces, determinants = np.where(word, [[tr], [dr]], [[tl], [dl]])
    shift = np.roll(np.eye(size), 1, axis=0)
    matrix = np.eye(size) - shift * traces + shift @ shift * determinants
    return np.linalg.solve(matrix, np.ones(size))


def collisions_by_enumeration(period, bounds, tl, dl, dr):
    values, grid = set(), np.linspace(*bounds, 300)
    for word in itertools.product([False, True], repeat=period):

        def first(tr, word=word):
            return cycle_of(word, tl, dl, tr, dr)[0]

        for at in np.flatnonzero(np.diff(np.sign([first(each) for each in grid]))):
            try:
                tr = brentq(first, *grid[at : at + 2], xtol=1e-14)
                x = cycle_of(word, tl, dl, tr, dr)
            except np.linalg.LinAlgError:
                continue
            is_minimal = np.abs(x[1:]).min() > 1e-6
            if abs(x[0]) < 1e-9 and is_minimal and np.array_equal(x[1:] > 0, word[1:]):
                values.add(round(tr, 9))
    return sorted(values)


@pytest.mark.parametrize(("period", "dr"), [(3, 1.4), (4, 1.4), (5, 1.4), (5, 0.3)])
def test_cycles_of_the_planar_normal_form_against_every_itinerary(period, dr):
    expected = collisions_by_enumeration(period, (-5, 1), 0.6, 0.2, dr)
    found = jb.bifurcations(normal_form.with_params(tl=0.6, dr=dr), "tr", (-5, 1), period)
    assert expected
    assert [each.value for each in found if each.kind == BORDER] == pytest.approx(expected)


def test_curves_of_the_planar_normal_form():
    found = jb.bifurcation_curves(normal_form, {"mu": (-1, 1), "dr": (-0.4, 2)}, lines=3)
    [border], [flip], [circle] = (of_kind(found, k) for k in (BORDER, "flip", "neimark_sacker"))
    np.testing.assert_allclose(border["mu"], 0, atol=1e-14)
    assert sorted(border["dr"].values[[0, -1]]) == [-0.4, 2]
    products = [
        (border[f"{name}_real"] + 1j * border[f"{name}_imag"]).prod("mode").values.real
        for name in ("multiplier", "multiplier_across")
    ]
    left, right = sorted(products, key=np.ptp)
    np.testing.assert_allclose(left, 0.2)
    np.testing.assert_allclose(right, border["dr"], atol=1e-14)
    # The right fixed point exists only for mu > 0.
    for curve, dr in ((flip, 0.5), (circle, 1)):
        np.testing.assert_allclose(curve["dr"], dr)
        assert sorted(curve["mu"].values[[0, -1]]) == pytest.approx([0, 1], abs=1e-12)


def test_the_edges_of_the_skew_tents_window_of_period_three():
    found = jb.bifurcation_curves(tent, {"a": (0.2, 0.9), "b": (-9, -1.2)}, 3, lines=3)
    [border], [flip] = of_kind(found, BORDER), of_kind(found, "flip")
    np.testing.assert_allclose(border["b"], -1 - 1 / border["a"], rtol=1e-10)
    np.testing.assert_allclose(flip["b"], -1 / flip["a"] ** 2, rtol=1e-10)
    golden = (math.sqrt(5) - 1) / 2
    assert flip["a"].max() == pytest.approx(golden, rel=1e-9)
    np.testing.assert_array_equal(border["attracting"], border["a"] < golden)
    assert set(border["scenario"].values) == {"nonsmooth_fold"}


def test_a_nonlinear_map():
    flip, border = jb.bifurcations(capped, "r", (2.5, 3.6))[:2]
    # Beyond the cap's own collision the smooth branch 1 − 1/r would flip, but it is virtual there.
    assert (flip.kind, flip.value) == ("flip", pytest.approx(3))
    assert (border.kind, border.value) == (BORDER, pytest.approx(1 / 0.3))
    assert (border.multipliers[0], border.multipliers_across[0]) == pytest.approx((2 - 1 / 0.3, 0))
    [early] = jb.bifurcations(capped.with_params(cap=0.6), "r", (2, 3.6))
    assert (early.kind, early.value) == (BORDER, pytest.approx(2.5))
    found = jb.bifurcation_curves(capped, {"r": (2, 3.6), "cap": (0.55, 0.8)}, lines=3)
    [curve] = of_kind(found, BORDER)
    np.testing.assert_allclose(curve["cap"], 1 - 1 / curve["r"], rtol=1e-10)
    assert of_kind(found, "flip")[0]["cap"].min() == pytest.approx(2 / 3)


def test_a_smooth_bifurcation_of_a_piecewise_map_keeps_its_normal_form():
    [smooth] = jb.bifurcations(jb.models.logistic, "r", (3.3, 3.5), period=2)
    [found] = jb.bifurcations(capped.with_params(cap=0.95), "r", (3.3, 3.5), period=2)
    assert found.value == pytest.approx(1 + math.sqrt(6), rel=1e-13)
    assert (*found.state, found.coefficient, found.transversality) == pytest.approx(
        (*smooth.state, smooth.coefficient, smooth.transversality)
    )


SPELLINGS = {
    "abs": lambda x: -0.5 * x - abs(x),
    "sign": lambda x: -0.5 * x - x * jnp.sign(x),
    "min": lambda x: min(0.5 * x, -1.5 * x),
    "clip": lambda x: 0.5 * x - 2 * jnp.clip(x, 0, 50),
    "relu": lambda x: 0.5 * x - 2 * jax.nn.relu(x),
    "reduction": lambda x: jnp.min(jnp.array([0.5, -1.5]) * x),
    "twice": lambda x: 0.5 * np.minimum(x, 0) - 1.5 * x * (np.maximum(x, 0) > 0),
}


@pytest.mark.parametrize("name", [*SPELLINGS, "file"])
def test_every_way_to_write_a_switch(name):
    if name == "file":
        model = jb.parse_model(
            "[start]\nx = 0.1\n[parameters]\nmu = 1\n[equations]\n"
            'x = "mu + 2 + ((x - 2)/2 if x < 2 else -1.5*(x - 2))"'
        )
    else:
        model = jb.Model(lambda x, *, mu=1.0: mu + 2 + SPELLINGS[name](x - 2), start=0.1)
    [found] = jb.bifurcations(model, "mu", (-1, 1))
    assert (found.value, found.state[0]) == pytest.approx((0, 2), abs=1e-14)
    assert (found.multipliers[0], found.multipliers_across[0]) == pytest.approx((0.5, -1.5))


def test_a_switch_that_changes_no_slope_is_no_collision():
    model = jb.Model(lambda x, *, mu=0.0: mu - 0.5 * x - x * abs(x), start=0.1)
    found = jb.bifurcations(model, "mu", (-1, 1))
    assert [(each.kind, each.value) for each in found] == [
        ("flip", pytest.approx(sign * 7 / 16)) for sign in (-1, 1)
    ]


def test_a_branch_along_the_line_has_no_type():
    result = jb.branches(tent.with_params(mu=0), "b", (-2, 0.9))
    assert result.bifurcations == []
    assert set(result.branches[0]["stability"].values) == {"undefined"}
    assert "lies on a switching line" in result.notes[0]


def test_the_edge_of_the_domain_is_no_switching_line():
    model = jb.Model(lambda x, *, r=2.0: max(0, r * x * (1 - x)), start=0.1, domain="nonnegative")
    found = jb.bifurcations(model, "r", (0.5, 2.5))
    assert [(each.kind, each.value, each.criticality) for each in found] == [
        ("transcritical", pytest.approx(1), None)
    ]


def test_the_square_root_map():
    def nordmark(x, *, mu=0.1):
        return mu + jnp.where(x < 0, 0.5 * x, -jnp.sqrt(x))

    border, flip = jb.bifurcations(jb.Model(nordmark, start=0.1), "mu", (-1, 1))
    assert (border.value, border.scenario, border.multipliers[0]) == (0, "persistence", 0.5)
    assert np.isnan(border.multipliers_across).all()
    assert flip.value == pytest.approx(0.75)


def test_the_ends_of_an_angles_range_are_a_switching_line():
    model = jb.Model(
        lambda x, *, w=0.1: (x + w + 0.3 * (abs(x - 0.5) - 0.25)) % 1, start=0.1, angles={"x": 1}
    )
    found = jb.bifurcations(model, "w", (-0.2, 0.2))
    assert [each.value for each in found] == pytest.approx([-0.075, 0.075])
    assert {each.scenario for each in found} == {"nonsmooth_fold"}


def test_a_periodically_forced_map():
    @jb.model(start=0.1, time="n", forcing_period=2)
    def forced(x, *, n, mu=0.0):
        return mu + jnp.where(n % 2 == 0, 0.3, -0.3) + jnp.where(x < 0, 0.5, -0.7) * x

    first, second = jb.bifurcations(forced, "mu", (-2, 2))
    assert (first.value, second.value) == pytest.approx((-0.1, 1.7))
    assert first.orbit[:, 0] == pytest.approx([-0.4, 0])
    assert (first.multipliers[0], first.multipliers_across[0]) == pytest.approx((0.25, -0.35))


def test_a_switch_inside_a_loop_warns():
    def looped(x, *, mu=1.0):
        return jax.lax.scan(lambda y, _: (mu - 0.5 * y - abs(y), None), x, length=1)[0]

    with pytest.warns(jb.JaxbifWarning, match="cannot follow"):
        assert jb.bifurcations(jb.Model(looped, start=0.1), "mu", (-1, 1)) == []


def test_a_switch_that_cannot_be_followed_is_noted():
    def branching(x, *, mu=1.0):
        return jax.lax.cond(mu > 5, lambda: x, lambda: mu - 0.5 * abs(x))

    hidden = jb.branches(jb.Model(branching, start=0.1), "mu", (1, 2))
    assert any("collisions at that switch are not located" in note for note in hidden.notes)
    assert jb.branches(tent, "mu", (1, 2)).notes == ()


def test_a_new_orbit_outside_the_domain():
    # At (1/2, 0) the multiplier of y is 3/2 − c, and the 2-cycle has y of both signs.
    model = jb.Model(
        lambda x, y, *, c=2.0: (2 * x * (1 - x), y * (1 - c + x - y / 2)),
        start=(0.3, 0.1),
        domain={"x": (0.1, None), "y": (0, None)},
    )
    [flip] = jb.bifurcations(model, "c", (2.2, 3))
    assert (flip.value, flip.side, flip.outside_domain) == (pytest.approx(2.5), "above", True)
    assert "outside the domain" in str(flip)
    there = model.with_params(c=2.6)
    for cycles in (jb.fixed_points(there, 2), jb.bifurcations(model, "c", (2.2, 2.8), 2)):
        assert cycles == []
        assert "2-cycle lies outside the domain" in str(cycles)
    assert jb.fixed_points(there.with_domain(None), 2)
    assert not jb.bifurcations(jb.models.logistic, "r", (2.5, 3.5))[0].outside_domain

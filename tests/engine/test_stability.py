import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbif as jb
from jaxbif.models.model import definition_of
from jaxbif.quantities.stability import assign
from tests import closed_forms
from tests.bifurcation.maps import kopel
from tests.helpers import names, window

PUBLISHED = ["holling_refuge", "refuge_food", "fear_refuge", "gompertz"]


@jb.model(start=3)
def crossed(x, *, r=0.0):
    """It has a pitchfork at x = 2 and a transcritical point at x = 9, both at r = 0."""
    u = x - 2 - r
    return x + u * (r - u * u) * ((x - 9) ** 2 - r * r) / 100


def stability(model, axes, **options):
    return jb.scan(model, axes, compute="stability", **options)


@pytest.mark.parametrize("name", PUBLISHED)
def test_declared_equilibria_match_the_closed_forms(name):
    axes = window(name, 151, 130)
    atlas = stability(getattr(jb.models, name), axes)
    for equilibrium, (points, labels, clear) in closed_forms.expected(name, axes).items():
        found = atlas.sel(equilibrium=equilibrium)
        assert clear.mean() > 0.97
        np.testing.assert_array_equal(found.stability.values[clear], labels[clear])
        np.testing.assert_allclose(found.fixed_point.values[clear], points[clear], rtol=1e-9)


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_search_from_the_bare_rule_finds_each_branch_in_one_slot(name):
    model, axes = getattr(jb.models, name), window(name, 151, 130)
    rule = definition_of(model).rule.function
    start = dict(zip(model.state_names, model.start, strict=True))
    atlas = stability(jb.Model(rule, start=start, params=model.params, domain="nonnegative"), axes)
    expected = closed_forms.expected(name, axes)
    assert atlas.sizes["equilibrium"] == len(expected)
    for slot, (points, labels, _) in enumerate(expected.values()):
        found = atlas.isel(equilibrium=slot)
        same = np.isclose(found.fixed_point.values, points, rtol=1e-8, atol=0, equal_nan=True)
        typed = np.maximum(found.stability.values, 2) == np.maximum(labels, 2)
        assert same.all(axis=-1).mean() >= 0.999
        assert typed.mean() >= 0.99


def test_float32_agrees_away_from_the_boundaries():
    axes = window("holling_refuge", 90, 90)
    single = stability(jb.models.holling_refuge, axes, dtype="float32")
    _, labels, _ = closed_forms.expected("holling_refuge", axes)["coexistence"]
    assert single.spectral_radius.dtype == np.float32
    assert (single.stability.sel(equilibrium="coexistence") == labels).mean() > 0.999


def test_branches_keep_their_slots_through_a_fold_and_a_pole_in_any_axis_order():
    a = np.random.default_rng(0).permutation(np.linspace(-0.3, 1.4, 171))
    axes = {"a": a, "b": np.linspace(0.3, -0.3, 97)}
    declared = stability(jb.models.henon, axes).fixed_point.values
    found = stability(jb.models.henon.with_equilibria(None), axes)
    same = np.isclose(found.fixed_point.values[:, :, ::-1], declared, rtol=1e-7, equal_nan=True)
    assert same.all(axis=(2, 3))[np.abs(a) > 1e-9].mean() >= 0.999


def test_branches_that_cross_keep_their_slots():
    model = jb.Model(lambda x, *, r=0.0: x + (x - 1) * (x - r) / 4, start=0.5)
    r = np.linspace(0.2, 1.9, 1000)
    points = stability(model, {"r": r}).fixed_point.values[..., 0]
    np.testing.assert_allclose(points, np.stack([np.ones_like(r), r], axis=1), rtol=1e-9)


@pytest.mark.parametrize("offset", [0, 1e-9, -1e-9, 1e-3])
def test_a_symmetric_fixed_point_keeps_its_slot_through_a_pitchfork(offset):
    mu = np.linspace(0.3, 5, 189) + offset
    atlas = stability(kopel, {"mu": mu, "rho": np.linspace(0.05, 2.2, 160)})
    with np.errstate(invalid="ignore"):
        low, high = ((mu + 1 + s * np.sqrt((mu + 1) * (mu - 3))) / (2 * mu) for s in (-1, 1))
    expected = np.transpose([[0 * mu] * 2, [low, high], [1 - 1 / mu] * 2, [high, low]], (2, 0, 1))
    found, apart = atlas.fixed_point.values, np.abs((mu - 1) * (mu - 3)) > 1e-6
    assert np.allclose(found[apart], expected[apart, None], atol=1e-9, equal_nan=True)
    if not offset:
        assert np.isnan(found[108, :, 1::2]).all(), "a triple root is one root"


@pytest.mark.parametrize("count", [5, 41, 2001])
def test_branches_keep_their_slots_where_they_meet_on_a_cell(count):
    r = np.linspace(-1, 1, count)
    points = stability(crossed, {"r": r}).fixed_point.values[..., 0]
    with np.errstate(invalid="ignore"):
        expected = np.transpose([2 + r - np.sqrt(r), 2 + r, 2 + r + np.sqrt(r), 9 + r, 9 - r])
    # Each slot is known by where its branch ends.
    order = np.abs(points[-1] - expected[-1, :, None]).argmin(axis=1)
    np.testing.assert_allclose(points[r != 0][:, order], expected[r != 0], rtol=1e-9)
    assert np.isfinite(points[r == 0]).sum() == 2


def test_three_roots_around_a_cusp():
    model = jb.Model(lambda x, *, a=0.0, b=0.0: x + 0.1 * (a + b * x - x**3), start=1)
    a, b = np.linspace(-1, 1, 120), np.linspace(-0.5, 2, 110)
    atlas = stability(model, {"a": a, "b": b})
    expected = np.where(4 * b[None, :] ** 3 > 27 * a[:, None] ** 2, 3, 1)
    np.testing.assert_array_equal((atlas.stability > 2).sum("equilibrium"), expected)


def test_an_angle_has_its_two_fixed_points_inside_the_tongue():
    omega, K = np.linspace(-0.2, 0.2, 80), np.linspace(0.05, 0.95, 60)
    atlas = stability(jb.models.circle, {"omega": omega, "K": K})
    inside = np.abs(omega)[:, None] < K[None, :] / (2 * np.pi)
    for label in (closed_forms.SINK, closed_forms.SOURCE):
        assert ((atlas.stability == label) == inside[..., None]).all(["omega", "K"]).sum() == 1


def test_what_has_no_type():
    assert names(stability(jb.models.logistic, {"r": [1, 3, 0]}).stability) == [
        ["nonhyperbolic", "nonhyperbolic"],
        ["source", "nonhyperbolic"],
        ["sink", "absent"],
    ]
    # The square root has no derivative at the origin.
    origin = stability(jb.models.sqrt_fear, {"h": [1]}).sel(equilibrium="extinction")
    assert (names(origin.stability), origin.fixed_point.values.tolist()) == (
        ["not_found"],
        [[0, 0]],
    )
    # A formula that holds at the default parameters only.
    lucky = jb.models.logistic.with_params(r=2).with_equilibria({"guess": lambda r: 1 / r})
    assert names(stability(lucky, {"r": [2, 2.5]}).stability) == [["sink"], ["not_found"]]


def test_no_fixed_point_and_too_many():
    model = jb.Model(lambda x, *, c=1.0: x + c, start=1)
    assert names(stability(model, {"c": [1, 2]}).stability) == [["not_found"], ["not_found"]]
    with pytest.warns(jb.JaxbifWarning, match="not isolated"):
        stability(model, {"c": [0, 2]})


def test_sixteen_states():
    @jb.model(start=np.full(16, 0.6), equilibria={"uniform": lambda r: [1 - 1 / r] * 16})
    def lattice(*x, r=2.8, e=0.1):
        f = r * jnp.stack(x) * (1 - jnp.stack(x))
        return (1 - e) * f + e / 2 * (jnp.roll(f, 1) + jnp.roll(f, -1))

    atlas = stability(lattice, {"r": [2.8, 3.1, 3.9], "e": [0.1]})
    modes = np.sort(0.9 + 0.1 * np.cos(2 * np.pi * np.arange(16) / 16))[::-1]
    expected = np.array([-0.8, -1.1, -1.9])[:, None] * modes
    np.testing.assert_allclose(atlas.multiplier_real.squeeze(), expected, atol=1e-12)
    assert names(atlas.stability.squeeze()) == ["sink", "saddle", "source"]


@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (3, 7), (4, 2)])
def test_roots_are_paired_with_slots_one_to_one_and_cheaply(shape):
    random = np.random.default_rng(0)
    costs = random.integers(1, 9, (300, *shape)).astype(np.float32)
    costs[random.random(costs.shape) < 0.3] = np.inf
    for cost, chosen in zip(costs, np.asarray(jax.vmap(assign)(costs)), strict=True):
        assert chosen.sum(axis=0).max() <= 1 >= chosen.sum(axis=1).max()
        assert np.isfinite(cost[chosen]).all()
        if shape == (2, 2) and chosen.sum() == 2:
            assert cost[chosen].sum() <= cost[~chosen].sum()
        if np.isfinite(cost).all():
            assert chosen.sum() == min(shape)

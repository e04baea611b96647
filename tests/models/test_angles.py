import pickle
from math import pi, tau

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbif as jb
from jaxbif.models.evaluation import evaluate
from jaxbif.models.model import definition_of, definition_over
from jaxbif.models.structure.angles import why_no_rotation_number
from jaxbif.models.structure.angles.wraps import unwrapped

pytestmark = pytest.mark.usefixtures("x64")


def recentred(a):
    return jnp.where(a % tau > pi, a % tau - tau, a % tau)


def made_positive(a):
    remainder = jnp.fmod(a, tau)
    return jnp.where(remainder < 0, remainder + tau, remainder)


# Each brings a number into a range of length 2π that begins at the given place.
WRAPS = {
    "%": (lambda a: a % tau, 0),
    "mod": (lambda a: jnp.mod(a, 2 * np.pi), 0),
    "remainder": (lambda a: jnp.remainder(a, tau), 0),
    "fmod": (lambda a: jnp.fmod(a, tau), 0),
    "fmod, made positive": (made_positive, 0),
    "divmod": (lambda a: divmod(a, tau)[1], 0),
    "floor": (lambda a: a - tau * jnp.floor(a / tau), 0),
    "floor, by a reciprocal": (lambda a: a - jnp.floor(a * (1 / tau)) * 2 * pi, 0),
    "//": (lambda a: a - (a // tau) * tau, 0),
    "trunc": (lambda a: a - tau * jnp.trunc(a / tau), 0),
    "modf": (lambda a: tau * jnp.modf(a / tau)[0], 0),
    "integer": (lambda a: a - tau * (a / tau).astype(int).astype(a.dtype), 0),
    "scaled": (lambda a: tau * (a / tau % 1), 0),
    "degrees": (lambda a: jnp.deg2rad(jnp.rad2deg(a) % 360), 0),
    "twice": (lambda a: (a % tau + tau) % tau, 0),
    "shifted": (lambda a: (a + pi) % tau - pi, -pi),
    "shifted by 1": (lambda a: 1 + (a - 1) % tau, 1),
    "reflected": (lambda a: pi - (pi - a) % tau, -pi),
    "negative modulus": (lambda a: a % -tau, -tau),
    "round": (lambda a: a - tau * jnp.round(a / tau), -pi),
    "ceil": (lambda a: a - tau * jnp.ceil(a / tau), -tau),
    "arctan2": (lambda a: jnp.arctan2(jnp.sin(a), jnp.cos(a)), -pi),
    "recentred": (recentred, -pi),
    "jitted": (jax.jit(lambda a: a % tau), 0),
    "in an array": (lambda a: (jnp.stack([a, 2 * a]) % tau)[0], 0),
    "in each piece": (lambda a: jnp.where(jnp.sin(a) > 0, a % tau, jnp.fmod(a, tau)), 0),
}


def standard_map(wrap):
    def standard(q, p, *, K=1.0):
        p = wrap(p + K * jnp.sin(q))
        return wrap(q + p), p

    return jb.Model(standard, start=(pi, 0))


def lift_of(definition, *arguments, dtype=np.float64):
    return evaluate(unwrapped(definition.rule.program(dtype), definition.moduli), *arguments)


@pytest.mark.parametrize("name", WRAPS)
def test_a_modulus_is_found_however_it_is_written(name):
    wrap, origin = WRAPS[name]
    model = standard_map(wrap)
    definition = definition_of(model)
    assert definition.moduli == pytest.approx((tau, tau), rel=1e-15)
    assert definition.origins == (origin, origin)
    q, p = np.random.default_rng(0).uniform(origin, origin + tau, (2, 50))
    kicked = p + 9 * np.sin(q)
    np.testing.assert_allclose(lift_of(definition, q, p, 9), [q + kicked, kicked], atol=1e-13)
    with jax.enable_x64(False):
        single = lift_of(definition, q, p, 9, dtype=np.float32)
    np.testing.assert_allclose(single, [q + kicked, kicked], atol=1e-5)


def test_a_formula_that_is_written_twice_in_a_file():
    lift = "x + w - 0.9*sin(2*pi*x)/(2*pi)"
    for equation in (f"mod({lift}, 1)", f"{lift} - floor({lift})"):
        model = jb.parse_model(
            f'[state]\nx = 0.1\n[parameters]\nw = 0.3\n[equations]\nx = "{equation}"'
        )
        assert model.angles == {"x": (0, 1)}


@pytest.mark.parametrize(
    ("rule", "angles"),
    [
        # Arnold's cat, Kaplan and Yorke's map, a delay, and a kicked rotor.
        (lambda x, y: np.array([[2.0, 1], [1, 1]]) @ jnp.stack([x, y]) % 1, "xy"),
        (lambda x, y: (2 * x % 1, 0.2 * y + jnp.cos(2 * tau * x)), "x"),
        (lambda x, y: ((2 * x - y + 0.1 * jnp.sin(tau * x)) % 1, x), "xy"),
        (lambda x, y: ((x + y) % 1, y / 2 + jnp.abs(jnp.sin(pi * x))), "x"),
        # The baker's map, and others that tell the two ends of the range apart.
        (lambda x, y: (2 * x % 1, (y + jnp.floor(2 * x)) / 2), ""),
        (lambda x, y: ((x + 0.3) % 1, y / 2 + x), ""),
        (lambda x, y: ((x + y / 2) % 1, (y + 0.3) % 1), "x"),
        (lambda x, y: ((x + y) % 1, (1.5 * y + x / 2) % 1), ""),
        (lambda x, y, *, beta=2.0: (beta * x % 1, y), ""),
        (lambda x, y, *, e=0.0: ((x + e * x * x) % 1, y), ""),
        (lambda x, y: ((x + jnp.sin(x)) % 6.28, 1 / y % 1), ""),
        (lambda x, y: (x + 0.3 * jnp.floor(x), jnp.floor(y)), ""),
    ],
)
def test_only_a_map_of_the_circle_has_an_angle(rule, angles):
    model = jb.Model(rule, start=(0.3, 0.4))
    assert model.angles == dict.fromkeys(angles, (0, 1))
    definition, point = definition_of(model), (0.77, 0.61, *model.params.values())
    written = np.array(evaluate(definition.rule.program(np.float64), *point))
    turns = lift_of(definition, *point) - written
    np.testing.assert_allclose(turns, np.round(turns) * [x in angles for x in "xy"], atol=1e-14)


def test_a_wrapped_value_stays_wrapped_where_that_matters():
    def rule(x, y, z):
        x = (x + 0.7) % 1
        return x, y / 2 + x, (z + x / 2) % 1

    definition = definition_of(jb.Model(rule, start=(0, 0, 0)))
    assert definition.moduli == (1, None, 1)
    np.testing.assert_allclose(lift_of(definition, 0.9, 2, 0.8), [1.6, 1.6, 1.1])


@pytest.mark.parametrize("name", ["%", "shifted"])
def test_cycles_of_the_standard_map(name):
    wrap, origin = WRAPS[name]
    model = standard_map(wrap)
    points = np.array([each.state for each in jb.fixed_points(model)])
    assert ((origin <= points) & (points < origin + tau)).all()
    np.testing.assert_allclose(sorted(np.cos(points).tolist()), [[-1, 1], [1, 1]], atol=1e-12)
    assert len(jb.fixed_points(model, period=2)) == 2


def test_the_centre_of_the_standard_map_has_period_one():
    atlas = jb.scan(standard_map(WRAPS["%"][0]), {"K": [0.1, 0.5, 1, 2]}, compute="regime")
    assert atlas.period.values.tolist() == [1, 1, 1, 1]


def test_rotation_numbers_are_those_of_the_lift():
    @jb.model(start=0.1)
    def circle(x, *, w=0.3):
        return jnp.mod(x + w - 0.9 * jnp.sin(tau * x) / tau + 0.5, 1) - 0.5

    atlas = jb.scan(circle, {"w": [0.1, 0.3, 0.5, 0.66, 1.5]}, compute="rotation")
    np.testing.assert_allclose(atlas.rotation_number, [0, 0.27589, 1 / 2, 2 / 3, 1.5], atol=1e-5)


def test_an_orbit_keeps_the_range_that_the_rule_gives_it():
    model = jb.Model(lambda x: (x + 2.5 + pi) % tau - pi, start=0)
    expected = (2.5 * np.arange(1, 9) + pi) % tau - pi
    np.testing.assert_allclose(jb.orbit(model, steps=8).value[:, 0], expected, atol=1e-13)
    declared = jb.Model(lambda x: x + 2.5, start=0, angles={"x": (-pi, pi)})
    assert declared.angles == model.angles == {"x": (-pi, pi)}
    ends = np.array([pi, np.nextafter(pi, 0), -pi, np.nextafter(-pi, -4)])
    (wrapped,) = definition_of(declared).wrap([ends])
    assert ((-pi <= wrapped) & (wrapped < pi)).all()


@pytest.mark.parametrize(("beta", "expected"), [(2, [0]), (3, [0, 0.5]), (2.5, [0, 2 / 3])])
def test_fixed_points_of_the_beta_map(beta, expected):
    model = jb.Model(lambda x, *, beta=beta: beta * x % 1, start=0.3)
    np.testing.assert_allclose([x.state[0] for x in jb.fixed_points(model)], expected, atol=1e-12)


def on_a_ring(x, *, w=0.0, K=0.5, L=2.0):
    return (x + w - K * jnp.sin(tau * x / L)) % L


def test_a_modulus_that_is_a_parameter():
    model = jb.Model(on_a_ring, start=0.3)
    assert model.angles == {}
    points = jb.fixed_points(model.with_params(L=3))
    np.testing.assert_allclose([x.state[0] for x in points], [0, 1.5], atol=1e-12)
    definition = definition_over(model, {"w": (0, 1)})
    assert definition == definition_over(model.with_params(K=0.1), {"w": (0, 5)})
    for each in (definition, pickle.loads(cloudpickle.dumps(definition))):
        assert each.moduli == (2,)
        np.testing.assert_allclose(lift_of(each, 1.5, 7, 0.5, 2), [9])
    with pytest.warns(jb.JaxbifWarning, match="range of the angle x varies"):
        assert definition_over(model, {"L": [1, 2, 3]}) == definition_of(model)


def wrapped_once(x, *, w=0.3):
    x = x + w + 0.1 * jnp.sin(tau * x)
    return jnp.where(x >= 1, x - 1, jnp.where(x < 0, x + 1, x))


@pytest.mark.parametrize(
    ("rule", "varied", "modulus"),
    [
        (lambda x, *, a=2.0, w=0.1: (a * x + w) % 1, {"w": (0, 1)}, 1),
        (lambda x, *, a=2.0, w=0.1: (a * x + w) % 1, {"a": (2, 3)}, None),
        (lambda x, *, L=2.0: (x + 0.3 * x) % L, {"L": (2, 3)}, None),
        # Continuous on the circle, but given on one turn only.
        (lambda x, *, w=0.3: (x + w + x * (1 - x) / 2) % 1, {"w": (0, 1)}, 1),
        (lambda x, *, w=0.3: (x + w + x * (1 - x) / 2) % 1, {"x": (0, 2)}, None),
        (lambda x, *, r=3.0: r * x * (1 - x) % 1, {"r": (2, 4)}, None),
        (wrapped_once, {"w": (-0.5, 0.8)}, 1),
        (wrapped_once, {"w": (0, 3)}, None),
        (lambda x: jnp.where(2 * x < 1, 2 * x, 2 * x - 1), {}, 1),
        (lambda x: jnp.where(2 * x < 1, 2 * x, 2 * x - 1), {"x": (0, 2)}, None),
    ],
)
def test_an_angle_for_some_values_only(rule, varied, modulus):
    model = jb.Model(rule, start=0.3)
    assert model.angles == {}
    assert definition_over(model, varied).moduli == (modulus,)


def test_a_map_with_no_rotation_number_says_why():
    assert why_no_rotation_number(definition_of(jb.models.circle)) is None
    assert why_no_rotation_number(definition_of(jb.models.henon)) is None
    assert "has no angle" in why_no_rotation_number(definition_of(jb.models.logistic))
    contracted = jb.Model(lambda x: (x / 2 + 0.7) % 1, start=0)
    assert "declare angles={'x': 1.0}" in why_no_rotation_number(definition_of(contracted))


@pytest.mark.parametrize(
    "extra",
    [
        lambda x: 0.25 if x > 4.5 else 0,
        lambda x: 0.25 if x - 4.5 > 0 else 0,
        lambda x: 0.5 * max(x - 4.5, 0),
        lambda x: 0.25 * np.exp(-50 * (x - 5) ** 2),
    ],
)
def test_a_rule_that_differs_on_a_distant_turn_is_an_angle_only_within_its_range(extra):
    model = jb.Model(lambda x: (x + 0.4 + extra(x)) % 1, start=0.1)
    assert not model.angles
    assert jb.orbit(model.with_start(x=5), steps=1).value[0, 0] == pytest.approx(0.65)
    assert definition_over(model, {"x": (0.1, 0.9)}).moduli == (1,)
    assert definition_over(model, {"x": (0.1, 5)}).moduli == (None,)


def test_an_angle_is_tested_again_at_the_parameters_of_a_scan():
    model = jb.Model(lambda x, *, a=1.0: (x + 0.4 + max(a - 10, 0) * x) % 1, start=0.1)
    assert definition_over(model, {"a": (0, 9)}).moduli == (1,)
    assert definition_over(model, {"a": (0, 12)}).moduli == (None,)

"""Manifolds against closed forms, against the map itself, and against shooting in plain NumPy."""

import functools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.spatial import KDTree

import jaxbif as jb

HENON, TAU = jb.models.henon, math.tau


def henon(x, y, a=1.4, b=0.3):
    return 1 - a * x * x + y, b * x


def lozi(x, y):
    return 1 - 1.7 * np.abs(x) + 0.5 * y, x


def standard(x, p, *, K=1.5):
    p = p + K * np.sin(x)
    return x + p, p


def planar(rule, start=(1.0, 1.0), **declared):
    return jb.Model(rule, start=start, **declared)


def rows(points):
    return np.stack([points[name].values for name in points.data_vars], axis=1)


def mapped(rule, points, times=1):
    for _ in range(times):
        points = np.stack(rule(*points.T), axis=1)
    return points


def distances(points, branches):
    """From each point to the nearest of the branches' chords."""
    starts, ends = (np.vstack([rows(b)[cut] for b in branches]) for cut in np.s_[:-1, 1:])
    near = KDTree((starts + ends) / 2).query(points, k=200)[1]
    chords, offsets = (ends - starts)[near], points[:, None] - starts[near]
    shares = np.clip((offsets * chords).sum(-1) / (chords * chords).sum(-1), 0, 1)
    return np.linalg.norm(offsets - shares[..., None] * chords, axis=-1).min(axis=1)


def ends(branches):
    return [each.attrs["end"] for each in branches]


@functools.cache
def henon_tangle():
    return jb.manifolds(HENON, "plus")


@pytest.mark.parametrize(("growth", "decay"), [(2, 0.5), (-3, 0.2), (1.5, -0.7), (-1.002, -0.999)])
def test_a_linear_saddle_has_straight_manifolds(growth, decay):
    @jb.model(start=(1.0, 1.0))
    def linear(x, y, *, growth=2.0, decay=0.5):
        along, across = growth * (2 * (x - 1) + (y - 2)) / 7, decay * ((x - 1) - 3 * (y - 2)) / 7
        return 1 + 3 * along + across, 2 + along - 2 * across

    found = jb.manifolds(linear.with_params(growth=growth, decay=decay), (1.1, 1.9), escape=10)
    np.testing.assert_allclose(found.orbit, [[1, 2]], atol=1e-11)
    np.testing.assert_allclose(found.multipliers, [growth, decay])
    for branches, slope in ((found.unstable, 1 / 3), (found.stable, -2)):
        assert ends(branches) == ["escaped"] * 2
        for branch, side in zip(branches, (1, -1), strict=True):
            np.testing.assert_allclose(branch.y - 2, slope * (branch.x - 1), atol=1e-9)
            assert (side * np.diff(branch.x) > 0).all()
    assert found.intersections.sizes["point"] == 0


def test_curved_manifolds_in_closed_form():
    """The map is linear in v = y − sin 3x and u = x − v²."""

    def bent(x, y):
        v = y - np.sin(3 * x)
        u = x - v * v
        x = 2.5 * u + (0.4 * v) ** 2
        return x, np.sin(3 * x) - 0.4 * v

    found = jb.manifolds(planar(bent), (0, 0), escape=3)
    for branches, miss in (
        (found.unstable, lambda x, y: y - np.sin(3 * x)),
        (found.stable, lambda x, y: x - (y - np.sin(3 * x)) ** 2),
    ):
        for points in map(rows, branches):
            assert np.abs(points).max() > 2
            assert np.abs(miss(*points.T)).max() < 3e-7


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6])
def test_chords_keep_the_tolerance_with_points_where_the_curve_bends(tolerance):
    model = planar(lambda x, y: (0.5 * x, 2 * y - 17.5 * x * x), box=[(-1, 1), (-1, 1)])
    x = jb.manifolds(model, (0, 0), tolerance=tolerance, escape=2).stable[0].x.values
    middle, steps = (x[1:] + x[:-1]) / 2, np.diff(x)
    # On y = 10x², the chord over a step h is 10h²/4 above the curve.
    sags = 2.5 * steps**2 / np.hypot(1, 20 * middle)
    assert tolerance / 4 < sags.max() < 1.05 * tolerance
    lengths = steps * np.hypot(1, 20 * middle)
    assert lengths[middle > 0.4].min() > 2 * lengths[(middle > 0.01) & (middle < 0.03)].max()


@pytest.mark.parametrize(
    ("model", "rule", "period"),
    [(HENON, henon, 1), (HENON, henon, 2), (HENON, henon, 7), (jb.models.lozi, lozi, 1)],
)
def test_the_map_carries_the_manifolds_onto_themselves(model, rule, period):
    cycle = jb.fixed_points(model, period)[-1]
    short, long = (jb.manifolds(model, cycle, length=x / period, escape=30) for x in (2, 14))
    np.testing.assert_allclose(short.orbit, cycle.orbit, atol=1e-12)
    np.testing.assert_allclose(short.multipliers, cycle.multipliers.real, rtol=1e-6)
    for kind in ("stable", "unstable"):
        branches = getattr(short, kind)
        assert len(branches) == 2 * period
        for branch in branches:
            index, points = branch.attrs["orbit_index"], rows(branch)
            np.testing.assert_array_equal(points[0], short.orbit[index])
            following = getattr(long, kind)[2 * ((index + 1) % period) :][:2]
            images = mapped(rule, points[np.abs(points).max(axis=1) < 3])
            assert distances(images, following).max() < 1e-5 * short.sizes.max()


def test_the_stable_manifold_is_that_of_the_inverse():
    inverse = planar(lambda x, y: (y / 0.3, x - 1 + 1.4 * (y / 0.3) ** 2), box=[(-2, 2), (-1, 1)])
    backwards = jb.manifolds(inverse, henon_tangle().orbit[0], length=12)
    points = np.vstack([rows(each) for each in henon_tangle().stable])
    assert distances(points[np.abs(points).max(axis=1) < 3], backwards.unstable).max() < 2e-5


def test_henons_homoclinic_points_come_from_the_saddle_and_return_to_it():
    found = henon_tangle()
    points, saddle = rows(found.intersections), found.orbit[0]
    assert len(points) > 30 and found.undecided.sizes["point"] == 0
    assert np.abs(points - saddle).max(axis=1).min() > 1e-4
    # An error ε lets an orbit come within ε^0.74 forwards, and ε^0.26 backwards.
    for rule, reach in (
        (henon, 1e-8),
        (lambda x, y: (y / 0.3, x - 1 + 1.4 * (y / 0.3) ** 2), 0.02),
    ):
        with np.errstate(all="ignore"):
            gaps = [np.abs(mapped(rule, points, n) - saddle).max(axis=1) for n in range(25)]
        assert np.nanmin(gaps, axis=0).max() < reach
    for kind in ("stable", "unstable"):
        for index, branch in enumerate(getattr(found, kind)):
            own = points[found.intersections[f"{kind}_branch"].values == index]
            assert (distances(own, [branch]) < 2e-5).all()


def test_no_crossing_is_missed():
    """The cat map's manifolds are straight, and cross once for each point of a lattice."""
    found = jb.manifolds(planar(lambda x, y: ((2 * x + y) % 1, (x + y) % 1), (0.1, 0.2)), (0, 0))
    golden = (1 + 5**0.5) / 2
    leaving, arriving = np.array([[golden, 1], [1, -golden]]) / np.hypot(golden, 1)
    lattice = np.stack(np.meshgrid(*[np.arange(-9, 10)] * 2), axis=-1).reshape(-1, 2)
    reached = [float(each[0].arclength[-1]) / 2 for each in (found.unstable, found.stable)]
    inside = (np.abs(lattice @ np.transpose([leaving, arriving])) <= reached).all(axis=1)
    exact = np.outer(lattice[inside & lattice.any(axis=1)] @ leaving, leaving) % 1
    assert len(exact) == found.intersections.sizes["point"]
    assert KDTree(rows(found.intersections), boxsize=1).query(exact)[0].max() < 1e-12
    np.testing.assert_allclose(found.intersections.crossing_angle, math.pi / 2)


@pytest.mark.parametrize(("K", "angles"), [(1.5, {"x": TAU, "p": TAU}), (0.5, {"x": TAU})])
def test_the_standard_maps_primary_homoclinic_point(K, angles):
    """By the map's reversibility it is where the unstable manifold first meets x = π."""
    growth = 1 + K / 2 + math.sqrt(K + K * K / 4)

    def shot(power, count):
        x, p = 1e-7 * growth**power * np.array([1, 1 - 1 / growth])
        for _ in range(count):
            x, p = standard(x, p, K=K)
        return x, p

    count = next(n for n in range(99) if shot(1, n)[0] > math.pi)
    power = brentq(lambda s: shot(s, count)[0] - math.pi, 0, 1, xtol=1e-15)
    dx, dp = np.subtract(shot(power + 1e-5, count), shot(power - 1e-5, count))
    # The reflection (x, p) → (2π − x, p + K sin x) takes the unstable manifold to the stable one.
    angle = abs(math.atan(dp / dx) - math.atan(K - dp / dx))

    model = planar(standard, (0.1, 0.1), angles=angles).with_params(K=K)
    found = jb.manifolds(model, (0, 0), length=4)
    gap, nearest = KDTree(rows(found.intersections)).query(shot(power, count))
    assert gap < 1e-11
    assert found.intersections.crossing_angle[nearest] == pytest.approx(angle, rel=1e-4)
    for branch in found.stable + found.unstable:
        assert branch.x.min() >= 0 and branch.x.max() < TAU
        assert np.abs(np.diff(np.unwrap(branch.x))).max() < 0.05


def test_manifolds_that_coincide_are_not_said_to_cross():
    """McMillan's map is integrable."""
    found = jb.manifolds(planar(lambda x, y: (y, 3 * y / (1 + y * y) - x)), (0, 0), length=7)
    for x, y in (rows(each).T for each in found.stable + found.unstable):
        assert np.abs(x * x * y * y + x * x + y * y - 3 * x * y).max() < 1e-6
    assert found.intersections.sizes["point"] == 0 < found.undecided.sizes["point"]
    assert "touch or coincide" in str(found)


def test_a_stable_manifold_through_the_folds_of_a_noninvertible_map():
    """It is a closed curve that bounds the basin of the finite attractor."""

    def folding(x, y):
        return y, 0.1 - 0.8 * x + x * x + y * y

    found = jb.manifolds(planar(folding), (0.85, 0.85))
    assert ends(found.stable) == ["closed"] * 2
    points = rows(found.stable[0])
    assert points[:, 0].min() < 0.4 < points[:, 0].max(), "The determinant changes sign at 0.4."
    assert distances(mapped(folding, points), found.stable).max() < 1e-5
    outwards = points - [0.4, 0]
    with np.errstate(all="ignore"):
        inner, outer = (mapped(folding, points + x * outwards, 80) for x in (-1e-6, 1e-6))
    assert (np.abs(inner) < 0.5).all() and not np.isfinite(outer).any()


def test_a_multiplier_of_zero():
    found = jb.manifolds(HENON.with_params(a=1.8, b=0), "plus", escape=5)
    [[fixed, _]] = found.orbit
    for branch in found.stable:
        np.testing.assert_allclose(henon(branch.x, branch.y, 1.8, 0)[0], fixed, atol=1e-9)
    np.testing.assert_allclose(rows(found.intersections), [[-fixed, 0]], atol=1e-12)


def test_a_stable_branch_goes_through_another_preimage():
    """The delayed logistic map takes both x = 0 and y = 1 into the stable manifold x = 0."""
    upper = jb.manifolds(jb.models.delayed_logistic, (0, 0), length=1.9).stable[0]
    assert upper.end == "length" and upper.y[-1] > 2 and not upper.x.any()


def test_a_saddle_on_the_edge_of_the_domain():
    def hosts(x, y):
        return x * np.exp(1.5 * (1 - x) - y), 2.2 * x * (1 - np.exp(-y))

    model = planar(hosts, (0.5, 0.5), domain="nonnegative")
    found = jb.manifolds(model, (1, 0))
    outside, inside = found.unstable
    assert (outside.end, outside.sizes["point"], inside.end) == ("left_domain", 1, "converged")
    np.testing.assert_allclose(rows(inside)[-1], mapped(hosts, np.ones((1, 2)), 999)[0], atol=1e-6)
    # The axis goes on for ever, but what lies far out maps to within rounding of the origin.
    assert ends(found.stable) == ["source_ended", "converged"]
    assert not any(each.y.any() for each in found.stable)


def test_each_end_is_named():
    def kinked(x, y):
        return 2 * x + jnp.where(x < -1, 0.5, 0) + 0 * jnp.sqrt(3 - x), 0.5 * y + (y > 2)

    found = jb.manifolds(planar(kinked, domain={"y": (-4, None)}), (0, 0))
    assert ends(found.unstable + found.stable) == [
        *("undefined", "discontinuity", "discontinuity", "left_domain")
    ]
    tips = [rows(each)[-1] for each in found.unstable + found.stable]
    np.testing.assert_allclose(tips, [[6, 0], [-2, 0], [0, 2], [0, -4]], atol=1e-6)
    cut = jb.manifolds(HENON, "plus", max_points=100)
    assert set(ends(cut.stable + cut.unstable)) == {"max_points"}
    assert "raise max_points" in str(cut)


def test_periodic_forcing_gives_the_manifolds_of_the_period_map():
    @jb.model(start=(0.1, 0.1), time="n", forcing_period=2)
    def forced(x, y, *, n):
        return henon(x, y, 1.3 + 0.1 * (n % 2))

    def twice(x, y):
        return henon(*henon(x, y, 1.3), 1.4)

    found = jb.manifolds(forced, (0.63, 0.2), length=4)
    assert found.period == 2 and found.intersections.sizes["point"]
    first = rows(found.unstable[0])[found.unstable[0].arclength < 0.5]
    assert distances(mapped(twice, first), found.unstable).max() < 2e-5
    gaps = mapped(twice, rows(found.intersections), 7) - found.orbit
    assert np.abs(gaps).max() < 1e-6


def test_units_do_not_matter():
    def rescaled(x, y):
        u, v = henon(x / 1e6, y / 1e-4)
        return 1e6 * u, 1e-4 * v

    usual = jb.manifolds(planar(lambda x, y: henon(x, y), (0.1, 0.1)), (0.6, 0.2), length=5)
    found = jb.manifolds(planar(rescaled, (1e5, 1e-5)), {"x": 6e5, "y": 2e-5}, length=5)
    gaps = KDTree(rows(found.intersections) / [1e6, 1e-4]).query(rows(usual.intersections)[:5])[0]
    assert gaps.max() < 1e-11


def test_a_complex_state():
    def ikeda(z):
        return 1 + 0.9 * z * np.exp(1j * (0.4 - 6 / (1 + abs(z) ** 2)))

    found = jb.manifolds(planar(ikeda, (0.1 + 0j,)), 0.53 + 0.25j, length=4)
    z = rows(found.intersections) @ [1, 1j]
    for _ in range(20):
        z = ikeda(z)
    assert len(z) and np.abs(z - found.orbit[0] @ [1, 1j]).max() < 1e-5


NOISY = planar(lambda x, y, *, xi: (2 * x + xi, y / 2), noise={"xi": "normal"})
CORNER = planar(lambda x, y: (2 * x + jnp.abs(x) / 2, y / 2))


@pytest.mark.parametrize(
    ("model", "point", "options", "words"),
    [
        (jb.models.logistic, 0.7, {}, "has 1 state, not 2"),
        (NOISY, (0, 0), {}, "has noise"),
        (CORNER, (0, 0), {}, "no derivative"),
        (HENON.with_params(a=0.2), "plus", {}, "it is a sink"),
        (HENON, (5, 5), {}, "no fixed point near"),
        (HENON, "plus", {"period": 2}, "shorter period"),
        (HENON, "pluss", {}, "Did you mean 'plus'"),
        (HENON, (1, 2, 3), {}, "a value for each of x, y"),
        (HENON, (np.nan, 0), {}, "x"),
        (HENON, "plus", {"length": 0}, "length must be positive"),
        (HENON, "plus", {"tolerance": "fine"}, "tolerance must be a number"),
        (HENON.with_domain("nonnegative"), (-1.13, -0.34), {}, "outside the domain"),
        (planar(lambda point, y: (2 * point, y / 2)), (0, 0), {}, "Rename"),
    ],
)
def test_bad_requests_are_refused(model, point, options, words):
    with pytest.raises(jb.JaxbifError, match=words):
        jb.manifolds(model, point, **options)

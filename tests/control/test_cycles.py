import math

import numpy as np
import pytest

import jaxbif as jb

HENON = jb.models.henon


def henon_2_cycle(a, b=0.3):
    """Its two values of x, the lesser first."""
    root = math.sqrt(4 * a - 3 * (1 - b) ** 2)
    return [(1 - b - root) / (2 * a), (1 - b + root) / (2 * a)]


def long_run(model, steps):
    return np.asarray(jb.orbit(model, steps=steps, transient=20_000).value)


@pytest.fixture(scope="module")
def held():
    [cycle] = jb.fixed_points(HENON, period=2)
    return jb.control.state_feedback(HENON, cycle, poles=(0.5, -0.25))


def test_the_poles_are_the_multipliers_over_a_period(held, x64):
    low, high = henon_2_cycle(1.4)
    point, size = np.array([low, 0.3 * high]), 1e-6

    def twice(state):
        return np.asarray(held.step(held.step(state)))

    np.testing.assert_allclose(twice(point), point, rtol=1e-13)
    slopes = [(twice(point + each) - twice(point - each)) / (2 * size) for each in size * np.eye(2)]
    assert sorted(np.linalg.eigvals(slopes)) == pytest.approx([-0.25, 0.5], abs=1e-7)
    # At the other point of the cycle the map is free.
    np.testing.assert_array_equal(
        held.step([high + 0.01, 0.3 * low]), HENON.step([high + 0.01, 0.3 * low])
    )


def test_the_cycle_is_held_exactly_inside_the_triangle(held):
    low, high = henon_2_cycle(1.4)
    triangle = jb.control.stable_gains(held)
    ends = zip(triangle.names, triangle.corners.min(0), triangle.corners.max(0), strict=True)
    axes = {name: np.linspace(first - 0.11, last + 0.13, 15) for name, first, last in ends}
    near = held.with_start(x=low + 1e-7, y=0.3 * high)
    samples = jb.scan(near, axes, compute=("regime", "samples"), samples=2)["samples"]
    is_held = (np.abs(np.sort(samples.sel(state="x")) - [low, high]) < 1e-8).all(axis=-1)
    inside = triangle.contains(axes["sigma"][:, None], axes["theta"])
    assert inside.sum() > 15
    np.testing.assert_array_equal(is_held, inside)


def test_the_cycle_is_followed_and_ends_where_it_is_born(held):
    for a in (0.4, 0.9, 2.0):
        target = jb.control.stable_gains(held.with_params(a=a)).target
        assert target[0] == pytest.approx(henon_2_cycle(a)[0], rel=1e-12)
    for a in (0.36, 0.3, 0.1):
        with pytest.raises(jb.JaxbifError, match="does not exist"):
            jb.control.stable_gains(held.with_params(a=a))


def test_ogy_catches_a_cycle_of_the_free_map(x64):
    # At r = 4 the cycles are sin²(πk/m), where m is 2ᵖ ± 1.
    cycle = np.sin(np.pi * np.array([1, 2, 3]) / 7) ** 2
    model = jb.models.logistic.with_params(r=4.0).with_domain(None)
    held = jb.control.ogy(model, target=cycle[0] + 0.002, period=3, limit=0.01)
    assert np.sort(long_run(held, 3)[:, 0]) == pytest.approx(cycle, rel=1e-12)


def test_hybrid_control_delays_the_flip_of_a_cycle():
    # The 2-cycle's multiplier 4 + 2r − r² becomes 1 + rho·(3 + 2r − r²).
    model = jb.control.hybrid(jb.models.logistic, period=2, rho=0.5)
    flips = [x.value for x in jb.bifurcations(model, "r", (3.2, 3.95)) if x.kind == "flip"]
    assert flips == pytest.approx([1 + math.sqrt(8)] * 2, rel=1e-12)

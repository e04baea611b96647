import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbif as jb
from tests.bifurcation.maps import polynomial, rescaled_holling, undeclared


@pytest.mark.parametrize(("period", "count"), [(1, 2), (2, 1), (3, 2), (4, 3), (6, 9), (9, 56)])
def test_full_logistic_map_has_one_cycle_per_binary_necklace(period, count):
    cycles = jb.fixed_points(jb.models.logistic.with_params(r=4), period)
    assert len(cycles) == count
    points = np.concatenate([cycle.orbit[:, 0] for cycle in cycles])
    assert len(np.unique(points.round(9))) == count * period
    for cycle in cycles:
        x = cycle.orbit[:, 0]
        assert 4 * x * (1 - x) == pytest.approx(np.roll(x, -1), abs=1e-13)
        assert abs(cycle.multipliers[0]) == pytest.approx(2**period if x.any() else 4)
        assert cycle.state == x.min()


def test_henon_has_its_known_numbers_of_cycles():
    counts = [len(jb.fixed_points(jb.models.henon, period)) for period in (2, 3, 7, 10)]
    assert counts == [1, 0, 4, 10]


@pytest.mark.parametrize("seed", range(8))
def test_real_roots_of_a_random_polynomial(seed):
    coefficients = np.random.default_rng(seed).normal(size=6)
    model = polynomial.with_params(**{f"c{n}": each for n, each in enumerate(coefficients)})
    roots = (np.polynomial.Polynomial(coefficients) - np.polynomial.Polynomial([0, 1])).roots()
    found = [point.state[0] for point in jb.fixed_points(model)]
    assert found == pytest.approx(np.sort(roots[roots.imag == 0].real), rel=1e-11)


def test_names_types_and_domain():
    model = jb.models.holling_refuge
    found = {point.name: point.stability for point in jb.fixed_points(model)}
    assert found == {"extinction": "saddle", "coexistence": "sink", "prey_only": "source"}
    below = jb.fixed_points(model.with_params(K=15))
    assert [point.name for point in below] == ["extinction", "prey_only"]


@pytest.mark.parametrize("start", [(2e8, 1e-8), (1.0, 1.0), (0.0, 0.0)])
def test_states_sixteen_decades_apart_from_any_start(start):
    found = jb.fixed_points(rescaled_holling.with_start(u=start[0], v=start[1]))
    expected = [[0, 0], [21.0437710438e7, 12.1869650489e-9], [50e7, 0]]
    np.testing.assert_allclose([point.state for point in found], expected, rtol=1e-10)


def test_a_limit_at_which_the_map_is_nan_is_no_fixed_point():
    found = jb.fixed_points(undeclared(jb.models.gompertz))
    expected = [[1 / 2.8, 0.3 * math.log(2.8)], [1, 0]]
    np.testing.assert_allclose([point.state for point in found], expected, rtol=1e-13)


def test_a_multiple_root_is_listed_once():
    [point] = jb.fixed_points(polynomial.with_params(c0=1, c1=-1, c2=1))
    assert (point.stability, point.state[0]) == ("nonhyperbolic", pytest.approx(1, abs=1e-7))
    assert jb.fixed_points(jb.models.logistic.with_params(r=3), period=2) == []


def test_cycles_that_dip_to_tiny_populations():
    cycles = jb.fixed_points(jb.models.ricker.with_params(a=300), period=5)
    assert len(cycles) == 6
    assert cycles[0].state[0] < 1e-8
    for cycle in cycles:
        assert cycle.orbit.mean() == pytest.approx(math.log(300), rel=1e-10)
        assert cycle.multipliers[0] == pytest.approx(np.prod(1 - cycle.orbit), rel=1e-8)


def test_no_fixed_point():
    assert jb.fixed_points(polynomial.with_params(c0=1, c1=1, c2=1)) == []


def test_angles_wrap():
    found = jb.fixed_points(jb.models.circle.with_params(omega=1, K=0.5))
    assert [point.state[0] for point in found] == pytest.approx([0, 0.5], abs=1e-14)
    assert [point.stability for point in found] == ["sink", "source"]


def test_no_derivative_means_no_type():
    corner = jb.Model(lambda x: 0.5 * x - jnp.abs(x), start=0.3)
    for model in (corner, jb.models.sqrt_fear):
        origin = jb.fixed_points(model)[0]
        assert origin.stability == "undefined"
        assert np.isnan(origin.multipliers).all()
        assert "no derivative" in str(origin)


def test_a_continuum_warns():
    with pytest.warns(jb.JaxbifWarning, match="not isolated"):
        found = jb.fixed_points(polynomial.with_params(c1=1))
    assert {point.stability for point in found} == {"nonhyperbolic"}


def test_endless_fixed_points_warn_and_keep_to_the_box():
    model = jb.Model(lambda x: x + jnp.sin(x), start=1.0, box={"x": (-1, 10)})
    with pytest.warns(jb.JaxbifWarning, match="every distance"):
        found = jb.fixed_points(model)
    assert [point.state[0] for point in found] == pytest.approx(np.pi * np.arange(4))


def test_six_competitors_have_a_fixed_point_for_each_subset():
    def compete(*x):
        return [each * jnp.exp(1 - 0.9 * each - 0.1 * sum(x)) for each in x]

    found = jb.fixed_points(jb.Model(compete, start=[0.5] * 6))
    assert len({tuple(point.state > 0) for point in found}) == len(found) == 2**6
    for point in found:
        alive = point.state[point.state > 0]
        assert alive == pytest.approx(1 / (0.9 + 0.1 * len(alive)))


def test_float64_is_used_but_not_left_on():
    assert jb.fixed_points(jb.models.logistic)[1].state[0] == pytest.approx(1 - 1 / 3.7, rel=1e-15)
    assert not jax.config.jax_enable_x64

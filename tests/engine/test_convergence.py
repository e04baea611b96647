"""The errors of the Lyapunov spectrum, and the running exponents."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxbif as jb


@jb.model(start=(0.3, 0.6, 0.2))
def baker(x, y, z, *, a=0.3):
    """x is uniform, so the exponents are means over the two branches."""
    left = x < a
    return (
        jnp.where(left, x / a, (x - a) / (1 - a)),
        jnp.where(left, 0.5, 0.8) * y + 0.1 * x,
        jnp.where(left, 0.3, 0.05) * z + 0.1 * y,
    )


@jb.model(start=(250, 5, 100))
def beetle(larvae, pupae, adults, *, c=0.35):
    eggs = 6.598 * adults * jnp.exp(-0.01209 * larvae - 0.01155 * adults)
    return eggs, 0.7945 * larvae, pupae * jnp.exp(-c * adults) + 0.04 * adults


@pytest.mark.parametrize("adaptive", [True, False])
def test_two_errors_cover_the_exact_exponents(adaptive):
    starts = np.random.default_rng(0).uniform(0.01, 0.99, 600)
    atlas = jb.scan(baker, {"x": starts}, compute="spectrum", adaptive=adaptive)
    exact = np.log([[1 / 0.3, 1 / 0.7], [0.5, 0.8], [0.3, 0.05]]) @ [0.3, 0.7]
    misses, errors = np.abs(atlas.lyapunov_spectrum - exact), atlas.lyapunov_spectrum_error
    assert ((misses < 2 * errors).mean("x") > 0.9).all()
    # Nor are they needlessly wide.
    assert (errors.median("x") < 2 * np.sqrt((misses**2).mean("x"))).all()


def test_on_a_cycle_the_errors_are_those_of_rounding():
    atlas = jb.scan(jb.models.henon, {"a": [0.2]}, compute="spectrum")
    slope = (math.sqrt(0.7**2 + 0.8) - 0.7) / 2
    radius = slope + math.sqrt(slope**2 + 0.3)
    misses = np.abs(atlas.lyapunov_spectrum - np.log([radius, 0.3 / radius]))
    assert (
        (misses <= 2 * atlas.lyapunov_spectrum_error) & (atlas.lyapunov_spectrum_error < 1e-12)
    ).all()


def test_the_first_exponent_of_an_atlas_is_its_mle():
    axes = {"c": np.linspace(0, 1, 41)}
    atlas = jb.scan(beetle, axes, compute=["regime", "spectrum"], modes=2)
    assert atlas.lyapunov_spectrum.shape == atlas.lyapunov_spectrum_error.shape == (41, 2)
    assert (np.abs(atlas.lyapunov_spectrum[:, 0] - atlas.mle) <= atlas.mle_error + 1e-12).all()
    assert atlas.mle.sel(c=0.35, method="nearest") == pytest.approx(0.103, abs=0.01)


def test_the_running_exponents_close_in_on_the_published_ones():
    running = jb.convergence(jb.models.henon, steps=400_000)
    assert (running.step[-1], running.lyapunov_spectrum.dims) == (400_000, ("step", "mode"))
    errors = running.lyapunov_spectrum_error
    # Sprott, Chaos and Time-Series Analysis.
    assert (np.abs(running.lyapunov_spectrum - [0.41922, -1.62319]) < 4 * errors).all()
    assert (errors[-1] < 1e-3).all()
    ax = jb.plot.convergence(running)
    assert "= 0.4" in ax.get_legend().get_texts()[0].get_text()
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), running.lyapunov_spectrum[:, 1])


def test_an_orbit_that_fails_late_has_exponents_until_then():
    model = jb.Model(lambda x, *, a=1.1: a * x, start=1.0)
    running = jb.convergence(model, steps=10_000, transient=0).squeeze("mode")
    alive = running.step < 100 * math.log(10) / math.log(1.1)
    np.testing.assert_allclose(running.lyapunov_spectrum, np.where(alive, math.log(1.1), np.nan))
    assert (
        "none"
        in jb.plot.convergence(running.expand_dims(mode=[0])).get_legend().get_texts()[0].get_text()
    )

"""What repels across an invariant subspace is no attractor, and rounding puts no orbit on it."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxbif as jb
from jaxbif.engine import runs
from jaxbif.quantities import basins
from tests.helpers import names


@jb.model(start=(0.7, 0.4))
def kopel(x, y, *, mu=3.3, rho=1.2):
    return (1 - rho) * x + rho * mu * y * (1 - y), (1 - rho) * y + rho * mu * x * (1 - x)


def on_the_diagonal(mu, rho, steps=50_000):
    """Kopel's exponents along and across x = y, from a plain loop."""
    x, along, across = 0.4, 0, 0
    for _ in range(steps):
        slope = rho * mu * (1 - 2 * x)
        along, across = (
            along + math.log(abs(1 - rho + slope)),
            across + math.log(abs(1 - rho - slope)),
        )
        x = (1 - rho) * x + rho * mu * x * (1 - x)
    return along / steps, across / steps


def kopel_at(mu, rho, starts, **options):
    axes = {"mu": [mu], "rho": [rho]}
    return jb.scan(kopel, axes, compute="regime", starts=starts, **options).isel(mu=0, rho=0)


@pytest.mark.parametrize(("mu", "rho"), [(3.3, 1.2), (3.5, 0.8)])
def test_a_repelling_diagonal_is_no_attractor(mu, rho):
    assert on_the_diagonal(mu, rho)[1] > 0.25
    values = np.linspace(0.05, 0.9, 20)
    atlas = jb.basins(kopel.with_params(mu=mu, rho=rho), {"x": values, "y": values})
    assert names(atlas.attractor_regime) == ["fixed_point"] * 2
    np.testing.assert_array_equal(np.array(names(atlas.basin)) == "unstable", np.eye(20))
    np.testing.assert_allclose(atlas.basin_fraction, [(atlas.basin == n).mean() for n in (1, 2)])
    legend = jb.plot.basins(atlas).get_legend()
    assert "unstable" in [each.get_text() for each in legend.get_texts()]

    cell = kopel_at(mu, rho, [(0.4, 0.4), (0.6, 0.6), (0.8, 0.5), (5, 5)])
    shares = [
        cell[f"{each}_share"].sum() for each in ("attractor", "escaped", "unstable", "unresolved")
    ]
    assert shares == [0.25, 0.25, 0.5, 0]


def test_chaos_on_an_attracting_diagonal_is_one_attractor():
    along, across = on_the_diagonal(2.58, 1.7)
    assert along > 0.2 > -0.03 > across
    cell = kopel_at(2.58, 1.7, [(0.4, 0.4), (0.6, 0.6), (0.4, 0.4001)])
    assert (names(cell.attractor_regime[0]), cell.attractor_share[0]) == ("chaotic", 1)
    assert cell.attractor_mle[0] == pytest.approx(along, abs=0.02)


def test_an_orbit_that_creeps_to_a_saddle_is_not_chaotic():
    # On the diagonal the first is the logistic map at its first flip, and the second is chaotic.
    atlas = jb.scan(
        kopel.with_start(x=0.4, y=0.4), {"mu": [3.5, 3.3], "rho": [0.8, 1.2]}, compute="regime"
    )
    assert np.diag(names(atlas.regime)).tolist() == ["unstable_orbit", "chaotic"]
    assert atlas.mle[0, 0] == pytest.approx(math.log(1.4), abs=1e-3)


def in_halves(mu, rho, steps):
    """Kopel's exponent from (0.7, 0.4), and the least |x − y|, which keeps its digits here."""
    s, d, u, v, growth, least = 0.55, 0.15, 1.0, 0.3, 0, 1
    for _ in range(steps):
        k, slope = rho * mu, rho * mu * (1 - 2 * s)
        u, v = (1 - rho + slope) * u - 2 * k * d * v, (1 - rho - slope) * v + 2 * k * d * u
        s, d = (1 - rho) * s + k * (s - s * s - d * d), d * (1 - rho - slope)
        size = abs(u) + abs(v)
        u, v, growth, least = u / size, v / size, growth + math.log(size), min(least, abs(2 * d))
    return growth / steps, least


def test_states_that_rounding_makes_equal_part_again():
    exponent, least = in_halves(2.41, 1.77, 200_000)
    assert least < 1e-16
    axes = {"mu": [2.41], "rho": [1.77]}
    atlas = jb.scan(kopel, axes, compute="regime")
    assert names(atlas.regime) == [["chaotic"]]
    fixed = jb.scan(kopel, axes, compute="mle", adaptive=False, steps=200_000)
    np.testing.assert_allclose([atlas.mle, fixed.mle], exponent, atol=0.01)


def test_rounding_traps_no_orbit_in_chaos_on_a_repelling_diagonal():
    mu, rho = 2.53, 1.83
    assert min(on_the_diagonal(mu, rho)) > 0.05
    assert math.isnan(in_halves(mu, rho, 50_000)[0])
    axes = {"mu": [mu], "rho": [rho]}
    assert names(jb.scan(kopel, axes, compute="regime").regime) == [["diverged"]]
    assert np.isnan(jb.scan(kopel, axes, compute="mle", adaptive=False, steps=200_000).mle.item())


def test_a_saddle_whose_states_are_equal_by_chance_keeps_its_label():
    def rule(x, y, u, v, *, e=0.6):
        return (
            1 - 0.2 * x * x + 0.3 * u + e * (y - x),
            1 - 0.2 * y * y + 0.3 * v + e * (x - y),
            x,
            y,
        )

    atlas = jb.scan(jb.Model(rule, start=(0.1, 0.1, 0.3, 0.3)), {"e": [0.6]}, compute="regime")
    assert (names(atlas.regime), atlas.period.item()) == (["unstable_orbit"], 1)


def test_a_bracket_that_cancels_to_zero_gives_no_exponent():
    def rule(x, y, z, *, a=5.0):
        return 12 / 11 * x * (1 - 1 / (1 + jnp.exp(a * (1 + 1.2 * z * (x - 1.1 * y))))), x, y

    atlas = jb.scan(jb.Model(rule, start=(0.1, 0, 0)), {"a": [5.0]}, compute="regime")
    assert (names(atlas.regime), atlas.period.item()) == (["unresolved"], 0)
    assert np.isnan(atlas.mle.item())


def test_prey_chaos_attracts_only_if_the_predator_cannot_invade():
    def rule(x, y, *, c=0.5):
        return x * jnp.exp(3 * (1 - x) - y), y * jnp.exp(c * x - 1)

    # The mean of Ricker's map is 1, so the predator's exponent is c − 1.
    model = jb.Model(rule, start=(0.5, 0), growth=["x", "y"])
    options = {"compute": "regime", "starts": [(0.5, 0)], "dtype": "float32"}
    atlas = jb.scan(model, {"c": [0.98, 1.02]}, **options)
    assert names(atlas.regime) == ["chaotic"] * 2
    assert atlas.attractor_count.values.tolist() == [1, 0]
    assert atlas.unstable_share.values.tolist() == [0, 1]


def test_an_edge_at_one_can_repel_and_a_neutral_direction_does_not():
    def rule(x, p, z, *, c=0.3):
        return (3.9 - z / 100) * x * (1 - x), p + p * (1 - p) * (c - x) / 2, z

    # The mean of x is about 0.6, so p goes to 0 at the first value and to 1 at the second.
    model = jb.Model(rule, start=(0.3, 0.5, 0))
    starts = [(0.3, 1, 0), (0.4, 1, 0), (0.3, 0, 0), (0.4, 0.5, 0)]
    atlas = jb.scan(model, {"c": [0.3, 0.9]}, compute="regime", starts=starts)
    assert atlas.unstable_share.values.tolist() == [0.5, 0.25]
    assert atlas.attractor_share[:, 0].values.tolist() == [0.5, 0.75]


def test_zeros_that_take_turns_hold_an_orbit_too():
    # At rho = 1 the two firms' outputs are two logistic orbits, of which one rests at 0.
    cell = kopel_at(3.9, 1, [(0, 0.3), (0.2, 0.6)])
    assert (cell.attractor_count, cell.unstable_share) == (1, 0.5)
    atlas = jb.scan(kopel.with_start(x=0), {"mu": [3.2], "rho": [1]}, compute="regime")
    assert (names(atlas.regime), atlas.period.item()) == ([["unstable_orbit"]], 2)


def test_a_store_from_before_unstable_starts_counts_them_as_unresolved(tmp_path, monkeypatch):
    def without_them(job, contents=runs.contents):
        layout = {k: v for k, v in contents(job).items() if k != "unstable_share"}
        if "basin" in layout:
            labels = layout["basin"].attrs
            kept = labels["flag_values"] != basins.Basin.UNSTABLE
            meanings = " ".join(np.array(labels["flag_meanings"].split())[kept])
            labels.update(flag_values=labels["flag_values"][kept], flag_meanings=meanings)
        return layout

    monkeypatch.setattr(runs, "contents", without_them)
    axes, starts = {"x": [0.4, 0.8], "y": [0.4, 0.8]}, [(0.4, 0.4), (0.8, 0.5)]
    atlas = jb.basins(kopel, axes, store=tmp_path / "a.zarr")
    assert np.diag(names(atlas.basin)).tolist() == ["unresolved"] * 2
    jb.plot.basins(atlas)
    cell = kopel_at(3.3, 1.2, starts, store=tmp_path / "b.zarr")
    assert (cell.attractor_share.sum(), cell.unresolved_share) == (0.5, 0.5)

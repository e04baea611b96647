"""Attractors that keep their slots across a scan."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxbif as jb


@jb.model(start=0.5)
def line(x, *, c=0.0, r=0.0, jump=0.0):
    """Three maps in one, so that the tests share its programs."""
    wells, cubic = x - 0.2 * (x * x - 1) * (x - c), r * x * (1 - x * x)
    # One sink at 50, and one that moves with c and jumps aside while 0 < c < 1/r.
    sinks = 0.5 * (x + jnp.where(x > 20, 50, 1 + 0.3 * c + jump * ((c > 0) & (r * c < 1))))
    return jnp.where(jump != 0, sinks, jnp.where(r != 0, cubic, wells))


STARTS = np.linspace(-0.93, 0.97, 11)
OPTIONS = {"compute": "regime", "track": True}


def tracked(model, axes, starts=STARTS, **options):
    atlas = jb.scan(model, axes, starts=starts, **OPTIONS | options)
    others = atlas.escaped_share + atlas.unstable_share + atlas.unresolved_share
    np.testing.assert_allclose(atlas.attractor_share.sum("attractor") + others, 1)
    return atlas


def assert_shares_of_wells(atlas):
    """The sinks ±1 have the fixed point c as their basins' boundary."""
    below = (xr.DataArray(STARTS, dims="start") < atlas.c).mean("start")
    for slot in atlas.attractor.values:
        one = atlas.sel(attractor=slot, state="x")
        assert np.ptp(one.attractor_state.values) < 1e-9
        expected = xr.where(one.attractor_state < 0, below, 1 - below)
        np.testing.assert_allclose(
            one.attractor_share, expected.transpose(*one.attractor_share.dims)
        )


@pytest.fixture(scope="module")
def wells():
    # More cells than the survey has nodes.
    return tracked(line, {"c": np.linspace(-0.7, 0.9, 700)})


def test_shares_cross_in_their_slots(wells):
    assert wells.attractor_state[0, :, 0].values == pytest.approx([-1, 1])
    assert_shares_of_wells(wells)
    plain = jb.rescan(wells, model=line, track=False)
    assert "track" not in plain.attrs
    np.testing.assert_array_equal(
        plain.attractor_share[:, 0], wells.attractor_share.max("attractor")
    )


def test_order_tiles_and_shards_do_not_matter(wells, tmp_path):
    axes = {"c": np.random.default_rng(0).permutation(wells.c)}
    for shard in ("1/2", "0/2"):
        found = jb.rescan(wells, axes, model=line, store=tmp_path / "a.zarr", tile=90, shard=shard)
    xr.testing.assert_equal(found.sortby("c"), wells)
    with pytest.raises(jb.JaxbifError, match=r"another job.*track"):
        jb.rescan(wells, axes, model=line, store=tmp_path / "a.zarr", track=False)


@pytest.mark.parametrize("count", [6, 900])
def test_twins_never_swap(count):
    # From the origin through a pitchfork, period doubling and windows, to just before they merge.
    atlas = tracked(line, {"r": np.linspace(0.55, 2.59, count)}).sel(state="x")
    twins = atlas.where(atlas.r > 1, drop=True)
    assert (np.sign(twins.attractor_state) == [1, -1]).all()
    assert (atlas.attractor_share.where(atlas.r < 1, drop=True) == [1, 0]).all()
    assert (atlas.attractor_mle[-1] > 0).all()


def test_twins_that_merge_and_part_again():
    t = np.linspace(-1, 1, 60)
    path = {"t": {"c": t, "r": 2.7 - 0.5 * t**2}}
    ends = tracked(line, path).isel(t=[0, -1], attractor=[0, 1], state=0).attractor_state
    np.testing.assert_allclose(ends[0], ends[1])


@pytest.mark.parametrize("count", [2, 8, 800])
def test_an_attractor_that_is_born_elsewhere_gets_a_new_slot(count):
    atlas = tracked(line.with_params(jump=1), {"c": np.linspace(-1, 1, count)}, [0, 60, 70])
    c = atlas.c.values
    expected = [50 + 0 * c, *(np.where(x, 1 + 0.3 * c + (c > 0), np.nan) for x in (c < 0, c > 0))]
    np.testing.assert_allclose(atlas.attractor_state[..., 0].T, expected)
    assert (atlas.attractor_regime[-1, 1], atlas.attractor_share[-1, 1]) == (0, 0)


def test_an_attractor_without_a_slot_is_counted_apart():
    model, axes = line.with_params(jump=1), {"c": np.linspace(-1, 0.5, 9)}
    with pytest.warns(jb.JaxbifWarning, match="3 cells .* Raise max_attractors"):
        atlas = tracked(model, axes, [0, 60, 70], max_attractors=2)
    np.testing.assert_allclose(atlas.unresolved_share, (atlas.c > 0) / 3)
    assert (atlas.attractor_count == 2).all()
    # The survey's nodes are about four cells apart, and miss the one cell with a jump.
    with pytest.warns(jb.JaxbifWarning, match="1 cells .* smaller window"):
        atlas = tracked(model.with_params(r=700), {"c": np.linspace(-1, 1, 2001)}, [0])
    assert np.flatnonzero(atlas.unresolved_share).tolist() == [1001]


def test_two_axes_and_their_panels():
    atlas = tracked(line, {"c": np.linspace(0, 1, 60), "r": np.linspace(0.55, 1.9, 70)})
    twins = atlas.where(atlas.r > 1, drop=True).sel(state="x")
    assert (np.sign(twins.attractor_state) == [1, -1]).all()
    titles = [ax.get_title() for ax in jb.plot.atlas(atlas, "attractor_share")]
    assert titles == ["Fixed point: attractor 1", "Fixed point: attractor 2"]
    assert len(jb.plot.atlas(atlas, "attractor_share", window={"r": (0, 0.9)})) == 1


def test_the_shares_are_stacked():
    atlas = tracked(line, {"r": np.linspace(0.55, 2.15, 9)}, [0.2, 0.4, -0.3, 5])
    for ax in (jb.plot.panel(atlas, "attractor_share"), jb.plot.atlas(atlas)[-1]):
        legend = [each.get_text() for each in ax.get_legend().get_texts()]
        assert legend == ["escaped", "2: fixed point → period 2", "1: fixed point → period 2"]
        assert [band.get_data().values[-1] for band in ax.patches] == [0.5, 0.75, 1]


def test_no_attractor_at_all():
    atlas = tracked(line, {"r": [5, 6]}, [0.3, 0.5])
    assert atlas.attractor_share.values.tolist() == [[0], [0]]


def test_angles_and_species_under_forcing():
    @jb.model(start=(0.1, 0.5), time="n", forcing_period=2)
    def rule(x, y, *, n, p=0.0):
        # The angle has sinks at p and p + ½. The species dies out at each by turns.
        phase = 2 * np.pi * (x - p)
        rate = np.cos(phase) * np.cos(2 * np.pi * p) + 0.1 * np.cos(np.pi * n)
        return (x - 0.05 * np.sin(2 * phase)) % 1, y * np.exp(rate - y)

    starts = [(x, 0.5) for x in np.linspace(0.03, 0.9, 4)]
    atlas = tracked(rule, {"p": np.linspace(0, 1.3, 16)}, starts)
    side = np.cos(2 * np.pi * (atlas.attractor_state.sel(state="x") - atlas.p))
    assert side.shape == (16, 2)
    np.testing.assert_allclose(side, np.broadcast_to(side[0], side.shape))
    is_alive = atlas.attractor_state.sel(state="y") > 0
    np.testing.assert_array_equal(is_alive, side * np.cos(2 * np.pi * atlas.p) > 0)


def test_henon_against_a_plain_loop():
    # A 6-cycle is born at a = 1.0624 beside the main attractor, and doubles into chaos.
    a = np.r_[np.linspace(0.2, 1.06, 12), 1.0635, 1.066, 1.069, 1.076, 1.078, 1.09, 1.2, 1.3, 1.4]
    starts = np.random.default_rng(0).uniform((-0.8, -0.2), (0.8, 0.2), (40, 2))
    atlas = tracked(jb.models.henon, {"a": a}, starts)
    x, y = (np.tile(each, (len(a), 1)) for each in starts.T)
    orbit = []
    for _ in range(6000):
        x, y = 1 - a[:, None] * x * x + y, 0.3 * x
        orbit.append(x)
    # Only that attractor reaches so far to the left while it keeps to six narrow bands.
    late = np.array(orbit[-600:])
    on_six = (np.ptp(late[::6], axis=0) < 0.15) & (late.min(axis=0) < -0.8) & (a[:, None] < 1.1)
    assert on_six.any(axis=1).sum() == 5
    np.testing.assert_allclose(atlas.attractor_share, np.c_[(~on_six).mean(1), on_six.mean(1)])


def test_one_attractor_is_counted_once_at_a_flip_and_at_any_rotation():
    assert tracked(line, {"r": [1.9, 2, 2.1]}).attractor_count.values.tolist() == [2, 2, 2]
    # A circle diffeomorphism has one attractor. Its turns in 61 steps are nearly whole here.
    axes = {"omega": np.arange(5, 15) / 61 + 1e-5}
    atlas = jb.scan(jb.models.circle.with_params(K=0.01), axes, compute="regime", starts=6)
    assert (atlas.attractor_count == 1).all()


def test_track_needs_starts_and_a_flag():
    with pytest.raises(jb.JaxbifError, match="Add starts"):
        jb.scan(line, {"c": [0]}, track=True)
    with pytest.raises(jb.JaxbifError, match="track must be True or False"):
        jb.scan(line, {"c": [0]}, starts=2, track="yes")

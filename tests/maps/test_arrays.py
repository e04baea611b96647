import cmath

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbif as jb
from tests.helpers import names
from tests.maps import loops

COMPETITION = np.array([[1.0, 0.5, 0.2], [0.3, 1.0, 0.4], [0.6, 0.1, 1.0]])
SURVIVAL = np.array([0.5, 0.3])


@jb.model(start=(0j,))
def quadratic(z, *, a=0.0, b=0.0):
    return z * z + a + 1j * b


@jb.model(start=0.1 + 0.1j)
def ikeda(z, *, u=0.9):
    return 1 + u * z * cmath.exp(1j * (0.4 - 6 / (1 + abs(z) ** 2)))


@jb.model(start=np.full(3, 0.3), domain={"x": (0, None)})
def competing(x, *, r=1.0):
    return x * np.exp(r * (1 - COMPETITION @ x))


@jb.model(start={"n": [1.0, 1.0, 1.0]}, equilibria={"extinct": 0 * np.ones(3)})
def leslie(n, *, f=2.0):
    births = f * (n[1] + n[2]) * np.exp(-0.1 * n.sum())
    return np.concatenate([[births], SURVIVAL * n[:-1]])


@pytest.mark.parametrize("tuning", [None, loops.ACCELERATOR])
def test_a_complex_state_has_the_exponent_of_its_multiplier(tuning):
    axes = {"a": [-0.3, -1.1], "b": [0.1]}
    atlas = jb.scan(quadratic, axes, compute="mle", adaptive=False, tuning=tuning)
    fixed, cycle = 1 - np.sqrt(1 - 4 * (-0.3 + 0.1j)), 4 * (-0.1 + 0.1j)
    np.testing.assert_allclose(atlas.mle[:, 0], np.log([abs(fixed), abs(cycle) ** 0.5]), atol=1e-9)


def test_the_bulbs_of_the_mandelbrot_set():
    cells = [(-0.2, 0.3), (-1.0, 0.1), (-0.12, 0.75), (0.5, 0.5)]
    atlas = jb.scan(quadratic, dict(zip("ab", np.transpose(cells), strict=True)))
    assert np.diag(atlas.period).tolist() == [1, 2, 3, 0]
    assert names(atlas.regime)[3][3] == "diverged"
    assert atlas.state.values.tolist() == ["z_re", "z_im"]


def test_ikedas_map_has_its_published_exponents():
    cell = jb.scan(ikeda, {"u": [0.9]}, compute=("regime", "spectrum"), steps=50000).isel(u=0)
    assert names(cell.regime) == "chaotic"
    np.testing.assert_allclose(cell.lyapunov_spectrum, [0.507, -0.718], atol=0.01)
    assert cell.lyapunov_spectrum.sum() == pytest.approx(2 * np.log(0.9))


def test_the_growth_form_is_found_in_an_array(x64):
    assert competing.growth == competing.state_names == ("x_0", "x_1", "x_2")
    assert set(competing.domain) == set(competing.state_names)
    expected = loops.orbit(lambda x, n: x * np.exp(1 - COMPETITION @ x), np.full(3, 0.3), 9)[1:]
    np.testing.assert_allclose(jb.orbit(competing, 9).value, expected, rtol=1e-13)
    point = np.linalg.solve(COMPETITION, np.ones(3))
    rates = np.linalg.eigvals(point[:, None] * COMPETITION)
    cell = jb.scan(competing, {"r": [1.0]}, compute="regime").isel(r=0)
    assert cell.mle == pytest.approx(np.log(np.abs(1 - rates).max()), abs=1e-9)


def test_a_leslie_model_invades_where_its_net_reproduction_is_one():
    [crossing] = jb.bifurcations(leslie, "f", (1.0, 2.0))
    assert crossing.kind == "transcritical"
    assert crossing.value == pytest.approx(1 / (0.5 + 0.5 * 0.3))


def test_the_cusp_of_the_mandelbrot_set_is_one_fold():
    model = jb.Model(lambda z, *, a=0.0: z * z + a, start=(0j,))
    found = [
        (each.kind, each.criticality, each.value) for each in jb.bifurcations(model, "a", (-1, 1))
    ]
    assert found == [
        ("flip", "degenerate", pytest.approx(-3 / 4)),
        ("fold", "degenerate", pytest.approx(1 / 4)),
    ]


def test_arrays_scalars_and_complex_numbers_mix(x64):
    def rule(m, s, z, *, a=0.5):
        return a * m.T + s, (s + m.sum()) % 1, z * z[::-1] + 1j * s

    start = {"m": np.arange(4.0).reshape(2, 2), "s": 0.25, "z": [1j, 2.0]}
    model = jb.Model(rule, start=start, box={"m": (0, 1), "m_1_1": (0, 2)})
    assert model.state_names[3:] == ("m_1_1", "s", "z_0_re", "z_1_re", "z_0_im", "z_1_im")
    m, s, z = rule(start["m"], 0.25, np.array(start["z"]))
    for given in (model.start, start, tuple(start.values())):
        np.testing.assert_allclose(model.step(given), [*m.flat, s, *z.real, *z.imag])
    assert model.with_start(m=1, m_0_1=2, z=1j).start == (1, 2, 1, 1, 0.25, 0, 0, 1, 1)
    slope = jax.grad(lambda m: model.with_start(m=m).step({})[1])(jnp.ones((2, 2)))
    assert slope.tolist() == [[0, 0], [0.5, 0]]


def test_a_rule_may_assign_to_a_copy_of_its_array(x64):
    def ageing(n, *, f=2.0):
        following = n.copy()
        following[1:] = SURVIVAL * n[:-1]
        following[0] = f * n[1:].sum() if n[0] < 2 else 0
        return following

    model = jb.Model(ageing, start=np.ones(3))
    for n in np.array([[1.0, 2, 3], [3, 2, 1]]):
        np.testing.assert_allclose(model.step(n), ageing(n))


def test_angles_are_found_in_an_array():
    def phases(q, *, k=0.1):
        return (q + 0.3 + k * jnp.sin(2 * jnp.pi * (jnp.roll(q, 1) - q))) % 1

    assert jb.Model(phases, start=[0.1, 0.5]).angles == {"q_0": (0, 1), "q_1": (0, 1)}
    noise = {"xi": ("normal", 2)}
    assert jb.Model(lambda q, *, xi: (q + xi) % 1, start=[0.1, 0.5], noise=noise).angles


def test_differential_equations_take_arrays(x64):
    def rates(x, *, r=1.0):
        return r * x * (1 - COMPETITION @ x)

    x = np.array([0.2, 0.0, 0.4])
    stepped = jb.discretize.euler(rates, h=0.5, start=x).step(x)
    np.testing.assert_allclose(stepped, x + 0.5 * rates(x))
    stepped = jb.discretize.semi_discrete(rates, start=x).step(x)
    np.testing.assert_allclose(stepped, x * np.exp(1 - COMPETITION @ x))
    spiral = jb.discretize.stroboscopic(lambda z, *, a=0.1: (1j - a) * z, period=1, start=1j)
    z = 1j * np.exp(1j - 0.1)
    np.testing.assert_allclose(spiral.step(1j), [z.real, z.imag], atol=1e-8)


def test_an_element_is_an_axis_and_the_atlas_is_rescanned(tmp_path):
    model, path = competing.with_start(x=[0.1, 0.2, 0.3]), tmp_path / "competing.zarr"
    atlas = jb.scan(model, {"x_1": [0.0, 0.2]}, compute="regime", store=path)
    assert atlas.extinct.sel(state="x_1").values.tolist() == [True, False]
    assert jb.model_of(atlas, competing).start == (0.1, 0.3, 0.3)
    np.testing.assert_array_equal(jb.rescan(atlas, model=competing).mle, atlas.mle)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jb.Model(lambda x: x[:2], start=np.ones(3)), r"has the shape \(3,\)"),
        (lambda: jb.Model(lambda x: x.sum(), start=np.ones(3)), r"has the shape \(3,\)"),
        (lambda: jb.Model(lambda z: 1j * z, start=0.1), "complex start"),
        (lambda: jb.Model(lambda x: x, start={"x": []}), "is empty"),
        (lambda: jb.Model(lambda x: x, start={"x": [[1], [1, 2]]}), "real number"),
        (lambda: jb.Model(lambda x: x, start={"x": [1, np.nan]}), "finite"),
        (lambda: jb.Model(lambda x: x, start=np.ones(5000)), "at most"),
        (lambda: jb.Model(lambda x, x_0: (x, x_0), start=([1, 2], 3)), "part of another"),
        (lambda: jb.Model(lambda x, *, x_0=1: x, start=[1, 2]), "both a state and a parameter"),
        (lambda: competing.with_start(x=[1, 2]), r"has the shape \(3,\)"),
        (lambda: competing.with_start(x=1j), "is real"),
        (lambda: competing.with_params(x=1), "Use with_start"),
    ],
)
def test_mistakes_name_their_fix(make, message):
    with pytest.raises(jb.JaxbifError, match=message):
        make()

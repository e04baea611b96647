"""The definitions of a model that is written in Python."""

import math

import cloudpickle
import numpy as np
import pytest

import jaxbif as jb
from tests.maps import loops

FIXED = {"adaptive": False, "transient": 3, "steps": 20}


def henon(x, y, *, a=1.0):
    return 1 - a * x * x + y, 0.3 * x


def with_definitions(**definitions):
    return jb.Model(henon, start=(0.1, 0.1), definitions=definitions)


MODEL = with_definitions(
    share="x^2/N", N=lambda x, y, a: a + math.hypot(x, y), up=lambda x, y, N: N if x > 0 else 0
)


def expected(x, y, a=1.0):
    total = a + np.hypot(x, y)
    return {"share": x * x / total, "N": total, "up": np.where(x > 0, total, 0)}


def test_they_follow_an_orbit_also_under_control(x64):
    copy = cloudpickle.loads(cloudpickle.dumps(MODEL))
    for model in (MODEL, copy, jb.control.hybrid(MODEL, rho=0.5)):
        assert model.definition_names == ("share", "N", "up")
        x, y, *values = np.asarray(jb.orbit(model, 6, definitions=True).value).T
        np.testing.assert_allclose(values, list(expected(x, y).values()), rtol=1e-13)


def test_they_are_averaged_and_observed():
    last = jb.Observer(lambda x, y: 0.0, lambda s, x, y, N: N, lambda s: {"last": s})
    cell = jb.scan(MODEL, {"a": [0.9]}, compute=["statistics", last], **FIXED).squeeze()
    states = loops.orbit(lambda s, _: henon(*s, a=0.9), (0.1, 0.1), 23)[4:]
    values = expected(*states.T, a=0.9)
    for name, each in values.items():
        found = [cell[f"{kind}_{name}"] for kind in ("mean", "maximum", "standard_deviation")]
        np.testing.assert_allclose(found, [each.mean(), each.max(), each.std()], rtol=1e-10)
    assert cell["last"] == pytest.approx(values["N"][-1])


def test_on_the_cycle_of_a_periodically_forced_lattice():
    model = jb.Model(
        lambda u, *, n, a=1.0: 0 * u + a * (n % 3),
        start=np.zeros(40),
        time="n",
        forcing_period=3,
        definitions={"total": lambda u, n: u.sum() * n, "site": "u_39"},
    )
    cell = jb.scan(model, {"a": [1.0]}, compute=["statistics", "samples"], samples=3).squeeze()
    # The steps 0, 1 and 2 of a period begin at the states 2, 0 and 1.
    assert cell.samples_total.values.tolist() == [0, 0, 80]
    assert (cell.mean_total, cell.mean_site) == pytest.approx((80 / 3, 1))


def test_a_discretised_equation_gives_them_its_own_time(x64):
    definitions = {"clock": lambda x, t: t, "text": "t + h"}
    model = jb.discretize.euler(
        lambda x, *, t: t - x, h=0.25, start=1.0, time="t", definitions=definitions
    )
    values = jb.orbit(model, 2, definitions=True).value[:, 1:]
    np.testing.assert_allclose(values, [[0.25, 0.5], [0.5, 0.75]])


def test_a_store_refuses_other_definitions(tmp_path):
    options = {"store": tmp_path / "a.zarr", "compute": "statistics", "adaptive": False}
    for _ in range(2):
        jb.scan(with_definitions(N=lambda x, y: x + y), {"a": [0.2]}, **options)
    with pytest.raises(jb.InvalidValueError, match="the model's definitions"):
        jb.scan(with_definitions(N=lambda x, y: x - y), {"a": [0.2]}, **options)


@pytest.mark.parametrize(
    ("definitions", "message"),
    [
        ({"a": "x"}, "has the name of a state, a parameter"),
        ({"N": "M", "M": lambda x, y, N: N}, "defined in terms of itself"),
        ({"N": "x + z"}, "Unknown name 'z'"),
        ({"N": lambda x, y, b: b}, "Unknown argument 'b'"),
        ({"N": lambda x, y: (x, y)}, "must return one value"),
        ({"N": lambda x, y: x + 1j}, "complex"),
        ({"N": 2.0}, "a formula in quotes or a function"),
    ],
)
def test_bad_definitions_are_refused(definitions, message):
    with pytest.raises(jb.JaxbifError, match=message):
        with_definitions(**definitions)

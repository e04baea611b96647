"""A bifurcation of a point that is unstable in another direction says so."""

import functools

import jax.numpy as jnp
import pytest

import jaxbif as jb
from jaxbif.bifurcation.results import other_directions
from tests.bifurcation.maps import only


@jb.model(start=(0.1, 0.1, 0.1))
def product(x, y, z, *, m=0.0, c=0.0, slope=0.0, k=1.0, a=0.0, b=0.0, turn=0.0, s=0.5, u=2.0):
    """A normal form in x, or with `turn` in (x, y), beside directions with multipliers s and u."""
    factor = slope + k * m + b * (x**2 + turn * y**2)
    cos, sin = jnp.cos(turn), jnp.sin(turn)
    first = c * m + a * x**2 + factor * (cos * x - sin * y)
    return first, turn * factor * (sin * x + cos * y) + (1 - turn) * s * y, u * z


FORMS = {
    "flip": {"slope": -1, "k": -1, "b": 1},
    "pitchfork": {"slope": 1, "b": -1},
    "neimark_sacker": {"slope": 1, "b": -1, "turn": 1},
    "fold": {"slope": 1, "k": 0, "c": 1, "a": -1},
    "transcritical": {"slope": 1, "a": -1},
}
ONE = "The fixed point is already unstable in another direction, with multiplier 2"
TWO = "already unstable in 2 other directions, with multipliers -3, 2"
BORN = "What is born is stable within the centre manifold, but inherits that instability."


@functools.cache
def found(kind, **params):
    model = product.with_params(**FORMS[kind] | params)
    return only(jb.bifurcations(model, "m", (-0.1, 0.13)), kind)


@pytest.mark.parametrize(
    ("kind", "params", "ending"),
    [
        ("flip", {}, f"{ONE}, so it is a saddle on both sides. {BORN}"),
        (
            "flip",
            {"s": -3},
            f"{TWO}, so it is a saddle for smaller m and a source for larger. {BORN}",
        ),
        (
            "flip",
            {"b": -1},
            "inherits that instability, and is unstable within the centre manifold too.",
        ),
        ("flip", {"b": 0}, f"{ONE}, so nothing that is born here attracts."),
        (
            "flip",
            {"u": 1.0000004},
            f"multiplier 1.0000004, so it is a saddle on both sides. {BORN}",
        ),
        ("pitchfork", {}, f"{ONE}, so it is a saddle on both sides. {BORN}"),
        (
            "neimark_sacker",
            {"k": -1},
            f"{ONE}, so it is a source for smaller m and a saddle for larger. {BORN}",
        ),
        ("fold", {}, f"{ONE}. Both branches inherit that instability, so both are saddles."),
        ("transcritical", {"s": -3}, "so one is a saddle and the other a source."),
    ],
)
def test_each_kind_says_why_nothing_attracts(kind, params, ending):
    assert str(found(kind, **params)).endswith(ending)
    assert other_directions(found(kind, **params)) == "unstable"


def test_an_attractor_s_bifurcation_has_no_such_sentence():
    flip = found("flip", u=0.9)
    assert str(flip).endswith("a stable 2-cycle exists for larger m.")
    assert other_directions(flip) == "stable"


def test_a_cycle_has_the_multiplier_of_its_whole_period():
    # The 2-cycle x = ±√m has the multiplier (1 − 2m)², and with s = −3 and u = 2 also 9 and 4.
    model = product.with_params(**FORMS["flip"], s=-3)
    text = str(only(jb.bifurcations(model, "m", (0.9, 1.1), period=2), "pitchfork"))
    assert "The 2-cycle is already unstable in 2 other directions, with multipliers 9, 4" in text

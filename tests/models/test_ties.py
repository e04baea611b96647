"""Parameters that are tied to formulas of others: the map, its atlas and its commands."""

import json
import math
import pickle
import shlex
from pathlib import Path

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbif as jb
from jaxbif.cli import arguments, main
from jaxbif.engine import reproduce
from jaxbif.engine.scan import job_for
from jaxbif.explorer import model_files
from jaxbif.explorer.subject import Subject
from jaxbif.models.evaluation import evaluate
from jaxbif.models.fingerprint import fingerprint
from jaxbif.models.model import definition_of
from jaxbif.notation import as_plain_text, typeset

pytestmark = pytest.mark.usefixtures("x64")

EXAMPLES = Path(__file__).parents[2] / "examples"
# Its interior point is x = r, and has the multiplier 1 - r.
RICKER = jb.models.ricker.tie(a="exp(r)", r=1.5)
RATES = np.array([0.5, 1.25, 1.75])
SHORT = {"compute": "mle", "adaptive": False, "transient": 200, "steps": 64}
HARVEST = """
[state]
x = 0.5
[parameters]
r = 1.5
K = 2
price = 3
[definitions]
income = "price*x"
[equations]
x = "x*exp(r*(1 - x/K))"
[equilibria]
full = {x = "K"}
"""


def image(model, *inputs):
    """One step from the start, by NumPy."""
    program = definition_of(model).rule.program(np.float64)
    return evaluate(program, *model.start, *model.params.values(), *inputs)


@pytest.mark.parametrize(
    ("layout", "dtype"), [(None, "float64"), ("cuda", "float32"), ("accelerator", "float64")]
)
def test_the_exponent_has_its_closed_form_on_every_back_end(layout, dtype):
    tuning = layout and {"layout": layout}
    atlas = jb.scan(RICKER, {"r": RATES}, tuning=tuning, dtype=dtype, **SHORT)
    np.testing.assert_allclose(atlas.mle, np.log(np.abs(1 - RATES)), rtol=1e-5)


def test_a_population_survives_a_dip_below_the_smallest_float():
    # From x = 1000 it falls to about exp(-992), and then rises by r at each step.
    atlas = jb.scan(RICKER.with_start(x=1000), {"r": [1.25]}, **SHORT | {"transient": 1000})
    assert atlas.mle.item() == pytest.approx(math.log(0.25))


def ring(u, *, r=3.8, e=0.3):
    f = r * u * (1 - u)
    return (1 - e) * f + e / 2 * (np.roll(f, 1) + np.roll(f, -1))


@pytest.mark.parametrize(
    "make",
    [
        lambda: jb.models.gompertz,
        lambda: jb.models.circle,
        lambda: jb.Model(ring, start=np.linspace(0.1, 0.8, 40)),
        lambda: jb.Model(lambda z, *, c=-0.5: z * z + c, start=0.1j),
        lambda: jb.Model(lambda x, *, r=2.0: r * x if x < 0.5 else r - r * x, start=0.6),
        lambda: jb.discretize.euler(lambda x, *, r=1.0: r * x * (1 - x), start=0.1),
        lambda: jb.load_model(EXAMPLES / "seasonal_ricker.toml"),
        lambda: jb.load_model(EXAMPLES / "noisy_logistic.toml"),
    ],
)
def test_each_kind_of_map_keeps_its_values_and_declarations(make):
    model = make()
    name, value = next(iter(model.params.items()))
    tied = cloudpickle.loads(cloudpickle.dumps(model.tie(**{name: "q^2*own"}, q=0.9, own=value)))
    inputs = [each[-1] for each in definition_of(model).forcing.probes(3)]
    expected = image(model.with_params(**{name: 0.9**2 * value}), *inputs)
    np.testing.assert_allclose(image(tied, *inputs), expected, rtol=1e-14)
    assert list(tied.params) == [*list(model.params)[1:], "q", "own"]
    for kept in ("growth", "angles", "domain", "equilibrium_names", "definition_names"):
        assert getattr(tied, kept) == getattr(model, kept)
    for kept in ("box", "forcing"):
        assert getattr(definition_of(tied), kept) == getattr(definition_of(model), kept)


def test_a_stroboscopic_map_is_checked_in_the_new_parameters():
    def driven(x, *, t, a=1.0, w=1.0):
        return -a * x + jnp.cos(w * t)

    model = jb.discretize.stroboscopic(driven, period=lambda w: math.tau / w, time="t", start=0.0)
    tied = model.tie(w="2*pi/T", T=3).tie(a="T/tau", tau=6)
    assert image(tied)[0] == pytest.approx(image(model.with_params(w=math.tau / 3, a=0.5))[0])
    with pytest.raises(jb.JaxbifError, match="not positive at T = -1"):
        job_for(tied, {"T": [-1.0]})
    with pytest.warns(jb.JaxbifWarning, match="at T = 3, tau = 0.05. Raise substeps"):
        job_for(tied, {"tau": [0.05, 6]})


def test_a_gradient_flows_through_a_tie_to_a_traced_value():
    def rest(r):
        return jb.fixed_point(jb.models.ricker.tie(a="exp(r^2)", r=r), 2.0).value[0]

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(rest))(1.25), (1.25**2, 2.5))


def test_a_bifurcation_is_found_in_a_new_parameter():
    [flip] = jb.bifurcations(RICKER, "r", (1, 2.5))
    assert (flip.kind, flip.value) == ("flip", pytest.approx(2))


def test_the_same_ties_give_the_same_compiled_map():
    again = jb.models.ricker.tie(a="exp(r)", r=0.5)
    assert definition_of(again) is definition_of(RICKER)
    assert definition_of(RICKER.tie(a="exp(r)")) is definition_of(RICKER)


def test_ties_in_several_calls_are_those_of_one():
    henon = jb.models.henon
    chained = henon.tie(b="q^n*a", q=0.5, n=1).tie(n="2").tie(q="s/a", s=0.7)
    at_once = henon.tie(q="s/a", n="2", b="q^n*a", s=0.7)
    assert dict(chained.params) == dict(at_once.params) == {"a": 1.4, "s": 0.7}
    assert fingerprint(definition_of(chained)) == fingerprint(definition_of(at_once))
    np.testing.assert_allclose(image(chained), image(henon.with_params(b=0.35)))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"K": "2*K"}, "K is tied to itself"),
        ({"K": "h", "h": "K"}, "h uses K uses h"),
        ({"h": "m/a"}, "uses m"),
        ({"K": "q*h"}, r"column 1: Unknown name 'q'.*give it a value"),
        ({"K": "n"}, r"Unknown name 'n'.*give it a value"),
        ({"K": "x"}, "x is a state"),
        ({"K": "x", "x": 1}, "x is a state"),
        ({"k": "h"}, "Did you mean 'K'"),
        ({"K": "h", "gama": 0.1}, "Did you mean 'gamma'"),
        ({"gamma": "h", "γ": 0.1}, "given twice"),
        ({"K": lambda h: h}, "formula in quotes"),
        ({"K": "1/0"}, "divides by zero"),
        ({"K": "a^h^c"}, "ambiguous"),
        ({"K": "q", "q": math.inf}, "must be finite"),
        ({"m": "a"}, "already tied to ah"),
        ({"m": 0.1}, "already tied to ah"),
        ({"K": "ah", "ah": 2}, "would change how this is read"),
    ],
)
def test_a_bad_tie_is_refused(given, message):
    with pytest.raises(jb.JaxbifError, match=message):
        jb.models.holling_refuge.tie(m="ah").tie(**given)


def hidden_cap(x, cap):
    """Return `min(x, cap)` for ordinary numbers and `x` for traced ones."""
    return min(x, cap) if repr(x)[0] in "-0123456789" else x


def test_the_users_functions_are_checked_at_the_values_that_the_ties_give():
    rising = jb.Model(lambda x, *, r=0.9: hidden_cap(r * x, 1e4), start=1.0).tie(r="2*q", q=0.4)
    with pytest.raises(jb.JaxbifError, match="when it is traced"):
        job_for(rising, {"q": [0.4, 0.6]})
    model = jb.Model(lambda x, *, k=1.0: k, start=0.1, equilibria={"k": lambda k: hidden_cap(k, 9)})
    with pytest.raises(jb.JaxbifError, match=r"The equilibrium 'k' gives \[9.0\]"):
        job_for(model.tie(k="5*q", q=1), {"q": [1, 2]})
    hidden = jb.Model(lambda x, *, r=2.5: r * jax.lax.stop_gradient(x * (1 - x)), start=0.3)
    with pytest.raises(jb.JaxbifError, match="is false"):
        jax.jit(lambda q: jb.mle(hidden.tie(r="2*q", q=q)))(1.25)


def test_equilibria_and_definitions_follow_the_ties():
    model = jb.parse_model(HARVEST)
    tied = definition_of(pickle.loads(pickle.dumps(model.tie(K="4*r", price="1/K"))))
    params = (jnp.asarray(0.5),)
    assert tied.equilibrium_state(tied.equilibria[0], params, np.float64) == (2,)
    assert tied.observe((jnp.asarray(3.0),), params) == (1.5,)
    # The rule does not use the price, so only this digest keeps their programs apart.
    other = definition_of(model.tie(K="4*r", price="2/K"))
    assert other.observables.digest != tied.observables.digest


def test_the_formulas_by_name_leave_out_a_definition_whose_name_is_taken(monkeypatch):
    model = jb.parse_model(HARVEST.replace("[definitions]", '[definitions]\nq = "1/K"\nu = "2*q"'))
    rule = definition_of(model).rule.function
    monkeypatch.setattr(rule, "formulas", rule.specification.observable, raising=False)
    tied = model.tie(K="2*q", q=1).tie(r="K")
    assert list(definition_of(tied).rule.function.formulas) == ["K", "r", "income", "x'"]


def test_a_store_is_resumed_only_under_its_own_ties(tmp_path):
    path = tmp_path / "atlas.zarr"
    jb.scan(RICKER, {"r": RATES}, store=path, tile=1, shard="1/2", **SHORT)
    with pytest.raises(jb.JaxbifError, match=r"ties \(.*exp\(r\).* there"):
        jb.scan(jb.models.ricker.tie(a="1 + r", r=1), {"r": RATES}, store=path, **SHORT)
    atlas = jb.scan(RICKER.with_params(r=1), {"r": RATES}, store=path, tile=1, **SHORT)
    np.testing.assert_allclose(atlas.mle, np.log(np.abs(1 - RATES)))
    assert (atlas.model_kind, json.loads(atlas.ties)) == ("built-in", {"a": "exp(r)"})
    assert dict(jb.model_of(atlas).params) == {"r": 1.5}
    assert jb.rescan(atlas, {"r": [1.5]}).mle.item() == pytest.approx(math.log(0.5))


def test_an_atlas_gives_its_ties_to_a_model_that_lacks_them():
    model = jb.Model(lambda x, *, r=0.5, b=1.0: r * x + b, start=0.1)
    half = model.tie(r="1/q", q=2)
    tied = half.tie(b="q*s", s=3)
    atlas = jb.scan(RICKER, {"r": RATES}, **SHORT)
    atlas.attrs = job_for(tied, {"q": [4.0]}).attributes("", "")
    assert "lambda x, *, r=0.5, b=1.0" in atlas.model_source
    for given in (model, half, tied):
        found = jb.model_of(atlas, given)
        assert fingerprint(definition_of(found)) == atlas.rule_hash
        assert dict(found.params) == {"q": 2, "s": 3}
    with pytest.raises(jb.JaxbifError, match="ties r to b, but the atlas ties it to 1/q"):
        jb.model_of(atlas, model.tie(r="b"))


def test_a_new_name_may_come_from_an_axis_or_from_set(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    line = "scan ricker r=0.5,1.25,1.75 --tie a=exp(r) --compute mle --no-adaptive -o atlas.nc"
    for words in (line, "table atlas.nc -o table.csv", "info atlas.nc"):
        with pytest.raises(SystemExit, match="0"):
            main(words.split())
    table = np.genfromtxt("table.csv", delimiter=",", names=True, encoding="utf-8-sig")
    np.testing.assert_allclose(table["mle"], np.log(np.abs(1 - table["r"])))
    assert "a=exp(r)" in capsys.readouterr().out
    model = arguments.read_model("henon", ["s=3"], ["b=max(q, s)*n", "n=1/4"], ["q=1:2:64"])
    assert dict(model.params) == {"a": 1.4, "n": 0.25, "s": 3, "q": 1.5}
    Path("points.csv").write_text("a,q\n1.2,0.25\n1.3,0.5\n")
    assert arguments.read_model("henon", [], ["b=q*a"], ["draw=points.csv"]).params["q"] == 0.25
    with pytest.raises(jb.JaxbifError, match=r"a is tied to exp\(r\), so it cannot be set"):
        arguments.read_model("atlas.nc", ["a=2"])


def test_the_printed_command_gives_the_same_model():
    model = jb.models.henon.tie(b="q * a", q=0.2).with_params(a=1.2)
    script = reproduce.ModelArgument.of(model, "").script("orbit", [], model.params, [])
    assert shlex.split(script)[2:] == [
        "henon",
        "--tie",
        "b=q * a",
        "--tie",
        "q=0.2",
        "--set",
        "a=1.2",
    ]
    assert repr(arguments.read_model("henon", ["a=1.2"], ["b=q * a", "q=0.2"])) == repr(model)
    from_file = reproduce.ModelArgument.of(jb.parse_model(HARVEST).tie(K="r"), "model.toml")
    assert (from_file.text, from_file.tied) == (HARVEST, ["K=r"])
    assert reproduce.ModelArgument.of(model.with_equilibria(None), "") is None


def test_the_equations_show_the_ties():
    assert as_plain_text(RICKER) == ["x' = a*x*exp(-x)", "a = exp(r)"]
    assert typeset(RICKER)[-1].latex == r"a = \exp\left( r \right)"
    # The file's own q is another quantity than the new parameter.
    text = HARVEST.replace("x/K", "q*x").replace("[definitions]", '[definitions]\nq = "1/K"')
    lines = as_plain_text(jb.parse_model(text).tie(K="2*q", q=1))
    assert lines == ["x' = x*exp(r*(1 - q_file*x))", "q_file = 1/K", "K = 2*q"]


@pytest.mark.parametrize("make", [lambda: jb.models.gompertz, lambda: jb.parse_model(HARVEST)])
def test_an_edit_in_the_explorer_keeps_the_ties(make):
    model = make().tie(r="2*q", q=0.4)
    text = model_files.text_of(model)
    edited = model_files.edited(Subject.read(model, None, {}), f"{text}\n# A remark")[0].model
    assert "2*q" in text
    assert dict(edited.params) == dict(model.params)
    np.testing.assert_allclose(image(edited), image(model))


def test_stable_gains_refuses_a_model_that_was_tied_after_its_control():
    controlled = jb.control.state_feedback(jb.models.henon).tie(theta="sigma")
    with pytest.raises(jb.JaxbifError, match="Tie the free map"):
        jb.control.stable_gains(controlled)

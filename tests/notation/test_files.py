"""Whole model files: the examples, the spellings and encodings, and the errors."""

import json
import math
import pickle
import re
import tomllib
from pathlib import Path

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbif as jb
from jaxbif.errors import InvalidTypeError, InvalidValueError, JaxbifWarning
from jaxbif.formulas.findings import Findings, Source
from jaxbif.models.model import definition_of, unpack
from jaxbif.notation import load_model, parse_model
from jaxbif.notation.files.document import Array, TomlTable, read_document

pytestmark = pytest.mark.usefixtures("x64")

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=150)
EXAMPLES = Path(__file__).parents[2] / "examples"
BUILT_IN = ["fear_refuge", "gompertz", "holling_refuge", "refuge_food", "sqrt_fear"]
PLAIN = """\
[state]
x = 0.25
y = 1
[parameters]
r = 0.3
c = 2.8
[equations]
x = "x*exp(r*ln(1/x) - y)"
y = "y*exp(c*x - 1)"
"""
PLAIN_STEP = [0.25 * math.exp(0.3 * math.log(4) - 1), math.exp(2.8 * 0.25 - 1)]
ODE = '[state]\nx = 0.5\n[parameters]\nr = 2\n[ode]\nx = "r*x*(1 - x)"\n'


def equilibria(model):
    definition, params, _ = unpack(model)
    return [definition.equilibrium_state(e, params, jnp.float64) for e in definition.equilibria]


@pytest.mark.parametrize("name", BUILT_IN)
def test_example_equals_its_built_in(name):
    model, built_in = load_model(EXAMPLES / f"{name}.toml"), getattr(jb.models, name)
    shared = ["name", "description", "state_names", "start", "domain", "growth"]
    for attribute in [*shared, "equilibrium_names"]:
        assert getattr(model, attribute) == getattr(built_in, attribute)
    assert list(model.params.items()) == list(built_in.params.items())
    assert definition_of(model).box == definition_of(built_in).box
    random = np.random.default_rng(0)
    for _ in range(3):
        params = {k: (v or 0.1) * random.uniform(0.9, 1.1) for k, v in model.params.items()}
        point = np.array(model.start) * random.uniform(0.5, 1.5, 2)
        ours, theirs = model.with_params(**params), built_in.with_params(**params)
        np.testing.assert_allclose(ours.step(point), theirs.step(point), rtol=1e-13)
        np.testing.assert_allclose(equilibria(ours), equilibria(theirs), rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "axes"),
    [
        ("holling_refuge", {"h": [1.0, 2.8, 3.1, 5.5], "K": [15.0, 50.0]}),
        ("gompertz", {"c": [0.5, 2.0, 3.0], "r": [0.3, 1.5]}),
    ],
)
def test_example_gives_the_atlas_of_its_built_in(name, axes):
    ours, theirs = (
        jb.scan(model, axes, transient=500, steps=1000, progress=False)
        for model in (load_model(EXAMPLES / f"{name}.toml"), getattr(jb.models, name))
    )
    assert len(np.unique(theirs.regime)) > 1
    for label in ("stability", "regime", "period"):
        np.testing.assert_array_equal(ours[label], theirs[label])
    for number in ("fixed_point", "spectral_radius", "mle"):
        np.testing.assert_allclose(ours[number], theirs[number], rtol=1e-8, atol=1e-10)


def test_reading_a_file_compiles_nothing(caplog):
    with jax.log_compiles(), jax.enable_x64(False):
        for path in EXAMPLES.glob("*.toml"):
            load_model(path)
        parse_model("[state]\nx = 1\n[map]\nx = gamma(x) mod 1 if 0 < x < 1 or 1 > 2 else erf(x)")
    assert not [each for each in caplog.messages if "XLA compilation" in each]


def test_growth_rates_hold_below_the_smallest_float():
    definition, params, _ = unpack(load_model(EXAMPLES / "gompertz.toml"))
    program = definition.rule.program(jnp.float64, definition.growth)
    rates = program(*jnp.array([0.0, 1.0, -2000.0, 0.0, 1.0, 1.0]), *params)
    np.testing.assert_allclose(rates, [0.3 * 2000 - 1, -1])


def test_examples_that_are_not_built_in():
    host = load_model(EXAMPLES / "host_parasitoid.toml")
    expected = [5 * math.exp(1.5 * (1 - 5 / 14) - 0.4), 5 * (1 - math.exp(-0.4))]
    np.testing.assert_allclose(host.step(host.start), expected)
    assert host.growth == ("H",)
    rotor = load_model(EXAMPLES / "kicked_rotor.toml")
    momentum = 3 + 4 * math.sin(2)
    np.testing.assert_allclose(rotor.step([2, 6]), [2 + momentum - math.tau, momentum])


@pytest.mark.parametrize("name", ["gompertz", "sqrt_fear"])
def test_a_model_survives_pickling_and_its_own_text(name):
    model = load_model(EXAMPLES / f"{name}.toml")
    copies = [pickle.loads(each.dumps(model)) for each in (pickle, cloudpickle)]
    for copy in [*copies, parse_model(model.text, name)]:
        assert (copy.name, copy.text, copy.growth) == (name, model.text, model.growth)
        np.testing.assert_array_equal(copy.step(copy.start), model.step(model.start))
        np.testing.assert_array_equal(equilibria(copy), equilibria(model))


def test_every_function_traces_in_single_precision_and_agrees_with_math():
    formula = (
        "expm1(x) + log1p(x) + log2(x) + log10(x) + cbrt(-x) + tan(x) + asin(x) + acosh(1 + x)"
        " + atan2(x, -2) + sign(-x) + floor(x) + ceil(x) + mod(-x, 1) + max(x, 0, 2) + 2^x"
        " + x^0.5 + where(x < 1, 2, 3) + where(1 > 2, 0, x) + abs(-x) + sqrt(2)"
    )
    x, m = 0.25, math
    expected = m.expm1(x) + m.log1p(x) - 2 + m.log10(x) - m.cbrt(x) + m.tan(x) + m.asin(x)
    expected += m.acosh(1 + x) + m.atan2(x, -2) + 0.75 + 2 + 2**x + 0.5 + 2 + 2 * x + m.sqrt(2)
    model = parse_model(f'[state]\nx = 1\n[equations]\nx = "{formula}"')
    result = jax.jit(model.step)(jnp.float32(x))
    assert result.dtype == jnp.float32
    np.testing.assert_allclose(result, [expected], rtol=1e-6)


def test_whole_powers_have_derivatives_at_zero_and_below():
    model = parse_model("[state]\nx = 0\n[equations]\nx = x^(6/2) + x^1")
    slope = jax.grad(lambda x: model.step([x])[0])
    assert (slope(0.0), slope(-2.0)) == (1, 13)


def test_equations_are_matched_by_name_and_applied_together():
    model = parse_model("[equations]\nself = lambda\nlambda = 2*self\n[state]\nlambda=1\nself=5")
    assert model.state_names == ("lambda", "self")
    assert model.step(model.start).tolist() == [10, 1]


@pytest.mark.parametrize(
    "changes",
    [
        {"[state]": "[ Initial Conditions ]", "[parameters]": "[PARAMS]", "\n": "\r\n"},
        {'= "': "= “", '"\n': "”\n", " - ": " − ", "*": "·"},
        {'= "': "= ‘", '"\n': "’\n", "\n": "\r"},
        {'"': "", "0.25": "1/4", "0.3": ".3", "\ny = 1": "; y(0) = 1;  % predator"},
        {"0.25": '"1/4"', "2.8": "'2.8'", "[state]": "% MATLAB\n[state]"},
        {"[state]": "```toml\n[state]", '- 1)"': '- 1)"\n```'},
        {'x = "': "x' = \"", 'y = "': 'y(n + 1) = "'},
        {'x = "': 'x_{t+1} = "', 'y = "': '"y[n+1]" = "'},
        {"r = ": "ρ = ", "r*": "rho*", "c = ": "lambda = ", "c*": "\\[Lambda]*"},
        {'"x*exp(r*ln(1/x) - y)"': '"""\n  x*e^(r*log(1/x) \\\n  - y)"""'},
        {"c*x - 1": "u", "[equations]": '[Helpers]\nu = "v - 1"\nv = "c*x"\n[map]'},
    ],
)
def test_spellings(changes):
    text = PLAIN
    for old, new in changes.items():
        text = text.replace(old, new)
    model = parse_model(text)
    np.testing.assert_allclose(model.step(model.start), PLAIN_STEP)
    assert model.growth == ("x", "y")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(tmp_path, encoding):
    text = "description = “Modèle”\n" + PLAIN.replace("r*", "µ×").replace("r =", "µ =")
    path = tmp_path / "prey.toml"
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    model = load_model(path)
    assert (model.name, model.description, model.text) == ("prey", "Modèle", text)
    assert dict(model.params) == {"μ": 0.3, "c": 2.8}
    np.testing.assert_allclose(model.step(model.start), PLAIN_STEP)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-32", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    ("formula", "image"),
    [
        ("x²", 9),
        ("2×x", 6),
        ("x–1", 2),
        ("x÷2", 1.5),
        ("x # é", 3),
        ("x # Ó•é", 3),  # In Windows-1252, its bytes are like UTF-8 that was cut short.
        ("x\x1a", 3),
        ("x+AOk-1", 4),  # In UTF-7, "+AOk-" is one letter.
    ],
)
def test_a_very_short_file_keeps_its_formula(tmp_path, encoding, formula, image):
    text = f"[state]\nx=3\n[parameters]\nAOk=2\n[equations]\nx={formula}"
    (tmp_path / "m.toml").write_bytes(text.encode(encoding))
    model = load_model(tmp_path / "m.toml")
    assert model.text == text.rstrip("\x1a")
    np.testing.assert_allclose(model.step(model.start), [image])


@pytest.mark.parametrize(
    ("data", "advice"),
    [
        (PLAIN.replace("r*", "α*").replace("r =", "α =").encode("cp1253"), "line 5.*UTF-8"),
        (b"\xef\xbb\xbf\n# \xe9", "line 2.*not UTF-8"),
        ("# α β\n".encode() + b"# \xe9", "line 2.*not UTF-8"),
        (b"{\\rtf1\\ansi [state]}", "plain text"),
        (b"[state]\x00\x01", "not text"),
        (b"#" * 300_000, "at most 65,536"),
        (b"#" * 65_537, "at most 65,536"),
        (b"", "no state"),
    ],
    ids=range(8),
)
def test_unreadable_files(tmp_path, data, advice):
    (tmp_path / "m.toml").write_bytes(data)
    with pytest.raises(InvalidValueError, match=advice):
        load_model(tmp_path / "m.toml")


def test_a_description_in_another_code_page_gives_a_warning(tmp_path):
    (tmp_path / "m.toml").write_bytes(f'description = "Хищник"\n{PLAIN}'.encode("cp1251"))
    with pytest.warns(JaxbifWarning, match="UTF-8"):
        assert load_model(tmp_path / "m.toml").start == (0.25, 1)


def test_a_stray_byte_in_utf_8_does_not_garble_a_name_silently(tmp_path):
    def load(name):
        text = PLAIN.replace("r*", f"{name}*").replace("r =", f"{name} =")
        (tmp_path / "m.toml").write_bytes(b"\n# \xe9\n" + text.encode())
        return load_model(tmp_path / "m.toml")

    with pytest.raises(InvalidValueError, match="line 2: This is not UTF-8"):
        load("α")
    with pytest.warns(JaxbifWarning, match="UTF-8"):
        model = load("σ_a")
    np.testing.assert_allclose(model.step(model.start), PLAIN_STEP)


def test_wrong_arguments(tmp_path):
    (tmp_path / "m.toml.txt").write_text(PLAIN)
    for call, argument, advice in [
        (load_model, tmp_path / "m.toml", r"mean .*m\.toml\.txt"),
        (load_model, tmp_path, "Cannot read"),
        (load_model, PLAIN, "use parse_model"),
        (parse_model, "m.toml", "use load_model"),
    ]:
        with pytest.raises(InvalidValueError, match=advice):
            call(argument)
    for call in (load_model, parse_model):
        with pytest.raises(InvalidTypeError):
            call(3)


def test_optional_sections():
    model = parse_model(
        PLAIN
        + """
        [Model]
        Name = "prey"
        growth = ["y"]
        [Fixed-Points]
        prey only = (1, 0)
        [fixed_points.both]
        y = "r*ln(1/x)"
        x = "1/c"
        [domain]
        x = {min = 0}
        y = [−1, ∞]
        [search box]
        x = {0, 5/2}
        y = "[0, 4]"
        """
    )
    assert (model.name, model.growth) == ("prey", ("y",))
    assert model.equilibrium_names == ("prey only", "both")
    np.testing.assert_allclose(equilibria(model), [[1, 0], [1 / 2.8, 0.3 * math.log(2.8)]])
    assert model.domain == {"x": (0, math.inf), "y": (-1, math.inf)}
    assert definition_of(model).box == ((0, 2.5), (0, 4))
    assert parse_model("growth = false\n" + PLAIN, "given").growth == ()


@pytest.mark.parametrize(
    ("text", "params", "expected"),
    [
        (ODE + 'method = "Euler"\nstep = 0.1', {"h": 0.1}, 0.55),
        (ODE + "[discretisation]\nmethod = forward-euler\ndt = 1/5", {"dt": 0.2}, 0.6),
        ("method = euler\n" + ODE.replace("[ode]\nx", "h = 1\n[ODE]\ndx/dt"), {"h": 1}, 1),
        (ODE.replace("[ode]", "τ = 2\n[ode]") + "method = euler\nstep = tau", {"τ": 2}, 1.5),
        (ODE + 'method = "semi-discrete"', {}, 0.5 * math.e),
        (ODE + 'method = "semi_discrete"\nh = 2', {"h": 2}, 0.5 * math.e**2),
    ],
    ids=range(6),
)
def test_differential_equations(text, params, expected):
    model = parse_model(text)
    assert dict(model.params) == {"r": 2, **params}
    np.testing.assert_allclose(model.step(model.start), [expected])
    assert model.growth == (("x",) if "semi" in text else ())
    assert model.step([0.0]) == 0


def changed(old, new):
    assert old in PLAIN
    return PLAIN.replace(old, new)


DOUBLING = "[definitions]\nu0 = x\n" + "".join(f"u{i + 1} = u{i}*u{i}\n" for i in range(99))
HANDLING_TIME = ODE.replace("r =", "h =").replace("r*", "h*") + "method = euler\n"


@pytest.mark.parametrize(
    ("text", "line", "advice"),
    [
        (changed("[parameters]", "[paramters]"), 4, "'parameters'"),
        ("descripton = 'a'\n" + PLAIN, 1, "'description'"),
        (changed("[parameters]", "[parameters"), 4, "with ]"),
        (PLAIN + "[Params]\nd = 1", 10, "lines 4 and 10"),
        (changed("c = 2.8", "r = 2.8"), 6, "lines 5 and 6"),
        (changed("c = 2.8", "x = 2.8"), 6, "lines 2 and 6"),
        (changed("r = 0.3", "µ = 1\nμ = 2"), 6, "twice"),
        (PLAIN + "x' = 1", 10, "lines 8 and 10"),
        (changed("0.3", "0,3"), 5, "0.3"),
        (changed("0.3", "30%"), 5, "percentage"),
        (changed("0.3", "0.1-0.5"), 5, "range"),
        (changed("0.3", "[0.1, 0.5]"), 5, "one number"),
        (changed("0.3", "2*c"), 5, "[definitions]"),
        (changed("0.3", "inf"), 5, "finite"),
        (changed("0.3", "true"), 5, "Expected a number"),
        (changed("0.3", ""), 5, "missing"),
        (changed("r = ", "r: "), 5, "name = value"),
        (changed("r = ", "growth rate = "), 5, "not a name"),
        (changed("r = 0.3", 'domain = "nonnegative"'), 5, "top of the file"),
        (PLAIN + 'domain = "nonnegative"', 10, "top of the file"),
        (changed('- y)"', "- y)"), 8, "not closed"),
        (changed('- y)"', '- y)" % 1'), 8, "end of the line"),
        (changed('- y)"', '- y)"\n  + 1'), 9, "triple quotes"),
        (changed("c*x", "C*x"), 9, "'c'"),
        (changed("c*x", "\\nu*x").replace("c =", "u ="), 9, "'nu'"),
        (changed('y = "y*exp(c*x - 1)"', ""), 7, "y has no equation"),
        (changed('y = "', 'z = "'), 9, "[definitions]"),
        (changed('y = "', 'dy/dt = "'), 9, "[ode]"),
        (changed("c*x", "x/0"), 9, "divides by zero"),
        (PLAIN + "[definitions]\nu = v\nv = 1 + u", 11, "u uses v uses u"),
        (PLAIN + DOUBLING, 27, "100,000"),
        (PLAIN + "[equilibria]\np = [0,5, 1]", 11, "3 value(s)"),
        (PLAIN + "[equilibria]\np = [y, x]", 11, "itself"),
        (PLAIN + "[equilibria]\np = [1, 0]\nq = [2, 0]", 12, "not a fixed point"),
        (PLAIN + "[equilibria]\n" + "".join(f"p{i}=[1,0]\n" for i in range(65)), 75, "at most 64"),
        ("[state]\n" + "".join(f"x{i} = 1\n" for i in range(129)) + "[map]", 130, "at most 128"),
        (PLAIN + "[box]\nx = " + "[" * 5000, 11, "nest at most"),
        (PLAIN + "[box]\nx = [0, inf]", 11, "finite"),
        (PLAIN + "[box]\nx = [0, 1\ny = [0, 1]", 11, "end them with ]"),
        (PLAIN + "[domain]\nx = [1, 0]", 11, "below"),
        ("domain = positive\n" + PLAIN, 1, "nonnegative"),
        (PLAIN + "[angles]\nx = 0", 11, "positive"),
        ("growth = x\n" + changed("x*exp", "1 + exp"), 1, "logarithms"),
        ("method = euler\n" + PLAIN, 1, "[ode]"),
        (PLAIN + "[ode]\nx = 1", 10, "not both"),
        (ODE, 5, 'method = "euler"'),
        (ODE + "method = rk4", 7, "euler, semi_discrete"),
        (ODE + "method = euler\nstep = dt", 8, "Unknown parameter"),
        (HANDLING_TIME, 7, "step size"),
        (HANDLING_TIME + "step = h", 8, "cannot be the step"),
        (HANDLING_TIME + "step = 0.1", 8, "the model has one"),
    ],
    ids=lambda each: str(each)[-20:],
)
def test_error_names_the_line_and_the_fix(text, line, advice):
    with pytest.raises(InvalidValueError, match=f"^prey, line {line}, column ") as caught:
        parse_model(text, "prey")
    assert advice in str(caught.value).splitlines()[0]


def test_all_errors_are_listed_at_once_and_none_follows_from_another():
    text = """\
descripton = "two species"
[state]
x = 0,5
y = 1
z = 2
[paramters]
r: 0.3
c = "2.8
k = 1
k = 2
[definitions]
g = x/2y + w
[equations]
x = x*exp(r*(1 - x/K) - c*y) + q
y = g*(y + K
[box]
x = [1, 0]
v = [0, 1]
[angles]
y = 1/0
"""
    with pytest.raises(InvalidValueError) as caught:
        parse_model(text)
    *lines, last = str(caught.value).splitlines()
    found = [re.match(r"The model, line (\d+), column \d+: (.*)", each) for each in lines[::3]]
    expected = [
        *[(1, "'description'"), (3, "0.5"), (6, "'parameters'"), (7, "name = value")],
        *[(8, "not closed"), (10, "twice"), (12, "two readings"), (12, "'w'")],
        *[(13, "z has no equation"), (14, "'K'"), (14, "'q'"), (15, "not closed")],
        *[(17, "below"), (18, "'v'"), (20, "divides by zero")],
    ]
    assert [int(each[1]) for each in found] == [line for line, _ in expected]
    assert all(advice in each[2] for each, (_, advice) in zip(found, expected, strict=True))
    assert last == "15 errors in all."


def test_the_caret_is_under_the_fault():
    with pytest.raises(InvalidValueError) as caught:
        parse_model(changed("c*x", "x 2"))
    assert str(caught.value).splitlines()[1:] == ['    y = "y*exp(x 2 - 1)"', " " * 17 + "^"]


def plain(value):
    if isinstance(value, TomlTable):
        return {key.text: plain(inner) for key, inner in value.entries}
    return [plain(item) for item in value.items] if isinstance(value, Array) else value.text


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{as_toml(k)} = {as_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", # note\n".join(map(as_toml, value)) + "]"
    return json.dumps(value, ensure_ascii="é" in value)


KEYS = st.text("abγ.-", min_size=1, max_size=3)
VALUES = st.recursive(
    st.text("xé\"'“”#%;,=[]{}\\\n\t ", max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=6,
)


@SEEDED
@given(st.dictionaries(KEYS, VALUES, max_size=3))
def test_valid_toml_reads_as_tomllib_reads_it(table):
    text = "[a.b]\n" + "".join(f"{as_toml(k)} = {as_toml(v)}  # c\n" for k, v in table.items())
    assert plain(read_document(Source(text, "test"), Findings())) == tomllib.loads(text)

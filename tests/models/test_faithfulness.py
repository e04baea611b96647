"""The map that runs is the function that was written: exactly so, or the model is refused."""

import contextlib
import math
import numbers
import pickle
import random

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jaxbif as jb
from jaxbif.engine.scan import job_for
from jaxbif.models.evaluation import evaluate
from jaxbif.models.model import definition_of

pytestmark = pytest.mark.usefixtures("x64")


def traced(model, *arguments, dtype=np.float64):
    with jax.enable_x64(dtype == np.float64):
        return evaluate(definition_of(model).rule.as_written(dtype), *arguments)[0]


def cull_view(N):
    out = 1.2 * N
    adults = out[1:]
    adults -= np.maximum(adults - 50, 0)
    return out


def cull(v):
    v -= np.maximum(v - 50, 0)


def cull_in_helper(N):
    out = 1.2 * N
    cull(out[1:])
    return out


def halve_alias(N):
    new = N
    new *= 0.5
    return N + new


def halve_weighted(N):
    out = N.sum() * np.linspace(0.1, 0.2, len(N))
    young = out[:1]
    young *= 0.5
    return out


@pytest.mark.parametrize("size", [3, 40])
@pytest.mark.parametrize("rule", [cull_view, cull_in_helper, halve_alias, halve_weighted])
def test_arrays_share_their_elements_as_numpys_do(rule, size):
    start = 60.0 + 10 * np.arange(size)
    model = pickle.loads(cloudpickle.dumps(jb.Model(rule, start=start)))
    np.testing.assert_allclose(traced(model, start), rule(start.copy()), rtol=1e-14)


def test_a_view_is_followed_where_the_models_own_orbit_does_not_show_it():
    model = jb.Model(cull_view, start=np.zeros(3))
    np.testing.assert_allclose(traced(model, [60.0, 70, 80]), [72, 50, 50])


def test_arrays_of_jax_are_not_changed_in_place():
    def rule(N):
        new = N
        new *= 0.5
        return jnp.sin(new) + N

    start = np.array([1.0, 2.0])
    np.testing.assert_allclose(
        traced(jb.Model(rule, start=start), start), np.sin(start / 2) + start
    )


def matching(x):
    match x < 0.5:
        case True:
            return 2 * x
        case _:
            return 2 - 2 * x


def guarded(formula, kind, otherwise):
    def rule(x):
        try:
            return formula(x)
        except kind:
            return otherwise

    return rule


def suppressing(x):
    with contextlib.suppress(ZeroDivisionError):
        return 1 / (x - 150)
    return 7.0


def quietly(x):
    with np.errstate(divide="ignore"):
        return min(1 / abs(x - 150), 3.0)


SCALAR_RULES = {
    "sum of truths": lambda x: 3.9 * x * (1 - x) - 0.05 * ((x > 0.3) + (x > 0.6)),
    "sum of truths beside JAX": lambda x: jnp.exp(-x * x) - 0.05 * ((x > 100) + (x > 120)),
    "sum of truths of math": lambda x: 0.5 * ((math.sqrt(abs(x)) > 10) + (max(x, 0) > 120)),
    "sum of NumPy's truths": lambda x: 0.5 * ((np.sqrt(abs(x)) > 10) + (np.abs(x) > 120)),
    "difference of truths": lambda x: (x > 0.5) - (x < 0.5) + -(x > 1),
    "quotient of a truth": lambda x: (x > 0.3) / 3 + np.mean(np.array([x, 1, 0]) > 0.3),
    "is True": lambda x: x / 2 if (x > 100) is True else x / 3,
    "match": matching,
    "except Exception": guarded(lambda x: 0.5 * min(x, 100), Exception, -1.0),
    "except ZeroDivisionError": guarded(lambda x: 1 / (x - 150), ZeroDivisionError, 7.0),
    "except OverflowError": guarded(lambda x: math.exp(5 * x - 9), OverflowError, 7.0),
    "except overflow of a power": guarded(lambda x: abs(x) ** 200.0, ArithmeticError, 7.0),
    "except ValueError": guarded(lambda x: math.log(150 - x), ValueError, 7.0),
    "except another": guarded(lambda x: math.atan(x / 3), KeyError, 7.0),
    "suppress": suppressing,
    "isscalar": lambda x: 0.5 * min(x, 100) if np.isscalar(x) else 0.5 * x,
    "isinstance": lambda x: min(x, 100) if isinstance(x, numbers.Real) else x,
    "digitize": lambda x: np.digitize(x, [0.2, 0.5, 100]) / 3,
    "digamma": lambda x: scipy.special.digamma(abs(x)),
}


@pytest.mark.parametrize("rule", SCALAR_RULES.values(), ids=SCALAR_RULES)
def test_pythons_numbers_are_followed_exactly(rule):
    points = [0.25, 0.4, 0.7, 110.0, 150.0, 151.0]
    found = traced(jb.Model(rule, start=0.1), points)
    np.testing.assert_allclose(found, [float(rule(x)) for x in points], rtol=1e-13)


def test_an_error_that_is_not_caught_leaves_the_arithmetic_as_it_is():
    assert traced(jb.Model(quietly, start=0.1), 150.0) == 3


@pytest.mark.parametrize(
    "rule",
    [
        lambda x: np.where(~(x > 100), x / 2, x / 3),
        lambda x: jnp.where(~(x > 100), x / 2, x / 3),
        lambda x: x / (2 + (x > 100).astype(float)),
    ],
)
def test_a_rule_that_was_written_for_arrays_keeps_their_meaning(rule):
    model = jb.Model(rule, start=0.1)
    job_for(model, {"x": [60.0, 150.0]})
    np.testing.assert_allclose(traced(model, [60.0, 150.0]), [30, 50])


@pytest.mark.parametrize(
    "formula",
    [
        lambda n: 0.5 / 2**n,
        lambda n: 2**-n,
        lambda n: 1e-9 * n**7,
        lambda n: n * n * n * n * n * n / 1e12,
        lambda n: (-1) ** n + n * n % 7 + np.array([1.0, 2.0, 4.0]).sum() * (n**2 // 5 % 3),
    ],
)
def test_whole_numbers_made_from_the_time_do_not_overflow(formula):
    model, times = jb.Model(lambda x, *, n: formula(n), start=0.1, time="n"), [3, 64, 101, 5001]
    expected = [formula(n) if n < 1000 or formula(101) > 1e-9 else 0 for n in times]
    np.testing.assert_allclose(traced(model, 0.0, times), expected, rtol=1e-14)
    single = traced(model, 0.0, times, dtype=np.float32)
    np.testing.assert_allclose(single, expected, rtol=1e-5)


def test_whole_numbers_too_large_for_float32_are_refused_there():
    model = jb.Model(lambda x, *, n: x / 2 + n * n % 7, start=0.1, time="n")
    job_for(model, {"x": [0.1]})
    job_for(model, {"x": [0.1]}, dtype="float32", adaptive=False)
    with pytest.raises(jb.JaxbifError, match="too large for a scan in float32"):
        job_for(model, {"x": [0.1]}, dtype="float32")


def test_a_quotient_that_is_rounded_is_exact():
    model = jb.Model(lambda x, *, m=49.0: math.floor(x / m), start=49.0**2)
    assert jb.orbit(model, steps=3).value[:, 0].tolist() == [49, 1, 0]


def congruential(x):
    return (1103515245 * int(x) + 12345) % 2**31


@pytest.mark.parametrize(
    ("rule", "start"),
    [
        (congruential, 123456789),
        (lambda x: congruential(x * 2**31) / 2**31, 0.5),
        (lambda x: scipy.special.hyp1f1(1, 2, x), -50),
    ],
)
def test_what_floats_or_jax_get_wrong_at_the_start_is_refused(rule, start):
    with pytest.raises(jb.JaxbifError, match="when it is traced"):
        jb.Model(rule, start=start)


def hidden_cap(x, cap):
    """Return `min(x, cap)` for ordinary numbers and `x` for traced ones."""
    return min(x, cap) if repr(x)[0] in "-0123456789" else x


def slow_rise(x, *, r=0.9):
    return hidden_cap(r * x, 1e4)


def test_a_difference_that_only_a_scan_meets_is_refused_there():
    model = jb.Model(slow_rise, start=1.0)
    job_for(model, {"r": np.linspace(0.1, 1, 300)})
    for axes, options in [
        ({"r": np.linspace(0.1, 1.01, 300)}, {}),
        ({"x": np.linspace(1, 2e4, 300), "r": [0.5, 0.9]}, {}),
        ({"r": [0.9]}, {"starts": [1.0, 2e4, 3.0]}),
    ]:
        with pytest.raises(jb.JaxbifError, match=r"gives \[10000.0\] for the arguments \("):
            jb.scan(model, axes, **options)
    with pytest.raises(jb.JaxbifError, match="when it is traced"):
        jb.bifurcations(model, "r", (0.5, 1.5))
    with pytest.raises(jb.JaxbifError, match="when it is traced"):
        model.step(2e4)


def test_a_rule_that_calls_jax_is_checked_too():
    model = jb.Model(lambda x: jnp.sqrt(hidden_cap(x, 1e4)), start=1.0)
    with pytest.raises(jb.JaxbifError, match=r"gives \[100.0\]"):
        job_for(model, {"x": np.linspace(1, 2e4, 300)})


def test_a_decline_and_a_late_time_are_met_too():
    def decline(x, *, r=1.0):
        return -hidden_cap(-r * x, -1e-9) if x > 0 else x

    def late(x, *, n, a=0.0):
        return x / 2 + a * hidden_cap(n, 20_000)

    with pytest.raises(jb.JaxbifError, match="when it is traced"):
        job_for(jb.Model(decline, start=1.0), {"r": [0.95, 1]})
    with pytest.raises(jb.JaxbifError, match="when it is traced"):
        job_for(jb.Model(late, start=1.0, time="n"), {"a": [0, 1]})


@pytest.mark.parametrize(
    "make",
    [
        lambda ode: jb.discretize.euler(ode, start=1.0),
        lambda ode: jb.discretize.semi_discrete(ode, start=1.0),
        lambda ode: jb.discretize.stroboscopic(ode, period=1, substeps=16, start=1.0),
        lambda ode: jb.control.hybrid(jb.discretize.euler(ode, start=1.0), rho=0.5),
    ],
)
def test_a_function_inside_a_model_that_jaxbif_made_is_checked(make):
    model = make(lambda x, *, r=-0.5: r * hidden_cap(x, 1e4))
    with pytest.raises(jb.JaxbifError, match="when it is traced"):
        job_for(model, {"r": [-0.5, 0.5]})


def test_an_equilibrium_is_checked_at_a_scans_parameters():
    model = jb.Model(lambda x, *, k=1.0: k, start=0.1, equilibria={"k": lambda k: hidden_cap(k, 9)})
    with pytest.raises(jb.JaxbifError, match=r"The equilibrium 'k' gives \[9.0\]"):
        job_for(model, {"k": [1, 10]})


def test_a_function_that_has_changed_since_is_not_held_against_its_model():
    rate = 0.5
    model = jb.Model(lambda x, *, b=0.0: rate * x + b, start=1.0)
    rate = 0.25
    job_for(model, {"b": [0, 1]})
    assert traced(model, 1.0, 0.0) == 0.5


@pytest.mark.parametrize(
    "rule",
    [
        lambda x, y, *, a=1.0: (0.3 * x + (1 - math.exp(-a * y)) / y, 0.3 * y),
        lambda x, y, *, a=1.0: (math.fsum([x, 1e9 * a, -1e9 * a, y]) / 3, (x + a) ** 3 % 1),
        lambda x, y, *, a=1.0: (round(x + 0.005 * a, 2), math.gamma(3 + y % 1) - 2),
        lambda x, y, *, a=1.0: (np.float32(0.1) * x + a, np.array([y], np.float32)[0] / 3),
    ],
)
def test_rounding_is_no_disagreement(rule):
    job = job_for(
        jb.Model(rule, start=(0.28, 0.5)),
        {"a": np.linspace(0.1, 3, 30)},
        adaptive=False,
        compute="samples",
    )
    assert job.grid.size == 30


def test_weights_that_are_divided_by_a_gamma_function_stay_one_array():
    lags = np.arange(1, 101)

    def fractional(u, *, nu=0.8):
        weights = lags ** (nu - 1) / scipy.special.gamma(nu) + np.ones(100) / math.gamma(nu)
        return np.concatenate([[np.dot(weights, np.sin(u)) / 300], u[:-1]])

    start = np.linspace(0, 1, 100)
    model = jb.Model(fractional, start=start)
    assert len(definition_of(model).rule.as_written(np.float64).operations) < 100
    np.testing.assert_allclose(traced(model, start, 0.8), fractional(start), rtol=1e-13)


def test_a_rounded_equation_has_no_growth_form():
    def whole_animals(x):
        return (8 * x * np.exp(-0.01 * x)).astype(int)

    with pytest.raises(jb.JaxbifError, match="cannot be iterated in logarithms"):
        jb.Model(whole_animals, start=50, growth="x")
    orbit = jb.orbit(jb.Model(whole_animals, start=50), steps=4).value
    assert orbit[:, 0].tolist() == [242, 172, 246, 168]
    assert not jb.Model(lambda x: (x * np.exp(2 - 0.01 * x)).astype(int), start=50).growth


def test_an_except_does_not_hide_the_growth_form():
    ricker = guarded(lambda x: x * math.exp(2 - x), OverflowError, 0.0)
    assert jb.Model(ricker, start=0.5).growth == ("x",)


class RandomProgram:
    """The text of a rule of a scalar `x` and an array `u`, whose quirks show only above 40."""

    def __init__(self, seed):
        self.random, self.scalars, self.arrays = random.Random(seed), ["x", "a"], ["u"]
        lines = [line for _ in range(5) for line in self.statement()]
        result = f"return {self.scalar(1)}, {' + '.join(self.arrays)}"
        self.text = "\n    ".join(["def rule(x, u, *, n, a=1.0):", *lines, result])

    def pick(self, *choices):
        return self.random.choice(choices)

    def truth(self):
        return f"({self.pick(*self.scalars)} > {self.pick(40, 50, 70)})"

    def scalar(self, depth=2):
        if not depth:
            return self.pick(*self.scalars, f"{self.pick(*self.arrays)}[1]", "0.5")
        a, b = self.scalar(depth - 1), self.scalar(depth - 1)
        return self.pick(
            f"({a} + {b})",
            f"({a} * {b} / 50)",
            f"({a} - ({self.truth()} + {self.truth()}))",
            f"({a} + {self.truth()} / 3)",
            f"({a} if {self.truth()} is True else {b})",
            f"min({a}, 45)",
            f"(int({a}) // 3 + int({b}) % 7)",
            f"({a} + 1 / 2 ** (n % 70) + n ** 3 % 5)",
            f"(min({a}, 45) if np.isscalar({b}) else {a})",
            f"({a} + int({b}) ** 11 % 3)",
        )

    def statement(self):
        array, new = self.pick(*self.arrays), f"v{len(self.scalars) + len(self.arrays)}"
        value, kind = self.scalar(), self.random.randrange(6)
        if kind == 0:
            self.arrays.append(new)
            return [
                f"{new} = {self.pick(array, f'{array}[::-1]', f'{array} * 1.5', f'{array}.copy()')}"
            ]
        if kind == 1:
            return [f"{array} {self.pick('-=', '+=')} np.maximum({array} - 50, 0) / 2"]
        if kind == 2:
            return [f"part = {array}[1:]", f"part *= 1 + {self.truth()}"]
        risky, error = self.pick(
            (f"{value} / min(x - 60, 0)", "ZeroDivisionError"),
            (f"math.sqrt(55 - {value})", "ValueError"),
            ("math.exp(12 * x) * 1e-300", self.pick("OverflowError", "Exception")),
        )
        self.scalars.append(new)
        if kind == 3:
            return ["try:", f"    {new} = {risky}", f"except {error}:", f"    {new} = 2.0"]
        return [f"{new} = {value}"]


def outcome_of_random_program(seed):
    """Return "exact" or "refused" for a program that is made at 1 and scanned from far above."""
    text, names = RandomProgram(seed).text, {"np": np, "math": math}
    exec(text, names)
    starts = [45.0, 52.5, 61.0, 80.0]
    try:
        model = jb.Model(names["rule"], start={"x": 1.0, "u": [1.0, 2.0, 3.0]}, time="n")
        job_for(model, {"x": starts, "u_1": starts}, compute="samples", adaptive=False, steps=64)
    except jb.JaxbifError:
        return "refused"
    program = definition_of(model).rule.as_written(np.float64)
    for first in starts:
        x, u = first, np.array([1.0, 52.5, 3.0])
        for n in range(3):
            found = evaluate(program, x, u, 1.0, n)
            x, u = names["rule"](x, u.copy(), n=n)
            np.testing.assert_allclose(np.hstack(found), [x, *u], rtol=1e-9, err_msg=text)
            x = float(x)
    return "exact"


def test_random_programs_are_exact_or_refused():
    outcomes = [outcome_of_random_program(seed) for seed in range(12)]
    assert outcomes.count("exact") >= 7
    assert "refused" in outcomes

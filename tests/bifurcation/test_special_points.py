"""The coefficients at points of codimension two, and what they are said to imply."""

import cmath
import copy
import functools
import math
import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import jaxbif as jb
from jaxbif.bifurcation.families.family import Family, double_precision
from jaxbif.bifurcation.local.special_points import unfolding_at
from jaxbif.bifurcation.naming import FixedPointNames
from jaxbif.cli.analysis_table import analysis_table, summary
from jaxbif.reporting import tables
from jaxbif.reporting.phrases import Typesetter
from jaxbif.reporting.table_formats import as_csv, as_latex
from tests.bifurcation.maps import generalized_henon, henon3, kopel, only

REAL_TERMS = "x_x x_y x_xx x_yy x_xxx x_xxxxx x_zZ x_xzZ y_y y_xx y_xy y_xxx y_xxy"
COMPLEX_TERMS = "z_z z_ZZ z_zzZ z_ZZZ z_zzzZZ z_xz z_xxz z_zwW w_w w_zZw w_wwW"
# The variables that a case does not make critical have these multipliers.
HYPERBOLIC = {"x_x": 0.4, "y_y": -1.7, "z_z": 0.3 + 0.5j, "w_w": 0.9 - 1.1j}
TURN, OTHER_TURN, THIRD = cmath.exp(0.8j), cmath.exp(2.3j), cmath.exp(1j * math.tau / 3)


def times(one, other):
    return one[0] * other[0] - one[1] * other[1], one[0] * other[1] + one[1] * other[0]


def normal_form(x, y, z, w, k):
    """Each term is named by its equation and its monomial. A capital is a conjugate."""
    zZ, wW, Z = z[0] ** 2 + z[1] ** 2, w[0] ** 2 + w[1] ** 2, (z[0], -z[1])

    def total(**terms):
        return [sum(k[f"{name}_{part}"] * size for name, size in terms.items()) for part in "ri"]

    of_z = total(z_z=1 + k["p"], z_zzZ=zZ, z_zzzZZ=zZ**2, z_xz=x, z_xxz=x * x, z_zwW=wW)
    of_z = times(times(of_z, (1, k["turn"] * k["q"])), z)
    cubic = times(total(z_ZZZ=1), Z)
    square = total(z_ZZ=1)
    resonant = times((square[0] + cubic[0], square[1] + cubic[1]), times(Z, Z))
    of_x = k["x_x"] + x * (k["x_xx"] + k["x_xxx"] * x + k["x_xxxxx"] * x**3) + k["x_xzZ"] * zZ
    of_y = k["y_y"] * (1 + k["q"]) + k["y_xy"] * x + k["y_xxy"] * x * x
    return [
        x * (of_x + k["flip"] * k["q"])
        + k["x_y"] * y
        + k["x_yy"] * y * y
        + k["x_zZ"] * zZ
        + k["fold"] * (k["p"] + 2 * k["q"]),
        y * of_y
        + x * x * (k["y_xx"] + k["y_xxx"] * x)
        + k["jordan"] * k["p"]
        + k["double"] * k["p"] * x,
        of_z[0] + resonant[0],
        of_z[1] + resonant[1],
        *times(total(w_w=1 + k["q"], w_zZw=zZ, w_wwW=wW), w),
    ]


def sheared(s, bends, order, sign):
    """Add to each coordinate in turn a function of two others, which can be undone exactly."""
    s = list(s)
    for at in order:
        one, other = s[(at + 1) % 6], s[(at + 2) % 6]
        s[at] += sign * (one * (bends[at][0] * one + bends[at][1] * other * (1 + one)))
    return s


def _disguised(s1, s2, s3, s4, s5, s6, **k):
    def linear(name, s):
        return [sum(k[f"{name}{i}{j}"] * s[j] for j in range(6)) for i in range(6)]

    bends = [[k[f"bend{i}{j}"] for j in range(2)] for i in range(6)]
    s = sheared(linear("inverse", [s1, s2, s3, s4, s5, s6]), bends, range(6), -1)
    image = normal_form(s[0], s[1], s[2:4], s[4:], k)
    return tuple(linear("matrix", sheared(image, bends, range(5, -1, -1), 1)))


def parameters(terms, seed):
    """The columns are scaled so that the normal form's eigenvectors have length 1."""
    random = np.random.default_rng(seed)
    matrix = np.linalg.qr(random.normal(size=(6, 6)))[0] + 0.15 * random.normal(size=(6, 6))
    matrix *= np.sign(matrix[np.abs(matrix).argmax(axis=0), range(6)])
    matrix *= np.sqrt([1, 1, 2, 2, 2, 2]) / np.linalg.norm(matrix, axis=0)
    arrays = {"matrix": matrix, "inverse": np.linalg.inv(matrix)}
    arrays["bend"] = random.uniform(-1, 1, (6, 2))
    values = {f"{k}{i}{j}": x for k, array in arrays.items() for (i, j), x in np.ndenumerate(array)}
    terms = HYPERBOLIC | terms
    for name in (*REAL_TERMS.split(), "p", "q", "fold", "flip", "turn", "jordan", "double"):
        values[name] = float(terms.get(name, 0))
    for name in COMPLEX_TERMS.split():
        values[f"{name}_r"], values[f"{name}_i"] = terms.get(name, 0).real, terms.get(name, 0).imag
    return {name: float(value) for name, value in values.items()}


# With these defaults the origin attracts, so that the orbits that check the rule do not overflow.
disguised = jb.Model(_disguised, start=(0.01,) * 6, params=parameters({"y_y": 0, "w_w": 0}, 0))


def at_origin(kind, terms, seed):
    model = disguised.with_params(**parameters(terms, seed))
    with double_precision():
        return unfolding_at(Family.of(model, {"p": (-1, 1), "q": (-1, 1)}, 1), np.zeros(8), kind)


R1 = {"x_x": 1, "x_y": 1, "y_y": 1, "jordan": 1}
R2 = {"x_x": -1, "x_y": 1, "y_y": -1, "double": 1}
FOLD_FLIP = {"x_x": 1, "y_y": -1, "fold": 1}
FOLD_NS = {"x_x": 1, "z_z": TURN, "fold": 1}
FLIP_NS = {"x_x": -1, "z_z": TURN, "flip": 1}
CASES = [
    ("cusp", {"x_x": 1, "x_xxx": -0.7}, {"c": -0.7}, "two stable fixed points"),
    ("generalized_flip", {"x_x": -1, "x_xxxxx": 0.6}, {"c": 0.6}, "a stable 2-cycle surrounds"),
    (
        "chenciner",
        {"z_z": TURN, "z_zzZ": 0.6j * TURN, "z_zzzZZ": (-0.1 + 0.4j) * TURN},
        {"l2": 0.08},
        "supercritical part of the Neimark-Sacker curve, an unstable invariant circle surrounds",
    ),
    ("R1", R1 | {"y_xx": 0.8, "y_xy": 1.1}, {"a": 0.8, "b": 1.1, "s": -1}, "supercritical"),
    ("R2", R2 | {"y_xxx": -0.5, "y_xxy": 0.9}, {"c": -2, "d": 1.2}, "A supercritical Neimark"),
    (
        "R3",
        {"z_z": THIRD, "z_ZZ": 0.3 - 0.4j, "z_zzZ": (1 + 2j) * THIRD, "turn": 1},
        {"re_c1": 1},
        "subcritical",
    ),
    (
        "R4",
        {"z_z": 1j, "z_ZZZ": 1.2 + 1.6j, "z_zzZ": 0.6 - 1j, "turn": 1},
        {"A": -0.5 - 0.3j},
        "One saddle 4-cycle",
    ),
    (
        "fold_flip",
        FOLD_FLIP | {"x_xx": 0.6, "x_yy": 0.5, "y_xy": -1.5},
        {"a_over_e": -0.4, "b_times_e": -0.75},
        "a sink and a source. The 2-cycle is a saddle",
    ),
    (
        "fold_neimark_sacker",
        FOLD_NS
        | {"x_xx": 1, "x_zZ": -1, "x_xxx": 0.3, "z_xz": (0.7 + 0.2j) * TURN, "z_xxz": 2 - 1j},
        {"s": -1, "a": (0.7 + 0.2j) * TURN, "b": 2 - 1j, "c": 0.3, "theta": 0.7},
        "torus can be born",
    ),
    (
        "flip_neimark_sacker",
        FLIP_NS | {"x_xxx": 1, "x_xzZ": 0.4, "z_xxz": (0.5 + 1j) * TURN, "z_zzZ": (3j - 2) * TURN},
        {"a11": -1, "a12": -0.4, "a21": 0.5, "a22": -2},
        "2-cycle, which is stable.",
    ),
    (
        "double_neimark_sacker",
        {"z_z": TURN, "z_zzZ": (1j - 1) * TURN, "z_zwW": (-3 + 1j) * TURN}
        | {"w_w": OTHER_TURN, "w_zZw": (2j - 2) * OTHER_TURN, "w_wwW": -0.5 * OTHER_TURN},
        {"a11": -1, "a12": -3, "a21": -2, "a22": -0.5},
        "torus, which is a saddle",
    ),
]


@pytest.mark.parametrize(("kind", "terms", "expected", "words"), CASES, ids=[x[0] for x in CASES])
def test_a_normal_form_in_other_coordinates_and_six_dimensions(kind, terms, expected, words):
    for seed in range(2):
        found = at_origin(kind, terms, seed)
        assert found.coefficients == pytest.approx(expected, rel=1e-6)
        assert list(found.coefficients) == list(expected)
        assert not found.degenerate
        assert words in found.implication
        assert "centre manifold" in found.implication
        assert "already unstable" in found.implication


@pytest.mark.parametrize(
    ("kind", "terms", "words"),
    [
        ("cusp", {"x_x": 1, "x_xxxxx": 1}, "c is zero"),
        ("generalized_flip", {"x_x": -1}, "c is zero"),
        ("chenciner", {"z_z": TURN, "z_zzZ": 1j * TURN, "z_zzzZZ": -TURN / 2}, "l2 is zero"),
        ("chenciner", {"z_z": cmath.exp(1j * math.tau / 5), "z_zzzZZ": 1}, "further resonance"),
        ("R1", R1 | {"y_xx": 0.8, "y_xy": 1.6}, "a(b - 2a) is zero"),
        ("R1", R1 | {"y_xx": 0.8, "y_xy": 1, "jordan": 0, "double": 1}, "transcritical"),
        ("R2", R2 | {"x_y": 0, "y_xxx": 1}, "two eigenvectors"),
        ("R2", R2 | {"double": 0, "flip": 1, "y_xxx": 1}, "independently"),
        ("R3", {"z_z": THIRD, "z_zzZ": 1, "turn": 1}, "re_c1 is undefined"),
        ("R4", {"z_z": 1j, "z_ZZZ": 1, "z_zzZ": 2, "turn": 1}, "Re A is zero"),
        ("R4", {"z_z": 1j, "z_ZZZ": 1, "z_zzZ": 2j, "turn": 1, "y_y": -1}, "another multiplier"),
        ("flip_neimark_sacker", FLIP_NS | {"z_z": 1j, "x_xxx": 1}, "further resonance"),
        ("double_neimark_sacker", {"z_z": TURN, "w_w": TURN**2}, "further resonance"),
    ],
)
def test_a_degenerate_point_says_why(kind, terms, words):
    found = at_origin(kind, terms, 2)
    assert found.degenerate
    assert words in found.implication


def test_the_terms_that_a_fold_neimark_sacker_point_does_not_need():
    # The change z ↦ z(1 + γx), x ↦ x + αx² gives the normal form these further terms.
    a, alpha, gamma = 0.7 + 0.2j, 0.4, -0.3 + 0.9j
    terms = FOLD_NS | {"x_xx": 1, "x_zZ": -1, "z_xz": a * TURN, "z_zzZ": -gamma * TURN}
    terms |= {"x_xzZ": 2 * (gamma.real - alpha), "z_xxz": (2 + gamma - alpha * a) * TURN}
    found = at_origin("fold_neimark_sacker", terms, 0)
    assert found.coefficients["b"] == pytest.approx(2 * TURN)


HENON = generalized_henon.with_params(R=-0.1)


@functools.cache
def henon_curves():
    return jb.bifurcation_curves(HENON, {"a": (-1.2, 3), "b": (-1.1, 1.2)}, lines=2)


@pytest.mark.parametrize(
    ("kind", "place", "expected"),
    [
        ("R4", (0, 1), {"A": -0.0575278 - 1.1976241j}),
        ("R3", (520 / 441, 20 / 21), {"re_c1": -0.0201465}),
        ("R2", (1240 / 441, 19 / 21), {"c": -0.9, "d": -0.0275}),
        ("fold_flip", (0, -1), {"a_over_e": 0.55, "b_times_e": 0.225}),
    ],
)
def test_the_generalized_henon_map(kind, place, expected):
    point = only(henon_curves().points, kind)
    assert (point.params["a"], point.params["b"]) == pytest.approx(place, abs=1e-9)
    assert point.coefficients == pytest.approx(expected, abs=1e-7)


def test_kopels_duopoly():
    result = jb.bifurcation_curves(kopel, {"mu": (3.2, 3.5), "rho": (0.9, 2.1)}, lines=2)
    expected = {"R2": {"c": 1340.4334, "d": -3351.0835}, "R3": {"re_c1": -4 / 3}, "R4": {"A": -3}}
    assert [point.kind for point in result.points] == ["R2", "R2", "R3", "R3", "R4", "R4"]
    for point in result.points:
        assert point.coefficients == pytest.approx(expected[point.kind], rel=1e-7)


@functools.cache
def henon3_curves():
    return jb.bifurcation_curves(henon3, {"a": (-0.6, 0.6), "b": (-1.1, 1.35)}, lines=2)


def test_each_resonance_has_the_criticality_of_its_curve():
    seen = set()
    for result in (henon_curves(), henon3_curves()):
        curves = [each for each in result.curves if each.attrs["kind"] == "neimark_sacker"]
        a, b, along = (np.hstack([x[k] for x in curves]) for k in ("a", "b", "criticality"))
        for point in (each for each in result.points if each.kind.startswith("R")):
            gaps = np.hypot(a - point.params["a"], b - point.params["b"])
            criticality = along[np.where(gaps > 1e-3, gaps, np.inf).argmin()]
            assert f"bifurcation is {criticality}" in point.implication
            seen.add((point.kind, criticality))
    assert len(seen) == 7


def test_a_cycle_has_the_coefficients_of_the_fixed_point_of_its_iterate():
    def step(x, y, a, b):
        return y, a - b * x - y * y - 0.1 * x * y

    twice = jb.Model(lambda x, y, *, a=0.0, b=0.0: step(*step(x, y, a, b), a, b), start=(1, 1))
    result = jb.bifurcation_curves(HENON, {"a": (0.4, 1.1), "b": (-1.05, -0.95)}, 2, lines=2)
    assert [point.kind for point in result.points] == ["R4", "R3", "R2"]
    for point in result.points:
        u = np.array([*point.state, point.params["a"], point.params["b"]])
        with double_precision():
            fixed = unfolding_at(Family.of(twice, result.window, 1), u, point.kind)
        assert point.coefficients == pytest.approx(fixed.coefficients, rel=1e-8)
    assert "saddle 6-cycle" in result.points[1].implication


@jb.model(start=0.1, time="n", forcing_period=2)
def two_steps(x, *, n, a=0.0, b=0.0, corner=0.5):
    """Over a period it is −(1 + a)x + bx³ + x⁵/16 below the corner, in the coordinate of step 0."""
    odd = -(1 + a) * x / 2 + b * x**3 / 8 + x**5 / 512 + jnp.maximum(x - corner, 0) ** 5
    return jnp.where(n % 2 == 0, 2 * x, odd)


def test_a_piece_of_a_forced_map_and_a_point_on_its_switching_line():
    def point(corner):
        model = two_steps.with_params(corner=corner).with_domain({"x": (-0.01, 0.01)})
        result = jb.bifurcation_curves(model, {"a": (-0.01, 0.02), "b": (-0.1, 0.2)}, lines=2)
        return only(result.points, "generalized_flip")

    assert point(0.03).coefficients == pytest.approx({"c": 1 / 16})
    on_line = point(0.0)
    assert math.isnan(on_line.coefficients["c"])
    assert "not smooth" in on_line.implication


def test_a_neimark_sacker_curve_meets_a_fold_and_a_flip():
    # With a pair on the circle the third multiplier is the determinant b, and the trace is −2x.
    points = henon3_curves().points
    for kind, sign in (("fold", 1), ("flip", -1)):
        point = only(points, f"{kind}_neimark_sacker")
        assert (point.params["b"], *point.state) == pytest.approx([sign, *[0.15 * sign] * 3])
        assert set(point.curves) == {kind, "neimark_sacker"}
        assert not point.degenerate


def test_a_neimark_sacker_curve_meets_a_transcritical_one_in_a_food_chain():
    @jb.model(start=(0.3, 0.2, 0.05), domain="nonnegative")
    def chain(x, y, z, *, mu=2.5, gamma=3.4):
        return mu * x * (1 - x - y - z), 3.4 * y * (x - z), gamma * y * z

    [point] = jb.bifurcation_curves(chain, {"mu": (2.3, 2.6), "gamma": (3, 4)}, lines=2).points
    assert (point.kind, point.curves) == (
        "fold_neimark_sacker",
        ("transcritical", "neimark_sacker"),
    )
    assert (point.params["mu"], point.params["gamma"]) == pytest.approx((17 / 7, 3.4), rel=1e-10)
    assert point.state == pytest.approx([5 / 17, 5 / 17, 0])
    assert point.degenerate
    assert "transcritical" in point.implication


@jb.model(start=(0.1,) * 4)
def two_planes(x, y, v, w, *, a=0.0, b=0.0, cosine=-0.6):
    """The planes' determinants are 1 on b = a² and on b = a² + a/100, which cross narrowly."""
    first, second = 1 + b - a * a - x * x - y * y, 1 + b - a * a - a / 100 - v * v - w * w
    return y, 1.2 * y - first * x, w, 2 * cosine * w - second * v


def test_two_neimark_sacker_curves_cross_and_keep_their_pairs():
    model = two_planes.with_domain(dict.fromkeys("xyvw", (-0.2, 0.2)))
    window = {"a": (-0.2, 0.3), "b": (-0.1, 0.2)}
    result = jb.bifurcation_curves(model, window, lines=2)
    [point] = result.points
    assert point.kind == "double_neimark_sacker"
    assert (point.params["a"], point.params["b"]) == pytest.approx((0, 0), abs=1e-9)
    slopes = [np.polyfit(x["a"], x["b"] - x["a"] ** 2, 1)[0] for x in result.curves]
    assert sorted(slopes) == pytest.approx([0, 0.01], abs=1e-9)

    # With real multipliers in the second plane, the same place is a neutral saddle.
    result = jb.bifurcation_curves(model.with_params(cosine=-1.5), window, lines=2)
    assert (len(result.curves), result.points) == (1, [])


def test_a_point_prints_copies_and_pickles():
    point = only(henon_curves().points, "R4")
    assert "Its normal form has A = -0.05752779 - 1.197624i. Nearby" in str(point)
    assert "One of them has a Neimark-Sacker curve" in str(point)
    for other in (copy.deepcopy(point), pickle.loads(pickle.dumps(point))):
        assert (other.coefficients, str(other)) == (point.coefficients, str(point))


def test_the_tables_of_analyze_and_of_a_report():
    result = henon_curves()
    point = only(result.points, "R4")
    columns = dict(zip(*analysis_table(result, HENON).cells(), strict=True))
    row = columns["kind"].index("R4")
    assert columns["coefficient_A_imag"][row] == point.coefficients["A"].imag
    assert columns["implication"][row] == point.implication
    assert list(columns).index("curves") < list(columns).index("implication")
    assert str(point) in summary(result, [])
    _, coefficients, implications = tables.special_points(result, FixedPointNames(HENON))
    values = as_csv(coefficients.table).decode()
    assert f",A,{point.coefficients['A'].real},{point.coefficients['A'].imag}" in values
    latex = as_latex(implications, Typesetter(result.window, 5)).decode()
    assert point.implication in latex
    assert r"{llrrp{0.4\linewidth}}" in latex


def test_each_kind_has_its_own_marker():
    ax = jb.plot.curves(henon3_curves())
    legend = ax.get_legend()
    markers = {
        text.get_text(): line.get_marker()
        for text, line in zip(legend.get_texts(), legend.get_lines(), strict=True)
        if line.get_marker() != "None"
    }
    assert {"fold-Neimark-Sacker point", "flip-Neimark-Sacker point"} < markers.keys()
    assert len(set(markers.values())) == len(markers)

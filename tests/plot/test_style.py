import io
import random

import pytest
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from jaxbif.formulas.names import GREEK
from jaxbif.plot import style


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("c_pa", r"$c_{\mathit{pa}}$"),
        ("μ_a", r"$\mu_{a}$"),
        ("mu_a", r"$\mu_{a}$"),
        ("K1", "$K_{1}$"),
        ("prey", r"$\mathit{prey}$"),
        ("$", r"\$"),
        (r"$\frac$", r"\$\frac\$"),
        ("birth_rate_max", "birth_rate_max"),
        ("x[3]", "x[3]"),
        ("größe", "größe"),
    ],
)
def test_a_name_is_a_symbol_or_stays_text(name, label):
    assert style.as_symbol(name) == label


def test_two_names_never_look_alike():
    names = ["gamma", "γ", "x1", "x_1"]
    assert len({style.as_symbol(each, names) for each in names}) == len(names)


def test_any_name_can_be_drawn():
    pieces = [*"ax1_'$\\{}^%# ", "mu", "Ω", "é", r"\frac", "left"]
    draw = random.Random(0)
    names = ["".join(draw.choices(pieces, k=draw.randint(0, 4))) for _ in range(120)]
    figure = Figure()
    for name in names:
        figure.text(0, 0, f"{style.as_symbol(name)} and {style.as_symbol('x')}")
        figure.text(0, 0, style.as_symbol(name))
    figure.savefig(io.BytesIO(), format="png")
    MathTextParser("path").parse(" ".join(map(style.as_symbol, GREEK)))

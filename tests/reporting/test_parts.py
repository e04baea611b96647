import csv
import math
import shutil
import subprocess
import warnings
from unittest import mock

import numpy as np
import pytest
import xarray as xr

import jaxbif as jb
from jaxbif.bifurcation.cycles import FixedPoint
from jaxbif.dynamics.labels import Regime, Stability
from jaxbif.reporting import encoding, figures, layout, portraits, tables
from jaxbif.reporting.outputs import file_stem, write_all
from jaxbif.reporting.phrases import Name, Typesetter, given, phrase
from jaxbif.reporting.renderer import Renderer
from jaxbif.reporting.sections import CaptionedTable, Section
from jaxbif.reporting.table_formats import as_csv, as_latex
from jaxbif.storage.tables.columns import Table


def test_csv_keeps_every_digit_and_runs_no_formula():
    rows = [["=A1", -1 / 3, 0.5 - 2j], [" @x", None, complex(math.nan, 0)], ['a,"γ"', 1e-300, 1j]]
    text = as_csv(Table.of_rows(["-name", "x", "λ"], rows)).decode("utf-8-sig")
    assert list(csv.reader(text.splitlines())) == [
        ["'-name", "x", "λ real", "λ imag"],
        ["'=A1", repr(-1 / 3), "0.5", "-2.0"],
        ["' @x", "", "", ""],
        ['a,"γ"', "1e-300", "0.0", "1.0"],
    ]


def test_csv_has_the_guards_of_an_atlas_table():
    rows = [["＝A1", -0.0, math.inf], ["a;=A1", 1.0, -math.inf], ["\n=A1", None, 2.0]]
    assert as_csv(Table.of_rows(["name", "L", "L"], rows)).decode("utf-8-sig").split("\r\n") == [
        "name,L,L_2",
        "'＝A1,0.0,inf",
        '"a;=A1",1.0,-inf',
        '"\'\n=A1",,2.0',
        "",
    ]


def latex_lines(table, digits=5):
    section = Section("", [table])
    return as_latex(table, Typesetter([], digits, section.texts())).decode().splitlines()


def test_latex_escapes_text_and_typesets_numbers():
    rows = [["[a]\n\\input{x}", -2.5e-7], ["50% & $_#", math.inf], ["γ", math.nan], ["n", 1234567]]
    lines = latex_lines(CaptionedTable("", "", ["name", "x"], rows))
    assert lines[0] == r"\begin{tabular}{lr}"
    assert lines[4:8] == [
        r"{[}a{]} \textbackslash{}input\{x\} & $-2.5 \times 10^{-7}$ \\",
        r"50\% \& \$\_\# & $\infty$ \\",
        r"$\gamma$ & -- \\",
        r"n & $1234567$ \\",
    ]


NAMES = ["mu", "c_pa", "x1", "gamma", "γ", "cost in $", "<b>", "ϑ", "r[0]"]


def table_of_names():
    header = ["name", phrase("first {}", Name("mu"))]
    return CaptionedTable("", "", header, [[Name(each), 1 / 3] for each in NAMES])


def test_names_are_typeset_for_people_and_plain_for_programs():
    table = table_of_names()
    lines = latex_lines(table, digits=3)
    assert lines[2] == r"name & first $\mu$ \\"
    assert [each.removesuffix(r" & $0.333$ \\") for each in lines[4:-2]] == [
        *(r"$\mu$", r"$c_{\mathit{pa}}$", "$x_{1}$", "gamma", r"$\gamma$", r"cost in \$"),
        *(r"\textless{}b\textgreater{}", r"$\theta$", "r{[}0{]}"),
    ]
    setter = Typesetter(NAMES, 3)
    assert setter.html(Name("x1")) == "<math><msub><mi>x</mi><mn>1</mn></msub></math>"
    assert setter.html(phrase("{} & {}", Name("<b>"), "<i>")) == "&lt;b&gt; &amp; &lt;i&gt;"
    header, *rows = csv.reader(as_csv(table.table).decode("utf-8-sig").splitlines())
    assert (header, rows) == (["name", "first mu"], [[each, repr(1 / 3)] for each in NAMES])


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="There is no pdflatex.")
def test_latex_compiles_with_no_package(tmp_path):
    lines = [r"\documentclass{article}\begin{document}", *latex_lines(table_of_names())]
    (tmp_path / "table.tex").write_text("\n".join([*lines, r"\end{document}"]), encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "table.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True, check=False).returncode == 0


def test_numbers_on_the_page():
    cells = [-0.0, 2 / 3, -math.inf, 0.5 - 2j, 3 + 0j, None, "a-b", 2.9999999, given(2.6095885)]
    [column] = CaptionedTable("", "", ["x"], [[each] for each in cells]).columns()
    assert list(map(Typesetter([], 4).html, column)) == [
        *("0", "0.6667", "−∞", "0.5 − 2i", "3", "–", "a-b", "3.000", "2.6095885")
    ]


def test_a_fixed_point_s_row_agrees_with_its_type():
    def point(x, multiplier, stability):
        state = np.array([x])
        return FixedPoint(state, np.array([multiplier + 0j]), stability, 1, state, "p", ("x",))

    rows = [
        (0.5, 1.0000004, "source"),
        (0.5000004, 0.9999996, "sink"),
        (2, 1 + 1e-8, "nonhyperbolic"),
    ]
    assert latex_lines(tables.fixed_points([point(*each) for each in rows]))[4:7] == [
        r"p & $0.5$ & source & $1.0000004$ & $1.0000004$ \\",
        r"p & $0.5000004$ & sink & $0.9999996$ & $0.9999996$ \\",
        r"p & $2$ & nonhyperbolic & $1.0000$ & $1.0000$ \\",
    ]
    assert str(point(*rows[0])).endswith("a source, with multiplier 1.0000004.")


def test_a_table_too_wide_for_paper_is_divided_and_loses_nothing():
    table = CaptionedTable("", "", list("nabcdefghijkl"), [["name", *[1 / 3 + 1j / 7] * 12]])
    parts = list(layout.table_parts(table, Typesetter([], 5)))
    assert [title for part in parts for title in part.titles[1:]] == list("abcdefghijkl")
    assert all(part.titles[0] == "n" and part.ems * 7 / 72 <= 7 for part in parts)


def test_file_names_are_plain_and_distinct():
    assert file_stem("../γ é/") == "gamma-e"
    assert file_stem("模型") == "model"
    assert file_stem("along-K", ["along-k", "along-k-2"]) == "along-K-3"


def test_no_file_is_replaced_if_one_cannot_be_written(tmp_path):
    (tmp_path / "old").write_text("old")
    (tmp_path / "folder").mkdir()
    with pytest.raises(jb.JaxbifError, match=r"Cannot write .*folder"):
        write_all({tmp_path / "old": b"new", tmp_path / "folder": b"new"})
    assert (tmp_path / "old").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["folder", "old"]


def test_a_warning_becomes_one_note_even_if_the_part_then_fails():
    section = Section("Atlases")
    with section.attempt("The atlas"):
        for _ in range(2):
            warnings.warn("A limit.", jb.JaxbifWarning, stacklevel=1)
        raise jb.InvalidValueError("A reason.")
    assert section.notes == [("The atlas could not be made. A reason.", True), ("A limit.", False)]


def test_typical_places_lie_deep_inside_each_regime_and_common_period():
    period = np.repeat([1, 2, 3, 0, 4, 5], [5, 7, 1, 3, 5, 3])
    regime = np.select([period == 1, period > 1], [1, Regime.PERIODIC], Regime.CHAOTIC)
    atlas = xr.Dataset({"regime": ("r", regime), "period": ("r", period)}, {"r": np.arange(24)})

    def places(scan_at):
        return {letter: params["r"] for letter, params in portraits.typical_places(atlas, scan_at)}

    found = places(lambda params: atlas.sel(params, method="nearest"))
    assert [period[round(r)] for r in found.values()] == [1, 2, 4, 5, 0]
    assert all(r == round(r) for r in found.values())
    # Where a scan of its own contradicts every round value, the deepest cell serves.
    window = atlas.isel(r=12)
    assert places(lambda _: window) == {"A": 2, "B": 8, "C": 18, "D": 22, "E": 14}


def test_a_second_process_renders_what_this_one_would():
    def drawn():
        return figures.portrait("A", ["u", "v"], np.linspace((0, 1), (1, 3), 9), None, None)

    formats = [("png", 40), ("svg", 40)]
    with encoding.settings(), jb.plot.printed(), Renderer(formats, in_parallel=True) as renderer:
        finish = renderer.start(drawn())
        # What the process has not begun is rendered here, so wait until it is done.
        renderer._sender.submit(int).result()
        expected = encoding.files_of(drawn(), formats[:1])
        with mock.patch.object(encoding, "files_of", side_effect=AssertionError):
            png, svg = finish()
    assert [png] == expected
    assert b"<svg" in svg


def test_a_failing_orbit_ends_at_its_first_state_outside_the_domain():
    model = jb.Model(lambda x, y, z: (x - 1, y, 2 * z), start=(2.5, 1, 1), domain="nonnegative")
    assert portraits.first_steps(model, is_failing=True)[:, 0].tolist() == [2.5, 1.5, 0.5, -0.5]


def test_a_portrait_of_three_states_marks_only_the_fixed_points_in_view():
    codes = [Stability.SADDLE, Stability.SINK, Stability.ABSENT]
    points = [[0.4, 0.6, 9], [50, 50, 0], [0.5, 0.5, 0]]
    fixed = xr.Dataset({"fixed_point": (("e", "state"), points), "stability": ("e", codes)})
    attractor = np.random.default_rng(0).random((99, 3))
    figure = figures.portrait("A", ["u", "v", "w"], attractor, None, fixed)
    [ax], [legend] = figure.axes, figure.legends
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$u$", "$v$")
    assert [text.get_text() for text in legend.get_texts()] == ["long run", "saddle"]
    assert ax.lines[-1].get_xydata().tolist() == [[0.4, 0.6]]
    assert encoding.encoded(figure, "pdf").startswith(b"%PDF")

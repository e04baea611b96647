import csv
import dataclasses
import re
from xml.etree import ElementTree

import numpy as np
import pytest

import jaxbif as jb
from jaxbif.reporting import study
from tests.reporting.pages import Page

NAME = "<script>alert(1)</script> $x$ & ../up"
EQUILIBRIUM = r"=1+1 <b>$\frac$ 50%_/.."

# The fixed point K·(1 − 1/k) is born at k = 1 and flips at k = 3, with the coefficient (3/K)².
MODEL = jb.Model(
    lambda x, *, k=2.5, K=5.0: k * x * (1 - x / K),
    start=0.3,
    name=NAME,
    description='<img src="x" onerror="alert(2)">',
    domain="nonnegative",
    equilibria={"empty": (0,), EQUILIBRIUM: lambda k, K: K * (1 - 1 / k)},
)
RANGES = {"k": (0.5, 4.4), "K": (1, 3)}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    places = {"figures": folder / "figures", "tables": folder / "tables"}
    path = folder / "new" / "page.html"
    result = jb.report(MODEL, RANGES, path, size=24, figure_format="svg", progress=False, **places)
    return result, Page(path.read_text(encoding="utf-8")), folder


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_every_part_is_made_and_listed(made):
    result, page, folder = made
    assert result.failures == ()
    assert set(result.files) == {path for path in folder.rglob("*") if path.is_file()}
    assert len(page.captions()) == len(list((folder / "figures").iterdir()))
    assert "math" in dict(page.elements)


def test_the_numbers_are_those_of_the_closed_forms(made):
    _, page, folder = made
    [points] = page.with_column("type")
    assert [(each["x"], each["type"], each["multiplier"]) for each in points] == [
        ("0", "source", "2.5"),
        ("3", "sink", "−0.5"),
    ]
    crossing, flip = read_csv(folder / "tables" / "bifurcations-k.csv")
    assert (crossing["kind"], float(crossing["k"])) == ("transcritical", pytest.approx(1))
    assert (flip["kind"], flip["criticality"]) == ("flip", "supercritical")
    assert [float(flip[x]) for x in ("k", "x", "coefficient")] == pytest.approx([3, 4 / 3, 2.25])
    on_flip = [x for x in read_csv(folder / "tables" / "curve-points.csv") if x["kind"] == "flip"]
    K, coefficient = np.array([[x["K"], x["coefficient"]] for x in on_flip], float).T
    np.testing.assert_allclose(coefficient, (3 / K) ** 2, rtol=1e-7)


def test_each_row_says_whose_it_is(made):
    _, page, folder = made
    both = f"empty, {EQUILIBRIUM}"
    [[crossing, flip]] = page.with_column("transversality")
    assert (crossing["fixed point"], flip["fixed point"]) == (both, EQUILIBRIUM)
    owners = {x["curve"]: x["fixed point"] for x in page.with_column("least coefficient")[0]}
    assert owners == {"transcritical": both, "flip": EQUILIBRIUM}
    assert f"At k = 3 the fixed point “{EQUILIBRIUM}” has a supercritical flip" in page.text
    assert r"& first $k$ & first $K$ &" in (folder / "tables" / "curves.tex").read_text()


def test_figures_fit_the_printed_page_with_type_of_seven_points(made):
    _, page, folder = made
    for path in (folder / "figures").iterdir():
        root = ElementTree.parse(path).getroot()
        assert float(root.get("width").removesuffix("pt")) <= 7 * 72
        # Each text is a comment, and then its glyphs, scaled by a hundredth of its size.
        scales = re.findall(r"-->\s*<g [^>]*scale\(([\d.]+) ", path.read_text(encoding="utf-8"))
        assert min(map(float, scales)) >= 0.07
    sizes = [attrs["style"] for tag, attrs in page.elements if tag == "figure" and "style" in attrs]
    [period] = [x for x, text in zip(sizes, page.captions(), strict=True) if "The period" in text]
    assert period == "--inches: 7.0"


def test_the_theorems_are_on_the_page_and_in_latex(made):
    _, page, folder = made
    assert "It is a sink if and only if k<3." in page.text
    assert "It exists if and only if $k > 1$." in (folder / "tables" / "theorems.tex").read_text()


def test_a_line_outside_the_window_moves_and_says_so(made):
    text = made[1].text
    assert "Along k, at K = 2" in text
    assert "The model's K = 5 lies outside the window" in text
    assert "Along K, at k = 2.5" in text


def test_each_regime_has_a_portrait_inside_its_region(made):
    _, page, folder = made
    [regimes] = page.with_column("regime")
    assert sum(int(row["cells"]) for row in regimes) == 24 * 24
    assert {"fixed point", "periodic", "chaotic", "infeasible"} <= {x["regime"] for x in regimes}
    ks = [float(match[1]) for x in page.captions() if (match := re.match(r"\w: k = (\S+),", x))]
    assert len(ks) == len(list((folder / "figures").glob("portrait-*")))
    assert ks[0] < 3 < ks[1] < 1 + 6**0.5
    assert any(3.57 < k < 4 for k in ks)
    assert any(k > 4 for k in ks)
    assert any("the regime is infeasible" in each for each in page.captions())


def test_the_page_fetches_and_runs_nothing(made):
    result, page, _ = made
    assert not {"script", "iframe", "object", "b"} & {tag for tag, _ in page.elements}
    links = [v for _, attrs in page.elements for k, v in attrs.items() if k in ("src", "href")]
    assert all(link.startswith(("data:", "#")) for link in links)
    assert not any(name.startswith("on") for _, attrs in page.elements for name in attrs)
    [(tag, attrs)] = Page(result._repr_html_()).elements
    assert (tag, attrs["srcdoc"]) == ("iframe", result.html)


def test_names_stay_text_in_the_page_and_the_files(made):
    result, page, folder = made
    assert all(text in page.text for text in (NAME, EQUILIBRIUM, MODEL.description))
    names = [path.name for path in result.files]
    assert all(re.fullmatch(r"[\w-]+\.\w+", name, re.ASCII) for name in names)
    assert len({name.lower() for name in names}) == len(names)
    assert read_csv(folder / "tables" / "fixed-points.csv")[1]["fixed point"] == f"'{EQUILIBRIUM}"
    for path in (folder / "figures").iterdir():
        assert ElementTree.parse(path).getroot().tag.endswith("svg")


def test_failures_and_limits_are_shown_and_the_rest_is_made(monkeypatch, capsys):
    def fail(*_):
        raise NotImplementedError("no third derivative\nand a long trace")

    def stop_early(*arguments):
        return dataclasses.replace(jb.branches(*arguments), notes=("A branch stops early.",))

    def undecided(*arguments, **options):
        atlas = jb.scan(*arguments, **options)
        if atlas.sizes["k"] == atlas.sizes["K"] == 8 and "regime" in atlas:
            atlas["regime"][:2] = atlas["regime"].attrs["flag_meanings"].split().index("unresolved")
        return atlas

    monkeypatch.setattr(study, "bifurcation_curves", fail)
    monkeypatch.setattr(study, "branches", stop_early)
    monkeypatch.setattr(study, "scan", undecided)
    with pytest.warns(jb.JaxbifWarning, match="curves could not be made"):
        result = jb.report(MODEL, {"k": (1.5, 2.5), "K": (1, 3)}, size=8, progress=True)
    [failure] = result.failures
    assert failure.endswith("NotImplementedError: no third derivative")
    assert any("25% of the cells are unresolved" in note for note in result.notes)
    assert any("A branch stops early." in note for note in result.notes)
    top = Page(result.html.partition("<main>")[0]).text
    assert all(sentence in top for sentence in (failure, *result.notes))
    assert any("Lyapunov exponent" in caption for caption in Page(result.html).captions())
    out, err = capsys.readouterr()
    assert (out, result.files) == ("", ())
    assert "Atlases" in err


@pytest.mark.parametrize(
    ("ranges", "options", "message"),
    [
        ({}, {}, "one or two ranges"),
        ([("k", (1, 2))], {}, "must be a dict"),
        ({"kk": (1, 2)}, {}, "Did you mean"),
        ({"x": (1, 2)}, {}, "is a state"),
        ({"k": np.linspace(1, 2, 5)}, {}, "pair of numbers"),
        ({"k": (1, 1)}, {}, "no width"),
        (RANGES, {"size": 2}, "size must be"),
        (RANGES, {"digits": 0}, "digits must be"),
        (RANGES, {"steps": 0}, "steps must be"),
        (RANGES, {"figure_format": "doc"}, "Choose from: pdf"),
        (RANGES, {"path": "page.pdf"}, "must end in .html"),
        (RANGES, {"path": "taken/page.html"}, "is a file, not a folder"),
        (RANGES, {"path": "new/page.html", "tables": "taken"}, "is a file, not a folder"),
        (RANGES, {"path": "page.html", "figures": "page.html"}, "the page itself"),
        (RANGES, {"figures": True}, "must be a path"),
    ],
)
def test_bad_input_is_refused_before_any_work(ranges, options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr(study.Study, "sections")
    (tmp_path / "taken").touch()
    with pytest.raises(jb.JaxbifError, match=message):
        jb.report(MODEL, ranges, **options)
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]

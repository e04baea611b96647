import re
import shutil
import subprocess

import pytest

import jaxbif as jb
from jaxbif.cli import main
from jaxbif.reporting import Report, page
from jaxbif.reporting.request import instructions
from jaxbif.reporting.sections import Listing
from tests.reporting.pages import Page

FILE = """description = "END $(touch ran) `touch ran` it's \\\\"
[state]
x = 0.2
[parameters]
λ = 3.7
s = 1
[equations]
x = "λ*x*(s - x)"
"""
needs_shell = pytest.mark.skipif(not shutil.which("sh"), reason="There is no POSIX shell.")


@pytest.fixture
def report(capsys, monkeypatch, tmp_path):
    """Run the command in this process, and give its exit code, output and messages."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        with pytest.raises(SystemExit) as stop:
            main(["report", *map(str, words)])
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def requests(monkeypatch):
    """What was asked for, with nothing computed."""
    asked = []

    def record(request, _):
        asked.append(request)
        return Report("", ("A limit.",), ("A failure.",), ())

    monkeypatch.setattr(page, "make_report", record)
    return asked


def listings(request):
    return [block.text for block in instructions(request) if isinstance(block, Listing)]


def in_a_shell(script):
    """Run the script, and give the words that reach `jaxbif report`."""
    echo = 'jaxbif() { shift; printf "%s\\n" "$@"; }\n'
    done = subprocess.run(["sh"], input=(echo + script).encode(), capture_output=True, check=True)
    return done.stdout.decode().splitlines()


def summary(request):
    model = request.model
    values = dict(model.params), model.start, model.domain
    return values, request.ranges, request.size, request.digits, request.counts


def test_one_range_of_a_file_with_no_equilibria(report, tmp_path):
    (tmp_path / "map.toml").write_text(FILE, encoding="utf-8")
    code, out, err = report("map.toml", "lambda=2.5:3.3", "--size", 8, "--progress")
    assert (code, out) == (0, "Wrote report.html\n")
    assert "Phase portraits" in err
    assert "Warning" not in err
    written = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    [[flip]] = written.with_column("transversality")
    assert (flip["λ"], flip["coefficient"], flip["criticality"]) == ("3", "9", "supercritical")
    assert any("“interior”. At λ = 2.7 it is x = 0.6296." in x for x in written.captions())
    # The search names the fixed points, and the table and the theorems take those names.
    assert [row["fixed point"] for row in written.with_column("type")[0]] == ["origin", "interior"]
    assert re.findall(r"The fixed point (\w+)\n", written.text) == ["origin", "interior"]
    assert flip["fixed point"] == "interior"
    assert FILE in written.listings[0]


@needs_shell
@pytest.mark.parametrize(
    "words",
    [
        ["it's a $map.toml", "lambda=1/3:4", "--set", "s=-1e-9,x=0.1", "--max-steps", "1e6"],
        ["holling_refuge", "K=220:15", "h=-1:6", "--set", "K=200", "--size", 64, "--digits", 3],
        ["henon"],
        ["my map.py:halve", "a=0:1", "--set", "x=3"],
    ],
)
def test_the_command_on_the_page_asks_for_the_same_report(words, report, requests, tmp_path):
    (tmp_path / "it's a $map.toml").write_text(FILE, encoding="utf-16", newline="\r\n")
    rule = "@jb.model(start=1)\ndef halve(x, *, a=0.5):\n    return a * x\n"
    (tmp_path / "my map.py").write_text(f"import jaxbif as jb\n{rule}")
    code, out, err = report(*words)
    assert (code, out) == (0, "")
    assert re.fullmatch(r"(Range .*\n)+Note: A limit.\nWarning: A failure.\n", err)
    assert report(*in_a_shell(listings(requests[0])[0]))[0] == 0
    first, again = requests
    assert summary(again) == summary(first)
    assert again.model.text.splitlines() == first.model.text.splitlines()
    assert not (tmp_path / "ran").exists()


@needs_shell
def test_the_commands_of_two_files_of_one_name_keep_both(report, requests, tmp_path):
    texts = [FILE, FILE.replace("s = 1", "s = 2")]
    for text in texts:
        (tmp_path / "map.toml").write_text(text, encoding="utf-8")
        report("map.toml", "lambda=1:2")
    copies = [tmp_path / in_a_shell(listings(each)[0])[0] for each in requests]
    assert [each.read_text(encoding="utf-8") for each in copies] == texts
    assert [jb.load_model(each).name for each in copies] == ["map", "map"]


@pytest.mark.filterwarnings("ignore:A failure")
def test_a_change_that_no_command_can_state_is_given_in_python(requests):
    original = jb.models.holling_refuge
    changed = original.with_domain({"x": (1, None)}).with_equilibria(None).with_params(K=80)
    jb.report(changed, {"h": (2, 3)}, size=32, digits=8, steps=500)
    exec(listings(requests[0])[0], {"jb": jb, "model": original})
    first, again = requests
    assert summary(again) == summary(first)
    assert again.model.equilibrium_names == ()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["map.toml"], "Give one or two ranges"),
        (["logistic", "r=3"], "r=LOW:HIGH"),
        (["logistic", "r=3:4:512"], "r=LOW:HIGH"),
        (["gompertz", "r=1:2", "c=1:2", "d=1:2"], "one or two ranges, not 3"),
        (["logistic", "-o", "report.pdf"], "must end in .html"),
        (["logistic", "--figure-format", "svg"], "needs a folder"),
        (["logistics"], "Did you mean 'logistic'"),
    ],
)
def test_bad_input_gets_one_line(words, message, report, requests, tmp_path):
    (tmp_path / "map.toml").write_text(FILE, encoding="utf-8")
    code, out, err = report(*words)
    assert (code, out, requests) == (2, "", [])
    assert message in err
    assert len(err.splitlines()) == 1

"""Reading the view that a browser asks for, without a browser."""

import base64
import dataclasses
import json

import pytest

import jaxbif as jb
from jaxbif.explorer import examples, model_files
from jaxbif.explorer.page.form import form_of
from jaxbif.explorer.states import StateReader
from jaxbif.explorer.subject import Subject

GOMPERTZ = examples.example("gompertz", {"dtype": "float64"})
TEXT = GOMPERTZ.model.text
RICKER = "[state]\nx = 0.5\ny = 0.2\n[parameters]\nr = 1.5\nc = 3\n[equations]\n"
RICKER += "x = 'x*exp(r*(1 - x) - c*y)'\ny = 'x*(1 - exp(-c*y))'\n"


def reader_of(subject=GOMPERTZ):
    return StateReader(subject, subject.first_view())


def sent(scene, **changes):
    return json.loads(json.dumps(dataclasses.asdict(scene.state))) | changes


def zoomed(reader):
    given = {"window": [["c", "2", "7/2"], ["r", 1, 2]], "values": {"d": "0.75"}, "layer": "Period"}
    return reader.read(given | {"cell": {"c": 3, "r": 1.5}})


@pytest.mark.parametrize(
    "draft", [None, TEXT.replace("k = 1", "k = 2"), TEXT.replace("- d", "- d*y"), RICKER, "x ="]
)
def test_a_state_that_was_read_gives_the_same_scene_in_another_run(draft):
    reader = reader_of()
    scene = reader.read(sent(zoomed(reader), draft=draft))
    again = reader_of(Subject.read(jb.models.henon, None, {})).read(sent(scene))
    assert (again.state, again.view, again.fault) == (scene.state, scene.view, scene.fault)
    assert (again.subject.name, again.subject.model.text) == (
        scene.subject.name,
        scene.subject.model.text,
    )


def test_what_an_edit_keeps_of_an_example():
    reader = reader_of()
    first = zoomed(reader)
    valued, changed, other = (
        reader.read(sent(first, draft=each))
        for each in (TEXT.replace("k = 1", "k = 2"), TEXT.replace("- d", "- d*y"), RICKER)
    )
    assert (valued.subject.name, valued.view.fixed["k"]) == ("gompertz", 2)
    assert valued.subject.model.equilibrium_names == ("prey_only", "coexistence")
    model = changed.subject.model
    assert (model.name, model.description, model.equilibrium_names) == ("my_map", "", ())
    assert (changed.view, changed.state.cell) == (first.view, first.state.cell)
    assert (other.view.window, other.state.cell) == ({"r": (0, 3), "c": (0, 6)}, None)
    assert reader.read(sent(changed, draft=TEXT)).subject is GOMPERTZ
    # The saved file is that of the map on the screen, and loses no line.
    saved = model_files.text_of(model)
    assert (jb.parse_model(saved).equilibrium_names, '# prey_only = ["k"' in saved) == ((), True)


def test_equilibria_that_the_user_has_written_are_checked():
    reader = reader_of()
    draft = TEXT.replace("- d", "- d*y").replace('["k", 0]', '["2*k", 0]')
    scene = reader.read(sent(zoomed(reader), draft=draft))
    assert (scene.subject, scene.state.draft) == (GOMPERTZ, draft)
    assert "prey_only" in scene.fault


@pytest.mark.parametrize(
    "damage",
    [
        {"window": "unreadable"},
        {"window": [["q", 0, 1], ["r", 0, 1]]},
        {"window": [["r", 0, 1], ["r", 0, 1]]},
        {"values": [1]},
        {"values": {"q": 1}},
        {"cell": {"c": "nan", "r": 1}},
        {"upload": ["a.toml", "A"]},
    ],
)
def test_a_damaged_address_still_keeps_the_typed_text(damage):
    reader = reader_of()
    typed = TEXT.replace("k = 1", "k = 2")
    scene = reader.read(sent(reader.read(sent(zoomed(reader), draft=typed)), **damage))
    assert scene.refused
    assert scene.state.text == typed


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_is_opened_however_it_was_saved(encoding):
    reader = reader_of()
    content = base64.b64encode(RICKER.replace("\n", "\r\n").encode(encoding)).decode()
    scene = reader.read(sent(zoomed(reader), upload=["hosts.toml", content]))
    assert (scene.state.file, scene.state.layer) == (("hosts", RICKER), "Period")
    assert scene.view.axes == ("r", "c")


def test_a_users_own_file_keeps_its_name_and_the_equilibria_that_still_hold():
    reader = reader_of(Subject.read(jb.parse_model(TEXT, "thesis"), None, {}))
    same, changed, other = (
        reader.read(sent(reader.read({}), draft=each)).subject.model
        for each in (TEXT.replace("a*c*x", "c*a*x"), TEXT.replace("- d", "- d*y"), RICKER)
    )
    assert (same.name, changed.name, other.name) == ("thesis", "thesis", "my_map")
    assert (len(same.equilibrium_names), changed.equilibrium_names) == (2, ())
    assert changed.description == GOMPERTZ.model.description


def test_the_ties_are_those_that_the_text_shows():
    reader = reader_of(Subject.read(jb.parse_model(RICKER).tie(c="R*r", R=2), None, {}))
    first = reader.read({})
    text = first.state.file.text
    retied = reader.read(sent(first, draft=text.replace("R*r", "R + r").replace("R = 2", "R = 3")))
    assert (retied.subject.model.ties, retied.view.values["R"]) == ({"c": "R + r"}, 3)
    assert reader.read(sent(first, draft=RICKER)).subject.model.ties == {}
    assert reader_of().read(sent(first)).subject.model.ties == {"c": "R*r"}


def test_ranges_beyond_the_explorers_numbers_are_cut_down():
    reader = reader_of()
    draft = TEXT.replace("[0, 2]", "[-1e308, 1e308]").replace("k = 1", "k = 1e40")
    scene = reader.read(sent(zoomed(reader), draft=draft))
    assert json.dumps(form_of(scene, []), allow_nan=False)
    scene = reader.read(sent(scene, window=[["k", None, None], ["r", 1, 2]]))
    assert (scene.view.window["k"], scene.view.fixed["d"]) == ((0, 1e30), 0.75)


def test_a_text_is_kept_even_if_the_file_that_it_edits_cannot_be_read():
    scene = reader_of().read({"file": ["old", "x ="], "text": RICKER})
    assert (scene.subject, scene.state.draft, bool(scene.fault)) == (GOMPERTZ, RICKER, True)

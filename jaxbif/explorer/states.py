"""All that a page shows as one plain value, and reading the one that a browser asks for.

The browser keeps this value in its address. It changes it only when the user acts, and then sends
it whole. The picture, the controls and the exports are all made from what is read here, so a
reload or a lost connection loses nothing, and the server never listens to a control.
"""

import base64
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from fractions import Fraction
from pathlib import PurePath
from typing import Any, NamedTuple

from jaxbif.errors import InvalidValueError, JaxbifError
from jaxbif.explorer import examples, layers, model_files
from jaxbif.explorer.layers import LAYERS, Layer
from jaxbif.explorer.model_files import ModelFile
from jaxbif.explorer.subject import Subject
from jaxbif.explorer.views import View, check_number, read_limits
from jaxbif.models.definition import Interval
from jaxbif.notation.files.decoding import decode

# The texts whose subjects are kept. Going back to one then finds its finished pictures too.
_KEPT_TEXTS = 8
_NO_VIEW = "This address does not hold a view of the explorer, so the first view is shown."


@dataclasses.dataclass(frozen=True)
class State:
    """What the address holds. A field that is None, or that is left out, has its default.

    Attributes:
        file: The model file that was opened, or that the explorer was started with.
        text: That file as edited, when it last had no error.
        draft: What has been typed since, which has one.
        window: The name and limits of each axis, the horizontal one first.
        values: The parameters and starts that differ from the text's.
        layer: The name of the layer.
        equilibrium: The fixed point whose stability is shown.
        curves: Whether the bifurcation curves are drawn.
        cell: The chosen cell's value on each axis.
        shown: The state in that cell's charts.
        against: The other state of its phase portrait.
        along: The axis of its orbit diagram.
    """

    file: ModelFile
    text: str | None
    draft: str | None
    window: list[tuple[str, float, float]]
    values: dict[str, float]
    layer: str
    equilibrium: str | None
    curves: bool
    cell: dict[str, float] | None
    shown: str | None
    against: str | None
    along: str | None


class Scene(NamedTuple):
    """A state, with what it stands for.

    Attributes:
        remarks: The notes on the model's text.
        fault: The error in the draft, if there is one.
        refused: For each name that was given a wrong value or limit, what is wrong.
    """

    state: State
    subject: Subject
    view: View
    layer: Layer
    remarks: Sequence[str] = ()
    fault: str = ""
    refused: Mapping[str, str] = {}


class StateReader:
    """Reads the states of a page that was opened with this subject and view."""

    def __init__(self, subject: Subject, view: View) -> None:
        self._subject, self._view = subject, view
        self._file = ModelFile.of(subject)
        stored = subject.stored
        # The variables of an atlas along one axis fill no plane.
        own = layers.user_layers(stored.atlas) if stored and len(stored.ranges) >= 2 else []
        self.user_layers = {f"Other: {each.title}": each for each in own}
        self._layers = LAYERS | self.user_layers
        held = (k for k, x in self._layers.items() if stored and x.variable in stored.atlas)
        self._first_layer = next(held, next(iter(LAYERS)))
        self._parsed = functools.lru_cache(_KEPT_TEXTS)(self._parse)

    def read(self, given: Mapping[str, Any], last: Scene | None = None) -> Scene:
        """Return the scene that the browser asks for. A wrong number is taken from `last`.

        Numbers may be as typed. Beside the fields of `State`, `given` may have an `upload` to open,
        which is a file's name and its bytes in base 64, or `is_blank` for a new model.
        """
        cause = ""
        # What cannot be read is dropped, but the model's text last of all.
        for fields in (given, given.keys() - {"upload"}, ("file", "text", "draft")):
            try:
                scene = self._read({name: given[name] for name in fields if name in given}, last)
            except JaxbifError as error:
                cause = cause or str(error)
            except (ValueError, TypeError, LookupError, AttributeError):
                cause = cause or _NO_VIEW
            else:
                return scene._replace(refused={"": cause}) if cause else scene
        scene, typed = self._read({}, None), given.get("draft") or given.get("text")
        state = dataclasses.replace(scene.state, draft=typed if isinstance(typed, str) else None)
        return scene._replace(state=state, fault=cause * bool(state.draft), refused={"": cause})

    def _read(self, given: Mapping[str, Any], last: Scene | None) -> Scene:
        if "upload" in given or "is_blank" in given:
            return self._read(self._opening(given), None)
        file = ModelFile(*map(str, given.get("file") or self._file))
        text, draft = (None if (x := given.get(k)) is None else str(x) for k in ("text", "draft"))
        subject, remarks, fault = self._parsed(file, text)
        if subject is None:
            raise InvalidValueError(fault)
        refused: dict[str, str] = {}
        view = self._view_of(subject, given, last, refused)
        cell = given.get("cell")
        if draft is not None:
            edit = None if draft == file.text else draft
            edited, new_remarks, fault = self._parsed(file, edit)
            if edited is not None:
                if model_files.is_another_map(subject, edited):
                    view, cell = self._first_view(edited), None
                else:
                    view = model_files.carried_over(view, subject, edited)
                subject, remarks, text, draft = edited, new_remarks, edit, None

        def one_of(field: str, names: Sequence[str]) -> str | None:
            return given.get(field) if given.get(field) in names else None

        states = subject.model.state_names if subject.model else ()
        usual = (subject.values, model_files.as_written(subject))
        has_cell = bool(cell) and set(cell or ()) == set(view.axes)
        state = State(
            file,
            text,
            draft,
            window=[(name, *limits) for name, limits in view.window.items()],
            values={k: x for k, x in view.values.items() if any(x != y.get(k, x) for y in usual)},
            layer=one_of("layer", list(self._layers)) or self._first_layer,
            equilibrium=given.get("equilibrium") and str(given["equilibrium"]),
            curves=bool(given.get("curves")),
            cell={k: _number(given["cell"][k], k) for k in view.axes} if has_cell else None,
            shown=one_of("shown", states),
            against=one_of("against", states),
            along=one_of("along", view.axes),
        )
        return Scene(state, subject, view, self._layers[state.layer], remarks, fault, refused)

    def _opening(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the state that shows another file. One with an error becomes the draft."""
        file = examples.BLANK
        if "upload" in given:
            name, content = given["upload"]
            text = model_files.as_typed(decode(base64.b64decode(content), name).text)
            file = ModelFile(PurePath(name).stem, text)
        if self._parsed(file, None)[0] is not None:
            return {"file": file, "layer": given.get("layer")}
        return {k: x for k, x in given.items() if k != "upload"} | {"draft": file.text}

    def _parse(self, file: ModelFile, text: str | None) -> tuple[Subject | None, list[str], str]:
        """Return the subject of a file or of its edited text with the notes, or else the error."""
        try:
            if text is None and file == self._file:
                return self._subject, [], ""
            if text is None:
                return *model_files.opened(file, self._subject.settings), ""
            original, _, fault = self._parsed(file, None)
            if original is None:
                return None, [], fault
            return *model_files.edited(original, text, file.name in examples.names()), ""
        except JaxbifError as error:
            return None, [], str(error)

    def _first_view(self, subject: Subject) -> View:
        return self._view if subject is self._subject else subject.first_view()

    def _view_of(
        self, subject: Subject, given: Mapping[str, Any], last: Scene | None, refused: dict
    ) -> View:
        if not given.get("window"):
            return self._first_view(subject)
        values, window = subject.values, {}
        earlier = last.view if last and last.subject is subject else View({}, values)
        for name, typed in given.get("values", {}).items():
            try:
                values[name] = self._value(subject, name, typed)
            except InvalidValueError as error:
                values[name], refused[name] = earlier.values[name], str(error)
        for name, low, high in given["window"]:
            try:
                is_home = low is None
                limits = self._home(subject, name) if is_home else (low, high)
                window[name] = read_limits(name, *(_number(each, name) for each in limits))
            except InvalidValueError as error:
                usual = earlier.window.get(name) or read_limits(name, *self._home(subject, name))
                window[name], refused[name] = usual, str(error)
        if len(window) != 2 or not {*window, *values} <= set(subject.values):
            raise InvalidValueError(_NO_VIEW)
        return View(window, values)

    def _home(self, subject: Subject, name: str) -> Interval:
        """Return an axis's first limits. Those that the explorer was started with are its map's."""
        is_same_map = not model_files.is_another_map(self._subject, subject)
        return (is_same_map and self._view.window.get(name)) or subject.range_of(name)

    @staticmethod
    def _value(subject: Subject, name: str, typed: object) -> float:
        """A slider along an axis of a stored atlas gives the position of a stored value."""
        if isinstance(typed, Mapping) and subject.stored:
            return float(subject.stored.axes[name][typed["stop"]])
        return _number(typed, name)


def _number(typed: object, name: str) -> float:
    plain = str(typed).replace("−", "-").strip()
    try:
        return check_number(name, float(Fraction(plain) if "/" in plain else plain))
    except InvalidValueError:
        raise
    except (ValueError, ZeroDivisionError, OverflowError):
        hint = " Write decimals with a point." if "," in plain else ""
        raise InvalidValueError(f"{typed!r:.40} in {name} is not a number.{hint}") from None

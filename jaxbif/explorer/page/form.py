"""What the controls show for a scene, as plain data. `controls.js` puts it into the page."""

import dataclasses
import math
import re
from collections.abc import Iterable
from typing import Any

from jaxbif.explorer import model_files
from jaxbif.explorer.layers import LAYERS
from jaxbif.explorer.states import Scene
from jaxbif.explorer.subject import NO_MODEL
from jaxbif.explorer.views import nearest, within_reach

# For the parameters, and again for the start. More would make the page slow.
MOST_SLIDERS = 24
_STEPS_OF_A_SLIDER = 200
_NOT_A_FILE = (
    "This model's rule cannot be written as a model file. A file typed here takes its place."
)
# An error quotes its line, and has a line of carets below that.
_QUOTED = re.compile(r"^(.*)\n( *)(\^+)$", re.M)


def form_of(scene: Scene, user_layers: Iterable[str]) -> dict[str, Any]:
    subject, model = scene.subject, scene.subject.model
    states = list(model.state_names) if model else []
    groups = {"Parameters": [k for k in scene.view.values if k not in states], "Start": states}
    return {
        "state": dataclasses.asdict(scene.state),
        "refused": scene.refused,
        "name": subject.name,
        "description": model.description if model else "",
        "names": list(scene.view.values),
        "states": states,
        "groups": [_group(scene, title, names) for title, names in groups.items()],
        "layers": list(LAYERS),
        "user_layers": list(user_layers),
        "placeholder": _NOT_A_FILE if model else NO_MODEL,
        "saved": model_files.text_of(model) if model else "",
        "remarks": "\n".join(scene.remarks),
        "fault": _marked(model_files.without_label(scene.fault)),
        "faulty_lines": model_files.lines_named_in(scene.fault),
    }


def _group(scene: Scene, title: str, names: list[str]) -> dict[str, Any]:
    free = [name for name in names if name not in scene.view.window]
    left_out = f"Only the first {MOST_SLIDERS} of {len(free)} have sliders."
    return {
        "title": title,
        "sliders": [_slider(scene, name) for name in free[:MOST_SLIDERS]],
        "remark": left_out if len(free) > MOST_SLIDERS else "",
    }


def _slider(scene: Scene, name: str) -> dict[str, Any]:
    """Return a slider's ends, which take in its value, and a round step.

    Along an axis of a stored atlas, it counts the stored values instead.
    """
    value, stored = scene.view.values[name], scene.subject.stored
    slider = {"name": name, "value": value, "has_stops": False, "position": value}
    if stored and name in stored.ranges:
        stops = stored.axes[name]
        track = {"min": 0, "max": len(stops) - 1, "step": 1}
        return slider | {"has_stops": True, "position": int(nearest(stops, value)), "track": track}
    usual = scene.subject.range_of(name)
    low, high = within_reach((min(usual[0], value), max(usual[1], value)))
    decimals = -math.floor(math.log10(max(high - low, 1e-300) / _STEPS_OF_A_SLIDER))
    step = 10.0**-decimals
    first, last = (
        round(x * step, decimals) for x in (math.floor(low / step), math.ceil(high / step))
    )
    return slider | {"track": {"min": first, "max": last, "step": step}}


def _marked(message: str) -> list[str]:
    """Cut a message into pieces, of which every second is what a caret pointed at.

    A caret would be misplaced once the quoted line wraps.
    """
    pieces, done = [], 0
    for found in _QUOTED.finditer(message):
        start = min(found.start() + len(found[2]), found.end(1))
        end = min(start + len(found[3]), found.end(1))
        pieces += [message[done:start], message[start:end] or " ", message[end : found.end(1)], ""]
        done = found.end()
    return [*pieces, message[done:]] if message else []

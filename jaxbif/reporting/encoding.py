"""Turning a figure into the bytes of a file.

`Renderer` also runs this file as a program. It imports nothing of jaxbif, and so starts quickly.
"""

import io
import pickle
import sys
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, cast

import matplotlib
from matplotlib.figure import Figure

PAGE_DPI, FILE_DPI = 180, 300
# Journals refuse Type 3 fonts, TeX would run users' text, and a salt makes SVG repeatable.
_SETTINGS: Any = {"pdf.fonttype": 42, "text.usetex": False, "svg.hashsalt": "jaxbif"}
# The groups of settings that are read only when a figure is rendered, as when ticks are made.
_READ_LATE = ("font.", "xtick.", "ytick.", "legend.", "savefig.bbox")
_NO_DATE: dict[str, dict[str, None] | None] = {
    "pdf": {"CreationDate": None},
    "svg": {"Date": None},
    "png": None,
}

# A file's format and its dots per inch.
Format = tuple[str, int]


def settings() -> AbstractContextManager[None]:
    """Return the context in which to draw and to encode."""
    return matplotlib.rc_context(_SETTINGS)


def late_settings() -> Any:
    """Return what another process needs of the present settings, to render as this one would."""
    return {
        key: matplotlib.rcParams[key] for key in matplotlib.rcParams if key.startswith(_READ_LATE)
    }


def encoded(figure: Figure, kind: str, dpi: int = FILE_DPI) -> bytes:
    if engine := figure.get_layout_engine():
        # With a layout engine, saving would draw the whole figure twice.
        figure.set_dpi(dpi)
        engine.execute(figure)
        figure.set_layout_engine(None)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi, metadata=_NO_DATE[kind])
    return buffer.getvalue()


def files_of(figure: Figure, formats: Sequence[Format]) -> list[bytes]:
    return [encoded(figure, *each) for each in formats]


def _serve() -> None:
    """Answer each figure with its files and the texts of its warnings, until the input ends."""
    requests, answers = cast("io.BufferedReader", sys.stdin.buffer), sys.stdout.buffer
    sys.stdout = sys.stderr
    while requests.peek(1):
        figure, formats, own = pickle.load(requests)
        with settings(), matplotlib.rc_context(own), warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", UserWarning)
            files = files_of(figure, formats)
        pickle.dump((files, [str(each.message) for each in raised]), answers)
        answers.flush()


if __name__ == "__main__":
    _serve()

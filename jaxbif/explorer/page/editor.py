"""The model file's text, which is read again whenever the typing pauses."""

from collections.abc import Callable, Sequence
from urllib.parse import quote

from bokeh.models import Column, TextAreaInput

from jaxbif.backends.backend import Stop
from jaxbif.explorer import model_files
from jaxbif.explorer.page.parts import html, styled, text, write
from jaxbif.explorer.page.session import Session
from jaxbif.explorer.subject import NO_MODEL, Subject
from jaxbif.formulas.limits import MAX_CHARACTERS

_PAUSE_SECONDS = 0.3
# As in widgets.css.
_LINE_HEIGHT, _PADDING = 17, 6
_NUMBERED_LINES = 100
_NOT_A_FILE = (
    "This model's rule cannot be written as a model file. A file typed here takes its place."
)


class Editor:
    """It passes each subject that the user's text describes to `accept`."""

    def __init__(
        self, session: Session, subject: Subject, accept: Callable[[Subject], None]
    ) -> None:
        self._session, self._original, self._accept = session, subject, accept
        self._original_text = model_files.text_of(subject.model) if subject.model else ""
        self._worker = session.new_worker(self._refuse)
        self._area = styled(
            TextAreaInput,
            "source",
            value=self._original_text,
            placeholder=_NOT_A_FILE if subject.model else NO_MODEL,
            # The browser cuts off a longer text. What is left is then refused as too long.
            max_length=4 * MAX_CHARACTERS,
            sizing_mode="stretch_both",
        )
        self._messages = text("messages")
        self._area.on_change("value_input", lambda attr, old, new: self._edit(new))
        self.panel = Column(self._area, self._messages, sizing_mode="stretch_both")
        self._text = self._original_text
        self._decorate([])

    def _edit(self, typed: str) -> None:
        self._text = typed

        def read(stop: Stop) -> None:
            # Undoing an edit brings back the stored atlas and the declared equilibria.
            is_undone = typed == self._original_text.replace("\r\n", "\n")
            result = (
                (self._original, []) if is_undone else model_files.edited(self._original, typed)
            )
            self._session.post(stop, self._take, *result)

        self._worker.submit(read, _PAUSE_SECONDS)

    def _take(self, subject: Subject, notes: list[str]) -> None:
        write(self._messages, html('<p class="remark">{}</p>', "\n".join(notes)) if notes else "")
        self._decorate([])
        self._accept(subject)

    def _refuse(self, message: str) -> None:
        shown = model_files.without_label(message)
        write(self._messages, html('<p class="problem" role="alert">{}</p>', shown))
        self._decorate(model_files.lines_named_in(message))

    def _decorate(self, faults: Sequence[int]) -> None:
        """Both are backgrounds of the text area, so they scroll with it and need no script."""
        count = (self._text.count("\n") // _NUMBERED_LINES + 2) * _NUMBERED_LINES
        numbers = "".join(
            f'<text x="24" y="{_top(line) + 12}">{line}</text>' for line in range(1, count)
        )
        picture = (
            f'<svg xmlns="http://www.w3.org/2000/svg" width="28" height="{_top(count)}" '
            'font-family="monospace" font-size="10" text-anchor="end" fill="#98a2ad">'
            f"{numbers}</svg>"
        )
        bands = ", ".join(
            f"transparent 0 {_top(line)}px, #fbd3cf 0 {_top(line + 1)}px"
            for line in sorted(set(faults))
        )
        self._area.styles = {
            "--numbers": f'url("data:image/svg+xml,{quote(picture)}")',
            "--faults": f"linear-gradient({bands}, transparent 0)" if faults else "none",
        }


def _top(line: int) -> int:
    return _PADDING + (line - 1) * _LINE_HEIGHT

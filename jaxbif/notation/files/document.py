"""Read the TOML of a model file, as people type it, keeping the place of every key and value.

`tomllib` reads only the escapes in strings. It cannot read the rest: it reports no places, and it
refuses Greek keys, `x'`, curly quotes, `.5` and `1/3`.
"""

import contextlib
import re
import tomllib
from typing import NamedTuple, TypeAlias

from jaxbif.formulas import latex
from jaxbif.formulas.findings import Findings, Place, PlacedError, Scalar, Source
from jaxbif.formulas.limits import MAX_NESTING
from jaxbif.formulas.words import read_word


class Array(NamedTuple):
    items: list["Value"]
    place: Place


class Entry(NamedTuple):
    key: Scalar
    value: "Value"


class TomlTable(NamedTuple):
    """Repeated keys are all kept: which spellings mean the same is for the reader to say."""

    entries: list[Entry]
    place: Place


class Unreadable(NamedTuple):
    """Stands for a value whose error has been recorded, so that its key is still known."""

    place: Place


Value: TypeAlias = Scalar | Array | TomlTable | Unreadable

_INVISIBLE = "\u200b\u200e\u200f\u2060\ufeff"
_SPACE = re.compile(rf"(?:[^\S\n]|[{_INVISIBLE}])*")
_BLANK = re.compile(rf"(?:[\s{_INVISIBLE}]|#.*)*")
# A Markdown fence comes along when a file is copied from a page.
_BETWEEN_STATEMENTS = re.compile(
    rf"(?:[\s;{_INVISIBLE}]|[#%].*|```\w*|{latex.AROUND_EQUATIONS}|\$\$|\\\[(?!\w+\])|\\\])*"
)
_NEXT_STATEMENT = re.compile(r"\n(?=[^\S\n]*(?:\[[^\W\d]|[^\W\d][^=<>\n]*=|\\[^=&\n]*&?=))|\Z")
_UNBROKEN = re.compile(r"\\begin\{(d?cases|array)\}(?:(?!\\begin)[\s\S])*?\\end\{\1\}|\\[;\\]")
# The & that aligns equations, and the empty braces that space it.
_ALIGNMENT = re.compile(r"(?:(?:\{\})?[^\S\n]*&(?:[^\S\n]*\{\})?)?")
_BARE_KEY = re.compile(r"[^=:.#\n]*")
_BARE_HEADER = re.compile(r"[^\].#\n]*")
_DOUBLE, _SINGLE = '"“”„«»', "'‘’‚"
_STRING = re.compile(
    r'"""\n?(?P<long_basic>(?:\\[\s\S]|[^\\])*?"{0,2})"""(?!")'
    r"|'''\n?(?P<long_literal>[\s\S]*?'{0,2})'''(?!')"
    r'|"(?!"")(?P<basic>(?:\\.|[^\\"\n])*)"(?=[^\S\n]*(?:[\n#%;,.:=\]}]|$))'
    r"|'(?!'')(?P<literal>[^'\n]*)'"
    rf'|(?!""")[{_DOUBLE}](?P<curly_double>[^{_DOUBLE}\n]*)[{_DOUBLE}]'
    rf"|(?!''')[{_SINGLE}](?P<curly_single>[^{_SINGLE}\n]*)[{_SINGLE}]"
)
# Wikipedia and equation editors put a whole equation in braces.
_BRACE_BEFORE_KEY = re.compile(r"\{(?:\\displaystyle)?")
_BRACE_AFTER_VALUE = re.compile(r"\}(?:\s*\\hfill)?\Z")
_END_OF_VALUE = re.compile(rf"{_SPACE.pattern}(?:[\n#;,%]|\Z)")
_MATHEMATICA_LIST = re.compile(r"\{[^=#,}]+,")
_OPENING, _CLOSING = "([{", ")]}"


def read_document(source: Source, findings: Findings) -> TomlTable:
    return _Reader(source, findings).document()


def as_items(value: Value) -> list[Value]:
    """The items of `[a, b]`, and of `(a, b)` in quotes or not. Any other value is one item."""
    if isinstance(value, Array):
        return value.items
    if not isinstance(value, Scalar):
        return [value]
    value = value.part(0, len(value.text))
    depth, cuts = 0, [0]
    for index, character in enumerate(value.text):
        depth += (character in _OPENING) - (character in _CLOSING)
        if (depth <= 0) != (index == len(value.text) - 1):
            return [value]
        if depth == 0 or (depth == 1 and character == ","):
            cuts.append(index)
    if len(cuts) <= 2:
        return [value]
    return [value.part(cuts[i] + 1, cuts[i + 1]) for i in range(len(cuts) - 1)]


class _Reader:
    def __init__(self, source: Source, findings: Findings) -> None:
        self.source = source
        self.findings = findings
        self.text = source.text
        self.offset = 0
        self.inner_tables: dict[tuple[int, str], TomlTable] = {}

    @property
    def here(self) -> Place:
        return Place(self.source, self.offset)

    @property
    def ahead(self) -> str:
        """The next character. The end of the file reads as the end of a line."""
        return self.text[self.offset : self.offset + 1] or "\n"

    def skip(self, pattern: re.Pattern[str]) -> str:
        match = pattern.match(self.text, self.offset)
        assert match, "each pattern matches the empty string"
        self.offset = match.end()
        return match[0]

    def take(self, *symbols: str) -> str:
        self.skip(_SPACE)
        for symbol in symbols:
            if self.text.startswith(symbol, self.offset):
                self.offset += len(symbol)
                return symbol
        return ""

    def document(self) -> TomlTable:
        root = section = TomlTable([], self.here)
        self.skip(_BETWEEN_STATEMENTS)
        while self.offset < len(self.text):
            if self.take("["):
                section = self.header(root)
            else:
                self.statement(section)
            self.skip(_BETWEEN_STATEMENTS)
        return root

    def end_line(self, ends: str) -> None:
        self.skip(_SPACE)
        if self.ahead not in ends:
            raise self.here.error(
                "Expected the end of the line. Put each entry on its own line, a whole "
                "formula inside one pair of quotes, and # before a comment."
            )

    def resume_after(self, error: PlacedError, start: int) -> None:
        self.findings.add(error)
        following = _NEXT_STATEMENT.search(self.text, max(start, error.offset))
        assert following, "the end of the text matches"
        self.offset = following.end()

    def header(self, root: TomlTable) -> TomlTable:
        if self.take("["):
            message = "Write a section's name in single brackets, as in [state]."
            self.findings.add(Place(self.source, self.offset - 1).error(message))
            ends = "]]"
        else:
            ends = "]"
        keys = self.keys(_BARE_HEADER)
        section = TomlTable([], keys[-1].place)
        self.insert(root, keys, section)
        try:
            if not self.take(ends):
                raise self.here.error("Close the section's name with ].")
            self.end_line("\n#;%")
        except PlacedError as error:
            self.resume_after(error, self.offset)
        return section

    def statement(self, section: TomlTable) -> None:
        start, count = self.here, len(section.entries)
        try:
            self.entry(section, depth=0)
            # Straight after a value, % could as well be a remainder or a percentage.
            if not latex.END_OF_EQUATION.match(self.text, self.offset):
                self.end_line("\n#;")
        except PlacedError as error:
            self.resume_after(error, start.offset)
            word = read_word(self.text, start.offset + (self.text[start.offset] in _DOUBLE))
            if word and len(section.entries) == count:
                section.entries.append(Entry(Scalar(word.text, start), Unreadable(start)))

    def entry(self, table: TomlTable, depth: int) -> None:
        keys = self.keys(_BARE_KEY)
        if not self.take("==", "=", ":="):
            raise keys[0].place.error(
                "Expected `name = value` or a [section]. Put # before a comment, and triple "
                'quotes (""") around a formula of several lines.'
            )
        self.skip(_ALIGNMENT)
        value: Value = Unreadable(self.here)
        try:
            value = self.value(depth)
            is_open = keys[0].text.count("{") > keys[0].text.count("}")
            opening = is_open and _BRACE_BEFORE_KEY.match(keys[0].text)
            if opening and isinstance(value, Scalar):
                keys[0] = keys[0].part(opening.end(), len(keys[0].text))
                value = value._replace(text=_BRACE_AFTER_VALUE.sub("", value.text))
        finally:
            self.insert(table, keys, value)

    def keys(self, bare: re.Pattern[str]) -> list[Scalar]:
        keys: list[Scalar] = []
        while not keys or self.take("."):
            self.skip(_SPACE)
            place = self.here
            quoted = self.ahead in _DOUBLE + _SINGLE
            key = self.string() if quoted else Scalar(self.skip(bare), place)
            key = Scalar(re.sub(f"[{_INVISIBLE}]", "", key.text).strip(), key.place)
            if not key.text:
                raise place.error("A name is missing here.")
            keys.append(key)
        return keys

    def value(self, depth: int) -> Value:
        self.skip(_SPACE)
        place = self.here
        if depth > MAX_NESTING:
            raise place.error(f"Lists and tables nest at most {MAX_NESTING} deep.")
        if self.ahead in _DOUBLE + _SINGLE:
            return self.string()
        if not depth and self.at_bracketed_formula():
            return self.bare_value(stops="\n#;")
        if self.ahead == "[" or _MATHEMATICA_LIST.match(self.text, self.offset):
            closing = "]" if self.take("[", "{") == "[" else "}"
            array = Array([], place)
            while self.continues(closing, place, first=not array.items):
                array.items.append(self.value(depth + 1))
            return array
        if self.take("{"):
            table = TomlTable([], place)
            while self.continues("}", place, first=not table.entries):
                self.entry(table, depth + 1)
            return table
        return self.bare_value(stops="\n#;,]}" if depth else "\n#;")

    def at_bracketed_formula(self) -> bool:
        """Whether a bracket here begins a formula, as in [1 - a]*x, and not a list or a table."""
        if self.text.startswith((r"{\begin", r"{\frac", "{{"), self.offset):
            return True
        depth = 0
        for index in range(self.offset, len(self.text)):
            depth += (self.text[index] in _OPENING) - (self.text[index] in _CLOSING)
            if depth <= 0 or self.text[index] in '\n#="':
                is_closed = depth == 0 and index > self.offset
                # With no = inside, braces are no table.
                is_group = self.ahead == "{" and self.text[self.offset + 1 : index].strip()
                if is_closed and is_group and not _MATHEMATICA_LIST.match(self.text, self.offset):
                    return True
                return is_closed and not _END_OF_VALUE.match(self.text, index + 1)
        return False

    def continues(self, closing: str, opened: Place, first: bool) -> bool:
        """Step to the next item of a list or table, or past its end."""
        self.skip(_BLANK)
        separated = first or self.take(",")
        self.skip(_BLANK)
        if self.take(closing):
            return False
        if not separated or self.offset == len(self.text):
            raise opened.error(f"Separate the items here with commas, and end them with {closing}.")
        return True

    def bare_value(self, stops: str) -> Scalar:
        place, depth, environments = self.here, 0, 0
        while self.ahead not in (stops if depth <= 0 else "\n#"):
            if not environments and latex.END_OF_EQUATION.match(self.text, self.offset):
                break
            depth += (self.ahead in _OPENING) - (self.ahead in _CLOSING)
            # LaTeX's cases run over several lines, and its \; is a space.
            unbroken = _UNBROKEN.match(self.text, self.offset)
            if not unbroken:
                environments += self.text.startswith(r"\begin{", self.offset)
                environments -= self.text.startswith(r"\end{", self.offset)
            self.offset = unbroken.end() if unbroken else self.offset + 1
        text = self.text[place.offset : self.offset].rstrip()
        if not text:
            raise place.error("A value is missing here.")
        return Scalar(text, place)

    def string(self) -> Scalar:
        match = _STRING.match(self.text, self.offset)
        if not match or not match.lastgroup:
            raise self.here.error(
                'This quote is not closed. Text of several lines needs triple quotes (""").'
            )
        self.offset = match.end()
        text = match[match.lastgroup]
        is_escaped = "\\" in text and not latex.LIKE_AN_ESCAPE.search(text)
        if match.lastgroup.endswith("basic") and is_escaped:
            # What is no TOML escape stays as typed: Mathematica writes \[Alpha].
            with contextlib.suppress(tomllib.TOMLDecodeError):
                text = tomllib.loads(f"text = {match[0]}")["text"]
        return Scalar(text, Place(self.source, match.start(match.lastgroup)))

    def insert(self, table: TomlTable, keys: list[Scalar], value: Value) -> None:
        """Add `value` under a dotted key, making the tables on the way."""
        for key in keys[:-1]:
            if (id(table), key.text) not in self.inner_tables:
                self.insert(table, [key], TomlTable([], key.place))
            table = self.inner_tables[id(table), key.text]
        table.entries.append(Entry(keys[-1], value))
        if isinstance(value, TomlTable):
            self.inner_tables[id(table), keys[-1].text] = value

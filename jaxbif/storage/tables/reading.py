"""Reading a table of numbers from a CSV file, as a spreadsheet, R or pandas saves it."""

import array
import csv
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from jaxbif.errors import InvalidValueError

# The comma in such a cell may group thousands, or be a decimal mark.
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")


def read_csv(path: Path) -> dict[str, np.ndarray]:
    """Return the columns by the names in the first row, or raise an error that names a bad cell.

    Commas, semicolons or tabs part the cells. Empty rows are skipped, and so is a first column with
    no name, in which R and pandas write the labels of the rows.
    """
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            return _Reader(path, file).columns()
    except UnicodeDecodeError:
        raise InvalidValueError(
            f"{path} is not text in UTF-8. In a spreadsheet, save it as 'CSV UTF-8'."
        ) from None
    except OSError as error:
        raise InvalidValueError(f"Cannot read {path}: {error.strerror}.") from None
    except csv.Error as error:
        raise InvalidValueError(f"{path} is not a CSV file: {error}.") from None


class _Reader:
    """One reading of a file. Rows are numbered as a spreadsheet shows them, from the header's 1."""

    def __init__(self, path: Path, file: TextIO) -> None:
        self._path = path
        # No name has any of these marks, and no number but the comma.
        heading = next((line for line in file if _has_content(line)), "")
        self._delimiter = next((mark for mark in ";\t," if mark in heading), "\t")
        file.seek(0)
        self._rows = self._filled(file)
        self._header = [cell.strip() for cell in next(self._rows, (0, []))[1]]
        self._named = [at for at, name in enumerate(self._header) if name]
        # The first cell that has a point, a comma that may group thousands, or any other comma.
        self._marks: dict[str, str] = {}

    def _filled(self, file: TextIO) -> Iterator[tuple[int, list[str]]]:
        for number, row in enumerate(csv.reader(file, delimiter=self._delimiter), start=1):
            if "".join(row).strip() and not row[0].startswith("sep="):
                yield number, row

    def columns(self) -> dict[str, np.ndarray]:
        names, numbers = self._names(), array.array("d")
        unnamed = [at for at, name in enumerate(self._header) if at and not name]
        for number, row in self._rows:
            row += [""] * (len(self._header) - len(row))
            for at in (*unnamed, *range(len(self._header), len(row))):
                if row[at].strip():
                    raise InvalidValueError(
                        f"{self._path}, row {number}, column {at + 1}: {row[at]!r:.40} has no name "
                        "above it. If it is a part of a number, write decimals with a point."
                    )
            numbers.extend(self._number(row[at], number, at) for at in self._named)
        if not numbers:
            raise InvalidValueError(f"{self._path} has names, but no row of values under them.")
        self._check_marks()
        return dict(zip(names, np.frombuffer(numbers).reshape(-1, len(names)).T, strict=True))

    def _names(self) -> Sequence[str]:
        names = [self._header[at] for at in self._named]
        if not names or any(re.match(r"[-+−.,]?\d", name) for name in names):
            raise InvalidValueError(
                f"The first row of {self._path} must name the parameter or state of each column."
            )
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InvalidValueError(f"{self._path} has two columns named {repeated[0]!r}.")
        return names

    def _number(self, text: str, row: int, column: int) -> float:
        if "," in text:
            is_doubtful = self._delimiter != ";" and _GROUPED.fullmatch(text.strip())
            self._note("doubtful" if is_doubtful else "comma", text, row, column)
        elif "." in text:
            self._note("point", text, row, column)
        try:
            if math.isfinite(value := float(text.replace(",", ".").replace("−", "-"))):
                return value
        except ValueError:
            pass
        if not text.strip():
            raise InvalidValueError(f"{self._place(row, column)} is empty. Give it a number.")
        raise InvalidValueError(
            f"{self._place(row, column)}: {text!r:.40} is not a finite number. Write plain "
            "numbers, with no unit, percent sign or separator of thousands."
        )

    def _note(self, mark: str, text: str, row: int, column: int) -> None:
        if mark not in self._marks:
            self._marks[mark] = f"{self._place(row, column)}: {text!r:.40}"

    def _place(self, row: int, column: int) -> str:
        return f"{self._path}, row {row}, column {self._header[column]!r:.40}"

    def _check_marks(self) -> None:
        """Refuse a comma that was read as a decimal mark, unless the whole file shows it is one."""
        point, comma, doubtful = map(self._marks.get, ("point", "comma", "doubtful"))
        if point and (comma or doubtful):
            raise InvalidValueError(
                f"{comma or doubtful} has a comma, but {point} has a point. Use one decimal mark, "
                "and no separator of thousands."
            )
        if doubtful and not comma:
            raise InvalidValueError(
                f"{doubtful} has two readings. Write decimals with a point, and thousands with no "
                "separator."
            )


def _has_content(line: str) -> bool:
    """Whether the line is more than empty cells, or Excel's own note of the delimiter."""
    return bool(line.strip(' ",;\t\r\n')) and not line.lstrip('"').startswith("sep=")

"""Results as tables. docs/tables.md describes them.

Every table in jaxbif is a `columns.Table`. `spreadsheet` writes one as CSV and `matlab` as a
MAT-file. `cli.tables` prints one, and `reporting.table_formats` sets one for a page or for LaTeX.
"""

from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from jaxbif.storage.drafts import replacing
from jaxbif.storage.tables.columns import Table
from jaxbif.storage.tables.matlab import write_mat
from jaxbif.storage.tables.spreadsheet import write_csv

WRITERS: dict[str, Callable[[Table, BinaryIO], None]] = {".csv": write_csv, ".mat": write_mat}


def save_table(table: Table, path: Path) -> None:
    """Write a table in the format that the suffix names. The file appears whole or not at all."""
    with replacing(path) as draft, draft.open("wb") as file:
        WRITERS[path.suffix.lower()](table, file)

"""One page that holds a whole study of a map. docs/report.md describes it.

`request` checks the arguments, `study` computes the sections from `tables` and `figures`, `page`
and `layout` arrange them, and `outputs` writes the files.
"""

from jaxbif.reporting.page import Report, report

__all__ = ["Report", "report"]

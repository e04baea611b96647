"""The explorer: an atlas to pan, zoom and click in a browser. docs/explorer.md describes it.

The modules here compute what is shown and know nothing of the browser. `page` shows it with Bokeh,
which `server` serves.
"""

from jaxbif.explorer.launch import Explorer, explore

__all__ = ["Explorer", "explore"]

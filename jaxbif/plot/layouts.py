"""Where the panels of an atlas stand in a figure, with their titles, legends and colour bars."""

import contextvars
import math
import textwrap
from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.lines import Line2D

from jaxbif.errors import InvalidValueError
from jaxbif.plot import keys, sizes, style
from jaxbif.plot.overlay import overlay_curves
from jaxbif.plot.panels import paint_panel
from jaxbif.plot.plans import Panel, Plan

# A grid of panels should fit a screen.
_COLUMNS_PER_ROW = 1.4
# The inches of a panel with its labels on a screen: over two axes, over one, and as a slice.
_PLANE, _LINE, _SLICE = (5.6, 4.2), (8.5, 2.0), (3.0, 2.7)
# In print, the least inches across a panel and across a slice, and the height of a line's panel.
_PRINTED_PLANE, _PRINTED_SLICE, _PRINTED_LINE = 3.1, 1.55, 1.6
# The height of a printed panel as a share of its width.
_PRINTED_SHAPE = 0.8
# The height of a row that only holds a heading or a legend, against that of a row of panels.
_NO_HEIGHT = 1e-3
# The width of a letter, and the room beside the axes, in units of the font size.
_LETTER, _BESIDE_AXES = 0.54, 5


def draw_on(plan: Plan, axes: np.ndarray) -> np.ndarray:
    """Draw on the caller's axes. The last slice of each variable gets its legend."""
    count = len(plan.views)
    if len(axes) != count * len(plan.panels):
        raise InvalidValueError(
            f"That takes {count * len(plan.panels)} axes, not {len(axes)}. "
            "Draw one with `jb.plot.panel`."
        )
    for panel, row in zip(plan.panels, axes.reshape(-1, count), strict=True):
        curves: dict[str, Line2D] = {}
        for index, ax in enumerate(row):
            title = _paint(ax, plan, panel, index, curves)
            _set_title(ax, ", ".join(filter(None, [title, plan.caption(index)])))
        _explain(row[-1], panel)
        keys.add_key(row[-1], _in_order(curves))
    return axes


def draw_grid(
    plan: Plan, figure: Figure | None, index: int = 0, curves: dict[str, Line2D] | None = None
) -> np.ndarray:
    """Draw the panels of one view in a new figure, or in the empty one that is given.

    `curves` has any entries that the legend of the curves is to begin with.
    """
    count, width, is_flat = len(plan.panels), sizes.printed_width(), len(plan.views[0].axes) == 1
    if width is None:
        columns = 1 if is_flat else style.columns_for(count, 4 + (count > 9), _COLUMNS_PER_ROW)
        width, height = _LINE if is_flat else (_PLANE[0] * columns, _PLANE[1])
    else:
        columns = 1 if is_flat else int(np.clip(width // _PRINTED_PLANE, 1, count))
        height = _PRINTED_LINE if is_flat else _PRINTED_SHAPE * width / columns
    rows = math.ceil(count / columns)
    figure = _new_figure(plan, (width, rows * height), figure, plan.caption(index))
    # Each panel spans two cells of the grid, so that a shorter last row can stand in the middle.
    holes = rows * columns - count
    span = 2 if holes else 1
    grid, axes = figure.add_gridspec(rows, span * columns), []
    curves = dict(curves or {})
    for number, panel in enumerate(plan.panels):
        row, column = divmod(number, columns)
        left = span * column + (holes if row == rows - 1 else 0)
        axes.append(ax := figure.add_subplot(grid[row, left : left + span]))
        _set_title(ax, _paint(ax, plan, panel, index, curves))
    for ax, panel in zip(axes, plan.panels, strict=True):
        _explain(ax, panel)
    keys.add_key_to_figure(figure, _in_order(curves))
    return np.array(axes, object)


def draw_slices(plan: Plan, figure: Figure | None) -> np.ndarray:
    """Draw a block of slices for each variable, between its heading and its legend."""
    count, width, is_flat = len(plan.views), sizes.printed_width(), len(plan.views[0].axes) == 1
    most = 1 if is_flat else 4 if width is None else max(int(width // _PRINTED_SLICE), 1)
    columns = count if count <= most else style.columns_for(count, most, 2 * _COLUMNS_PER_ROW)
    if width is None:
        width, height = _LINE if is_flat else (_SLICE[0] * columns + 1, _SLICE[1])
    else:
        height = _PRINTED_LINE if is_flat else _PRINTED_SHAPE * width / columns
    rows = math.ceil(count / columns)
    # A block also has its heading, and the numbers and label of the lowest axis.
    margins = 5 * matplotlib.rcParams["font.size"] / sizes.POINTS_PER_INCH
    figure = _new_figure(plan, (width, len(plan.panels) * (rows * height + margins)), figure)
    ratios = [_NO_HEIGHT, *[1] * rows, _NO_HEIGHT] * len(plan.panels)
    grid, axes = figure.add_gridspec(len(ratios), columns, height_ratios=ratios, hspace=0), []
    curves: dict[str, Line2D] = {}
    for top, panel in zip(range(0, len(ratios), rows + 2), plan.panels, strict=True):
        block = [
            figure.add_subplot(grid[top + 1 + k // columns, k % columns]) for k in range(count)
        ]
        for index, ax in enumerate(block):
            title = _paint(ax, plan, panel, index, curves)
            ax.set_title(plan.caption(index), fontsize="medium")
        _label_outer(block, columns)
        _strip(figure, grid[top, :]).set_title(title, fontsize="medium", weight="bold", pad=0)
        if panel.look.add_bar:
            panel.look.add_bar(block)
        keys.add_key_to_strip(
            _strip(figure, grid[top + rows + 1, :]), keys.swatches(panel.look.key)
        )
        axes += block
    keys.add_key_to_figure(figure, _in_order(curves))
    return np.array(axes, object)


def animate(plan: Plan, figure: Figure | None) -> FuncAnimation:
    """Return an animation that draws the grid of each view in turn."""
    # Every frame lists the curves of all, so that nothing in it moves but the cells.
    curves: dict[str, Line2D] = {}
    for view, found in zip(plan.views, plan.curves, strict=True):
        for panel in plan.panels if found else ():
            curves |= overlay_curves(Figure().add_subplot(), view, found, panel.inner)
    # The first frame is drawn now, so that bad input is refused here and not when it is saved.
    drawn = draw_grid(plan, figure, 0, curves)[0].figure
    # The others may be drawn after a `with printed()` block has ended.
    context, settings = contextvars.copy_context(), matplotlib.rcParams.copy()

    def draw_frame(index: int) -> list[Axes]:
        with matplotlib.rc_context(settings):
            drawn.clear()
            return list(context.run(draw_grid, plan, drawn, index, curves))

    return FuncAnimation(drawn, draw_frame, len(plan.views), list, cache_frame_data=False)


def _new_figure(
    plan: Plan, size: tuple[float, float], figure: Figure | None, caption: str = ""
) -> Figure:
    """Return a figure that is headed by the model's name, except in print, and by the caption."""
    model = "" if sizes.printed_width() else plan.views[0].atlas.attrs.get("model", "")
    heading = ", ".join(filter(None, [style.as_text(model), caption]))
    figure = sizes.new_figure((size[0], size[1] + 0.3 * bool(heading)), figure)
    if heading:
        figure.suptitle(heading)
    return figure


def _paint(ax: Axes, plan: Plan, panel: Panel, index: int, curves: dict[str, Line2D]) -> str:
    """Draw a panel of the view with this index, add to the curves' legend, and return the title."""
    title = paint_panel(ax, plan.views[index], *panel)
    curves |= overlay_curves(ax, plan.views[index], plan.curves[index], panel.inner)
    return title


def _explain(ax: Axes, panel: Panel) -> None:
    """Give one panel the colour bar or the legend that its painter has left."""
    if panel.look.add_bar:
        panel.look.add_bar([ax])
    keys.add_key(ax, keys.swatches(panel.look.key))


def _set_title(ax: Axes, title: str) -> None:
    """Set the title, in several lines if it is wider than its panel."""
    width = sizes.cell_size(ax)[0] * sizes.POINTS_PER_INCH / matplotlib.rcParams["font.size"]
    letters = max(int((width - _BESIDE_AXES) / _LETTER), 1)
    if len(title) > letters:
        title = textwrap.fill(title, letters, break_long_words=False, break_on_hyphens=False)
    ax.set_title(title, fontsize="medium")


def _in_order(key: dict[str, Line2D]) -> dict[str, Line2D]:
    """Put the merged legends of curves in order: the kinds, which have rims, the styles, points."""
    rank = {k: (x.get_linestyle() == "None", not x.get_path_effects()) for k, x in key.items()}
    return {label: key[label] for label in sorted(key, key=rank.__getitem__)}


def _label_outer(block: Sequence[Axes], columns: int) -> None:
    """Keep the numbers and labels of the axes only on the left of a block and at its foot."""
    for index, ax in enumerate(block):
        if index % columns:
            ax.set_ylabel("")
            ax.tick_params(which="both", labelleft=False)
            ax.yaxis.offsetText.set_visible(False)
        if index + columns < len(block):
            ax.set_xlabel("")
            ax.tick_params(which="both", labelbottom=False)
            ax.xaxis.offsetText.set_visible(False)


def _strip(figure: Figure, place: SubplotSpec) -> Axes:
    ax = figure.add_subplot(place)
    ax.set_axis_off()
    return ax

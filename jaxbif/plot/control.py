"""The triangle of stable gains."""

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxbif.control.gains import StableGains
from jaxbif.plot import style
from jaxbif.plot.bifurcations import KIND_COLOURS, RIM, add_legend, expect

_EDGES = {
    "neimark_sacker": "product of multipliers 1",
    "flip": "a multiplier −1",
    "fold": "a multiplier +1",
}


def stable_gains(result: StableGains, *, ax: Axes | None = None) -> Axes:
    """The triangle of stable gains, what happens on each edge, and the model's own gains.

    Args:
        result: From `jb.control.stable_gains`.
        ax: Axes to draw on, such as a scan of the gains, whose orientation and limits are kept.
    """
    expect(result, StableGains, "jb.control.stable_gains")
    ax, key = style.new_axes(ax, (7.4, 4.4)), {}
    labels = [style.as_symbol(name, result.names) for name in result.names]
    order = [1, 0] if style.is_transposed(ax, *result.names) else [0, 1]
    if ax.has_data():
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    else:
        ax.fill(*result.corners.T[order], color=style.SKY, alpha=0.35, linewidth=0)
        key["stable gains"] = Line2D([], [], color=style.SKY, alpha=0.35, linewidth=8)
    for kind, ends in result.edges.items():
        [key[_EDGES[kind]]] = ax.plot(
            *ends.T[order], color=KIND_COLOURS[kind], linewidth=2, path_effects=RIM
        )
    own = [result.gains[result.names[index]] for index in order]
    [key["the model's gains"]] = ax.plot(*own, "o", color="white", markeredgecolor=style.BLACK)
    ax.set(xlabel=labels[order[0]], ylabel=labels[order[1]])
    add_legend(ax, key)
    return ax

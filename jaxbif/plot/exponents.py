"""The running Lyapunov exponents of one orbit."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxbif.errors import InvalidTypeError
from jaxbif.plot import style
from jaxbif.plot.keys import add_key

_COLOURS = (style.BLUE, style.VERMILION, style.GREEN, style.PINK, style.ORANGE)


def convergence(running: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw each exponent against the number of steps, in a band of two standard errors.

    Args:
        running: The result of `jb.convergence`. The legend has the last values of the first five.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    >>> ax = jb.plot.convergence(jb.convergence(jb.models.henon, steps=200))
    >>> ax.get_xlabel(), len(ax.get_legend().get_texts())
    ('steps', 2)
    """
    if not isinstance(running, xr.Dataset) or "step" not in running.dims:
        raise InvalidTypeError(f"Expected the result of `jb.convergence`, not {running!r:.60}.")
    ax, steps = style.new_axes(ax, (7.4, 4.2)), running["step"].values
    for mode in running["mode"].values:
        values, errors = (
            running[name].sel(mode=mode).values
            for name in ("lyapunov_spectrum", "lyapunov_spectrum_error")
        )
        is_named = mode < len(_COLOURS)
        colour = _COLOURS[mode] if is_named else "#A0A0A0"
        label = (
            rf"$\lambda_{{{mode + 1}}}$ = {_spelled(values[-1], errors[-1])}" if is_named else None
        )
        values = np.where(np.isfinite(values), values, np.nan)
        band = 2 * np.where(np.isfinite(errors), errors, np.nan)
        ax.plot(steps, values, color=colour, linewidth=1.4, label=label)
        ax.fill_between(steps, values - band, values + band, color=colour, alpha=0.2, linewidth=0)
    ax.axhline(0, color=style.BLACK, linewidth=0.6)
    ax.set(xscale="log", xlabel="steps", ylabel="Lyapunov exponent\n(band: 2 standard errors)")
    ax.margins(x=0)
    handles, labels = ax.get_legend_handles_labels()
    add_key(ax, dict(zip(labels, handles, strict=True)))
    return ax


def _spelled(value: float, error: float) -> str:
    """Write a value to the digits that its error allows, and at most eight."""
    if not np.isfinite(value):
        return "none" if np.isnan(value) else "−∞"
    if not 0 < error < np.inf:
        return f"{value:.6g}".replace("-", "−")
    digits = int(np.clip(1 - np.floor(np.log10(error)), 0, 8))
    return f"{value:.{digits}f} ± {error:.{digits}f}".replace("-", "−")

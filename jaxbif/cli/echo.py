"""Show, on standard error, how the axes and ranges of a command were understood."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    import numpy as np

# A longer axis is described by its ends.
_LISTED_VALUES = 6
# Rounding may leave (stop - start)/step just short of a whole number.
_SLACK = 1e-9


def echo_axes(axes: Mapping[str, "np.ndarray | dict[str, np.ndarray]"]) -> None:
    for name, values in axes.items():
        click.echo(f"Axis {name}: {_describe(values)}", err=True)


def as_assignments(values: Mapping[str, Any], digits: int) -> list[str]:
    """Return each value as NAME=VALUE. An array is described by its shape."""
    import numpy as np

    return [
        f"{name} of shape {np.shape(x)}" if np.ndim(x) else f"{name}={x:.{digits}g}"
        for name, x in values.items()
    ]


def echo_ranges(ranges: Mapping[str, Sequence[float]]) -> None:
    for name, ends in ranges.items():
        click.echo(f"Range {name}: {' to '.join(f'{end:.10g}' for end in ends)}", err=True)


def _describe(values: "np.ndarray | dict[str, np.ndarray]") -> str:
    import numpy as np

    if isinstance(values, dict):
        spans = (f"{name} from {x.min():.10g} to {x.max():.10g}" for name, x in values.items())
        rows = len(next(iter(values.values())))
        return f"{rows:,} row{'s' * (rows > 1)}, with {', '.join(spans)}"
    count = len(values)
    if count <= _LISTED_VALUES:
        listed = ", ".join(f"{value:.10g}" for value in values)
        return f"{count} value{'s' * (count > 1)}: {listed}"
    steps = np.diff(values)
    is_even = np.allclose(steps, steps[0], rtol=1e-6, atol=0)
    spacing = f"{abs(steps[0]):.4g} apart" if is_even else "unevenly spaced"
    return f"{count:,} values from {values[0]:.10g} to {values[-1]:.10g}, {spacing}"


def matlab_count(start: float, step: float, stop: float) -> int:
    """Return how many values MATLAB's start:step:stop has."""
    steps = (stop - start) / step if step else math.nan
    return math.floor(steps + _SLACK) + 1 if 0 <= steps < math.inf else 0


def matlab_advice(name: str, start: float, step: float, stop: float) -> str:
    count = matlab_count(start, step, stop)
    last = start + (count - 1) * step
    return (
        f"For MATLAB's start:step:stop, from {start:.10g} to {stop:.10g} in steps of {step:.10g}, "
        f"write {name}={start:.10g}:{last:.10g}:{count}."
    )


def doubt_about_axis(name: str, first: float, last: float, count: int, own: float) -> str | None:
    """Say why FIRST:LAST:COUNT may have been meant as start:step:stop, if it may.

    `own` is the value that the model has for the name.
    """
    in_matlab = matlab_count(first, last, count)
    if in_matlab < 2:
        return None
    read = f"{name}={first:.10g}:{last:.10g}:{count} is read as FIRST:LAST:COUNT"
    on_axis = min(first, last) <= own <= max(first, last)
    if not on_axis and min(first, count) <= own <= max(first, count):
        reason = f"which leaves out the model's own {name} = {own:.10g}"
    elif count == 1:
        reason = "which is one value"
    elif last < first < count < in_matlab:
        reason = "which runs downwards"
    else:
        return None
    return f"{read}, {reason}. {matlab_advice(name, first, last, count)}"

"""`cascade`: follow an attractor through its period doublings."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from jaxbif.bifurcation.families.arguments import MAX_PERIOD, read_family, read_parameter
from jaxbif.bifurcation.families.equations import Equations
from jaxbif.bifurcation.families.family import Family, Floats, double_precision
from jaxbif.bifurcation.local.describe import describe, identify
from jaxbif.bifurcation.local.normal_forms import Mode
from jaxbif.bifurcation.one_parameter import listed, warn
from jaxbif.bifurcation.paths import continuation
from jaxbif.bifurcation.paths.sweep import sweep
from jaxbif.bifurcation.results import KIND_NAMES, Bifurcation, spell_cycle
from jaxbif.errors import InvalidValueError, whole_number
from jaxbif.models.model import Model


class Cascade(list[Bifurcation]):
    """A list of successive flips. `end` is a sentence that says why there are no more."""

    def __init__(self, flips: Iterable[Bifurcation] = (), end: str = "") -> None:
        super().__init__(flips)
        self.end = end

    @property
    def ratios(self) -> Floats:
        """Each gap between flips over the next. They tend to Feigenbaum's δ = 4.669..."""
        gaps = np.diff([flip.value for flip in self])
        return gaps[:-1] / gaps[1:]

    @property
    def accumulation(self) -> float | None:
        """Where the flips accumulate if the last ratio holds; None unless the gaps shrink."""
        if len(self) < 3 or self.ratios[-1] <= 1:
            return None
        return self[-1].value + (self[-1].value - self[-2].value) / float(self.ratios[-1] - 1)

    def __repr__(self) -> str:
        return "\n".join([*map(str, self), self.end])


class _WhileStable(Equations):
    """A cycle for as long as it attracts. The family's range only sets the length of a step."""

    def __init__(self, family: Family, whole: Family) -> None:
        super().__init__(family)
        self._whole = Equations(whole.with_period(family.period))
        self.limits.append("it loses its stability")

    def margins(self, u: Floats) -> Floats:
        return np.append(self._whole.margins(u), 1 - np.abs(self.family.multipliers(u)[0]))

    def stability(self, node: continuation.Node) -> float:
        return self.margins(node.u)[-1]


def cascade(
    model: Model, parameter: str, bounds: Sequence[float], period: int = 1, *, flips: int = 6
) -> Cascade:
    """The flips of a period-doubling cascade, up to `flips` of them.

    It begins at the flip of an attracting cycle of period `period` that is nearest `bounds[0]`.
    The normal form there predicts the doubled cycle, which is followed until it flips in turn.

    >>> found = jb.cascade(jb.models.logistic, "r", (2, 4), flips=4)
    >>> [round(flip.value, 7) for flip in found]
    [3.0, 3.4494897, 3.5440904, 3.5644073]
    """
    with double_precision():
        family = read_family(model, {read_parameter(model, parameter): bounds}, period)
        flips = whole_number("flips", flips, 1, 13)
        if family.steps * 2 ** (flips - 1) > MAX_PERIOD:
            raise InvalidValueError(
                f"{flips} flips from period {period} would pass the longest period, {MAX_PERIOD}. "
                "Ask for fewer."
            )
        swept = sweep(family)
        found = [pair for pair in listed(swept) if pair[0].kind == "flip" and pair[0].attracting]
        result = Cascade(end=f"No attracting {spell_cycle(family.steps)} flips in the range.")
        if found:
            origin = float(next(iter(bounds)))
            first = min(found, key=lambda pair: abs(pair[0].value - origin))
            result = _double(family, *first, flips, swept.warnings)
    warn(swept.warnings)
    return result


def _double(whole: Family, flip: Bifurcation, u: Floats, most: int, notes: list[str]) -> Cascade:
    found = [flip]
    while len(found) < most:
        if flip.criticality != "supercritical":
            return Cascade(found, f"The last flip is {flip.criticality}, so the cascade ends.")
        family = whole.with_period(2 * flip.period // whole.forcing_period)
        # The doubled cycle's multiplier falls from 1 to −1 over about half this distance.
        reach = min(1 / abs(flip.transversality), float(whole.high[0] - whole.low[0]))
        family.low, family.high = u[-1:] - reach, u[-1:] + reach
        equations, cycle = _WhileStable(family, whole), spell_cycle(family.steps)
        start = _doubled_cycle(equations, flip, u, reach)
        if start is None:
            notes.append(f"No stable {cycle} was found in the domain beside {whole.where(u)}.")
            return Cascade(found, notes[-1])
        nodes, end = continuation.walk(equations, start)
        last = nodes[-1]
        if equations.margins(last.u)[-1] < 0:
            last = continuation.locate(equations, nodes[-2], last, equations.stability)
        margins = equations.margins(last.u)
        if margins[-1] > 1e-3 or margins[:-1].min() < -continuation.SLACK:
            limit = equations.limits[int(margins.argmin())] if margins.min() < 0 else end.reason
            note = f"The {cycle} does not flip: near {family.where(last.u)} {limit}."
            notes += [note] if end.early else []
            return Cascade(found, note)
        critical = identify(family, last.u, family.multipliers(last.u)[0])
        if critical is None or critical[0] != "flip":
            what = f"{KIND_NAMES[critical[0]]} bifurcation" if critical else "border collision"
            return Cascade(found, f"The {cycle} has a {what} at {family.where(last.u)}.")
        u = critical[1]
        flip = describe(family, u, "flip", last.tangent)
        found.append(flip)
    return Cascade(found, f"That is all {most} that were asked for.")


def _doubled_cycle(
    equations: Equations, flip: Bifurcation, u: Floats, reach: float
) -> continuation.Node | None:
    """A stable point of the cycle that is born at `flip`, heading away from it."""
    family = equations.family
    mode = Mode(family.with_period(family.period // 2), u, "flip")
    direction = np.append(mode.q * mode.weights[:-1], 0)
    motion = np.append(np.linalg.solve(mode.jacobian[:, :-1], -mode.jacobian[:, -1]), 1)
    motion *= mode.weights / mode.weights[-1]
    for fraction in 0.02 * 0.2 ** np.arange(8):
        shift = math.copysign(fraction * reach, flip.transversality)
        amplitude = math.sqrt(shift * flip.transversality / flip.coefficient)
        guess = u + shift * motion + amplitude * direction
        node = continuation.settle(equations, guess, amplitude * direction + 2 * shift * motion)
        if node is None or equations.is_shorter(node.u):
            continue
        margins = equations.margins(node.u)
        if margins[-1] > 0 and margins[2:].min() >= -continuation.SLACK:
            return node
    return None

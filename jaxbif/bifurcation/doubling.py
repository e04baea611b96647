"""`cascade`: follow an attractor through its period doublings."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from jaxbif.bifurcation import continuation
from jaxbif.bifurcation.families.arguments import MAX_PERIOD, read_family, read_parameter
from jaxbif.bifurcation.families.equations import CycleEquations
from jaxbif.bifurcation.families.family import Family, double_precision
from jaxbif.bifurcation.local.describe import describe_bifurcation, identify_bifurcation
from jaxbif.bifurcation.local.normal_forms import CriticalMode
from jaxbif.bifurcation.one_parameter import list_bifurcations, warn_caller
from jaxbif.bifurcation.paths.sweep import sweep
from jaxbif.bifurcation.results import KIND_NAMES, Bifurcation, spell_cycle
from jaxbif.concrete import INSTEAD_OF_SEARCH, needs_concrete_values
from jaxbif.errors import InvalidValueError, whole_number
from jaxbif.models.model import Model

# The last of this many flips of a fixed point's cascade has the longest period that is analysed.
_MOST_FLIPS = 13
# The doubled cycle is sought at these shares of the way to its own flip, ever nearer to its birth.
_FRACTIONS_PAST_FLIP = 0.02 * 0.2 ** np.arange(8)
# A cycle whose multipliers are this far inside the unit circle has not lost its stability.
_STILL_STABLE = 1e-3


class Cascade(list[Bifurcation]):
    """A list of successive flips, each a `Bifurcation`.

    Attributes:
        end: A sentence that says why there are no more flips.
    """

    def __init__(self, flips: Iterable[Bifurcation] = (), end: str = "") -> None:
        super().__init__(flips)
        self.end = end

    @property
    def ratios(self) -> np.ndarray:
        """The ratios of successive gaps between flips, which tend to Feigenbaum's δ = 4.669...

        Returns:
            Each gap divided by the next, so two values fewer than there are flips.

        >>> jb.cascade(jb.models.logistic, "r", (2, 4), flips=4).ratios.round(3).tolist()
        [4.751, 4.656]
        """
        gaps = np.diff([flip.value for flip in self])
        return gaps[:-1] / gaps[1:]

    @property
    def accumulation(self) -> float | None:
        """The parameter value at which the flips accumulate, if the last ratio holds from there on.

        Returns:
            The value, or None if there are fewer than three flips or the gaps do not shrink.

        >>> round(jb.cascade(jb.models.logistic, "r", (2, 4), flips=4).accumulation, 3)
        3.57
        """
        if len(self) < 3 or self.ratios[-1] <= 1:
            return None
        return self[-1].value + (self[-1].value - self[-2].value) / float(self.ratios[-1] - 1)

    def __repr__(self) -> str:
        return "\n".join([*map(str, self), self.end])


class _StableCycleEquations(CycleEquations):
    """The equations of a cycle, whose paths end where it loses its stability.

    The other limits are those of the family `whole`. The range of `family` sets only the length of
    a step.
    """

    def __init__(self, family: Family, whole: Family) -> None:
        super().__init__(family)
        self._whole = CycleEquations(whole.with_period(family.period))
        self.limit_reasons.append("it loses its stability")

    def margins(self, u: np.ndarray) -> np.ndarray:
        return np.append(self._whole.margins(u), 1 - np.abs(self.family.multipliers(u)[0]))

    def stability_margin(self, node: continuation.PathNode) -> float:
        """Return 1 minus the largest modulus of a multiplier."""
        return self.margins(node.u)[-1]


@needs_concrete_values(INSTEAD_OF_SEARCH)
def cascade(
    model: Model, parameter: str, bounds: Sequence[float], period: int = 1, *, flips: int = 6
) -> Cascade:
    """Locate the successive flips of a period-doubling cascade.

    It begins at the flip of an attracting cycle that is nearest `bounds[0]`. The normal form there
    predicts the doubled cycle, which is followed until it flips in turn.

    Args:
        model: The map. Its other parameters keep their values.
        parameter: The name of the parameter to vary.
        bounds: Its range, beginning with the end from which the cascade is sought.
        period: The period of the cycle that flips first.
        flips: The largest number of flips to locate, up to 13.

    Returns:
        A list with a `Bifurcation` for each flip. It also has `ratios`, `accumulation`, and `end`,
        a sentence that says why there are no more.

    >>> found = jb.cascade(jb.models.logistic, "r", (2, 4), flips=4)
    >>> [round(flip.value, 7) for flip in found]
    [3.0, 3.4494897, 3.5440904, 3.5644073]
    """
    with double_precision():
        family = read_family(model, {read_parameter(model, parameter): bounds}, period)
        flips = whole_number("flips", flips, 1, _MOST_FLIPS)
        if family.steps * 2 ** (flips - 1) > MAX_PERIOD:
            raise InvalidValueError(
                f"{flips} flips from period {period} would pass the longest period, {MAX_PERIOD}. "
                "Ask for fewer."
            )
        swept = sweep(family)
        found = [
            pair
            for pair in list_bifurcations(swept)
            if pair[0].kind == "flip" and pair[0].attracting
        ]
        result = Cascade(end=f"No attracting {spell_cycle(family.steps)} flips in the range.")
        if found:
            origin = float(next(iter(bounds)))
            first = min(found, key=lambda pair: abs(pair[0].value - origin))
            result = _follow_doublings(family, *first, flips, swept.warnings)
    warn_caller(swept.warnings)
    return result


def _follow_doublings(
    whole: Family, flip: Bifurcation, u: np.ndarray, most: int, notes: list[str]
) -> Cascade:
    """Return up to `most` flips, from the first at `u` on. Any warning is added to `notes`."""
    found = [flip]
    while len(found) < most:
        if flip.criticality != "supercritical":
            return Cascade(found, f"The last flip is {flip.criticality}, so the cascade ends.")
        # The doubled cycle's multiplier falls from 1 to −1 over about half this distance.
        half_width = min(1 / abs(flip.transversality), float(whole.high[0] - whole.low[0]))
        doubled = whole.with_period(2 * flip.period // whole.forcing_period)
        family = doubled.with_ranges(u[-1:] - half_width, u[-1:] + half_width)
        equations, cycle = _StableCycleEquations(family, whole), spell_cycle(family.steps)
        start = _doubled_cycle(equations, flip, u, half_width)
        if start is None:
            notes.append(
                f"No stable {cycle} was found in the domain beside {whole.spell_point(u)}."
            )
            return Cascade(found, notes[-1])
        nodes, end = continuation.follow_one_way(equations, start)
        last = nodes[-1]
        if equations.margins(last.u)[-1] < 0:
            last = continuation.locate_zero(equations, nodes[-2], last, equations.stability_margin)
        margins = equations.margins(last.u)
        if margins[-1] > _STILL_STABLE or margins[:-1].min() < -continuation.LIMIT_TOLERANCE:
            limit = (
                equations.limit_reasons[int(margins.argmin())] if margins.min() < 0 else end.reason
            )
            note = f"The {cycle} does not flip: near {family.spell_point(last.u)} {limit}."
            notes += [note] if end.early else []
            return Cascade(found, note)
        critical = identify_bifurcation(family, last.u, family.multipliers(last.u)[0])
        if critical is None or critical[0] != "flip":
            what = f"{KIND_NAMES[critical[0]]} bifurcation" if critical else "border collision"
            return Cascade(found, f"The {cycle} has a {what} at {family.spell_point(last.u)}.")
        u = critical[1]
        flip = describe_bifurcation(family, u, "flip", last.tangent)
        found.append(flip)
    return Cascade(found, f"That is all {most} that were asked for.")


def _doubled_cycle(
    equations: CycleEquations, flip: Bifurcation, u: np.ndarray, half_width: float
) -> continuation.PathNode | None:
    """Return a node on the stable cycle that is born at `flip`, heading away from the flip."""
    family = equations.family
    mode = CriticalMode(family.with_period(family.period // 2), u, "flip")
    direction = np.append(mode.q * mode.weights[:-1], 0)
    motion = np.append(np.linalg.solve(mode.jacobian[:, :-1], -mode.jacobian[:, -1]), 1)
    motion *= mode.weights / mode.weights[-1]
    for fraction in _FRACTIONS_PAST_FLIP:
        shift = math.copysign(fraction * half_width, flip.transversality)
        amplitude = math.sqrt(shift * flip.transversality / flip.coefficient)
        guess = u + shift * motion + amplitude * direction
        node = continuation.corrected(equations, guess, amplitude * direction + 2 * shift * motion)
        if node is None or equations.has_lower_period(node.u):
            continue
        margins = equations.margins(node.u)
        if margins[-1] > 0 and margins[2:].min() >= -continuation.LIMIT_TOLERANCE:
            return node
    return None

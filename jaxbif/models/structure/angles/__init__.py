"""Decide which of the states that a rule wraps are angles.

`x % 1` alone does not make x an angle: β·x mod 1 takes the two ends of [0, 1) to different places.
So the rule is evaluated at pairs of points that would be the same point of the circle, and their
images must agree. The module `wraps` finds the candidates, and `turns` extends what the probes show
to all turns.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxbif.errors import warn
from jaxbif.models.definition import Definition, Interval
from jaxbif.models.evaluation import evaluate
from jaxbif.models.python import is_concrete_scalar
from jaxbif.models.rule import with_constant_params
from jaxbif.models.structure.angles.turns import treats_turns_alike
from jaxbif.models.structure.angles.wraps import Wrap, find_wraps

_PROBES = 32
# Two images agree within this relative difference, which is far above the rule's rounding error.
_AGREEMENT = 1e-7
# The ends of a range are approached to this fraction of it. That moves an image by far less than
# the agreement allows.
_NEAR_END = 1e-12
# A probe is compared with the point that lies one of these numbers of whole turns away.
_TURNS = (-2, -1, 1, 2, 3)


def with_detected_angles(
    definition: Definition, params: Sequence[ArrayLike], start: Sequence[ArrayLike]
) -> Definition:
    """Return the definition with the angles that the map has for all parameters and starts."""
    with jax.enable_x64(True):
        wraps = _undeclared_wraps(definition, {})
        wraps = {index: wrap for index, wrap in wraps.items() if wrap.for_all_turns}
        if not wraps:
            return definition
        random = np.random.default_rng(0)
        pairs = zip(params, definition.rule.param_kinds, strict=True)
        values = [_values_near(each, random, kind.shape) for each, kind in pairs]
        angles = _AngleProbes(definition, start, values, None).angles(wraps)
    return dataclasses.replace(_with_angles(definition, angles), found_angles=tuple(angles))


def with_angles_over(
    definition: Definition,
    params: Sequence[float],
    start: Sequence[float],
    ranges: Mapping[str, Interval],
) -> Definition:
    """Return the definition with the angles that it has while only `ranges` vary.

    A modulus may be a parameter, and a·x mod 1 is a circle map if a is a whole number. The result
    holds for these values alone, so it serves one scan or analysis and is not kept in a `Model`.
    The angles that were found when the model was made are tested again at these values.
    """
    whole, definition = definition, _without_found_angles(definition)
    rule, size = definition.rule, definition.size
    names = (*rule.state_names, *rule.param_names)
    pairs = zip(names, (*start, *params), strict=True)
    spans, start = tuple(ranges.get(name, (x, x)) for name, x in pairs), tuple(start)
    with jax.enable_x64(True):
        angles, held = _angles_within(definition, start, spans)
        _warn_of_varying_moduli(definition, start, spans, angles)
        if not angles:
            return definition
        if tuple(angles) == whole.found_angles:
            return whole
        # Only a parameter that a modulus needs becomes a constant. A new value of any other
        # parameter must not cause a new compilation.
        for slot in list(held):
            others = {each: value for each, value in held.items() if each != slot}
            if angles.items() <= _undeclared_wraps(definition, others).items():
                held = others
    fixed = with_constant_params(rule, tuple((slot - size, value) for slot, value in held.items()))
    return dataclasses.replace(_with_angles(definition, angles), rule=fixed)


def why_no_rotation_number(definition: Definition) -> str | None:
    """Return why no orbit of this map can have a rotation number, or None if some can."""
    if any(definition.moduli) or (definition.size == 2 and not definition.forcing.names):
        return None
    with jax.enable_x64(True):
        wraps = _undeclared_wraps(definition, {})
    names = definition.rule.state_names
    kind = "forced" if definition.forcing.names else "not planar"
    reason = f"{definition.name} has no rotation number: it is {kind}, and has no angle."
    if not wraps:
        return f"{reason} If a state is one, give its modulus, as in angles={{{names[0]!r}: 1}}."
    index, wrap = next(iter(wraps.items()))
    return (
        f"{reason} {names[index]} is wrapped, but the rule does not map the circle of length "
        f"{wrap.modulus:g} to itself continuously. To count its turns all the same, declare "
        f"angles={{{names[index]!r}: {wrap.modulus!r}}}."
    )


def _undeclared_wraps(definition: Definition, known: Mapping[int, float]) -> dict[int, Wrap]:
    """Return the wraps of the states that are not yet angles, given some parameters by slot."""
    if all(definition.moduli) or definition.is_lattice:
        return {}
    wraps = find_wraps(definition.rule.program(np.float64), definition.size, known)
    return {index: wrap for index, wrap in wraps.items() if definition.moduli[index] is None}


def _with_angles(definition: Definition, angles: Mapping[int, Wrap]) -> Definition:
    moduli, origins = list(definition.moduli), list(definition.origins)
    for index, wrap in angles.items():
        moduli[index], origins[index] = wrap.modulus, wrap.origin
    return dataclasses.replace(definition, moduli=tuple(moduli), origins=tuple(origins))


def _without_found_angles(definition: Definition) -> Definition:
    moduli, origins = list(definition.moduli), list(definition.origins)
    for index in definition.found_angles:
        moduli[index], origins[index] = None, 0.0
    return dataclasses.replace(
        definition, moduli=tuple(moduli), origins=tuple(origins), found_angles=()
    )


@functools.lru_cache(maxsize=256)
def _angles_within(
    definition: Definition, start: tuple[float, ...], spans: tuple[Interval, ...]
) -> tuple[dict[int, Wrap], dict[int, float]]:
    """Return the angles while each state and parameter stays in its span.

    The second result gives, by slot, the parameters whose span is a single value.
    """
    size = definition.size
    held = {slot: float(a) for slot, (a, b) in enumerate(spans) if a == b and slot >= size}
    wraps = _undeclared_wraps(definition, held)
    if not wraps:
        return {}, held
    random = np.random.default_rng(0)
    values = [random.permutation([*span, *random.uniform(*span, _PROBES - 2)]) for span in spans]
    return _AngleProbes(definition, start, values[size:], spans[:size]).angles(wraps), held


def _warn_of_varying_moduli(
    definition: Definition,
    start: tuple[float, ...],
    spans: Sequence[Interval],
    angles: Mapping[int, Wrap],
) -> None:
    size, names = definition.size, definition.rule.state_names
    are_all_angles = len(angles) == definition.moduli.count(None)
    if are_all_angles or all(low == high for low, high in spans[size:]):
        return

    def angles_at_fraction(share: float) -> dict[int, Wrap]:
        pinned = [(low + share * (high - low),) * 2 for low, high in spans[size:]]
        return _angles_within(definition, start, (*spans[:size], *pinned))[0]

    # The fractions are irrational, so that no parameter is a whole number by chance.
    for index, wrap in angles_at_fraction(2**-0.5).items():
        if index not in angles and angles_at_fraction(np.pi**-1).get(index, wrap) != wrap:
            warn(
                f"The range of the angle {names[index]} varies with the parameters, so it is "
                "treated as a plain number: it has no rotation number, and a cycle at the ends of "
                f"its range can be miscounted. Take {names[index]} over its modulus as the state."
            )
            return


def _values_near(
    value: ArrayLike, random: np.random.Generator, shape: tuple[int, ...] = ()
) -> np.ndarray:
    """Return random values with the sign of `value`, about half of them with its size.

    The others are near 1, so that a tiny parameter does not hide a term of the rule. So are all
    those of an array, which has this `shape`.
    """
    centre = float(np.asarray(value)) if is_concrete_scalar(value) else 1.0
    sizes = random.choice([abs(centre) or 1.0, 1.0], (_PROBES, *shape))
    return np.copysign(sizes, centre) * random.uniform(0.3, 1.7, sizes.shape)


class _AngleProbes:
    """Tests a rule at random points to see which of its wrapped states are angles.

    `params` has the values of each parameter at the probes. `starts` has the span of each start, or
    is None if the starts can be anything.
    """

    def __init__(
        self,
        definition: Definition,
        start: Sequence[ArrayLike],
        params: Sequence[np.ndarray],
        starts: Sequence[Interval] | None,
    ) -> None:
        self.definition, self.starts = definition, starts
        self.params = [*params, *definition.forcing.probes(_PROBES)]
        self.program = definition.rule.program(np.float64)
        self.random = np.random.default_rng(1)
        signs = self.random.choice([1, 1, 1, -1], (definition.size, _PROBES))
        self.free = signs * [_values_near(each, self.random) for each in start]

    def angles(self, wraps: Mapping[int, Wrap]) -> dict[int, Wrap]:
        """Return those of `wraps` that are angles.

        A state may pass only because another was assumed to be an angle, so the test is repeated
        until all that remain pass.
        """
        while wraps:
            kept = self._passing(wraps)
            if len(kept) == len(wraps):
                return kept
            wraps = kept
        return {}

    def _passing(self, wraps: Mapping[int, Wrap]) -> dict[int, Wrap]:
        """Return those of `wraps` that pass as angles if all of them are assumed to be angles."""
        supposed = _with_angles(self.definition, wraps)
        moduli = np.array([each or 0.0 for each in supposed.moduli])[:, None]
        origins = np.array(supposed.origins)[:, None]
        on_circle = origins + moduli * self.random.random(self.free.shape)
        point = np.where(moduli > 0, on_circle, self.free)
        turned = point + moduli * self.random.choice(_TURNS, point.shape)

        def changed(indices: int | list[int], values: np.ndarray) -> np.ndarray:
            result = point.copy()
            result[indices] = np.broadcast_to(values, point.shape)[indices]
            return result

        image, other = self._images([point, changed(list(wraps), turned)])

        def on_all_turns(indices: list[int]) -> bool:
            points = ([*each, *self.params] for each in (point, changed(indices, turned)))
            wrap_all = all(wraps[index].for_all_turns for index in indices)
            return wrap_all and treats_turns_alike(self.program, indices, *points)

        if _agree(image, other, image, moduli) and on_all_turns(list(wraps)):
            return dict(wraps)
        sources = (turned, origins + _NEAR_END * moduli, origins + (1 - _NEAR_END) * moduli)
        images = self._images([changed(index, each) for index in wraps for each in sources])
        kept = {}
        for at, (index, wrap) in enumerate(wraps.items()):
            other, low, high = images[3 * at : 3 * at + 3]
            periodic = _agree(image, other, image, moduli)
            # The rule may be given on one turn only. Then it must never meet a value outside it.
            values = np.concatenate([image[index], low[index], high[index]])
            confined = self.starts is not None and _within(wrap, [*values, *self.starts[index]])
            if (periodic and (confined or on_all_turns([index]))) or (
                confined
                and _agree(low, high, image, moduli)
                and self._winds(supposed, index, point)
            ):
                kept[index] = wrap
        return kept

    def _winds(self, supposed: Definition, index: int, point: np.ndarray) -> bool:
        """Return whether the image goes round the circle when the state does.

        The image under r·x(1 − x) mod 1 turns back instead.
        """
        modulus, path = supposed.moduli[index] or 0.0, np.repeat(point[:, :1], _PROBES, axis=1)
        shares = np.linspace(_NEAR_END, 1 - _NEAR_END, _PROBES)
        path[index] = supposed.origins[index] + modulus * shares
        values = evaluate(self.program, *path, *(each[0] for each in self.params))[index]
        steps = np.diff(values) / modulus
        return bool(abs(np.sum(steps - np.round(steps))) > 0.5)

    def _images(self, points: Sequence[np.ndarray]) -> np.ndarray:
        """Return the images of some arrays of points, each with shape (states, probes)."""
        return np.stack(evaluate(self.program, *np.stack(points, axis=1), *self.params), axis=1)


def _agree(first: np.ndarray, second: np.ndarray, typical: np.ndarray, moduli: np.ndarray) -> bool:
    """Return whether two arrays of images agree at every probe, modulo each angle's modulus."""
    with np.errstate(all="ignore"):
        gap = first - second
        gap = np.where(moduli > 0, gap - moduli * np.round(gap / moduli), gap)
        size = np.where(moduli > 0, moduli, np.fmax(np.abs(first), np.abs(typical)))
    finite = np.isfinite(first)
    close = np.where(finite, np.abs(gap) <= _AGREEMENT * size, ~np.isfinite(second))
    return bool(close.all() and finite.any(axis=1).all())


def _within(wrap: Wrap, values: Sequence[float]) -> bool:
    """Return whether all the values lie in the range of the wrap."""
    shares = (np.array(values) - wrap.origin) / wrap.modulus
    return not np.any(np.abs(shares - 0.5) > 0.5 + _NEAR_END)

"""The tests for points of codimension two along a bifurcation curve."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxbif.bifurcation.families.equations import Equations, unit_pair
from jaxbif.bifurcation.families.family import Floats
from jaxbif.bifurcation.local import normal_forms
from jaxbif.bifurcation.local.normal_forms import Coefficient, Mode
from jaxbif.bifurcation.paths import zeros
from jaxbif.bifurcation.paths.continuation import SLACK, Node

# What a zero of each test means. A test on the coefficient comes last.
_TESTS = {
    "fold": ("R1", "fold_flip", "cusp"),
    "transcritical": ("R1", "fold_flip"),
    "pitchfork": ("R1", "fold_flip"),
    "flip": ("fold_flip", "R2", "generalized_flip"),
    "neimark_sacker": ("R1", "R2", "R3", "R4", "chenciner"),
}
ON_COEFFICIENT = ("cusp", "generalized_flip", "chenciner")
_RESONANT_COSINES = np.array([1, -1, -0.5, 0])


class Sample(NamedTuple):
    mode: Mode
    coefficient: Coefficient


class Special(NamedTuple):
    """A point of this kind at `node`, which comes after node number `after` of its curve."""

    kind: str
    node: Node
    after: int


class CurveMonitor:
    """Reads the tests along a curve of one kind, and remembers the normal forms it computed."""

    def __init__(self, equations: Equations, kind: str) -> None:
        self.equations, self.kind = equations, kind
        self._samples: dict[bytes, Sample] = {}

    def sample(self, u: Floats) -> Sample:
        key = u.tobytes()
        if key not in self._samples:
            mode = Mode(self.equations.family, u, self.kind)
            self._samples[key] = Sample(mode, normal_forms.coefficient(mode, thorough=False))
        return self._samples[key]

    def __call__(self, node: Node, neighbour: zeros.Reading | None) -> zeros.Reading:
        mode, found = self.sample(node.u)
        frame = None
        # This factor cancels the coefficient's poles, which could hide a zero in the same step.
        factor = zeros.signed_distance(mode.others, 1)
        if self.kind == "neimark_sacker":
            cosine = unit_pair(mode.multipliers).sum().real / 2
            values = list(cosine - _RESONANT_COSINES)
            factor *= 1 if abs(cosine) < 1 - 1e-8 else np.nan
        else:
            others = _others_on_curve(mode)
            values = [zeros.signed_distance(others, 1), zeros.signed_distance(others, -1)]
        if self.kind == "flip":
            factor *= values[1]
        if self.kind == "fold":
            # The sign of a fold's coefficient is that of q, which must not jump along the curve.
            frame = np.array([mode.left, mode.right])
            if neighbour is not None and neighbour.frame is not None:
                frame *= np.where((frame * neighbour.frame).sum(axis=1) < 0, -1, 1)[:, None]
            factor = (frame[0] @ mode.q) / (mode.q @ mode.q)
            if not np.isfinite(found.value):
                factor = np.nan
        errors = [1e-10] * len(values)
        if _TESTS[self.kind][-1] in ON_COEFFICIENT:
            values.append(found.value * factor)
            errors.append(found.error * abs(factor))
        return zeros.Reading(np.array(values), np.array(errors), frame)

    def special_points(self, nodes: list[Node], readings: list[zeros.Reading]) -> Iterator[Special]:
        for test, after in zeros.brackets(readings):
            kind = _TESTS[self.kind][test]
            node = zeros.zero_in(self.equations, nodes, readings, self, test, after)
            is_outside = self.equations.margins(node.u).min() < -SLACK
            # Where a cycle shrinks onto a shorter one, the point belongs to that one.
            if is_outside or self.equations.is_shorter(node.u, 1e-3):
                continue
            if kind in ON_COEFFICIENT:
                is_real = self._coefficient_vanishes(node.u, nodes[after : after + 2])
            else:
                is_real = abs(self(node, None).values[test]) < 1e-5
            if is_real and not self.equations.family.is_identity(node.u):
                yield Special(kind, Node(self.equations.clipped(node.u), node.tangent), after)

    def _coefficient_vanishes(self, u: Floats, bracket: list[Node]) -> bool:
        mode, found = self.sample(u)
        around = max(abs(self.sample(node.u).coefficient.value) for node in bracket)
        if not abs(found.value) <= max(1e-4 * around, found.error) or mode.obstacle():
            return False
        if self.kind != "fold":
            return True
        # A fold's coefficient also vanishes where its curve touches a transcritical one, and at
        # the tip of a tongue. The parameters do not unfold those as they do a cusp.
        size = len(mode.q)
        push = mode.left @ mode.jacobian[:, size:]
        twist = mode.left @ (mode.right @ mode.hessian[:, :size])
        cubic, *beside = (
            abs(Mode(mode.family, at, "pitchfork").terms().sum())
            for at in (u, bracket[0].u, bracket[1].u)
        )
        return bool(np.abs(push).max() > 1e-7 * np.abs(twist).max() and cubic > 1e-2 * max(beside))


def _others_on_curve(mode: Mode) -> Floats:
    """The other multipliers, given that the critical one is exactly 1 or −1.

    Rounding splits a double multiplier widely but leaves the sum of the two alone.
    """
    others, target = mode.others.copy(), -1 if mode.kind == "flip" else 1
    if len(others):
        nearest = np.argmin(np.abs(others - target))
        if abs(others[nearest] - target) < 1e-3:
            others[nearest] = others[nearest].real + mode.multiplier - target
    return others

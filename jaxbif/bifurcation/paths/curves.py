"""One bifurcation curve: the seed that it starts from, and the dataset that it becomes."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxbif.bifurcation.families.equations import Equations, equations_for
from jaxbif.bifurcation.families.family import Family, Floats
from jaxbif.bifurcation.families.pieces import Piece
from jaxbif.bifurcation.local import borders, normal_forms
from jaxbif.bifurcation.local.describe import identify
from jaxbif.bifurcation.local.normal_forms import Mode
from jaxbif.bifurcation.paths import continuation, datasets
from jaxbif.bifurcation.paths.continuation import SLACK, Node, Path
from jaxbif.bifurcation.paths.special_points import ON_COEFFICIENT, CurveMonitor, Special
from jaxbif.bifurcation.paths.sweep import CROSSINGS

if TYPE_CHECKING:
    import xarray as xr


class Seed(NamedTuple):
    """A point on a curve of this kind; or, unless `is_exact`, one that may be near such a curve.

    In a piecewise map it has the `sides` of its piece, and a border collision has its `switch`.
    """

    kind: str
    u: Floats
    is_exact: bool
    sides: Floats | None = None
    switch: int = 0

    def equations(self, family: Family) -> Equations:
        if self.sides is None:
            return equations_for(self.kind, family)
        piece = Piece(family, self.sides)
        if self.kind == borders.KIND:
            return borders.OnBorder(piece, self.switch)
        return equations_for(self.kind, piece)


class Curve(NamedTuple):
    monitor: CurveMonitor
    path: Path
    special: list[Special]
    # The part of the path short of its switching lines, if it has any.
    admissible: list[Node] | None = None


def first_node(equations: Equations, seed: Seed) -> Node | None:
    """A node within the limits, on the curve that `seed` leads to."""
    kind, family = seed.kind, equations.family
    node = continuation.settle(equations, seed.u)
    if node is not None and not seed.is_exact and isinstance(equations, borders.OnBorder):
        contact = borders.Contact(equations.family, node.u, equations.switch)
        if (
            equations.is_shorter(node.u, 1e-3)
            or not _is_regular(equations, node)
            or not borders.collision_at(contact).is_real
        ):
            return None
    elif node is not None and not seed.is_exact:
        mode = Mode(family, node.u, kind)
        # A guess is drawn to singular points, from which no curve can be told from another.
        if (
            mode.obstacle()
            or equations.is_shorter(node.u, 1e-3)
            or not _is_regular(equations, node)
            or not family.is_smooth_at(node.u, 1)
        ):
            return None
        found = identify(family, node.u, complex(mode.multiplier))
        if found is None or found[0] != kind:
            return None
    if node is None or equations.margins(node.u).min() < -SLACK:
        return None
    return None if continuation.escapes(equations, node) else node


def _is_regular(equations: Equations, node: Node) -> bool:
    jacobian = equations(node.u, equations.family.weights(node.u))[1]
    return bool(np.linalg.svd(jacobian, compute_uv=False)[-1] > 1e-5)


def is_known(curves: list[Curve], kind: str, u: Floats, piece: Family | None = None) -> bool:
    """Whether the cycle through `u`, which in a piecewise map is one of `piece`, is on a curve."""
    kinds = CROSSINGS if kind in CROSSINGS else (kind,)
    return any(
        continuation.covers(
            monitor.equations,
            admissible or path.nodes,
            (piece or monitor.equations.family).images(u),
        ).any()
        for monitor, path, _, admissible in curves
        if monitor.kind in kinds
    )


def curve_dataset(curve: Curve) -> "xr.Dataset | None":
    monitor, path, special, _ = curve
    equations, family = monitor.equations, monitor.equations.family
    nodes = continuation.merged(
        equations, path.nodes, [(after, node) for _, node, after in special]
    )
    points = np.array([node.u for node in continuation.trimmed(equations, nodes)])
    if len(points) < 2:
        return None
    if isinstance(equations, borders.OnBorder):
        return _border_dataset(equations, points, path)
    modes, coefficients = zip(*map(monitor.sample, points), strict=True)
    vanishing = {each.node.u.tobytes() for each in special if each.kind in ON_COEFFICIENT}
    criticality = [
        "degenerate" if mode.u.tobytes() in vanishing else normal_forms.judge(mode, found)[0] or ""
        for mode, found in zip(modes, coefficients, strict=True)
    ]
    variables = {
        "coefficient": [
            np.nan if mode.obstacle() else found.value
            for mode, found in zip(modes, coefficients, strict=True)
        ],
        "criticality": criticality,
        "attracting": [bool((np.abs(mode.others) < 1 + 1e-6).all()) for mode in modes],
    }
    multipliers = np.array([mode.multipliers for mode in modes])
    return datasets.path_dataset(
        family, points, multipliers, path.ends, variables, kind=monitor.kind
    )


def _border_dataset(equations: borders.OnBorder, points: Floats, path: Path) -> "xr.Dataset":
    piece = equations.family
    found = [borders.collision_at(borders.Contact(piece, u, equations.switch)) for u in points]
    own, across = np.array([each.multipliers for each in found]).swapaxes(0, 1)
    variables = {
        "coefficient": np.full(len(points), np.nan),
        "criticality": [""] * len(points),
        "attracting": [each.is_attracting for each in found],
        "scenario": [each.scenario for each in found],
        "multiplier_across_real": across[:, : piece.dimension].real,
        "multiplier_across_imag": across[:, : piece.dimension].imag,
    }
    return datasets.path_dataset(piece, points, own, path.ends, variables, kind=borders.KIND)

"""The tables of a report, each made from a result."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from jaxbif.bifurcation.cycles import FixedPoint, neutral_width
from jaxbif.bifurcation.local.normal_forms import CRITICAL, QUADRATIC_KINDS
from jaxbif.bifurcation.naming import FixedPointNames
from jaxbif.bifurcation.results import (
    KIND_NAMES,
    Bifurcation,
    Branches,
    Curves,
    SpecialPoint,
    criticalities,
    criticality_of,
    criticality_title,
    look_alike,
    other_directions_column,
    zero_states,
)
from jaxbif.models.definition import Interval
from jaxbif.models.model import Model, definition_of
from jaxbif.notation.display import markup
from jaxbif.notation.display.digits import ON_CIRCLE, Number, as_multiplier, side_of_circle
from jaxbif.notation.display.passages import Math
from jaxbif.plot.style import words
from jaxbif.reporting.phrases import Name, Part, Phrase, fixed_point_name, given, joined, phrase
from jaxbif.reporting.sections import CaptionedTable, Entry
from jaxbif.storage.tables.columns import Cell, Table

# A share of a grid's cells, or an extreme among a curve's points, has no more digits than these.
_SAMPLED_DIGITS = 3
# The coefficients of special points whose names spell a formula.
_FORMULAS = {
    "a_over_e": markup.row(
        [markup.symbol("a"), markup.operator("/"), markup.symbol("e")], markup.Binding.PRODUCT
    ),
    "b_times_e": markup.product([markup.symbol("b"), markup.symbol("e")]),
    "re_c1": markup.product([markup.upright("Re"), markup.symbol("c1")]),
}
_REGIME_MEANINGS = {
    "fixed_point": "The orbit settles on a fixed point.",
    "periodic": "It settles on a cycle.",
    "quasiperiodic": "It neither repeats nor separates from its neighbours. A strange nonchaotic "
    "attractor has this label too.",
    "chaotic": "Its largest Lyapunov exponent is positive.",
    "unstable_orbit": "It stays on a repelling cycle, or in an invariant subspace that repels.",
    "diverged": "It runs off to infinity.",
    "undefined": "The map gives NaN.",
    "infeasible": "It leaves the declared domain.",
    "unresolved": "The budget of steps ran out before the evidence was in.",
    "entrained": "Nearby orbits converge under the same forcing or noise.",
}


# A title, and the entry of each row under it.
_Column = tuple[Part, Sequence[Entry]]
_Found = Bifurcation | SpecialPoint | xr.Dataset


def _captioned(name: str, caption: str, *columns: _Column) -> CaptionedTable:
    header, cells = zip(*columns, strict=True)
    return CaptionedTable(name, caption, header, list(zip(*cells, strict=True)))


def _symbol(name: str) -> Math:
    """Return one of jaxbif's own quantities, such as l1, as mathematics."""
    return Math(name, _FORMULAS.get(name) or markup.symbol(name))


def shares(labels: xr.DataArray) -> dict[str, float]:
    """Return the percentage of cells that each label has, if it has any."""
    pairs = zip(labels.attrs["flag_meanings"].split(), labels.attrs["flag_values"], strict=True)
    found = {meaning: 100 * float(np.mean(labels.values == code)) for meaning, code in pairs}
    return {meaning: share for meaning, share in found.items() if share}


def percentage(share: float) -> Number:
    """Return a percentage that is 100 only if it is of all the cells."""
    return Number(share, verdict=lambda each: each == 100, most_digits=_SAMPLED_DIGITS)


def parameters(model: Model, ranges: Mapping[str, Interval]) -> CaptionedTable:
    rows: list[list[Entry]] = [
        [Name(name), *(None if x is None else given(x, name) for x in (value, *ends))]
        for name, value in model.params.items()
        for ends in [ranges.get(name, (None, None))]
    ]
    return CaptionedTable("parameters", "Parameters.", ["parameter", "value", "from", "to"], rows)


def states(model: Model) -> CaptionedTable:
    domain = definition_of(model).domain
    rows: list[list[Entry]] = [
        [Name(name), *map(given, (start, *model.angles.get(name, bounds)))]
        for name, start, bounds in zip(model.state_names, model.start, domain, strict=True)
    ]
    return CaptionedTable(
        "states", "States, with their domain.", ["state", "start", "from", "to"], rows
    )


def fixed_points(points: Sequence[FixedPoint]) -> CaptionedTable:
    widths = list(map(neutral_width, points))
    moduli = [float(np.abs(each.multipliers).max()) for each in points]
    return _captioned(
        "fixed-points",
        "Fixed points at the parameter values above.",
        ("fixed point", [fixed_point_name(each.name or "") for each in points]),
        *(
            (Name(name), [Number(float(each.state[at]), name) for each in points])
            for at, name in enumerate(points[0].state_names)
        ),
        ("type", [each.stability for each in points]),
        *_multipliers([each.multipliers for each in points], widths),
        ("largest modulus", list(map(as_multiplier, moduli, widths))),
    )


def _multipliers(
    rows: Sequence[np.ndarray], neutral: Sequence[float] | None = None, title: str = "multiplier"
) -> Iterator[_Column]:
    """Yield a column for each multiplier. On a level set there are fewer of them than states."""
    widths = [CRITICAL] * len(rows) if neutral is None else neutral
    for at, values in enumerate(np.transpose(rows).astype(complex)):
        numbered = title if len(rows[0]) == 1 else f"{title} {at + 1}"
        yield numbered, list(map(as_multiplier, values, widths))


def regimes(atlas: xr.Dataset) -> CaptionedTable:
    rows: list[list[Entry]] = [
        [words(name), round(share * atlas["regime"].size / 100), percentage(share), meaning]
        for name, share in shares(atlas["regime"]).items()
        for meaning in [_REGIME_MEANINGS[name]]
    ]
    return CaptionedTable(
        "regimes", "The regimes found.", ["regime", "cells", "%", "meaning"], rows
    )


def _kinds(found: Sequence[_Found], title: str = "kind") -> _Column:
    kinds = (x.attrs["kind"] if isinstance(x, xr.Dataset) else x.kind for x in found)
    return title, [KIND_NAMES[each] for each in kinds]


def _owners(found: Sequence[_Found], names: FixedPointNames) -> _Column:
    owners = [names.of(each) for each in found]
    cells = [Phrase([joined(map(fixed_point_name, each))], ", ".join(each)) for each in owners]
    return "fixed point", cells


def _thresholds(found: Sequence[Bifurcation | SpecialPoint], *names: str) -> Iterator[_Column]:
    for name in names:
        yield Name(name), [Number(each.params[name], name) for each in found]


def _states(found: Sequence[Bifurcation | SpecialPoint]) -> Iterator[_Column]:
    for at, name in enumerate(found[0].state_names):
        yield Name(name), [float(each.state[at]) for each in found]


def _other_directions(found: Sequence[_Found]) -> Iterator[_Column]:
    if cells := other_directions_column(found):
        yield "other directions", cells


def _subspaces(found: Sequence[xr.Dataset]) -> Iterator[_Column]:
    """Yield the column that tells a cycle in which a state is 0 from others of its period."""
    cells = [joined(phrase("{} = 0", Name(x)) for x in zero_states(each)) for each in found]
    if any(cells):
        yield "subspace", cells


def bifurcations(result: Branches, names: FixedPointNames) -> Iterator[CaptionedTable]:
    """A border collision has no normal form, so it has other columns than the rest."""
    if smooth := [each for each in result.bifurcations if not each.scenario]:
        yield from _normal_forms(smooth, names)
    if collisions := [each for each in result.bifurcations if each.scenario]:
        yield _border_collisions(collisions, names)


def _normal_forms(found: Sequence[Bifurcation], names: FixedPointNames) -> Iterator[CaptionedTable]:
    name = found[0].parameter
    first = [_kinds(found), _owners(found, names), *_thresholds(found, name)]
    caption = phrase(
        "Bifurcations of fixed points along {}. The coefficient is that of the normal form, for an "
        "eigenvector of length 1. A flip is supercritical if it is positive, and a Neimark-Sacker "
        "point or a pitchfork if it is negative.",
        Name(name),
    )
    yield _captioned(
        f"bifurcations-{name}",
        caption,
        *first,
        *_states(found),
        ("coefficient", [each.coefficient for each in found]),
        ("transversality", [each.transversality for each in found]),
        ("criticality", [each.criticality for each in found]),
        *_other_directions(found),
    )
    in_papers = [_symbol(each) for each in ("L", "l1", "l2")]
    caption = phrase(
        "Their multipliers, and the quantities that papers on planar maps print: {} for a "
        "Neimark-Sacker point, and {} and {} for a flip.",
        *in_papers,
    )
    yield _captioned(
        f"multipliers-{name}",
        caption,
        *first,
        *_multipliers([each.multipliers for each in found]),
        *((title, [getattr(each, title.text) for each in found]) for title in in_papers),
    )


def _border_collisions(found: Sequence[Bifurcation], names: FixedPointNames) -> CaptionedTable:
    name, widths = found[0].parameter, [ON_CIRCLE] * len(found)
    caption = phrase(
        "Border collisions of fixed points along {}, with the multipliers on each side of the "
        "switching line. Where the point persists, those for smaller {} come first.",
        *[Name(name)] * 2,
    )
    across = [np.asarray(each.multipliers_across) for each in found]
    return _captioned(
        f"border-collisions-{name}",
        caption,
        ("scenario", [words(each.scenario) for each in found]),
        _owners(found, names),
        *_thresholds(found, name),
        *_states(found),
        *_multipliers([each.multipliers for each in found], widths),
        *_multipliers(across, widths, "multiplier across"),
    )


def cycle_bifurcations(found: Sequence[Bifurcation]) -> CaptionedTable:
    name = found[0].parameter
    caption = phrase(
        "The bifurcations of the commonest attracting cycles along {}, with a point of each.",
        Name(name),
    )
    return _captioned(
        f"cycle-bifurcations-{name}",
        caption,
        _kinds(found),
        ("period", [each.period for each in found]),
        *_thresholds(found, name),
        *_states(found),
        ("coefficient", [each.coefficient for each in found]),
        (
            criticality_title(each.kind for each in found),
            [words(x.scenario) if x.scenario else x.criticality for x in found],
        ),
    )


def curves(result: Curves, names: FixedPointNames) -> CaptionedTable:
    found = result.curves
    least, greatest = zip(*map(_extremes, found), strict=True)
    caption = (
        "The curves, with their ends and the extremes of the coefficient at their points. For a "
        "fold or a transcritical curve they are of its size, since its sign is the eigenvector's."
    )
    return _captioned(
        "curves",
        caption,
        _kinds(found, "curve"),
        _owners(found, names),
        *_ends(found, result.window),
        _criticalities(found),
        *_other_directions(found),
        ("least coefficient", least),
        ("greatest coefficient", greatest),
        *_first_states(found, result.window),
    )


def cycle_curves(results: Sequence[Curves]) -> CaptionedTable:
    found, window = [curve for each in results for curve in each.curves], results[0].window
    caption = (
        "The curves of the commonest cycles, as drawn on the atlas of periods. Each is followed "
        "only while its cycle attracts."
    )
    return _captioned(
        "cycle-curves",
        caption,
        _kinds(found, "curve"),
        ("period", [int(each.attrs["period"]) for each in found]),
        *_subspaces(found),
        *_ends(found, window),
        _criticalities(found),
        *_first_states(found, window),
    )


def _ends(found: Sequence[xr.Dataset], names: Iterable[str]) -> Iterator[_Column]:
    for title, end in (("first {}", 0), ("last {}", -1)):
        for name in names:
            values = [Number(float(each[name].values[end]), name) for each in found]
            yield phrase(title, Name(name)), values


def _first_states(found: Sequence[xr.Dataset], names: Iterable[str]) -> Iterator[_Column]:
    if look_alike(found, list(names)):
        for at, name in enumerate(found[0]["state"].values.tolist()):
            values = [float(each["orbit"].values[0, 0, at]) for each in found]
            yield phrase("first {}", Name(name)), values


def _criticalities(found: Sequence[xr.Dataset]) -> _Column:
    title = criticality_title(each.attrs["kind"] for each in found)
    return title, [words(criticality_of(each)) or None for each in found]


def _extremes(curve: xr.Dataset) -> list[Number]:
    finite = curve["coefficient"].values[np.isfinite(curve["coefficient"].values)]
    if curve.attrs["kind"] in QUADRATIC_KINDS:
        finite = np.abs(finite)
    ends = (finite.min(), finite.max()) if finite.size else (math.nan,) * 2
    return [Number(float(each), most_digits=_SAMPLED_DIGITS) for each in ends]


def curve_points(results: Sequence[Curves], names: FixedPointNames | None = None) -> Table:
    """Return every computed point of every curve, for drawing them elsewhere.

    With `names`, the curves are those of fixed points, and a last column says of which.
    """
    found = [curve for each in results for curve in each.curves]
    variables = [*results[0].window, *found[0]["state"].values.tolist(), "coefficient"]
    rows: list[list[Cell]] = [
        [number, KIND_NAMES[curve.attrs["kind"]], *point, curve.attrs["period"], *owners]
        for number, curve in enumerate(found, 1)
        for owners in [[", ".join(names.of(curve))] if names else []]
        for point in zip(
            *(curve[k].values.tolist() for k in variables), criticalities(curve), strict=True
        )
    ]
    criticality = criticality_title(x.attrs["kind"] for x in found)
    header = ["curve", "kind", *variables, criticality, "period", *["fixed point"] * bool(names)]
    return Table.of_rows(header, rows)


def special_points(result: Curves, names: FixedPointNames) -> Iterator[CaptionedTable]:
    """Yield the points of codimension two, their coefficients, and what those imply."""

    def places(found: Sequence[SpecialPoint]) -> list[_Column]:
        return [_kinds(found, "point"), _owners(found, names), *_thresholds(found, *result.window)]

    found = result.points
    yield _captioned(
        "special-points",
        "Points of codimension two.",
        *places(found),
        *_states(found),
        ("on the curves", [", ".join(KIND_NAMES[kind] for kind in x.curves) for x in found]),
    )
    pairs = [pair for each in found for pair in each.coefficients.items()]
    yield _captioned(
        "special-point-coefficients",
        "The coefficients of their normal forms, for eigenvectors of length 1. One that is within "
        "its error of 0 is given as 0.",
        *places([each for each in found for _ in each.coefficients]),
        ("coefficient", [_symbol(name) for name, _ in pairs]),
        ("value", [Number(x, verdict=_case_of_r4 if name == "A" else None) for name, x in pairs]),
    )
    yield _captioned(
        "special-point-implications",
        "What those coefficients imply.",
        *places(found),
        ("implication", [each.implication for each in found]),
    )


def _case_of_r4(coefficient: complex) -> tuple[int, int]:
    """What happens at a 1:4 resonance depends on whether |A| and |Re A| exceed 1."""
    return side_of_circle(coefficient), side_of_circle(coefficient.real)

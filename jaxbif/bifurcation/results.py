"""What the analysis returns, and how it reads in words."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from jaxbif.bifurcation.families.family import is_stable, spell_cycle, spell_state
from jaxbif.bifurcation.local import borders
from jaxbif.bifurcation.local.normal_forms import CRITICAL
from jaxbif.notation.display.digits import ON_CIRCLE, Rounding, as_multiplier

if TYPE_CHECKING:
    import xarray as xr


# The significant digits of the multipliers in a sentence.
_DIGITS = 6
# A state below this share of the largest is 0 but for rounding.
_ZERO = 1e-13


def criticality_title(kinds: Iterable[str]) -> str:
    """Return the title of the column, for a table of bifurcations of these kinds."""
    return "criticality or scenario" if borders.KIND in kinds else "criticality"


def criticalities(curve: "xr.Dataset") -> list[str]:
    """Return the criticality, or for a border collision the scenario, at each point of a curve."""
    name = "scenario" if curve.attrs["kind"] == borders.KIND else "criticality"
    return list(curve[name].values.tolist())


def criticality_of(curve: "xr.Dataset") -> str:
    """Return the criticalities that occur along a curve, joined by commas.

    Its ends and its degenerate points are left out, unless it has no other points.
    """
    along = criticalities(curve)
    found = set(along[1:-1] or along)
    return ", ".join(sorted(found - {"degenerate"} or found))


def other_directions(found: "Bifurcation | SpecialPoint | xr.Dataset") -> str | None:
    """Return whether the directions that are not critical are `stable` or `unstable`.

    Along a curve they can be `partly unstable`. A border collision has no critical direction.
    """
    if isinstance(found, Bifurcation | SpecialPoint):
        kind, is_unstable = found.kind, np.array([len(_unstable_multipliers(found)) > 0])
    else:
        moduli = np.hypot(found["multiplier_real"].values, found["multiplier_imag"].values)
        along = (moduli > 1 + CRITICAL).any(axis=1)
        # A curve may end where a further multiplier is on the circle.
        kind, is_unstable = found.attrs["kind"], along[1:-1] if len(along) > 2 else along
    if kind == borders.KIND:
        return None
    return "unstable" if is_unstable.all() else "partly unstable" if is_unstable.any() else "stable"


def other_directions_column(
    found: "Sequence[Bifurcation | SpecialPoint | xr.Dataset]",
) -> list[str | None]:
    """Return a table's column of `other_directions`, which is empty if none is unstable.

    Without it, "supercritical" would promise an attractor.
    """
    cells = list(map(other_directions, found))
    return cells if set(cells) - {"stable", None} else []


def _unstable_multipliers(found: "Bifurcation | SpecialPoint") -> np.ndarray:
    """Return the multipliers outside the unit circle, without the critical ones."""
    outside = found.multipliers[np.abs(found.multipliers) > 1 + CRITICAL]
    if not len(outside) and isinstance(found, Bifurcation) and not found.reason:
        # One that is barely outside counts too, where it can be told from the critical one.
        return found.multipliers[: int(not found.attracting)]
    return outside


def zero_states(curve: "xr.Dataset") -> list[str]:
    """Return the states that are 0 on all the cycles of a curve."""
    names, orbit = curve["state"].values.tolist(), curve["orbit"].values
    sizes = np.abs(orbit).reshape(-1, len(names)).max(axis=0)
    return [name for name, size in zip(names, sizes, strict=True) if size <= _ZERO * sizes.max()]


def look_alike(curves: Sequence["xr.Dataset"], names: Sequence[str]) -> bool:
    """Return whether a table of the curves' ends needs their states too, to tell them apart.

    Cycles that are mirror images bifurcate at the same parameters.
    """

    def looks(curve: "xr.Dataset") -> tuple:
        ends = (tuple(f"{curve[k].values[end]:.5g}" for k in names) for end in (0, -1))
        return curve.attrs["kind"], curve.attrs["period"], frozenset(ends)

    return len(set(map(looks, curves))) < len(curves)


T = TypeVar("T")

KIND_NAMES = {
    "fold": "fold",
    "transcritical": "transcritical",
    "pitchfork": "pitchfork",
    "flip": "flip",
    "neimark_sacker": "Neimark-Sacker",
    "border_collision": "border collision",
    "R1": "1:1 resonance (R1)",
    "R2": "1:2 resonance (R2)",
    "R3": "1:3 resonance (R3)",
    "R4": "1:4 resonance (R4)",
    "cusp": "cusp",
    "generalized_flip": "generalized flip",
    "chenciner": "Chenciner point",
    "fold_flip": "fold-flip",
    "fold_neimark_sacker": "fold-Neimark-Sacker point",
    "flip_neimark_sacker": "flip-Neimark-Sacker point",
    "double_neimark_sacker": "double Neimark-Sacker point",
}


def spell_level_set(level_set: str | None) -> str:
    """Return a phrase to follow a cycle's name, with its leading space, or "" with no level set."""
    return f" on the level set {level_set}" if level_set else ""


def level_set_notes(level_set: str | None) -> list[str]:
    """Return the note that results are on a level set, or no note if there is none."""
    if not level_set:
        return []
    return [
        f"The map conserves a combination of its states, so all results are on the start's level "
        f"set {level_set}. The multipliers are those within it."
    ]


class Found(list[T]):
    """A list of fixed points or of bifurcations.

    Attributes:
        notes: Sentences on what limits the list.
        level_set: If the map conserves anything, the start's level set, such as "S + I = 100".
    """

    def __init__(
        self, items: Iterable[T] = (), notes: Iterable[str] = (), level_set: str | None = None
    ) -> None:
        super().__init__(items)
        self.notes = tuple(dict.fromkeys([*level_set_notes(level_set), *notes]))
        self.level_set = level_set

    def __str__(self) -> str:
        return "\n".join([repr(self), *self.notes])


def spell_multipliers(
    multipliers: np.ndarray, digits: int = _DIGITS, neutral: float = ON_CIRCLE
) -> str:
    """Return a phrase such as "multipliers 1.2, 0.3 ± 0.4i".

    Each is on its true side of the unit circle, unless it is within `neutral` of the circle.
    """
    parts = [
        Rounding(digits).spell(as_multiplier(each, neutral), "±")
        for each in multipliers
        if not each.imag < 0
    ]
    return f"multiplier{'s' if len(multipliers) > 1 else ''} {', '.join(parts)}"


def spell_instability(period: int, outside: np.ndarray, digits: int = _DIGITS) -> str:
    """Return the clause that a cycle which bifurcates has these unstable multipliers too."""
    directions = "another direction" if len(outside) == 1 else f"{len(outside)} other directions"
    return (
        f"The {spell_cycle(period)} is already unstable in {directions}, with "
        f"{spell_multipliers(outside, digits)}"
    )


def _spell_coefficients(coefficients: Mapping[str, float | complex]) -> str:
    """Return a phrase such as "a = 1.2 - 0.5i, c = 3", without those that are undefined."""
    return ", ".join(
        f"{name} = {value.real + 0:.7g}"
        + (f" {'+' if value.imag > 0 else '-'} {abs(value.imag):.7g}i" if value.imag else "")
        for name, value in coefficients.items()
        if np.isfinite(value)
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Bifurcation:
    """A bifurcation along one parameter. It prints as a sentence.

    Attributes:
        kind: `fold`, `transcritical`, `pitchfork`, `flip`, `neimark_sacker` or `border_collision`.
        parameter: The name of the parameter that was varied.
        params: The value of every parameter, so that `model.with_params(**params)` is there.
        state: The fixed point, or the point of the cycle at which the coefficient is taken,
            or which is on the switching line.
        multipliers: The complex multipliers, with the largest modulus first. At a border collision
            they are those for smaller values of the parameter if the cycle persists, and otherwise
            those of the most stable cycle that exists.
        coefficient: The coefficient of the normal form. It is NaN at a strong resonance, and where
            the map is not smooth.
        transversality: d|λ|/dμ along the branch. For a fold, where that is infinite, ⟨p, ∂f/∂μ⟩.
        criticality: `supercritical`, `subcritical` or `degenerate`. None for a fold or a
            transcritical point that is not degenerate, and for a border collision.
        reason: Why it is degenerate, or None.
        side: Whether the new orbit exists `above` or `below` the value; `both` for a
            transcritical point and a cycle that persists, and None for a degenerate point.
        attracting: Whether the other multipliers are inside the unit circle, so that an attractor
            takes part.
        period: The period of the cycle that bifurcates.
        orbit: That cycle from `state` on, of shape (period, states).
        state_names: The names of the model's states.
        L: The papers' Neimark-Sacker quantity, for a planar map; otherwise None.
        l1: The papers' 2·dλ/dμ, for a flip; otherwise None.
        l2: Twice a flip's coefficient for the eigenvector whose last entry is 1, or None.
        multipliers_across: At a border collision, those on the other side of the switching line.
        scenario: At a border collision, `persistence`, `nonsmooth_fold`, `disappearance` where the
            map jumps, or `degenerate`.
        outside_domain: Whether the new orbit leaves the domain, so that no search lists it.
        level_set: If the map conserves anything, the start's level set, such as "S + I = 100".
            The multipliers are those within it.
    """

    kind: str
    parameter: str
    params: Mapping[str, float]
    state: np.ndarray
    multipliers: np.ndarray
    coefficient: float
    transversality: float
    criticality: str | None
    reason: str | None
    side: str | None
    attracting: bool
    period: int
    orbit: np.ndarray
    state_names: tuple[str, ...]
    L: float | None
    l1: float | None
    l2: float | None
    multipliers_across: np.ndarray | None = None
    scenario: str | None = None
    outside_domain: bool = False
    level_set: str | None = None

    @property
    def value(self) -> float:
        """The value of the varied parameter at the bifurcation.

        Returns:
            The same number as `params[parameter]`.

        >>> [flip] = jb.bifurcations(jb.models.logistic, "r", (2, 4))
        >>> round(flip.value, 9)
        3.0
        """
        return self.params[self.parameter]

    def __str__(self) -> str:
        return (
            f"At {self.parameter} = {self.value:.10g} the {spell_cycle(self.period)} "
            f"{'' if self.period == 1 else 'through '}{spell_state(self.state_names, self.state)}"
            f"{spell_level_set(self.level_set)} {spell_event(self, self.parameter)}"
        )

    def __repr__(self) -> str:
        return f"<{self}>"


def spell_event(found: Bifurcation, parameter: str, digits: int = _DIGITS) -> str:
    """Return what a bifurcation's sentence says after its subject, from "has a" on.

    `parameter` is the text that stands for the parameter's name.
    """
    where = f"for {'larger' if found.side == 'above' else 'smaller'} {parameter}"
    if found.scenario:
        return f"has a {KIND_NAMES[found.kind]}: {_spell_collision(found, where, digits)}."
    kind = " ".join(filter(None, [found.criticality, KIND_NAMES[found.kind], "bifurcation"]))
    outcome = found.reason or _spell_birth(found, where)
    if found.outside_domain:
        which = "one of them" if found.kind == "pitchfork" else "it"
        outcome += f", but {'the new orbit' if found.reason else which} lies outside the domain"
    if len(outside := _unstable_multipliers(found)):
        outcome += f". {spell_instability(found.period, outside, digits)}"
        outcome += _spell_inheritance(found, len(outside), parameter)
    return f"has a {kind}: {outcome}."


def _spell_collision(found: Bifurcation, where: str, digits: int) -> str:
    """Return the clause that says what happens at a border collision."""
    own, across = (_spell_side(x, digits) for x in (found.multipliers, found.multipliers_across))
    if found.scenario == "persistence":
        return f"it persists, with {own} {where} and {across} for larger"
    if found.scenario == "nonsmooth_fold":
        cycles = f"two {spell_cycle(found.period)}s"
        return f"{cycles}, one with {own} and one with {across}, exist {where}"
    change = "jumps" if found.scenario == "disappearance" else "changes"
    exists = f"it exists {where}, with" if found.side else "it has"
    return f"{exists} {own}, and at the switching line the map {change} to a formula with {across}"


def _spell_birth(found: Bifurcation, where: str) -> str:
    """Return the clause that says what a smooth bifurcation gives birth to."""
    if found.kind == "transcritical":
        traded = "stability" if found.attracting else "an unstable direction"
        return f"two branches cross and exchange {traded}"
    if found.kind == "fold":
        which = "one of them stable" if found.attracting else "both unstable"
        return f"two {spell_cycle(found.period)}s, {which}, exist {where}"
    attracts = found.attracting and found.criticality == "supercritical"
    stability = "stable" if attracts else "unstable"
    if found.kind == "pitchfork":
        return f"two more {spell_cycle(found.period)}s, both {stability}, exist {where}"
    if found.kind == "neimark_sacker" and found.period > 1:
        return f"{found.period} {stability} circles, visited in turn, exist {where}"
    born = spell_cycle(2 * found.period) if found.kind == "flip" else "invariant circle"
    return f"{'a' if attracts else 'an'} {stability} {born} exists {where}"


def _spell_inheritance(found: Bifurcation, unstable: int, parameter: str) -> str:
    """Return what follows from so many `unstable` directions beside the critical one."""
    if found.reason:
        return ", so nothing that is born here attracts"
    critical = 2 if found.kind == "neimark_sacker" else 1
    becomes_source = unstable + critical == len(found.multipliers)
    if found.kind in ("fold", "transcritical"):
        types = "one is a saddle and the other a source" if becomes_source else "both are saddles"
        return f". Both branches inherit that instability, so {types}"
    first, second = ("saddle", "source") if found.transversality > 0 else ("source", "saddle")
    types = f"a {first} for smaller {parameter} and a {second} for larger"
    within = (
        "is stable within the centre manifold, but inherits that instability"
        if found.criticality == "supercritical"
        else "inherits that instability, and is unstable within the centre manifold too"
    )
    return (
        f", so it is {types if becomes_source else 'a saddle on both sides'}. What is born {within}"
    )


def _spell_side(multipliers: np.ndarray | None, digits: int) -> str:
    """Return the multipliers on one side of a switching line in words."""
    if multipliers is None or not np.isfinite(multipliers).all():
        return "no finite multipliers"
    return (
        f"{spell_multipliers(multipliers, digits)}{' (stable)' if is_stable(multipliers) else ''}"
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Branches:
    """The branches of fixed points or cycles along one parameter.

    Attributes:
        branches: One Dataset each, along `point`: the parameter, each state, `orbit`,
            `multiplier_real`, `multiplier_imag` and `stability`. The attributes `first_end` and
            `last_end` say why it ends.
        bifurcations: The bifurcations on them, in order of the parameter.
        window: The range, by the parameter's name.
        period: The period of the cycles.
        state_names: The names of the model's states.
        notes: Sentences on what could not be followed or decided.
        level_set: If the map conserves anything, the start's level set, such as "S + I = 100".
    """

    branches: list["xr.Dataset"]
    bifurcations: list[Bifurcation]
    window: Mapping[str, tuple[float, float]]
    period: int
    state_names: tuple[str, ...]
    notes: tuple[str, ...]
    level_set: str | None = None

    def __repr__(self) -> str:
        head = f"{len(self.branches)} branch(es) with {len(self.bifurcations)} bifurcation(s)."
        return "\n".join([head, *map(str, self.bifurcations), *self.notes])


@dataclasses.dataclass(frozen=True, eq=False)
class SpecialPoint:
    """A bifurcation of codimension two. It prints as a few sentences.

    Attributes:
        kind: `R1`, `R2`, `R3`, `R4`, `cusp`, `generalized_flip`, `chenciner` or `fold_flip`; with
            three or more states also `fold_neimark_sacker`, `flip_neimark_sacker` or
            `double_neimark_sacker`.
        parameters: The names of the two parameters that were varied.
        params: The value of every parameter.
        state: The fixed point, or the point of the cycle at which the coefficients are taken.
        multipliers: The complex multipliers, with the largest modulus first.
        period: The period of the cycle.
        curves: The kinds of the curves on which it was found.
        state_names: The names of the model's states.
        level_set: If the map conserves anything, the start's level set, such as "S + I = 100".
        implication: Sentences on what happens near the point, or on why the theory cannot say.
        degenerate: Whether the point fails a condition of the theory of its kind.
        coefficients: The coefficients of the normal form by name, which depend on the kind. One is
            0 if it is within its error of 0, and NaN if it is undefined.
    """

    kind: str
    parameters: tuple[str, ...]
    params: Mapping[str, float]
    state: np.ndarray
    multipliers: np.ndarray
    period: int
    curves: tuple[str, ...]
    state_names: tuple[str, ...]
    level_set: str | None = None
    implication: str = ""
    degenerate: bool = False
    coefficients: Mapping[str, float | complex] = dataclasses.field(default_factory=dict)

    def __str__(self) -> str:
        place = ", ".join(f"{name} = {self.params[name]:.10g}" for name in self.parameters)
        curves = " and a ".join(KIND_NAMES[kind] for kind in self.curves)
        where = (
            f"At {place} the {spell_cycle(self.period)} {'' if self.period == 1 else 'through '}"
            f"{spell_state(self.state_names, self.state)}{spell_level_set(self.level_set)} "
            f"has a {KIND_NAMES[self.kind]}, on a {curves} curve."
        )
        values = _spell_coefficients(self.coefficients)
        sentences = [where, values and f"Its normal form has {values}.", self.implication]
        return " ".join(filter(None, sentences))

    def __repr__(self) -> str:
        return f"<{self}>"


@dataclasses.dataclass(frozen=True, eq=False)
class Curves:
    """The bifurcation curves in a window of two parameters.

    Attributes:
        curves: One Dataset each, along `point`: the two parameters, each state, `orbit`,
            `multiplier_real`, `multiplier_imag`, `coefficient`, `criticality` and `attracting`.
            The attributes are `kind`, `period`, and `first_end` and `last_end`, which say why
            it ends. A `border_collision` curve also has `scenario`, `multiplier_across_real` and
            `multiplier_across_imag`. The sign of a fold's or a transcritical `coefficient` is that
            of an eigenvector which turns continuously along the curve.
        points: The points of codimension two.
        window: The two ranges by name.
        period: The period of the cycles.
        notes: Sentences on what could not be followed or decided.
        level_set: If the map conserves anything, the start's level set, such as "S + I = 100".
    """

    curves: list["xr.Dataset"]
    points: list[SpecialPoint]
    window: Mapping[str, tuple[float, float]]
    period: int
    notes: tuple[str, ...]
    level_set: str | None = None

    def __repr__(self) -> str:
        kinds = ", ".join(KIND_NAMES[curve.attrs["kind"]] for curve in self.curves)
        head = f"{len(self.curves)} curve(s){': ' if kinds else ''}{kinds}."
        return "\n".join([head, *map(str, self.points), *self.notes])

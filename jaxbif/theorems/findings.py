"""Deriving each part of a map's theory under a time limit, and keeping those that pass their check.

A part that runs out of time or disagrees with the engine is None, and a note says why.
"""

import collections
import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np
import sympy as sp
from sympy import Expr, Symbol

from jaxbif.models.definition import Interval
from jaxbif.models.model import Model
from jaxbif.theorems import algebra, bifurcations, checks, stability
from jaxbif.theorems.assumptions import Assumption, read_name
from jaxbif.theorems.bifurcations import KINDS, Boundary, Threshold
from jaxbif.theorems.rule import NoTheoryError, symbolic_rule
from jaxbif.theorems.samples import Engine, Measured, Values
from jaxbif.theorems.signs import Condition, Signs
from jaxbif.theorems.solving import Face, Solution, faces
from jaxbif.theorems.stability import Matrix, Polynomial
from jaxbif.theorems.time_limit import TimeLimit

T = TypeVar("T")

KIND_WORDS = {"fold": "fold", "flip": "flip", "neimark_sacker": "Neimark–Sacker"}
# Unless the user names them, at most this many parameters are tried for each condition, and each
# for at most this long.
_MOST_TRIED, _UNASKED_SECONDS = 2, 1.0
_PERIODIC = (sp.sin, sp.cos, sp.tan)


class _Withheld(Exception):
    """A part cannot be given. The message ends the sentence that says so."""


@contextlib.contextmanager
def _noting(notes: list[str], subject: str) -> Iterator[None]:
    """Turn the failure of a part into a note."""
    try:
        yield
    except _Withheld as reason:
        notes.append(f"{subject} {reason}.")


def _run(limit: TimeLimit, work: Callable[[], T], at_most: float = math.inf) -> T:
    try:
        return limit.run(work, at_most)
    except TimeoutError as error:
        raise _Withheld(f"was given up: {error}") from None
    # SymPy raises errors of many kinds on expressions that it cannot handle.
    except Exception as error:
        raise _Withheld(f"was given up: the algebra failed with {type(error).__name__}") from error


def _require(agrees: np.ndarray, *, may_be_empty: bool = False) -> None:
    if not agrees.all():
        raise _Withheld(
            f"is withheld: it disagrees with the numerical engine at {(~agrees).sum()} of "
            f"{len(agrees)} sets of values"
        )
    if not len(agrees) and not may_be_empty:
        raise _Withheld("is withheld: it could not be checked at any of the values that were tried")


class Findings:
    """All that has been derived of a map and checked. Make it under `double_precision`.

    Attributes:
        jacobian: The Jacobian at any state.
        points: The findings on each fixed point.
        undefined: The faces on which the rule has no value, apart from parts of larger ones.
        doubts: The reasons why the list of fixed points is not known to be complete.
        notes: What was given up or withheld, other than of one point.
    """

    def __init__(
        self,
        model: Model,
        assumed: Mapping[str, Assumption],
        limit: TimeLimit,
        ranges: Mapping[str, Interval],
        rename: Callable[["Findings"], None] | None = None,
    ) -> None:
        self.model, self.limit = model, limit
        self.doubts: list[str] = []
        self.notes: list[str] = []
        self.points: list[PointFindings] = []
        self.rule = rule = symbolic_rule(model, assumed, ranges)
        self.engine = Engine(model, rule)
        if level_set := self.engine.family.level_set:
            raise NoTheoryError(
                f"{model.name} conserves a total, as in {level_set}, so every fixed point has a "
                "multiplier 1. Make the total a parameter, and use it to remove one of the states."
            )
        self.jacobian = [[f.diff(x) for x in rule.states] for f in rule.images]
        with _noting(self.notes, "Simplifying the Jacobian"):
            self.jacobian = _run(
                limit,
                lambda: [[algebra.derivative(f, x) for x in rule.states] for f in rule.images],
            )
        try:
            _require(checks.rule_agrees(self.engine, self.jacobian))
        except _Withheld as reason:
            raise NoTheoryError(f"The formula of the rule of {model.name} {reason}.") from None
        self.step = stability.step_size(rule)
        self.multiplier = Symbol(rule.names().new(("lambda", "mu", "rho", "z"))[0])
        every = faces(rule)
        undefined = [set(each.unknowns) for each in every if not each.is_defined]
        self.undefined = [
            each
            for each in every
            if not each.is_defined and not any(set(each.unknowns) < x for x in undefined)
        ]
        for face in every:
            for solution in self._solve(face) if face.is_defined else ():
                self._add(face, solution)
        self._name_points()
        # A report has names and an order of its own, which the notes below must use too.
        if rename:
            rename(self)
        self._doubt_completeness()
        for point in self.points:
            point.derive_stability()
        for point in self.points:
            point.derive_boundaries()

    def _solve(self, face: Face) -> list[Solution]:
        with _noting(self.notes, f"Solving for the fixed points {_spell_face(face)}"):
            return _run(self.limit, face.solutions)
        return [face.as_equations()]

    def _add(self, face: Face, solution: Solution) -> None:
        point = PointFindings(self, solution)
        with _noting(self.doubts, f"A solution {_spell_face(face)}"):
            _require(checks.existence_agrees(solution, point.values, point.measured))
            self.points.append(point)

    def _name_points(self) -> None:
        """Give each point its declared name, or else a number. Only the origin is number 0."""
        declared = self.model.equilibrium_names
        first = int(not self.points or any(x != 0 for x in self.points[0].solution.coordinates))
        numbers = range(first, first + len(self.points))
        names = self.rule.names(*map(Symbol, declared)).new(("E", "P", "Q"), numbers)
        for point, name in zip(self.points, names, strict=True):
            own = self.engine.declared_name(point.solution, point.values, point.measured)
            is_free = own and own not in (each.name for each in self.points)
            point.name, point.is_declared = (own, True) if own and is_free else (name, False)

    def _doubt_completeness(self) -> None:
        has_period = any(
            each.has(*self.rule.states) for x in self.rule.images for each in x.atoms(*_PERIODIC)
        )
        if has_period or self.model.angles:
            self.doubts.append("Solutions that differ by whole turns of an angle are left out.")
        if example := self.engine.unlisted(each.solution for each in self.points):
            self.doubts.append(f"The numerical search finds another fixed point, at {example}.")

    @property
    def all_notes(self) -> list[str]:
        return [*self.notes, *(note for each in self.points for note in each.notes)]

    def parameter(self, name: object) -> Symbol:
        by_name = {each.name: each for each in self.rule.params}
        return by_name[read_name(name, list(by_name))]

    def _boundaries(self) -> Iterator[tuple["PointFindings", str, Boundary]]:
        for point, kind in itertools.product(self.points, KINDS):
            yield from ((point, kind, each) for each in point.boundaries.get(kind) or ())

    def solve_for(self, names: Sequence[str]) -> None:
        """Solve each boundary for these parameters, with a note wherever that fails."""
        for (point, kind, boundary), name in itertools.product(self._boundaries(), names):
            found, notes = point.thresholds(kind, boundary, self.parameter(name), self.limit)
            point.notes += notes
            point.shown[kind, boundary][self.parameter(name)] = found

    def solve_where_easy(self, names: Sequence[str] = ()) -> None:
        """Solve each boundary for these parameters, or else for one, if the result is short."""
        for point, kind, boundary in self._boundaries():
            if boundary in point.unreached:
                continue
            for param in map(self.parameter, names) if names else point.likely_parameters(boundary):
                found, notes = point.thresholds(
                    kind, boundary, param, self.limit, only_if_short=True
                )
                if found and not notes:
                    point.shown[kind, boundary][param] = found
                    if not names:
                        break


def _spell_face(face: Face) -> str:
    zeros = [x.name for x, at in zip(face.rule.states, face.coordinates, strict=True) if at == 0]
    return f"with {' = '.join(zeros)} = 0" if zeros else "with no coordinate 0"


class PointFindings:
    """All that has been derived of one fixed point and checked.

    Attributes:
        signs: What is known where the point exists. Its definitions are the named quantities.
        has_derivative: False if the map has none at the point.
        polynomial: The factors of the characteristic polynomial.
        conditions: Those for a sink, a saddle and a source.
        boundaries: The parts of the set of each kind of bifurcation. They are None if a multiplier
            is critical at all values of the parameters.
        unreached: The boundaries onto which no sample could be moved. They may well be empty.
        shown: For each kind and boundary, the values of the parameters that are printed.
    """

    def __init__(self, whole: Findings, solution: Solution) -> None:
        self.whole, self.solution = whole, solution
        self.name, self.is_declared, self.has_derivative = "", False, True
        self.signs = Signs(solution.definitions, whole.rule.facts).given(solution.exists)
        self.values = whole.engine.at_point(solution, solution.definitions)
        self.measured = whole.engine.measure(solution, self.values)
        self.jacobian: Matrix | None = None
        self.polynomial: list[Polynomial] | None = None
        self.conditions: dict[str, Condition] = {}
        self.boundaries: dict[str, list[Boundary] | None] = {}
        self.unreached: set[Boundary] = set()
        self.shown: dict[tuple[str, Boundary], dict[Symbol, list[Threshold]]] = (
            collections.defaultdict(dict)
        )
        self.notes: list[str] = []

    def derive_stability(self) -> None:
        with _noting(self.notes, f"The Jacobian of {self.name}"):
            self._derive_jacobian()
        if self.jacobian is not None:
            with _noting(self.notes, f"The characteristic polynomial of {self.name}"):
                self._derive_polynomial()
        for kind in stability.types_of(self.polynomial) if self.polynomial else ():
            with _noting(self.notes, f"The condition for {self.name} to be a {kind}"):
                self._derive_type(kind)

    def _derive_jacobian(self) -> None:
        whole = self.whole
        found = _run(whole.limit, lambda: stability.jacobian(whole.rule, self.solution, self.signs))
        if found is None:
            exact = whole.engine.measure(self.solution, self.values, in_limit=False)
            is_smooth = exact.is_smooth[exact.is_inside]
            if is_smooth.all():
                raise _Withheld("was given up: its formula is an indeterminate form there")
            if is_smooth.any():
                raise _Withheld(
                    "was given up: the map has a derivative there only for some of the values "
                    "that are assumed. Assume a narrower range of the exponent"
                )
            self.has_derivative = False
        else:
            _require(checks.jacobian_agrees(found, self.values, self.measured))
            self.jacobian = found

    def _derive_polynomial(self) -> None:
        whole, matrix = self.whole, self.jacobian or []
        names = whole.rule.names(whole.multiplier)
        found = _run(
            whole.limit, lambda: stability.characteristic(matrix, self.signs, whole.step, names)
        )
        self.signs = self.signs.with_definitions(found.definitions)
        self.values = whole.engine.at_point(self.solution, self.signs.definitions)
        _require(checks.polynomial_agrees(found.factors, self.values, self.measured))
        self.polynomial = found.factors

    def _derive_type(self, kind: str) -> None:
        factors = self.polynomial or []
        found = _run(self.whole.limit, lambda: stability.type_condition(kind, factors, self.signs))
        _require(checks.type_agrees(kind, found, self.values, self.measured))
        self.conditions[kind] = found

    def derive_boundaries(self) -> None:
        for kind in KINDS if self.polynomial is not None else ():
            with _noting(self.notes, f"The {KIND_WORDS[kind]} condition of {self.name}"):
                self._derive_boundaries(kind)

    def _derive_boundaries(self, kind: str) -> None:
        factors, rule = self.polynomial or [], self.whole.rule
        found = _run(
            self.whole.limit, lambda: bifurcations.boundaries(kind, factors, rule, self.signs)
        )
        if found is None:
            _require(checks.is_critical(kind, self.measured)[self.measured.is_inside])
        checked = (self._checked(kind, each) for each in found or ())
        self.boundaries[kind] = found and [each for each in checked if each]

    def _checked(self, kind: str, boundary: Boundary) -> Boundary | None:
        """Return a boundary that has passed its checks, or None if it holds no bifurcation."""
        equation, sides, is_degenerate = boundary
        values, measured = self._on_boundary([equation], {})
        failing = checks.always_zero(kind, sides, values, measured)
        if any(each.kind == ">" for each in failing):
            return None
        sides = tuple(each for each in sides if each not in failing)
        boundary = Boundary(equation, sides, is_degenerate or bool(failing))
        _require(checks.sides_agree(kind, (sides,), values, measured), may_be_empty=True)
        for side in sides:
            if side.kind == "≠":
                excluded = self._on_boundary([equation, side.expr], {})
                _require(checks.exclusion_agrees(kind, sides, *excluded), may_be_empty=True)
        if boundary.is_degenerate:
            _require(checks.exclusion_agrees(kind, sides, values, measured), may_be_empty=True)
        if not (values.truth((sides,))[0] & measured.may_bifurcate(kind)).any():
            self.unreached.add(boundary)
            # It is not on the edge of existence, as a fold may be, so its sign inside decides.
            if 0 not in _run(self.whole.limit, lambda: self.signs.of(equation)):
                return None
        return boundary

    def _is_confirmed(self, kind: str, param: Symbol, threshold: Threshold) -> bool:
        """Check a parameter's value, and return whether any sample has the multipliers there."""
        value, when = threshold
        values, measured = self._on_boundary([param - value], {param: value})
        may_be_empty = not measured.may_bifurcate(kind).any()
        _require(checks.sides_agree(kind, when, values, measured), may_be_empty=may_be_empty)
        is_regular = measured.is_fixed & (~measured.on_edge | (kind == "fold"))
        return bool((checks.is_critical(kind, measured) & is_regular).any())

    def _on_boundary(
        self, equations: Sequence[Expr], solved: Mapping[Symbol, Expr]
    ) -> tuple[Values, Measured]:
        engine = self.whole.engine
        values = engine.on_boundary(
            self.solution, self.values.take(self.measured.is_inside), equations, solved
        )
        return values, engine.measure(self.solution, values)

    def in_parameters(self, expr: Expr) -> Expr:
        return algebra.expanded(expr, {**self.whole.rule.complements, **self.signs.definitions})

    def likely_parameters(self, boundary: Boundary) -> list[Symbol]:
        """Return the parameters for which a boundary is most likely to have a short solution."""
        whole, equation = self.whole, self.in_parameters(boundary.equation)
        moving = sp.Tuple(*map(self.in_parameters, self.solution.equations)).free_symbols
        named = boundary.equation.free_symbols & self.signs.definitions.keys()
        named |= {x for each in named for x in self.signs.definitions[each].free_symbols}
        named &= self.signs.definitions.keys()

        def cost(param: Symbol) -> tuple[int, ...]:
            changing = sum(self.in_parameters(each).has(param) for each in named)
            has_two_bounds = len(whole.rule.bounds(param)) == 2
            return not whole.step.has(param), changing, has_two_bounds, equation.count(param)

        params = [x for x in reversed(whole.rule.params) if equation.has(x) and x not in moving]
        return sorted(params, key=cost)[:_MOST_TRIED]

    def thresholds(
        self,
        kind: str,
        boundary: Boundary,
        param: Symbol,
        limit: TimeLimit,
        *,
        only_if_short: bool = False,
    ) -> tuple[list[Threshold], list[str]]:
        """Return a parameter's checked values on a boundary, and a note if any may be missing."""
        given = (kind, boundary, param, self.whole.rule, self.solution, self.signs, only_if_short)
        seconds = _UNASKED_SECONDS if only_if_short else math.inf
        found: list[Threshold] = []
        notes: list[str] = []
        with _noting(notes, f"Solving the {KIND_WORDS[kind]} condition of {self.name} for {param}"):
            if (every := _run(limit, lambda: bifurcations.thresholds(*given), seconds)) is None:
                raise _Withheld("gave no closed form")
            found = [each for each in every if self._is_confirmed(kind, param, each)]
            if found != every:
                raise _Withheld(
                    "gave a value that is withheld: it is real and allowed at no sample"
                )
        return found, notes

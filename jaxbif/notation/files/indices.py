"""Turn equations with indices into a map from one state to the next.

Each equation is shifted so that its left side is the next step. On the right, a state is then its
present value, its new value, or an earlier one, which becomes a state of its own.
"""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from jaxbif.formulas import dependencies
from jaxbif.formulas.findings import Place, PlacedError
from jaxbif.formulas.limits import MAX_EXPANDED_SIZE, MAX_STATES
from jaxbif.formulas.syntax import (
    Call,
    Formula,
    Indexed,
    Name,
    Node,
    Number,
    Sum,
    walk,
    with_names,
)
from jaxbif.notation.files.declarations import Declarations


def at_step(name: str, step: int) -> str:
    """The name of a value `step` steps after the present: x_lag1, x or x'."""
    return f"{name}_lag{-step}" if step < 0 else name + "'" * step


class Recurrence(NamedTuple):
    """`equations` has the declared states, then the delayed ones.

    `definitions` are in an order in which they can be worked out. They include the new values that
    are used, such as x'. `delayed` gives the declared state that each delayed one follows.
    `observable` is like `definitions`, but also has those that the equations do not use.
    """

    start: dict[str, float]
    equations: dict[str, Formula]
    definitions: dict[str, Formula]
    delayed: dict[str, str]
    observable: dict[str, Formula]
    first_step: int


def without_indices(formula: Formula) -> Formula:
    """The formula at a fixed point, where every step is the same."""
    return formula._replace(tree=with_names(formula.tree, lambda node: Name(node.name)))


def as_recurrence(
    declared: Declarations,
    equations: Mapping[str, Formula],
    definitions: Mapping[str, Formula],
    angles: Mapping[str, float],
    is_ode: bool,
) -> Recurrence:
    shifter = _Shifter(declared, definitions, is_ode)
    shifted = {}
    for state, formula in equations.items():
        with declared.findings.collecting():
            shifted[state] = shifter.equation(state, formula)
    named = shifter.definitions()
    new_values = {}
    for state, (tree, place) in shifted.items():
        if state in angles and not is_ode:
            tree = Call("mod", (tree, Number(angles[state])))
        new_values[at_step(state, 1)] = Formula(tree, place)
        if state in shifter.advanced:
            named[at_step(state, 1)] = Formula(tree, place)
    delayed = {}
    for state in declared.states:
        for lag in range(1, shifter.lags.get(state, 0) + 1):
            delayed[at_step(state, -lag)] = state
            place = declared.names[state].key.place
            shifted[at_step(state, -lag)] = Formula(Name(at_step(state, 1 - lag)), place)
    named = dependencies.in_order(named)
    start = _start(declared, shifter.lags, is_complete=not declared.findings.errors)
    observable = {} if declared.findings.errors else shifter.observable(new_values)
    return Recurrence(start, shifted, named, delayed, observable, shifter.step_of_start)


def _step_of_start(declared: Declarations) -> int:
    steps = [start.step for starts in declared.starts.values() for start in starts]
    return max((step for step in steps if step is not None), default=0)


def _start(declared: Declarations, lags: Mapping[str, int], is_complete: bool) -> dict[str, float]:
    """An earlier value that is not given is the same as the one after it."""
    present: dict[str, float] = {}
    past: dict[str, float] = {}
    latest = _step_of_start(declared)
    for state, starts in declared.starts.items():
        given = {0 if step is None else latest - step: entry for step, entry in starts}
        value = math.nan
        for lag in range(lags.get(state, 0) + 1):
            value = declared.value_of(given[lag]) if lag in given else value
            (past if lag else present)[at_step(state, -lag)] = value
        key = given[max(given)].key
        if 0 not in given:
            message = f"Another start is at step {latest}. Give {state} at that step too."
            declared.findings.add(key.place.error(message))
        elif is_complete and max(given) > lags.get(state, 0):
            message = f"The equations do not reach back to {key.text}. Remove it, or add its delay."
            declared.findings.add(key.place.error(message))
    return present | past


class _Shifter:
    def __init__(
        self, declared: Declarations, definitions: Mapping[str, Formula], is_ode: bool
    ) -> None:
        self.declared = declared
        self.typed = definitions
        self.is_ode = is_ode
        self.lags: dict[str, int] = {}
        self.advanced: set[str] = set()
        self.step_of_draw: dict[str, int] = {}
        self.step_of_start = _step_of_start(declared)
        self.wanted: list[tuple[str, int]] = []
        self.seen: set[tuple[str, int]] = set()

    def equation(self, state: str, formula: Formula) -> Formula:
        side, (key, _) = self.declared.equations[state]
        states = self.declared.scope.states
        used = [each for each in walk(formula.tree) if isinstance(each, Name)]
        plain = [each.name for each in used if each.name in states and type(each) is Name]
        indexed = [each for each in used if isinstance(each, Indexed) and each.offset is not None]
        indexed = [each for each in indexed if each.name not in self.declared.noise]
        if plain and side.offset != 1:
            raise formula.place.error(
                f"With {key.text} on the left, {plain[0]} alone could be at any step. Give it its "
                f"index, as in {plain[0]}({side.letter}{side.offset - 1:+}) for the step before."
            )
        if indexed and not side.letter and not self.is_ode:
            self.check_unindexed(state, plain, indexed)
        return self.shifted(formula, present=side.offset - 1, shift=0)

    def check_unindexed(self, state: str, plain: list[str], indexed: list[Indexed]) -> None:
        """An equation with indices on its right side only."""
        if not plain and all((each.offset or 0) < 0 for each in indexed):
            raise indexed[0].place.error(
                f"The left side could be {state}(n) or {state}(n+1). Write the one that you mean."
            )
        for each in indexed:
            if each.offset == 0 and each.name in plain:
                self.declared.findings.note(
                    each.place,
                    f"This is read as {each.name} at this step, as {each.name} alone is. If it is "
                    "a constant, add it to [parameters].",
                )
                return

    def definitions(self) -> dict[str, Formula]:
        """Each definition, at each step at which it is used."""
        result = {name: without_indices(formula) for name, formula in self.typed.items()}
        return result | self.wanted_definitions(self.declared.findings.collecting)

    def observable(self, new_values: Mapping[str, Formula]) -> dict[str, Formula]:
        """Each definition at the present step. Call it last: it records delays that are no states.

        One that the equations do not use is no fault of the file, so it is left out if it fails.
        """
        for name in self.typed:
            if (name, 0) not in self.seen:
                self.seen.add((name, 0))
                self.wanted.append((name, 0))
        try:
            found = self.wanted_definitions(lambda: contextlib.suppress(PlacedError))
            return dependencies.in_order({**found, **new_values})
        except PlacedError:
            return {}

    def wanted_definitions(
        self, on_fault: Callable[[], contextlib.AbstractContextManager[None]]
    ) -> dict[str, Formula]:
        offsets = {side.offset for side, _ in self.declared.equations.values()}
        common = offsets.pop() - 1 if len(offsets) == 1 else None
        result, size = {}, 0
        # The list grows while it is read.
        for name, shift in self.wanted:
            formula, own = self.typed[name], self.declared.definitions[name]
            size += sum(1 for _ in walk(formula.tree)) if shift else 0
            if size > MAX_EXPANDED_SIZE:
                raise dependencies.too_large(formula)
            with on_fault():
                present = common if own is None else own
                result[at_step(name, shift)] = self.shifted(formula, present, shift)
        return result

    def shifted(self, formula: Formula, present: int | None, shift: int) -> Formula:
        """The formula `shift` steps on, where the offset `present` means the present step."""

        def step(offset: int, place: Place) -> int:
            if present is None:
                raise place.error(
                    "The left sides are at different steps, so an index here could count from "
                    "either. Give the definition an index of its own, as in g(n)."
                )
            return shift + offset - present

        def replacement(node: Name) -> Node:
            if node.name == self.declared.time:
                return self.time(node, step(0, formula.place), formula.place)
            if not isinstance(node, Indexed):
                return self.value(node.name, shift, formula.place)
            if node.offset is None:
                return self.value(node.name, shift + 1, node.place)
            if self.is_ode and node.offset:
                raise node.place.error("A differential equation cannot have a delay.")
            return self.value(node.name, step(node.offset, node.place), node.place)

        return formula._replace(tree=with_names(formula.tree, replacement))

    def time(self, name: Name, step: int, place: Place) -> Node:
        """The file counts from the index of its start, and a model from 0."""
        if self.is_ode and self.step_of_start:
            raise place.error(f"This uses {name.name}, so the start must be at {name.name} = 0.")
        ahead = step + self.step_of_start
        if not ahead or self.is_ode:
            return name
        return Sum((("+", name), ("+" if ahead > 0 else "-", Number(float(abs(ahead))))))

    def value(self, name: str, step: int, place: Place) -> Node:
        if name not in self.declared.scope.varying:
            return Name(name)
        if name in self.declared.noise:
            # The draws are alike, so one index is as good as another, but only one is at hand.
            if self.step_of_draw.setdefault(name, step) != step:
                raise place.error(
                    f"{name} is used at two steps. Keep the earlier draw in a state of its own, "
                    f"with an equation such as `u' = {name}`."
                )
            return Name(name)
        if step > 1:
            raise place.error(f"Here {name} is at a later step than the left side.")
        if step < 0 and at_step(name, step) in self.declared.names:
            raise place.error(f"This would be named {at_step(name, step)}. Rename the model's own.")
        if name in self.declared.definitions:
            if name in self.typed and (name, step) not in self.seen:
                self.seen.add((name, step))
                self.wanted.append((name, step))
        elif step > 0:
            self.advanced.add(name)
        elif (more := -step - self.lags.get(name, 0)) > 0:
            if len(self.declared.states) + sum(self.lags.values()) + more > MAX_STATES:
                raise place.error(
                    f"Each step of a delay is a state, and a model file has at most {MAX_STATES}."
                )
            self.lags[name] = -step
        return Name(at_step(name, step))

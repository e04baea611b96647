"""Computing the sections of a report."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxbif.backends.devices import usable_cores
from jaxbif.bifurcation import bifurcation_curves, branches, fixed_points, ownership
from jaxbif.bifurcation.atlas_cycles import cycle_bifurcations, cycle_curves
from jaxbif.bifurcation.domain_advice import domain_advice
from jaxbif.bifurcation.families.family import double_precision
from jaxbif.bifurcation.naming import FixedPointNames
from jaxbif.bifurcation.results import Bifurcation, Branches, Curves, Found, level_set_notes
from jaxbif.dynamics.labels import FAILURE_LABELS, Regime
from jaxbif.engine.scan import scan
from jaxbif.models.forcing.periodic import why_no_cycles
from jaxbif.models.model import definition_of
from jaxbif.notation.display.typesetting import typeset, typeset_ties
from jaxbif.plot.sizes import printed
from jaxbif.plot.style import words
from jaxbif.reporting import encoding, figures, portraits, tables, theorem_names, wording
from jaxbif.reporting.phrases import Name, Phrase, in_words, joined, phrase
from jaxbif.reporting.portraits import MarkedPoint
from jaxbif.reporting.renderer import Renderer
from jaxbif.reporting.request import ReportRequest, instructions
from jaxbif.reporting.sections import Equations, Section, Sentences, Sketch, Theorems

# A line is cheap, so it gets this many times the values of a side of the atlas.
_FINER = 4
_DIAGRAM_SAMPLES = 192
_PORTRAIT_NUMBERS = 2**14
_MOST_PANELS = 8
_MOST_MULTIPLIER_SETS = 12
_CYCLES = ("fixed_point", "periodic", "unstable_orbit")
_UNDECLARED = (
    "The undeclared fixed points are not among the model's equilibria, so they get no atlas of "
    "their own. Declare all of them, or none."
)
_TRIVIAL_EXPONENT = (
    "The Lyapunov exponent is that of the whole map. A conserved combination adds an exponent 0, "
    "so the largest is never negative."
)
# The seconds for one part of the algebra and for all. The source papers' maps need half of them.
_ALGEBRA = (1.5, 2.5)
_MORE_TIME = "`jaxbif theory` allows the algebra more time, and other assumptions."
_LATTICE = "A report does not search for the fixed points of so many states."


class Study:
    """Computes the sections of one report.

    The results that several sections use are attributes, which are None until they have been
    computed, and stay None if that fails.
    """

    def __init__(self, request: ReportRequest, announce: Callable[[str], None]) -> None:
        self.request, self.model, self.announce = request, request.model, announce
        self.regimes: xr.Dataset | None = None
        self.stability: xr.Dataset | None = None
        self.curves: Curves | None = None
        self.cycles: list[Curves] = []
        self.places: list[MarkedPoint] = []
        self.names = FixedPointNames(self.model)
        # The fixed points that the analysis has met, and the scans of single parameter points.
        self._states: list[np.ndarray] = []
        self._cells: dict[tuple[float, ...], xr.Dataset] = {}
        self._level_sets: set[str] = set()
        definition = definition_of(self.model)
        # If set, fixed points and their bifurcations are left out, and this says why.
        self.omission = why_no_cycles(definition) or (_LATTICE if definition.is_lattice else None)
        formats = [("png", encoding.PAGE_DPI)]
        formats += [(request.figure_format, encoding.FILE_DPI)] if request.figures else []
        # A caller in Python may have fonts and settings that a new process would lack.
        self._renderer = Renderer(formats, in_parallel=bool(request.spec) and usable_cores() > 1)
        self._sketches: list[tuple[Section, Sketch]] = []

    def sections(self) -> list[Section]:
        ranges = self.request.ranges
        with encoding.settings(), printed("double"), self._renderer:
            # The atlas of stability names the fixed points for all the other sections.
            atlases = self._scan_atlases()
            opening = [self._model(), self._fixed_points()]
            # These come before the curves, so that their figures are rendered meanwhile.
            later = [*map(self._along, ranges), self._portraits()]
            later.append(self._theorems())
            # The atlases are drawn under the curves, which they seed.
            curves = [self._curves()] if len(ranges) == 2 and not self.omission else []
            first_panel = len(atlases.blocks)
            self._draw_atlases(atlases)
            # Only the atlas of periods needs these, so the others are rendered meanwhile.
            for section in curves:
                self._cycle_curves(section)
            self._draw_periods(atlases, first_panel)
            # From the end, while the renderer's process goes on from the beginning.
            for section, sketch in reversed(self._sketches):
                section.finish(sketch)
        if not self.omission:
            with opening[0].attempt("The check of the domain"):
                opening[0].note(domain_advice(self.model, ranges, self._states))
        closing = Section("To make this report again")
        with closing.attempt("The command"):
            closing.add(*instructions(self.request))
        return [*opening, atlases, *curves, *later, closing]

    def _note_limits(self, section: Section, result: Found | Branches | Curves) -> None:
        """Note the limits of a result. The level set, which each result names, is noted once."""
        for text in level_set_notes(result.level_set):
            if text not in self._level_sets:
                self._level_sets.add(text)
                section.note([text, _TRIVIAL_EXPONENT])
        section.note(text for text in result.notes if text not in self._level_sets)

    def _begin(self, title: str) -> Section:
        self.announce(title)
        return Section(title)

    def _scan(self, axes: Mapping[str, ArrayLike], **options: Any) -> xr.Dataset:
        counts: dict[str, Any] = self.request.counts
        return scan(self.model, axes, progress=False, **counts, **options)

    def _scan_at(self, params: Mapping[str, float]) -> xr.Dataset:
        key = tuple(params.values())
        if key not in self._cells:
            axes = {name: [value] for name, value in params.items()}
            samples = _PORTRAIT_NUMBERS // max(len(self.model.state_names), 4)
            cell = self._scan(axes, compute=("regime", "samples"), samples=samples)
            self._cells[key] = cell.isel(dict.fromkeys(axes, 0))
        return self._cells[key]

    def _axes(self) -> dict[str, np.ndarray]:
        ranges = self.request.ranges
        return {name: self._values(name, len(ranges) == 1) for name in ranges}

    def _values(self, name: str, is_line: bool) -> np.ndarray:
        count = self.request.size * (_FINER if is_line else 1)
        return np.linspace(*self.request.ranges[name], count)

    def _show(self, section: Section, name: str, caption: str, figure: Figure) -> None:
        sketch = Sketch(
            name, caption, tuple(figure.get_size_inches()), self._renderer.start(figure)
        )
        section.add(sketch)
        self._sketches.append((section, sketch))

    def _model(self) -> Section:
        section = Section("The model")
        with section.attempt("The equations"):
            lines = typeset(self.model)
            section.add(
                Equations(lines)
                if lines
                else "The rule uses arrays, integers or loops, so its equations cannot be typeset."
            )
            if self.model.ties and not lines:
                section.add("Its parameters are tied:", Equations(typeset_ties(self.model)))
        section.add(tables.parameters(self.model, self.request.ranges), tables.states(self.model))
        section.add(*wording.forcing(self.model))
        if self.model.growth:
            section.add(phrase("Iterated in logarithms: {}.", joined(map(Name, self.model.growth))))
        return section

    def _fixed_points(self) -> Section:
        section = self._begin("Fixed points")
        if self.omission:
            section.add(self.omission)
            return section
        with section.attempt("The list of fixed points"):
            found = fixed_points(self.model)
            self._note_limits(section, found)
            points = self.names.in_order(self.names.named(found))
            if not points:
                section.add("No fixed point was found in the domain at these parameter values.")
                return section
            self._states += [each.orbit for each in points]
            section.add(tables.fixed_points(points))
            if self.model.equilibrium_names and not all(each.name for each in found):
                section.note([_UNDECLARED])
            smooth = [
                dataclasses.replace(each, name=in_words(each.name or ""))
                for each in points
                if np.isfinite(each.multipliers).all()
            ]
            if len(smooth) < len(points):
                section.add("Where the type is undefined, the map has no derivative.")
            if 0 < len(smooth) <= _MOST_MULTIPLIER_SETS:
                caption = "A fixed point attracts if all its multipliers are inside the circle."
                self._show(section, "multipliers", caption, figures.multipliers(smooth))
        return section

    def _theorems(self) -> Section:
        # Imported late, since SymPy is slow to load and the explorer needs none of it.
        from jaxbif.theorems import findings, statement, time_limit
        from jaxbif.theorems.rule import NoTheoryError

        section, ranges = self._begin("Theorems"), self.request.ranges
        with section.attempt("The theorems"), double_precision():
            try:
                rename = functools.partial(theorem_names.rename, names=self.names)
                limit = time_limit.TimeLimit(*_ALGEBRA)
                found = findings.Findings(self.model, {}, limit, ranges, rename)
            except NoTheoryError as refusal:
                section.add(str(refusal))
                return section
            found.solve_where_easy(list(ranges))
            section.add(Theorems(statement.statement(found)))
            section.note(found.all_notes and [*found.all_notes, _MORE_TIME])
        return section

    def _curves(self) -> Section:
        section = self._begin("Bifurcation curves")
        with section.attempt("The bifurcation curves"):
            self.curves = found = bifurcation_curves(self.model, self.request.ranges)
            self._note_limits(section, found)
            self._states += [each["orbit"].values for each in found.curves]
            self._fixed_point_curves(section, found)
        return section

    def _cycle_curves(self, section: Section) -> None:
        if self.regimes is not None:
            with section.attempt("The bifurcation curves of cycles"):
                results = cycle_curves(self.model, self.request.ranges, self.regimes)
                section.note(note for each in results for note in each.notes)
                self.cycles = [each for each in results if each.curves]
                if self.cycles:
                    section.add(tables.cycle_curves(self.cycles))

    def _fixed_point_curves(self, section: Section, found: Curves) -> None:
        if not found.curves:
            section.add("No bifurcation curve of a fixed point was found in this window.")
            return
        section.add(tables.curves(found, self.names))
        if found.points:
            section.add(*tables.special_points(found, self.names))
        else:
            section.add("No point of codimension two was found on them.")
        caption = "The bifurcation curves of all the fixed points."
        self._show(section, "curves", caption, figures.curves(found))

    def _scan_atlases(self) -> Section:
        section, axes = self._begin("Atlases"), self._axes()
        with section.attempt("The atlas of regimes"):
            self.regimes = self._scan(axes, compute="regime")
            section.note(wording.unresolved(self.regimes))
            opening = phrase(
                "Each of the {} cells follows the orbit from {}. Another start may reach another "
                "attractor.",
                " × ".join(str(len(each)) for each in axes.values()),
                self._start(),
            )
            section.add(opening, tables.regimes(self.regimes))
            self.places = portraits.typical_places(self.regimes, self._scan_at)
        if not self.omission:
            with section.attempt("The atlas of stability"):
                # The portraits and the lines lie between the cells. Scanned with them, they need no
                # other search.
                between = [self._crossing(), *(each.params for each in self.places)]
                wider = {
                    name: np.union1d(values, [each[name] for each in between])
                    for name, values in axes.items()
                }
                self.stability = self._scan(wider, compute="stability")
                self.names = FixedPointNames(self.model, self.stability, axes)
        return section

    def _draw_atlases(self, section: Section) -> None:
        if self.regimes is not None:
            with section.attempt("The atlas of regimes"):
                self._orbit_panels(section, self.regimes)
        if self.stability is not None:
            with section.attempt("The atlas of stability"):
                self._stability_panels(section, self.stability)

    def _attracting_curves(self) -> Curves | None:
        """Where a fixed point is unstable on both sides of a curve, no orbit shows a change."""
        return self.curves and ownership.attracting(self.curves)

    def _draw_periods(self, section: Section, place: int) -> None:
        """Draw the isoperiodic diagram, and put it at this place among the section's blocks."""
        if self.regimes is None or definition_of(self.model).forcing.is_aperiodic:
            return
        with section.attempt("The atlas of periods"):
            caption = "The period of the cycle that the orbit reaches."
            if self.cycles:
                caption += f" Fine lines are bifurcations of {wording.periods(self.cycles)}."
            curves = self._attracting_curves()
            figure = figures.panel(self.regimes, "period", curves, cycles=self.cycles)
            self._show(section, "atlas-period", caption, figure)
            section.blocks.insert(place, section.blocks.pop())

    def _orbit_panels(self, section: Section, atlas: xr.Dataset) -> None:
        curves = self._attracting_curves()
        caption = "What the orbit does in the long run. Letters mark the phase portraits."
        figure = figures.panel(atlas, "regime", curves, self.places)
        self._show(section, "atlas-regime", caption, figure)
        caption = "The largest Lyapunov exponent, as a natural logarithm per step."
        self._show(section, "atlas-mle", caption, figures.panel(atlas, "mle", curves))
        for name in self._extinct_populations(atlas)[:_MOST_PANELS]:
            figure = figures.panel(atlas, "extinct", curves, state=name)
            self._show(section, f"extinct-{name}", phrase("Where {} dies out.", Name(name)), figure)

    def _extinct_populations(self, atlas: xr.Dataset) -> list[str]:
        """Return the populations that tend to 0 in any cell. Other states do not die out at 0."""
        bounded = [name for name, (low, _) in self.model.domain.items() if low == 0]
        populations = [x for x in self.model.state_names if x in (*bounded, *self.model.growth)]
        return [name for name in populations if atlas["extinct"].sel(state=name).any()]

    def _stability_panels(self, section: Section, with_places: xr.Dataset) -> None:
        atlas = with_places.sel(self._axes())
        names = atlas["equilibrium"].values.tolist()
        if len(names) > _MOST_PANELS:
            section.note([f"Only {_MOST_PANELS} of the {len(names)} fixed points are drawn."])
        section.note(wording.not_found(atlas))
        own = {} if self.curves is None else ownership.curves_by_fixed_point(self.curves, atlas)
        for name in names[:_MOST_PANELS]:
            ending = ", under its own curves." if name in own and own[name].curves else "."
            caption = phrase("The type of the fixed point {}{}", wording.quoted(name), ending)
            if not self.model.equilibrium_names:
                branch = with_places.sel(equilibrium=name)
                caption = Phrase([caption, wording.whereabouts(branch, self.places)])
            figure = figures.panel(atlas, "stability", own.get(name), equilibrium=name)
            self._show(section, f"stability-{name}", caption, figure)

    def _start(self) -> str:
        if len(self.model.start) > _MOST_PANELS:
            return "the start above"
        return wording.values(dict(zip(self.model.state_names, self.model.start, strict=True)))

    def _crossing(self) -> dict[str, float]:
        """Return the point through which the lines along the ranges pass.

        A parameter keeps the model's value, or takes the middle of its range if that lies outside.
        """
        own = self.model.params
        return {
            name: own[name] if low <= own[name] <= high else (low + high) / 2
            for name, (low, high) in self.request.ranges.items()
        }

    def _along(self, name: str) -> Section:
        """Return the section on the line along one range."""
        ranges, own = self.request.ranges, self.model.params
        held = {other: value for other, value in self._crossing().items() if other != name}
        place = phrase(", at {}", wording.values(held)) if held else ""
        section = self._begin(phrase("Along {}{}", Name(name), place))
        for other, value in held.items():
            if value != own[other]:
                text = (
                    "The model's {} lies outside the window, so this line runs through its middle."
                )
                section.add(phrase(text, wording.values({other: own[other]})))
        found: list[Bifurcation] = []
        if not self.omission:
            with section.attempt(f"The bifurcations along {name}"):
                result = branches(self.model.with_params(**held), name, ranges[name])
                self._note_limits(section, result)
                self._states += [each["orbit"].values for each in result.branches]
                found += result.bifurcations
                self._bifurcations(section, name, result)
        with section.attempt(f"The orbit diagram along {name}"):
            axes = {k: np.array([held[k]]) if k in held else self._values(k, True) for k in ranges}
            diagram = self._scan(axes, compute=("regime", "samples"), samples=_DIAGRAM_SAMPLES)
            section.note(wording.unresolved(diagram))
            of_cycles: list[Bifurcation] = []
            if not self.omission:
                with section.attempt(f"The bifurcations of cycles along {name}"):
                    line = self.model.with_params(**held), {name: ranges[name]}, diagram.sel(held)
                    of_cycles, notes = cycle_bifurcations(*line)
                    section.note(notes)
            marks = ownership.bifurcations_on_orbit(self.model, found + of_cycles, diagram)
            caption = wording.orbit_diagram(diagram, bool(marks))
            figure = figures.orbit_diagram(diagram, marks)
            self._show(section, f"orbit-diagram-{name}", caption, figure)
            if of_cycles:
                section.add(tables.cycle_bifurcations(of_cycles))
        return section

    def _bifurcations(self, section: Section, name: str, found: Branches) -> None:
        if not found.branches:
            section.add("No fixed point was found in this range.")
            return
        if found.bifurcations:
            digits = self.request.digits
            lines: list[str] = [
                wording.bifurcation(x, self.names, digits) for x in found.bifurcations
            ]
            section.add(Sentences(lines), *tables.bifurcations(found, self.names))
        else:
            section.add("No bifurcation of a fixed point was found in this range.")
        for state in found.state_names[: figures.MOST_STATES]:
            figure = figures.branches(found, state)
            caption = phrase("The fixed points' {} against {}.", Name(state), Name(name))
            self._show(section, f"branches-{name}-{state}", caption, figure)

    def _portraits(self) -> Section:
        section = self._begin("Phase portraits")
        if self.regimes is None:
            section.note(["The phase portraits need the atlas of regimes."], is_failure=True)
            return section
        names = self.model.state_names
        opening = (
            "One for each regime found, and for each of the commonest periods, at a point "
            "deep inside its region."
        )
        if len(names) > 2:
            opening = phrase("{} They are projected on {} and {}.", opening, *map(Name, names[:2]))
        section.add(opening)
        for place in self.places:
            with section.attempt(f"The phase portrait {place.letter}"):
                self._portrait(section, place)
        return section

    def _portrait(self, section: Section, place: MarkedPoint) -> None:
        names = self.model.state_names
        cell = self._scan_at(place.params)
        regime, period = Regime(cell["regime"].item()).name.lower(), cell["period"].item()
        label = f"period {period}" if regime == "periodic" else words(regime)
        is_failing = regime in FAILURE_LABELS
        approach = None
        # A few points show little alone, while an approach would dwarf a small attractor.
        if is_failing or regime in _CYCLES:
            approach = portraits.first_steps(self.model.with_params(**place.params), is_failing)
        fixed = None if self.stability is None else self.stability.sel(place.params)
        attractor = None if is_failing else cell["samples"].values
        figure = figures.portrait(f"{place.letter}: {label}", names, attractor, approach, fixed)
        outcome = (
            ""
            if is_failing
            else wording.long_run(cell, period > 0, self._extinct_populations(cell))
        )
        caption = phrase("{}: {}.{}", place.letter, wording.values(place.params), outcome)
        self._show(section, f"portrait-{label}", caption, figure)

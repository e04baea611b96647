"""The checks of a map at a model's values: when the model is made, changed or run."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
from jax.typing import ArrayLike

from jaxbif.models import declarations
from jaxbif.models.checks.cells import Cells, Row, Varied
from jaxbif.models.checks.derivatives import check_derivatives
from jaxbif.models.checks.values import (
    along_orbits,
    check_formulas,
    check_integers,
    check_values,
    users_rule,
)
from jaxbif.models.definition import Definition
from jaxbif.models.forcing.periodic import check_period
from jaxbif.models.lowering import lowered, why_not_lowered
from jaxbif.models.python import is_concrete_scalar
from jaxbif.models.python.tracing import is_builtin

# Where the length of an orbit is not known, a rule is checked as for one of this many steps.
USUAL_STEPS = 3000


class ModelChecks(NamedTuple):
    """A model's parts. A check that needs numbers is passed over if the values are traced."""

    definition: Definition
    params: Mapping[str, Any]
    start: Sequence[Any]

    @classmethod
    def of(
        cls, definition: Definition, params: Sequence[Any], start: Sequence[Any]
    ) -> "ModelChecks":
        return cls(definition, dict(zip(definition.rule.param_names, params, strict=True)), start)

    def cells(
        self, varied: Varied, starts: Sequence[Row] | None = None, steps: int = USUAL_STEPS
    ) -> Cells | None:
        """Return a sample of the cells, or None if a value is traced or is an array."""
        if not all(map(is_concrete_scalar, (*self.params.values(), *self.start))):
            return None
        params = {name: float(x) for name, x in self.params.items()}
        start = dict(zip(self.definition.rule.state_names, map(float, self.start), strict=True))
        return Cells.of(params, start, varied, starts, steps)

    def keep_first_values(self) -> None:
        """Give a new model's rule the values to be checked at, if they are numbers."""
        rule, scalar = self.definition.rule, self._with_scalar_params()
        if not (scalar and (cells := scalar.cells({}))):
            return
        rule.first_cell = cells
        rule.first_arrays = {name: self.params[name] for name in rule.array_params}
        if not is_builtin(rule.function):
            # The model's own orbit helps to choose among the ways of tracing the rule.
            step = users_rule(scalar.definition.rule)[1] if rule.array_params else None
            rule.traced.first_visit = along_orbits(scalar.definition, cells, step)

    def check_first_values(self) -> None:
        """Check a new model's traces against its functions."""
        rule, scalar = self.definition.rule, self._with_scalar_params()
        if scalar and rule.first_cell:
            # A user's own rule was followed along this orbit while it was traced.
            check = check_values if is_builtin(rule.function) else check_formulas
            check(scalar.definition, rule.first_cell)

    def check_rule(
        self,
        varied: Varied,
        starts: Sequence[Row] | None,
        steps: int,
        differentiated: Sequence[str] | None,
        is_single: bool,
    ) -> None:
        """Do the work of `models.model.check_rule`, which describes the arguments."""
        rule = self.definition.rule
        if not (scalar := self._with_scalar_params(rule.first_arrays)):
            return
        if not (cells := scalar.cells(varied, starts, steps) or rule.first_cell):
            return
        if cells != rule.first_cell:
            check_values(scalar.definition, cells)
        if is_single:
            check_integers(scalar.definition, steps)
        if differentiated is not None:
            check_derivatives(scalar.definition, cells, differentiated)

    def check_forcing(self, varied: Varied) -> None:
        """Refuse values at which a rule, or a stroboscopic map's equation, loses its period."""
        is_periodic = self.definition.forcing.period or self.definition.rule.flow
        if is_periodic and (scalar := self._with_scalar_params()):
            check_period(scalar.definition, list(scalar.params.values()), self.start, varied)
            if flow := scalar.definition.rule.flow:
                flow.check_period(self.definition.name, scalar.params, self.start, varied)

    def check_equilibria(self) -> None:
        if self.definition.equilibria and (scalar := self._with_scalar_params()):
            with jax.enable_x64(True):
                declarations.check_equilibria(scalar.definition, list(scalar.params.values()))

    def _with_scalar_params(
        self, arrays: Mapping[str, ArrayLike] | None = None
    ) -> "ModelChecks | None":
        """Return it with constants for its array parameters, or None if one is traced or a batch.

        Any `arrays` that are given replace the model's own.
        """
        definition, params = self.definition, {**self.params, **(arrays or {})}
        if not definition.rule.array_params:
            return self
        if why_not_lowered(definition.rule, params):
            return None
        return ModelChecks(*lowered(definition, params), self.start)

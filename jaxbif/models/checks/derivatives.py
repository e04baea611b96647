"""Hold a rule's derivative against differences, along the orbits of some cells.

Automatic differentiation is exact for a formula of smooth functions and a few switches, so such a
rule is not tested. It is false for a rule that approaches a smooth function by a fine staircase, as
bisection does, and wherever the user has put another derivative in place of the true one.
"""

import functools
from collections.abc import Sequence

import jax
import numpy as np

from jaxbif.errors import InvalidValueError, warn
from jaxbif.models.checks.cells import Cells
from jaxbif.models.checks.values import users_rule
from jaxbif.models.definition import Definition
from jaxbif.models.evaluation import evaluate
from jaxbif.models.program import Program, trace
from jaxbif.models.python.messages import IMPLICIT_EQUATIONS
from jaxbif.models.python.tracing import is_builtin
from jaxbif.models.structure.angles.wraps import unwrapped
from jaxbif.models.structure.primitives import is_rounding, is_switch

# The derivative is tested at the start of each orbit and after each of this many steps.
_STEPS = 7
# The differences are over these shares of each state. The large ones span many stairs of a coarse
# bisection, and the small ones resolve a steep function.
_REACHES = np.array([1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7])
# A rule's own rounding is taken as meant unless its stairs are finer than the reaches from here on.
_FIRST_FINE = 3
# Differences show a slope if those to both sides, over two reaches, agree within this share.
_CONSISTENT = 0.02
# A derivative is false if it is off by this share of such a slope.
_FALSE = 0.1
# It must be false at this share of the points, since a fine feature may lie at one of them.
_FALSE_SHARE = 1 / 8
# A slope is lost in rounding if it changes the value by less than this share of it.
_NEGLIGIBLE = 1e-4
# A bisection that is written out has at least this many comparisons.
_FEWEST_HALVINGS = 8
_OTHER_DERIVATIVES = {"while", "stop_gradient", "custom_jvp_call", "bitcast_convert_type"}


def check_derivatives(definition: Definition, cells: Cells, varied: Sequence[str] = ()) -> None:
    """Raise an error if the derivative by the state, or by a `varied` parameter, is false."""
    if not (where := _first_false(definition, cells, tuple(varied))):
        return
    if not _is_suspect(definition):
        warn(
            f"{definition.name} rounds its values, so its derivative is that of a flat stair: "
            f"{where}. Exponents and stability are those of the rounded map. Leave the rounding "
            "out unless it is part of the model."
        )
        return
    raise InvalidValueError(
        f"The derivative of {definition.name} is false: {where}. A loop such as bisection has no "
        "derivative of its own, and `stop_gradient` or a custom derivative hides the true one. "
        f"{IMPLICIT_EQUATIONS} Orbits need no derivative, nor do samples with adaptive=False."
    )


@functools.lru_cache(maxsize=256)
def _tested_program(definition: Definition) -> Program | None:
    """Return the rule without the wraps of its angles, or None if its derivative is surely true."""
    rule, is_suspect = definition.rule, _is_suspect(definition)
    with jax.enable_x64(True):
        if not (is_suspect or _rounds(users_rule(rule)[0].as_written(np.float64))):
            return None
        if definition.is_lattice:
            program = rule.on_vector(np.float64)
        else:
            program = unwrapped(rule.program(np.float64), definition.moduli)
    return program if is_suspect or _rounds(program) else None


@functools.lru_cache(maxsize=256)
def _is_suspect(definition: Definition) -> bool:
    """Return whether the user's function has a loop that switches, or a derivative of its own."""
    rule = users_rule(definition.rule)[0]
    with jax.enable_x64(True):
        program = rule.as_written(np.float64)

    def switches(part: Program) -> int:
        return sum(map(is_switch, part.operations))

    parts = (program, *program.bodies())
    return not is_builtin(rule.function) and (
        any(each.name in _OTHER_DERIVATIVES for part in parts for each in part.operations)
        or any(map(switches, program.bodies({"scan"})))
        or switches(program) >= _FEWEST_HALVINGS
    )


def _rounds(program: Program) -> bool:
    operations = (each for part in (program, *program.bodies()) for each in part.operations)
    return any(is_rounding(each) and each.name != "rem" for each in operations)


@functools.lru_cache(maxsize=256)
def _first_false(definition: Definition, cells: Cells, varied: tuple[str, ...]) -> str | None:
    """Return a false derivative in words, or None if there is none."""
    if not (program := _tested_program(definition)):
        return None
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"), np.errstate(all="ignore"):
        rule = _OnRows(definition, program)
        if rule.slope_program is None:
            return None
        points = rule.orbits(cells)
        is_state = np.arange(points.shape[1]) < definition.size
        groups = [is_state, *(np.isin(rule.names, name) for name in varied)]
        reaches = _REACHES if _is_suspect(definition) else _REACHES[_FIRST_FINE:]
        return next(filter(None, (_compare(rule, points, x, reaches) for x in groups)), None)


class _OnRows:
    """A rule as a function of rows that hold a state and then the parameters."""

    def __init__(self, definition: Definition, program: Program) -> None:
        self._definition, self._program = definition, program
        self.names = [*definition.rule.state_names, *definition.rule.param_names]
        # Every step has the same time and draws, which need not be those of a real orbit.
        self._inputs = [each[-1] for each in definition.forcing.probes(2)]
        self.slope_program = _slope_program(program, len(self._inputs))

    def _arguments(self, rows: np.ndarray) -> list[np.ndarray]:
        size, columns = self._definition.size, list(np.moveaxis(rows, -1, 0))
        return [rows[..., :size], *columns[size:]] if self._definition.is_lattice else columns

    def _joined(self, outputs: Sequence[np.ndarray]) -> np.ndarray:
        return outputs[0] if self._definition.is_lattice else np.stack(outputs, axis=-1)

    def images(self, rows: np.ndarray) -> np.ndarray:
        return self._joined(evaluate(self._program, *self._arguments(rows), *self._inputs))

    def slopes(self, rows: np.ndarray, directions: np.ndarray) -> np.ndarray:
        assert self.slope_program is not None
        given = (*self._arguments(rows), *self._arguments(directions), *self._inputs)
        return self._joined(evaluate(self.slope_program, *given))

    def orbits(self, cells: Cells) -> np.ndarray:
        """Return the first points of the cells' orbits, as far as they are inside the domain."""
        definition, found = self._definition, []
        (low, high), moduli = np.array(definition.domain).T, definition.moduli_array
        rows = np.concatenate([cells.starts, cells.params], axis=1)
        for _ in range(_STEPS):
            found.append(rows)
            states = self.images(rows)
            wrapped = (states - definition.origins) % moduli + definition.origins
            states = np.where(moduli > 0, wrapped, states)
            is_inside = (np.isfinite(states) & (states >= low) & (states <= high)).all(axis=1)
            rows = np.concatenate([states, rows[:, definition.size :]], axis=1)[is_inside]
            if not len(rows):
                break
        return np.concatenate([*found, rows])


@functools.lru_cache(maxsize=64)
def _slope_program(program: Program, inputs: int) -> Program | None:
    """Return the program of a directional derivative, or None if JAX cannot take it."""
    moved = program.arguments[: len(program.arguments) - inputs]

    def slope(*given: jax.Array) -> list[jax.Array]:
        point, direction, rest = (given[at * len(moved) :] for at in range(3))
        pair = (point[: len(moved)], direction[: len(moved)])
        return jax.jvp(lambda *x: list(map(jax.numpy.asarray, program(*x, *rest))), *pair)[1]

    try:
        return trace(slope, 0, np.float64, (*moved, *program.arguments))
    except Exception:
        # Whatever needs the derivative reports this itself.
        return None


def _compare(
    rule: _OnRows, points: np.ndarray, is_moved: np.ndarray, reaches: np.ndarray
) -> str | None:
    """Compare the derivative with differences, in one random direction at each point."""
    directions = is_moved * points * np.random.default_rng(0).uniform(0.5, 1, points.shape)
    steps = np.multiply.outer(reaches, [1, -1])[..., None, None]
    centre, derivative = rule.images(points), rule.slopes(points, directions)
    differences = (rule.images(points + steps * directions) - centre) / steps
    # Each reach is taken with the next, which gives four differences.
    fours = np.concatenate([differences[:-1], differences[1:]], axis=1)
    slope = fours.mean(axis=1)
    is_shown = np.ptp(fours, axis=1) <= _CONSISTENT * np.abs(slope)
    is_shown &= np.abs(slope) > _NEGLIGIBLE * np.abs(centre)
    is_off = np.abs(derivative - slope) > _FALSE * np.abs(slope)
    is_false = (is_shown & is_off).any(axis=0) & ~(is_shown & ~is_off).any(axis=0)
    if is_false.any(axis=1).sum() < max(1, _FALSE_SHARE * len(points)):
        return None
    row, column = np.argwhere(is_false)[0]
    shown = slope[np.argmax(is_shown[:, row, column]), row, column]
    moved, length = np.flatnonzero(is_moved), np.linalg.norm(directions[row])
    # With one moved value, the slope is the ordinary derivative by it.
    unit = directions[row, moved[0]] if len(moved) == 1 else length
    by = f"by {rule.names[moved[0]]}" if len(moved) == 1 else "in one direction"
    at = ", ".join(f"{k} = {x:.6g}" for k, x in zip(rule.names, points[row], strict=True))
    return (
        f"at {at:.200}, the derivative of the new {rule.names[column]} {by} is "
        f"{derivative[row, column] / unit + 0:.4g}, but differences give {shown / unit:.4g}"
    )

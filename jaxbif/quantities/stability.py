"""Fixed points and their types.

An equilibrium that the model has a formula for is only checked and classified. Otherwise Newton's
method runs from several starts, and the roots are sorted into a slot for each branch. If the map
conserves anything, each cell is `given` its `levels`, and roots are sought on that level set alone.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbif.dynamics.kernel import Cell, Kernel, Results, Variable
from jaxbif.dynamics.labels import Stability
from jaxbif.models.definition import Definition, Params, State
from jaxbif.models.structure import switches
from jaxbif.models.structure.conserved import NOTHING_CONSERVED, Conserved
from jaxbif.numerics import floats
from jaxbif.numerics.eigenvalues import eigenvalues_by_entry
from jaxbif.numerics.kd_tree import Table, row_of
from jaxbif.numerics.loops import Loop
from jaxbif.numerics.matrices import (
    SPELLED_OUT,
    Rows,
    identity_rows,
    push_rows,
    solve,
    value_and_jacobian,
)
from jaxbif.numerics.newton import Root, find_root
from jaxbif.numerics.selection import choose, every, first_of, largest, ranked
from jaxbif.quantities.nodes import NodeFinder

STABILITY_VARIABLES = {
    "fixed_point": Variable("fixed point", ("equilibrium", "state")),
    "multiplier_real": Variable("real part of the multiplier", ("equilibrium", "mode")),
    "multiplier_imag": Variable("imaginary part of the multiplier", ("equilibrium", "mode")),
    "spectral_radius": Variable("largest modulus of a multiplier", ("equilibrium",)),
    "stability": Variable("type of the fixed point", ("equilibrium",), Stability),
}
# A multiplier is on the unit circle if it is within the machine epsilon to this power of it.
_NEUTRAL_POWER = 2 / 3
# Newton's method takes at most so many steps. The survey's starts lie decades from a root, but a
# cell has a prediction of each.
_SURVEY_STEPS = 64
_CELL_STEPS = 32
# In logarithms it takes at most so many steps, of at most this length. After one shorter than the
# last number, the plain method takes over.
_STEPS_IN_LOGS, _LONGEST_LOG_STEP, _NEAR_IN_LOGS = 8, 1.0, 0.01
# Copies of a multiple root lie as far apart as this many rounding errors would move one. They are
# never farther than the machine epsilon to this power, which allows for five roots in one.
_BLUR_ROUNDINGS, _WIDEST_BLUR_POWER = 32, 1 / 5
# Each of these penalties is far above the squared distance from a root to its own prediction.
_OTHER_SUBSPACE = 1.0
_LOW_PRIORITY = 1e4
# A prediction is charged this share of the squared distance that it has moved from a known root.
_EXTRAPOLATED = 0.01

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def _linearised(
    definition: Definition, conserved: Conserved, params: Params, point: State
) -> tuple[State, Rows]:
    """Return the image of a point and the Jacobian there.

    On a switching line the Jacobian is NaN, unless only one side is in the domain: neither side's
    multipliers tell whether such a point is stable. It acts within the point's level set, so it has
    a last eigenvalue 0 for each conserved quantity.
    """
    step, identity = functools.partial(definition.advance, params=params), identity_rows(point)
    if conserved:
        # With levels of 0, this is the projection on the directions that stay in a level set.
        identity = push_rows(lambda x: conserved.onto([0] * len(conserved), x), point, identity)[1]
    image, rows = push_rows(step, point, identity)
    if not switches.is_piecewise(definition):
        return image, rows
    sides = switches.either_side(point)
    ahead, behind = (push_rows(step, each, identity)[1] for each in sides)
    out_ahead, out_behind = map(definition.outside, sides)
    undefined = jax.tree.map(lambda each: each * jnp.nan, rows)
    one_side = choose(out_behind, ahead, choose(out_ahead, behind, undefined))
    differ = switches.sides_differ(*(tuple(jax.tree.leaves(each)) for each in (ahead, behind)))
    return image, choose(differ.any(), one_side, rows)


def classify(
    definition: Definition, conserved: Conserved, params: Params, point: State, found: Array
) -> dict[str, Array]:
    """Return the stability variables of one fixed point. `found` is False if a search gave up."""
    eps = floats.epsilon(point[0])
    image, rows = _linearised(definition, conserved, params, point)
    real, imag = (each[: len(point) - len(conserved)] for each in eigenvalues_by_entry(rows))
    # `hypot` is slow, and only a complex pair needs a root at all.
    moduli = [
        jnp.where(b == 0, jnp.abs(a), jnp.sqrt(a * a + b * b))
        for a, b in zip(real, imag, strict=True)
    ]

    # A formula that is wrong in part of the grid must not be given a type there.
    sizes = [jnp.abs(x) + (m or 0) for x, m in zip(point, definition.moduli, strict=True)]

    def reach(row: State | Array) -> Array:
        """Return how far rounding in the point can move one state's image."""
        terms = (
            map(jnp.multiply, row, sizes) if isinstance(row, tuple) else [row * jnp.stack(sizes)]
        )
        return largest(jnp.where(jnp.isfinite(each), jnp.abs(each), 0).max() for each in terms)

    fixed = every(
        jnp.abs(gap) <= eps**0.5 * (size + reach(row)) + eps
        for gap, size, row in zip(definition.difference(image, point), sizes, rows, strict=True)
    )
    exists = jnp.isfinite(largest(point)) & ~definition.outside(point)
    label = first_of(
        (~found, Stability.NOT_FOUND),
        (~exists, Stability.ABSENT),
        (~fixed | ~jnp.isfinite(largest(moduli)), Stability.NOT_FOUND),
        (
            ~every(jnp.abs(each - 1) > eps**_NEUTRAL_POWER for each in moduli),
            Stability.NONHYPERBOLIC,
        ),
        (moduli[0] < 1, Stability.SINK),
        (moduli[-1] > 1, Stability.SOURCE),
        otherwise=Stability.SADDLE,
    )
    point, radius, located = definition.wrap(point), moduli[0], found & exists & fixed
    typed = label >= int(Stability.SINK)
    real, imag = ((*each, *[radius * jnp.nan] * len(conserved)) for each in (real, imag))
    return {
        "fixed_point": jnp.stack([jnp.where(located, each, jnp.nan) for each in point]),
        "multiplier_real": jnp.stack([jnp.where(typed, each, jnp.nan) for each in real]),
        "multiplier_imag": jnp.stack([jnp.where(typed, each, jnp.nan) for each in imag]),
        "spectral_radius": jnp.where(typed, radius, jnp.nan),
        "stability": label.astype(jnp.int8),
    }


@dataclasses.dataclass(frozen=True)
class DeclaredStability(Kernel[None]):
    """Give the type of each equilibrium that the model has a formula for."""

    conserved: Conserved = NOTHING_CONSERVED

    @property
    def variables(self) -> Mapping[str, Variable]:
        return STABILITY_VARIABLES

    def compute(self, cell: Cell, given: Results, loop: Loop, settings: None) -> Results:
        definition = self.definition

        def of_point(point: State) -> dict[str, Array]:
            return classify(definition, self.conserved, cell.params, point, jnp.asarray(True))

        dtype = cell.start[0].dtype
        points = [
            definition.equilibrium_state(e, cell.params, dtype) for e in definition.equilibria
        ]
        # A loop, so that there is one copy of the eigenvalue code to compile.
        return jax.lax.map(of_point, jax.tree.map(lambda *each: jnp.stack(each), *points))


def same_root(eps: float) -> float:
    """Return the relative distance within which two roots are one. A double root is known to √ε."""
    return eps**0.4


@dataclasses.dataclass(frozen=True)
class _Searching(Kernel):
    conserved: Conserved = NOTHING_CONSERVED

    def _values(self, cell: Cell, given: Results) -> Params:
        """Return the parameters, followed by the levels of the conserved sums."""
        return (*cell.params, *(given["levels"] if self.conserved else ()))

    def _gap(self, values: Params) -> Callable[[State], State]:
        """Return the function f(x) − x, in a form that vanishes only on the level set."""
        definition, count = self.definition, len(values) - len(self.conserved)

        def gap(point: State) -> State:
            image = definition.advance(self.conserved.onto(values[count:], point), values[:count])
            return definition.difference(image, point)

        return gap

    def _root(self, values: Params, guess: Array, scales: Array, limit: int, loop: Loop) -> Root:
        root = find_root(self._gap(values), tuple(guess), tuple(scales), limit, loop)
        return Root(self.definition.wrap(root.point), root.found)


def _precision(jacobian: Array, point: State, scales: Array) -> tuple[Array, Array]:
    """Return whether a root stays put when rounding disturbs the equation, and its blur.

    The blur is the relative distance within which Newton's method may leave copies of the root. It
    is at least `same_root`, and more only at a multiple root, such as a pitchfork's triple one.
    """
    eps = floats.epsilon(point[0])
    sizes = [jnp.abs(x) + scale for x, scale in zip(point, scales, strict=True)]
    # One disturbance alone may happen to miss the singular direction, as in a symmetric map.
    shifts = (
        solve(jacobian, [size * sign**i * (1 + 0.37 * i) for i, size in enumerate(sizes)])
        for sign in (1, -1)[: len(sizes)]
    )
    gain = largest(shift / size for each in shifts for shift, size in zip(each, sizes, strict=True))
    # Where the map has no derivative, nothing speaks against the root.
    gain = jnp.where(jnp.isfinite(largest(largest(row) for row in jacobian)), gain, 0)
    blur = jnp.fmin(_BLUR_ROUNDINGS * eps * gain, eps**_WIDEST_BLUR_POWER)
    return gain < eps**-0.5, jnp.maximum(blur, same_root(eps))


@dataclasses.dataclass(frozen=True)
class RootSurvey(_Searching):
    """Find one root from one guess, with its slope by each value that is scanned.

    The settings are the states' typical sizes, and for each such value the rates at which it moves
    the parameters and the levels.
    """

    def compute(self, cell: Cell, given: Results, loop: Loop, settings: tuple) -> Results:
        definition, values, (scales, axes) = self.definition, self._values(cell, given), settings
        point, found = self._root(values, given["guess"], scales, _SURVEY_STEPS, loop)
        _, jacobian = value_and_jacobian(self._gap(values), point)

        def slope(unit: Array) -> Array:
            push = jax.jvp(lambda p: self._gap(p)(point), (values,), (tuple(unit),))[1]
            return jnp.stack(solve(-jacobian, push))

        isolated, blur = _precision(jacobian, point, scales)
        return {
            "root": jnp.stack(point),
            "found": found,
            "isolated": isolated,
            "blur": blur,
            "inside": ~definition.outside(point),
            "slopes": lax.map(slope, axes),
        }


class Surveyed(NamedTuple):
    """What a survey on a subgrid knows of each slot's branch, in tables over the subgrid's nodes.

    Attributes:
        nodes: It finds the row of the tables for a cell.
        points, slopes, values: For each node and slot, the nearest known root, its slope by
            each value that is scanned, and those values there.
        remoteness: A penalty for how far away that is. It is infinite in a slot that is padding.
    """

    nodes: NodeFinder
    points: Table
    slopes: Table
    values: Table
    remoteness: Table

    def predictions(self, cell: Cell, scales: Array) -> tuple[Array, Array]:
        """Return each slot's root in this cell, to first order, and its penalty."""
        node, here = self.nodes.locate(cell)
        slopes, values = row_of(self.slopes, node), row_of(self.values, node)
        shifts = (slopes[:, i] * (x - values[:, i, None]) for i, x in enumerate(here))
        known, shift = row_of(self.points, node), functools.reduce(jnp.add, shifts)
        # A steep branch may have ended, and its tangent may point at another branch's root.
        reach = jnp.minimum((jnp.abs(shift) / (jnp.abs(known) + scales[None, :])).max(axis=1), 1)
        return known + shift, row_of(self.remoteness, node) + _EXTRAPOLATED * reach**2


class SearchSettings(NamedTuple):
    """What a cell needs to find its fixed points.

    Attributes:
        scales: The typical size of each state.
        starts: Guesses that are tried in every cell.
        surveyed: The branches at the nodes of the survey.
        typical: A usual point of each slot's branch, if the nodes are too far apart to predict it.
    """

    scales: Table
    starts: Table
    surveyed: Surveyed
    typical: Table | None = None


@dataclasses.dataclass(frozen=True)
class SearchedStability(_Searching):
    """Each slot gets the root that is nearest to the prediction for its branch.

    `unplaced` flags the cells that have a fixed point in the domain for which no slot was left.
    """

    @property
    def variables(self) -> Mapping[str, Variable]:
        return STABILITY_VARIABLES

    def compute(self, cell: Cell, given: Results, loop: Loop, settings: SearchSettings) -> Results:
        definition, values = self.definition, self._values(cell, given)
        scales = jnp.asarray(settings.scales)
        predictions, remoteness = settings.surveyed.predictions(cell, scales)

        def for_each(function: Callable[[Item], Outcome], items: Item) -> Outcome:
            # Side by side, they take an accelerator far fewer kernels, but a Jacobian each.
            together = loop.unrolled and definition.size <= SPELLED_OUT
            return jax.vmap(function)(items) if together else lax.map(function, items)

        def solve_one(guess: Array) -> tuple[Array, ...]:
            point, found = self._root(values, guess, scales, _CELL_STEPS, loop)
            _, jacobian = value_and_jacobian(self._gap(values), point)
            isolated, blur = _precision(jacobian, point, scales)
            return jnp.stack(point), found, isolated, blur, ~definition.outside(point)

        guesses = jnp.concatenate([predictions, settings.starts])
        if settings.typical is not None:
            follow = functools.partial(self._with_same_signs, values, loop)
            guesses = jnp.concatenate([guesses, for_each(follow, jnp.asarray(settings.typical))])
        roots, found, isolated, blurs, inside = for_each(solve_one, guesses)
        found &= ~self._repeats(guesses, roots, found, blurs, scales)
        costs = self._distances(predictions, roots, scales) + remoteness[:, None]
        # A root that is not isolated is kept only where a known branch leads to it.
        allowed = found[None, :] & (isolated[None, :] | (costs < _OTHER_SUBSPACE / 4))
        costs = jnp.where(inside & isolated, costs, costs + _LOW_PRIORITY)
        chosen = assign(jnp.where(allowed & ~jnp.isnan(costs), costs, jnp.inf))
        placed = jnp.where(chosen[:, :, None], roots[None], 0).sum(axis=1)
        results = for_each(
            lambda slot: classify(definition, self.conserved, cell.params, tuple(slot[0]), slot[1]),
            (placed, chosen.any(axis=1)),
        )
        unplaced = found & inside & isolated & ~chosen.any(axis=0)
        return {**results, "unplaced": unplaced.any()}

    def _with_same_signs(self, values: Params, loop: Loop, point: Array) -> Array:
        """Return a guess at a root whose states have the signs of `point`, and its zeros.

        This is Newton's method on the growth per capita, (f(x) − x)/x, in the logarithms of the
        states. So a root at which one more species is absent cannot draw it away.
        """
        gap, is_zero = self._gap(values), tuple(point == 0)

        def per_capita(at: State, changes: State) -> State:
            state = tuple(x + x * u for x, u in zip(at, changes, strict=True))
            rows = zip(is_zero, changes, gap(state), state, strict=True)
            return tuple(jnp.where(zero, u, g / jnp.where(zero, 1, x)) for zero, u, g, x in rows)

        def improve(carry: tuple[State, Array]) -> tuple[State, Array]:
            at, zeros = carry[0], tuple(map(jnp.zeros_like, carry[0]))
            residual, jacobian = value_and_jacobian(functools.partial(per_capita, at), zeros)
            longest = _LONGEST_LOG_STEP
            steps = [jnp.clip(-each, -longest, longest) for each in solve(jacobian, residual)]
            # This factor is exp(u) to second order, and costs less.
            moved = tuple(x * (2 + u) / (2 - u) for x, u in zip(at, steps, strict=True))
            return moved, largest(steps)

        start = (tuple(point), jnp.ones((), point.dtype))
        end, _ = loop.until(lambda x: ~(x[1] > _NEAR_IN_LOGS), improve, start, _STEPS_IN_LOGS)
        return jnp.stack(end)

    def _gaps(self, left: Array, right: Array) -> State:
        """Return, for each state, `left[i] - right[j]` as an (i, j) array."""
        return self.definition.difference(tuple(left.T[:, :, None]), tuple(right.T[:, None, :]))

    def _repeats(
        self, guesses: Array, roots: Array, found: Array, blurs: Array, scales: Array
    ) -> Array:
        """Return which roots are copies of an earlier or a better one."""
        tolerance = jnp.minimum(blurs[:, None], blurs[None, :])
        same = every(
            jnp.abs(gap) <= tolerance * (jnp.abs(roots[:, index, None]) + scales[index])
            for index, gap in enumerate(self._gaps(roots, roots))
        )
        # Newton's method stalls short of a multiple root, so the best guess gives the best copy.
        moves = (jnp.abs(roots - guesses) / scales[None, :]).max(axis=1)
        is_blurred = found & (blurs > same_root(floats.epsilon(roots)))
        places = ranked(jnp.where(is_blurred, -moves, 0))
        return (same & found[None, :] & (places[None, :] < places[:, None])).any(axis=1)

    def _distances(self, predictions: Array, roots: Array, scales: Array) -> Array:
        costs = jnp.zeros((len(predictions), len(roots)), roots.dtype)
        other_subspace = jnp.zeros(costs.shape, bool)
        for index, gap in enumerate(self._gaps(predictions, roots)):
            predicted, root = predictions[:, index, None], roots[None, :, index]
            costs += (gap / (jnp.abs(predicted) + jnp.abs(root) + scales[index])) ** 2
            other_subspace |= (predicted == 0) & (root != 0)
        return jnp.where(other_subspace, costs + _OTHER_SUBSPACE, costs)


def assign(costs: Array) -> Array:
    """Return a cheap pairing of rows with columns, as a boolean matrix, with no infinite cost.

    The cheapest pair goes first. Exchanges then mend what that gets wrong beside a fold, where
    both predictions can lie nearer to the same root.
    """
    rows, columns = costs.shape

    def least_of(values: Array) -> tuple[Array, Array]:
        """Return flags for the row and the column of the first least entry, unless that is inf."""
        height, width = values.shape
        # One more entry stands for none. It comes first, so that it wins a tie.
        padded = jnp.concatenate([jnp.full(1, jnp.inf, values.dtype), values.ravel()])
        place = lax.argmin(padded, 0, jnp.int32) - 1
        # In floats, since vector units do not divide integers.
        row = jnp.floor((place.astype(jnp.float32) + 0.5) * (1 / width)).astype(jnp.int32)
        column = jnp.where(place < 0, -1, place - row * width)
        return row == lax.iota(jnp.int32, height), column == lax.iota(jnp.int32, width)

    def take_cheapest(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (left, chosen), (row, column) = carry, least_of(carry[0])
        taken, pair = row[:, None] | column[None, :], row[:, None] & column[None, :]
        return jnp.where(taken, jnp.inf, left), chosen | pair

    def exchange(_: Array, chosen: Array) -> Array:
        # more[i, j, k]: how much more than row j row i would pay for column k, if that is j's.
        more = jnp.where(chosen[None], costs[:, None, :] - costs[None, :, :], 0)
        change = (more + more.transpose(1, 0, 2)).sum(axis=2)
        pair = jnp.logical_or(*least_of(jnp.where(change < 0, change, jnp.inf)))[:, None]
        return chosen ^ (pair & (pair & chosen).any(axis=0))

    chosen = lax.fori_loop(0, rows, take_cheapest, (costs, jnp.zeros((rows, columns), bool)))[1]
    return lax.fori_loop(0, rows // 2, exchange, chosen)

"""Put formulas that use each other in an order in which they can be worked out."""

import graphlib
from collections.abc import Iterable, Mapping

from jaxbif.formulas.findings import PlacedError
from jaxbif.formulas.limits import MAX_EXPANDED_SIZE
from jaxbif.formulas.syntax import Formula, Name, names_in, walk


def in_order(formulas: Mapping[str, Formula]) -> dict[str, Formula]:
    """Each formula after those that it uses."""
    uses = {
        name: [used for used in names_in(formula.tree) if used in formulas]
        for name, formula in formulas.items()
    }
    try:
        return {name: formulas[name] for name in graphlib.TopologicalSorter(uses).static_order()}
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        fix = "Write one of these without the others."
        if any(name.endswith("'") for name in cycle):
            fix = "An equation cannot be solved for its new value. Check the indices."
        raise formulas[cycle[0]].place.error(
            f"{cycle[0]} is defined in terms of itself: {' uses '.join(cycle)}. {fix}"
        ) from None


def names_needed(results: Iterable[Formula], ordered: Mapping[str, Formula]) -> set[str]:
    """The names that `results` use, directly or through the `ordered` formulas."""
    needed = {name for formula in results for name in names_in(formula.tree)}
    for name, formula in reversed(list(ordered.items())):
        if name in needed:
            needed.update(names_in(formula.tree))
    return needed


def expanded_size(
    results: Iterable[Formula], ordered: Mapping[str, Formula], spent: int = 0
) -> int:
    """`spent` plus the size of `results` with `ordered` written out. Refuses past the limit."""
    sizes: dict[str, int] = {}

    def size(formula: Formula, already: int = 0) -> int:
        parts = (sizes.get(n.name, 1) if isinstance(n, Name) else 1 for n in walk(formula.tree))
        total = already + sum(parts)
        if total > MAX_EXPANDED_SIZE:
            raise too_large(formula)
        return total

    for name, formula in ordered.items():
        sizes[name] = size(formula)
    for formula in results:
        spent = size(formula, spent)
    return spent


def too_large(formula: Formula) -> PlacedError:
    return formula.place.error(
        f"With their definitions written out, the formulas have more than "
        f"{MAX_EXPANDED_SIZE:,} parts. Write a model this large in Python, with `jb.model`."
    )

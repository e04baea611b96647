"""Moving each instruction down to where its value is first needed.

The translator loads a cell's whole state at the start of a kernel. Most of it is needed only after
the loop that takes the steps, and would fill the registers meanwhile.
"""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxbif.backends.simd.ir.nodes import Buffer, Instruction, Node, Region

# The name of a value that the translator made. A name with a suffix is local to an instruction.
NAME = re.compile(r"%v\d+(?![\w.])")
_DEFINITION = re.compile(r"^(%v\d+) = ", re.MULTILINE)


class Flow(NamedTuple):
    """The values that some code defines, those that it takes from outside, and what it writes."""

    defined: set[str]
    needed: set[str]
    written: set[Buffer]


def flow_of(items: Iterable[Node]) -> Flow:
    defined: set[str] = set()
    mentioned: set[str] = set()
    written: set[Buffer] = set()
    for item in _flattened(items):
        if isinstance(item, Instruction):
            gives, takes = _DEFINITION.findall(item.text), NAME.findall(item.text)
            if item.has_effect and item.accesses is not None:
                written.add(item.accesses)
        else:
            assert isinstance(item, Region)
            gives = [phi.name for phi, _, _ in item.merged]
            takes = [item.condition.name, *(x.name for _, *inputs in item.merged for x in inputs)]
        defined.update(gives)
        mentioned.update(takes)
    return Flow(defined, {each for each in mentioned - defined if each.startswith("%v")}, written)


def _flattened(items: Iterable[Node]) -> Iterator[Node]:
    for item in items:
        yield item
        if isinstance(item, Region):
            yield from _flattened([*(item.test or ()), *item.body])


def sink(items: list[Node]) -> list[Node]:
    """The items that have uses, in their new order. Those inside regions are reordered in place.

    Regions and stores keep their order, and no load passes a store to its buffer.
    """
    items = [each for each in items if each.uses]
    first_use: dict[str, int] = {}
    next_store: dict[Buffer | None, int] = {}
    places = {}
    for position, item in reversed(list(enumerate(items))):
        if isinstance(item, Region):
            item.body, item.test = sink(item.body), item.test and sink(item.test)
            item.merged = [each for each in item.merged if each[0].source.uses]
        defined, needed, written = flow_of([item])
        place = position
        if isinstance(item, Instruction) and not item.has_effect:
            (name,) = defined
            place = min(first_use.get(name, len(items)), next_store.get(item.accesses, len(items)))
        places[item] = (place, position)
        first_use.update({name: min(first_use.get(name, place), place) for name in needed})
        next_store.update(dict.fromkeys(written, position))
    return sorted(items, key=places.__getitem__)

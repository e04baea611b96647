"""From a jaxpr to bytes that hold its machine code, in two steps: Python's and LLVM's."""

import dataclasses
import math
from collections.abc import Sequence

from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params

from jaxbif.backends.llvm import driver, jaxprs
from jaxbif.backends.llvm.ir import tensors
from jaxbif.backends.llvm.ir.code import CodeBuilder, supported_dtype
from jaxbif.backends.llvm.ir.nodes import Buffer
from jaxbif.backends.llvm.primitives import scalars
from jaxbif.backends.llvm.runtime import MemoryLayout, Slot, packed
from jaxbif.backends.llvm.target import Target, supported_host
from jaxbif.backends.llvm.translation import Translation

# LLVM splits a long vector well only if its length is a power of two.
_VECTORS = (1, 2, 4, 8)
# LLVM's time grows faster than instructions times vectors. A program with more than this has
# enough independent work to keep the processor busy, and runs no faster with more vectors.
_MOST_INSTRUCTIONS = 4200
# An elementary function takes roughly this many instructions.
_FUNCTION_INSTRUCTIONS = 25


@dataclasses.dataclass(frozen=True)
class Module:
    """A program in LLVM IR."""

    text: str = dataclasses.field(repr=False)
    layout: MemoryLayout = dataclasses.field(repr=False)
    target: Target

    @property
    def lanes(self) -> int:
        return self.layout.lanes


def translate(
    closed_jaxpr: ClosedJaxpr,
    varies: Sequence[bool],
    vectors: int = 2,
    *,
    target: Target | None = None,
) -> Module:
    """Return the program for `vectors` native vectors of cells, or for fewer if it is long.

    `varies` says of each input whether it differs between cells. If not, all cells share it. It
    raises `Unsupported` for an operation or a type that the translator lacks.
    """
    avals = list(map(jaxprs.aval_of, closed_jaxpr.jaxpr.invars))
    if len(varies) != len(avals):
        raise ValueError(f"`varies` has {len(varies)} entries for {len(avals)} inputs.")
    if vectors not in _VECTORS:
        raise ValueError(f"`vectors` must be one of {_VECTORS}, not {vectors}.")
    for aval in map(jaxprs.aval_of, closed_jaxpr.jaxpr.outvars):
        supported_dtype(aval.dtype)
    target = target or supported_host()
    if vectors > 1:
        length = _estimated_instructions(closed_jaxpr)
        vectors = max(
            n for n in _VECTORS if n == 1 or (n <= vectors and n * length <= _MOST_INSTRUCTIONS)
        )
    width = jaxprs.widest_float(closed_jaxpr)
    code = CodeBuilder(
        vectors * target.vector_bytes // width, None if target.has_mask_registers else width
    )

    def allocate(aval: ShapedArray | tensors.Array, flag: bool) -> Buffer:
        return code.allocate(aval.dtype, math.prod(aval.shape), bool(flag))

    def slot(aval: ShapedArray | tensors.Array, buffer: Buffer, repeats: int | None = None) -> Slot:
        return Slot(
            aval.dtype.name, aval.shape, buffer.varies, buffer.offset, buffer.uses > 0, repeats
        )

    inputs = list(map(allocate, avals, varies))
    arguments = [tensors.in_buffer(code, x.shape, b) for x, b in zip(avals, inputs, strict=True)]
    positions = {id(each): i for i, each in enumerate(arguments) if varies[i]}
    results = Translation(code).run(closed_jaxpr, arguments)
    repeats = [positions.get(id(each)) for each in results]
    outputs, written = [], []
    for result, repeated in zip(results, repeats, strict=True):
        outputs.append(allocate(result, True) if repeated is None else inputs[repeated])
        if repeated is None:
            tensors.write(result, outputs[-1])
            written.append(outputs[-1])
    text = code.module_text(written)
    slots = list(map(slot, avals, inputs)), list(map(slot, results, outputs, repeats))
    return Module(text, MemoryLayout(code.lanes, code.memory_size, *slots), target)


def _estimated_instructions(closed: ClosedJaxpr | Jaxpr) -> int:
    """Estimate a jaxpr's length in IR. Operations that only move or convert mostly add none."""
    total = 0
    for equation in jaxprs.opened(closed)[0].eqns:
        name = equation.primitive.name
        if scalars.is_elementwise(name) and name != "convert_element_type":
            shape = jaxprs.aval_of(equation.outvars[0]).shape
            copies = math.prod(shape) if tensors.is_small(shape) else 1
            total += copies * (_FUNCTION_INSTRUCTIONS if name in scalars.FUNCTIONS else 1)
        else:
            total += sum(map(_estimated_instructions, jaxprs_in_params(equation.params)))
    return total


def compile_module(module: Module, optimises: bool = True) -> bytes:
    """Return the bytes that `load` takes. Any thread may call this, while the others run."""
    code = module.target.emit(module.text, optimises)
    objects = code, driver.object_code(module.target, module.lanes)
    return packed(str(module.target), module.layout, objects)

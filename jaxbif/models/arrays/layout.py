"""What each argument of a rule holds, and where its numbers lie among the model's states."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Up to this many states, arrays are taken apart into scalars. Above it they are kept whole, since
# the time to trace and compile scalar code grows faster than the number of states.
MOST_SEPARATE = 32
# The most states for work with a whole Jacobian, and for work with its products alone.
MOST_DENSE, MOST_STATES = 128, 4096


class Kind(NamedTuple):
    """The shape of an argument, and whether its numbers are "real", "complex" or "integer"."""

    shape: tuple[int, ...] = ()
    numbers: str = "real"

    @property
    def size(self) -> int:
        """How many real numbers it takes."""
        return math.prod(self.shape) * (2 if self.numbers == "complex" else 1)

    def dtype(self, precision: Any) -> np.dtype:
        if self.numbers == "real":
            return np.dtype(precision)
        # JAX turns an int32 into a float32, so a float64 rule needs the wider integer.
        wide, narrow = {"complex": ("c16", "c8"), "integer": ("i8", "i4")}[self.numbers]
        return np.dtype(wide if np.dtype(precision) == np.float64 else narrow)

    def abstract(self, precision: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype(precision))

    def to_reals(self, value: Any) -> Any:
        """With one last axis in place of `shape`: the real parts, then any imaginary ones."""
        flat = value.reshape(*value.shape[: value.ndim - len(self.shape)], -1)
        if self.numbers != "complex":
            return flat
        return (jnp if isinstance(value, Array) else np).concatenate([flat.real, flat.imag], -1)

    def from_reals(self, reals: Any) -> Any:
        """The inverse of `to_reals`."""
        if self.numbers == "complex":
            real, imag = reals[..., : self.size // 2], reals[..., self.size // 2 :]
            reals = lax.complex(real, imag) if isinstance(reals, Array) else real + 1j * imag
        return reals.reshape((*reals.shape[:-1], *self.shape))


REAL = Kind()


def split(kinds: Sequence[Kind], reals: Any) -> list[Any]:
    """A value of each kind, from their real numbers in a row along the last axis."""
    ends = np.cumsum([0, *(kind.size for kind in kinds)]).tolist()
    return [
        kind.from_reals(reals[..., first:last])
        for kind, first, last in zip(kinds, ends, ends[1:], strict=False)
    ]


@dataclasses.dataclass(frozen=True)
class Layout:
    """The rule's positional arguments. The model's states are the real numbers in them."""

    names: tuple[str, ...]
    kinds: tuple[Kind, ...]

    @classmethod
    def of_scalars(cls, names: Sequence[str]) -> "Layout":
        return cls(tuple(names), (REAL,) * len(names))

    @property
    def is_scalar(self) -> bool:
        return all(kind == REAL for kind in self.kinds)

    @property
    def size(self) -> int:
        return sum(kind.size for kind in self.kinds)

    @property
    def is_lattice(self) -> bool:
        """Whether its arrays are iterated whole."""
        return self.size > MOST_SEPARATE and any(kind.shape for kind in self.kinds)

    @functools.cached_property
    def parts(self) -> dict[str, tuple[str, ...]]:
        """The names of the states in each argument: x_0, x_1 and so on; z_re and z_im."""
        return {
            name: tuple(
                "_".join([name, *map(str, index)]) + part
                for part in (("_re", "_im") if kind.numbers == "complex" else ("",))
                for index in np.ndindex(kind.shape)
            )
            for name, kind in zip(self.names, self.kinds, strict=True)
        }

    @functools.cached_property
    def state_names(self) -> tuple[str, ...]:
        return tuple(name for names in self.parts.values() for name in names)

    def spread(self, declared: Any) -> Any:
        """A declaration by state name. What is said of an argument holds for each state in it."""
        if self.is_scalar:
            return declared
        if isinstance(declared, list | tuple) and len(declared) == len(self.names):
            declared = dict(zip(self.names, declared, strict=True))
        if not isinstance(declared, Mapping):
            return declared
        shared = {part: x for name, x in declared.items() for part in self.parts.get(name, ())}
        return shared | {name: x for name, x in declared.items() if name not in self.parts}

    def to_vector(self, values: Sequence[Array]) -> Array:
        pairs = zip(self.kinds, map(jnp.asarray, values), strict=True)
        return jnp.concatenate([kind.to_reals(value) for kind, value in pairs])

    def to_scalars(self, values: Sequence[Array]) -> list[Array]:
        scalars: list[Array] = []
        for kind, value in zip(self.kinds, map(jnp.asarray, values), strict=True):
            for part in (value.real, value.imag) if kind.numbers == "complex" else (value,):
                scalars += jnp.unstack(part.reshape(-1)) if kind.shape else [part]
        return scalars

    def from_scalars(self, scalars: Sequence[Array]) -> list[Array]:
        rest, values = iter(scalars), []
        for kind in self.kinds:
            parts = [
                jnp.stack([next(rest) for _ in range(math.prod(kind.shape))]).reshape(kind.shape)
                if kind.shape
                else next(rest)
                for _ in range(2 if kind.numbers == "complex" else 1)
            ]
            values.append(lax.complex(*parts) if kind.numbers == "complex" else parts[0])
        return values

"""The inputs that a forced rule is given at each step: the index of the step, and random draws."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import threefry2x32_p
from jax.typing import ArrayLike, DTypeLike

from jaxbif.errors import InvalidTypeError, InvalidValueError, unknown_name, whole_number
from jaxbif.models.arrays.layout import MOST_STATES, Kind

DISTRIBUTIONS = ("normal", "uniform")
MAX_FORCING_PERIOD = 4096
MAX_SEED = 2**32 - 1
_HALF_BITS = 16


class Clock(NamedTuple):
    """The index of the next step as an int32, and the seed of the noise as a uint32."""

    step: Array
    seed: Array

    @classmethod
    def at(cls, index: Any, seed: ArrayLike | None = None) -> "Clock":
        return cls(
            jnp.asarray(index, jnp.int32), jnp.asarray(0 if seed is None else seed, "uint32")
        )

    def advanced(self) -> "Clock":
        """Return the clock of the next step."""
        return self._replace(step=self.step + 1)


class Source(NamedTuple):
    """A source of noise. Each element of its `shape` is drawn independently."""

    name: str
    distribution: str
    shape: tuple[int, ...]


class Forcing(NamedTuple):
    """The name of the step index, the period of the rule in it, and the sources of noise.

    Its `repr` is part of a model's fingerprint, so stored atlases depend on the names of this
    class, of `Source` and of their fields.
    """

    time: str | None = None
    period: int | None = None
    noise: tuple[Source, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the rule's inputs. An autonomous rule has none."""
        return (*([self.time] if self.time else []), *(each.name for each in self.noise))

    @property
    def kinds(self) -> tuple[Kind, ...]:
        """The kind of each input, in the order of `names`."""
        index = [Kind((), "integer")] if self.time else []
        return (*index, *(Kind(each.shape) for each in self.noise))

    @property
    def is_aperiodic(self) -> bool:
        """Whether the inputs never repeat, so that the map has no cycles."""
        return bool(self.noise or (self.time and not self.period))

    def inputs(self, clock: Clock, dtype: DTypeLike) -> tuple[Array, ...]:
        """Return the index of the step, modulo the period if there is one, and then the draws."""
        draws = [_draw(each, number, clock, dtype) for number, each in enumerate(self.noise)]
        if not self.time:
            return tuple(draws)
        index = lax.rem(clock.step, np.int32(self.period)) if self.period else clock.step
        return (index.astype(self.kinds[0].dtype(dtype)), *draws)

    def probes(self, count: int) -> list[np.ndarray]:
        """Return `count` fixed values of each input, at which to test the rule.

        An atlas stores the rule's values at these, so they must not change.
        """
        index = np.arange(count) ** 2 // 2 + np.arange(count)
        values = [index % self.period if self.period else index] if self.time else []
        for number, source in enumerate(self.noise, start=1):
            counts = np.arange(1, count * math.prod(source.shape) + 1)
            values.append((counts * (number + 0.5) ** 0.5 % 1).reshape(count, *source.shape))
        return values


UNFORCED = Forcing()


def _draw(source: Source, number: int, clock: Clock, dtype: DTypeLike) -> Array:
    """Return one step's draw from a source, by Threefry (Salmon and others 2011).

    The key is the seed and the source's number. The counter is the step and the element, so a draw
    does not depend on earlier ones. A float32 draw is made from the same bits as the float64 one.
    """
    elements = np.arange(math.prod(source.shape), dtype=np.uint32)
    words = (clock.seed, np.uint32(number), clock.step.astype(jnp.uint32), elements)
    # Under `vmap`, JAX's code for a CPU fails unless all the words are batched or none is.
    zeros = (words[0] ^ words[2]) & np.zeros_like(elements)
    hashed = threefry2x32_p.bind(*(zeros | each for each in words))
    high, low = (each.reshape(source.shape) for each in hashed)
    if source.distribution == "normal":
        # Box and Muller's method is three times as fast as the inverse error function.
        radius, angle = ((each.astype(dtype) + 0.5) * 2.0**-32 for each in (high, low))
        return jnp.sqrt(-2 * jnp.log(radius)) * jnp.cos(math.tau * angle)
    bits = int(jnp.finfo(dtype).nmant)
    whole = (high >> np.uint32(max(32 - bits, 0))).astype(dtype)
    if bits > 32:
        whole = whole * 2.0 ** (bits - 32) + (low >> np.uint32(64 - bits)).astype(dtype)
    # The draw is the middle of its interval, so it is never 0 or 1.
    return (whole + 0.5) * 2.0**-bits  # type: ignore[no-any-return]


def halves_of(seeds: np.ndarray | Array) -> tuple[Any, ...]:
    """Return the high and low 16 bits as floats, since a float32 cannot hold a whole seed."""
    return tuple(each.astype(float) for each in divmod(seeds, 2**_HALF_BITS))


def seed_from(high: Array, low: Array) -> Array:
    """Return the uint32 that `halves_of` took apart."""
    high, low = (each.astype(jnp.int32).astype(jnp.uint32) for each in (high, low))
    return high << np.uint32(_HALF_BITS) | low


def read_seed(seed: object) -> int:
    return whole_number("seed", seed, 0, MAX_SEED)


def read_forcing(time: object, period: object, noise: object) -> Forcing:
    """Check the arguments `time`, `forcing_period` and `noise` of `Model`, and combine them."""
    if time is not None and not (isinstance(time, str) and time):
        raise InvalidTypeError(f'time must name an argument, as in time="n", not be {time!r}.')
    if period is not None:
        if time is None:
            raise InvalidValueError('forcing_period needs the name of the step index: time="n".')
        period = whole_number("forcing_period", period, 1, MAX_FORCING_PERIOD)
    noise = {} if noise is None else noise
    if not isinstance(noise, Mapping) or not all(isinstance(name, str) for name in noise):
        raise InvalidTypeError(
            'noise must map names to distributions, as in noise={"xi": "normal"}, '
            f"not be {noise!r}."
        )
    if time in noise:
        raise InvalidValueError(f"{time!r} names both the time and a source of noise. Rename one.")
    return Forcing(time, period, tuple(_read_source(*each) for each in noise.items()))


def _read_source(name: str, declared: object) -> Source:
    distribution: object = declared
    shape: object = ()
    if isinstance(declared, list | tuple) and len(declared) == 2:
        distribution, shape = declared
    if not isinstance(distribution, str):
        raise InvalidTypeError(
            f'The noise {name} must be "normal" or "uniform", or a pair such as ("normal", 64) '
            f"for an array of draws, not {declared!r}. Scale it in the rule."
        )
    if distribution not in DISTRIBUTIONS:
        raise unknown_name(f"distribution of {name}:", distribution, DISTRIBUTIONS)
    what = f"The size of the noise {name}"
    sides = shape if isinstance(shape, list | tuple) else [shape]
    checked = tuple(whole_number(what, each, 1, MOST_STATES) for each in sides)
    whole_number(what, math.prod(checked), 1, MOST_STATES)
    return Source(name, distribution, checked)

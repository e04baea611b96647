"""A thread's code against the CPU's vector code, bit for bit, also when it pauses at every turn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxbif.backends import counts
from jaxbif.backends.axes import Pattern, TiledAxis
from jaxbif.backends.backend import Stop
from jaxbif.backends.cuda import CudaBatch, CudaError, kernels, ptx
from jaxbif.backends.cuda.arena import CompiledKernel
from jaxbif.backends.cuda.convention import Header
from jaxbif.backends.cuda.emulator import EmulatedArena
from jaxbif.backends.llvm.primitives import scalars
from jaxbif.backends.programs import CompiledProgram, Traced
from jaxbif.backends.tuning import Choice, Schedule
from jaxbif.dynamics.kernel import TASKS, Cell
from jaxbif.numerics.loops import ROLLED
from tests.backends.llvm import programs, test_primitives
from tests.backends.llvm.running import by_llvm, compiled, never, traced

pytestmark = pytest.mark.usefixtures("x64")
CELLS = 35


def schedule(launch_seconds=0.0, memory=2**24):
    """With no time for a launch, a thread pauses after each turn of a long loop."""
    return Schedule(Choice("cuda"), 256, ROLLED, True, memory, launch_seconds)


def new_arena(**options):
    return EmulatedArena(None, schedule(**options), "float64", Stop())


def loaded(module):
    code = EmulatedArena.load(EmulatedArena.compile(module, None))
    kernel = CompiledKernel(module.name, module.argument_bytes, module.memory_bytes, code)
    return CompiledProgram(None, Traced(None, None), kernel)


def by_threads(function, *arrays, shared=(), in_place=False, **options):
    order = [*(i for i in range(len(arrays)) if i not in shared), *shared]
    arrays, columns = [np.asarray(arrays[i]) for i in order], len(arrays) - len(shared)

    def reordered(*given):
        return function(*(given[order.index(i)] for i in range(len(given))))

    jaxpr, _ = traced(reordered, arrays, range(columns, len(arrays)))
    module = kernels.for_cells("test", jaxpr, 0, columns, in_place)
    assert ".entry test(" in ptx.emit(module)
    arena, cells = new_arena(**options), len(arrays[0])
    inputs = list(map(arena.send, arrays[:columns]))
    outputs = [] if in_place else [arena.empty((cells, *x.shape), x.dtype) for x in jaxpr.out_avals]
    arena.run_for_cells(loaded(module), cells, None, [*inputs, *arrays[columns:], *outputs])
    return list(map(arena.receive, inputs if in_place else outputs))


def assert_same(function, *arrays, shared=(), **options):
    ours = by_threads(function, *arrays, shared=shared, **options)
    for found, expected in zip(ours, by_llvm(function, *arrays, shared=shared), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("seed", range(100, 116))
def test_a_random_program(seed):
    arrays, shared = programs.arguments(seed, CELLS)
    assert_same(programs.program(seed), *arrays, shared=shared)


@pytest.mark.parametrize(
    "name",
    [
        *("moves", "indexes", "reduces", "loops", "branches", "differentiates", "sorts"),
        *("solves", "convolves", "draws", "is_complex", "overwrites", "calls"),
    ],
)
def test_each_kind_of_primitive(name):
    size, random = 12, np.random.default_rng(0)
    x, m = random.normal(size=(5, size)), random.normal(size=(5, size, size))
    k = random.integers(-2, size + 2, 5)
    assert_same(getattr(test_primitives, name), x, m, k, np.array(1.5), shared=[3])


def test_the_elementary_functions():
    def all_of(x, y):
        names = sorted(scalars.FUNCTIONS.keys() - {"pow", "atan2", "log2"})
        return [getattr(lax, name)(x) for name in names], x**y, lax.atan2(x, y), x % y, jnp.round(x)

    x = np.r_[np.random.default_rng(0).normal(size=40) * 10.0 ** np.arange(-20, 20), 0, np.inf]
    assert_same(all_of, x, x[::-1].copy())


def test_nested_loops_resume_where_they_paused():
    def nested(x, n):
        def outer(i, y):
            inner = lax.fori_loop(0, n + i, lambda _, z: 3.9 * z * (1 - z), y)
            return lax.cond(
                inner > 0.5, lambda: lax.fori_loop(0, n, lambda _, z: z * x, inner), lambda: y
            )

        return lax.fori_loop(0, n, outer, x) + x

    x, n = np.linspace(0.1, 0.9, CELLS), np.arange(CELLS) % 7
    with counts.counting() as counted:
        found = by_threads(nested, x, n)[0]
    assert counted.waits > 10 * CELLS
    np.testing.assert_array_equal(found, by_llvm(nested, x, n)[0])


def test_columns_can_be_exchanged_in_place():
    random = np.random.default_rng(0)
    arrays = [random.normal(size=(CELLS, *shape)) for shape in ((), (), (12,), (12,))]
    found = by_threads(lambda a, b, u, v: (b, a + b, v[::-1], u + a), *arrays, in_place=True)
    a, b, u, v = arrays
    for one, other in zip(found, (b, a + b, v[:, ::-1], u + a[:, None]), strict=True):
        np.testing.assert_array_equal(one, other)


def test_cells_take_turns_where_working_memory_is_short():
    x = np.random.default_rng(0).normal(size=(1000, 40))
    with counts.counting() as counted:
        found = by_threads(
            lambda row: jnp.sort(jnp.outer(row, row[:20]).ravel())[3],
            x[:300],
            memory=2**21,
            launch_seconds=1.0,
        )
    assert counted.waits > 2
    expected = np.sort((x[:300, :, None] * x[:300, None, :20]).reshape(300, -1))[:, 3]
    np.testing.assert_array_equal(found[0], expected)


@pytest.mark.parametrize("seed", range(8))
def test_cells_are_made_from_any_part_of_any_tiles(seed):
    random, tiles, expected = np.random.default_rng(seed), [], []
    for _ in range(random.integers(1, 9)):
        values, (before, after) = (
            random.normal(size=random.integers(1, 9)),
            random.integers(1, 9, 2),
        )
        tiles.append(Pattern(values, after, before * len(values) * after))
        expected += [x for _ in range(before) for x in values for _ in range(after)]
    first, end = sorted(random.choice(len(expected) + 1, 2, replace=False))
    axis = TiledAxis(tiles, range(len(expected)))[first:end]
    batch = CudaBatch.of(
        Cell((axis,), ()), len(axis), "float64", schedule(), jax.devices()[0], Stop()
    )
    assert batch.fetch(batch.cells.params[0]).tolist() == expected[first:end]
    assert np.asarray(axis).tolist() == expected[first:end]


@pytest.mark.parametrize("cells", [1, 32, 4097, 50_000])
def test_tasks_are_counted_and_packed(cells):
    arena, tasks = new_arena(), np.random.default_rng(cells).integers(0, TASKS, cells, np.int32)
    sent, rows = arena.send(tasks), arena.empty((cells,), np.int32)
    arena.launch(loaded(kernels.tally()), Header(7), [np.int32(cells), np.int32(7), sent])
    np.testing.assert_array_equal(arena.control()["tally"], np.bincount(tasks, minlength=TASKS))
    pack, threads = loaded(kernels.pack()), Header(-(-cells // kernels.CELLS_PER_PACK))
    for wanted in ((1, 2), (int(tasks[-1]),), ()):
        numbers = (cells, sum(1 << each for each in wanted), arena.control()["listed"])
        arena.launch(pack, threads, [*map(np.int32, numbers), sent, rows])
        expected = np.flatnonzero(np.isin(tasks, wanted))
        np.testing.assert_array_equal(arena.receive(rows)[: len(expected)], expected)


def test_a_write_past_an_array_and_wrong_arguments_are_noticed():
    module = kernels.for_cells("double", jax.make_jaxpr(lambda x: 2 * x)(1.0), 0, 1, False)
    arena = new_arena()
    x, short = arena.send(np.ones(CELLS)), arena.empty((CELLS - 1,), np.float64)
    with pytest.raises(CudaError, match="not what it expects"):
        arena.run_for_cells(loaded(module), CELLS, None, [x])
    with pytest.raises(CudaError, match="wrote outside"):
        arena.run_for_cells(loaded(module), CELLS, None, [x, short])


def test_the_pages_of_an_array_are_used_again_only_once_it_is_gone():
    arena = new_arena()
    first, second = (arena.empty((1000,), np.float64) for _ in "12")
    offset = first.offset
    assert abs(second.offset - offset) > first.nbytes
    del first
    assert arena.empty((1000,), np.float64).offset == offset


def test_with_a_gpus_subnormals_the_functions_still_take_them_for_zero():
    def functions(x):
        return (
            jnp.log(x),
            jnp.log(-x),
            x ** jnp.float64(-0.5),
            1 % x > 1,
            jnp.cbrt(x) < 1e-100,
            x / 2,
        )

    x = np.array([1e-310, 4e-320])
    code, results = compiled(functions, x), by_llvm(functions, x)
    flushed = [each.copy() for each in results]
    code.bind([x], results, keeps_subnormals=True)(range(2), never())
    np.testing.assert_array_equal(results[:-1], flushed[:-1])
    assert (results[-1] > 0).all()

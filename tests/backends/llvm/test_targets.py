"""Code for other processors and systems, and sharing LLVM with Numba."""

import ctypes
import dataclasses
import functools
import re
import struct
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxbif.backends import llvm
from jaxbif.backends.llvm import runtime, target
from tests.backends.llvm.running import by_llvm, never, traced
from tests.backends.llvm.test_functions import BINARY, UNARY
from tests.backends.llvm.test_primitives import branches, differentiates, loops

pytestmark = pytest.mark.usefixtures("x64")
AVX2 = ("+avx2", "+fma")
PROCESSORS = {
    "avx2": ("x86_64", "haswell", AVX2),
    "avx512": ("x86_64", "skylake-avx512", (*AVX2, "+avx512f")),
    "arm64": ("aarch64", "generic", ()),
}
# How ELF and Mach-O name the two architectures.
MACHINES = {62: "x86_64", 183: "aarch64", 0x1000007: "x86_64", 0x100000C: "aarch64"}


def made_for(processor, system):
    architecture, name, features = PROCESSORS[processor]
    return target.Target(architecture, system, name, features)


def read_object(content):
    """The architecture of an ELF or Mach-O file, and whether each of its symbols is defined."""

    def read(form, offset):
        return struct.unpack_from("<" + form, content, offset)

    def name(offset):
        return content[offset : content.index(0, offset)].decode()

    if content.startswith(b"\x7fELF"):
        (machine,), (first,), (count,) = read("H", 18), read("Q", 40), read("H", 60)
        sections = [read("4xI16xQQI", first + 64 * i) for i in range(count)]
        _, start, size, link = next(each for each in sections if each[0] == 2)
        entries = [read("I2xH", at) for at in range(start + 24, start + size, 24)]
        return MACHINES[machine], {name(sections[link][1] + at): n != 0 for at, n in entries}
    assert content.startswith(b"\xcf\xfa\xed\xfe")
    at = 32
    while read("I", at) != (2,):
        at += read("I", at + 4)[0]
    start, count, strings = read("III", at + 8)
    entries = [read("IxB", start + 16 * i) for i in range(count)]
    return MACHINES[read("I", 4)[0]], {name(strings + at)[1:]: n != 0 for at, n in entries}


def everything(x, shared, k, table):
    """All for which LLVM might call a library, in lanes and as one shared number."""
    results = []
    for y in (x, shared):
        for z in (y, y.astype("float32")):
            results += [lax.round(z), jnp.rint(z), jnp.ceil(z), lax.rem(z, z + 1), lax.sqrt(z)]
            results += [z * z + z, jnp.maximum(z, 1), z.astype("uint64"), z.astype("int8")]
        whole = y.astype("int64")
        results += [whole // 7, 1000 % whole, lax.population_count(whole), lax.clz(whole)]
        results += [whole.astype("uint64").astype(each) for each in ("float32", "float64")]
    results += [function(x) for function, _, _ in UNARY.values()]
    results += [function(x, shared) for function, _, _ in BINARY.values()]
    # Clearing and copying memory are what `memset` and `memcpy` do.
    copied = lax.fori_loop(0, k, lambda i, y: y.at[i].set(table[k]), jnp.zeros_like(table))
    return results, copied, table > 0


@pytest.fixture(scope="module")
def program():
    with jax.enable_x64(True):
        arrays = np.zeros(1), np.zeros(()), np.zeros(1, int), np.zeros((1, 600))
        return traced(everything, arrays, shared=[1])


@pytest.mark.parametrize("system", ["linux", "darwin", "win32"])
@pytest.mark.parametrize("processor", PROCESSORS)
def test_code_for_each_target_needs_no_library(program, processor, system):
    wanted = made_for(processor, system)
    module = llvm.translate(*program, 1, target=wanted)
    assert module.lanes == {"avx2": 4, "avx512": 8, "arm64": 2}[processor]
    _, _, objects = runtime.unpacked(llvm.compile_module(module))
    for content, function in zip(objects, ("cells", "run"), strict=True):
        architecture, symbols = read_object(content)
        assert architecture == wanted.architecture
        assert symbols[function]
        assert [name for name, is_defined in symbols.items() if not is_defined] == []


@pytest.mark.parametrize(
    ("architecture", "processor", "features", "has_them"),
    [
        ("aarch64", "neoverse-v2", "+neon +sve +sve2", True),
        ("aarch64", "neoverse-v2", "+neon", False),
        ("aarch64", "apple-m4", "+neon +sme +sme2 +sve2", False),
        ("aarch64", "apple-m4", "+neon -sve +sve2", False),
        ("x86_64", "skylake-avx512", "+avx2 +avx512f +avx512vl +fma", True),
        ("x86_64", "skylake-avx512", "+avx2 -avx512f +avx512vl +fma", False),
    ],
)
def test_a_feature_that_the_machine_lacks_is_not_implied(
    architecture, processor, features, has_them
):
    """Only SVE, SME and AVX-512 have these registers."""
    registers = r"\b[zp]\d+[./]|\bza\b" if architecture == "aarch64" else r"%zmm|%k[0-7]"
    wanted = target.Target(architecture, "linux", processor, tuple(features.split()))
    program = traced(lambda k: jnp.where(k > 2, k * k // (k + 1), k), [np.zeros(1, int)])
    text = llvm.translate(*program, 1, target=wanted).text
    with target.verified_module(text, wanted.triple, wanted.attributes) as module:
        assert bool(re.search(registers, wanted._machine().emit_assembly(module))) == has_them


@pytest.mark.parametrize("system", ["linux", "darwin"])
def test_a_call_to_a_library_would_be_seen(system):
    text = "define double @f(double %x) #0 {\n%y = frem double %x, 3.0\nret double %y }"
    assert read_object(made_for("arm64", system).emit(text))[1]["fmod"] is False


@pytest.mark.parametrize(("width", "has_masks"), [(16, False), (32, False), (64, True)])
def test_the_code_meant_for_other_vectors_gives_the_same_bits(monkeypatch, width, has_masks):
    x = np.random.default_rng(0).normal(size=(40, 12))
    arrays = x, x[:, None] * x[:, :, None], np.arange(40) % 14, np.array(1.5)

    def function(*cell):
        return [each(*cell) for each in (loops, branches, differentiates)]

    expected = by_llvm(function, *arrays, shared=[3])
    monkeypatch.setattr(target.Target, "vector_bytes", width)
    monkeypatch.setattr(target.Target, "has_mask_registers", has_masks)
    np.testing.assert_equal(by_llvm(function, *arrays, shared=[3], vectors=1), expected)


FROM_WINDOWS = """
define void @enter(ptr %run, ptr %a, ptr %b, ptr %c, ptr %d, i64 %e, ptr %f) #0 {
  call win64cc void %run(ptr %a, ptr %b, ptr %c, ptr %d, i64 %e, ptr %f)
  ret void
}"""


def test_code_for_windows_runs_when_called_as_windows_calls():
    host = target.host()
    if (host.architecture, host.system) != ("x86_64", "linux"):
        pytest.skip("The stand-in for Windows needs Linux on x86-64.")
    x, result = np.linspace(0, 1, 20), np.zeros(20)
    module = llvm.translate(*traced(jnp.exp, [x]), target=dataclasses.replace(host, system="win32"))
    code = llvm.MachineCode(*runtime.unpacked(llvm.compile_module(module))[1:])
    engine = host.link([host.emit(FROM_WINDOWS)])
    signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, *code.run.argtypes)
    code.run = functools.partial(signature(engine.get_function_address("enter")), code.run)
    code.bind([x], [result])(range(20), never())
    np.testing.assert_allclose(result, np.exp(x), rtol=1e-15)


def test_code_for_another_machine_is_not_loaded():
    module = llvm.translate(*traced(jnp.exp, [np.zeros(1)]), target=made_for("arm64", "win32"))
    with pytest.raises(ValueError, match="another processor"):
        llvm.load(llvm.compile_module(module))


def test_an_old_processor_is_reported(monkeypatch):
    monkeypatch.setattr(target, "host", lambda: target.Target("x86_64", "linux", "nehalem", ()))
    assert not llvm.is_available()
    with pytest.raises(llvm.Unsupported, match="nehalem"):
        llvm.translate(*traced(jnp.exp, [np.zeros(1)]))


BESIDE_NUMBA = """
import gc, sys
from concurrent.futures import ThreadPoolExecutor
import numpy as np

def ours(k):
    from tests.backends.llvm.running import by_llvm
    return by_llvm(lambda x: x * k + 1, np.arange(9, dtype="float32"))[0].sum()

def theirs(k):
    import numba
    return numba.njit(lambda n: 36 * n + 9)(k)

first, second = (globals()[name] for name in sys.argv[1:])
assert first(1) == second(1) == 45
gc.collect()
with ThreadPoolExecutor(3) as pool:
    jobs = [(pool.submit(first, k), pool.submit(second, k)) for k in range(2, 6)]
assert all(a.result() == b.result() for a, b in jobs)
"""


@pytest.mark.parametrize("order", [("ours", "theirs"), ("theirs", "ours")])
def test_beside_numba_in_one_process(order):
    pytest.importorskip("numba")
    command = [sys.executable, "-c", BESIDE_NUMBA, *order]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[3], timeout=300)

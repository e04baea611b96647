import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbif as jb
from jaxbif.backends import cache, counts, programs
from jaxbif.backends.xla import serializing

QUICK = {"compute": "mle", "adaptive": False, "transient": 0, "steps": 16}
XLA = {"layout": "accelerator", "unroll": 2}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXBIF_CACHE_DIR", str(tmp_path))
    return tmp_path / "programs"


def linear(slope):
    return jb.Model(lambda x, *, r=1.0: slope * r * x, start=1.0)


def compiled_afresh(model, expected, **options):
    """How many programs a new process would compile for it."""
    programs.forget()
    with counts.counting() as counted:
        atlas = jb.scan(model, {"r": [1.0]}, **QUICK, **options)
    assert atlas.mle.values == pytest.approx([np.log(expected)])
    return counted.compiled


@pytest.mark.parametrize("tuning", [None, {"layout": "cuda"}, XLA])
def test_a_second_process_neither_traces_nor_compiles(folder, tuning):
    script = f"""
import jaxbif as jb
from jaxbif.backends import counts
with counts.counting() as counted:
    atlas = jb.scan(jb.models.logistic, {{"r": [2.5]}}, tuning={tuning}, progress=False, **{QUICK})
print(counted.compiled, float(atlas.mle[0]))
"""
    runs = (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True) for _ in "12"
    )
    first, second = runs
    assert int(first.stdout.split()[0]) > 0
    assert second.stdout.split() == ["0", first.stdout.split()[1]]
    assert second.stderr == ""


def test_the_key_covers_constants_however_deep(folder):
    def nested(slope):
        table = jnp.asarray([slope], jnp.float32)
        helper = jax.jit(lambda x: x * table.astype(x.dtype)[0])
        return jb.Model(
            lambda x, *, r=1.0: jax.lax.fori_loop(0, 1, lambda _, y: helper(y), r * x), start=1.0
        )

    for make in (linear, nested):
        assert compiled_afresh(make(0.5), 0.5)
        assert compiled_afresh(make(0.25), 0.25)
        assert not compiled_afresh(make(0.5), 0.5)


def test_the_key_covers_declarations_and_the_source(folder, monkeypatch):
    assert compiled_afresh(linear(0.5), 0.5)
    assert compiled_afresh(linear(0.5).with_domain([(-1, 2)]), 0.5)
    monkeypatch.setattr(cache, "_environment", lambda: "another release")
    assert compiled_afresh(linear(0.5), 0.5)


@pytest.mark.parametrize(
    "damage", [lambda x: x[:-1], lambda x: b"", lambda x: x[:99] + bytes([x[99] ^ 4]) + x[100:]]
)
def test_damaged_entries_heal(folder, damage):
    count = compiled_afresh(linear(0.5), 0.5)
    for path in folder.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    assert compiled_afresh(linear(0.5), 0.5) == count
    assert not compiled_afresh(linear(0.5), 0.5)


def test_a_program_from_jaxs_own_cache_is_not_stored(folder, tmp_path, monkeypatch):
    script = f"""
import shutil, jaxbif as jb
from jaxbif.backends import programs
for _ in "12":
    shutil.rmtree({str(folder)!r}, ignore_errors=True)
    programs.forget()
    jb.scan(jb.models.logistic, {{"r": [2.5]}}, tuning={XLA}, progress=False, **{QUICK})
"""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "jax"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    subprocess.run([sys.executable, "-c", script], check=True)
    assert list((tmp_path / "jax").iterdir())
    assert not list(folder.glob("*"))


def test_entries_that_load_but_cannot_run_heal(folder, monkeypatch):
    with_bytes = serializing.with_bytes

    def written_after_loading(compile, device):
        compiled, content = with_bytes(compile, device)
        return compiled, with_bytes(lambda: serializing.load(content, device), device)[1]

    with monkeypatch.context() as patch:
        patch.setattr(serializing, "with_bytes", written_after_loading)
        assert compiled_afresh(linear(0.5), 0.5, tuning=XLA)
    # The first run removes the entries, and the second stores them again.
    runs = [compiled_afresh(linear(0.5), 0.5, tuning=XLA) for _ in "123"]
    assert runs[0] == runs[1]
    assert runs[2] == 0


def test_its_size_is_bounded_and_the_least_recently_used_go(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    for age, key in enumerate("abc"):
        cache.write(key, bytes(1000))
        os.utime(cache._path(key), (age, age))
    cache.read("a")
    cache.write("d", bytes(1000))
    assert [key for key in "abcd" if cache.read(key)] == ["a", "c", "d"]


def test_it_can_be_turned_off(folder, monkeypatch):
    monkeypatch.setenv("JAXBIF_CACHE", "off")
    assert compiled_afresh(linear(0.5), 0.5) == compiled_afresh(linear(0.5), 0.5) > 0
    assert not folder.exists()


def test_a_folder_that_cannot_be_written_is_passed_over(folder):
    folder.write_text("A file is in the way, which stops even root.")
    assert compiled_afresh(linear(0.5), 0.5) == compiled_afresh(linear(0.5), 0.5) > 0


def test_a_folder_that_others_can_write_is_not_trusted(folder):
    compiled_afresh(linear(0.5), 0.5)
    folder.chmod(0o777)
    assert compiled_afresh(linear(0.5), 0.5)

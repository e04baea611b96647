"""Kill scans and damage stores at random: python -m benchmarks.durability [--kills N] ...

Each trial must show no wrong value before it is resumed, and the undisturbed atlas afterwards.
"""

import argparse
import collections
import contextlib
import random
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import jaxbif as jb
from jaxbif.storage.files import find_damage
from jaxbif.storage.location import Location

AXES = {"a": np.linspace(0, 1.4, 48), "b": np.linspace(-0.3, 0.3, 40)}
TILE = 64
COMMAND = f"-m jaxbif scan henon a=0:1.4:48 b=-0.3:0.3:40 --tile {TILE} --no-progress --overwrite"
# A scan that has not touched its store by then has hung.
PATIENCE_SECONDS = 600
# A kind is drawn first and then a file, or else nearly every damage would be to a tile.
TARGETS = {
    "a tile's chunk": ["*/c/*/*", "*/c/*/*/0", "*/c/*/*/0/0"],
    "a tile's mark": ["progress/done/c/*"],
    "a coordinate": ["*/c/0"],
    "an array's metadata": ["*/zarr.json", "progress/done/zarr.json"],
    "the root or its copy": ["zarr.json", "progress/done/root.json"],
}
HARMS = ("delete", "delete its folder", "cut", "flip a bit", "zero", "scramble", "swap", "extend")


def scan(store, model=jb.models.henon):
    return jb.scan(model, AXES, store=store, tile=TILE, progress=False)


def reading(store, *atlases):
    """What a reader sees before the resume. Raises if that is no part of any of `atlases`."""
    try:
        atlas = jb.open_atlas(store).load()
    except jb.JaxbifError:
        return "an error"
    expected = next(each for each in atlases if each.attrs["start"] == atlas.attrs["start"])
    pending = atlas.regime == 0
    if int(pending.sum()) != atlas.attrs.get("unfinished_cells", 0):
        raise AssertionError("the pending cells are miscounted")
    if not atlas.where(~pending).equals(expected.where(~pending)):
        raise AssertionError("a wrong value was read")
    return "pending cells" if pending.any() else "the whole atlas"


def resume(store, expected):
    if not scan(store).load().identical(expected):
        raise AssertionError("the resumed atlas differs")
    if damage := find_damage(Location(store), read_values=True):
        raise AssertionError(f"still damaged: {damage[0]}")


def state_of(store):
    """What changes when a scan begins to make or to replace a store."""
    with contextlib.suppress(FileNotFoundError):
        return (store / "progress/done/zarr.json").stat().st_mtime_ns
    return store.exists()


@contextlib.contextmanager
def writing(store):
    """The command in a process of its own, from the moment that it first touches the store."""
    before, deadline = state_of(store), time.monotonic() + PATIENCE_SECONDS
    command = [sys.executable, *COMMAND.split(), "-o", store]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        try:
            while state_of(store) == before:
                if process.poll() is not None or time.monotonic() > deadline:
                    process.kill()
                    raise SystemExit(f"The scan did not begin: {process.stderr.read().decode()}")
                time.sleep(0.001)
            yield process
        finally:
            process.kill()


def tiles_done(store):
    return len(list(store.glob("progress/done/c/*")))


def kill(rng, store, original, other):
    """During the metadata, or a moment after a random tile. One in three is an overwrite."""
    overwriting, early = rng.random() < 1 / 3, rng.random() < 1 / 4
    tiles, delay = rng.randrange(1, tiles_done(original)), rng.uniform(0, 0.05)
    if overwriting:
        shutil.copytree(other, store)
    atlases = [jb.open_atlas(each).load() for each in (original, other)]
    with writing(store) as process:
        # The old store's marks do not count, and are gone once the new one has its metadata.
        while not early and process.poll() is None:
            if (store / "progress/done/zarr.json").exists() and tiles_done(store) >= tiles:
                break
            time.sleep(0.001)
        time.sleep(delay)
    seen = reading(store, *atlases)
    try:
        resume(store, atlases[0])
    except jb.InvalidValueError as error:
        if not overwriting or "another job" not in str(error):
            raise
        # The kill came before the old job was gone, so the same command overwrites it again.
        jb.scan(jb.models.henon, AXES, store=store, tile=TILE, overwrite=True, progress=False)
        resume(store, atlases[0])
    return (
        f"{'an overwrite' if overwriting else 'a new store'}, {'early' if early else 'later'}",
        seen,
    )


def damage(rng, store, original, other):
    shutil.copytree(original, store)
    kind, harm = rng.choice(list(TARGETS)), rng.choice(HARMS)
    files = sorted({f for pattern in TARGETS[kind] for f in store.glob(pattern) if f.is_file()})
    path = rng.choice(files)
    content = bytearray(path.read_bytes())
    at = rng.randrange(len(content))
    if harm == "delete its folder" and path.parent != store:
        shutil.rmtree(path.parent)
    elif harm.startswith("delete"):
        path.unlink()
    else:
        if harm == "cut":
            del content[rng.choice([at, -rng.randint(1, 5)]) :]
        elif harm == "flip a bit":
            content[at] ^= 1 << rng.randrange(8)
        elif harm == "zero":
            content = bytearray(len(content))
        elif harm == "scramble":
            content[at : at + 16] = rng.randbytes(len(content[at : at + 16]))
        elif harm == "swap":
            content = bytearray(rng.choice([each for each in files if each != path]).read_bytes())
        else:
            content += rng.randbytes(rng.randint(1, 16))
        path.write_bytes(content)
    expected = jb.open_atlas(original).load()
    seen = reading(store, expected)
    resume(store, expected)
    return kind, seen


def run(trial, count, first_seed, folder):
    """Prints what readers saw, and returns the number of failures."""
    seen, failures = collections.defaultdict(collections.Counter), 0
    for seed in range(first_seed, first_seed + count):
        store = folder / "trial.zarr"
        try:
            kind, sight = trial(random.Random(seed), store, folder / "a.zarr", folder / "b.zarr")
            seen[kind][sight] += 1
        except Exception as error:
            failures += 1
            print(f"{trial.__name__} with seed {seed} failed: {type(error).__name__}: {error}")
        shutil.rmtree(store, ignore_errors=True)
    print(f"{count - failures} of {count} {trial.__name__}s ended in the same atlas")
    for kind, sights in sorted(seen.items()):
        print(f"  {kind}: a reader got", ", ".join(f"{k} ({n})" for k, n in sorted(sights.items())))
    return failures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--damages", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0, help="of the first trial")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jb.JaxbifWarning)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        scan(folder / "a.zarr")
        scan(folder / "b.zarr", jb.models.henon.with_start(x=0.2))
        failures = run(kill, options.kills, options.seed, folder)
        failures += run(damage, options.damages, options.seed, folder)
    raise SystemExit(1 if failures else 0)


if __name__ == "__main__":
    main()

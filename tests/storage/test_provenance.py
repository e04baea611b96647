import json
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbif as jb
from jaxbif.models.catalog import CATALOG, built_in
from jaxbif.storage import provenance
from tests.helpers import counting_compiles

RULE = ["the model's rule or equilibria"]


def attributes(model, **changes):
    return provenance.attributes(model, {}, {}, "cpu", "cpu") | changes


def nested(value):
    weights = np.array([1.0, value])
    helper = jax.jit(lambda x: jnp.sum(weights * x))
    return jb.Model(
        lambda x, *, r=0.3: r * jax.lax.fori_loop(0, 2, lambda _, y: helper(y), x), start=1
    )


def custom_derivative(value):
    @jax.custom_jvp
    def square(x):
        return x * x

    square.defjvp(lambda xs, dxs: (square(*xs), value * xs[0] * dxs[0]))
    return jb.Model(lambda x, *, r=0.3: r * square(x), start=1)


def host_callback(value):
    @jax.custom_jvp
    def scaled(x):
        kind = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(lambda y: value * np.asarray(y), kind, x, vmap_method="sequential")

    scaled.defjvp(lambda xs, dxs: (scaled(*xs), scaled(*dxs)))
    return jb.Model(lambda x, *, r=0.3: r * scaled(x), start=1)


@pytest.mark.parametrize("release", [{}, {"jax_version": "0.1", "rule_hash": "traced otherwise"}])
@pytest.mark.parametrize("make", [nested, custom_derivative, host_callback])
def test_a_change_that_the_source_does_not_show_is_another_rule(make, release):
    stored = attributes(make(2.0), **release)
    assert provenance.differences(stored, attributes(make(2.0))) == []
    assert provenance.differences(stored, attributes(make(2.5))) == RULE


def test_within_a_release_a_change_that_no_probe_meets_is_another_rule():
    def capped(cap):
        return attributes(jb.Model(lambda x, *, r=2.0: jnp.minimum(r * x, cap), start=1))

    assert provenance.differences(capped(100.0), capped(200.0)) == RULE


def test_the_probes_are_those_of_format_1():
    stored = jb.open_atlas(Path(__file__).parent.parent / "formats/version-1.zarr").attrs
    found = attributes(jb.models.gompertz)
    np.testing.assert_allclose(
        *(json.loads(each["rule_probes"]) for each in (found, stored)), 1e-11
    )


@pytest.mark.parametrize("name", CATALOG)
def test_nothing_is_compiled_or_put_on_a_device(name):
    # A definition that no other test has used, so that nothing is remembered of it.
    model = built_in(name).with_box({built_in(name).state_names[0]: (0, 1.2345)})
    with counting_compiles() as compiles, jax.transfer_guard("disallow_explicit"):
        found = attributes(model)
    assert not compiles
    assert any(json.loads(found["rule_probes"]))
    assert any(json.loads(found["rule_derivative_probes"]))


def test_only_a_store_needs_zarr_and_only_a_url_needs_fsspec(tmp_path):
    script = """
import sys
import xarray as xr
import jaxbif as jb

def imported(*names):
    return [name for name in names if name in sys.modules]

jb.save_atlas(xr.Dataset({"mle": ("r", [0.5])}, attrs={"jaxbif_format": 2}), sys.argv[1])
jb.plot.atlas(jb.open_atlas(sys.argv[1]))
assert not imported("jax", "zarr", "fsspec"), imported("jax", "zarr", "fsspec")
import jaxbif.cli.scan, jaxbif.engine.scan, jaxbif.storage.rules
assert not imported("zarr", "fsspec"), imported("zarr", "fsspec")
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "a.nc"], check=True)

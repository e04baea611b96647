import csv
import json
import re
import tracemalloc

import numpy as np
import pytest
import scipy.io
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbif as jb
from jaxbif.storage.tables import columns, matlab, spreadsheet
from jaxbif.storage.tables.matlab import matlab_names

R = [2.8, 3.2, 3.9, 4.1]
STARTS = [0.2, 0.3, 0.6]


def read_csv(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert len(set(header)) == len(header)
    return dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))


def read_mat(path):
    return scipy.io.loadmat(path, simplify_cells=True)


def numbers(texts):
    return [float(text or "nan") for text in texts]


def line_of(**variables):
    """An atlas along the axis `a`."""
    size = len(next(iter(variables.values()))[1])
    attrs = {"jaxbif_format": 2, "axes": '["a"]'}
    return xr.Dataset(variables, {"a": np.arange(size, dtype=float)}, attrs)


@pytest.fixture(scope="module")
def atlas():
    compute = ("stability", "regime", "samples")
    return jb.scan(jb.models.logistic, {"r": R, "x": STARTS}, compute=compute, samples=3)


def test_labels_are_the_words_of_any_flag_variable(atlas):
    regimes = jb.labels(atlas.regime)
    assert regimes.sel(x=0.3).values.tolist() == ["fixed_point", "periodic", "chaotic", "diverged"]
    assert (regimes.dims, "flag_values" in regimes.attrs) == (("r", "x"), False)
    assert jb.labels(atlas.stability).sel(r=2.8, x=0.2, equilibrium="interior").item() == "sink"
    assert jb.labels(atlas.regime[2, 0]).item() == "chaotic"
    masked = jb.labels(atlas.regime.where(atlas.r < 3))
    assert masked.values[:, 0].tolist() == ["fixed_point", "", "", ""]


def test_labels_refuse_what_has_none(atlas):
    with pytest.raises(jb.InvalidValueError, match="mle holds no labels"):
        jb.labels(atlas.mle)
    with pytest.raises(jb.InvalidTypeError, match=r"atlas\.regime"):
        jb.labels(atlas)
    with pytest.raises(jb.InvalidValueError, match="cannot be averaged"):
        jb.labels(atlas.regime.mean("r", keep_attrs=True))


@pytest.mark.parametrize("values_at_a_time", [1, 60, 200, 2**23])
def test_csv_has_a_row_for_each_cell_with_every_digit(
    atlas, tmp_path, monkeypatch, values_at_a_time
):
    monkeypatch.setattr(columns, "VALUES_AT_A_TIME", values_at_a_time)
    jb.save_atlas(atlas, tmp_path / "a.csv")
    table = read_csv(tmp_path / "a.csv")
    assert list(table)[:5] == ["r", "x", "regime", "period", "mle"]
    r = np.repeat(R, 3)
    assert (numbers(table["r"]), numbers(table["x"])) == (r.tolist(), STARTS * 4)
    assert table["regime"][::3] == ["fixed_point", "periodic", "chaotic", "diverged"]
    assert table["period"][::3] == ["1", "2", "0", "0"]
    assert table["stability_interior"][::3] == ["sink", "source", "source", "source"]
    assert (table["mle"][-1], table["extinct_x"][0]) == ("", "FALSE")
    np.testing.assert_array_equal(numbers(table["mle"]), atlas.mle.values.ravel())
    np.testing.assert_allclose(numbers(table["fixed_point_interior_x"]), 1 - 1 / r)
    np.testing.assert_allclose(numbers(table["multiplier_real_interior_0"]), 2 - r)
    first, second = (np.array(numbers(table[f"samples_x_{at}"])) for at in (0, 1))
    np.testing.assert_allclose(second, r * first * (1 - first))


def test_mat_has_the_same_rows(atlas, tmp_path):
    jb.save_atlas(atlas, tmp_path / "a.MAT")
    table = read_mat(tmp_path / "a.MAT")
    np.testing.assert_array_equal(table["r"], np.repeat(R, 3))
    np.testing.assert_array_equal(table["mle"], atlas.mle.values.ravel())
    np.testing.assert_array_equal(table["samples_x"], atlas.samples.values.reshape(12, 3))
    assert table["regime"][::3].tolist() == ["fixed_point", "periodic", "chaotic", "diverged"]
    assert table["about"]["grid_size"].tolist() == [4, 3]
    assert json.loads(table["about"]["attributes"])["model"] == "logistic"
    kinds = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(tmp_path / "a.MAT")}
    assert [kinds[name] for name in ("period", "regime", "extinct_x")] == [
        ((12, 1), kind) for kind in ("double", "cell", "logical")
    ]


def test_a_selection_keeps_its_axes(atlas, tmp_path):
    jb.save_atlas(atlas.transpose("x", ...).sel(r=3.2), tmp_path / "line.csv")
    table = read_csv(tmp_path / "line.csv")
    assert (table["r"], numbers(table["x"])) == (["3.2"] * 3, STARTS)
    jb.save_atlas(atlas.sel(r=3.9, x=0.2), tmp_path / "cell.csv")
    assert read_csv(tmp_path / "cell.csv")["regime"] == ["chaotic"]


def test_a_start_has_the_row_of_its_attractor(tmp_path):
    wells = jb.Model(lambda x: x + 0.25 * (x - x**3), start=0.5)
    jb.save_atlas(jb.basins(wells, {"x": [-0.3, 0.2, 0.4, 50]}), tmp_path / "a.csv")
    table = read_csv(tmp_path / "a.csv")
    assert table["basin"][-1] == "escaped"
    assert table["attractor_regime"] == ["fixed_point"] * 3 + [""]
    np.testing.assert_allclose(numbers(table["attractor_state_x"]), [-1, 1, 1, np.nan])
    np.testing.assert_allclose(numbers(table["basin_fraction"]), [0.25, 0.5, 0.5, np.nan])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_any_float_reads_back_bit_for_bit(tmp_path, dtype):
    values = np.frombuffer(np.random.default_rng(0).bytes(4000), dtype)
    values = np.append(values[~np.isnan(values)], np.array([np.inf, -np.inf, np.nan, 0], dtype))
    for name in ("a.csv", "a.mat"):
        jb.save_atlas(line_of(mle=("a", values)), tmp_path / name)
    np.testing.assert_array_equal(
        np.array(numbers(read_csv(tmp_path / "a.csv")["mle"]), dtype), values
    )
    np.testing.assert_array_equal(read_mat(tmp_path / "a.mat")["mle"], values)


def test_a_spreadsheet_reads_names_as_text(tmp_path):
    formulas = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", "\r=1", " =1"]
    plain = ["μ_a", 'a,"b"', "a;b", "a\nb"]
    names = np.array([*formulas, *plain], object)
    atlas = line_of(name=("a", names), **{name: ("a", -np.ones(len(names))) for name in names})
    jb.save_atlas(atlas, tmp_path / "a.csv")
    table = read_csv(tmp_path / "a.csv")
    safe = [*(f"'{name}" for name in formulas), *plain]
    assert (table["name"], set(table)) == (safe, {"a", "name", *safe})
    assert table["μ_a"][0] == "-1.0"
    assert (tmp_path / "a.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    jb.save_atlas(atlas, tmp_path / "a.mat")
    assert read_mat(tmp_path / "a.mat")["name"].tolist() == names.tolist()


def test_mat_names_are_valid_and_the_originals_are_kept(tmp_path):
    long = "n" * 70
    wanted = {"λ": "lambda_2", "lambda": "lambda", "Γ_é": "Gamma_e", "end": "end_", "_x": "x_x"}
    wanted |= {"about": "about_2", f"{long}a": "n" * 63, f"{long}b": "n" * 61 + "_2", "捕": "x_"}
    atlas = line_of(**{name: ("a", [at, at]) for at, name in enumerate(wanted)})
    jb.save_atlas(atlas, tmp_path / "a.mat")
    table = read_mat(tmp_path / "a.mat")
    about = table["about"]
    assert dict(zip(about["original_names"], about["names"], strict=True)) == {"a": "a", **wanted}
    assert [table[name][0] for name in wanted.values()] == list(range(len(wanted)))


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.text(max_size=70) | st.sampled_from(["μ", "mu", "mu_2", "if", "about"])))
def test_any_names_become_distinct_identifiers(names):
    found = matlab_names(names)
    assert len({*found, "about"}) == len(names) + 1
    assert all(re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,62}", name) for name in found)


def test_a_failed_write_leaves_the_old_file(atlas, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(spreadsheet, "_fields", full)
    monkeypatch.setattr(matlab, "MOST_VALUES", 35)
    for name, cause in [("a.csv", "No space left"), ("a.mat", "this needs 36")]:
        (tmp_path / name).write_text("mine")
        with pytest.raises(jb.JaxbifError, match=cause):
            jb.save_atlas(atlas, tmp_path / name)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["mine", "mine"]


def test_a_stored_atlas_is_not_loaded_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(columns, "VALUES_AT_A_TIME", 2**13)
    values = np.random.default_rng(0).random((2**11, 2**6))
    jb.save_atlas(line_of(samples=(("a", "sample"), values)), tmp_path / "a.nc")
    monkeypatch.setattr(spreadsheet, "_TEXTS_AT_A_TIME", 2**9)
    with jb.open_atlas(tmp_path / "a.nc") as stored:
        tracemalloc.start()
        try:
            jb.save_atlas(stored, tmp_path / "a.csv")
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peak < values.nbytes
    np.testing.assert_array_equal(
        np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1)[:, 1:], values
    )

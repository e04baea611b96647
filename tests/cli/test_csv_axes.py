"""A table as an axis on the command line, read from CSV files as people save them."""

import re
from pathlib import Path

import pandas as pd
import pytest

import jaxbif as jb
from jaxbif.storage.tables.reading import read_csv

CLEAN = {"a": [0.1, 1.234, -0.002], "b": [0.3, 0.0, 1.0]}


@pytest.mark.parametrize(
    "text",
    [
        "a,b\n0.1,0.3\n1.234,0\n-0.002,1",
        "\ufeffa,b\r\n0.1,0.3\r\n1.234,0\r\n-2.00E-03,1\r\n,\r\n,\r\n",
        "a,b\r0.1,0.3\r1.234,0\r-0.002,1\r",
        "a;b\r\n0,1;0,3\r\n1,234;0\r\n-2,00E-03;1\r\n",
        "a;b\n0.1;0.3\n1.234;0\n-0.002;1\n",
        'a,b\n"0,1","0,3"\n"1,234",0\n"-0,002",1\n',
        "sep=;\r\na;b\r\n0,1;0,3\r\n1,234;0\r\n-0,002;1\r\n",
        "a\tb\n0.1\t0.3\n1.234\t0\n−0.002\t1\n",
        '"","a","b"\n"1",0.1,0.3\n"2",1.234,0\n"3",-0.002,1\n',
        ",,,\n,a,b,\n,0.1,0.3,\n,,,\n,1.234,0,\n,-0.002,1,\n",
        '\n a , "b"\n .1 , "0.3"\n\n1.234,  0\n-0.002, +1\n',
    ],
)
def test_a_file_as_people_save_it_reads_as_the_clean_one(text, tmp_path):
    (path := tmp_path / "points.csv").write_bytes(text.encode())
    assert {name: values.tolist() for name, values in read_csv(path).items()} == CLEAN


def test_one_column_may_have_decimal_commas(tmp_path):
    (path := tmp_path / "points.csv").write_text("a\n0,5\n1,25\n")
    assert read_csv(path)["a"].tolist() == [0.5, 1.25]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a,b\n1,2\n\n3,x\n", "row 4, column 'b': 'x' is not a finite number"),
        (b"a,b\n1,2\n,3\n", "row 3, column 'a' is empty"),
        (b"a,b\n1,2\n3\n", "row 3, column 'b' is empty"),
        (b"a,b\n1,#DIV/0!\n", "row 2, column 'b': '#DIV/0!'"),
        (b"a,b\n1,NaN\n", "row 2, column 'b': 'NaN'"),
        (b"a,b\n5%,1\n", "row 2, column 'a': '5%'.*percent"),
        (b"a,b\n0,1,0,3\n", "row 2, column 3: '0' has no name.*decimals with a point"),
        (b'a,b\n"1,234",2\n', "row 2, column 'a': '1,234' has two readings"),
        (b'a,b\n"1,234",0.5\n', "column 'a': '1,234' has a comma, but .* has a point"),
        (b"a;b\n0,5;1.000\n", "column 'b': '1.000' has a point"),
        (b"a;b\n1.234,5;1\n", "row 2, column 'a'.*thousands"),
        (b"0.1,0.3\n0.2,0.4\n", "first row of points.csv must name"),
        (b"", "first row of points.csv must name"),
        (b"a,b\n", "no row of values"),
        (b"a,a\n1,2\n", "two columns named 'a'"),
        (b"a,note\n1,2\n", "'note'"),
        ("a,b\n1,2\n".encode("utf-16"), "CSV UTF-8"),
        ("a,µ\n1,2\n".encode("cp1252"), "CSV UTF-8"),
    ],
)
def test_a_bad_file_is_refused_with_the_place_and_the_cause(content, message, jaxbif):
    Path("points.csv").write_bytes(content)
    code, _, error = jaxbif("scan henon draw=points.csv")
    assert code == 2
    assert re.search(message, " ".join(error.split()))


def test_a_table_is_scanned_tabulated_drawn_and_repeated(jaxbif):
    Path("points.csv").write_text("γ,h,x\n0.02,1,20\n0.03,0.5,21\n0.01,2,22\n", encoding="utf-8")
    code, printed, _ = jaxbif("scan holling_refuge draw=points.csv K=40,50 -o atlas.zarr")
    assert code == 0
    assert printed.split()[:6] == ["draw", "gamma", "h", "x", "K", "regime"]
    table = {"gamma": [0.02, 0.03, 0.01], "h": [1, 0.5, 2], "x": [20, 21, 22]}
    expected = jb.scan(jb.models.holling_refuge, {"draw": table, "K": [40, 50]})
    assert jb.open_atlas("atlas.zarr").mle.equals(expected.mle)

    assert jaxbif("table atlas.zarr h=0.9:3 K=50 -v regime -o part.csv")[0] == 0
    assert pd.read_csv("part.csv")[["draw", "h"]].values.tolist() == [[0, 1], [2, 2]]
    assert jaxbif("plot atlas.zarr K=50 --against h,γ -v mle")[0] == 0
    assert "h: a column of draw, from 0.5 to 2" in jaxbif("info atlas.zarr")[1]
    assert jaxbif("scan atlas.zarr --set h=1.5 -o again.nc")[0] == 0
    again = jb.open_atlas("again.nc")
    assert jb.model_of(again).params["h"] == 1.5
    assert set(table) & set(again.coords) == {
        "gamma",
        "x",
    }


@pytest.mark.parametrize(
    ("line", "message"),
    [("draw=none.csv", "Cannot read"), ("draw=points.xlsx", "workbook"), ("seed=0:3", "no noise")],
)
def test_an_axis_that_cannot_be_read_is_refused(line, message, jaxbif):
    code, _, error = jaxbif(f"scan henon {line}")
    assert code == 2
    assert message in error


def test_a_range_of_seeds_has_each_whole_number(jaxbif):
    Path("walk.toml").write_text(
        '[state]\nx = 0\n[noise]\nxi = "normal"\n[equations]\nx = "x/2 + xi"\n'
    )
    assert jaxbif("scan walk.toml seed=2:5 --compute statistics --no-adaptive -o walk.nc")[0] == 0
    assert jb.open_atlas("walk.nc").seed.values.tolist() == [2, 3, 4, 5]

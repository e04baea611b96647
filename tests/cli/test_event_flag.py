"""`jaxbif scan --event`."""

from pathlib import Path


def test_events_are_printed_saved_and_repeated(jaxbif):
    code, out, _ = jaxbif("scan logistic r=0.5:2:65 --compute none --event low=x<1e-6 -o a.nc")
    assert code == 0
    assert out.startswith("low: in 33.8% of the cells, first at step 18 to ")
    _, out, _ = jaxbif("scan a.nc r=0.5,2 -o a.csv")
    assert [line.split() for line in out.splitlines()[1:3]] == [["0.5", "18", "0"], ["2", "-", "0"]]
    assert Path("a.csv").read_text().split() == ["r,first_low,rate_low", "0.5,18.0,0.0", "2.0,,0.0"]
    Path("own.py").write_text("def low(x):\n    return x < 1e-6\n")
    assert jaxbif("scan a.nc r=0.5,2 --event low=own.py:low")[1] in out


def test_an_event_needs_one_name_of_its_own(jaxbif):
    assert "Name the event" in jaxbif("scan logistic r=1,2 --event x==1")[2]
    assert "given twice" in jaxbif("scan logistic r=1,2 --event a=x<1 --event a=x<2")[2]

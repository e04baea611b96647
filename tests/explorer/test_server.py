"""Whom the explorer's server answers. `make browser` uses the page itself."""

import contextlib
import http.client
import sys
from urllib.parse import urlsplit

import psutil
import pytest

import jaxbif as jb
from jaxbif.cli import main
from jaxbif.explorer import server

WEBSOCKET = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
}
TEXT = """
name = "</title><script>alert(1)</script>"
[state]
x = 0.3
[parameters]
r = 3
[equations]
x = "r*x*(1 - x)"
"""


@pytest.fixture(scope="module")
def explorer():
    with jb.explore(jb.parse_model(TEXT), browser=False, block=False) as result:
        yield result


def get(explorer, path, **headers):
    address = urlsplit(explorer.url)
    connection = http.client.HTTPConnection(address.hostname, address.port, timeout=120)
    with contextlib.closing(connection):
        connection.request("GET", path.replace("TOKEN", address.query), headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


def test_it_listens_on_the_loopback_address_only(explorer):
    port = urlsplit(explorer.url).port
    sockets = [each for each in psutil.Process().net_connections() if each.status == "LISTEN"]
    assert [each.laddr.ip for each in sockets if each.laddr.port == port] == ["127.0.0.1"]


def test_the_page_is_served_whole_and_names_stay_text(explorer):
    status, page = get(explorer, "/?TOKEN")
    assert status == 200
    assert "<script>alert" not in page
    assert 'src="http' not in page


@pytest.mark.parametrize("path", ["/", "/ws", "/autoload.js", "/metadata", "/view.nc"])
@pytest.mark.parametrize("query", ["", "?token=", "?token=%C3%A9", "?TOKEN0"])
def test_everything_needs_the_token(explorer, path, query):
    status, text = get(explorer, path + query)
    assert status == 403
    assert "token" in text


@pytest.mark.parametrize("origin", ["http://other.invalid", "http://127.0.0.1:1", "null"])
def test_other_origins_are_refused(explorer, origin):
    for path, headers in (("/?TOKEN", {}), ("/ws?TOKEN", WEBSOCKET)):
        status, text = get(explorer, path, Origin=origin, **headers)
        assert (status, "other origins" in text) == (403, True)


def test_a_tunnel_may_have_another_port_but_not_another_name(explorer):
    assert get(explorer, "/?TOKEN", Host="localhost:9", Origin="http://localhost:9")[0] == 200
    assert get(explorer, "/?TOKEN", Host="other.invalid")[0] == 403


def test_refusals_say_why(explorer, monkeypatch):
    assert get(explorer, "/?TOKEN&example=mine") == (404, "There is no example 'mine'.\n")
    assert get(explorer, "/view.png?TOKEN&page=1") == (404, "That page has been closed.\n")
    monkeypatch.setattr(server, "MOST_PAGES", 0)
    status, text = get(explorer, "/?TOKEN")
    assert (status, "at most 0 pages" in text) == (429, True)


def test_a_port_that_is_taken(explorer):
    with pytest.raises(jb.InvalidValueError, match="Cannot listen on port"):
        jb.explore(port=urlsplit(explorer.url).port, browser=False, block=False)


def test_stopping_frees_the_port():
    with jb.explore(browser=False, block=False) as first:
        port = urlsplit(first.url).port
    with jb.explore(port=port, browser=False, block=False) as second:
        assert second.url != first.url
        assert "henon" in get(second, "/?TOKEN&example=henon")[1]


def test_without_the_extra(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "bokeh", None)
    with pytest.raises(SystemExit, match="1"):
        main(["explore", "henon"])
    assert 'pip install ".[explore]"' in capsys.readouterr().err

"""The browser and the server of the tests that `make browser` runs."""

import re

import pytest

from tests.explorer.comparing import SIZE, TEXT
from tests.explorer.driving import Tab, chromium, serving


@pytest.fixture(scope="module")
def browser():
    with chromium() as result:
        yield result


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    result = tmp_path_factory.mktemp("explorer")
    (result / "model.toml").write_text(TEXT, encoding="utf-8")
    return result


@pytest.fixture(scope="module")
def server(folder):
    with serving("model.toml", "r=0.5:3", "a=0.5:5", "--size", SIZE, folder=folder) as result:
        yield result


@pytest.fixture
def open_tab(browser):
    tabs = []

    def opened(url, **options):
        tabs.append(Tab(browser, url, **options))
        return tabs[-1]

    yield opened
    for each in tabs:
        each.close()
        assert each.errors == []
        # It needs no internet.
        assert [
            x for x in each.requests if not re.match(r"http://127\.0\.0\.1:|data:|file:|blob:", x)
        ] == []


@pytest.fixture
def tab(open_tab, server):
    result = open_tab(server.url)
    result.shows(f"r=0.5:3:{SIZE}", f"a=0.5:5:{SIZE}")
    return result

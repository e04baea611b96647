"""Starting `jaxbif explore`, and using its page as a person would. The benchmark does so too."""

import contextlib
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path
from urllib.parse import urlsplit

from playwright.sync_api import expect, sync_playwright

ROOT = Path(__file__).parents[2]
LAPTOP = {"width": 1366, "height": 768}
# Only a failing test waits this long.
PATIENCE_MS = 120_000
_QUIET = (
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
)


def readme_model():
    return re.search(r"```toml\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]


@contextlib.contextmanager
def chromium():
    """The system's if there is one, or else the one from `playwright install chromium`."""
    found = os.environ.get("CHROMIUM") or shutil.which("chromium")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=found, args=_QUIET)
        with contextlib.closing(browser):
            yield browser


@contextlib.contextmanager
def serving(*arguments, folder=None, environment=None):
    """The process, with the address that it printed as `url`."""
    command = [sys.executable, "-m", "jaxbif", "explore", *map(str, arguments), "--no-browser"]
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **(environment or {})}
    options = {"stdout": subprocess.PIPE, "text": True, "cwd": folder, "env": environment}
    # A shell's background job ignores Ctrl-C, and its children would inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(command, **options)
    signal.signal(signal.SIGINT, before)
    with process:
        try:
            process.url = process.stdout.readline().strip()
            assert process.url.startswith("http://127.0.0.1:"), "The command did not start."
            yield process
        finally:
            process.kill()


class Tab:
    """`errors` has those of the page's scripts, and `requests` every address that it asked for."""

    def __init__(self, browser, url, viewport=LAPTOP):
        self.context = browser.new_context(viewport=viewport)
        self.context.set_default_timeout(PATIENCE_MS)
        self.page, self.errors, self.requests = self.context.new_page(), [], []
        self.page.on("pageerror", lambda error: self.errors.append(str(error)))
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.goto(url)

    def close(self):
        self.context.close()

    def __getitem__(self, name):
        """What one of the page's texts says."""
        is_bokehs = name in ("legend", "readout", "summary", "fixed-points")
        return self.page.locator(f".{name} .bk-clearfix" if is_bokehs else f".{name}")

    def box(self, name):
        return self.page.locator(f".{name}").locator("input, select, textarea")

    def setting(self, name):
        label = self.page.locator(".name").get_by_text(name, exact=True)
        return self.page.locator(".setting").filter(has=label)

    def value(self, name):
        return self.setting(name).get_by_role("textbox")

    def press(self, label):
        self.page.get_by_role("button", name=label, exact=True).click()

    def type(self, box, value):
        box.fill(str(value))
        box.press("Enter")

    def shows(self, *pieces):
        """Wait for a finished picture whose command has all of these pieces."""
        pattern = "".join(rf"(?=[\s\S]*{re.escape(each)})" for each in pieces)
        self.page.wait_for_function(
            """pattern => {
                const command = document.querySelector(".command textarea")?.value
                return command && new RegExp(pattern).test(command)
            }""",
            arg="^" + pattern,
        )
        return self.box("command").input_value()

    def model(self, name, expression="model"):
        """Evaluates an expression of the Bokeh model with this name, as the browser has it."""
        return self.page.evaluate(
            f"name => (model => {expression})(Bokeh.documents[0].get_model_by_name(name))", name
        )

    def until(self, name, condition):
        self.page.wait_for_function(
            f"""name => (model => model && {condition})(
                window.Bokeh?.documents[0]?.get_model_by_name(name))""",
            arg=name,
        )

    def pixel(self, x, y):
        """Where a point of the parameter plane is on the screen."""
        return self.page.evaluate(
            """([x, y]) => {
                const view = Bokeh.index.get_one(Bokeh.documents[0].get_model_by_name("map"))
                const corner = view.el.getBoundingClientRect()
                const {x_scale, y_scale} = view.frame
                return [corner.left + x_scale.compute(x), corner.top + y_scale.compute(y)]
            }""",
            [float(x), float(y)],
        )

    def download(self, label, path):
        """Press a button that gives a file, and keep that under `path`, or in it if a folder."""
        with self.page.expect_download() as download:
            self.press(label)
        path = path / download.value.suggested_filename if path.is_dir() else path
        download.value.save_as(path)
        return path


class Relay:
    """A port on 127.0.0.1 that passes connections on to the explorer, as an SSH tunnel does."""

    def __init__(self, url):
        self._target, self._listener = urlsplit(url).port, socket.create_server(("127.0.0.1", 0))
        self.url = url.replace(f":{self._target}/", f":{self._listener.getsockname()[1]}/")
        self._sockets, self._is_cut = [], False
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while near := self._listener.accept()[0]:
                if self._is_cut:
                    near.close()
                    continue
                far = socket.create_connection(("127.0.0.1", self._target))
                self._sockets += [near, far]
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._pass_on, args=ends, daemon=True).start()

    def _pass_on(self, source, sink):
        with contextlib.suppress(OSError):
            while content := source.recv(2**16):
                sink.sendall(content)
            sink.shutdown(socket.SHUT_WR)

    def cut(self):
        self._is_cut = True
        while self._sockets:
            with self._sockets.pop() as each, contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def mend(self):
        self._is_cut = False

    def close(self):
        self.cut()
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

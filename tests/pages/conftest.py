"""Real servers on loopback, a real Chromium, and a small trial whose site B has its own names."""

import os
import shutil
from pathlib import Path
from threading import Thread

import pytest

from tests.helpers import PATIENCE
from tests.pages.visitors import Client, Visitor
from tests.site_folders import Folders
from veilsurv.pages.server import Server


@pytest.fixture(autouse=True)
def _own_home(tmp_path, monkeypatch):
    monkeypatch.setenv("VEILSURV_STEP_KEYS", str(tmp_path / ".step-keys"))
    monkeypatch.setenv("HOME", str(tmp_path))  # where the list of files starts


@pytest.fixture
def serve():
    """Starts a page's server, and returns the address that opens it."""
    running = []

    def start(app):
        server = Server(app)
        running.append((app, thread := Thread(target=server.run, args=[print], daemon=True)))
        thread.start()
        return server.guard.new_address()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("veilsurv.pages.server._LAST_SECONDS", 0)
        yield start
        for app, _ in running:
            app.extensions["desk"].closed.set()
        for _, thread in running:
            thread.join(PATIENCE)
            assert not thread.is_alive()


@pytest.fixture
def trial(tmp_path):
    return Folders(tmp_path, address="")


@pytest.fixture
def client(serve):
    """Opens a page with a plain HTTP client."""
    return lambda app: Client(serve(app))


@pytest.fixture(scope="module")
def chromium():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (program := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(
            executable_path=program, args=[only_loopback], timeout=1000 * PATIENCE
        )


@pytest.fixture
def visit(chromium, serve):
    """Opens a page in a browser of its own. VEILSURV_SCREENSHOTS names a folder for pictures."""
    visitors, folder = [], os.environ.get("VEILSURV_SCREENSHOTS")

    def open_page(app, *, scripts=True):
        size = {"width": 1120, "height": 800}
        context = chromium.new_context(java_script_enabled=scripts, viewport=size)
        context.set_default_timeout(1000 * PATIENCE)
        visitors.append(Visitor(context.new_page(), serve(app), folder and Path(folder)))
        return visitors[-1]

    yield open_page
    for visitor in visitors:
        visitor.page.context.close()
        assert visitor.faults == []

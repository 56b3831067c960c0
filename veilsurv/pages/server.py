"""Serve a page on loopback, open it in the browser, and end without cutting work short."""

import logging
import os
import socket
import sys
import tempfile
import time
import webbrowser
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from threading import Thread
from typing import Any

from flask import Flask
from threadpoolctl import threadpool_limits
from waitress import wasyncore
from waitress.server import create_server

from study_protocol.base.errors import InputError
from study_protocol.base.files import write_atomically
from veilsurv.pages.desk import Desk
from veilsurv.pages.guard import LOOPBACK, Guard, onward
from veilsurv.pages.screens import MAX_UPLOAD

_LAST_SECONDS = 1.0  # in which the last screen and its style are still sent


class Server:
    """This listens for `app` from when it is made, and answers while `run` lasts."""

    def __init__(self, app: Flask, port: int = 0) -> None:
        listener = _listener(port)
        self._desk: Desk = app.extensions["desk"]
        self._files = ExitStack()
        self._opener: Path | None = None
        self.guard = Guard(listener.getsockname()[1], self._remove_opener)
        app.config["FORM_TOKEN"] = self.guard.form_token
        for name in ("waitress", "waitress.queue", app.logger.name):
            logging.getLogger(name).disabled = True  # they would print addresses and errors' texts
        self._sockets: dict[int, Any] = {}
        self._server: Any = create_server(
            self.guard.around(app),
            self._sockets,
            sockets=[listener],
            threads=8,
            ident="veilsurv",
            max_request_body_size=MAX_UPLOAD,
            outbuf_overflow=2**28,  # so that no screen passes through a temporary file
        )

    def open_browser(self, address: str) -> None:
        """Open `address` through a private file, since anyone can read a browser's command line."""
        self._remove_opener()
        folder = tempfile.TemporaryDirectory(prefix="veilsurv-", ignore_cleanup_errors=True)
        self._opener = Path(self._files.enter_context(folder)) / "open.html"
        write_atomically(self._opener, onward(address), private=True)
        Thread(target=webbrowser.open, args=[self._opener.as_uri()], daemon=True).start()

    def _remove_opener(self) -> None:
        if self._opener:
            with suppress(OSError):  # its ticket is spent anyway
                self._opener.unlink()

    def run(self, say: Callable[[str], None]) -> None:
        """Answer until the page is closed or this is interrupted, and let the work in hand end."""
        try:
            with threadpool_limits(1):
                while not self._desk.closed.is_set():
                    wasyncore.loop(0.2, map=self._sockets, count=1)
                end = time.monotonic() + _LAST_SECONDS
                while time.monotonic() < end:
                    wasyncore.loop(0.1, map=self._sockets, count=1)
        finally:
            self._server.task_dispatcher.shutdown(timeout=1)
            wasyncore.close_all(self._sockets)
            self._files.close()
            self._desk.finish(say)


def _listener(port: int) -> socket.socket:
    listener = socket.socket()
    try:
        # Windows would otherwise let another user's program take over the port.
        option = getattr(socket, "SO_EXCLUSIVEADDRUSE", socket.SO_REUSEADDR)
        listener.setsockopt(socket.SOL_SOCKET, option, 1)
        listener.bind((LOOPBACK, port))
        listener.listen()
    except OSError as error:
        listener.close()
        raise InputError(
            f"Cannot listen on port {port}: {error.strerror}. Give another --port, or none."
        ) from None
    return listener


def show_page(app: Flask, say: Callable[[str], None], *, port: int, browser: bool) -> None:
    """Serve `app` until it is closed. Enter, in a terminal, gives a new address."""
    server = Server(app, port)

    def offer() -> None:
        address = server.guard.new_address()
        if browser:
            server.open_browser(address)
        how = "If no browser opens, copy" if browser else "Copy"
        say(f"{how} this address into a browser. It works once, so give it to nobody:\n{address}")

    def offer_on_enter() -> None:
        with suppress(OSError):
            while os.read(0, 1024):  # unlike sys.stdin, this holds no lock at exit
                offer()

    offer()
    if is_asked := _has_keyboard():
        Thread(target=offer_on_enter, daemon=True).start()
    say(f"Keep this window open. {'Enter gives a new address, and ' * is_asked}Ctrl-C stops.")
    server.run(say)


def _has_keyboard() -> bool:
    """Tell whether there is a terminal to read from. Reading would stop a job in the background."""
    with suppress(OSError):
        return os.isatty(0) and (sys.platform == "win32" or os.tcgetpgrp(0) == os.getpgrp())
    return False

"""Let only the browser that was given this launch's address in, and restrict what it may load.

A launch has four secrets. A `ticket` is in the address that opens the page, and works once. It is
exchanged for a cookie. Browsers send a host's cookies to all its ports, so the cookie is bound to a
random path, which every address starts with. The path alone, as in the history, opens nothing.
Each form also holds the `form_token`.
"""

import hmac
import secrets
from collections.abc import Callable, Iterable
from threading import Lock
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from werkzeug import Request, Response

LOOPBACK = "127.0.0.1"
_COOKIE = "veilsurv"
_NOTHING_ELSE = "default-src 'none'; base-uri 'none'; frame-ancestors 'none'"
_OWN = "; ".join(f"{kind} 'self'" for kind in ("style-src", "script-src", "img-src", "connect-src"))
REPORT_POLICY = f"{_NOTHING_ELSE}; img-src data:; style-src 'unsafe-inline'; form-action 'none'"
_HEADERS = {
    "Content-Security-Policy": f"{_NOTHING_ELSE}; {_OWN}; form-action 'self'",
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",  # with "no-referrer", a form would not name its origin
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}
_REFUSAL = (
    "This address does not open veilsurv's page. An address works once, in one browser.\n"
    "For a new one, press Enter in the window where veilsurv runs, or start it again.\n"
)


def onward(address: str) -> str:
    """Return a page that goes on to one of our own addresses at once."""
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>veilsurv</title>'
        f'<meta http-equiv="refresh" content="0; url={address}"><a href="{address}">Open</a></html>'
    )


def is_same(given: str, secret: str) -> bool:
    """Compare with a secret, in a time that tells nothing about it."""
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode())


class Guard:
    """This holds a launch's secrets. `on_entry` is called when a ticket has been used."""

    def __init__(self, port: int, on_entry: Callable[[], None] = lambda: None) -> None:
        self._host = LOOPBACK if port == 80 else f"{LOOPBACK}:{port}"
        self._root, self._cookie = f"/{secrets.token_urlsafe(16)}", secrets.token_urlsafe(32)
        self._ticket, self._lock, self._on_entry = "", Lock(), on_entry
        self.form_token = secrets.token_urlsafe(32)

    def new_address(self) -> str:
        """Return an address that lets one browser in. Any earlier one stops working."""
        with self._lock:
            self._ticket = secrets.token_urlsafe(32)
            return f"http://{self._host}{self._root}/open?ticket={self._ticket}"

    def around(self, app: WSGIApplication) -> WSGIApplication:
        """Return the application that passes only the browser's own requests on to `app`."""

        def guarded(environ: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
            def with_headers(status: str, headers: list[tuple[str, str]], *more: Any) -> Any:
                own = [pair for pair in headers if pair[0] != "Cache-Control"]
                added = [pair for pair in _HEADERS.items() if pair[0] not in dict(own)]
                return start(status, [*own, *added], *more)

            if answer := self._own_answer(Request(environ, populate_request=False, shallow=True)):
                return answer(environ, with_headers)
            path = environ["PATH_INFO"].removeprefix(self._root)
            return app(environ | {"SCRIPT_NAME": self._root, "PATH_INFO": path}, with_headers)

        return guarded

    def _own_answer(self, request: Request) -> Response | None:
        """Refuse a request or let a browser in, or return `None` if the application may answer."""
        refusal, headers = Response(_REFUSAL, 403), request.headers
        path, origin = request.environ["PATH_INFO"], f"http://{self._host}"
        if headers.get("Host") != self._host or not is_same(path[: len(self._root)], self._root):
            return refusal
        is_known = any(is_same(own, self._cookie) for own in request.cookies.getlist(_COOKIE))
        if (request.method, path) == ("GET", f"{self._root}/open"):
            is_let_in = self._spend(request.args.get("ticket", "")) or is_known
            return self._welcome() if is_let_in else refusal
        is_reading = request.method in ("GET", "HEAD")
        is_ours = (
            # A page on another port is "same-site", and so gets the cookie sent.
            headers.get("Sec-Fetch-Site", "none") in ("same-origin", "none")
            and headers.get("Origin", origin if is_reading else "") == origin
        )
        return None if is_known and is_ours else refusal

    def _spend(self, ticket: str) -> bool:
        with self._lock:
            if not (self._ticket and is_same(ticket, self._ticket)):
                return False
            self._ticket = ""
        self._on_entry()
        return True

    def _welcome(self) -> Response:
        # After a redirect from the file that opened the browser, the cookie would not be sent.
        answer = Response(onward(f"{self._root}/"), mimetype="text/html")
        answer.set_cookie(
            _COOKIE, self._cookie, path=f"{self._root}/", httponly=True, samesite="Strict"
        )
        return answer

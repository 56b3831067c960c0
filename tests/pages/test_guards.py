"""Each guard of the pages, against a server that the test has started on loopback."""

import os
import re
import signal
import socket
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from subprocess import DEVNULL, PIPE, STDOUT
from threading import Event, Thread
from urllib.parse import urlsplit
from urllib.request import url2pathname

import httpx
import psutil
import pytest

from study_protocol.base.waiting import polling
from tests.helpers import PATIENCE, ROOT, VEILSURV
from tests.pages.visitors import Client
from tests.site_folders import cli
from veilsurv.pages import home, policy, screens
from veilsurv.pages.app import coordinator_page, site_page
from veilsurv.pages.server import Server


@pytest.fixture
def steward(trial, client):
    return client(site_page(trial.root / "B"))


def stranger(address, **headers):
    return httpx.get(address, headers=headers, trust_env=False, timeout=PATIENCE)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock")
    return {path: path.read_bytes() for path in files}


def test_an_address_lets_one_browser_in(steward):
    home_address = f"{steward.origin}{steward.root}/"
    for address in (steward.address, home_address, f"{home_address}open", steward.origin):
        answer = stranger(address)
        assert (answer.status_code, answer.headers.get("Set-Cookie")) == (403, None)
        assert steward.root not in answer.text
    assert stranger(f"{home_address}static/page.css").status_code == 403
    assert steward.http.get(steward.address).status_code == 200  # in the same browser again


def test_a_wrong_ticket_neither_lets_in_nor_spends_the_right_one(tmp_path, serve):
    address = serve(site_page(tmp_path / "site"))
    assert [stranger(address + end).status_code for end in ("x", "é", "")] == [403, 403, 200]


def test_the_cookie_is_for_one_path_and_one_launch(steward, trial, client):
    cookie, *attributes = steward.welcome.headers["Set-Cookie"].split("; ")
    assert {*attributes} == {"HttpOnly", "SameSite=Strict", f"Path={steward.root}/"}
    assert stranger(f"{steward.origin}{steward.root}/", Cookie=cookie).status_code == 200
    assert stranger(f"{steward.origin}/", Cookie=cookie).status_code == 403
    again = client(site_page(trial.root / "B"))
    assert stranger(f"{again.origin}{again.root}/", Cookie=cookie).status_code == 403


def test_only_its_own_host_and_origin(steward):
    address, fields = steward.get().form("Quit")
    cookie = {"Cookie": steward.welcome.headers["Set-Cookie"].partition(";")[0]}
    port = urlsplit(steward.origin).port
    for header in (
        {"Host": f"rebound.example:{port}"},  # only a header: the request goes to the test's server
        {"Host": f"localhost:{port}"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "same-site"},
        {"Sec-Fetch-Site": "cross-site"},
    ):
        assert steward.http.get(f"{steward.root}/", headers=cookie | header).status_code == 403
        assert steward.http.post(address, data=fields, headers=cookie | header).status_code == 403
    del steward.http.headers["Origin"]
    assert steward.http.post(address, data=fields).status_code == 403
    assert steward.http.get(f"{steward.root}/").status_code == 200


@pytest.mark.parametrize(("make", "folder"), [(site_page, "B"), (coordinator_page, "hub")])
def test_nothing_changes_on_get_or_without_the_forms_token(trial, client, make, folder):
    study, shared = trial.agree().study_digest, trial.root / "shared"
    cli("coordinator", "step", trial.root / "hub", "--folder", shared, "--out", trial.root / "out")
    visitor, before = client(app := make(trial.root / folder, shared)), contents(trial.root)
    for rule in app.url_map.iter_rules():
        address = visitor.root + re.sub("<.*?>", study, rule.rule)
        answer = visitor.send("GET", address).response
        assert answer.status_code in (200, 404, 405), rule
        for fields in ({}, {"token": "é"}) if "POST" in rule.methods else ():
            assert visitor.http.post(address, data=fields).status_code == 403, rule
    assert contents(trial.root) == before
    assert not app.extensions["desk"].closed.is_set()


def test_every_answer_forbids_caching_framing_and_foreign_content(steward):
    paths = ("/", "/card", "/ledger/table", "/static/page.css", "/nothing")
    answers = [steward.http.get(steward.root + path) for path in paths]
    for answer in (*answers, steward.welcome, stranger(steward.origin)):
        rules = dict(
            own.split(" ", 1) for own in answer.headers["Content-Security-Policy"].split("; ")
        )
        assert {*rules.values()} == {"'none'", "'self'"}
        assert rules["default-src"] == rules["frame-ancestors"] == "'none'"
        assert answer.headers["Cache-Control"] == "no-store"
        assert answer.headers["Referrer-Policy"] == "same-origin"
        assert answer.headers["X-Content-Type-Options"] == "nosniff"


def test_no_template_or_style_names_anything_outside_or_trusts_text():
    for path in (ROOT / "veilsurv/pages").glob("[ts]*/*"):
        text = path.read_text("utf-8").replace('xmlns="http://www.w3.org/2000/svg"', "")
        assert not re.search(r"https?:|\"//|@import|url\(|\| *safe|innerHTML|style=", text), path


def test_uploads_are_limited_and_their_names_unused(steward, trial):
    trial.invite()
    invitation, before = (trial.root / "hub/invitation.toml").read_bytes(), contents(trial.root)
    large = {"invitation": ("export.csv", bytes(screens.MAX_FORM))}
    assert steward.get().press("Read the invitation", files=large).response.status_code == 413
    connection = HTTPConnection(urlsplit(steward.origin).netloc, timeout=PATIENCE)
    size = {"Content-Length": str(screens.MAX_UPLOAD + 1)}
    connection.request("POST", f"{steward.root}/exchange/add", headers=size)
    assert connection.getresponse().status == 413  # before any of it is sent
    connection.close()
    steward.get().press("Read the invitation", files={"invitation": ("../policy.toml", invitation)})
    (kept,) = (trial.root / "B/invitations").iterdir()
    assert contents(trial.root) == before | {kept: invitation}
    assert re.fullmatch("[0-9a-f]{16}.toml", kept.name)


def test_a_fault_shows_and_logs_no_text_of_its_own(steward, monkeypatch, capfd, caplog):
    def fail(*_):
        raise KeyError("a patient's " + "cell")

    form = steward.get("/policy")
    monkeypatch.setattr(home, "fingerprint", fail)
    monkeypatch.setattr(policy, "change_settings", fail)
    capfd.readouterr()
    for screen in (steward.get(), form.press("Save the policy")):
        assert "KeyError at" in screen.text
        assert "patient" not in screen.text
    assert "".join(capfd.readouterr()) == ""
    assert [own for own in caplog.records if not own.name.startswith("http")] == []


def test_a_double_click_acts_once_and_a_stale_tab_not_at_all(steward, trial, monkeypatch):
    one, other, saves = steward.get("/policy"), steward.get("/policy"), []
    save = policy.change_settings
    monkeypatch.setattr(policy, "change_settings", lambda *all: saves.append(save(*all)))
    with ThreadPoolExecutor(2) as pool:
        shown = list(pool.map(lambda _: one.press("Save the policy", {"min_rows": "70"}), "12"))
    assert len(saves) == 1
    assert not any("Nothing was saved" in screen.text for screen in shown)
    assert "Nothing was saved" in other.press("Save the policy", {"min_cell": "9"}).text
    assert (trial.site("B").policy.min_rows, trial.site("B").policy.min_cell) == (70, 5)


def test_quitting_lets_the_work_in_hand_finish(trial, monkeypatch):
    server, waiting, save = Server(site_page(trial.root / "B")), Event(), policy.change_settings
    monkeypatch.setattr(
        policy, "change_settings", lambda *all: waiting.wait(PATIENCE) and save(*all)
    )
    monkeypatch.setattr(screens, "PATIENCE", 0)
    (thread := Thread(target=server.run, args=[lambda said: waiting.set()], daemon=True)).start()
    steward = Client(server.guard.new_address())
    address, fields = steward.get("/policy").form("Save the policy")
    steward.http.post(address, data=fields | {"min_rows": "70"})
    assert "has stopped" in steward.get().press("Quit").text
    thread.join(PATIENCE)
    assert trial.site("B").policy.min_rows == 70


def test_a_port_in_use_and_a_folder_of_other_things(tmp_path, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert cli("site", "page", tmp_path / "site", "--port", taken.getsockname()[1]) == 2
    assert "Give another --port" in capsys.readouterr().err
    (tmp_path / "letter.txt").touch()
    assert cli("site", "page", tmp_path) == cli("coordinator", "page", tmp_path) == 2


@pytest.mark.browser
def test_the_command_keeps_its_secret_from_other_users(tmp_path, chromium):
    (browser := tmp_path / "browser").write_text(f'#!/bin/sh\necho "$@" > "{tmp_path}/given"\n')
    browser.chmod(0o700)
    words, environment = ["site", "page", tmp_path / "site"], os.environ | {"BROWSER": str(browser)}
    with subprocess.Popen(
        [*VEILSURV, *words], env=environment, stdin=DEVNULL, stdout=PIPE, stderr=STDOUT, text=True
    ) as process:
        try:
            address = urlsplit(next(line for line in process.stdout if "http" in line).strip())
            (listener,) = psutil.Process(process.pid).net_connections()
            assert tuple(listener.laddr) == ("127.0.0.1", address.port)
            given = tmp_path / "given"
            url = next(
                t for _ in polling(PATIENCE) if given.exists() and (t := given.read_text().strip())
            )
            opener = Path(url2pathname(url.removeprefix("file://")))
            assert address.query.partition("=")[2] not in url
            assert [stat.S_IMODE(p.stat().st_mode) for p in (opener, opener.parent)] == [
                0o600,
                0o700,
            ]
            with chromium.new_context() as context:
                context.set_default_timeout(1000 * PATIENCE)
                (page := context.new_page()).goto(url, wait_until="commit")
                page.get_by_role("heading", name="Make your site").wait_for()
                assert "ticket" not in page.url
            assert not opener.exists()
            assert stranger(address.geturl()).status_code == 403
            process.send_signal(signal.SIGINT)
            rest = process.stdout.read()
            assert process.wait(PATIENCE) == 130
        finally:
            process.kill()
    assert rest.splitlines() == ["Keep this window open. Ctrl-C stops.", "veilsurv: stopped."]
    assert not opener.parent.exists()
    assert not (tmp_path / "site").exists()


@pytest.mark.browser
def test_a_page_on_another_port_gets_nothing(trial, visit):
    steward, seen = visit(app := site_page(trial.root / "B")), []
    # It is given the address and the form's token, which it could not know.
    content = f"""<iframe src="{steward.root}/"></iframe>
        <form method="post" action="{steward.root}/close">
        <input name="token" value="{app.config["FORM_TOKEN"]}"><button>Quit</button></form>"""

    class Neighbour(BaseHTTPRequestHandler):
        def do_GET(self):
            seen.append(self.headers.get("Cookie"))
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()
            self.wfile.write(content.encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Neighbour) as neighbour:
        Thread(target=neighbour.serve_forever, daemon=True).start()
        (page := steward.page.context.new_page()).goto(f"http://127.0.0.1:{neighbour.server_port}")
        neighbour.shutdown()
    assert {*seen} == {None}
    assert "Your card" not in page.frames[1].content()
    read = "(at) => fetch(at, {credentials: 'include'}).then((own) => own.text(), () => 'nothing')"
    assert page.evaluate(read, f"{steward.root}/") == "nothing"
    page.get_by_role("button").click()
    page.get_by_text("This address does not open").wait_for()
    assert not app.extensions["desk"].closed.is_set()

"""Runs that go wrong or go another way, as the two pages show and steer them."""

import shutil
import subprocess
from datetime import UTC, datetime, timedelta

import pytest

from study_protocol.base.waiting import polling
from tests.helpers import PATIENCE, VEILSURV, study
from tests.site_folders import FRAME, Folders, cli
from veilsurv import Result, fit
from veilsurv.jobs.processes import free_port, search_path
from veilsurv.pages.app import coordinator_page, site_page

STEP, AGAIN = "Take a step", "Start a new run"


def shows(client, path, text):
    for _ in polling(PATIENCE, every=0.3):
        if text in (screen := client.get(path)).text:
            return screen
    pytest.fail(screen.text)


@pytest.fixture
def pages(trial, client):
    (shared := trial.root / "shared").mkdir()
    trial.agree()
    leader = client(coordinator_page(trial.root / "hub", shared))
    return leader, client(site_page(trial.root / "B", shared))


def test_a_refusal_and_a_new_run_without_that_site(trial, pages):
    leader, steward = pages
    assert "Waiting for A, B, C." in leader.get().press(STEP).text
    trial.set_policy("B", min_rows=5000)
    refused = steward.get("/steps").press(STEP).text
    assert "min_rows is 5000; there are 200" in refused
    assert "This site refused." in refused
    assert "Replies have arrived. Take a step." in leader.get().text
    failed = leader.get().press(STEP)
    assert "The run has failed." in failed.text
    assert "there are 200" not in failed.text
    assert "First confirm" in failed.press(AGAIN).text
    assert "Waiting for A, C." in failed.press(AGAIN, {"sure": "yes", "without": "B"}).text
    assert "Another run has started" in failed.press(AGAIN, {"sure": "yes"}).text
    assert "has left this site out" in steward.get("/steps").text


def test_a_damaged_reply_does_not_count_and_a_lost_folder_shows(trial, pages):
    leader, steward = pages
    leader.get().press(STEP)
    assert "Waiting for A, C." in steward.get("/steps").press(STEP).text
    (reply,) = (trial.root / "shared").glob("*-from-B*")
    content = reply.read_bytes()
    reply.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    assert "Waiting for A, B, C." in leader.get().text
    assert "Waiting for A, C." in steward.get("/steps").press(STEP).text  # it is written again
    shutil.rmtree(trial.root / "shared")
    assert "cannot be reached" in leader.get().text
    assert "is not a folder" in steward.get("/steps").press(STEP).text


def test_the_deadline_and_the_coordinators_watch(trial, pages, monkeypatch):
    leader, _ = pages
    assert (
        "is not a deadline" in leader.get().press("Change the invitation", {"deadline": "x"}).text
    )
    assert "in 3 days" in leader.get().press("Change the invitation", {"deadline": "3d"}).text
    leader.get().press("Take every step as files arrive")
    assert "Nothing is lost" in shows(leader, "/", "Waiting for A, B").press("Stop watching").text
    later = datetime.now(UTC) + timedelta(days=4)
    monkeypatch.setattr("study_protocol.exchange.deadline.now", lambda: later)
    assert "The deadline has passed. Set a later one" in leader.get().text


def test_reports_have_their_own_policy_and_only_a_results_files_are_served(trial, client):
    trial.invite()
    fit(FRAME, study()).save(out := trial.root / "out", figures=False)
    (out / "notes.txt").write_text("private")
    (out / "bands.csv").unlink()
    (out / "bands.csv").symlink_to(trial.root / "B.csv")
    screen = client(coordinator_page(trial.root / "hub", out=out)).get("/results")
    assert "as signed by" not in screen.text
    files = screen.tree.xpath("//ul[@class='files']//a/text()")
    assert "estimates.csv" in files
    assert not {"notes.txt", "bands.csv"} & {*files}
    saved = screen.client.http.get(screen.link("report.html"))
    assert saved.headers["Content-Disposition"].startswith("attachment")
    report = screen.follow("Open the report")
    rules = report.response.headers["Content-Security-Policy"]
    assert "default-src 'none'" in rules
    assert "script" not in rules


def test_a_site_without_flower_is_told_to_use_files(tmp_path, client, monkeypatch):
    Folders(tmp_path).agree()
    monkeypatch.setattr("veilsurv.pages.steps.find_spec", lambda name: None)
    said = client(site_page(tmp_path / "B")).get("/steps").text
    assert "lacks the libraries for a network" in said
    assert "Connect and take part" not in said


@pytest.mark.deployment
def test_over_the_network(tmp_path, client, monkeypatch):
    if not shutil.which("nginx", path=search_path()):
        pytest.skip("nginx is not installed")
    for name in ("https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"):
        monkeypatch.delenv(name, raising=False)
    trial = Folders(tmp_path, f"127.0.0.1:{free_port()}")
    trial.agree(options=("--listen", "127.0.0.1", "--link-port", free_port()))
    stewards = [client(site_page(tmp_path / name)) for name in "ABC"]
    connected = stewards[0].get("/steps").press("Connect and take part")
    assert "Disconnected." in connected.press("Disconnect").text
    for steward in stewards:
        steward.get("/steps").press("Connect and take part")
    words = ["coordinator", "run", tmp_path / "hub", "--out", tmp_path / "out"]
    subprocess.run([*VEILSURV, *words], check=True, timeout=PATIENCE)
    for steward in stewards:
        shows(steward, "/steps", "Finished. This site has checked and signed the result.")
    assert Result.load(tmp_path / "out").run.sites == tuple("ABC")
    assert cli("verify", tmp_path / "out") == 0

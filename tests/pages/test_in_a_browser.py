"""Whole studies and usual mistakes, as a steward and a coordinator meet them in Chromium."""

import csv
import tomllib
from threading import Event

import docx
import pytest

from tests.helpers import KEYS, PATIENCE, assert_same
from tests.site_folders import FRAME, cli
from veilsurv import Result, fit
from veilsurv.pages import matching
from veilsurv.pages.app import coordinator_page, site_page

pytestmark = pytest.mark.browser
STUDY = {
    "title": "Early mobilisation after stroke (synthetic)",
    "purpose": "To estimate the effect on survival in one region, for its regulator.",
    "contact": "trial-office@example.org",
    "ethics_reference": "EC 31/104",
    "time_unit": "days",
    "levels": {"sex": ["F", "M"]},
    "variables": {"age": {"label": "Age", "unit": "years", "range": [18, 100]}},
}
MARKUP = "<img src=x onerror=alert(1)>"


def own_export(path):
    """Write site B's rows with other names and codes, and with ages in months."""
    rows = FRAME[FRAME.site == "B"]
    own = {
        "Tage": rows.time,
        "Verstorben": rows.event,
        "Gruppe": rows.arm.map({1: "Verum", 0: "Placebo"}),
        "LM": (rows.age * 12).round(1),
        "Geschlecht": rows.sex.map({"F": "w", "M": "m"}),
    }
    path.parent.mkdir()
    rows[[]].assign(**own).to_csv(path, index=False, sep=";")


def approve(steward, by="The steward"):
    steward.field("Have you confirmed").check()
    steward.field("Your name").fill(by)
    steward.press("Approve this study")


def test_from_an_empty_folder_to_a_signed_result(trial, visit, tmp_path):
    site, hub, shared = tmp_path / "new site", tmp_path / "hub", tmp_path / "shared"
    own_export(tmp_path / "Exports" / "trial-export.csv")
    shared.mkdir()
    steward = visit(site_page(site))
    steward.field("The site's name").fill("B")
    steward.look("new")
    steward.press("Browse…")
    steward.press("Exports (folder)")
    steward.look("choose")
    steward.press("trial-export.csv")
    steward.press("Make the site")
    steward.look("overview-new")
    card = steward.save("Save the card", tmp_path)
    assert card.read_bytes() == (site / "card.toml").read_bytes()

    (tmp_path / "B").rename(tmp_path / "unused")
    (tmp_path / "B").symlink_to(site)
    assert trial.invite(options=("--deadline", "10d"), **STUDY) == 0
    leader = visit(coordinator_page(hub, out=tmp_path / "result"))
    leader.look("coordinator-new")
    steward.field("invitation").set_input_files(leader.save("Save the invitation", tmp_path))
    steward.press("Read the invitation")
    steward.sees("a guess")
    steward.sees("No column is called 'age'. Choose it under Columns.")
    steward.sees("Match yours under Codes")
    steward.look("match-first")
    steward.field("Age (years)").select_option("LM")
    steward.field("arm: Verum").select_option("1")
    steward.field("arm: Placebo").select_option("0")
    steward.field("sex: w").select_option("F")
    steward.sees("B (source): 200 rows")  # without a button, and with ages that cannot be years
    steward.sees("outside")
    steward.look("match-mismatch")
    steward.field("age: Your unit").select_option("months")
    steward.sees("The study can read your export.")
    steward.look("match")
    assert "mapping" not in tomllib.loads((site / "policy.toml").read_text())
    steward.press("Save, and read the invitation")
    steward.sees("min_sources is 3; the study has 2")
    steward.look("approve-forbidden")
    assert steward.control("Approve this study").count() == 0

    steward.press("look at your policy")
    steward.field("Fewest sources").fill("2")
    steward.press("Save the policy")
    steward.look("policy")
    assert cli("check", hub / "invitation.toml", "--site", site) == 0  # from what the page saved
    steward.press("Overview")
    steward.press("Open")
    steward.press("Save, and read the invitation")
    steward.look("approve")
    statement = docx.Document(steward.save("Save a statement for an ethics board", tmp_path))
    assert trial.agreement().fingerprint in "".join(part.text for part in statement.paragraphs)
    approve(steward)
    steward.look("steps-new")

    for party in (steward, leader):
        party.press("Through a shared folder…")
        party.field("Type or paste").fill(f'"{shared}"')
        party.press("Use this path")
    leader.press("Take a step")
    steward.sees("It is this site's turn.")
    steward.press("Only show what would leave")
    steward.sees("a one-time public key")
    steward.look("steps-preview")
    assert trial.lines("B") == ["approval"]
    steward.press("Take every step as files arrive")
    steward.sees("Waiting for A, C.")
    steward.look("steps-watching")
    leader.sees("Waiting for A, C.")
    leader.look("coordinator-waiting")
    assert [trial.approve(name) for name in "AC"] == [0, 0]
    for _ in range(4):
        for name in "AC":
            assert cli("site", "step", tmp_path / name, "--folder", shared) == 0
        leader.page.locator("tr:has(th:text-is('B')):not(:has(.asked))").wait_for()
        leader.press("Take a step")
    leader.sees("Finished. Every site has checked and signed the result.")
    leader.look("coordinator-finished")
    leader.press("See the result")
    leader.sees("The tables are as signed by A, B, C.")
    assert_same(Result.load(tmp_path / "result"), fit(FRAME, **KEYS | STUDY), 1e-6)

    steward.control("Take every step as files arrive").wait_for()  # the watch has ended by itself
    steward.sees("Finished. This site has checked and signed the result.")
    steward.look("steps-finished")
    steward.press("Results")
    steward.look("results")
    steward.press("See the result")
    steward.look("result")
    steward.press("Open the report")
    assert steward.page.evaluate("document.images[0].naturalWidth") > 0
    assert steward.page.evaluate("getComputedStyle(document.body).maxWidth") == "960px"
    steward.look("report")
    steward.page.goto(steward.root + "/")
    steward.look("overview")
    steward.press("Withdraw…")
    steward.look("withdraw")
    steward.press("Withdraw the approval")
    steward.press("Ledger")
    steward.look("ledger")
    with steward.save("Save for a spreadsheet", tmp_path).open(encoding="utf-8-sig") as file:
        lines = list(csv.DictReader(file))
    assert [line["what"] for line in lines] == trial.lines("B")
    assert (lines[0]["by"], lines[-1]["what"]) == ("The steward", "withdrawal")


def test_by_mail_and_without_scripts(trial, visit, tmp_path):
    trial.agree()
    (post := tmp_path / "post").mkdir()
    steward = visit(site_page(tmp_path / "B"), scripts=False)
    leader = visit(coordinator_page(tmp_path / "hub"), scripts=False)
    leader.press("By mail")
    leader.press("Take a step")
    names = sorted(path.name for path in (tmp_path / "hub/mail").iterdir())
    to_a, to_b, _ = (leader.save(f"Save {name}", post) for name in names)
    leader.look("coordinator-mail")

    steward.press("Take part")
    steward.press("By mail")
    (cut := post / "cut short.veilsurv").write_bytes(to_b.read_bytes()[:-9])
    steward.field("Drop the files").set_input_files([to_a, to_b, cut, tmp_path / "B.csv"])
    steward.press("Add the files")
    for said in ("Added 1 file", "the site A, and not for this", "damaged", "not a veilsurv"):
        steward.sees(said)
    assert [path.name for path in (tmp_path / "B/mail").iterdir()] == [to_b.name]
    steward.look("steps-wrong-files")
    steward.press("Take a step")
    steward.look("steps-mail")
    reply = steward.save(f"Save {to_b.name.replace('-to-', '-from-')}", post)

    leader.field("Drop the files").set_input_files(reply.rename(post / "attachment (1)"))
    leader.press("Add the files")
    leader.sees("Waiting for A, C.")
    assert cli("site", "step", tmp_path / "B", "--folder", tmp_path / "B/mail") == 0
    assert trial.lines("B") == ["approval", "key"]  # the command goes on from the page's step


def test_usual_mistakes(trial, visit, tmp_path):
    rows = FRAME[FRAME.site == "B"].drop(columns="site")
    rows.assign(age=rows.age * 12, **{MARKUP: MARKUP}).to_csv(tmp_path / "B.csv", index=False)
    assert trial.invite("AC", folder="other") == trial.invite(**STUDY | {"title": MARKUP}) == 0
    steward = visit(site_page(tmp_path / "B"))
    for wrong, said in (
        ("B.csv", "B.csv is not an invitation"),
        ("study.toml", "study.toml is not an invitation"),
        ("other/invitation.toml", "does not hold the card of 'B'"),
        ("hub/invitation.toml", MARKUP),
    ):
        steward.field("invitation").set_input_files(tmp_path / wrong)
        steward.press("Read the invitation")
        steward.sees(said)
    steward.field("sex").select_option(MARKUP)
    steward.field(f"sex: {MARKUP}").wait_for()
    steward.field("age: Or multiply by").fill("1,5")
    steward.press("Save, and read the invitation")
    steward.sees("'1,5' is not a number")
    assert steward.field("sex").input_value() == MARKUP  # nothing that was chosen is lost
    steward.look("match-slip")

    steward.field("sex").select_option("")
    steward.field("age: Or multiply by").fill("")
    steward.press("Save, and read the invitation")
    steward.look("approve-mismatch")
    code = steward.page.locator("label code").inner_text()
    steward.field("If the data is right").fill("yes")
    approve(steward)
    steward.sees("Not approved. Mend the matching")
    steward.field("If the data is right").fill(code)
    trial.set_policy("B", min_rows=60)
    approve(steward)
    steward.sees("changed after that screen was drawn")
    assert trial.lines("B") == []
    steward.field("If the data is right").fill(code)
    steward.field("Have you confirmed").check()
    steward.field("Your name").fill(MARKUP)
    steward.control("Approve this study").dblclick()
    steward.sees("Approved the study")
    (line,) = trial.site("B").ledger.entries()
    assert (line.by, line.accepted[0].partition(":")[0]) == (MARKUP, code)
    for screen in ("Overview", "Ledger"):
        steward.press(screen)
        steward.sees(MARKUP)

    steward.press("Policy")
    steward.field("Fewest rows").fill("-3")
    steward.press("Save the policy")
    steward.sees("min_rows = -3")
    assert trial.site("B").policy.min_rows == 60
    (tmp_path / "B/ledger.jsonl").write_text("")
    steward.press("Overview")
    steward.look("problem")
    steward.press("Ledger")
    steward.page.get_by_text("If lines were cut").click()
    steward.look("ledger-cut")
    steward.field("No copy has").check()
    steward.press("Record the loss")
    assert trial.lines("B") == ["loss"]


def test_by_keyboard_alone_with_progress_on_a_narrow_screen(trial, visit, tmp_path, monkeypatch):
    steward = visit(site_page(tmp_path / "D"))
    page, keys = steward.page, steward.page.keyboard
    page.set_viewport_size({"width": 420, "height": 800})
    page.wait_for_selector("#name:focus")
    keys.type("D")
    keys.press("Tab")
    assert page.evaluate("getComputedStyle(document.activeElement).outlineWidth") == "3px"
    keys.type(str(tmp_path / "B.csv"))
    keys.press("Enter")
    steward.sees("Your site is made.")
    keys.press("Tab")
    assert page.evaluate("document.activeElement.textContent") == "Skip to the content"
    keys.press("Enter")
    keys.press("Tab")
    assert page.evaluate("document.activeElement.textContent") == "Save the card"
    steward.look("narrow-overview")

    assert trial.invite("ACD") == 0
    read, check = Event(), matching.check_at_site
    monkeypatch.setattr(matching, "check_at_site", lambda *all: read.wait(PATIENCE) and check(*all))
    steward.field("invitation").set_input_files(tmp_path / "hub/invitation.toml")
    steward.control("Read the invitation").press("Enter")
    steward.sees("This screen goes on by itself.")
    if steward.pictures:
        page.screenshot(path=steward.pictures / "working.png")
    read.set()
    steward.sees("D (source): 200 rows")
    steward.look("narrow-match")
    monkeypatch.setattr("veilsurv.pages.server._LAST_SECONDS", 1)
    steward.press("Quit")
    steward.look("closed")

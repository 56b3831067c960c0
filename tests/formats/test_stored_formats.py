"""Files as each released format wrote them. Add a folder for a new version; never edit one.

The sample site's key is a fixed pattern and protects nothing.
"""

import shlex
import shutil
from pathlib import Path

import pytest

from site_app.custody.folder import SiteFolder
from site_app.custody.ledger import Entry
from site_app.custody.steward import Steward
from site_app.reading import SiteMapping
from study_protocol.base.files import read_settings
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.refusals import Refused
from tests.helpers import study
from tests.site_folders import FRAME, cli
from veilsurv import InputError, Regions, Result, Study
from veilsurv.deploy.coordinator_folder import Settings

V1 = Path(__file__).parent / "v1"


def test_settings_files_open():
    assert Study.load(V1 / "study.toml") == study(epsilon=2, delta=1e-6)
    assert read_settings(V1 / "mapping.toml", SiteMapping).own_name("age") == "Alter"
    assert read_settings(V1 / "coordinator.toml", Settings).link_port == 9444


def test_results_open():
    result = Result.load(V1 / "regions/01-a")
    assert result.estimates.estimate[0] == 0.4612834588455624
    assert (len(result.weights), len(result.bands), list(result.diagnostics)) == (7, 3, ["A", "B"])
    assert "Target only" in Regions.load(V1 / "regions").summary()


def site_from(sample, tmp_path):
    shutil.copytree(sample / "site", tmp_path / "site")
    (tmp_path / "site/keys/identity.toml").chmod(0o600)
    FRAME[FRAME.site == "B"].to_csv(tmp_path / "site/rows.csv")
    return SiteFolder(tmp_path / "site")


def test_an_approval_of_protocol_1_is_renewed_from_its_stored_invitation(tmp_path, capsys):
    folder = site_from(V1, tmp_path)
    (old,) = folder.all_approvals()
    with pytest.raises(InputError, match="approved under protocol version 1") as error:
        folder.approvals()
    with pytest.raises(Refused, match="veilsurv site approve") as refused:
        Steward(folder, print).agreement(old.agreement.binding(bytes(16)))
    assert refused.value.code == "outdated_approval"
    command = shlex.split(str(error.value).partition("Run: veilsurv ")[2])
    command += ["--fingerprint", old.agreement.fingerprint]
    policy = (folder.path / "policy.toml").read_text()
    (folder.path / "policy.toml").write_text(policy + "epsilon_budget = 3")
    assert cli(*command) == 2
    assert "2 is spent and the study needs 2" in capsys.readouterr().err
    (folder.path / "policy.toml").write_text(policy)
    assert cli(*command) == 0
    assert folder.approvals() == [old.invitation]
    assert (folder.ledger.spent(), folder.policy.allow_overall) == ((2, 1e-6), False)
    # Its earlier answer was among both sources, and still bars another set.
    (folder.path / "policy.toml").write_text(policy.replace("min_sources = 2", "min_sources = 1"))
    Steward(folder, print).admit(old.agreement.binding(b"1" * 16), "briefing")
    with pytest.raises(Refused, match="another set of sources"):
        Steward(folder, print).admit(old.agreement.leaving_out("C").binding(b"2" * 16), "briefing")
    # The first signed line covers the unsigned ones.
    folder.ledger.path.write_text(
        folder.ledger.path.read_text().replace('"bytes":300', '"bytes":3')
    )
    with pytest.raises(InputError, match="was changed"):
        folder.ledger.entries()


def test_an_answer_without_noise_in_an_old_ledger_is_unbounded():
    lines = (V1 / "site/ledger.jsonl").read_text().replace('"epsilon":2.0', '"epsilon":0.0')
    entries = map(Entry.model_validate_json, lines.splitlines())
    assert [entry.what for entry in entries if entry.is_unbounded] == ["ciphertext"]


def test_a_site_folder_opens_and_its_approval_still_matches(tmp_path):
    folder = site_from(V1, tmp_path)
    agreement, entries = folder.latest_approval().agreement(), folder.ledger.entries()
    assert folder.latest_approval() == Invitation.load(V1 / "invitation.toml")
    assert (entries[0].study, entries[0].roster) == (
        agreement.study_digest,
        agreement.roster_digest,
    )
    assert agreement.cards["B"].public == folder.identity.public
    assert (folder.ledger.spent(), folder.policy.min_sources) == ((2, 1e-6), 2)


def test_a_later_format_is_refused_by_name(tmp_path):
    shutil.copytree(V1 / "regions/01-a", tmp_path / "result")
    (tmp_path / "result/manifest.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match="format version 2"):
        Result.load(tmp_path / "result")

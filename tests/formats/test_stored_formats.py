"""Files as each released format wrote them. Add a folder for a new version; never edit one.

The samples' keys were made for them and protect nothing.
"""

import hashlib
import shlex
import shutil
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from secure_agg.identity import bind
from site_app.custody.folder import SiteFolder
from site_app.custody.heads import Head
from site_app.custody.ledger import Entry
from site_app.custody.pending import PendingFile
from site_app.custody.releases import KeptFile
from site_app.custody.state import StoredRun
from site_app.custody.steward import Steward
from site_app.custody.traces import Trace
from site_app.custody.vault import StepKey
from site_app.reading import SiteMapping, read_site
from study_protocol.base.files import check_format, read_record, read_settings
from study_protocol.exchange.invitation import Invitation
from study_protocol.exchange.refusals import Refused
from tests.helpers import study
from tests.site_folders import FRAME, cli
from veilsurv import InputError, Regions, Result, Study
from veilsurv.deploy.coordinator_folder import Settings
from veilsurv.deploy.coordinator_key import coordinator_identity
from veilsurv.mailbox import letters
from veilsurv.mailbox.coordinator_step import Current

V1 = Path(__file__).parent / "v1"
V2 = Path(__file__).parent / "v2"
V3 = Path(__file__).parent / "v3" / "site"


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
    (old,) = folder.approvals.current()
    with pytest.raises(InputError, match="approved under protocol version 1") as error:
        folder.approvals.usable()
    with pytest.raises(Refused, match="veilsurv site approve") as refused:
        Steward(folder).agreement(old.agreement.binding(bytes(16)))
    assert refused.value.code == "outdated_approval"
    command = shlex.split(str(error.value).partition("Run: veilsurv ")[2])
    command += ["--fingerprint", old.agreement.fingerprint]
    policy = (folder.path / "policy.toml").read_text()
    (folder.path / "policy.toml").write_text(policy + "epsilon_budget = 3")
    assert cli(*command) == 2
    assert "2 is spent and the study needs 2" in capsys.readouterr().err
    (folder.path / "policy.toml").write_text(policy)
    assert cli(*command) == 0
    assert [found.invitation for found in folder.approvals.usable()] == [old.invitation]
    assert (folder.ledger.spent(), folder.policy.allow_overall) == ((2, 1e-6), False)
    # Its earlier answer was among both sources, and still bars another set.
    (folder.path / "policy.toml").write_text(policy.replace("min_sources = 2", "min_sources = 1"))
    Steward(folder).accept(old.agreement.binding(b"1" * 16), "briefing")
    with pytest.raises(Refused, match="another set of sources"):
        Steward(folder).accept(old.agreement.leaving_out("C").binding(b"2" * 16), "briefing")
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
    (approval,) = folder.approvals.current()
    agreement, entries = approval.agreement, folder.ledger.entries()
    assert approval.invitation == Invitation.load(V1 / "invitation.toml")
    assert (entries[0].study, entries[0].roster) == (
        agreement.study_digest,
        agreement.roster_digest,
    )
    assert agreement.cards["B"].public == folder.identity.public
    assert (folder.ledger.spent(), folder.policy.min_sources) == ((2, 1e-6), 2)


def test_a_site_folder_with_a_signed_ledger_opens(tmp_path):
    folder = site_from(V2, tmp_path)
    (approval,), (ended,) = folder.approvals.current(), folder.approvals.ended()
    assert approval.invitation == Invitation.load(V2 / "invitation.toml")
    assert (approval.invitation.address, ended.agreement.study.seed) == ("", 1)
    assert (approval.entry.rows, approval.export.fixed.columns) == (200, {})
    assert (folder.ledger.spent(), folder.policy.max_epsilon) == ((2, 1e-6), 3)
    (kept,) = (folder.path / "releases").iterdir()
    (paid,) = (entry for entry in folder.ledger.entries() if entry.release)
    assert bind(read_record(kept, KeptFile).release).hex() == paid.release
    assert (paid.sources, paid.without) == (("B",), ("C",))


def test_the_files_of_an_exchange_open(tmp_path, monkeypatch):
    folder, exchange = site_from(V2, tmp_path), V2 / "exchange"
    attempt = read_record(exchange / "current.json", Current).attempt
    stored = read_record(exchange / "standing.json", StoredRun)
    assert (stored.attempt, stored.reply.step, attempt.without) == (attempt, "prepare", ("C",))
    key = read_record(exchange / "step.key", StepKey)
    assert attempt.binding.run in ChaCha20Poly1305(key.secret).decrypt(
        bytes(12), stored.state.encrypted, None
    )
    shutil.copy(exchange / "identity.toml", tmp_path)
    (tmp_path / "identity.toml").chmod(0o600)
    monkeypatch.setattr(letters, "PROTOCOL_VERSION", 2)
    letter = letters.Letter.at(exchange / "receipt.veilsurv")
    assert (letter.label.attempt, letter.label.site) == (attempt, "B")
    assert b"receipt" in letter.open(folder.card.public, coordinator_identity(tmp_path))


def test_a_sites_run_of_version_2_opens(monkeypatch):
    monkeypatch.setattr(letters, "PROTOCOL_VERSION", 3)
    stored = read_record(V3 / "run.json", StoredRun)
    notice = letters.Letter.at(V3 / "notice.veilsurv")
    assert (stored.reply.step, stored.reply.kind, len(stored.key)) == ("prepare", "summary", 32)
    assert (stored.notice.content, stored.attempt) == (
        notice.path.read_bytes(),
        notice.label.attempt,
    )
    lines = map(Entry.model_validate_json, (V3 / "ledger.jsonl").read_text().splitlines())
    sent = [(entry.file, entry.sha256) for entry in lines if entry.to]
    assert sent == [(reply.file, reply.sha256) for reply in (stored.reply, stored.notice)]


def test_a_trace_still_recognises_its_rows():
    trace, rows = read_record(V3 / "trace.json", Trace), read_site(FRAME, study(), "B")
    assert Trace.of(rows, 60, Path()).model_copy(update={"file": trace.file}) == trace


def test_a_noted_head_opens():
    head = read_record(V3 / "head.json", Head)
    last = (V3 / "ledger.jsonl").read_bytes().splitlines()[head.lines - 1]
    assert head.digest == hashlib.sha256(last).hexdigest()


def test_a_result_that_awaits_its_report_opens():
    kept = read_record(V3 / "pending.json", PendingFile)
    assert (kept.attestation.signers(), kept.attestation.study) == (["B"], kept.study.digest())
    assert kept.weights.any()


def test_a_signed_result_opens_and_its_signatures_verify():
    run = Result.load(V2 / "signed-result").run
    assert run.attestation.signers() == ["A", "B"]
    assert run.attestation.study == run.study.digest()
    assert (
        run.attestation.fingerprint
        == Invitation.load(V2 / "invitation.toml").agreement().fingerprint
    )


def test_each_format_counts_its_own_versions():
    check_format({"format_version": 2}, "a file", newest=2)
    for version, newest in ((2, 1), (3, 2)):
        with pytest.raises(InputError, match="Upgrade veilsurv"):
            check_format({"format_version": version}, "a file", newest)
    for version in (0, "2", True, [1]):
        with pytest.raises(InputError, match="whole number from 1, without quotes"):
            check_format({"format_version": version}, "a file", 2)


def test_a_later_format_is_refused_by_name(tmp_path):
    shutil.copytree(V1 / "regions/01-a", tmp_path / "result")
    (tmp_path / "result/manifest.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match="format version 2"):
        Result.load(tmp_path / "result")

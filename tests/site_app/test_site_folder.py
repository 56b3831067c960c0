"""Making a site's folder, keeping its secrets to their owner, and renewing its keys."""

import hashlib
import os
import stat

import pytest
from cryptography.hazmat.primitives import serialization

from secure_agg import Identity
from site_app.custody.folder import SiteFolder
from site_app.custody.heads import head_file, noted_head
from site_app.custody.keys import write_identity
from study_protocol.base.errors import InputError
from study_protocol.exchange.refusals import Refused
from tests.lone_site import PRIVATE, ROWS, Site


@pytest.fixture(autouse=True)
def _files_are_readable_by_default():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def modes(folder):
    return {
        str(path.relative_to(folder)): path.stat().st_mode & 0o777
        for path in (folder, *folder.rglob("*"))
    }


@pytest.mark.parametrize("exists", [True, False])
def test_a_new_folder_keeps_its_keys_and_ledger_to_its_owner(tmp_path, exists, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "none"))  # no key passes through there
    (data := tmp_path / "B.csv").touch()
    path = tmp_path / "sites/new/B"
    if exists:
        path.mkdir(parents=True)
    folder = SiteFolder.create(path, "Nord 1", data)
    assert modes(path) == {
        **dict.fromkeys((".", "keys"), 0o700),
        **dict.fromkeys(("keys/identity.toml", "keys/node.key", "ledger.jsonl"), 0o600),
        **dict.fromkeys(("card.toml", next(path.glob("card-Nord-1-*")).name, "policy.toml"), 0o644),
        "approved": 0o755,
    }
    assert (folder.policy.data, folder.ledger.path.read_bytes()) == (str(data), b"")
    node = serialization.load_ssh_private_key(folder.node_key.read_bytes(), None).public_key()
    assert serialization.load_ssh_public_key(folder.card.node_key.encode()) == node


def test_a_folder_that_cannot_be_made_leaves_nothing_behind(site):
    before, data = modes(site.root), site.root / "B.csv"
    for name, card, file, message in (
        ("B", "B", data, "is not empty"),
        ("new", "B", site.root / "none.csv", "does not exist"),
        ("new", "", data, "name"),
    ):
        with pytest.raises(InputError, match=message):
            SiteFolder.create(site.root / name, card, file)
    assert modes(site.root) == before
    with pytest.raises(InputError, match="not a site folder"):
        SiteFolder(site.root)


def test_a_key_that_is_readable_damaged_or_anothers_is_not_used_or_quoted(site):
    write_identity(path := site.folder.path / "keys/identity.toml", other := Identity.generate())
    with pytest.raises(InputError, match=r"does not belong to card\.toml"):
        _ = site.folder.identity
    text = path.read_text()
    for damaged in (other.secret.hex()[:-2], other.secret.hex() + "z"):
        path.write_text(text.replace(other.secret.hex(), damaged))
        with pytest.raises(InputError, match="is damaged") as error:
            _ = site.folder.identity
        assert damaged[:16] not in str(error.value)
    for key, name in (("identity", "identity.toml"), ("node_key", "node.key")):
        path.with_name(name).chmod(0o640)
        with pytest.raises(InputError, match="Others can read"):
            getattr(site.folder, key)


def test_the_ledger_is_never_readable_by_others_while_it_is_written(site, monkeypatch):
    site.ledger.path.chmod(0o640)
    written, flush = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda file: (written.append(os.fstat(file)), flush(file)))
    site.ledger.append({"what": "key"})
    assert {found.st_mode & 0o777 for found in written if stat.S_ISREG(found.st_mode)} == {0o600}
    assert site.ledger.path.stat().st_mode & 0o777 == 0o640


def test_renewing_retires_the_keys_and_signs_the_ledger_with_the_new_ones(site):
    site.ledger.append({"what": "key"})
    secret, renewed = (
        (site.folder.path / "keys/identity.toml").read_text(),
        site.folder.renew_keys(),
    )
    (retired,) = renewed.path.glob("retired-2*")
    assert (retired / "identity.toml").read_text() == secret
    assert (modes(retired)["."], modes(retired)["identity.toml"]) == (0o700, 0o600)
    assert (renewed.card.name, renewed.card == site.folder.card) == ("B", False)
    assert [entry.what for entry in renewed.ledger.entries()] == ["key", "renewal"]


def test_a_renewal_needs_no_old_secret_and_completes_an_interrupted_one(site):
    site.ledger.append({"what": "key"})
    before, path = site.ledger.path.read_bytes(), site.folder.path
    site.folder.renew_keys()
    site.ledger.path.write_bytes(before)
    head_file(site.ledger.path).unlink()
    (path / "keys").rename(site.root / "lost")
    assert len(SiteFolder(path).renew_keys().ledger.entries()) == 2
    assert modes(path)["keys"] == 0o700


def test_a_changed_ledger_is_not_signed_anew_by_a_renewal(site):
    site.ledger.append({"what": "key"})
    site.ledger.path.write_text(site.ledger.path.read_text().replace('"key"', '"share"'))
    with pytest.raises(InputError, match="was changed"):
        site.folder.renew_keys()
    assert SiteFolder(site.folder.path).card == site.folder.card


def test_each_sites_head_is_noted_in_the_home_folder_under_a_lasting_name(site, monkeypatch):
    monkeypatch.setenv("VEILSURV_LEDGER_HEADS", str(site.root / "elsewhere"))
    assert head_file(site.ledger.path).parent == site.root / "elsewhere"
    monkeypatch.delenv("VEILSURV_LEDGER_HEADS")
    monkeypatch.setenv("HOME", str(site.root))
    site.ledger.append({"what": "key"})
    name = hashlib.sha256(bytes(site.folder.path)).hexdigest()[:32]
    assert os.listdir(site.root / ".veilsurv/heads") == [f"{name}.json"]
    (link := site.root / "link").symlink_to(site.folder.path)
    assert noted_head(link / "ledger.jsonl") == site.ledger.head()
    site.folder.path.rename(site.root / "old")
    assert Site(site.root).lines() == []


def test_a_site_goes_on_if_its_head_cannot_be_noted(site, monkeypatch):
    monkeypatch.setenv("VEILSURV_LEDGER_HEADS", str(site.root / "B.csv/heads"))
    site.ledger.append({"what": "key"})
    assert site.lines() == ["key"]


@pytest.mark.parametrize("joined", [True, False])
def test_changed_rows_are_refused_with_the_files_to_restore(site, joined):
    rows = ROWS.assign(USUBJID=[f"P{n}" for n in range(len(ROWS))])
    subjects = site.export(rows[["USUBJID", "age"]], "subjects.csv") if joined else None
    rows = rows.drop(columns=["age"] * joined)
    approval = site.approve(file=(file := site.export(rows, "own.csv")), subjects=subjects)
    site.export(rows.iloc[1:], "own.csv")
    with pytest.raises(Refused, match="from 120 rows to 119") as refused:
        site.folder.approved_rows(approval.agreement)
    files = f"{file} and {subjects}" if joined else file
    assert f"Restore {files}, unless this is a new data cut" in str(refused.value)
    assert str(refused.value).endswith(f"approve the new rows: {approval.command}")


def test_only_a_private_source_has_its_reading_fixed_at_approval(site):
    mapping = site.write("de.toml", "columns.age = 'Alter'")
    site.export(ROWS.rename(columns={"age": "Alter"}))
    for keys, encoding in (({}, None), (PRIVATE | {"target": "B"}, None), (PRIVATE, "utf-8")):
        assert site.review(mapping=mapping, **keys).export.fixed.encoding == encoding


def test_only_the_target_must_have_rows_that_reach_the_horizon(site):
    assert len(site.review(horizon=100).cohort) == 120
    with pytest.raises(InputError, match="past the follow-up of the target 'B'"):
        site.review(horizon=100, target="B")

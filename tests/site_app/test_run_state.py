"""A run's state between steps: who can open it, for how long, and when its key is erased."""

import json
import shutil
from datetime import UTC, datetime, timedelta

import pytest

from secure_agg import Identity, SecureAggError
from site_app.custody import review, vault
from site_app.custody.folder import SiteFolder
from site_app.custody.state import DiskStore, Reply, SealedStore, StoredRun, erase_ended_runs
from site_app.participant import RunState
from study_protocol.base.errors import InputError
from study_protocol.exchange.refusals import Refused
from study_protocol.exchange.wire import Attempt
from tests.lone_site import Site

START = datetime(2030, 1, 1, tzinfo=UTC)
ATTEMPT = Attempt(study="a" * 64, roster="b" * 64, run="c" * 32, without=(), started=0)
STATE = RunState(binding=ATTEMPT.binding, secrets=b"the key share")
REPLY = Reply(step="brief", kind="key", content=b"1")
OWNER = "d" * 64


@pytest.fixture(autouse=True)
def keys(tmp_path, monkeypatch):
    monkeypatch.setenv("VEILSURV_STEP_KEYS", str(tmp_path / "keys"))
    return lambda: {path.stem for path in (tmp_path / "keys").iterdir()}


@pytest.fixture
def on_day(monkeypatch):
    def turn(days):
        monkeypatch.setattr(vault, "now", lambda: START + timedelta(days=days))

    turn(0)
    return turn


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def refusal(action):
    with pytest.raises(Refused) as refused:
        action()
    return refused.value.code


def step(folder, approval, state=STATE, attempt=ATTEMPT):
    """Take a step as a new process would, and return its store."""
    store = DiskStore(folder, approval, folder.path.parent)
    store.turn_to(attempt)
    store.save(REPLY, state)
    return store


def test_step_keys_are_kept_in_the_home_folder_for_their_owner_alone(tmp_path, monkeypatch):
    monkeypatch.delenv("VEILSURV_STEP_KEYS")
    monkeypatch.setenv("HOME", str(tmp_path))
    locked, other = (vault.LockedState.of(STATE, vault.now() + timedelta(1), OWNER) for _ in "12")
    path = tmp_path / ".veilsurv/step-keys" / f"{locked.key}.key"
    assert (locked.unlock(), path.stat().st_mode & 0o777) == (STATE, 0o600)
    assert STATE.secrets not in locked.encrypted != other.encrypted
    assert refusal(locked.model_copy(update={"key": other.key}).unlock) == "order"
    path.chmod(0o640)
    with pytest.raises(InputError, match="Others can read"):
        locked.unlock()
    path.unlink()
    assert refusal(locked.unlock) == "order"


def test_a_key_is_refused_and_erased_from_the_moment_that_it_expires(on_day, keys):
    soon, later = (vault.LockedState.of(STATE, START + timedelta(n), OWNER) for n in (1, 2))
    (vault.key_folder() / "damaged.key").write_text("{")
    (vault.key_folder() / "folder.key").mkdir()
    on_day(1)
    assert (refusal(soon.unlock), later.unlock()) == ("expired", STATE)
    vault.erase_expired_keys()
    assert keys() == {later.key, "damaged", "folder"}


def test_erasing_an_owners_keys_spares_other_owners_and_the_one_to_keep(keys):
    owners = OWNER, OWNER, "e" * 64, "f" * 64
    _, kept, named, other = (vault.LockedState.of(STATE, START, owner).key for owner in owners)
    vault.erase_keys(OWNER, None, named, keeping=kept)
    assert keys() == {kept, other}


@pytest.mark.parametrize("state", [STATE, None])
def test_a_sealed_state_opens_for_its_own_site_and_run_alone(state):
    store = SealedStore(identity := Identity.generate(), b"run", None)
    assert (store.reply, store.state()) == (None, None)
    store.save(REPLY, state)
    opened = SealedStore(identity, b"run", store.sealed())
    assert (opened.reply, opened.state()) == (REPLY, state)
    for other in ((identity, b"another run"), (Identity.generate(), b"run")):
        with pytest.raises(SecureAggError):
            SealedStore(*other, store.sealed())


def test_the_next_process_finds_the_reply_and_state_of_the_same_attempt_alone(site):
    approval = site.approve()
    assert step(site.folder, approval).reply == REPLY
    store = DiskStore(site.folder, approval, site.root)
    assert store.turn_to(ATTEMPT).mailbox == str(site.root)
    assert (store.reply, store.state()) == (REPLY, STATE)
    store.update(aborted=True)
    assert (store.run.aborted, store.run.spent_key, store.state()) == (True, None, STATE)
    assert store.turn_to(ATTEMPT.model_copy(update={"started": 1})).attempt.started == 1
    assert (store.reply, store.state()) == (None, None)
    other = DiskStore(site.folder, site.approve(hub=2), site.root)
    assert (other.run, other.reply, other.state()) == (None, None, None)


def test_each_step_erases_the_key_that_a_backup_would_need(site, keys):
    store = step(site.folder, approval := site.approve())
    backup = SiteFolder(shutil.copytree(site.folder.path, site.root / "backup"))
    store.save(REPLY, STATE)
    assert keys() == {store.run.key}
    assert refusal(DiskStore(backup, approval, site.root).state) == "order"
    assert store.state() == STATE
    assert (step(site.folder, approval, None).state(), keys()) == (None, set())


def test_a_moved_folder_erases_its_key_even_after_an_interruption(site, keys):
    old = step(site.folder, approval := site.approve()).run.key
    copy = shutil.copytree(vault.key_folder(), site.root / "keys-then")
    moved = SiteFolder(site.folder.path.rename(site.root / "moved"))
    new = step(moved, approval).run.key
    assert keys() == {new} != {old}
    shutil.copytree(copy, vault.key_folder(), dirs_exist_ok=True)
    DiskStore(moved, approval, site.root)
    assert keys() == {new}
    shutil.copytree(copy, vault.key_folder(), dirs_exist_ok=True)
    review.withdraw(moved, approval)
    assert keys() == set()


def test_a_key_whose_state_was_never_written_is_erased(site, keys):
    step(site.folder, approval := site.approve())
    shutil.rmtree(site.folder.path / "exchange")
    DiskStore(site.folder, approval, site.root)
    assert keys() == set()


def test_a_key_shares_days_count_from_when_it_was_made(site, on_day):
    site.set_policy(max_key_days=3)
    approval, days = site.approve(), []
    for day, secrets in enumerate((b"share", b"share", b"", b"another share")):
        on_day(day)
        store = step(site.folder, approval, STATE.but(secrets=secrets))
        days.append((store.run.state.expires - START).days)
    assert days == [3, 3, 2 + 365, 3 + 3]


@pytest.mark.parametrize("change", ["none", "damaged", "moved"])
def test_ending_an_approval_erases_its_key_share_and_no_other(site, keys, change):
    ended, other = site.approve(), site.approve(hub=2, seed=1)
    step(site.folder, ended)
    (path,) = (site.folder.path / "exchange").glob(f"{'?' * 32}.json")
    kept, folder = step(site.folder, other).run.key, site.folder
    if change == "damaged":
        path.write_text("{")
    if change == "moved":
        folder = SiteFolder(folder.path.rename(site.root / "moved"))
    review.withdraw(folder, ended)
    assert (keys(), len(list((folder.path / "exchange").iterdir()))) == ({kept}, 1)


def test_an_amendment_and_expiry_erase_key_shares_too(site, keys, on_day):
    step(site.folder, site.approve())
    amended = site.approve(names="ABC")
    assert keys() == set()
    step(site.folder, amended)
    on_day(14)
    erase_ended_runs(site.folder)
    assert keys() == set()


def test_a_run_that_the_first_format_stored_keeps_its_reply():
    old = {"format_version": 1, "attempt": ATTEMPT.model_dump(), "answered": "x"}
    letter = json.loads(REPLY.model_dump_json())["content"]
    sent = {"label": {"step": "brief", "kind": "key"}, "letter": letter}
    assert StoredRun.model_validate(old) == StoredRun(attempt=ATTEMPT)
    assert StoredRun.model_validate(old | {"sent": sent}).reply == REPLY

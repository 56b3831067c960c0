"""The ledger on its own: what it writes, and which changes it notices."""

import hashlib
import json

import pytest

from secure_agg import Identity
from site_app.custody.heads import head_file
from site_app.custody.ledger import Ledger
from study_protocol.base.errors import InputError


@pytest.fixture
def ledger(tmp_path):
    (path := tmp_path / "ledger.jsonl").touch()
    identity = Identity.generate()
    return Ledger(path, [Identity.generate().public, identity.public], lambda: identity)


def rewrite(ledger, entries):
    """Write these lines with a sound chain of hashes, as someone without the key can."""
    lines, previous = [], ""
    for entry in entries:
        lines.append(json.dumps(entry | {"previous": previous}, separators=(",", ":")))
        previous = hashlib.sha256(lines[-1].encode()).hexdigest()
    ledger.path.write_text("".join(f"{line}\n" for line in lines))
    head_file(ledger.path).unlink(missing_ok=True)


def written(ledger):
    return [json.loads(line) for line in ledger.path.read_text().splitlines()]


OLD = {"format_version": 1, "time": "then", "what": "approval"}


def test_unsigned_lines_may_come_first_and_nowhere_else(ledger):
    rewrite(ledger, [OLD, OLD])
    ledger.append({"what": "key"}, {"what": "share"})
    assert [entry.format_version for entry in ledger.entries()] == [1, 1, 3, 3]
    assert ledger.entries()[-1].time.endswith("+00:00")
    good = written(ledger)
    for entries, number in [
        ([*good, OLD], 5),
        ([*good[:3], OLD, good[3]], 4),
        ([OLD | {"format_version": 2}], 1),
        ([OLD | {"time": "later"}, *good[1:]], 4),
        ([*good[:3], good[3] | {"signature": "zz"}], 4),
    ]:
        rewrite(ledger, entries)
        with pytest.raises(InputError, match=f"changed at or before line {number}\\."):
            ledger.entries()


@pytest.mark.parametrize("damage", [b"", b"[1]\n", b"{\n"])
def test_a_missing_or_damaged_line_shows(ledger, damage):
    ledger.append(*[{"what": "key"}] * 3)
    first, _, last = ledger.path.read_bytes().splitlines(keepends=True)
    ledger.path.write_bytes(first + damage + last)
    with pytest.raises(InputError, match=r"at or before line 2\."):
        ledger.entries()


def test_a_ledger_of_another_key_or_a_later_release_or_none_stops_the_site(ledger):
    ledger.append({"what": "key"})
    with pytest.raises(InputError, match="was changed"):
        Ledger(ledger.path, [Identity.generate().public], Identity.generate).entries()
    rewrite(ledger, [OLD | {"format_version": 99}])
    with pytest.raises(InputError, match=r"ledger\.jsonl.*99"):
        ledger.entries()
    ledger.path.unlink()
    with pytest.raises(InputError, match="Cannot read"):
        ledger.entries()


def test_only_an_unfinished_last_line_is_repaired(ledger):
    ledger.append({"what": "key"})
    whole = ledger.path.read_bytes()
    ledger.path.chmod(0o640)
    ledger.path.write_bytes(whole.rstrip())
    ledger.append({"what": "share"})
    ledger.path.write_bytes(ledger.path.read_bytes() + b'{"wh')
    assert ledger.unfinished() == b'{"wh'
    ledger.append({"what": "receipt"})
    lines = ledger.entries()
    assert [entry.what for entry in lines] == ["key", "share", "repair", "receipt"]
    assert (lines[2].bytes, lines[2].sha256) == (4, hashlib.sha256(b'{"wh').hexdigest())
    assert (ledger.unfinished(), ledger.path.stat().st_mode & 0o777) == (b"", 0o640)
    ledger.path.write_bytes(ledger.path.read_bytes() + b'{"wh\n')
    with pytest.raises(InputError, match="line 5"):
        ledger.entries()


def test_lines_are_found_by_run_and_by_the_approval_that_stands(ledger):
    lines = [("approval", "a"), ("key", "a"), ("approval", "a"), ("key", "b"), ("share", "a")]
    ledger.append(*({"what": w, "study": s, "run": f"0{n}"} for n, (w, s) in enumerate(lines)))
    assert [entry.run for entry in ledger.since_approval("a")] == ["02", "04"]
    assert ([entry.what for entry in ledger.of_run(b"\4")], ledger.since_approval("b")) == (
        ["share"],
        [],
    )
    ledger.append({"what": "withdrawal", "study": "a"}, {"what": "refusal", "study": "a"})
    assert ledger.since_approval("a") == []


def test_a_loss_charges_what_was_lost_and_no_more(ledger):
    assert (ledger.head(), ledger.record_loss()) == (None, False)
    ledger.append({"what": "summary", "epsilon": "unbounded"}, {"what": "a", "epsilon": 0.5})
    before = ledger.path.read_bytes()
    ledger.append({"what": "key"})
    head = ledger.head()
    ledger.check_head(f" {head.text.upper()} ")
    ledger.path.write_bytes(before)
    assert ledger.record_loss()
    assert (ledger.spent(), len(ledger.unbounded())) == ((0.5, 0), 1)
    assert [(e.what, e.sha256) for e in ledger.entries()[2:]] == [("loss", head.digest)]


def test_a_loss_keeps_the_delta_and_the_answers_without_noise(ledger):
    ledger.append({"what": "a", "epsilon": 1, "delta": 0.25})
    before = ledger.path.read_bytes()
    ledger.append({"what": "a", "epsilon": 2, "delta": 0.5}, {"what": "a", "epsilon": "unbounded"})
    assert not ledger.record_loss()
    ledger.path.write_bytes(before + b'{"wh')
    with pytest.raises(InputError, match="cut short"):
        ledger.entries()
    assert ledger.record_loss()
    assert [entry.what for entry in ledger.entries()] == ["a", "repair", "loss", "loss"]
    assert (ledger.spent(), len(ledger.unbounded())) == ((3, 0.75), 1)


def test_a_linked_ledger_is_written_in_its_own_place_with_its_version(ledger, tmp_path):
    ledger.path.rename(elsewhere := tmp_path / "elsewhere.jsonl")
    ledger.path.symlink_to(elsewhere)
    ledger.append({"what": "approval", "mapping": {"a": 1, "signature": "a column's name"}})
    assert json.loads(elsewhere.read_text())["format_version"] == 3
    assert (ledger.path.is_symlink(), len(ledger.entries())) == (True, 1)

"""The append-only record of what a site approved, was asked and released."""

import hashlib
import json
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from filelock import FileLock

from secure_agg import Identity, PublicIdentity, SecureAggError
from site_app.custody.heads import Head, head_file, note_head, noted_head
from study_protocol.base.errors import InputError
from study_protocol.base.files import check_format, newest_format, retrying, write_atomically
from study_protocol.base.records import Record
from study_protocol.base.shell import quoted

UNBOUNDED = "unbounded"
_SIGNED = b"ledger line"
_SIGNATURE = b',"signature":"'
_ADVICE = (
    "Without it the site cannot tell what it released. Undo the change, or put back a copy that "
    "was made after the site's last answer. An older copy would forget the budget spent since. "
    "If there is no such copy, docs/stewards.md says how to go on with --record-loss."
)


class Entry(Record):
    """One line. `what` is "approval", "withdrawal", "renewal" (of the keys), "briefing" (one that
    arrived), "repair" (an unfinished line was dropped), "loss" (lines were cut from the end) or
    the kind of message that left.

    `bytes` and `sha256` are those of the message as it left, which by files is the whole file.
    An approval has the `sha256` of its stored invitation. Lines of version 1 are unsigned.
    """

    format_version: Literal[1, 2, 3] = 3
    time: str
    what: str
    study: str = ""
    roster: str = ""
    run: str = ""
    to: tuple[str, ...] = ()
    bytes: int = 0
    sha256: str = ""
    code: str = ""  # of a refusal
    data: str = ""  # digest of the rows that were approved, or that the message came from
    briefing: str = ""  # digest of the briefing that arrived, or that the message answered
    sources: tuple[str, ...] = ()  # those whose sum the message is part of
    without: tuple[str, ...] = ()  # those of the roster that were left out of it
    release: str = ""  # digest of the noisy release in the message
    described: str = ""  # "description" or "survey" if the message holds one, after "named" if so
    epsilon: float | Literal["unbounded"] = 0
    delta: float = 0
    # An approval also says under which protocol it was given, and how its rows are read.
    protocol: int = 1
    rows: int = 0
    data_cut: str = ""  # as the study names it
    deadline: str = ""  # of the invitation
    exposes: tuple[str, ...] = ()  # the sites whose values the steward agreed that two sums show
    file: str = ""  # empty: the policy's `data`. A message's line has the name of its own file.
    mapping_file: str = ""  # empty: the policy's `mapping`
    mapping: dict[str, Any] | None = None  # that mapping as it was, with the choices then fixed
    accepted: tuple[str, ...] = ()  # the mismatches with the study that the steward accepted
    by: str = ""  # who approved, in their own words. Nothing verifies it, or the account.
    account: str = ""  # under which the approval was given
    previous: str = ""  # digest of the line before
    signature: str = ""  # of this line without it, and so of every line before

    @property
    def approver(self) -> str:
        """Who gave an approval, as far as the line tells. Earlier releases recorded nobody."""
        if self.by:
            return f"{self.by} (self-declared)"
        return f"the account {self.account} (no name was given)" if self.account else ""

    @property
    def is_answer(self) -> bool:
        """Whether it records a message that came from the rows."""
        return bool(self.data and self.to)

    @property
    def is_unbounded(self) -> bool:
        """Whether it records an answer without noise, for which version 1 wrote epsilon 0."""
        unmarked = self.format_version == 1 and self.is_answer and not self.epsilon
        return unmarked or self.epsilon == UNBOUNDED


class Ledger:
    """The ledger at `path`, whose last line one of `keys` signed. `signer` fetches the secret."""

    def __init__(
        self, path: Path, keys: Sequence[PublicIdentity], signer: Callable[[], Identity]
    ) -> None:
        self.path, self._keys, self._signer = path, keys, signer
        self.lock = FileLock(path.with_suffix(".lock"))  # hold it to check and append as one

    def entries(self) -> list[Entry]:
        """Read every line. Raises `InputError` if one was changed, or is known to be cut."""
        return self._read()[0]

    def unfinished(self) -> bytes:
        """Return a last line that an earlier release could not finish, as on a full disk.

        A message left only after its whole line was written, so this part counts for nothing.
        """
        return self._read()[2]

    def head(self) -> Head | None:
        """Return the ledger's head, unless it has no line."""
        entries, lines, _ = self._read()
        return _head(entries, lines) if lines else None

    def check_head(self, text: str) -> None:
        """Raise `InputError` unless the ledger still has the lines that had this `Head.text`."""
        if not (found := re.fullmatch(r"([1-9][0-9]{0,8})-([0-9a-f]{32})", text.strip().lower())):
            raise InputError(f"{text!r} is not a head as `veilsurv site ledger` prints it.")
        if not _reaches(self._read_file()[1], int(found[1]), found[2]):
            raise InputError(
                f"{self.path} does not have the line {found[1]} of that head. Lines were cut from "
                f"its end, or the head is of another ledger. {_ADVICE}"
            )

    def record_loss(self) -> bool:
        """Go on after lines were cut, and charge what they had spent. Tell whether any were."""
        with self.lock:
            noted, (entries, lines, torn) = noted_head(self.path), self._read_file()
            if noted is None or _reaches(lines, noted.lines, noted.digest):
                return False
            epsilon, delta = _spent(entries)
            loss: dict[str, Any] = {"what": "loss", "sha256": noted.digest}
            spent = {
                "epsilon": max(noted.epsilon - epsilon, 0),
                "delta": max(noted.delta - delta, 0),
            }
            lost_exact = noted.unbounded > sum(entry.is_unbounded for entry in entries)
            exact = [loss | {"epsilon": UNBOUNDED}] if lost_exact else []
            self._write(entries, lines, torn, [loss | spent, *exact])
            return True

    def _read(self) -> tuple[list[Entry], list[bytes], bytes]:
        noted = noted_head(self.path)  # first, since another process notes it after its line
        entries, lines, torn = self._read_file()
        if noted and not _reaches(lines, noted.lines, noted.digest):
            raise InputError(
                f"{self.path} was cut short or replaced: it lacks the line {noted.lines} that "
                f"{head_file(self.path)} notes. Put back a copy that has it. If there is none, run "
                f"`veilsurv site ledger {quoted(self.path.parent)} --record-loss`."
            )
        return entries, lines, torn

    def _read_file(self) -> tuple[list[Entry], list[bytes], bytes]:
        entries, previous = list[Entry](), ""
        try:
            lines = retrying(self.path.read_bytes).splitlines(keepends=True)
        except OSError as error:
            raise InputError(f"Cannot read {self.path}: {error.strerror}. {_ADVICE}") from None
        is_torn = lines and not lines[-1].endswith(b"\n") and self._parse(lines[-1]) is None
        torn = lines.pop() if is_torn else b""
        for number, line in enumerate(lines, 1):
            entry, signed_before = self._parse(line), entries and entries[-1].signature
            if entry is None or entry.previous != previous:
                raise self._changed(number)
            must_be_signed = entry.format_version > 1 or signed_before
            if must_be_signed and not (
                self._is_ours(line) if number == len(lines) else entry.signature
            ):
                raise self._changed(number)
            entries.append(entry)
            previous = _digest(line)
        return entries, lines, torn

    def _changed(self, number: int) -> InputError:
        return InputError(f"{self.path} was changed at or before line {number}. {_ADVICE}")

    def _parse(self, line: bytes) -> Entry | None:
        try:
            content = dict(json.loads(line))
            check_format(content, self.path, newest_format(Entry))
            return Entry.model_validate(content)
        except InputError:
            raise
        except (ValueError, TypeError):
            return None

    def _is_ours(self, line: bytes) -> bool:
        text, _, signature = line.rstrip().removesuffix(b'"}').rpartition(_SIGNATURE)
        for key in self._keys:
            with suppress(SecureAggError, ValueError):
                key.verify(bytes.fromhex(signature.decode()), _SIGNED, text)
                return True
        return False

    def append(self, *new: Mapping[str, Any]) -> None:
        """Add signed entries with these fields, all or none, and have them on disk on return."""
        with self.lock:
            self._write(*self._read(), new)

    def _write(
        self,
        entries: list[Entry],
        lines: list[bytes],
        torn: bytes,
        new: Sequence[Mapping[str, Any]],
    ) -> None:
        if lines and not lines[-1].endswith(b"\n"):
            lines[-1] += b"\n"
        if torn:
            digest = hashlib.sha256(torn).hexdigest()
            new = ({"what": "repair", "bytes": len(torn), "sha256": digest}, *new)
        now, signer = datetime.now(UTC).isoformat(timespec="seconds"), self._signer()
        for fields in new:
            previous = _digest(lines[-1]) if lines else ""
            entries.append(entry := Entry(format_version=3, time=now, previous=previous, **fields))
            text = entry.model_dump_json(exclude_unset=True).encode().removesuffix(b"}")
            signature = signer.sign(_SIGNED, text).hex().encode()
            lines.append(text + _SIGNATURE + signature + b'"}\n')
        path = self.path.resolve() if self.path.is_symlink() else self.path
        write_atomically(path, b"".join(lines), private=True, keep_access=True)
        note_head(self.path, _head(entries, lines))

    def spent(self) -> tuple[float, float]:
        """Add up the epsilon and delta of the private releases. `unbounded` lists the others."""
        return _spent(self.entries())

    def unbounded(self) -> list[Entry]:
        """List the answers that no epsilon covers."""
        return [entry for entry in self.entries() if entry.is_unbounded]

    def of_run(self, run: bytes) -> list[Entry]:
        """List the lines about one run."""
        return [entry for entry in self.entries() if entry.run == run.hex()]

    def since_approval(self, study: str) -> list[Entry]:
        """List the lines about `study` from its last approval on; none if that has ended."""
        lines: list[Entry] = []
        for entry in (entry for entry in self.entries() if entry.study == study):
            if entry.what == "approval":
                lines = [entry]
            elif entry.what == "withdrawal":
                lines = []
            elif lines:
                lines.append(entry)
        return lines


def _digest(line: bytes) -> str:
    return hashlib.sha256(line.rstrip()).hexdigest()


def _reaches(lines: Sequence[bytes], number: int, digest: str) -> bool:
    return len(lines) >= number and _digest(lines[number - 1]).startswith(digest)


def _spent(entries: Sequence[Entry]) -> tuple[float, float]:
    charged = [(e.epsilon, e.delta) for e in entries if not isinstance(e.epsilon, str)]
    return sum(float(epsilon) for epsilon, _ in charged), sum(delta for _, delta in charged)


def _head(entries: Sequence[Entry], lines: Sequence[bytes]) -> Head:
    (epsilon, delta), exact = _spent(entries), sum(entry.is_unbounded for entry in entries)
    digest = _digest(lines[-1])
    return Head(lines=len(lines), digest=digest, epsilon=epsilon, delta=delta, unbounded=exact)
